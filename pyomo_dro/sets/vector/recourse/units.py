"""Units in which a solver's tolerances do no harm to a second stage."""

from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.vector.recourse.program import StageProgram

_BY_A_FIXED_LIMIT = 0.02  # such a limit may be loose, so it says little of its row's size
# Where a limit varies by far less than its size, as 1e7 by 10, a tolerance could swallow that.
_MOST_SPREADS = 32  # in a unit
_LEAST_SHARE = 2.0**-30  # of a row's terms; a tolerance of that is their rounding
_LARGEST_LIMIT = 2.0**13  # in units; with more, a MIP solver cuts feasible points off
_SAMPLE = 50  # points that tell the size of the limits


class Units(NamedTuple):
    columns: Floats
    rows: Floats
    cost: float
    share: float  # of a row's terms, of which its tolerance is a part
    fineness: float  # the same share of its unit


def units_of(program: StageProgram, inputs: Floats) -> Units:
    """Return powers of two that bring all numbers near 1, by least squares on the logarithms."""
    from scipy.sparse import coo_array, diags, identity, vstack
    from scipy.sparse.linalg import lsmr

    width, height, limits = len(program.low), len(program.row_names), program.limits
    sizes, costs = (
        np.bincount(x.places, np.abs(x.values) * program.typical[x.features], count)
        for x, count in ((program.entries, len(program.rows)), (program.costs, width))
    )
    each = np.arange(len(sizes))
    places = np.r_[each, each], np.r_[program.columns, width + program.rows]
    signs = np.r_[np.ones(len(each)), -np.ones(len(each))]
    entries = coo_array((signs, places), shape=(len(each), width + height))
    terms = np.abs(limits.values * inputs[limits.inputs]) * program.typical[limits.features]
    moves = np.abs(limits.values * inputs[limits.inputs]) * program.spreads[limits.features]
    of_ends, spreads = (np.bincount(limits.places, x, len(program.sides)) for x in (terms, moves))
    shares = _MOST_SPREADS * spreads / np.where(of_ends > 0, of_ends, 1)
    share = shares[(spreads > 0) & (of_ends > 0)].min(initial=1)
    of_rows, is_random = np.zeros(height), np.zeros(height, dtype=bool)
    np.maximum.at(of_rows, program.end_rows, of_ends)
    is_random[program.end_rows[limits.places[(limits.features > 0) & (terms > 0)]]] = True
    reaches = np.nan_to_num(np.abs([program.low, program.high]), posinf=0).max(axis=0)
    guesses = np.r_[np.where(program.is_integer, 1, reaches), of_rows]
    is_sure = np.r_[program.is_integer, is_random]
    weights = np.r_[sizes > 0, np.where(is_sure, 1, _BY_A_FIXED_LIMIT) * (guesses > 0)]
    logs = np.log2(np.where(weights > 0, np.r_[1 / (sizes + 1e-300), guesses], 1))
    system = diags(weights) @ vstack([entries, identity(width + height)])
    units = 2.0 ** lsmr(system, weights * logs, maxiter=500)[0].round()
    values = np.abs(program.limits_for(inputs) @ program.features[:_SAMPLE].T).max(axis=1)
    largest = min(
        (np.r_[reaches, values] / units[np.r_[:width, width + program.end_rows]]).max(), 1
    )
    share = max(float(share), _LEAST_SHARE)
    factor = float(2.0 ** np.ceil(np.log2(max(share, largest / _LARGEST_LIMIT))))
    units *= factor
    columns = np.where(program.is_integer, 1, units[:width])
    paid = (costs * columns)[costs > 0] if costs.any() else np.ones(1)
    return Units(
        columns, units[width:], float(max(paid.min(), paid.max() / 1e8)), share, share / factor
    )
