"""What a block states, after its arguments have been checked."""

import math
from abc import ABC
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pyomo.core import value

from pyomo_dro.ambiguity.sets import AmbiguitySet, term_of
from pyomo_dro.pyomo_tools.expressions import is_whole, unshared
from pyomo_dro.region import ANYWHERE, Inequality, Range, scale_of
from pyomo_dro.vectors.affine import AffineOutcome
from pyomo_dro.vectors.joint import JointMoments
from pyomo_dro.worst_case.family import Term

Same = TypeVar("Same", bound="Statement")

# From this level on, the windows of every standard set form one convex part.
_CONVEX_LEVEL = 0.85


@dataclass(frozen=True, eq=False)
class Statement(ABC):
    """A weighted sum of worst cases at the ends, and a rhs. Ends and rhs are floats, or linear."""

    x_minus: Any
    x_plus: Any
    pairs: tuple[tuple[float, Any], ...]  # each weight with its set or its AffineOutcome
    rhs: Any
    delta: float | None
    formulation: str

    @property
    def ends(self) -> dict[str, Any]:
        """The ends that are not open, by argument name."""
        both = {"x_minus": self.x_minus, "x_plus": self.x_plus}
        return {name: end for name, end in both.items() if end is not None}

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The sets that have a weight, each as its family."""
        return tuple(term_of(a, u) for a, u in self.pairs if a and isinstance(u, AmbiguitySet))

    @property
    def outcomes(self) -> list[tuple[float, AffineOutcome]]:
        return [pair for pair in self.pairs if isinstance(pair[1], AffineOutcome)]

    def expressions(self) -> list[Any]:
        """Every part in which the user's variables and Params can stand."""
        decisions = (decision for _, outcome in self.outcomes for decision in outcome.decisions)
        return [*self.ends.values(), self.rhs, *decisions]

    def mapped(self: Same, change: Callable[[Any], Any]) -> Same:
        """The statement with `change` applied to each of its `expressions`."""
        parts = {name: change(part) for name, part in {**self.ends, "rhs": self.rhs}.items()}
        pairs = (
            (a, u.mapped(change) if isinstance(u, AffineOutcome) else u) for a, u in self.pairs
        )
        return replace(self, pairs=tuple(pairs), **parts)

    def simplified(self: Same) -> Same:
        """An equivalent statement whose outcomes hold no needless part. Rows are written for it."""
        if not self.outcomes:
            return self
        pairs = ((a, u.folded() if isinstance(u, AffineOutcome) else u) for a, u in self.pairs if a)
        return replace(self, pairs=tuple(pairs))

    def at_present(self: Same) -> Same:
        """The statement with the present value in place of each expression."""
        return self.mapped(lambda part: float(value(part)))

    def natural_units(self) -> Iterator[tuple[Any, float, float]]:
        """Each expression whose usual size the sets tell, with its centre and its spread."""
        scale, known = scale_of(self.terms), []
        if self.terms:
            known.append((scale.centre, scale.spread))
        for _, outcome in self.outcomes:
            if outcome.projection.unit and outcome.has_ordinary_decisions:
                known.append((0.0, outcome.projection.unit))
        for end in self.ends.values() if known else ():
            yield end, *known[0]

    def switched_off(self) -> "Statement":
        """What is left with `guarantee` deactivated: the order of the ends."""
        return WindowStatement(self.x_minus, self.x_plus, (), 0.0, None, "frontier")

    def window(self) -> tuple[float, float]:
        """The present values of the ends, with an infinity for an open one."""
        x_minus = -math.inf if self.x_minus is None else value(self.x_minus)
        return float(x_minus), float(math.inf if self.x_plus is None else value(self.x_plus))

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "terms"}


@dataclass(frozen=True, eq=False)
class WindowStatement(Statement):
    """The sum of weight * P([x_minus, x_plus]), each at its worst, is at least `rhs`."""

    def simplified(self) -> "WindowStatement":
        """Outcomes with no decision in their weights become sets, and shift the ends."""
        if not self.outcomes:
            return self
        found = super().simplified()
        is_constant = isinstance(found.rhs, float)
        if is_constant and found.rhs <= sum(min(weight, 0) for weight, _ in found.pairs):
            return replace(found, pairs=(), rhs=0.0, formulation="frontier")
        if any(u.projection.is_decided for _, u in found.outcomes) or found._shares_a_region():
            return found
        if len(found.pairs) > 1 and any(u.decisions for _, u in found.outcomes):
            return found
        pairs, ends = [], found.ends
        for weight, term in found.pairs:
            if isinstance(term, AffineOutcome):
                certain = term.projection.certain
                if term.decisions:
                    shift = term.combination(np.r_[certain[:-1], 0])
                    ends = {name: unshared(end) - shift for name, end in ends.items()}
                term = term.random_set(float(certain[-1]))
            pairs.append((weight, term))
        formulation = "frontier" if found.formulation == "conic" else found.formulation
        return replace(found, pairs=tuple(pairs), formulation=formulation, **ends)

    def _shares_a_region(self) -> bool:
        """Whether the standard set's region serves as well, which spares finding one's own."""
        if len(self.pairs) != 1 or not self.outcomes or not isinstance(self.rhs, float):
            return False
        ((weight, outcome),) = self.outcomes
        is_gridless = self.delta is None and self.formulation in ("frontier", "conic")
        is_convex = weight > 0 and _CONVEX_LEVEL <= self.rhs / weight < 1
        return is_gridless and is_convex and isinstance(outcome.projection.law, JointMoments)

    @property
    def inequality(self) -> Inequality:
        """The terms with the present value of the rhs."""
        return Inequality(self.terms, float(value(self.rhs)))

    @property
    def ranges(self) -> tuple[Range, Range]:
        """Where x- and x+ may lie: anywhere, or at one place if the end is a number or open."""
        minus = -math.inf if self.x_minus is None else self.x_minus
        plus = math.inf if self.x_plus is None else self.x_plus
        return _range(minus), _range(plus)

    @property
    def given_ends(self) -> list[float]:
        """The ends that are numbers."""
        return [end for end in self.ends.values() if isinstance(end, float)]

    @property
    def whole(self) -> tuple[bool, bool]:
        """Whether each end takes only whole numbers, by the present domains."""
        return is_whole(self.x_minus), is_whole(self.x_plus)

    @property
    def scale(self) -> float:
        """What the row of the rhs is divided by, short of making its coefficients too small."""
        size = sum(abs(weight) for weight, _ in self.pairs) or 1.0
        return size if isinstance(self.rhs, float) else min(size, 1e6)


@dataclass(frozen=True, eq=False)
class ShortageStatement(Statement):
    """The sum of weight * E (side * (t - end))^+, each at its worst, is at most `rhs`."""

    @property
    def side(self) -> int:
        return -1 if self.x_plus is None else 1

    @property
    def end(self) -> Any:
        return self.x_minus if self.x_plus is None else self.x_plus

    @property
    def unit(self) -> float:
        """The usual size of the sum."""
        of_sets = sum(weight for weight, _ in self.terms) * scale_of(self.terms).spread
        return of_sets + sum(weight * u.projection.unit for weight, u in self.outcomes) or 1.0

    def natural_units(self) -> Iterator[tuple[Any, float, float]]:
        for known in super().natural_units():
            yield from (known, (self.rhs, 0.0, self.unit))


def _range(end: Any) -> Range:
    return (end, end) if isinstance(end, float) else ANYWHERE
