"""Walks over the expressions of a user's rows."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types, value
from pyomo.core.expr import (
    DivisionExpression,
    MaxExpression,
    MinExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
)

from pyomo_dro.common.algebra import Random
from pyomo_dro.common.pyomo_tools.private import applied
from pyomo_dro.common.pyomo_tools.types import Component, Expression
from pyomo_dro.modeling.language.piecewise import Piecewise, maximum, minimum
from pyomo_dro.sets.vector.outcome import Outcome, law_of

_ARITHMETIC = (
    SumExpression,
    ProductExpression,
    DivisionExpression,
    NegationExpression,
    PowExpression,
)

Split = tuple[dict[int, Expression], Expression]


class NotLinear(Exception):
    """An expression is not linear in the leaves that it was to be split by."""


def components_in(expression: Expression) -> Iterator[Component]:
    """Yield each variable, mutable Param and named Expression in it, as often as it occurs."""
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if type(node) in native_types:
            continue
        if node.is_expression_type():
            waiting += node.args
            if node.is_named_expression_type():
                yield node
        elif not node.is_constant() and hasattr(node, "parent_component"):
            yield node


def first_of(expression: Expression, ids: Collection[int]) -> Component | None:
    """Return a variable or a Param of the expression that has one of these ids."""
    return next((leaf for leaf in components_in(expression) if id(leaf) in ids), None)


def split(node: Expression, places: Mapping[int, int]) -> Split:
    """Return the coefficient of each leaf that has a place, by that place; and the rest."""
    if type(node) in native_types:
        return {}, node
    if not node.is_expression_type():
        return ({places[id(node)]: 1.0}, 0.0) if id(node) in places else ({}, node)
    parts = [split(argument, places) for argument in node.args]
    varying = [k for k, (terms, _) in enumerate(parts) if terms]
    if not varying:
        return {}, node
    if node.is_named_expression_type():
        return parts[0]
    if isinstance(node, SumExpression):
        total: dict[int, Expression] = {}
        for place, coefficient in (pair for terms, _ in parts for pair in terms.items()):
            total[place] = total[place] + coefficient if place in total else coefficient
        return total, sum(rest for _, rest in parts)
    if isinstance(node, NegationExpression):
        factor = -1.0
    elif isinstance(node, ProductExpression) and len(varying) == 1:
        factor = node.arg(1 - varying[0])
    elif isinstance(node, DivisionExpression) and varying == [0]:
        factor = 1 / node.arg(1)
    else:
        raise NotLinear
    terms, rest = parts[varying[0]]
    is_zero = type(rest) in native_types and rest == 0
    return {k: x * factor for k, x in terms.items()}, 0.0 if is_zero else rest * factor


def evaluated(node: Expression, numbers: Mapping[int, Any], as_size: bool = False) -> Any:
    """Return the value, with these numbers or arrays for some leaves, by id.

    `as_size` adds up the sizes of a sum's terms, so that nothing cancels.
    """
    if type(node) in native_types:
        return node
    if not node.is_expression_type():
        return numbers[id(node)] if id(node) in numbers else value(node)
    is_arithmetic = isinstance(node, _ARITHMETIC) or node.is_named_expression_type()
    is_inner_size = as_size and is_arithmetic and not isinstance(node, PowExpression)
    arguments = [evaluated(argument, numbers, is_inner_size) for argument in node.args]
    if is_inner_size:
        return abs(applied(node, [abs(x) for x in arguments]))
    if is_arithmetic:
        return applied(node, arguments)
    return np.vectorize(lambda *row: applied(node, row), otypes=[float])(*arguments)


def with_outcomes(node: Expression, outcomes: Mapping[int, Any]) -> Any:
    """Return the expression with these outcomes for some leaves, by id."""
    if type(node) in native_types:
        return node
    if not node.is_expression_type():
        return outcomes.get(id(node), node)
    arguments = [with_outcomes(argument, outcomes) for argument in node.args]
    if all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return node
    if not any(isinstance(argument, Random) for argument in arguments):
        is_named = node.is_named_expression_type()
        return arguments[0] if is_named else node.create_node_with_local_data(arguments)
    if isinstance(node, MaxExpression | MinExpression):
        return (maximum if isinstance(node, MaxExpression) else minimum)(arguments)
    if isinstance(node, SumExpression):
        return _sum_of(arguments)
    if isinstance(node, _ARITHMETIC) or node.is_named_expression_type() or node.getname() == "abs":
        return applied(node, arguments)
    raise NotLinear


def _sum_of(arguments: list[Any]) -> Any:
    """Return the sum. Parts of two vectors make no outcome, but a measure takes their sum."""
    outcomes = [x for x in arguments if isinstance(x, Outcome)]
    if len({law_of(x) for x in outcomes if law_of(x).labels}) > 1:
        return sum(arguments, Piecewise(()))
    certain = sum(x for x in arguments if not isinstance(x, Random))
    random: list[Any] = [x for x in arguments if isinstance(x, Random)]
    return sum(random) + certain
