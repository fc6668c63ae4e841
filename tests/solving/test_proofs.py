"""`solve` claims only what its solver can prove."""

import subprocess
import sys

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import MOMENTS, market_split, require, window_model

import pyomo_dro as dro
from pyomo_dro.solving import solvers
from pyomo_dro.solving.scaling import Scaling
from pyomo_dro.solving.solvers.convexity import curvature

NEEDS_EIGHT = dro.AmbiguitySet(mean=5, variance=1)  # at 0.9, by Cantelli


def stock(cost, bounds=(0, 30), start=16, cover=lambda m: m.x, u=NEEDS_EIGHT, **domain):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds, initialize=start, **domain)
    m.cost = pyo.Objective(expr=cost(m.x))
    m.c = dro.DROIndicatorConstraint(x_plus=cover(m), terms=[(1, u)], rhs=0.9)
    return m


def solve(m, name, **arguments):
    return dro.solve(m, require(name), progress=False, **arguments)


@pytest.mark.parametrize("name", ["cbc", "glpk", "ipopt"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_linear_model_is_proven_by_each(name, sense):
    m = window_model([(1, NEEDS_EIGHT)], 0.75, (-20, 20), delta=None)
    m.length.expr, m.length.sense = int(sense) * m.length.expr, sense
    result = solve(m, name)
    assert result.status == "gap_reached"
    assert int(sense) * result.bound - 1e-6 <= 4 <= int(sense) * result.objective + 1e-6
    m.short = pyo.Constraint(expr=m.hi - m.lo <= 3.9)
    assert solve(m, name).status == "infeasible"


@pytest.mark.parametrize("name", ["cbc", "glpk"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_so_is_one_with_integers_by_those_that_take_them(name, sense):
    m = stock(lambda x: int(sense) * x, cover=lambda m: 3 * m.x, within=pyo.Integers)
    m.cost.sense = sense
    result = solve(m, name)
    assert (result.status, m.x.value) == ("gap_reached", pytest.approx(3))
    assert result.bound == pytest.approx(3 * int(sense), rel=1e-3)


@pytest.mark.parametrize("name", ["cbc", "glpk"])
@pytest.mark.parametrize("formulation", ["tight", "paper", "frontier"])
def test_they_solve_the_blocks_own_rows_too(name, formulation):
    m = window_model([(1, MOMENTS)], 0.75, formulation=formulation)
    pyo.SolverFactory(require(name)).solve(m)
    assert m.c.certify().holds
    assert pyo.value(m.length) <= 6


def test_a_local_optimum_is_safe_and_unproven():
    m = stock(lambda x: 50 + 0.5 * x + 5 * pyo.cos(x))  # the true optimum is 49.687
    result = solve(m, "ipopt")
    assert (result.status, result.bound, result.gap) == ("unproven", None, np.inf)
    assert result.objective == pytest.approx(52.829, abs=1e-3)
    assert m.c.certify().holds


def test_locally_infeasible_is_undecided():
    def square(m):
        m.cover = pyo.Var()
        m.tie = pyo.Constraint(expr=m.cover == m.x**2)
        return m.cover

    assert solve(stock(lambda x: x, (-2, 5), -1, square), "ipopt").status == "undecided"


def test_a_solver_that_ignores_integers_is_refused():
    m = stock(lambda x: x, cover=lambda m: 3 * m.x, within=pyo.Integers)
    with pytest.raises(dro.SolverError, match=r"ignores integers, and gave x the value 2\.66"):
        solve(m, "ipopt")
    assert m.x.value == 16


def test_the_point_at_which_a_solver_stopped_must_meet_the_models_own_rows():
    m = stock(lambda x: x)
    m.y = pyo.Var(initialize=9)
    m.curve = pyo.Constraint(expr=m.y**4 <= 1)
    assert solve(m, "ipopt", options={"max_iter": 1}).objective is None


@pytest.mark.parametrize("name", ["ipopt", "cbc"])  # one stops short, and one prints eight digits
@pytest.mark.parametrize("seed", range(3))
def test_an_end_that_misses_a_draw_gets_a_second_try(name, seed):
    u = dro.AmbiguitySet.from_samples(np.random.default_rng(seed).normal(100, 8, 500))
    m = stock(lambda x: x ** (1.5 if name == "ipopt" else 1), (0, 200), u=u)
    assert solve(m, name).status == "gap_reached"
    assert -1e-10 <= m.x.value - u.value_at_risk(0.9) <= 1e-4


def test_the_rules_of_convexity():
    m = pyo.ConcreteModel()
    x, y = m.x, m.y = pyo.Var(bounds=(1, 5)), pyo.Var(bounds=(-5, 5))
    convex = [x**1.5, y**4, 3 / x, pyo.exp(y**2) - pyo.log(x), (x - y) ** 2, -(x**0.5) / 2]
    neither = [y**3, x * y, 1 / y, pyo.cos(x), pyo.log(x**2), x**2 + pyo.sqrt(x), abs(y)]
    assert [curvature(e) for e in convex] == [-curvature(-e) for e in convex] == [1] * 6
    assert [curvature(e) for e in neither] == [None] * 7


def test_a_solver_that_pyomo_kills_has_stopped(monkeypatch):
    def overrun(*_, **__):
        raise subprocess.TimeoutExpired("cbc", 1)

    monkeypatch.setattr(type(pyo.SolverFactory(require("cbc"))), "solve", overrun)
    assert solve(stock(lambda x: x, start=None), "cbc", time_limit=5).status == "undecided"


@pytest.mark.parametrize("name", ["cbc", "glpk"])
def test_a_time_limit_proves_nothing_false(name):
    result = solve(market_split(True), name, time_limit=2)
    assert result.status in ("stopped", "undecided")
    assert result.bound is None or result.bound < 1


def test_a_solver_that_cannot_be_run_names_others():
    with pytest.raises(dro.SolverError, match=r"'mindtpy' cannot be run.*'scip'"):
        dro.solve(stock(lambda x: x**2), "mindtpy")
    with pytest.raises(dro.SolverError, match=r"'highs' takes no other convex.*'ipopt'"):
        dro.solve(stock(lambda x: x**3))


def test_a_solver_that_this_pyomo_lacks_is_not_suggested(monkeypatch):
    known = type(pyo.SolverFactory).__contains__
    lacks_scip = lambda self, name: name != "scip_direct" and known(self, name)  # noqa: E731
    monkeypatch.setattr(type(pyo.SolverFactory), "__contains__", lacks_scip)
    with pytest.raises(dro.SolverError, match="upgrade pyomo") as raised:
        solvers.Solver("scip")
    assert str(raised.value).count("scip_direct") == 1


THREADS = """
import pyomo.environ as pyo, pyomo_dro as dro
m = pyo.ConcreteModel()
m.x = pyo.Var()
m.cost = pyo.Objective(expr=m.x)
u = dro.AmbiguitySet((0, 9), mean=5, variance=1, envelope=0.6)
m.c = dro.DROIndicatorConstraint(x_plus=m.x, terms=[(1, u)], rhs=0.9, formulation="frontier")
pyo.SolverFactory("highs").solve(m, options={"threads": 5})
for threads in (1, 3):
    print(m.c.certify().holds, dro.solve(m, progress=False, options={"threads": threads}).status)
"""


def test_highs_takes_any_number_of_threads_after_a_block_has_run_it():
    printed = subprocess.check_output([sys.executable, "-c", THREADS], text=True)
    assert printed.split() == ["True", "gap_reached"] * 2


@pytest.mark.parametrize("first", ["a", "b"])
def test_an_end_that_is_a_sum(first):
    def both(m):
        m.y = pyo.Var(bounds=(0, 1))
        return m.x + m.y if first == "a" else m.y + m.x + 0

    assert solve(stock(lambda x: x, cover=both), "highs").objective == pytest.approx(7)


@pytest.mark.parametrize(("level", "status"), [(0.8, "gap_reached"), (0.9, "infeasible")])
def test_a_small_sample_with_no_support_is_decided(level, status):
    draws = np.random.default_rng(0).normal(0, 1, 100)
    m = window_model([(1, dro.AmbiguitySet.from_samples(draws))], level, (None, None), delta=None)
    assert solve(m, "highs").status == status


@pytest.mark.parametrize("name", ["cplex_direct", "scip_direct", "ipopt"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_users_own_curved_rows_are_scaled_too(name, unit):
    u = dro.AmbiguitySet(mean=5 * unit, variance=unit**2)
    m = stock(lambda x: x, (None, None), 5 * unit, u=u)
    m.square = pyo.Var()
    m.above, m.cost.expr = pyo.Constraint(expr=m.x**2 <= m.square), m.square
    result = solve(m, name)
    assert [result.objective, result.bound] == pytest.approx([64 * unit**2] * 2, rel=1e-4, abs=0)
    m.small = pyo.Constraint(expr=m.x**2 <= (7.9 * unit) ** 2)
    assert solve(m, name).objective is None


@pytest.mark.parametrize("price", [1, 1e-10])
def test_a_curved_objective_is_scaled(price):
    m = stock(lambda x: price * pyo.log(x + 1))
    assert solve(m, "scip_direct").objective == pytest.approx(price * np.log(9), rel=1e-3, abs=0)


def test_a_domain_with_steps_is_refused():
    with pytest.raises(dro.InputError, match=r"x has the domain .* integer Var times the step"):
        solve(stock(lambda x: x, domain=pyo.RangeSet(0, 30, 5)), "highs")


@pytest.mark.parametrize(("most", "status"), [(30, "gap_reached"), (7, "infeasible")])
def test_an_lp_with_many_rows(most, status):
    m = stock(lambda x: x, u=dro.RandomVector([5], [1])[0])
    m.y = pyo.Var(range(9000), bounds=(0, most))
    m.above = pyo.Constraint(range(9000), rule=lambda m, k: m.y[k] >= m.x)
    result = solve(m, "highs")
    assert result.status == status
    assert result.objective == (pytest.approx(8, rel=1e-3) if most > 8 else None)


def test_simplex_takes_over_if_the_interior_point_method_fails(monkeypatch):
    status, methods = highspy.Highs.getModelStatus, []

    def failing(highs):
        methods.append(highs.getOptionValue("solver")[1])
        return highspy.HighsModelStatus.kSolveError if methods[-1] == "ipm" else status(highs)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", failing)
    test_an_lp_with_many_rows(30, "gap_reached")
    assert methods == ["ipm", "simplex"]


def test_one_limit_next_to_0_among_many_costs_no_second_solve(monkeypatch):
    xi, m, runs = dro.RandomVector.within(dro.Support([1], [2])), pyo.ConcreteModel(), []
    m.x, m.y = pyo.Var(range(30), bounds=(0, 10)), pyo.Var(range(30), bounds=(0, 10))
    m.gap = pyo.Var(range(30), bounds=lambda m, k: (0, 1 - 1e-6 if k == 0 else 0.5))
    m.rest = pyo.Constraint(range(30), rule=lambda m, k: m.x[k] + m.gap[k] == 1)
    m.c = dro.DROConstraint(range(30), rule=lambda m, k: m.x[k] * xi[0] <= m.y[k])
    m.cost = pyo.Objective(expr=sum(m.y.values()))
    monkeypatch.setattr(Scaling, "adapt", lambda *given: runs.append(given))
    assert solve(m, "highs").objective == pytest.approx(29 + 2e-6, abs=1e-8)
    assert not runs
