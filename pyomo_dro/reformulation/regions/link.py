"""The rows that tie x- and x+ to the grid point that the binaries choose."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.reformulation.regions.overhang import DOWN, UP, PastTheGrid
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.scalar.region import longest_lever, only_sign, scale_of
from pyomo_dro.sets.scalar.region.grid import Grid
from pyomo_dro.tolerances import HORIZON_STEPS, LEVER_STEPS, SMALLEST_COEFFICIENT

_MILD = 2.0**26  # a coefficient from 1 / _MILD to _MILD is safe with every solver
_LARGEST = 2.0**48  # HiGHS refuses 1e15


def row_scale(
    coefficients: list[float], step: float, size: float, largest: float = _LARGEST
) -> float:
    """Return the factor for a row on an end, with which a solver's tolerance is a share of a step.

    `size` is how large the end's values are. Far from 0, a row in steps would ask for more digits
    than a float has. And none of the end's `coefficients` may get too small or too large.
    """
    scale = 2.0 ** -round(math.log2(max(step, 1e7 * math.ulp(size))))
    sizes = coefficients or [1.0]
    return max(min(scale, largest / max(sizes)), 1 / _MILD / min(sizes))


class Ruler(NamedTuple):
    """A grid's cells in steps. Passing cell k adds widths[k], and gaps[k] through a chain."""

    widths: Floats
    gaps: dict[int, float]


