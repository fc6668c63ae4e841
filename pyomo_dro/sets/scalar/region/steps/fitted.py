"""A small grid on which dual rows lose next to nothing, for a constant rhs.

It holds the region's corners, so that the ends can stand on them, and the places where the worst
distributions have their mass, since that is where the rows must be exact.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.scalar.region.feasibility import Inequality, only_sign, sum_range
from pyomo_dro.sets.scalar.region.grid import (
    DUAL_CELLS,
    Grid,
    default_grid,
    evenly_finer,
    grid_through,
)
from pyomo_dro.sets.scalar.region.levels import SWEPT_RISKS
from pyomo_dro.sets.scalar.region.polygons.constant import is_monotone, polygon_region
from pyomo_dro.sets.scalar.region.polygons.rays import RaySearch
from pyomo_dro.sets.scalar.region.polygons.staircase import staircase, undominated
from pyomo_dro.sets.scalar.region.scale import scale_of
from pyomo_dro.sets.scalar.region.steps.boxes import excluded_boxes, feasible_region
from pyomo_dro.sets.scalar.region.union import ANYWHERE, Range
from pyomo_dro.sets.scalar.worst_case.cache import kept_with_family
from pyomo_dro.sets.scalar.worst_case.family import Term

_RAISE = 1.2e-3  # of the room that the rhs leaves; it covers what the dual rows still lose
_CORNERS = 22
_LEAST_CELLS = 40
_REGION_CELLS = 2000
_MANY_SETS = 40  # each has rows for every cell, so with more the grid must stay small
_MASS_TERMS = 4
_SWEEP_SPACING = 0.012
_MOST_SWEEP_CELLS = 400
_MASS_STEP = 0.06  # in spreads


class FittedGrid(NamedTuple):
    grid: Grid
    corners: Floats | None  # rows x- and x+; with one sign, no other window is needed
    excluded: Indices | None = None  # with both signs, the boxes of places that are of no use


def can_fit(terms: Sequence[Term], minus: Range, plus: Range) -> bool:
    """Return whether the region's corners can be found in reasonable time."""
    return is_monotone(terms, minus, plus) or not _has_many_sets(terms)


def _has_many_sets(terms: Sequence[Term]) -> bool:
    return sum(family.convex_sets for _, family in terms if not family.is_exact) > _MANY_SETS


@kept_with_family(256)
def fitted_grid(
    inequality: Inequality, minus: Range, plus: Range, whole: tuple[bool, bool]
) -> FittedGrid:
    terms, rhs = inequality
    given = [x for x in (minus[0], plus[0]) if math.isfinite(x)]
    plain = default_grid(terms, DUAL_CELLS, given)
    floor, top = sum_range(terms)
    has_many, is_traced = _has_many_sets(terms), is_monotone(terms, minus, plus)
    if ANYWHERE not in (minus, plus) or rhs <= floor or not can_fit(terms, minus, plus):
        return FittedGrid(plain, None)
    room = max(min(rhs - floor, top - rhs), 0)
    # A small grid loses more.
    raised = Inequality(terms, rhs + _RAISE * (3 if has_many else 1) * room)
    corners: Floats | None
    if not is_traced:
        windows = _extreme_windows(raised, plain, minus, plus)
        corners, touching, sliding = None, windows[:, :2], windows[:, :0]
    elif minus == plus == ANYWHERE:
        sliding = _spread_corners(raised)
        touching = sliding[:, :0]
        if any(whole) or not has_many:
            touching = _round_corners(inequality, plain, whole, sliding)
        corners = windows = undominated(np.hstack([sliding, touching]) * [[-1], [1]]) * [[-1], [1]]
        windows, touching = np.hstack([windows, sliding]), touching[:, :4]
    else:
        exact, safer = (_limit(asked, minus, plus) for asked in (inequality, raised))
        corners = touching = exact
        windows, sliding = np.hstack([exact, safer]), exact[:, :0]
        windows = (
            np.hstack([windows, np.floor(windows), np.ceil(windows)]) if any(whole) else windows
        )
    lattice = [plain.edges]
    if corners is not None and sum(family.convex_sets for _, family in terms) == 1:
        cells = _LEAST_CELLS if corners.shape[1] < _CORNERS / 2 else _LEAST_CELLS // 3
        lattice = [np.linspace(*terms[0].family.core, cells + 1)]
    marks = np.r_[given, windows[np.isfinite(windows)]]
    if has_many:
        scale = scale_of(terms)
        lattice = [np.linspace(scale.low, scale.high, _LEAST_CELLS + 1)]
    else:
        lattice.append(_mass_points(terms, touching, sliding, marks))
    if corners is None:
        grid = grid_through(terms, plain.step, lattice, marks)
        is_mixed = minus == plus == ANYWHERE and not only_sign(terms)
        return FittedGrid(grid, None, excluded_boxes(inequality, grid.edges) if is_mixed else None)
    # The corners are all on the grid, so no window needs a far end of a support.
    return FittedGrid(grid_through(terms, plain.step, lattice, marks, open_beyond=900), corners)


