"""The bounds that a model's linear rows imply for its variables."""

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.solving.problem import Problem

_PASSES = 8
_ROUNDING = 1e-12


def implied_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """Rounded outwards, and never wider than the declared ones."""
    from scipy.sparse import vstack

    low, high = problem.low.copy(), problem.high.copy()
    entries = vstack([problem.matrix, -problem.matrix]).tocoo()  # every row as an upper limit
    limits = np.r_[problem.row_high, -problem.row_low]
    is_limited = np.isfinite(limits[entries.row])
    rows, columns, numbers = (x[is_limited] for x in (entries.row, entries.col, entries.data))
    rises = numbers > 0
    for _ in range(_PASSES):
        least = numbers * np.where(rises, low[columns], high[columns])
        is_open = np.isinf(least)
        least[is_open] = 0
        sums, sizes, opens = (
            np.bincount(rows, x, len(limits))[rows] for x in (least, abs(least), is_open)
        )
        room = limits[rows] - (sums - least) + _ROUNDING * (sizes + abs(limits[rows]))
        implied = np.where(opens - is_open == 0, room, np.inf) / numbers
        before = np.r_[low, high]
        np.minimum.at(high, columns[rises], implied[rises])
        np.maximum.at(low, columns[~rises], implied[~rises])
        if (low > high).any():  # infeasible, which is for the solver to prove
            return problem.low, problem.high
        if np.array_equal(before, np.r_[low, high]):
            break
    return low, high
