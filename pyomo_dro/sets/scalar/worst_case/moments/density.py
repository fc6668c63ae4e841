"""Integrals of an envelope."""

from collections.abc import Hashable
from typing import Protocol

import numpy as np

from pyomo_dro.common.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_QUADRATURE_ERROR = 1e-8  # as a share of a span's mass
_MOST_KNOTS = 100_000


class Density(Protocol):
    """A non-negative function that is smooth between its knots."""

    @property
    def knots(self) -> Floats: ...

    @property
    def peak(self) -> float: ...

    @property
    def key(self) -> Hashable:
        """A key that is equal for two densities only if they are the same function."""

    def height(self, t: Floats) -> Floats: ...

    def mass_below(self, t: Floats) -> Floats:
        """Return the exact integral up to t, from any fixed start."""

    def around(self, origin: float) -> "Density":
        """Return the same function, with a `mass_below` that keeps its digits near `origin`."""


def resolved_knots(density: Density, knots: Floats) -> Floats:
    """Return the knots with more added, until Gauss' rule finds each span's exact mass.

    It then has seen the span's shape, be that a heavy tail or a gap, and places the mass rightly.
    """
    for _ in range(40):
        below = density.mass_below(knots)
        mass, estimate = np.diff(below), _samples(density, knots[:-1], knots[1:])[1].sum(axis=0)
        # Rounding a node's position moves its height too.
        rounding = 16 * np.spacing(np.abs(knots[1:])) * mass / np.diff(knots)
        allowed = _QUADRATURE_ERROR * mass + _noise(below[:-1], below[1:]) + rounding
        rough = np.abs(estimate - mass) > allowed
        if not rough.any() or len(knots) > _MOST_KNOTS:
            break
        knots = np.union1d(knots, np.linspace(knots[:-1][rough], knots[1:][rough], 5)[1:-1])
    return knots


def _samples(density: Density, left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Return Gauss' nodes as distances from `left`, and the mass that each stands for."""
    step = (right - left) * (1 + _NODES[:, None]) / 2
    return step, density.height(left + step) * _WEIGHTS[:, None] * (right - left) / 2


def _noise(before: Floats, after: Floats) -> Floats:
    return 2e-15 * (np.abs(before) + np.abs(after)) + 1e-30


class MomentTable:
    """The running integrals of (t - origin)^0, ^1 and ^2 under an envelope, on a finite support.

    They start at the origin, so that far tails do not swamp the digits near it.
    """

    def __init__(self, density: Density, support: tuple[float, float], origin: float) -> None:
        self.origin = float(np.clip(origin, *support))
        self.density = density = density.around(self.origin)
        first, last = density.knots[[0, -1]]
        tail = (last - first) * 2.0 ** np.arange(-4, 110)
        knots = np.r_[support, self.origin, density.knots, first - tail, last + tail]
        self.knots = resolved_knots(density, np.unique(np.clip(knots, *support)))
        self._below = density.mass_below(self.knots)
        self.total = float(self._below[-1] - self._below[0])
        spans = self._integrate(self.knots[:-1], self.knots[1:], self._below[:-1], self._below[1:])
        anchor = int(np.searchsorted(self.knots, self.origin))
        before = -np.cumsum(spans[:, :anchor][:, ::-1], axis=1)[:, ::-1]
        self._running = np.hstack([before, np.zeros((3, 1)), np.cumsum(spans[:, anchor:], axis=1)])

    def mass_below(self, t: Floats) -> Floats:
        """Return the mass up to t from some fixed start, so that only differences have a
        meaning."""
        return self.density.mass_below(np.clip(t, self.knots[0], self.knots[-1]))

    def mass_outside(self, below_lo: Floats, below_hi: Floats) -> Floats:
        return (below_lo - self._below[0]) + (self._below[-1] - below_hi)

    def moments_below(self, t: Floats) -> Floats:
        """Return the three running integrals at each t of the support, as rows."""
        knot = np.searchsorted(self.knots, t, side="right") - 1
        knot += (t < self.origin) & (t > self.knots[knot])  # the knot on the origin's side
        rest = self._integrate(self.knots[knot], t, self._below[knot], self.density.mass_below(t))
        return self._running[:, knot] + rest

    def quantiles(self, masses: Floats) -> Floats:
        """Return roughly where these rising masses are reached from the left, and from the
        right."""
        from_left = np.interp(masses, self._below - self._below[0], self.knots)
        from_right = np.interp(masses, self._below[-1] - self._below[::-1], self.knots[::-1])
        return np.r_[from_left, from_right[::-1]]

    def _integrate(self, left: Floats, right: Floats, before: Floats, after: Floats) -> Floats:
        # The mass is exact, and Gauss' rule only places it. In a far tail, though, the difference
        # of two running masses is noise, which the squared distance would magnify.
        step, weight = _samples(self.density, left, right)
        mass, estimate = after - before, weight.sum(axis=0)
        mass = np.where(np.abs(estimate - mass) <= _noise(before, after), estimate, mass)
        weight = np.abs(weight) + 1e-300
        weight = mass * (weight / weight.sum(axis=0))
        offset = (left - self.origin) + step
        first = weight * offset
        return np.stack([mass, first.sum(axis=0), (first * offset).sum(axis=0)])
