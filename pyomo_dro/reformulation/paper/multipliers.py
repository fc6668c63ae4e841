"""The dual of each term's worst case, which "paper" and "tight" share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.types import Block, Expression, Variable
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer.block import BlockWriter
from pyomo_dro.reformulation.writer.guarantee import never_relax
from pyomo_dro.sets.scalar.ambiguity.sets import term_of
from pyomo_dro.sets.scalar.region import is_monotone, polygon_region
from pyomo_dro.sets.scalar.region.grid import DUAL_CELL_LIMIT, Grid
from pyomo_dro.sets.scalar.worst_case.family import DualRows
from pyomo_dro.tolerances import SMALLEST_COEFFICIENT

# gdp.hull needs finite bounds. One that binds costs tightness, never safety.
_LARGEST_DUAL = 1e4

Indicator = Callable[[int, int, int, int], Expression]  # (sign, start, stop, cell) -> b


def add_dual(
    writer: BlockWriter,
    statement: WindowStatement,
    grid: Grid,
    indicator: Indicator,
    tangents: bool = False,
) -> Expression:
    """Add y, z, their rows, and the row of the rhs. Returns the sum that stands in that row.

    All weights are 1 or -1 until there.
    """
    _require_size(statement, grid)
    block = writer.block
    terms = {k: term_of(*pair) for k, pair in enumerate(statement.pairs) if pair[0]}
    block.y = pyo.Var(pyo.Any, bounds=(0, _LARGEST_DUAL), dense=False)
    block.z = pyo.Var(pyo.Any, bounds=(0, _LARGEST_DUAL), dense=False)
    block.worth = pyo.Var(
        list(terms), bounds={k: (0, 1) if t.sign > 0 else (-1, 0) for k, t in terms.items()}
    )
    block.dual_row = pyo.Constraint(pyo.Any)
    block.dual_value = pyo.Constraint(pyo.Any)
    always = [block.dual_row, block.dual_value]
    for number, term in terms.items():
        for piece, rows in enumerate(
            term.family.dual_rows(term.sign, grid.edges, grid.guard, tangents)
        ):
            if rows.limits and block.component("offset") is None:
                block.offset = pyo.Var(pyo.Any, bounds=(-_LARGEST_DUAL, _LARGEST_DUAL), dense=False)
                block.offset_row = pyo.Constraint(pyo.Any)
                always.append(block.offset_row)
            value = _add_piece(block, (number, piece), term.sign, rows, indicator)
            block.dual_value[number, piece] = block.worth[number] <= value

    for rows in always:
        never_relax(block, rows)

    scale = statement.scale
    total = pyo.quicksum(abs(term.weight) / scale * block.worth[k] for k, term in terms.items())
    total = total if terms else writer.expression(writer.zero())
    lack = writer.linear(statement.rhs) / scale - writer.linear(total)
    writer.add_level(1 - writer.zero() if needs_infinity(statement) else lack)
    return total


def _require_size(statement: WindowStatement, grid: Grid) -> None:
    """Refuse too many cells. Each term has rows for those of all other terms too."""
    cells = sum(
        family.convex_sets * int(np.ptp(np.searchsorted(grid.edges, family.support)))
        for _, family in statement.terms
    )
    if cells > 1.1 * DUAL_CELL_LIMIT:  # a delta has been checked before, without breaks and tails
        raise refusal(
            "formulation",
            statement.formulation,
            f"needs rows for {cells:,} cells of these terms, past the limit of "
            f"{DUAL_CELL_LIMIT:,}; use formulation='frontier', a larger delta or fewer terms",
        )


def needs_infinity(statement: WindowStatement) -> bool:
    """Return whether no finite window reaches a constant rhs.

    Dual rows far out would come within a solver's tolerance of it all the same.
    """
    terms, rhs = statement.terms, statement.rhs
    is_open = any(math.isinf(family.support[1] - family.support[0]) for _, family in terms)
    if not (is_open and isinstance(rhs, float) and is_monotone(terms, *statement.ranges)):
        return False
    return polygon_region(statement.inequality, *statement.ranges).is_empty


def _add_piece(
    block: Block, key: tuple[int, int], sign: int, rows: DualRows, indicator: Indicator
) -> Any:
    """Add the rows of one convex set, and return its dual objective."""

    def y(number: int) -> Variable:
        return block.y[(*key, number)]

    value = [y(1), -y(2)]
    shared = [(-1.0, y(1)), (1.0, y(2))]
    moments: list[tuple[int, float, Variable]] = []  # which moment, its sign, and its multiplier
    if rows.mean_limit is not None:
        value += [-_kept(rows.mean_limit) * y(k) for k in (3, 4)]
        moments += [(0, 1, y(3)), (0, -1, y(4))]
    if rows.second_limit is not None:
        value.append(-_kept(rows.second_limit) * y(5))
        moments.append((1, 1, y(5)))
    offsets = _add_limits(block, key, rows, value) if rows.limits else None

    def add_row(index: tuple[Any, ...], row: list[tuple[float, Expression]], point: Any) -> None:
        factors = row + [(side * point[moment], variable) for moment, side, variable in moments]
        body = pyo.quicksum(factor * variable for factor, variable in factors if factor)
        block.dual_row[(*key, *index)] = body >= 0

    points = np.stack([rows.first, rows.second], axis=-1)
    points = np.where(abs(points) < SMALLEST_COEFFICIENT, 0, points).tolist()
    caps = [[]] * len(points) if rows.cap is None else rows.cap.tolist()
    names = ["left", "middle", "right"] if rows.first.shape[1] == 3 else ["left", "right"]
    places = zip(rows.start.tolist(), rows.stop.tolist(), rows.cell.tolist(), strict=True)
    for k, (start, stop, cell) in enumerate(places):
        row = [(sign, indicator(sign, start, stop, cell)), *shared]
        if offsets is not None:
            row.append((1.0, offsets[rows.zone[k]]))
        is_one_row = not moments or points[k][0] == points[k][-1]
        for j, name in enumerate(names[: 1 if is_one_row else None]):
            z = []
            if caps[k]:
                has_own_cap = j > 0 and len(caps[k]) > 1
                z = [(1.0, block.z[(*key, cell, name) if has_own_cap else (*key, cell)])]
                if j < len(caps[k]):
                    value.append(-(min(sum(caps[k]), 1) if is_one_row else caps[k][j]) * z[0][1])
            is_atom = rows.cap is None and rows.zone[k] % 2 == 0
            add_row((cell, "atom" if is_atom else name), row + z, points[k][j])
    for ray in rows.rays:
        add_row((int(ray[0]), "ray"), [], ray)
    return pyo.quicksum(value)


def _add_limits(
    block: Block, key: tuple[int, int], rows: DualRows, value: list[Expression]
) -> list[Expression]:
    """Confidence set j gets y[6 + 2j] and y[7 + 2j]. `offset` sums them for short rows."""
    zones = max(int(rows.zone.max()), *(stop for _, stop, _, _ in rows.limits)) + 1
    changes: list[list[Expression]] = [[] for _ in range(zones)]
    for j, (start, stop, p_min, p_max) in enumerate(rows.limits):
        for number, direction, bound in ((6, -1, p_min), (7, 1, _kept(p_max))):
            if bound > 0 if direction < 0 else bound < 1:
                price = direction * block.y[(*key, number + 2 * j)]
                value.append(-bound * price)
                changes[start].append(price)
                changes[stop].append(-price)
    offsets, offset = [], 0
    for zone, change in enumerate(changes[: int(rows.zone.max()) + 1]):
        if change:
            before, offset = offset, block.offset[(*key, zone)]
            block.offset_row[(*key, zone)] = offset == before + pyo.quicksum(change)
        offsets.append(offset)
    return offsets


def _kept(limit: float) -> float:
    """Round a limit up, so that no solver drops it."""
    return max(limit, SMALLEST_COEFFICIENT) if limit > 0 else 0.0
