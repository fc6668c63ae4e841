"""A convex quadratic cost, with every solver that only takes linear ones too."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import require
from scipy import optimize

import pyomo_dro as dro
from pyomo_dro.solving.solvers import Verdict
from pyomo_dro.solving.solvers.by_clarabel import ByClarabel
from pyomo_dro.solving.solvers.program import Solution

NAMES = [None, "clarabel", "highs"]


def solve(m, name=None, **arguments):
    return dro.solve(m, name, progress=False, time_limit=120, **arguments)


def stock(mean=5.0):
    """x must be at least the mean plus 3."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    need = dro.AmbiguitySet(mean=mean, variance=1)
    m.c = dro.DROConstraint(expr=dro.probability(need <= m.x) >= 0.9)
    return m


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("far", [1, 1e2, 1e4, 1e6, 1e8])
@pytest.mark.parametrize("kind", ["beside", "binding", "whole"])
def test_a_far_target(name, far, kind):
    if (name, kind) == ("clarabel", "whole"):
        pytest.skip("it takes no integers")
    m = stock(far if kind == "binding" else 5)
    m.y.domain = pyo.Integers if kind == "whole" else pyo.Reals
    if kind == "binding":
        m.cost, optimum = pyo.Objective(expr=(m.x - far) ** 2), 9
    else:
        m.cost = pyo.Objective(expr=(m.x - 4) ** 2 + (m.y - far - 0.4) ** 2)
        optimum = 16 + 0.16 * (kind == "whole")
    result = solve(m, name)
    assert result.status == "gap_reached" and result.objective == pytest.approx(m.cost())
    assert result.bound - 1e-5 <= optimum == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("target", [20, 1e6])
def test_a_square_that_can_be_0_closes_its_gap(name, target):
    m = stock()
    m.cost = pyo.Objective(expr=(m.x - target) ** 2)
    result = solve(m, name)
    assert result.status == "gap_reached" and result.objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_with_a_union_bound_whose_regions_need_binaries(name):
    needs = [dro.AmbiguitySet(mean=90, variance=49), dro.AmbiguitySet(mean=40, variance=4)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.c = dro.DROConstraint(expr=dro.probability(needs[k] <= m.x[k] for k in m.x) >= 0.9)
    m.cost = pyo.Objective(expr=sum(x + 0.02 * x**2 for x in m.x.values()))

    def cost(risk):
        risks = np.array([risk, 0.1 - risk])
        x = [90, 40] + np.array([7, 2]) * np.sqrt(1 / risks - 1)
        return (x + 0.02 * x**2).sum()

    optimum = optimize.minimize_scalar(cost, bounds=(1e-3, 0.099), options={"xatol": 1e-9}).fun
    result = solve(m, name)
    assert result.status == "gap_reached"
    assert result.bound <= optimum == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_with_a_decision_rule(name):
    """Each order replaces the last need, so the stock only has to span one need's range."""
    need, m = dro.RandomVector.within(dro.Support([80] * 4, [120] * 4)), pyo.ConcreteModel()
    m.room = pyo.Var(bounds=(0, None))
    m.order = dro.DecisionRule(range(4), sees=lambda m, t: [need[s] for s in range(t)])
    stocks = [sum(m.order[s] - need[s] for s in range(t + 1)) for t in range(4)]
    m.c = dro.DROConstraint(range(4), rule=lambda m, t: stocks[t].between(0, m.room))
    m.cost = pyo.Objective(expr=m.room + 0.1 * m.room**2)
    result = solve(m, name)
    assert result.status == "gap_reached"
    assert result.bound - 1e-6 <= 200 == pytest.approx(result.objective, rel=1e-4)


@pytest.mark.parametrize("name", ["highs", "cbc", "glpk"])
@pytest.mark.parametrize("seed", range(3))
def test_integers_against_enumeration(name, seed):
    rng, m = np.random.default_rng(seed), stock()
    mix, target = rng.normal(size=(3, 4)), rng.normal(size=3) * 6
    m.n = pyo.Var(range(4), within=pyo.Integers, bounds=(-3, 3))
    m.total = pyo.Constraint(expr=m.x <= 6 + sum(m.n.values()))
    m.cost = pyo.Objective(expr=m.x + sum((mix @ list(m.n.values()) - target) ** 2))
    points = [x for x in itertools.product(range(-3, 4), repeat=4) if sum(x) >= 2]
    optimum = 8 + ((points @ mix.T - target) ** 2).sum(axis=1).min()
    result = solve(m, require(name))
    assert result.status == "gap_reached"
    assert result.bound - 1e-5 <= optimum == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_if_clarabel_calls_it_unbounded_tangents_take_over(name, monkeypatch):
    monkeypatch.setattr(ByClarabel, "run", lambda *_: Solution(Verdict.UNBOUNDED))
    m = stock()
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2 - 50 * m.y)
    result = solve(m, name)
    assert result.status == "gap_reached"
    assert result.bound <= 64 - 625 == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("name", ["highs", "scip_direct", "cplex_direct"])
@pytest.mark.parametrize("far", [1e6, 1e8])
def test_far_targets_that_are_coupled(name, far):
    m = stock(far - 3)
    m.cost = pyo.Objective(expr=(m.x - far) ** 2 + (m.y - m.x) ** 2 + (m.y - far - 3) ** 2)
    result = solve(m, require(name))
    assert result.status == "gap_reached"
    assert result.bound - 1e-5 <= 3 == pytest.approx(result.objective, rel=1e-3)


def test_ipopt_does_not_stop_early_on_steep_squares():
    m = stock()
    m.x.value, m.y.value = 1e5, 1e5
    m.cost = pyo.Objective(expr=1e4 * (m.x - 4) ** 2 + 1e-3 * (m.y - 7) ** 2)
    assert solve(m, require("ipopt"), gap=1e-6).status == "gap_reached"
    assert (m.x.value, m.y.value) == pytest.approx((8, 7), rel=1e-3)


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_long_chain_of_squares(is_whole):
    """The cheapest ramp from 8 down to 0 has equal steps."""
    m, steps = stock(), 600 if is_whole else 5000
    m.x.domain = pyo.Integers if is_whole else pyo.Reals
    m.level = pyo.Var(range(1, steps))
    path = [m.x, *m.level.values(), 0]
    m.cost = pyo.Objective(expr=sum((a - b) ** 2 for a, b in itertools.pairwise(path)))
    result = solve(m)
    assert result.status == "gap_reached"
    assert result.bound - 1e-12 <= 64 / steps == pytest.approx(result.objective, rel=1e-3)
    m.cost.expr -= 0.01 * m.level[300] ** 2
    with pytest.raises(dro.SolverError, match="nonconvex quadratic objective"):
        solve(m)
