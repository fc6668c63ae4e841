"""The measure behind `expectation`, `cvar` and a worst value."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.certificates import TermMeasure
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.statements.base import Balance, Change, Measure, WorstCase
from pyomo_dro.sets.vector.affine import AffineOutcome, as_array, parts_of
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws, values_at_draws
from pyomo_dro.sets.vector.recourse.joined import as_fixed_stage
from pyomo_dro.sets.vector.recourse.program import features_of
from pyomo_dro.sets.vector.recourse.worst_case import is_at_a_point, whole_law, worst_tail
from pyomo_dro.sets.vector.second_stage import SecondStage
from pyomo_dro.sets.vector.worst_law import WorstLaw, law_for_tail, law_on_draws
from pyomo_dro.tolerances import ROW_TOLERANCE

_MOST_MOVED = 200_000  # draws times parts times pieces


class _Case(NamedTuple):
    """One function at its worst."""

    value: float
    allowance: float
    point: dict[Any, float]
    find_law: Callable[[float], WorstLaw] | None = None  # it takes a constant to add
    is_random: bool = True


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
        def inner(part: Expression) -> Any:
            return part.mapped(change)

        functions = tuple(function.mapped(inner, change, inner) for function in self.functions)
        return TailMean(self.source_expr, self.level, functions, self.sign)

    def restaged(self, change: Callable[[Convex], Convex]) -> "TailMean":
        """Return a copy with `change` applied to each function that has a second stage."""
        return replace(self, functions=tuple(change(x) if x.stages else x for x in self.functions))

    def convex_weights(self, weight: Expression) -> list[Expression]:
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
            if not parts.size or fixed.stages:
                continue
            numbers, ball = fixed.mapped(partial(as_array, parts=parts)), law.as_draws
            if self.level == 1 or law.worst_law_is_a_point:
                point = law.worst(parts, numbers)[1]
                yield from [(law, point)] * (point is not None)
            elif ball is not None and ball.radius and _is_quick(ball, parts, numbers):
                worst = law_for_tail(ball, parts, numbers, self.level)
                yield (law, self.level), np.column_stack([worst.weights, worst.points])

    def worst(self, weight: float, sense: int, miss: float) -> WorstCase:
        cases = list(map(self._worst_of, self.functions))
        certain = sum(case.value for case in cases if not case.is_random)
        finders = [case.find_law for case in cases if case.is_random]
        find = partial(finders[0], certain) if len(finders) == 1 and finders[0] else None
        point = {label: x for case in cases for label, x in case.point.items()}
        value = self.sign * float(sum(case.value for case in cases))
        term = TermMeasure(weight, value, point or None, _find_law=find)
        return WorstCase(term, sum(case.allowance for case in cases))

    def _worst_of(self, function: Convex) -> _Case:
        fixed = function.mapped(AffineOutcome.fixed)
        law, parts = fixed.root.affine.law, parts_of([*fixed.affines, *fixed.stages])
        if fixed.stages and all(stage.is_searched for stage in fixed.stages):
            return self._searched(function)
        numbers = fixed.mapped(partial(as_array, parts=parts))
        numbers = numbers.with_affine_stages(partial(_rule_as_array, parts=parts))
        allowance, ball = allowance_of(fixed), law.as_draws
        if not (parts.size or numbers.stages):
            return _Case(numbers.evaluate(lambda x: x[-1], max), allowance, {}, is_random=False)
        if self.level == 1:
            greatest, where = law.worst(parts, numbers)
            return _Case(greatest, allowance, law.by_label(where))
        # What finds the worst law later holds numbers, since the model may change.
        find: Any = None
        if ball is not None and fixed.stages and ball.radius:
            find = partial(whole_law, as_fixed_stage(function), ball, None, self.level, self.sign)
        elif ball is not None and fixed.stages:
            values = values_at_draws(numbers, ball.draws[:, parts])
            find = partial(_law_of_values, ball, values, self.level, self.sign)
        elif ball is not None:
            find = partial(_law_of_function, ball, parts, numbers, self.level, self.sign)
        return _Case(law.tail_mean(parts, numbers, self.level), allowance, {}, find)

    def _searched(self, function: Convex) -> _Case:
        stage, law = as_fixed_stage(function), function.stages[0].law
        tail = worst_tail(stage, law, self.level, enough=math.inf)
        size = stage.solve(features_of(tail.points)).size if math.isfinite(tail.value) else 0.0
        allowance = ROW_TOLERANCE * max(size, stage.units.cost)
        if is_at_a_point(law, self.level):
            return _Case(tail.bound, allowance, law.by_label(next(iter(tail.points), None)))
        find = partial(whole_law, stage, law.as_draws, tail, self.level, self.sign)
        return _Case(tail.bound, allowance, {}, find)


def _is_quick(ball: JointDraws, parts: Indices, function: Convex) -> bool:
    """Return whether a worst law takes at most some seconds to find."""
    pieces = sum(map(len, ball.groups_to_move(function)))
    return bool(len(ball.mass) * len(parts) * pieces <= _MOST_MOVED)


def _law_of_values(
    ball: JointDraws, values: Floats, level: float, sign: int, certain: float
) -> WorstLaw:
    return law_on_draws(ball, values + certain, level, sign)


def _law_of_function(
    ball: JointDraws, parts: Indices, function: Convex, level: float, sign: int, certain: float
) -> WorstLaw:
    root = function.root._replace(affine=function.root.affine + np.r_[0 * parts, certain])
    return law_for_tail(ball, parts, Convex(function.maxima, root), level, sign)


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
