"""The grid on which `solve` writes a block, and the levels that stand in for a variable rhs."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_dro.certificate import certify
from pyomo_dro.formulations.build import grid_of
from pyomo_dro.formulations.frontier import Level, region_of
from pyomo_dro.formulations.statement import Statement, bounds_of
from pyomo_dro.region.grid import refined

_FIRST_CELLS = 1000
_MOST_CELLS = 15_000  # no halving of every cell past this
_FIRST_LEVELS = 9


class Point(NamedTuple):
    x_minus: float
    x_plus: float
    rhs: float


class Room(NamedTuple):
    """What the rest of the model allows of any solution that is worth finding."""

    least_rhs: float = -math.inf
    least_minus: float = -math.inf
    most_plus: float = math.inf
    most_length: float = math.inf


class Mesh:
    """Between two levels, a safe rhs is rounded up to the higher and an optimistic one down.

    Each level keeps the grid it had when a solution last came near it, so far ones stay cheap.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement, self.room = statement, Room()
        self._terms = list(statement.terms.values())
        coarse = replace(statement, formulation="tight")
        self.grid = grid_of(coarse)
        if len(self.grid.edges) > _FIRST_CELLS:
            self.grid = grid_of(replace(coarse, delta=None))
        low, high = bounds_of(statement.rhs)
        if low < high:
            low = max(low, sum(min(term.weight, 0) for term in self._terms))
            high = max(low, min(high, sum(max(term.weight, 0) for term in self._terms)))
        self._grids = dict.fromkeys(np.linspace(low, high, _FIRST_LEVELS).tolist(), self.grid)

    def levels(self, optimistic: bool) -> Iterator[Level]:
        values = sorted(self._grids)
        ceilings = [*values[1:], values[-1]] if optimistic else values
        room = self.room
        for value, ceiling in zip(values, ceilings, strict=True):
            if ceiling >= room.least_rhs or value == values[-1]:
                grid = self._grids[value]
                found = region_of(self._statement, value, grid, optimistic)
                minus, plus = found[:, 1] + grid.step / 1000, found[:, 2] - grid.step / 1000
                fits = (minus >= room.least_minus) & (plus <= room.most_plus)
                fits &= plus - minus <= room.most_length
                yield Level(value, grid, ceiling, found[fits])

    def refine(self, points: list[Point], stalled: bool) -> bool:
        """Refine around these solutions, the optimistic one first. False if nothing changes."""
        if not points:
            return False
        values, cells = sorted(self._grids), len(self.grid.edges)
        noise = 1e-5 * (values[-1] - values[0])  # solvers overshoot a level by less
        above = [min(bisect.bisect_left(values, p.rhs - noise), len(values) - 1) for p in points]
        grid_error, level_error = 1.0, 0.0
        if len(values) > 1:
            # The optimistic rhs exceeds what its window is worth for these two reasons.
            below = values[max(above[0] - 1, 0)]
            grid_error = below - certify(self._statement.pairs, *points[0][:2], 0.0).margin
            level_error = points[0].rhs - below
        everywhere = stalled and grid_error > level_error / 2
        if everywhere and cells > _MOST_CELLS:
            return False
        near = [x for point in points for x in point[:2] if math.isfinite(x)]
        self.grid = refined(self.grid, self._terms, near, everywhere)

        reach = 4 if stalled else 1
        nearby = values[max(min(above) - reach - 1, 0) : max(above) + reach + 1]
        fine_enough = max(grid_error / 2, level_error / 2, 10 * noise)
        for low, high in zip(nearby, [*nearby[1:], nearby[-1]], strict=True):
            parts = 1 if high - low <= fine_enough else 4 if high == values[above[0]] else 2
            self._grids.update({low + (high - low) * k / parts: self.grid for k in range(parts)})
        return len(self.grid.edges) > cells or len(self._grids) > len(values)
