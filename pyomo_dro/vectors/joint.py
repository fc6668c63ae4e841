"""What is known of a random vector's joint law: two moments, or some draws."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.labels import (
    Labels,
)


@dataclass(frozen=True, eq=False)
class JointLaw:
    labels: Labels
    centre: Floats  # the mean; of draws, the median, which a far one does not move

    def __deepcopy__(self, memo: dict[int, Any]) -> "JointLaw":
        return self

    @cached_property
    def place(self) -> dict[Any, int]:
        return {label: k for k, label in enumerate(self.labels)}


@dataclass(frozen=True, eq=False)
class JointMoments(JointLaw):
    """The covariance is at most `factor` @ `factor`.T; a flat `factor` stands for a diagonal."""

    factor: Floats
    shape: str | None


@dataclass(frozen=True, eq=False)
class JointDraws(JointLaw):
    """A Wasserstein ball. An outcome w'xi can move by `radius` times the `dual_norm` of w."""

    draws: Floats  # a row each
    mass: Floats
    radius: float
    dual_norm: float


def usual_size(deviations: Floats) -> Floats:
    """For each column, the median size of the entries that are not 0; 0 if all are."""
    sizes = np.abs(deviations).T
    return np.array([np.median(column[column > 0]) if column.any() else 0.0 for column in sizes])


def set_of_moments(shape: str | None, mean: float, deviation: float) -> AmbiguitySet:
    """The laws that an outcome can have (Popescu, 2007), as far as they have this shape."""
    if deviation <= 64 * math.ulp(mean):
        return AmbiguitySet(mean=mean, variance=0)
    if shape == "normal":
        from scipy import stats

        return AmbiguitySet.from_law(stats.norm(mean, deviation))
    return AmbiguitySet(mean=mean, variance=deviation**2, unimodal=shape == "unimodal")


@cache
def standard_set(shape: str | None) -> AmbiguitySet:
    """Kept for good, so that its regions are found once."""
    return set_of_moments(shape, 0.0, 1.0)
