"""Windows on outcomes of Wasserstein vectors."""

import itertools
import math
import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.gdp import Disjunct, Disjunction
from reference import transport_value
from vector_models import RandomOutcome, least_value_at_risk, long_only, stock_losses

import pyomo_dro as dro

DUAL = {1: math.inf, 2: 2, math.inf: 1}
DRAWS = np.random.default_rng(0).normal(size=(20, 3))


def test_five_stocks_over_a_hundred_days():
    m = least_value_at_risk(dro.RandomVector.wasserstein(stock_losses().iloc[-100:, :5], 0.05))
    assert optimum(m) == pytest.approx(3.159931, abs=1e-5)
    assert m.c.certify().holds
    route = m.c.route
    assert 0 < route.integers <= 100
    assert "DROShortageConstraint is the LP alternative" in route.reason


def enumerated(case, draws, mass, radius, norm, risk, sides):
    """The best of the convex problems, one for each set of draws that may lie outside."""

    def rows_of(w, rest, limit, outside):
        distance = cp.min(cp.vstack([limit - side * (draws @ w + rest) for side in sides]), axis=0)
        inside, depth = np.setdiff1d(range(len(draws)), outside), cp.Variable(nonneg=True)
        lack = mass[inside] @ cp.pos(depth - distance[inside]) + mass[outside].sum() * depth
        return [distance[inside] >= 0, risk * depth - lack >= radius * cp.norm(w, DUAL[norm])]

    sets = (list(s) for size in range(3) for s in itertools.combinations(range(len(draws)), size))
    allowed = [s for s in sets if mass[s].sum() <= risk]
    return min(case.true_optimum(lambda *given, s=s: rows_of(*given, s)) for s in allowed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_against_enumeration_and_the_transport_lp(seed):
    case, norm, risk = RandomOutcome(seed), list(DUAL)[seed % 3], 0.33
    sides, radius = [(1,), (-1,), (-1, 1)][seed // 3 % 3], [0.2, 0, 0.02, 0.2][seed % 4]
    draws = case.rng.standard_t(3, (7, len(case.mean)))
    mass = np.full(7, 1 / 7) if seed % 2 else np.array([3, 2, 2, 2, 2, 2, 2]) / 15
    m, outcome = case.model(dro.RandomVector.wasserstein(draws, radius, norm, mass))
    ends = {"x_plus" if side > 0 else "x_minus": side * m.limit for side in sides}
    m.c = dro.DROIndicatorConstraint(**ends, terms=[(1, outcome)], rhs=1 - risk)
    true = enumerated(case, draws, mass, radius, norm, risk, sides)
    assert true - 1e-5 <= optimum(m) <= true + (5e-4 if norm == 2 else 1e-5)
    checked = m.c.certify()
    assert checked.holds
    if seed % 2:
        w, rest = case.solution(m)
        window = checked.x_minus - 1e-6, checked.x_plus + 1e-6
        moved = radius * np.linalg.norm(w, DUAL[norm])
        assert transport_value(draws @ w + rest, moved, (-1e9, 1e9), 1, *window) >= 1 - risk - 1e-5
    result = dro.solve(m, gap=1e-4, progress=False)
    assert result.bound - 1e-5 <= true <= result.objective + 1e-5
    assert sum(mass[k] * z.value for k, z in m.c.outside.items()) <= risk


@pytest.mark.parametrize(("level", "left_out"), [(1, 0), (0.96, 0), (0.95, 1), (0.9, 2)])
def test_radius_0_is_the_scenario_model(level, left_out):
    xi, m = dro.RandomVector.wasserstein(DRAWS, 0), long_only([0])
    m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, m.w[0] * xi[1])], rhs=level)
    assert optimum(m) == pytest.approx(np.sort(DRAWS[:, 1])[-1 - left_out])
    assert m.c.certify().holds


@pytest.mark.parametrize("radius", [0, 0.01])
def test_a_far_draw_opens_no_leak(radius):
    def least(far):
        m = least_value_at_risk(dro.RandomVector.wasserstein([*DRAWS, [far] * 3], radius), 0.85)
        found = optimum(m)
        assert m.c.certify().holds
        return found

    assert least(1e7) == pytest.approx(least(10), abs=1e-5)


def test_bounds_are_asked_for_and_must_stay():
    xi = dro.RandomVector.wasserstein(DRAWS, 0.01)
    m = least_value_at_risk(xi, 0.9)
    true = optimum(pickle.loads(pickle.dumps(m.clone())))
    m.w[1].setlb(-1)
    with pytest.raises(dro.InputError, match=r"rest on .*w\[1\].*rebuild"):
        optimum(m)
    m.c.rebuild()
    assert optimum(m) <= true + 1e-9
    m.w[1].setlb(None)
    with pytest.raises(dro.InputError, match=r"w\[1\].* needs a finite lower bound"):
        m.c.rebuild()


@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("price", [-3, 9])
def test_a_disjunct(method, price):
    xi, m = dro.RandomVector.wasserstein(DRAWS, 0.01), long_only(range(3))
    m.risk.bounds = -10, 10
    m.careful, m.insured = Disjunct(), Disjunct()
    m.careful.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, xi @ m.w)], rhs=0.9)
    m.insured.c = pyo.Constraint(expr=m.risk >= price)
    m.either = Disjunction(expr=[m.careful, m.insured])
    pyo.TransformationFactory(method).apply_to(m)
    assert optimum(m) == pytest.approx(min(price, optimum(least_value_at_risk(xi, 0.9))), abs=1e-5)


def test_the_guarantee_is_a_switch():
    m = least_value_at_risk(dro.RandomVector.wasserstein(DRAWS, 0.3), 0.9)
    m.risk.setlb(-50)
    m.c.guarantee.deactivate()
    assert optimum(m) == -50
