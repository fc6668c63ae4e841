"""Write a second stage once for each of some points, as ordinary Pyomo rows."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
    SumExpression,
)
from pyomo.core.expr.visitor import replace_expressions

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression, Variable
from pyomo_dro.modeling.recourse.arguments import as_tuple
from pyomo_dro.modeling.recourse.arrays import checked_value, no_finite_value
from pyomo_dro.modeling.recourse.program import Program, ProgramRow
from pyomo_dro.modeling.recourse.sources import Homes, add_beside
from pyomo_dro.modeling.recourse.walks import NotLinear, components_in, split


class Copies:
    """Each of the user's components gets a namesake, whose index starts with the point's number."""

    def __init__(self, program: Program, points: Floats, block: Block, homes: Homes) -> None:
        self._program, self._points, self._block, self._homes = program, points, block, homes
        self._known = {id(param): points[:, place] for place, param in program.parts.items()}
        self._namesakes: dict[tuple[int, int, str], Component] = {}
        self.sources: list[tuple[Component, Component]] = []  # each namesake, with the user's

    def write(self, costs: Sequence[Variable]) -> None:
        """Write the variables and rows, and tie each of `costs` to the cost of its copy."""
        program, columns = self._program, self._variables()
        for row in program.rows:
            for suffix, side in _sides(row).items():
                self._write_row(side, self._sums(row.terms, columns), suffix)
        rows = add_beside(self._block, "cost", pyo.Constraint(pyo.Any))
        parts = self._sums(program.costs, columns), self._at_points(program.constant), costs
        for k, (terms, constant, cost) in enumerate(zip(*parts, strict=True)):
            rows[k] = EqualityExpression((cost, terms + constant))

    def _variables(self) -> list[list[Variable]]:
        """Return, for each variable of the program, its copy at each point."""
        program, groups = self._program, dict[int, list[int]]()
        for column, variable in enumerate(program.variables):
            groups.setdefault(id(variable.parent_component()), []).append(column)
        columns: list[Any] = [None] * len(program.variables)
        for own in groups.values():
            first, count = program.variables[own[0]], len(self._points)
            keys = [program.variables[column].index() for column in own]
            sets = [] if keys == [None] else [pyo.Set(initialize=keys, dimen=_dimension(keys))]
            copy = pyo.Var(pyo.RangeSet(0, count - 1), *sets, within=pyo.Reals)
            add_beside(self._block, first.parent_component().name, copy)
            self.sources.append((copy, first.parent_component()))
            members = list(copy.values())
            for k, column in enumerate(own):
                columns[column] = members[k :: len(own)]
                _limit(columns[column], program.variables[column], *program.bounds[column])
        return columns

    def _at_points(self, number: Expression) -> Any:
        """Return the number at each point. What is left of other Params still follows them."""
        leaves = [] if type(number) in native_types else list(components_in(number))
        parts = {id(leaf): leaf for leaf in leaves if id(leaf) in self._known}
        if not parts:
            return [number] * len(self._points)
        if all(id(leaf) in parts for leaf in leaves):
            return checked_value(number, self._known).tolist()
        values = {key: self._known[key].tolist() for key in parts}
        each = range(len(self._points))
        try:
            slopes, rest = split(number, {key: key for key in parts})
        except NotLinear:
            return [_at(number, parts, {x: y[k] for x, y in values.items()}) for k in each]
        return [sum((values[key][k] * x for key, x in slopes.items()), 0.0) + rest for k in each]

    def _sums(self, terms: dict[int, Expression], columns: list[list[Variable]]) -> Any:
        """Return the sum of coefficient * variable at each point."""
        if not terms:
            return [0.0] * len(self._points)
        lines, is_linear = [], True
        for column, coefficient in terms.items():
            if type(coefficient) in native_types and coefficient == 1:
                lines.append(columns[column])
                continue
            pairs = zip(self._at_points(coefficient), columns[column], strict=True)
            if pyo.is_potentially_variable(coefficient):
                lines.append([number * variable for number, variable in pairs])
                is_linear = False
            else:
                lines.append(list(map(MonomialTermExpression, pairs)))
        kind = LinearExpression if is_linear else SumExpression
        return [kind(list(line)) for line in zip(*lines, strict=True)]

    def _write_row(self, row: ProgramRow, sums: list[Expression], suffix: str) -> None:
        home, whole = self._homes.of(row.source), row.source.parent_component()
        if (rows := self._namesakes.get((id(home), id(whole), suffix))) is None:
            name = whole.name + "_bounds" * (whole.ctype is pyo.Var) + suffix
            rows = add_beside(home, name, pyo.Constraint(pyo.Any))
            self._namesakes[id(home), id(whole), suffix] = rows
            self.sources.append((rows, whole))
        index = () if row.source.index() is None else as_tuple(row.source.index())
        ends = [self._at_points(end) for end in (row.low, row.high)]
        for k, (body, low, high) in enumerate(zip(sums, *ends, strict=True)):
            rows[(k, *index) if index else k] = _relation(low, body, high, row)


def _at(number: Expression, parts: dict[int, Component], values: dict[int, float]) -> Expression:
    """Return the number with these values for the parts, which are both given by id."""
    try:
        return replace_expressions(number, values)
    except (ArithmeticError, ValueError):
        raise no_finite_value(number, [(parts[key], x) for key, x in values.items()]) from None


def _sides(row: ProgramRow) -> dict[str, ProgramRow]:
    """Return the rows to write, by suffix. A range must have variables, and none in an end."""
    is_range = len(row.limits) == 2 and not row.is_equality
    if is_range and (not row.terms or any(map(pyo.is_potentially_variable, row.limits))):
        return {"_low": row._replace(high=None), "_high": row._replace(low=None)}
    return {"": row} if row.limits else {}


def _relation(low: Expression, body: Expression, high: Expression, row: ProgramRow) -> Any:
    if row.is_equality:
        return EqualityExpression((body, low))
    if low is None or high is None:
        return InequalityExpression((body, high) if low is None else (low, body), False)
    return low, body, high


def _limit(copies: list[Variable], variable: Variable, low: Expression, high: Expression) -> None:
    if variable.is_integer():
        for copy in copies:
            copy.domain = variable.domain
    for name, end in (("lower", low), ("upper", high)):
        for copy in copies if end is not None else ():
            setattr(copy, name, end)


def _dimension(keys: list[Any]) -> int | None:
    lengths = {len(as_tuple(key)) for key in keys}
    return lengths.pop() if len(lengths) == 1 else None
