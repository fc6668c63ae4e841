"""What the formulations share: the grid of a statement, and what a block keeps of its rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.sets.scalar.region import only_sign
from pyomo_dro.sets.scalar.region.grid import (
    CELL_LIMIT,
    DUAL_CELL_LIMIT,
    STEP_CELLS,
    Grid,
    default_grid,
    default_step,
    uniform_grid,
)
from pyomo_dro.tolerances import SOLVER_MISS


@dataclass(frozen=True, eq=False)
class Expansion:
    step: float
    is_empty: bool = field(default=False, kw_only=True)  # whether the rows accept no window

    def set_binaries(self, block: Block, statement: Any) -> None:
        """Choose the window of these rows that is next to the ends' present values."""


@dataclass(frozen=True, eq=False)
class Written(Expansion):
    """What a writer recorded of its rows."""

    doubts: tuple[str, ...] = ()  # what the user is warned of
    cone_rows: int | None = None  # as the writer counts them

    def set_binaries(self, block: Block, statement: Any) -> None:
        if (binaries := block.component("outside")) is not None:
            is_outside = statement.at_present().draws_outside(SOLVER_MISS)
            for draw, binary in binaries.items():
                binary.set_value(int(is_outside[draw]))


def step_of(statement: WindowStatement) -> float:
    """Return the delta, or what stands in for it where a region has no grid."""
    return statement.delta or default_step(statement.terms, STEP_CELLS)


def grid_of(statement: WindowStatement, cells: int, pad: int = 0) -> Grid:
    if statement.delta is None:
        return default_grid(statement.terms, cells, statement.given_ends, pad)
    most = CELL_LIMIT if statement.formulation == "frontier" else DUAL_CELL_LIMIT
    return uniform_grid(statement.terms, statement.delta, statement.given_ends, pad, most)


def widened(statement: WindowStatement, edges: Floats, cells: int) -> list[float]:
    """Return the present window, with each free end moved by what dual rows may lose.

    It moves to the safe side.
    """
    window = list(statement.window())
    sign = only_sign(statement.terms)
    for k, end in enumerate((statement.x_minus, statement.x_plus)):
        if sign and hasattr(end, "is_fixed") and not end.is_fixed():
            outwards = sign * (2 * k - 1)
            ordered = outwards * edges[::outwards]
            first = int(np.searchsorted(ordered, outwards * window[k]))
            if first < len(edges):
                window[k] = outwards * float(ordered[min(first + cells, len(edges) - 1)])
    return window
