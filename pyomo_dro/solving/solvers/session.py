"""Solve one program after another with one solver, and claim only what the table allows."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import SolverError
from pyomo_dro.solving.solvers import tangents
from pyomo_dro.solving.solvers.by_clarabel import ByClarabel
from pyomo_dro.solving.solvers.by_highs import ByHighs
from pyomo_dro.solving.solvers.by_pyomo import ByPyomo
from pyomo_dro.solving.solvers.capabilities import LINEAR_ONLY, Proof, alternatives, proof_of
from pyomo_dro.solving.solvers.convex import FAILED, solve_by_default, solve_checked
from pyomo_dro.solving.solvers.interfaces import NumericalFailure, Solver, TooLarge, Verdict
from pyomo_dro.solving.solvers.lazy_rows import Engine, run_lazily
from pyomo_dro.solving.solvers.program import Program, Request, Solution
from pyomo_dro.solving.solvers.rays import without_objective
from pyomo_dro.solving.solvers.rescaling import Rescaled, balanced_sizes, sizes_at
from pyomo_dro.tolerances import INTEGER_TOLERANCE, ROW_TOLERANCE

_REFUTED = 1e-5  # of the objective's terms; a bound that a solution beats by more is false
_CBC_M = 2e6  # with a larger big M, cbc may cut off the optimum and still call its answer optimal
# With an option that has one of these in its name, a solver answers another question than ours.
_VOIDING = ("cutoff", "objective_bound", "solve_relaxation", "optimalitytarget")


class Session:
    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.widest_range = math.inf  # of the coefficients; past it, each search is run twice
        self._engine: Engine = ByPyomo(solver)
        if solver.name in ("highs", "clarabel"):
            self._engine = (ByHighs if solver.name == "highs" else ByClarabel)(solver.options)
        self.takes_squares = solver.row not in LINEAR_ONLY
        self._is_void = any(x in str(name).lower() for name in solver.options for x in _VOIDING)

    def run(self, program: Program, request: Request) -> Solution:
        """Return a solution with a bound that is checked, or that the table of solvers trusts."""
        try:
            return self._run(program, request)
        except TooLarge:  # a free licence may allow far fewer variables with squares than without
            if program.quadratic is None or program.extend is not None or not self.takes_squares:
                raise
            self.takes_squares = False
            return self._run(program, request)

    def _run(self, program: Program, request: Request) -> Solution:
        proof = proof_of(self.solver.name, program.features)
        if self.solver.row == "ipopt" and program.is_discrete:
            return self._run_relaxed(program, request)
        if proof is Proof.CHECKED:
            engine = ByClarabel({}) if self._needs_tangents(program) else self._engine
            return solve_checked(program, request, engine)
        is_testable = program.relaxed().is_convex and request.needs_proof
        solution = (self._search_and_test if is_testable else self._search)(program, request)
        if self.solver.row == "cbc" and request.needs_proof and _largest_m(program) > _CBC_M:
            solution = replace(solution, bound=None, is_doubtful=True)
        has_no_bound = solution.verdict is Verdict.OPTIMAL and solution.bound is None
        is_void = self._is_void or (has_no_bound and not solution.is_doubtful)
        return replace(solution, is_proof=proof is Proof.TRUSTED and not is_void)

    def _needs_tangents(self, program: Program) -> bool:
        return program.quadratic is not None and not self.takes_squares

    def _run_relaxed(self, program: Program, request: Request) -> Solution:
        """Run a solver that ignores integers and SOS, and refuse a solution that breaks them."""
        solution = self.run(program.relaxed(), request)
        if solution.verdict is Verdict.OPTIMAL and (
            fault := _broken_choice(program, solution.values)
        ):
            hint = alternatives(program.features)
            raise SolverError(f"solver={self.solver.name!r} ignores {fault}; use {hint}.")
        return solution

    def _search(self, program: Program, request: Request) -> Solution:
        if self._needs_tangents(program):
            return tangents.minimise(program, request, self._search, solve_by_default)
        return run_lazily(self._engine, program, request)

    def _search_and_test(self, program: Program, request: Request) -> Solution:
        """Run a search, and test its bound: no solution with the same integers may beat it.

        If one does, or if the solver fails, it searches again in other units.
        """
        try:
            first = self._search(program, request)
        except NumericalFailure:  # which is also what glpk says if the relaxation is unbounded
            if (first := self._confirm_unbounded(program, request)) is not FAILED:
                return first
            if program.extend is not None:
                raise
        if first.verdict in (Verdict.UNBOUNDED, Verdict.INFEASIBLE):  # cbc confuses the two
            if (confirmed := self._confirm_unbounded(program, request)) is not FAILED:
                return confirmed
            first = FAILED if first.verdict is Verdict.UNBOUNDED else first
        searches, rivals = [first], _rivals(program, first, request)
        is_suspect = first.is_doubtful or bool(rivals) or _range_of(program) > self.widest_range
        # The user's nonlinear rows stay in their units, so there is no second search for those.
        if is_suspect and program.extend is None and request.seconds and not first.interrupted:
            rival = next((x for x in rivals if x.values is not None), None)
            sizes = balanced_sizes(program) if rival is None else sizes_at(program, rival)
            other = Rescaled(program, sizes, None if rival is None else rival.values)
            with suppress(*[NumericalFailure] * (first is not FAILED)):
                searches.append(other.restored(self._search(other.program, request)))
                rivals += _rivals(program, searches[-1], request, first)
        return _settled(program, searches, rivals)

    def _confirm_unbounded(self, program: Program, request: Request) -> Solution:
        """Confirm that a program is unbounded: it is feasible, and its relaxation is unbounded."""
        relaxed = solve_by_default(program.relaxed(), request)
        if relaxed.verdict is not Verdict.UNBOUNDED or relaxed.is_doubtful:
            return relaxed if relaxed.verdict is Verdict.INFEASIBLE else FAILED
        solution = self._search(without_objective(program), request)
        return replace(solution, bound=None) if solution.values is None else relaxed


def _range_of(program: Program) -> float:
    sizes = np.abs(program.matrix.data[program.matrix.data != 0])
    return float(sizes.max() / sizes.min()) if sizes.size else 1.0


def _largest_m(program: Program) -> float:
    """Return the greatest ratio of an integer's coefficient to those of the others in its row."""
    entries = program.matrix.tocoo()
    largest, kinds = np.zeros((2, entries.shape[0])), program.is_integer[entries.col].astype(int)
    np.maximum.at(largest, (kinds, entries.row), np.abs(entries.data))
    return float((largest[1] / np.where(largest[0] > 0, largest[0], np.inf)).max(initial=0))


