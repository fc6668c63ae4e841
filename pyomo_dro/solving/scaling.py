"""Find units for a model in which a solver's absolute tolerances do no harm.

A variable's *size* is the value at which it matters in its rows. The first sizes make the terms of
each row as equal as they can be (Curtis and Reid, 1972), which gives the same scaled model in any
units. A solution then corrects them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.statements import CanonicalForm
from pyomo_dro.reformulation.writer import Linear
from pyomo_dro.solving.bounds import implied_bounds, pinned
from pyomo_dro.solving.problem import Problem, matrix_of
from pyomo_dro.solving.solvers.convexity import quadratic_of
from pyomo_dro.tolerances import FAR_SPREADS, UNSCALED_SIZES

_BY_BOUNDS, _BY_DEFAULT, _BY_SETS = 0.02, 1e-4, 100.0  # weights beside 1 for a term of a row
_ROUNDOFF = 1e-9  # of a size
_MISFIT = 1e4  # a solution's terms that are off by this factor call for new units
_CANCELLED = 1e-3  # an objective under this share of a square is measured from the solution
_NEAREST = 1e-6  # of its value; no variable is measured from an origin in a finer unit
_LEAST_COEFFICIENT = 1e-6  # solvers drop those of 1e-9, and may then find a model infeasible
_MATTERS = 1e-3  # of a row's unit
_STRAYS = 0.05  # among many statements, so few are next to 0 at any solution, in any units


class Scaling:
    """Each variable is origin + scale * its column. Integers keep their unit."""

    def __init__(self, problem: Problem, statements: Sequence[CanonicalForm]) -> None:
        self._problem, size = problem, problem.size
        self.low, self.high = implied_bounds(problem)
        self._is_pinned = pinned(problem, self.low, self.high)
        self._squares = problem.sense * quadratic_of(problem.objective, problem.column, size)
        self.origin, self._given = np.zeros(size), np.zeros(size)
        self.is_far = np.zeros(size, dtype=bool)  # whether only small differences in it count
        for statement in statements:
            for part, centre, spread in statement.natural_units():
                self._note(problem.form(part), centre, spread)
        self._note_far_bounds()
        balances = [_sizes_in(problem, balance) for s in statements for balance in s.balances()]
        stated, constants = matrix_of(balances, size)
        limits = np.abs([problem.row_low, problem.row_high])
        limits = np.where(np.isfinite(limits), limits, 0).max(axis=0, initial=0)
        self.balances = stated  # a row of the sizes of all that a statement sets against each other
        self._constants = limits, constants
        self._gather(np.array([row.limit for row in problem.curved_rows]))
        sizes = self._balanced()
        if problem.curved_rows:  # one with no constant is as large as its rest at those sizes
            rests = self._rests((self.origin + sizes).clip(self.low, self.high))
            self._gather(np.where(self._curved > 0, self._curved, rests))
            sizes = self._balanced()
        self._curved_objective = np.inf
        self._set(sizes, None)

    def _gather(self, curved: Floats) -> None:
        """Gather the terms of each row, curved row, balance and objective into one matrix.

        The constants are in a last column. `curved` stands there for all that is not linear.
        """
        from scipy.sparse import hstack, vstack

        problem, (limits, constants), self._curved = self._problem, self._constants, curved
        others = [row.form for row in problem.curved_rows], [problem.goal]
        linear, goal = (matrix_of(forms, problem.size)[0] for forms in others)
        terms = vstack([problem.matrix, linear, self.balances, goal])
        last = np.r_[limits, curved, constants, 0][:, None]
        self._terms = abs(hstack([terms, last], format="coo"))
        self._terms.eliminate_zeros()

    def _rests(self, values: Floats) -> Floats:
        sizes = [np.abs(terms).max() for terms in self._problem.curved_terms(values)]
        return np.nan_to_num(np.array(sizes, dtype=float), posinf=0)

    def _note(self, form: Linear, centre: float, spread: float) -> None:
        for column, number in form.terms.items():
            if not (self._given[column] or self._problem.is_integer[column]):
                self._given[column], origin = (
                    spread / abs(number),
                    (centre - form.constant) / number,
                )
                can_shift = len(form.terms) == 1 and not self._problem.special_sets
                if can_shift and abs(origin) > FAR_SPREADS * self._given[column]:
                    self.origin[column] = origin

    def _note_far_bounds(self) -> None:
        """Measure a variable from the middle of its bounds, if they lie close together far out."""
        problem, is_bounded = (
            self._problem,
            np.isfinite([self._problem.low, self._problem.high]).all(axis=0),
        )
        low, high = (np.where(is_bounded, end, 0) for end in (problem.low, problem.high))
        is_far = (low < high) & (abs(low + high) > FAR_SPREADS * (high - low))
        is_far &= ~problem.is_integer & (self._given == 0) & (not problem.special_sets)
        self.origin[is_far], self._given[is_far] = (
            ((low + high) / 2)[is_far],
            ((high - low) / 2)[is_far],
        )

    def _reach(self) -> Floats:
        reach = np.maximum(abs(self.low - self.origin), abs(self.high - self.origin))
        is_rounding = self._is_pinned & (self.low <= self.origin) & (self.origin <= self.high)
        return np.where(is_rounding, 0, reach)

    def _balanced(self) -> Floats:
        """Find sizes by least squares on the logarithms, giving outlying terms less weight."""
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import lsmr

        terms, size, reach = self._terms, self._problem.size, self._reach()
        is_bounded = np.isfinite(reach) & (reach > 0)
        guess = np.log(np.where(self._given > 0, self._given, np.where(is_bounded, reach, 1)))
        trust = np.where(is_bounded, _BY_BOUNDS, _BY_DEFAULT)
        trust[(self._given > 0) | (self._problem.is_integer & (reach <= 1))] = _BY_SETS
        each, is_variable = np.arange(terms.nnz), terms.col < size
        rows = np.r_[each[is_variable], each, terms.nnz + np.arange(size)]
        columns = np.r_[terms.col[is_variable], size + terms.row, np.arange(size)]
        signs = np.r_[np.ones(is_variable.sum()), -np.ones(terms.nnz), np.ones(size)]
        target, shape = np.r_[-np.log(terms.data), guess], (terms.nnz + size, size + terms.shape[0])
        weights = first = np.r_[np.ones(terms.nnz), trust]
        for _ in range(3):
            norms = np.sqrt(np.bincount(columns, weights[rows], shape[1])) + 1e-300
            entries = signs * np.sqrt(weights[rows]) / norms[columns]
            system = coo_array((entries, (rows, columns)), shape=shape).tocsr()
            logs = lsmr(system, np.sqrt(weights) * target, atol=1e-6, btol=1e-6, maxiter=300)[0]
            misses = np.abs(system @ logs / np.sqrt(weights) - target)
            if misses[: terms.nnz].max(initial=0) < np.log(1e3):
                break
            weights = first / np.maximum(misses / np.log(10), 1) ** 2
        return np.exp(logs[:size] / norms[:size])

    def _set(self, sizes: Floats, point: Floats | None) -> None:
        problem, reach = self._problem, self._reach()
        sizes = np.where(self.origin != 0, self._given, sizes)
        reach = np.where(self.is_far, np.inf, reach)  # a unit of its rounding would be too fine
        self.sizes = sizes = np.where(reach > 0, np.minimum(sizes, reach), sizes)
        self.typical = sizes if point is None else point
        self.scale = np.where(problem.is_integer, 1.0, _unit(sizes))
        # The writers read single entries, which lists give far faster.
        self._forms: dict[int, Linear] = {}
        self.readings: dict[int, Any] = {}  # what the writers have read in these units
        self._origins, self._scales = self.origin.tolist(), self.scale.tolist()
        self.typicals, self.column_sizes = (
            (x / self.scale).tolist() for x in (self.typical, sizes)
        )
        low, high = (self.in_columns(x).tolist() for x in (self.low, self.high))
        self.column_bounds = list(zip(low, high, strict=True))
        # A binary's big M says nothing of the size of its row.
        continuous = self._largest(np.r_[sizes * ~problem.is_integer, 0])[: len(problem.rows)]
        whole = self._largest(np.r_[sizes, 0])[: len(problem.rows)]
        self.row_units = np.where(continuous > 0, continuous, np.where(whole > 0, whole, 1))
        largest = self._largest(np.r_[self.scale, 0])[: len(problem.rows)]
        smallest = self._smallest(np.where(problem.is_integer, 0, reach))
        units = np.minimum(self.row_units, smallest / _LEAST_COEFFICIENT)
        self.row_factors = 1 / _unit(np.maximum(units, largest / 1e9))
        curved = self._largest(np.r_[self.typical, 1])[len(problem.rows) :][: len(self._curved)]
        self.curved_units = np.where(
            self._curved > 0, self._curved, np.where(curved > 0, curved, 1)
        )
        self.curved_factors = 1 / _unit(self.curved_units)
        self._scale_objective()

    def _scale_objective(self) -> None:
        problem, squares = self._problem, abs(self.quadratic())
        # The objective, to be minimised, is offset + slopes @ (x - origin) + what is not linear.
        self.slopes = problem.cost
        self.offset = float(problem.goal.constant + problem.cost @ self.origin)
        if problem.nonlinear.has_convex_squares and self.origin.any():
            self.slopes = problem.cost + self._squares @ self.origin
            self.offset = problem.sense * problem.objective_at(self.origin)
        # Next to the middle of a square, its slope is as small as one likes and tells nothing.
        slopes = np.where(self.origin * self._squares.diagonal(), 0, abs(self.slopes))
        costs = np.r_[slopes * self.scale, squares.data]
        terms = np.r_[slopes * self.sizes, abs(self._squares.diagonal()) * self.sizes**2]
        if problem.objective.nonlinear_expr is not None:
            at = (self.origin + self.sizes).clip(self.low, self.high)
            whole = np.nan_to_num(abs(problem.objective_at(at)), posinf=0)
            costs, terms = np.r_[costs, whole], np.r_[terms, whole]
        self.objective_unit = float(terms[terms > 0].min(initial=np.inf)) if terms.any() else 1.0
        costs = costs[costs > 0] if costs.any() else np.array([1e2])
        # Solvers take costs under about 1e-7 for 0, and a gain under 1e-6 for none.
        least_factor = 1 / (float(abs(self.slopes) @ self.typical) or np.inf)
        least_factor = max(least_factor, 1e2 / self._curved_objective)
        factor = min(
            max(min(1e2 / costs.min(), 1e7 / costs.max()), least_factor), 1e12 / costs.max()
        )
        self.objective_factor = float(2.0 ** np.round(np.log2(factor)))

    def gains_at(self, values: Floats) -> Floats:
        """Return how fast each variable could improve the objective, within its own bounds."""
        problem, slopes = self._problem, self.slopes
        if problem.nonlinear.has_convex_squares:
            slopes = slopes + self._squares @ (values - self.origin)
        room = np.where(slopes > 0, values - problem.low, problem.high - values)
        return np.abs(slopes) * (room > _ROUNDOFF * self.sizes)

    def least_term(self, values: Floats) -> float:
        """Return the least that one variable adds to the expanded objective at a solution."""
        point, squares = abs(values), abs(self._squares.diagonal())
        if self._problem.nonlinear.has_convex_squares:
            point = np.where(self.origin != 0, self.sizes, self._without_roundoff(values))
        terms = abs(self.slopes) * point + squares * point**2
        return float(terms[terms > 0].min()) if terms.any() else self.objective_unit

    def _curved_objective_at(self, values: Floats) -> float:
        """Return the objective's size, or infinity if it is linear or 0.

        Coefficients do not tell it.
        """
        if self._problem.objective.is_linear():
            return np.inf
        size = abs(self._problem.objective_at(values))
        return size if size > _ROUNDOFF * self.least_term(values) else np.inf

    def quadratic(self) -> Any:
        """Return Q, for which the objective's quadratic part is x Q x / 2 in the scaled columns."""
        squares = self._squares.tocoo(copy=True)
        squares.data *= self.scale[squares.row] * self.scale[squares.col]
        return squares.tocsr()

    def cancelled_squares(self, values: Floats) -> Flags:
        """Return which variables lie so near a far target that their square hides the objective."""
        problem = self._problem
        if not problem.nonlinear.has_convex_squares:
            return np.zeros(problem.size, dtype=bool)
        moved, size = values - self.origin, abs(problem.objective_at(values))
        is_large = _CANCELLED * self._squares.diagonal() * moved**2 > size
        is_large &= np.abs(moved) > 0.01 * _NEAREST * np.abs(values)
        is_large[[k for special in problem.special_sets for k in special.columns]] = False
        return is_large

    def _recentre(self, values: Floats) -> bool:
        """Measure those variables from their values. False if there are none."""
        chosen = self.cancelled_squares(values)
        size, squares = abs(self._problem.objective_at(values)), self._squares.diagonal()[chosen]
        self.origin[chosen] = values[chosen]
        self._given[chosen] = np.maximum(np.sqrt(size / squares), _NEAREST * abs(values[chosen]))
        return bool(chosen.any())

    @property
    def has_large_values(self) -> bool:
        """Whether the sizes, or the constants in rows and statements, point to a far variable."""
        terms, size = self._terms, self._problem.size
        constants = np.bincount(terms.row, terms.data * (terms.col == size), terms.shape[0])
        largest = self._largest(np.r_[np.ones(size), 0])
        is_large = (constants > FAR_SPREADS * largest) & (largest > 0)
        return bool(is_large.any() or (self.sizes + abs(self.origin)).max() > FAR_SPREADS)

    def measure_from(self, values: Floats, is_far: Flags) -> None:
        """Measure these variables from a solution, in the user's unit as far as floats allow."""
        units = np.maximum(_NEAREST * np.abs(values[is_far]), 1)
        steps = 2.0 ** np.ceil(np.log2(units))  # a round origin is whole, and adds no rounding
        self.origin[is_far], self._given[is_far] = (values[is_far] / steps).round() * steps, units
        self.is_far |= is_far

    def magnitudes(self, values: Floats) -> Floats:
        """Return the size of each value, of which a solver's error is a share."""
        moved = np.maximum(self.sizes, np.abs(values - self.origin))
        return np.where(self.is_far, moved, np.abs(values))

    def _largest(self, values: Floats) -> Floats:
        """Return the largest term of each row."""
        largest, terms = np.zeros(self._terms.shape[0]), self._terms
        np.maximum.at(largest, terms.row, terms.data * values[terms.col])
        return largest

    def _smallest(self, reach: Floats) -> Floats:
        """Return each row's least coefficient of a column that can go far enough to matter.

        A floor keeps the row from growing by more than 1e4 for its sake.
        """
        entries, smallest = abs(self._problem.matrix).tocoo(), np.full(len(self.row_units), np.inf)
        matters = entries.data * reach[entries.col] > _MATTERS * self.row_units[entries.row]
        numbers = entries.data * self.scale[entries.col]
        np.minimum.at(smallest, entries.row[matters], numbers[matters])
        return np.maximum(smallest, 1e-4 * _LEAST_COEFFICIENT * self.row_units)

    def _without_roundoff(self, values: Floats) -> Floats:
        moved = np.abs(values - self.origin)
        return np.where(moved > _ROUNDOFF * self.sizes, moved, 0)

    def misfits(self, values: Floats) -> bool:
        """Return whether the objective or a statement has an unforeseen size at this solution."""
        first, point = len(self._problem.rows), self._without_roundoff(values)
        actual, foreseen = (self._largest(np.r_[x, 1])[first:] for x in (point, self.typical))
        is_small = (actual > 0) & (actual * _MISFIT < foreseen)
        stated = slice(len(self._curved), -1)
        if is_small[stated].sum() < _STRAYS * (actual[stated] > 0).sum():
            is_small[stated] = False
        is_off = is_small | (actual > _MISFIT * foreseen)
        if is_off.any() or self.cancelled_squares(values).any():
            return True
        return self._curved_objective_at(values) * self.objective_factor < 1

    def adapt(self, values: Floats) -> bool:
        """Take the sizes from a solution. False if that changes little."""
        curved, is_recentred = self._curved, self._recentre(values)
        if curved.size:
            limits = [row.limit for row in self._problem.curved_rows]
            largest = np.maximum(self._rests(values), limits)
            self._gather(np.where(largest > 0, largest, curved))
        terms, size, point = self._terms, self._problem.size, self._without_roundoff(values)
        is_moved = not np.allclose(
            np.log10(curved + 1e-300), np.log10(self._curved + 1e-300), atol=1
        )
        largest = self._largest(np.r_[point, 1])
        largest[: len(self._problem.rows)] = self._largest(np.r_[point, 0])[
            : len(self._problem.rows)
        ]
        used = (largest[terms.row] > 0) & (terms.col < size)
        logs = np.log(largest[terms.row[used]] / terms.data[used])
        sums, counts = (np.bincount(terms.col[used], x, size) for x in (logs, None))
        sizes = np.maximum(
            np.where(counts, np.exp(sums / np.maximum(counts, 1)), self.sizes), point
        )
        before, misfitted = self.sizes, self.misfits(values)
        self._curved_objective = self._curved_objective_at(values)
        self._set(sizes, np.where(self.origin != 0, np.maximum(point, self._given), point))
        is_moved |= is_recentred
        return misfitted or is_moved or bool(np.abs(np.log10(self.sizes / before)).max() > 1)

    def form(self, part: Expression) -> Linear:
        """Convert an expression that the problem has read to a form in the scaled columns."""
        if (form := self._forms.get(id(part))) is None:
            form = self._forms[id(part)] = self.scaled(self._problem.form(part))
        return form

    def scaled(self, form: Linear) -> Linear:
        """Convert a form in the user's variables to one in the scaled columns."""
        terms, shift = {}, 0.0
        for column, number in form.terms.items():
            terms[column] = number * self._scales[column]
            shift += number * self._origins[column]
        return Linear(terms, form.constant + shift)

    def original(self, columns: Floats) -> Floats:
        return self.origin + self.scale * columns[: len(self.scale)]

    def in_columns(self, values: Floats) -> Floats:
        return (values - self.origin) / self.scale


def _sizes_in(problem: Problem, balance: list[tuple[Expression, float]]) -> Linear:
    terms: dict[int, float] = {}
    constant = 0.0
    for part, factor in balance:
        form = problem.form(part)
        constant += abs(factor * form.constant)
        for column, number in form.terms.items():
            terms[column] = terms.get(column, 0.0) + abs(factor * number)
    return Linear(terms, constant)


def _unit(sizes: Floats) -> Floats:
    """Return 1 for an ordinary size, and else a power of two, which changes no digit."""
    is_ordinary = (sizes >= UNSCALED_SIZES[0]) & (sizes <= UNSCALED_SIZES[1])
    return np.where(is_ordinary, 1.0, 2.0 ** np.round(np.log2(sizes)))
