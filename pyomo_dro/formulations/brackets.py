"""The two regions, one safe and one optimistic, between which `solve` holds a block's true one."""

import bisect
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_dro.formulations.expansion import grid_of
from pyomo_dro.region.feasibility import Inequality, sum_range, worst_sum
from pyomo_dro.region.grid import default_step, refined
from pyomo_dro.region.polygons.constant import STEP_CELLS, TOLERANCE, is_monotone, polygon_region
from pyomo_dro.region.polygons.curve import curve_region
from pyomo_dro.region.steps import boxes
from pyomo_dro.region.steps.fitted import DUAL_CELLS
from pyomo_dro.region.union import ANYWHERE, Region
from pyomo_dro.statements import Statement, bounds_of

_FIRST_CELLS = 1000
_MOST_CELLS = 15_000  # no halving of every cell past this
_FIRST_LEVELS = 9
_FINEST_TOLERANCE = 1e-6


class Point(NamedTuple):
    x_minus: float
    x_plus: float
    rhs: float


class Cutoffs(NamedTuple):
    """What the rest of the model allows of any solution that is worth finding."""

    least_rhs: float = -math.inf
    least_minus: float = -math.inf
    most_plus: float = math.inf
    most_length: float = math.inf


class Polygons:
    """For a region with one boundary. Both sides are traced to a tolerance, which shrinks."""

    def __init__(self, statement: Statement, gap: float) -> None:
        self._statement, self.step = statement, default_step(statement.terms, STEP_CELLS)
        self._tolerance = min(max(gap / 3, TOLERANCE / 4), 4 * TOLERANCE)

    def region(self, optimistic: bool) -> Region:
        statement, tolerance = self._statement, self._tolerance
        if isinstance(statement.rhs, float):
            whole = (False, False) if optimistic else statement.whole
            return polygon_region(
                statement.inequality, *statement.ranges, tolerance, optimistic, whole
            )
        floor, top = sum_range(statement.terms)
        span = tuple(np.clip(bounds_of(statement.rhs), floor, top).tolist())
        return curve_region(statement.terms, *statement.ranges, span, tolerance, optimistic)

    def refine(self, points: list[Point], stalled: bool, excess: float) -> bool:
        """`excess` is how many times too large the gap is. False if nothing changes."""
        before = self._tolerance
        self._tolerance = max(before / min(max(2 * excess, 2), 8), _FINEST_TOLERANCE)
        return bool(points) and self._tolerance < before


class Steps:
    """For any region: steps on a grid that is refined near the solutions.

    A variable rhs is cut into levels. Between two, a safe rhs is rounded up and an optimistic one
    down. Each level keeps the grid it had when a solution last came near, so far ones stay cheap.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement, self.cutoffs = statement, Cutoffs()
        self._terms = statement.terms
        self.grid = grid_of(statement, DUAL_CELLS)
        if len(self.grid.edges) > _FIRST_CELLS:
            self.grid = grid_of(replace(statement, delta=None), DUAL_CELLS)
        low, high = bounds_of(statement.rhs)
        if low < high:
            floor, top = sum_range(self._terms)
            low, high = max(low, floor), max(low, floor, min(high, top))
        self._grids = dict.fromkeys(np.linspace(low, high, _FIRST_LEVELS).tolist(), self.grid)

    @property
    def step(self) -> float:
        return self.grid.step

    def region(self, optimistic: bool) -> Region:
        values = sorted(self._grids)
        ceilings = [*values[1:], values[-1]] if optimistic else values
        cutoffs, regions = self.cutoffs, []
        for value, ceiling in zip(values, ceilings, strict=True):
            if ceiling >= cutoffs.least_rhs or value == values[-1]:
                grid, inequality = self._grids[value], [Inequality(self._terms, value)]
                found = boxes.feasible_region(
                    inequality, grid.edges, *self._statement.ranges, optimistic
                )
                minus, plus = found[:, 1] + grid.step / 1000, found[:, 2] - grid.step / 1000
                fits = (minus >= cutoffs.least_minus) & (plus <= cutoffs.most_plus)
                fits &= plus - minus <= cutoffs.most_length
                regions.append(
                    Region.of_boxes(found[fits], ceiling, boxes.point_windows_hold(inequality))
                )
        return Region.union(regions)

    def refine(self, points: list[Point], stalled: bool, excess: float) -> bool:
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
            grid_error = below - worst_sum(self._terms, min(points[0][:2]), points[0].x_plus)
            level_error = points[0].rhs - below
        everywhere = stalled and grid_error > level_error / 2
        if everywhere and cells > _MOST_CELLS:
            return False
        near = [x for point in points for x in point[:2] if math.isfinite(x)]
        self.grid = refined(self.grid, self._terms, near, everywhere)

        span = 4 if stalled else 1
        nearby = values[max(min(above) - span - 1, 0) : max(above) + span + 1]
        fine_enough = max(grid_error / 2, level_error / 2, 10 * noise)
        for low, high in zip(nearby, [*nearby[1:], nearby[-1]], strict=True):
            parts = 1 if high - low <= fine_enough else 4 if high == values[above[0]] else 2
            self._grids.update({low + (high - low) * k / parts: self.grid for k in range(parts)})
        return len(self.grid.edges) > cells or len(self._grids) > len(values)


def approximation_of(statement: Statement, gap: float) -> Polygons | Steps:
    terms, ranges = statement.terms, statement.ranges
    if isinstance(statement.rhs, float):
        is_traced = is_monotone(terms, *ranges)
    else:
        is_traced = bool(terms) and ranges.count(ANYWHERE) == 1
    return Polygons(statement, gap) if is_traced else Steps(statement)
