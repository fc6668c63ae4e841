"""An ambiguity set in the algebra of outcomes: a vector of one part."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, draws_of, mean_range, term_of
from pyomo_dro.sets.scalar.region import conditional_value_at_risk, scale_of, shortage_of
from pyomo_dro.sets.scalar.worst_case.family import Term
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.by_shortages import ByShortages
from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws
from pyomo_dro.sets.vector.support_set import SupportSet


@dataclass(frozen=True, eq=False)
class OneNumber(ByShortages):
    ambiguity: AmbiguitySet

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return (term_of(1.0, self.ambiguity),)

    @cached_property
    def spreads(self) -> Floats:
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
        is_open = np.isinf(self.ambiguity.support).all()
        support = None if is_open else SupportSet.box(*np.array(self.ambiguity.support)[:, None])
        return JointDraws(
            (0,), self.centre, draws[:, None], mass, radius, math.inf, support=support
        )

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

    def tail_function(self, side: int, level: float) -> float:
        """The worst mean of the top share 1 - level of side * t."""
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
        return super().tail_mean(parts, function, level)

    def name_of(self, part: int) -> str:
        return repr(self.ambiguity)

    def by_label(self, point: Floats | None) -> dict[Any, float]:
        return {} if point is None else {self.ambiguity: float(point[0])}

    def __reduce__(self) -> tuple[Any, ...]:
        return law_of_set, (self.ambiguity,)


def law_of_set(ambiguity: AmbiguitySet) -> OneNumber:
    """One per object, since two equal sets are two numbers."""
    if "_law" not in vars(ambiguity):
        centre = scale_of((term_of(1.0, ambiguity),)).centre
        vars(ambiguity)["_law"] = OneNumber((0,), np.array([centre]), ambiguity)
    return vars(ambiguity)["_law"]
