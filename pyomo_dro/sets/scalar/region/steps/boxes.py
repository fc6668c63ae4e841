"""The feasible region in the (x-, x+) plane, found by subdividing boxes.

With n grid points, an end has 2n + 1 places: place 2k + 1 is point k, and the even places are the
closed stretches before, between and after the points. `points` is the grid with an infinity at
each side, so the places from p up to but not including q run from points[(p + 1) // 2] to
points[(q + 1) // 2].
"""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.region.feasibility import FeasibilityTest, Inequality, only_sign
from pyomo_dro.sets.scalar.region.polygons.staircase import undominated
from pyomo_dro.sets.scalar.region.steps.rectangles import Slab, cover, slabs_of
from pyomo_dro.sets.scalar.region.union import ANYWHERE, Range, Region, quadrants
from pyomo_dro.sets.scalar.worst_case.cache import kept_with_family
from pyomo_dro.sets.scalar.worst_case.family import Windows

_FIRST_SPLIT = 16
_SPLIT = 4
_MOST_BOXES = 8_000_000
_SMALL_GRID = 600
_EXACT_WINDOWS = 40  # on a small grid, so many doubtful windows get their exact worst case

Holds = Callable[[Indices, Indices], Flags]  # from the windows of positive and of negative terms


def padded(edges: Floats) -> Floats:
    return np.r_[-np.inf, edges, np.inf]


def feasible_region(
    inequalities: Sequence[Inequality],
    edges: Floats,
    minus: Range = ANYWHERE,
    plus: Range = ANYWHERE,
    optimistic: bool = False,
) -> Floats:
    """Rectangles as rows (least x-, greatest x-, least x+, greatest x+), to be cut by x- <= x+.

    All their windows meet every inequality. If `optimistic`, they hold all such windows instead.
    Only ends within `minus` and `plus` are looked at.
    """
    return _rectangles(tuple(inequalities), edges.tobytes(), minus, plus, optimistic)


def stepped_region(
    inequalities: Sequence[Inequality],
    edges: Floats,
    minus: Range = ANYWHERE,
    plus: Range = ANYWHERE,
    optimistic: bool = False,
) -> Region:
    """Return `feasible_region` with its diagonal, at the level of the first inequality."""
    rectangles = feasible_region(inequalities, edges, minus, plus, optimistic)
    return Region.of_boxes(rectangles, inequalities[0].rhs, point_windows_hold(inequalities))


def feasible_slabs(
    inequalities: Sequence[Inequality],
    edges: Floats,
    minus: Range = ANYWHERE,
    plus: Range = ANYWHERE,
    optimistic: bool = False,
) -> list[Slab]:
    points = padded(edges)
    whole = np.array([*_places(points, minus), *_places(points, plus)])[:, None]
    without_diagonal = point_windows_hold(inequalities)
    exact_windows = _EXACT_WINDOWS if len(points) <= _SMALL_GRID else 0
    test = FeasibilityTest(inequalities, points, optimistic, exact_windows, shared=True)

    def holds(positive: Indices, negative: Indices) -> Flags:
        windows = np.array([positive, negative])
        if minus[1] == -np.inf:  # an open end lies at infinity, not anywhere before the grid
            windows[:, 0] = 0
        if plus[0] == np.inf:
            windows[:, 1] = len(points) - 1
        return test.holds(Windows(points, windows[0]), Windows(points, windows[1]))

    return slabs_of(_feasible_boxes(holds, whole, optimistic, without_diagonal), without_diagonal)


def excluded_boxes(inequality: Inequality, edges: Floats) -> Indices:
    """Large boxes of places, as rows (p0, p1, q0, q1), that cover all that is not proven."""
    size, has_diagonal = 2 * len(edges) + 1, point_windows_hold([inequality])
    proven = feasible_slabs([inequality], edges)
    runs_at = {p: runs for start, stop, runs in proven for p in range(start, stop)}
    slabs = []
    for p in range(size):
        deadline.check()
        is_proven = np.zeros(size, dtype=bool)
        is_proven[p] = has_diagonal
        for low, top in runs_at.get(p, ()):
            is_proven[max(low, p) : top] = True
        gaps = np.flatnonzero(np.diff(is_proven, prepend=True, append=True)).reshape(-1, 2).tolist()
        slabs.append(Slab(p, p + 1, [(low, top) for low, top in gaps if top > p]))
    return cover(slabs)


