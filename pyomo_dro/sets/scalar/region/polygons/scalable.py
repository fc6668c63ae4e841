"""One convex polygon of windows around 0, which a standard deviation can scale."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.region.feasibility import Inequality
from pyomo_dro.sets.scalar.region.polygons.constant import polygon_region
from pyomo_dro.sets.scalar.region.polygons.convex import lower_hull
from pyomo_dro.sets.scalar.region.polygons.rays import RaySearch
from pyomo_dro.sets.scalar.region.polygons.staircase import staircase, undominated
from pyomo_dro.sets.scalar.region.union import ANYWHERE
from pyomo_dro.sets.scalar.worst_case.cache import kept_with_family
from pyomo_dro.sets.scalar.worst_case.family import Family, FreeEnds, Term

_FINEST_TRACE = 2e-5  # a boundary with no formula takes a point per step of this size
_ROUGH_TRACE = 7e-4


class Scalable(NamedTuple):
    reaches: Floats  # a row of -x- and one of x+, for each end that is free; a column per corner
    loss: float


@kept_with_family(64)
def scalable_polygon(
    family: Family, level: float, ends: FreeEnds, tolerance: float, optimistic: bool
) -> Scalable:
    """Return corners such that any window that contains a mixture has probability `level`.

    If `optimistic`, all windows of that probability do so instead. Every corner holds 0, so the
    polygon only shrinks as its scale grows; the family must allow that, as point masses at 0 do.
    """
    inequality = Inequality((Term(1.0, family),), level)
    has_formula = family.boundary(level, tolerance, ends, True) is not None
    if all(ends) and not (has_formula or family.is_exact):
        return _traced(inequality, optimistic)
    if all(ends) and optimistic and not has_formula:
        tolerance = max(tolerance, _FINEST_TRACE)
    minus = ANYWHERE if ends[0] else (-math.inf, -math.inf)
    plus = ANYWHERE if ends[1] else (math.inf, math.inf)
    aim = tolerance if optimistic else tolerance / family.coarseness
    region = polygon_region(inequality, minus, plus, aim, optimistic)
    reaches = np.maximum([-region.boxes[:, 1], region.boxes[:, 2]], 0)[list(ends)]
    if not all(ends):
        return Scalable(reaches, 0.0 if has_formula or family.is_exact else family.precision / 5)
    hull = lower_hull(undominated(reaches))
    if optimistic or region.part_count == 1:
        return Scalable(hull, tolerance)
    # The parts' corners alone are a staircase of feasible windows.
    growth = _growth(hull, undominated(reaches))
    return Scalable(growth * hull, tolerance + growth - 1)


def _traced(inequality: Inequality, optimistic: bool) -> Scalable:
    """Trace the polygon where bounds cost a search. All blocks share it, so it is worth seconds."""
    steps = staircase(RaySearch(inequality, optimistic), _ROUGH_TRACE, optimistic).clip(0)
    hull = lower_hull(steps)
    if optimistic:
        return Scalable(hull, _ROUGH_TRACE)
    growth = _growth(hull, steps)
    return Scalable(growth * hull, growth - 1 + inequality.terms[0].family.precision)


def _growth(hull: Floats, steps: Floats) -> float:
    """Return the least factor that moves a polygon inside a staircase with these corners."""
    # Every window outside the staircase lies under one of its inner corners.
    inner = np.array([steps[0, 1:], steps[1, :-1]])
    run, rise = np.diff(hull)
    normals = np.c_[[-rise, run], np.eye(2)]
    offsets = (normals * np.c_[hull[:, :-1], hull[:, 0], hull[:, -1]]).sum(axis=0)
    return float((normals.T @ inner / (offsets[:, None] + 1e-300)).min(axis=0).max(initial=1))
