"""The region of a constant rhs as proven polygons, with no grid to choose."""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.region.feasibility import Inequality, only_sign, sum_range
from pyomo_dro.sets.scalar.region.grid import (
    STEP_CELLS,
    default_grid,
    default_step,
    evenly_finer,
    multiples,
)
from pyomo_dro.sets.scalar.region.polygons.convex import convex_arcs
from pyomo_dro.sets.scalar.region.polygons.rays import RaySearch
from pyomo_dro.sets.scalar.region.polygons.staircase import on_axes, staircase, undominated, unit_of
from pyomo_dro.sets.scalar.region.polygons.strips import convex_parts
from pyomo_dro.sets.scalar.region.scale import Scale, scale_of
from pyomo_dro.sets.scalar.region.steps import boxes
from pyomo_dro.sets.scalar.region.union import ANYWHERE, Range, Region, quadrants
from pyomo_dro.sets.scalar.worst_case.cache import kept_with_family
from pyomo_dro.sets.scalar.worst_case.family import Term
from pyomo_dro.tolerances import GUARD, POLYGON_TOLERANCE, ROUGH_PRECISION

_MOST_LP_SETS = 10
_MOST_WHOLE_NUMBERS = 20_000
_MOST_FINE_CELLS = 100_000


def is_monotone(terms: Sequence[Term], minus: Range, plus: Range) -> bool:
    """Return whether the region has one boundary that rays can find, and needs no boxes."""
    sign = only_sign(terms)
    return sign > 0 or (sign < 0 and not minus == plus == ANYWHERE)


@kept_with_family(256)
def polygon_region(
    inequality: Inequality,
    minus: Range,
    plus: Range,
    tolerance: float = POLYGON_TOLERANCE,
    optimistic: bool = False,
    whole: tuple[bool, bool] = (False, False),
) -> Region:
    """Return a region of feasible windows. If `optimistic`, it holds all of those instead.

    `minus` and `plus` are ANYWHERE or one value. `whole` says which ends take whole numbers, of
    which none is then lost. Only monotone regions can be optimistic.
    """
    terms, rhs = inequality
    if rhs <= sum_range(terms)[0]:
        return Region.of_boxes(np.array([[*ANYWHERE, *ANYWHERE]]), rhs)
    if not is_monotone(terms, minus, plus):
        return _any_shape(inequality, minus, plus, tolerance, whole)
    keeps_whole = not any(whole) or (minus != plus and scale_of(terms).is_exact)
    if keeps_whole and (known := _known(inequality, minus, plus, tolerance, optimistic)):
        return known
    search = RaySearch(inequality, optimistic)
    if not minus == plus == ANYWHERE:
        return Region.of_boxes(_one_limit(search, terms, minus, plus, tolerance, optimistic), rhs)
    tolerance = tolerance_of(inequality, tolerance, optimistic)
    corners = staircase(search, 0.3 * tolerance, optimistic)
    if any(whole) and corners.size and np.ptp(corners, axis=1).max() < _MOST_WHOLE_NUMBERS:
        u, v = whole_corners(search, corners, whole)
        return Region.of_boxes(quadrants(-u, v, 1), rhs)
    return _joined(corners, search.scale, rhs, 0.6 * tolerance, optimistic)


def tolerance_of(
    inequality: Inequality, aim: float = POLYGON_TOLERANCE, optimistic: bool = False
) -> float:
    """Return the tolerance for two ends: the aim, or what the terms' bounds allow."""
    terms, precision = inequality.terms, scale_of(inequality.terms).precision
    if not optimistic:
        # Rough bounds take longest to close at low levels.
        is_slow = precision >= ROUGH_PRECISION and inequality.rhs < 0.75 * sum_range(terms)[1]
        aim = max(aim, (6 if is_slow else 2) * precision)
    # Each convex set without a closed form costs LPs at every step of the staircase.
    return aim * max(sum(f.convex_sets for _, f in terms if not f.is_exact) / _MOST_LP_SETS, 1)


def _known(
    inequality: Inequality, minus: Range, plus: Range, tolerance: float, optimistic: bool
) -> Region | None:
    """Return the region of one positive term and no given end, if its family has a formula."""
    ((weight, family), *others), rhs = inequality
    ends = minus == ANYWHERE, plus == ANYWHERE
    if others or weight < 0 or not any(ends) or any(map(math.isfinite, minus + plus)):
        return None
    known = family.boundary(rhs / weight, tolerance, ends, optimistic)
    if known is None:
        return None
    (lo, hi), is_convex, tolerance = known
    if not all(ends):
        lo, hi = np.array([[lo.max()], [-np.inf]] if ends[0] else [[np.inf], [hi.min()]])
    elif not is_convex:
        corners = undominated(np.array([-lo, hi]))
        return _joined(corners, scale_of(inequality.terms), rhs, 0.6 * tolerance, optimistic)
    return Region.of_parts([quadrants(lo, hi, 1)], rhs)


