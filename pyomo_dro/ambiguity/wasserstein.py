"""A Wasserstein ball around a sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dro import _checks
from pyomo_dro.ambiguity.declared import Declaration, read_sample
from pyomo_dro.worst_case.wasserstein import WassersteinFamily

_FLOAT = np.dtype("<f8")


@dataclass(frozen=True)
class WassersteinBall(Declaration):
    kind = "wasserstein"
    data: bytes  # the sorted draws, as little-endian doubles
    radius: float

    @classmethod
    def read(cls, data: Any, radius: Any, support: Any) -> "WassersteinBall":
        values, ends = read_sample(data, support)
        return cls(ends, values.astype(_FLOAT).tobytes(), _checks.non_negative("radius", radius))

    def family(self) -> WassersteinFamily:
        return WassersteinFamily(np.frombuffer(self.data, _FLOAT), self.radius, self.support)
