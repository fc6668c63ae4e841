"""Balls in a support, and balls of order infinity, against laws on a fine grid."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from scipy.optimize import linprog

import pyomo_dro as dro

DRAWS = np.array([[4.0, 8], [6, 3], [9, 5], [2, 2]])
each_norm = pytest.mark.parametrize("norm", [1, 2, math.inf])
FUNCTIONS = {
    "linear": lambda a, b, top: 2 * a - b,
    "one maximum": lambda a, b, top: top(top(a + b - 12, 2 * a - 3 * b), 0),
    "separate": lambda a, b, top: top(a - 7, 0) + 3 * top(b - 6, 4 - b) - a / 2,
    "nested": lambda a, b, top: top(top(a - 5, 0) + b - 6, 0) + top(a - b, 0),
}


def worst(function, level=0.0, **ball):
    xi, m = dro.RandomVector.wasserstein(DRAWS, **ball), pyo.ConcreteModel()
    m.w = pyo.Var(bounds=(1, 2))
    m.same = pyo.Constraint(expr=m.w == 1)
    m.cost = dro.DROObjective(expr=dro.cvar(function(m.w * xi[0], xi[1], dro.maximum), level))
    value, result = optimum(m), dro.solve(m, gap=1e-5, progress=False)
    assert m.cost.certify().terms[0].value == pytest.approx(result.objective, abs=2e-3)
    assert result.objective == pytest.approx(value, abs=2e-3)
    return result, m.cost.route


@each_norm
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("radius", [0.5, 3, 30])
def test_a_support_is_used_in_every_norm(norm, name, radius):
    function, grid = FUNCTIONS[name], np.mgrid[0:10:21j, 0:10:21j].reshape(2, -1)
    moves = np.linalg.norm(grid.T - DRAWS[:, None], norm, axis=2)
    values, each = function(*grid, np.maximum), np.kron(np.eye(4), np.ones(grid.shape[1]))
    truth = -linprog(-np.tile(values, 4), [moves.ravel()], [radius], each, [0.25] * 4).fun
    result, route = worst(function, radius=radius, norm=norm, support=dro.Support(0, 10))
    assert (
        truth - 1e-5
        <= result.objective
        <= worst(function, radius=radius, norm=norm)[0].objective + 1e-4
    )
    assert result.bound <= truth + 0.02
    assert name == "nested" or result.objective <= values.max() + 1e-4
    assert bool(route.caveats) == (name == "nested" or norm != 1)


@each_norm
def test_a_stock_that_is_never_short(norm):
    demand = dro.RandomVector.wasserstein(DRAWS[:3], 2, norm, support=dro.Support(0, 10))
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 20))
    short = sum(dro.maximum(demand[k] - m.x[k], 0) for k in m.x)
    m.cost = dro.DROObjective(expr=m.x[0] + m.x[1] + 5 * dro.expectation(short))
    assert [optimum(m), dro.solve(m, progress=False).objective] == pytest.approx([20, 20], rel=1e-4)


def around_each_draw(norm, radius):
    angles = np.linspace(0, 2 * np.pi, 3601)
    sphere = np.c_[np.cos(angles), np.sin(angles)]
    return DRAWS[:, None] + radius * sphere / np.linalg.norm(sphere, norm, axis=1, keepdims=True)


@each_norm
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("level", [0, 0.5])
def test_each_draw_may_move_by_the_radius(norm, name, level):
    values = FUNCTIONS[name](*around_each_draw(norm, 1.5).transpose(2, 0, 1), np.maximum)
    truth = np.sort(values.max(axis=1))[int(4 * level) :].mean()
    result, route = worst(FUNCTIONS[name], level, radius=1.5, norm=norm, order=math.inf)
    assert [result.objective, result.bound] == pytest.approx([truth] * 2, abs=1e-3)
    assert not route.caveats


@each_norm
@pytest.mark.parametrize("form", ["set", "scaled", "joint", "always"])
def test_a_draw_counts_only_if_all_around_it_does(norm, form):
    xi, m = dro.RandomVector.wasserstein(DRAWS, 1, norm, order=math.inf), pyo.ConcreteModel()
    m.x, m.w = pyo.Var(), pyo.Var(bounds=(1, 2))
    conditions = [(1 if form == "set" else m.w) * xi[0] + xi[1] <= m.x]
    conditions += [3 * xi[0] - 10 <= m.x] * (form == "joint")
    chance = conditions[0] if form == "always" else dro.probability(conditions) >= 0.75
    m.c, m.cost = dro.DROConstraint(expr=chance), pyo.Objective(expr=m.x)
    least = (14 if form == "always" else 12) + 2 ** (1 - 1 / norm)
    assert [optimum(m), dro.solve(m, progress=False).objective] == pytest.approx(
        [least] * 2, rel=1e-3
    )
    assert m.c.certify()
    m.x.value -= 0.01
    assert not m.c.certify()


@pytest.mark.parametrize("is_equality", [False, True])
def test_it_is_safe_for_a_second_stage(is_equality):
    m = pyo.ConcreteModel()
    m.need, m.stock = pyo.Param(mutable=True), pyo.Var(bounds=(0, 1))
    m.rush = pyo.Var(bounds=(0, None))
    m.meet = pyo.Constraint(expr=(0, m.stock + m.rush - m.need, 0 if is_equality else None))
    m.cost = pyo.Objective(expr=m.stock + 2 * m.rush)
    dro.uncertain(
        m, {"need": dro.RandomVector.wasserstein(DRAWS[:, :1], 1, order=math.inf)}, m.rush
    )
    result, truth = dro.solve(m, progress=False), 1 + 2 * DRAWS[:, 0].mean()
    assert result.bound <= truth == pytest.approx(result.objective)
    assert m.uncertain.later.route.caveats
    with pytest.raises(dro.InputError, match="order=2"):
        dro.RandomVector.wasserstein(DRAWS, 1, order=2)
