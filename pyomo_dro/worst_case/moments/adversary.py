"""One convex family of distributions, in the form that the bounds work on."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Floats, Indices
from pyomo_dro.worst_case.moments.density import MomentTable

_SAMPLE_CELLS = 64
_CORE_DEVIATIONS = 8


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

    support: tuple[float, float]
    mean: tuple[float, float] | None = None
    variance: float | None = None
    envelope: MomentTable | None = None
    limits: tuple[ProbabilityLimit, ...] = ()
    slack: float = 0.0  # loosens every row of a family that is empty by rounding alone

    @cached_property
    def centre(self) -> float:
        low, high = self.mean or self.support
        return low + (high - low) / 2

    @cached_property
    def _half_width(self) -> float:
        return 0.0 if self.mean is None else (self.mean[1] - self.mean[0]) / 2

    @cached_property
    def spread(self) -> float:
        """The root of the largest E (t - centre)^2, or the support's width if that is less."""
        width = self.support[1] - self.support[0]
        if self.variance is None:
            return width
        return min(math.sqrt(self.variance + self._half_width**2), width)

    @cached_property
    def scale(self) -> float:
        """The spread, unless that would make d^2 too large for a solver."""
        return max(self.spread, 1e-5 * (self.support[1] - self.support[0])) or 1.0

    @cached_property
    def mean_limit(self) -> float | None:
        """|E d| is at most this."""
        return None if self.mean is None else self._half_width / self.scale + self.slack

    @cached_property
    def second_limit(self) -> float | None:
        """E d^2 is at most this."""
        if self.variance is None:
            return None
        return (self.variance + self._half_width**2) / self.scale**2 + self.slack

    @cached_property
    def breaks(self) -> Floats:
        ends = [end for limit in self.limits for end in limit[:2]]
        return np.unique(np.clip([*self.support, *ends], *self.support))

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
        """The part of the support where most mass must lie, and a grid should be fine."""
        low, high = self.support
        if self.envelope is not None:
            tail = 1e-9 / self.envelope.total
            low, high = self.envelope.quantiles(np.array([tail, 1 - tail])).tolist()
        if self.variance is not None:
            reach = self._half_width + _CORE_DEVIATIONS * self.spread
            low, high = max(low, self.centre - reach), min(high, self.centre + reach)
        return (low, high) if low < high else self.support

    @cached_property
    def resolution(self) -> float:
        """The error in a probability that the spacing of floats on this support can cause."""
        spacing = float(np.spacing(np.abs(self.support).max()))
        return min(1e-12 + 8 * spacing / ((self.core[1] - self.core[0]) or math.inf), 5e-7)

    @cached_property
    def sample_edges(self) -> Floats:
        """A first grid for LPs that only propose multipliers."""
        if self.mean is None and self.envelope is None:
            return self.breaks
        parts = [self.breaks, np.linspace(*self.support, _SAMPLE_CELLS // 4 + 1)]
        parts.append(np.linspace(*self.core, _SAMPLE_CELLS + 1))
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
        assert self.envelope is not None
        return self.envelope.mass_below(t) * (1 + self.slack)

    def moments_below(self, t: Floats) -> Floats:
        """The running integrals of 1, d and d^2 under the envelope, as rows."""
        assert self.envelope is not None
        mass, first, second = self.envelope.moments_below(t) * (1 + self.slack)
        shift = self.envelope.origin - self.centre
        second = (second + shift * (2 * first + shift * mass)) / self.scale**2
        return np.stack([mass, (first + shift * mass) / self.scale, second])

    def columns(self, edges: Floats) -> Columns:
        """One column per cell, or per edge if there is no envelope. The edges hold the breaks."""
        d = self.deviation(edges)
        if self.envelope is None:
            return Columns(edges, edges, np.ones(len(d)), d, d**2, self.zone_of_point(edges))
        mass, first, second = np.diff(self.moments_below(edges), axis=1)
        mass = np.maximum(mass, 0)
        # In a nearly empty cell the ratios are noise; keep them to what a cell can have.
        first = np.clip(first / (mass + 1e-200), d[:-1], d[1:])
        chord = first * (d[:-1] + d[1:]) - d[:-1] * d[1:]
        second = np.clip(second / (mass + 1e-200), first**2, np.maximum(chord, first**2))
        return Columns(edges[:-1], edges[1:], mass, first, second, self.zone_of_cell(edges[:-1]))


class Term(NamedTuple):
    """weight * P(window), at its worst over all of the adversaries."""

    weight: float
    adversaries: tuple[Adversary, ...]

    @property
    def sign(self) -> int:
        return 1 if self.weight > 0 else -1
