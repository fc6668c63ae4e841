"""The writer that makes arrays, for the columns of a scaled problem."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Accuracy, Forms, Linear, Writer, total
from pyomo_dro.solving.problem import Problem
from pyomo_dro.solving.scaling import Scaling
from pyomo_dro.tolerances import WIDEST_BOX

_WIDEST_PROOF = 10 * WIDEST_BOX


class ArrayWriter(Writer):
    """The rows of one statement. Its own columns are numbered on from the problem's.

    `off` is 0 if the Disjuncts around the block are on, and at least 1 otherwise.
    """

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        accuracy: Accuracy,
        off: Linear | None,
        default_m: float = math.inf,
    ) -> None:
        super().__init__(accuracy, off is not None)
        self._problem, self._scaling, self._default_m = problem, scaling, default_m
        self._off = None if off is None else scaling.scaled(off)
        self.columns: list[tuple[float, float, bool]] = []  # the bounds, and whether it is whole
        self.forms: list[Linear] = []
        self.readings = (
            scaling.readings
        )  # a sketch, the safe rows and the optimistic ones share them
        self.holds_back_rows = off is None
        self.arrays: list[tuple[Forms, Indices]] = []  # more rows, with `Program.families`
        self.equalities: list[int] = []
        self.cones: list[list[Linear]] = []
        self.is_exponential: list[bool] = []  # of each cone
        self.is_boxed_in = False  # whether a big M rests on the sizes, and not on bounds

    def linear(self, part: Expression) -> Linear:
        return Linear(None, part) if isinstance(part, float) else self._scaling.form(part)

    def coefficient_sizes(self, part: Expression) -> list[float]:
        return [abs(number) for number in self.linear(part).terms.values() if number]

    def present_bounds(self, part: Expression) -> tuple[float, float]:
        return self.bounds(self.linear(part))

    def variable(self, name: str, low: float = 0.0, high: float = math.inf) -> Linear:
        self.columns.append((low, high, False))
        return Linear({self._problem.size + len(self.columns) - 1: 1.0})

    def member(
        self, name: str, key: Hashable, low: float, high: float, is_integer: bool = False
    ) -> Linear:
        self.columns.append((low, high, is_integer))
        return Linear({self._problem.size + len(self.columns) - 1: 1.0})

    def _new_columns(self, name: str, lows: Floats, highs: Floats) -> Indices:
        first = self._problem.size + len(self.columns)
        self.columns += zip(lows.tolist(), highs.tolist(), [False] * len(lows), strict=True)
        return np.arange(first, first + len(lows))

    def _add_definitions(self, forms: Forms, families: Indices | None) -> None:
        if families is None or not self.holds_back_rows:
            families = np.zeros(len(forms), dtype=int)
        self.arrays.append((forms, families))

    def cone(self, entries: Sequence[Linear], most: float) -> Linear:
        self.cones.append([bound := self.variable("length", -math.inf), *entries])
        self.is_exponential.append(False)
        return bound

    def exponential_cones(
        self, entries: Sequence[Linear], weights: Sequence[float], scale: Linear
    ) -> None:
        bounds = [self.variable("exponential", -math.inf) for _ in entries]
        self.cones += ([bound, scale, x] for bound, x in zip(bounds, entries, strict=True))
        self.is_exponential += [True] * len(bounds)
        self.define(total(zip(weights, bounds, strict=True)) - scale)

    def unit(self, deviations: Linear, levels: Linear) -> float:
        """Return the largest term at the last solution, or at the sizes before there is one."""
        scaling = self._scaling

        def largest(form: Linear, values: list[float]) -> float:
            return max([form.constant, *[x * values[k] for k, x in form.terms.items()]])

        unit = largest(deviations, scaling.typicals) or largest(deviations, scaling.column_sizes)
        unit = unit or largest(levels, scaling.column_sizes) or 1.0
        typicals, own = scaling.typicals, deviations.terms
        risky = [x * typicals[k] for k, x in levels.terms.items() if own[k]]
        return max(unit, max(risky, default=0.0) / 1e7)

    def box(self, columns: Sequence[int], why: str) -> list[tuple[float, float]] | None:
        """Return bounds for a big M. Safe rows may narrow wide ones, which only cuts points off."""
        ranges = []
        for column in columns:
            low, high = self._bounds_of(column, None)
            size = self._scaling.column_sizes[column]
            if high - low > _WIDEST_PROOF * size:
                self.is_boxed_in, name = True, self._problem.variables[column].name
                self.record_approximation(caveat=f"the bounds of {name} are too wide for a big M")
                if self.is_relaxation:
                    return None
                low, high = (
                    max(low, min(high, 0) - WIDEST_BOX * size),
                    min(high, max(low, 0) + WIDEST_BOX * size),
                )
            ranges.append((low, high))
        return ranges

    def _bounds_of(self, column: int, why: str | None) -> tuple[float, float]:
        if column >= self._problem.size:
            return self.columns[column - self._problem.size][:2]
        low, high = self._scaling.column_bounds[column]
        if why and math.isinf(high - low):
            name = self._problem.variables[column].name
            raise InputError(f"{name} needs finite bounds, {why}; give it those.")
        return low, high

    def add_row(
        self, name: str, form: Linear, is_equality: bool = False, key: Hashable = None
    ) -> None:
        if self._off is None or name == "definition":
            if is_equality:
                self.equalities.append(len(self.forms))
            self.forms.append(form)
            return
        for side in (form, -form)[: 1 + is_equality]:
            if math.isinf(most := self.bounds(side)[1]):
                is_given = math.isfinite(self._default_m)
                most = self._default_m if is_given else self.span(side)[1]
            if most > 0:
                self.forms.append(side - most * self._off)
