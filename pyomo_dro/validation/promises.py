"""What the blocks of a solved model promise, in numbers."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions
from pyomo.gdp import Disjunct

from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.modeling.components import changes
from pyomo_dro.modeling.components.base import DROConstraintData, Internals
from pyomo_dro.modeling.components.objective import DROObjectiveData
from pyomo_dro.modeling.recourse.component import Recourse
from pyomo_dro.modeling.recourse.record import UncertainBlock
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.probability import Window
from pyomo_dro.reformulation.statements.shortage import Shortage
from pyomo_dro.reformulation.statements.tail_mean import TailMean, allowance_of
from pyomo_dro.sets.vector.affine import AffineOutcome, FixedOutcome
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.evaluation import Solution, present
from pyomo_dro.sets.vector.second_stage import SecondStage


class Share(NamedTuple):
    """The share of the rows in which each line lies between its two ends."""

    windows: list[tuple[int, float, float]]
    second_stage: SecondStage | None = None  # that must have a reaction as well


class Tail(NamedTuple):
    """The mean of the top share 1 - level of a sum of functions of lines."""

    functions: list[Convex]
    level: float
    allowance: float


class Promise(NamedTuple):
    """sense * (offset + the sum of weight * measure - promised) <= 0."""

    name: str
    terms: list[tuple[float, Share | Tail]]
    sense: int
    promised: float
    offset: float = 0.0
    is_objective: bool = False


class Promises:
    """Those of a model, with the `lines` that they refer to by place."""

    def __init__(self, model: Block) -> None:
        self.lines: list[FixedOutcome] = []
        self.stages: dict[int, SecondStage] = {}  # by the id of the Recourse
        self.found: list[Promise] = []
        self.switched_off: list[str] = []
        self._read = Solution()
        self._walk(model, False)

    @property
    def laws(self) -> list[Any]:
        laws = [line.law for line in self.lines if line.parts.size]
        return list(dict.fromkeys([*laws, *(stage.law for stage in self.stages.values())]))

    def _walk(self, block: Block, is_relaxed: bool) -> None:
        """Collect the promises of a block and of all inside it.

        A GDP transformation deactivates the Disjuncts and rows that it has `relaxed`.
        """
        if isinstance(block, DROConstraintData):
            for internals in Internals.of_all([block]):
                self._add(internals, is_relaxed)
            return
        if isinstance(block, Recourse):
            share = Share([], self._second_stage(block._stage))
            self.found.append(Promise(block.name, [(1.0, share)], -1, 1.0))
        if getattr(block, "_holds_copies", False):
            return
        if isinstance(block, UncertainBlock):
            block._require_ready()
        for objective in _members(block, pyo.Objective):
            if objective.active:
                value, sense = present(objective), int(objective.sense)
                self.found.append(Promise(objective.name, [], sense, value, value, True))
        for inner in _members(block, (pyo.Block, Disjunct)):
            if not hasattr(type(inner), "transformation_block"):
                if inner.active:
                    self._walk(inner, is_relaxed)
            elif (inner.active or inner.transformation_block is not None) and _is_on(inner):
                self._walk(inner, is_relaxed or not inner.active)

    def _add(self, internals: Internals, is_relaxed: bool) -> None:
        block, is_objective = internals.block, isinstance(internals.block, DROObjectiveData)
        switch = block.component("objective" if is_objective else "guarantee")
        if switch is not None and not is_relaxed and not switch.active:
            self.switched_off.append(block.name)
            return
        if block._refuted is not None or changes.disagreeing_row(block._written) is not None:
            block.certify()  # it refuses values that a failed solve or a transformation has left
        internals.require_same_signs()
        statement = internals.statement
        terms, sense = self._terms(statement), statement.sense
        if is_objective:
            terms, value = [] if statement.alone(HardLimit) else terms, block()
            certain = replace_expressions(block.objective.expr, {id(statement.rhs): 0})
            self.found.append(
                Promise(block.name, terms, int(block.sense), value, present(certain), True)
            )
            return
        rhs = self._read(statement.rhs)
        if len(terms) == 1 and isinstance(terms[0][1], Share):  # so that it reads as a share
            ((weight, share),) = terms
            terms, sense, rhs = [(1.0, share)], sense if weight > 0 else -sense, rhs / weight + 0.0
        self.found.append(Promise(block.name, terms, sense, rhs))

    def _terms(self, statement: Statement) -> list[tuple[float, Any]]:
        terms: list[tuple[float, Any]] = []
        for part, measure in statement.terms:
            if not (weight := self._read(part)):
                continue
            if isinstance(measure, TailMean):
                terms.append((weight * measure.sign, self._tail(measure)))
            elif isinstance(measure, Shortage):
                terms.append((weight, self._shortage(measure)))
            else:
                leeway = 100 if getattr(measure, "is_ordinary", False) else 1
                leeway *= statement.sense * weight < 0
                terms.append((weight, self._share(self._switched_on(measure.windows), leeway)))
        return terms

    def _switched_on(self, windows: tuple[Window, ...]) -> list[Any]:
        """Return the outcome and the ends of each window that `only_if` has not switched off."""
        read = (x._replace(switches=tuple(map(self._read, x.switches))) for x in windows)
        return [window[:3] for window in read if not window.is_off]

    def _share(self, windows: list[Any], leeway: int) -> Share:
        """Return the share of some windows, each widened by `leeway` times what a solver may
        miss."""
        found = []
        for outcome, *ends in windows:
            fixed, widened = self._fixed(outcome), [-math.inf, math.inf]
            for k, side in enumerate((-1, 1)):
                if ends[k] is not None:
                    end = self._read(ends[k])
                    widened[k] = end + side * leeway * (fixed.allowance + 16 * math.ulp(end))
            found.append((self._line(fixed), widened[0], widened[1]))
        return Share(found)

    def _shortage(self, shortage: Shortage) -> Tail:
        fixed, side, end = self._fixed(shortage.outcome), shortage.side, self._read(shortage.end)
        excess = fixed._replace(weights=side * fixed.weights, shift=side * (fixed.shift - end))
        zero = fixed._replace(parts=fixed.parts[:0], weights=fixed.weights[:0], shift=0.0)
        function = Convex(((Piece(excess), Piece(zero)),), Piece(zero, ((1.0, 0),)))
        return Tail([function.mapped(self._line)], 0.0, fixed.allowance + 16 * math.ulp(end))

    def _tail(self, measure: TailMean) -> Tail:
        functions = [
            x.mapped(self._fixed, self._read, self._second_stage) for x in measure.functions
        ]
        allowance = sum(map(allowance_of, functions))
        return Tail([one.mapped(self._line) for one in functions], measure.level, allowance)

    def _second_stage(self, stage: SecondStage) -> SecondStage:
        return self.stages.setdefault(id(stage.owner), stage)

    def _fixed(self, outcome: AffineOutcome) -> FixedOutcome:
        return outcome.mapped(self._read).fixed()

    def _line(self, fixed: FixedOutcome) -> int:
        self.lines.append(fixed)
        return len(self.lines) - 1


def _members(block: Block, kinds: Any) -> Iterator[Any]:
    return block.component_data_objects(kinds, descend_into=False)


def _is_on(disjunct: Any) -> bool:
    return present(disjunct.binary_indicator_var) > 0.5