def _rivals(
    program: Program, solution: Solution, request: Request, *others: Solution
) -> list[Solution]:
    """Return the checked solution with the same discrete choices, if it refutes a search.

    If the search gave no feasible choices, they are rounded from the relaxation.
    """
    is_infeasible = solution.verdict is Verdict.INFEASIBLE
    if (
        (solution.values is None and not is_infeasible)
        or solution.interrupted
        or not request.seconds
    ):
        return []
    rival = solution
    if solution.values is not None:
        rival = solve_by_default(program.fixed_at(solution.values), request)
    if rival.verdict is Verdict.INFEASIBLE:
        if (relaxed := solve_by_default(program.relaxed(), request).values) is None:
            return []
        rival = solve_by_default(program.fixed_at(relaxed), request)
    is_solved = not (rival.is_doubtful or rival.verdict.is_stopped)
    return (
        [rival] if is_solved and any(_beats(program, rival, x) for x in (solution, *others)) else []
    )


def _settled(program: Program, searches: list[Solution], rivals: list[Solution]) -> Solution:
    """Return the first search that no rival refutes, or else the best rival with no bound."""
    for search in searches:
        if search is not FAILED and not any(_beats(program, x, search) for x in rivals):
            return FAILED if search.verdict is Verdict.UNBOUNDED else search
    if unbounded := [rival for rival in rivals if rival.verdict is Verdict.UNBOUNDED]:
        return unbounded[0]
    if not rivals:
        return FAILED
    best = min(rivals, key=lambda rival: rival.bound or 0.0)
    return replace(best, bound=None, reduced_costs=None, is_doubtful=True)


def _beats(program: Program, rival: Solution, solution: Solution) -> bool:
    if rival.values is None:
        return rival.verdict is Verdict.UNBOUNDED
    if solution.verdict is Verdict.INFEASIBLE:
        return True
    noise = _REFUTED * max(program.objective_size(rival.values), 1e-3)
    return (
        solution.bound is not None and program.objective_at(rival.values) < solution.bound - noise
    )


def _broken_choice(program: Program, values: Floats | None) -> str | None:
    if values is None:
        return None
    misses = np.abs(values - values.round()) * program.is_integer
    if misses[k := int(np.argmax(misses))] > INTEGER_TOLERANCE:
        return f"integers, and gave {program.name_of(k)} the value {values[k]:.6g}"
    broken = (x.name for x in program.special_sets if not x.holds(np.abs(values) > ROW_TOLERANCE))
    return next((f"SOS constraints, and its solution breaks {name}" for name in broken), None)
