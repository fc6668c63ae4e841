"""The safe rows and the optimistic ones, between which `solve` holds a block's true constraint."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.regions.expansion import grid_of, step_of
from pyomo_dro.reformulation.regions.frontier import level_range
from pyomo_dro.reformulation.regions.mixture import write_region
from pyomo_dro.reformulation.rows.shortage import limit_region, window_of
from pyomo_dro.reformulation.statements import Statement, WindowStatement
from pyomo_dro.reformulation.writer import Writer
from pyomo_dro.sets.scalar.region import (
    Inequality,
    Region,
    scale_of,
    spaced_levels,
    stepped_region,
    union_of_levels,
    worst_sum,
)
from pyomo_dro.sets.scalar.region.grid import DUAL_CELLS, refined
from pyomo_dro.tolerances import POLYGON_TOLERANCE, ROW_TOLERANCE

_FIRST_CELLS = 1000
_MOST_CELLS = 15_000  # no halving of every cell past this
_FIRST_LEVELS = 9
_FINEST_TOLERANCE = 1e-6

Least = Callable[
    [Expression, float], float
]  # a bound on an expression of about this size, from below


class Bracket(ABC):
    """A safe region and an optimistic one, which can both be refined."""

    can_narrow = False
    step: float

    @property
    def is_exact(self) -> bool:
        """Whether the safe rows are the optimistic ones too."""
        return False

    def write_for_solve(self, writer: Writer, statement: Any, tolerance: float) -> None:
        """Write the safe or the optimistic rows, as the writer's accuracy asks."""
        if not self.is_exact:
            writer.record_approximation(tolerance)
        region = self.region(not self.is_exact and writer.is_relaxation)
        if margin := writer.accuracy.margin:
            region = region.shrunk(margin, scale_of(statement.terms).spread)
            region = region._replace(levels=region.levels - margin * statement.scale)
        write_region(writer, statement, region, self.step)

    @abstractmethod
    def region(self, optimistic: bool) -> Region:
        """Compute the safe region or the optimistic one, which may take long."""

    @abstractmethod
    def refine(self, points: list[Any], stalled: bool, excess: float) -> bool:
        """Get finer near these solutions, the optimistic one first. False if nothing changes.

        Each is a statement of numbers. `excess` is how many times too large the gap is.
        """

    def narrow(self, statement: Any, least: Least) -> None:
        """Leave out what the rest of the model rules out, if `can_narrow`."""
        raise NotImplementedError


class Tolerance:
    """For rows that are accurate to one `tolerance`, which shrinks."""

    def __init__(self, gap: float) -> None:
        self.tolerance = min(max(gap / 3, POLYGON_TOLERANCE / 4), 4 * POLYGON_TOLERANCE)

    def refine(self, points: list[Any], stalled: bool, excess: float) -> bool:
        before = self.tolerance
        self.tolerance = max(before / min(max(2 * excess, 2), 8), _FINEST_TOLERANCE)
        return bool(points) and self.tolerance < before


class Traced(Tolerance, Bracket):
    """For a region with one boundary, which `trace` follows on either side."""

    def __init__(
        self, trace: Callable[[Any, float, bool], Region], statement: WindowStatement, gap: float
    ) -> None:
        super().__init__(gap)
        self._trace, self._statement = trace, statement
        self.step = step_of(replace(statement, delta=None))

    def region(self, optimistic: bool) -> Region:
        return self._trace(self._statement, self.tolerance, optimistic)

    @cached_property
    def is_exact(self) -> bool:
        """For one limit that both sides agree on, far within a solver's tolerance."""
        statement, scale = self._statement, scale_of(self._statement.terms)
        if not (isinstance(statement.rhs, float) and len(statement.ends) == 1 and scale.is_exact):
            return False
        safe, outer = (self._trace(statement, self.tolerance, x).boxes for x in (False, True))
        return len(safe) == len(outer) == 1 and np.allclose(safe, outer, 0, 1e-7 * scale.spread)


class ShortageLimit(Traced):
    def __init__(self, statement: Statement, gap: float) -> None:
        super().__init__(
            lambda _, *asked: limit_region(statement, *asked), window_of(statement), gap
        )

    def write_for_solve(self, writer: Writer, statement: Any, tolerance: float) -> None:
        super().write_for_solve(writer, window_of(statement), tolerance)


