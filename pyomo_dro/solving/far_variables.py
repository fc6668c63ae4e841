"""Find the variables that are large, but of which only small differences count.

Times in seconds since 1970 are such. In a unit of their own size, a solver's tolerance would be
minutes.
"""

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.solving.problem import Problem
from pyomo_dro.tolerances import FAR_SPREADS

NEAREST = 1e-6  # of its value; no variable is measured from an origin in a finer unit
_SMALL = 1e-3  # of a row's large terms
_ROUNDING = 1e-13  # likewise
_NOISE = 1e-6  # of a variable's size; an interior point method leaves less where it means 0


def far_variables(problem: Problem, values: Floats, sizes: Floats) -> Flags:
    """Return which variables are far from 0 at this solution.

    It shows in a very large integer, and in a row or an objective whose large terms cancel down to
    something small that is not 0. It spreads to all large terms of the rows that they stand in.
    """
    from scipy.sparse import bmat, coo_array, csr_array, vstack
    from scipy.sparse.csgraph import connected_components

    is_large = np.abs(values) > FAR_SPREADS
    if not is_large.any() or problem.special_sets or problem.curved_rows:
        return np.zeros(problem.size, dtype=bool)
    entries = vstack([problem.matrix, csr_array(problem.cost[None])], format="coo")
    rows, columns, count = entries.row, entries.col, entries.shape[0]
    terms = entries.data * np.where(np.abs(values) > _NOISE * sizes, values, 0)[columns]
    whole = np.bincount(rows, np.abs(terms) * is_large[columns], count)
    leads = is_large[columns] & (np.abs(terms) > _SMALL * whole[rows])
    found = problem.matrix @ values
    is_low_nearer = np.abs(found - problem.row_low) < np.abs(found - problem.row_high)
    limits = np.abs(np.where(is_low_nearer, problem.row_low, problem.row_high))
    objective = abs(problem.objective_at(values)) if problem.is_linear else 0.0
    small = np.r_[limits + np.bincount(rows, np.abs(terms) * ~leads, count)[:-1], objective]
    left = np.r_[np.abs(found), objective]
    cancels = (small > _ROUNDING * whole) & (np.maximum(small, left) < _SMALL * whole)
    is_counted = problem.is_integer & (NEAREST * np.abs(values) > 1)
    if not (is_sign := np.r_[is_counted, cancels]).any():
        return is_counted
    links = coo_array((np.ones(leads.sum()), (rows[leads], columns[leads])), shape=entries.shape)
    groups = connected_components(bmat([[None, links.T], [links, None]]), directed=False)[1]
    return np.isin(groups[: problem.size], groups[is_sign])


def fine_units(values: Floats) -> Floats:
    """Return the unit for each variable, if it is far: the user's own, as far as floats allow."""
    return np.maximum(NEAREST * np.abs(values), 1)
