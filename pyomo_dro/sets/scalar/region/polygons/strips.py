"""Join the proven boxes of a fine grid into few convex parts, for a region of any shape."""

import itertools

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.region.polygons.convex import convex_arcs
from pyomo_dro.sets.scalar.region.steps.rectangles import Slab

Column = tuple[float, float, float, float]  # x- from and to, and then x+ from and to


def convex_parts(slabs: list[Slab], points: Floats, tolerance: float) -> list[Floats]:
    """Parts that lie in the slabs' union, and miss none of it by more than about `tolerance`."""
    strips = [np.array(strip) for strip in _strips(slabs, points)]
    # Doubts along the boundary leave specks, each of which would cost a binary.
    solid = [
        strip
        for strip in strips
        if strip[-1, 1] - strip[0, 0] > 2 * tolerance
        and (strip[:, 3] - np.maximum(strip[:, 2], strip[:, 0])).max() > 2 * tolerance
    ]
    return [part for strip in solid or strips for part in _parts(strip, tolerance)]


def _strips(slabs: list[Slab], points: Floats) -> list[list[Column]]:
    """Chains of columns that overlap from one slab to the next, and are open on the same sides."""
    place = np.repeat(points, 2)[1:].tolist()
    strips: list[list[Column]] = []
    current: list[list[Column]] = []
    for start, stop, runs in slabs:
        if place[start] == place[stop]:
            continue
        following = []
        columns = [(place[start], place[stop], place[low], place[top]) for low, top in runs]
        # Beside the main run, the test of single cells leaves slivers. The tallest goes first.
        for column in sorted(columns, key=lambda c: max(c[2], c[0], -1e300) - c[3]):
            strip = next((s for s in current if _continues(s[-1], column)), None)
            if strip is None:
                strips.append(strip := [])
            strip.append(column)
            following.append(strip)
        current = following
    return strips


def _continues(last: Column, column: Column) -> bool:
    same_sides = (last[2] == -np.inf, last[3] == np.inf) == (
        column[2] == -np.inf,
        column[3] == np.inf,
    )
    return same_sides and last[1] == column[0] and last[2] <= column[3] and column[2] <= last[3]


def _parts(strip: Floats, tolerance: float) -> list[Floats]:
    outer = np.isinf(strip[:, :2]).any(axis=1)
    inner, parts = strip[~outer], [box[None] for box in strip[outer]]
    if not len(inner):
        return parts
    edges = np.r_[inner[:, 0], inner[-1, 1]]
    unit = np.ones((2, len(edges)))
    sides = []  # the bottom, and the top upside down
    for heights in (inner[:, 2], -inner[:, 3]):
        flat = np.array([edges[[0, -1]], heights[[0, -1]]])
        sides.append(
            [flat]
            if np.isinf(heights[0])
            else convex_arcs(edges, heights, unit, tolerance, chord_share=0.4)
        )
    cuts = np.unique([arc[0, end] for side in sides for arc in side for end in (0, -1)])
    fitted = []
    for start, end in itertools.pairwise(cuts):
        arcs = [next(arc for arc in side if arc[0, -1] > start) for side in sides]
        x = np.unique(np.clip(np.concatenate([arc[0] for arc in arcs]), start, end))
        bottom, top = (
            np.full(len(x), -np.inf) if np.isinf(arc[1, 0]) else np.interp(x, *arc) for arc in arcs
        )
        fitted.append(np.column_stack([x, x, bottom, -top]))
    if strip[0, 0] == -np.inf and (joined := _opened(fitted[0], strip[0], tolerance)) is not None:
        fitted[0], parts = joined, parts[1:]
    return [*parts, *map(_as_one_box, fitted)]


def _opened(part: Floats, outer: Floats, tolerance: float) -> Floats | None:
    """Return the part with x- free to fall, if it only narrows from the outer box on."""
    opened = np.vstack([outer, part])
    opened[:, 0] = -np.inf
    opened[:, 2], opened[:, 3] = (
        np.maximum.accumulate(opened[:, 2]),
        np.minimum.accumulate(opened[:, 3]),
    )
    is_same = np.allclose(opened[1:, 2:], part[:, 2:], rtol=0, atol=2 * tolerance)
    is_joined = np.allclose(opened[1, 2:], outer[2:], rtol=0, atol=2 * tolerance)
    return opened[1:] if is_same and is_joined else None


def _as_one_box(part: Floats) -> Floats:
    if (part[:, 2:] == part[0, 2:]).all():
        return np.array([[part[0, 0], part[-1, 1], *part[0, 2:]]])
    return part
