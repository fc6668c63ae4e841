"""The limit on one end as a function of the level, for terms of one sign."""

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.region.feasibility import Inequality, only_sign, sum_range
from pyomo_dro.sets.scalar.region.polygons.constant import polygon_region
from pyomo_dro.sets.scalar.region.polygons.curve import curve_region
from pyomo_dro.sets.scalar.region.union import ANYWHERE, Range, Region

TOLERANCE = 1.5e-3  # each vertex costs every solve some time to read


def limit_curve(inequality: Inequality, minus: Range, plus: Range) -> tuple[int, float, Floats]:
    """Return the side, the level up to which the end is free, and a polyline for the levels above.

    The polyline has rows level and y, neither of which falls. The end x backs a level if
    side * x >= y there; past the last level, none does. It is exact at the inequality's own rhs.
    """
    terms, present = inequality
    floor, top = sum_range(terms)
    side = only_sign(terms) * (1 if plus == ANYWHERE else -1)
    column = 2 * (plus == ANYWHERE) + (side < 0)
    region = curve_region(terms, minus, plus, (floor, top), TOLERANCE)
    free, points = _lower_outline(region, column, side, floor)
    exact = polygon_region(inequality, minus, plus).boxes[:, column] * side
    if exact.size and np.isfinite(exact[0]) and present > free:
        points = _through(points, present, float(exact[0]), free)
    return side, free, points


def _lower_outline(region: Region, column: int, side: int, floor: float) -> tuple[float, Floats]:
    """Return the least y of each level, over parts that follow each other along y."""
    y = side * region.boxes[:, column]
    free = reached = float(region.levels[np.isinf(y)].max(initial=floor))
    parts = [np.flatnonzero((region.part == k) & np.isfinite(y)) for k in range(region.part_count)]
    outlines = [np.empty((2, 0))]
    for part in sorted(filter(len, parts), key=lambda part: y[part].min()):
        level, place = np.array([region.levels, y])[:, part[np.argsort(y[part])]]
        if level[-1] > reached:
            start = [[reached], [np.interp(reached, level, place)]]
            outlines += [np.array(start), np.array([level, place])[:, level > reached]]
            reached = float(level[-1])
    points = np.hstack(outlines)
    return free, np.array([points[0], np.maximum.accumulate(points[1])])


def _through(points: Floats, level: float, y: float, free: float) -> Floats:
    """Return the polyline, kept down to y for as long as the level is at most this one."""
    before = points[:, (points[1] < y) & (points[0] <= level)]
    after, count = points[:, points[0] > level], before.shape[1]
    meets = before[0, -1] if count else free
    if 0 < count < points.shape[1] and points[1, count] > y:
        meets = min(np.interp(y, *points[::-1, count - 1 : count + 1]), level)
    ends = [[meets, y], [level, y]]
    if after.size:
        ends.append([level, np.interp(level, *points[:, -after.shape[1] - 1 :])])
    joined = np.column_stack([before, *ends, after])
    return np.array([joined[0], np.maximum.accumulate(joined[1])])
