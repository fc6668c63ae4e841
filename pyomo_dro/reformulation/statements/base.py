"""All that `solve` and `certify` ask of a statement of any kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from pyomo.core import value

from pyomo_dro.certificates import Certificate
from pyomo_dro.tolerances import ROUNDING_MISS

Same = TypeVar("Same", bound="Statement")
Change = Callable[[Any], Any]  # of a float or a Pyomo expression
Balance = list[tuple[Any, float]]  # expressions, each with a factor that gives them one size


class Statement(ABC):
    """Its expressions are floats, or linear. A *point* is a statement in which all are floats."""

    formulation: str
    caveat = ""  # why it asks more than the user did, if a rewrite has made it so

    @abstractmethod
    def mapped(self: Same, change: Callable[[Any], Any]) -> Same:
        """The statement with `change` applied to each part in which a variable or Param can be."""

    @abstractmethod
    def certificate(self, miss: float) -> Certificate:
        """For a point. An end within the share `miss` of an atom is read as lying on it."""

    @abstractmethod
    def balances(self) -> Iterator[Balance]:
        """What it sets against each other. From this `solve` finds the variables' units."""

    def natural_units(self) -> Iterator[tuple[Any, float, float]]:
        """Each expression whose usual size a set tells, with its centre and its spread."""
        return iter(())

    def convex_weights(self) -> list[Any]:
        """Return the weights that were read as not negative. It is wrong once one of them is."""
        return []

    def switched_off(self) -> "Statement | None":
        """What is left with `guarantee` deactivated."""
        return None

    def is_slack(self) -> bool:
        """Whether a point holds with room to spare, so that a solver needs no rows for it."""
        return self.certificate(ROUNDING_MISS).holds

    def described(self, checked: Certificate) -> Certificate:
        """A point's certificate, in the user's words."""
        return checked

    def adapted(self: Same, point: Same) -> Same | None:
        """One that asks as much and suits this solution better, if there is a choice in it."""
        return None

    def expressions(self) -> list[Any]:
        found: list[Any] = []

        def note(part: Any) -> Any:
            found.append(part)
            return part

        self.mapped(note)
        return found

    def at_present(self: Same) -> Same:
        """The point of the present values."""
        return self.mapped(lambda part: float(value(part)))
