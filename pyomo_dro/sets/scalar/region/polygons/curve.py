"""The region of one variable end and a rhs that can change, as polygons in their plane."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.sets.scalar.region.feasibility import Sum, only_sign, sum_range
from pyomo_dro.sets.scalar.region.grid import STEP_CELLS, default_step
from pyomo_dro.sets.scalar.region.polygons.convex import convex_arcs
from pyomo_dro.sets.scalar.region.scale import Scale, landmarks, scale_of
from pyomo_dro.sets.scalar.region.union import ANYWHERE, Range, Region
from pyomo_dro.sets.scalar.worst_case.cache import kept_with_family
from pyomo_dro.sets.scalar.worst_case.family import Term, Windows
from pyomo_dro.tolerances import CURVE_TOLERANCE, GUARD

_NEGLIGIBLE = 2e-7  # of the weights' sum; a solver cannot tell such levels apart
_FARTHEST = 1e6  # in spreads
_MOST_POINTS = 300_000
_MIXED_EFFORT = 16  # steps of tightening; with mixed signs, more cost seconds and gain little


@kept_with_family(256)
def curve_region(
    terms: tuple[Term, ...],
    minus: Range,
    plus: Range,
    levels: Range,
    tolerance: float = CURVE_TOLERANCE,
    optimistic: bool = False,
) -> Region:
    """Return polygons under the worst sum's graph, in the plane of one variable end and the rhs.

    If `optimistic`, they hold all that lies under the graph instead.
    """
    curve = _Curve(terms, minus, plus, levels, optimistic)
    tolerance = max(tolerance, 0 if optimistic else 2 * curve.scale.precision)
    edges, heights = curve.steps(0.3 * tolerance)
    is_far = np.zeros(len(heights), dtype=bool)
    if not curve.rises:
        edges, heights, is_far = curve.with_far_steps_merged(edges, heights, 0.3 * tolerance)
    is_useful = curve.is_useful(edges, heights)
    far, useful = np.flatnonzero(is_useful & is_far), np.flatnonzero(is_useful & ~is_far)
    regions = [curve.part(edges[[k]], edges[[k + 1]], heights[[k]]) for k in far]
    for run in np.split(useful, np.flatnonzero(np.diff(useful) > 1) + 1) if useful.size else []:
        inner = run[(run > 0) & (run < len(heights) - 1)]
        arcs = []
        if inner.size:
            x = edges[inner[0] : inner[-1] + 2]
            if curve.rises and not optimistic:  # the highest step goes on, so it is not cut off
                x = x.copy()
                end = -1 if curve.rises > 0 else 0
                x[end] += curve.rises * 0.01 * curve.unit_of(x[[end]], heights[:1])[0, 0]
            unit = curve.unit_of(x, np.r_[heights[inner], heights[inner[-1]]])
            arcs = convex_arcs(x, -heights[inner], unit, 0.6 * tolerance, below=optimistic)
        if arcs and curve.rises and not optimistic:
            end = -1 if curve.rises > 0 else 0
            arcs[end] = _continued(arcs[end][:, :: curve.rises], -heights[inner[end]])[
                :, :: curve.rises
            ]
        regions += [curve.part(x, x, -y) for x, y in arcs]
        for k in {0, len(heights) - 1} & {run[0], run[-1]}:
            # With one sign, the parts before it already stretch to infinity.
            if optimistic or not arcs or curve.rises != (1 if k else -1):
                regions.append(curve.part(edges[[k]], edges[[k + 1]], heights[[k]]))
    return Region.union(regions)


def _continued(arc: Floats, height: float) -> Floats:
    """Continue an arc that ends short of its last step's height, straight on until it is there."""
    (x0, x1), (y0, y1) = arc[:, -2:]
    if height < y1 < y0 and y1 - height < y0 - y1:
        arc[:, -1] = x1 + (x1 - x0) * (height - y1) / (y1 - y0), height
    return arc


