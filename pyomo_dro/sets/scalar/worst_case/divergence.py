"""A divergence ball: the laws on some draws whose weights p are near the draws' own weights q.

"kl" limits the sum of p log(p / q), "chi2" that of (p - q)^2 / q, and "tv" that of |p - q| / 2.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats

DIVERGENCES = "kl", "chi2", "tv"
_BISECTIONS = 60


class Divergence(NamedTuple):
    kind: str
    radius: float

    def greatest_probability(self, own: Floats) -> Floats:
        """Return the greatest probability of events that have these under the draws' weights."""
        own = np.clip(own, 0, 1)
        if self.kind == "tv" or not self.radius:
            return np.where(own > 0, np.minimum(own + self.radius, 1), 0.0)
        if self.kind == "chi2":
            return np.minimum(own + np.sqrt(self.radius * own * (1 - own)), 1)
        from scipy.special import rel_entr

        shares, places = np.unique(own, return_inverse=True)
        low, high = shares, 1.0 * (shares > 0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_in = rel_entr(middle, shares) + rel_entr(1 - middle, 1 - shares) <= self.radius
            low, high = np.where(is_in, middle, low), np.where(is_in, high, middle)
        return np.asarray(high[places], float).reshape(np.shape(own))

    def own_risk(self, risk: float) -> float:
        """Return the greatest risk under the draws' weights that is at most this under any law."""
        low, high = 0.0, risk
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_safe = self.greatest_probability(np.array([middle]))[0] <= risk
            low, high = (middle, high) if is_safe else (low, middle)
        return low

    def worst_mean(self, values: Floats, mass: Floats) -> tuple[float, Floats]:
        """Return the greatest mean of some values, and the weights that have it."""
        top, width = float(values.max()), float(np.ptp(values))
        on_top = mass * (values == top)
        if not self.radius:
            return float(mass @ values), mass
        if not width or self.greatest_probability(np.array([on_top.sum()]))[0] >= 1:
            return top, on_top / on_top.sum()
        solve = {"kl": _by_kl, "chi2": _by_chi2, "tv": _by_tv}[self.kind]
        mean, weights = solve((values - top) / width, mass, self.radius)
        return top + width * mean, weights


OWN_WEIGHTS = Divergence("tv", 0.0)


def _by_tv(values: Floats, mass: Floats, radius: float) -> tuple[float, Floats]:
    """Move the weight `radius` from the lowest values to the highest."""
    order, weights = np.argsort(values), np.empty(len(mass))
    weights[order] = np.diff(np.maximum(np.cumsum(mass[order]) - radius, 0), prepend=0)
    weights[order[-1]] += radius
    return float(weights @ values), weights


def _by_chi2(values: Floats, mass: Floats, radius: float) -> tuple[float, Floats]:
    """Weigh each value by its excess over a shift. Any shift gives an upper bound."""
    from scipy.optimize import brentq

    def length(shift: float) -> float:
        return math.sqrt(mass @ (values - shift).clip(0) ** 2)

    def slope(shift: float) -> float:
        return length(shift) - math.sqrt(1 + radius) * float(mass @ (values - shift).clip(0))

    mean = float(mass @ values)
    deviation = math.sqrt(mass @ (values - mean) ** 2)
    if (shift := mean - deviation / math.sqrt(radius)) <= values.min():  # no weight falls to 0
        return mean + deviation * math.sqrt(radius), mass * (values - shift) / (mean - shift)
    if slope(last := float(values[values < 0].max())) > 0 > slope(values.min()):
        shift = brentq(slope, values.min(), last, xtol=1e-15)
    else:
        shift = last if slope(last) <= 0 else float(values.min())
    weights = mass * (values - shift).clip(0)
    return shift + math.sqrt(1 + radius) * length(shift), weights / weights.sum()


def _by_kl(values: Floats, mass: Floats, radius: float) -> tuple[float, Floats]:
    """Weigh each value by its exponential at some rate. Any rate gives an upper bound."""
    from scipy.optimize import brentq

    def tilted(log_rate: float) -> tuple[float, Floats]:
        scaled = math.exp(log_rate) * values
        weights = mass * np.exp(scaled)
        total = float(weights.sum())
        log_total = math.log1p(mass @ np.expm1(scaled)) if total > 0.5 else math.log(total)
        return log_total, weights / total

    def excess(log_rate: float) -> float:
        log_total, weights = tilted(log_rate)
        return math.exp(log_rate) * float(weights @ values) - log_total - radius

    low, high = math.log(radius) / 2 - 1, 60.0  # the values span 1
    log_rate = brentq(excess, low, high, xtol=1e-9) if excess(high) > 0 else high
    log_total, weights = tilted(log_rate)
    return (radius + log_total) / math.exp(log_rate), weights
