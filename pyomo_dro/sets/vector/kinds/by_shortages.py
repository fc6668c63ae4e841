"""A base for kinds that bound a convex function's mean by the shortages of single numbers."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.reformulation.writer import Linear
from pyomo_dro.sets.vector.convex import Convex, Group
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.rows.base import LawRows
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

APART = "the parts of a function are each taken at their own worst"

_FIRST_SPREADS = np.sinh(np.linspace(-15, 15, 31))


class ByShortages(JointLaw):
    """Each shortage is at its own worst, which is safe. The rows take the same steps."""

    @abstractmethod
    def linear_tail_mean(self, parts: Indices, affine: Floats, level: float) -> float: ...

    @abstractmethod
    def shortage(self, parts: Indices, affine: Floats, ends: Floats) -> Floats:
        """Return the worst mean of the excess over each of the ends."""

    def tail_mean_by_shortages(self, parts: Indices, function: Convex, level: float) -> float:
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
    """Return parts whose tail means add up to at least the function's. One maximum stays whole."""
    if function.maxima and function.is_one_maximum:
        return function.root.affine * 0.0, [Group(1.0, function.pieces())]
    return function.groups()


def least_of(convex: Callable[[Floats], Floats], points: Floats) -> float:
    """Return about the least value between these sorted points. It is the value at one point."""
    least = np.inf
    for _ in range(14):
        values = convex(points)
        best, least = int(np.argmin(values)), min(least, values.min())
        points = np.linspace(points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)], 13)
    return float(least)


class ShortageRows(LawRows):
    """The steps are those by which the law certifies."""

    @abstractmethod
    def linear_tail_mean(self, affine: UncertainAffine, level: float) -> Linear: ...

    @abstractmethod
    def excess(self, affine: UncertainAffine) -> Linear:
        """Return at least the worst mean of the positive part of an outcome that is random."""

    @property
    @abstractmethod
    def has_one_mean(self) -> bool: ...

    @property
    @abstractmethod
    def has_one_law(self) -> bool: ...

    @property
    def left_out(self) -> str:
        """What these rows do not use, if anything."""
        return ""

    def is_exact_by_shortages(self, function: Convex, level: float) -> bool:
        if level:
            affine, groups = tail_groups(function)
            count = sum(bool(x.weights) for group in groups for x in group.pieces)
            is_simple = function.is_flat or function.is_one_maximum
            return is_simple and count + bool(affine.weights) <= 1
        affine, excesses = function.shortages()
        count = sum(bool(x.weights) for _, x in excesses)
        count += bool(affine.weights) and not self.has_one_mean
        is_simple = function.is_flat and all(len(pieces) <= 2 for pieces in function.maxima)
        return is_simple and (count <= 1 or self.has_one_law)

    def tail_mean_by_shortages(self, function: Convex, level: float) -> Linear:
        writer, is_random = self.writer, any(one.weights for one in function.affines)
        caveats = [APART] * (not self.is_exact_by_shortages(function, level))
        caveats += [self.left_out] * bool(self.left_out and (function.maxima or level))
        for caveat in caveats * is_random:
            writer.record_approximation(caveat=caveat)
        if not is_random or (caveats and writer.is_relaxation):
            return self.at_member(function)
        if not level:
            affine, excesses = function.shortages()
            rest = (self._positive_part(x) * weight for weight, x in excesses)
        else:
            affine, groups = tail_groups(function)
            rest = (self._of_greatest(pieces, level) * weight for weight, pieces in groups)
        return sum(rest, self.linear_tail_mean(affine, level))

    def _positive_part(self, affine: UncertainAffine) -> Linear:
        if affine.weights:
            return self.excess(affine)
        return self.writer.epigraph("shortage", [affine.middle, Linear()])

    def _of_greatest(self, pieces: list[UncertainAffine], level: float) -> Linear:
        spreads = self.law.spreads.tolist()
        most = self.writer.most
        reach = max(
            most(x.middle)
            + sum(most(w) * spreads[k] for k, w in x.weights.items() if spreads[k]) / (1 - level)
            for x in pieces
        )
        threshold = self.writer.variable("threshold", -reach, reach)
        return sum((self._positive_part(x - threshold) / (1 - level) for x in pieces), threshold)
