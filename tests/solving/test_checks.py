"""A solver that lies about a bound or a verdict is found out, and the right answer comes back."""

from dataclasses import replace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_dro as dro
from pyomo_dro.solving.solvers import Verdict
from pyomo_dro.solving.solvers.by_clarabel import ByClarabel, _with_dense_columns
from pyomo_dro.solving.solvers.by_highs import MANY_ROWS, ByHighs
from pyomo_dro.solving.solvers.convex import solve_checked
from pyomo_dro.solving.solvers.program import Program, Request, Solution
from pyomo_dro.solving.solvers.rays import is_infeasible

ENGINES = {"highs": ByHighs, "clarabel": ByClarabel}
LIES = {
    "infeasible": lambda run, program: Solution(Verdict.INFEASIBLE),
    "unbounded": lambda run, program: Solution(Verdict.UNBOUNDED),
    # As if it had dropped a small cost: its solution, duals and bound agree with each other.
    "another cost": lambda run, program: run(
        replace(program, cost=program.cost * flipped(program))
    ),
    "no duals": lambda run, program: replace(run(program), prices=None, bound=1e9),
}


def flipped(program):
    return np.where(program.cost == program.cost[program.cost > 0].min(), 100, 1)


def supplies(is_whole=False):
    """The cheaper supply covers 14, at a sure yield of 1 - 3 * 0.1. That costs 20."""
    m = pyo.ConcreteModel()
    m.x, m.lots = pyo.Var([0, 1], bounds=(0, None)), pyo.Var(bounds=(1, 5))
    m.lots.domain = pyo.Integers if is_whole else pyo.Reals
    yields = dro.RandomVector([1, 1], [0.01, 0.01])
    m.c = dro.DROConstraint(expr=dro.probability(yields @ m.x >= 14 * m.lots) >= 0.9)
    m.cost = pyo.Objective(expr=m.x[0] + 5 * m.x[1])
    return m


def lie(monkeypatch, name, how, times):
    honest, told = ENGINES[name].run, []

    def run(self, program, active, request):
        if len(told) == times:
            return honest(self, program, active, request)
        told.append(how)
        return LIES[how](lambda other: honest(self, other, active, request), program)

    monkeypatch.setattr(ENGINES[name], "run", run)


@pytest.mark.parametrize("how", LIES)
@pytest.mark.parametrize("name", ENGINES)
def test_one_lie_leads_to_a_second_solve(name, how, monkeypatch):
    lie(monkeypatch, name, how, times=1)
    result = dro.solve(supplies(), name, progress=False)
    assert result.status == "gap_reached"
    assert result.bound - 1e-6 <= 20 == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("how", LIES)
def test_if_clarabel_always_lies_highs_takes_over(how, monkeypatch):
    lie(monkeypatch, "clarabel", how, times=-1)
    result = dro.solve(supplies(), progress=False)
    assert (result.solver, result.status) == ("highs", "gap_reached")
    assert result.bound - 1e-6 <= 20 == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("how", LIES)
def test_if_all_lie_nothing_false_is_claimed(how, monkeypatch):
    for name in ENGINES:
        lie(monkeypatch, name, how, times=-1)
    with pytest.warns(UserWarning, match="no solver's proof passed its check"):
        result = dro.solve(supplies(), progress=False)
    assert result.status in ("stopped", "undecided")
    assert result.bound is None or result.bound <= 20 + 1e-6


