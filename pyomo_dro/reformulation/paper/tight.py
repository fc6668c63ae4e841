"""The formulation that gives away nothing at a grid point.

Delta[end, place] is 1 if the end is at or before that place. Place 2k + 1 is grid point k, and
place 2k is the cell before it. An end has only the places that the signs of the terms need.
b[sign, i, j] says whether terms of that sign count the stretch from point i to point j.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.expressions import unshared
from pyomo_dro.common.pyomo_tools.types import Block, Expression
from pyomo_dro.reformulation.paper.multipliers import add_dual, needs_infinity
from pyomo_dro.reformulation.regions.expansion import Expansion, grid_of, widened
from pyomo_dro.reformulation.regions.link import Link
from pyomo_dro.reformulation.regions.overhang import DOWN, UP
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer.block import BlockWriter
from pyomo_dro.sets.scalar.region import only_sign, sum_range
from pyomo_dro.sets.scalar.region.grid import DUAL_CELLS, Grid
from pyomo_dro.sets.scalar.region.steps.fitted import FittedGrid, fitted_grid, sweep_grid

_SMALL_GRID = 100


@dataclass(frozen=True, eq=False)
class CumulativeBinaries(Expansion):
    edges: Floats
    corners: Floats | None

    def set_binaries(self, block: Block, statement: WindowStatement) -> None:
        window = widened(statement, self.edges, cells=1)
        if self.corners is not None and self.corners.size:
            # Each end may overshoot a corner as far as it likes.
            sign, ends = only_sign(statement.terms), np.array(statement.window())[:, None]
            with np.errstate(invalid="ignore"):
                short = np.nan_to_num(sign * (self.corners - ends) * [[-1], [1]], posinf=0)
            window = self.corners[:, short.clip(0).sum(axis=0).argmin()].tolist()
        for (end, place), binary in block.Delta.items():
            x, point = window[end == "x_plus"], self.edges[place // 2]
            binary.set_value(int(x <= point if place % 2 else x < point))
        if block.component("enforced") is not None:
            block.enforced.set_value(1)


def is_fitted(statement: WindowStatement) -> bool:
    """Return whether the grid is fitted to the rhs, and is neither delta's nor the default one."""
    is_known = not pyo.is_potentially_variable(statement.rhs)
    return statement.delta is None and is_known and bool(statement.terms)


def _grid(statement: WindowStatement) -> FittedGrid:
    """Return the grid. That of a Param is also fitted to the levels of a sweep."""
    if not is_fitted(statement):
        return FittedGrid(grid_of(statement, DUAL_CELLS), None)
    fit = fitted_grid if isinstance(statement.rhs, float) else sweep_grid
    return fit(statement.inequality, *statement.ranges, statement.whole)


def write_tight(writer: BlockWriter, statement: WindowStatement) -> CumulativeBinaries:
    """Write the duals, and the binaries that tie them to the ends."""
    grid, corners, excluded = _grid(statement)
    places = 2 * len(grid.edges)
    block, link = writer.block, Link(writer, statement, grid)
    block.Delta = pyo.Var(pyo.Any, within=pyo.Binary, dense=False)
    block.b = pyo.Var(pyo.Any, bounds=(0, 1), dense=False)
    block.ladder = pyo.Constraint(pyo.Any)
    block.b_row = pyo.Constraint(pyo.Any)
    signs = {term.sign for term in statement.terms}
    for end in statement.ends:
        sides = sorted(sign * (UP if end == "x_minus" else DOWN) for sign in signs)
        _add_end(writer, link, end, sides, len(grid.edges))

    def before(end: str, place: int) -> Expression:
        return block.Delta[end, place] if 0 <= place < places else int(place > 0)

    def minus(place: int) -> Expression:
        return 1 if statement.x_minus is None else before("x_minus", place)

    def plus(place: int) -> Expression:
        return 0 if statement.x_plus is None else before("x_plus", place)

    def indicator(sign: int, start: int, stop: int, _cell: int) -> Expression:
        key = sign, start, stop
        if key not in block.b:
            b = block.b[key]
            if sign < 0:
                block.b_row[(*key, 0)] = b >= minus(2 * stop) - plus(2 * start + 1)
            else:
                # Two differences are a tighter relaxation than b <= each end alone.
                block.b_row[(*key, 0)] = b <= minus(2 * start + 1) - plus(2 * start)
                if start < stop:
                    block.b_row[(*key, 1)] = b <= minus(2 * stop + 1) - plus(2 * stop)
        return block.b[key]

    total = add_dual(writer, statement, grid, indicator, tangents=is_fitted(statement))
    if corners is not None:
        _rule_out(block, statement, total, _short_of_corners(block, statement, grid, corners))
    elif excluded is not None:
        boxes = (
            minus(p1 - 1) - minus(p0 - 1) + plus(q1 - 1) - plus(q0 - 1)
            for p0, p1, q0, q1 in excluded.tolist()
        )
        _rule_out(block, statement, total, boxes)
    if len(statement.ends) == 2:
        _count_point_windows(block, statement, grid)
        if len(signs) == 2 and len(grid.edges) > _SMALL_GRID:
            # Implied by x- <= x+, but they halve the solve time. Small models go without, to fit
            # free licences.
            block.in_order = pyo.Constraint(range(places))
            for place in range(places):
                block.in_order[place] = plus(place) <= minus(place)
    is_empty = needs_infinity(statement) or (corners is not None and not corners.size)
    return CumulativeBinaries(grid.step, grid.edges, corners, is_empty=is_empty)