class _Curve:
    """The worst sum as a function of the one variable end."""

    def __init__(
        self, terms: tuple[Term, ...], minus: Range, plus: Range, levels: Range, optimistic: bool
    ) -> None:
        self._terms, self._optimistic = terms, optimistic
        self._moves_plus = plus == ANYWHERE
        self._other = minus[0] if self._moves_plus else plus[0]
        self.rises = only_sign(terms) * (1 if self._moves_plus else -1)  # 0 if it may do both
        self.scale: Scale = scale_of(terms)
        self._floor, self._top = sum_range(terms)
        self._size = self._top - self._floor
        # A little past the highest level, so that fitting the curve does not lose that one.
        high = min(levels[1], self._top)
        self._levels = levels[0], high + 0.02 * (self._top - high)

    def unit_of(self, x: Floats, level: Floats) -> Floats:
        nearest = np.minimum.reduce([np.abs(x - family.centre) for _, family in self._terms])
        distance = np.maximum(nearest, self.scale.spread / 4)
        if not self.rises:
            return np.array([distance, np.full(len(x), self._size / 2)])
        room = np.minimum(level - self._floor + 0.1 * self._size, self._top - level)
        return np.array([distance / 2, room + 1e-4 * self._size / 2])

    def steps(self, tolerance: float) -> tuple[Floats, Floats]:
        """Edges from -inf to inf, and between them the least value; or the greatest."""
        x = self._first_points()
        values = self._values(x)
        needs_many_lps = not (self.scale.is_exact or self.rises)
        most = _MOST_POINTS // (20 if needs_many_lps else 1)
        for _ in range(12):
            worst, best = self._per_step(values)
            width, rise = np.diff(x), best - worst
            unit = self.unit_of(x[:-1], worst)
            unit = np.minimum(unit, self.unit_of(x[1:], best))
            loss = rise / (unit[1] + (rise / width * unit[0] if self.rises else 0))
            parts = np.ceil(np.minimum(1.2 * loss / tolerance, 64)).astype(np.intp)
            finest = np.maximum(tolerance * unit[0] / 16, self.scale.finest)
            matters = (best >= self._levels[0]) & (worst <= self._levels[1]) & (width > finest)
            parts[~matters | (loss <= tolerance) | self._is_guard(x)] = 1
            if (excess := (parts.sum() - len(parts)) / max(most - len(parts), 1)) > 1:
                parts = np.maximum(parts / excess, 1).astype(np.intp)
            if parts.sum() == len(parts):
                break
            step = np.repeat(np.arange(len(parts)), parts - 1)
            along = (np.arange(len(step)) - np.searchsorted(step, step) + 1) / parts[step]
            new = x[step] + along * width[step]
            x, index = np.unique(np.r_[x, new], return_index=True)
            values = np.hstack([values, self._values(new)])[:, index]
        limits = self._values(np.array([-np.inf, np.inf]))
        values = np.hstack([limits[:, :1], values, limits[:, 1:]])
        heights = self._per_step(values)[self._optimistic] + 1e-12 * self._size
        if self.rises and not self._optimistic:  # a proof holds for all larger windows too
            heights = np.maximum.accumulate(heights[:: self.rises])[:: self.rises]
        return np.r_[-np.inf, x, np.inf], heights

    def with_far_steps_merged(
        self, edges: Floats, heights: Floats, tolerance: float
    ) -> tuple[Floats, Floats, Flags]:
        """Edges and heights, and whether each step lies far from all mass and is a part alone.

        A polygon that ran out to such a step, or on to the next term, would have a far corner.
        """
        is_far = np.ones(len(heights), dtype=bool)
        for _, family in self._terms:
            low, high = family.core
            room = 2 * max(high - low, self.scale.spread)
            is_far &= (edges[:-1] < low - room) | (edges[1:] > high + room)
        starts, least, most = [], np.inf, -np.inf
        for k, (height, far) in enumerate(zip(heights.tolist(), is_far.tolist(), strict=True)):
            least, most = min(least, height), max(most, height)
            if not (k and far and is_far[k - 1] and most - least <= tolerance * self._size / 2):
                starts.append(k)
                least = most = height
        merged = (np.maximum if self._optimistic else np.minimum).reduceat(heights, starts)
        return np.r_[edges[starts], np.inf], merged, is_far[starts]

    def is_useful(self, edges: Floats, heights: Floats) -> Flags:
        useful = heights >= self._levels[0]
        useful &= edges[1:] >= self._other if self._moves_plus else edges[:-1] <= self._other
        if self.rises and not self._optimistic:
            # Stop where the highest level is met, or where next to nothing is left to gain.
            ordered = heights[:: self.rises]
            far = np.abs(edges[1:-1][:: self.rises] - self.scale.centre) > 50 * self.scale.spread
            enough = ordered >= min(self._levels[1], ordered[-1])
            enough[1:] |= far & (ordered[1:] >= ordered[-1] - _NEGLIGIBLE * self._size)
            enough &= useful[:: self.rises]
            useful[:: self.rises][np.argmax(enough) + 1 :] = False
        return useful

    def part(self, start: Floats, end: Floats, levels: Floats) -> Region:
        if self.rises:  # larger windows are as good, so keep only the vertices that gain
            order = slice(None, None, self.rises)
            ordered = levels[order]
            gains = (ordered > np.maximum.accumulate(np.r_[-np.inf, ordered[:-1]]))[order]
            start, end, levels = start[gains], end[gains], levels[gains]
        boxes = np.tile([*ANYWHERE, *ANYWHERE], (len(levels), 1))
        column = 2 * self._moves_plus
        if self.rises >= 0:
            boxes[:, column] = start
        if self.rises <= 0:
            boxes[:, column + 1] = end
        return Region(boxes, levels, np.zeros(len(levels), dtype=np.intp))

    def _first_points(self) -> Floats:
        scale, x = self.scale, landmarks(self._terms)
        x = x[
            (x > scale.low - _FARTHEST * scale.spread) & (x < scale.high + _FARTHEST * scale.spread)
        ]
        atoms = [
            term.family.breaks for term in self._terms if term.sign < 0 and term.family.has_atoms
        ]
        other = [self._other] if math.isfinite(self._other) else []
        self._atoms = np.unique(np.concatenate([[], *atoms, other if atoms else []]))
        self._guard = GUARD * default_step(self._terms, STEP_CELLS)
        x = np.r_[x, other, self._atoms - self._guard, self._atoms + self._guard]
        return np.unique(np.r_[x, x.min() - scale.spread, x.max() + scale.spread])

    def _is_guard(self, x: Floats) -> Flags:
        """Tell which steps lie beside an atom.

        They stay whole, as the windows that miss it are open.
        """
        beside = np.isin(x[:-1], self._atoms) | np.isin(x[1:], self._atoms)
        return beside & (not self._optimistic)

    def _values(self, x: Floats) -> Floats:
        """Return the positive terms' sum at each x, and the negative terms', as rows."""
        other = np.full(len(x), self._other)
        windows = Windows.between(*((other, x) if self._moves_plus else (x, other)))

        def settles(lower: Floats, upper: Floats, calls: Iterator[int]) -> Flags:
            if not self.rises and next(calls) % _MIXED_EFFORT == _MIXED_EFFORT - 1:
                return np.ones(len(lower), dtype=bool)
            # With one sign, a level near the top must be known to a share of its risk.
            risk = self._top - lower if self.rises else self._size
            return upper - lower <= max(1e-4, 3 * self.scale.precision) * risk + 1e-9 * self._size

        values = []
        for sign in (1, -1):
            total = Sum([term for term in self._terms if term.sign == sign], x, self._optimistic)
            bounds = total.enclose(windows, windows, partial(settles, calls=itertools.count()))
            values.append(bounds[int(self._optimistic)])
        return np.array(values)

    def _per_step(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the least and greatest sum on each step.

        Positive terms gain from a larger window.
        """
        smaller, larger = values[:, :-1], values[:, 1:]
        if not self._moves_plus:
            smaller, larger = larger, smaller
        return smaller[0] + larger[1], larger[0] + smaller[1]
