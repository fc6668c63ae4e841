"""Solve a second stage for many rows of data, with one warm solver and none of a block's rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.common.pyomo_tools.types import Component, Expression
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.modeling.recourse.program import Program
from pyomo_dro.modeling.recourse.walks import components_in, evaluated
from pyomo_dro.tolerances import ROW_TOLERANCE

_CHUNK = 2**21  # numbers at a time
_BY_A_FIXED_LIMIT = 0.02  # such a limit may be loose, so it says little of its row's size
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 1e-8,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class Reactions(NamedTuple):
    """The best reaction to each row. With none, its cost is infinite and its values are NaN."""

    costs: Floats
    size: float  # of the cost's terms, of which a solver's error is a share
    values: Floats | None  # a column for each variable, if they were asked for


class _Numbers(NamedTuple):
    """A program's numbers, with a line for each row of data."""

    coefficients: Floats
    costs: Floats
    constant: Floats
    low: Floats
    high: Floats
    sizes: Floats  # of the terms of each row's limits


def reactions_to(
    program: Program, inputs: Mapping[int, float], points: Floats, keeps_values: bool = False
) -> Reactions:
    """Solve it at each of the points. `inputs` has values of the first stage's variables, by id."""
    solver = _WarmSolver(program, inputs)
    step, chunks = max(_CHUNK // (len(solver.columns) + len(program.variables)), 1), []
    highspy.Highs.resetGlobalScheduler(True)  # it keeps its first number of threads
    try:
        for start in range(0, len(points), step):
            chunk = solver.solve(points[start : start + step])
            chunks.append(chunk if keeps_values else chunk._replace(values=None))
    finally:
        highspy.Highs.resetGlobalScheduler(True)
    costs, sizes, values = zip(*chunks, strict=True)
    return Reactions(np.concatenate(costs), max(sizes), np.vstack(values) if keeps_values else None)


class _WarmSolver:
    """HiGHS holds the program in units of its own. Only what differs is changed for each row."""

    def __init__(self, program: Program, inputs: Mapping[int, float]) -> None:
        self._program, self._inputs = program, inputs
        counts = [len(row.terms) for row in program.rows]
        self.rows = np.repeat(np.arange(len(counts)), counts).astype(int)
        self.columns = np.array([k for row in program.rows for k in row.terms], dtype=int)
        self._is_integer = np.array([x.is_integer() for x in program.variables], dtype=bool)
        low, high = zip(*program.bounds, strict=True)
        self._bounds = _table(low, inputs, 1, -np.inf)[0], _table(high, inputs, 1, np.inf)[0]
        switches = (row.switches for row in program.rows)
        self._is_on = np.array([all(evaluated(x, inputs) > 0.5 for x in s) for s in switches], bool)
        self._highs: Any = None

    def solve(self, points: Floats) -> Reactions:
        numbers = self._numbers_at(points)
        if self._highs is None:
            self._start(numbers)
        coefficients = numbers.coefficients * self._scale[self.columns] / self._units[self.rows]
        costs = numbers.costs * self._scale / self._cost_unit
        low, high, room = (x / self._units for x in (numbers.low, numbers.high, numbers.sizes))
        entries, priced = _varying(coefficients), _varying(costs)
        limited = _varying(low) | _varying(high)
        values = np.full((len(points), len(self._scale)), np.nan)
        for k in range(len(points)):
            self._set_matrix(coefficients[k], entries if k else coefficients[k] != self._matrix)
            self._set_costs(costs[k], priced | (k == 0))
            self._set_limits(low[k], high[k], limited | (k == 0))
            if not self._run():  # the first stage may have used a solver's tolerance up
                slack = ROW_TOLERANCE * room[k]
                self._set_limits(low[k] - slack, high[k] + slack, slack > 0)
                is_solved = self._run()
                values[k] = self._highs.getSolution().col_value if is_solved else np.nan
                self._set_limits(low[k], high[k], slack > 0)
            else:
                values[k] = self._highs.getSolution().col_value
        values *= self._scale
        values = np.where(self._is_integer, values.round(), values).clip(*self._bounds) + 0.0
        self._require_feasible(numbers, values)
        terms, has_none = numbers.costs * values, np.isnan(values).any(axis=1)
        size = (np.abs(terms).sum(axis=1) + np.abs(numbers.constant))[~has_none].max(initial=0)
        least = np.where(has_none, np.inf, terms.sum(axis=1) + numbers.constant)
        return Reactions(least, float(size), values)

    def _numbers_at(self, points: Floats) -> _Numbers:
        program, count = self._program, len(points)
        known = {**self._inputs, **{id(x): points[:, k] for k, x in program.parts.items()}}
        lows, highs = ([getattr(row, end) for row in program.rows] for end in ("low", "high"))
        costs = [program.costs.get(k, 0.0) for k in range(len(program.variables))]
        return _Numbers(
            _table([x for row in program.rows for x in row.terms.values()], known, count),
            _table(costs, known, count),
            _table([program.constant], known, count)[:, 0],
            np.where(self._is_on, _table(lows, known, count, -np.inf), -np.inf),
            np.where(self._is_on, _table(highs, known, count, np.inf), np.inf),
            np.maximum(*(_sizes(ends, known, count) for ends in (lows, highs))),
        )

    def _start(self, numbers: _Numbers) -> None:
        self._scale, self._units = self._balanced(numbers)
        costs = np.abs(numbers.costs).max(axis=0) * self._scale
        costs = costs[costs > 0] if costs.any() else np.ones(1)
        self._cost_unit = max(costs.min(), costs.max() / 1e8)
        self._matrix = numbers.coefficients[0] * self._scale[self.columns] / self._units[self.rows]
        highs = self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.addVars(len(self._scale), *(end / self._scale for end in self._bounds))
        starts, free = np.searchsorted(self.rows, np.arange(len(self._units))), np.inf * self._units
        highs.addRows(len(free), -free, free, len(self.rows), starts, self.columns, self._matrix)
        if (integers := np.flatnonzero(self._is_integer)).size:
            highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))

    def _balanced(self, numbers: _Numbers) -> tuple[Floats, Floats]:
        """Return units for the columns and rows that bring all numbers near 1, as powers of two."""
        from scipy.sparse import coo_array, diags, identity, vstack
        from scipy.sparse.linalg import lsmr

        width, height = len(self._is_integer), len(self._is_on)
        sizes = np.abs(numbers.coefficients).max(axis=0)
        each = np.arange(len(sizes))
        places = np.r_[each, each], np.r_[self.columns, width + self.rows]
        signs = np.r_[np.ones(len(each)), -np.ones(len(each))]
        entries = coo_array((signs, places), shape=(len(each), width + height))
        reaches = np.nan_to_num(np.abs(self._bounds), posinf=0).max(axis=0)
        guesses = np.r_[np.where(self._is_integer, 1, reaches), numbers.sizes.max(axis=0)]
        is_sure = np.r_[self._is_integer, _varying(numbers.sizes)]
        weights = np.r_[sizes > 0, np.where(is_sure, 1, _BY_A_FIXED_LIMIT) * (guesses > 0)]
        logs = np.log2(np.where(weights > 0, np.r_[1 / (sizes + 1e-300), guesses], 1))
        system = diags(weights) @ vstack([entries, identity(width + height)])
        units = 2.0 ** lsmr(system, weights * logs, maxiter=500)[0].round()
        return np.where(self._is_integer, 1, units[:width]), units[width:]

    def _set_matrix(self, coefficients: Floats, is_new: Flags) -> None:
        for k in np.flatnonzero(is_new).tolist():
            self._highs.changeCoeff(int(self.rows[k]), int(self.columns[k]), coefficients[k])
        self._matrix = coefficients

    def _set_costs(self, costs: Floats, is_new: Flags) -> None:
        if (places := np.flatnonzero(is_new)).size:
            self._highs.changeColsCost(len(places), places, costs[places])

    def _set_limits(self, low: Floats, high: Floats, is_new: Flags) -> None:
        places = np.flatnonzero(is_new)
        for row in zip(places.tolist(), low[places].tolist(), high[places].tolist(), strict=True):
            self._highs.changeRowBounds(*row)

    def _run(self) -> bool:
        """Return whether there is a reaction. A verdict against it is asked for twice."""
        highs = self._highs
        highs.run()
        if highs.getModelStatus().name != "kOptimal":
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            highs.run()
            highs.setOptionValue("presolve", "choose")
        if (ended := highs.getModelStatus().name) in ("kOptimal", "kInfeasible"):
            return ended == "kOptimal"
        if "Unbounded" in ended:
            raise InputError(
                "the second stage is unbounded; bound its variables, or mend its cost."
            )
        raise SolverError(f"HiGHS ended a second stage with '{ended[1:]}'; scale its rows.")

    def _require_feasible(self, numbers: _Numbers, values: Floats) -> None:
        """Check each reaction against the rows, so that its cost is one that can be had."""
        from scipy.sparse import coo_array

        each, terms = np.arange(len(self.rows)), numbers.coefficients * values[:, self.columns]
        shape = len(self._units), len(each)
        summing = coo_array((np.ones(len(each)), (self.rows, each)), shape=shape).tocsr()
        sums, sizes = ((summing @ x.T).T for x in (terms, np.abs(terms)))
        allowed = ROW_TOLERANCE * (2 * (sizes + numbers.sizes) + self._units / 100)
        if (is_off := np.maximum(numbers.low - sums, sums - numbers.high) > allowed).any():
            name = self._program.rows[int(np.argwhere(is_off)[0, 1])].source.name
            raise SolverError(f"HiGHS gave a reaction that breaks {name}; scale that row.")


