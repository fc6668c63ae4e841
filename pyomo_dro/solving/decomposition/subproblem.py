"""A function of second stages, as the master problem sees it: by planes under it, and by copies."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.reformulation.statements.base import Balance
from pyomo_dro.reformulation.writer import Forms, Linear
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.evaluation import present
from pyomo_dro.sets.vector.recourse.joined import as_one_program, usual_points
from pyomo_dro.sets.vector.recourse.program import features_of, summed
from pyomo_dro.sets.vector.recourse.reactions import Duals, FixedStage
from pyomo_dro.solving.decomposition.master import Master, Use
from pyomo_dro.solving.problem import Problem, matrix_of
from pyomo_dro.tolerances import ROW_UNITS

_CHUNK = 2**22  # numbers at a time
_ROUNDOFF = 1e-13  # of the terms of a coefficient
_ROUNDING = 4e-16  # of the terms of a sum
_MOST_COMPARED = 200  # of the points with no reaction, to find the worst


class Subproblem:
    """The function's value at a point is the least cost of `program`."""

    def __init__(self, function: Convex, problem: Problem) -> None:
        self.owner, self.law, self._problem = (
            function.stages[0].owner,
            function.stages[0].law,
            problem,
        )
        self.program, self._inputs = as_one_program(function.mapped(lambda x: x, present))
        for stage in (x for pieces in function.maxima for piece in pieces for _, x in piece.stages):
            # A maximum would hide that.
            own = stage.arrays(usual_points(self.law))
            FixedStage(own, np.ones(len(stage.inputs) + 1)).require_bounded()
        self._forms = [*map(problem.form, self._inputs), Linear(None, 1.0)]
        self._last: FixedStage | None = None
        self._copies: dict[Hashable, tuple[Indices, Floats]] = {}  # columns, with their costs

    @property
    def key(self) -> Hashable:
        """What two subproblems share if they are the same function."""
        program, forms = self.program, [(*x.terms.items(), x.constant) for x in self._forms]
        shape = program.rows, program.columns, program.end_rows, program.sides, program.features
        numbers = program.low, program.high, *program.entries, *program.costs, *program.limits
        return id(self.owner), tuple(forms), *(x.tobytes() for x in (*shape, *numbers))

    @cached_property
    def _links(self) -> Any:
        """The matrix that turns the problem's values, and then 1, into the inputs."""
        from scipy.sparse import csr_array, hstack

        matrix, constants = matrix_of(self._forms, self._problem.size)
        return csr_array(hstack([matrix, csr_array(constants[:, None])]))

    def at(self, values: Floats) -> FixedStage:
        inputs = self._links @ np.r_[values, 1]
        if self._last is None or not np.array_equal(inputs, self._last.inputs):
            self._last = FixedStage(self.program, inputs)
        return self._last

    def balances(self, stand_in: Any) -> Iterator[Balance]:
        """Yield what gives the inputs their sizes beside the variable for the function's value."""
        stage, limits = self.at(1.0 * self._problem.is_integer), self.program.limits
        costs = (
            np.abs(self.program.costs.values) * self.program.typical[self.program.costs.features]
        )
        costs = costs * stage.units.columns[self.program.costs.places]
        size = float(np.exp(np.log(costs[costs > 0]).mean())) if costs.any() else 1.0
        has_size = bool(stage.limits.count_nonzero())  # else all units are a guess
        own: Balance = [(1.0, 1.0)] * has_size + [(stand_in, 1 / size)]
        yield own
        factors = np.abs(limits.values) * self.program.typical[limits.features]
        factors /= stage.units.rows[self.program.end_rows[limits.places]]
        largest = np.zeros(len(self._forms))
        np.maximum.at(largest, limits.inputs, factors)
        for part, factor in zip(self._inputs, largest.tolist(), strict=False):
            yield [(part, factor), *own[:1]]

    def planes(self, duals: Duals, features: Floats, weights: Any) -> Forms:
        """Return a form under each component's cost, summed over the points with some weights.

        The weights have a column for each point. A row of them gives a run of forms.
        """
        limits, (size, _, of_ends) = self.program.limits, self.program.components
        step, sums = _CHUNK // (len(limits.values) + 1) + 1, 0.0
        for rows in (slice(k, k + step) for k in range(0, len(features), step)):
            terms = duals.prices[rows, limits.places] * features[rows, limits.features]
            sums = sums + weights[:, rows] @ terms
        count = weights.shape[0]
        places = np.add.outer(size * np.arange(count), of_ends[limits.places]).ravel()
        numbers = np.ravel(sums * limits.values)
        forms = self._in_columns(count * size, places, np.tile(limits.inputs, count), numbers)
        # Where large terms cancel, their rounding must not lift the plane.
        rounding = _ROUNDING * np.bincount(places, abs(numbers), len(forms))
        constants = forms.constants + np.ravel(weights @ duals.constants) - rounding
        return Forms(forms.places, forms.columns, forms.numbers, constants)

    def plane_at(
        self, stage: FixedStage, points: Floats, weights: Floats, is_far: bool
    ) -> tuple[Floats, Forms]:
        """Return the costs at some points, and a form under their weighted sum.

        If `is_far`, they are directions, and the costs are the slopes far out along them.
        """
        features = features_of(points)
        costs, _, _, duals = (stage.recession if is_far else stage).solve(features, duals=True)
        assert duals is not None
        features[:, 0] = not is_far  # a slope has no constant
        return costs, total_of(self.planes(duals, features, weights[None]))

    def _in_columns(self, count: int, places: Indices, inputs: Indices, numbers: Floats) -> Forms:
        """Return so many sums of number * input as forms, with no factor where its terms cancel."""
        from scipy.sparse import csr_array

        shape = count, len(self._forms)
        sums = csr_array((numbers, (places, inputs)), shape) @ self._links
        sizes = csr_array((abs(numbers), (places, inputs)), shape) @ abs(self._links)
        constants = sums @ (np.arange(sums.shape[1]) == self._problem.size)
        sums = sums.multiply(abs(sums) > _ROUNDOFF * sizes).tocoo()
        is_term = sums.col < self._problem.size
        rows, columns = (x[is_term].astype(int) for x in (sums.row, sums.col))
        return Forms(rows, columns, sums.data[is_term], constants)

    def copy(
        self,
        master: Master,
        stage: FixedStage,
        features: Floats,
        draw: int | None = None,
        only: int | None = None,
        use: Use = Use.ALWAYS,
    ) -> Forms:
        """Add a copy at one point, and return its cost.

        `stage` may be the recession. With `only`, the copy is of that component alone. A component
        that has been copied at the same values of its own parts is not copied again.
        """
        program, scale = stage.program, stage.units.columns
        size, of_columns, _ = program.components
        wanted = range(size) if only is None else [only]
        keys = {
            k: (program is self.program, use, k, features[self._used[k]].tobytes()) for k in wanted
        }
        if new := [k for k, key in keys.items() if key not in self._copies]:
            columns = self._write_copy(master, stage, features, new, (self.owner.name, draw), use)
            costs = program.costs_at(features[None])[0] * scale
            for k in new:
                own = np.flatnonzero((of_columns == k) & (costs != 0))
                self._copies[keys[k]] = columns[own], costs[own]
        parts = zip(*map(self._copies.__getitem__, keys.values()), strict=True)
        columns, costs = map(np.concatenate, parts)
        return Forms(0 * columns, columns, costs, np.zeros(1))

    @cached_property
    def _used(self) -> Flags:
        """Which features each component has."""
        program, (size, of_columns, of_ends) = self.program, self.program.components
        used = np.zeros((size, program.features.shape[1]), dtype=bool)
        owners = of_ends, of_columns, of_columns[program.columns]
        for terms, own in zip(
            (program.limits, program.costs, program.entries), owners, strict=True
        ):
            used[own[terms.places], terms.features] = True
        return used

    def _write_copy(
        self,
        master: Master,
        stage: FixedStage,
        features: Floats,
        components: list[int],
        cause: Hashable,
        use: Use,
    ) -> Indices:
        """Add the rows of some components, and return the master's column for each variable."""
        program, (scale, row_units, *_) = stage.program, stage.units
        is_used, is_end = (np.isin(x, components) for x in program.components[1:])
        columns = np.zeros(len(scale), dtype=int)
        columns[is_used] = master.variables(
            *((x / scale)[is_used] for x in (program.low, program.high))
        )
        limits, entries = (
            program.limits,
            program.entries_at(features[None])[0] * scale[program.columns],
        )
        numbers = limits.values * features[limits.features]
        forms = self._in_columns(len(is_end), limits.places, limits.inputs, numbers)
        for side in (-1, 1):
            ends, end_of_row = np.flatnonzero(program.sides == side), np.full(len(row_units), -1)
            end_of_row[program.end_rows[ends]] = ends
            places = end_of_row[program.rows]
            has_end, zeros = places >= 0, np.zeros(len(is_end))
            own = columns[program.columns[has_end]]
            forms = forms - Forms(places[has_end], own, side * entries[has_end], zeros)
        master.add((forms * (ROW_UNITS / row_units[program.end_rows])).only(is_end), cause, use)
        return columns

    def require_reactions(
        self,
        master: Master,
        stage: FixedStage,
        features: Floats,
        draws: Indices | None = None,
    ) -> None:
        """Copy each component at the one of these points where it is farthest from a reaction."""
        some = np.arange(len(features))[:: 1 + len(features) // _MOST_COMPARED]
        program, row_units = stage.program, stage.units.rows
        values = (
            FixedStage(program.elastic(row_units), stage.inputs).solve(features[some], True).values
        )
        assert values is not None
        size, _, of_ends = program.components
        misses = summed(values[:, len(program.low) :] / row_units[program.end_rows], of_ends, size)
        misses = np.nan_to_num(misses, nan=np.inf)  # its own bounds leave it no value
        for component in np.flatnonzero(misses.max(axis=0) >= 1e-6 * misses.max()).tolist():
            k = int(some[np.argmax(misses[:, component])])
            self.copy(
                master, stage, features[k], None if draws is None else int(draws[k]), component
            )


def total_of(forms: Forms) -> Forms:
    """Return their sum, as one form."""
    return Forms(0 * forms.places, forms.columns, forms.numbers, forms.constants.sum(keepdims=True))
