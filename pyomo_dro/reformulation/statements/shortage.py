"""The measure of a `DROShortageConstraint`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_dro.certificates import TermShortage
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.statements.base import Balance, Change, Measure, WorstCase
from pyomo_dro.sets.scalar.ambiguity.sets import term_of
from pyomo_dro.sets.scalar.region import scale_of, shortage_of
from pyomo_dro.sets.vector.affine import AffineOutcome, FixedOutcome
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.worst_law import WorstLaw, law_for_tail
from pyomo_dro.tolerances import ROW_TOLERANCE


@dataclass(frozen=True, eq=False)
class Shortage(Measure):
    """The mean of the positive part of side * (outcome - end)."""

    outcome: AffineOutcome
    side: int
    end: Expression

    def mapped(self, change: Change) -> "Shortage":
        return Shortage(self.outcome.mapped(change), self.side, change(self.end))

    def worst(self, weight: float, sense: int, miss: float) -> WorstCase:
        if (ambiguity := self.outcome.declared_set) is None:
            fixed = self.outcome.fixed()
            ambiguity, allowance = fixed.whole_set(), fixed.allowance
        else:
            allowance = ROW_TOLERANCE * scale_of((term_of(1.0, ambiguity),)).spread
        outwards = np.array([self.side * self.end])
        shortage = shortage_of((term_of(1.0, ambiguity),), self.side, outwards)[1, 0]
        if self.outcome.declared_set is None and fixed.law.caveat:  # its set holds too many laws
            shortage = min(shortage, fixed.law.tail_mean(fixed.parts, self._function(fixed), 0.0))
        term = TermShortage(weight, ambiguity, float(shortage), _find_law=self._worst_law)
        return WorstCase(term, allowance + 16 * math.ulp(self.end))

    def _worst_law(self) -> WorstLaw | None:
        if (ball := self.outcome.law.as_draws) is None:
            return None
        fixed = self.outcome.fixed()
        return law_for_tail(ball, fixed.parts, self._function(fixed), 0.0)

    def _function(self, fixed: FixedOutcome) -> Convex:
        """Return the shortage of a point, as a function of the outcome's parts."""
        excess = self.side * np.r_[fixed.weights, fixed.shift - self.end]
        return Convex.greatest_of([excess, 0 * excess])

    def balances(self) -> Iterator[Balance]:
        if self.outcome.declared_set is None:
            yield [*self.outcome.balance(), (self.end, 1.0)]

    def whole_balance(self) -> Balance:
        return self.outcome.balance() if self.outcome.declared_set is None else []

    def ends(self) -> tuple[float, float]:
        return (-math.inf, self.end) if self.side > 0 else (self.end, math.inf)
