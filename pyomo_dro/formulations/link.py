"""The rows that tie x- and x+ to the grid point that the binaries choose."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro._checks import Indices
from pyomo_dro.formulations.reach import DOWN, UP, WIDE, Reach, gears_for
from pyomo_dro.formulations.statement import Statement
from pyomo_dro.worst_case.cells import SMALLEST_COEFFICIENT
from pyomo_dro.worst_case.grid import Grid


class Link:
    """Writes each row in grid steps from a local origin, so that it is the same in any units."""

    def __init__(self, block: Any, statement: Statement, grid: Grid) -> None:
        self._block, self._statement, self._grid = block, statement, grid
        widths = np.diff(grid.edges) / grid.step
        self._wide = {int(k): float(widths[k]) for k in np.flatnonzero(widths > WIDE)}
        # Wide cells, such as the gap between two supports, are added by `_stride`.
        self.widths = np.where((widths > WIDE) | (widths < SMALLEST_COEFFICIENT), 0, widths)
        # Far from 0, a row in steps would ask for more digits than a float has.
        coarsest = 1e7 * float(np.spacing(np.abs(grid.edges).max()))
        self._unit = max(grid.step, 2.0 ** math.ceil(math.log2(coarsest or 1e-300)))
        block.link = pyo.Constraint(pyo.Any)

    def order(self) -> None:
        """x- <= x+."""
        ends = list(self._statement.ends.values())
        if len(ends) == 2 and any(pyo.is_potentially_variable(end) for end in ends):
            self._block.order = pyo.Constraint(expr=(ends[1] - ends[0]) / self._unit >= 0)
        elif len(ends) == 2:
            # A row of Params alone cannot be written, so it gets a variable.
            self._block.length = pyo.Var(bounds=(0, 1))
            self._block.order = pyo.Constraint(
                expr=self._block.length <= (ends[1] - ends[0]) / self._unit
            )

    def limit(
        self, end: str, side: int, position: Any, past: Callable[[int], Any], outside: Any
    ) -> None:
        """Keep an end under (UP) or over (DOWN) the chosen point.

        `position` sums `widths` up to that point, and `past(k)` is 1 if it lies after cell k.
        `outside` is 1 if there is no limit on this side; None if that cannot be chosen.
        """
        edges, step = self._grid.edges, self._grid.step
        for k, width in self._wide.items():
            # The relay can only hold a stride back, so a lower limit counts the gaps not passed.
            gap = past(k) if side == UP else 1 - past(k)
            stride = self._stride((end, side, k), gap, gears_for(width))
            position += side * width / math.prod(gears_for(width)) * stride + width * (side == DOWN)
        if outside is not None:
            position += side * self._beyond(end, side, outside)
        x = self._statement.ends[end]
        row = side * ((x - float(edges[0])) / self._unit - position * (step / self._unit))
        self._block.link[end, "at_most" if side == UP else "at_least"] = row <= 0

    def choose(self, end: str, side: int, binaries: Sequence[Any], points: Indices) -> None:
        """`limit` for binaries of which one is 1. A point index off the grid means no limit."""
        last = len(self._grid.edges) - 1
        free = (points < 0) | (points > last)
        if free.all():
            return
        points = np.clip(points, 0, last)

        def total(chosen: Any) -> Any:
            return pyo.quicksum(binaries[k] for k in np.flatnonzero(chosen).tolist())

        places = np.r_[0, np.cumsum(self.widths)][points].tolist()
        position = pyo.quicksum(p * b for p, b in zip(places, binaries, strict=True) if p)
        self.limit(
            end, side, position, lambda k: total(points > k), total(free) if free.any() else None
        )

    def collapse(self, switch: Any) -> None:
        """Force x- = x+ where `switch` is 1."""
        edges, step, ends = self._grid.edges, self._grid.step, self._statement.ends
        span = float(edges[-1] - edges[0]) / step
        gears = gears_for(span)
        longest = span / math.prod(gears) * self._stride(("length", UP, "grid"), 1 - switch, gears)
        longest += self._beyond("x_minus", DOWN, 1 - switch, "length")
        longest += self._beyond("x_plus", UP, 1 - switch, "length")
        length = (ends["x_plus"] - ends["x_minus"]) / self._unit
        self._block.link["length", "at_most"] = length - longest * (step / self._unit) <= 0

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
