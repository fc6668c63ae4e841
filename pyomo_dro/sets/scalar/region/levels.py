"""The region of two variable ends and a rhs that can change: a region for each of some levels."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_dro.sets.scalar.region.feasibility import Inequality, only_sign, sum_range
from pyomo_dro.sets.scalar.region.grid import STEP_CELLS, default_grid
from pyomo_dro.sets.scalar.region.polygons.constant import polygon_region
from pyomo_dro.sets.scalar.region.scale import scale_of
from pyomo_dro.sets.scalar.region.steps.boxes import stepped_region
from pyomo_dro.sets.scalar.region.union import ANYWHERE, Range, Region
from pyomo_dro.sets.scalar.worst_case.cache import kept_with_family
from pyomo_dro.sets.scalar.worst_case.family import Term
from pyomo_dro.tolerances import ROUGH_PRECISION

SWEPT_RISKS = 0.02, 0.45  # a Param is served finely from a level of 0.55 to one of 0.98
_LEVELS = 48
_LEAST_RISK = 1e-4
_USUAL_RISKS = (0.5, 0.25, 0.2, 0.1, 0.05, 0.025, 0.02, 0.01, 0.005, 0.001)
_TOLERANCE = 1e-3  # of each level's polygons
_SWEPT_GROWTH = 3.3e-3  # of the shortest window, from one level to the next
_MOST_BETWEEN = 100


def spaced_levels(terms: Sequence[Term], span: Range, count: int) -> list[float]:
    """So many rising levels from one end of `span` to the other, or fewer if they coincide."""
    (low, high), (floor, top) = span, sum_range(terms)
    levels = np.linspace(low, high, count)
    if only_sign(terms) > 0 and low < high:
        # A window grows with a power of the risk, so equal ratios lose equal shares.
        most, least = (max(top - x, _LEAST_RISK * (top - floor)) for x in span)
        levels = top - np.geomspace(most, least, count)
    return sorted({low, high, *(x for x in levels.tolist() if low + 1e-12 < x < high - 1e-12)})


def union_of_levels(
    levels: Sequence[float], region_at: Callable[[float], Region], optimistic: bool = False
) -> Region:
    """Join the levels' regions. A rhs between two is rounded up, or down if `optimistic`."""
    backed = [*levels[1:], *levels[-1:]] if optimistic else levels
    return Region.union([region_at(x).at_level(top) for x, top in zip(levels, backed, strict=True)])


@kept_with_family(4)
def leveled_region(terms: tuple[Term, ...], span: Range, present: float | None) -> Region:
    """Return the safe region of a rhs in `span`. If that is a Param, `present` is its value."""
    floor, top = sum_range(terms)
    if span[0] > span[1]:
        return Region.of_parts([], top)
    is_positive = only_sign(terms) > 0
    levels = set(spaced_levels(terms, span, _LEVELS if is_positive else _LEVELS // 2))
    if is_positive:
        levels |= {top - (top - floor) * risk for risk in _USUAL_RISKS}
    if present is not None:
        levels |= {present, *(_swept_levels(terms) if is_positive else ())}
    edges = default_grid(terms, STEP_CELLS // 4).edges

    def region_at(level: float) -> Region:
        inequality = Inequality(terms, level)
        if level == present:
            return polygon_region(inequality, ANYWHERE, ANYWHERE)
        return _traced(inequality) if is_positive else stepped_region([inequality], edges)

    return union_of_levels(sorted(x for x in levels if span[0] <= x <= span[1]), region_at)


def level_loss(terms: Sequence[Term], span: Range, is_param: bool) -> float:
    """About the most that `leveled_region` loses: of the length, or else of the rhs's range."""
    if only_sign(terms) <= 0:
        return 1 / (_LEVELS // 2 - 1)
    if is_param:
        return 0.02 if scale_of(terms).precision >= ROUGH_PRECISION else 0.005
    most, least = (max(1 - x / sum_range(terms)[1], _LEAST_RISK) for x in span)
    return float((most / least) ** (0.5 / (_LEVELS - 1)) - 1) + _TOLERANCE


def _traced(inequality: Inequality) -> Region:
    """Low levels lie far apart, and are the slowest to trace; so they are traced roughly."""
    is_low = inequality.rhs < 0.5 * sum_range(inequality.terms)[1]
    is_slow = scale_of(inequality.terms).precision >= ROUGH_PRECISION
    tolerance = 0.02 if is_low else 4 * _TOLERANCE if is_slow else _TOLERANCE
    return polygon_region(inequality, ANYWHERE, ANYWHERE, tolerance)


def _swept_levels(terms: tuple[Term, ...]) -> list[float]:
    """Return each whole per cent, and so many between that the shortest window grows by little."""
    top, (least, most) = sum_range(terms)[1], SWEPT_RISKS
    whole = [top * k / 100 for k in range(round(100 - 100 * most), round(101 - 100 * least))]
    growth = _SWEPT_GROWTH * (4 if scale_of(terms).precision >= ROUGH_PRECISION else 1)
    lengths = []
    for level in whole:
        boxes = _traced(Inequality(terms, level)).boxes
        lengths.append(float(np.min(boxes[:, 2] - boxes[:, 1], initial=np.inf)))
    levels = list(whole)
    for (low, high), (short, long) in zip(
        itertools.pairwise(whole), itertools.pairwise(lengths), strict=True
    ):
        if 0 < short < long < np.inf:
            parts = min(math.ceil(math.log(long / short) / growth), _MOST_BETWEEN)
            levels += (top - np.geomspace(top - low, top - high, parts + 1)[1:-1]).tolist()
    return levels
