"""A confidence band around a sample's distribution function."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.ambiguity.declared import read_sample
from pyomo_dro.sets.scalar.ambiguity.moments import Moments

_BODY_RANKS = 129
_TAIL_RANKS = 40


@dataclass(frozen=True)
class SampleBand(Moments):
    kind = "sample band"
    draws: int = 0
    confidence: float = 0.95

    @classmethod
    def of(cls, data: Any, support: Any, confidence: Any) -> "SampleBand":
        values, ends = read_sample(data, support)
        values.sort()
        confidence = checks.fraction("confidence", confidence, one=False)
        limits = [(-math.inf, x, p, 1.0) for x, p in _lower_band(values, confidence)]
        limits += [(-x, math.inf, p, 1.0) for x, p in _lower_band(-values[::-1], confidence)]
        return cls(ends, confidence_sets=tuple(limits), draws=len(values), confidence=confidence)

    def shortfall(self, level: float, tails: int) -> str | None:
        backed = max(row[2] for row in self.confidence_sets)
        needed = 1 - (1 - level) / max(tails, 1)
        if not tails or needed <= backed or level > 1:
            return None
        draws = "no number of draws is enough"
        if needed < 1:  # the largest of n draws backs risk^(1/n)
            count = math.ceil(math.log(_risk_per_rank(self.confidence)) / math.log(needed))
            draws = f"it takes at least {count:,} draws"
        return (
            f"{self.draws:,} draws cannot back a probability of {level:.6g} at confidence="
            f"{self.confidence:g}, so the window must run to the support's end; {draws}"
        )


def _risk_per_rank(confidence: float) -> float:
    return (1 - confidence) / (4 * _TAIL_RANKS)


def _lower_band(values: Floats, confidence: float) -> list[tuple[float, float]]:
    """Return pairs (x, p) with P(t <= x) >= p.

    With their mirror image, all hold with `confidence`.

    Half the risk goes to the Dvoretzky-Kiefer-Wolfowitz band. The rest goes to single ranks in the
    tails: the distribution function at the i-th of n draws is at least Beta(i, n + 1 - i).
    """
    from scipy.special import betaincinv  # SciPy takes a second to load once Pyomo is there

    size = len(values)
    body = np.rint(np.linspace(1, size, _BODY_RANKS)).astype(int)[:-5]  # the tail has the rest
    from_top = np.rint(np.geomspace(1, max(size / 5, 1), _TAIL_RANKS)).astype(int)
    tail = size + 1 - np.maximum(from_top, np.arange(1, _TAIL_RANKS + 1)).clip(max=size)
    half_width = math.sqrt(math.log(4 / (1 - confidence)) / (2 * size))
    x = values[np.r_[body, tail] - 1]
    # The tail is closed and counts its own ties, so atoms need no other care.
    p = np.searchsorted(values, x, side="right") / size - half_width
    exact = betaincinv(tail, size + 1 - tail, _risk_per_rank(confidence))
    # Among the body's ranks, one more is worth its rows only if it says clearly more.
    is_needless = (tail < body[-1]) & (exact < p[len(body) :] + 1e-3)
    p[len(body) :] = np.where(is_needless, 0, np.maximum(p[len(body) :], exact))
    order = np.lexsort((-p, x))
    x, p = x[order], p[order]
    helps = p > np.maximum.accumulate(np.r_[0, p[:-1]])
    return list(zip(x[helps].tolist(), p[helps].tolist(), strict=True))