class Link:
    """Measures each end in grid steps from a point amid the mass, and keeps the ends in order.

    All other rows speak of such positions, so a solver's tolerances mean the same in any units.
    A distance past `lever` goes through a chain, which keeps the rule of `tolerances.LEVER_STEPS`.
    """

    def __init__(
        self, writer: Writer, statement: WindowStatement, grid: Grid, has_binaries: bool = True
    ) -> None:
        self._writer, self._statement, self._grid = writer, statement, grid
        edges, step, ends, terms = grid.edges, grid.step, statement.ends, statement.terms
        centre = terms[0].family.centre if terms else edges[0]
        self._origin = origin = int(np.argmin(np.abs(edges - centre)))
        self.lever = longest_lever(terms, step) / step
        self._widths = np.diff(edges) / step
        self._choice_ruler: Ruler | None = None

        # With x of size 1e-6, presolve needs a variable of its own. In a Disjunct, gdp.hull
        # would freeze that variable's bounds while those of x can still change.
        is_direct = (not has_binaries and 1e-4 < step < 1e6) or writer.in_disjunct
        scale = scale_of(terms)
        size, largest = max(-scale.low, scale.high), _LARGEST if is_direct else _MILD
        scales = {
            end: row_scale(writer.coefficient_sizes(x), step, size, largest)
            for end, x in ends.items()
        }
        if is_direct:  # the row that orders the ends needs them on one scale
            scales = dict.fromkeys(ends, max(scales.values()))
        self._per_step = max(scales.values()) * step if is_direct else 1.0
        self._position = {
            end: scales[end] * (writer.linear(x) - float(edges[origin])) for end, x in ends.items()
        }
        if not is_direct:
            for end, measured in self._position.items():
                self._position[end] = position = writer.member("position", end, -math.inf, math.inf)
                writer.add_row("locate", measured - scales[end] * step * position, True, end)
        elif not all(map(pyo.is_potentially_variable, ends.values())):
            self._position = {end: x + writer.zero() for end, x in self._position.items()}
        if len(ends) == 2:
            writer.add_row("order", -self._length)
        is_upper = len(ends) == 1 and ("x_minus" in ends) == (only_sign(terms) >= 0)
        self._slack = writer.switch(step, is_upper, statement.rhs)

    @property
    def _length(self) -> Linear:
        return self._position["x_plus"] - self._position["x_minus"]

    def limit_by_cells(self, end: str, side: int, past: Sequence[Linear], outside: Linear) -> None:
        """Keep an end under (UP) or over (DOWN) a grid point.

        `past[k]` is 1 if that point lies after cell k. `outside` is 1 if there is no limit.
        """
        is_gap = self._widths > self.lever
        widths = np.where(is_gap | (self._widths < SMALLEST_COEFFICIENT), 0, self._widths)
        position = weighted_sum(past, widths) - float(widths[: self._origin].sum())
        gaps = {int(k): float(self._widths[k]) for k in np.flatnonzero(is_gap)}
        self._limit(end, side, position, gaps, past.__getitem__, outside)

    def choose(
        self,
        end: str,
        side: int,
        binaries: Sequence[Linear],
        points: Indices,
        shift: Linear | float = 0.0,
    ) -> None:
        """Keep an end under or over the point of the binary that is 1, moved by `shift` steps.

        A point index off the grid means no limit.
        """
        free = (points < 0) | (points >= len(self._grid.edges))
        if not free.all():
            position = weighted_sum(binaries, self._places(points)) + shift
            outside = weighted_sum(binaries, free) if free.any() else None

            def past(k: int) -> Linear:
                return weighted_sum(binaries, points > k)

            self._limit(end, side, position, self._ruler.gaps, past, outside)

    def fix(self, end: str, side: int, point: float, shift: Linear) -> None:
        """Keep an end under or over a point, moved by `shift` steps."""
        place = (point - float(self._grid.edges[self._origin])) / self._grid.step
        self._limit(end, side, shift + place, {}, lambda _: Linear(), None)

    def limit_length(
        self, binaries: Sequence[Linear], first: Indices, last: Indices, shift: Linear
    ) -> None:
        """Keep x+ - x- within the chosen pair of points, and at 0 if no binary is 1."""
        longest = weighted_sum(binaries, self._places(last) - self._places(first)) + shift
        for k, width in self._ruler.gaps.items():
            spans = weighted_sum(binaries, (first <= k) & (last > k))
            longest += self._gap(f"length_gap_{k}", spans, min(width, HORIZON_STEPS))
        outside = {("x_minus", DOWN): first < 0, ("x_plus", UP): last >= len(self._grid.edges)}
        for (end, side), free in outside.items():
            if free.any():
                longest += self._beyond(end, side, weighted_sum(binaries, free), "length")
        row = self._length - self._per_step * (longest + 2 * self._slack)
        self._writer.add_row("link", row, key=("length", "at_most"))

    def _limit(
        self,
        end: str,
        side: int,
        position: Linear,
        gaps: dict[int, float],
        past: Callable[[int], Linear],
        outside: Linear | None,
    ) -> None:
        word = "at_most" if side == UP else "at_least"
        for k, width in gaps.items():
            # A chain can only be held back, so a lower limit counts the gaps not passed.
            switch = past(k) if side == UP else 1 - past(k)
            is_lenient = (k >= self._origin) == (side == UP)
            if width > HORIZON_STEPS and not is_lenient:
                row = 1 - switch - self._writer.zero()
                self._writer.add_row("link", row, key=(end, f"{word}_not_past_{k}"))
                continue
            width = min(width, HORIZON_STEPS)
            gained = self._gap(f"{end}_{word}_gap_{k}", switch, width)
            position += side * (gained if is_lenient else gained - width)
        if outside is not None:
            position += side * self._beyond(end, side, outside, word)
        row = side * (self._position[end] - self._per_step * position)
        self._writer.add_row("link", row - self._per_step * self._slack, key=(end, word))

    @property
    def _ruler(self) -> Ruler:
        """For binaries that each stand for a point. Their coefficients are distances from the
        origin, or from the last gap before them, which opens whenever they reach half a lever."""
        if self._choice_ruler is None:
            widths, gaps = self._widths.copy(), {}
            for cells in (range(self._origin, len(widths)), range(self._origin - 1, -1, -1)):
                run = 0.0
                for k in cells:
                    if run + widths[k] > self.lever / 2:
                        gaps[k], widths[k] = run + float(widths[k]), -run
                    run += widths[k]
            self._choice_ruler = Ruler(widths, gaps)
        return self._choice_ruler

    def _places(self, points: Indices) -> Floats:
        before, after = np.split(self._ruler.widths, [self._origin])
        places = np.concatenate([-np.cumsum(before[::-1])[::-1], [0], np.cumsum(after)])
        return places.take(points, mode="clip")

    def _gap(self, name: str, switch: Linear, width: float) -> Linear:
        """Return a form that is at most width * switch."""
        link, top = chain(self._writer, name, switch, width / self.lever * 2)
        return width / top * link

    def _beyond(self, end: str, side: int, outside: Linear, label: str) -> Linear:
        """Return how far an end may go past the grid, if `outside` is 1."""
        edge = float(self._grid.edges[-1 if side == UP else 0])
        overhang = PastTheGrid(self._statement, end, side, edge, self._grid.step)
        if not (allowed := overhang.allowance(self._writer.present_bounds)):
            return Linear()
        name = f"{end}_overhang_{'up' if side == UP else 'down'}"
        self._writer.assume(overhang.assumptions(allowed))
        return self._gap(f"{name}_{label}", outside, allowed)


def weighted_sum(forms: Sequence[Linear], weights: Floats | Flags) -> Linear:
    """Return the sum of weights[k] * forms[k], without the weights that a solver would drop."""
    pairs = zip(weights.astype(float).tolist(), forms, strict=True)
    return total(pair for pair in pairs if abs(pair[0]) >= SMALLEST_COEFFICIENT)


def chain(writer: Writer, name: str, switch: Linear, factor: float) -> tuple[Linear, int]:
    """Return an integer that is at most top * switch, and that top: `factor` or a bit more.

    A solver takes 1e-6 for 0, which times a large coefficient would move x by whole cells.
    Through a chain of integers, each a modest multiple of the last, it stays 0.
    """
    top = 1
    length = math.ceil(math.log(max(factor, 1), LEVER_STEPS))
    for depth in range(length):
        multiple = math.ceil(factor ** (1 / length))
        top *= multiple
        link = writer.member("chain", (name, depth), 0, top, is_integer=True)
        writer.add_row("chain_row", link - multiple * switch, key=(name, depth))
        switch = link
    return switch, top


def set_chains(block: Block) -> None:
    """Give each chain the greatest values that the block's binaries allow."""
    for key, row in getattr(block, "chain_row", {}).items():
        block.chain[key].set_value(0)
        block.chain[key].set_value(round(pyo.value(row.upper - row.body)))
