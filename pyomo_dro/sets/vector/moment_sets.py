"""The set of the laws of one outcome, from its mean and its deviation."""

import math
from functools import cache, lru_cache

from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet


def set_of_moments(
    shape: str | None,
    mean: float,
    deviation: float,
    ends: tuple[float, float] = (-math.inf, math.inf),
) -> AmbiguitySet:
    """Return the laws that an outcome can have (Popescu, 2007), as far as they have this shape."""
    if deviation <= 64 * math.ulp(mean):
        return AmbiguitySet(mean=mean, variance=0)
    if shape == "normal":
        from scipy import stats

        return AmbiguitySet.from_law(stats.norm(mean, deviation))
    if mean in ends:
        return AmbiguitySet(mean=mean, variance=0)
    return AmbiguitySet(ends, mean, deviation**2, unimodal=shape == "unimodal")


@cache
def standard_set(shape: str | None) -> AmbiguitySet:
    """Return the set of mean 0 and variance 1.

    It is kept for good, so its regions are found once.
    """
    return set_of_moments(shape, 0.0, 1.0)


@lru_cache(256)
def standard_tail_mean(shape: str | None, level: float) -> float:
    if shape is None or not level:
        return math.sqrt(level / (1 - level))
    return standard_set(shape).conditional_value_at_risk(level)
