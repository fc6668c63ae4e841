"""Solve a second stage at many points, with a warm solver and none of a block's rows.

Each reaction is checked against the rows, so that its cost can be had. Each bound is computed from
the duals, so that it is true whatever the solver did.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_dro.common import workers
from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.sets.vector.recourse.program import StageProgram, Terms, features_of, summed
from pyomo_dro.sets.vector.recourse.units import Units, units_of
from pyomo_dro.tolerances import ROW_TOLERANCE

_CHUNK, _FEWEST, _MOST = 2**19, 8, 1000  # the numbers in one task, and its least and most points
_ROUNDING = 1e-12  # of the terms of a reduced cost
_MOST_MISSED, _REACH = 1e-6, 100.0  # such a share of them is charged to a move of so many sizes
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 1e-8,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class Duals(NamedTuple):
    """A row for each point. With any inputs, the least cost of a component there is at least its
    constant, plus price * limit for each of its ends. A constant is NaN where nothing is proven."""

    prices: Floats
    constants: Floats


class Reactions(NamedTuple):
    """The best reaction to each point. With none, its cost is infinite and its values are NaN."""

    costs: Floats
    size: float  # of the cost's terms, of which a solver's error is a share
    values: Floats | None = None  # a column for each variable
    duals: Duals | None = None


class _Task(NamedTuple):
    inputs: Floats
    units: Units
    points: Floats | Indices  # features, or rows of the program's own
    keeps_values: bool
    keeps_duals: bool


class FixedStage:
    """A second stage at one first stage."""

    def __init__(self, program: StageProgram, inputs: Floats) -> None:
        self.program, self.inputs = program, inputs
        self.limits = program.limits_for(inputs)

    @cached_property
    def units(self) -> Units:
        return units_of(self.program, self.inputs)

    @cached_property
    def recession(self) -> "FixedStage":
        return FixedStage(self.program.recession, self.inputs)

    def require_bounded(self) -> None:
        """Raise an error if the cost can fall without end, whatever the first stage is."""
        FixedStage(
            replace(self.program.recession, features=self.program.features), 0 * self.inputs
        ).solve(np.zeros(1, dtype=int))

    def without_costs(self) -> "FixedStage":
        return FixedStage(replace(self.program, costs=Terms.of([])), self.inputs)

    def solve(
        self, points: Floats | Indices | None = None, values: bool = False, duals: bool = False
    ) -> Reactions:
        """Solve it at a table of features, or at some of the program's own points, or at all.

        The tasks do not depend on the workers, and so neither do the answers.
        """
        program = self.program
        points = np.arange(len(program.features)) if points is None else points
        step = int(np.clip(_CHUNK // (len(program.rows) + len(program.low)), _FEWEST, _MOST))
        starts = range(0, len(points), step)
        tasks = [
            _Task(self.inputs, self.units, points[k : k + step], values, duals) for k in starts
        ]
        costs, sizes, found, prices = zip(*workers.spread(_solve, program, tasks), strict=True)
        return Reactions(
            np.concatenate(costs),
            max(sizes),
            np.vstack(found) if values else None,
            Duals(*map(np.vstack, zip(*prices, strict=True))) if duals else None,
        )

    def bounds(self, duals: Duals, features: Floats) -> Floats:
        """Return what the duals prove of the cost of each component, at each of their points."""
        count, _, of_ends = self.program.components
        return summed(duals.prices * (self.limits @ features.T).T, of_ends, count) + duals.constants

    def with_slopes(self, points: Floats | None) -> tuple[Floats, Floats, float]:
        """Return the costs at some values of the vector or at its draws, their slopes and size."""
        features = None if points is None else features_of(points)
        costs, size, _, duals = self.solve(features, duals=True)
        assert duals is not None
        return costs, np.asarray((self.limits.T @ duals.prices.T).T[:, 1:]), size

    @cached_property
    def far_slopes(self) -> Floats:
        """How fast the cost grows far out along each part: a row for down, and one for up."""
        program, parts = self.program.recession, self.program.parts
        lengths, slopes = program.typical[1:], np.zeros((2, program.features.shape[1] - 1))
        if parts.size:
            steps = np.diag(lengths := np.where(lengths > 0, lengths, 1))[parts]
            costs = self.recession.solve(features_of(np.r_[-steps, steps])).costs
            slopes[:, parts] = costs.reshape(2, -1) / lengths[parts]
        return slopes


def _solve(program: StageProgram, task: _Task) -> Reactions:
    features = task.points if task.points.ndim == 2 else program.features[task.points.astype(int)]
    highspy.Highs.resetGlobalScheduler(True)  # it keeps its first number of threads
    try:
        return _WarmSolver(program, task, np.asarray(features, dtype=float)).solve()
    finally:
        highspy.Highs.resetGlobalScheduler(True)


class _WarmSolver:
    """HiGHS holds the program in its units. Only what differs is changed for each point."""

    def __init__(self, program: StageProgram, task: _Task, features: Floats) -> None:
        self._program, self._task, self._units = program, task, task.units
        self._entries, self._costs = program.entries_at(features), program.costs_at(features)
        limits, rows = (program.limits_for(task.inputs) @ features.T).T, program.end_rows
        shape, is_lower = (len(features), len(program.row_names)), program.sides > 0
        self._low, self._high = np.full(shape, -np.inf), np.full(shape, np.inf)
        self._low[:, rows[is_lower]] = limits[:, is_lower]
        self._high[:, rows[~is_lower]] = -limits[:, ~is_lower]
        terms = program.limits._replace(values=np.abs(program.limits.values))
        terms = terms.by_feature((len(rows), features.shape[1]), np.abs(task.inputs)[terms.inputs])
        self._sizes = np.zeros(shape)  # of the terms of each row's limits
        np.maximum.at(self._sizes.T, rows, terms @ np.abs(features).T)
        self._highs = highspy.Highs()

    def solve(self) -> Reactions:
        program, task = self._program, self._task
        values, prices = self._run_all()
        values *= self._units.columns
        values = np.where(program.is_integer, values.round(), values)
        values = values.clip(program.low, program.high) + 0.0
        self._require_feasible(values)
        terms, has_none = self._costs * values, np.isnan(values).any(axis=1)
        return Reactions(
            np.where(has_none, np.inf, terms.sum(axis=1)),
            float(np.abs(terms).sum(axis=1)[~has_none].max(initial=0)),
            values if task.keeps_values else None,
            self._checked(prices, values) if task.keeps_duals else None,
        )

    def _run_all(self) -> tuple[Floats, Floats]:
        """Return the values and the rows' duals at each point, in the solver's units."""
        program, units, highs = self._program, self._units, self._highs
        entries = self._entries * (units.columns[program.columns] / units.rows[program.rows])
        costs = self._costs * (units.columns / units.cost)
        low, high, room = (x / units.rows for x in (self._low, self._high, self._sizes))
        self._load(entries[0], costs[0], low[0], high[0])
        changed, priced = _varying(entries).tolist(), _varying(costs)
        limited = np.union1d(_varying(low), _varying(high))
        values, prices = np.full(costs.shape, np.nan), np.zeros(low.shape)
        for k in range(len(costs)):
            for place in changed:
                highs.changeCoeff(program.rows[place], program.columns[place], entries[k, place])
            if priced.size:
                highs.changeColsCost(len(priced), priced, costs[k, priced])
            self._set_limits(low[k], high[k], limited)
            if is_eased := not self._run():  # the first stage may have used a tolerance up
                slack = ROW_TOLERANCE * units.share * room[k]
                self._set_limits(low[k] - slack, high[k] + slack, np.flatnonzero(slack))
            if not is_eased or self._run():
                solution = highs.getSolution()
                values[k] = solution.col_value
                if self._task.keeps_duals:
                    prices[k] = solution.row_dual
            if is_eased:
                self._set_limits(low[k], high[k], np.flatnonzero(slack))
        return values, prices

    def _load(self, entries: Floats, costs: Floats, low: Floats, high: Floats) -> None:
        program, highs, scale = self._program, self._highs, self._units.columns
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.addVars(len(scale), program.low / scale, program.high / scale)
        highs.changeColsCost(len(scale), np.arange(len(scale)), costs)
        starts = np.searchsorted(program.rows, np.arange(len(low)))
        highs.addRows(len(low), low, high, len(entries), starts, program.columns, entries)
        if (integers := np.flatnonzero(program.is_integer)).size:
            highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))

    def _set_limits(self, low: Floats, high: Floats, rows: Indices) -> None:
        for row in zip(rows.tolist(), low[rows].tolist(), high[rows].tolist(), strict=True):
            self._highs.changeRowBounds(*row)

    def _run(self) -> bool:
        """Return whether there is a reaction. A verdict against it is asked for twice."""
        highs = self._highs
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            return True
        highs.setOptionValue("presolve", "off")
        for strategy in (_DUAL_SIMPLEX, _PRIMAL_SIMPLEX):  # either may break down
            highs.clearSolver()
            highs.setOptionValue("simplex_strategy", strategy)
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kSolveError:
                break
        highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
        highs.setOptionValue("presolve", "choose")
        if (ended := highs.getModelStatus().name) in ("kOptimal", "kInfeasible"):
            return ended == "kOptimal"
        if "Unbounded" in ended:
            raise InputError(
                "the second stage is unbounded; bound its variables, or mend its cost."
            )
        raise SolverError(f"HiGHS ended a second stage with '{ended[1:]}'; scale its rows.")

    def _require_feasible(self, values: Floats) -> None:
        program, terms = self._program, self._entries * values[:, self._program.columns]
        sums, sizes = (summed(x, program.rows, len(program.row_names)) for x in (terms, abs(terms)))
        sizes = 2 * self._units.share * (sizes + self._sizes)
        allowed = ROW_TOLERANCE * (sizes + self._units.rows / 100)
        if (is_off := np.maximum(self._low - sums, sums - self._high) > allowed).any():
            name = program.row_names[int(np.argwhere(is_off)[0, 1])]
            raise SolverError(f"HiGHS gave a reaction that breaks {name}; scale that row.")

    def _checked(self, of_rows: Floats, values: Floats) -> Duals:
        """Return the duals with their right signs, and charge each reduced cost to a bound."""
        program, units = self._program, self._units
        prices = ((of_rows * (units.cost / units.rows))[:, program.end_rows] * program.sides).clip(
            0
        )
        of_rows = summed(prices * program.sides, program.end_rows, len(units.rows))
        paid = self._entries * of_rows[:, program.rows]
        reduced = self._costs - summed(paid, program.columns, len(program.low))
        terms = abs(self._costs) + summed(abs(paid), program.columns, len(program.low))
        terms = np.maximum(terms, units.cost / units.columns / 100)
        reduced[abs(reduced) <= _ROUNDING * terms] = 0
        ends = np.where(reduced > 0, program.low, np.where(reduced < 0, program.high, 0))
        reach = _REACH * np.maximum(abs(values), units.columns)
        is_near: Flags = (abs(reduced) <= _MOST_MISSED * terms) & (abs(ends - values) > reach)
        gains = reduced * np.where(is_near, values - np.sign(reduced) * reach, ends)
        gains[~np.isfinite(gains) | np.isnan(values)] = np.nan
        return Duals(prices, summed(gains, program.components.of_columns, program.components.size))


def _varying(table: Floats) -> Indices:
    return np.flatnonzero((table != table[0]).any(axis=0))
