"""How far an end may go past the grid: the one coefficient that depends on the bounds of x."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_dro.common.checks import show
from pyomo_dro.common.pyomo_tools.expressions import bounds_of
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer.bounds_check import Assumptions, Within
from pyomo_dro.tolerances import HORIZON_STEPS, LEVER_STEPS

UP, DOWN = 1, -1
_ROOM = 20  # the bounds may later move out so many times as far

Bounds = Callable[[Expression], tuple[float, float]]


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

    @property
    def _limiting_ends(self) -> list[Expression]:
        """The end itself, and the other one if it cannot pass that."""
        ends = self.statement.ends
        others = [end for name, end in ends.items() if name != self.end and self.is_inwards]
        return [ends[self.end], *others]

    def steps(self, bounds: Bounds = bounds_of) -> float:
        """Return the length of the stretch for the present bounds."""
        if self.is_inwards and bounds(self.statement.rhs)[0] > 0:
            return 0.0
        bound = min(self.side * bounds(end)[self.side == UP] for end in self._limiting_ends)
        return max((bound - self.side * self.edge) / self.step, 0.0)

    def allowance(self, bounds: Bounds) -> float:
        """Return the steps that the rows allow, with room for wider bounds."""
        rhs, steps = self.statement.rhs, self.steps(bounds)
        if steps > 10 * HORIZON_STEPS:
            bound = "upper bound" if self.side == UP else "lower bound"
            end = f"{self.end}={show(self.statement.ends[self.end])}"
            raise InputError(
                f"{end} needs a finite {bound}, as it may pass {self.edge:g}; give it one."
                if math.isinf(steps)
                else f"the {bound} of {end} lies {steps:.3g} steps past the grid; bring it closer."
            )
        if self.is_inwards and isinstance(rhs, float) and rhs > 0:
            return 0.0
        return max(min(_ROOM * steps, 11 * HORIZON_STEPS), 10 * LEVER_STEPS)

    def assumptions(self, allowed: float) -> Assumptions:
        """Return the bounds under which the stretch is no longer than `allowed` steps."""
        reach = self.edge + self.side * allowed * self.step
        span = (-math.inf, reach) if self.side == UP else (reach, math.inf)
        ways = [Within(end, *span) for end in self._limiting_ends]
        if self.is_inwards:  # an empty window backs no positive rhs
            ways.append(Within(self.statement.rhs, math.ulp(0.0), math.inf))
        return Assumptions((tuple(ways),))
