"""A second stage as a linear program, whose numbers are expressions of what is known by then."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.private import given_bounds
from pyomo_dro.common.pyomo_tools.types import Component, Expression, Row, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.recourse.walks import NotLinear, components_in, first_of, split

ONLY_ON_DRAWS = "draws at radius 0 take that, or a ball from RandomVector.divergence"


class ProgramRow(NamedTuple):
    """low <= the sum of coefficient * column <= high. An open end is None."""

    source: Component  # the user's row, or the variable whose random bounds it states
    terms: dict[int, Expression]
    low: Expression | None
    high: Expression | None
    is_equality: bool = False

    @property
    def limits(self) -> list[Expression]:
        return [end for end in (self.low, self.high) if end is not None]

    @property
    def switches(self) -> list[Variable]:
        """The binaries of the Disjuncts that must be on for the row to count."""
        around = [] if self.source.ctype is pyo.Var else disjuncts_around(self.source)
        return [disjunct.binary_indicator_var for disjunct in around]

    def with_limits(self, change: Callable[[Expression], Expression]) -> "ProgramRow":
        low, high = (None if end is None else change(end) for end in (self.low, self.high))
        return self._replace(low=low, high=low if self.is_equality else high)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `constant` plus the sum of `costs` times the variables, within rows and bounds.

    The Params `parts` stand for the parts of the random vector, by their place in it.
    """

    variables: list[Variable]
    bounds: list[tuple[Expression | None, Expression | None]]  # none is random
    rows: list[ProgramRow]
    costs: dict[int, Expression]
    constant: Expression
    parts: dict[int, Component]

    @classmethod
    def read(
        cls,
        variables: list[Variable],
        sources: list[Row],
        cost: Expression,
        substitutes: dict[int, Expression],
        parts: dict[int, Component],
    ) -> "Program":
        """Read the user's rows, the bounds of the variables, and the cost.

        `substitutes` has, by id, each random Param as an expression of the `parts`.
        """
        columns = {id(variable): k for k, variable in enumerate(variables)}

        def substituted(part: Expression) -> Expression:
            return None if part is None else replace_expressions(part, substitutes)

        def linear(name: str, body: Expression) -> tuple[dict[int, Expression], Expression]:
            try:
                return split(substituted(body), columns)
            except NotLinear:
                raise InputError(
                    f"{name} is not linear in the variables of the second stage; state it with "
                    "linear rows, such as the tangents of a convex cost."
                ) from None

        rows, bounds = [], []
        for source in sources:
            low, body, high = source.to_bounded_expression()
            low, high = (None if _is_open(end) else end for end in (low, high))
            terms, rest = linear(source.name, body)
            row = ProgramRow(source, terms, low, high, source.equality)
            rows.append(row.with_limits(lambda end, rest=rest: substituted(end) - rest))  # type: ignore[misc]
        for column, variable in enumerate(variables):
            given, own = given_bounds(variable), [variable.lower, variable.upper]
            random = [
                x if x is not None and first_of(x, substitutes) is not None else None for x in given
            ]
            if any(end is not None for end in random):
                rows.append(
                    ProgramRow(variable, {column: 1.0}, random[0], random[1]).with_limits(
                        substituted
                    )
                )
            ends = zip(random, own, variable.domain.bounds(), strict=True)
            low, high = (end if x is None else of_domain for x, end, of_domain in ends)
            bounds.append((low, high))
        return cls(variables, bounds, rows, *linear("the cost", cost), parts)

    @property
    def part_ids(self) -> dict[int, int]:
        """The place of each of the `parts` in the vector, by the Param's id."""
        return {id(param): place for place, param in self.parts.items()}

    def numbers(self) -> Iterator[Expression]:
        """Yield each coefficient, limit, bound and switch."""
        for row in self.rows:
            yield from (*row.terms.values(), *row.limits, *row.switches)
        yield from (end for ends in self.bounds for end in ends if end is not None)
        yield from (*self.costs.values(), self.constant)

    def leaves(self) -> list[Component]:
        """Return the variables of the first stage and the Params that the numbers depend on."""
        leaves = {id(x): x for number in self.numbers() for x in components_in(number)}
        return [leaf for leaf in leaves.values() if not leaf.is_expression_type()]

    def require_convex(self) -> None:
        """Refuse a program whose least cost may not be convex in the random vector."""
        parts = self.part_ids
        for variable in self.variables:
            if not variable.is_continuous():
                raise InputError(f"{variable.name} is an integer; only {ONLY_ON_DRAWS}.")
        named = [(row.source.name, row.terms, row.limits) for row in self.rows]
        for name, terms, limits in [*named, ("the cost", self.costs, [self.constant])]:
            for column, coefficient in terms.items():
                if first_of(coefficient, parts) is not None:
                    problem = f"a random Param multiplies {self.variables[column].name}"
                    raise InputError(f"in {name}, {problem}, which waits; only {ONLY_ON_DRAWS}.")
            try:
                for limit in limits:
                    split(limit, parts)
            except NotLinear:
                raise InputError(
                    f"{name} has a product of two random Params, or another function of one that "
                    f"is not linear; declare that as one more part of the vector. Only "
                    f"{ONLY_ON_DRAWS}."
                ) from None

    def recession(self) -> "Program":
        """Return the program whose least cost, at a direction, is the slope far out along it."""
        places = self.part_ids

        def slope(limit: Expression) -> Expression:
            return sum((x * self.parts[k] for k, x in split(limit, places)[0].items()), 0.0)

        bounds: Any = [tuple(None if _is_open(x) else 0.0 for x in ends) for ends in self.bounds]
        rows = [
            row._replace(
                low=None if _is_open(row.low) else row.low,
                high=None if _is_open(row.high) else row.high,
            ).with_limits(slope)
            for row in self.rows
        ]
        return replace(self, bounds=bounds, rows=rows, constant=slope(self.constant))


def _is_open(end: Expression | None) -> bool:
    return end is None or (isinstance(end, float) and abs(end) == float("inf"))
