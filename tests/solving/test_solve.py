"""Refinement to a proven gap."""

import io
import itertools
import math
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from helpers import (
    FLAT,
    ROOT,
    constrain,
    each_formulation,
    ends,
    market_split,
    tamper_with_solutions,
    window_model,
)

import pyomo_dro as dro
from pyomo_dro.solving import solvers

WIDE = dro.AmbiguitySet((-30, 30), mean=0, variance=1)


def assert_brackets(result, truth, gap=1e-3):
    assert result.status is dro.Status.GAP_REACHED
    low, high = sorted([result.objective, result.bound])
    assert low - 1e-9 <= truth <= high + 1e-9
    assert high - low <= result.gap * max(abs(low), abs(high)) + 1e-12
    assert result.gap <= gap


@each_formulation
def test_chebyshev(formulation):
    m = window_model([(1, WIDE)], 0.9, (None, None), formulation=formulation)
    result = dro.solve(m, gap=1e-3)
    assert_brackets(result, 2 / math.sqrt(0.1))
    assert pyo.value(m.length) == pytest.approx(result.objective)
    assert result.objective >= result.bound
    assert m.c.certify().holds


def test_cantelli_on_every_solver(solver):
    m = window_model([(1, WIDE)], 0.85, x_minus=None)
    m.length.expr = m.hi + 1
    assert_brackets(dro.solve(m, solver), math.sqrt(0.85 / 0.15) + 1)


def test_the_peg_optimum(peg):
    terms = [(one.amount * ((one.name == "32") - 0.95), one.ambiguity) for one in peg]
    m = window_model(terms, 0, (2.75, 3.7), pyo.maximize, delta=0.01, formulation="frontier")
    result = dro.solve(m)
    assert_brackets(result, 0.18136)
    assert result.objective <= result.bound


def test_a_variable_rhs():
    m = ends((-30, 30))
    m.p = pyo.Var()
    m.short = pyo.Constraint(expr=m.hi - m.lo <= 5.123)
    m.length.expr, m.length.sense = m.p, pyo.maximize
    assert_brackets(dro.solve(constrain(m, [(1, WIDE)], m.p)), 1 - 4 / 5.123**2)
    assert m.c.certify().holds


def test_a_variable_rhs_traded_against_length():
    m = ends((-30, 30))
    m.p = pyo.Var(bounds=(0, 1))
    m.length.expr = m.hi - m.lo - 27 * m.p
    # With p = 1 - 4 / L^2, the best L is 6.
    assert_brackets(dro.solve(constrain(m, [(1, WIDE)], m.p), gap=0.02), 6 - 27 * 8 / 9, 0.02)


def test_several_blocks_a_mutable_rhs_and_an_inactive_block():
    m = ends((-30, 30))
    m.p = pyo.Param([0, 1, 2], initialize={0: 0.5, 1: 0.6, 2: 2}, mutable=True)
    m.c = dro.DROIndicatorConstraint(
        [0, 1, 2], x_minus=m.lo, x_plus=m.hi, terms=[(1, WIDE)], rhs=m.p
    )
    m.c[2].deactivate()
    m.p[0] = 0.7
    assert_brackets(dro.solve(m), 2 / math.sqrt(0.3))


def test_the_users_components_are_untouched():
    def structure(m):
        printed = io.StringIO()
        for ctype in (pyo.Constraint, pyo.Objective, pyo.Param):
            for component in m.component_objects(ctype, descend_into=False):
                component.pprint(ostream=printed)
        return printed.getvalue(), [(v.name, v.bounds, v.fixed) for v in (m.lo, m.hi)]

    m = window_model([(1, WIDE)], 0.9)
    m.lo.setlb(-5)
    m.lo.fix(-4)
    before = structure(m)
    assert dro.solve(m).status == "gap_reached"
    assert structure(m) == before


def test_infeasible_only_when_proven():
    m = window_model([(1, FLAT)], 0.81, delta=2)
    m.short = pyo.Constraint(expr=m.hi - m.lo <= 9.1)
    assert not solvers.run(m, "highs").has_solution
    assert dro.solve(m, gap=0.01).status is dro.Status.GAP_REACHED
    m.short.set_value(m.hi - m.lo <= 9)
    assert dro.solve(m) == dro.Result(
        dro.Status.INFEASIBLE, None, None, math.inf, pytest.approx(5, abs=4)
    )
    with pytest.raises(dro.NoSolutionError):
        m.c.certify()


@pytest.mark.slow
@pytest.mark.parametrize(("delta", "status"), [(0.3, "undecided"), (0.5, "gap_reached")])
def test_the_papers_example_with_one_feasible_point(delta, status):
    spike = dro.AmbiguitySet((0, 5), envelope=dro.Envelope.steps([1, 2], [2]))
    terms = [(0.2, spike), (-0.8, dro.AmbiguitySet((0, 5), envelope=0.25))]
    m = window_model(terms, 0, (0, 5), pyo.maximize, delta=delta)
    m.proper = pyo.Constraint(expr=m.hi - m.lo >= 0.01)
    result = dro.solve(m)
    assert result.status == status
    assert 1 - 1e-9 <= result.bound <= 1.001


def test_a_window_that_the_solver_got_wrong_is_not_loaded(monkeypatch):
    def shorten(program, found):
        found.values[[program.name_of(k) for k in (0, 1)].index("hi")] -= 0.1
        return found

    tamper_with_solutions(monkeypatch, shorten)
    monkeypatch.setattr("pyomo_dro.solving.search._MOST_REFINEMENTS", 2)
    m = window_model()
    with pytest.warns(UserWarning, match="no solution of 'highs' passed its check"):
        assert dro.solve(m).status is dro.Status.UNDECIDED
    assert m.hi.value is None


