"""The rows of a region of convex parts.

The window lies in a mixture of one part's boxes, with `weight[k]` on box k. `Delta[part]` chooses
the part, and a single part needs no binary. Delta moves the ends to the part's anchor, its point
nearest to the mass, and the weights move them on from there. The weight of a box that lies more
than a lever from its anchor is counted in smaller units, which shortens its coefficient.
"""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.compatibility import pickles
from pyomo_dro.reformulation.regions.expansion import Expansion
from pyomo_dro.reformulation.regions.link import Link, chain, weighted_sum
from pyomo_dro.reformulation.regions.overhang import DOWN, UP
from pyomo_dro.reformulation.regions.plain import write_edges, write_limit
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.scalar.region import ANYWHERE, Region, scale_of
from pyomo_dro.sets.scalar.region.grid import Grid
from pyomo_dro.tolerances import HORIZON_STEPS, SMALLEST_COEFFICIENT, SOLVERS_INFINITY

_MOST_BINARIES = 100
_COLUMNS = {("x_minus", DOWN): 0, ("x_minus", UP): 1, ("x_plus", DOWN): 2, ("x_plus", UP): 3}
_SIDES = np.array([DOWN, UP, DOWN, UP])
# A solver's 1e-6 is much beside a risk of 1e-4, so the row of a variable rhs is scaled up.
_LEVEL_SCALE = 256.0

Choice = TypeVar("Choice")


@dataclass(frozen=True, eq=False)
class Mixture(Expansion):
    region: Region
    has_diagonal: bool  # whether a last part holds all windows with x- = x+

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.renamed(state, has_line="has_diagonal"))

    def set_binaries(self, block: Block, statement: WindowStatement) -> None:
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
            weight.set_value(weight.ub * (chosen < len(first) and box == first[chosen]))
        for k, line in enumerate(_table(list(range(len(block.Delta))))):
            block.pick[k].set_value(int(chosen in line))


def write_region(
    writer: Writer, statement: WindowStatement, region: Region, step: float
) -> Expansion:
    """Write the simplest rows that say that the window lies in the region."""
    is_constant = isinstance(statement.rhs, float)
    limits = _limits(statement, region.boxes) if len(region.boxes) == 1 else ()
    if is_constant and len(limits) == len(statement.ends) == 1:
        ((end, side),) = limits
        limit = float(region.boxes[0, _COLUMNS[end, side]])
        if write_limit(writer, statement.ends[end], limit, side == UP, step):
            return Expansion(step)
    scale, horizon = scale_of(statement.terms), HORIZON_STEPS * step
    if len(region.boxes) == 1:  # its limits are no coefficients
        horizon = max(horizon, min(SOLVERS_INFINITY / 10 * min(step, 1), 1e15 * step))
    region = region.within(scale.low - horizon, scale.high + horizon, writer.is_relaxation)
    has_diagonal = _needs_diagonal(statement, region)
    is_polygon = is_constant and region.part_count == 1 < len(region.boxes) and not has_diagonal
    if is_polygon and write_edges(writer, statement, region.boxes, step):
        return Expansion(step)
    _write_mixture(writer, statement, region, step, has_diagonal)
    return Mixture(step, region, has_diagonal, is_empty=region.is_empty)


def _write_mixture(
    writer: Writer, statement: WindowStatement, region: Region, step: float, has_diagonal: bool
) -> None:
    boxes, levels, part, _ = region
    if has_diagonal:
        boxes, levels = np.vstack([boxes, [*ANYWHERE, *ANYWHERE]]), np.r_[levels, [region.diagonal]]
        part = np.r_[part, region.part_count]
    has_choice, scale = bool(part[-1:].any()), scale_of(statement.terms)
    sides = _with_lent_limits(boxes, part) if has_choice else boxes
    anchors, offsets = _anchored(sides, part, scale.centre)
    edges = np.r_[scale.low, scale.centre, scale.high, anchors[np.isfinite(anchors)]]
    if has_diagonal:
        own_anchors, own_offsets = _anchored(boxes, part, scale.centre)
        edges = np.r_[edges, own_anchors[np.isfinite(own_anchors)]]
    grid = Grid(np.unique(edges), step, 0.0)
    link = Link(writer, statement, grid, has_choice)
    if not len(part):
        writer.add_level(1 - writer.zero())
        return

    sizes = np.maximum(np.abs(offsets).max(axis=1) / (step * link.lever / 2), 1)
    choices, weights = _add_choices(writer, part, sizes)
    for chosen in np.unique(part[((offsets * _SIDES).max(axis=1) > 0) & (sizes > 1)]).tolist():
        if has_choice:  # a far box that frees an end must have no weight while its part is off
            far = (part == chosen) & (sizes > 1)
            gate = chain(writer, f"part_{chosen}", choices[chosen], float(sizes[far].max()))[0]
            key = f"part_{chosen}", "far_boxes"
            writer.add_row("link", weighted_sum(weights, far) - gate, key=key)

    def points(places: Floats) -> Indices:
        return np.searchsorted(np.r_[-np.inf, grid.edges], places) - 1

    def shift(moves: Floats, side: int) -> Linear:
        return weighted_sum(weights, _kept(moves / step / sizes, side))

    for end, side in _limits(statement, boxes):
        column = _COLUMNS[end, side]
        moved = shift(offsets[:, column], side)
        if has_choice:
            link.choose(end, side, choices, points(anchors[:, column]), moved)
        else:
            link.fix(end, side, float(anchors[0, column]), moved)
    if has_diagonal:
        first, last = points(own_anchors[:-1, ::3]).T
        link.limit_length(choices[:-1], first, last, shift(own_offsets @ [-1, 0, 0, 1], UP))
    if not isinstance(statement.rhs, float):
        # Measured from the top, so that an error in the weights' sum scales with the risk.
        top, factor = float(levels.max()), _LEVEL_SCALE / statement.scale
        backed = weighted_sum(weights, _kept(factor * (levels - top) / sizes, UP))
        rounding = 4e-12 * statement.scale  # a region rounds its levels up by less
        asked = factor * (writer.linear(statement.rhs) - (top - rounding))
        writer.add_level(asked - backed - writer.zero())


