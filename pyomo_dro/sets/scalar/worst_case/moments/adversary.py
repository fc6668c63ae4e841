"""One convex set of distributions, in the form that the bounds work on."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.scalar.worst_case.family import resolution_of
from pyomo_dro.sets.scalar.worst_case.moments.core import core_of
from pyomo_dro.sets.scalar.worst_case.moments.density import MomentTable

_SAMPLE_CELLS = 64


class ProbabilityLimit(NamedTuple):
    """p_min <= P([lo, hi]) <= p_max."""

    lo: float
    hi: float
    p_min: float
    p_max: float


class Columns(NamedTuple):
    """Real ways to place mass: atoms, or cells filled in proportion to the envelope."""

    left: Floats
    right: Floats
    cap: Floats
    first: Floats  # E d
    second: Floats  # E d^2
    zone: Indices


@dataclass(frozen=True, eq=False)
class Adversary:
    """The distributions that one piece of an ambiguity set's mean interval allows.

    Moments are those of d = (t - centre) / scale. The support is cut at `breaks` into zones:
    zone 2k is break k itself, and zone 2k + 1 is the open stretch after it.
    """

    support: tuple[float, float]  # finite
    open_support: tuple[float, float]  # with an infinity where an end of `support` stands for one
    mean: tuple[float, float] | None = None
    variance: float | None = None
    envelope: MomentTable | None = None
    limits: tuple[ProbabilityLimit, ...] = ()
    slack: float = 0.0  # loosens every row of a set that is empty by rounding alone

    @cached_property
    def centre(self) -> float:
        low, high = self.mean or self.core
        return low + (high - low) / 2

    @cached_property
    def _half_width(self) -> float:
        return 0.0 if self.mean is None else (self.mean[1] - self.mean[0]) / 2

    @cached_property
    def spread(self) -> float:
        """The root of the largest E (t - centre)^2, or the core's width if that is less."""
        width = self.core[1] - self.core[0]
        if self.variance is None:
            return width
        return min(math.sqrt(self.variance + self._half_width**2), width)

    @cached_property
    def scale(self) -> float:
        return self.spread or 1.0

    @property
    def horizon(self) -> float:
        """The largest |d| in an LP. No more than about 1e-9 of the mass can lie farther out."""
        return 1e9 if self.variance is None else 1e5 * max(math.sqrt(self.second_limit or 0), 1)

    @cached_property
    def mean_limit(self) -> float | None:
        """The limit on |E d|."""
        return None if self.mean is None else self._half_width / self.scale + self.slack

    @cached_property
    def second_limit(self) -> float | None:
        """The limit on E d^2."""
        if self.variance is None:
            return None
        return (self.variance + self._half_width**2) / self.scale**2 + self.slack

    @cached_property
    def breaks(self) -> Floats:
        ends = [end for limit in self.limits for end in limit[:2]]
        start, end = self.support
        return np.array(sorted({start, end, *(t for t in ends if start < t < end)}))

    @cached_property
    def finite_breaks(self) -> Floats:
        first, last = map(math.isinf, self.open_support)
        return self.breaks[first : len(self.breaks) - last]

    @property
    def jumps(self) -> Floats:
        """The breaks on which mass may sit, as it can without an envelope."""
        return self.finite_breaks if self.envelope is None else np.empty(0)

    @property
    def zone_count(self) -> int:
        return 2 * len(self.breaks) - 1

    @cached_property
    def limit_zones(self) -> tuple[Indices, Indices]:
        """Each limit's first zone, and the zone after its last; equal if it misses the support."""
        lo, hi = np.reshape(self.limits, (-1, 4)).T[:2]
        start = np.minimum(2 * np.searchsorted(self.breaks, lo), self.zone_count)
        stop = 2 * np.searchsorted(self.breaks, hi, side="right") - 1
        return start, np.maximum(start, stop)

    @cached_property
    def limit_range(self) -> tuple[Floats, Floats]:
        p_min, p_max = np.reshape(self.limits, (-1, 4)).T[2:]
        return p_min - self.slack, p_max + self.slack

    @cached_property
    def core(self) -> tuple[float, float]:
        ends = [end for limit in self.limits for end in limit[:2]]
        if self.support[0] == self.support[1]:
            return self.support
        return core_of(self.open_support, self.mean, self.variance, self.envelope, ends)

    @property
    def resolution(self) -> float:
        return resolution_of(self.core)

    @cached_property
    def tail_limits(self) -> tuple[Floats, Floats] | None:
        """The least and most mass before each zone, if all limits are on tails."""
        start, stop = self.limit_zones
        p_min, p_max = self.limit_range
        left, right = start == 0, (stop == self.zone_count) & (start > 0)
        if not (left | right).all() or (start == stop).any():
            return None
        least, most = np.zeros(self.zone_count + 1), np.ones(self.zone_count + 1)
        least[-1], most[0] = 1, 0
        np.maximum.at(least, np.r_[stop[left], start[right]], np.r_[p_min[left], 1 - p_max[right]])
        np.minimum.at(most, np.r_[stop[left], start[right]], np.r_[p_max[left], 1 - p_min[right]])
        return np.maximum.accumulate(least), np.minimum.accumulate(most[::-1])[::-1]

    @cached_property
    def sample_edges(self) -> Floats:
        """A first grid for LPs that only propose multipliers."""
        if self.mean is None and self.envelope is None:
            return self.breaks
        low, high = self.core
        tail = (high - low) * (2.0 ** np.arange(0.5, 32) - 1) / 2
        tail = np.minimum(tail, self.horizon * self.scale)
        parts = [self.breaks, np.linspace(low, high, _SAMPLE_CELLS + 1), low - tail, high + tail]
        if self.mean is not None:
            parts.append(np.array([*self.mean, self.centre]))
        return np.unique(np.clip(np.concatenate(parts), *self.support))

    def deviation(self, t: Floats) -> Floats:
        return (t - self.centre) / self.scale

    def zone_of_point(self, t: Floats) -> Indices:
        return np.searchsorted(self.breaks, t) + np.searchsorted(self.breaks, t, side="right") - 1

    def zone_of_cell(self, left: Floats) -> Indices:
        return 2 * np.searchsorted(self.breaks, left, side="right") - 1

    def mass_below(self, t: Floats) -> Floats:
        """Return the envelope's mass up to t, from some fixed start."""
        assert self.envelope is not None
        return self.envelope.mass_below(t) * (1 + self.slack)

    def moments_below(self, t: Floats) -> Floats:
        """Return the running integrals of 1, d and d^2 under the envelope, as rows."""
        assert self.envelope is not None
        mass, first, second = self.envelope.moments_below(t) * (1 + self.slack)
        shift = self.envelope.origin - self.centre
        second = (second + shift * (2 * first + shift * mass)) / self.scale**2
        return np.stack([mass, (first + shift * mass) / self.scale, second])

    def columns(self, edges: Floats) -> Columns:
        """Return one column per cell, or per edge if there is no envelope.

        The edges hold the breaks.
        """
        if self.envelope is not None:
            return self.filled_cells(edges[:-1], edges[1:])
        d = np.clip(self.deviation(edges), -self.horizon, self.horizon)
        return Columns(edges, edges, np.ones(len(d)), d, d**2, self.zone_of_point(edges))

    def filled_cells(self, left: Floats, right: Floats) -> Columns:
        before, after = np.split(self.moments_below(np.r_[left, right]), 2, axis=1)
        mass, first, second = after - before
        mass = np.maximum(mass, 0)
        # In a nearly empty cell the ratios are noise; keep them to what a cell can have.
        start, end = np.clip(self.deviation(np.array([left, right])), -self.horizon, self.horizon)
        first = np.clip(first / (mass + 1e-100), start, end)
        chord = first * (start + end) - start * end
        second = np.clip(second / (mass + 1e-100), first**2, np.maximum(chord, first**2))
        return Columns(left, right, mass, first, second, self.zone_of_cell(left))
