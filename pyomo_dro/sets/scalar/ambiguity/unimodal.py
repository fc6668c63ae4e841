"""A set of distributions with one peak."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import EmptySetError
from pyomo_dro.sets.scalar.ambiguity.declared import Declaration, emptiness, number_or_interval
from pyomo_dro.sets.scalar.ambiguity.moments import Moments
from pyomo_dro.sets.scalar.worst_case.family import Family
from pyomo_dro.sets.scalar.worst_case.unimodal.family import UnimodalFamily


@dataclass(frozen=True)
class Unimodal(Declaration):
    kind = "unimodal"
    mean: tuple[float, float] | None
    variance: float | None
    mean_pieces: int
    mode: tuple[float, float] | None

    @classmethod
    def read(cls, known: Moments, mode: Any) -> "Unimodal":
        for name in ("envelope", "confidence_sets"):
            if value := getattr(known, name):
                raise refusal(name, value, "cannot be combined with one peak; leave out either")
        mode = number_or_interval("mode", mode)
        return cls(known.support, known.mean, known.variance, known.mean_pieces, mode)

    def family(self) -> Family:
        known = Moments(self.support, self.mean, self.variance, None, self.mean_pieces)
        without_peak = known.family()
        start, end = without_peak.support
        mode = self.mode or (-math.inf, math.inf)
        if start == end and mode[0] <= start <= mode[1]:  # a point mass has one peak as it is
            return without_peak
        if start < end:
            family = UnimodalFamily(self.support, self.mean, self.variance, self.mean_pieces, mode)
            if family.pieces:
                return family
        shown = mode[0] if mode[0] == mode[1] else mode
        parts = [f"support={self.support}", *known.moments_in_words(), f"mode={shown}"]
        raise EmptySetError(emptiness(parts))
