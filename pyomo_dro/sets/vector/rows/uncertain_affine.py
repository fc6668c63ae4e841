"""An outcome in a writer's columns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.affine import AffineOutcome


@dataclass(frozen=True, eq=False)
class UncertainAffine:
    """The sum of weights[part] * (xi[part] - its centre), and the value at the centre."""

    weights: dict[int, Linear]
    middle: Linear

    @classmethod
    def of(cls, writer: Writer, outcome: AffineOutcome, unit: float) -> "UncertainAffine":
        """Convert an outcome to the writer's columns, measured in `unit`."""
        projection, forms = outcome.projection, _reading(writer, outcome).forms
        entries = projection.parts[projection.rows], projection.columns, projection.values / unit
        middle = projection.middle / unit
        if writer.accuracy.is_sketch:  # it needs only the value at the mean
            offsets = (projection.law.member - projection.law.centre)[entries[0]]
            middle = middle + np.bincount(projection.columns, entries[2] * offsets, len(middle))
            return cls({}, total(zip(middle.tolist(), forms, strict=True)))
        weights = {part: Linear() for part in projection.parts.tolist()}
        for part, column, value in zip(*(x.tolist() for x in entries), strict=True):
            weight, form = weights[part], forms[column]
            weight.constant += value * form.constant
            terms = weight.terms
            for own, number in form.terms.items():
                terms[own] = terms.get(own, 0.0) + value * number
        return cls(weights, total(zip(middle.tolist(), forms, strict=True)))

    @classmethod
    def of_numbers(cls, law: Any, parts: Indices, affine: Floats) -> "UncertainAffine":
        """Convert a weight for each of the parts, and then a constant."""
        pairs = zip(parts.tolist(), affine.tolist(), strict=False)
        middle = float(affine[:-1] @ law.centre[parts] + affine[-1])
        return cls({part: Linear(None, x) for part, x in pairs if x}, Linear(None, middle))

    @property
    def has_variable_coefficients(self) -> bool:
        return any(weight.terms for weight in self.weights.values())

    def at(self, offsets: Floats) -> Linear:
        """Return the value at these distances from the centre."""
        factors = offsets[list(self.weights)].tolist()
        return self.middle + total(zip(factors, self.weights.values(), strict=True))

    def masked(self, parts: set[int], is_rest: bool) -> "UncertainAffine":
        """Return only these parts; or all but them, with the middle."""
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


class _Reading(NamedTuple):
    """An outcome's decisions in a writer's columns, and the most that each column adds."""

    outcome: AffineOutcome  # it keeps its id taken
    forms: list[Linear]  # of the decisions, and of 1
    deviations: Linear
    levels: Linear  # what is added to the deviation and the mean together


def _reading(writer: Writer, outcome: AffineOutcome) -> _Reading:
    """Read an outcome once, however many rows are written for it."""
    if (known := writer.readings.get(id(outcome))) is not None:
        return known
    forms = [*map(writer.linear, outcome.decisions), Linear(None, 1.0)]
    own, _, near = outcome.projection.sizes
    deviations: dict[int, float] = {}
    levels: dict[int, float] = {}
    constant = 0.0
    for form, deviation, level in zip(forms, own.tolist(), (own + near).tolist(), strict=True):
        if form.constant:
            constant = max(constant, deviation * abs(form.constant))
        for column, number in form.terms.items():
            size = abs(number)
            if column in levels:
                deviations[column] = max(deviations[column], deviation * size)
                levels[column] = max(levels[column], level * size)
            else:
                deviations[column], levels[column] = deviation * size, level * size
    reading = _Reading(outcome, forms, Linear(deviations, constant), Linear(levels))
    writer.readings[id(outcome)] = reading
    return reading


def unit_of(
    writer: Writer, outcomes: Iterable[AffineOutcome], ends: Iterable[tuple[int, Expression]] = ()
) -> float:
    """Return the unit of rows on these outcomes. A solver's tolerance is a share of it."""
    readings = [_reading(writer, outcome) for outcome in outcomes]
    deviations, levels = [x.deviations for x in readings], [x.levels for x in readings]
    for _, end in ends:  # they count only where nothing is random
        if terms := writer.linear(end).terms:
            deviations.append(Linear(dict.fromkeys(terms, 0.0)))
            levels.append(Linear({column: abs(number) for column, number in terms.items()}))
    return writer.unit(_greatest(deviations), _greatest(levels))


def _greatest(forms: list[Linear]) -> Linear:
    """Return the greatest coefficient of each column, and the greatest constant."""
    if len(forms) == 1:
        return forms[0]
    terms: dict[int, float] = {}
    for form in forms:
        both = {k: max(terms[k], form.terms[k]) for k in form.terms.keys() & terms.keys()}
        terms |= form.terms
        terms |= both
    return Linear(terms, max((form.constant for form in forms), default=0.0))


def common_unit(units: list[float]) -> float:
    """Return the unit of a row that sums or compares things of these units."""
    return max(min(filter(None, units), default=1.0), max(units, default=0.0) / 1e4)
