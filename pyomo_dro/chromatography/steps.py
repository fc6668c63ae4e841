"""The ambiguity set of a profile that is flat in each tube or step, and that may be shifted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from pyomo_dro.chromatography.curves import Curve
from pyomo_dro.chromatography.shapes import Shape
from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.ambiguity.envelope import Envelope
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet

_CURVE_STEPS = 4000
_TRACE_STEPS = 400
_CUT_OFF = 1e-8  # of a traced curve's area, at each end


class Histogram(NamedTuple):
    """A density, or a limit on one: heights[k] from edges[k] to edges[k + 1]."""

    edges: Floats
    heights: Floats

    @classmethod
    def of_tubes(cls, edges: Floats, amounts: Floats) -> "Histogram":
        first, last = np.flatnonzero(amounts)[[0, -1]]
        heights = amounts / amounts.sum() / np.diff(edges)
        return cls(edges[first : last + 2], heights[first : last + 1])

    @classmethod
    def over(cls, curve: Curve) -> "Histogram":
        """Return fine steps that are nowhere below the curve."""
        curve = curve.outline()
        edges = np.union1d(curve.times, np.linspace(curve.times[0], curve.times[-1], _CURVE_STEPS))
        return cls(edges, np.maximum(curve.at(edges[:-1]), curve.at(edges[1:])))

    @classmethod
    def of_curve(cls, times: Floats, heights: Floats) -> tuple["Histogram", float]:
        """Return steps with the curve's own areas, narrow where it is steep, and its whole area."""
        mass = cumulative_trapezoid(heights, times, initial=0)
        first, last = mass.searchsorted(np.array([_CUT_OFF, 1 - _CUT_OFF]) * mass[-1])
        kept = np.arange(first - 1, last + 1)
        if len(kept) > _TRACE_STEPS:
            need = np.r_[0, np.cumsum(np.abs(np.diff(heights[kept])) ** 0.25)]
            need += np.linspace(0, need[-1] / 4 or 1, len(kept))
            kept = kept[np.unique(need.searchsorted(np.linspace(0, need[-1], _TRACE_STEPS)))]
        areas = np.diff(mass[kept])
        return cls(times[kept], areas / areas.sum() / np.diff(times[kept])), float(mass[-1])

    @classmethod
    def of_shape(cls, shape: Shape) -> "Histogram":
        times = np.linspace(shape.knots[0], shape.knots[-1], 10 * _TRACE_STEPS)
        return cls.of_curve(times, shape.height(times))[0]

    def moved(self, shift: float) -> "Histogram":
        return self._replace(edges=self.edges + shift)

    @classmethod
    def highest(cls, runs: Sequence["Histogram"]) -> "Histogram":
        """Return the highest run at each place, and the highest apex between the runs' apexes."""
        edges = np.unique(np.concatenate([run.edges for run in runs]))
        middles = (edges[1:] + edges[:-1]) / 2
        each = np.array([np.r_[0, run.heights, 0][run.edges.searchsorted(middles)] for run in runs])
        heights, apexes = each.max(axis=0), each.argmax(axis=1)
        heights[apexes.min() : apexes.max() + 1] = heights.max()
        return cls(edges, heights)

    def moments(self) -> tuple[float, float]:
        """Return the mean and the variance."""
        widths = np.diff(self.edges)
        middles, mass = self.edges[:-1] + widths / 2, self.heights * widths
        mean = float(np.average(middles, weights=mass))
        return mean, float(np.average((middles - mean) ** 2 + widths**2 / 12, weights=mass))


Steps = Histogram  # only for old pickles


def set_of_steps(steps: Histogram, early: float = 0.0, late: float = 0.0) -> AmbiguitySet:
    """Return the set of densities under the highest steps, shifted from `early` to `late`."""
    edges = np.union1d(steps.edges + early, steps.edges + late)
    middles, count = (edges[1:] + edges[:-1]) / 2, len(steps.heights)
    first = (steps.edges.searchsorted(middles - late) - 1).clip(0, count - 1)
    stop = np.maximum(steps.edges.searchsorted(middles - early).clip(max=count), first + 1)
    heights = np.maximum.reduceat(np.r_[steps.heights, 0], np.c_[first, stop].ravel())[::2]
    return AmbiguitySet(
        (edges[0], edges[-1]), envelope=Envelope.steps(edges, heights * (1 + 1e-11))
    )
