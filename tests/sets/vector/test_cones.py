"""Clarabel, and blocks and draws on demand."""

import logging

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum, tamper_with_solutions
from known_models import demand_years, ordering_rules
from vector_models import feed, least_conditional_value_at_risk

import pyomo_dro as dro


def solve(m, *arguments, **keywords):
    return dro.solve(m, *arguments, progress=False, **keywords)


def programs_of(monkeypatch):
    seen = []
    tamper_with_solutions(monkeypatch, lambda program, found: seen.append(program) or found)
    return seen


def test_cones_go_to_clarabel_once_and_their_prices_come_back(monkeypatch):
    m, seen = feed(), programs_of(monkeypatch)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = solve(m, gap=1e-7)
    assert (result.solver, result.status, len(seen)) == ("clarabel", "gap_reached", 1)
    assert result.objective == pytest.approx(30.70180, abs=1e-5)
    prices = m.dual[m.fat], m.dual[m.whole]
    m.fat.set_value(m.fat.body >= 5.001)
    assert solve(m).objective - result.objective == pytest.approx(1e-3 * prices[0], rel=1e-2)
    assert solve(m, "highs", gap=1e-6).solver == "highs"
    assert (m.dual[m.fat], m.dual[m.whole]) == pytest.approx(prices, rel=0.05)


def test_integers_and_options_alone_mean_highs():
    m = feed()
    assert solve(m, options={"presolve": "off"}).solver == "highs"
    m.bags = pyo.Var(within=pyo.Integers)
    m.in_bags = pyo.Constraint(expr=m.bags == 20 * m.x[0])
    assert solve(m).solver == "highs"
    with pytest.raises(dro.SolverError, match="takes no integers, such as bags; use 'highs'"):
        solve(m, "clarabel")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_convex_quadratic_objective(sense):
    m, x = feed(), cp.Variable(4, nonneg=True)
    m.cost.expr = int(sense) * ((m.x[0] - m.x[2]) ** 2 + 3 * m.x[1] ** 2 + m.x[3])
    m.cost.sense = sense
    deviation = cp.norm(cp.multiply(np.sqrt([0.28, 0.19, 20.5, 0.62]), x))
    rows = [cp.sum(x) == 1, [2.3, 5.6, 11.1, 1.3] @ x >= 5]
    rows.append([12, 11.9, 41.8, 52.1] @ x - 19**0.5 * deviation >= 21)
    true = cp.Problem(cp.Minimize((x[0] - x[2]) ** 2 + 3 * x[1] ** 2 + x[3]), rows).solve(
        "CLARABEL"
    )
    result = solve(m, "clarabel")
    assert [result.objective, result.bound] == pytest.approx([int(sense) * true] * 2, abs=1e-6)
    m.cost.expr = -m.cost.expr
    with pytest.raises(dro.SolverError, match=r"no nonconvex quadratic objective.*'ipopt'"):
        solve(m, "clarabel")


def test_clarabel_proves_infeasibility_and_keeps_its_limits():
    m = feed()
    assert solve(m, "clarabel", options={"max_iter": 1}).status != "gap_reached"
    with pytest.raises(dro.InputError, match="is no setting of Clarabel"):
        solve(m, "clarabel", options={"threads": 1})
    m.lean = pyo.Constraint(expr=m.x[2] + m.x[3] <= 0.1)
    assert solve(m, "clarabel").status == "infeasible"


def test_a_shortage_and_two_ends_are_one_cone_each():
    xi, m = dro.RandomVector([1, 2], [[4, 1], [1, 9]]), pyo.ConcreteModel()
    m.w, m.x = pyo.Var([0, 1]), pyo.Var()
    for name, limit in {
        "short": dro.expectation(dro.maximum(xi @ m.w, 0)) <= m.x,
        "within": dro.probability(abs(xi @ m.w) <= m.x) >= 0.9,
    }.items():
        m.add_component(name, block := dro.DROConstraint(expr=limit, formulation="conic"))
        assert (len(block.cone), block.route.loss) == (1, 0)
        assert block.route.rows < 12


