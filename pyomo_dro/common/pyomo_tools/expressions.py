"""Questions about a part of a statement: a float, or a linear Pyomo expression."""

import math
from collections.abc import Iterable
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types, value
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import (
    DivisionExpression,
    Expr_ifExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import is_constant
from pyomo.core.expr.visitor import identify_mutable_parameters, replace_expressions
from pyomo.repn import generate_standard_repn

from pyomo_dro.common.pyomo_tools import private
from pyomo_dro.common.pyomo_tools.types import Expression, Variable


def is_whole(part: Expression) -> bool:
    """Return whether an expression takes only whole numbers, by the present domains."""
    if part is None or isinstance(part, float):
        return False
    if part.is_variable_type():
        return bool(part.is_integer())
    linear = generate_standard_repn(part)
    numbers = linear.constant, *linear.linear_coefs
    has_integers = linear.linear_vars and all(v.is_integer() for v in linear.linear_vars)
    return bool(has_integers) and all(float(number).is_integer() for number in numbers)


def has_params(part: Expression) -> bool:
    """Return whether a mutable Param stands in an expression."""
    return not isinstance(part, float) and any(True for _ in identify_mutable_parameters(part))


def coefficient_sizes(part: Expression) -> list[float]:
    """Return the sizes of an expression's coefficients, at the present values of the Params."""
    if isinstance(part, float):
        return []
    if part.is_variable_type():
        return [1.0]
    return [abs(c) for c in generate_standard_repn(part).linear_coefs if c]


def bounds_of(part: Expression) -> tuple[float, float]:
    """Return the declared bounds, which outlast unfixing; else those that fixed variables give."""
    if isinstance(part, float):
        return part, part
    if part.is_variable_type() and not part.fixed:
        low, high = private.bounds_of_variable(part)
        return -math.inf if low is None else low, math.inf if high is None else high
    if not part.is_potentially_variable():
        return (float(value(part)),) * 2
    if branches_in(part):  # Pyomo finds no bounds through one
        part = generate_standard_repn(part).to_expression()
        return bounds_of(float(part) if type(part) in native_numeric_types else part)
    low, high = compute_bounds_on_expr(part, ignore_fixed=True)
    if low is None or high is None:
        low_now, high_now = compute_bounds_on_expr(part)
        low, high = (low_now if low is None else low), (high_now if high is None else high)
    return -math.inf if low is None else low, math.inf if high is None else high


def branches_in(part: Expression) -> list[Expression]:
    """Return each Expr_if in an expression."""
    if type(part) in native_types or not part.is_expression_type():
        return []
    if isinstance(part, Expr_ifExpression):
        return [part]
    return [found for one in part.args for found in branches_in(one)]


def unshared(part: Expression) -> Expression:
    """Return an equal expression that rows may extend.

    Pyomo adds to a sum by appending to its list, and a copy of the user's own sum would then hold
    the block's variables.
    """
    return type(part)(list(part.args)) if isinstance(part, SumExpression) else part


def roundoff_among(variables: list[Variable]) -> list[Variable]:
    """Return the variables that a solver has left next to 0, beside their component's other
    members.
    """
    largest: dict[int, float] = {}
    found = []
    for variable in variables:
        if 0 < abs(variable.value) <= 1e-9:
            if id(owner := variable.parent_component()) not in largest:
                largest[id(owner)] = max(abs(one.value or 0) for one in owner.values())
            found += [variable] * (abs(variable.value) <= max(1e-11 * largest[id(owner)], 1e-13))
    return found


def value_with(substitutes: dict[int, Any], part: Expression) -> float:
    """Return the present value, with these numbers for some variables, by id."""
    return float(value(replace_expressions(part, substitutes)))


def linear_terms(part: Expression) -> list[tuple[Variable | None, float]] | None:
    """Return pairs of a variable and its coefficient, with None for the constant.

    None if the part is not linear, or holds what can change: a mutable Param, a named Expression,
    or a fixed variable in a product.
    """
    terms, waiting = [], [(part, 1.0)]
    while waiting:
        node, factor = waiting.pop()
        if type(node) in native_numeric_types:
            terms.append((None, factor * float(node)))
        elif node.is_variable_type():
            terms.append((node, factor))
        elif node.is_constant():
            terms.append((None, factor * float(node())))
        elif isinstance(node, SumExpression):
            waiting += [(one, factor) for one in reversed(node.args)]
        elif isinstance(node, NegationExpression):
            waiting.append((node.arg(0), -factor))
        elif isinstance(node, ProductExpression) and is_constant(node.arg(0)):
            waiting.append((node.arg(1), factor * float(value(node.arg(0)))))
        elif isinstance(node, ProductExpression) and is_constant(node.arg(1)):
            waiting.append((node.arg(0), factor * float(value(node.arg(1)))))
        elif isinstance(node, DivisionExpression) and is_constant(node.arg(1)):
            waiting.append((node.arg(0), factor / float(value(node.arg(1)))))
        else:
            return None
    return terms


def weighted(pairs: Iterable[tuple[float, Any]], constant: float = 0.0) -> Any:
    """Return the sum of number * part, and the constant; a float if every part is one."""
    simple, others = [], []
    for number, part in pairs:
        if isinstance(part, float):
            constant += number * part
        elif part.is_variable_type():
            simple.append(MonomialTermExpression((number, part)))
        else:
            others.append(number * unshared(part))
    if not simple and not others:
        return constant
    linear = LinearExpression([*simple, constant] if constant or not simple else simple)
    return SumExpression([linear, *others]) if others else linear
