"""A substance in the mixture, and what is known of when it elutes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from pyomo_dro.chromatography.collector import TubeTable
from pyomo_dro.chromatography.curves import Curve, set_of_curves
from pyomo_dro.chromatography.drift import (
    CurveDrift,
    Drift,
    NormalDrift,
    ShapeDrift,
    Shift,
    StepsDrift,
    Times,
)
from pyomo_dro.chromatography.gaussian import set_of_peaks
from pyomo_dro.chromatography.shapes import TAILINGS, Shape
from pyomo_dro.chromatography.shifted import set_of_shifts
from pyomo_dro.chromatography.steps import Histogram, set_of_steps
from pyomo_dro.chromatography.trace import Trace
from pyomo_dro.common import checks
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet, family_in

UNEXPLAINED, IN_DOUBT = "unexplained", "in doubt"


class Evidence(NamedTuple):
    """What a file shows beside a species' own profile."""

    trace: Trace | None = None
    tubes: TubeTable | None = None
    doubt: str | None = None  # why its set says no more than where it may lie
    unexplained: tuple["Species", ...] = ()  # the signal that no peak accounts for
    run: tuple[float, float] = (-math.inf, math.inf)
    marks: tuple[TubeTable, ...] = ()  # of the trace, per series of tubes
    disputed: "Species | None" = None  # the part of this species that may be an impurity
    later_traces: tuple[Trace, ...] = ()  # of the runs after the nominal one


