"""Confidence sets from a sample, by the Dvoretzky-Kiefer-Wolfowitz inequality."""

import math
from typing import Any

import numpy as np

from pyomo_dro import _checks

LEVELS = 128


def dkw_limits(
    data: Any, support: tuple[float, float], confidence: float
) -> list[tuple[float, float, float, float]]:
    """Limits on both tails at up to LEVELS + 1 order statistics; all hold with `confidence`."""
    values = _checks.array("data", data)
    inside = (support[0] <= values) & (values <= support[1])
    _checks.require_all("data", values, inside, f"lies outside support={support}; widen it")
    values.sort()
    size = len(values)
    band = math.sqrt(math.log(2 / (1 - confidence)) / (2 * size))
    knots = np.unique(values[np.rint(np.linspace(0, size - 1, LEVELS + 1)).astype(int)])
    # Each tail is closed and counts its own ties, so atoms need no other care.
    at_most = np.searchsorted(values, knots, side="right") / size - band
    at_least = 1 - np.searchsorted(values, knots) / size - band
    limits = [(-math.inf, knot, p, 1.0) for knot, p in zip(knots, at_most, strict=True)]
    limits += [(knot, math.inf, p, 1.0) for knot, p in zip(knots, at_least, strict=True)]
    return [limit for limit in limits if limit[2] > 0]
