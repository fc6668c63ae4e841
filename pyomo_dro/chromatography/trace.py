"""A detector's trace, as reports and pictures use it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats


class FittedPeak(NamedTuple):
    name: str
    heights: Floats
    disputed: Floats  # the part of them that the trace does not show to be this one species


@dataclass(frozen=True, eq=False)
class Trace:
    """The signal above its baseline, and the part of it that no peak accounts for."""

    times: Floats
    signal: Floats
    excess: Floats
    baseline: Floats | None = None
    peaks: tuple[FittedPeak, ...] = ()
    scale: float = 1.0  # the amount per time that one unit of the detector stands for
    source: str = ""
    lost: tuple[tuple[float, float], ...] = ()  # the readings on each side of those that it lacks
    readings: tuple[Floats, Floats] | None = None  # all of them, of which `signal` has means

    @property
    def measured(self) -> tuple[Floats, Floats]:
        """Return the times and the signal with its baseline, in the detector's unit."""
        baseline = 0 if self.baseline is None else self.baseline
        return self.readings or (self.times, (self.signal + baseline) / self.scale)

    def unexplained(self, start: float, end: float) -> float | None:
        """Return the unexplained share of the area in a window, or None if that has no area."""
        inside = self.times[(start < self.times) & (self.times < end)]
        t = np.r_[start, inside, end]
        excess, signal = (np.interp(t, self.times, y, 0, 0) for y in (self.excess, self.signal))
        whole, part = (float(np.diff(t) @ (y[1:] + y[:-1])) for y in np.array([signal, excess]))
        return min(part / whole, 1.0) if whole > 0 else None
