"""A good safe solution of windows on draws, from LPs alone (ALSO-X; Jiang and Xie, 2022).

It bisects on the objective. At each value it makes the draws' mean excess as small as it can be,
and then checks the true constraints.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_dro.solving.assembly import penalty_of
from pyomo_dro.solving.solvers.program import Program, Solution
from pyomo_dro.solving.working_copy import WorkingCopy

_MOST_STEPS = 40
_CLOSE = 1e-4  # of the objective


def bisect(
    copy: WorkingCopy,
    run: Callable[[Program], Solution],
    is_kept: Callable[[Solution], bool],
    known: tuple[float | None, float | None],
) -> None:
    """Search for a good safe solution by bisection on the objective.

    `is_kept` checks a solution, and keeps it if it is safe. `known` has a bound and the objective
    of a safe solution, in the user's units, if there are such.
    """
    goal, limit = (
        copy.scaling.scaled(copy.problem.goal) * copy.scaling.objective_factor,
        copy.writer(),
    )
    limit.forms.append(goal - goal.constant)
    writers = [*copy.rows(optimistic=False, draws="penalty"), limit]
    program = copy.program(writers)
    if program.is_integer.any() or not goal.terms:
        return
    cost, program = (
        program.cost,
        replace(program, cost=penalty_of(copy.problem, writers), offset=0.0),
    )

    def reached(most: float) -> float | None:
        found = run(replace(program, row_high=np.r_[program.row_high[:-1], most]))
        if found.values is None or not is_kept(replace(found, prices=None)):
            return None
        return min(float(cost @ found.values), most)

    factor = copy.problem.sense * copy.scaling.objective_factor
    low, high = (None if x is None else factor * x - goal.constant for x in known)
    if high is None and (high := reached(np.inf)) is None:
        return
    low = -np.inf if low is None else low
    step = max(abs(high), copy.scaling.objective_unit * copy.scaling.objective_factor)
    for _ in range(_MOST_STEPS):
        trial, step = max(high - step, (low + high) / 2), 4 * step
        if high - low <= _CLOSE * abs(high + goal.constant):
            return
        if (found := reached(trial)) is None:
            low = trial
        else:
            high = found
