"""The measure behind `expectation`, `cvar` and a worst value."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_dro.certificates import TermMeasure
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.reformulation.statements.base import Balance, Change, Measure, WorstCase
from pyomo_dro.sets.vector.affine import AffineOutcome, as_array, parts_of
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.kinds.wasserstein import values_at_draws
from pyomo_dro.sets.vector.second_stage import SecondStage
from pyomo_dro.sets.vector.worst_law import WorstLaw, law_for_tail, law_on_draws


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

    @property
    def stages(self) -> list[SecondStage]:
        return [stage for function in self.functions for stage in function.stages]

    def mapped(self, change: Change) -> "TailMean":
        def inner(part: Any) -> Any:
            return part.mapped(change)

        functions = tuple(function.mapped(inner, change, inner) for function in self.functions)
        return TailMean(self.source_expr, self.level, functions, self.sign)

    def convex_weights(self, weight: Any) -> list[Any]:
        pieces = (piece for function in self.functions for piece in function.all_pieces())
        inner = (own for piece in pieces for own, _ in (*piece.maxima, *piece.stages))
        return [self.sign * weight, *inner]

    def balances(self) -> Iterator[Balance]:
        for function in self.functions:
            for pieces in (*function.maxima, [function.root]):
                yield [pair for piece in pieces for pair in _balance(piece)]

    def whole_balance(self) -> Balance:
        pieces = (pair for function in self.functions for pair in function.weighted_pieces())
        return [(part, size * weight) for weight, x in pieces for part, size in _balance(x)]

    def worst_points(self) -> Iterator[tuple[Any, Any]]:
        for function in self.functions:
            fixed = function.mapped(AffineOutcome.fixed)
            law, parts = fixed.root.affine.law, parts_of(fixed.affines)
            if parts.size and not fixed.stages and (self.level == 1 or law.worst_law_is_a_point):
                point = law.worst(parts, fixed.mapped(partial(as_array, parts=parts)))[1]
                yield from [(law, point)] * (point is not None)

    def worst(self, weight: float, sense: int, miss: float) -> WorstCase:
        value, allowance, point = 0.0, 0.0, dict[Any, float]()
        certain, random = 0.0, []
        for function in self.functions:
            fixed = function.mapped(AffineOutcome.fixed)
            law, parts = fixed.root.affine.law, parts_of([*fixed.affines, *fixed.stages])
            numbers = fixed.mapped(partial(as_array, parts=parts))
            numbers = numbers.with_affine_stages(partial(_rule_as_array, parts=parts))
            allowance += allowance_of(fixed)
            if not (parts.size or numbers.stages):
                certain += numbers.evaluate(lambda x: x[-1], max)
            elif self.level < 1:
                value += law.tail_mean(parts, numbers, self.level)
                random.append((law, parts, numbers))
            else:
                greatest, where = law.worst(parts, numbers)
                value, point = value + greatest, point | law.by_label(where)
        find = self._finder(*random[0], certain) if len(random) == 1 else None
        term = TermMeasure(
            weight, self.sign * float(value + certain), point or None, _find_law=find
        )
        return WorstCase(term, allowance)

    def _finder(
        self, law: Any, parts: Indices, function: Convex, certain: float
    ) -> Callable[[], WorstLaw] | None:
        """Return what finds the worst law later. It holds numbers, since the model may change."""
        if (ball := law.as_draws) is None:
            return None
        if function.stages:  # they have just been solved at the draws
            values = values_at_draws(function, ball.draws[:, parts]) + certain
            return partial(law_on_draws, ball, values, self.level, self.sign)
        affine = function.root.affine + np.r_[0 * parts, certain]
        function = Convex(function.maxima, function.root._replace(affine=affine))
        return partial(law_for_tail, ball, parts, function, self.level, self.sign)


def allowance_of(fixed: Convex) -> float:
    """Return by how much a solver may miss a function of fixed outcomes."""
    return sum(
        weight * (piece.affine.allowance + sum(x * stage.allowance() for x, stage in piece.stages))
        for weight, piece in fixed.weighted_pieces()
    )


def _balance(piece: Piece) -> Balance:
    costs = [(stage.cost_variables()[0], float(weight)) for weight, stage in piece.stages]
    return piece.affine.balance() + costs


def _rule_as_array(stage: SecondStage, parts: Indices) -> Floats | None:
    return None if stage.rule is None else as_array(stage.rule.fixed(), parts)
