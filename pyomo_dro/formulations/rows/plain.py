"""Simple regions as a few rows in the user's own units, with no binary."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_dro._arrays import Floats
from pyomo_dro._pyomo_private import ComputedParam
from pyomo_dro.formulations.link import row_scale
from pyomo_dro.region.feasibility import only_sign
from pyomo_dro.region.polygons.constant import polygon_region
from pyomo_dro.statements import Statement


def write_limit(block: Any, end: Any, limit: float, is_upper: bool, step: float) -> None:
    """In ordinary units the row is not scaled, so that its dual is the price of moving the end."""
    scale = _scale(end, step, limit)
    body = end if scale == 1 else scale * end
    block.guarantee = pyo.Constraint(
        expr=body <= scale * limit if is_upper else body >= scale * limit
    )


def write_edges(block: Any, statement: Statement, boxes: Floats, step: float) -> bool:
    """A convex region of large windows. False if the units do not allow these rows.

    From the earliest corner, the window moves some way `along` each edge. Moves out of order only
    lead into the region. The simplex method passes an edge by flipping a bound, where a row per
    edge would cost it a pivot through every block that shares a row with this one.
    """
    minus, plus = statement.x_minus, statement.x_plus
    if not all(
        hasattr(end, "is_variable_type") and end.is_variable_type() for end in (minus, plus)
    ):
        return False
    if np.isfinite(boxes[:, ::3]).any() or not _is_ordinary(step):
        return False
    lo, hi = boxes[np.argsort(boxes[:, 1]), 1:3].T
    if not -1e7 * step < lo[0] <= lo[-1] <= hi[0] <= hi[-1] < 1e7 * step:
        return False
    lengths = np.diff(lo + hi)
    share = np.diff(lo) / lengths
    if not ((share > 1e-6) & (share < 1 - 1e-6)).all():
        return False
    block.along = pyo.Var(pyo.Any, within=pyo.NonNegativeReals, dense=False)
    along = [block.along[edge] for edge in range(len(lengths))]
    for distance, length in zip(along, lengths.tolist(), strict=True):
        distance.setub(length)

    def moved(end: Any, shares: Floats) -> Any:
        terms = map(MonomialTermExpression, zip((-shares).tolist(), along, strict=True))
        return LinearExpression([end, *terms])

    block.link = pyo.Constraint(pyo.Any)
    block.link["x_minus"] = moved(minus, share) <= float(lo[0])
    block.link["x_plus"] = moved(plus, 1 - share) >= float(hi[0])
    # These two are implied. Without them, presolve puts all edges of all blocks into a row that the
    # blocks share, which takes HiGHS quadratic time.
    block.link["latest"] = minus <= float(lo[-1])
    block.guarantee = pyo.Constraint(expr=plus >= float(hi[0]))
    return True


def write_moving_limit(block: Any, statement: Statement, step: float) -> None:
    """The same row for a rhs of mutable Params. Its two numbers follow their values."""
    (end,) = statement.ends.values()
    scale = _scale(end, step, statement.terms[0].family.centre)
    block.slope, block.limit = (RowNumber(statement, scale, which) for which in (0, 1))
    block.guarantee = pyo.Constraint(expr=block.slope * end - block.limit >= 0)


def _is_ordinary(step: float) -> bool:
    return 1e-2 <= step < 1e6


def _scale(end: Any, step: float, size: float) -> float:
    return 1.0 if _is_ordinary(step) and end.is_variable_type() else row_scale(end, step, size)


class RowNumber(ComputedParam):
    """a or b of the row a x >= b. If the rhs allows every x, or none, a is 0."""

    def __init__(self, statement: Statement, scale: float, which: int) -> None:
        self._statement, self._scale, self._which = statement, scale, which
        super().__init__(mutable=True, initialize=self.compute(0.0))

    def compute(self, last: float) -> float:
        statement = self._statement
        boxes = polygon_region(statement.inequality, *statement.ranges).boxes
        moves_plus = statement.x_plus is not None
        rises = (only_sign(statement.terms) > 0) == moves_plus
        limit = float(boxes[0, 2 * moves_plus + (not rises)]) if len(boxes) else None
        if limit is None or math.isinf(limit):
            return (0.0, 1.0 if limit is None else -1.0)[self._which]
        slope = self._scale if rises else -self._scale
        return (slope, slope * limit)[self._which]
