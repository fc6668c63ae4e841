"""How far a peak moves, and where it lies when all peaks move as one.

One number from 0 to 1 takes every peak from early through nominal to late. Each class gives the set
of a peak while that number is in a slice. A slice is narrow, so its envelope alone is enough, and
that has a closed form.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_dro.chromatography.curves import Curve, set_of_curves
from pyomo_dro.chromatography.gaussian import NormalPeak, set_of_peaks
from pyomo_dro.chromatography.shapes import Shape
from pyomo_dro.chromatography.shifted import set_of_shifts
from pyomo_dro.chromatography.steps import Histogram, set_of_steps
from pyomo_dro.common import checks
from pyomo_dro.common.checks import refusal
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet

Times = tuple[float, float, float]  # early, nominal, late


class Shift(NamedTuple):
    """How far a retention time can move each way: a time, or a share of it."""

    size: float
    relative: bool = False

    @classmethod
    def read(cls, name: str, value: Any) -> "Shift":
        """Read a shift from a number, or from text such as '2%'."""
        if isinstance(value, cls):
            return value
        if not isinstance(value, str):
            return cls(checks.non_negative(name, value))
        text = value.strip()
        try:
            size = float(text.removesuffix("%"))
        except ValueError:
            raise refusal(
                name, value, "is not a number; write a time as 0.05, or a share as 2%"
            ) from None
        size = checks.non_negative(name, size)
        return cls(float(f"{size / 100:.15g}"), True) if text.endswith("%") else cls(size)

    def at(self, time: float) -> float:
        return self.size * (abs(time) if self.relative else 1)


class Slice(NamedTuple):
    start: float
    end: float
    jitter: Shift
    run_order: tuple[int, ...]  # of measured runs, from early to late


class Drift(Protocol):
    @property
    def sweep(self) -> float:
        """Return the whole drift, in standard deviations of the peak."""

    def during(self, part: Slice) -> AmbiguitySet: ...


@dataclass(frozen=True)
class NormalDrift:
    """A normal peak that widens in proportion to its time."""

    times: Times
    plates: float
    sigma: float = 0.0  # a stated one, which the peak may also keep when it comes early

    @property
    def sweep(self) -> float:
        return (self.times[2] - self.times[0]) * math.sqrt(self.plates) / self.times[1]

    def peak_at(self, time: float) -> NormalPeak:
        return NormalPeak(time, time / math.sqrt(self.plates))

    def during(self, part: Slice) -> AmbiguitySet:
        early, late = _apexes(self.times, part)
        if early <= 0:
            raise refusal(
                "jitter", part.jitter.size, "reaches back past time 0; for a share write 2%"
            )
        return set_of_peaks(self.peak_at(early), self.peak_at(late), False, self.sigma)


@dataclass(frozen=True)
class ShapeDrift:
    """A peak that keeps its shape."""

    times: Times
    shape: Shape

    @property
    def sweep(self) -> float:
        return (self.times[2] - self.times[0]) / abs(self.shape.scale)

    def during(self, part: Slice) -> AmbiguitySet:
        return set_of_shifts(self.shape, *_apexes(self.times, part), moments=False)


@dataclass(frozen=True, eq=False)
class CurveDrift:
    """Between two measured runs, a peak slides from one to the other in either's shape."""

    outlines: tuple[Curve, ...]  # per run, a curve that is nowhere below the measured one
    means: tuple[float, ...]
    deviation: float

    @property
    def sweep(self) -> float:
        return float(np.ptp(self.means)) / self.deviation

    def during(self, part: Slice) -> AmbiguitySet:
        order = part.run_order
        if len(order) != len(self.means):  # some run lacks this species, so it may lie anywhere
            order, part = tuple(np.argsort(self.means)), part._replace(start=0, end=1)
        stray, curves = part.jitter.at(self.means[0]), []
        for k, runs in enumerate(itertools.pairwise(order if len(order) > 1 else order * 2)):
            along = np.array([part.start, part.end]) * max(len(order) - 1, 1) - k
            if along[0] < 1 - 1e-9 and along[1] > 1e-9:
                means = np.interp(along, [0, 1], [self.means[run] for run in runs])
                for run, mean in itertools.product(runs, [min(means) - stray, max(means) + stray]):
                    curve = self.outlines[run]
                    curves.append(curve._replace(times=curve.times + (mean - self.means[run])))
        return set_of_curves(curves, moments=False)


@dataclass(frozen=True, eq=False)
class StepsDrift:
    """A measured profile that may move by up to `reach` each way from `lean`, in its own shape."""

    steps: Histogram
    reach: float
    lean: float = 0.0

    @property
    def sweep(self) -> float:
        return 2 * self.reach / self.steps.moments()[1] ** 0.5

    def during(self, part: Slice) -> AmbiguitySet:
        shifts = self.lean - self.reach, 0, self.lean + self.reach
        early, late = np.interp([part.start, part.end], [0, 0.5, 1], shifts).tolist()
        stray = part.jitter.at(self.steps.moments()[0])
        return set_of_steps(self.steps, early - stray, late + stray)


def run_order(drifts: Sequence[Any]) -> tuple[int, ...]:
    """Return the measured runs from early to late, by the mean over all species."""
    means = [drift.means for drift in drifts if isinstance(drift, CurveDrift)]
    runs = max(map(len, means), default=0)
    complete = [one for one in means if len(one) == runs]
    return tuple(np.argsort(np.sum(complete, axis=0), kind="stable").tolist()) if runs else ()


def _apexes(times: Times, part: Slice) -> tuple[float, float]:
    early, late = np.interp([part.start, part.end], [0, 0.5, 1], times).tolist()
    stray = part.jitter.at(times[1])
    return early - stray, late + stray
