"""A detector's trace, as reports and pictures use it."""

from dataclasses import dataclass

import numpy as np

from pyomo_dro.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class Trace:
    """The signal above its baseline, and the part of it that no peak accounts for."""

    times: Floats
    signal: Floats
    excess: Floats
    baseline: Floats | None = None

    def unexplained(self, start: float, end: float) -> float | None:
        """That part's share of the area in a window; None if the trace has no area there."""
        inside = self.times[(start < self.times) & (self.times < end)]
        t = np.r_[start, inside, end]
        excess, signal = (np.interp(t, self.times, y, 0, 0) for y in (self.excess, self.signal))
        whole, part = (float(np.diff(t) @ (y[1:] + y[:-1])) for y in np.array([signal, excess]))
        return min(part / whole, 1.0) if whole > 0 else None
