"""Conditions that hold wherever their vector can lie."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_dro.certificates import Certificate, TermMeasure
from pyomo_dro.compatibility.pickles import HasSourceExpr
from pyomo_dro.reformulation.statements.base import Balance, Change, Statement
from pyomo_dro.reformulation.statements.measures import Window
from pyomo_dro.sets.vector.affine import FixedOutcome, as_array
from pyomo_dro.sets.vector.convex import Convex, Piece


@dataclass(frozen=True, eq=False)
class HardLimit(HasSourceExpr, Statement):
    """Each window always holds. An equality has one window, with 0 at both ends."""

    windows: tuple[Window, ...]
    formulation: str
    is_equality: bool = False
    source_expr: Any = None
    is_ordinary: bool = False  # whether the user's own Pyomo row states it

    def mapped(self, change: Change) -> "HardLimit":
        windows = tuple(window.mapped(change) for window in self.windows)
        return HardLimit(
            windows, self.formulation, self.is_equality, self.source_expr, self.is_ordinary
        )

    def balances(self) -> Iterator[Balance]:
        return (window.balance() for window in self.windows)

    def convex_weights(self) -> list[Any]:
        return [factor for window in self.windows for factor in window.factors]

    def certificate(self, miss: float) -> Certificate:
        """Its one term is the end with the least room."""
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

    def described(self, checked: Certificate) -> Certificate:
        terms = tuple(term.described("the worst value") for term in checked.terms)
        return replace(checked, terms=terms, text=str(self.source_expr))


def _farthest(fixed: FixedOutcome, side: int) -> tuple[float, Any]:
    if not fixed.weights.any():
        return fixed.shift, None
    value, point = fixed.law.worst(
        fixed.parts, Convex((), Piece(side * as_array(fixed, fixed.parts)))
    )
    return side * value, point


def _off_zero(fixed: FixedOutcome) -> tuple[float, Any]:
    """Where the vector has no bound, a usual move in each direction counts."""
    if not fixed.parts.size:
        return fixed.shift, None
    law, parts = fixed.law, fixed.parts
    if np.isfinite(law.hard_limits.extent[:, parts]).all():
        return max((_farthest(fixed, side) for side in (-1, 1)), key=lambda one: abs(one[0]))
    point, directions = law.member.copy(), law.directions(parts)
    side = math.copysign(1, fixed.at(point[None])[0])
    point[parts] += side * directions @ np.sign(fixed.weights @ directions)
    return float(fixed.at(point[None])[0]), point