@dataclass(frozen=True)
class Species:
    """`amount` of a substance whose elution time has some distribution of `ambiguity`.

    Most species come from `read_peaks`, `read_runs` or a class method.

    Args:
        name: What `want` calls it.
        amount: How much there is, in any unit that all species share.
        ambiguity: The set of its elution time, with a finite support.
        nominal: The set of the nominal run alone, if there is one.
        amount_range: The least and the greatest amount, if runs differ in composition.
        drift: How it moves when all peaks move as one. The class methods set it.
        evidence: What else its file shows. The readers set it.

    Example:
        >>> from pyomo_dro import AmbiguitySet
        >>> from pyomo_dro.chromatography import Species
        >>> Species("salt", 0.2, AmbiguitySet((0.5, 1.5)))
        Species(name='salt', amount=0.2)
    """

    name: str
    amount: float
    ambiguity: AmbiguitySet = field(repr=False)
    nominal: AmbiguitySet | None = field(default=None, repr=False)
    amount_range: tuple[float, float] | None = field(default=None, repr=False)
    drift: Drift | None = field(default=None, repr=False, compare=False)
    evidence: Evidence = field(default=Evidence(), repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", str(self.name))
        with blame(f"Species {self.name!r}"):
            if not self.name.strip():
                raise refusal("name", self.name, "is empty; give the species a name")
            object.__setattr__(self, "amount", checks.non_negative("amount", self.amount))
            if not isinstance(self.ambiguity, AmbiguitySet):
                raise refusal("ambiguity", self.ambiguity, "must be an AmbiguitySet")
            if not isinstance(self.nominal, AmbiguitySet | None):
                raise refusal("nominal", self.nominal, "must be an AmbiguitySet or None")
            if self.amount_range is not None:
                least, most = checks.interval("amount_range", self.amount_range)
                if not 0 <= least <= self.amount <= most:
                    hint = f"must run from 0 or more, and hold amount={self.amount:g}"
                    raise refusal("amount_range", self.amount_range, hint)
                object.__setattr__(self, "amount_range", (least, most))

    @property
    def least(self) -> float:
        """Return the least amount."""
        return self.amount_range[0] if self.amount_range else self.amount

    @property
    def most(self) -> float:
        """Return the greatest amount."""
        return self.amount_range[1] if self.amount_range else self.amount

    @property
    def centre(self) -> float:
        """Return about when the species elutes."""
        if isinstance(self.drift, StepsDrift):  # a long tail must not pull it off the peak
            edges, heights = self.drift.steps
            return float(edges[heights.argmax() :][:2].mean())
        mean = self.ambiguity.mean
        return sum(mean) / 2 if mean else family_in(self.ambiguity).centre

    @classmethod
    def gaussian(
        cls, name: str, amount: float, retention: Sequence[float], plates: float
    ) -> "Species":
        """Return a normal peak whose apex lies anywhere in `retention` = (early, nominal, late).

        Args:
            name: What `want` calls it.
            amount: How much there is.
            retention: The early, the nominal and the late time of its apex.
            plates: The column's plate count. At time t, the deviation is t / sqrt(plates).

        Example:
            >>> from pyomo_dro.chromatography import Species
            >>> Species.gaussian("product", 2.2, (4.4, 4.5, 4.6), plates=6000).ambiguity.mean
            (4.4, 4.6)
        """
        with blame(f"Species {str(name)!r}"):
            plates = checks.positive("plates", plates)
        return normal_species(name, amount, retention, plates)

    @classmethod
    def peak(
        cls,
        name: str,
        amount: float,
        retention: Sequence[float],
        width: float,
        tailing: float = 1.0,
    ) -> "Species":
        """Return a peak whose apex lies anywhere in `retention` = (early, nominal, late).

        Args:
            name: What `want` calls it.
            amount: How much there is.
            retention: The early, the nominal and the late time of its apex.
            width: Its width at half height, which it keeps as it drifts.
            tailing: Its USP tailing factor. It is an exponentially modified normal peak, which
                fronts under 1.

        Example:
            >>> from pyomo_dro.chromatography import Species
            >>> Species.peak("product", 2.2, (4.4, 4.5, 4.6), width=0.13, tailing=1.3).amount
            2.2
        """
        with blame(f"Species {str(name)!r}"):
            shape = Shape.tailing(checks.positive("width", width), read_tailing("tailing", tailing))
        return shaped_species(name, amount, retention, shape)

    @classmethod
    def from_curves(
        cls, name: str, runs: Iterable[tuple[ArrayLike, ArrayLike]], amount: float | None = None
    ) -> "Species":
        """Return a species whose set holds each of its measured elution curves.

        Args:
            name: What `want` calls it.
            runs: Two or more pairs (times, signal), the nominal one first.
            amount: How much there is; by default the area under the nominal run.

        Example:
            >>> from pyomo_dro.chromatography import Species
            >>> runs = [([3, 4, 5], [0, 2, 0]), ([3, 4.2, 5], [0, 2, 0])]
            >>> Species.from_curves("product", runs).amount
            2.0
        """
        with blame(f"Species {str(name)!r}"):
            form = "two or more pairs (times, signal), the nominal one first"
            listed = checks.items("runs", runs, form)
            if len(listed) < 2:
                raise refusal("runs", f"{len(listed)} run(s)", f"must be {form}")
            curves = [_curve(f"runs[{k}]", run) for k, run in enumerate(listed)]
        return measured_species(name, curves, amount)


def normal_species(
    name: str, amount: float, retention: Sequence[float], plates: float, sigma: float = 0.0
) -> Species:
    """Return a normal peak that widens with its time, and may also keep a stated `sigma`."""
    with blame(f"Species {str(name)!r}"):
        drift = NormalDrift(_times(retention), plates, sigma)
        early, nominal, late = map(drift.peak_at, drift.times)
        sets = set_of_peaks(early, late, sigma=sigma), set_of_peaks(nominal, nominal)
    return Species(name, amount, *sets, drift=drift)


def stepped_species(
    name: str, amount: float, runs: Sequence[Histogram], shift: Shift | tuple[float, float]
) -> Species:
    """Return a species of measured profiles, the nominal one first.

    A pair is the least and the greatest shift.
    """
    steps = Histogram.highest(runs)
    reach = shift.at(steps.moments()[0]) if isinstance(shift, Shift) else 0.0
    early, late = (-reach, reach) if isinstance(shift, Shift) else shift
    with blame(f"Species {str(name)!r}"):
        sets = set_of_steps(steps, early, late), set_of_steps(runs[0])
    return Species(
        name, amount, *sets, drift=StepsDrift(steps, (late - early) / 2, (late + early) / 2)
    )


def shaped_species(name: str, amount: float, retention: Sequence[float], shape: Shape) -> Species:
    with blame(f"Species {str(name)!r}"):
        early, nominal, late = times = _times(retention)
        sets = set_of_shifts(shape, early, late), set_of_shifts(shape, nominal, nominal)
    return Species(name, amount, *sets, drift=ShapeDrift(times, shape))


def measured_species(name: str, curves: Sequence[Curve], amount: float | None) -> Species:
    means, variances = zip(*(curve.moments() for curve in curves), strict=True)
    drift = CurveDrift(tuple(curve.outline() for curve in curves), means, min(variances) ** 0.5)
    with blame(f"Species {str(name)!r}"):
        sets = set_of_curves(curves), set_of_curves(drift.outlines[:1])
    return Species(name, curves[0].area if amount is None else amount, *sets, drift=drift)


def read_tailing(name: str, value: Any) -> float:
    tailing = checks.number(name, value)
    if not TAILINGS[0] <= tailing <= TAILINGS[1]:
        hint = f"must be a USP tailing factor from {TAILINGS[0]} to {TAILINGS[1]:g}; 1 is symmetric"
        raise refusal(name, value, hint)
    return tailing


def _times(retention: Any) -> Times:
    listed = checks.items("retention", retention, "(early, nominal, late)", 3)
    early, nominal, late = (checks.positive("retention", time) for time in listed)
    if not early <= nominal <= late:
        raise refusal("retention", retention, "must be in order: early, nominal, late")
    return early, nominal, late


def _curve(label: str, run: Any) -> Curve:
    times, signal = checks.items(label, run, "a pair (times, signal)", 2)
    with blame(label):
        return Curve.measured(times, signal)