def _limits(statement: WindowStatement, boxes: Floats) -> list[tuple[str, int]]:
    """Return the ends and sides that some box limits."""
    is_limited = np.isfinite(boxes).sum(axis=0)
    return [key for key, k in _COLUMNS.items() if is_limited[k] and key[0] in statement.ends]


def _with_lent_limits(boxes: Floats, part: Indices) -> Floats:
    """x- <= x+ lends each end the other's limit, which tightens the relaxation."""
    is_alone, sides = np.bincount(part)[part] == 1, boxes.copy()
    for column, stricter in ((1, np.minimum), (2, np.maximum)):
        lent = stricter(boxes[:, column], boxes[:, column ^ 2])
        sides[:, column] = np.where(is_alone | np.isinf(boxes[:, column]), lent, boxes[:, column])
    return sides


def _anchored(boxes: Floats, part: Indices, centre: float) -> tuple[Floats, Floats]:
    """Return each part's sides that are nearest to the centre, and each box's offsets."""
    if not len(part):
        return boxes, boxes
    first = np.searchsorted(part, np.arange(part[-1] + 1))
    anchors = np.clip(centre, np.minimum.reduceat(boxes, first), np.maximum.reduceat(boxes, first))
    is_finite = np.isfinite(boxes)
    return anchors, np.subtract(boxes, anchors[part], out=np.zeros(boxes.shape), where=is_finite)


def _kept(coefficients: Floats, side: int) -> Floats:
    """Enlarge each coefficient that tightens a limit on this side, if a solver would drop it."""
    is_at_risk = (side * coefficients < 0) & (np.abs(coefficients) < SMALLEST_COEFFICIENT)
    return np.where(is_at_risk, -side * SMALLEST_COEFFICIENT, coefficients)


def _add_choices(writer: Writer, part: Indices, sizes: Floats) -> tuple[list[Linear], list[Linear]]:
    """Add a variable per part, which is 1 for one of them; and per box, its weight times size."""
    counts = np.bincount(part)
    is_binary = 1 < len(counts) <= _MOST_BINARIES
    choices = [writer.member("Delta", k, 0.0, 1.0, is_binary) for k in range(len(counts))]
    writer.add_row("one_part", total((1.0, choice) for choice in choices) - 1, is_equality=True)
    for k, line in enumerate(_table(choices)):
        picked = total((1.0, choice) for choice in line)
        writer.add_row("pick_row", picked - writer.binary("pick", k), is_equality=True)
    weights = [choices[k] for k in part.tolist()]
    for box in np.flatnonzero(counts[part] > 1).tolist():
        weights[box] = writer.member("weight", box, 0.0, float(sizes[box]))
    for k in np.flatnonzero(counts > 1).tolist():
        own = slice(*np.searchsorted(part, [k, k + 1]))
        row = weighted_sum(weights[own], 1 / sizes[own]) - choices[k]
        writer.add_row("weight_sum", row, is_equality=True, key=k)
    return choices, weights


def _table(choices: list[Choice]) -> list[list[Choice]]:
    """Presolve takes quadratic time on one long choice, so binaries pick a row and a column."""
    if len(choices) <= _MOST_BINARIES:
        return []
    side = math.isqrt(len(choices) - 1) + 1
    rows = [choices[k : k + side] for k in range(0, len(choices), side)]
    return rows + [choices[k::side] for k in range(side)]


def _needs_diagonal(statement: WindowStatement, region: Region) -> bool:
    """Return whether x- = x+ is feasible in places that no part covers."""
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
