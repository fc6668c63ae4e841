"""The working copy of a model in which variables stand in for the measures of second stages."""

import math
from collections.abc import Container, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.modeling.components.objective import DROObjectiveData
from pyomo_dro.modeling.recourse.component import Recourse
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.base import Balance
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.reformulation.writer import DrawsAs
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.evaluation import present
from pyomo_dro.sets.vector.kinds.moments import NOTHING_RANDOM
from pyomo_dro.sets.vector.outcome import Outcome, Summand
from pyomo_dro.sets.vector.second_stage import BY_A_RULE, without_search
from pyomo_dro.solving.decomposition.draw_cuts import DrawCuts
from pyomo_dro.solving.decomposition.master import Master, Use
from pyomo_dro.solving.decomposition.stand_in import Effort, StandIn
from pyomo_dro.solving.decomposition.subproblem import Subproblem
from pyomo_dro.solving.guarantees import Guarantee
from pyomo_dro.solving.rows import ArrayWriter
from pyomo_dro.solving.working_copy import Candidate, WorkingCopy
from pyomo_dro.tolerances import ROUNDING_MISS


class Shortfall(NamedTuple):
    """What a round has found at a solution of the master problem."""

    has_cut: bool
    loss: float  # at least what the objective lacks
    is_broken: bool  # whether a reaction is missing, or a limit on a measure is passed


class _Sizes(NamedTuple):
    """What tells `Scaling` of the second stages, as a statement does of itself."""

    stand_ins: list[StandIn]

    def natural_units(self) -> list[Any]:
        return []

    def balances(self) -> Iterator[Balance]:
        return (x for one in self.stand_ins for x in one.subproblem.balances(one.variable))