@kept_with_family(16)
def sweep_grid(
    inequality: Inequality, minus: Range, plus: Range, whole: tuple[bool, bool]
) -> FittedGrid:
    """Return the grid of a Param's present value, with fine cells where a sweep puts the ends."""
    terms, fitted = inequality.terms, fitted_grid(inequality, minus, plus, whole).grid
    given = [x for x in (minus[0], plus[0]) if math.isfinite(x)]
    lattice = [default_grid(terms, DUAL_CELLS, given).edges]
    if is_monotone(terms, minus, plus) and ANYWHERE in (minus, plus):
        floor, top = sum_range(terms)
        risks = np.geomspace(*SWEPT_RISKS, 8)
        sides = np.vstack(
            [
                polygon_region(
                    Inequality(terms, top - risk * (top - floor)), minus, plus, 4e-3
                ).boxes
                for risk in risks.tolist()
            ]
        )
        ends = [side[np.isfinite(side)] for side in sides.T if np.isfinite(side).any()]
        scale = scale_of(terms)
        # The mean of any member lies amid the mass, where a lopsided core's middle does not.
        centre = terms[0].family.worst_distribution(1, -np.inf, np.inf).mean
        centre = centre if scale.low <= centre <= scale.high else scale.centre
        for side in ends:
            # Equal steps in this measure are equal shares of the distance from the centre.
            unit = max(float(np.abs(side - centre).min()), scale.spread / 8) / 2
            first, last = np.arcsinh((np.array([side.min(), side.max()]) - centre) / unit)
            count = min(math.ceil((last - first) / _SWEEP_SPACING) + 3, _MOST_SWEEP_CELLS)
            along = np.linspace(first - _SWEEP_SPACING, last + _SWEEP_SPACING, count)
            lattice.append(centre + unit * np.sinh(along))
    return FittedGrid(grid_through(terms, fitted.step, lattice, fitted.edges, fitted.guard), None)


def _limit(inequality: Inequality, minus: Range, plus: Range) -> Floats:
    """Return the least (or greatest) window with one variable end; no column if there is none."""
    boxes = polygon_region(inequality, minus, plus).boxes
    window = boxes[:, [1, 2] if only_sign(inequality.terms) > 0 else [0, 3]].T
    given = int(minus == ANYWHERE)
    window[given] = (minus, plus)[given][0]
    return window


def _spread_corners(inequality: Inequality) -> Floats:
    corners = staircase(RaySearch(inequality, optimistic=False), 2e-3, optimistic=False)
    if corners.shape[1] > _CORNERS:
        chosen = np.rint(np.linspace(0, corners.shape[1] - 1, _CORNERS - 1)).astype(int)
        corners = corners[:, np.union1d(chosen, corners.sum(axis=0).argmin())]
    return corners * [[-1], [1]]


def _round_corners(
    inequality: Inequality, plain: Grid, whole: tuple[bool, bool], known: Floats
) -> Floats:
    """Return the least windows on round numbers that contain none of the `known` ones."""
    regions = [feasible_region([inequality], plain.edges)]
    if any(whole):
        regions.append(polygon_region(inequality, ANYWHERE, ANYWHERE, whole=whole).boxes[:400])
    lo, hi = np.vstack(regions[::-1])[:, 1:3].T
    is_new = ~((lo[:, None] <= known[0]) & (hi[:, None] >= known[1])).any(axis=1)
    if any(whole):  # the end may not stop short of a whole number
        is_new[: len(regions[1])] = True
    return np.array([lo, hi])[:, is_new]


def _extreme_windows(inequality: Inequality, plain: Grid, minus: Range, plus: Range) -> Floats:
    """Return the corners that are best for some linear cost, such as the shortest window."""
    terms = inequality.terms
    cells = max(_REGION_CELLS // max(len(terms) // 4, 1), DUAL_CELLS)
    widest = max(family.core[1] - family.core[0] for _, family in terms)
    edges = evenly_finer(plain, terms, widest / cells).edges
    boxes = feasible_region([inequality], edges, minus, plus)
    corners = np.hstack(
        [boxes[:, [0, 3]].T, boxes[:, [1, 2]].T, boxes[:, [0, 2]].T, boxes[:, [1, 3]].T]
    )
    corners = np.clip(corners, edges[0], edges[-1])
    corners = corners[:, corners[0] < corners[1]]
    if not corners.size:
        return corners
    angles = np.pi * np.r_[0.75, 1.75, np.arange(16) / 8 + 1 / 16]
    best = (np.array([np.cos(angles), np.sin(angles)]).T @ corners).argmax(axis=1)
    return corners[:, best]


def _mass_points(terms: Sequence[Term], touching: Floats, sliding: Floats, marks: Floats) -> Floats:
    """Return where the worst distributions of these windows have an atom, or start or stop.

    Along the `sliding` windows the mass moves, so the way between its places is cut finely too.
    """
    sliding = (
        sliding[:, np.unique(np.linspace(0, sliding.shape[1] - 1, 5).astype(int))]
        if sliding.size
        else sliding
    )
    masses = [np.empty(0)]
    for term in sorted(terms, key=lambda term: -abs(term.weight))[:_MASS_TERMS]:
        step = _MASS_STEP * term.family.spread
        moving = np.unique(np.concatenate([[], *(_borders(term, *w) for w in sliding.T)]))
        masses += [moving, *(_borders(term, *window) for window in touching.T)]
        for start, end in itertools.pairwise(moving):
            if step < end - start < 20 * step and not ((start < marks) & (marks < end)).any():
                masses.append(np.linspace(start, end, math.ceil((end - start) / step) + 1))
    points = np.unique(np.concatenate(masses))
    apart = 1e-4 * min(term.family.spread for term in terms)
    points = points[np.diff(points, prepend=-np.inf) > apart]
    return points[np.abs(points[:, None] - marks).min(axis=1, initial=np.inf) > apart]


def _borders(term: Term, lo: float, hi: float) -> Floats:
    if not (lo <= hi and term.family.spread):
        return np.empty(0)
    law = term.family.worst_distribution(term.sign, lo, hi)
    left, right = law.left[law.mass > 1e-7], law.right[law.mass > 1e-7]
    is_gap = left[1:] > right[:-1]
    borders = np.unique(np.r_[left[:1], left[1:][is_gap], right[:-1][is_gap], right[-1:]])
    return borders if len(borders) <= 12 else borders[:0]
