"""A region that only limits one end, as a single row on the user's own variables."""

import math
from typing import Any

import pyomo.environ as pyo

from pyomo_dro._pyomo_private import ComputedParam
from pyomo_dro.formulations.link import row_scale
from pyomo_dro.formulations.statement import Statement
from pyomo_dro.region.feasibility import only_sign
from pyomo_dro.region.polygons import polygon_region


def write_limit(block: Any, end: Any, limit: float, is_upper: bool, step: float) -> None:
    """In ordinary units the row is not scaled, so that its dual is the price of moving the end."""
    scale = _scale(end, step, limit)
    body = end if scale == 1 else scale * end
    block.guarantee = pyo.Constraint(
        expr=body <= scale * limit if is_upper else body >= scale * limit
    )


def write_moving_limit(block: Any, statement: Statement, step: float) -> None:
    """The same row for a rhs of mutable Params. Its two numbers follow their values."""
    (end,) = statement.ends.values()
    scale = _scale(end, step, statement.weighted[0].family.centre)
    block.slope, block.limit = (RowNumber(statement, scale, which) for which in (0, 1))
    block.guarantee = pyo.Constraint(expr=block.slope * end - block.limit >= 0)


def _scale(end: Any, step: float, size: float) -> float:
    return 1.0 if 1e-2 <= step < 1e6 and end.is_variable_type() else row_scale(end, step, size)


class RowNumber(ComputedParam):
    """a or b of the row a x >= b. If the rhs allows every x, or none, a is 0."""

    def __init__(self, statement: Statement, scale: float, which: int) -> None:
        self._statement, self._scale, self._which = statement, scale, which
        super().__init__(mutable=True, initialize=self.compute(0.0))

    def compute(self, last: float) -> float:
        statement = self._statement
        boxes = polygon_region(statement.inequality, *statement.ranges).boxes
        moves_plus = statement.x_plus is not None
        rises = (only_sign(statement.weighted) > 0) == moves_plus
        limit = float(boxes[0, 2 * moves_plus + (not rises)]) if len(boxes) else None
        if limit is None or math.isinf(limit):
            return (0.0, 1.0 if limit is None else -1.0)[self._which]
        slope = self._scale if rises else -self._scale
        return (slope, slope * limit)[self._which]
