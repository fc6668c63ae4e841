"""Every solver, and any units."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import (
    FLAT,
    MOMENTS,
    constrain,
    each_formulation,
    ends,
    market_split,
    optimum,
    require,
    window_model,
)
from scipy.optimize import milp

import pyomo_dro as dro
from pyomo_dro.solving import solvers
from pyomo_dro.solving.solvers import Verdict


@each_formulation
def test_every_solver_finds_the_same_optimum_with_no_help(formulation, solver):
    arguments = {"terms": [(1, MOMENTS), (-0.2, FLAT)], "rhs": 0.5, "formulation": formulation}
    m = window_model(**arguments)
    engine = pyo.SolverFactory(solver)
    if solver == "cplex_persistent":
        engine.set_instance(m)
    engine.solve(m)
    assert m.c.certify().holds
    assert pyo.value(m.length) == pytest.approx(optimum(window_model(**arguments)))


@each_formulation
def test_optimal_and_infeasible(formulation, solver):
    outcome = solvers.run(m := window_model(formulation=formulation), solver)
    assert outcome.verdict is Verdict.OPTIMAL
    assert outcome.bound == pytest.approx(pyo.value(m.length))
    m = window_model(rhs=1.5, formulation=formulation)
    assert solvers.run(m, solver).verdict is Verdict.INFEASIBLE
    with pytest.raises(dro.NoSolutionError, match="no solution to check"):
        m.c.certify()


def test_unbounded(solver):
    with pytest.raises(dro.SolverError, match="unbounded"):
        solvers.run(window_model(bounds=(None, None), sense=pyo.maximize), solver)


def test_a_time_limit_with_and_without_a_solution(solver):
    easy, hard = market_split(True), market_split(False)
    assert solvers.run(easy, solver, time_limit=1).verdict is Verdict.STOPPED_WITH_SOLUTION
    assert pyo.value(easy.total) > 0
    assert solvers.run(hard, solver, time_limit=0.2).verdict is Verdict.STOPPED_WITHOUT_SOLUTION
    assert hard.x[0].value is None


def test_a_gap_ends_the_search(solver):
    m = market_split(True)
    m.total.expr += 10_000 * m.x[0] + 10_000 * (1 - m.x[1])
    m.tied = pyo.Constraint(expr=m.x[0] == m.x[1])
    assert solvers.run(m, solver, time_limit=60, gap=0.5).verdict is Verdict.OPTIMAL


def test_a_free_licence_says_how_to_go_on(solver):
    if not solver.startswith(("cplex", "gurobi")):
        pytest.skip("no size limit")
    with pytest.raises(dro.SolverError, match=r"too large.*solver='highs'"):
        solvers.run(window_model(delta=0.01), solver)


def test_unknown_and_missing_solvers(monkeypatch):
    with pytest.raises(dro.SolverError, match="closest: 'highs'"):
        solvers.run(window_model(), "hihgs")
    monkeypatch.setattr(type(pyo.SolverFactory("cplex_direct")), "available", lambda *a, **k: False)
    with pytest.raises(dro.SolverError, match="pip install cplex"):
        solvers.run(window_model(), "cplex")


def window_in_units(formulation, solver, shift=0.0, scale=1.0, weight=1.0, delta=0.25):
    def at(*values):
        return tuple(shift + scale * value for value in values)

    peak = dro.AmbiguitySet(at(0, 10), at(4, 4.5), scale**2, 0.6 / scale)
    tail = dro.AmbiguitySet(at(6, 10), envelope=dro.Envelope.steps(at(6, 10), [0.5 / scale]))
    m = ends(at(-2, 12))
    m.length.expr = (1.1 * (m.hi - shift) - (m.lo - shift)) / scale
    terms = [(weight, peak), (-0.1 * weight, tail)]
    constrain(m, terms, 0.61 * weight, delta=delta and delta * scale, formulation=formulation)
    optimum(m, solver)
    assert m.c.certify().holds
    return (m.lo.value - shift) / scale, (m.hi.value - shift) / scale


UNITS = [{"shift": 1.7e9}, {"scale": 1e-6}, {"scale": 1e5}, {"weight": 1e-6}, {"weight": 1e6}]


@pytest.mark.slow
@each_formulation
@pytest.mark.parametrize("units", UNITS, ids=str)
def test_the_window_is_the_same_in_any_units(formulation, units, solver):
    if solver == "scip_direct" and "shift" in units:
        pytest.skip("SCIP's tolerance is relative: it takes 1.7e9 and 1.7e9 + 1000 for equal")
    expected = window_in_units(formulation, "highs")
    assert window_in_units(formulation, solver, **units) == pytest.approx(expected, abs=1e-4)


def test_solve_loads_no_window_that_a_solvers_tolerance_let_through(solver):
    m = window_model(
        [(1, dro.AmbiguitySet((1.7e9, 1.7e9 + 10), 1.7e9 + 5, 1))], 0.75, (1.7e9, 1.8e9)
    )
    result = dro.solve(m, solver, gap=0.01, time_limit=3, progress=False)
    may_refuse = solver == "scip_direct"  # every other solver must answer
    assert (result.objective is None and may_refuse) or result.objective >= 4 - 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("units", UNITS, ids=str)
def test_so_is_the_cost_of_a_polygon(units):
    """Along a nearly flat edge, another vertex is as good."""
    costs = [
        np.dot([-1, 1.1], window_in_units("frontier", "highs", delta=None, **chosen))
        for chosen in ({}, units)
    ]
    assert costs[1] == pytest.approx(costs[0], rel=1e-4)


WORTH = (rng := np.random.default_rng(5)).uniform(10, 30, 40)
SIZES = WORTH + rng.uniform(-8, 8, (4, 40))


@cache
def most_worth():
    """By SciPy's own solver."""
    rows = SIZES, -np.inf, 370
    return -milp(-WORTH, integrality=1, bounds=(0, 1), constraints=rows).fun


