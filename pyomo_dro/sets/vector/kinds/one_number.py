"""An ambiguity set as a vector of one part, which a decision may scale: worst cases and rows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear, Writer
from pyomo_dro.sets.scalar.ambiguity.sets import (
    AmbiguitySet,
    draws_of,
    is_one_law,
    mean_range,
    moments_of,
    term_of,
    why_unbounded,
)
from pyomo_dro.sets.scalar.region import (
    ANYWHERE,
    Inequality,
    conditional_value_at_risk,
    polygon_region,
    scale_of,
    shortage_of,
)
from pyomo_dro.sets.scalar.worst_case.family import Term
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.by_shortages import ByShortages, ShortageRows
from pyomo_dro.sets.vector.kinds.moments import JointMoments
from pyomo_dro.sets.vector.kinds.wasserstein import DrawRows, JointDraws
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.chords import require_finite, shortage_by_chords
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine
from pyomo_dro.sets.vector.support import count_outside
from pyomo_dro.sets.vector.support_set import SupportSet
from pyomo_dro.tolerances import OUTCOME_TOLERANCE, POLYGON_TOLERANCE

_AS_A_VECTOR = "declare it as a RandomVector of one part"


@dataclass(frozen=True, eq=False)
class OneNumber(ByShortages):
    ambiguity: AmbiguitySet

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return (term_of(1.0, self.ambiguity),)

    @cached_property
    def spreads(self) -> Floats:
        if (moments := moments_of(self.ambiguity)) and moments[0] in self.ambiguity.support:
            return np.sqrt(moments[1:])  # it is one point, which tells no unit
        return np.array([scale_of(self.terms).spread])

    @cached_property
    def means(self) -> tuple[float, float]:
        """The least and the greatest."""
        return mean_range(self.ambiguity)

    @property
    def mean(self) -> Floats:
        if self.as_draws is not None:
            return self.as_draws.mean
        if (declared := self.ambiguity.mean or self.means)[0] != declared[1]:
            raise InputError(f"{self.ambiguity} has no one mean; use expectation(), at its worst.")
        return np.array(declared[:1])

    @property
    def member(self) -> Floats:
        low, high = self.means
        return (
            np.array([low / 2 + high / 2])
            if math.isfinite(high - low)
            else self.centre.clip(low, high)
        )

    @property
    def as_set(self) -> AmbiguitySet:
        return self.ambiguity

    @cached_property
    def as_draws(self) -> JointDraws | None:
        """A ball keeps one law for a whole function, which its shortages would not."""
        if (found := draws_of(self.ambiguity)) is None:
            return None
        (draws, mass), radius = found, self.ambiguity.radius or 0.0
        return JointDraws(
            (0,), self.centre, draws[:, None], mass, radius, math.inf, support=self._range
        )

    @cached_property
    def as_moments(self) -> JointMoments | None:
        """A mean and a variance alone do so too."""
        if (found := moments_of(self.ambiguity)) is None:
            return None
        mean, deviation = np.array([[found[0]], [math.sqrt(found[1])]])
        return JointMoments((0,), mean, deviation, None, support=self._range)

    @cached_property
    def is_only_a_support(self) -> bool:
        return self._range is not None and self.ambiguity == AmbiguitySet(self.ambiguity.support)

    @property
    def covariance_factor(self) -> Floats | None:
        return None if self.as_moments is None else self.as_moments.covariance_factor

    @property
    def _range(self) -> SupportSet | None:
        ends = np.array(self.ambiguity.support, dtype=float)
        return None if np.isinf(ends).all() else SupportSet.box(*ends[:, None])

    @cached_property
    def hard_limits(self) -> SupportSet:
        ends = self.ambiguity.support
        if self.as_draws is not None and self.as_draws.lies_on_draws:
            ends = self.as_draws.draws.min(), self.as_draws.draws.max()
        elif self.ambiguity.variance == 0 and self.means[0] == self.means[1]:
            ends = self.means
        return SupportSet.box(*np.array(ends, dtype=float)[:, None])

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.hard_limits.extent).any())

    def worst(self, parts: Indices, function: Convex) -> tuple[float, Floats | None]:
        if function.stages and self.as_draws is not None:
            return self.as_draws.worst(parts, function)
        return super().worst(parts, function)

    def tail_function(self, side: int, level: float) -> float:
        """Return the worst mean of the top share 1 - level of side * t."""
        if not level:
            return side * self.means[side > 0]
        return conditional_value_at_risk(self.terms[0].family, level, side)

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        raise InputError("a term is a set or an outcome of a RandomVector; use DROConstraint here.")

    def standardised(
        self, parts: Indices, weights: Floats, shift: float
    ) -> tuple[AmbiguitySet, float, float]:
        if not weights.any():
            return AmbiguitySet(mean=shift, variance=0), 1.0, 0.0
        return self.ambiguity, float(weights[0]), shift

    def linear_tail_mean(self, parts: Indices, affine: Floats, level: float) -> float:
        scale = float(affine[:-1].sum())
        return affine[-1] + (scale and abs(scale) * self.tail_function(int(np.sign(scale)), level))

    def shortage(self, parts: Indices, affine: Floats, ends: Floats) -> Floats:
        if not (scale := float(affine[:-1].sum())):
            return (affine[-1] - ends).clip(0)
        found = shortage_of(self.terms, int(np.sign(scale)), (ends - affine[-1]) / abs(scale))
        return abs(scale) * found[1]

    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        if self.as_draws is not None:
            return self.as_draws.tail_mean(parts, function, level)
        found = self.tail_mean_by_shortages(parts, function, level)
        if self.as_moments is None or function.piece_count + bool(level) <= 2:
            return found
        return min(found, self.as_moments.tail_mean(parts, function, level))

    def count_outside(self, points: Floats) -> int:
        ends = np.array(self.ambiguity.support, dtype=float)[:, None]
        return count_outside(SupportSet.box(*ends), points)

    @property
    def fitted_draws(self) -> int:
        return 0 if self.as_draws is None else self.as_draws.fitted_draws

    def __str__(self) -> str:
        return str(self.ambiguity)

    def name_of(self, part: int) -> str:
        return repr(self.ambiguity)

    def by_label(self, point: Floats | None) -> dict[Any, float]:
        return {} if point is None else {self.ambiguity: float(point[0])}

    def rows(self, writer: Writer) -> "OneNumberRows":
        return OneNumberRows(self, writer)

    def window_route(self, level: float, formulation: str) -> tuple[str, str]:
        return "scaled set", "A decision of one sign scales a set, and there is one end."

    def __reduce__(self) -> tuple[Any, ...]:
        return law_of_set, (self.ambiguity,)


def law_of_set(ambiguity: AmbiguitySet) -> OneNumber:
    """Return the law of a set. There is one per object, since two equal sets are two numbers."""
    if "_law" not in vars(ambiguity):
        centre = scale_of((term_of(1.0, ambiguity),)).centre
        vars(ambiguity)["_law"] = OneNumber((0,), np.array([centre]), ambiguity)
    return vars(ambiguity)["_law"]


class OneNumberRows(ShortageRows):
    law: OneNumber

    @property
    def has_one_mean(self) -> bool:
        return self.law.means[0] == self.law.means[1]

    @property
    def has_one_law(self) -> bool:
        return is_one_law(self.law.ambiguity)

    def window(self, limits: Limits, level: float) -> None:
        if len(rooms := limits.rooms()) > 1:
            raise InputError(
                f"a decision scales {self.law.ambiguity} between two ends; {_AS_A_VECTOR}."
            )
        ((side, room),), terms = rooms, self.law.terms
        sign, scale = self._signed(limits.affine)
        side *= sign
        self.writer.record_approximation(POLYGON_TOLERANCE)
        is_outer = self.writer.is_relaxation
        ranges = ((-math.inf,) * 2, ANYWHERE) if side > 0 else (ANYWHERE, (math.inf,) * 2)
        tolerance = self.writer.accuracy.tolerance or POLYGON_TOLERANCE
        boxes = polygon_region(Inequality(terms, level), *ranges, tolerance, is_outer).boxes
        if not len(boxes):  # no end is far enough, unless the scale is 0
            self.writer.require(scale * float(self.law.spreads[0]))
        limit = (
            side * float(boxes[0, 2 if side > 0 else 1] - self.law.centre[0]) if len(boxes) else 0.0
        )
        self.writer.require(limit * scale - room)

    def tail_mean(self, function: Convex, level: float) -> Linear:
        if self.law.as_draws is not None:
            return DrawRows(self.law.as_draws, self.writer).tail_mean(function, level)
        moments = self.law.as_moments
        if moments is not None and not self.is_exact_by_shortages(function, level):
            offset = moments.centre - self.law.centre
            centred = function.mapped(lambda x: UncertainAffine(x.weights, x.at(offset)))
            if (found := moments.rows(self.writer).joined_tail_mean(centred, level)) is not None:
                return found
        return self.tail_mean_by_shortages(function, level)

    def worst(self, function: Convex) -> Linear:
        if function.stages and self.law.as_draws is not None:
            return DrawRows(self.law.as_draws, self.writer).worst(function)
        return super().worst(function)

    def linear_tail_mean(self, affine: UncertainAffine, level: float) -> Linear:
        law, weight = self.law, affine.weights.get(0, Linear())
        if (precision := scale_of(law.terms).precision) and (level or not self.has_one_mean):
            self.writer.record_approximation(precision)
        sides = (-1, 1) if weight.terms else (int(math.copysign(1, weight.constant)),)
        floors = [Linear()] * (not (weight.terms or weight.constant))
        for side in () if floors else sides:
            if math.isfinite(worst := law.tail_function(side, level)):
                worst -= self.writer.accuracy.optimistic * precision * float(law.spreads[0])
                floors.append((side * worst - float(law.centre[0])) * weight)
            elif not weight.terms or self.writer.bounds(side * weight)[1] > 0:
                why = why_unbounded(law.ambiguity, side)
                raise InputError(f"the worst mean of {law.ambiguity} is infinite: {why}.")
        return affine.middle + self.writer.epigraph("mean", floors or [Linear()])

    def excess(self, affine: UncertainAffine) -> Linear:
        side, scale = self._signed(affine)
        require_finite(str(self.law.ambiguity), self.law.ambiguity, side)
        scale, room = scale * float(self.law.spreads[0]), -affine.middle
        return shortage_by_chords(
            self.writer, self.law.terms, side, room, scale, 2 * OUTCOME_TOLERANCE
        )

    def _signed(self, affine: UncertainAffine) -> tuple[int, Linear]:
        """Return the sign of the set's weight, and its size."""
        if (sign := self.writer.sign_of(weight := affine.weights[0])) is None:
            raise InputError(
                f"{self.law.ambiguity} is scaled by a decision that can have either sign; give "
                f"that a bound of 0, or {_AS_A_VECTOR}."
            )
        return sign, sign * weight
