"""Random models of two stages, with their optima by a MILP that shares no code with ours."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_dro as dro

ON_DRAWS = "draws", "many draws", "random matrix", "tv", "ball"
ON_POINTS = "box", "budget", "one row", "rows", "budget and rows", "equality", "ball in a box"
FIRST, LATER, ROWS, PARTS, TOP = 3, 4, 4, 3, 4.0


class TwoStages:
    """min c x + a measure of min q y + fine * s, with W y + s >= h + H xi - (T + xi[0] U) x.

    x[0] may be whole. Some rows may have no s, and the last may be an equality.
    """

    def __init__(self, kind, seed):
        rng = self.rng = np.random.default_rng([seed, len(kind)])
        self.kind, self.has_integer = kind, rng.random() < 0.5
        self.c, self.q = rng.uniform(1, 3, FIRST), rng.uniform(1, 9, LATER)
        self.W = rng.uniform(-0.5, 1, (ROWS, LATER)) * (rng.random((ROWS, LATER)) < 0.6)
        self.T, self.H = rng.uniform(0.1, 1, (ROWS, FIRST)), rng.uniform(-1, 2, (ROWS, PARTS))
        self.U = rng.uniform(-0.02, 0.1, (ROWS, FIRST)) * (rng.random() < 0.5)
        self.V = rng.uniform(-0.1, 0.1, (ROWS, LATER)) * (kind == "random matrix")
        self.h, self.is_equality = rng.uniform(0, 5, ROWS), rng.random() < 0.3
        self.is_soft = rng.random(ROWS) < (1 if kind == "ball" or rng.random() < 0.5 else 0.5)
        self.is_soft[-1] |= self.is_equality
        count = {"many draws": 150, "ball in a box": 3}.get(kind, 8)
        self.draws, self.radius = rng.uniform(0, TOP, (count, PARTS)), rng.uniform(0.05, 0.5)
        self.radius *= 6 if "ball" in kind else 1
        self.shares = ([(1, 0)], [(1, 0.6)], [(0.5, 0), (0.5, 0.7)])[seed % 3]
        self.limit = rng.uniform(3, 20) if rng.random() < 0.3 and not self.is_equality else None
        self.budget = rng.choice([1, 1.4, 2]) if "budget" in kind else None
        self.fine = 3e6 if seed % 4 == 3 and kind in ON_POINTS else 20.0
        self.A, self.b = np.zeros((0, PARTS)), np.zeros(0)
        if kind == "one row":
            self.A, self.b = np.array([[1.0, -1, 1]]), rng.choice([1, 1.3], 1) * TOP
        elif kind == "equality":
            self.A, self.b = np.array([[1.0, 2, 1], [-1, -2, -1]]), np.array([7.0, -7])
        elif "rows" in kind:
            self.A = rng.uniform(-1, 1, (2, PARTS))
            self.b = self.A.sum(axis=1) * TOP / 2 + rng.uniform(0.1, 1.5, 2)

    def vector(self, units):
        if self.kind in ON_POINTS[:-1]:
            rows = (self.A / units, self.b) if len(self.b) else None
            return dro.RandomVector.within(
                dro.Support(0 * units, TOP * units, self.budget, rows=rows)
            )
        if self.kind in ("tv", "kl", "chi2"):
            return dro.RandomVector.divergence(self.draws * units, self.radius, self.kind)
        radius = self.radius * units[0] * ("ball" in self.kind)
        support = dro.Support(0, TOP * units[0]) if "box" in self.kind else None
        return dro.RandomVector.wasserstein(self.draws * units, radius, support=support)

    def model(self, decades, vector=None, copies=False):
        """Each variable, row and part, and the cost, has a unit of its own."""
        sizes = FIRST, LATER, ROWS, ROWS, 1, PARTS
        ux, uy, us, ur, (uc,), uv = (10 ** self.rng.uniform(-decades, decades, n) for n in sizes)
        ux[0] = 1 if self.has_integer else ux[0]
        uv = uv[0] + 0 * uv if "ball" in self.kind else uv
        m = pyo.ConcreteModel()
        m.xi = pyo.Param(range(PARTS), mutable=True, initialize=0)
        m.x = pyo.Var(range(FIRST), bounds=lambda m, k: (0, 60 * ux[k]))
        m.x[0].domain = pyo.Integers if self.has_integer else pyo.Reals
        m.y = pyo.Var(range(LATER), bounds=lambda m, k: (0, 3 * uy[k]))
        m.s, m.spare = pyo.Var(range(ROWS), bounds=(0, None)), pyo.Var(bounds=(0, None))
        pairs = (m.x, ux), (m.y, uy), (m.s, us), (m.xi, uv)
        x, y, s, xi = (np.array(list(whole.values())) / unit for whole, unit in pairs)
        met = self.W @ y + 1.0 * self.is_soft * s + self.T @ x - self.H @ xi - self.h
        met = (
            met + (self.U @ x + self.V @ y) * xi[0] if self.V.any() else met + (self.U @ x) * xi[0]
        )
        m.rows = pyo.ConstraintList()
        for k, row in enumerate(met * ur):
            m.rows.add(row == m.spare if self.is_equality and k == ROWS - 1 else row >= 0)
        cost = float(uc) * (
            self.q @ y + self.fine * s.sum() + m.spare / float(ur[-1]) * int(self.is_equality)
        )
        vector = self.vector(uv) if vector is None else vector(uv)
        m.later = dro.Recourse([m.y, m.s, m.spare], cost, {m.xi: vector}, copies=copies)
        measures = sum(share * dro.cvar(m.later.cost, level) for share, level in self.shares)
        m.cost = dro.DROObjective(expr=float(uc) * (self.c @ x) + measures)
        if self.limit is not None:
            m.risk = dro.DROConstraint(expr=dro.cvar(m.later.cost, 0.5) <= self.limit * float(uc))
        return m, ux, uc

    def vertices(self):
        signs = np.array(list(itertools.product([-1, 1], repeat=PARTS)) * (self.budget is not None))
        signs = signs.reshape(-1, PARTS)
        rows = np.r_[np.eye(PARTS), -np.eye(PARTS), self.A, signs]
        ends = np.r_[
            [TOP] * PARTS, [0] * PARTS, self.b, (signs.sum(1) + (self.budget or 0)) * TOP / 2
        ]
        picks = (list(some) for some in itertools.combinations(range(len(rows)), PARTS))
        found = (
            np.linalg.solve(rows[k], ends[k]) for k in picks if abs(np.linalg.det(rows[k])) > 1e-9
        )
        return np.unique([v.round(10) for v in found if (rows @ v <= ends + 1e-9).all()], axis=0)

    def optimum(self, x=None, slack=0.0):
        """Return the least cost, or that of one first stage; None if there is no solution."""
        lp = _Milp()
        first = lp.add(FIRST, 0, 60) if x is None else lp.add(FIRST, x, x)
        lp.integers = first[: int(self.has_integer)]
        origins, points = np.arange(len(self.draws)), self.draws
        if self.kind == "ball in a box":
            points = np.array(
                [p for d in self.draws for p in itertools.product(*((0, v, TOP) for v in d))]
            )
            origins = origins.repeat(3**PARTS)
        elif self.kind in ON_POINTS:
            points = self.vertices()
        costs = [self._copy(lp, first, point, 1, slack) for point in points]
        steps = np.r_[np.eye(PARTS), -np.eye(PARTS)] if self.kind == "ball" else []
        slopes = [self._copy(lp, first, step, 0, slack) for step in steps]

        def measure(level):
            (top,) = lp.add(1)
            if self.kind in ON_POINTS[:-1]:
                for cost in costs:
                    lp.at_most([cost, (top, -1)], 0)
                return [(top, 1)]
            (price, shift), excess = lp.add(2, [0, -np.inf]), lp.add(len(self.draws), 0)
            for slope in slopes:
                lp.at_most([slope, (price, -1)], 0)
            for cost, k, point in zip(costs, origins, points, strict=True):
                distance = np.abs(point - self.draws[k]).sum()
                lp.at_most([cost, (price, -distance), (top, -1), (excess[k], -1)], 0)
            mean = [(excess, 1 / len(excess)), (price, self.radius * ("ball" in self.kind))]
            if self.kind == "tv":
                above = lp.add(len(excess), 0)
                for own, over in zip(excess, above, strict=True):
                    lp.at_most([(own, 1), (shift, -1), (over, -1)], 0)
                    lp.at_most([(over, 1), (price, -1)], 0)
                mean = [(shift, 1), (price, self.radius), (above, 1 / len(excess))]
            return [(top, 1), *((columns, x / (1 - level)) for columns, x in mean)]

        if self.limit is not None:
            lp.at_most(measure(0.5), self.limit + slack)
        terms = [(k, share * x) for share, level in self.shares for k, x in measure(level)]
        return lp.least([(first, self.c), *terms])

    def _copy(self, lp, first, xi, one, slack):
        """Add the second stage at a point, or with `one` 0 along a direction. Return its cost."""
        y, s, spare = lp.add(LATER, 0, 3 * one), lp.add(ROWS, 0), lp.add(1, 0)
        W, T = self.W + xi[0] * self.V, one * self.T + xi[0] * self.U
        for k, need in enumerate(one * self.h + self.H @ xi):
            is_equality = self.is_equality and k == ROWS - 1
            row = [
                (y, W[k]),
                (s[k], 1.0 * self.is_soft[k]),
                (first, T[k]),
                (spare, -1.0 * is_equality),
            ]
            lp.at_most([(columns, -x) for columns, x in row], slack - need)
            if is_equality:
                lp.at_most(row, need + slack)
        return np.r_[y, s, spare], np.r_[self.q, [self.fine] * ROWS, 1]


class _Milp:
    def __init__(self):
        self.low, self.high, self.rows, self.limits, self.integers = [], [], [], [], []

    def add(self, count, low=-np.inf, high=np.inf):
        self.low += list(low + np.zeros(count))
        self.high += list(high + np.zeros(count))
        return np.arange(len(self.low) - count, len(self.low))

    def at_most(self, terms, limit):
        self.rows.append(terms)
        self.limits.append(limit)

    def least(self, terms):
        pairs = [
            (k, column, x)
            for k, row in enumerate([*self.rows, terms])
            for columns, numbers in row
            for column, x in np.broadcast(columns, numbers)
        ]
        rows, columns, numbers = zip(*pairs, strict=True)
        matrix = sparse.csr_matrix((numbers, (rows, columns)), (len(self.rows) + 1, len(self.low)))
        return milp(
            matrix[-1].toarray()[0],
            constraints=LinearConstraint(matrix[:-1], -np.inf, self.limits),
            bounds=Bounds(self.low, self.high),
            integrality=np.isin(np.arange(len(self.low)), self.integers),
            options={"mip_rel_gap": 1e-9},
        ).fun
