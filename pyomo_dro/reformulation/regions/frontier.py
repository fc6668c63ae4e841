"""The regions of "frontier". Each function gives a statement's region for one route.

Those that take a tolerance can also give the optimistic region, and so serve `solve`.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.pyomo_tools.expressions import bounds_of, has_params
from pyomo_dro.reformulation.regions.expansion import grid_of
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.sets.scalar import region
from pyomo_dro.sets.scalar.region import ANYWHERE, Inequality, Range, Region
from pyomo_dro.sets.scalar.region.grid import STEP_CELLS
from pyomo_dro.tolerances import CURVE_TOLERANCE, POLYGON_TOLERANCE


def of_constant_rhs(
    statement: WindowStatement, tolerance: float = POLYGON_TOLERANCE, optimistic: bool = False
) -> Region:
    """Return one limit, or polygons in the plane of the two ends."""
    whole = (False, False) if optimistic else statement.whole
    inequality, ranges = statement.inequality, statement.ranges
    return region.polygon_region(inequality, *ranges, tolerance, optimistic, whole)


def of_limit(
    statement: WindowStatement, tolerance: float = POLYGON_TOLERANCE, optimistic: bool = False
) -> Region:
    """Return one limit on the variable end; or on the rhs, if the worst sum is one number."""
    terms, (minus, plus) = statement.terms, statement.ranges
    if terms and ANYWHERE in (minus, plus):
        return of_constant_rhs(statement, tolerance, optimistic)
    level = (region.best_sum if optimistic else region.worst_sum)(terms, minus[0], plus[0])
    is_short = (
        isinstance(statement.rhs, float) and level < Inequality(terms, statement.rhs).threshold
    )
    return Region.of_boxes(np.array([[*ANYWHERE, *ANYWHERE]])[: not is_short], level)


def of_one_end(
    statement: WindowStatement, tolerance: float = CURVE_TOLERANCE, optimistic: bool = False
) -> Region:
    """Return polygons in the plane of the end and the rhs."""
    terms, span = statement.terms, level_range(statement)
    return region.curve_region(terms, *statement.ranges, span, tolerance, optimistic)


def of_levels(statement: WindowStatement) -> Region:
    """Return a region of two ends for each of some levels."""
    rhs = statement.rhs
    present = pyo.value(rhs, exception=False) if has_params(rhs) else None
    return region.leveled_region(statement.terms, level_range(statement), present)


def of_boxes(statement: WindowStatement) -> Region:
    """Return rectangles on the multiples of delta, or else joined boxes on a fine grid."""
    if statement.delta is None:
        return of_constant_rhs(statement)
    edges = grid_of(statement, STEP_CELLS).edges
    return region.stepped_region([statement.inequality], edges, *statement.ranges)


def level_range(statement: WindowStatement) -> Range:
    """Return the values of the rhs that tell windows apart. A Param can be set to anything."""
    floor, top = region.sum_range(statement.terms)
    low, high = ANYWHERE if has_params(statement.rhs) else bounds_of(statement.rhs)
    return max(low, floor), max(min(high, top), floor)
