"""The numbers that depend on the bounds of x.

They are mutable Params that are computed whenever a solver reads them, and so follow the bounds.
"""

import contextlib
import math
from typing import Any

from pyomo.core.base.param import ScalarParam

from pyomo_dro._checks import show
from pyomo_dro.errors import InputError
from pyomo_dro.formulations.statement import Statement, bounds_of
from pyomo_dro.worst_case.cells import SMALLEST_COEFFICIENT
from pyomo_dro.worst_case.grid import Grid

UP, DOWN = 1, -1
WIDE = 1000.0  # in steps; times an integrality tolerance, still a small part of a cell
_FARTHEST = 1e12


def gears_for(steps: float) -> list[int]:
    """Modest whole factors whose product brings a distance down to WIDE."""
    if steps <= WIDE:
        return []
    levels = math.ceil(math.log(steps / WIDE, WIDE))
    return [math.ceil((steps / WIDE) ** (1 / levels))] * levels


class PositionBound(ScalarParam):
    """A bound of an end, as a position, with a step to spare."""

    label = "bound"

    def __init__(self, statement: Statement, end: str, side: int, grid: Grid) -> None:
        self._statement, self._end, self._side = statement, end, side
        self._origin, self._step = float(grid.edges[0]), grid.step
        super().__init__(mutable=True, initialize=self._compute())

    def __call__(self, exception: Any = True) -> float:
        self._value = self._compute()
        return self._value

    def _compute(self) -> float:
        bound = bounds_of(self._statement.ends[self._end])[self._side == UP]
        return (bound - self._origin) / self._step + self._side


class Reach(ScalarParam):
    """How far an end can go past the grid, in steps, divided by its `gears`."""

    label = "reach"

    def __init__(self, statement: Statement, end: str, side: int, grid: Grid) -> None:
        self._statement, self._end, self._side = statement, end, side
        self._edge, self._step = float(grid.edges[-1 if side == UP else 0]), grid.step
        steps = self._steps()
        if steps > _FARTHEST:
            raise InputError(f"{self._complaint(steps)}.")
        self.gears = gears_for(steps)
        super().__init__(mutable=True, initialize=steps / math.prod(self.gears))

    def __call__(self, exception: Any = True) -> float:
        steps = self._steps()
        value = steps / math.prod(self.gears)
        if value > 10 * WIDE:
            name = self.parent_block().name
            raise InputError(f"{name}: {self._complaint(steps)}, or call {name}.rebuild().")
        self._value = value if value > SMALLEST_COEFFICIENT else 0.0
        return self._value

    def _steps(self) -> float:
        ends = [self._statement.ends[self._end]]
        if (self._end == "x_minus") == (self._side == UP):
            # This end moves towards the other one, and empties the window past the grid.
            if bounds_of(self._statement.rhs)[0] > 0:
                return 0.0
            ends = list(self._statement.ends.values())
        bound = min(self._side * bounds_of(end)[self._side == UP] for end in ends)
        return max(bound - self._side * self._edge, 0) / self._step

    def _complaint(self, steps: float) -> str:
        bound = "upper bound" if self._side == UP else "lower bound"
        end = f"{self._end}={show(self._statement.ends[self._end])}"
        if math.isinf(steps):
            return f"{end} needs a finite {bound}, as it may pass {self._edge:g}; give it one"
        return f"the {bound} of {end} lies {steps:.3g} steps past the grid; bring it closer"


# Pyomo's SCIP interface alone looks up the exact class of a Param.
with contextlib.suppress(ImportError):
    from pyomo.contrib.solver.solvers.scip.base import _operator_map

    _operator_map[Reach] = _operator_map[PositionBound] = _operator_map[ScalarParam]
