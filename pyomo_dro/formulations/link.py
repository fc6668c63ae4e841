"""The rows that tie x- and x+ to the grid point that the binaries choose."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro._arrays import Flags, Floats, Indices
from pyomo_dro.formulations.overhang import DOWN, UP, WIDE, Reach, disjuncts_around, gears_for
from pyomo_dro.formulations.statement import Statement
from pyomo_dro.region.grid import Grid
from pyomo_dro.worst_case.moments.dual_rows import SMALLEST_COEFFICIENT


class Link:
    """Gives each end a `position`, in grid steps from the first point, and keeps them in order.

    All other rows speak of positions, so a solver's tolerances mean the same in any units.
    """

    def __init__(self, block: Any, statement: Statement, grid: Grid) -> None:
        self._block, self._statement, self._grid = block, statement, grid
        widths = np.diff(grid.edges) / grid.step
        self._wide = {int(k): float(widths[k]) for k in np.flatnonzero(widths > WIDE)}
        # Wide cells, such as the gap between two supports, are added by `_stride`.
        self.widths = np.where((widths > WIDE) | (widths < SMALLEST_COEFFICIENT), 0, widths)
        # Far from 0, a row in steps would ask for more digits than a float has.
        coarsest = 1e7 * float(np.spacing(np.abs(grid.edges).max()))
        unit = max(grid.step, 2.0 ** math.ceil(math.log2(max(coarsest, 1e-300))))

        self._per_step = grid.step / unit
        self._position = {
            end: (x - float(grid.edges[0])) / unit for end, x in statement.ends.items()
        }
        if not disjuncts_around(block):
            # With x of size 1e-6, presolve needs a variable of its own. In a Disjunct, gdp.hull
            # would freeze that variable's bounds while those of x can still change.
            block.position = pyo.Var(list(statement.ends))
            block.locate = pyo.Constraint(list(statement.ends))
            for end, position in block.position.items():
                block.locate[end] = self._position[end] - self._per_step * position == 0
            self._position, self._per_step = block.position, 1.0
        elif not all(map(pyo.is_potentially_variable, self._position.values())):
            block.zero = pyo.Var(bounds=(0, 0))  # a row of numbers alone cannot be written
            self._position = {end: x + block.zero for end, x in self._position.items()}
        block.link = pyo.Constraint(pyo.Any)
        if len(statement.ends) == 2:
            block.order = pyo.Constraint(expr=self._length >= 0)

    @property
    def _length(self) -> Any:
        return self._position["x_plus"] - self._position["x_minus"]

    def limit(
        self, end: str, side: int, position: Any, past: Callable[[int], Any], outside: Any
    ) -> None:
        """Keep an end under (UP) or over (DOWN) the chosen point.

        `position` sums `widths` up to that point, and `past(k)` is 1 if it lies after cell k.
        `outside` is 1 if there is no limit on this side; None if that cannot be chosen.
        """
        for k, width in self._wide.items():
            # The relay can only hold a stride back, so a lower limit counts the gaps not passed.
            if side == UP:
                position += self._gap((end, side, k), past(k), width)
            else:
                position += width - self._gap((end, side, k), 1 - past(k), width)
        if outside is not None:
            position += side * self._beyond(end, side, outside)
        row = side * (self._position[end] - self._per_step * position)
        self._block.link[end, "at_most" if side == UP else "at_least"] = row <= 0

    def choose(self, end: str, side: int, binaries: Sequence[Any], points: Indices) -> None:
        """`limit` for binaries of which one is 1. A point index off the grid means no limit."""
        free = (points < 0) | (points >= len(self._grid.edges))
        if not free.all():
            position = _weighted(binaries, self._places(points))
            outside = _weighted(binaries, free) if free.any() else None
            self.limit(end, side, position, lambda k: _weighted(binaries, points > k), outside)

    def limit_length(self, binaries: Sequence[Any], first: Indices, last: Indices) -> None:
        """Keep x+ - x- within the chosen pair of points, and at 0 if no binary is 1."""
        longest = _weighted(binaries, self._places(last) - self._places(first))
        for k, width in self._wide.items():
            longest += self._gap(("length", UP, k), _weighted(binaries, last > k), width)
        outside = {("x_minus", DOWN): first < 0, ("x_plus", UP): last >= len(self._grid.edges)}
        for (end, side), free in outside.items():
            if free.any():
                longest += self._beyond(end, side, _weighted(binaries, free), "length")
        self._block.link["length", "at_most"] = self._length <= self._per_step * longest

    def _places(self, points: Indices) -> Floats:
        return np.r_[0, np.cumsum(self.widths)].take(points, mode="clip")

    def _gap(self, key: tuple[Any, ...], switch: Any, width: float) -> Any:
        """At most width * switch."""
        gears = gears_for(width)
        return width / math.prod(gears) * self._stride(key, switch, gears)

    def _beyond(self, end: str, side: int, outside: Any, label: str = "beyond") -> Any:
        name = f"{end}_reach_{'up' if side == UP else 'down'}"
        if self._block.component(name) is None:
            self._block.add_component(name, Reach(self._statement, end, side, self._grid))
        reach = self._block.component(name)
        return reach * self._stride((end, side, label), outside, reach.gears)

    def _stride(self, key: tuple[Any, ...], switch: Any, gears: list[int]) -> Any:
        """An integer that is at most prod(gears) * switch.

        A solver takes 1e-6 for 0, which times a large coefficient would move x by whole cells.
        Through a chain of integers, each a modest multiple of the last, it stays 0.
        """
        block, top = self._block, 1
        for level, gear in enumerate(gears):
            if block.component("stride") is None:
                block.stride = pyo.Var(pyo.Any, within=pyo.NonNegativeIntegers, dense=False)
                block.relay = pyo.Constraint(pyo.Any)
            top *= gear
            stride = block.stride[(*key, level)]
            stride.setub(top)
            block.relay[(*key, level)] = stride <= gear * switch
            switch = stride
        return switch


def _weighted(binaries: Sequence[Any], weights: Floats | Flags) -> Any:
    pairs = zip(weights.astype(float).tolist(), binaries, strict=True)
    return pyo.quicksum(weight * binary for weight, binary in pairs if weight)
