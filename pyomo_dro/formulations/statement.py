"""What a block states, after its arguments have been checked."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import value

from pyomo_dro.ambiguity.sets import AmbiguitySet, term_of
from pyomo_dro.worst_case.moments.adversary import Term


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
    def terms(self) -> dict[int, Term]:
        """The terms that have a weight, by their position."""
        return {k: term_of(*pair) for k, pair in enumerate(self.pairs) if pair[0] != 0}

    @property
    def scale(self) -> float:
        """What the row of the rhs is divided by, short of making its coefficients too small."""
        size = sum(abs(weight) for weight, _ in self.pairs) or 1.0
        return size if isinstance(self.rhs, float) else min(size, 1e6)

    def window(self) -> tuple[float, float]:
        """The present values of the ends."""
        x_minus = -math.inf if self.x_minus is None else value(self.x_minus)
        return float(x_minus), float(math.inf if self.x_plus is None else value(self.x_plus))


def bounds_of(expression: Any) -> tuple[float, float]:
    """The declared bounds, which outlast unfixing; else those that fixed variables give."""
    if isinstance(expression, float):
        return expression, expression
    low, high = compute_bounds_on_expr(expression, ignore_fixed=True)
    if low is None or high is None:
        low_now, high_now = compute_bounds_on_expr(expression)
        low, high = (low_now if low is None else low), (high_now if high is None else high)
    return -math.inf if low is None else low, math.inf if high is None else high
