"""Notice when a transformation has changed a block's rows.

A block keeps its ends as expressions of the user's variables. Transformations that scale, merge or
replace variables rewrite rows only, and the kept expressions then mean something else.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.repn import generate_standard_repn

from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.writer.bounds_check import BoundsCheck

Watched = Sequence[tuple[Any, Any]]  # each row, with its expression as the block wrote it


def as_written(rows: Iterable[Any]) -> Watched:
    """Return each row with its present expression, but no check of bounds.

    Reading a check of bounds can raise, and none of the user's variables stands in one.
    """
    return [(row, row.expr) for row in rows if not isinstance(row, BoundsCheck)]


def transformed_row(written: Watched) -> Any:
    """Return a row that no longer says what it said, even up to a factor; else None."""
    for row, expression in written:
        if row.expr is not expression:
            before, now = _linear_form(expression), _linear_form(row.expr)
            if not _are_proportional(before, now):
                return row
    return None


def disagreeing_row(written: Watched) -> Any:
    """Return a transformed row that the present values fill differently than before; else None."""
    for row, expression in written:
        if transformed_row([(row, expression)]) is not None:
            (before, size), (now, _) = _residual(expression), _residual(row.expr)
            if not abs(abs(before) - abs(now)) <= 1e-9 * size:
                return row
    return None


def _difference(relation: Expression) -> Any:
    return relation.args[0] - relation.args[1]


def _linear_form(relation: Expression) -> dict[int | None, float]:
    linear = generate_standard_repn(_difference(relation))
    form: dict[int | None, float] = {None: linear.constant}
    form.update(zip(map(id, linear.linear_vars), linear.linear_coefs, strict=True))
    return {key: number for key, number in form.items() if number}


def _are_proportional(before: dict[Any, float], now: dict[Any, float]) -> bool:
    if before.keys() != now.keys():
        return False
    ratios = [now[key] / before[key] for key in before]
    return all(math.isclose(ratio, ratios[0], rel_tol=1e-12) for ratio in ratios)


def _residual(relation: Expression) -> tuple[float, float]:
    """Return by how much the two sides differ, with 0 for a missing value; and the size of their
    parts.
    """
    linear = generate_standard_repn(_difference(relation))
    pairs = zip(linear.linear_coefs, linear.linear_vars, strict=True)
    parts = [linear.constant, *(c * (variable.value or 0) for c, variable in pairs)]
    return sum(parts), sum(map(abs, parts))