class DecomposedCopy(WorkingCopy):
    """`stages` are the Recourse blocks whose rows have been set aside, but for rules in use."""

    def __init__(self, model: Block, gap: float, stages: list[Recourse]) -> None:
        self._stages, self._gap = stages, gap
        self.stand_ins: list[StandIn] = []
        self._replaced: dict[int, Convex] = {}  # by the id of the function that each stands for
        self._subproblems: dict[Hashable, Subproblem] = {}
        self._of_rules: dict[Guarantee, Any] = {}  # with the Recourse that each belongs to
        self._limits: list[Guarantee] = []  # the constraints that hold a stand-in
        self._unmeasured: list[StandIn] = []  # they only ask for reactions, at no cost
        self._objectives: list[Guarantee] = []
        self._rule_plans: list[Floats] = []  # the values of solutions in which every rule holds
        self.is_relaxed = False  # whether the rows are for a solve with no integers
        super().__init__(model, gap)
        self.master, self._all_guarantees = Master(self.problem.size), self.guarantees
        on_draws = (x for x in self._subproblems.values() if x.law.as_draws is not None)
        has_integers = bool(self.problem.is_integer.any())
        cuts = {x: DrawCuts(x, self.master, has_integers) for x in on_draws}
        for one in self.stand_ins:
            self.initial[one.column] = 0.0
            one.start(
                self.master, cuts.get(one.subproblem), self.scaling.origin + self.scaling.sizes
            )
        self._use_rules()

    def _read_blocks(self, gap: float) -> list[Guarantee]:
        guarantees = []
        for internals in self._blocks:
            count = len(self.stand_ins)
            guarantees.append(one := Guarantee(internals, self.problem, gap, self._restated))
            for stage in self._stages:
                if stage in _blocks_around(internals.block):
                    self._of_rules[one] = stage
            if self.stand_ins[count:]:
                is_objective = isinstance(internals.block, DROObjectiveData)
                (self._objectives if is_objective else self._limits).append(one)
                guarantees += self._rule_guarantees(one, self.stand_ins[count:], gap)
        used = {id(stage) for one in self.stand_ins for stage in one.stages}
        for stage in (stage for stage in self._stages if id(stage) not in used):
            nothing = AffineOutcome.of(Outcome(stage._law, []))
            level = 0.0 if stage._is_on_draws else 1.0
            self._unmeasured.append(
                self._stand_in(Convex((), Piece(nothing, (), ((0.0, stage._stage),))), level)
            )
        return guarantees

    def _statements_for_units(self) -> list[Any]:
        return [*super()._statements_for_units(), _Sizes(self.stand_ins)]

    def _restated(self, statement: Statement) -> Statement:
        weights = {id(measure): weight for weight, measure in statement.terms}
        is_objective = _is_objective(statement)

        def changed(measure: TailMean, function: Convex) -> Convex:
            if not any(function.stages[0].owner is stage for stage in self._stages):
                return without_search(function)
            if id(function) not in self._replaced:
                one = self._stand_in(function, measure.level)
                one.weight = abs(present(weights[id(measure)])) * is_objective
                outcome = Outcome(NOTHING_RANDOM, [Summand(1.0, one.variable, None)])
                self._replaced[id(function)] = Convex((), Piece(AffineOutcome.of(outcome)))
            return self._replaced[id(function)]

        return statement.restaged(changed)

    def _stand_in(self, function: Convex, level: float) -> StandIn:
        subproblem = Subproblem(function, self.problem)
        subproblem = self._subproblems.setdefault(subproblem.key, subproblem)
        measure = TailMean("the cost of a rule", level, (without_search(function),))
        self.stand_ins.append(StandIn(subproblem, measure, self.problem, self._gap))
        return self.stand_ins[-1]

    def _rule_guarantees(self, block: Guarantee, own: list[StandIn], gap: float) -> list[Guarantee]:
        """Return rows that hold each stand-in over the measure of its rule, where one is in use."""
        found = []
        for one in own:
            measure, formulation = one.measure, block.internals.statement.formulation
            if all(map(_has_rule, one.stages)):
                for stage in measure.stages:
                    self.problem.form(stage.cost_variables()[0])
                limit = Statement(((1.0, measure),), 1, one.variable, formulation, caveat=BY_A_RULE)
                found.append(block.with_rows_for(limit, gap))
                self._of_rules[found[-1]] = one.subproblem.owner
        return found

    def _searched_stages(self) -> list[Any]:
        return [stage for one in self.stand_ins if one.is_searched for stage in one.stages]

    def _use_rules(self) -> None:
        searched = self._searched_stages()
        off = {one for one, stage in self._of_rules.items() if any(stage is x for x in searched)}
        self.guarantees = [one for one in self._all_guarantees if one not in off]

    @property
    def can_go_without_search(self) -> bool:
        """Whether a search is in use, and a rule or a slope can give a safe plan sooner."""
        stages = self._searched_stages()
        return bool(stages) and all(stage._is_on_draws or _has_rule(stage) for stage in stages)

    @contextmanager
    def without_search(self) -> Iterator[None]:
        searched = [one for one in self.stand_ins if one.is_searched]
        try:
            for one in searched:
                one.is_searched = False
            self._use_rules()
            yield
        finally:
            for one in searched:
                one.is_searched = True
            self._use_rules()

    def is_users(self, column: int) -> bool:
        return all(one.column != column for one in self.stand_ins) and super().is_users(column)

    def rows(self, optimistic: bool, draws: DrawsAs = "binaries") -> list[ArrayWriter]:
        return [*super().rows(optimistic, draws), *self.added_rows(optimistic)]

    def added_rows(
        self, optimistic: bool, causes: Container[Hashable] | None = None
    ) -> list[ArrayWriter]:
        writer = self.writer()
        caveats = [why for one in self.stand_ins for why in one.caveats]
        for why in () if optimistic else caveats:
            writer.record_approximation(caveat=why)
        uses = {Use.ALWAYS, Use.SAFE} if writer.caveats else {Use.ALWAYS}
        counted = [
            one for one in self.stand_ins if one.weight and (optimistic or not one.is_by_rule)
        ]
        is_bare = not all(one.uses & uses for one in counted)
        if self.is_relaxed or is_bare or not self.problem.is_integer.any():
            uses.add(Use.START)
        self.master.write(writer, self.scaling, uses, causes)
        return [writer]

    def copied_rows(self) -> dict[Any, list[int]]:
        return {cause: [] for cause in self.master.causes} | super().copied_rows()

    def is_bounded_by_cuts(self, guarantee: Guarantee) -> bool:
        return guarantee in self._limits

    def cut(self, values: Floats, effort: Effort, optimistic: bool, enough: float) -> Shortfall:
        """Add the rows that a solution breaks. A proof may stop at a loss that is `enough`."""
        count, raised, loss = len(self.master), values.copy(), 0.0
        for one in self.stand_ins:
            own = enough / one.weight if one.weight else math.inf
            if (value := one.cut(values, effort, optimistic, own)) == math.inf:
                return Shortfall(len(self.master) > count, math.inf, True)
            raised[one.column], loss = value, loss + one.weight * (value - values[one.column])
        read = self.problem.reader(raised)
        is_broken = not all(one.holds(read) for one in self._limits)
        return Shortfall(len(self.master) > count, loss, is_broken)

    def is_proven(self, values: Floats) -> bool:
        """Return whether `completed` has nothing left to solve."""
        return all(one.is_by_rule or one.proven(values) is not None for one in self.stand_ins)

    def completed(self, values: Floats) -> Floats | None:
        values = values.copy()
        for one in self.stand_ins:
            if one.is_by_rule and one in self._unmeasured:
                continue
            if one.is_by_rule:
                measure = one.measure.mapped(self.problem.reader(values))
                values[one.column] = measure.worst(1.0, 1, ROUNDING_MISS).term.value
                continue
            if one.proven(values) is None:
                one.cut(values, Effort.PROOF, False)
            if (value := one.proven(values)) is None or value == math.inf:
                return None
            values[one.column] = value
        for objective in self._objectives:
            objective.set_objective(values)
        return values

    def candidate(self, values: Floats, solution: Any) -> Candidate:
        if not any(one.is_searched for one in self.stand_ins):
            self._rule_plans.append(values)
        return super().candidate(values, solution)

    def load(self, best: Candidate | None) -> None:
        super().load(best)
        if best is None:
            return
        is_by_rules = any(best.values is values for values in self._rule_plans)
        searched = [] if is_by_rules else self._searched_stages()
        for stage in self._stages:
            stage._clear_values(keeps_rule=not any(stage is other for other in searched))


def _has_rule(stage: Recourse) -> bool:
    return stage._rule is not None and bool(stage.rule.active)


def _is_objective(statement: Statement) -> bool:
    """Return whether its limit is the variable `worst` of a DROObjective that is on."""
    block: Block = statement.rhs.parent_block() if hasattr(statement.rhs, "parent_block") else None
    is_worst = isinstance(block, DROObjectiveData) and block.component("worst") is statement.rhs
    return is_worst and bool(block.objective.active)


def _blocks_around(block: Block) -> Iterator[Any]:
    while (block := block.parent_block()) is not None:
        yield block
