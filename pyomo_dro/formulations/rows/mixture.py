"""The rows of a region of convex parts.

The window lies in a mixture of one part's boxes, with `weight[k]` on box k. `Delta[part]` chooses
the part, and is the weight itself if the part is one box. A single part needs no binary.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from pyomo_dro import _pickles
from pyomo_dro._arrays import Floats, Indices
from pyomo_dro.formulations.expansion import Expansion
from pyomo_dro.formulations.link import Link, weighted_sum
from pyomo_dro.formulations.overhang import DOWN, UP, WIDE
from pyomo_dro.formulations.rows.plain import write_edges, write_limit
from pyomo_dro.region.grid import Grid
from pyomo_dro.region.scale import scale_of
from pyomo_dro.region.union import ANYWHERE, Region
from pyomo_dro.statements import Statement

_MOST_BINARIES = 100
_COLUMNS = {("x_minus", DOWN): 0, ("x_minus", UP): 1, ("x_plus", DOWN): 2, ("x_plus", UP): 3}
# A solver's 1e-6 is much beside a risk of 1e-4, so the row of a variable rhs is scaled up.
_LEVEL_SCALE = 256.0


@dataclass(frozen=True, eq=False)
class Mixture(Expansion):
    region: Region
    has_diagonal: bool  # whether a last part holds all windows with x- = x+

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_pickles.renamed(state, has_line="has_diagonal"))

    def set_binaries(self, block: Any, statement: Statement) -> None:
        region, (lo, hi) = self.region, statement.window()
        if region.part_count + self.has_diagonal < 2:
            return
        # The part whose bounding box is nearest, of those that back the rhs.
        first = np.searchsorted(region.part, np.arange(region.part_count))
        least = np.minimum.reduceat(region.boxes[:, ::2], first)
        most = np.maximum.reduceat(region.boxes[:, 1::2], first)
        ends = np.clip([lo, hi], -1e300, 1e300)
        misses = np.maximum(np.maximum(least - ends, ends - most), 0).sum(axis=1)
        short = pyo.value(statement.rhs) - np.maximum.reduceat(region.levels, first)
        misses[short > 1e-7 * statement.scale] = 1e301
        chosen = int(np.argmin(np.r_[misses, [hi - lo] * self.has_diagonal]))
        for part, binary in block.Delta.items():
            binary.set_value(int(part == chosen))
        for box, weight in getattr(block, "weight", {}).items():
            weight.set_value(int(chosen < len(first) and box == first[chosen]))
        for k, line in enumerate(_table(list(range(len(block.Delta))))):
            block.pick[k].set_value(int(chosen in line))


def write_region(block: Any, statement: Statement, region: Region, step: float) -> Expansion:
    has_diagonal = _needs_diagonal(statement, region)
    is_constant = isinstance(statement.rhs, float)
    limits = _limits(statement, region.boxes)
    if is_constant and len(region.boxes) == len(limits) == len(statement.ends) == 1:
        ((end, side),) = limits
        if pyo.is_potentially_variable(statement.ends[end]):
            limit = float(region.boxes[0, _COLUMNS[end, side]])
            write_limit(block, statement.ends[end], limit, side == UP, step)
            return Expansion(step)

    boxes, levels, part, _ = region
    is_polygon = is_constant and region.part_count == 1 < len(boxes) and not has_diagonal
    if is_polygon and write_edges(block, statement, boxes, step):
        return Expansion(step)
    if has_diagonal:
        boxes, levels = np.vstack([boxes, [*ANYWHERE, *ANYWHERE]]), np.r_[levels, [region.diagonal]]
        part, limits = np.r_[part, region.part_count], _limits(statement, boxes)
    is_convex = not part[-1:].any()
    grid = _grid_of(statement, region, step, is_convex)
    link = Link(block, statement, grid, is_convex)
    weights, sum_is_one = _weights(block, part)
    points = np.searchsorted(np.concatenate([[-np.inf], grid.edges]), boxes) - 1
    is_alone = np.bincount(part)[part] == 1
    for end, side in limits:
        column = _COLUMNS[end, side]
        places = points[:, column]
        if column in (1, 2) and not is_convex:
            # x- <= x+ lends each end the other's limit, which tightens the relaxation.
            lent = (np.minimum if side == UP else np.maximum)(places, points[:, column ^ 2])
            places = np.where(is_alone | np.isinf(boxes[:, column]), lent, places)
        link.choose(end, side, weights, places)
    if has_diagonal:
        link.limit_length(weights[:-1], points[:-1, 0], points[:-1, 3])
    if is_constant or not len(part):
        block.guarantee = pyo.Constraint(expr=sum_is_one)
    else:
        block.one_part = pyo.Constraint(expr=sum_is_one)
        # Measured from the top, so that an error in the weights' sum scales with the risk.
        top, scale = float(levels.max()), _LEVEL_SCALE / statement.scale
        below = scale * (levels - top)
        backed = weighted_sum(weights, np.where(below < 0, np.minimum(below, -2e-9), 0))
        block.guarantee = pyo.Constraint(expr=backed - scale * (statement.rhs - top) >= 0)
    return Mixture(step, region, has_diagonal)


def _limits(statement: Statement, boxes: Floats) -> list[tuple[str, int]]:
    is_limited = np.isfinite(boxes).sum(axis=0)
    return [key for key, k in _COLUMNS.items() if is_limited[k] and key[0] in statement.ends]


def _grid_of(statement: Statement, region: Region, step: float, is_convex: bool) -> Grid:
    """The boxes' own coordinates, and the cores' ends, from which an overhang is measured."""
    scale, boxes = scale_of(statement.terms), region.boxes
    edges = np.unique(np.concatenate([boxes[np.isfinite(boxes)], [scale.low, scale.high]]))
    if not is_convex and region.part_count < len(boxes):
        # A mixture of two boxes must not cross a wide cell, which only whole steps can.
        with np.errstate(invalid="ignore"):
            moves = np.abs(np.diff(boxes, axis=0))[np.diff(region.part) == 0]
        step = max(step, 1.01 * float(np.nan_to_num(moves, posinf=0).max(initial=0)) / WIDE)
    return Grid(edges, step, 0.0)


def _weights(block: Any, part: Indices) -> tuple[list[Any], Any]:
    """A variable per box, and the row which says that the window lies in some part."""
    sizes = np.bincount(part)
    if len(sizes) == 1 and len(part) > 1:
        block.weight = pyo.Var(range(len(part)), bounds=(0, 1))
        weights = list(block.weight.values())
        return weights, LinearExpression(weights) == 1
    is_binary = 1 < len(sizes) <= _MOST_BINARIES
    bounds = 0, min(len(sizes), 1)  # with no part, the row cannot be met
    block.Delta = pyo.Var(
        range(max(len(sizes), 1)), within=pyo.Binary if is_binary else pyo.Reals, bounds=bounds
    )
    choices = list(block.Delta.values())
    if lines := _table(choices):
        block.pick = pyo.Var(range(len(lines)), within=pyo.Binary)
        block.pick_row = pyo.Constraint(range(len(lines)))
        for k, line in enumerate(lines):
            block.pick_row[k] = pyo.quicksum(line) == block.pick[k]
    weights = [choices[k] for k in part.tolist()]
    if shared := np.flatnonzero(sizes[part] > 1).tolist():
        block.weight = pyo.Var(shared, bounds=(0, 1))
        block.weight_sum = pyo.Constraint(np.flatnonzero(sizes > 1).tolist())
        for box in shared:
            weights[box] = block.weight[box]
        for k in block.weight_sum.index_set():
            first = int(np.searchsorted(part, k))
            block.weight_sum[k] = pyo.quicksum(weights[first : first + sizes[k]]) == choices[k]
    return weights, pyo.quicksum(choices) == 1


def _table(choices: list[Any]) -> list[list[Any]]:
    """Presolve takes quadratic time on one long choice, so binaries pick a row and a column."""
    if len(choices) <= _MOST_BINARIES:
        return []
    side = math.isqrt(len(choices) - 1) + 1
    rows = [choices[k : k + side] for k in range(0, len(choices), side)]
    return rows + [choices[k::side] for k in range(side)]


def _needs_diagonal(statement: Statement, region: Region) -> bool:
    """Whether x- = x+ is feasible in places that no part covers."""
    if len(statement.ends) < 2 or region.diagonal is None:
        return False
    spans = []
    for boxes in region.parts(region.diagonal):
        starts, stops = boxes[:, ::2].max(axis=1), boxes[:, 1::2].min(axis=1)
        if (meets := starts <= stops).any():  # a convex part holds the line between such boxes
            spans.append((float(starts[meets].min()), float(stops[meets].max())))
    covered = -np.inf
    for start, stop in sorted(spans):
        if start <= covered:
            covered = max(covered, stop)
    return covered < np.inf
