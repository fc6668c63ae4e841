"""Take the values that a model holds as the first solution, if they pass every check."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import DROError
from pyomo_dro.solving.solvers import Verdict
from pyomo_dro.solving.solvers.program import Program, Solution
from pyomo_dro.solving.solvers.rays import without_objective
from pyomo_dro.solving.working_copy import Candidate, WorkingCopy


def present_solution(copy: WorkingCopy, run: Callable[[Program], Solution]) -> Candidate | None:
    """Return the model's present values as a candidate; None if they fail a check.

    `run` finds values for the variables that only a transformation of the copy has.
    """
    problem, values = copy.problem, copy.initial.copy()
    derived = [column for one in copy.guarantees for column in one.derived_columns()]
    is_users = np.array([copy.is_users(k) for k in range(len(problem.variables))], dtype=bool)
    copies = copy.copied_columns()  # they are found anew, for the first stage that is there
    is_users[derived], is_users[copies], values[copies] = False, False, np.nan
    is_free = (problem.low < problem.high)[: len(is_users)]  # not such as a block's `zero`
    if not (problem.variables and np.isfinite(values[is_users & is_free]).any()):
        return None
    # A solver gives no value to a variable that it finds in no row.
    is_known = is_users | np.isin(np.arange(problem.size), derived)
    values[is_known & ~np.isfinite(values)] = 0
    missing = ~np.isfinite(values)
    values = np.where(problem.is_integer, values.round(), values).clip(problem.low, problem.high)
    try:
        if missing.any():
            program = without_objective(copy.program([]).linear_part())
            known = copy.scaling.in_columns(values)
            low, high = (np.where(missing, x, known) for x in (program.low, program.high))
            if (found := run(replace(program, low=low, high=high))).values is None:
                return None
            values = np.where(missing, copy.values_of(found), values)
        if not _passes(copy, values):
            clean = copy.without_roundoff(values)
            if np.array_equal(clean, values) or not _passes(copy, values := clean):
                return None
    except DROError:  # such as values for which no certificate can be found
        return None
    candidate = copy.candidate(values, Solution(Verdict.STOPPED_WITH_SOLUTION))
    return candidate if np.isfinite(candidate.objective) else None


def _passes(copy: WorkingCopy, values: Floats) -> bool:
    if not copy.meets_rows(values) or (completed := copy.completed(values)) is None:
        return False
    values[:] = completed
    for one in copy.guarantees:
        one.set_objective(values)
    return not any(copy.broken(values, is_screened=False))
