"""How far an end may go past the grid: the one coefficient that depends on the bounds of x."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo_dro.common.checks import show
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.expressions import bounds_of
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.tolerances import HORIZON_STEPS, LEVER_STEPS

UP, DOWN = 1, -1
_ROOM = 20  # the bounds may later move out so many times as far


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
