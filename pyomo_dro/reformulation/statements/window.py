"""The paper's constraint: a weighted sum of the probabilities of sets between the same ends."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pyomo.core import value

from pyomo_dro.common.pyomo_tools.expressions import is_whole
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.statements.base import Balance, CanonicalForm, Change
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, term_of
from pyomo_dro.sets.scalar.region import ANYWHERE, Inequality, Range, scale_of
from pyomo_dro.sets.scalar.worst_case.family import Term


@dataclass(frozen=True, eq=False)
class WindowStatement(CanonicalForm):
    """The sum of weight * P([x_minus, x_plus]), each at its worst, is at least `rhs`.

    Regions and the paper's duals are written for this special case of a `Statement`.
    """

    x_minus: Expression
    x_plus: Expression
    pairs: tuple[tuple[float, AmbiguitySet], ...]
    rhs: Expression
    delta: float | None
    formulation: str
    caveat: str = ""

    @classmethod
    def order_of(cls, x_minus: Expression, x_plus: Expression) -> "WindowStatement":
        """Return the statement that asks only for the order of the ends."""
        return cls(x_minus, x_plus, (), 0.0, None, "frontier")

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "terms"}

    def mapped(self, change: Change) -> "WindowStatement":
        parts = {name: change(part) for name, part in {**self.ends, "rhs": self.rhs}.items()}
        return replace(self, **parts)

    def balances(self) -> Iterator[Balance]:
        if not isinstance(self.rhs, float):
            yield [(self.rhs, 1.0), (self.scale, 1.0)]

    def natural_units(self) -> Iterator[tuple[Expression, float, float]]:
        if self.terms:
            scale = scale_of(self.terms)
            for end in self.ends.values():
                yield end, scale.centre, scale.spread

    def switched_off(self) -> "WindowStatement":
        return self.order_of(self.x_minus, self.x_plus)

    def window(self) -> tuple[float, float]:
        """Return the present values of the ends, with an infinity for an open one."""
        x_minus = -math.inf if self.x_minus is None else value(self.x_minus)
        return float(x_minus), float(math.inf if self.x_plus is None else value(self.x_plus))

    @property
    def ends(self) -> dict[str, Expression]:
        """The ends that are not open, by argument name."""
        both = {"x_minus": self.x_minus, "x_plus": self.x_plus}
        return {name: end for name, end in both.items() if end is not None}

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The sets that have a weight, each as its family."""
        return tuple(term_of(weight, ambiguity) for weight, ambiguity in self.pairs if weight)

    @property
    def inequality(self) -> Inequality:
        """The terms with the present value of the rhs."""
        return Inequality(self.terms, float(value(self.rhs)))

    @property
    def ranges(self) -> tuple[Range, Range]:
        """Where x- and x+ may lie: anywhere, or at one place if the end is a number or open."""
        minus = -math.inf if self.x_minus is None else self.x_minus
        plus = math.inf if self.x_plus is None else self.x_plus
        return _range(minus), _range(plus)

    @property
    def given_ends(self) -> list[float]:
        """The ends that are numbers."""
        return [end for end in self.ends.values() if isinstance(end, float)]

    @property
    def whole(self) -> tuple[bool, bool]:
        """Whether each end takes only whole numbers, by the present domains."""
        return is_whole(self.x_minus), is_whole(self.x_plus)

    @property
    def scale(self) -> float:
        """What the row of the rhs is divided by, short of making its coefficients too small."""
        size = sum(abs(weight) for weight, _ in self.pairs) or 1.0
        return size if isinstance(self.rhs, float) else min(size, 1e6)


def _range(end: Expression) -> Range:
    return (end, end) if isinstance(end, float) else ANYWHERE
