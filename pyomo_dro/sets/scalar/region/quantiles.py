"""The robust value-at-risk, and the shortest interval that holds a probability."""

import math

import numpy as np

from pyomo_dro.sets.scalar.region.feasibility import Inequality
from pyomo_dro.sets.scalar.region.polygons.constant import polygon_region
from pyomo_dro.sets.scalar.region.polygons.rays import RaySearch
from pyomo_dro.sets.scalar.region.polygons.staircase import staircase, unit_of
from pyomo_dro.sets.scalar.region.union import ANYWHERE
from pyomo_dro.sets.scalar.worst_case.family import Family, Term

_LENGTH_PRECISION = 5e-4  # of the spread


def value_at_risk(family: Family, probability: float) -> float:
    """Return the least x with P(t <= x) >= probability for all members.

    It is infinite if there is none.
    """
    inequality = Inequality((Term(1.0, family),), probability)
    boxes = polygon_region(inequality, (-math.inf, -math.inf), ANYWHERE).boxes
    return float(boxes[0, 2]) if len(boxes) else math.inf


def shortest_interval(family: Family, probability: float) -> tuple[float, float]:
    """Trace the region's boundary, and then again more finely where its windows are shortest."""
    search = RaySearch(Inequality((Term(1.0, family),), probability), optimistic=False)
    corners = staircase(search, 2e-3, optimistic=False)
    if not corners.size:
        return family.support
    precision = max(_LENGTH_PRECISION, family.precision) * search.scale.spread
    tolerance = precision / 2 / unit_of(corners, search.scale).min(axis=1).max()
    corners = np.hstack([corners, staircase(search, tolerance, False, shortest_only=True)])
    u, v = corners[:, np.argmin(corners.sum(axis=0))].tolist()
    return 0.0 - u, v
