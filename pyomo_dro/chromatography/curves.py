"""The ambiguity set of a peak that has been measured in several runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.ambiguity.envelope import Envelope
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet

_DEEPEST_NOISE = 0.1  # of the peak's height
_MOST_POINTS = 4000  # of one run in an envelope
_NO_ROOM = 1e-4
_NEGLIGIBLE = 1e-13  # of the peak's height


class Curve(NamedTuple):
    """A density that is straight between its samples, and the area that it had."""

    times: Floats
    density: Floats
    area: float

    @classmethod
    def measured(cls, times: ArrayLike, signal: ArrayLike) -> "Curve":
        t, values = checks.array("times", times, least=3), checks.array("signal", signal)
        if len(values) != len(t):
            raise InputError(f"signal has {len(values)} values and times has {len(t)}; match them.")
        order = np.argsort(t, kind="stable")
        t, values = t[order], values[order]
        if (repeated := t[1:][np.diff(t) == 0]).size:
            raise refusal("times", repeated[0], "appears twice; keep one signal per time")
        top = values.max()
        if top <= 0:
            raise refusal("signal", values, "has no peak; pass a curve that rises above 0")
        shallow = values >= -_DEEPEST_NOISE * top
        checks.require_all(
            "signal", values, shallow, "is too negative for noise; mend the baseline"
        )
        values = np.where(values > _NEGLIGIBLE * top, values, 0)
        present = np.flatnonzero(values)
        kept = slice(max(present[0] - 1, 0), present[-1] + 2)
        area = float(trapezoid(values[kept], t[kept]))
        return cls(t[kept], values[kept] / area, area)

    def at(self, t: Floats) -> Floats:
        return np.interp(t, self.times, self.density, left=0, right=0)

    def moments(self) -> tuple[float, float]:
        """Return the mean and the variance. Simpson's rule is exact for them."""
        left, right = self.times[:-1], self.times[1:]
        nodes = np.stack([left, (left + right) / 2, right])
        weights = self.at(nodes) * np.array([[1], [4], [1]]) * (right - left) / 6
        mean = left[0] + np.sum(weights * (nodes - left[0]))
        return float(mean), float(np.sum(weights * (nodes - mean) ** 2))

    def outline(self) -> "Curve":
        """Return a curve of few points, nowhere below this one, and near it where it is smooth."""
        times, density = self.times, self.density
        if len(times) <= _MOST_POINTS:
            return self
        mass = np.cumsum(density * np.gradient(times))
        shares = np.linspace(0, 1, _MOST_POINTS // 2)
        kept = np.r_[shares * (len(times) - 1), np.searchsorted(mass, shares[:-1] * mass[-1])]
        kept = np.union1d(kept.astype(np.intp), np.argmax(density))
        excess = density - np.interp(times, times[kept], density[kept])
        chord_excess = np.maximum.reduceat(excess, kept[:-1])
        heights = density[kept] + np.maximum(np.r_[0, chord_excess], np.r_[chord_excess, 0])
        return self._replace(times=times[kept], density=heights)


def set_of_curves(curves: Sequence[Curve], moments: bool = True) -> AmbiguitySet:
    """Return a set that holds each of these curves.

    The envelope is the highest run at each time, and the highest apex between the apexes.
    """
    outlines = [curve.outline() for curve in curves]
    apexes = [curve.times[np.argmax(curve.density)] for curve in outlines]
    times = np.unique(np.concatenate([curve.times for curve in outlines]))
    # The highest of straight lines is convex, so it stays under its own chords.
    heights = np.max([curve.at(times) for curve in outlines], axis=0)
    heights[(min(apexes) <= times) & (times <= max(apexes))] = heights.max()
    envelope = Envelope.tabulated(times, heights * (1 + 1e-12))
    support = times[0], times[-1]
    # An envelope that leaves the mass no room says all, and moments would only cost LPs.
    if not moments or len(curves) == 1 or trapezoid(heights, times) < 1 + _NO_ROOM:
        return AmbiguitySet(support, envelope=envelope)
    means, variances = zip(*(curve.moments() for curve in curves), strict=True)
    return AmbiguitySet(support, (min(means), max(means)), max(variances), envelope)
