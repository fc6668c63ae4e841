"""Restate a program in other units, after a solver's answer has failed its check."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats, Sparse
from pyomo_dro.solving.solvers.duality import Duals
from pyomo_dro.solving.solvers.program import Program, Solution

_PASSES = 20
_OBJECTIVE = 1e3  # the size of its terms in the new units, far over any tolerance on costs
_ROUNDOFF = 1e-12
_MOST_BITS = 100  # sizes from a solver that has failed can be anything


class Rescaled:
    """The same program with these sizes as the units of its continuous columns."""

    def __init__(self, program: Program, sizes: Floats, point: Floats | None) -> None:
        self._units = units = np.where(program.is_integer, 1.0, _power_of_two(sizes))
        matrix, cones = _scaled(program.matrix, 1.0, units), program.cones
        # A binary's big M says nothing of the size of its row.
        whole, continuous = _largest(matrix), _largest(_scaled(matrix, 1.0, ~program.is_integer))
        self._rows = 1 / _power_of_two(np.where(continuous > 1e-9 * whole, continuous, whole))
        self._cones = np.ones(0)
        if cones is not None:
            entries = _scaled(cones.matrix, 1.0, units)
            largest = np.maximum.reduceat(_largest(entries), cones.heads)
            self._cones = np.repeat(1 / _power_of_two(largest), cones.sizes)
            entries = _scaled(entries, self._cones, 1.0)
            cones = cones._replace(matrix=entries, constants=self._cones * cones.constants)
        terms = replace(program, offset=0.0)
        nominal = terms.objective_size(units)
        size = nominal if point is None else terms.objective_size(point) or nominal
        size = max(size, _ROUNDOFF * nominal)
        self._factor = factor = _OBJECTIVE / float(_power_of_two(np.array(size)))
        squares = program.quadratic
        self.program = replace(
            program,
            low=program.low / units,
            high=program.high / units,
            cost=factor * program.cost * units,
            offset=factor * program.offset,
            matrix=_scaled(matrix, self._rows, 1.0),
            row_low=self._rows * program.row_low,
            row_high=self._rows * program.row_high,
            cones=cones,
            quadratic=None if squares is None else _scaled(squares, factor * units, units),
            extend=None,
            start=None,
        )

    def restored(self, solution: Solution) -> Solution:
        """Convert a solution of the restated program to the units of the first."""

        def times(factors: Any, numbers: Any) -> Any:
            return None if numbers is None else factors * numbers

        return replace(
            solution,
            values=times(self._units, solution.values),
            earlier=tuple(self._units * values for values in solution.earlier),
            bound=times(1 / self._factor, solution.bound),
            prices=times(self._rows / self._factor, solution.prices),
            cone_prices=times(self._cones / self._factor, solution.cone_prices),
        )


def balanced_sizes(program: Program) -> Floats:
    """Return sizes that make each row's terms and limit nearly equal (Curtis and Reid, 1972)."""
    from scipy.sparse import csr_array, hstack, vstack

    width = len(program.low)
    limits = np.abs([program.row_low, program.row_high])
    limits = np.where(np.isfinite(limits), limits, 0).max(axis=0, initial=0)
    blocks, groups = [program.matrix, csr_array(program.cost[None])], np.arange(len(limits) + 1)
    limits = np.r_[limits, 0]
    if (cones := program.cones) is not None:
        blocks, limits = [*blocks, cones.matrix], np.r_[limits, cones.constants]
        groups = np.r_[groups, len(groups) + np.repeat(np.arange(len(cones.sizes)), cones.sizes)]
    terms = abs(hstack([vstack(blocks), csr_array(limits[:, None])], format="coo"))
    terms.eliminate_zeros()
    rows, columns, logs = groups[terms.row], terms.col, np.log(terms.data)
    is_free, sizes = np.r_[~program.is_integer, False], np.zeros(width + 1)
    for _ in range(_PASSES):
        levels = _means(rows, logs + sizes[columns], len(groups))
        sizes = is_free * _means(columns, levels[rows] - logs, width + 1)
    return _within_bounds(program, np.exp(sizes[:-1]))


def sizes_at(program: Program, solution: Solution) -> Floats:
    """Return the sizes that the check of a bound gives the columns at this solution."""
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = Duals(program, solution).sizes
    return _within_bounds(program, np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0))


def _within_bounds(program: Program, sizes: Floats) -> Floats:
    reach = np.maximum(np.abs(program.low), np.abs(program.high))
    return np.where(reach > 0, np.minimum(sizes, reach), sizes)


def _means(groups: Any, numbers: Floats, count: int) -> Floats:
    return np.bincount(groups, numbers, count) / np.maximum(np.bincount(groups, None, count), 1)


def _largest(matrix: Sparse) -> Floats:
    largest, entries = np.zeros(matrix.shape[0]), matrix.tocoo()
    np.maximum.at(largest, entries.row, np.abs(entries.data))
    return largest


def _scaled(matrix: Sparse, rows: Any, columns: Any) -> Sparse:
    """Return a copy of a sparse matrix, with each row and each column times its factor."""
    matrix = matrix.tocsr(copy=True)
    rows, columns = map(np.broadcast_to, (rows, columns), matrix.shape)
    matrix.data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return matrix


def _power_of_two(sizes: Floats) -> Floats:
    """Round to a factor that changes no digit; 1 stands for a size of 0."""
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))).clip(-_MOST_BITS, _MOST_BITS))
