"""Integrals of an envelope."""

from collections.abc import Hashable
from typing import Protocol

import numpy as np

from pyomo_dro._arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Density(Protocol):
    """A non-negative function that is smooth between its knots."""

    @property
    def knots(self) -> Floats: ...

    @property
    def peak(self) -> float: ...

    @property
    def key(self) -> Hashable:
        """Equal for two densities only if they are the same function."""

    def height(self, t: Floats) -> Floats: ...

    def mass_below(self, t: Floats) -> Floats:
        """The exact integral up to t, from any fixed start."""


class MomentTable:
    """The running integrals of (t - origin)^0, ^1 and ^2 under an envelope, on a support."""

    def __init__(self, density: Density, support: tuple[float, float], origin: float) -> None:
        self.density = density
        self.origin = float(np.clip(origin, *support))
        self.knots = np.unique(np.clip([*support, self.origin, *density.knots], *support))
        self._below = density.mass_below(self.knots)
        self.total = float(self._below[-1] - self._below[0])
        spans = self._integrate(self.knots[:-1], self.knots[1:], np.diff(self._below))
        # Sum outwards, so that far tails do not swamp the digits near the origin.
        anchor = int(np.searchsorted(self.knots, self.origin))
        before = -np.cumsum(spans[:, :anchor][:, ::-1], axis=1)[:, ::-1]
        self._running = np.hstack([before, np.zeros((3, 1)), np.cumsum(spans[:, anchor:], axis=1)])

    def mass_below(self, t: Floats) -> Floats:
        inside = np.clip(t, self.knots[0], self.knots[-1])
        return self.density.mass_below(inside) - self._below[0]

    def moments_below(self, t: Floats) -> Floats:
        """The three running integrals at each t of the support, as rows."""
        # Start from the knot on the origin's side, for the same reason.
        knot = np.searchsorted(self.knots, t, side="right") - 1
        knot += (t < self.origin) & (t > self.knots[knot])
        mass = self.density.mass_below(t) - self._below[knot]
        return self._running[:, knot] + self._integrate(self.knots[knot], t, mass)

    def quantiles(self, shares: Floats) -> Floats:
        """Roughly where the given shares of the envelope's mass are reached."""
        return np.interp(shares * self.total, self._below - self._below[0], self.knots)

    def _integrate(self, left: Floats, right: Floats, mass: Floats) -> Floats:
        # The mass is exact. Gauss' rule only places it, exactly so under a straight envelope.
        step = (right - left) * (1 + _NODES[:, None]) / 2
        weight = self.density.height(left + step) * _WEIGHTS[:, None] + 1e-300
        weight *= mass / weight.sum(axis=0)
        offset = (left - self.origin) + step
        first = weight * offset
        return np.stack([mass, first.sum(axis=0), (first * offset).sum(axis=0)])
