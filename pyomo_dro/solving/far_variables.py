"""Find the variables that the model holds far from 0, and of which only small differences count.

Times in seconds since 1970 are such. In a unit of their own size, a solver's tolerance would be
minutes. Dollars with a small fee look alike at one solution, but can move over their whole size.
"""

from dataclasses import replace

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.solving.solvers import Verdict
from pyomo_dro.solving.solvers.convex import solve_by_default
from pyomo_dro.solving.solvers.program import Program, Request, Solution
from pyomo_dro.solving.solvers.rescaling import Rescaled
from pyomo_dro.solving.working_copy import WorkingCopy
from pyomo_dro.tolerances import FAR_SPREADS

_SMALL = 1e-3  # of a row's large terms
_ROUNDING = 1e-13  # likewise
_NOISE = 1e-6  # of a size; an interior point method leaves less where it means 0
_LARGE_INTEGER = 1e6
_HELD, _PULLED = 0.01, 0.1  # a far variable gives way by under this share, if pulled by that one
_PULLS = 2  # with other weights; one pull may by chance lead to the solution itself


def groups_that_cancel(copy: WorkingCopy, values: Floats) -> Indices:
    """Return a number for each variable that may be far at this solution, and else -1.

    The signs are a very large integer, and a row or an objective whose large terms cancel down to
    something small that is not 0. Variables that have large terms in one row, or in one statement,
    get one number. They get none if one step of an integer there is of their own size.
    """
    from scipy.sparse import bmat, coo_array, csr_array, vstack
    from scipy.sparse.csgraph import connected_components

    problem, is_large = copy.problem, np.abs(values) > FAR_SPREADS
    if not is_large.any() or problem.special_sets or problem.curved_rows:
        return np.full(problem.size, -1)
    parts = [problem.matrix, csr_array(problem.cost[None]), copy.scaling.balances]
    entries = vstack(parts, format="coo")
    rows, columns, count = entries.row, entries.col, entries.shape[0]
    clean = np.where(np.abs(values) > _NOISE * copy.scaling.sizes, values, 0)
    terms = np.abs(entries.data * clean[columns])
    whole = np.bincount(rows, terms * is_large[columns], count)
    leads = is_large[columns] & (terms > _SMALL * whole[rows])
    found = problem.matrix @ values
    is_low_nearer = np.abs(found - problem.row_low) < np.abs(found - problem.row_high)
    limits = np.abs(np.where(is_low_nearer, problem.row_low, problem.row_high))
    objective = abs(problem.objective_at(values)) if problem.is_linear else 0.0
    small, left = np.bincount(rows, terms * ~leads, count), np.full(count, np.inf)
    small[: len(found)] += limits
    small[len(found)], left[: len(found) + 1] = objective, np.r_[np.abs(found), objective]
    cancels = (small > _ROUNDING * whole) & (np.maximum(small, left) < _SMALL * whole)
    is_sign = np.r_[problem.is_integer & (np.abs(values) > _LARGE_INTEGER), cancels]
    links = coo_array((np.ones(leads.sum()), (rows[leads], columns[leads])), shape=entries.shape)
    groups = connected_components(bmat([[None, links.T], [links, None]]), directed=False)[1]
    own = groups[: problem.size]
    # No pull shows how far a binary can move a quantity up from its floor.
    steps = np.abs(entries.data) * problem.is_integer[columns]
    is_switched = np.zeros(problem.size + count, dtype=bool)
    is_switched[problem.size + rows[steps > _PULLED * whole[rows]]] = True
    is_switched[problem.size + len(found)] = False  # but a fixed cost moves nothing
    return np.where(np.isin(own, groups[is_sign]) & ~np.isin(own, groups[is_switched]), own, -1)


def held_far(copy: WorkingCopy, values: Floats, groups: Indices, request: Request) -> Flags:
    """Return the variables of the groups in which none gives way, if all are pulled towards 0."""
    scaling, is_far, rng = copy.scaling, groups >= 0, np.random.default_rng(0)
    program = _as_good_as(copy, values)
    if not program.is_convex:
        return np.zeros_like(is_far)
    for _ in range(_PULLS):
        k = np.flatnonzero(is_far)
        low, high, cost = program.low.copy(), program.high.copy(), np.zeros(len(program.low))
        nearest = scaling.in_columns((1 - _PULLED) * values)[k]
        low[k] = np.maximum(low[k], np.where(values[k] > 0, nearest, -np.inf))
        high[k] = np.minimum(high[k], np.where(values[k] < 0, nearest, np.inf))
        cost[k] = 100 ** rng.random(len(k)) * scaling.scale[k] / values[k]
        pulled = replace(program, low=low, high=high, cost=cost, offset=0.0, quadratic=None)
        found = solve_relaxed(copy, pulled, np.maximum(abs(values), scaling.sizes), request)
        if found.verdict is Verdict.INFEASIBLE:  # so the solution owes itself to a tolerance
            break
        if found.values is None or found.verdict is not Verdict.OPTIMAL:
            return np.zeros_like(is_far)
        has_moved = np.abs(scaling.original(found.values)) < (1 - _HELD) * np.abs(values)
        is_far &= ~np.isin(groups, groups[has_moved])
        if not is_far.any():
            break
    return is_far


def solve_relaxed(copy: WorkingCopy, program: Program, sizes: Floats, request: Request) -> Solution:
    """Solve a program for its values alone, with its integers as reals of these sizes."""
    units = np.ones(len(program.low))
    units[: len(sizes)] = np.maximum(sizes / copy.scaling.scale, 1)
    other = Rescaled(program.relaxed(), units, None)
    return other.restored(solve_by_default(other.program, request._replace(needs_proof=False)))


def _as_good_as(copy: WorkingCopy, values: Floats) -> Program:
    """Return the relaxed safe rows, with a linear objective kept within its size of this one."""
    problem, scaling, writers = copy.problem, copy.scaling, copy.rows(optimistic=False)
    if problem.is_linear and problem.goal.terms:
        objective = problem.sense * problem.objective_at(values)
        most = objective + abs(objective) + _NOISE * float(abs(problem.cost) @ abs(values))
        writers = [*writers, copy.writer()]
        writers[-1].require((scaling.scaled(problem.goal) - most) * scaling.objective_factor)
    program = copy.program(writers).relaxed()
    room = np.zeros(len(program.row_low))  # the solution may have used up a tolerance
    room[: len(problem.rows)] = _NOISE * scaling.row_factors * (abs(problem.matrix) @ abs(values))
    return replace(program, row_low=program.row_low - room, row_high=program.row_high + room)
