"""The feasible region, computed beforehand, as a choice among convex pieces.

Delta[k] is 1 if the window lies in piece k: a rectangle, or the line x- = x+.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_dro._arrays import Floats
from pyomo_dro.formulations.link import Link
from pyomo_dro.formulations.overhang import DOWN, UP
from pyomo_dro.formulations.statement import Statement
from pyomo_dro.region.boxes import ANYWHERE, Range, feasible_region, point_windows_hold
from pyomo_dro.region.grid import Grid

_MOST_BINARIES = 100


def region_of(statement: Statement, rhs: float, grid: Grid, optimistic: bool = False) -> Floats:
    minus, plus = _range(statement.x_minus, -np.inf), _range(statement.x_plus, np.inf)
    terms = list(statement.terms.values())
    return feasible_region(terms, rhs, grid.edges, minus, plus, optimistic)


class Level(NamedTuple):
    """The region of the constant `rhs` on `grid`, in which a variable rhs may reach `ceiling`."""

    rhs: float
    grid: Grid
    ceiling: float
    rectangles: Floats


def build(block: Any, statement: Statement, grid: Grid) -> None:
    rhs = statement.rhs
    build_levels(block, statement, [Level(rhs, grid, rhs, region_of(statement, rhs, grid))])


def build_levels(block: Any, statement: Statement, levels: list[Level]) -> None:
    regions = [level.rectangles for level in levels]
    ceilings = [level.ceiling for level in levels for _ in level.rectangles]
    lines = [level.ceiling for level in levels if _needs_line(statement, level)]
    if lines:
        regions.append(np.array([[-np.inf, np.inf, -np.inf, np.inf]]))
        ceilings.append(max(lines))
    rectangles = np.vstack(regions)
    finest = min((level.grid for level in levels), key=lambda grid: grid.step)
    grid = replace(finest, edges=np.unique(np.concatenate([level.grid.edges for level in levels])))
    link = Link(block, statement, grid)
    binaries = _choose_one(block, max(len(rectangles), 1))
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
        link.limit_length(binaries[:-1], points[:-1, 0], points[:-1, 3])
    if not isinstance(statement.rhs, float):
        most = pyo.quicksum(
            c / statement.scale * b for c, b in zip(ceilings, binaries, strict=True)
        )
        block.ceiling = pyo.Constraint(expr=statement.rhs / statement.scale <= most)


def _choose_one(block: Any, count: int) -> list[Any]:
    few = count <= _MOST_BINARIES
    block.Delta = pyo.Var(range(count), within=pyo.Binary if few else pyo.UnitInterval)
    pieces = list(block.Delta.values())
    block.guarantee = pyo.Constraint(expr=pyo.quicksum(pieces) == 1)
    if not few:
        # Presolve takes quadratic time on one long choice. Lay the pieces out as a table, and
        # let binaries pick a row and a column.
        side = math.isqrt(count - 1) + 1
        lines = [pieces[k : k + side] for k in range(0, count, side)]
        lines += [pieces[k::side] for k in range(side)]
        block.pick = pyo.Var(range(len(lines)), within=pyo.Binary)
        block.pick_row = pyo.Constraint(range(len(lines)))
        for k, line in enumerate(lines):
            block.pick_row[k] = pyo.quicksum(line) == block.pick[k]
    return pieces


def _range(end: Any, when_open: float) -> Range:
    end = when_open if end is None else end
    return (end, end) if isinstance(end, float) else ANYWHERE


def _needs_line(statement: Statement, level: Level) -> bool:
    """Whether x- = x+ is feasible in places that no rectangle covers."""
    terms, rectangles = list(statement.terms.values()), level.rectangles
    if len(statement.ends) < 2 or not point_windows_hold(terms, level.rhs):
        return False
    starts, stops = rectangles[:, ::2].max(axis=1), rectangles[:, 1::2].min(axis=1)
    covered = -np.inf
    for start, stop in sorted(zip(starts.tolist(), stops.tolist(), strict=True)):
        if start <= covered:
            covered = max(covered, stop)
    return covered < np.inf
