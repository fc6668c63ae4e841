"""The least cost of a second stage, as one more convex function of a random vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Expression, Variable
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.recourse.program import StageProgram

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.affine import AffineOutcome

BY_A_RULE = "an affine rule stands in for the second stage"


class SecondStage(ABC):
    """The least cost Q(x, xi) of the decisions that wait. For a profit, Q is minus the greatest.

    The methods that return numbers solve the second stage itself, at the present first stage or
    at that which `mapped` has put in. The variables are those of its copies, for rows.
    """

    @property
    @abstractmethod
    def owner(self) -> Any:
        """The `Recourse` that states it."""

    @property
    @abstractmethod
    def law(self) -> Any:
        """What is known of the vector."""

    @property
    @abstractmethod
    def side(self) -> int:
        """The sign of the user's cost: 1 if that is Q, and -1 if it is a profit."""

    @property
    @abstractmethod
    def parts(self) -> Indices:
        """The parts of the vector that it depends on."""

    @property
    @abstractmethod
    def rule(self) -> "AffineOutcome | None":
        """The cost of the affine rule that stands in for it, if one does."""

    @property
    @abstractmethod
    def is_on_draws(self) -> bool:
        """Whether its rows are copies at the draws, and not a rule."""

    @property
    @abstractmethod
    def is_written(self) -> bool:
        """Whether Pyomo rows stand for it."""

    @property
    @abstractmethod
    def is_searched(self) -> bool:
        """Whether a certificate searches for its exact worst case."""

    @property
    @abstractmethod
    def inputs(self) -> list[Expression]:
        """The variables of the first stage that it depends on."""

    @abstractmethod
    def without_search(self) -> "SecondStage":
        """Return a copy whose certificates take the safe value of its rows: a rule or a slope."""

    @abstractmethod
    def has_safe_value(self) -> bool:
        """Return whether that value is one that the present first stage can have."""

    @abstractmethod
    def arrays(self, points: Floats) -> StageProgram:
        """Return it as arrays in the `inputs`, for a table of the whole vector."""

    @abstractmethod
    def mapped(self, change: Callable[[Expression], Any]) -> "SecondStage":
        """Return a copy with `change` applied to each variable of the first stage."""

    @abstractmethod
    def values_at(self, points: Floats) -> Floats:
        """Return Q for each row of a table of the whole vector; infinity if it has no reaction."""

    @abstractmethod
    def values_at_draws(self) -> Floats:
        """Return Q at each of the vector's own draws."""

    @abstractmethod
    def slope(self, part: int, side: int) -> float:
        """Return how fast Q grows far out on one side of a part, per unit of that part."""

    @abstractmethod
    def allowance(self) -> float:
        """Return by how much a solver may miss Q."""

    @abstractmethod
    def cost_variables(self) -> list[Variable]:
        """Return a variable that is at least Q for each draw; with a rule, for the mean alone."""

    @abstractmethod
    def slope_variable(self, part: int, side: int) -> Expression:
        """Return what is at least the `slope`, times the part's spread."""


def without_search(function: Convex) -> Convex:
    """Return the function with each of its second stages `without_search`."""
    return function.mapped(lambda affine: affine, restage=lambda stage: stage.without_search())
