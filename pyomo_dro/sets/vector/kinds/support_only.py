"""Vectors of which only a support is known: their worst cases, and their rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear, Writer
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.rows.base import LawRows, Limits


@dataclass(frozen=True, eq=False)
class AnyLaw(JointLaw):
    """Every law on the support. Its centre is a point of that, and its worst cases are points."""

    worst_law_is_a_point, joined_by = True, "one Support"

    @cached_property
    def spreads(self) -> Floats:
        return self.hard_limits.sizes

    @property
    def mean(self) -> Floats:
        raise InputError(
            "a support tells no mean; use RandomVector(mean, covariance, support=...)."
        )

    @property
    def caveat(self) -> str:
        return ""

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        ends = (Convex.greatest_of([side * np.r_[weights, shift]]) for side in (-1, 1))
        below, high = (self.worst(parts, function)[0] for function in ends)
        if high + below <= 64 * np.spacing(min(abs(high), 1e300)):
            return AmbiguitySet(mean=high, variance=0)
        return AmbiguitySet((-below, high))

    def tail_mean(self, parts: Indices, function: Convex, level: float) -> float:
        return self.worst(parts, function)[0]

    def rows(self, writer: Writer) -> "AnyLawRows":
        return AnyLawRows(self, writer)

    def window_route(self, level: float, formulation: str) -> tuple[str, str]:
        return "hard limit", "Only a support is known, so any level asks for all of it."

    def __str__(self) -> str:
        return f"RandomVector.within(a support of {len(self.labels):,} parts)"


class AnyLawRows(LawRows):
    """One law puts all mass on the worst point, so everything is a hard limit."""

    def window(self, limits: Limits, level: float) -> None:
        self.hard_limit(limits)

    def tail_mean(self, function: Convex, level: float) -> Linear:
        return self.worst(function)
