"""An outcome in a writer's columns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.affine import AffineOutcome


@dataclass(frozen=True, eq=False)
class UncertainAffine:
    """The sum of weights[part] * (xi[part] - its centre), and the value at the centre."""

    weights: dict[int, Linear]
    middle: Linear

    @classmethod
    def of(cls, writer: Writer, outcome: AffineOutcome, unit: float) -> "UncertainAffine":
        found = outcome.projection
        forms = [*map(writer.linear, outcome.decisions), Linear(None, 1.0)]
        entries = found.parts[found.rows], found.columns, found.values / unit
        middle = found.middle / unit
        if writer.accuracy.is_sketch:  # it needs only the value at the mean
            offsets = (found.law.member - found.law.centre)[entries[0]]
            middle = middle + np.bincount(found.columns, entries[2] * offsets, len(middle))
            return cls({}, total(zip(middle.tolist(), forms, strict=True)))
        weights = {part: Linear() for part in found.parts.tolist()}
        for part, column, value in zip(*(x.tolist() for x in entries), strict=True):
            weight, form = weights[part], forms[column]
            weight.constant += value * form.constant
            for own, number in form.terms.items():
                weight.terms[own] = weight.terms.get(own, 0.0) + value * number
        return cls(weights, total(zip(middle.tolist(), forms, strict=True)))

    @property
    def has_variable_coefficients(self) -> bool:
        return any(weight.terms for weight in self.weights.values())

    def at(self, offsets: Floats) -> Linear:
        """The value at these distances from the centre."""
        return self.middle + total((float(offsets[k]), x) for k, x in self.weights.items())

    def masked(self, parts: set[int], is_rest: bool) -> "UncertainAffine":
        """Only these parts; or all but them, with the middle."""
        weights = {k: x for k, x in self.weights.items() if (k in parts) != is_rest}
        return UncertainAffine(weights, self.middle if is_rest else Linear())

    def __add__(self, other: "UncertainAffine | Linear") -> "UncertainAffine":
        if isinstance(other, Linear):
            return UncertainAffine(self.weights, self.middle + other)
        weights = self.weights.copy()
        for part, weight in other.weights.items():
            weights[part] = total([(1, weights[part]), (1, weight)]) if part in weights else weight
        kept = {k: x for k, x in weights.items() if x.constant or any(x.terms.values())}
        return UncertainAffine(kept, self.middle + other.middle)

    def __mul__(self, factor: Any) -> "UncertainAffine":
        weights = {part: weight * factor for part, weight in self.weights.items() if factor}
        return UncertainAffine(weights, self.middle * factor)

    def __sub__(self, other: "UncertainAffine | Linear") -> "UncertainAffine":
        return self + other * -1.0


def unit_of(
    writer: Writer, outcomes: Iterable[AffineOutcome], ends: Iterable[tuple[int, Any]] = ()
) -> float:
    """What rows on these outcomes are measured in. A solver's tolerance is a share of it."""
    deviations: dict[int, float] = {}
    levels: dict[int, float] = {}
    constant = 0.0
    for outcome in outcomes:
        own, _, near = outcome.projection.sizes.tolist()
        constant = max(constant, own[-1])
        for decision, deviation, level in zip(outcome.decisions, own, near, strict=False):
            form = writer.linear(decision)
            if form.constant:
                constant = max(constant, deviation * abs(form.constant))
            for column, number in form.terms.items():
                size = abs(number)
                if column not in levels:
                    deviations[column], levels[column] = (
                        deviation * size,
                        (deviation + level) * size,
                    )
                else:
                    deviations[column] = max(deviations[column], deviation * size)
                    levels[column] = max(levels[column], (deviation + level) * size)
    for _, end in ends:  # they count only where nothing is random
        for column, number in writer.linear(end).terms.items():
            deviations.setdefault(column, 0.0)
            levels[column] = max(levels.get(column, 0.0), abs(number))
    return writer.unit(Linear(deviations, constant), Linear(levels))


def common_unit(units: list[float]) -> float:
    """For a row that sums or compares things of these units."""
    return max(min(filter(None, units), default=1.0), max(units, default=0.0) / 1e4)
