"""Where the mass of a sum of terms lies, and how widely. Tolerances and grids follow this."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.family import Term
from pyomo_dro.tolerances import LEVER_CORES, LEVER_STEPS

_TAIL = 4.0 ** np.arange(-2, 26)  # in widths of the core


class Scale(NamedTuple):
    low: float  # of all cores
    high: float
    spread: float  # the least that is not 0
    precision: float  # the share of it to which the terms' bounds place an end

    @property
    def is_exact(self) -> bool:
        """Whether every term has a closed form."""
        return self.precision == 0

    @property
    def centre(self) -> float:
        return self.low + (self.high - self.low) / 2

    @property
    def finest(self) -> float:
        """The least step that floats resolve there."""
        return 64 * math.ulp(max(-self.low, self.high))


def scale_of(terms: Sequence[Term]) -> Scale:
    """Return where the terms' mass lies, how widely, and how well their bounds place an end."""
    low, high = terms[0].family.core if terms else (0.0, 0.0)
    spread, precision = math.inf, 0.0
    for _, family in terms:
        low, high = min(low, family.core[0]), max(high, family.core[1])
        spread, precision = min(spread, family.spread or math.inf), max(precision, family.precision)
    if spread == math.inf:  # nothing but point masses
        spread = high - low or 1e-2 * abs(high) or 1.0
    return Scale(low, high, spread, precision)


def longest_lever(terms: Sequence[Term], step: float) -> float:
    """Return how far a binary or a weight may move an end, by `tolerances.LEVER_STEPS`."""
    widths = [family.core[1] - family.core[0] for _, family in terms]
    return max(LEVER_STEPS * step, LEVER_CORES * min(filter(None, widths), default=0.0))


def landmarks(terms: Sequence[Term], tails: bool = True) -> Floats:
    """Return sorted points that are even over each core, and ever farther apart outside."""
    parts: list[Any] = []
    count = 32 if len(terms) < 8 else 8
    for _, family in terms:
        (low, high), (start, end) = family.core, family.support
        parts += [low + (high - low) / count * np.arange(count), [high], family.breaks]
        if tails:
            left, right = low - (high - low) * _TAIL, high + (high - low) * _TAIL
            parts += [left[left > start], right[right < end]]
    return np.unique(np.concatenate(parts))


def all_jumps(terms: Sequence[Term]) -> Floats:
    if len(terms) == 1:
        return terms[0].family.jumps
    return np.unique(np.concatenate([np.empty(0), *(term.family.jumps for term in terms)]))


def round_step(step: float) -> float:
    """Return the largest 1, 2 or 5 times a power of ten that is at most `step`."""
    step *= 1 + 1e-6
    power = math.floor(math.log10(step))
    return next(value for m in (5, 2, 1, 0.5) if (value := float(f"{m}e{power}")) <= step)
