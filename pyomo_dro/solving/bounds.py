"""The bounds that a model's linear rows imply for its variables."""

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.solving.problem import Problem

_PASSES = 8
_ROUNDING = 1e-12
_NARROW = 1e-3  # of the declared range


def pinned(problem: Problem, low: Floats, high: Floats) -> Flags:
    """Return which variables the rows fix, so that only rounding parts these implied bounds."""
    is_narrow = (high - low < _NARROW * (problem.high - problem.low)) & (low < high)
    if not is_narrow.any():
        return is_narrow
    wider_low, wider_high = implied_bounds(problem, 10 * _ROUNDING)
    return is_narrow & (wider_high - wider_low > 2 * (high - low))


def implied_bounds(problem: Problem, rounding: float = _ROUNDING) -> tuple[Floats, Floats]:
    """Return bounds that are rounded outwards, and never wider than the declared ones."""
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
        room = limits[rows] - (sums - least) + rounding * (sizes + abs(limits[rows]))
        implied = np.where(opens - is_open == 0, room, np.inf) / numbers
        before = np.r_[low, high]
        np.minimum.at(high, columns[rises], implied[rises])
        np.maximum.at(low, columns[~rises], implied[~rises])
        if (low > high).any():  # infeasible, which is for the solver to prove
            return problem.low, problem.high
        if np.array_equal(before, np.r_[low, high]):
            break
    return low, high
