"""The expected shortage of one law, as the area under its survival function P(t > y)."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.family import area_under_steps

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_LEAST_MASS = 1e-13  # less is noise where SciPy takes 1 - cdf
_ACCURACY = 1e-10  # of a cell's area
_MOST_KNOTS = 5000

Survival = Callable[[Floats], Floats]


class SurvivalTable:
    """The area up to the last knot that has mass past it, and a power law from there on.

    A discrete law's knots are atoms, at which its survival function steps down.
    """

    def __init__(self, survival: Survival, knots: Floats, centre: float, is_discrete: bool) -> None:
        self._survival, self._centre, self._is_discrete = survival, centre, is_discrete
        heights = survival(knots)
        kept = int(np.argmax(np.r_[heights[:-1] < _LEAST_MASS, True])) + 1
        self._knots, self._heights = knots[:kept], heights[:kept]
        self._power = self._power_of_tail()
        if not is_discrete:
            self._refine()

    def shortage(self, y: Floats) -> Floats:
        """Return rows of lower and upper bounds on the shortage past each y."""
        knots = self._knots
        if self._power <= 1.001:
            return np.full((2, len(y)), np.inf)
        if self._is_discrete:
            least = np.where(np.diff(knots) < 1.5, self._heights[:-1], self._heights[1:])
            body = np.array([area_under_steps(knots, x, y) for x in (least, self._heights[:-1])])
        else:
            inside = np.clip(y, knots[0], knots[-1])
            after = np.searchsorted(knots, inside)
            area = self._beyond[after] + self._areas(inside, knots[after])
            body = np.outer([1 - 10 * _ACCURACY, 1 + 10 * _ACCURACY], area) + np.maximum(
                knots[0] - y, 0
            )
        if not self._heights[-1]:
            return body
        distance = knots[-1] - self._centre
        tail = self._heights[-1] * distance / (self._power - 1)
        tail *= np.maximum((y - self._centre) / distance, 1) ** (1 - self._power)
        return body + np.outer([0, 1.02], tail)

    def _power_of_tail(self) -> float:
        """Return the a with which P(t > y) falls as y^-a, from about half the last knot's distance
        on.
        """
        distances, heights = self._knots - self._centre, self._heights
        if not heights[-1]:
            return math.inf
        before = int(np.searchsorted(distances, distances[-1] / 2)) - 1
        before = max(before, int(np.argmax(distances > 0)))
        if before >= len(heights) - 1:
            return 2.0  # the law ends right here
        return math.log(heights[before] / heights[-1]) / math.log(distances[-1] / distances[before])

    def _refine(self) -> None:
        """Halve each cell until that no longer changes its area."""
        knots = self._knots
        left, right = knots[:-1], knots[1:]
        while left.size and len(knots) < _MOST_KNOTS:
            middle = (left + right) / 2
            whole, halves = (
                self._areas(left, right),
                self._areas(left, middle) + self._areas(middle, right),
            )
            noise = (
                4e-16 * (right - left) + 1e-12 * (self._knots[-1] - self._knots[0]) * _LEAST_MASS
            )
            rough = np.abs(whole - halves) > _ACCURACY * halves + noise + 8 * np.spacing(
                np.abs(middle)
            )
            knots = np.union1d(knots, middle[rough])
            left, right = np.r_[left[rough], middle[rough]], np.r_[middle[rough], right[rough]]
        self._knots = knots
        self._beyond = np.r_[np.cumsum(self._areas(knots[:-1], knots[1:])[::-1])[::-1], 0]

    def _areas(self, left: Floats, right: Floats) -> Floats:
        nodes = left + (right - left) * (1 + _NODES[:, None]) / 2
        return _WEIGHTS @ self._survival(nodes.ravel()).reshape(nodes.shape) * (right - left) / 2
