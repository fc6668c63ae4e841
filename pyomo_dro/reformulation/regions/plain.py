"""Simple regions as a few rows in the user's own units, with no binary."""

import math
from operator import gt, sub

import pyomo.environ as pyo

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.regions.link import row_scale
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer import Linear, Writer
from pyomo_dro.reformulation.writer.guarantee import PRICED_UNITS
from pyomo_dro.tolerances import PLAIN_STEPS, SOLVERS_INFINITY

_LEAST_SLOPE = 1e-6  # an edge that is flatter needs the scaled rows of a mixture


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

    From the shortest window, one end moves outwards some way `along` each edge, and lets the other
    end follow it. Moves out of order only lead into the region. The simplex method passes an edge
    by flipping a bound, where a row per edge would cost it a pivot through every block that shares
    a row with this one.
    """
    if statement.x_minus is None or statement.x_plus is None or not is_plain([1.0], step):
        return False
    minus = writer.column_of(writer.linear(statement.x_minus))
    plus = writer.column_of(writer.linear(statement.x_plus))
    if minus is None or plus is None or minus == plus:
        return False
    # There are a dozen corners, for which lists are quicker than arrays.
    earliest, lo, hi, latest = boxes.take(boxes[:, 1].argsort(), axis=0).T.tolist()
    if max(earliest) > -math.inf or min(latest) < math.inf:
        return False
    if not -1e7 * step < lo[0] <= lo[-1] <= hi[0] <= hi[-1] < 1e7 * step:
        return False
    lo_moves, hi_moves = list(map(sub, lo[1:], lo)), list(map(sub, hi[1:], hi))
    middle = sum(map(gt, lo_moves, hi_moves))  # the corner of the shortest window
    outwards = lo_moves[:middle] + hi_moves[middle:]
    inwards = hi_moves[:middle] + lo_moves[middle:]
    slopes = [-x / (y or math.inf) for x, y in zip(inwards, outwards, strict=True)]
    if max(slopes) > -_LEAST_SLOPE:
        return False
    along = writer.members("along", outwards)
    slack = dict.fromkeys(writer.switch(1.0, False, statement.rhs).terms, -1.0)
    start, end = {minus: 1.0, **slack}, {plus: -1.0, **slack}
    start_moves = [1.0] * middle + slopes[middle:]
    end_moves = slopes[:middle] + [1.0] * (len(slopes) - middle)
    rows = {
        "x_minus": Linear(start | dict(zip(along, start_moves, strict=True)), -lo[middle]),
        "x_plus": Linear(end | dict(zip(along, end_moves, strict=True)), hi[middle]),
        # These two are implied. Without them, presolve puts all edges of all blocks into a row that
        # the blocks share, which takes HiGHS quadratic time.
        "latest": Linear(start, -lo[-1]),
        "earliest": Linear(end, hi[0]),
        "order": Linear({minus: 1.0, plus: -1.0}),
    }
    for key, row in rows.items():
        writer.add_row("link", row, key=key)
    return True
