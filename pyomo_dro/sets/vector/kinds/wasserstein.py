"""The laws in a Wasserstein ball around some draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.convex import Convex, Group
from pyomo_dro.sets.vector.kinds.base import JointLaw, spanning
from pyomo_dro.sets.vector.kinds.by_shortages import least_of
from pyomo_dro.sets.vector.support_set import SupportSet


@dataclass(frozen=True, eq=False)
class JointDraws(JointLaw):
    """An outcome w'xi can move by `radius` times the `dual_norm` of w."""

    draws: Floats  # a row each
    mass: Floats
    radius: float
    dual_norm: float
    has_draws = True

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

    def size_of(self, weights: Floats) -> float:
        """How far an outcome with these weights moves per unit of transport."""
        return float(np.linalg.norm(np.r_[weights, 0], self.dual_norm))

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        draws = self.draws[:, parts] @ weights + shift
        radius = self.radius * self.size_of(weights)
        return AmbiguitySet.wasserstein(draws, radius, weights=self.mass)

    def range_at(self, parts: Indices, risk: float) -> Floats:
        draws, moved = self.draws[:, parts], self.radius and self.radius / risk
        return np.array([draws.min(axis=0) - moved, draws.max(axis=0) + moved])

    def risk_at_once(self, parts: Indices, excesses: Sequence[Floats]) -> float:
        """The ball moves the draws that are nearest to an end across it."""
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
        """With no radius and no support, this is only the draws' box."""
        if self.lies_on_draws:
            return SupportSet.box(self.draws.min(axis=0), self.draws.max(axis=0))
        return super().hard_limits

    def worst(self, parts: Indices, function: Convex) -> tuple[float, Floats | None]:
        if not self.lies_on_draws:
            return super().worst(parts, function)
        values = values_at(function, self.draws[:, parts])
        return float(values.max()), self.draws[np.argmax(values)]

    def directions(self, parts: Indices) -> Floats:
        if not self.lies_on_draws:
            return super().directions(parts)
        moves = self.draws[:, parts] - self.mean[parts]
        sizes = np.abs(moves).max(axis=0)
        sizes[sizes <= 1e-13 * np.abs(self.mean[parts])] = 0
        return sizes[:, None] * spanning(moves / np.where(sizes, sizes, np.inf)).T

    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        """The draws' own, plus what the ball's transport buys at the steepest slope."""
        points, steepest = self.draws[:, parts], self._steepest(function) if self.radius else 0.0
        bought = self.radius / (1 - level)
        found = self._top_mean(values_at(function, points), level) + bought * steepest
        groups = self.separate_groups(function, lambda x: np.flatnonzero(x[:-1]).tolist(), _masked)
        if groups is None:
            return found
        assert self.support is not None
        rooms = self.support.upper[parts] - points, points - self.support.lower[parts]

        def at_price(price: float) -> float:
            """Each part of each draw stays, or goes to its bound, if that gains more than this."""

            def moved(piece: Floats) -> Floats:
                gains = (piece[:-1] - price).clip(0), (-piece[:-1] - price).clip(0)
                gained = sum(x[:, y > 0] @ y[y > 0] for x, y in zip(rooms, gains, strict=True))
                return points @ piece[:-1] + piece[-1] + gained

            values = sum(np.max([moved(piece) for piece in group], axis=0) for group in groups)
            return (
                self._top_mean(values, level) + bought * price
                if np.isfinite(values).all()
                else np.inf
            )

        return min(found, least_of(np.vectorize(at_price), np.linspace(0, steepest, 13)))

    def separate_groups(
        self, function: Convex, parts_of: Callable[[Any], Any], masked: Callable[..., Any]
    ) -> list[list[Any]] | None:
        """Flat maxima that share no part and sum to the function, if the support's box can be used.

        `masked(affine, parts, is_rest)` keeps only these parts, or all but them and the constant.
        """
        is_norm_one = self.dual_norm == math.inf or len(self.labels) == 1
        if not (self.radius and self.support is not None and is_norm_one):
            return None
        if function.is_one_maximum:
            return [function.pieces()]
        if not function.is_flat:
            return None
        affine, groups = function.groups()
        used = [{part for piece in group.pieces for part in parts_of(piece)} for group in groups]
        if sum(map(len, used)) > len(everywhere := set().union(*used)):
            return None
        pairs: list[tuple[Group, Any]] = [
            (x, masked(affine, y, False)) for x, y in zip(groups, used, strict=True)
        ]
        found = [[piece * weight + own for piece in pieces] for (weight, pieces), own in pairs]
        return [*found, [masked(affine, everywhere, True)]]

    def _steepest(self, function: Convex) -> float:
        if function.is_one_maximum:
            return max(self.size_of(piece[:-1]) for piece in function.pieces())
        slopes = function.evaluate(lambda x: np.r_[x[:-1], -x[:-1]], np.maximum.reduce)
        return self.size_of(slopes.reshape(2, -1).max(axis=0))

    def _top_mean(self, values: Any, level: float) -> float:
        order = np.argsort(-values)
        shares = np.diff(np.cumsum(self.mass[order]).clip(0, 1 - level), prepend=0)
        return float((self.mass @ values) if not level else shares @ values[order] / (1 - level))

    def __str__(self) -> str:
        draws = f"{len(self.draws):,} draws of {show(list(self.labels))}"
        return f"RandomVector.wasserstein({draws}, radius={self.radius:g})"


def values_at(function: Convex, points: Floats) -> Floats:
    return function.evaluate(lambda x: points @ x[:-1] + x[-1], np.maximum.reduce)


def _masked(affine: Floats, parts: set[int], is_rest: bool) -> Floats:
    return affine * (np.isin(np.arange(len(affine)), list(parts)) != is_rest)


def usual_size(deviations: Floats) -> Floats:
    """For each column, the median size of the entries that are not 0; 0 if all are."""
    sizes = np.abs(deviations).T
    return np.array([np.median(column[column > 0]) if column.any() else 0.0 for column in sizes])
