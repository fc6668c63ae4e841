"""The variable that stands in for one measure of second stages, and the rows that raise it."""

import math
from enum import IntEnum

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.arrays import Floats
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.reformulation.writer import Forms
from pyomo_dro.sets.vector.moves import unit_steps
from pyomo_dro.sets.vector.recourse.laws import Tail, weights_on_draws
from pyomo_dro.sets.vector.recourse.program import features_of
from pyomo_dro.sets.vector.recourse.reactions import FixedStage
from pyomo_dro.sets.vector.recourse.worst_case import can_be_proven, is_at_a_point, worst_tail
from pyomo_dro.solving.decomposition.draw_cuts import (
    CUT_UNITS,
    LEAST_GAIN,
    DrawCuts,
    Estimate,
)
from pyomo_dro.solving.decomposition.master import Master, Use
from pyomo_dro.solving.decomposition.subproblem import Subproblem
from pyomo_dro.solving.problem import Problem


class Effort(IntEnum):
    """How hard a round looks for a law that raises a stand-in."""

    KNOWN = 0  # a sample of the draws, under the last law
    CLIMB = 1  # a local search for a worse law
    PROOF = 2  # every draw, or the MIPs that prove the worst law


class StandIn:
    """It is at least the mean of the subproblem's top share 1 - level, under the worst law."""

    def __init__(
        self, subproblem: Subproblem, measure: TailMean, problem: Problem, gap: float
    ) -> None:
        """Make the variable. The `measure` has the one function, with the value of its rule."""
        self.subproblem, self.measure, self._gap = subproblem, measure, gap
        self.level = measure.level
        self.stages = [stage.owner for stage in measure.stages]
        self.variable = pyo.Var(name=f"the measure of {subproblem.owner.name}.cost")
        self.variable.construct()
        self.column = problem.column(self.variable)
        self._law, self._ball = subproblem.law, subproblem.law.as_draws
        self.is_on_draws = measure.stages[0].is_on_draws
        self.is_searched = can_be_proven(self._law)  # a first, safe phase turns that off
        self.weight = 0.0  # in the objective, if it stands there
        self.uses: set[Use] = set()  # of the rows that bound it
        self._last: Tail | None = None
        self._proven: dict[tuple[bool, bytes], float] = {}

    def start(self, master: Master, cuts: DrawCuts | None, values: Floats) -> None:
        """Bound it by a copy at the mean, where that is true (Jensen)."""
        self._master, self._cuts, program = master, cuts, self.subproblem.program
        if program.has_fixed_recourse:
            mean = program.features[0] if self._ball is None else self._ball.mass @ program.features
            self._add_copy(self.subproblem.at(values), mean, Use.START)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Why its safe rows are only safe."""
        return () if self.is_searched else tuple(self.subproblem.owner._route.caveats)

    @property
    def is_by_rule(self) -> bool:
        return not (self.is_searched or self.is_on_draws)

    @property
    def is_at_a_point(self) -> bool:
        return is_at_a_point(self._law, self.level)

    def proven(self, values: Floats) -> float | None:
        """Return a safe value of the measure, if a round has found one for this first stage."""
        return self._proven.get((self.is_searched, self.subproblem.at(values).inputs.tobytes()))

    def cut(
        self, values: Floats, effort: Effort, optimistic: bool, enough: float = math.inf
    ) -> float:
        """Add the rows that these values break, and return at most the measure there.

        A proof may stop as soon as it has found a law with `enough` more than the variable's value.
        """
        stage, promised = self.subproblem.at(values), float(values[self.column])
        if self.is_searched or (optimistic and self.caveats):
            tail = self._searched(stage, values, effort, promised + enough)
        elif self.is_on_draws:
            tail = self._on_draws(stage, values, effort)
        else:
            return promised
        is_settled = tail.bound < math.inf or tail.value == math.inf
        if is_settled and not (optimistic and self.caveats):
            self._proven[self.is_searched, stage.inputs.tobytes()] = tail.bound
        return tail.value

    def _on_draws(self, stage: FixedStage, values: Floats, effort: Effort) -> Tail:
        """Cut by the draws' worst weights, and by the steepest slope along each part."""
        assert self._cuts is not None
        ball, level = self._ball, self.level
        if (estimate := self._cuts.estimate(stage, effort is Effort.PROOF)) is None:
            return Tail.failing(ball.draws[:0])
        costs, directions, transport = estimate.costs, ball.draws[:0], 0.0
        if ball.radius:
            slopes, signs = stage.far_slopes.max(axis=0), 2 * stage.far_slopes.argmax(axis=0) - 1
            if np.isinf(slopes).any():
                steps = np.diag(signs * ball.spreads)[np.isinf(slopes)]
                return self._require_reactions(stage, Tail.failing(steps, is_far=True))
            budget = ball.radius / (1 if ball.moves_each_draw else 1 - level)
            lengths = budget * unit_steps(slopes[None].clip(0), ball.norm)[0]
            directions = np.diag(signs * lengths)[lengths > 0]
            transport = budget * ball.size_of(slopes)
        weights, use = (
            weights_on_draws(ball, costs, level),
            Use.SAFE if self.caveats else Use.ALWAYS,
        )
        tail = Tail(ball.draws, weights, np.arange(len(costs)), directions, 0.0)
        tail = self._add_cut(stage, values, tail, estimate, use)
        if not estimate.is_exact:
            return tail
        own = float(costs.max()) if level == 1 else ball.weights_for(costs, level)[0]
        return tail._replace(bound=own + transport)

    def _searched(self, stage: FixedStage, values: Floats, effort: Effort, enough: float) -> Tail:
        """Cut by the worst law that a search finds. One that is a single point gets a copy."""
        cuts = None if self.is_at_a_point else self._cuts
        estimate = None if cuts is None else cuts.estimate(stage, is_exact=False)
        if cuts is not None and estimate is None:
            return Tail.failing(self._ball.draws[:0])
        if effort is Effort.KNOWN and (tail := self._last) is not None:
            tail = tail._replace(value=values[self.column], bound=math.inf)
        else:
            enough = enough if effort is Effort.PROOF and self.is_searched else -math.inf
            tail = worst_tail(stage, self._law, self.level, self._last, enough, self._gap / 10)
            if tail.value == math.inf:
                return self._require_reactions(stage, tail)
            self._last = tail
        if estimate is not None or len(tail.points) > 1:
            return self._add_cut(stage, values, tail, estimate, Use.ALWAYS)
        if tail.value > values[self.column] + LEAST_GAIN * abs(tail.value):
            self._add_copy(stage, features_of(tail.points)[0], Use.ALWAYS)
        return tail

    def _add_copy(self, stage: FixedStage, features: Floats, use: Use) -> None:
        cost = self.subproblem.copy(self._master, stage, features, use=use)
        sizes = np.abs(cost.numbers)
        self._require_over(cost, float(np.median(sizes)) if sizes.size else stage.units.cost, use)

    def _add_cut(
        self, stage: FixedStage, values: Floats, tail: Tail, estimate: Estimate | None, use: Use
    ) -> Tail:
        """Require the stand-in to be over a plane under this law. Return the law with its value."""
        form, value, size = Forms.zeros(1), 0.0, stage.units.cost
        stays = np.zeros(len(tail.weights), dtype=bool)
        if estimate is not None and self._cuts is not None:
            stays = (tail.points == self._ball.draws[tail.origins]).all(axis=1)
            own = np.bincount(tail.origins[stays], tail.weights[stays], len(estimate.costs))
            form, size = self._cuts.under(values, estimate, own.astype(float)), estimate.size
            value = float(own @ estimate.costs)
        moved = tail.points[~stays], tail.weights[~stays], False
        for points, weights, is_far in (moved, (*self._in_spreads(tail.directions), True)):
            if len(points):
                costs, plane = self.subproblem.plane_at(stage, points, weights, is_far)
                if np.isinf(costs).any():
                    return self._require_reactions(
                        stage, Tail.failing(points[np.isinf(costs)], is_far)
                    )
                form, value = form + plane, value + float(weights @ costs)
        size = max(size, abs(value))
        if value > values[self.column] + LEAST_GAIN * size and np.isfinite(form.constants).all():
            self._require_over(form, size, use)
        return tail._replace(value=value)

    def _in_spreads(self, directions: Floats) -> tuple[Floats, Floats]:
        """Return directions of a usual length, which a solver resolves, and their factors."""
        spreads = self._law.spreads
        lengths = (np.abs(directions) / np.where(spreads > 0, spreads, 1)).max(axis=1)
        return directions / lengths[:, None], lengths

    def _require_over(self, form: Forms, size: float, use: Use) -> None:
        excess = form - Forms.of_columns(np.array([self.column]))
        self._master.add(excess * (CUT_UNITS / size), None, use)
        self.uses.add(use)

    def _require_reactions(self, stage: FixedStage, tail: Tail) -> Tail:
        """Add copies where the second stage fails."""
        subproblem, master = self.subproblem, self._master
        if self.is_at_a_point:
            for features in features_of(tail.points):
                self._add_copy(stage, features, Use.ALWAYS)
            for features in features_of(tail.directions):  # along them, the cost must not rise
                slope = subproblem.copy(master, stage.recession, features)
                master.add(slope * (1 / stage.recession.units.cost), (subproblem.owner.name, None))
            return tail
        for own, points in ((stage, tail.points), (stage.recession, tail.directions)):
            if len(points):
                subproblem.require_reactions(master, own, features_of(points))
        return tail
