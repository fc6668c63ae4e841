"""The family of a single law, which is known by its distribution function."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.family import (
    Boundary,
    Bounds,
    Distribution,
    Enclosure,
    Family,
    FreeEnds,
    Windows,
)
from pyomo_dro.sets.scalar.worst_case.survival import SurvivalTable

_SHARES = np.r_[1e-4, np.linspace(0.05, 0.95, 19), 1 - 1e-4]  # their quantiles give the scale
_CORE_SPREADS = 15  # the core follows a heavy tail no farther past the middle 90 %
_MOST_ATOMS = 100_000
_LEAST_RISK = 1e-11
_TAIL_SHARES = 1 / (1 + np.exp(-np.linspace(-11, 11, 353)))  # of the risk, before a window
_DRAWN_CELLS = 400


class Law(NamedTuple):
    """SciPy's functions of a law. A discrete one is that of t - origin, on the whole numbers."""

    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    ppf: Callable[[Any], Any]
    moments: Callable[[], tuple[Any, Any]]  # the mean and the variance
    support: tuple[float, float]
    origin: float | None = None  # None if the law is continuous
    is_log_concave: bool = False


class KnownLawFamily(Family):
    """With one member, the least and the greatest probability of a window are the same."""

    def __init__(self, law: Law) -> None:
        self._law, self._origin = law, law.origin or 0.0
        self.has_atoms = law.origin is not None
        self.support = start, end = law.support[0] + self._origin, law.support[1] + self._origin
        first, *body, last = (_quietly(law.ppf, _SHARES) + self._origin).tolist()
        # The densest 30 % of a normal law are 0.77 deviations wide. A peak counts, and no gap.
        densest = min(high - low for low, high in zip(body, body[6:], strict=False)) / 0.77
        self.spread = max(densest, (body[-1] - body[0]) / 200, 1.0 * self.has_atoms)
        room = _CORE_SPREADS * max(self.spread, (body[-1] - body[0]) / 10)
        low, high = max(first, body[0] - room), min(last, body[-1] + room)
        self.core = max(low - self.has_atoms, start), min(high + self.has_atoms, end)
        # A law that crowds at one point, as gamma(0.001), reaches far past its core.
        self._reach = max(self.core[1] - self.core[0], last - first)
        # Its boundary bends on for ever, where that of two moments ends; so it needs more edges.
        self.coarseness = 3.5 if law.is_log_concave else 1.0
        self.jumps = self._atoms() if self.has_atoms else np.empty(0)
        self._tables: dict[int, SurvivalTable] = {}

    def bounds(self, sign: int, points: Floats, fine: bool = False) -> Bounds:
        def enclose(windows: Windows) -> Enclosure:
            lo, hi = windows.ends
            before, up_to = self._below(windows.points, self._least_tail)
            least = np.maximum(up_to[0, hi] - before[1, lo], 0)
            most = np.maximum(up_to[1, hi] - before[0, lo], 0)
            return Enclosure(least, most) if sign > 0 else Enclosure(-most, -least)

        return enclose

    def boundary(
        self, level: float, tolerance: float, ends: FreeEnds, outer: bool
    ) -> Boundary | None:
        if not _LEAST_RISK < level < 1 - _LEAST_RISK or self.has_atoms:
            return None
        if all(ends):
            is_convex = self._law.is_log_concave and not outer
            return self._chords(level, self.coarseness * tolerance) if is_convex else None
        share, margin = (level if ends[1] else 1 - level), 1e-8 * self.spread
        limit = float(_quietly(self._law.ppf, share))
        # A quantile is believed only if the distribution function rises through the level there.
        before, at, after = _quietly(self._law.cdf, limit + margin * np.array([-1, 0, 1]))
        if not before < share < after:
            return None
        is_there = abs(at - share) <= 1e-13 * min(level, 1 - level) + 2e-16
        margin *= -1 if outer else not is_there
        return Boundary(np.array([[limit - margin], [limit + margin]]), True, 0.0)

    def worst_distribution(self, sign: int, lo: float, hi: float) -> Distribution:
        """Return the law itself, as atoms or as a fine histogram."""
        if self.has_atoms:
            left = right = self.jumps
            before, up_to = self._below(left)
            mass = up_to[0] - before[0]
        else:
            tails = _quietly(self._law.ppf, np.array([1e-9, 1e-6, 1 - 1e-6, 1 - 1e-9]))
            edges = np.r_[np.linspace(*self.core, _DRAWN_CELLS + 1), tails, lo, hi]
            edges = np.unique(edges[np.isfinite(edges)].clip(*self.support))
            left, right, mass = edges[:-1], edges[1:], np.diff(self._below(edges)[0][0])
        used = mass > 0
        drawn = Distribution.of_uniforms(left[used], right[used], mass[used] / mass.sum(), True)
        mean, variance = map(float, _quietly(self._law.moments))
        return replace(drawn, mean=mean + self._origin, variance=variance)

    def shortage(self, side: int, y: Floats, precision: float) -> Floats:
        if side not in self._tables:
            self._tables[side] = self._survival_table(side)
        return self._tables[side].shortage(y)

    def _survival_table(self, side: int) -> SurvivalTable:
        law, (low, high), growth = self._law, self.core, 1.02 if self.has_atoms else 1.5
        count = 480 if self.has_atoms else 110 + math.log(self._reach / (high - low), growth)
        steps = (high - low) / 8 * (growth ** np.arange(1, min(count, 1700)) - 1)
        first, last = (end + self._origin for end in self._trusted)
        knots = np.r_[
            np.linspace(low, high, 20_001 if self.has_atoms else 33), low - steps, high + steps
        ].clip(first, last)
        if self.has_atoms:
            knots = np.r_[np.rint(knots - self._origin) + self._origin, self.jumps]

        def survival(y: Floats) -> Floats:
            if self.has_atoms:
                before, up_to = self._below(side * y)
                return 1 - up_to[0] if side > 0 else before[1]
            return np.nan_to_num(_quietly(law.sf if side > 0 else law.cdf, side * y)).clip(0, 1)

        return SurvivalTable(survival, np.unique(side * knots), side * self.centre, self.has_atoms)

    def _chords(self, level: float, tolerance: float) -> Boundary:
        """Return the boundary of the windows of a probability by its chords.

        Under a log-concave density the windows of a probability form a convex set (Prékopa).
        """
        before = (1 - level) * _TAIL_SHARES
        points = _quietly(self._law.ppf, np.array([before, before + level]))
        points += np.array([[-1e-10], [1e-10]]) * self.spread
        (lo, hi), (run, rise) = points, points[:, 1:] - points[:, :-1]
        half_length = float((hi - lo).min()) / 2
        unit = min(half_length, max(min(self.centre - lo[-1], hi[0] - self.centre), self.spread))
        allowed = 0.8 * tolerance * unit
        # Before the first and after the last, the boundary runs along an axis.
        first = int(hi.searchsorted(hi[0] + 0.9 * allowed)) - 1
        last = max(int(lo.searchsorted(lo[-1] - 0.9 * allowed)), first)
        # A chord over k cells misses by k^2 / 4 times as much as one over two.
        chord_error = np.abs(run[:-1] * rise[1:] - run[1:] * rise[:-1])
        chord_error /= run[:-1] + run[1:] + rise[:-1] + rise[1:] + 1e-300
        chords = np.concatenate([[0], np.sqrt(chord_error[first:last] / (4 * allowed)).cumsum()])
        length, count = float(chords[-1]), math.ceil(chords[-1])
        cuts = chords.searchsorted([*(k * (length / count) for k in range(count)), length])
        kept = {min(max(k, 0), len(lo) - 1) for k in (*(first + cuts).tolist(), last)}
        return Boundary(points.take(sorted(kept), axis=1), True, tolerance)

    def _atoms(self) -> Floats:
        """Return the atoms of the core and of as much again on each side, if they are not too
        many."""
        low, high = (end - self._origin for end in self.core)
        room = min(high - low + 20, (_MOST_ATOMS - (high - low)) / 2)
        first, last = max(low - room, self._law.support[0]), min(high + room, self._law.support[1])
        return np.arange(round(first), round(last) + 1, dtype=float) + self._origin

    def _below(self, t: Floats, least_tail: float = 0.0) -> tuple[Floats, Floats]:
        """Return P(outcome < t) and P(outcome <= t), each as a row of lower and one of upper
        bounds.
        """
        if not self.has_atoms:
            return (self._cdf(t, least_tail),) * 2
        nearest = np.rint(t - self._origin)
        atom = nearest + self._origin  # as `jumps` has it
        both = self._cdf(np.r_[nearest - (atom >= t), nearest - (atom > t)], least_tail)
        return both[:, : len(t)], both[:, len(t) :]

    @property
    def _least_tail(self) -> float:
        """What a tail inside the support counts for, lest rounding take it for empty."""
        return 2 * self.resolution

    def _cdf(self, t: Floats, least_tail: float) -> Floats:
        (start, end), (first, last) = self._law.support, self._trusted
        places, index = np.unique(t.clip(first, last), return_inverse=True)
        value = _quietly(self._law.cdf, places).clip(0, 1)[index]
        least, most = np.fmax(value, 0).clip(max=1 - least_tail), np.fmin(value, 1).clip(least_tail)
        lower = np.where(t >= end, 1, np.where(t < first, 0, least))
        is_before = (t < start) | (t == -math.inf) | ((t == start) & (not self.has_atoms))
        upper = np.where(is_before, 0, np.where(t > last, 1, most))
        return np.array([lower, upper])

    @cached_property
    def _trusted(self) -> tuple[float, float]:
        """How far out each tail keeps falling.

        Where SciPy has no formula it integrates, which fails far out, or sums every atom.
        """
        ends, width = [], self.core[1] - self.core[0]
        farthest = 1e5 * width if self.has_atoms else 1e18 * self._reach
        for side, tail in ((-1, self._law.cdf), (1, lambda t: 1 - self._law.cdf(t))):
            place, end = self.core[side > 0] - self._origin, self._law.support[side > 0]
            mass, step = 1.0, width / 2
            while place != end and mass > 1e-15 and step < farthest:
                trial = side * min(side * place + step, side * end)
                trial = float(np.rint(trial)) if self.has_atoms else trial
                if not (found := float(_quietly(tail, trial))) <= mass:
                    break
                place, mass, step = trial, found, 4 * step
            ends.append(float(np.rint(place)) if self.has_atoms else place)
        return ends[0], ends[1]


def _quietly(function: Callable[..., Any], *arguments: Any) -> Floats:
    """Return the function with its warnings off, since SciPy's formulas overflow harmlessly far
    out.
    """
    with np.errstate(all="ignore"):
        return np.array(function(*arguments), dtype=float)
