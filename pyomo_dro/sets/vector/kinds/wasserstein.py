"""Vectors in a Wasserstein ball around some draws: their worst cases, and their rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Forms, Linear, Writer
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.base import LEFT_OUT, JointLaw, spanning
from pyomo_dro.sets.vector.kinds.by_shortages import least_of
from pyomo_dro.sets.vector.moves import Move, spend_radius, top_shares
from pyomo_dro.sets.vector.rows.base import LawRows, Limits
from pyomo_dro.sets.vector.rows.drawn import Drawn, dual_norm, require_few_entries
from pyomo_dro.sets.vector.rows.drawn_windows import write_drawn_windows
from pyomo_dro.sets.vector.rows.in_a_box import Gains, InABox, values_at_prices
from pyomo_dro.sets.vector.rows.standalone import StandaloneWriter
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine
from pyomo_dro.sets.vector.support_set import SupportSet

MOST_DRAWS = 5000
_MOST_TRIED = 64  # pieces of a sum of maxima, towards each of which a draw is moved
_SHARED_SPLIT = "in this norm, all draws meet the support at the same prices"
_BY_PARTS = "in this norm, a sum of maxima or a second stage has its slope bounded part by part"


@dataclass(frozen=True, eq=False)
class JointDraws(JointLaw):
    """An outcome w'xi can move by `radius` times the `dual_norm` of w."""

    draws: Floats  # a row each
    mass: Floats
    radius: float
    dual_norm: float
    draw_labels: Sequence[Any] | None = field(default=None, kw_only=True)
    takes_windows_together, joined_by = True, "one table"
    moves_each_draw = False  # whether the radius limits each draw's move, and not their mean

    @cached_property
    def spreads(self) -> Floats:
        distances = np.abs(self.draws - self.centre)
        # A part that is mostly 0 may hold a solver's roundoff there.
        distances[distances < 1e-12 * distances.max(axis=0)] = 0
        found = usual_size(distances) + self.radius
        return found if self.support is None else np.where(found > 0, found, self.support.sizes)

    @cached_property
    def mean(self) -> Floats:
        return self.mass @ self.draws

    @property
    def member(self) -> Floats:
        return self.mean

    @property
    def is_bounded(self) -> bool:
        return not self.radius or self.support is not None

    @property
    def caveat(self) -> str:
        return super().caveat if self.radius else ""

    @property
    def lies_on_draws(self) -> bool:
        """Whether hard limits hold at the draws alone."""
        return not self.radius and self.support is None

    @property
    def as_draws(self) -> "JointDraws":
        return self

    @property
    def second_stage_caveats(self) -> tuple[str, ...]:
        """Why copies at the draws and the steepest slope are only safe for a second stage."""
        return (self.caveat,) * bool(self.caveat) + (_BY_PARTS,) * (not self.is_of_norm_one)

    @property
    def is_of_norm_one(self) -> bool:
        return self.dual_norm == math.inf or len(self.labels) == 1

    @property
    def can_be_certain(self) -> bool:
        return not self.radius

    @property
    def fitted_draws(self) -> int:
        return len(self.mass) * self.lies_on_draws

    def draws_outside(self, parts: Indices, excesses: Sequence[Floats]) -> Flags:
        table = np.reshape(excesses, (-1, len(parts) + 1))
        return (self.draws[:, parts] @ table[:, :-1].T + table[:, -1]).max(axis=1, initial=0) > 0

    def on_points(self, points: Floats, mass: Floats) -> "JointDraws":
        """Return the one law on these points, for the same outcomes."""
        return JointDraws(self.labels, self.centre, points, mass, 0.0, self.dual_norm)

    def size_of(self, weights: Floats) -> float:
        """Return how far an outcome with these weights moves per unit of transport."""
        return float(np.linalg.norm(np.r_[weights, 0], self.dual_norm))

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        draws = self.draws[:, parts] @ weights + shift
        radius = self.radius * self.size_of(weights)
        return AmbiguitySet.wasserstein(draws, radius, weights=self.mass)

    def range_at(self, parts: Indices, risk: float) -> Floats:
        draws, moved = self.draws[:, parts], self.radius and self.radius / risk
        return np.array([draws.min(axis=0) - moved, draws.max(axis=0) + moved])

    def risk_at_once(self, parts: Indices, excesses: Sequence[Floats]) -> float:
        """Return the greatest risk, for which the ball moves the draws nearest to an end
        across it."""
        table = np.array(excesses)
        rooms = -(self.draws[:, parts] @ table[:, :-1].T + table[:, -1])
        sizes = np.array([self.size_of(weights) for weights in table[:, :-1]])
        if not self.radius:
            return float(self.mass @ (rooms < 0).any(axis=1))
        distances = np.divide(
            rooms.clip(0), sizes, out=np.where(rooms < 0, 0, np.inf), where=sizes > 0
        )
        distances = distances.min(axis=1)
        order = np.argsort(distances)[: np.isfinite(distances).sum()]
        costs, moved = (
            np.cumsum((self.mass * distances.clip(0, 1e300))[order]),
            np.cumsum(self.mass[order]),
        )
        return float(np.interp(self.radius, np.r_[0, costs], np.r_[0, moved]))

    @cached_property
    def hard_limits(self) -> SupportSet:
        """The support; with no radius and no support, the box of the draws."""
        if self.lies_on_draws:
            return SupportSet.box(self.draws.min(axis=0), self.draws.max(axis=0))
        return super().hard_limits

    def worst(self, parts: Indices, function: Convex) -> tuple[float, Floats | None]:
        if not self.lies_on_draws:
            return super().worst(parts, function)
        values = values_at_draws(function, self.draws[:, parts])
        return float(values.max()), self.draws[np.argmax(values)]

    def directions(self, parts: Indices) -> Floats:
        if not self.lies_on_draws:
            return super().directions(parts)
        moves = self.draws[:, parts] - self.mean[parts]
        sizes = np.abs(moves).max(axis=0)
        sizes[sizes <= 1e-13 * np.abs(self.mean[parts])] = 0
        return sizes[:, None] * spanning(moves / np.where(sizes, sizes, np.inf)).T

    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        """Return the draws' own tail mean, plus what the transport buys at the steepest slope."""
        steepest = self.steepest(parts, function) if self.radius else 0.0
        own = self.weights_for(values_at_draws(function, self.draws[:, parts]), level)[0]
        in_the_ball = own + self.radius / (1 - level) * steepest
        if (groups := self.groups_in_the_box(function, parts_in_array, masked_array)) is None:
            return in_the_ball
        if not self.is_of_norm_one:
            return min(in_the_ball, self._at_best_prices(parts, groups, level))

        def at_price(price: float) -> float:
            return self._at_prices(parts, groups, level, lambda *_: np.array(price), price)

        return min(in_the_ball, least_of(np.vectorize(at_price), np.linspace(0, steepest, 13)))

    def _at_prices(
        self, parts: Indices, groups: list[list[Floats]], level: float, prices: Any, length: float
    ) -> float:
        """Return a bound in the box, from prices of which no draw can pay more than `length`."""
        values = values_at_prices(self, parts, groups, prices)
        return self.weights_for(values, level)[0] + self.radius / (1 - level) * length

    def _at_best_prices(self, parts: Indices, groups: list[list[Floats]], level: float) -> float:
        spreads, box = self.spreads[parts], self.hard_limits
        unit = (
            max(float(np.abs(piece[:-1] * spreads).max()) for own in groups for piece in own) or 1
        )
        forms = [[UncertainAffine.of_numbers(self, parts, x / unit) for x in own] for own in groups]
        boxed = InABox(writer := StandaloneWriter(), self, forms)
        value_of = writer.minimise(
            self.rows(writer).top_mean(boxed.floors(), boxed.transport, level)
        )

        def price_of(piece: Floats, gains: Gains) -> Floats:
            sides = np.where(piece[:-1] > 0, 1, -1)
            keys = zip(parts.tolist(), sides.tolist(), strict=True)
            gained = np.array([max(value_of(gains.get(key, Linear())), 0) for key in keys])
            is_open = np.isinf(np.where(sides > 0, box.upper[parts], box.lower[parts]))
            return (np.abs(piece[:-1]) - ~is_open * gained * unit / spreads).clip(0)

        pairs = zip(groups, boxed.gains, strict=True)
        prices = [np.array(list(map(price_of, *pair))) for pair in pairs]
        paid = prices[0] if len(prices) == 1 else np.vstack(prices).max(axis=0, keepdims=True)
        length = max(map(self.size_of, paid))
        return self._at_prices(parts, groups, level, lambda g, k: prices[g][k], length)

    def groups_in_the_box(
        self, function: Convex, parts_of: Callable[[Any], Any], masked: Callable[..., Any]
    ) -> list[list[Any]] | None:
        """Return the function's `separate_maxima`, if there are a radius and a support."""
        if not self.radius or self.support is None:
            return None
        if function.is_one_maximum:
            return [function.pieces()]
        return function.separate_maxima(parts_of, masked)

    def steepest(self, parts: Indices, function: Convex) -> float:
        """Return at least the function's greatest slope, per unit of transport."""
        if function.is_one_maximum:
            return max(self.size_of(piece[:-1]) for piece in function.pieces())
        return self.size_of(_far_slopes(function, parts).max(axis=0))

    def weights_for(self, values: Floats, level: float) -> tuple[float, Floats]:
        """Return the worst tail mean of a value for each draw, and the weights that have it."""
        if np.isposinf(values).any():
            return math.inf, self.mass
        order = np.argsort(-values)
        shares = np.diff(np.cumsum(self.mass[order]).clip(0, 1 - level), prepend=0)
        mean = (self.mass @ values) if not level else shares @ values[order] / (1 - level)
        return float(mean), self.mass

    @property
    def norm(self) -> float:
        return {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}[self.dual_norm]

    def worst_weights(self, values: Floats, level: float) -> Floats:
        """Return the draws' weights in the worst law for the tail mean of a value for each."""
        return self.mass

    def worst_moves(self, parts: Indices, function: Convex, level: float) -> list[Move]:
        """Return how the worst law moves the draws, none farther than it must."""
        worst, found = self.tail_mean(parts, function, level), []
        most = self.radius / (1 - level) * self.steepest(parts, function)
        for reach in self.radius / (1 - level) * 4.0 ** np.arange(11):
            found.append(spend_radius(self, parts, function, level, reach))
            if found[-1][0] >= worst - 1e-8 * most:
                return found[-1][1]
        best = max(value for value, _ in found)
        is_settled = found[-2][0] >= best - 1e-10 * most  # else less and less goes ever farther
        return next(
            x for value, x in found if value >= best - (1e-8 if is_settled else 1e-3) * most
        )

    def shares_moved(self, distances: Floats) -> Floats:
        """Return the share of each draw that moves so far, if as much weight as possible does."""
        can = np.isfinite(distances)
        return can * top_shares(-distances, self.mass * np.where(can, distances, 0), self.radius)

    def groups_to_move(self, function: Convex) -> list[list[Floats]]:
        """Return groups of pieces, such that a draw does well to climb one piece of each."""
        if function.is_one_maximum or function.piece_count <= _MOST_TRIED:
            return [function.pieces()]
        if (groups := function.separate_maxima(parts_in_array, masked_array)) is not None:
            return groups
        up, down = _far_slopes(function, np.zeros(0, dtype=int)).clip(0)  # it has no stage
        axes = np.eye(len(up) + 1)
        return [[x * axis, -y * axis] for x, y, axis in zip(up, down, axes, strict=False)]

    def rows(self, writer: Writer) -> "DrawRows":
        return DrawRows(self, writer)

    def window_route(self, level: float, formulation: str) -> tuple[str, str]:
        if len(self.mass) > MOST_DRAWS:
            raise InputError(
                f"the vector has {len(self.mass):,} draws, past the limit of {MOST_DRAWS:,} for a "
                'binary each; use fewer, or a DROConstraint with formulation="cvar", which has '
                "none."
            )
        return "draws", (
            f"The vector has {len(self.mass):,} draws. Each that can fall outside takes a binary. "
            'A DROConstraint with formulation="cvar" or a DROShortageConstraint is the LP '
            "alternative: it bounds the conditional value-at-risk, which is more cautious."
        )

    def joint_route(
        self, level: float, formulation: str, has_variable_coefficients: bool
    ) -> tuple[str, str]:
        if formulation == "cvar" and level < 1:
            return "cvar", 'The formulation is "cvar".'
        if has_variable_coefficients and self.radius:
            return "cvar", "There is a radius, and decisions multiply the random parts."
        return self.window_route(level, formulation)

    def __str__(self) -> str:
        draws = f"{len(self.draws):,} draws of {show(list(self.labels))}"
        return f"RandomVector.wasserstein({draws}, radius={self.radius:g})"


