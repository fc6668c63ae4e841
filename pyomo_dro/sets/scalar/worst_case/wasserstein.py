"""The type-1 Wasserstein ball around a sample."""

import math
from functools import cached_property

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.scalar.worst_case.bulk import bulk_of
from pyomo_dro.sets.scalar.worst_case.family import (
    Bounds,
    Distribution,
    Enclosure,
    Family,
    Windows,
    area_under_steps,
    facing,
    finite_ends,
)

_BISECTIONS = 44
_FAR_BREAKS = 50


class WassersteinFamily(Family):
    """All laws into which the sample can be moved over a mean distance of at most `radius`.

    To change P(window) the adversary moves the points nearest to an end across it, until the
    budget B = n * radius is spent. With distances d_i, the number that can be moved is

        min over c > 0 of (B + sum of max(c - d_i, 0)) / c,

    where every c gives a safe bound, and the distance of the last point moved gives the true one.
    A point of probability p counts as n p points.
    """

    def __init__(
        self,
        sample: Floats,
        radius: float,
        support: tuple[float, float],
        mass: Floats | None = None,
    ) -> None:
        """Take a sorted `sample`, with its probabilities in `mass` unless they are equal."""
        self._counts = np.ones(len(sample)) if mass is None else mass * len(sample)
        self._before = np.r_[0, np.cumsum(self._counts, dtype=np.longdouble)].astype(float)
        self._sample, self._budget, self.support = sample, radius * len(sample), support
        (low, high), spread = bulk_of(sample, self._before / len(sample))
        self.core = max(low - 10 * radius, support[0]), min(high + 10 * radius, support[1])
        self.spread = spread + radius
        self.jumps = finite_ends(support) if radius else np.unique(sample)
        # Summed outwards from the mass, so that a far draw spoils no digit of the sums near it.
        anchor = int(np.searchsorted(sample, (low + high) / 2))
        self._origin = float(sample[anchor])
        before, after = np.split((sample - self._origin) * self._counts, [anchor])
        self._running = np.r_[-np.cumsum(before[::-1])[::-1], 0, np.cumsum(after)]

    @cached_property
    def breaks(self) -> Floats:
        """The breaks, with some draws from outside the core, since a grid is coarse there or
        ends."""
        found = [super().breaks]
        for far in (
            self._sample[self._sample < self.core[0]],
            self._sample[self._sample > self.core[1]],
        ):
            found.append(far[np.linspace(0, len(far) - 1, min(len(far), _FAR_BREAKS)).astype(int)])
        # Rounding may hide the spread beside an outermost draw, and a search must get past that.
        outermost = self._sample[[0, -1]]
        step = 64 * np.spacing(np.abs(outermost))
        is_hidden = (step > self.spread) & (self._budget > 0)
        found.append((outermost + step * [-1, 1]).clip(*self.support)[is_hidden])
        return np.unique(np.concatenate(found))

    def bounds(self, sign: int, points: Floats, fine: bool = False) -> Bounds:
        def enclose(windows: Windows) -> Enclosure:
            lo, hi = windows.values
            count = self._count(sign, *self._reachable(sign, lo, hi))
            misses = (lo > hi) | (lo > self.support[1]) | (hi < self.support[0])
            value = np.where(misses, 0.0, sign * count / len(self._sample))
            value = np.maximum(value, value.round(13))  # 0.1 + 0.7 must reach a level of 0.8
            return Enclosure(value, value)

        return enclose

    def worst_distribution(self, sign: int, lo: float, hi: float) -> Distribution:
        sample, size = self._sample, len(self._sample)
        exits = np.ravel(self._reachable(sign, np.array([lo]), np.array([hi])))
        distance = np.abs(sample[:, None] - exits)
        target = (np.nextafter(exits, [-np.inf, np.inf]) if sign > 0 else exits)[
            distance.argmin(axis=1)
        ]
        movable = ((lo <= sample) & (sample <= hi)) == (sign > 0)
        movable &= np.isfinite(target) & (self._budget > 0)
        movable &= lo <= self.support[1] and hi >= self.support[0]
        order = np.flatnonzero(movable)[np.argsort(distance.min(axis=1)[movable])]
        cost = (distance.min(axis=1) * self._counts)[order]
        moved = np.zeros(size)
        left_over = self._budget - (np.cumsum(cost) - cost)
        moved[order] = np.where(left_over >= cost, 1, left_over.clip(0) / (cost + (cost == 0)))
        places, index = np.unique(np.r_[sample, target[order]], return_inverse=True)
        moved *= self._counts
        mass = np.bincount(index, np.r_[self._counts - moved, moved[order]]) / size
        attained = sign < 0 or not order.size or cost.sum() < self._budget
        return Distribution.of_uniforms(
            places[mass > 0], places[mass > 0], mass[mass > 0], attained
        )

    def shortage(self, side: int, y: Floats, precision: float) -> Floats:
        """Return rows of lower and upper bounds on the shortage past each y.

        For every y it is worst to move the top of the sample to the support's end.
        """
        end, size = facing(side, self.support)[1], len(self._sample)
        points, counts = side * self._sample[::side], self._counts[::side]
        escaped = self._budget / size
        if math.isfinite(end):
            cost = (end - points) * counts
            left_over = self._budget - np.r_[np.cumsum(cost[:0:-1])[::-1], 0]
            moved = counts * np.clip(left_over, 0, cost) / (cost + (cost == 0))
            points, counts, escaped = np.r_[points, end], np.r_[counts - moved, moved.sum()], 0
        heights = np.cumsum(counts[:0:-1])[::-1] / size
        return np.array([area_under_steps(points, heights, y) + escaped] * 2)

    def _reachable(self, sign: int, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
        """Return the ends of each window, with those that no point can leave through made open.

        No point can leave through an end that lies on or past the support's.
        """
        if sign < 0:
            return lo, hi
        start, end = self.support
        return np.where(lo <= start, -np.inf, lo), np.where(hi >= end, np.inf, hi)

    def _count(self, sign: int, lo: Floats, hi: Floats) -> Floats:
        """Return how many points the window holds at worst."""
        sample = self._sample
        first, last = np.searchsorted(sample, lo), np.searchsorted(sample, hi, side="right")
        before = self._before
        inside = np.maximum(before[last] - before[first], 0)
        if not self._budget:
            return inside
        has_exit = np.isfinite(lo) | np.isfinite(hi)
        # An open end is as good as one that no budget reaches.
        far = 4e12 * (self._budget + (sample[-1] - sample[0]) + math.ulp(self._origin))
        lo, hi = (np.clip(end, self._origin - far, self._origin + far) for end in (lo, hi))
        middle = np.searchsorted(sample, lo + (hi - lo) / 2).clip(first, np.maximum(first, last))

        def within(c: Floats) -> tuple[Floats, Floats]:
            """Return how many points are nearer than c to their end, and their distances' sum."""
            if sign > 0:
                below = np.searchsorted(sample, lo + c).clip(first, middle)
                above = np.searchsorted(sample, hi - c, side="right").clip(middle, last)
            else:
                below = np.minimum(np.searchsorted(sample, lo - c, side="right"), first)
                above = np.maximum(np.searchsorted(sample, hi + c), last)
            cost = self._offsets(first, below, lo) + self._offsets(last, above, hi)
            return np.abs(before[below] - before[first]) + np.abs(
                before[above] - before[last]
            ), cost

        # Each point within B / n can be moved, so c is at least that.
        cheap = np.full(len(lo), math.log(self._budget / len(sample)))
        dear = np.full(len(lo), math.log(4 * far))
        for _ in range(_BISECTIONS):
            trial = (cheap + dear) / 2
            affordable = within(np.exp(trial))[1] <= self._budget
            cheap, dear = np.where(affordable, trial, cheap), np.where(affordable, dear, trial)
        c = np.exp(cheap)
        number, cost = within(c)
        moved = np.where(has_exit, number + (self._budget - cost) / c, 0)
        return np.clip(inside - sign * moved, 0, len(sample))

    def _offsets(self, start: Indices, stop: Indices, end: Floats) -> Floats:
        """Return the sum of the distances to `end`, of the points between two indices in either
        order.
        """
        count = self._before[stop] - self._before[start]
        return np.abs(self._running[stop] - self._running[start] - count * (end - self._origin))
