"""Compute a convex program's bound from duals, with no trust in the solver that gave them.

Any duals in their cones give a bound: the dual objective, less what each column can gain from its
reduced cost. That gain is exact where the column has a bound on that side. Otherwise, or if the
bound is very far, the column is taken to move by a generous multiple of its size. Sizes come from
the terms that the duals weigh, so that no step depends on the units of rows or columns.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.solving.solvers.program import Program, Solution

_REACH = 1e3  # how many times its size a column is taken to move
# For a finer gap than this it moves less, in proportion, so that no steeper slope ever passes.
_USUAL_GAP, _LEAST_REACH = 1e-4, 10.0
_MOST_GUESSED = 0.01  # of the objective's terms; duals that leave more to sizes prove nothing
_ROUNDING = 1e-14  # of the terms of a reduced cost
_PASSES = 3  # over so many rows, a size reaches a column that is 0 among others that are


class Duals:
    """A solution's duals, projected onto their cones, and the reduced costs that they leave."""

    def __init__(self, program: Program, solution: Solution) -> None:
        from scipy.sparse import vstack

        assert solution.values is not None and solution.prices is not None
        self._program, matrix, prices = program, program.matrix, np.nan_to_num(solution.prices)
        self._point = point = solution.values.clip(program.low, program.high)
        limits = np.where(prices > 0, program.row_low, program.row_high)
        prices = np.where(np.isfinite(limits), prices, 0)
        if (cones := program.cones) is not None and solution.cone_prices is not None:
            own = cones.dual_point(solution.cone_prices)
            matrix = vstack([matrix, cones.matrix], format="csr")
            prices, limits = np.r_[prices, own], np.r_[limits, -cones.constants]
        priced = np.flatnonzero(prices)
        matrix, prices, limits = matrix[priced], prices[priced], limits[priced]
        slopes = np.zeros(len(point)) if program.quadratic is None else program.quadratic @ point
        self._value = float(program.offset + prices @ limits - point @ slopes / 2)
        self.reduced_costs = program.cost + slopes - matrix.T @ prices
        costs = np.abs(program.cost[program.cost != 0])
        least = costs.min() / _REACH if costs.size else 0.0
        self._objective_size = max(program.objective_size(point), least)
        self._measure(matrix.tocoo(), prices, limits)

    def _measure(self, entries: Any, prices: Floats, limits: Floats) -> None:
        """Size each column by how far it must move to outweigh the heaviest row that holds it."""
        program, point, rows, columns = self._program, self._point, entries.row, entries.col
        weighted, own = np.abs(entries.data * prices[rows]), np.abs(program.cost)
        if program.quadratic is not None:
            own = own + abs(program.quadratic) @ np.abs(point)
            own += np.sqrt(2 * self._objective_size * np.abs(program.quadratic.diagonal()))
        self._terms = terms = own + np.bincount(columns, weighted, len(point))
        terms = np.where(terms > 0, terms, np.inf)
        # The weight of a row is its price times its terms; the objective is a row at price 1.
        of_rows = np.bincount(rows, weighted * np.abs(point[columns]), len(prices))
        of_rows = of_rows + np.abs(prices * limits)
        of_columns = np.where(own > 0, self._objective_size, 0.0)
        for _ in range(_PASSES):
            np.maximum.at(of_rows, rows, weighted * (of_columns / terms)[columns])
            np.maximum.at(of_columns, columns[weighted > 0], of_rows[rows[weighted > 0]])
        self.sizes = np.maximum(of_columns / terms, np.abs(point))

    def bound(self, gap: float) -> float | None:
        """Return a bound on the optimum, or None if these duals are too far from feasible."""
        program, point = self._program, self._point
        reach = max(_REACH * min(gap / _USUAL_GAP, 1), _LEAST_REACH)
        reduced = self.reduced_costs * (np.abs(self.reduced_costs) > _ROUNDING * self._terms)
        ends = np.where(reduced > 0, program.low, np.where(reduced < 0, program.high, point))
        to_bound, by_size = reduced * (point - ends), reach * np.abs(reduced) * self.sizes
        # The first so many are charged to their bounds. The rest share one move, since together
        # they outweigh their rows as soon as any one does.
        order = np.argsort(-by_size)
        losses = np.r_[0, np.cumsum(to_bound[order])] + np.r_[by_size[order], 0]
        count = int(np.argmin(losses))
        rest = order[count:]
        if by_size[rest].max(initial=0) > _MOST_GUESSED * reach / _REACH * self._objective_size:
            return None
        nearby = np.minimum(to_bound, np.abs(reduced * point))[rest].sum()
        bound = self._value + float(self.reduced_costs @ point - losses[count] - nearby)
        return bound if np.isfinite(bound) else None


def checked(program: Program, solution: Solution, gap: float = _USUAL_GAP) -> Solution:
    """Replace a solver's bound on a continuous convex program by the one that its duals prove."""
    if solution.values is None or solution.prices is None:
        return replace(solution, bound=None)
    with np.errstate(over="ignore", invalid="ignore"):  # a failed solver returns any numbers
        duals = Duals(program, solution)
        bounds = [x for x in (duals.bound(gap), _bound_of_box(program)) if x is not None]
    return replace(solution, bound=max(bounds, default=None), reduced_costs=duals.reduced_costs)


def _bound_of_box(program: Program) -> float | None:
    """Return the bound that duals of 0 give. It is exact where no row costs anything."""
    ends = np.where(program.cost > 0, program.low, np.where(program.cost < 0, program.high, 0))
    return float(bound) if np.isfinite(bound := program.offset + program.cost @ ends) else None
