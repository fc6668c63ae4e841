"""What the rows of every joint law offer. All forms that they take and give are in one unit.

A *function* here is a `Convex` whose affine parts are exposures.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.rows.support import CAP, greatest
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine


class Limits(NamedTuple):
    """An outcome with its ends, of which one may be open."""

    affine: UncertainAffine
    low: Linear | None
    high: Linear | None

    @classmethod
    def of(
        cls, writer: Writer, outcome: AffineOutcome, low: Any, high: Any, unit: float
    ) -> "Limits":
        """Return an outcome and its ends as forms, in `unit`s."""
        low, high = (None if end is None else writer.linear(end) / unit for end in (low, high))
        return cls(UncertainAffine.of(writer, outcome, unit), low, high)

    def ends(self) -> list[tuple[int, Linear]]:
        return [(side, x) for side, x in ((-1, self.low), (1, self.high)) if x is not None]

    def eased(self, slack: Linear) -> "Limits":
        """Return these limits with both ends moved outwards by the slack."""
        low = None if self.low is None else self.low - slack
        return Limits(self.affine, low, None if self.high is None else self.high + slack)

    def rooms(self) -> list[tuple[int, Linear]]:
        """Return, for each end, its side and how far it lies outwards of the outcome's middle."""
        return [(side, side * (end - self.affine.middle)) for side, end in self.ends()]


class LawRows(ABC):
    def __init__(self, law: Any, writer: Writer) -> None:
        self.law, self.writer = law, writer

    @abstractmethod
    def window(self, limits: Limits, level: float) -> None:
        """Require that the outcome lies within its ends with at least this probability."""

    @abstractmethod
    def tail_mean(self, function: Convex, level: float) -> Linear:
        """Return at least the worst mean of the top share 1 - level. The level is under 1."""

    def windows(self, limits: list[Limits], level: float) -> None:
        """Require that all hold at once, if the kind `takes_windows_together`."""
        raise NotImplementedError

    def window_scales(self, weights: list[Floats]) -> list[float] | None:
        """Return what each of those windows must be divided by; None if their units are free."""
        return None

    def at_member(self, function: Convex) -> Linear:
        """Return the function at the mean of one law, which no mean or worst value is under
        (Jensen).
        """
        offsets = self.law.member - self.law.centre
        return function.evaluate(lambda x: x.at(offsets), self._greatest, lambda x: x.mean())

    def hard_limit(self, limits: Limits) -> None:
        """Require that the outcome always lies within its ends."""
        sides, ends = zip(*limits.ends(), strict=True)
        for side, end, value in zip(sides, ends, self._worst(limits.affine, sides), strict=True):
            self.writer.require(value - side * end)

    def member_within(self, limits: Limits) -> None:
        """Require it only at the mean of one law."""
        value = limits.affine.at(self.law.member - self.law.centre)
        for side, end in limits.ends():
            self.writer.require(side * (value - end))

    def always_zero(self, affine: UncertainAffine) -> list[Linear]:
        """Return the forms that are 0 just if the outcome always is.

        The first is its usual value.
        """
        found, forms = (
            [affine.at(self.law.member - self.law.centre)],
            list(affine.weights.values()),
        )
        if forms:
            for direction in self.law.directions(np.array(list(affine.weights))).T:
                used = np.flatnonzero(direction).tolist()
                found.append(total((float(direction[k]), forms[k]) for k in used))
        return found

    def worst(self, function: Convex) -> Linear:
        """Return at least the greatest value. A sum of maxima gets an affine rule for each."""
        writer = self.writer
        if function.is_one_maximum:
            return self._greatest([self._worst(piece, [1])[0] for piece in function.pieces()])
        parts = list({part: None for one in function.affines for part in one.weights})
        if not (parts or function.stages):
            return self.at_member(function)
        if self.law.is_bounded and np.isinf(self.law.hard_limits.extent[:, parts]).any():
            raise InputError(
                "the worst of a sum of maxima needs bounds on all its parts; add them."
            )
        if self.law.hard_limits.is_box and (
            groups := function.separate_maxima(lambda x: x.weights, UncertainAffine.masked)
        ):  # one corner is the worst for all
            return total((1.0, self.worst(Convex.greatest_of(pieces))) for pieces in groups)
        writer.record_approximation(caveat="an affine rule stands in for each maximum of a sum")
        if writer.is_relaxation:
            return self._at_known_points(function)
        sizes = {part: float(self.law.spreads[part]) or 1.0 for part in parts}

        def rule_above(pieces: list[UncertainAffine]) -> UncertainAffine:
            forms = [x * sizes[k] for piece in pieces for k, x in piece.weights.items()]
            cap = CAP * sum(map(writer.most, [*forms, *(piece.middle for piece in pieces)]))
            slopes = {k: writer.variable("rule", -cap, cap) / size for k, size in sizes.items()}
            rule = UncertainAffine(slopes, writer.variable("rule", -cap, cap))
            for piece in pieces:
                writer.require(self._worst(piece - rule, [1])[0])
            return rule

        return self._worst(function.evaluate(lambda x: x, rule_above), [1])[0]

    def _at_known_points(self, function: Convex) -> Linear:
        """Return the function's greatest value at the points that were worst for some solution."""
        values = [self.at_member(function)]
        for point in [] if function.stages else self.writer.worst_points.get(self.law, []):
            at_point = partial(UncertainAffine.at, offsets=point - self.law.centre)
            values.append(function.evaluate(at_point, self._greatest))
        return self._greatest(values)

    def _worst(self, affine: UncertainAffine, sides: Sequence[int]) -> list[Linear]:
        return greatest(self.writer, self.law, affine, sides)

    def _greatest(self, forms: list[Linear]) -> Linear:
        return self.writer.epigraph("maximum", forms)
