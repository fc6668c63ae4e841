"""A Wasserstein ball around a sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.labels import labels_of, weights_of
from pyomo_dro.sets.scalar.ambiguity.declared import Declaration, read_sample
from pyomo_dro.sets.scalar.worst_case.wasserstein import WassersteinFamily

_FLOAT = np.dtype("<f8")


@dataclass(frozen=True)
class WassersteinBall(Declaration):
    kind = "wasserstein"
    data: bytes  # the sorted draws, as little-endian doubles
    radius: float
    weights: bytes | None = None  # their probabilities, likewise; None if all are equal

    @classmethod
    def read(cls, data: Any, radius: Any, support: Any, weights: Any) -> "WassersteinBall":
        values, radius = checks.array("data", data), checks.non_negative("radius", radius)
        mass = np.ones(len(values))
        if weights is not None:
            mass = weights_of(weights, values, labels_of(data))
        # A scenario of no weight is none, wherever it lies.
        values, ends = read_sample(np.where(mass > 0, values, values[mass.argmax()]), support)
        order = np.flatnonzero(mass)[np.argsort(values[mass > 0], kind="stable")]
        stored = mass[order].astype(_FLOAT).tobytes() if np.ptp(mass[order]) else None
        return cls(ends, values[order].astype(_FLOAT).tobytes(), radius, stored)

    def draws(self) -> tuple[Floats, Floats]:
        """Return the draws, with their probabilities."""
        draws = np.frombuffer(self.data, _FLOAT)
        equal = np.full(len(draws), 1 / len(draws))
        return draws, equal if self.weights is None else np.frombuffer(self.weights, _FLOAT)

    def family(self) -> WassersteinFamily:
        mass = None if self.weights is None else np.frombuffer(self.weights, _FLOAT)
        return WassersteinFamily(np.frombuffer(self.data, _FLOAT), self.radius, self.support, mass)
