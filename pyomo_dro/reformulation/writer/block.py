"""The writer that makes Pyomo components on a block."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
)

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.checks import show
from pyomo_dro.common.pyomo_tools import private
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.expressions import (
    bounds_of,
    coefficient_sizes,
    linear_terms,
    unshared,
    weighted,
)
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer.base import Accuracy, Writer
from pyomo_dro.reformulation.writer.bounds_check import Assumptions, BoundsCheck, Within
from pyomo_dro.reformulation.writer.forms import Forms
from pyomo_dro.reformulation.writer.guarantee import Guarantee, never_relax
from pyomo_dro.reformulation.writer.linear import Linear, total
from pyomo_dro.tolerances import FAR_SPREADS, WIDEST_BOX

_WIDEST_RANGE = 1e4  # no decision of size 1 adds more units than this to a deviation
_LARGEST_SUM = 1e7  # in units; a float then still resolves a solver's tolerance
_LEAST_SCALE = 1e-3  # of an exponent, in units; it keeps the quotient defined
_LARGEST_BOUND = 1e9  # a wider one says nothing of a variable's size
# A cone is a row of squares, in which a tolerance of 1e-6 is a length of 1e-3. So its entries are
# magnified, and one more entry of that length takes the tolerance up.
_CONE_SIZE, _CONE_TOLERANCE, _CONE_MARGIN = 100.0, 1e-3, 1e-6


class BlockWriter(Writer):
    """A column is a variable, or an expression that can change and that the rows follow."""

    def __init__(self, block: Block, accuracy: Accuracy) -> None:
        super().__init__(accuracy, bool(disjuncts_around(block)))
        self.block = block
        self._columns: list[Expression] = []
        self._places: dict[
            int, tuple[Expression, Linear]
        ] = {}  # by id, with the part that keeps it taken
        self._own: set[int] = set()
        self._followed: set[int] = set()  # the columns that are no variables
        self._relied_on: dict[int, tuple[float, float]] = {}
        self._assumed: list[tuple[Within, ...]] = []
        self._weights: list[Expression] = []  # of Params; the rows rest on their not being negative
        self._components: dict[str, Component] = {}
        self._guarantee: Guarantee | None = None
        self._widest = 0.0  # of the Ms that a Disjunct will give the requirements

    def linear(self, part: Expression) -> Linear:
        if isinstance(part, float):
            return Linear(None, part)
        if (known := self._places.get(id(part))) is None:
            known = self._places[id(part)] = part, self._read(part)
        return known[1]

    def coefficient_sizes(self, part: Expression) -> list[float]:
        return coefficient_sizes(part)

    def present_bounds(self, part: Expression) -> tuple[float, float]:
        return bounds_of(part)

    def assume(self, assumptions: Assumptions) -> None:
        self._assumed += assumptions.bounds
        self._weights += assumptions.weights

    def _read(self, part: Expression) -> Linear:
        if part.is_variable_type():
            return self._column(part)
        if (terms := linear_terms(part)) is not None:
            return total((n, self.linear(1.0 if x is None else x)) for x, n in terms)
        size = max(coefficient_sizes(part), default=0.0)  # so that its size shows in the form
        return self._column(part) if size in (0, 1) else size * self._column(part / size)

    def _column(self, part: Expression, is_own: bool = False) -> Linear:
        column = len(self._columns)
        self._columns.append(part)
        if is_own:
            self._own.add(column)
        elif not part.is_variable_type():
            self._followed.add(column)
        return Linear({column: 1.0})

    def _component(self, name: str, ctype: Any) -> Component:
        if name not in self._components:
            self._components[name] = (
                ctype(pyo.Any, dense=False) if ctype is pyo.Var else ctype(pyo.Any)
            )
            self.block.add_component(name, self._components[name])
            if self.in_disjunct and name in ("definition", "cone"):
                never_relax(self.block, self._components[name])
        return self._components[name]

    def variable(self, name: str, low: float = 0.0, high: float = math.inf) -> Linear:
        return self.member("auxiliary", f"{name}_{len(self._own)}", low, high)

    def member(
        self, name: str, key: Hashable, low: float, high: float, is_integer: bool = False
    ) -> Linear:
        ends = low if low > -math.inf else None, high if high < math.inf else None
        variable = private.add_variable(self._component(name, pyo.Var), key, *ends)
        if is_integer:
            variable.domain = pyo.Binary if (low, high) == (0, 1) else pyo.Integers
        return self._column(variable, is_own=True)

    def members(self, name: str, highs: Sequence[float]) -> Sequence[int]:
        return self._add_members(name, range(len(highs)), repeat(0.0), highs)

    def _new_columns(self, name: str, lows: Floats, highs: Floats) -> Indices:
        keys = [f"{name}_{k}" for k in range(len(self._own), len(self._own) + len(lows))]
        ends = (np.where(np.isfinite(x), x, np.array(None)).tolist() for x in (lows, highs))
        columns = self._add_members("auxiliary", keys, *ends)
        return np.arange(columns.start, columns.stop)

    def _add_members(self, name: str, keys: Sequence[Hashable], *ends: Iterable[Any]) -> range:
        columns = range(len(self._columns), len(self._columns) + len(keys))
        if columns:
            component = self._component(name, pyo.Var)
            self._columns += map(private.add_variable, repeat(component), keys, *ends)
            self._own.update(columns)
        return columns

    def cone(self, entries: Sequence[Linear], most: float) -> Linear:
        """Add a cone in plain variables, since solvers know it in no other form."""
        size = max(abs(x) for entry in entries for x in (*entry.terms.values(), entry.constant))
        factor = _CONE_SIZE / max(size, 1.0)
        constant = factor * math.hypot(*(entry.constant for entry in entries if not entry.terms))
        plain = [self.equal("entry", factor * entry, short=0) for entry in entries if entry.terms]
        plain.append(self.variable("entry", *[math.hypot(constant, _CONE_TOLERANCE)] * 2))
        bound = self.variable("length", 0.0, factor * most + 1)
        self.define(plain[-1] - bound)  # implied; but an MPS file lists only a linear row's columns
        *sides, top = (self._columns[column] for form in (*plain, bound) for column in form.terms)
        cones = self._component("cone", pyo.Constraint)
        cones[len(cones) + 1] = pyo.quicksum(x * x for x in sides) <= top * top
        return bound * ((1 + _CONE_MARGIN) / factor)

    def exponential_cones(
        self, entries: Sequence[Linear], weights: Sequence[float], scale: Linear
    ) -> None:
        """Write them as one nonlinear row, since Pyomo's solvers know no such cone."""
        (divisor,) = (self._columns[column] for column in scale.terms)
        divisor.lower, divisor.value = _LEAST_SCALE, min(1.0, divisor.ub or 1.0)
        plain = [self.equal("entry", entry, short=0) for entry in entries]
        powers = (pyo.exp(self._columns[column] / divisor) for x in plain for column in x.terms)
        cones = self._component("cone", pyo.Constraint)
        cones[len(cones) + 1] = sum(x * y for x, y in zip(weights, powers, strict=True)) <= 1

    def unit(self, deviations: Linear, levels: Linear) -> float:
        """Return the least that a decision adds, since all others may be 0, as far as floats allow.

        Bounds may be loose, so a decision counts as 1 unless they rule that out.
        """
        least, largest = [deviations.constant] * bool(deviations.constant), 0.0
        means = []
        for column, level in levels.terms.items():
            low, high = bounds_of(self._columns[column])
            reach = -low if -low > high else high
            size = 1.0 if low <= 1 <= high else (min(max(low, -high, 1.0), reach) or 1.0)
            if deviation := deviations.terms.get(column):
                least.append(deviation * size)
                largest = max(largest, level * (reach if reach <= _LARGEST_BOUND else size))
            elif level:
                means.append(level * size)
        least = least or means or [1.0]
        return max(min(least), max(least) / _WIDEST_RANGE, largest / _LARGEST_SUM)

    def box(self, columns: Sequence[int], why: str) -> list[tuple[float, float]]:
        ranges = [self._bounds_of(column, why) for column in columns]
        for column, (low, high) in zip(columns, ranges, strict=True):
            if high - low > WIDEST_BOX * max(low, -high, 1.0) and not self.doubts:
                self.doubts.append(
                    f"the bounds {show((low, high))} of {show(self._columns[column])} set its big "
                    "Ms. Unless the variable comes near them, a solver's tolerance on a binary can "
                    "break the guarantee; tighten them, or call pyomo_dro.solve, which does so"
                )
        return ranges

    def factor(self, weight: Expression) -> Any:
        super().factor(pyo.value(weight))
        if isinstance(weight, float):
            return weight
        self._weights.append(weight)
        return _Followed(self, weight)

    def times(self, factor: Expression, form: Linear) -> Linear:
        """Multiply a form by a factor of Params, which the rows follow."""
        if not (form.terms or form.constant):
            return form
        if len(form.terms) > 1:
            form = self.equal("scaled", form)
        pairs = [(number, self._columns[column]) for column, number in form.terms.items()]
        return self._read(factor * weighted(pairs, form.constant))

    def sign_of(self, form: Linear, is_lasting: bool = True) -> int | None:
        if not (form.terms and is_lasting):
            return super().sign_of(form, is_lasting)
        pairs = [(number, self._columns[column]) for column, number in form.terms.items()]
        low, high = bounds_of(part := weighted(pairs, form.constant))
        if low < 0 < high:
            return None
        ends = (0.0, math.inf) if low >= 0 else (-math.inf, 0.0)
        self._assumed.append((Within(part, *ends),))
        return 1 if low >= 0 else -1

    def switch(self, unit: float, is_upper: bool, rhs: Expression = 0.0) -> Linear:
        self._guarantee = Guarantee(self.block, rhs, unit, is_upper)
        slack = self._guarantee.slack
        return Linear() if isinstance(slack, int) else self._column(slack, is_own=True)

    def add_limit(self, end: Expression, limit: float, is_upper: bool, scale: float = 1.0) -> None:
        end, limit = scale * unshared(end), scale * limit
        self.block.guarantee = pyo.Constraint(expr=end <= limit if is_upper else end >= limit)

    def add_level(self, form: Linear) -> None:
        assert self._guarantee is not None
        self._note_relaxation(form)
        self._guarantee.require(self.expression(-form))

    def expression(self, form: Linear) -> Expression:
        """Convert a form to a Pyomo expression, which has a variable in it."""
        return self._expression(form) + form.constant

    def finish(self) -> None:
        """Have the bounds that the rows rest on checked whenever a solver reads them."""
        bounds = [(Within(self._columns[k], *ends),) for k, ends in self._relied_on.items()]
        if bounds or self._assumed or self._weights:
            assumptions = Assumptions((*bounds, *self._assumed), tuple(self._weights))
            # A row with room gets a negative M from gdp.bigm, which forces nested Disjuncts on.
            self.block.bounds_check = BoundsCheck(self._zero_variable() <= 0, assumptions)
        if 16 * FAR_SPREADS < self._widest < math.inf:
            self.doubts.append(
                "in a Disjunct, the bounds of its variables are so wide that gdp.bigm lets a "
                "solver's integrality tolerance break the guarantee; bring them closer, or call "
                "pyomo_dro.solve, which checks its answer"
            )

    def _is_variable(self, column: int) -> bool:
        return column not in self._followed

    def _bounds_of(self, column: int, why: str | None) -> tuple[float, float]:
        low, high = bounds_of(part := self._columns[column])
        if why and math.isinf(high - low):
            side = "lower" if math.isinf(low) else "upper"
            raise InputError(f"{show(part)} needs a finite {side} bound, {why}; give it one.")
        if column not in self._own:
            self._relied_on[column] = low, high
        return low, high

    def _reach(self, column: int) -> float:
        """Ignore a user's bounds. They can change, and a faint term is no reason to forbid that."""
        return super()._reach(column) if column in self._own else math.inf

    def add_row(
        self, name: str, form: Linear, is_equality: bool = False, key: Hashable = None
    ) -> None:
        if self.in_disjunct and name != "definition":
            self._note_relaxation(form)
        sides = self._expression(form), -form.constant
        rows = self._component(name, pyo.Constraint)
        row = EqualityExpression(sides) if is_equality else InequalityExpression(sides, False)
        private.add_row(rows, len(rows) if key is None else key, row)

    def _add_definitions(self, forms: Forms, families: Indices | None) -> None:
        columns = forms.columns.tolist()
        if not (self._followed.isdisjoint(columns) and forms.sizes.all()):
            super()._add_definitions(forms, families)
            return
        terms = self._terms(columns, forms.numbers.tolist())
        rows = self._component("definition", pyo.Constraint)
        parts = zip(pairwise(forms.starts.tolist()), (-forms.constants).tolist(), strict=True)
        for key, ((start, end), limit) in enumerate(parts, len(rows)):
            sides = LinearExpression(terms[start:end]), limit
            private.add_row(rows, key, InequalityExpression(sides, False))

    def _note_relaxation(self, form: Linear) -> None:
        if self.in_disjunct:
            ends = (
                number * bounds_of(self._columns[k])[number > 0] for k, number in form.terms.items()
            )
            self._widest = max(self._widest, form.constant + sum(ends))

    def _expression(self, form: Linear) -> Expression:
        """Convert a form's terms to an expression with a variable in it, as a row needs one."""
        columns, terms = self._columns, form.terms
        if terms and self._followed.isdisjoint(terms):
            return LinearExpression(self._terms(terms, terms.values()))
        pairs = [(number, columns[column]) for column, number in terms.items()]
        if not any(part.is_potentially_variable() for _, part in pairs):
            pairs.append((1.0, self._zero_variable()))
        return weighted(pairs)

    def _terms(self, columns: Iterable[int], numbers: Iterable[float]) -> list[Expression]:
        """Return number * variable for each of these columns."""
        known = self._columns
        return [
            known[k] if x == 1 else MonomialTermExpression((x, known[k]))
            for k, x in zip(columns, numbers, strict=True)
        ]

    def _zero_variable(self) -> Expression:
        (column,) = self.zero().terms
        return self._columns[column]


@dataclass(frozen=True, eq=False)
class _Followed:
    """A weight of Params."""

    rows: BlockWriter
    weight: Expression

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Linear):
            return self.rows.times(self.weight, other)
        if isinstance(other, Forms):
            return Forms.of([self * form for form in other])
        return _Followed(self.rows, self.weight * getattr(other, "weight", other))

    def __add__(self, other: Any) -> "_Followed":
        return _Followed(self.rows, self.weight + getattr(other, "weight", other))

    __rmul__, __radd__ = __mul__, __add__
