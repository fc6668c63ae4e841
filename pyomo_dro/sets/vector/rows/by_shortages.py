"""The rows of laws that bound a convex function's mean by the shortages of single numbers."""

from abc import abstractmethod

from pyomo_dro.reformulation.writer import Linear
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.by_shortages import tail_groups
from pyomo_dro.sets.vector.rows.base import LawRows
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

APART = "the parts of a function are each taken at their own worst"


class ShortageRows(LawRows):
    """The steps are those by which the law certifies."""

    @abstractmethod
    def linear_tail_mean(self, affine: UncertainAffine, level: float) -> Linear: ...

    @abstractmethod
    def excess(self, affine: UncertainAffine) -> Linear:
        """At least the worst mean of the positive part of an outcome that is random."""

    @property
    @abstractmethod
    def has_one_mean(self) -> bool: ...

    @property
    @abstractmethod
    def has_one_law(self) -> bool: ...

    def tail_mean(self, function: Convex, level: float) -> Linear:
        writer = self.writer
        if level:
            affine, groups = tail_groups(function)
            counts = [sum(bool(x.weights) for x in group.pieces) for group in groups]
            is_exact = sum(counts) + bool(affine.weights) <= 1 and (
                function.is_flat or function.is_one_maximum
            )
        else:
            affine, excesses = function.shortages()
            count = sum(bool(x.weights) for _, x in excesses) + (
                bool(affine.weights) and not self.has_one_mean
            )
            is_exact = function.is_flat and all(len(pieces) <= 2 for pieces in function.maxima)
            is_exact &= count <= 1 or self.has_one_law
        is_random = any(one.weights for one in function.affines)
        caveat = APART if not is_exact else self.law.caveat if function.maxima or level else ""
        if is_random and caveat:
            writer.record_approximation(caveat=caveat)
        if not is_random or (caveat and writer.is_relaxation):
            return self.at_member(function)
        found = self.linear_tail_mean(affine, level)
        if not level:
            return sum((self._positive_part(x) * weight for weight, x in excesses), found)
        return sum((self._of_greatest(pieces, level) * weight for weight, pieces in groups), found)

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
