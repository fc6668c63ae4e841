"""The vertex of a polytope at which a second stage costs most, by a MIP with no guessed big M.

The least cost is the greatest value of the dual, in which each move's share meets its *gain*: what
the whole move adds at those duals. Binaries make that product linear, if the gains are bounded.
The slopes far out bound them. Where one is too steep, the MIP asks instead by how much the rows
must be broken, with "cost <= promise" among them, so that every dual lies in [0, 1].
"""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.errors import SolverError
from pyomo_dro.sets.vector.recourse.polytope import Polytope
from pyomo_dro.sets.vector.recourse.program import features_of
from pyomo_dro.sets.vector.recourse.reactions import FixedStage
from pyomo_dro.tolerances import ROW_TOLERANCE

_THIN = 1e-9  # an inequality with no more slack than this is an equality
_WIDER = 1e-8  # of a gain's range, since an LP has found it
_RESOLUTION = 1e-9  # of the MIP, in its units
_FINE = 1e-7  # of the cost's terms, to which a worst value is proven
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": _RESOLUTION,
    "mip_feasibility_tolerance": _RESOLUTION,
    "small_matrix_value": 1e-12,
    # The caller has climbed to a good vertex already.
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Vertex(NamedTuple):
    point: Floats
    bound: float  # the greatest value, or the promise; infinite if it is only known to beat that


def worst_vertex(stage: FixedStage, moves: Polytope, promise: float, price: float = 0.0) -> Vertex:
    """Search for the greatest cost, less a `price` per unit that each part moves.

    The `promise` is a value that some point has, or under which none matters.
    """
    least, most = gain_ranges(stage, moves, price)
    if moves.has_only_budgets:  # else another move might need one that gains nothing
        moves = moves.without(np.flatnonzero(most <= 0))
        least, most = least[most > 0], most[most > 0]
    if np.isfinite([least, most]).all():
        unit = float(np.abs([least, most]).max(initial=0)) or stage.units.cost
        slack = _WIDER * (most - least + unit)
        search = _Search(stage, moves, price, unit, np.array([least - slack, most + slack]) / unit)
        if (found := search.run(0.0)) is not None:
            costs, size, _, _ = stage.solve(features_of(found.point[None]))
            value = costs[0] - price * np.abs(found.point - moves.base).sum()
            size = max(size, stage.units.cost)
            # A steep slope, as of a large penalty, makes the solver's tolerance too coarse.
            is_fine = _RESOLUTION * unit <= _FINE * size
            if value == math.inf or (
                is_fine and found.bound * unit <= max(value, promise) + _FINE * size
            ):
                return Vertex(found.point, max(value, promise))
            if value > promise + _FINE * size:
                return Vertex(found.point, math.inf)
    duals = stage.solve(features_of(moves.base[None]), duals=True).duals
    assert duals is not None
    unit = float((duals.prices * stage.units.rows[stage.program.end_rows]).max(initial=0))
    unit = max(unit, stage.units.share * abs(promise) / 100, stage.units.cost)
    search = _Search(stage, moves, price, unit, None)
    if (found := search.run(promise)) is None:
        raise SolverError("HiGHS failed in the search for a worst point; scale the second stage.")
    return Vertex(found.point, promise if found.bound <= search.noise else math.inf)


def gain_ranges(stage: FixedStage, moves: Polytope, price: float) -> tuple[Floats, Floats]:
    """Return the least and the most that each whole move can add, from the slopes far out."""
    is_up, lengths = (moves.lengths > 0).astype(int), np.abs(moves.lengths)
    against, along = stage.far_slopes[1 - is_up, moves.parts], stage.far_slopes[is_up, moves.parts]
    return (-against - price) * lengths, (along - price) * lengths


