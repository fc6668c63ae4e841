"""Vectors of a known mean and covariance, and their worst cases."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.reformulation.writer import Linear, Writer
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.base import spanning
from pyomo_dro.sets.vector.kinds.by_shortages import ByShortages
from pyomo_dro.sets.vector.moment_sets import set_of_moments, standard_set, standard_tail_mean
from pyomo_dro.sets.vector.rows import moments_in_a_support as joined
from pyomo_dro.sets.vector.rows.moments import FAR, MomentRows
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

_MOST_KEPT_ROOTS = 64
_BY_ITS_RANGE = "the support counts only by the range of each outcome"


@dataclass(frozen=True, eq=False)
class JointMoments(ByShortages):
    """The covariance is at most `factor` @ `factor`.T; a flat `factor` stands for a diagonal."""

    factor: Floats
    shape: str | None

    @cached_property
    def spreads(self) -> Floats:
        return self.factor if self.factor.ndim == 1 else np.linalg.norm(self.factor, axis=1)

    @property
    def caveat(self) -> str:
        """The normal law is one law, whatever the support."""
        is_whole = self.shape == "normal" or self.support is None or len(self.labels) == 1
        return "" if is_whole else _BY_ITS_RANGE

    @property
    def is_separable(self) -> bool:
        """Whether what is known of some parts tells nothing of the others."""
        is_diagonal = self.factor.ndim == 1 or len(self.labels) == 1
        return self.support is None or (is_diagonal and self.support.is_box)

    @cached_property
    def unbounded(self) -> "JointMoments":
        return self if self.support is None else replace(self, support=None)

    @cached_property
    def bounded(self) -> "JointMoments":
        """The same laws with a support, which may be open on all sides."""
        return replace(self, support=self.hard_limits)

    @cached_property
    def standard(self) -> "JointMoments":
        """The laws of the parts' distances from their means, in deviations."""
        support, sizes = self.support, self.hard_limits.sizes
        units = np.where(self.spreads > 0, self.spreads, np.where(sizes > 0, sizes, 1))
        if support is not None:
            lower, upper = ((x - self.centre) / units for x in (support.lower, support.upper))
            if support.is_box:
                lower, upper = (
                    np.where(abs(x) > FAR, np.copysign(np.inf, x), x) for x in (lower, upper)
                )
            matrix, limits = support.matrix * units, support.limits - support.matrix @ self.centre
            support = replace(support, lower=lower, upper=upper, matrix=matrix, limits=limits)
        factor = (self.factor.T / units).T
        return JointMoments(self.labels, 0 * self.centre, factor, None, support=support)

    @cached_property
    def has_far_bounds(self) -> bool:
        """Whether the `standard` vector lacks some bounds that this one has."""
        own, kept = (
            np.isfinite([x.hard_limits.lower, x.hard_limits.upper]) for x in (self, self.standard)
        )
        return bool((own & ~kept).any())

    def in_deviations(self, affine: UncertainAffine) -> UncertainAffine:
        """Return an outcome as one of the `standard` vector."""
        spreads = {part: float(self.spreads[part]) for part in affine.weights}
        weights = {k: x * spreads[k] for k, x in affine.weights.items() if spreads[k]}
        return UncertainAffine(weights, affine.middle)

    @property
    def covariance_factor(self) -> Floats | None:
        if self.shape is not None:
            return None
        return np.diag(self.factor) if self.factor.ndim == 1 else self.factor

    @property
    def is_continuous(self) -> bool:
        return self.shape == "normal"

    def deviation(self, parts: Indices, weights: Floats) -> float:
        factor = self.factor[parts]
        entries = weights * factor if factor.ndim == 1 else weights @ factor
        return math.sqrt(entries @ entries)

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        mean = float(self.centre[parts] @ weights) + shift
        ends = -math.inf, math.inf
        if self.support is not None:
            every = np.bincount(parts, weights, len(self.labels)) * (1.0 * (self.spreads > 0))
            below, above = (self.support.farthest(side * every)[0] for side in (-1, 1))
            certain = shift + float(self.centre[parts] @ (weights - every[parts]))
            ends = min(certain - below, mean), max(certain + above, mean)
        return set_of_moments(self.shape, mean, self.deviation(parts, weights), ends)

    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        found = self.tail_mean_by_shortages(parts, function, level)
        is_plain = self.support is None and function.piece_count + bool(level) <= 2
        if self.shape is not None or is_plain or not (function.maxima or level):
            return found
        unit = max(np.abs(x[:-1] * self.spreads[parts]).max(initial=0) for x in function.affines)
        if not unit:
            return found
        forms = function.mapped(lambda x: self._standard_outcome(parts, x / unit))
        # Far from 0, the constants would swamp the solver's precision.
        middle = forms.evaluate(lambda x: x.middle.constant, max)
        forms = replace(
            forms, root=forms.root._replace(affine=forms.root.affine - Linear(None, middle))
        )
        with suppress(SolverError):
            found = min(
                found, unit * (middle + joined.checked_tail_mean(self.standard, forms, level))
            )
        return found

    def risk_bound(self, parts: Indices, affine: Floats, low: float, high: float) -> float:
        unit = np.abs(affine[:-1] * self.spreads[parts]).max(initial=0)
        if self.shape is not None or not self.caveat or not unit:
            return 1.0
        law, outcome = self.standard, self._standard_outcome(parts, affine / unit)
        low, high = (end / unit - outcome.middle.constant for end in (low, high))
        outcome = UncertainAffine(outcome.weights, Linear())
        with suppress(SolverError):
            if math.isinf(low) != math.isinf(high):
                side, end = (1.0, high) if math.isinf(low) else (-1.0, low)
                return joined.risk_above(law, (outcome - Linear(None, end)) * side)
            if math.isfinite(high - low):
                deviation, low, high = joined.best_split(law, outcome, low, high)
                family = family_in(set_of_moments(None, 0.0, deviation))
                return 1 - family.worst_probability(1, low, high) if low <= high else 1.0
        return 1.0

    def _standard_outcome(self, parts: Indices, affine: Floats) -> UncertainAffine:
        return self.in_deviations(UncertainAffine.of_numbers(self, parts, affine))

    def range_at(self, parts: Indices, risk: float) -> Floats:
        """Return the range that the moments alone give, since some rows leave the support out."""
        return ByShortages.range_at(self.unbounded, parts, risk)

    def reach(self, parts: Indices, weights: Floats, risk: float) -> float:
        """Return a distance from the mean that an outcome passes, on one side, with at most this
        risk.
        """
        return standard_tail_mean(self.shape, 1 - risk) * self.deviation(parts, weights)

    def linear_tail_mean(self, parts: Indices, affine: Floats, level: float) -> float:
        mean = float(self.centre[parts] @ affine[:-1] + affine[-1])
        return mean + standard_tail_mean(self.shape, level) * self.deviation(parts, affine[:-1])

    def shortage(self, parts: Indices, affine: Floats, ends: Floats) -> Floats:
        rooms = ends - (self.centre[parts] @ affine[:-1] + affine[-1])
        deviation = self.deviation(parts, affine[:-1])
        if self.shape is None or deviation <= 1e-12 * np.abs(rooms).min():
            return (np.hypot(deviation, rooms) - rooms) / 2  # Scarf
        family = family_in(standard_set(self.shape))
        return deviation * family.shortage(1, rooms / deviation, 1e-7)[1]

    def directions(self, parts: Indices) -> Floats:
        if self.support is not None or self.factor.ndim == 1:
            return super().directions(parts)
        spreads = self.spreads[parts, None]
        return spreads * spanning((self.factor[parts] / np.where(spreads, spreads, 1)).T).T

    def root(self, parts: tuple[int, ...]) -> Floats:
        """Return a triangle R for which |R w| is the deviation of w @ xi[parts].

        Outcomes share it.
        """
        if parts not in self._roots:
            if len(self._roots) >= _MOST_KEPT_ROOTS:
                self._roots.clear()
            self._roots[parts] = np.asarray(np.linalg.qr(self.factor[list(parts)].T, mode="r"))
        return self._roots[parts]

    @cached_property
    def _roots(self) -> dict[tuple[int, ...], Floats]:
        return {}

    def rows(self, writer: Writer) -> MomentRows:
        return MomentRows(self, writer)

    def window_route(self, level: float, formulation: str) -> tuple[str, str]:
        if self.shape == "normal" and level < 0.5:
            raise InputError(
                f"the level is {level:g}, and under 0.5 a normal outcome gains by varying more, "
                "which is not convex; raise it."
            )
        reason = "The term is an outcome of a mean and a covariance, and the level is a number."
        how = "It is a second-order cone" if formulation == "conic" else "Linear rows bound it"
        return "cone", f"{reason} {how}."

    def __str__(self) -> str:
        return f"RandomVector({show(list(self.labels))}, shape={self.shape!r})"


NOTHING_RANDOM = JointMoments((), np.zeros(0), np.zeros(0), None)