def knapsack(sense, offset=0.0):
    """With its optimum."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), within=pyo.Binary)
    m.fits = pyo.Constraint(range(4), rule=lambda m, j: SIZES[j] @ m.x <= 370)
    m.worth = pyo.Objective(expr=-int(sense) * (WORTH @ m.x + offset), sense=sense)
    return m, -int(sense) * (most_worth() + offset)


each_sense = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
LIMITS = [
    ("highs", {"mip_max_improving_sols": 1}),
    ("highs", {"mip_max_nodes": 1}),
    ("gurobi_direct", {"SolutionLimit": 1}),
    ("gurobi_direct", {"NodeLimit": 1}),
    ("gurobi_direct", {"WorkLimit": 0.002}),
    ("cplex_direct", {"mip_limits_solutions": 1}),
    ("cplex_direct", {"mip_limits_nodes": 1}),
    ("scip_direct", {"limits/solutions": 1}),
    ("scip_direct", {"limits/bestsol": 2}),
    ("scip_direct", {"limits/nodes": 1}),
    ("cbc", {"maxSolutions": 1}),
    ("cbc", {"maxNodes": 1}),
]


@each_sense
@pytest.mark.parametrize(("name", "options"), LIMITS, ids=str)
def test_any_limit_keeps_the_solution_and_a_true_bound(name, options, sense):
    m, best = knapsack(sense)
    answer = solvers.run(m, solvers.Solver(require(name), options))
    assert answer.verdict is Verdict.STOPPED_WITH_SOLUTION and not answer.interrupted
    assert all(row.uslack() >= -1e-6 for row in m.fits.values())
    if "sol" not in str(options).lower():  # a first solution may precede any bound
        assert answer.bound == pytest.approx(best, rel=0.05)
    assert answer.bound is None or int(sense) * (answer.bound - best) <= 1e-6


@each_sense
@pytest.mark.parametrize("offset", [1e5, -1e5, 10_000_050])  # six digits round the last one down
@pytest.mark.parametrize("name", ["glpk", "cbc"])
def test_a_program_that_stops_at_its_gap_gives_a_true_bound(name, offset, sense):
    m, best = knapsack(sense, offset)
    answer = solvers.run(m, require(name), gap=1e-3)
    assert answer.verdict is Verdict.OPTIMAL
    assert int(sense) * (answer.bound - best) <= 1e-6
    assert answer.bound == pytest.approx(pyo.value(m.worth), rel=1.1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cplex_direct", {"simplex_limits_iterations": 1, "lpmethod": 1}),
        ("gurobi_direct", {"IterationLimit": 1, "Method": 0}),
        ("highs", {"simplex_iteration_limit": 1}),
    ],
)
def test_an_lp_that_is_cut_short_proves_no_bound(name, options):
    m, _ = knapsack(pyo.maximize)
    m.x.domain = pyo.UnitInterval
    answer = solvers.run(m, solvers.Solver(require(name), options))
    assert answer.verdict is not Verdict.OPTIMAL and answer.bound is None


def test_the_user_can_choose_threads_after_a_run():
    m = window_model()
    for threads in (3, 2):
        solvers.run(m, solvers.Solver("highs", {"threads": 1}))
        own = pyo.SolverFactory("highs").solve(
            m, options={"threads": threads}, load_solutions=False
        )
        assert pyo.check_optimal_termination(own)
    solvers.run(m, "highs")  # later tests may choose too


def test_no_amount_of_output_hangs_scip_or_takes_the_users_own():
    require("scip_direct")
    script = """
from helpers import market_split
from pyomo_dro.solving import solvers
print("before")
options = {"display/verblevel": 5, "display/freq": 1, "limits/nodes": 2000}
print(solvers.run(market_split(True), solvers.Solver("scip", options)).verdict.is_stopped)
"""
    command, here = [sys.executable, "-c", script], Path(__file__).parent
    ran = subprocess.run(command, cwd=here, capture_output=True, text=True, timeout=120)
    assert (ran.stdout, ran.stderr) == ("before\nTrue\n", "")
