"""The set of an outcome of a vector whose draws may each move a little, or change their weights."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.ambiguity.declared import Declaration
from pyomo_dro.sets.scalar.worst_case.divergence import Divergence
from pyomo_dro.sets.scalar.worst_case.perturbed_draws import PerturbedDrawsFamily

_FLOAT = np.dtype("<f8")


@dataclass(frozen=True)
class PerturbedDraws(Declaration):
    kind = "perturbed draws"
    data: bytes  # the sorted draws, as little-endian doubles
    weights: bytes  # their probabilities, likewise
    reach: float  # how far each may move
    divergence: tuple[str, float]  # the kind and the radius of the ball of their weights

    @classmethod
    def of(cls, draws: Floats, mass: Floats, reach: float, ball: Divergence) -> "PerturbedDraws":
        data, weights = (x[np.argsort(draws)].astype(_FLOAT).tobytes() for x in (draws, mass))
        return cls((-math.inf, math.inf), data, weights, reach, (ball.kind, ball.radius))

    def family(self) -> PerturbedDrawsFamily:
        draws, mass = (np.frombuffer(x, _FLOAT) for x in (self.data, self.weights))
        return PerturbedDrawsFamily(draws, mass, self.reach, Divergence(*self.divergence))
