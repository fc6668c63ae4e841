"""The rows that tie x- and x+ to the grid point that the binaries choose."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.expressions import coefficient_sizes
from pyomo_dro.reformulation.regions.overhang import DOWN, UP, PastTheGrid
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer.bounds_check import BoundsCheck
from pyomo_dro.reformulation.writer.guarantee import Guarantee
from pyomo_dro.sets.scalar.region import longest_lever, only_sign, scale_of
from pyomo_dro.sets.scalar.region.grid import Grid
from pyomo_dro.tolerances import HORIZON_STEPS, LEVER_STEPS, SMALLEST_COEFFICIENT

_MILD = 2.0**26  # a coefficient from 1 / _MILD to _MILD is safe with every solver
_LARGEST = 2.0**48  # HiGHS refuses 1e15


def row_scale(end: Any, step: float, size: float, largest: float = _LARGEST) -> float:
    """What a row on this end is multiplied by, for a solver's tolerance to be a share of a step.

    `size` is how large the end's values are. Far from 0, a row in steps would ask for more digits
    than a float has. And no coefficient of the user's variables may get too small or too large.
    """
    scale = 2.0 ** -round(math.log2(max(step, 1e7 * math.ulp(size))))
    sizes = coefficient_sizes(end) or [1.0]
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
        self, block: Any, statement: WindowStatement, grid: Grid, has_binaries: bool = True
    ) -> None:
        self._block, self._statement, self._grid = block, statement, grid
        edges, step, ends, terms = grid.edges, grid.step, statement.ends, statement.terms
        centre = terms[0].family.centre if terms else edges[0]
        self._origin = origin = int(np.argmin(np.abs(edges - centre)))
        self.lever = longest_lever(terms, step) / step
        self._widths = np.diff(edges) / step
        self._choice_ruler: Ruler | None = None

        # With x of size 1e-6, presolve needs a variable of its own. In a Disjunct, gdp.hull
        # would freeze that variable's bounds while those of x can still change.
        is_direct = (not has_binaries and 1e-4 < step < 1e6) or bool(disjuncts_around(block))
        scale = scale_of(terms)
        size, largest = max(-scale.low, scale.high), _LARGEST if is_direct else _MILD
        scales = {end: row_scale(x, step, size, largest) for end, x in ends.items()}
        if is_direct:  # the row that orders the ends needs them on one scale
            scales = dict.fromkeys(ends, max(scales.values()))
        self._per_step = max(scales.values()) * step if is_direct else 1.0
        self._position = {end: scales[end] * (x - float(edges[origin])) for end, x in ends.items()}
        if not is_direct:
            block.position = pyo.Var(list(ends))
            block.locate = pyo.Constraint(list(ends))
            for end, position in block.position.items():
                block.locate[end] = self._position[end] - scales[end] * step * position == 0
            self._position = block.position
        elif not all(map(pyo.is_potentially_variable, self._position.values())):
            self._position = {end: x + self.zero() for end, x in self._position.items()}
        block.link = pyo.Constraint(pyo.Any)
        if len(ends) == 2:
            block.order = pyo.Constraint(expr=self._length >= 0)
        is_upper = len(ends) == 1 and ("x_minus" in ends) == (only_sign(terms) >= 0)
        self.guarantee = Guarantee(block, statement.rhs, step, is_upper)

    @property
    def _length(self) -> Any:
        return self._position["x_plus"] - self._position["x_minus"]

    def limit_by_cells(self, end: str, side: int, past: Sequence[Any], outside: Any) -> None:
        """Keep an end under (UP) or over (DOWN) a grid point.

        `past[k]` is 1 if that point lies after cell k. `outside` is 1 if there is no limit.
        """
        is_gap = self._widths > self.lever
        widths = np.where(is_gap | (self._widths < SMALLEST_COEFFICIENT), 0, self._widths)
        pairs = zip(widths.tolist(), past, strict=True)
        position = pyo.quicksum(w * p for w, p in pairs if w) - float(widths[: self._origin].sum())
        gaps = {int(k): float(self._widths[k]) for k in np.flatnonzero(is_gap)}
        self._limit(end, side, position, gaps, past.__getitem__, outside)

    def choose(
        self, end: str, side: int, binaries: Sequence[Any], points: Indices, shift: Any = 0
    ) -> None:
        """Keep an end under or over the point of the binary that is 1, moved by `shift` steps.

        A point index off the grid means no limit.
        """
        free = (points < 0) | (points >= len(self._grid.edges))
        if not free.all():
            position = weighted_sum(binaries, self._places(points)) + shift
            outside = weighted_sum(binaries, free) if free.any() else None

            def past(k: int) -> Any:
                return weighted_sum(binaries, points > k)

            self._limit(end, side, position, self._ruler.gaps, past, outside)

    def fix(self, end: str, side: int, point: float, shift: Any = 0) -> None:
        """Keep an end under or over a point, moved by `shift` steps."""
        place = (point - float(self._grid.edges[self._origin])) / self._grid.step
        self._limit(end, side, place + shift, {}, int, None)

    def limit_length(
        self, binaries: Sequence[Any], first: Indices, last: Indices, shift: Any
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
        row = self._length - self._per_step * (longest + 2 * self.guarantee.slack)
        self._block.link["length", "at_most"] = row <= 0

    def _limit(
        self,
        end: str,
        side: int,
        position: Any,
        gaps: dict[int, float],
        past: Callable[[int], Any],
        outside: Any,
    ) -> None:
        word = "at_most" if side == UP else "at_least"
        for k, width in gaps.items():
            # A chain can only be held back, so a lower limit counts the gaps not passed.
            switch = past(k) if side == UP else 1 - past(k)
            is_lenient = (k >= self._origin) == (side == UP)
            if width > HORIZON_STEPS and not is_lenient:
                self._block.link[end, f"{word}_not_past_{k}"] = switch + self.zero() >= 1
                continue
            width = min(width, HORIZON_STEPS)
            gained = self._gap(f"{end}_{word}_gap_{k}", switch, width)
            position += side * (gained if is_lenient else gained - width)
        if outside is not None:
            position += side * self._beyond(end, side, outside, word)
        row = side * (self._position[end] - self._per_step * position)
        self._block.link[end, word] = row - self._per_step * self.guarantee.slack <= 0

    def zero(self) -> Any:
        """A variable that is 0, since a row of numbers alone cannot be written."""
        if self._block.component("zero") is None:
            self._block.zero = pyo.Var(bounds=(0, 0))
        return self._block.zero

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

    def _gap(self, name: str, switch: Any, width: float) -> Any:
        """At most width * switch."""
        link, top = chain(self._block, name, switch, width / self.lever * 2)
        return width / top * link

    def _beyond(self, end: str, side: int, outside: Any, label: str) -> Any:
        """How far an end may go past the grid, if `outside` is 1."""
        edge = float(self._grid.edges[-1 if side == UP else 0])
        overhang = PastTheGrid(self._statement, end, side, edge, self._grid.step)
        if not (allowed := overhang.allowance()):
            return 0
        name = f"{end}_overhang_{'up' if side == UP else 'down'}"
        if self._block.component(name) is None:
            row = self.zero() + outside <= 1
            self._block.add_component(name, BoundsCheck(row, overhang, allowed))
        return self._gap(f"{name}_{label}", outside, allowed)


def weighted_sum(variables: Sequence[Any], weights: Floats | Flags) -> Any:
    """The sum of weights[k] * variables[k], without the weights that a solver would drop."""
    pairs = zip(weights.astype(float).tolist(), variables, strict=True)
    terms = [MonomialTermExpression(pair) for pair in pairs if abs(pair[0]) >= SMALLEST_COEFFICIENT]
    return LinearExpression(terms) if terms else 0


def chain(block: Any, name: str, switch: Any, factor: float) -> tuple[Any, int]:
    """An integer that is at most top * switch; and that top, which is `factor` or a bit more.

    A solver takes 1e-6 for 0, which times a large coefficient would move x by whole cells.
    Through a chain of integers, each a modest multiple of the last, it stays 0.
    """
    top = 1
    length = math.ceil(math.log(max(factor, 1), LEVER_STEPS))
    for depth in range(length):
        if block.component("chain") is None:
            block.chain = pyo.Var(pyo.Any, within=pyo.NonNegativeIntegers, dense=False)
            block.chain_row = pyo.Constraint(pyo.Any)
        multiple = math.ceil(factor ** (1 / length))
        top *= multiple
        link = block.chain[name, depth]
        link.setub(top)
        block.chain_row[name, depth] = link - multiple * switch <= 0
        switch = link
    return switch, top


def set_chains(block: Any) -> None:
    """Give each chain the greatest values that the block's binaries allow."""
    for key, row in getattr(block, "chain_row", {}).items():
        block.chain[key].set_value(0)
        block.chain[key].set_value(round(pyo.value(row.upper - row.body)))
