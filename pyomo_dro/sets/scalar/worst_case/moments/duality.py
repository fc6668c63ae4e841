"""The bound that any multipliers give on any window, with no grid.

A row of multipliers is (constant, slope, curve, one offset per zone). It stands for
q(t) = offset + slope d + curve d^2 + sign [t in window], with curve >= 0. By weak duality,
sign * P(window) >= constant + E q, and E q is at least the least value of q, and at least the
integral of q's negative part under the envelope.
"""

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary

_MOST_NUMBERS = 200_000  # per temporary array


def dual_bound(adversary: Adversary, sign: int, lo: Floats, hi: Floats, rows: Floats) -> Floats:
    """Return a lower bound on sign * P([lo, hi]) for each window, from its row of multipliers."""
    size = _MOST_NUMBERS // adversary.zone_count + 1
    parts = [slice(start, start + size) for start in range(0, len(lo), size)]
    return np.concatenate([Dual(adversary, sign, lo[p], hi[p], rows[p]).bound() for p in parts])


class Dual:
    """q on the stretches before, inside and after each window. Axes: stretch, window, zone."""

    def __init__(
        self, adversary: Adversary, sign: int, lo: Floats, hi: Floats, rows: Floats
    ) -> None:
        self.adversary = adversary
        self.constant, self.slope = rows[:, 0], rows[:, 1:2]
        self.curve = np.maximum(rows[:, 2:3], 1e-120)
        lo, hi, breaks = lo[:, None], hi[:, None], adversary.breaks
        self.break_offset = rows[:, 3::2] + sign * ((lo <= breaks) & (breaks <= hi))
        self.offset = rows[:, 4::2] + np.array([0, sign, 0])[:, None, None]
        start, end = breaks[:-1], breaks[1:]
        cuts = np.broadcast_arrays(start, np.clip(lo, start, end), np.clip(hi, start, end), end)
        self.left, self.right = np.stack(cuts[:-1]), np.stack(cuts[1:])
        self.exists = np.stack([lo > start, (lo < end) & (hi > start), hi < end])

    def bound(self) -> Floats:
        least = self._least()
        if self.adversary.envelope is not None:
            least = np.maximum(least, self._negative_part(*self._roots())[0])
        return self.constant + least

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Return the envelope's bound, the moments where q < 0, and minus the bound's Hessian."""
        adversary, roots = self.adversary, np.array(self._roots())
        assert adversary.envelope is not None
        integral, moments = self._negative_part(*roots)
        moves = (self.left < roots) & (roots < self.right) & (roots[1] > roots[0])
        window = np.nonzero(moves)[2]
        d = adversary.deviation(roots[moves])
        steepness = np.abs(self.slope[window, 0] + 2 * self.curve[window, 0] * d) + 1e-12
        weight = adversary.envelope.density.height(roots[moves]) * adversary.scale / steepness
        sums = np.array([np.bincount(window, weight * d**k, len(integral)) for k in range(5)])
        hessian = sums.T[:, np.add.outer(range(3), range(3))].astype(float)
        return self.constant + integral, moments, hessian

    def critical_points(self) -> Floats:
        """Return where a finer grid would let the adversary do better."""
        if self.adversary.envelope is None:
            return self._vertex()[self.exists]
        return np.concatenate([self._vertex(), *self._roots()], axis=None)

    def _point(self, d: Floats) -> Floats:
        return np.clip(self.adversary.centre + self.adversary.scale * d, self.left, self.right)

    def _vertex(self) -> Floats:
        return self._point(-self.slope / (2 * self.curve))

    def _value(self, offset: Floats, t: Floats) -> Floats:
        d = self.adversary.deviation(t)
        return offset + d * (self.slope + self.curve * d)

    def _least(self) -> Floats:
        between = np.where(self.exists, self._value(self.offset, self._vertex()), np.inf)
        return np.minimum(between.min(axis=(0, 2), initial=np.inf), self._on_breaks().min(axis=1))

    def _on_breaks(self) -> Floats:
        return self._value(self.break_offset, self.adversary.breaks)

    def _roots(self) -> tuple[Floats, Floats]:
        discriminant = self.slope**2 - 4 * self.curve * self.offset
        root = np.sqrt(np.maximum(discriminant, 0))
        pivot = -(self.slope + np.copysign(root, self.slope)) / 2  # free of cancellation
        one = pivot / self.curve
        other = np.divide(self.offset, pivot, out=one.copy(), where=discriminant > 0)
        return self._point(np.minimum(one, other)), self._point(np.maximum(one, other))

    def _negative_part(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Return the integral of q under the envelope between its roots, and the moments there."""
        some = end > start
        running = self.adversary.moments_below(np.concatenate([start[some], end[some]]))
        before, after = np.split(running, 2, axis=1)
        moments = np.zeros((3, *some.shape))
        moments[:, some] = after - before
        integral = self.offset * moments[0] + self.slope * moments[1] + self.curve * moments[2]
        return np.minimum(integral, 0).sum(axis=(0, 2)), moments.sum(axis=(1, 3))
