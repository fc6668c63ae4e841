"""Simple regions as a few rows in the user's own units, with no binary."""

import math

import pyomo.environ as pyo

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.regions.link import row_scale
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer import Writer, total
from pyomo_dro.reformulation.writer.guarantee import PRICED_UNITS
from pyomo_dro.tolerances import PLAIN_STEPS, SOLVERS_INFINITY


def is_plain(coefficients: list[float], step: float) -> bool:
    """Return whether a row on an end with these coefficients can stand in the user's own unit."""
    is_moderate = all(1e-7 < size < 1e12 for size in coefficients)
    return PLAIN_STEPS[0] <= step < PLAIN_STEPS[1] and is_moderate


def write_limit(writer: Writer, end: Expression, limit: float, is_upper: bool, step: float) -> bool:
    """Write one limit on one end as one row. Return False if the units do not allow that."""
    if not (pyo.is_potentially_variable(end) and abs(limit) < SOLVERS_INFINITY):
        return False
    scale, coefficients = 1.0, writer.coefficient_sizes(end)
    if step > PRICED_UNITS[1] and writer.in_disjunct:
        # No slack keeps the price in such units, and beside a big M it misleads older solvers.
        scale = row_scale(coefficients, step, abs(limit))
    elif not is_plain(coefficients, step):
        return False
    writer.add_limit(end, limit, is_upper, scale)
    return True


def write_edges(writer: Writer, statement: WindowStatement, boxes: Floats, step: float) -> bool:
    """Write a convex region of large windows. Return False if the units do not allow these rows.

    From the earliest corner, the window moves some way `along` each edge. Moves out of order only
    lead into the region. The simplex method passes an edge by flipping a bound, where a row per
    edge would cost it a pivot through every block that shares a row with this one.
    """
    if len(statement.ends) < 2:
        return False
    minus, plus = writer.linear(statement.x_minus), writer.linear(statement.x_plus)
    if not (writer.is_variable(minus) and writer.is_variable(plus)):
        return False
    # There are a dozen corners, for which lists are quicker than arrays.
    earliest, lo, hi, latest = boxes[boxes[:, 1].argsort()].T.tolist()
    if any(map(math.isfinite, earliest + latest)) or not is_plain([1.0], step):
        return False
    if not -1e7 * step < lo[0] <= lo[-1] <= hi[0] <= hi[-1] < 1e7 * step:
        return False
    edges = range(len(lo) - 1)
    lengths = [(lo[k + 1] + hi[k + 1]) - (lo[k] + hi[k]) for k in edges]
    shares = [(lo[k + 1] - lo[k]) / (lengths[k] or math.inf) for k in edges]
    if not all(1e-6 < share < 1 - 1e-6 for share in shares):
        return False
    along = [writer.member("along", k, 0.0, lengths[k]) for k in edges]
    slack = writer.switch(1.0, False, statement.rhs)
    past_first, before_first = minus - slack - lo[0], hi[0] - plus - slack
    rows = {
        "x_minus": past_first - total(zip(shares, along, strict=True)),
        "x_plus": before_first + total((1 - shares[k], along[k]) for k in edges),
        # These two are implied. Without them, presolve puts all edges of all blocks into a row that
        # the blocks share, which takes HiGHS quadratic time.
        "latest": minus - slack - lo[-1],
        "earliest": before_first,
        "order": minus - plus,
    }
    for key, row in rows.items():
        writer.add_row("link", row, key=key)
    return True
