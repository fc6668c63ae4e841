"""Random second stages in random units, against one LP that shares no code with the package."""

import os

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from scipy.optimize import linprog

import pyomo_dro as dro

SEEDS = range(*map(int, os.environ.get("SAFETY_SEEDS", "0:24").split(":")))
KINDS = "draws", "ball", "norm 2", "box"
FIRST, LATER, ROWS, PARTS, DRAWS = 2, 3, 3, 2, 6


class Case:
    """min c x + the tail mean of min q y + 20 s, with W y + s >= h + H xi - (T + xi[0] U) x."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.kind, self.level = KINDS[seed % 4], (0, 0.5)[seed // 4 % 2]
        self.c, self.q = rng.uniform(1, 3, FIRST), rng.uniform(1, 9, LATER)
        self.W, self.T = rng.uniform(-0.5, 1, (ROWS, LATER)), rng.uniform(0, 1, (ROWS, FIRST))
        self.U, self.H = rng.uniform(-0.1, 0.1, (ROWS, FIRST)), rng.uniform(-1, 2, (ROWS, PARTS))
        self.h, self.draws = rng.uniform(0, 5, ROWS), rng.uniform(0, 4, (DRAWS, PARTS))
        self.radius = 0 if self.kind == "draws" else rng.uniform(0.1, 1)

    def model(self, decades):
        """Each variable, row and the cost has its own unit, and the vector has one."""
        sizes = FIRST, LATER, ROWS, ROWS, 1, 1
        ux, uy, us, ur, (uc,), (uv,) = (10 ** self.rng.uniform(-decades, decades, n) for n in sizes)
        m = pyo.ConcreteModel()
        m.xi = pyo.Param(range(PARTS), mutable=True, initialize=0)
        m.x = pyo.Var(range(FIRST), bounds=lambda m, k: (0, 20 * ux[k]))
        m.y = pyo.Var(range(LATER), bounds=lambda m, k: (0, 3 * uy[k]))
        m.s = pyo.Var(range(ROWS), bounds=(0, None))
        pairs = (m.x, ux), (m.y, uy), (m.s, us), (m.xi, uv)
        x, y, s, xi = (np.array(list(whole.values())) / unit for whole, unit in pairs)
        met = self.W @ y + s + self.T @ x + (self.U @ x) * xi[0] - self.H @ xi - self.h
        m.rows = pyo.Constraint(range(ROWS), rule=lambda m, k: float(ur[k]) * met[k] >= 0)
        m.cost = pyo.Objective(expr=float(uc) * (self.c @ x + self.q @ y + 20 * s.sum()))
        vector = dro.RandomVector.within(dro.Support([0] * PARTS, 4 * uv))
        if self.kind != "box":
            norm = 2 if self.kind == "norm 2" else 1
            vector = dro.RandomVector.wasserstein(uv * self.draws, uv * self.radius, norm)
        dro.uncertain(m, {m.xi: vector}, [m.y, m.s], objective=lambda z: dro.cvar(z, self.level))
        return m, ux, uc, uv

    def later_cost(self, x, xi):
        need = self.h + self.H @ xi - (self.T + xi[0] * self.U) @ x
        bounds = [(0, 3)] * LATER + [(0, None)] * ROWS
        return linprog(
            np.r_[self.q, [20] * ROWS], -np.c_[self.W, np.eye(ROWS)], -need, bounds=bounds
        ).fun

    def worst(self, x):
        """The true worst cost. In the norm 2 it is a little less, since it tries 90 directions."""
        if self.kind == "box":
            corners = [np.array([a, b]) for a in (0, 4) for b in (0, 4)]
            return self.c @ x + max(self.later_cost(x, xi) for xi in corners)
        costs = np.sort([self.later_cost(x, xi) for xi in self.draws])[int(DRAWS * self.level) :]
        angles = np.linspace(0, 2 * np.pi, 90 if self.kind == "norm 2" else 4, endpoint=False)
        moves = (self.H - np.outer(self.U @ x, [1, 0])) @ [np.cos(angles), np.sin(angles)]
        steepest = 20 * moves.clip(0).sum(axis=0).max()
        return self.c @ x + costs.mean() + self.radius * steepest / (1 - self.level)


@pytest.mark.parametrize("seed", SEEDS)
def test_plans_are_safe_and_bounds_are_true_in_any_units(seed):
    case, objectives = Case(seed), []
    for decades in (0, 4):
        m, ux, uc, uv = case.model(decades)
        result = dro.solve(m, gap=1e-5, progress=False)
        x = np.array([variable.value for variable in m.x.values()]) / ux
        truth, tolerance = case.worst(x), 1e-4 * case.worst(x) + 1e-6
        objectives.append(result.objective / uc)
        assert truth <= objectives[-1] + tolerance
        assert m.uncertain.certify()
        rivals = [case.worst((x + case.rng.normal(size=FIRST)).clip(0, 20)) for _ in range(3)]
        assert (
            result.bound / uc
            <= min(truth, *rivals) * (1 + 1e-3 * (case.kind == "norm 2")) + tolerance
        )
        if case.kind in ("draws", "ball"):
            assert (result.status, objectives[-1]) == (
                "gap_reached",
                pytest.approx(truth, rel=1e-4),
            )
        days = case.rng.uniform(-2, 8, (3, PARTS))
        later = m.uncertain.later.cost.evaluate(uv * days) / uc
        assert later == pytest.approx([case.later_cost(x, xi) for xi in days], rel=1e-5, abs=1e-5)
        if not decades:
            assert optimum(m) == pytest.approx(objectives[0], rel=1e-3)
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-3)
