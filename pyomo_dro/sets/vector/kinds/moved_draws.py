"""Vectors whose draws may each move by a radius: their worst cases, and their rows.

This is the Wasserstein ball of order infinity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.reformulation.writer import Forms, Linear, Writer
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, set_of_perturbed
from pyomo_dro.sets.scalar.worst_case.divergence import OWN_WEIGHTS
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.wasserstein import (
    DrawRows,
    JointDraws,
    masked_array,
    parts_in_array,
    values_at_draws,
)
from pyomo_dro.sets.vector.moves import Move, best_steps, rooms, top_shares, unit_steps
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.drawn import Drawn, floors_of_sum, require_few_entries
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

_MOST_LISTED = 32  # pieces of a sum of maxima, for which each gets its own rows
_BY_ITS_SLOPE = "each draw is taken to gain at the function's steepest slope"


@dataclass(frozen=True, eq=False)
class MovedDraws(JointDraws):
    """At each draw, an affine function can gain `radius` times the `dual_norm` of its slopes."""

    moves_each_draw = True

    @cached_property
    def still(self) -> JointDraws:
        """The draws alone."""
        return self.on_points(self.draws, self.mass)

    @property
    def is_bounded(self) -> bool:
        return True

    @property
    def can_be_certain(self) -> bool:
        return True

    @property
    def second_stage_caveats(self) -> tuple[str, ...]:
        return (self.caveat,) * bool(self.caveat) + (_BY_ITS_SLOPE,)

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        values = self.draws[:, parts] @ weights + shift
        return set_of_perturbed(values, self.mass, self.radius * self.size_of(weights), OWN_WEIGHTS)

    def range_at(self, parts: Indices, risk: float) -> Floats:
        return self.still.range_at(parts, risk) + self.radius * np.array([[-1], [1]])

    def draws_outside(self, parts: Indices, excesses: Sequence[Floats]) -> Flags:
        return super().draws_outside(parts, list(map(self._moved, excesses)))

    def risk_at_once(self, parts: Indices, excesses: Sequence[Floats]) -> float:
        return float(self.mass @ self.draws_outside(parts, excesses))

    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        return self.weights_for(self._worst_values(parts, function), level)[0]

    def worst(self, parts: Indices, function: Convex) -> tuple[float, Floats | None]:
        if self.support is not None:
            return super().worst(parts, function)
        return float(self._worst_values(parts, function).max()), None

    def worst_moves(self, parts: Indices, function: Convex, level: float) -> list[Move]:
        def step_for(slopes: Floats, before: Floats) -> Floats:
            room = rooms(self, parts, slopes)
            step = (self.radius * unit_steps(slopes * (room > 0), self.norm)).clip(-room, room)
            lengths = np.linalg.norm(before + step, self.norm, axis=1, keepdims=True)
            return np.asarray((before + step) / np.maximum(lengths / self.radius, 1))

        groups = self.groups_to_move(function)
        steps, values = best_steps(
            function, self.draws[:, parts], groups, step_for, lambda _: np.zeros(1)
        )
        return [Move(steps, np.ceil(top_shares(values, self.mass, 1 - level)))]

    def shares_moved(self, distances: Floats) -> Floats:
        return (distances <= self.radius).astype(float)

    def listed_groups(self, function: Convex, parts_of: Any, masked: Any) -> list[list[Any]] | None:
        """Return maxima that sum to the function, and that a draw can make worst all at once."""
        if function.is_one_maximum:
            return [function.pieces()]
        if (
            self.dual_norm == 1
            and (groups := function.separate_maxima(parts_of, masked)) is not None
        ):
            return groups
        is_short = not function.stages and function.piece_count <= _MOST_LISTED
        return [function.pieces()] if is_short else None

    def _moved(self, affine: Floats) -> Floats:
        return np.r_[affine[:-1], affine[-1] + self.radius * self.size_of(affine[:-1])]

    def _worst_values(self, parts: Indices, function: Convex) -> Floats:
        """Return at least the function's greatest value around each draw."""
        draws = self.draws[:, parts]
        if (groups := self.listed_groups(function, parts_in_array, masked_array)) is None:
            return values_at_draws(function, draws) + self.radius * self.steepest(parts, function)
        moved = (np.array(list(map(self._moved, pieces))) for pieces in groups)
        return np.sum([(draws @ x[:, :-1].T + x[:, -1]).max(axis=1) for x in moved], axis=0)

    def rows(self, writer: Writer) -> "MovedDrawRows":
        return MovedDrawRows(self, writer)

    def joint_route(
        self, level: float, formulation: str, has_variable_coefficients: bool
    ) -> tuple[str, str]:
        return self.still.joint_route(level, formulation, has_variable_coefficients)

    def __str__(self) -> str:
        return super().__str__()[:-1] + ", order=inf)"


class MovedDrawRows(DrawRows):
    law: MovedDraws

    def windows(self, limits: list[Limits], level: float) -> None:
        """Require the level of the draws themselves, within ends that are drawn in."""
        law, writer = self.law, self.writer
        if law.caveat:
            writer.record_approximation(caveat=law.caveat)
        if not (law.caveat and writer.is_relaxation):
            limits = [x.eased(-Drawn(writer, law, x.affine).transport()) for x in limits]
        law.still.rows(writer).windows(limits, level)

    def window_scales(self, weights: list[Floats]) -> None:
        return None

    def tail_mean(self, function: Convex, level: float) -> Linear:
        if not level and not (function.maxima or function.stages or self.law.caveat):
            root = function.root.affine
            return (
                root.at(self.law.mean - self.law.centre)
                + Drawn(self.writer, self.law, root).transport()
            )
        floors, gain = self._around_each_draw(function)
        return self.top_mean(floors, Linear(), level, function) + gain

    def worst(self, function: Convex) -> Linear:
        if self.law.support is not None:
            return super().worst(function)
        floors, gain = self._around_each_draw(function)
        return self._greatest_draw(Forms.in_turns(floors)) + gain

    def _worst(self, affine: UncertainAffine, sides: Sequence[int]) -> list[Linear]:
        if self.law.support is not None:
            return super()._worst(affine, sides)
        gain = Drawn(self.writer, self.law, affine).transport()
        return [value + gain for value in self.law.still.rows(self.writer)._worst(affine, sides)]

    def _around_each_draw(self, function: Convex) -> tuple[list[Forms], Linear]:
        """Return forms whose greatest, plus a gain, is the worst value around each draw."""
        law, writer = self.law, self.writer
        require_few_entries(law, sum(len(affine.weights) for affine in function.affines))
        groups = law.listed_groups(function, lambda affine: affine.weights, UncertainAffine.masked)
        caveats = [law.caveat] * bool(law.caveat) + [_BY_ITS_SLOPE] * (groups is None)
        for caveat in caveats:
            writer.record_approximation(caveat=caveat)
        if groups is None or (caveats and writer.is_relaxation):
            drawn = function.mapped(lambda affine: Drawn(writer, law, affine))
            gain = Linear() if writer.is_relaxation else self._transport(drawn)
            return [self._at_draws(drawn)], gain
        each = [[Drawn(writer, law, piece) for piece in pieces] for pieces in groups]
        maxima = [[x.at_draws() + writer.equal("gain", x.transport()) for x in own] for own in each]
        return floors_of_sum(writer, maxima), Linear()
