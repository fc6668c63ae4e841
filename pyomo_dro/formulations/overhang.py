"""The one coefficient that depends on the bounds of x."""

import math
from typing import Any

from pyomo.gdp import Disjunct

from pyomo_dro import _pickles
from pyomo_dro._checks import show
from pyomo_dro._pyomo_private import ComputedParam
from pyomo_dro.errors import InputError
from pyomo_dro.region.grid import Grid
from pyomo_dro.statements import Statement, bounds_of

UP, DOWN = 1, -1
WIDE = 1000.0  # in steps; times an integrality tolerance, still a small part of a cell
_FARTHEST = 1e12


def factors_for(steps: float) -> list[int]:
    """Modest whole factors whose product brings a distance down to WIDE."""
    if steps <= WIDE:
        return []
    levels = math.ceil(math.log(steps / WIDE, WIDE))
    return [math.ceil((steps / WIDE) ** (1 / levels))] * levels


def disjuncts_around(component: Any) -> list[Any]:
    found = []
    while (component := component.parent_block()) is not None:
        if component.ctype is Disjunct:
            found.append(component)
    return found


class Overhang(ComputedParam):
    """How far an end can go past the grid, in steps, divided by its `factors`.

    It follows the end's bounds as they change.
    """

    def __init__(self, statement: Statement, end: str, side: int, grid: Grid) -> None:
        self._statement, self._end, self._side = statement, end, side
        self._edge, self._step = float(grid.edges[-1 if side == UP else 0]), grid.step
        steps = self._steps()
        if steps > _FARTHEST:
            raise InputError(f"{self._complaint(steps)}.")
        self._factors = factors_for(steps)
        super().__init__(mutable=True, initialize=steps / math.prod(self.factors))

    @property
    def factors(self) -> list[int]:
        return list(_pickles.factors_of(self))

    def compute(self, last: float) -> float:
        steps = self._steps()
        if math.isinf(steps) and disjuncts_around(self):
            # gdp.hull lifts all bounds for a moment. It refuses a variable that truly has none.
            return last
        value = steps / math.prod(self.factors)
        if value > 10 * WIDE:
            name = self.parent_block().name
            raise InputError(f"{name}: {self._complaint(steps)}, or call {name}.rebuild().")
        return value

    def _steps(self) -> float:
        ends = [self._statement.ends[self._end]]
        if (self._end == "x_minus") == (self._side == UP):
            # This end moves towards the other one, and empties the window past the grid.
            if bounds_of(self._statement.rhs)[0] > 0:
                return 0.0
            ends = list(self._statement.ends.values())
        bound = min(self._side * bounds_of(end)[self._side == UP] for end in ends)
        steps = (bound - self._side * self._edge) / self._step
        return (steps + 1) * (1 + 1e-9) if steps > 0 else 0.0  # with room for rounding

    def _complaint(self, steps: float) -> str:
        bound = "upper bound" if self._side == UP else "lower bound"
        end = f"{self._end}={show(self._statement.ends[self._end])}"
        if math.isinf(steps):
            return f"{end} needs a finite {bound}, as it may pass {self._edge:g}; give it one"
        return f"the {bound} of {end} lies {steps:.3g} steps past the grid; bring it closer"
