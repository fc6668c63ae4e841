"""Conditions that hold wherever their vector can lie."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dro.certificates import Certificate, TermMeasure
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.statements.base import Balance, Change, Measure, WorstCase
from pyomo_dro.reformulation.statements.probability import Window
from pyomo_dro.sets.vector.affine import FixedOutcome, as_array
from pyomo_dro.sets.vector.convex import Convex, Piece


@dataclass(frozen=True, eq=False)
class HardLimit(Measure):
    """Counts 1 if each window always holds. An equality has one window, with 0 at both ends."""

    windows: tuple[Window, ...]
    is_equality: bool = False
    is_ordinary: bool = False  # whether the user's own Pyomo row states it

    def __str__(self) -> str:
        return "the worst value"

    def mapped(self, change: Change) -> "HardLimit":
        windows = tuple(window.mapped(change) for window in self.windows)
        return HardLimit(windows, self.is_equality, self.is_ordinary)

    def balances(self) -> Iterator[Balance]:
        return (window.balance() for window in self.windows)

    def convex_weights(self, weight: Expression) -> list[Expression]:
        return [factor for window in self.windows for factor in window.factors]

    def worst(self, weight: float, sense: int, miss: float) -> WorstCase:
        return WorstCase(TermMeasure(weight, float(self.certificate().holds)), 0.0)

    def certificate(self) -> Certificate:
        """Check a point. The one term of the certificate is the end with the least room."""
        found = []
        for window in (window for window in self.windows if not window.is_off):
            fixed = window.outcome.fixed()
            for side, end in window.sides():
                value, point = _off_zero(fixed) if self.is_equality else _farthest(fixed, side)
                margin = -abs(value) if self.is_equality else side * (end - value)
                allowance = fixed.allowance + 16 * math.ulp(end)
                is_met = bool(margin >= -allowance * (100 if self.is_ordinary else 1))
                found.append((is_met, margin, value, end, window, point))
        if not found:
            return Certificate(-math.inf, math.inf, 0.0, (), 0.0, True)
        holds, margin, value, end, window, point = min(found, key=lambda one: one[:2])
        term = TermMeasure(1.0, value, point=window.outcome.law.by_label(point) or None)
        return Certificate(*window.ends(), end, (term,), margin, holds)


def _farthest(fixed: FixedOutcome, side: int) -> tuple[float, Any]:
    if not fixed.weights.any():
        return fixed.shift, None
    value, point = fixed.law.worst(
        fixed.parts, Convex((), Piece(side * as_array(fixed, fixed.parts)))
    )
    return side * value, point


def _off_zero(fixed: FixedOutcome) -> tuple[float, Any]:
    """Return the value of an outcome that is farthest from 0, and a point that has it.

    Where the vector has no bound, a usual move in each direction counts.
    """
    if not fixed.parts.size:
        return fixed.shift, None
    law, parts = fixed.law, fixed.parts
    if np.isfinite(law.hard_limits.extent[:, parts]).all():
        return max((_farthest(fixed, side) for side in (-1, 1)), key=lambda one: abs(one[0]))
    point, directions = law.member.copy(), law.directions(parts)
    side = math.copysign(1, fixed.at(point[None])[0])
    point[parts] += side * directions @ np.sign(fixed.weights @ directions)
    return float(fixed.at(point[None])[0]), point
