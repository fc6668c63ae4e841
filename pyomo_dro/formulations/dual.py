"""The dual of each term's worst case, which "paper" and "tight" share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.formulations.statement import Statement
from pyomo_dro.region.grid import Grid
from pyomo_dro.worst_case.moments.adversary import Adversary
from pyomo_dro.worst_case.moments.dual_rows import SMALLEST_COEFFICIENT, Cells, safe_cells

# gdp.hull needs finite bounds. One that binds costs tightness, never safety.
_LARGEST_DUAL = 1e4

Indicator = Callable[[int, int, int, int], Any]  # (sign, start, stop, cell) -> b


def add_dual(block: Any, statement: Statement, grid: Grid, indicator: Indicator) -> None:
    """Add y, z, their rows, and the row `guarantee`. All weights are 1 or -1 until that row."""
    terms = statement.terms
    block.y = pyo.Var(pyo.Any, bounds=(0, _LARGEST_DUAL), dense=False)
    block.z = pyo.Var(pyo.Any, bounds=(0, _LARGEST_DUAL), dense=False)
    block.worth = pyo.Var(
        terms, bounds={k: (0, 1) if t.sign > 0 else (-1, 0) for k, t in terms.items()}
    )
    block.dual_row = pyo.Constraint(pyo.Any)
    block.dual_value = pyo.Constraint(pyo.Any)
    always = [block.dual_row, block.dual_value]
    if any(term.adversaries[0].limits for term in terms.values()):
        block.level = pyo.Var(pyo.Any, bounds=(-_LARGEST_DUAL, _LARGEST_DUAL), dense=False)
        block.level_row = pyo.Constraint(pyo.Any)
        always.append(block.level_row)
    for number, term in terms.items():
        for piece, adversary in enumerate(term.adversaries):
            cells = safe_cells(adversary, term.sign, grid)
            value = _add_piece(block, (number, piece), adversary, term.sign, cells, indicator)
            block.dual_value[number, piece] = block.worth[number] <= value

    # These rows can be met for any x, so gdp.bigm need not relax them. Relaxed by a large M,
    # they would leak through the integrality tolerance of the disjunct's indicator.
    block.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    for rows in always:
        block.BigM.set_value(rows, 0, expand=False)

    scale = statement.scale
    total = pyo.quicksum(abs(term.weight) / scale * block.worth[k] for k, term in terms.items())
    if not terms:
        block.nothing = total = pyo.Var(bounds=(0, 0))
    block.guarantee = pyo.Constraint(expr=total - statement.rhs / scale >= 0)


def _add_piece(
    block: Any,
    key: tuple[int, int],
    adversary: Adversary,
    sign: int,
    cells: Cells,
    indicator: Indicator,
) -> Any:
    """Add the rows of one adversary, and return its dual objective."""

    def y(number: int) -> Any:
        return block.y[(*key, number)]

    value = [y(1), -y(2)]
    shared = [(-1.0, y(1)), (1.0, y(2))]
    varying: list[tuple[Any, Any]] = []  # a coefficient per place and end, and its variable
    if adversary.mean_limit is not None:
        value += [-_kept(adversary.mean_limit) * y(k) for k in (3, 4)]
        varying += [(cells.first, y(3)), (-cells.first, y(4))]
    if adversary.second_limit is not None:
        value.append(-_kept(adversary.second_limit) * y(5))
        varying.append((cells.second, y(5)))
    levels = _add_limits(block, key, adversary, value) if adversary.limits else None

    columns = [(np.where(abs(c) < SMALLEST_COEFFICIENT, 0, c).tolist(), v) for c, v in varying]
    one_end = (cells.first[:, 0] == cells.first[:, -1]) | (not varying)
    places = zip(cells.start.tolist(), cells.stop.tolist(), cells.cell.tolist(), strict=True)
    for k, (start, stop, cell) in enumerate(places):
        row = [(sign, indicator(sign, start, stop, cell)), *shared]
        if cells.cap is not None:
            z = block.z[(*key, cell)]
            row.append((1.0, z))
            value.append(-float(cells.cap[k]) * z)
        if levels is not None:
            row.append((1.0, levels[cells.zone[k]]))
        is_atom = cells.cap is None and cells.zone[k] % 2 == 0
        for end, name in enumerate(["atom" if is_atom else "left", "right"][: 2 - one_end[k]]):
            factors = row + [(values[k][end], variable) for values, variable in columns]
            body = pyo.quicksum(factor * variable for factor, variable in factors if factor)
            block.dual_row[(*key, cell, name)] = body >= 0
    return pyo.quicksum(value)


def _add_limits(block: Any, key: tuple[int, int], adversary: Adversary, value: list[Any]) -> Any:
    """Confidence set j gets y[6 + 2j] and y[7 + 2j]. `level` sums them per zone, for short rows."""
    changes: list[list[Any]] = [[] for _ in range(adversary.zone_count + 1)]
    limits = zip(*adversary.limit_zones, *adversary.limit_range, strict=True)
    for j, (start, stop, p_min, p_max) in enumerate(limits):
        for offset, direction, bound in ((6, -1, float(p_min)), (7, 1, _kept(float(p_max)))):
            if bound > 0 if direction < 0 else bound < 1:
                price = direction * block.y[(*key, offset + 2 * j)]
                value.append(-bound * price)
                changes[start].append(price)
                changes[stop].append(-price)
    levels, level = [], 0
    for zone, change in enumerate(changes[:-1]):
        if change:
            before, level = level, block.level[(*key, zone)]
            block.level_row[(*key, zone)] = level == before + pyo.quicksum(change)
        levels.append(level)
    return levels


def _kept(limit: float) -> float:
    """Round a limit up, so that no solver drops it."""
    return max(limit, SMALLEST_COEFFICIENT) if limit > 0 else 0.0
