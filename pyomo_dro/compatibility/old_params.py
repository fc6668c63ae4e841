"""The Params and checks in the models that earlier releases pickled. No new row uses them.

Each Param computes its own value, which hides from other tools what its row depends on. But a
stored model keeps its rows until `rebuild`, and they would be unsafe if these stopped following.
"""

import contextlib
import math
from typing import Any

from pyomo.core.base.param import ScalarParam

from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.regions import overhang
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer.bounds_check import Assumptions, Within
from pyomo_dro.sets.scalar.region import only_sign, polygon_region
from pyomo_dro.tolerances import LEVER_STEPS


class BoundsAsRead:
    """What the `BoundsCheck` of a writer's rows held in formats 3 and 4."""

    parts: tuple[Expression, ...]
    bounds: tuple[tuple[float, float], ...]
    weights: tuple[Expression, ...] = ()

    def assumptions(self, _allowed: float) -> Assumptions:
        pairs = zip(self.parts, self.bounds, strict=True)
        return Assumptions(tuple((Within(part, *ends),) for part, ends in pairs), self.weights)


class _ComputedParam(ScalarParam):
    """Some interfaces read the stored value and do not call the Param, so that is kept current."""

    _value: float
    _statement: WindowStatement

    def __init_subclass__(cls) -> None:
        # Pyomo's SCIP interface looks up the exact class of a Param.
        with contextlib.suppress(ImportError):
            from pyomo.contrib.solver.solvers.scip.base import _operator_map

            _operator_map[cls] = _operator_map[ScalarParam]

    def __call__(self, exception: Any = True) -> float:
        self._value = self.compute()
        return self._value


class Overhang(_ComputedParam):
    """How far an end can go past the grid, in steps, over the factors of its chain."""

    def compute(self) -> float:
        stretch = overhang.PastTheGrid(
            self._statement, self._end, self._side, self._edge, self._step
        )
        factor = math.prod(vars(self).get("_factors", vars(self).get("gears", ())))
        stretch.assumptions(10 * LEVER_STEPS * factor).check(self)
        steps = stretch.steps()
        return self._value if math.isinf(steps) else (steps + bool(steps)) * (1 + 1e-9) / factor


class RowNumber(_ComputedParam):
    """a or b of the row a x >= b. If the rhs allows every x, or none, a is 0."""

    def compute(self) -> float:
        statement = self._statement
        boxes = polygon_region(statement.inequality, *statement.ranges).boxes
        moves_plus = statement.x_plus is not None
        rises = (only_sign(statement.terms) > 0) == moves_plus
        limit = float(boxes[0, 2 * moves_plus + (not rises)]) if len(boxes) else None
        if limit is None or math.isinf(limit):
            return float((0.0, 1.0 if limit is None else -1.0)[self._which])
        slope = self._scale if rises else -self._scale
        return float((slope, slope * limit)[self._which])