class Cutoffs(NamedTuple):
    """What the rest of the model allows of any solution that is worth finding."""

    least_rhs: float = -math.inf
    least_minus: float = -math.inf
    most_plus: float = math.inf
    most_length: float = math.inf


class Staircases(Bracket):
    """For any region: steps on a grid that is refined near the solutions.

    A variable rhs is cut into levels. Between two, a safe rhs is rounded up and an optimistic one
    down. Each level keeps the grid it had when a solution last came near, so far ones stay cheap.
    """

    def __init__(self, statement: WindowStatement, gap: float) -> None:
        self._statement, self._cutoffs, self._terms = statement, Cutoffs(), statement.terms
        self.grid = grid_of(statement, DUAL_CELLS)
        if len(self.grid.edges) > _FIRST_CELLS:
            self.grid = grid_of(replace(statement, delta=None), DUAL_CELLS)
        self.can_narrow = not isinstance(statement.rhs, float)
        levels = [statement.rhs]
        if self.can_narrow:
            low, high = level_range(statement)
            levels = spaced_levels(self._terms, (low, max(low, high)), _FIRST_LEVELS)
        self._grids = dict.fromkeys(levels, self.grid)

    def region(self, optimistic: bool) -> Region:
        cutoffs, levels = self._cutoffs, sorted(self._grids)
        first = min(bisect.bisect_left(levels, cutoffs.least_rhs), len(levels) - 1)

        def region_at(level: float) -> Region:
            grid, inequality = self._grids[level], Inequality(self._terms, level)
            stepped = stepped_region([inequality], grid.edges, *self._statement.ranges, optimistic)
            minus, plus = (stepped.boxes[:, 1:3] + np.array([1, -1]) * grid.step / 1000).T
            fits = (minus >= cutoffs.least_minus) & (plus <= cutoffs.most_plus)
            return stepped.only(fits & (plus - minus <= cutoffs.most_length))

        self.step = self.grid.step
        return union_of_levels(levels[max(first - optimistic, 0) :], region_at, optimistic)

    def narrow(self, statement: WindowStatement, least: Least) -> None:
        """Levels relax weakly, and most of them are of no use."""
        minus, plus, step = statement.x_minus, statement.x_plus, self.grid.step
        self._cutoffs = Cutoffs(
            least(statement.rhs, statement.scale) - ROW_TOLERANCE * statement.scale,
            -math.inf if minus is None else least(minus, step),
            math.inf if plus is None else -least(-plus, step),
            math.inf if len(statement.ends) < 2 else -least(minus - plus, step),
        )

    def refine(self, points: list[WindowStatement], stalled: bool, excess: float) -> bool:
        if not points:
            return False
        values, cells = sorted(self._grids), len(self.grid.edges)
        noise = 1e-5 * (values[-1] - values[0])  # solvers overshoot a level by less
        above = [min(bisect.bisect_left(values, p.rhs - noise), len(values) - 1) for p in points]
        grid_error, level_error = 1.0, 0.0
        if len(values) > 1:
            # The optimistic rhs exceeds what its window is worth for these two reasons.
            below = values[max(above[0] - 1, 0)]
            # An end that just misses an atom is as good as on it; no finer grid mends that.
            lo, hi = (self._on_a_jump(end) for end in points[0].window())
            grid_error = below - worst_sum(self._terms, min(lo, hi), hi)
            level_error = points[0].rhs - below
        everywhere = stalled and grid_error > level_error / 2
        if everywhere and cells > _MOST_CELLS:
            return False
        near = [x for point in points for x in point.window() if math.isfinite(x)]
        self.grid = refined(self.grid, self._terms, near, everywhere)

        span = 4 if stalled else 1
        nearby = values[max(min(above) - span - 1, 0) : max(above) + span + 1]
        fine_enough = max(grid_error / 2, level_error / 2, 10 * noise)
        for low, high in zip(nearby, [*nearby[1:], nearby[-1]], strict=True):
            parts = 1 if high - low <= fine_enough else 4 if high == values[above[0]] else 2
            self._grids.update({low + (high - low) * k / parts: self.grid for k in range(parts)})
        return len(self.grid.edges) > cells or len(self._grids) > len(values)

    def _on_a_jump(self, end: float) -> float:
        """Return the jump within a grid step of the end, or else the end itself."""
        near = [t for _, f in self._terms for t in f.jumps[abs(f.jumps - end) <= self.grid.step]]
        return float(min(near, key=lambda jump: abs(jump - end), default=end))
