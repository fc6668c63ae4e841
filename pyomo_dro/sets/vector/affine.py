"""An outcome as arrays: (weights @ v) @ xi + certain @ v, with v = (decisions, 1)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.expressions import linear_terms
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.outcome import Outcome, factor_of, law_of, summands_of
from pyomo_dro.tolerances import ROW_TOLERANCE, SOLVER_MISS

_MOST_SPREAD_OUT = 200  # entries; a longer sum times a sum of parts stays one decision
_FAR_OUT = 1e3  # in spreads; a solver's error does not grow with a mean that is farther from 0
_ROUNDOFF = 1e-10  # of an outcome's size; on a part with no bound, such a weight would be infinite
_CERTAIN = -1  # in place of a part
_NO_PART = {_CERTAIN: 1.0}


@dataclass(frozen=True, eq=False)
class Projection:
    """The numbers of an outcome. There is a column per decision, and a last one for 1.

    The weights are sparse: entry k is `values[k]`, for `parts[rows[k]]` and `columns[k]`.
    """

    law: JointLaw
    parts: Indices  # of the vector; those that the outcome uses
    rows: Indices
    columns: Indices
    values: Floats
    certain: Floats

    @classmethod
    def of(cls, law: JointLaw, entries: dict[tuple[int, int], float], width: int) -> "Projection":
        """Build it from a value for each part and column. Column -1 is the last."""
        certain, rows, columns, values = [0.0] * width, [], [], []
        for (part, column), value in entries.items():
            if part == _CERTAIN:
                certain[column] = value
            elif value:
                rows.append(part)
                columns.append(column % width)
                values.append(value)
        place = {part: k for k, part in enumerate(sorted(set(rows)))}
        indices = (np.array(x, dtype=int) for x in (list(place), [place[k] for k in rows], columns))
        parts, used, placed = indices
        return cls(law, parts, used, placed, np.array(values, dtype=float), np.array(certain))

    def entries(self) -> list[tuple[int, int, float]]:
        random = self.parts[self.rows].tolist(), self.columns.tolist(), self.values.tolist()
        certain = [(_CERTAIN, k, x) for k, x in enumerate(self.certain.tolist()) if x]
        return [*zip(*random, strict=True), *certain]

    @cached_property
    def has_variable_coefficients(self) -> bool:
        """Whether a decision stands in the weights, and so changes more than the mean."""
        return bool((self.columns < len(self.certain) - 1).any())

    @cached_property
    def middle(self) -> Floats:
        """What each column adds at the law's centre."""
        centres = self.law.centre[self.parts[self.rows]]
        sums = np.bincount(self.columns, self.values * centres, len(self.certain)) + self.certain
        return np.where(np.abs(sums) > 1e-15 * self.sizes[1], sums, 0.0)

    @cached_property
    def sizes(self) -> Floats:
        """Three rows of what each column adds, with nothing cancelled: to the deviation; to the
        mean; and to the mean, but for what lies far out.
        """
        parts, values = self.parts[self.rows], np.abs(self.values)
        spreads, centres = self.law.spreads[parts], np.abs(self.law.centre[parts])
        near = np.where(spreads > 0, np.minimum(centres, _FAR_OUT * spreads), centres)
        width = len(self.certain)
        sums = [np.bincount(self.columns, values * x, width) for x in (spreads, centres, near)]
        return np.array([sums[0], sums[1] + abs(self.certain), sums[2] + abs(self.certain)])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Projection":
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "weights" in state:  # format 3 stored a sparse array, and what it had computed of it
            weights = state["weights"].tocoo()
            state = {name: state[name] for name in ("law", "parts", "certain")}
            state |= {"rows": weights.row, "columns": weights.col, "values": weights.data}
        vars(self).update(state)


class FixedOutcome(NamedTuple):
    """weights @ xi[parts] + shift: an outcome at one point. No other point has a say in it."""

    law: Any
    parts: Indices
    weights: Floats
    shift: float
    size: float  # what a solver's error is a share of
    rounding: float

    @property
    def middle(self) -> float:
        """The value at the law's centre."""
        return float(self.law.centre[self.parts] @ self.weights) + self.shift

    @property
    def allowance(self) -> float:
        """The amount by which a solver may miss a row on the outcome."""
        return ROW_TOLERANCE * self.size + self.rounding

    def noise(self, miss: float) -> float:
        """Return how far an end may be off. At `SOLVER_MISS`, that is the allowance."""
        return ROW_TOLERANCE * (miss / SOLVER_MISS) * self.size + self.rounding

    def at(self, points: Floats) -> Floats:
        """Return the value for each row of `points`, which have a column for every part of the
        vector.
        """
        return points[:, self.parts] @ self.weights + self.shift

    def whole_set(self) -> AmbiguitySet:
        """Return the set of the laws that the outcome can have."""
        return self.law.set_of(self.parts, self.weights, self.shift)


