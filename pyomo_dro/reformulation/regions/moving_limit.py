"""One row for one variable end and a level of mutable Params.

The limit is an ordinary expression of the level: the set's formula, or else a polyline. A solver
sees a number, and a tool that differentiates or replaces the Params sees what it depends on.
The row's coefficients are such expressions too, so it is plain Pyomo. `solve` never needs it.
"""

import itertools
import math

import pyomo.environ as pyo

from pyomo_dro.common.pyomo_tools.expressions import coefficient_sizes, unshared
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.regions.expansion import Expansion, step_of
from pyomo_dro.reformulation.regions.link import row_scale
from pyomo_dro.reformulation.regions.plain import is_plain
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer.block import BlockWriter
from pyomo_dro.sets.scalar.region import limit_curve, scale_of, sum_range

_JUMP = 2.0**-40  # of the weights' sum; a jump comes so much after its level, which it thus backs
_LEAST_RISK = 1e-11  # with less, only the end of a support will do


def write_moving_limit(writer: BlockWriter, statement: WindowStatement) -> Expansion:
    """Write the row `guarantee`: on * end >= on * limit(level) + never.

    `on` is 0 for a level that every end backs, or none; and `never` is 1 for the latter.
    """
    block, statement = writer.block, statement.mapped(unshared)
    (end,) = (end for end in statement.ends.values() if not isinstance(end, float))
    level, step = statement.rhs, step_of(statement)
    floor, top = sum_range(statement.terms)
    jump = _JUMP * (top - floor)
    if (limit := formula_of(statement)) is not None:
        side, free = (1 if statement.x_minus is None else -1), 0.0
        is_open = math.isinf(statement.terms[0].family.support[side > 0])
        last = top * (1 - _LEAST_RISK * is_open)
    else:
        side, free, (levels, limits) = limit_curve(statement.inequality, *statement.ranges)
        limit = _polyline(level, levels.tolist(), limits.tolist(), jump)
        last = float(levels.max(initial=free))
    never = _step(level, last + jump)
    coefficients, centre = coefficient_sizes(end), scale_of(statement.terms).centre
    scale = 1.0 if is_plain(coefficients, step) else row_scale(coefficients, step, centre)
    on = scale * (_step(level, free + jump) - never)
    bound = on * limit + never
    block.guarantee = pyo.Constraint(expr=on * end >= bound if side > 0 else on * end <= -bound)
    if len(statement.ends) == 2:
        block.order = pyo.Constraint(expr=scale * (statement.x_plus - statement.x_minus) >= 0)
    return Expansion(step)


def formula_of(statement: WindowStatement) -> Expression:
    """Return the exact limit on x+, or on -x-, of one positive term and one open end; else None."""
    (weight, family), *others = statement.terms
    if others or weight < 0 or len(statement.ends) == 2:
        return None
    return family.quantile_formula(statement.rhs / weight, 1 if statement.x_minus is None else -1)


def _polyline(
    level: Expression, levels: list[float], limits: list[float], jump: float
) -> Expression:
    """Return the polyline's value at `level`. It has no gradient, on purpose.

    A tool that makes a variable of the level and follows gradients, as PyROS does with ipopt,
    would stop on a flat stretch and call that the worst case. This way it fails instead.
    """
    parts = [sum(limits[:1]), pyo.sqrt(abs(level) - abs(-level))]
    for (start, low), (stop, high) in itertools.pairwise(zip(levels, limits, strict=True)):
        if high > low:
            is_jump = stop - start <= jump
            share = _step(level, start + jump) if is_jump else _ramp(level, start, stop - start)
            parts.append((high - low) * share)
    return _balanced_sum(parts)


def _balanced_sum(parts: list[Expression]) -> Expression:
    """Pyomo nests a sum of Params two by two, and a deep one cannot be cloned or pickled."""
    half = len(parts) // 2
    return _balanced_sum(parts[:half]) + _balanced_sum(parts[half:]) if half else parts[0]


def _step(level: Expression, at: float) -> Expression:
    """Return an expression that is 0 before the level `at`, and 1 after it."""
    return (1 + (level - at) / (abs(level - at) + 1e-300)) / 2


def _ramp(level: Expression, start: float, width: float) -> Expression:
    """Return an expression that is 0 up to `start`, and rises straight to 1 over `width`."""
    along = (level - start) / width
    return (abs(along) - abs(along - 1) + 1) / 2
