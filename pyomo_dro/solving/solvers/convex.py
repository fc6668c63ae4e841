"""Solve a continuous convex program until an answer passes its check.

An answer that fails is put to HiGHS or Clarabel, in other units. If none passes, the solution
keeps the best values and the best checked bound, and is marked as doubtful.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_dro.common.arrays import Flags
from pyomo_dro.solving.solvers import rays, tangents
from pyomo_dro.solving.solvers.by_clarabel import ByClarabel
from pyomo_dro.solving.solvers.by_highs import MANY_ROWS, ByHighs
from pyomo_dro.solving.solvers.duality import checked
from pyomo_dro.solving.solvers.interfaces import NumericalFailure, Verdict
from pyomo_dro.solving.solvers.lazy_rows import Engine, run_lazily
from pyomo_dro.solving.solvers.program import Program, Request, Solution
from pyomo_dro.solving.solvers.rescaling import Rescaled, balanced_sizes, sizes_at

FAILED = Solution(Verdict.STOPPED_WITHOUT_SOLUTION, is_doubtful=True)

_CLOSE = 1e-8  # of the objective's terms; no other solver would prove much more
_FAR = 1e9  # an "optimum" so far out may only be where the solver's numbers gave out
_EXACTING = {  # for HiGHS, once an answer has failed its check
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_PATIENT = {"tol_infeas_abs": 1e-14, "tol_infeas_rel": 1e-14}  # likewise for Clarabel


def solve_checked(program: Program, request: Request, engine: Engine) -> Solution:
    """Raises NumericalFailure if every solver gives up."""
    failure = None
    try:
        first = _attempt(program, request, engine, None)
    except NumericalFailure as error:
        first, failure = FAILED, error
    if not first.is_doubtful or not (request.needs_proof or failure):
        return first
    answers = [first]
    for other, rescaled in _other_ways(program, answers):
        try:
            answers.append(solution := _attempt(program, request, other, rescaled))
        except NumericalFailure:
            continue
        if solution.verdict.is_stopped:
            break
        if not solution.is_doubtful:
            if solution.verdict is first.verdict is Verdict.OPTIMAL and first.prices is None:
                confirmed = replace(solution, values=first.values)  # that solver only lacks duals
                return confirmed if _is_close(program, confirmed, request) else solution
            return solution
    if failure is not None and len(answers) == 1:
        raise failure
    bound = max((x.bound for x in answers if x.bound is not None), default=None)
    best = min(answers, key=partial(_rank, program))
    return replace(best, bound=bound, is_doubtful=True, interrupted=answers[-1].interrupted)


def solve_by_default(program: Program, request: Request) -> Solution:
    """Solve a linear program with HiGHS, and any other with Clarabel."""
    try:
        return solve_checked(program, request, (ByHighs if program.is_linear else ByClarabel)({}))
    except NumericalFailure:
        return FAILED


def _other_ways(program: Program, answers: list[Solution]) -> Iterator[tuple[Engine, Rescaled]]:
    """Yield solvers and units to try, each from what the answers so far have shown."""
    engines: list[Engine] = [ByClarabel(_PATIENT)]
    if program.is_linear:
        engines.insert(0, ByHighs(_EXACTING))
    elif program.cones is None:
        engines.append(_ByTangents())
    for engine in engines:
        point = next((x.values for x in answers if x.values is not None), None)
        yield engine, Rescaled(program, balanced_sizes(program), point)
        for _ in range(2):
            if (last := next((x for x in answers[::-1] if x.prices is not None), None)) is not None:
                yield engine, Rescaled(program, sizes_at(program, last), last.values)


def _attempt(
    program: Program, request: Request, engine: Engine, rescaled: Rescaled | None
) -> Solution:
    """Solve once, and check the answer."""
    if rescaled is not None and not request.seconds:
        return Solution(Verdict.STOPPED_WITHOUT_SOLUTION)
    given = program if rescaled is None else rescaled.program
    solution = run_lazily(engine, given, request)

    def solve(part: Program, by_clarabel: bool = False) -> Solution:
        by_clarabel |= rescaled is not None and isinstance(engine, ByClarabel)
        options = {} if rescaled is None else _EXACTING
        own = ByClarabel({}) if by_clarabel or not part.is_linear else ByHighs(options)
        try:
            return run_lazily(own, part, request)
        except NumericalFailure:
            return FAILED

    if solution.verdict not in (Verdict.INFEASIBLE, Verdict.UNBOUNDED):
        has_run_off = solution.values is not None and np.abs(solution.values).max() > _FAR
        if has_run_off and request.needs_proof and rays.is_unbounded(given, solve):
            return Solution(Verdict.UNBOUNDED)
        is_feasible = solution.values is None or rays.meets_rows(given, solution.values)
        said = solution if rescaled is None else rescaled.restored(solution)
        solution = checked(program, said, request.gap)
        if isinstance(engine, _ByTangents):  # the duals of its linear programs have been checked
            solution = replace(solution, bound=said.bound)
        is_settled = is_feasible and _is_close(program, solution, request)
        return replace(solution, is_doubtful=solution.verdict is Verdict.OPTIMAL and not is_settled)
    if not request.needs_proof:
        return replace(solution, is_doubtful=True)
    if solution.verdict is Verdict.UNBOUNDED and rays.is_unbounded(given, solve):
        return solution
    # The check has one column in all rows, on which HiGHS can take thirty times as long.
    is_large = given.is_linear and len(given.row_low) >= MANY_ROWS
    ways = [partial(solve, by_clarabel=True)] * is_large + [solve]
    is_proven = any(rays.is_infeasible(given, way) for way in ways)
    return Solution(Verdict.INFEASIBLE) if is_proven else replace(solution, is_doubtful=True)


def _is_close(program: Program, solution: Solution, request: Request) -> bool:
    """Return whether the objective at a solution is about as near its bound as was asked."""
    if solution.values is None or solution.bound is None:
        return False
    value, size = program.objective_at(solution.values), program.objective_size(solution.values)
    return abs(value - solution.bound) <= max(3 * request.gap * abs(value), _CLOSE * size)


def _rank(program: Program, solution: Solution) -> tuple[int, float]:
    """Order solutions that meet the rows by their objective, and put all others after them."""
    if solution.values is None:
        return 2, 0.0
    if not rays.meets_rows(program, solution.values):
        return 1, 0.0
    return 0, program.objective_at(solution.values)


class _ByTangents:
    def run(self, program: Program, active: Flags, request: Request) -> Solution:
        linear = partial(solve_checked, engine=ByHighs(_EXACTING))
        return tangents.minimise(program, request, linear, None)
