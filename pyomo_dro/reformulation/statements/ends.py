"""What the statements of the two blocks with `x_minus`, `x_plus`, `terms` and `rhs` share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from pyomo.core import value

from pyomo_dro.reformulation.statements.base import Balance, Statement
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, term_of
from pyomo_dro.sets.scalar.region import scale_of
from pyomo_dro.sets.scalar.worst_case.family import Term
from pyomo_dro.sets.vector.affine import AffineOutcome

Same = TypeVar("Same", bound="EndsStatement")


@dataclass(frozen=True, eq=False)
class EndsStatement(Statement):
    """A weighted sum of worst cases at the ends, and a rhs."""

    x_minus: Any
    x_plus: Any
    pairs: tuple[tuple[float, Any], ...]  # each weight with its set or its AffineOutcome
    rhs: Any
    delta: float | None
    formulation: str
    caveat: str = ""

    @property
    def ends(self) -> dict[str, Any]:
        """The ends that are not open, by argument name."""
        both = {"x_minus": self.x_minus, "x_plus": self.x_plus}
        return {name: end for name, end in both.items() if end is not None}

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The sets that have a weight, each as its family."""
        return tuple(term_of(a, u) for a, u in self.pairs if a and isinstance(u, AmbiguitySet))

    @property
    def outcomes(self) -> list[tuple[float, AffineOutcome]]:
        return [pair for pair in self.pairs if isinstance(pair[1], AffineOutcome)]

    def mapped(self: Same, change: Callable[[Any], Any]) -> Same:
        parts = {name: change(part) for name, part in {**self.ends, "rhs": self.rhs}.items()}
        pairs = (
            (a, u.mapped(change) if isinstance(u, AffineOutcome) else u) for a, u in self.pairs
        )
        return replace(self, pairs=tuple(pairs), **parts)

    def balances(self) -> Iterator[Balance]:
        for _, outcome in self.outcomes:
            yield outcome.balance() + [(end, 1.0) for end in self.ends.values()]

    def natural_units(self) -> Iterator[tuple[Any, float, float]]:
        if self.terms:
            scale = scale_of(self.terms)
            for end in self.ends.values():
                yield end, scale.centre, scale.spread

    def window(self) -> tuple[float, float]:
        """The present values of the ends, with an infinity for an open one."""
        x_minus = -math.inf if self.x_minus is None else value(self.x_minus)
        return float(x_minus), float(math.inf if self.x_plus is None else value(self.x_plus))

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "terms"}
