"""A weighted sum of the expected shortages past one end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dro.certificates import Certificate, TermShortage
from pyomo_dro.reformulation.statements.base import Balance
from pyomo_dro.reformulation.statements.ends import EndsStatement
from pyomo_dro.sets.scalar.ambiguity.sets import term_of
from pyomo_dro.sets.scalar.region import scale_of, shortage_of
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.tolerances import ROW_TOLERANCE


@dataclass(frozen=True, eq=False)
class ShortageStatement(EndsStatement):
    """The sum of weight * E (side * (t - end))^+, each at its worst, is at most `rhs`."""

    @property
    def side(self) -> int:
        return -1 if self.x_plus is None else 1

    @property
    def end(self) -> Any:
        return self.x_minus if self.x_plus is None else self.x_plus

    def certificate(self, miss: float) -> Certificate:
        terms, allowance = [], 0.0
        for weight, term in self.pairs:
            fixed = term.fixed() if isinstance(term, AffineOutcome) else None
            ambiguity = term if fixed is None else fixed.whole_set()
            worst = (term_of(1.0, ambiguity),)
            shortage = shortage_of(worst, self.side, np.array([self.side * self.end]))[1, 0]
            terms.append(TermShortage(weight, ambiguity, float(shortage)))
            own = ROW_TOLERANCE * scale_of(worst).spread if fixed is None else fixed.allowance
            allowance += weight * (own + 16 * math.ulp(self.end))
        margin = self.rhs - sum(term.weight * term.shortage for term in terms if term.weight)
        return Certificate(*self.window(), self.rhs, tuple(terms), margin, margin >= -allowance)

    def balances(self) -> Iterator[Balance]:
        yield from super().balances()
        for weight, outcome in self.outcomes:
            yield [*outcome.balance(), (self.rhs, 1 / (weight or 1))]

    def natural_units(self) -> Iterator[tuple[Any, float, float]]:
        for end, centre, spread in super().natural_units():
            yield end, centre, spread
            yield self.rhs, 0.0, spread * sum(weight for weight, _ in self.terms)
