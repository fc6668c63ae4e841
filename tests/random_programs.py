"""Small random models whose numbers range from 1e-5 to 1e5, each with its exact optimum.

No choice of units makes such a model well scaled. The judges use rational arithmetic or a search
along rays, and no solver.
"""

import itertools
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_dro as dro

FAR = 10**60  # an optimum that reaches a box of this size is unbounded
INFEASIBLE, UNBOUNDED = np.inf, -np.inf


def solved_exactly(rows):
    """Gauss-Jordan elimination on rows of coefficients and a right-hand side."""
    rows = [list(row) for row in rows]
    for k in range(len(rows)):
        pivot = next((j for j in range(k, len(rows)) if rows[j][k]), None)
        if pivot is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [x / rows[k][k] for x in rows[k]]
        for j, row in enumerate(rows):
            if j != k and row[k]:
                rows[j] = [x - row[k] * y for x, y in zip(row, rows[k], strict=True)]
    return [row[-1] for row in rows]


def exact_minimum(cost, squares, rows, limits):
    """The least of cost @ x + x @ squares @ x / 2 with rows @ x <= limits, and its terms' sum.

    It tries the stationary point of every face.
    """
    rational = np.vectorize(Fraction, otypes=[object])
    cost, squares, rows, limits = (rational(x) for x in (cost, squares, rows, limits))
    size, best = len(cost), (INFEASIBLE, 0.0)
    counts = range(size + 1) if squares.any() else [size]
    for face in (x for k in counts for x in itertools.combinations(range(len(rows)), k)):
        on, zeros = rows[list(face)], [Fraction(0)] * len(face)
        system = [[*squares[j], *on[:, j], -cost[j]] for j in range(size)]
        system += [[*rows[k], *zeros, limits[k]] for k in face]
        if (point := solved_exactly(system)) is None:
            continue
        x = np.array(point[:size])
        if (rows @ x <= limits).all():
            curved = x @ squares @ x / 2
            best = min(best, (cost @ x + curved, abs(cost) @ abs(x) + curved))
    return (UNBOUNDED, 0.0) if best[0] < -FAR / 10**15 else (float(best[0]), float(best[1]))


class Polyhedral:
    """Linear rows, of which some hold on a box of coefficients; perhaps squares and a choice."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)

        def wide(*shape):
            return 10 ** rng.uniform(-5, 5, shape)

        self.size, count = int(rng.integers(2, 4)), int(rng.integers(2, 4))
        self.cost = wide(self.size) * rng.choice([1, -1], self.size, p=[0.7, 0.3])
        self.rows = wide(count, self.size) * rng.choice([-1, 0, 1], (count, self.size))
        self.rows[0] = -wide(self.size)  # a need that is to be covered
        self.limits = wide(count) * np.r_[-1, rng.choice([-1, 1], count - 1, p=[0.2, 0.8])]
        self.most = np.where(rng.random(self.size) < 0.5, wide(self.size), np.inf)
        self.roots = np.diag(wide(self.size) ** 0.5 * (rng.random(self.size) < 0.7))
        self.roots[0] += wide(self.size) ** 0.5 * rng.choice([-1, 0, 1], self.size)
        self.roots *= rng.random() < 0.5
        self.choice = rng.choice(["none", "integer", "disjunction"], p=[0.6, 0.2, 0.2])
        self.sense, self.is_robust = int(rng.choice([1, -1])), rng.random() < 0.7
        if self.choice == "integer":
            self.most[0] = 3
        if self.choice == "disjunction":
            self.most = np.minimum(self.most, 1e5)
        self.is_discrete = self.choice != "none"

    def model(self):
        m = pyo.ConcreteModel()
        most = [x if np.isfinite(x) else None for x in self.most.tolist()]
        m.x = pyo.Var(range(self.size), bounds=lambda _, k: (0, most[k]))
        m.x[0].domain = pyo.Integers if self.choice == "integer" else pyo.Reals
        x, homes = np.array(list(m.x.values())), [m] * len(self.rows)
        squares = sum((row @ x) ** 2 / 2 for row in self.roots if row.any())
        m.cost = pyo.Objective(expr=self.sense * (self.cost @ x + squares), sense=self.sense)
        if self.choice == "disjunction":
            m.first, m.second = homes[:2] = Disjunct(), Disjunct()
            m.either = Disjunction(expr=homes[:2])
        for k, (home, row, limit) in enumerate(zip(homes, self.rows, self.limits, strict=True)):
            if self.is_robust and row.all():
                xi = dro.RandomVector.within(dro.Support(row - abs(row) / 4, row))
                home.add_component(f"c{k}", dro.DROConstraint(expr=xi @ m.x <= float(limit)))
            else:
                home.add_component(f"c{k}", pyo.Constraint(expr=row @ x + 0 * x[0] <= limit))
        return m

    def optimum(self):
        """The least objective, as if it were minimised, and the size of its terms."""
        roots = np.vectorize(Fraction, otypes=[object])(self.roots)
        each, found = np.eye(self.size), []
        for pick in range({"none": 1, "integer": 4, "disjunction": 2}[self.choice]):
            low, high = np.zeros(self.size), np.minimum(self.most, float(FAR))
            if self.choice == "integer":
                low[0] = high[0] = pick
            kept = [k for k in range(len(self.rows)) if (self.choice, k) != ("disjunction", pick)]
            rows, limits = np.r_[self.rows[kept], each, -each], np.r_[self.limits[kept], high, -low]
            found.append(exact_minimum(self.cost, roots.T @ roots, rows, limits))
        return min(found)


class Conic:
    """Two supplies of uncertain yield cover some needs, each with a probability of 0.9."""

    is_discrete, sense = False, 1

    def __init__(self, seed):
        rng, count = np.random.default_rng(seed), 1 + seed % 3
        self.cost, self.needs = 10 ** rng.uniform(-5, 5, 2), 10 ** rng.uniform(-5, 5, count)
        self.means = 10 ** rng.uniform(-5, 5, (count, 2))
        self.deviations = self.means * rng.uniform(0.01, 0.3, (count, 2))
        self.squares = 10 ** rng.uniform(-5, 5, 2) * (rng.random() < 0.4)

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), bounds=(0, None))
        x = np.array(list(m.x.values()))
        m.cost = pyo.Objective(expr=self.cost @ x + self.squares @ x**2)
        yields = list(map(dro.RandomVector, self.means, self.deviations**2))
        m.c = dro.DROConstraint(
            range(len(yields)),
            rule=lambda m, k: dro.probability(yields[k] @ m.x >= float(self.needs[k])) >= 0.9,
        )
        return m

    def optimum(self):
        """Along each ray, Cantelli's inequality gives the least supplies. Zoom in on the best."""
        middle, width = 0.0, 40.0
        for _ in range(12):
            logs = middle + width * np.linspace(-1, 1, 801)
            rays = np.c_[np.ones(len(logs)), 10**logs]
            sure = rays @ self.means.T - 3 * np.sqrt(rays**2 @ self.deviations.T**2)
            points = rays * (self.needs / sure).max(axis=1)[:, None]
            costs = points @ self.cost + points**2 @ self.squares
            middle, width = logs[np.argmin(costs)], width / 10
        return costs.min(), costs.min()


def random_program(seed):
    return Conic(seed) if seed % 4 == 3 else Polyhedral(seed)
