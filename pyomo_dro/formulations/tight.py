"""The formulation that gives away nothing at a grid point.

Delta[end, place] is 1 if the end is at or before that place. Place 2k + 1 is grid point k, and
place 2k is the cell before it. An end has only the places that the signs of the terms need.
b[sign, i, j] says whether terms of that sign count the stretch from point i to point j.
"""

import itertools
from typing import Any

import pyomo.environ as pyo

from pyomo_dro.formulations.dual import add_dual
from pyomo_dro.formulations.link import Link
from pyomo_dro.formulations.overhang import DOWN, UP
from pyomo_dro.formulations.statement import Statement
from pyomo_dro.region.grid import Grid

_SMALL_GRID = 100


def build(block: Any, statement: Statement, grid: Grid) -> None:
    link = Link(block, statement, grid)
    block.Delta = pyo.Var(pyo.Any, within=pyo.Binary, dense=False)
    block.b = pyo.Var(pyo.Any, bounds=(0, 1), dense=False)
    block.ladder = pyo.Constraint(pyo.Any)
    block.b_row = pyo.Constraint(pyo.Any)
    signs = {term.sign for term in statement.terms.values()}
    for end in statement.ends:
        sides = sorted(sign * (UP if end == "x_minus" else DOWN) for sign in signs)
        _add_end(block, link, end, sides, len(grid.edges))

    def minus(place: int) -> Any:
        return 1 if statement.x_minus is None else block.Delta["x_minus", place]

    def plus(place: int) -> Any:
        return 0 if statement.x_plus is None else block.Delta["x_plus", place]

    def indicator(sign: int, start: int, stop: int, _cell: int) -> Any:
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

    add_dual(block, statement, grid, indicator)
    if len(statement.ends) == 2:
        _count_point_windows(block, statement, grid)
        if len(signs) == 2 and len(grid.edges) > _SMALL_GRID:
            # Implied by x- <= x+, but they halve the solve time. Small models go without, to fit
            # free licences.
            places = range(2 * len(grid.edges))
            block.in_order = pyo.Constraint(places)
            for place in places:
                block.in_order[place] = plus(place) <= minus(place)


def _add_end(block: Any, link: Link, end: str, sides: list[int], points: int) -> None:
    for side in sides:
        # after[k] is 1 if the upper limit lies after point k, or the lower one at or after it.
        after = [1 - block.Delta[end, 2 * k + (side == UP)] for k in range(points)]
        past = after[:-1] if side == UP else after[1:]
        widths = link.widths.tolist()
        position = pyo.quicksum(w * p for w, p in zip(widths, past, strict=True) if w)
        link.limit(end, side, position, past.__getitem__, after[-1] if side == UP else 1 - after[0])
    places = sorted(2 * k + (side == UP) for side in sides for k in range(points))
    for place, following in itertools.pairwise(places):
        block.ladder[end, place] = block.Delta[end, place] <= block.Delta[end, following]


def _count_point_windows(block: Any, statement: Statement, grid: Grid) -> None:
    """Mass can sit on x- = x+, so such a window must touch the cell on one of its sides."""
    points: set[int] = set()
    for term in statement.terms.values():
        adversary = term.adversaries[0]
        if term.sign < 0 and adversary.envelope is None:
            first, last = grid.edges.searchsorted(adversary.support)
            points.update(range(first + 1, last))
    if points:
        block.point_window = pyo.Constraint(sorted(points))
        for k in points:
            block.point_window[k] = (
                block.Delta["x_plus", 2 * k + 1] <= block.Delta["x_minus", 2 * k]
            )