def whole_corners(search: RaySearch, corners: Floats, whole: tuple[bool, bool]) -> Floats:
    """Return the staircase through the whole numbers of the ends that take no others."""
    axis = whole.index(True)
    given = [np.empty(0), np.empty(0)]
    given[axis] = np.arange(
        math.floor(corners[axis, 0 if axis == 0 else -1]), corners[axis].max() + 2
    )
    points = on_axes(search, given[0], given[1], 1e-9 * search.scale.spread).good
    points = points[:, np.isfinite(points).all(axis=0)]
    return undominated(np.ceil(points) if all(whole) else points)


def _one_limit(
    search: RaySearch,
    terms: Sequence[Term],
    minus: Range,
    plus: Range,
    tolerance: float,
    optimistic: bool,
) -> Floats:
    """Return the region of at most one variable end, as one box or none."""
    sign, scale, moving = search.sign, search.scale, plus == ANYWHERE
    everywhere = np.array([[*ANYWHERE, *ANYWHERE]])
    if minus != ANYWHERE and not moving:
        return everywhere[search.holds(np.array(minus[:1]), np.array(plus[:1]))]
    other = np.array(minus[:1] if moving else plus[:1])
    precision = scale.spread * max(scale.precision / 10, 1e-4 * tolerance)
    bad, good = (float(x[0]) for x in search.along_axes(np.array([moving]), other, precision))
    outwards = 1 if moving else -1
    if math.isinf(good):
        return everywhere[:0]
    limit = bad if optimistic or math.isinf(bad) else good
    if sign < 0 and not optimistic:
        # The windows that miss an atom form an open set, so stay clear of it.
        guard = GUARD * default_step(terms, STEP_CELLS)
        ahead = outwards * (np.r_[search.jumps, other] - limit)
        limit -= outwards * (guard - ahead[(ahead > 0) & (ahead < guard)].min(initial=guard))
    everywhere[0, 2 * moving + ((sign > 0) != moving)] = limit
    return everywhere


def _joined(
    corners: Floats, scale: Scale, rhs: float, tolerance: float, optimistic: bool
) -> Region:
    """Convex arcs along a staircase, without the vertices that others make needless."""
    if corners.shape[1] < 2:
        return Region.of_boxes(quadrants(-corners[0], corners[1], 1), rhs)
    # The last corner's own step has no end. What stands in for it must outlast the tolerance, or a
    # steep chord would stop far above it.
    unit = unit_of(corners, scale)
    last_width = max(4 * tolerance * unit[0, -1], scale.finest, 4 * math.ulp(corners[0, -1]))
    edges = np.concatenate([corners[0], [corners[0, -1] + last_width]])
    unit = np.concatenate([unit, unit[:, -1:]], axis=1)
    arcs = convex_arcs(edges, corners[1], unit, tolerance, below=optimistic)
    if optimistic:  # the steps go on for ever, at no less than the last height
        arcs[-1][1, -1] = min(arcs[-1][1, -1], corners[1, -1])
    return Region.of_parts([quadrants(-u, v, 1) for u, v in map(undominated, arcs)], rhs)


def _any_shape(
    inequality: Inequality, minus: Range, plus: Range, tolerance: float, whole: tuple[bool, bool]
) -> Region:
    """Prove boxes on a fine grid, and join them."""
    terms, rhs = inequality
    if not terms:
        return Region.of_parts([], rhs)
    diagonal, scale = boxes.point_windows_hold([inequality]), scale_of(terms)
    widths = [family.core[1] - family.core[0] for _, family in terms]
    length = min(min(filter(None, widths), default=np.inf) / 2, 4 * scale.spread)
    allowed = max(tolerance, 4 * scale.precision) / 5 * length

    marks = [x for x in (minus[0], plus[0]) if math.isfinite(x)]
    span = scale.low - scale.spread, scale.high + scale.spread
    has_whole = any(whole) and span[1] - span[0] < _MOST_WHOLE_NUMBERS
    pairs = zip(whole, (minus, plus), strict=True)
    is_free = [x == ANYWHERE and not (has_whole and is_whole) for is_whole, x in pairs]
    work = sum(family.convex_sets * (1 if family.is_exact else 5) for _, family in terms)
    step = max(allowed / 1.5, max(widths) * math.sqrt(work) / _MOST_FINE_CELLS)
    if scale.precision >= ROUGH_PRECISION:  # such bounds cost a search for each window
        step = max(step, 10 * scale.precision * scale.spread)
    first = default_grid(terms, STEP_CELLS, [*marks, *(multiples(1.0, *span) if has_whole else ())])
    grid = evenly_finer(first, terms, step) if any(is_free) else first
    if not all(is_free):
        return boxes.stepped_region([inequality], grid.edges, minus, plus)
    try:
        slabs = boxes.feasible_slabs([inequality], grid.edges)
    except InputError:  # the boundary is too long for so fine a grid
        grid = evenly_finer(first, terms, 5 * step)
        slabs = boxes.feasible_slabs([inequality], grid.edges)
    parts = convex_parts(slabs, boxes.padded(grid.edges), max(allowed, 3 * grid.step))
    return Region.of_parts(parts, rhs, diagonal)
