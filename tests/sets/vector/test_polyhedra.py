"""The greatest value over a support with rows, against the primal LP."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from scipy.optimize import linprog

import pyomo_dro as dro

PARTS = 5


def drawn_polyhedron(rng, unit):
    """Rows around a point. Some pass through it, and the last two may form an equality."""
    point, matrix = rng.uniform(0, 3, PARTS), rng.integers(-2, 3, (3, PARTS)).astype(float)
    limits = matrix @ point + rng.choice([0, 1, 4], 3)
    matrix, limits = np.r_[matrix, np.ones((1, PARTS))], np.r_[limits, point.sum()]
    if rng.random() < 0.3:
        matrix, limits = np.r_[matrix, -matrix[-1:]], np.r_[limits, -limits[-1]]
    lower, upper = np.zeros(PARTS), rng.choice([3, 10, 1e4, np.inf], PARTS)
    if rng.random() < 0.3:
        lower[0] = upper[0] = point[0]
    return unit * lower, unit * upper, matrix, unit * limits


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
@pytest.mark.parametrize("seed", range(12))
def test_the_rows_give_the_greatest_value(seed, unit):
    rng = np.random.default_rng(seed)
    lower, upper, matrix, limits = drawn_polyhedron(rng, unit)
    xi = dro.RandomVector.within(dro.Support(lower, upper, rows=(matrix, limits)))
    weights, m = rng.normal(size=PARTS), pyo.ConcreteModel()
    m.x, m.top = pyo.Var(range(3), bounds=lambda _, k: (weights[k],) * 2), pyo.Var()
    factors = [*m.x.values(), *weights[3:]]
    m.c = dro.DROConstraint(expr=sum(xi[k] * x for k, x in enumerate(factors)) <= unit * m.top)
    m.least = pyo.Objective(expr=m.top)
    true = -linprog(-weights, matrix, limits / unit, bounds=np.c_[lower, upper] / unit).fun
    assert optimum(m) == pytest.approx(true, abs=1e-5)
    assert dro.solve(m, progress=False).objective == pytest.approx(true, abs=1e-5)


def test_a_rule_on_a_support_turns_on_a_point_off_its_bounds():
    centre = dro.RandomVector.within(dro.Support(0, 20, rows=([[1] * 4], [24])))[0]._law.centre
    assert centre == pytest.approx([3] * 4)
