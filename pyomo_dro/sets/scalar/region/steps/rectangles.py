"""Cover a union of boxes exactly, with few and large rectangles."""

import itertools
from typing import NamedTuple

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Indices

Run = tuple[int, int]


class Slab(NamedTuple):
    """Places of x- over which the feasible runs of x+ stay the same."""

    start: int
    stop: int
    runs: list[Run]


def cover(slabs: list[Slab]) -> Indices:
    """Overlapping rectangles, as rows (p0, p1, q0, q1), with the union of the slabs."""
    first = _extent(slabs, range(len(slabs)), -1)
    last = _extent(slabs, range(len(slabs) - 1, -1, -1), 1)
    rectangles = {(slabs[first[key]].start, slabs[last[key]].stop, *key[1]) for key in first}
    return np.array(sorted(rectangles), dtype=np.intp).reshape(-1, 4)


def slabs_of(boxes: Indices, without_diagonal: bool) -> list[Slab]:
    """Return the union of disjoint boxes.

    Places with q < p mean x+ < x-, and are filled in wherever that makes a run longer.
    """
    # A corner that an even number of boxes share is no corner of their union.
    p0, p1, q0, q1 = boxes.astype(np.int64)
    size = int(q1.max(initial=0)) + 1
    corners = np.concatenate([p * size + q for p in (p0, p1) for q in (q0, q1)])
    corners, repeats = np.unique(corners, return_counts=True)
    p_of, q_of = np.divmod(corners[repeats % 2 == 1], size)
    starts, first_corner = np.unique(p_of, return_index=True)
    toggles = q_of.tolist()
    slabs = []
    borders: set[int] = set()
    for (start, stop), (i, j) in zip(
        itertools.pairwise(starts.tolist()), itertools.pairwise(first_corner.tolist()), strict=True
    ):
        deadline.check()
        borders.symmetric_difference_update(toggles[i:j])
        ordered = sorted(borders)
        least_top = start + 1 if without_diagonal and start % 2 else start
        runs = [
            (0 if low <= start else low, top)
            for low, top in zip(ordered[::2], ordered[1::2], strict=True)
            if top > least_top
        ]
        slabs.append(Slab(start, stop, runs))
    return slabs


def _extent(slabs: list[Slab], order: range, step: int) -> dict[tuple[int, Run], int]:
    """Find for each run of each slab the farthest slab in one direction that still contains it."""
    extent: dict[tuple[int, Run], int] = {}
    for index in order:
        deadline.check()
        for run in slabs[index].runs:
            farthest = index
            while 0 <= (beside := farthest + step) < len(slabs):
                wider = [r for r in slabs[beside].runs if r[0] <= run[0] and run[1] <= r[1]]
                if not wider:
                    break
                farthest = extent[beside, wider[0]]
            extent[index, run] = farthest
    return extent
