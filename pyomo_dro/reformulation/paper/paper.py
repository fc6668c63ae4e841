"""The paper's systems (29) to (31), in their sparse forms (32) and (33).

Delta[end, k] is 1 if the end lies in cell k; cells -1 and N stretch out to the bounds of x.
b[1, k] and b[-1, k] say whether positive and negative terms count cell k.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.reformulation.paper.multipliers import add_dual, needs_infinity
from pyomo_dro.reformulation.regions.expansion import Expansion, grid_of, widened
from pyomo_dro.reformulation.regions.link import Link
from pyomo_dro.reformulation.regions.overhang import DOWN, UP
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer.block import BlockWriter
from pyomo_dro.sets.scalar.region.grid import DUAL_CELLS


@dataclass(frozen=True, eq=False)
class Cells(Expansion):
    edges: Floats

    def set_binaries(self, block: Block, statement: WindowStatement) -> None:
        lo, hi = widened(statement, self.edges, cells=2)
        first = int(np.searchsorted(self.edges, lo)) - 1 if lo > -np.inf else -np.inf
        last = int(np.searchsorted(self.edges, hi, side="right")) - 1 if hi < np.inf else np.inf
        for (end, cell), binary in block.Delta.items():
            binary.set_value(int(cell == (first if end == "x_minus" else last)))
        for (sign, cell), binary in block.b.items():
            margin = 2 if sign > 0 else -1
            binary.set_value(int(first + margin <= cell <= last - margin))
        for (end, cell), binary in getattr(block, "b_side", {}).items():
            binary.set_value(int(first - 1 <= cell if end == "x_minus" else cell <= last + 1))


def write_paper(writer: BlockWriter, statement: WindowStatement) -> Cells:
    # The rows look two cells past an end, and must find them beside each support.
    grid = grid_of(statement, DUAL_CELLS, pad=2)
    last = len(grid.edges) - 1
    cells = range(-1, last + 1)
    signs = sorted({term.sign for term in statement.terms})
    block, link = writer.block, Link(writer, statement, grid)
    block.Delta = pyo.Var(list(statement.ends), cells, within=pyo.Binary)
    block.b = pyo.Var(signs, cells, within=pyo.Binary)
    block.one_cell = pyo.Constraint(list(statement.ends))
    for end in statement.ends:
        binaries = [block.Delta[end, k] for k in cells]
        block.one_cell[end] = pyo.quicksum(binaries) == 1
        # A positive term only fears a window that is smaller than Delta says.
        inwards = UP if end == "x_minus" else DOWN
        for side in (sign * inwards for sign in signs):
            link.choose(
                end, side, list(map(writer.linear, binaries)), np.array(cells) + (side == UP)
            )

    block.b_row = pyo.Constraint(pyo.Any)
    sweeps = {end: cells if end == "x_minus" else cells[::-1] for end in statement.ends}
    if 1 in signs:
        _count_inside(block, sweeps)
    if -1 in signs:
        _count_near(block, sweeps, cells)
    add_dual(writer, statement, grid, lambda sign, _start, _stop, cell: block.b[sign, cell])
    return Cells(grid.step, grid.edges, is_empty=needs_infinity(statement))


def _count_inside(block: Block, sweeps: dict[str, range]) -> None:
    """Add the rows (32), by which b can only rise two cells inside an end."""
    for end, sweep in sweeps.items():
        for k, cell in enumerate(sweep):
            most = block.b[1, sweep[k - 1]] + block.Delta[end, sweep[k - 2]] if k >= 2 else 0
            block.b_row[1, end, cell] = block.b[1, cell] <= most


def _count_near(block: Block, sweeps: dict[str, range], cells: range) -> None:
    """Add the rows (33), by which b must be 1 from one cell outside each end."""
    block.b_side = pyo.Var(list(sweeps), cells, within=pyo.Binary)
    for end, sweep in sweeps.items():
        for k, cell in enumerate(sweep):
            least = block.b_side[end, sweep[k - 1]] if k else block.Delta[end, cell]
            if k + 1 < len(sweep):
                least += block.Delta[end, sweep[k + 1]]
            block.b_row[-1, end, cell] = block.b_side[end, cell] >= least
    for cell in cells:
        both = sum(block.b_side[end, cell] - 1 for end in sweeps) + 1
        block.b_row[-1, "both", cell] = block.b[-1, cell] >= both
