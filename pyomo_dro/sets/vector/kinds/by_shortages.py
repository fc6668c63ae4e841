"""Laws that bound a convex function's mean by the shortages of single numbers."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.vector.convex import Convex, Group
from pyomo_dro.sets.vector.kinds.base import JointLaw

_FIRST_SPREADS = np.sinh(np.linspace(-15, 15, 31))


class ByShortages(JointLaw):
    """Each shortage is at its own worst, which is safe. The rows take the same steps."""

    @abstractmethod
    def linear_tail_mean(self, parts: Indices, affine: Floats, level: float) -> float: ...

    @abstractmethod
    def shortage(self, parts: Indices, affine: Floats, ends: Floats) -> Floats:
        """The worst mean of the excess over each of the ends."""

    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        if not level:
            affine, excesses = function.shortages()
            rest = sum(weight * self.shortage(parts, x, np.zeros(1))[0] for weight, x in excesses)
            return self.linear_tail_mean(parts, affine, 0.0) + float(rest)
        affine, groups = tail_groups(function)
        rest = sum(weight * self._of_greatest(parts, pieces, level) for weight, pieces in groups)
        return self.linear_tail_mean(parts, affine, level) + rest

    def _of_greatest(self, parts: Indices, pieces: list[Floats], level: float) -> float:
        def bound(ends: Floats) -> Floats:
            return ends + sum(self.shortage(parts, x, ends) for x in pieces) / (1 - level)

        middle = max(x[:-1] @ self.centre[parts] + x[-1] for x in pieces)
        spread = max(np.abs(x[:-1]) @ self.spreads[parts] for x in pieces)
        return least_of(bound, middle + spread * _FIRST_SPREADS)


def tail_groups(function: Convex) -> tuple[Any, list[Group]]:
    """Parts whose tail means add up to at least the function's. One maximum stays whole."""
    if function.maxima and function.is_one_maximum:
        return function.root.affine * 0.0, [Group(1.0, function.pieces())]
    return function.groups()


def least_of(convex: Callable[[Floats], Floats], points: Floats) -> float:
    """About the least value between these sorted points. It is the value at one point."""
    least = np.inf
    for _ in range(14):
        values = convex(points)
        best, least = int(np.argmin(values)), min(least, values.min())
        points = np.linspace(points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)], 13)
    return float(least)
