"""The interfaces of a measure, and of what rows are written for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from pyomo.core import value

from pyomo_dro.common.pyomo_tools.types import Expression

Same = TypeVar("Same")
Change = Callable[[Expression], Any]
Balance = list[tuple[Expression, float]]  # expressions, each with a factor that gives them one size


class CanonicalForm(ABC):
    """A statement, or the paper's special case of one. Its expressions are floats, or linear.

    A *point* is one in which all expressions are floats.
    """

    formulation: str
    caveat = ""  # why it asks more than the user did, if a rewrite has made it so

    @abstractmethod
    def mapped(self: Same, change: Change) -> Same:
        """Return a copy with `change` applied to each part in which a variable or Param can be."""

    @abstractmethod
    def balances(self) -> Iterator[Balance]:
        """Yield what it sets against each other. From this `solve` finds the variables' units."""

    @abstractmethod
    def natural_units(self) -> Iterator[tuple[Expression, float, float]]:
        """Yield each expression whose usual size a set tells, with its centre and its spread."""

    @abstractmethod
    def switched_off(self) -> "CanonicalForm | None":
        """Return what is left of it with `guarantee` deactivated."""

    def expressions(self) -> list[Expression]:
        parts: list[Expression] = []

        def note(part: Expression) -> Expression:
            parts.append(part)
            return part

        self.mapped(note)
        return parts

    def at_present(self: Any) -> Any:
        """Return the point of the present values."""
        return self.mapped(lambda part: float(value(part)))


class WorstCase(NamedTuple):
    """A measure of a point at its worst."""

    term: Any  # for the certificate
    allowance: float  # by how much a solver may miss its value
    is_ordered: bool = True  # whether no window's ends are reversed


class Measure(ABC):
    """One measure in a statement: a probability, a tail mean, a shortage or a hard limit."""

    @abstractmethod
    def mapped(self: Same, change: Change) -> Same:
        """Return a copy with `change` applied to each part in which a variable or Param can be."""

    @abstractmethod
    def worst(self, weight: float, sense: int, miss: float) -> WorstCase:
        """Return the worst case of a point, in a sum that is kept low, or for `sense` -1 high."""

    @abstractmethod
    def balances(self) -> Iterator[Balance]:
        """Yield what it sets against each other inside."""

    def whole_balance(self) -> Balance:
        """Return all that adds to its value, each with the weight that it has in the end."""
        return []

    def convex_weights(self, weight: Expression) -> list[Expression]:
        """Return the weights that were read as not negative, given its own in a sum kept low."""
        return []

    def worst_points(self) -> Iterator[tuple[Any, Any]]:
        """Yield, for a point, each law whose worst case is one value of its vector, with that.

        For a ball, yield the law with the level, and a table of weights and then points.
        """
        return iter(())

    def ends(self) -> tuple[float, float]:
        """Return the ends of a point, for its certificate."""
        return -math.inf, math.inf
