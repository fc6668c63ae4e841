"""One convex polygon of windows around 0, which a standard deviation can scale."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro.region.feasibility import Inequality
from pyomo_dro.region.polygons.constant import polygon_region, tolerance_of
from pyomo_dro.region.polygons.convex import lower_hull
from pyomo_dro.region.polygons.staircase import undominated
from pyomo_dro.region.union import ANYWHERE, Region
from pyomo_dro.worst_case.cache import kept_with_family
from pyomo_dro.worst_case.family import Family, FreeEnds, Term

_FINEST_TRACE = 2e-5  # a boundary with no formula takes a point per step of this size
_CHECKED_STEPS = 20_000


class Scalable(NamedTuple):
    reaches: Floats  # a row of -x- and one of x+, for each end that is free; a column per corner
    loss: float


@kept_with_family(64)
def scalable_polygon(
    family: Family, level: float, ends: FreeEnds, tolerance: float, optimistic: bool
) -> Scalable:
    """The windows that contain a mixture of the corners have probability `level`.

    If `optimistic`, all windows of that probability do so instead. Every corner holds 0, so the
    polygon only shrinks as its scale grows; the family must allow that, as point masses at 0 do.
    """
    inequality = Inequality((Term(1.0, family),), level)
    if not optimistic:
        tolerance /= family.coarseness
    elif all(ends) and family.boundary(level, tolerance, ends, True) is None:
        tolerance = tolerance_of(inequality, max(tolerance, _FINEST_TRACE))
    minus = ANYWHERE if ends[0] else (-math.inf, -math.inf)
    plus = ANYWHERE if ends[1] else (math.inf, math.inf)
    region = polygon_region(inequality, minus, plus, tolerance, optimistic)
    reaches = np.maximum([-region.boxes[:, 1], region.boxes[:, 2]], 0)[list(ends)]
    has_formula = family.is_exact or family.boundary(level, tolerance, ends, True) is not None
    loss = tolerance * family.coarseness if has_formula else tolerance_of(inequality, tolerance)
    if not all(ends):
        return Scalable(reaches, 0.0 if has_formula else loss)
    hull = lower_hull(undominated(reaches))
    growth = 1.0 if optimistic or region.part_count < 2 else _growth(hull, region)
    return Scalable(growth * hull, loss + growth - 1)


def _growth(hull: Floats, region: Region) -> float:
    """The least factor that moves the hull of several parts into their union."""
    parts = [undominated(np.array([-boxes[:, 1], boxes[:, 2]])) for boxes in region.parts()]
    last = max(part[0, -1] for part in parts)
    u = np.union1d(np.linspace(hull[0, 0], last, _CHECKED_STEPS), np.hstack(parts)[0])
    v = np.min([np.interp(u, x, y, left=np.inf) for x, y in parts], axis=0)
    # Every window outside the union lies under one of these steps.
    steps = np.array([u[1:], v[:-1]])[:, np.isfinite(v[:-1])]
    run, rise = np.diff(hull)
    normals = np.c_[[-rise, run], np.eye(2)]
    offsets = (normals * np.c_[hull[:, :-1], hull[:, 0], hull[:, -1]]).sum(axis=0)
    return max(float((normals.T @ steps / (offsets[:, None] + 1e-300)).min(axis=0).max()), 1.0)
