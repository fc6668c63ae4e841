"""The laws of a mean and a covariance."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in
from pyomo_dro.sets.vector.kinds.base import spanning
from pyomo_dro.sets.vector.kinds.by_shortages import ByShortages

_MOST_KEPT_ROOTS = 64


@dataclass(frozen=True, eq=False)
class JointMoments(ByShortages):
    """The covariance is at most `factor` @ `factor`.T; a flat `factor` stands for a diagonal."""

    factor: Floats
    shape: str | None

    @cached_property
    def spreads(self) -> Floats:
        return self.factor if self.factor.ndim == 1 else np.linalg.norm(self.factor, axis=1)

    @property
    def caveat(self) -> str:
        """The normal law is one law, whatever the support."""
        return "" if self.shape == "normal" else super().caveat

    @property
    def is_continuous(self) -> bool:
        return self.shape == "normal"

    def deviation(self, parts: Indices, weights: Floats) -> float:
        factor = self.factor[parts]
        entries = weights * factor if factor.ndim == 1 else weights @ factor
        return math.sqrt(entries @ entries)

    def set_of(self, parts: Indices, weights: Floats, shift: float) -> AmbiguitySet:
        mean = float(self.centre[parts] @ weights) + shift
        return set_of_moments(self.shape, mean, self.deviation(parts, weights))

    def reach(self, parts: Indices, weights: Floats, risk: float) -> float:
        """A distance from the mean that an outcome passes, on one side, with at most this risk."""
        return standard_tail_mean(self.shape, 1 - risk) * self.deviation(parts, weights)

    def linear_tail_mean(self, parts: Indices, affine: Floats, level: float) -> float:
        mean = float(self.centre[parts] @ affine[:-1] + affine[-1])
        return mean + standard_tail_mean(self.shape, level) * self.deviation(parts, affine[:-1])

    def shortage(self, parts: Indices, affine: Floats, ends: Floats) -> Floats:
        rooms = ends - (self.centre[parts] @ affine[:-1] + affine[-1])
        deviation = self.deviation(parts, affine[:-1])
        if self.shape is None or deviation <= 1e-12 * np.abs(rooms).min():
            return (np.hypot(deviation, rooms) - rooms) / 2  # Scarf
        family = family_in(standard_set(self.shape))
        return deviation * family.shortage(1, rooms / deviation, 1e-7)[1]

    def directions(self, parts: Indices) -> Floats:
        if self.support is not None or self.factor.ndim == 1:
            return super().directions(parts)
        spreads = self.spreads[parts, None]
        return spreads * spanning((self.factor[parts] / np.where(spreads, spreads, 1)).T).T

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


NOTHING_RANDOM = JointMoments((), np.zeros(0), np.zeros(0), None)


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


@lru_cache(256)
def standard_tail_mean(shape: str | None, level: float) -> float:
    if shape is None or not level:
        return math.sqrt(level / (1 - level))
    return standard_set(shape).conditional_value_at_risk(level)
