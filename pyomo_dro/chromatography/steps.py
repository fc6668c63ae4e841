"""The ambiguity set of a profile that is flat in each tube, and that may be shifted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro.ambiguity.envelope import Envelope
from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.chromatography.curves import Curve

_CURVE_STEPS = 4000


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
        """Fine steps that are nowhere below the curve."""
        curve = curve.outline()
        edges = np.union1d(curve.times, np.linspace(curve.times[0], curve.times[-1], _CURVE_STEPS))
        return cls(edges, np.maximum(curve.at(edges[:-1]), curve.at(edges[1:])))

    @classmethod
    def highest(cls, runs: Sequence["Histogram"]) -> "Histogram":
        """The highest run at each place, and the highest apex between the runs' apexes."""
        edges = np.unique(np.concatenate([run.edges for run in runs]))
        middles = (edges[1:] + edges[:-1]) / 2
        each = np.array([np.r_[0, run.heights, 0][run.edges.searchsorted(middles)] for run in runs])
        heights, apexes = each.max(axis=0), each.argmax(axis=1)
        heights[apexes.min() : apexes.max() + 1] = heights.max()
        return cls(edges, heights)

    def moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        widths = np.diff(self.edges)
        middles, mass = self.edges[:-1] + widths / 2, self.heights * widths
        mean = float(np.average(middles, weights=mass))
        return mean, float(np.average((middles - mean) ** 2 + widths**2 / 12, weights=mass))


Steps = Histogram  # only for old pickles


def set_of_steps(steps: Histogram, early: float = 0.0, late: float = 0.0) -> AmbiguitySet:
    """All densities under the highest of the steps, shifted by anything from `early` to `late`."""
    edges = np.union1d(steps.edges + early, steps.edges + late)
    middles, count = (edges[1:] + edges[:-1]) / 2, len(steps.heights)
    first = (steps.edges.searchsorted(middles - late) - 1).clip(0, count - 1)
    stop = np.maximum(steps.edges.searchsorted(middles - early).clip(max=count), first + 1)
    heights = np.maximum.reduceat(np.r_[steps.heights, 0], np.c_[first, stop].ravel())[::2]
    return AmbiguitySet(
        (edges[0], edges[-1]), envelope=Envelope.steps(edges, heights * (1 + 1e-11))
    )