def boxed(is_whole):
    """Its rows are exact, so one solve gives both the solution and the bound. It costs 20."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 50))
    m.lots = pyo.Var(bounds=(1, 5), within=pyo.Integers if is_whole else pyo.Reals)
    m.need = pyo.Constraint(expr=m.x[0] + m.x[1] >= 20 * m.lots)
    m.cost = pyo.Objective(expr=m.x[0] + 5 * m.x[1])
    return m


@pytest.mark.parametrize("how", ["another cost", "unbounded", "infeasible"])
@pytest.mark.parametrize("is_whole", [False, True])
def test_a_lie_is_found_out_within_bounds_and_on_a_mips_own_integers(how, is_whole, monkeypatch):
    lie(monkeypatch, "highs", how, times=1)
    result = dro.solve(boxed(is_whole), progress=False)
    assert result.status == "gap_reached"
    assert [result.bound, result.objective] == pytest.approx([20, 20])


def test_costs_that_differ_by_eleven_digits():
    m, yields = pyo.ConcreteModel(), dro.RandomVector([3e4, 2e-3], [3e3**2, 1e-4**2])
    m.x = pyo.Var([0, 1], bounds=(0, None))
    m.c = dro.DROConstraint(
        [5, 420_000], rule=lambda m, b: dro.probability(yields @ m.x >= b) >= 0.9
    )
    m.cost = pyo.Objective(expr=5e-4 * m.x[0] + 4e3 * m.x[1])
    result = dro.solve(m, progress=False)
    assert result.status == "gap_reached"
    assert result.bound <= 0.01 == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("name", [None, "clarabel", "highs"])
@pytest.mark.parametrize("is_whole", [False, True])
def test_a_ray_alone_does_not_make_a_model_unbounded(name, is_whole):
    m = supplies(is_whole and name != "clarabel")
    m.gain = pyo.Var()
    m.cost.expr -= m.gain
    with pytest.raises(dro.SolverError, match="unbounded"):
        dro.solve(m, name, progress=False)
    m.cap = pyo.Constraint(expr=m.x[0] + m.x[1] <= 15)
    assert dro.solve(m, name, progress=False).status == "infeasible"


@pytest.mark.parametrize("penalty", [1e3, 1e9, 1e12])
def test_a_penalty_that_is_not_paid_does_not_widen_the_gap(penalty):
    m, need = pyo.ConcreteModel(), dro.AmbiguitySet(mean=5, variance=1)
    m.x, m.extra = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 10))
    m.c = dro.DROConstraint(expr=dro.probability(need <= m.x) >= 0.9)
    m.cap = pyo.Constraint(expr=m.x <= 9 + m.extra)
    m.cost = pyo.Objective(expr=m.x + penalty * m.extra)
    result = dro.solve(m, progress=False)
    assert [result.objective, result.bound] == pytest.approx([8, 8], rel=1e-5)


def test_a_long_column_is_padded_for_clarabel_and_keeps_its_numbers():
    long = sparse.random(20_000, 1, density=0.1, random_state=0)
    matrix = sparse.hstack([long, sparse.identity(20_000)], format="csc")
    padded = _with_dense_columns(matrix)
    assert (padded != matrix).nnz == 0 and padded.has_canonical_format
    assert padded.indptr[1] > 15 * 40_001**0.5 and (np.diff(padded.indptr)[1:] == 1).all()


def long_climb(room):
    """Each step rises by 1 or more, and the last has this much room left."""
    count = MANY_ROWS
    steps = sparse.diags([-1.0, 1.0], [0, 1], (count, count + 1))
    return Program(
        low=np.zeros(count + 1),
        high=np.r_[np.full(count, np.inf), count + room],
        is_integer=np.zeros(count + 1, dtype=bool),
        cost=np.ones(count + 1),
        offset=0.0,
        matrix=sparse.csr_array(steps),
        row_low=np.ones(count),
        row_high=np.full(count, np.inf),
        families=np.zeros(count, dtype=int),
    )


def test_a_large_lp_is_proven_infeasible_with_one_run_of_highs(monkeypatch):
    honest, runs = ByHighs.run, []
    monkeypatch.setattr(ByHighs, "run", lambda *given: runs.append(1) or honest(*given))
    found = solve_checked(long_climb(-100), Request.within(60, 1e-4), ByHighs({}))
    assert (found.verdict, found.is_doubtful, len(runs)) == (Verdict.INFEASIBLE, False, 1)


@pytest.mark.parametrize("room", [0, 1e-6])
def test_a_large_lp_that_is_barely_feasible_is_not_refuted(room, monkeypatch):
    lie(monkeypatch, "highs", "infeasible", 1)
    found = solve_checked(long_climb(room), Request.within(60, 1e-4), ByHighs({}))
    assert found.values == pytest.approx(np.arange(MANY_ROWS + 1), abs=1e-5)


@pytest.mark.parametrize(("name", "least_proofs"), [("highs", 40), ("clarabel", 20)])
def test_rounding_far_from_0_proves_no_infeasibility_and_a_true_miss_does(name, least_proofs):
    """Clarabel is less exact, and HiGHS checks what it leaves open."""

    def solve(program):
        return ENGINES[name]({}).run(program, program.families == 0, Request.within(60, 1e-4))

    proofs = {0: 0, 0.01: 0}
    for seed in range(40):
        rng = np.random.default_rng(seed)
        matrix, point = rng.integers(1, 10, (8, 5)), 1e6 + rng.integers(-50, 50, 5)
        matrix[-1] = matrix[0] + matrix[1]
        sums, free = matrix @ point, np.full(5, np.inf)  # whole numbers, and so exact
        for miss in proofs:
            sides = sums + miss * (np.arange(8) == 7)
            rows = sparse.csr_array(matrix * 1.0), sides, sides, np.zeros(8, dtype=int)
            program = Program(-free, free, np.zeros(5, dtype=bool), np.zeros(5), 0.0, *rows)
            proofs[miss] += is_infeasible(program, solve)
    assert proofs[0] == 0
    assert proofs[0.01] >= least_proofs


@pytest.mark.parametrize(
    ("first", "handed_over"), [(3.0, [[3, 6]]), (0.0, []), (12.0, []), (np.nan, [])]
)
def test_highs_gets_no_start_that_it_would_complete_off_the_clock(first, handed_over, monkeypatch):
    """The least 2 x + y with a whole x, 2 x <= y <= 6 x and x + y >= 4. At x = 0 there is none."""
    program = Program(
        low=np.zeros(2),
        high=np.full(2, 9.0),
        is_integer=np.array([True, False]),
        cost=np.array([2.0, 1.0]),
        offset=0.0,
        matrix=sparse.csr_array([[-2.0, 1], [1, 1], [6, -1]]),
        row_low=np.array([0.0, 4, 0]),
        row_high=np.full(3, np.inf),
        families=np.zeros(3, dtype=int),
        start=np.array([first]),
    )
    starts = []
    monkeypatch.setattr(highspy.Highs, "setSolution", lambda *x: starts.append(x[-1].tolist()))
    found = ByHighs({}).run(program, program.families == 0, Request.within(60, 1e-6))
    assert starts == handed_over
    assert found.values == pytest.approx([1, 3])
