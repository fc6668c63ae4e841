"""The shapes of a peak that is not normal. Each has its apex at 0."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import log_ndtr, ndtr, owens_t

from pyomo_dro.common.arrays import Floats

USP_HEIGHT, ASYMMETRY_HEIGHT = 0.05, 0.1  # the shares of the height at which each is measured
TAILINGS = 0.52, 12.0  # the USP factors that a modified normal peak can be given here
HALF_WIDTH = 2 * math.sqrt(2 * math.log(2))  # of a normal peak, in standard deviations
LEAST_DECAY = 0.02  # a shorter exponential changes the tailing by less than 1e-5


class Shape(NamedTuple):
    """The law of scale * (Z - mode). A negative scale mirrors it.

    Z is a standard normal variable plus `decay` times a standard exponential one, or else it is
    skew-normal with the parameter `skew`.
    """

    scale: float
    decay: float = 0.0
    skew: float = 0.0

    @classmethod
    def tailing(cls, width: float, tailing: float) -> "Shape":
        """Return the exponentially modified normal peak of this width and USP factor."""
        return cls.lopsided(width, 2 * tailing - 1, USP_HEIGHT)

    @classmethod
    def lopsided(cls, width: float, ratio: float, height: float) -> "Shape":
        """Return the peak whose back is `ratio` times its front at this share of its height."""
        unit = cls(-1.0 if ratio < 1 else 1.0, _decay_for(max(ratio, 1 / ratio), height))
        return unit._replace(scale=unit.scale * width / unit.width)

    @property
    def mode(self) -> float:
        return _mode(self.decay, self.skew)

    @property
    def width(self) -> float:
        return sum(self.flanks(0.5))

    @property
    def usp_tailing(self) -> float:
        front, back = self.flanks(USP_HEIGHT)
        return (front + back) / (2 * front)

    @property
    def moments(self) -> tuple[float, float]:
        """Return the mean and the variance."""
        shift = self.skew / math.hypot(1, self.skew) * math.sqrt(2 / math.pi)
        variance = 1 + self.decay**2 - shift**2
        return self.scale * (self.decay + shift - self.mode), self.scale**2 * variance

    @property
    def knots(self) -> Floats:
        """Return times from one end of the peak to the other.

        Less than 3e-12 of it lies beyond them.
        """
        body = np.linspace(-7.2, 7.2, 145)
        tail = 7.2 + self.decay * np.linspace(0, 28, 85)[1:]
        return np.unique(self.scale * (np.r_[body, self.mode, tail] - self.mode))

    def flanks(self, height: float) -> tuple[float, float]:
        """Return how far the front and the back are from the apex, at this share of the height."""
        front, back = (abs(self.scale) * x for x in _flanks(self.decay, self.skew, height))
        return (front, back) if self.scale > 0 else (back, front)

    def height(self, t: Any) -> Any:
        return standard_density(t / self.scale + self.mode, self.decay, self.skew) / abs(self.scale)

    def mass_below(self, t: Floats) -> Floats:
        z = t / self.scale + self.mode
        # The same formula gives the upper tail, which a mirrored peak needs with all its digits.
        rest = (
            self.decay * standard_density(z, self.decay, 0)
            if self.decay
            else 2 * owens_t(z, self.skew)
        )
        return np.clip(ndtr(z) - rest if self.scale > 0 else ndtr(-z) + rest, 0, 1)


def standard_density(z: Any, decay: float, skew: float) -> Any:
    if decay:
        z = np.clip(z, -60, 60 + 1000 * decay)
        return np.exp(0.5 / decay**2 - z / decay + log_ndtr(z - 1 / decay)) / decay
    return np.exp(-z * z / 2) * ndtr(skew * z) * math.sqrt(2 / math.pi)


@lru_cache(maxsize=1024)
def _mode(decay: float, skew: float) -> float:
    if decay:  # there the density meets the normal one
        return float(
            brentq(
                lambda z: standard_density(z, decay, 0) - standard_density(z, 0, 0),
                -1,
                6,
                xtol=1e-14,
            )
        )
    if not skew:
        return 0.0
    solution = minimize_scalar(
        lambda z: -standard_density(z, 0, skew),
        bounds=(-1, 1),
        method="bounded",
        options={"xatol": 1e-10},
    )
    return float(solution.x)


@lru_cache(maxsize=1024)
def _flanks(decay: float, skew: float, height: float) -> tuple[float, float]:
    mode = _mode(decay, skew)
    target = height * standard_density(mode, decay, skew)
    front, back = (
        brentq(lambda z: standard_density(z, decay, skew) - target, mode, end, xtol=1e-13)
        for end in (-12, 12 + 12 * decay)
    )
    return mode - front, back - mode


@lru_cache(maxsize=1024)
def _decay_for(ratio: float, height: float) -> float:
    def excess(decay: float) -> float:
        front, back = _flanks(decay, 0.0, height)
        return back / front - ratio

    return 0.0 if excess(LEAST_DECAY) >= 0 else float(brentq(excess, LEAST_DECAY, 200, xtol=1e-12))
