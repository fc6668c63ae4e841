"""How far an end may go past the grid: the one coefficient that depends on the bounds of x."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from pyomo.core.base.constraint import ScalarConstraint
from pyomo.gdp import Disjunct

from pyomo_dro.common.checks import show
from pyomo_dro.compatibility import pickles
from pyomo_dro.errors import InputError
from pyomo_dro.pyomo_tools.expressions import bounds_of
from pyomo_dro.statements import WindowStatement
from pyomo_dro.tolerances import HORIZON_STEPS, LEVER_STEPS

UP, DOWN = 1, -1
_ROOM = 20  # the bounds may later move out so many times as far

__getattr__ = pickles.old_names(__name__)


def disjuncts_around(component: Any) -> list[Any]:
    found = []
    while (component := component.parent_block()) is not None:
        if component.ctype is Disjunct:
            found.append(component)
    return found


@dataclass(frozen=True, eq=False)
class PastTheGrid:
    """The stretch from the grid's `edge` on one `side` to the bound of an `end`."""

    statement: WindowStatement
    end: str
    side: int
    edge: float
    step: float

    @property
    def is_inwards(self) -> bool:
        """Whether this end moves towards the other one, and so empties the window."""
        return (self.end == "x_minus") == (self.side == UP)

    def steps(self) -> float:
        """Its length for the present bounds."""
        ends = self.statement.ends
        if self.is_inwards and bounds_of(self.statement.rhs)[0] > 0:
            return 0.0
        limiting = ends.values() if self.is_inwards else [ends[self.end]]
        bound = min(self.side * bounds_of(end)[self.side == UP] for end in limiting)
        return max((bound - self.side * self.edge) / self.step, 0.0)

    def allowance(self) -> float:
        """The steps that the rows allow, with room for wider bounds."""
        rhs, steps = self.statement.rhs, self.steps()
        if steps > 10 * HORIZON_STEPS:
            raise InputError(f"{self.complaint()}.")
        if self.is_inwards and isinstance(rhs, float) and rhs > 0:
            return 0.0
        return max(min(_ROOM * steps, 11 * HORIZON_STEPS), 10 * LEVER_STEPS)

    def complaint(self) -> str:
        bound, steps = "upper bound" if self.side == UP else "lower bound", self.steps()
        end = f"{self.end}={show(self.statement.ends[self.end])}"
        if math.isinf(steps):
            return f"{end} needs a finite {bound}, as it may pass {self.edge:g}; give it one"
        return f"the {bound} of {end} lies {steps:.3g} steps past the grid; bring it closer"

    def require_within(self, allowed: float, owner: Any) -> None:
        """Refuse bounds that have moved out farther than the rows in `owner`'s block allow."""
        steps = self.steps()
        # gdp.hull lifts all bounds for a moment. It refuses a variable that truly has none.
        if steps > allowed and not (math.isinf(steps) and disjuncts_around(owner)):
            name = owner.parent_block().name
            raise InputError(f"{name}: {self.complaint()}, or call {name}.rebuild().")


class Reliance(Protocol):
    """Bounds of the user's variables on which some rows rest."""

    def require_within(self, allowed: float, owner: Any) -> None: ...


class BoundsCheck(ScalarConstraint):
    """A row that always holds, and that cannot be read once the bounds outgrow the allowance.

    The other rows would then cut off feasible windows without a word.
    """

    def __init__(self, row: Any, overhang: Reliance, allowed: float) -> None:
        self._overhang, self._allowed = overhang, allowed
        super().__init__(expr=row)

    @property
    def expr(self) -> Any:
        self._overhang.require_within(self._allowed, self)
        return super().expr

    def to_bounded_expression(self, *arguments: Any, **keywords: Any) -> Any:
        self._overhang.require_within(self._allowed, self)
        return super().to_bounded_expression(*arguments, **keywords)
