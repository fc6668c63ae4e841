"""Draws of one number that may each move by a given reach, and whose weights lie in a ball."""

import math

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.bulk import bulk_of
from pyomo_dro.sets.scalar.worst_case.divergence import Divergence
from pyomo_dro.sets.scalar.worst_case.family import (
    Bounds,
    Distribution,
    Enclosure,
    Family,
    Windows,
)

_FAR_BREAKS = 100


class PerturbedDrawsFamily(Family):
    def __init__(self, sample: Floats, mass: Floats, reach: float, ball: Divergence) -> None:
        """Take a sorted `sample`, with its probabilities."""
        self._lowest, self._highest = sample - reach, sample + reach
        self._mass, self._ball = mass, ball
        # Summed from each end, so that a window that holds all draws leaves exactly 0 outside.
        self._below, self._above = np.r_[0, np.cumsum(mass)], np.r_[np.cumsum(mass[::-1])[::-1], 0]
        (low, high), spread = bulk_of(sample, self._below)
        self.support, self.core = (-math.inf, math.inf), (low - reach, high + reach)
        self.spread, self.jumps = spread + reach, np.union1d(self._lowest, self._highest)
        far = self.jumps[(self.jumps < self.core[0]) | (self.jumps > self.core[1])]
        far = far[np.linspace(0, len(far) - 1, min(len(far), _FAR_BREAKS)).astype(int)]
        self.breaks = np.union1d(super().breaks, far)  # a grid is coarse outside the core, or ends

    def bounds(self, sign: int, points: Floats, fine: bool = False) -> Bounds:
        near_low, near_high = (self._lowest, self._highest)[::sign]

        def enclose(windows: Windows) -> Enclosure:
            lo, hi = windows.values
            first = np.searchsorted(near_low, lo)
            last = np.maximum(np.searchsorted(near_high, hi, side="right") * (lo <= hi), first)
            if sign > 0:
                value = 1 - self._ball.greatest_probability(self._below[first] + self._above[last])
            else:
                inside = np.maximum(self._below[last] - self._below[first], 1e-300 * (last > first))
                value = -self._ball.greatest_probability(inside)
            value = np.maximum(value, value.round(13))  # 0.1 + 0.7 must reach a level of 0.8
            return Enclosure(value, value)

        return enclose

    def worst_distribution(self, sign: int, lo: float, hi: float) -> Distribution:
        points = np.where(self._lowest < lo, self._lowest, self._highest)
        if sign < 0:
            points = np.clip(np.clip(self._lowest, lo, hi), self._lowest, self._highest)
        inside = (lo <= points) & (points <= hi)
        weights = self._ball.worst_mean(np.where(inside, -float(sign), 0.0), self._mass)[1]
        order = np.flatnonzero(weights)[np.argsort(points[weights > 0])]
        return Distribution.of_uniforms(points[order], points[order], weights[order], True)

    def shortage(self, side: int, y: Floats, precision: float) -> Floats:
        outermost = self._highest if side > 0 else -self._lowest
        excesses = ((outermost - end).clip(0) for end in y.tolist())
        return np.array([[self._ball.worst_mean(x, self._mass)[0] for x in excesses]] * 2)
