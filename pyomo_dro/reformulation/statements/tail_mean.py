"""The measure behind `expectation`, `cvar` and a worst value."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo_dro.certificates import TermMeasure
from pyomo_dro.compatibility.pickles import HasSourceExpr
from pyomo_dro.reformulation.statements.base import Balance, Change
from pyomo_dro.sets.vector.affine import AffineOutcome, as_array, parts_of
from pyomo_dro.sets.vector.convex import Convex


@dataclass(frozen=True, eq=False)
class TailMean(HasSourceExpr):
    """The mean of the top share 1 - level: at 0 the expectation, and at 1 the worst value.

    There is a function for each law. They are added, and are `sign` times what the user wrote.
    """

    functions: tuple[Convex, ...]
    level: float
    sign: int
    source_expr: Any

    def mapped(self, change: Change) -> "TailMean":
        found = (one.mapped(lambda x: x.mapped(change), change) for one in self.functions)
        return TailMean(tuple(found), self.level, self.sign, self.source_expr)

    def inner_weights(self) -> list[Any]:
        """Return the weights of its maxima."""
        pieces = (piece for function in self.functions for piece in function.all_pieces())
        return [weight for piece in pieces for weight, _ in piece.maxima]

    def balances(self) -> Iterator[Balance]:
        for function in self.functions:
            for pieces in (*function.maxima, [function.root]):
                yield [pair for piece in pieces for pair in piece.affine.balance()]

    def whole_balance(self) -> Balance:
        """All that adds to it, each with the weight that it has in the end."""
        return [
            (part, size * weight)
            for function in self.functions
            for weight, piece in function.weighted_pieces()
            for part, size in piece.affine.balance()
        ]

    def worst(self, weight: float) -> tuple[TermMeasure, float]:
        """For a point: the certificate's term, and by how much a solver may miss it."""
        value, allowance, point = 0.0, 0.0, dict[Any, float]()
        for function in self.functions:
            fixed = function.mapped(AffineOutcome.fixed)
            law, parts = fixed.root.affine.law, parts_of(fixed.affines)
            numbers = fixed.mapped(partial(as_array, parts=parts))
            allowance += sum(x * piece.affine.allowance for x, piece in fixed.weighted_pieces())
            if not parts.size:
                value += numbers.evaluate(lambda x: x[-1], max)
            elif self.level < 1:
                value += law.tail_mean(parts, numbers, self.level)
            else:
                found, where = law.worst(parts, numbers)
                value, point = value + found, point | law.by_label(where)
        return TermMeasure(weight, self.sign * float(value), point=point or None), allowance