def many_limits(is_whole=False):
    """Of 200 limits, a few bind."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    xi, mixes = dro.RandomVector([1, 1, 1], [0.1, 0.2, 0.3]), rng.uniform(0, 1, (200, 3))
    m.x = pyo.Var(range(3), bounds=(0, 50), within=pyo.Integers if is_whole else pyo.Reals)
    m.goal, limits = pyo.Objective(expr=-sum(m.x.values())), rng.uniform(30, 900, 200)
    m.c = dro.DROConstraint(
        range(200), rule=lambda m, k: dro.probability((xi * mixes[k]) @ m.x <= limits[k]) >= 0.9
    )
    return m


@pytest.mark.parametrize(
    ("name", "is_whole"), [("clarabel", False), ("highs", False), ("highs", True)]
)
def test_only_the_blocks_that_bind_are_written(name, is_whole, monkeypatch):
    m, seen = many_limits(is_whole), programs_of(monkeypatch)
    true = optimum(m)
    result = solve(m, name, gap=1e-4)
    assert result.bound - 1e-6 <= true == pytest.approx(result.objective, rel=1e-4)
    assert m.c.certify().holds
    assert max(len(program.row_low) for program in seen) < m.nconstraints() / 3


def test_a_sketch_that_is_unbounded_proves_nothing():
    m = many_limits()
    m.x.setlb(None)
    m.x.setub(None)
    m.goal.expr = m.x[0] - m.x[1]
    m.level = pyo.Constraint(expr=m.x[2] == 0)
    m.few = pyo.Constraint(expr=m.x[0] + m.x[1] <= 0)
    m.risky = dro.DROConstraint(
        expr=dro.probability(dro.RandomVector([0], [1])[0] * m.x[0] <= 6) >= 0.9
    )
    assert solve(m).objective == pytest.approx(-4, rel=1e-4)


@pytest.mark.parametrize("name", ["highs", "clarabel"])
def test_the_rows_of_draws_are_added_on_demand(name):
    draws = np.random.default_rng(0).standard_t(4, (2500, 4))
    m = least_conditional_value_at_risk(dro.RandomVector.wasserstein(draws, 0.01))
    true = optimum(m)
    m.c.deactivate()
    xi = dro.RandomVector.wasserstein(draws, 0.01)
    m.tail = dro.DROConstraint(expr=dro.cvar(xi @ m.w, 0.95) <= m.risk)
    result = solve(m, name)
    assert [result.objective, result.bound] == pytest.approx([true] * 2, rel=1e-6)


def test_ordering_rules_and_the_hint_on_their_linear_rows(caplog):
    with caplog.at_level(logging.WARNING, "pyomo_dro"):
        m = ordering_rules(demand_years(3), "conic")
        assert not caplog.records
        ordering_rules(demand_years(3))
    assert ['"conic" with pyomo_dro.solve' in record.message for record in caplog.records] == [True]
    assert solve(m).objective == pytest.approx(15323.2, abs=0.05)
    assert m.most.certify().holds


@pytest.mark.parametrize(
    "limit",
    [
        lambda loss, x: dro.probability(loss <= x) >= 0.9,
        lambda loss, x: dro.expectation(dro.maximum(loss, 0)) <= x,
        lambda loss, x: dro.cvar(loss, 0.5) <= x,
    ],
)
@pytest.mark.parametrize("has_draws", [False, True])
def test_a_solver_that_always_misses_by_a_little_gets_a_margin(limit, has_draws, monkeypatch):
    xi = dro.RandomVector.wasserstein([[-1], [1]], 0) if has_draws else dro.RandomVector([0], [1])
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(), pyo.Var(bounds=(1, 2))
    m.goal, m.c = pyo.Objective(expr=m.x), dro.DROConstraint(expr=limit(m.w * xi[0], m.x))

    def miss(program, found):
        found.values[0] -= 7e-6
        return found

    true = optimum(m)
    tamper_with_solutions(monkeypatch, miss)
    if not has_draws and m.c.route.name == "cone":
        monkeypatch.setattr("pyomo_dro.reformulation.statements.probability.ROW_TOLERANCE", 0)
    assert solve(m, "highs").objective == pytest.approx(true, abs=1e-3)
    assert m.c.certify().holds
