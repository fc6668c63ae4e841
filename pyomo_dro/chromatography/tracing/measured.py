"""One peak's part of a trace, and what a table would say of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import trapezoid
from scipy.signal import peak_widths

from pyomo_dro.chromatography.shapes import USP_HEIGHT
from pyomo_dro.chromatography.steps import Histogram
from pyomo_dro.common.arrays import Floats

_HIDDEN = 2 / 3, 3 / 2  # what a flat top hides, over what the flanks say of it


@dataclass(frozen=True, eq=False)
class Measured:
    """In the trace's own scale, at evenly spaced times."""

    times: Floats
    heights: Floats
    doubt: float  # by how much noise can have moved its area
    hidden: Floats  # the part of its heights that a saturated detector cut off
    unseen: Floats  # what a tail may add to them

    @cached_property
    def apex(self) -> float:
        """Return the middle of the peak's very top, which a sample seldom hits."""
        weights = (self.heights - 0.99 * self.heights.max()).clip(0)
        return float(np.average(self.times, weights=weights))

    @cached_property
    def width(self) -> float:
        return sum(self._flanks(0.5))

    @property
    def tailing(self) -> float:
        front, back = self._flanks(USP_HEIGHT)
        return (front + back) / (2 * front)

    @property
    def is_saturated(self) -> bool:
        return bool(self.hidden.max() > 0.02 * self.heights.max())

    @property
    def area(self) -> float:
        return self._area(1.0)

    @property
    def left_area(self) -> float:
        """Return the area that the detector shows of the peak."""
        return self._area(0.0)

    @property
    def areas(self) -> tuple[float, float]:
        """Return the least and the greatest area that the peak may have."""
        least, most = map(self._area, _HIDDEN)
        return max(least - self.doubt, least / 2), most + self.doubt

    @property
    def profile(self) -> Histogram:
        """Return a limit on the peak's density, with the apex at 0."""
        steps, most = Histogram.of_curve(
            self.times - self.apex, self._heights(_HIDDEN[1]) + self.unseen
        )
        return steps._replace(heights=steps.heights * most / self._area(_HIDDEN[0]))

    def share_outside(self, start: float, end: float) -> float:
        """Return the peak's share outside these times, or 0 if that is only a low tail."""
        outside = self.heights * ((self.times < start) | (self.times > end))
        return float(outside.sum() / self.heights.sum() * (outside.max() > self.heights.max() / 10))

    def _heights(self, hidden: float) -> Floats:
        return self.heights + (hidden - 1) * self.hidden

    def _area(self, hidden: float) -> float:
        return float(trapezoid(self._heights(hidden), self.times))

    def _flanks(self, height: float) -> tuple[float, float]:
        padded, step = np.pad(self.heights, 1), self.times[1] - self.times[0]
        *_, left, right = peak_widths(padded, [padded.argmax()], 1 - height)
        first, last = self.times[0] + (np.r_[left, right] - 1) * step
        return float(self.apex - first), float(last - self.apex)
