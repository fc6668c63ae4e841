"""The point of a support at which a second stage costs most."""

import math
from functools import lru_cache

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import SolverError
from pyomo_dro.sets.vector.recourse.laws import Tail
from pyomo_dro.sets.vector.recourse.polytope import Polytope
from pyomo_dro.sets.vector.recourse.program import features_of
from pyomo_dro.sets.vector.recourse.reactions import FixedStage
from pyomo_dro.sets.vector.recourse.vertex_search import worst_vertex
from pyomo_dro.sets.vector.support_set import SupportSet

CLOSE = 1e-8  # of the cost's terms; a point that gains no more is no better
UNSETTLED = "the search for a worst point did not settle; scale the rows of the second stage."
_RANDOM_STARTS, _MOST_STEPS = 16, 30


def is_polytope(support: SupportSet) -> bool:
    """Return whether its vertices can be searched. Only a box may be open."""
    return support.is_box or (support.radius is None and bool(np.isfinite(support.extent).all()))


def worst_on(stage: FixedStage, support: SupportSet, starts: Floats, enough: float) -> Tail:
    """Return the worst point that a climb from these starts finds.

    While its cost is under `enough`, a MIP looks for a worse one, or proves that there is none.
    """
    if support.is_box:
        is_open = np.isinf([support.lower, support.upper])
        rises = np.where(is_open, stage.far_slopes * support.sizes, 0)
        if rises.max() > CLOSE * stage.units.cost:
            is_up, part = np.unravel_index(np.argmax(rises), rises.shape)
            along = np.arange(len(support.sizes)) == part
            return Tail.failing((2 * is_up - 1) * support.sizes[None] * along, is_far=True)
        support = _closed(support)
    starts = np.vstack([starts.clip(support.lower, support.upper), _some_vertices(support)])
    starts = np.vstack([starts, *_by_single_moves(stage, support)])
    value, point, size = _climb(stage, support, starts)
    while value < enough:
        found = worst_vertex(stage, _polytope(support, tuple(stage.program.parts)), value)
        higher, at, _ = _climb(stage, support, found.point[None].clip(support.lower, support.upper))
        is_higher = higher > value + CLOSE * size
        value, point = (higher, at) if higher > value else (value, point)
        if found.bound < math.inf and value <= found.bound + 100 * CLOSE * size:
            return Tail.at(point[None], value)._replace(bound=max(value, found.bound))
        if not is_higher:
            raise SolverError(UNSETTLED)
    return Tail.at(point[None], value)


def _climb(stage: FixedStage, support: SupportSet, points: Floats) -> tuple[float, Floats, float]:
    """Go from each point to the vertex that is best for the slope there, while that gains.

    Return the best value, its point and the size of its terms.
    """
    best, seen = (-math.inf, points[0], 0.0), {point.tobytes() for point in points}
    for _ in range(_MOST_STEPS):
        deadline.check()
        values, slopes, size = stage.with_slopes(points)
        if values.max() > best[0]:
            best = float(values.max()), points[np.argmax(values)], max(size, stage.units.cost)
        steps = [(support.farthest(x), x @ y) for x, y in zip(slopes, points, strict=True)]
        better = [x for (top, x), now in steps if x is not None and top > now + CLOSE * size]
        new = {x.tobytes(): x for x in better if x.tobytes() not in seen}
        if best[0] == math.inf or not new:
            break
        points, seen = np.array(list(new.values())), seen | set(new)
    return best


def _by_single_moves(stage: FixedStage, support: SupportSet) -> list[Floats]:
    """Return the vertex that is worst if the parts' effects add up. A slope may not show them."""
    parts, inner = stage.program.parts, support.inner
    if inner is None or not parts.size or not np.isfinite(support.extent[:, parts]).all():
        return []
    lengths, axes = (support.extent - inner)[:, parts], np.eye(len(inner))[parts]
    points = inner + np.vstack([0 * inner, lengths[0, :, None] * axes, lengths[1, :, None] * axes])
    if np.isinf((costs := stage.solve(features_of(points)).costs)[0]):
        return []
    gains = (costs[1:] - costs[0]).reshape(2, -1)
    gains[np.isinf(gains)] = 2 * np.abs(gains[np.isfinite(gains)]).max(initial=0) + stage.units.cost
    slopes = np.take_along_axis(
        gains / np.where(lengths, lengths, np.inf), gains.argmax(0)[None], 0
    )
    point = support.farthest(slopes[0] @ axes)[1]
    return [] if point is None else [point]


@lru_cache(16)
def _closed(box: SupportSet) -> SupportSet:
    """Return the box less its open sides, along which the cost is known not to rise."""
    return SupportSet.box(*(np.where(np.isinf(x), box.middle, x) for x in (box.lower, box.upper)))


@lru_cache(16)
def _some_vertices(support: SupportSet) -> Floats:
    sizes = np.where(support.sizes > 0, support.sizes, 1)
    drawn = np.random.default_rng(0).normal(size=(_RANDOM_STARTS // 4, len(sizes)))
    slopes = np.vstack([np.ones(len(sizes)), drawn, abs(drawn)]) / sizes
    points = [support.inner, *(support.farthest(x)[1] for x in (*slopes, *-slopes))]
    return np.unique([point for point in points if point is not None], axis=0)


@lru_cache(16)
def _polytope(support: SupportSet, parts: tuple[int, ...]) -> Polytope:
    return Polytope.of(support, np.array(parts, dtype=int))