@dataclass(frozen=True, eq=False, repr=False)
class AffineOutcome:
    """A decision is a variable, or a whole coefficient: a long one, or one that can change."""

    projection: Projection
    decisions: tuple[Any, ...]
    declared_set: ClassVar[Any] = None  # the AmbiguitySet that it is, if a block's terms had one

    @classmethod
    def of(cls, outcome: Outcome) -> "AffineOutcome":
        decisions: list[Any] = []
        columns: dict[int, int] = {id(None): -1}
        entries: dict[tuple[int, int], float] = {}
        for summand in summands_of(outcome):
            number, factor, direction, powers = summand
            factor, direction = factor_of(summand) if powers else factor, direction or _NO_PART
            is_plain = factor is None or factor.is_variable_type()
            terms = None if is_plain else _spread_out(factor, len(direction))
            for decision, coefficient in terms or ((factor, 1.0),):
                if (column := columns.setdefault(id(decision), len(decisions))) == len(decisions):
                    decisions.append(decision)
                if size := number * coefficient:
                    for part, x in direction.items():
                        key = part, column
                        entries[key] = entries.get(key, 0.0) + size * x
        if not math.isfinite(sum(entries.values())):
            raise InputError(f"{outcome} holds NaN or infinity; its numbers must be finite.")
        projection = Projection.of(law_of(outcome), entries, len(decisions) + 1)
        return cls(projection, tuple(decisions)).folded()

    def __repr__(self) -> str:
        return (
            "an outcome" + " that depends on decisions" * self.projection.has_variable_coefficients
        )

    @property
    def law(self) -> Any:
        return self.projection.law

    @property
    def is_random(self) -> bool:
        return bool(self.projection.parts.size)

    def folded(self) -> "AffineOutcome":
        """Return the outcome without the decisions that are numbers, or whose coefficients are all
        0.
        """
        found, decisions = self.projection, self.decisions
        is_used = found.certain != 0
        is_used[found.columns] = True
        used = np.flatnonzero(is_used[:-1]).tolist()
        kept = [k for k in used if not isinstance(decisions[k], float)]
        if len(kept) == len(decisions):
            return self
        place, values = {column: k for k, column in enumerate(kept)}, self._values().tolist()
        entries: dict[tuple[int, int], float] = {}
        for part, column, value in found.entries():
            key = part, place.get(column, -1)
            entries[key] = entries.get(key, 0.0) + value * (values[column] if key[1] < 0 else 1)
        projection = Projection.of(found.law, entries, len(kept) + 1)
        return AffineOutcome(projection, tuple(decisions[k] for k in kept))

    def mapped(self, change: Callable[[Any], Any]) -> "AffineOutcome":
        return AffineOutcome(self.projection, tuple(map(change, self.decisions)))

    def __mul__(self, factor: float) -> "AffineOutcome":
        own = self.projection
        scaled = replace(own, values=factor * own.values, certain=factor * own.certain)
        return AffineOutcome(scaled, self.decisions)

    def balance(self) -> list[tuple[Any, float]]:
        """Return each decision, and 1, with about what one unit of it adds."""
        sizes = self.projection.sizes
        return list(zip([*self.decisions, 1.0], (sizes[0] + sizes[2]).tolist(), strict=True))

    def fixed(self) -> FixedOutcome:
        """Return the outcome at the decisions that are numbers, with any other at 0."""
        found, v = self.projection, self._values()
        weights: Any = np.bincount(found.rows, found.values * v[found.columns], len(found.parts))
        deviation, whole, near = (found.sizes @ np.abs(v)).tolist()
        if found.sizes[0, -1]:  # it varies whatever is decided, and that sets its scale
            near = min(near, _FAR_OUT * deviation)
        size, shift = deviation + near / 100, float(found.certain @ v)
        return FixedOutcome(found.law, found.parts, weights, shift, size, 16 * math.ulp(whole))

    def _values(self) -> Floats:
        return np.array([x if isinstance(x, float) else 0.0 for x in self.decisions] + [1.0])


class SetOutcome(AffineOutcome):
    """A set as an outcome. Its arrays are made only if they are asked for."""

    def __init__(self, ambiguity: AmbiguitySet) -> None:
        vars(self).update(declared_set=ambiguity, decisions=())

    @cached_property
    def projection(self) -> Projection:
        from pyomo_dro.sets.vector.kinds.one_number import law_of_set  # its rows use this module

        return Projection.of(law_of_set(self.declared_set), {(0, -1): 1.0}, 1)

    def mapped(self, change: Callable[[Any], Any]) -> "SetOutcome":
        return self

    def folded(self) -> "SetOutcome":
        return self


def as_affine_outcome(term: AmbiguitySet | AffineOutcome) -> AffineOutcome:
    return SetOutcome(term) if isinstance(term, AmbiguitySet) else term


def parts_of(outcomes: Sequence[Any]) -> Indices:
    return np.unique(np.concatenate([one.parts for one in outcomes]))


def as_array(fixed: FixedOutcome, parts: Indices) -> Floats:
    """Return a weight for each of the parts, and the constant."""
    found, weights = np.zeros(len(parts) + 1), fixed.weights
    is_roundoff = np.abs(weights) * fixed.law.spreads[fixed.parts] < _ROUNDOFF * fixed.size
    found[np.searchsorted(parts, fixed.parts)] = np.where(is_roundoff, 0, weights)
    found[-1] = fixed.shift + (weights * is_roundoff) @ fixed.law.centre[fixed.parts]
    return found


def _spread_out(factor: Any, parts: int) -> list[tuple[Any, float]] | None:
    """Return the terms of a factor of so many parts. None if it stays one decision."""
    terms = linear_terms(factor)
    is_long = terms and min(len(terms), parts) > 2 and len(terms) * parts > _MOST_SPREAD_OUT
    return None if is_long else terms
