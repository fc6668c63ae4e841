"""What a block states, after its arguments have been checked."""

import math
from abc import ABC
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from pyomo.core import value

from pyomo_dro._linear import is_whole
from pyomo_dro.ambiguity.sets import term_of
from pyomo_dro.region import ANYWHERE, Inequality, Range, scale_of
from pyomo_dro.worst_case.family import Term

Same = TypeVar("Same", bound="Statement")


@dataclass(frozen=True, eq=False)
class Statement(ABC):
    """A weighted sum of worst cases at the ends, and a rhs. Ends and rhs are floats, or linear."""

    x_minus: Any
    x_plus: Any
    pairs: tuple[tuple[float, Any], ...]  # each weight with its set, as the user gave them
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
        """The pairs that have a weight, each with its family in place of its set."""
        return tuple(term_of(*pair) for pair in self.pairs if pair[0] != 0)

    def expressions(self) -> list[Any]:
        """Every part in which the user's variables and Params can stand."""
        return [*self.ends.values(), self.rhs]

    def mapped(self: Same, change: Callable[[Any], Any]) -> Same:
        """The statement with `change` applied to each of its `expressions`."""
        parts = {**self.ends, "rhs": self.rhs}
        return replace(self, **{name: change(part) for name, part in parts.items()})

    def at_present(self: Same) -> Same:
        """The statement with the present value in place of each expression."""
        return self.mapped(lambda part: float(value(part)))

    def natural_units(self) -> Iterator[tuple[Any, float, float]]:
        """Each expression whose usual size the sets tell, with its centre and its spread."""
        scale = scale_of(self.terms)
        for end in self.ends.values() if self.terms else ():
            yield end, scale.centre, scale.spread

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


def _range(end: Any) -> Range:
    return (end, end) if isinstance(end, float) else ANYWHERE
