"""Check a solver's claim that a convex program is infeasible, or that it is unbounded."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.solving.solvers.duality import checked
from pyomo_dro.solving.solvers.program import Program, Solution

Solve = Callable[[Program], Solution]

_LEAST_MISS = 1e-11  # rows that can be met to within this may be feasible but for rounding
_ROUNDING = 1e-14  # likewise, as a share of their terms
_NOISE = 1e-8  # of a direction's entries, and of the terms of its rows
_ROW_MISS = 1e-6


def is_infeasible(program: Program, solve: Solve) -> bool:
    """Return whether duals prove that some row must give way. Those duals are a Farkas ray."""
    from scipy.sparse import csr_array, hstack, vstack

    if (program.low > program.high).any():
        return True
    has_high, has_low = np.isfinite(program.row_high), np.isfinite(program.row_low)
    rows = vstack([program.matrix[has_high], -program.matrix[has_low]])
    count, cones = rows.shape[0], program.cones
    if cones is not None:
        heads = np.zeros((len(cones.constants), 1))
        heads[cones.heads] = 1
        cones = cones._replace(matrix=hstack([cones.matrix, csr_array(heads)], format="csr"))
    least_miss = Program(
        low=np.r_[program.low, 0],
        high=np.r_[program.high, np.inf],
        is_integer=np.zeros(len(program.low) + 1, dtype=bool),
        cost=np.r_[0 * program.cost, 1],
        offset=0.0,
        matrix=hstack([rows, csr_array(-np.ones((count, 1)))], format="csr"),
        row_low=np.full(count, -np.inf),
        row_high=np.r_[program.row_high[has_high], -program.row_low[has_low]],
        families=np.zeros(count, dtype=int),
        cones=cones,
    )
    found = checked(least_miss, solve(least_miss))
    return (found.bound or 0) > _LEAST_MISS + _ROUNDING * _priced_terms(least_miss, found)


def _priced_terms(program: Program, found: Solution) -> float:
    """Return the size of the terms that cancel in a bound, for rows with upper limits."""
    if found.values is None or found.prices is None:
        return 0.0
    sizes = np.abs(found.values)
    terms = np.abs(found.prices) @ (abs(program.matrix) @ sizes + np.abs(program.row_high))
    if (cones := program.cones) is not None and found.cone_prices is not None:
        terms += np.abs(found.cone_prices) @ (abs(cones.matrix) @ sizes + np.abs(cones.constants))
    return float(terms)


def is_unbounded(program: Program, solve: Solve) -> bool:
    """Return whether the objective falls along some ray from a feasible point."""
    if not _has_descent_ray(program, solve):
        return False
    point = solve(without_objective(program)).values
    return point is not None and meets_rows(program, point, floor=_ROW_MISS)


def _has_descent_ray(program: Program, solve: Solve) -> bool:
    from scipy.sparse import vstack

    if not program.cost.any():
        return False
    matrix, cones = program.matrix, program.cones
    low, high = (np.where(np.isfinite(x), 0, x) for x in (program.row_low, program.row_high))
    if program.quadratic is not None:  # the squares must not grow along it
        matrix = vstack([matrix, program.quadratic], format="csr")
        low, high = np.r_[low, 0 * program.cost], np.r_[high, 0 * program.cost]
    directions = Program(
        low=np.where(np.isfinite(program.low), 0.0, -1.0),
        high=np.where(np.isfinite(program.high), 0.0, 1.0),
        is_integer=np.zeros_like(program.is_integer),
        cost=program.cost,
        offset=0.0,
        matrix=matrix,
        row_low=low,
        row_high=high,
        families=np.zeros(len(low), dtype=int),
        cones=None if cones is None else cones._replace(constants=0 * cones.constants),
    )
    if (ray := solve(directions).values) is None:
        return False
    ray = np.where(np.abs(ray) > _NOISE, ray.clip(directions.low, directions.high), 0)
    descends = directions.objective_at(ray) < -100 * _NOISE * directions.objective_size(ray)
    return descends and meets_rows(directions, ray, _NOISE, floor=0)


def without_objective(program: Program) -> Program:
    return replace(program, cost=0 * program.cost, quadratic=None, offset=0.0)


def meets_rows(
    program: Program, values: Floats, share: float = _ROW_MISS, floor: float = 1.0
) -> bool:
    """Return whether each row and cone holds to a share of its terms, or of a larger `floor`."""
    values = values.clip(program.low, program.high)
    sums, sizes = program.matrix @ values, abs(program.matrix) @ np.abs(values)
    misses = np.maximum(program.row_low - sums, sums - program.row_high)
    if (cones := program.cones) is not None:
        entries = cones.matrix @ values + cones.constants
        misses = np.r_[misses, cones.misses(entries)]
        sizes = np.r_[sizes, np.add.reduceat(abs(cones.matrix) @ np.abs(values), cones.heads)]
    return bool((misses <= share * np.maximum(sizes, floor)).all())
