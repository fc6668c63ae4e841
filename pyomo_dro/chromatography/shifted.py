"""The ambiguity set of a peak of any shape that drifts, and keeps its width."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pyomo_dro.chromatography.shapes import Shape
from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.ambiguity.envelope import Envelope
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet

_RESCALE = 1 + 1e-11  # makes up for the mass past a shape's last knots


class ShiftedPeak:
    """The earliest peak up to its apex, that height across, and then the latest peak."""

    def __init__(self, shape: Shape, early: float, late: float) -> None:
        self._shape, self._early, self._late = shape, early, late
        self.peak = float(shape.height(0.0)) * _RESCALE
        knots = shape.knots
        self.knots = np.r_[knots[knots <= 0] + early, knots[knots >= 0] + late]

    def __reduce__(self) -> tuple[Any, ...]:
        return ShiftedPeak, (self._shape, self._early, self._late)

    @property
    def key(self) -> Hashable:
        return self._shape, self._early, self._late

    def around(self, origin: float) -> "ShiftedPeak":
        return self

    def height(self, t: Floats) -> Floats:
        return self._shape.height(t - np.clip(t, self._early, self._late)) * _RESCALE

    def mass_below(self, t: Floats) -> Floats:
        apex = np.clip(t, self._early, self._late)
        return self._shape.mass_below(t - apex) * _RESCALE + self.peak * (apex - self._early)


def set_of_shifts(shape: Shape, early: float, late: float, moments: bool = True) -> AmbiguitySet:
    density = ShiftedPeak(shape, early, late)
    support, envelope = density.knots[[0, -1]], Envelope(density)
    if early == late or not moments:  # with no drift, the envelope is the one member
        return AmbiguitySet(support, envelope=envelope)
    mean, variance = shape.moments
    return AmbiguitySet(support, (early + mean, late + mean), variance, envelope)
