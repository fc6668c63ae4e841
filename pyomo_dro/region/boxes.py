"""The feasible region in the (x-, x+) plane, found by subdividing boxes.

With n grid points, an end has 2n + 1 places: place 2k + 1 is point k, and the even places are the
closed stretches before, between and after the points. `points` is the grid with an infinity at
each side, so the places from p up to but not including q run from points[(p + 1) // 2] to
points[(q + 1) // 2].
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pyomo_dro._arrays import Floats, Indices
from pyomo_dro.errors import InputError
from pyomo_dro.region.feasibility import Judge, padded
from pyomo_dro.region.rectangles import cover
from pyomo_dro.worst_case.moments.adversary import Term

_FIRST_SPLIT = 16
_SPLIT = 4
_MOST_BOXES = 8_000_000

Range = tuple[float, float]
ANYWHERE: Range = (-np.inf, np.inf)


def feasible_region(
    terms: Sequence[Term],
    rhs: float,
    edges: Floats,
    minus: Range = ANYWHERE,
    plus: Range = ANYWHERE,
    optimistic: bool = False,
) -> Floats:
    """Rectangles as rows (least x-, greatest x-, least x+, greatest x+), to be cut by x- <= x+.

    All their windows are feasible. If `optimistic`, they hold all feasible windows instead.
    Only ends within `minus` and `plus` are looked at.
    """
    return _region(tuple(terms), rhs, edges.tobytes(), minus, plus, optimistic)


def point_windows_hold(terms: Sequence[Term], rhs: float) -> bool:
    """Whether every x- = x+ is feasible. `feasible_region` leaves that diagonal out."""
    return rhs <= 0 and all(t.sign > 0 or t.adversaries[0].envelope is not None for t in terms)


@lru_cache(maxsize=256)
def _region(
    terms: tuple[Term, ...], rhs: float, edges: bytes, minus: Range, plus: Range, optimistic: bool
) -> Floats:
    points = padded(edges)
    whole = np.array([*_places(points, minus), *_places(points, plus)])[:, None]
    without_diagonal = point_windows_hold(terms, rhs)
    judge = Judge(terms, rhs, edges, optimistic)
    places = cover(_feasible_boxes(judge, whole, optimistic, without_diagonal), without_diagonal)
    rectangles = points[(places + 1) // 2]
    if len(signs := {term.sign for term in terms}) == 1:
        rectangles = _staircase(rectangles, signs.pop())
    rectangles.flags.writeable = False
    return rectangles


def _staircase(rectangles: Floats, sign: int) -> Floats:
    """With terms of one sign, every larger (or smaller) window than a feasible one is feasible.

    Bounds from a coarse LP can be ragged; this evens them out, and leaves two sides open.
    """
    minus, plus = (1, 2) if sign > 0 else (0, 3)
    corners = sign * rectangles[:, [minus, plus]]
    corners = corners[np.lexsort((corners[:, 1], -corners[:, 0]))]
    best_before = np.minimum.accumulate(np.r_[np.inf, corners[:-1, 1]])
    corners = corners[corners[:, 1] < best_before[: len(corners)]]
    steps = np.tile([-np.inf, np.inf, -np.inf, np.inf], (len(corners), 1))
    steps[:, [minus, plus]] = sign * corners
    return steps


def _places(points: Floats, limits: Range) -> tuple[int, int]:
    """The first place that the range needs, and the one after the last."""
    first, last = (
        int(np.searchsorted(points[1:-1], t) + np.searchsorted(points[1:-1], t, side="right"))
        for t in limits
    )
    return first, last + 1


def _feasible_boxes(
    judge: Judge, boxes: Indices, optimistic: bool, without_diagonal: bool
) -> Indices:
    """A box is a column (p0, p1, q0, q1): x- has places p0 to p1 - 1, and x+ has q0 to q1 - 1."""
    found, parts = [], _FIRST_SPLIT
    while boxes.size:
        boxes = _split(boxes, parts)
        p0, p1, q0, q1 = boxes
        smallest, largest = (np.array([[p1, q0], [p0, q1]]) + 1) // 2
        single = (p1 - p0 == 1) & (q1 - q0 == 1)
        # Positive terms gain from a larger window, and negative ones from a smaller.
        at_best = single & (not optimistic)
        asked = ~at_best
        at_best[asked] = judge.reaches(largest[:, asked], smallest[:, asked])
        at_worst = at_best & single & optimistic
        asked = at_best & ~at_worst
        at_worst[asked] = judge.reaches(smallest[:, asked], largest[:, asked])
        found.append(boxes[:, at_worst])
        boxes, parts = boxes[:, at_best & ~at_worst & ~single], _SPLIT
        if without_diagonal and not optimistic:
            boxes = _without_bare_diagonal(judge, boxes)
    return np.hstack(found)


def _without_bare_diagonal(judge: Judge, boxes: Indices) -> Indices:
    """Drop the boxes on the diagonal in which only x- = x+ is feasible.

    Subdividing would find that out too, but only at the finest level. Any other window of such a
    box touches one of its cells, so it is enough that each cell alone spoils the largest window.
    """
    p0, p1, q0, q1 = boxes
    on_diagonal = np.flatnonzero(q0 < p1)
    start, stop = (p0[on_diagonal] + 1) // 2, (q1[on_diagonal] + 1) // 2
    owner = np.repeat(np.arange(len(start)), stop - start)
    cell = start[owner] + np.arange(len(owner)) - np.searchsorted(owner, owner)
    hopeful = judge.reaches(np.array([start, stop])[:, owner], np.array([cell, cell + 1]))
    return np.delete(boxes, np.delete(on_diagonal, owner[hopeful]), axis=1)


def _split(boxes: Indices, parts: int) -> Indices:
    if boxes.shape[1] * parts**2 > _MOST_BOXES:
        raise InputError(
            "the boundary of the feasible region is too long for formulation='frontier' on this "
            "grid; use a larger delta, or formulation='tight'."
        )
    shares = np.arange(parts + 1)[:, None]
    p = boxes[0] + (boxes[1] - boxes[0]) * shares // parts
    q = boxes[2] + (boxes[3] - boxes[2]) * shares // parts
    sides = np.broadcast_arrays(p[:-1, None], p[1:, None], q[None, :-1], q[None, 1:])
    p0, p1, q0, q1 = sides
    keep = (p0 < p1) & (q0 < q1) & (p0 < q1)
    return np.stack([side[keep] for side in sides])
