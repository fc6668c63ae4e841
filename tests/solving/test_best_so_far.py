"""More time never gives a worse solution, and a limit or Ctrl-C ends the whole call."""

import signal
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import tamper_with_solutions
from pyomo.gdp import Disjunct, Disjunction

import pyomo_dro as dro
from pyomo_dro.common import deadline
from pyomo_dro.sets.scalar.region.polygons.convex import convex_arcs
from pyomo_dro.solving.solvers import Verdict
from pyomo_dro.solving.solvers.program import Solution
from pyomo_dro.solving.solvers.session import Session

NEED = dro.AmbiguitySet(mean=5, variance=1)  # 8 covers it with a probability of 0.9

pytestmark = pytest.mark.filterwarnings("ignore:solve")


def solve(m, **arguments):
    return dro.solve(m, progress=False, **arguments)


def stock(start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 20), initialize=start)
    m.c, m.cost = (
        dro.DROConstraint(expr=dro.probability(m.x >= NEED) >= 0.9),
        pyo.Objective(expr=m.x),
    )
    return m


@pytest.mark.parametrize(("start", "kept"), [(9, 9), (7.9, None), (None, None)])
def test_with_no_time_only_certified_values_are_kept(start, kept):
    result = solve(m := stock(start), time_limit=0)
    assert (result.objective, m.x.value) == (kept, start)
    assert result.status == ("stopped" if kept else "undecided")


def test_values_that_break_a_row_of_the_model_are_no_start():
    m = stock(9)
    m.more = pyo.Constraint(expr=m.x >= 10)
    assert solve(m, time_limit=0).objective is None


def test_nor_are_values_that_break_an_sos_constraint():
    m = stock(9)
    m.y = pyo.Var(bounds=(0, 1), initialize=0)
    m.either = pyo.SOSConstraint(rule=lambda m: [m.x, m.y], sos=1)
    assert solve(m, time_limit=0).objective == 9
    m.y.value = 0.5
    assert solve(m, time_limit=0).objective is None


def test_a_start_gains_nothing_from_a_tolerance():
    m = stock(10 - 1e-5)
    m.more = pyo.Constraint(expr=m.x >= 10)
    assert solve(m).objective == m.x.value == pytest.approx(10, abs=1e-9)


def test_a_start_that_beats_the_safe_rows_is_kept():
    """A "cvar" asks for the mean of the top two draws, and the probability only for the third."""
    m, need = pyo.ConcreteModel(), dro.RandomVector.wasserstein(np.arange(20.0)[:, None], 0)[0]
    m.x = pyo.Var()
    m.c = dro.DROConstraint(expr=dro.probability(need <= m.x) >= 0.9, formulation="cvar")
    m.cost = pyo.Objective(expr=m.x)
    assert solve(m).objective == pytest.approx(18.5)
    m.x.value = 17
    assert solve(m).objective == m.x.value == 17


def test_a_start_needs_no_value_of_a_blocks_own_or_of_a_transformation():
    m, need = pyo.ConcreteModel(), dro.RandomVector.wasserstein([[1.0], [5.0]], 0)[0]
    m.x = pyo.Var(bounds=(0, 9), initialize=4)
    m.cost = dro.DROObjective(expr=m.x + dro.expectation(dro.maximum(3 * (need - m.x), 0)))
    m.low, m.high = Disjunct(), Disjunct()
    m.low.row, m.high.row = pyo.Constraint(expr=m.x <= 2), pyo.Constraint(expr=m.x >= 4)
    m.either = Disjunction(expr=[m.low, m.high])
    m.low.indicator_var.value, m.high.indicator_var.value = False, True
    m.logic = pyo.LogicalConstraint(expr=pyo.lor(m.low.indicator_var, m.high.indicator_var))
    assert solve(m, time_limit=0).objective == pytest.approx(5.5) == m.cost()


def stores(formulation, is_joint):
    """A model on 600 draws, and a bound that needs only their quantiles."""
    draws = np.random.default_rng(0).lognormal(0, 0.3, (600, 4)) * [1, 2, 3, 4]
    m, xi = pyo.ConcreteModel(), dro.RandomVector.wasserstein(draws, 0.01)
    m.x = pyo.Var(range(4), bounds=(0, 10))
    met = (
        dro.probability(xi[k] <= m.x[k] for k in m.x)
        if is_joint
        else dro.probability(xi @ m.x >= 4)
    )
    m.c = dro.DROConstraint(expr=met >= 0.8, formulation=formulation)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m, np.quantile(draws, 0.79, axis=0).sum() * is_joint


def stop_after(monkeypatch, runs):
    """Each later run of a solver, and each MIP, ends with nothing."""
    honest, left = Session.run, [runs]

    def run(self, program, request):
        left[0] -= 1
        is_stopped = left[0] < 0 or program.is_integer.any()
        return (
            Solution(Verdict.STOPPED_WITHOUT_SOLUTION)
            if is_stopped
            else honest(self, program, request)
        )

    monkeypatch.setattr(Session, "run", run)


