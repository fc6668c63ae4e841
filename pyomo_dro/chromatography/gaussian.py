"""The ambiguity set of a normal peak that drifts."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.ambiguity.envelope import Envelope
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet

_DEVIATIONS = 7  # a peak is cut off here, which leaves out 3e-12 of it
_RESCALE = 1 + 1e-11  # and is scaled up to make up for that


class NormalPeak(NamedTuple):
    apex: float
    sigma: float

    def height(self, t: Floats) -> Floats:
        return np.exp(-(((t - self.apex) / self.sigma) ** 2) / 2) * self.top

    def mass_below(self, t: Floats) -> Floats:
        return ndtr((t - self.apex) / self.sigma) * _RESCALE

    @property
    def top(self) -> float:
        return _RESCALE / (self.sigma * math.sqrt(2 * math.pi))


Peak = NormalPeak  # only for old pickles


class DriftingPeak:
    """The early peak up to its apex, that height across, and then the late peak.

    Each of the two is raised by its narrowing, and so covers one that many times as narrow too.
    """

    _narrowings: tuple[float, ...] = (1.0, 1.0)  # the first release stored none

    def __init__(self, early: NormalPeak, late: NormalPeak, *narrowings: float) -> None:
        self._early, self._late, self._narrowings = early, late, narrowings or (1.0, 1.0)
        self.peak = early.top * self._narrowings[0]
        # An earlier peak is narrower and taller, and tops the late one just past its apex.
        self._fall = late.apex + (0 if early == late else late.sigma**2 / late.apex)
        flank = np.linspace(0, _DEVIATIONS, 20 * _DEVIATIONS + 1)
        self.knots = np.r_[early.apex - early.sigma * flank[::-1], self._fall + late.sigma * flank]

    @property
    def key(self) -> Hashable:
        return self._early, self._late, self._narrowings

    def __reduce__(self) -> tuple[Any, ...]:
        return DriftingPeak, (self._early, self._late, *self._narrowings)

    def around(self, origin: float) -> "DriftingPeak":
        return self

    def height(self, t: Floats) -> Floats:
        rising = self._narrowings[0] * self._early.height(np.minimum(t, self._early.apex))
        return np.where(t <= self._fall, rising, self._narrowings[1] * self._late.height(t))

    def mass_below(self, t: Floats) -> Floats:
        rising = self._narrowings[0] * self._early.mass_below(np.minimum(t, self._early.apex))
        across = self.peak * (np.clip(t, self._early.apex, self._fall) - self._early.apex)
        falling = self._narrowings[1] * self._late.mass_below(np.maximum(t, self._fall))
        return rising + across + falling


def set_of_peaks(
    early: NormalPeak, late: NormalPeak, moments: bool = True, sigma: float = 0.0
) -> AmbiguitySet:
    """Return the set of all peaks from early to late, also at `sigma` if that is wider."""
    narrowing, late_narrowing = (max(sigma / peak.sigma, 1.0) for peak in (early, late))
    early, late = (peak._replace(sigma=max(peak.sigma, sigma)) for peak in (early, late))
    start = min(peak.apex - _DEVIATIONS * peak.sigma for peak in (early, late))
    support = start, late.apex + _DEVIATIONS * late.sigma
    envelope = Envelope(DriftingPeak(early, late, narrowing, late_narrowing))
    if early == late or not moments:  # with no drift, the envelope is the one member
        return AmbiguitySet(support, envelope=envelope)
    return AmbiguitySet(support, (early.apex, late.apex), late.sigma**2, envelope)
