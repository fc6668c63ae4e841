"""The feasible region, computed beforehand, as a choice among convex pieces.

Delta[k] is 1 if the window lies in piece k: a rectangle, or the line x- = x+.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro._checks import Floats
from pyomo_dro.formulations.link import Link
from pyomo_dro.formulations.reach import DOWN, UP
from pyomo_dro.formulations.statement import Statement
from pyomo_dro.worst_case.grid import Grid
from pyomo_dro.worst_case.region import ANYWHERE, Range, feasible_region, point_windows_hold


def region_of(statement: Statement, rhs: float, grid: Grid, optimistic: bool = False) -> Floats:
    minus, plus = _range(statement.x_minus, -np.inf), _range(statement.x_plus, np.inf)
    terms = list(statement.terms.values())
    return feasible_region(terms, rhs, grid.edges, minus, plus, optimistic)


def build(block: Any, statement: Statement, grid: Grid, optimistic: bool = False) -> None:
    rectangles = region_of(statement, statement.rhs, grid, optimistic)
    lines = _needs_line(statement, rectangles)
    if lines:
        rectangles = np.vstack([rectangles, [-np.inf, np.inf, -np.inf, np.inf]])
    link = Link(block, statement, grid)
    link.order()
    block.Delta = pyo.Var(range(max(len(rectangles), 1)), within=pyo.Binary)
    binaries = list(block.Delta.values())
    block.guarantee = pyo.Constraint(expr=pyo.quicksum(binaries) == 1)
    if not len(rectangles):
        block.no_window = pyo.Constraint(expr=binaries[0] <= 0)
        return
    points = np.searchsorted(np.r_[-np.inf, grid.edges], rectangles) - 1
    columns = {("x_minus", DOWN): 0, ("x_minus", UP): 1, ("x_plus", DOWN): 2, ("x_plus", UP): 3}
    for (end, side), column in columns.items():
        if end in statement.ends and np.isfinite(rectangles[:, column]).any():
            # x- <= x+ lends each end the other's limit, which tightens the relaxation.
            limits = points[:, column]
            if column in (1, 2):
                limits = (np.minimum if side == UP else np.maximum)(limits, points[:, column ^ 2])
            link.choose(end, side, binaries, limits)
    if lines:
        link.collapse(binaries[-1])


def _range(end: Any, when_open: float) -> Range:
    end = when_open if end is None else end
    return (end, end) if isinstance(end, float) else ANYWHERE


def _needs_line(statement: Statement, rectangles: Floats) -> bool:
    """Whether x- = x+ is feasible in places that no rectangle covers."""
    if len(statement.ends) < 2 or not point_windows_hold(list(statement.terms.values()), statement.rhs):
        return False
    starts, stops = rectangles[:, ::2].max(axis=1), rectangles[:, 1::2].min(axis=1)
    covered = -np.inf
    for start, stop in sorted(zip(starts.tolist(), stops.tolist(), strict=True)):
        if start <= covered:
            covered = max(covered, stop)
    return covered < np.inf
