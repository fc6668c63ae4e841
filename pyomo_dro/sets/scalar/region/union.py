"""A region as a union of convex parts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices

Range = tuple[float, float]
ANYWHERE: Range = (-np.inf, np.inf)


class Region(NamedTuple):
    """Each part is the convex hull of its boxes, cut by x- <= x+.

    A box is a row (least x-, greatest x-, least x+, greatest x+), and its windows back a rhs up to
    its level. The boxes of a part are open on the same sides.
    """

    boxes: Floats
    levels: Floats
    part: Indices  # of each box; rising from 0
    diagonal: float | None = None  # the level that every x- = x+ backs, if any

    @classmethod
    def of_boxes(cls, boxes: Floats, level: float, diagonal: bool = False) -> "Region":
        count = len(boxes)
        return cls(boxes, np.full(count, level), np.arange(count), level if diagonal else None)

    @classmethod
    def of_parts(cls, parts: Sequence[Floats], level: float, diagonal: bool = False) -> "Region":
        boxes = np.concatenate(parts) if parts else np.empty((0, 4))
        part = np.arange(len(parts)).repeat([len(members) for members in parts])
        return cls(boxes, np.full(len(boxes), level), part, level if diagonal else None)

    @classmethod
    def union(cls, regions: Sequence["Region"]) -> "Region":
        offsets = np.cumsum([0, *(region.part_count for region in regions)])
        return cls(
            np.concatenate([np.empty((0, 4)), *(region.boxes for region in regions)]),
            np.concatenate([[], *(region.levels for region in regions)]),
            np.concatenate(
                [offsets[:0], *(r.part + k for r, k in zip(regions, offsets[:-1], strict=True))]
            ),
            max((r.diagonal for r in regions if r.diagonal is not None), default=None),
        )

    @property
    def part_count(self) -> int:
        return int(self.part[-1]) + 1 if len(self.part) else 0

    @property
    def is_empty(self) -> bool:
        return not len(self.boxes) and self.diagonal is None

    def at_level(self, level: float) -> "Region":
        """Return the same windows, said to back this level."""
        diagonal = None if self.diagonal is None else level
        return self._replace(levels=np.full(len(self.boxes), level), diagonal=diagonal)

    def only(self, kept: Flags) -> "Region":
        """Return the region of some of the boxes."""
        part = np.unique(self.part[kept], return_inverse=True)[1]
        return Region(self.boxes[kept], self.levels[kept], part, self.diagonal)

    def within(self, low: float, high: float, optimistic: bool = False) -> "Region":
        """Return the region with no finite side outside [low, high].

        A box beyond is dropped, or pulled in if `optimistic`.
        """
        sides = self.boxes[np.isfinite(self.boxes)].tolist()
        if not sides or low <= min(sides) <= max(sides) <= high:
            return self
        beyond = (self.boxes[:, ::2].max(axis=1) > high) | (self.boxes[:, 1::2].min(axis=1) < low)
        region = self if optimistic or not beyond.any() else self.only(~beyond)
        boxes = region.boxes
        return region._replace(boxes=np.where(np.isinf(boxes), boxes, boxes.clip(low, high)))

    def shrunk(self, share: float, spread: float) -> "Region":
        """Move each side inwards by this share of its size or of `spread`, if it has room."""
        finite = np.where(np.isinf(self.boxes), 0, self.boxes)
        size = np.clip(np.abs(finite), spread, 100 * spread)
        boxes = self.boxes + share * size * [1, -1, 1, -1]
        has_room = np.repeat(boxes[:, ::2] <= boxes[:, 1::2], 2, axis=1)
        return self._replace(boxes=np.where(has_room, boxes, self.boxes))

    def parts(self, level: float = -np.inf) -> list[Floats]:
        """Return the boxes of each part, as far as they back this level."""
        backs = self.levels >= level
        cuts = np.flatnonzero(np.diff(self.part[backs])) + 1
        return np.split(self.boxes[backs], cuts) if backs.any() else []


def quadrants(lo: Floats, hi: Floats, sign: int) -> Floats:
    """Return the boxes of all windows that contain [lo, hi] (sign 1), or lie in it (sign -1)."""
    boxes = np.empty((len(lo), 4))
    boxes[:] = -np.inf, np.inf, -np.inf, np.inf
    boxes[:, 1 if sign > 0 else 0], boxes[:, 2 if sign > 0 else 3] = lo, hi
    return boxes
