"""Notice when a transformation has rewritten a block's rows.

A block keeps its ends as expressions of the user's variables. Transformations that scale, merge or
replace variables rewrite rows only, and the kept expressions then mean something else.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

# The rows in which the user's variables can stand.
_WATCHED = ("locate", "link", "order", "guarantee", "level", "definition")

Written = Sequence[tuple[Any, Any]]  # each row, with its expression as the block wrote it


def as_written(block: Any) -> Written:
    has_positions = block.component("locate") is not None
    names = ("locate", "guarantee", "level") if has_positions else _WATCHED
    components = (block.component(name) for name in names)
    return [(row, row.expr) for rows in components if rows is not None for row in rows.values()]


def rewritten_row(written: Written) -> Any:
    """A row that no longer says what it said, even up to a factor; else None."""
    for row, expression in written:
        if row.expr is not expression:
            before, now = _linear_form(expression), _linear_form(row.expr)
            if not _are_proportional(before, now):
                return row
    return None


def disagreeing_row(written: Written) -> Any:
    """A rewritten row that the present values fill differently than before; else None."""
    for row, expression in written:
        if rewritten_row([(row, expression)]) is not None:
            (before, size), (now, _) = _residual(expression), _residual(row.expr)
            if not abs(abs(before) - abs(now)) <= 1e-9 * size:
                return row
    return None


def _difference(relation: Any) -> Any:
    return relation.args[0] - relation.args[1]


def _linear_form(relation: Any) -> dict[int | None, float]:
    linear = generate_standard_repn(_difference(relation))
    form: dict[int | None, float] = {None: linear.constant}
    form.update(zip(map(id, linear.linear_vars), linear.linear_coefs, strict=True))
    return {key: number for key, number in form.items() if number}


def _are_proportional(before: dict[Any, float], now: dict[Any, float]) -> bool:
    if before.keys() != now.keys():
        return False
    ratios = [now[key] / before[key] for key in before]
    return all(math.isclose(ratio, ratios[0], rel_tol=1e-12) for ratio in ratios)


def _residual(relation: Any) -> tuple[float, float]:
    """By how much the two sides differ, with 0 for a missing value; and the size of their parts."""
    linear = generate_standard_repn(_difference(relation))
    pairs = zip(linear.linear_coefs, linear.linear_vars, strict=True)
    parts = [linear.constant, *(c * (variable.value or 0) for c, variable in pairs)]
    return sum(parts), sum(map(abs, parts))


def rows_that_use(model: Any, variables: set[int], inside: Iterable[Any]) -> list[Any]:
    """The active rows and objectives in which any of these variables (by id) stands."""
    found = model.component_data_objects(
        (pyo.Constraint, pyo.Objective), active=True, descend_into=tuple(inside)
    )
    return [row for row in found if any(id(v) in variables for v in identify_variables(row.expr))]
