"""Envelopes from numbers and functions, each with its exact integral."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.sets.scalar.worst_case.moments.core import Range

_SPOT_CHECKS = 7


class Polyline:
    """Straight between knots, with jumps allowed at them, and zero outside."""

    _anchor = 0  # the knot at which `mass_below` is 0

    def __init__(
        self, knots: Floats, from_heights: Floats, to_heights: Floats, anchor: int = 0
    ) -> None:
        self.knots, self._from, self._to, self._anchor = knots, from_heights, to_heights, anchor
        mass = np.diff(knots) * (from_heights + to_heights) / 2
        self._below = np.r_[-np.cumsum(mass[:anchor][::-1])[::-1], 0, np.cumsum(mass[anchor:])]

    def __reduce__(self) -> tuple[Any, ...]:
        return Polyline, (self.knots, self._from, self._to)

    def around(self, origin: float) -> "Polyline":
        knots, starts, ends = self.knots, self._from, self._to
        at = min(int(np.searchsorted(knots, origin)), len(knots) - 1)
        if at and origin < knots[at]:
            height = self.height(np.array([origin]))
            knots = np.insert(knots, at, origin)
            starts, ends = np.insert(starts, at, height), np.insert(ends, at - 1, height)
        return Polyline(knots, starts, ends, at)

    @property
    def key(self) -> Hashable:
        return self.knots.tobytes(), self._from.tobytes(), self._to.tobytes()

    @property
    def peak(self) -> float:
        return float(max(self._from.max(), self._to.max()))

    def height(self, t: Floats) -> Floats:
        return np.where((self.knots[0] <= t) & (t <= self.knots[-1]), self._locate(t)[2], 0.0)

    def mass_below(self, t: Floats) -> Floats:
        span, t, height = self._locate(t)
        forwards = self._below[span] + (t - self.knots[span]) * (self._from[span] + height) / 2
        rest = (self.knots[span + 1] - t) * (self._to[span] + height) / 2
        return np.where(span < self._anchor, self._below[span + 1] - rest, forwards)

    def _locate(self, t: Floats) -> tuple[Any, Floats, Floats]:
        t = np.clip(t, self.knots[0], self.knots[-1])
        span = np.minimum(np.searchsorted(self.knots, t, side="right"), len(self._from)) - 1
        share = (t - self.knots[span]) / (self.knots[span + 1] - self.knots[span])
        return span, t, self._from[span] + share * (self._to[span] - self._from[span])


class Sampled:
    """A function, which becomes steps once the support is known."""

    def __init__(self, function: Callable[..., Any], samples: int, lipschitz: float) -> None:
        self._function, self._samples, self._lipschitz = function, samples, lipschitz

    def height(self, t: Floats) -> Floats:
        values = self._all_at_once(t)
        if values is None:
            values = np.reshape([self._at(x) for x in t.ravel().tolist()], t.shape)
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise refusal(
                f"envelope({float(t[bad][0])!r})", values[bad][0], "must be finite and not negative"
            )
        return values

    def over(self, support: Range, core: Range) -> Polyline:
        """Return the edges of even cells; on a support far wider than the core, ever wider
        outside."""
        (start, end), width = support, core[1] - core[0]
        edges = np.linspace(start, end, self._samples + 1)
        if end - start > 64 * width > 0:
            tail = np.geomspace(width / self._samples, end - start, self._samples)
            near = np.linspace(*core, self._samples + 1)
            edges = np.unique(np.clip(np.r_[edges, near, core[0] - tail, core[1] + tail], *support))
        values, middle = self.height(edges), self.height(edges[:-1] + np.diff(edges) / 2)
        left, right = values[:-1], values[1:]
        # A parabola through the three samples tops them by at most an eighth of this bend.
        hump = np.maximum(2 * middle - left - right, 0) / 8
        heights = np.max([left, middle, right], axis=0) + hump
        heights += self._lipschitz * np.diff(edges) / 4
        return Polyline(edges, heights, heights)

    def _at(self, x: float) -> float:
        value = self._function(x)
        return checks.number(
            f"envelope({x!r})", np.ravel(value)[0] if np.size(value) == 1 else value
        )

    def _all_at_once(self, t: Floats) -> Floats | None:
        """Return the function at each t; None if it is written for one number, though it takes
        arrays.
        """
        try:
            values = np.asarray(self._function(t.copy()), dtype=float)
        except (TypeError, ValueError, IndexError):
            return None
        if values.shape != t.shape:
            return None
        spots = np.r_[np.linspace(0, t.size - 1, _SPOT_CHECKS).astype(int), values.argmax()]
        try:
            alone = [self._at(x) for x in t.ravel()[spots].tolist()]
        except (TypeError, ValueError, AttributeError, IndexError):  # written for arrays alone
            return values
        return values if np.allclose(alone, values.ravel()[spots], rtol=1e-9, atol=0) else None


class Constant:
    """One height over whatever the support is."""

    def __init__(self, height: float) -> None:
        self._level = height

    def height(self, t: Floats) -> Floats:
        return np.full(t.shape, self._level)

    def over(self, support: Range, core: Range) -> Polyline:
        return Polyline(np.array(support), np.array([self._level]), np.array([self._level]))
