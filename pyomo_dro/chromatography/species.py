"""A substance in the mixture, and what is known of when it elutes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from pyomo_dro import _checks
from pyomo_dro._checks import blame, refusal
from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.chromatography.curves import Curve, set_of_curves
from pyomo_dro.chromatography.gaussian import Peak, set_of_peaks


@dataclass(frozen=True)
class Species:
    """`amount` of a substance whose elution time has some distribution of `ambiguity`.

    `nominal` is the set of the nominal run alone, if there is one.
    """

    name: str
    amount: float
    ambiguity: AmbiguitySet = field(repr=False)
    nominal: AmbiguitySet | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", str(self.name))
        with blame(f"Species {self.name!r}"):
            if not self.name.strip():
                raise refusal("name", self.name, "is empty; give the species a name")
            object.__setattr__(self, "amount", _checks.non_negative("amount", self.amount))
            if not isinstance(self.ambiguity, AmbiguitySet):
                raise refusal("ambiguity", self.ambiguity, "must be an AmbiguitySet")
            if not isinstance(self.nominal, AmbiguitySet | None):
                raise refusal("nominal", self.nominal, "must be an AmbiguitySet or None")

    @classmethod
    def gaussian(
        cls, name: str, amount: float, retention: Sequence[float], plates: float
    ) -> "Species":
        """A normal peak whose apex lies anywhere in `retention` = (early, nominal, late).

        At time t its standard deviation is t / sqrt(`plates`).
        """
        with blame(f"Species {str(name)!r}"):
            listed = _checks.items("retention", retention, "(early, nominal, late)", 3)
            times = [_checks.positive("retention", time) for time in listed]
            if times != sorted(times):
                raise refusal("retention", retention, "must be in order: early, nominal, late")
            root = math.sqrt(_checks.positive("plates", plates))
            peaks = [Peak(time, time / root) for time in times]
            sets = set_of_peaks(peaks[0], peaks[2]), set_of_peaks(peaks[1], peaks[1])
        return cls(name, amount, *sets)

    @classmethod
    def from_curves(
        cls, name: str, runs: Iterable[tuple[ArrayLike, ArrayLike]], amount: float | None = None
    ) -> "Species":
        """From two or more measured runs (times, signal), of which the first is nominal.

        `amount` is the area under the nominal run, unless it is given.
        """
        with blame(f"Species {str(name)!r}"):
            form = "two or more pairs (times, signal), the nominal one first"
            listed = _checks.items("runs", runs, form)
            if len(listed) < 2:
                raise refusal("runs", f"{len(listed)} run(s)", f"must be {form}")
            curves = [_curve(f"runs[{k}]", run) for k, run in enumerate(listed)]
            sets = set_of_curves(curves), set_of_curves(curves[:1])
        return cls(name, curves[0].area if amount is None else amount, *sets)


def _curve(label: str, run: Any) -> Curve:
    times, signal = _checks.items(label, run, "a pair (times, signal)", 2)
    with blame(label):
        return Curve.measured(times, signal)
