"""The measure behind `expectation`, `cvar` and a worst value."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo_dro.certificates import TermMeasure
from pyomo_dro.reformulation.statements.base import Balance, Change, Measure, WorstCase
from pyomo_dro.sets.vector.affine import AffineOutcome, as_array, parts_of
from pyomo_dro.sets.vector.convex import Convex


@dataclass(frozen=True, eq=False)
class TailMean(Measure):
    """The mean of the top share 1 - level: at 0 the expectation, and at 1 the worst value.

    A block reads `source_expr` into a function for each law. They add up to `sign` times it.
    """

    source_expr: Any
    level: float
    functions: tuple[Convex, ...] = ()
    sign: int = 1

    def __str__(self) -> str:
        inside = str(self.source_expr)
        others = {0.0: f"expectation({inside})", 1.0: inside}
        return others.get(self.level, f"cvar({inside}, {self.level:.12g})")

    def mapped(self, change: Change) -> "TailMean":
        functions = (one.mapped(lambda x: x.mapped(change), change) for one in self.functions)
        return TailMean(self.source_expr, self.level, tuple(functions), self.sign)

    def convex_weights(self, weight: Any) -> list[Any]:
        pieces = (piece for function in self.functions for piece in function.all_pieces())
        return [self.sign * weight, *(inner for piece in pieces for inner, _ in piece.maxima)]

    def balances(self) -> Iterator[Balance]:
        for function in self.functions:
            for pieces in (*function.maxima, [function.root]):
                yield [pair for piece in pieces for pair in piece.affine.balance()]

    def whole_balance(self) -> Balance:
        return [
            (part, size * weight)
            for function in self.functions
            for weight, piece in function.weighted_pieces()
            for part, size in piece.affine.balance()
        ]

    def worst(self, weight: float, sense: int, miss: float) -> WorstCase:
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
        term = TermMeasure(weight, self.sign * float(value), point=point or None)
        return WorstCase(term, allowance)
