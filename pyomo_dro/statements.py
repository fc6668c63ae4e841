"""What a block states, after its arguments have been checked."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import value
from pyomo.repn import generate_standard_repn

from pyomo_dro.ambiguity.sets import AmbiguitySet, term_of
from pyomo_dro.region.feasibility import Inequality
from pyomo_dro.region.union import ANYWHERE, Range
from pyomo_dro.worst_case.family import Term


@dataclass(frozen=True, eq=False)
class Statement:
    """sum of weight * P([x_minus, x_plus]) >= rhs. Ends and rhs are floats, or linear."""

    x_minus: Any
    x_plus: Any
    pairs: tuple[tuple[float, AmbiguitySet], ...]
    rhs: Any
    delta: float | None
    formulation: str

    @property
    def ends(self) -> dict[str, Any]:
        """The ends that are not open, by argument name."""
        both = {"x_minus": self.x_minus, "x_plus": self.x_plus}
        return {name: end for name, end in both.items() if end is not None}

    @property
    def terms(self) -> tuple[Term, ...]:
        """The pairs that have a weight, each with its family in place of its set."""
        return tuple(term_of(*pair) for pair in self.pairs if pair[0] != 0)

    @property
    def inequality(self) -> Inequality:
        """At the present value of the rhs."""
        return Inequality(self.terms, float(value(self.rhs)))

    @property
    def ranges(self) -> tuple[Range, Range]:
        """Where x- and x+ may lie: anywhere, or at one place if the end is a number or open."""
        minus = -math.inf if self.x_minus is None else self.x_minus
        plus = math.inf if self.x_plus is None else self.x_plus
        return _range(minus), _range(plus)

    @property
    def given_ends(self) -> list[float]:
        return [end for end in self.ends.values() if isinstance(end, float)]

    @property
    def whole(self) -> tuple[bool, bool]:
        """Whether each end takes only whole numbers, by the present domains."""
        return _is_whole(self.x_minus), _is_whole(self.x_plus)

    @property
    def scale(self) -> float:
        """What the row of the rhs is divided by, short of making its coefficients too small."""
        size = sum(abs(weight) for weight, _ in self.pairs) or 1.0
        return size if isinstance(self.rhs, float) else min(size, 1e6)

    def window(self) -> tuple[float, float]:
        """The present values of the ends."""
        x_minus = -math.inf if self.x_minus is None else value(self.x_minus)
        return float(x_minus), float(math.inf if self.x_plus is None else value(self.x_plus))


def _range(end: Any) -> Range:
    return (end, end) if isinstance(end, float) else ANYWHERE


def _is_whole(end: Any) -> bool:
    if end is None or isinstance(end, float):
        return False
    if end.is_variable_type():
        return bool(end.is_integer())
    linear = generate_standard_repn(end)
    numbers = linear.constant, *linear.linear_coefs
    has_integers = linear.linear_vars and all(v.is_integer() for v in linear.linear_vars)
    return bool(has_integers) and all(float(number).is_integer() for number in numbers)


def coefficient_sizes(end: Any) -> list[float]:
    if isinstance(end, float):
        return []
    if end.is_variable_type():
        return [1.0]
    return [abs(c) for c in generate_standard_repn(end).linear_coefs if c]


def bounds_of(expression: Any) -> tuple[float, float]:
    """The declared bounds, which outlast unfixing; else those that fixed variables give."""
    if isinstance(expression, float):
        return expression, expression
    if expression.is_variable_type() and not expression.fixed:
        low, high = expression.bounds
        return -math.inf if low is None else low, math.inf if high is None else high
    low, high = compute_bounds_on_expr(expression, ignore_fixed=True)
    if low is None or high is None:
        low_now, high_now = compute_bounds_on_expr(expression)
        low, high = (low_now if low is None else low), (high_now if high is None else high)
    return -math.inf if low is None else low, math.inf if high is None else high
