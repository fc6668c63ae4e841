"""Simple regions as a few rows in the user's own units, with no binary."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.expressions import coefficient_sizes
from pyomo_dro.reformulation.regions.link import row_scale
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer.guarantee import PRICED_UNITS, Guarantee
from pyomo_dro.tolerances import PLAIN_STEPS, SOLVERS_INFINITY


def is_plain(end: Any, step: float) -> bool:
    """Whether a row on this end can stand in the user's own unit."""
    is_moderate = all(1e-7 < size < 1e12 for size in coefficient_sizes(end))
    return PLAIN_STEPS[0] <= step < PLAIN_STEPS[1] and is_moderate


def write_limit(block: Any, end: Any, limit: float, is_upper: bool, step: float) -> bool:
    """One limit on one end, as the row `guarantee`. False if the units do not allow that."""
    if not (pyo.is_potentially_variable(end) and abs(limit) < SOLVERS_INFINITY):
        return False
    if step > PRICED_UNITS[1] and disjuncts_around(block):
        # No slack keeps the price in such units, and beside a big M it misleads older solvers.
        scale = row_scale(end, step, abs(limit))
        end, limit = scale * end, scale * limit
    elif not is_plain(end, step):
        return False
    block.guarantee = pyo.Constraint(expr=end <= limit if is_upper else end >= limit)
    return True


def write_edges(block: Any, statement: WindowStatement, boxes: Floats, step: float) -> bool:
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
    if np.isfinite(boxes[:, ::3]).any() or not is_plain(plus, step):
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
    slack = Guarantee(block, statement.rhs, 1.0, is_upper=False).slack
    eased = [minus, MonomialTermExpression((-1.0, slack))], [plus, slack]

    def moved(end: list[Any], shares: Floats) -> Any:
        terms = map(MonomialTermExpression, zip((-shares).tolist(), along, strict=True))
        return LinearExpression([*end, *terms])

    block.link = pyo.Constraint(pyo.Any)
    block.link["x_minus"] = moved(eased[0], share) <= float(lo[0])
    block.link["x_plus"] = moved(eased[1], 1 - share) >= float(hi[0])
    # These two are implied. Without them, presolve puts all edges of all blocks into a row that the
    # blocks share, which takes HiGHS quadratic time.
    block.link["latest"] = LinearExpression(eased[0]) <= float(lo[-1])
    block.link["earliest"] = LinearExpression(eased[1]) >= float(hi[0])
    block.link["order"] = minus <= plus
    return True
