"""Vectors on some draws whose weights are not known: their worst cases, and their rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.reformulation.writer import Forms, Linear, Writer, length
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, set_of_perturbed
from pyomo_dro.sets.scalar.worst_case.divergence import Divergence
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.wasserstein import DrawRows, JointDraws
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.drawn import Drawn, require_few_entries

_CHORD_LOSS = 2e-3  # of what the worst weights add to the mean
_COARSER = 10  # than the tolerance of `solve`, since they add only a part of the objective


@dataclass(frozen=True, eq=False)
class Reweighted(JointDraws):
    """No draw moves, so the `radius` of the transport is 0."""

    divergence: tuple[str, float]  # its kind and its radius

    @property
    def ball(self) -> Divergence:
        return Divergence(*self.divergence)

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        return set_of_perturbed(self.draws[:, parts] @ weights + shift, self.mass, 0.0, self.ball)

    def risk_at_once(self, parts: Indices, excesses: Sequence[Floats]) -> float:
        own = self.mass @ self.draws_outside(parts, excesses)
        return float(self.ball.greatest_probability(np.array([own]))[0])

    def weights_for(self, values: Floats, level: float) -> tuple[float, Floats]:
        if np.isposinf(values).any():
            return math.inf, self.mass
        if not level:
            return self.ball.worst_mean(values, self.mass)
        from scipy.optimize import minimize_scalar

        low, width = float(values.min()), float(np.ptp(values)) or 1.0

        def bound(share: float) -> tuple[float, Floats]:
            threshold = low + share * width
            excess, weights = self.ball.worst_mean((values - threshold).clip(0), self.mass)
            return threshold + excess / (1 - level), weights

        best = minimize_scalar(lambda x: bound(x)[0], bounds=(0, 1), options={"xatol": 1e-11}).x
        nearest = (values[np.argmin(np.abs(values - low - best * width))] - low) / width  # a kink
        return min(bound(nearest)[0], bound(best)[0]), bound(min(best, 1 - 1e-9))[1]

    def worst_weights(self, values: Floats, level: float) -> Floats:
        # For "tv" the worst mean's weights are worst for each tail, and a tail's own have ties.
        return self.weights_for(values, level * (self.ball.kind != "tv"))[1]

    def rows(self, writer: Writer) -> "ReweightedRows":
        return ReweightedRows(self, writer)

    def __str__(self) -> str:
        draws = f"{len(self.draws):,} draws of {show(list(self.labels))}"
        return f"RandomVector.divergence({draws}, {self.ball.radius:g}, {self.ball.kind!r})"


class ReweightedRows(DrawRows):
    law: Reweighted

    def windows(self, limits: list[Limits], level: float) -> None:
        """Require a higher level under the draws' own weights (Jiang and Guan, 2016)."""
        super().windows(limits, 1 - _own_risk(self.law.ball, 1 - level))

    def tail_mean(self, function: Convex, level: float) -> Linear:
        law, writer = self.law, self.writer
        require_few_entries(law, sum(len(affine.weights) for affine in function.affines))
        if function.is_one_maximum:
            floors = [Drawn(writer, law, piece).at_draws() for piece in function.pieces()]
        else:
            floors = [self._at_draws(function.mapped(lambda affine: Drawn(writer, law, affine)))]
        reach = self._reach(floors)
        if not level:
            return self._worst_mean(floors, reach)
        threshold = writer.variable("threshold", -reach, reach)
        excesses = [*(x - threshold for x in floors), Forms.zeros(len(law.mass))]
        return threshold + self._worst_mean(excesses, 2 * reach) / (1 - level)

    def _worst_mean(self, floors: list[Forms], reach: float) -> Linear:
        """Return at least the worst mean of the greatest of the floors, by its dual."""
        writer, mass, (kind, radius) = self.writer, self.law.mass, self.law.ball
        shift = writer.variable("shift", -reach * (1 + 2 / math.sqrt(radius)), reach)
        if kind == "kl":
            price = writer.variable("price", 0.0, 2 * reach / radius)
            self._limit_exponentials(writer.epigraphs("maximum", floors) - shift, price)
            return shift + radius * price
        if kind == "chi2" and writer.accuracy.is_conic and not writer.in_disjunct:
            # The length gains nothing under 0, and bounds there double an interior method's steps.
            above = writer.free_variables("excess", len(mass))
            for floor in floors:
                writer.define_each(floor - shift - above)
        else:
            above = writer.excesses("excess", [x - shift for x in floors])
        if kind == "tv":
            return shift + radius * self._greatest_draw(above) + above.total(mass)
        entries = list(above * np.sqrt(mass))
        # A small radius puts the shift far down, and the mean is then a small difference.
        return shift + math.sqrt(1 + radius) * length(writer, entries, max(0.05 / radius, 1))

    def _limit_exponentials(self, excesses: Forms, price: Linear) -> None:
        """Require that the mean of exp(excess / price) is at most 1."""
        writer, mass = self.writer, self.law.mass
        writer.cone_rows = writer.cone_rows or 0
        if writer.accuracy.is_conic:
            writer.exponential_cones(list(excesses), mass.tolist(), price)
            return
        tolerance = writer.accuracy.tolerance
        writer.record_approximation(loss := _COARSER * tolerance if tolerance else _CHORD_LOSS)
        lines = _lines(loss, self.law.ball.radius, -math.log(mass.min()), writer.is_relaxation)
        excesses = Forms.of([writer.equal("excess", excess) for excess in excesses])
        most = -np.log(mass)
        writer.define_each(excesses - Forms.scaled(price, most))  # else one draw passes the limit
        pieces = [(a * excesses + b * price) * (start < most) for start, a, b in lines]
        bounds = writer.excesses("exponential", pieces, is_rare=True)
        writer.cone_rows += len(lines) * len(bounds)
        writer.define(bounds.total(mass) - price)
        writer.define(excesses.total(mass))  # implied, by Jensen


@lru_cache(64)
def _own_risk(ball: Divergence, risk: float) -> float:
    return ball.own_risk(risk)


def _lines(
    loss: float, radius: float, most: float, is_under: bool
) -> list[tuple[float, float, float]]:
    """Return chords over exp, or tangents under it, each as where it starts, a slope and a height.

    Where exp is w, a chord is off by at most loss * (radius + w log w - w + 1). The mean of that is
    2 * loss * radius under the draws' weights, and the worst ones add about 2 * radius * price.
    """

    def step(u: float) -> float:
        allowed = loss * (radius + math.exp(u) * (u - 1) + 1)
        return min(math.sqrt(8 * allowed / math.exp(u)), 1.0)

    knots = [0.0]
    while knots[-1] < most:
        knots.append(knots[-1] + step(knots[-1]))
    while math.exp(knots[0]) > loss:
        knots.insert(0, knots[0] - step(knots[0]))
    u = np.array(knots)
    if is_under:
        return list(
            zip(
                [-math.inf, *knots[:-1]],
                np.exp(u).tolist(),
                (np.exp(u) * (1 - u)).tolist(),
                strict=True,
            )
        )
    slopes = np.diff(np.exp(u)) / np.diff(u)
    chords = zip(knots, slopes.tolist(), (np.exp(u[:-1]) - slopes * u[:-1]).tolist(), strict=False)
    return [(-math.inf, 0.0, math.exp(knots[0])), *chords]