@pytest.mark.parametrize("is_joint", [True, False])
def test_on_draws_the_first_solution_is_that_of_cvar_and_a_bound_follows(is_joint, monkeypatch):
    cautious, results = solve(stores("cvar", is_joint)[0]).objective, []
    for runs in (1, 2, 6, 30):
        with monkeypatch.context() as patch:
            stop_after(patch, runs)
            m, quantiles = stores(None, is_joint)
            results.append(solve(m))
    objectives = [result.objective for result in results]
    assert objectives[0] == pytest.approx(cautious)
    assert objectives == sorted(objectives, reverse=True)
    assert all(quantiles <= result.bound <= objectives[-1] for result in results[1:])


def test_a_sketch_that_is_cut_short_still_gives_a_solution(monkeypatch):
    m, need = pyo.ConcreteModel(), dro.RandomVector([10] * 25, [1] * 25)
    m.x, m.on = pyo.Var(range(25), bounds=(0, 30)), pyo.Var(within=pyo.Binary)
    m.c = dro.DROConstraint(
        range(25), rule=lambda m, k: dro.probability(need[k] * m.x[k] >= 7) >= 0.9
    )
    m.open = pyo.Constraint(expr=sum(m.x.values()) <= 100 * m.on)
    m.cost = pyo.Objective(expr=sum(m.x.values()) + m.on)
    honest, mips = Session.run, []

    def run(self, program, request):
        mips.extend([program] * bool(program.is_integer.any()))
        if not mips or (len(mips) > 1 and program.is_integer.any()):
            return Solution(Verdict.STOPPED_WITHOUT_SOLUTION)
        found = honest(self, program, request)
        return (
            Solution(Verdict.STOPPED_WITH_SOLUTION, found.values) if mips[-1] is program else found
        )

    monkeypatch.setattr(Session, "run", run)
    assert solve(m).objective == pytest.approx(26, rel=1e-3)


def test_the_time_limit_reaches_into_the_arcs_of_a_curve():
    edges = np.linspace(1, 2, 50)
    with deadline.limited_by(lambda: 0.0), pytest.raises(deadline.OutOfTime):
        convex_arcs(edges, 1 / edges[1:], np.ones((2, 50)), 1e-9)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_in_one_fold_ends_the_choice_of_a_radius(monkeypatch):
    built = []

    def build(data, radius):
        built.append(m := pyo.ConcreteModel())
        m.x, need = pyo.Var(), dro.RandomVector.wasserstein(data, radius)[0]
        m.c, m.cost = dro.DROConstraint(expr=dro.cvar(need, 0.5) <= m.x), pyo.Objective(expr=m.x)
        return m

    tamper_with_solutions(monkeypatch, lambda _, found: signal.raise_signal(signal.SIGINT) or found)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            dro.choose_radius(build, [[1], [9], [2], [8]], [0, 1], folds=2, progress=False)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(built) == 1


THREADS = """
import sys, concurrent.futures, numpy as np, pyomo.environ as pyo, pyomo_dro as dro
sample = dro.AmbiguitySet.from_samples(np.random.default_rng(0).normal(size=300))
box = dro.RandomVector.within(dro.Support([0, 0], [4, 4], rows=([[1, 1]], [5])))

def solved(k):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.c = dro.DROConstraint(expr=dro.probability(sample <= m.x) >= 0.5 + k / 100)
    m.d = dro.DROConstraint(expr=box[0] + (1 + k / 10) * box[1] <= m.y)
    m.cost = pyo.Objective(expr=m.x + m.y)
    return dro.solve(m, sys.argv[1], progress=False).objective

with concurrent.futures.ThreadPoolExecutor(3) as pool:
    together = list(pool.map(solved, range(24)))
print(np.allclose(together, list(map(solved, range(24)))))
"""


@pytest.mark.slow
def test_threads_with_models_of_their_own_get_the_same_answers(solver):
    command = [sys.executable, "-c", THREADS, solver]
    assert subprocess.check_output(command, text=True, timeout=300).split()[-1] == "True"


def test_a_first_solution_that_is_too_large_for_a_free_licence_is_done_without(cplex):
    draws = np.random.default_rng(0).normal(size=(300, 4))
    m, xi = pyo.ConcreteModel(), dro.RandomVector.wasserstein(draws, 0)
    m.x = pyo.Var(range(4))
    m.c = dro.DROConstraint(expr=dro.probability(xi[k] <= m.x[k] for k in m.x) >= 0.98)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    result = solve(m, solver=cplex)
    assert result.status == "gap_reached"
    assert (draws > np.array([x.value for x in m.x.values()]) + 1e-6).any(axis=1).sum() == 6