def _far_slopes(function: Convex, parts: Indices) -> Floats:
    """Return how fast a function grows far out along each part: a row for up, and one for down."""
    slopes = function.evaluate(
        lambda x: np.r_[x[:-1], -x[:-1]],
        np.maximum.reduce,
        lambda stage: np.array([stage.slope(k, x) for x in (1, -1) for k in parts.tolist()]),
    )
    return np.reshape(slopes, (2, -1))


def values_at_draws(function: Convex, draws: Floats) -> Floats:
    return function.evaluate(
        lambda x: draws @ x[:-1] + x[-1], np.maximum.reduce, lambda stage: stage.values_at_draws()
    )


def parts_in_array(affine: Floats) -> list[int]:
    return list(np.flatnonzero(affine[:-1]).tolist())


def masked_array(affine: Floats, parts: set[int], is_rest: bool) -> Floats:
    return affine * (np.isin(np.arange(len(affine)), list(parts)) != is_rest)


def usual_size(deviations: Floats) -> Floats:
    """Return, for each column, the median size of the entries that are not 0; 0 if all are."""
    sizes = np.abs(deviations).T
    return np.array([np.median(column[column > 0]) if column.any() else 0.0 for column in sizes])


class DrawRows(LawRows):
    law: JointDraws

    def window(self, limits: Limits, level: float) -> None:
        self.windows([limits], level)

    def windows(self, limits: list[Limits], level: float) -> None:
        write_drawn_windows(self.writer, self.law, limits, 1 - level)

    def window_scales(self, weights: list[Floats]) -> list[float] | None:
        """Return how far the ball moves each window per unit, if it has a radius."""
        return list(map(self.law.size_of, weights)) if self.law.radius else None

    def tail_mean(self, function: Convex, level: float) -> Linear:
        """Return the draws' own tail mean and the ball's transport, under one law for the whole."""
        law, writer = self.law, self.writer
        require_few_entries(law, sum(len(one.weights) for one in function.affines))
        groups = law.groups_in_the_box(function, lambda one: one.weights, UncertainAffine.masked)
        uses_all = not law.caveat or (groups is not None and law.hard_limits.is_box)
        if not uses_all:
            writer.record_approximation(caveat=LEFT_OUT)
        has_ball = law.radius and (uses_all or not writer.is_relaxation)
        if has_ball and groups is not None:
            if not law.is_of_norm_one:
                writer.record_approximation(caveat=_SHARED_SPLIT)
            # The ball of the norm 1 lies within those of the others, and its rows are exact.
            ball = replace(law, dual_norm=math.inf) if writer.is_relaxation else law
            boxed = InABox(writer, ball, groups)
            return self.top_mean(boxed.floors(), boxed.transport, level, function)
        is_listed = bool(level) and function.is_flat and function.is_one_maximum
        function = Convex.greatest_of(function.pieces()) if is_listed else function
        drawn = function.mapped(lambda one: Drawn(writer, law, one))
        transport = self._transport(drawn) if has_ball else Linear()
        if is_listed:
            pieces = [piece.affine for piece in drawn.maxima[0]]
            return self.top_mean([x.at_draws() for x in pieces], transport, level, function)
        if level:
            return self.top_mean([self._at_draws(drawn)], transport, level, function)
        # The affine part needs no row per draw.
        zero = Drawn(writer, law, function.root.affine * 0.0)
        maxima = Convex(drawn.maxima, drawn.root._replace(affine=zero))
        found = self.top_mean([self._at_draws(maxima)], transport, level, function)
        return found + function.root.affine.at(law.mean - law.centre)

    def worst(self, function: Convex) -> Linear:
        if not self.law.lies_on_draws or function.is_one_maximum:
            return super().worst(function)
        drawn = function.mapped(lambda one: Drawn(self.writer, self.law, one))
        return self._greatest_draw(self._at_draws(drawn))

    def _worst(self, affine: UncertainAffine, sides: Sequence[int]) -> list[Linear]:
        if not self.law.lies_on_draws:
            return super()._worst(affine, sides)
        drawn = Drawn(self.writer, self.law, affine)
        farthest = (self._greatest_draw(drawn.from_middle(side)) for side in sides)
        return [side * drawn.middle + one for side, one in zip(sides, farthest, strict=True)]

    def _at_draws(self, drawn: Convex) -> Forms:
        draws = range(len(self.law.mass))
        greatest = partial(self.writer.epigraphs, "maximum")
        return drawn.evaluate(Drawn.at_draws, greatest, lambda x: Forms.of(list(map(x.at, draws))))

    def _greatest_draw(self, forms: Forms) -> Linear:
        return self.writer.epigraph_of_all("maximum", forms)

    def _reach(self, floors: list[Forms]) -> float:
        """Return the greatest absolute value of the forms in a Disjunct, and else infinity."""
        return max(float(np.abs(self.writer.spans(forms)).max()) for forms in floors)

    def top_mean(
        self, floors: list[Forms], transport: Linear, level: float, function: Convex | None = None
    ) -> Linear:
        """Return the tail mean of the greatest of the floors at each draw, plus the transport."""
        writer, mass = self.writer, self.law.mass
        if not level:
            return writer.epigraphs("maximum", floors).total(mass) + transport
        reach = self._reach(floors)
        threshold = writer.variable("threshold", -reach, reach)
        excesses = writer.excesses("excess", [x - threshold for x in floors], is_rare=True)
        excess = writer.equal("tail", excesses.total(mass) / (1 - level))
        if writer.holds_back_rows and function:  # it is implied, and holds the threshold up
            writer.define(self.at_member(function) - threshold - (1 - level) * excess)
        return threshold + excess + transport / (1 - level)

    def _transport(self, drawn: Convex) -> Linear:
        """Return the radius times the function's steepest slope."""
        law, writer = self.law, self.writer
        if (
            drawn.is_one_maximum
            and not (drawn.maxima and drawn.root.affine.parts)
            and drawn.is_flat
        ):
            ((weight, _),) = drawn.root.maxima or ((1.0, 0),)
            pieces = drawn.maxima[0] if drawn.maxima else [drawn.root]
            return self._greatest([piece.affine.transport() for piece in pieces]) * weight
        if drawn.is_one_maximum and law.dual_norm != math.inf:
            merged = drawn.mapped(lambda one: one.affine).pieces()
            return self._greatest([Drawn(writer, law, piece).transport() for piece in merged])
        slopes = []
        parts = [part for one in drawn.affines for part in one.parts]
        parts += [part for one in drawn.stages for part in one.stage.parts.tolist()]
        for part in dict.fromkeys(parts):
            both = [self._slope(drawn, part, side) for side in (-1, 1)]
            slopes.append(self._greatest(both) * float(law.radius / law.spreads[part]))
        if law.dual_norm != math.inf and len(slopes) > 1:
            writer.record_approximation(caveat=_BY_PARTS)
            if writer.is_relaxation:
                return self._greatest(slopes)
        return dual_norm(writer, law, slopes)

    def _slope(self, drawn: Convex, part: int, side: int) -> Linear:
        """Return the slope far out along one part: the function with all that is certain left
        out."""
        return drawn.evaluate(
            lambda one: side * one.slope(part), self._greatest, lambda one: one.slope(part, side)
        )