def _rule_out(
    block: Block, statement: WindowStatement, total: Expression, boxes: Iterable[Expression]
) -> None:
    """Say in the binaries alone which windows are feasible, which spares the solver its search.

    Each box is a sum that is 2 if both ends lie in it. These rows bind only while `guarantee`
    holds the sum up, so deactivating that still frees x.
    """
    floor = sum_range(statement.terms)[0] / statement.scale
    block.enforced = pyo.Var(within=pyo.Binary)
    block.corner = pyo.ConstraintList()
    needed = unshared(statement.rhs) / statement.scale - floor
    block.corner.add((total - floor) / needed <= block.enforced)
    for box in boxes:
        block.corner.add(block.enforced + box <= 2)


def _short_of_corners(
    block: Block, statement: WindowStatement, grid: Grid, corners: Floats
) -> Iterator[Expression]:
    sign = only_sign(statement.terms)

    def misses(end: str, corner: int) -> Expression:
        """Return an expression that is 1 if this end falls short of the corner."""
        x = corners[int(end == "x_plus"), corner]
        if end not in statement.ends or np.isinf(x):
            return 0
        is_upper = (end == "x_minus") == (sign > 0)
        before = block.Delta[end, 2 * int(np.searchsorted(grid.edges, x)) + is_upper]
        return 1 - before if is_upper else before

    # From one corner to the next, x- must give more and x+ less.
    count = corners.shape[1]
    for k in range(count + 1):
        plus = misses("x_plus", k - 1) if k else 1
        minus = misses("x_minus", k) if k < count else 1
        yield minus + plus


def _add_end(writer: BlockWriter, link: Link, end: str, sides: list[int], points: int) -> None:
    block = writer.block
    for side in sides:
        # after[k] is 1 if the upper limit lies after point k, or the lower one at or after it.
        after = [1 - writer.linear(block.Delta[end, 2 * k + (side == UP)]) for k in range(points)]
        past = after[:-1] if side == UP else after[1:]
        link.limit_by_cells(end, side, past, after[-1] if side == UP else 1 - after[0])
    places = sorted(2 * k + (side == UP) for side in sides for k in range(points))
    for place, following in itertools.pairwise(places):
        block.ladder[end, place] = block.Delta[end, place] <= block.Delta[end, following]


def _count_point_windows(block: Block, statement: WindowStatement, grid: Grid) -> None:
    """Mass can sit on x- = x+, so such a window must touch the cell on one of its sides."""
    points: set[int] = set()
    for term in statement.terms:
        if term.sign < 0 and term.family.has_atoms:
            start, end = term.family.support
            points.update(np.flatnonzero((start < grid.edges) & (grid.edges < end)).tolist())
    if points:
        block.point_window = pyo.Constraint(sorted(points))
        for k in points:
            block.point_window[k] = (
                block.Delta["x_plus", 2 * k + 1] <= block.Delta["x_minus", 2 * k]
            )
