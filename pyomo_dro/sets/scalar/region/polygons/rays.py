"""Find where rays in the plane of windows enter the feasible region.

With terms of one sign, a window stays feasible as it grows (or shrinks). So a ray has one
crossing, which a search on many sections at once brackets in a few rounds.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.sets.scalar.region.feasibility import FeasibilityTest, Inequality, sum_range
from pyomo_dro.sets.scalar.region.scale import all_jumps, landmarks, scale_of
from pyomo_dro.sets.scalar.worst_case.family import Windows

_MOST_ROUNDS = 40
_FAR_BREAK = 1e9  # in spreads
_GRID_FREE = 1e-5  # lower bounds this precise need not be made anew on the windows' very points

RayWindows = Callable[[Indices, Floats], tuple[Floats, Floats]]


class Crossings(NamedTuple):
    """Per ray, a place at which the test says no and one at which it says yes."""

    bad: Floats
    good: Floats


class RaySearch:
    """For terms of one sign. Only `good` is proven, or only `bad` if the search is optimistic."""

    def __init__(self, inequality: Inequality, optimistic: bool) -> None:
        self._inequality, self._optimistic = inequality, optimistic
        terms = inequality.terms
        self.sign, self.scale, self.jumps = terms[0].sign, scale_of(terms), all_jumps(terms)
        starts, ends = zip(*(term.family.support for term in terms), strict=True)
        self.support = min(starts), max(ends)
        floor, top = sum_range(terms)
        # Far enough out every tail rounds to 0, but only the support's end gives certainty.
        self._needs_certainty = inequality.rhs >= top - 1e-11 * (top - floor)
        self._landmarks = landmarks(terms, tails=not self._needs_certainty)
        self.farthest = self._landmarks[[0, -1]] + [-self.scale.spread, self.scale.spread]
        self._test = FeasibilityTest([inequality], self._landmarks, optimistic)
        # Most bounds cost little more for many windows than for one.
        self._windows_per_round = 48 if self.scale.precision > _GRID_FREE else 250

    def without_far_breaks(self) -> "RaySearch":
        """Return the search that stops short of fill values; this very one if there are none.

        A step of a staircase out to such a point would leave no digit for those near the mass.
        """
        scale, breaks = self.scale, np.concatenate([f.breaks for _, f in self._inequality.terms])
        low, high = scale.low - _FAR_BREAK * scale.spread, scale.high + _FAR_BREAK * scale.spread
        if not (((breaks < low) | (breaks > high)) & ~np.isin(breaks, self.support)).any():
            return self
        near = copy.copy(self)
        near._landmarks, near.jumps = (
            x[(low < x) & (x < high)] for x in (self._landmarks, self.jumps)
        )
        near.farthest = np.array([low, high])
        return near

    def holds(self, lo: Floats, hi: Floats, strictly: bool = False) -> Flags:
        windows = Windows.between(lo.ravel(), hi.ravel())
        if self.scale.precision > (0 if self._optimistic else _GRID_FREE):
            self._test = FeasibilityTest([self._inequality], windows.points, self._optimistic)
        strictly &= self.scale.is_exact and not (self._optimistic or self._needs_certainty)
        return self._test.holds(windows, windows, strictly).reshape(lo.shape)

    def along_axes(self, moving: Flags, other: Floats, precision: float) -> Crossings:
        """Move x+ (or x-, where `moving` is false) while the other end stays at `other`.

        `good` is infinite if no finite place will do, and `bad` if every place does.
        """
        towards = self.sign * np.where(moving, 1.0, -1.0)

        def windows(rays: Indices, t: Floats) -> tuple[Floats, Floats]:
            x, fixed, up = t * towards[rays, None], other[rays, None], moving[rays, None]
            return np.where(up, fixed, x), np.where(up, x, fixed)

        each, room = np.arange(len(other)), self.scale.spread
        places = np.r_[self.farthest[0], self._landmarks, self.farthest[1]]
        if len(places) * len(other) > 3 * self._windows_per_round:  # too many to try them all
            t = self._among(windows, np.where(towards[:, None] > 0, places, -places[::-1]))
        else:
            t = np.where(towards[:, None] > 0, places, -places[::-1])
        infinity = np.full(len(other), np.inf)
        crossings = self.cross(t, self.holds(*windows(each, t)), Crossings(-infinity, infinity))
        if self._needs_certainty:
            low, high = self.scale.low - room, self.scale.high + room
            outside = (crossings.good * towards < low) | (crossings.good * towards > high)
            crossings.bad[outside] = np.nextafter(crossings.good[outside], -np.inf)
        bad, good = self.narrow(windows, crossings, np.full(len(other), precision))
        rays = np.flatnonzero(np.isfinite(good) & np.isfinite(bad))
        if rays.size:
            exact = self._likely_crossings(bad[rays], good[rays], towards[rays])
            works = self.holds(*windows(rays, exact))
            # A round place just inside is as good, and is what an integer end needs.
            good[rays] = np.where(works[:, 0], exact[:, 0], good[rays])
            good[rays] = np.where(works[:, 1], np.minimum(exact[:, 1], good[rays]), good[rays])
        return Crossings(bad * towards, good * towards)

    def narrow(
        self, windows: RayWindows, indices: Crossings, precision: Floats, strictly: bool = True
    ) -> Crossings:
        """Shrink each bracket to its precision. `windows(rays, t)` gives the windows at t."""
        bad, good = indices
        for _ in range(_MOST_ROUNDS):
            with np.errstate(invalid="ignore"):
                width = good - bad
                least = np.maximum(precision, 4 * np.spacing(np.abs(good)))
                rays = np.flatnonzero((width > least) & (width < np.inf))
            if not rays.size:
                break
            needed = math.ceil(min(float((width[rays] / least[rays]).max()), 1e9))
            most = max(self._windows_per_round // len(rays), 8 if self.scale.is_exact else 4)
            sections = math.ceil(needed ** (1 / math.ceil(math.log(needed, most) - 1e-9)))
            t = bad[rays, None] + width[rays, None] * (np.arange(1, sections) / sections)
            before = Crossings(bad[rays], good[rays])
            bad[rays], good[rays] = self.cross(t, self.holds(*windows(rays, t), strictly), before)
        return Crossings(bad, good)

    def _among(self, windows: RayWindows, places: Floats) -> Floats:
        """Find for each ray the two neighbours in its row of `places` that enclose the crossing."""
        size = places.shape[1]

        def at(rays: Indices, index: Floats) -> tuple[Floats, Floats]:
            return windows(rays, places[rays[:, None], np.rint(index).astype(np.intp)])

        whole = Crossings(np.zeros(len(places)), np.full(len(places), size - 1.0))
        indices = np.rint(self.narrow(at, whole, np.full(len(places), 0.99), False)).astype(np.intp)
        return np.take_along_axis(places, indices.T, axis=1)

    def cross(self, t: Floats, holds: Flags, before: Crossings) -> Crossings:
        """Doubts can make a row of answers ragged; go by the answer that is a proof."""
        count = t.shape[1]
        if self._optimistic:
            first = np.where(holds.all(axis=1), 0, count - np.argmin(holds[:, ::-1], axis=1))
        else:
            first = np.where(holds.any(axis=1), np.argmax(holds, axis=1), count)
        t = np.concatenate([before.bad[:, None], t, before.good[:, None]], axis=1)
        rays = np.arange(len(t))
        return Crossings(t[rays, first], t[rays, first + 1])

    def _likely_crossings(self, bad: Floats, good: Floats, towards: Floats) -> Floats:
        """Return a round number and a jump in each bracket; `good` where there is none."""
        unit = 10.0 ** np.ceil(np.log10(np.maximum(good - bad, 1e-11 * self.scale.spread) * 300))
        count = np.rint(good / unit)
        likely = [np.where(unit < 1, count / np.rint(1 / np.minimum(unit, 1)), count * unit), good]
        if self.jumps.size:
            x = good * towards
            below = np.searchsorted(self.jumps, x, side="right") - 1
            index = np.where(towards > 0, below, np.searchsorted(self.jumps, x))
            likely[1] = self.jumps.take(index, mode="clip") * towards
        places = np.array(likely).T
        is_near = (bad[:, None] < places) & (places <= (good + 1e-9 * self.scale.spread)[:, None])
        return np.where(is_near, places, good[:, None])