def point_windows_hold(inequalities: Sequence[Inequality]) -> bool:
    """Return whether every x- = x+ is feasible. `feasible_region` leaves that diagonal out."""
    return all(
        rhs <= 0 and all(term.sign > 0 or not term.family.has_atoms for term in terms)
        for terms, rhs in inequalities
    )


@kept_with_family(256)
def _rectangles(
    inequalities: tuple[Inequality, ...], key: bytes, minus: Range, plus: Range, optimistic: bool
) -> Floats:
    edges = np.frombuffer(key)
    places = cover(feasible_slabs(inequalities, edges, minus, plus, optimistic))
    rectangles = padded(edges)[(places + 1) // 2]
    if sign := only_sign([term for inequality in inequalities for term in inequality.terms]):
        rectangles = _staircase(rectangles, sign)
    rectangles.flags.writeable = False
    return rectangles


def _staircase(rectangles: Floats, sign: int) -> Floats:
    """Find the boxes for terms of one sign, where all larger (or all smaller) windows are safe.

    Bounds from a coarse LP can be ragged; this evens them out, and leaves two sides open.
    """
    lo, hi = rectangles[:, [1, 2] if sign > 0 else [0, 3]].T
    u, v = undominated(sign * np.array([-lo, hi]))
    return quadrants(-sign * u, sign * v, sign)


def _places(points: Floats, limits: Range) -> tuple[int, int]:
    """Return the first place that the range needs, and the one after the last."""
    first, last = (
        int(np.searchsorted(points[1:-1], t) + np.searchsorted(points[1:-1], t, side="right"))
        for t in limits
    )
    return first, last + 1


def _feasible_boxes(
    holds: Holds, boxes: Indices, optimistic: bool, without_diagonal: bool
) -> Indices:
    """Return the feasible boxes as columns (p0, p1, q0, q1).

    In one, x- has the places p0 to p1 - 1, and x+ has q0 to q1 - 1.
    """
    feasible, parts = [], _FIRST_SPLIT
    while boxes.size:
        boxes = _split(boxes, parts)
        p0, p1, q0, q1 = boxes
        smallest, largest = (np.array([[p1, q0], [p0, q1]]) + 1) // 2
        single = (p1 - p0 == 1) & (q1 - q0 == 1)
        # Positive terms gain from a larger window, and negative ones from a smaller.
        at_best = single & (not optimistic)
        asked = ~at_best
        at_best[asked] = holds(largest[:, asked], smallest[:, asked])
        at_worst = at_best & single & optimistic
        asked = at_best & ~at_worst
        at_worst[asked] = holds(smallest[:, asked], largest[:, asked])
        feasible.append(boxes[:, at_worst])
        boxes, parts = boxes[:, at_best & ~at_worst & ~single], _SPLIT
        if without_diagonal and not optimistic:
            boxes = _without_bare_diagonal(holds, boxes)
    return np.hstack(feasible)


def _without_bare_diagonal(holds: Holds, boxes: Indices) -> Indices:
    """Drop the boxes on the diagonal in which only x- = x+ is feasible.

    Subdividing would find that out too, but only at the finest level. Any other window of such a
    box touches one of its cells, so it is enough that each cell alone spoils the largest window.
    """
    p0, p1, q0, q1 = boxes
    on_diagonal = np.flatnonzero(q0 < p1)
    start, stop = (p0[on_diagonal] + 1) // 2, (q1[on_diagonal] + 1) // 2
    owner = np.repeat(np.arange(len(start)), stop - start)
    cell = start[owner] + np.arange(len(owner)) - np.searchsorted(owner, owner)
    hopeful = holds(np.array([start, stop])[:, owner], np.array([cell, cell + 1]))
    return np.delete(boxes, np.delete(on_diagonal, owner[hopeful]), axis=1)


def _split(boxes: Indices, parts: int) -> Indices:
    if boxes.shape[1] * parts**2 > _MOST_BOXES:
        raise InputError(
            "the boundary of the feasible region is too long for formulation='frontier' on this "
            "grid; use a larger delta, or none."
        )
    shares = np.arange(parts + 1)[:, None]
    p = boxes[0] + (boxes[1] - boxes[0]) * shares // parts
    q = boxes[2] + (boxes[3] - boxes[2]) * shares // parts
    sides = np.broadcast_arrays(p[:-1, None], p[1:, None], q[None, :-1], q[None, 1:])
    p0, p1, q0, q1 = sides
    keep = (p0 < p1) & (q0 < q1) & (p0 < q1)
    return np.stack([side[keep] for side in sides])