def test_a_model_with_no_block_is_just_solved(solver):
    assert_brackets(dro.solve(ends(sense=pyo.maximize), solver), 14)


def test_no_objective_and_two():
    m = window_model()
    m.second = pyo.Objective(expr=m.lo)
    with pytest.raises(dro.InputError, match="deactivate all but one"):
        dro.solve(m)
    m.length.deactivate()
    m.second.deactivate()
    assert dro.solve(m).status == "gap_reached"
    assert m.c.certify().holds


def test_a_line_of_progress_per_round(capsys):
    result = dro.solve(window_model(rhs=0.777))
    printed = capsys.readouterr()
    assert printed.out == ""
    assert [line[:5] for line in printed.err.splitlines()] == ["round"] * result.rounds
    dro.solve(window_model(), progress=False)
    assert capsys.readouterr().err == ""


def set_clock(monkeypatch, clock):
    for module in ("search", "trials"):
        monkeypatch.setattr(f"pyomo_dro.solving.{module}.monotonic", clock)


def test_a_time_limit(monkeypatch):
    assert dro.solve(window_model(), time_limit=0).status is dro.Status.UNDECIDED
    now = [0.0]

    def slow(_, found):
        now[0] += 100
        return found

    set_clock(monkeypatch, lambda: now[0])
    tamper_with_solutions(monkeypatch, slow)
    m = window_model([(1, WIDE)], 0.9, (-30, 30))
    result = dro.solve(m, gap=0, time_limit=250)
    assert (result.status, result.rounds, now[0]) == (dro.Status.STOPPED, 2, 300)
    assert m.c.certify().holds


INTERRUPTED = """
import pyomo.environ as pyo, pyomo_dro as dro
m = pyo.ConcreteModel()
m.lo, m.hi = pyo.Var(), pyo.Var()
m.length = pyo.Objective(expr=m.hi - m.lo)
u = dro.AmbiguitySet((0, 10), (4, 4.3), 1, 0.6)
m.c = dro.DROIndicatorConstraint(x_minus=m.lo, x_plus=m.hi, terms=[(1, u)], rhs=0.8)
print(dro.solve(m, gap=0).status, m.c.certify().holds)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_keeps_the_best_solution():
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stderr.readline().startswith("round  1")
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    assert out.split() == ["stopped", "True"]
    assert err.count("round") < 5


HARD = """
import sys, pyomo.environ as pyo, pyomo_dro as dro
from helpers import market_split
m = market_split(True)
m.hi = pyo.Var()
m.total.expr += m.hi
m.c = dro.DROIndicatorConstraint(x_plus=m.hi, terms=[(1, dro.AmbiguitySet((0, 10), 5, 1))], rhs=0.9)
from pyomo_dro.solving.solvers.session import Session
real = Session.run

def announce(*arguments):
    print("solving", file=sys.stderr, flush=True)
    return real(*arguments)

dro.solve(m, sys.argv[1], time_limit=0, progress=False)
Session.run = announce
print(dro.solve(m, sys.argv[1], progress=False).status, round(m.hi.value, 6) >= 8)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_inside_a_solver_ends_the_search_with_its_best_solution(solver):
    with subprocess.Popen(
        [sys.executable, "-c", HARD, solver],
        cwd=ROOT / "tests",
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while process.stderr.readline() not in ("solving\n", ""):
                pass
            time.sleep(4)  # for a first solution; with no time limit, the search would never end
            process.send_signal(signal.SIGINT)
            out, _ = process.communicate(timeout=60)
        finally:
            process.kill()
    assert out.split()[-2:] == ["stopped", "True"]


def test_a_bound_that_a_certified_solution_beats_is_dropped(monkeypatch):
    tamper_with_solutions(monkeypatch, lambda _, found: replace(found, bound=1.01 * found.bound))
    m = window_model([(1, WIDE)], 0.9, (None, None))
    with pytest.warns(UserWarning, match=r"the bound 6.38.*, which a certified solution beats"):
        result = dro.solve(m)
    assert (result.status, result.bound) == ("stopped", None)
    assert result.objective == pytest.approx(2 / 0.1**0.5, rel=1e-3)
    assert m.c.certify().holds


def test_a_solver_object_keeps_its_options_and_is_left_as_it_was(solver):
    engine = pyo.SolverFactory(solver)
    name = solvers.Solver(solver).family.time_limit
    engine.options[name] = 0.5
    m = market_split(True)
    assert dro.solve(m, engine, time_limit=2, progress=False).status == "stopped"
    assert dict(engine.options) == {name: 0.5}
    assert_brackets(dro.solve(window_model([(1, WIDE)], 0.75, (-9, 9)), engine), 4)


def test_options_reach_the_solver():
    result = dro.solve(market_split(True), options={"mip_max_nodes": 1}, progress=False)
    assert result.status == "stopped"
    with pytest.raises(dro.InputError, match="options=3 must be a dict"):
        dro.solve(window_model(), options=3)
    with pytest.raises(dro.InputError, match="solver=3 must be a name"):
        dro.solve(window_model(), 3)


def test_the_time_limit_reaches_into_a_region(monkeypatch):
    m = window_model([(1, dro.AmbiguitySet((0, 10), 4.1, 1.1, 0.7))])
    clock = itertools.count()
    set_clock(monkeypatch, lambda: next(clock))
    assert dro.solve(m, time_limit=10, progress=False).status == "undecided"
    assert next(clock) <= 12
