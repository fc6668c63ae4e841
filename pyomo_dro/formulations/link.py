"""The rows that tie x- and x+ to the grid point that the binaries choose."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_dro._arrays import Flags, Floats, Indices
from pyomo_dro.formulations.overhang import DOWN, UP, WIDE, Overhang, disjuncts_around, factors_for
from pyomo_dro.region.grid import Grid
from pyomo_dro.region.scale import scale_of
from pyomo_dro.statements import Statement, coefficient_sizes

_SMALLEST_WIDTH = 2e-9  # solvers drop coefficients of 1e-9 and less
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


class Link:
    """Measures each end in grid steps from a point amid the mass, and keeps the ends in order.

    All other rows speak of such positions, so a solver's tolerances mean the same in any units.
    If no binary decides a limit, pass `convex`: nothing can then leak through a wide cell.
    """

    def __init__(self, block: Any, statement: Statement, grid: Grid, convex: bool = False) -> None:
        self._block, self._statement, self._grid = block, statement, grid
        edges, step, ends = grid.edges, grid.step, statement.ends
        centre = statement.terms[0].family.centre if statement.terms else edges[0]
        self._origin = origin = min(int(np.searchsorted(edges, centre)), len(edges) - 1)
        widths = np.diff(edges) / step
        is_wide = (widths > WIDE) & (not convex)
        self._wide = {int(k): float(widths[k]) for k in np.flatnonzero(is_wide)}
        # Wide cells, such as the gap between two supports, are added by `_chain`.
        self.widths = np.where(is_wide | (widths < _SMALLEST_WIDTH), 0, widths)
        self.first_place = -float(self.widths[:origin].sum())

        # With x of size 1e-6, presolve needs a variable of its own. In a Disjunct, gdp.hull
        # would freeze that variable's bounds while those of x can still change.
        is_direct = (convex and 1e-4 < step < 1e6) or bool(disjuncts_around(block))
        scale = scale_of(statement.terms)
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
            block.zero = pyo.Var(bounds=(0, 0))  # a row of numbers alone cannot be written
            self._position = {end: x + block.zero for end, x in self._position.items()}
        block.link = pyo.Constraint(pyo.Any)
        if len(ends) == 2:
            block.order = pyo.Constraint(expr=self._length >= 0)

    @property
    def _length(self) -> Any:
        return self._position["x_plus"] - self._position["x_minus"]

    def limit(
        self, end: str, side: int, position: Any, past: Callable[[int], Any], outside: Any
    ) -> None:
        """Keep an end under (UP) or over (DOWN) the chosen point.

        `position` is `first_place` plus `widths` up to that point. `past(k)` is 1 if it lies
        after cell k. `outside` is 1 if there is no limit on this side; None if that cannot be.
        """
        for k, width in self._wide.items():
            # A chain can only be held back, so a lower limit counts the gaps not passed.
            before = width * (k < self._origin)
            if side == UP:
                position += self._gap((end, side, k), past(k), width) - before
            else:
                position += (width - before) - self._gap((end, side, k), 1 - past(k), width)
        if outside is not None:
            position += side * self._beyond(end, side, outside)
        row = side * (self._position[end] - self._per_step * position)
        self._block.link[end, "at_most" if side == UP else "at_least"] = row <= 0

    def choose(self, end: str, side: int, binaries: Sequence[Any], points: Indices) -> None:
        """`limit` for weights that sum to 1. A point index off the grid means no limit."""
        free = (points < 0) | (points >= len(self._grid.edges))
        if not free.all():
            position = weighted_sum(binaries, self._places(points))
            outside = weighted_sum(binaries, free) if free.any() else None
            self.limit(end, side, position, lambda k: weighted_sum(binaries, points > k), outside)

    def limit_length(self, binaries: Sequence[Any], first: Indices, last: Indices) -> None:
        """Keep x+ - x- within the chosen pair of points, and at 0 if no binary is 1."""
        longest = weighted_sum(binaries, self._places(last) - self._places(first))
        for k, width in self._wide.items():
            spans = weighted_sum(binaries, (first <= k) & (last > k))
            longest += self._gap(("length", UP, k), spans, width)
        outside = {("x_minus", DOWN): first < 0, ("x_plus", UP): last >= len(self._grid.edges)}
        for (end, side), free in outside.items():
            if free.any():
                longest += self._beyond(end, side, weighted_sum(binaries, free), "length")
        self._block.link["length", "at_most"] = self._length <= self._per_step * longest

    def _places(self, points: Indices) -> Floats:
        before, after = self.widths[: self._origin][::-1], self.widths[self._origin :]
        places = np.concatenate([-np.cumsum(before)[::-1], [0], np.cumsum(after)])
        places[np.abs(places) < _SMALLEST_WIDTH] = 0
        return places.take(points, mode="clip")

    def _gap(self, key: tuple[Any, ...], switch: Any, width: float) -> Any:
        """At most width * switch."""
        factors = factors_for(width)
        return width / math.prod(factors) * self._chain(key, switch, factors)

    def _beyond(self, end: str, side: int, outside: Any, label: str = "beyond") -> Any:
        name = f"{end}_overhang_{'up' if side == UP else 'down'}"
        if self._block.component(name) is None:
            self._block.add_component(name, Overhang(self._statement, end, side, self._grid))
        overhang = self._block.component(name)
        return overhang * self._chain((end, side, label), outside, overhang.factors)

    def _chain(self, key: tuple[Any, ...], switch: Any, factors: list[int]) -> Any:
        """An integer that is at most prod(factors) * switch.

        A solver takes 1e-6 for 0, which times a large coefficient would move x by whole cells.
        Through a chain of integers, each a modest multiple of the last, it stays 0.
        """
        block, top = self._block, 1
        for depth, factor in enumerate(factors):
            if block.component("chain") is None:
                block.chain = pyo.Var(pyo.Any, within=pyo.NonNegativeIntegers, dense=False)
                block.chain_row = pyo.Constraint(pyo.Any)
            top *= factor
            link = block.chain[(*key, depth)]
            link.setub(top)
            block.chain_row[(*key, depth)] = link - factor * switch <= 0
            switch = link
        return switch


def weighted_sum(binaries: Sequence[Any], weights: Floats | Flags) -> Any:
    pairs = zip(weights.astype(float).tolist(), binaries, strict=True)
    terms = [MonomialTermExpression((weight, binary)) for weight, binary in pairs if weight]
    return LinearExpression(terms) if terms else 0


def set_chains(block: Any) -> None:
    """Give each chain the greatest values that the block's binaries allow."""
    for key, row in getattr(block, "chain_row", {}).items():
        block.chain[key].set_value(0)
        block.chain[key].set_value(round(pyo.value(row.upper - row.body)))
