"""Questions about a part of a statement: a float, or a linear Pyomo expression."""

import math
from typing import Any

from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import SumExpression
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.repn import generate_standard_repn


def is_whole(part: Any) -> bool:
    """Whether it takes only whole numbers, by the present domains."""
    if part is None or isinstance(part, float):
        return False
    if part.is_variable_type():
        return bool(part.is_integer())
    linear = generate_standard_repn(part)
    numbers = linear.constant, *linear.linear_coefs
    has_integers = linear.linear_vars and all(v.is_integer() for v in linear.linear_vars)
    return bool(has_integers) and all(float(number).is_integer() for number in numbers)


def has_params(part: Any) -> bool:
    """Whether a mutable Param stands in it."""
    return not isinstance(part, float) and any(True for _ in identify_mutable_parameters(part))


def coefficient_sizes(part: Any) -> list[float]:
    """The sizes of its variables' coefficients, at the present values of the Params."""
    if isinstance(part, float):
        return []
    if part.is_variable_type():
        return [1.0]
    return [abs(c) for c in generate_standard_repn(part).linear_coefs if c]


def bounds_of(part: Any) -> tuple[float, float]:
    """The declared bounds, which outlast unfixing; else those that fixed variables give."""
    if isinstance(part, float):
        return part, part
    if part.is_variable_type() and not part.fixed:
        low, high = part.bounds
        return -math.inf if low is None else low, math.inf if high is None else high
    low, high = compute_bounds_on_expr(part, ignore_fixed=True)
    if low is None or high is None:
        low_now, high_now = compute_bounds_on_expr(part)
        low, high = (low_now if low is None else low), (high_now if high is None else high)
    return -math.inf if low is None else low, math.inf if high is None else high


def unshared(part: Any) -> Any:
    """An equal expression that rows may extend.

    Pyomo adds to a sum by appending to its list, and a copy of the user's own sum would then hold
    the block's variables.
    """
    return type(part)(list(part.args)) if isinstance(part, SumExpression) else part
