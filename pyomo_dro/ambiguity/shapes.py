"""The kinds of envelope, each with its exact integral."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pyomo_dro import _checks
from pyomo_dro._arrays import Floats
from pyomo_dro._checks import refusal

_LAW_KNOTS = 256


class Polyline:
    """Straight between knots, with jumps allowed at them, and zero outside."""

    def __init__(self, knots: Floats, from_heights: Floats, to_heights: Floats) -> None:
        self.knots, self._from, self._to = knots, from_heights, to_heights
        self._below = np.r_[0, np.cumsum(np.diff(knots) * (from_heights + to_heights) / 2)]

    @property
    def key(self) -> Hashable:
        return self.knots.tobytes(), self._from.tobytes(), self._to.tobytes()

    @property
    def peak(self) -> float:
        return float(max(self._from.max(), self._to.max()))

    def height(self, t: Floats) -> Floats:
        return np.where((self.knots[0] <= t) & (t <= self.knots[-1]), self._locate(t)[2], 0.0)

    def mass_below(self, t: Floats) -> Floats:
        span, run, height = self._locate(t)
        return self._below[span] + run * (self._from[span] + height) / 2

    def _locate(self, t: Floats) -> tuple[Any, Floats, Floats]:
        t = np.clip(t, self.knots[0], self.knots[-1])
        span = np.minimum(np.searchsorted(self.knots, t, side="right"), len(self._from)) - 1
        run = t - self.knots[span]
        share = run / (self.knots[span + 1] - self.knots[span])
        return span, run, self._from[span] + share * (self._to[span] - self._from[span])


class Swept:
    """A single-peaked law at every shift in an interval: its two flanks, and a plateau between."""

    def __init__(self, law: Any, shift: tuple[float, float]) -> None:
        self._law, self._shift = law, shift
        tail = np.logspace(-14, -3, 45)
        body = law.ppf(np.r_[0, tail, np.linspace(0, 1, _LAW_KNOTS + 1)[1:-1], 1])
        points = np.unique(np.r_[body, law.isf(tail)])
        points = points[np.isfinite(points)]
        if len(points) < 3:
            raise refusal("law", law, "has no density; check its parameters")
        self._mode, self.peak = _summit(law, points)
        rising, falling = points[points < self._mode], points[points > self._mode]
        self.knots = np.r_[
            np.r_[rising, self._mode] + shift[0], np.r_[self._mode, falling] + shift[1]
        ]

    @property
    def key(self) -> Hashable:
        return self._law, self._shift

    def height(self, t: Floats) -> Floats:
        flank, plateau = self._unshift(t)
        on_plateau = (plateau > 0) & (plateau < self._shift[1] - self._shift[0])
        return np.where(on_plateau, self.peak, self._law.pdf(flank))

    def mass_below(self, t: Floats) -> Floats:
        flank, plateau = self._unshift(t)
        return self._law.cdf(flank) + self.peak * plateau

    def _unshift(self, t: Floats) -> tuple[Floats, Floats]:
        """The law's own argument, and the length of plateau that lies before t."""
        t = t - self._shift[0]
        plateau = np.clip(t - self._mode, 0, self._shift[1] - self._shift[0])
        return t - plateau, plateau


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


class Sampled:
    """A function, which becomes steps once the support is known."""

    def __init__(self, function: Callable[..., Any], samples: int, lipschitz: float) -> None:
        self._function, self._samples, self._lipschitz = function, samples, lipschitz

    def height(self, t: Floats) -> Floats:
        try:
            values = np.broadcast_to(np.asarray(self._function(t), dtype=float), t.shape)
        except (TypeError, ValueError):  # written for one number at a time
            each = [
                _checks.number(f"envelope({x!r})", self._function(x)) for x in t.ravel().tolist()
            ]
            values = np.reshape(each, t.shape)
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise refusal(
                f"envelope({float(t[bad][0])!r})", values[bad][0], "must be finite and not negative"
            )
        return values

    def over(self, support: tuple[float, float]) -> Polyline:
        t = np.linspace(*support, 2 * self._samples + 1)
        values = self.height(t)
        left, middle, right = values[:-2:2], values[1::2], values[2::2]
        # A parabola through the three samples tops them by at most an eighth of this bend.
        hump = np.maximum(2 * middle - left - right, 0) / 8
        heights = np.max([left, middle, right], axis=0) + hump + self._lipschitz * (t[1] - t[0]) / 2
        return Polyline(t[::2], heights, heights)


class Constant:
    """One height over whatever the support is."""

    def __init__(self, level: float) -> None:
        self._level = level

    def height(self, t: Floats) -> Floats:
        return np.full(t.shape, self._level)

    def over(self, support: tuple[float, float]) -> Polyline:
        return Polyline(np.array(support), np.array([self._level]), np.array([self._level]))