class _Search:
    """The MIP, with costs in `unit`s. With no `ranges` of the gains, its duals lie in [0, 1]."""

    def __init__(
        self, stage: FixedStage, moves: Polytope, price: float, unit: float, ranges: Floats | None
    ) -> None:
        from scipy import sparse

        program, (scale, row_units, *_), one = (
            stage.program,
            stage.units,
            stage.program.features[:1],
        )
        self._moves, self._unit, self._highs, self._size = moves, unit, highspy.Highs(), 0
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        entries = program.entries_at(one)[0] * scale[program.columns] / row_units[program.rows]
        shape = len(row_units), len(scale)
        matrix = sparse.csr_array((entries, (program.rows, program.columns)), shape)
        matrix = sparse.diags(program.sides) @ matrix[program.end_rows]
        limits = sparse.csc_array(sparse.diags(1 / row_units[program.end_rows]) @ stage.limits)
        base = np.r_[1, moves.base]
        self._sizes = abs(limits) @ abs(base)  # of the terms of each limit
        self._duals = self._add(limits @ base, 0, 1 if ranges is None else math.inf)
        self._weight = self._add(np.zeros(1), int(ranges is not None), 1)  # the dual of the cost
        costs, each = (
            program.costs_at(one) * scale / unit,
            sparse.identity(len(scale), format="csc"),
        )
        terms = [(self._duals, matrix.T), (self._weight, -costs.T)]
        for side, bounds in ((1, program.low), (-1, program.high)):
            finite = np.flatnonzero(np.isfinite(bounds))
            own = self._add(side * (bounds / scale)[finite], 0, math.inf)
            terms.append((own, side * each[:, finite]))
        self._require(0, 0, *terms)
        slopes = (limits[:, moves.parts + 1] @ sparse.diags(moves.lengths)).T
        fees = price * np.abs(moves.lengths) / unit
        if ranges is None:
            sums, sizes = (x @ np.ones(x.shape[1]) for x in (slopes, abs(slopes)))
            ranges = np.array([(sums - sizes) / 2 - fees, (sums + sizes) / 2])
        self._least, self._most = ranges
        self._gains = self._add(0 * fees, *ranges)
        self._require(
            0, 0, (self._duals, slopes), (self._weight, -fees[:, None]), (self._gains, -1)
        )
        self._shares = self._by_budgets() if moves.has_only_budgets else self._by_optimality()
        self._units, self.noise = stage.units, ROW_TOLERANCE

    def _by_budgets(self) -> list[tuple[Indices, Floats]]:
        """Let each move be whole, or not made, or take the fraction that is left of its budget."""
        from scipy import sparse

        moves, count = self._moves, len(self._gains)
        wholes = np.floor(moves.limits + _THIN)
        rows, fractions = (
            moves.rows.round(),
            (moves.limits - wholes) * (moves.limits > wholes + _THIN),
        )
        choices: list[tuple[Floats, Any]] = [(np.ones(count), wholes)]
        choices += [(fractions @ rows, 1.0)] * bool(fractions.any())
        shares = []
        for share, most in choices:
            picks = self._add(np.zeros(count), 0, 1.0 * (share > 0), is_integer=True)
            self._products(picks, share)
            self._require(-math.inf, most, (picks, rows))
            shares.append((picks, share))
        of_parts = sparse.csr_array(
            (np.ones(count), (moves.parts, np.arange(count))), (len(moves.base), count)
        )
        self._require(-math.inf, 1, *((picks, of_parts) for picks, _ in shares))
        return shares

    def _by_optimality(self) -> list[tuple[Indices, Floats]]:
        """Require that the shares are best for the gains, by the conditions of that small LP.

        Its duals, times their slacks at any point, add up to at most the range of its objective.
        That bounds each dual by the range over its greatest slack.
        """
        moves, count = self._moves, len(self._gains)
        (rows, limits), (slacks, inner) = moves.inequalities, moves.slacks
        reach, can_open = np.abs([self._least, self._most]).max(axis=0).sum(), slacks > _THIN
        shares = self._add(np.zeros(count), 0, 1)
        self._require(-math.inf, moves.limits, (shares, moves.rows))
        most = np.where(can_open, reach / np.maximum(slacks, _THIN), math.inf)
        duals = self._add(0 * limits, 0, most)
        self._require(0, 0, (duals, rows.T), (self._gains, -1))
        is_tight = self._add(np.zeros(can_open.sum()), 0, 1, is_integer=True)
        self._require(-math.inf, 0, (duals[can_open], 1), (is_tight, -most[can_open]))
        least = (limits - slacks)[can_open]
        self._require(least, math.inf, (shares, rows[can_open]), (is_tight, -slacks[can_open]))
        inside = (limits - rows @ inner) * can_open
        products = self._products(shares, np.ones(count))
        value = (self._gains, -inner[None]), (duals, -inside[None])
        self._require(-math.inf, 0, (products, np.ones((1, count))), *value)
        return [(shares, np.ones(count))]

    def _products(self, shares: Indices, weights: Floats) -> Indices:
        """Add to the objective, with these weights, at most gain * share where that is 0 or 1."""
        least, most = self._least, self._most
        products = self._add(weights, np.minimum(least, 0), np.maximum(most, 0))
        self._require(-math.inf, 0, (products, 1), (shares, -most))
        self._require(-math.inf, -least, (products, 1), (self._gains, -1), (shares, -least))
        return products

    def _add(self, gains: Floats, low: Any, high: Any, is_integer: bool = False) -> Indices:
        """Add a column for each of these terms of the objective."""
        columns, self._size = self._size + np.arange(len(gains)), self._size + len(gains)
        self._highs.addVars(len(gains), low + 0.0 * columns, high + 0.0 * columns)
        self._highs.changeColsCost(len(gains), columns, -gains)
        if is_integer:
            self._highs.changeColsIntegrality(len(gains), columns, np.ones(len(gains), np.uint8))
        return columns

    def _require(self, low: Any, high: Any, *terms: tuple[Indices, Any]) -> None:
        """Add rows, from columns with a matrix each. A number or a flat array is a diagonal."""
        from scipy import sparse

        blocks = [
            sparse.coo_array(x if np.ndim(x) == 2 else np.diag(x + 0.0 * own)) for own, x in terms
        ]
        rows, columns = sparse.hstack(blocks, "csr"), np.concatenate([own for own, _ in terms])
        rows.eliminate_zeros()
        ends = (end + np.zeros(rows.shape[0]) for end in (low, high))
        entries = rows.indptr[:-1], columns[rows.indices], rows.data
        self._highs.addRows(rows.shape[0], *ends, rows.nnz, *entries)

    def run(self, promise: float) -> Vertex | None:
        """Return the best point, and the solver's bound on the objective; None if it failed."""
        highs = self._highs
        highs.changeColCost(int(self._weight[0]), promise / self._unit)
        highs.setOptionValue("time_limit", float(deadline.check()))
        highs.HandleUserInterrupt = True
        highspy.Highs.resetGlobalScheduler(True)  # it keeps its first number of threads
        with on_ctrl_c(highs.cancelSolve) as ctrl_c:
            highs.run()
        highspy.Highs.resetGlobalScheduler(True)
        if ctrl_c.pressed:
            raise KeyboardInterrupt
        if (ended := highs.getModelStatus().name) == "kTimeLimit":
            raise deadline.OutOfTime
        if ended != "kOptimal":
            return None
        values, info = np.array(highs.getSolution().col_value), highs.getInfo()
        shares = np.sum([values[own] * share for own, share in self._shares], axis=0)
        shares = np.where(abs(shares - shares.round()) < _THIN, shares.round(), shares)
        terms = self._units.share * float(values[self._duals] @ self._sizes)
        leak = _RESOLUTION * float((self._most - self._least).sum())  # through the binaries
        self.noise = max(ROW_TOLERANCE * max(terms, self._units.fineness), leak, 10 * _RESOLUTION)
        least = min(info.mip_dual_bound, info.objective_function_value)
        return Vertex(
            self._moves.at(shares), -least if shares.size else -info.objective_function_value
        )