def _table(
    numbers: Sequence[Expression | None], known: Mapping[int, Any], count: int, fill: float = 0.0
) -> Floats:
    """Return the numbers for each of so many rows of data, with `fill` for None."""
    is_plain = [x is None or isinstance(x, int | float) for x in numbers]
    plain = [fill if x is None or not y else x for x, y in zip(numbers, is_plain, strict=True)]
    table = np.tile(np.array(plain, dtype=float), (count, 1))
    for k in (k for k, x in enumerate(is_plain) if not x):
        table[:, k] = checked_value(numbers[k], known, fill)
    return table


def checked_value(number: Expression, known: Mapping[int, Any], allowed: float = 0.0) -> Any:
    """Return the value for each row of data, which must be finite or the `allowed` infinity."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(evaluated(number, known), dtype=float)
    except (ArithmeticError, ValueError, TypeError):
        values = np.array(math.nan)
    if not (is_fine := np.isfinite(values) | (values == allowed)).all():
        row, leaves = int(np.argmin(is_fine)), {id(x): x for x in components_in(number)}
        varying = (key for key in leaves if np.ndim(known.get(key, 0.0)))
        raise no_finite_value(number, [(leaves[key], known[key][row]) for key in varying])
    return values


def no_finite_value(number: Expression, point: list[tuple[Component, float]]) -> InputError:
    where = ", ".join(f"{part} = {value:.12g}" for part, value in point)
    where = f" at {where}" * bool(point)
    return InputError(f"{number} has no finite value{where}; mend the data or the Params.")


def _sizes(limits: Sequence[Expression | None], known: Mapping[int, Any], count: int) -> Floats:
    table = np.zeros((count, len(limits)))
    for k, limit in enumerate(limits):
        if limit is not None:
            table[:, k] = np.abs(evaluated(limit, known, as_size=True))
    return np.nan_to_num(table, posinf=0)


def _varying(table: Floats) -> Flags:
    return np.asarray((table != table[0]).any(axis=0))
