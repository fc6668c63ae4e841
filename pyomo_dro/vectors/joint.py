"""What is known of a random vector's joint law. Nothing outside a law's own files asks its type."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any

import numpy as np

from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.common.labels import Labels

_MOST_KEPT_ROOTS = 64


@dataclass(frozen=True, eq=False)
class JointLaw(ABC):
    labels: Labels
    centre: Floats  # the mean; of draws, the median, which a far one does not move

    @property
    @abstractmethod
    def spreads(self) -> Floats:
        """How far each part usually lies from the centre."""

    @abstractmethod
    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        """The laws of weights @ xi[parts] + shift."""

    @property
    def mean(self) -> Floats:
        return self.centre

    @property
    def is_bounded(self) -> bool:
        """Whether some window on an outcome is certain."""
        return False

    @cached_property
    def place(self) -> dict[Any, int]:
        return {label: k for k, label in enumerate(self.labels)}

    def __deepcopy__(self, memo: dict[int, Any]) -> "JointLaw":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}


@dataclass(frozen=True, eq=False)
class JointMoments(JointLaw):
    """The covariance is at most `factor` @ `factor`.T; a flat `factor` stands for a diagonal."""

    factor: Floats
    shape: str | None

    @cached_property
    def spreads(self) -> Floats:
        return self.factor if self.factor.ndim == 1 else np.linalg.norm(self.factor, axis=1)

    def deviation(self, parts: Indices, weights: Floats) -> float:
        factor = self.factor[parts]
        entries = weights * factor if factor.ndim == 1 else weights @ factor
        return math.sqrt(entries @ entries)

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        mean = float(self.centre[parts] @ weights) + shift
        return set_of_moments(self.shape, mean, self.deviation(parts, weights))

    def root(self, parts: tuple[int, ...]) -> Floats:
        """A triangle R for which |R w| is the deviation of w @ xi[parts]. Outcomes share it."""
        if parts not in self._roots:
            if len(self._roots) >= _MOST_KEPT_ROOTS:
                self._roots.clear()
            self._roots[parts] = np.asarray(np.linalg.qr(self.factor[list(parts)].T, mode="r"))
        return self._roots[parts]

    @cached_property
    def _roots(self) -> dict[tuple[int, ...], Floats]:
        return {}

    def __str__(self) -> str:
        return f"RandomVector({show(list(self.labels))}, shape={self.shape!r})"


@dataclass(frozen=True, eq=False)
class JointDraws(JointLaw):
    """A Wasserstein ball. An outcome w'xi can move by `radius` times the `dual_norm` of w."""

    draws: Floats  # a row each
    mass: Floats
    radius: float
    dual_norm: float

    @cached_property
    def spreads(self) -> Floats:
        distances = np.abs(self.draws - self.centre)
        # A part that is mostly 0 may hold a solver's dust there.
        distances[distances < 1e-12 * distances.max(axis=0)] = 0
        return usual_size(distances) + self.radius

    @cached_property
    def mean(self) -> Floats:
        return self.mass @ self.draws

    @property
    def is_bounded(self) -> bool:
        return not self.radius

    def transport(self, weights: Floats) -> float:
        """The mean distance over which the ball can move an outcome with these weights."""
        return self.radius * float(np.linalg.norm(np.r_[weights, 0], self.dual_norm))

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        draws = self.draws[:, parts] @ weights + shift
        return AmbiguitySet.wasserstein(draws, self.transport(weights), weights=self.mass)

    def __str__(self) -> str:
        draws = f"{len(self.draws):,} draws of {show(list(self.labels))}"
        return f"RandomVector.wasserstein({draws}, radius={self.radius:g})"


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
