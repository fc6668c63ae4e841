"""A set given by its support, mean, variance, envelope and confidence sets."""

import math
from dataclasses import dataclass, replace
from typing import Any

from pyomo_dro.common import checks
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.errors import EmptySetError
from pyomo_dro.sets.scalar.ambiguity.declared import (
    Declaration,
    emptiness,
    number_or_interval,
    read_support,
)
from pyomo_dro.sets.scalar.ambiguity.envelope import Envelope, density_of, envelope_on
from pyomo_dro.sets.scalar.worst_case.moments.a_priori import convergence_bound
from pyomo_dro.sets.scalar.worst_case.moments.adversary import ProbabilityLimit
from pyomo_dro.sets.scalar.worst_case.moments.core import core_of
from pyomo_dro.sets.scalar.worst_case.moments.family import (
    MomentFamily,
    conflicting_limits,
    envelope_mass,
    mean_pieces,
    moment_family,
)

MOST_PIECES = 1000
MOST_LIMITS = 2000  # an LP over more takes several seconds, and a region needs hundreds
_MOST_NAMED = 8


@dataclass(frozen=True)
class Moments(Declaration):
    kind = "moments"
    mean: tuple[float, float] | None = None
    variance: float | None = None
    envelope: Envelope | None = None
    mean_pieces: int = 1
    confidence_sets: tuple[tuple[float, float, float, float], ...] = ()

    @classmethod
    def read(
        cls, support: Any, mean: Any, variance: Any, envelope: Any, pieces: Any, limits: Any
    ) -> "Moments":
        ends, mean = read_support(support), number_or_interval("mean", mean)
        if variance is not None and mean is None:
            raise refusal(
                "variance", variance, "needs a mean; pass mean=number or mean=(low, high)"
            )
        variance = None if variance is None else checks.non_negative("variance", variance)
        form = "a list of (lo, hi, p_min, p_max)"
        listed = () if limits is None else checks.items("confidence_sets", limits, form)
        rows = tuple(_limit(f"confidence_sets[{k}]", row) for k, row in enumerate(listed))
        is_bare = mean is None and envelope is None
        if len(rows) > MOST_LIMITS and not (is_bare and all(_is_tail(row, ends) for row in rows)):
            raise refusal(
                "len(confidence_sets)",
                len(rows),
                f"is past the limit of {MOST_LIMITS:,}; keep fewer, or use only tails, with one "
                "end None, and no mean or envelope",
            )
        if envelope is not None:
            envelope = envelope_on(envelope, ends, mean and core_of(ends, mean, variance))
        count = checks.count("mean_pieces", pieces, MOST_PIECES)
        return cls(ends, mean, variance, envelope, count, rows)

    def family(self) -> MomentFamily:
        family = moment_family(*self._arguments(), self.mean_pieces)
        if family is None:
            raise EmptySetError(self._conflict())
        return family

    def a_priori_error(self, delta: float) -> float | None:
        length, mean = self.support[1] - self.support[0], self.mean
        if not (self.envelope and mean and mean[0] < mean[1] and math.isfinite(length)):
            return None
        if self.confidence_sets:
            return None
        errors = []
        for (low, high), _ in mean_pieces(self.support, mean, self.variance, self.mean_pieces):
            with blame("the theorem needs a member with its mean in the middle, but"):
                replace(self, mean=((low + high) / 2,) * 2).family()
            peak = density_of(self.envelope).peak
            errors.append(convergence_bound(length, (high - low) / 2, peak, delta))
        return max(errors)

    def _arguments(self) -> tuple[Any, Any, Any, Any, Any]:
        density = self.envelope and density_of(self.envelope)
        limits = tuple(ProbabilityLimit(*row) for row in self.confidence_sets)
        return self.support, self.mean, self.variance, density, limits

    def _unless_needed(self, **without: Any) -> "Moments":
        trial = replace(self, **without)
        is_empty = trial == self or moment_family(*trial._arguments(), trial.mean_pieces) is None
        return trial if is_empty else self

    def _conflict(self) -> str:
        """Drop each part that the contradiction does not need, and name those that remain."""
        rest = self._unless_needed(mean_pieces=1)._unless_needed(confidence_sets=())
        rest = rest._unless_needed(variance=None)
        if rest.variance is None:
            rest = rest._unless_needed(mean=None)
        rest = rest._unless_needed(envelope=None)
        if len(rest.confidence_sets) > _MOST_NAMED:  # one LP's multipliers rule out most of them
            rest = rest._unless_needed(confidence_sets=conflicting_limits(*rest._arguments()))
        for row in rest.confidence_sets if len(rest.confidence_sets) <= 8 * _MOST_NAMED else ():
            others = tuple(kept for kept in rest.confidence_sets if kept != row)
            rest = rest._unless_needed(confidence_sets=others)

        parts = [f"support={rest.support}"]
        if rest.envelope is not None:
            if (mass := envelope_mass(rest.support, density_of(rest.envelope))) < 1:
                return (
                    f"the set is empty: the envelope has mass {mass:.10g} on {parts[0]}, and a "
                    "distribution needs 1; raise the envelope or widen the support."
                )
            parts.append("the envelope")
        parts += rest.moments_in_words()
        for row in rest.confidence_sets[:_MOST_NAMED]:
            parts.append(f"confidence_sets[{self.confidence_sets.index(row)}]={tuple(row)}")
        if (more := len(rest.confidence_sets) - _MOST_NAMED) > 0:
            parts.append(f"{more:,} later confidence sets")
        return emptiness(parts)

    def moments_in_words(self) -> list[str]:
        mean = self.mean and (self.mean[0] if self.mean[0] == self.mean[1] else self.mean)
        parts = {"mean": mean, "variance": self.variance}
        parts["mean_pieces"] = self.mean_pieces if self.mean_pieces > 1 else None
        return [f"{name}={value}" for name, value in parts.items() if value is not None]


def _limit(name: str, entry: Any) -> tuple[float, float, float, float]:
    lo, hi, p_min, p_max = checks.items(name, entry, "(lo, hi, p_min, p_max)", 4)
    try:
        least = 0.0 if p_min is None else checks.fraction("p_min", p_min, zero=True)
        most = 1.0 if p_max is None else checks.fraction("p_max", p_max, zero=True)
        if least > most:
            raise refusal("p_min", p_min, f"is above p_max={most!r}; swap them")
        return (*checks.window(("lo", "hi"), lo, hi), least, most)
    except ValueError:
        with blame(f"{name}={checks.show((lo, hi, p_min, p_max))}"):
            raise


def _is_tail(row: tuple[float, ...], support: tuple[float, float]) -> bool:
    return row[0] <= support[0] <= row[1] or row[0] <= support[1] <= row[1]
