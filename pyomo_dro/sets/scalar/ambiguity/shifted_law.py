"""The envelope of a SciPy law that may be shifted."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.sets.scalar.worst_case.moments.density import resolved_knots

_LAW_KNOTS = 256
_QUANTILE_METHODS = (("ppf", "isf"), ("icdf", "iccdf"))  # of frozen laws, and of stats.Normal()


class ShiftedLaw:
    """A single-peaked law at every shift in an interval: its two flanks, and a plateau between."""

    label = "swept"  # as an envelope has always printed

    def __init__(self, law: Any, shift: tuple[float, float]) -> None:
        self._law, self._shift = law, (0.0, 0.0)
        self.knots = _quantiles(law)
        self._mode, self.peak = _summit(law, self.knots)
        # Quantiles step over a stretch with no mass, so look wherever the shape is not explained.
        points = resolved_knots(self, np.union1d(self.knots, self._mode))
        self._mode, self.peak = _summit(law, np.union1d(points, (points[1:] + points[:-1]) / 2))
        rising, falling = points[points < self._mode], points[points > self._mode]
        self._shift = shift
        self.knots = np.r_[
            np.r_[rising, self._mode] + shift[0], np.r_[self._mode, falling] + shift[1]
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return ShiftedLaw, (self._law, self._shift)

    @property
    def key(self) -> Hashable:
        return self._law, self._shift

    def around(self, origin: float) -> "ShiftedLaw":
        return self

    def height(self, t: Floats) -> Floats:
        flank, plateau = self._unshift(t)
        on_plateau = (plateau > 0) & (plateau < self._shift[1] - self._shift[0])
        with np.errstate(all="ignore"):  # some laws overflow on their way to 0
            return np.where(on_plateau, self.peak, np.nan_to_num(self._law.pdf(flank)))

    def mass_below(self, t: Floats) -> Floats:
        flank, plateau = self._unshift(t)
        with np.errstate(all="ignore"):
            below = self._law.cdf(flank)
        return np.where(np.isnan(below), flank > self._mode, below) + self.peak * plateau

    def _unshift(self, t: Floats) -> tuple[Floats, Floats]:
        """Return the law's own argument, and the length of plateau that lies before t."""
        t = t - self._shift[0]
        plateau = np.clip(t - self._mode, 0, self._shift[1] - self._shift[0])
        return t - plateau, plateau


def _quantiles(law: Any) -> Floats:
    names = next((pair for pair in _QUANTILE_METHODS if all(hasattr(law, n) for n in pair)), None)
    is_law = hasattr(law, "pdf") and hasattr(law, "cdf") and not isinstance(law, type)
    if names is None or not is_law or getattr(law, "numargs", 0) > 0:
        hint = "must be a frozen continuous law, as stats.norm(0, 1) or stats.Normal()"
        raise refusal("law", law, hint)
    from_left, from_right = (getattr(law, name) for name in names)
    if np.ndim(from_left(0.5)):
        raise refusal("law", law, "is several laws; give each parameter as one number")
    tail = np.logspace(-14, -3, 45)
    body = from_left(np.r_[0, tail, np.linspace(0, 1, _LAW_KNOTS + 1)[1:-1], 1])
    points = np.unique(np.r_[body, from_right(tail)])
    points = points[np.isfinite(points)]
    if len(points) < 3:
        raise refusal("law", law, "has no density; check its parameters")
    return points


def _summit(law: Any, points: Floats) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        heights = law.pdf(points)
    top = int(np.argmax(heights))
    if not np.isfinite(heights).all():
        raise refusal("law", law, "has an unbounded density; use Envelope.steps")
    change, noise = np.diff(heights), 1e-9 * heights[top]
    if (change[:top] < -noise).any() or (change[top:] > noise).any():
        raise refusal("law", law, "has more than one peak; use Envelope.tabulated")
    for _ in range(12):
        around = points[max(top - 1, 0)], points[min(top + 1, len(points) - 1)]
        points = np.union1d(np.linspace(*around, 33), points[top])
        heights = law.pdf(points)
        top = int(np.argmax(heights))
    return float(points[top]), float(heights[top])
