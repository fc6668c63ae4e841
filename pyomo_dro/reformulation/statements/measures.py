"""The terms of the language's statements: windows that hold at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.certificates import TermMeasure
from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.compatibility.pickles import HasSourceExpr
from pyomo_dro.reformulation.statements.base import Balance, Change
from pyomo_dro.reformulation.statements.window import worst_probability
from pyomo_dro.sets.vector.affine import AffineOutcome, as_array, parts_of
from pyomo_dro.tolerances import BINARY_TOLERANCE


class Window(NamedTuple):
    """An outcome between two ends, of which one may be None."""

    outcome: AffineOutcome
    low: Any
    high: Any
    source_expr: Any  # prints as the user's condition
    scale: float = 1.0  # what its excess is divided by, beside those of other windows
    factors: tuple[Any, ...] = ()  # the weights of the maxima whose piece it is
    switches: tuple[Any, ...] = ()  # it counts as met while one of these binaries is 0

    def mapped(self, change: Change) -> "Window":
        low, high = (None if end is None else change(end) for end in (self.low, self.high))
        outcome, switches = self.outcome.mapped(change), tuple(map(change, self.switches))
        return Window(outcome, low, high, self.source_expr, self.scale, self.factors, switches)

    @property
    def is_off(self) -> bool:
        """For a point: whether a switch is 0."""
        return any(switch <= BINARY_TOLERANCE for switch in self.switches)

    @property
    def can_be_turned(self) -> bool:
        """Whether it has one end, on which no mass sits unless the outcome is certain."""
        return len(self.sides()) == 1 and self.outcome.law.is_continuous

    def folded(self) -> "Window":
        found = self.outcome.folded()
        return self if found is self.outcome else self._replace(outcome=found)

    def sides(self) -> list[tuple[int, Any]]:
        return [(side, end) for side, end in ((-1, self.low), (1, self.high)) if end is not None]

    def balance(self) -> Balance:
        return self.outcome.balance() + [(end, 1.0) for _, end in self.sides()]

    def ends(self) -> tuple[float, float]:
        """Of a point."""
        return (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )


@dataclass(frozen=True, eq=False)
class JointProbability(HasSourceExpr):
    """The probability that all windows hold."""

    windows: tuple[Window, ...]
    source_expr: Any

    def mapped(self, change: Change) -> "JointProbability":
        return JointProbability(
            tuple(window.mapped(change) for window in self.windows), self.source_expr
        )

    def balances(self) -> Iterator[Balance]:
        return (window.balance() for window in self.windows)

    def worst(self, weight: float, is_least: bool, miss: float) -> tuple[Any, bool]:
        """For a point: the certificate's term, and whether the ends are in order."""
        if len(self.windows) == 1 and not self.windows[0].is_off:
            (window,) = self.windows
            sign = 1.0 if is_least else -1.0
            term, in_order = worst_probability(sign, window.outcome, *window.ends(), miss)
            return replace(term, weight=weight, _is_least=is_least), in_order
        risks = [risk_of(window, miss) for window in self.windows]
        total = 0.0
        on = {k: window.outcome.law for k, window in enumerate(self.windows) if not window.is_off}
        for law in dict.fromkeys(on.values()):
            own = [k for k in on if on[k] is law]
            together = law.risk_at_once(*excesses_of([self.windows[k] for k in own], miss))
            total += sum(risks[k] for k in own) if together is None else together
        shares: dict[Any, float] = {}
        for window, risk in zip(self.windows, risks, strict=True):
            shares[window.source_expr] = shares.get(window.source_expr, 0.0) + risk
        return TermMeasure(weight, max(1 - total, 0.0), shares=shares), True

    def draws_outside(self, miss: float) -> Flags:
        """For a point whose windows are all on one vector's draws."""
        on = [window for window in self.windows if not window.is_off]
        parts, excesses = excesses_of(on, miss) if on else (np.zeros(0, dtype=int), [])
        return self.windows[0].outcome.law.draws_outside(parts, excesses)


def risk_of(window: Window, miss: float) -> float:
    """The greatest probability with which a point breaks one window."""
    if window.is_off:
        return 0.0
    term, in_order = worst_probability(1.0, window.outcome, *window.ends(), miss)
    return 1 - term.probability * in_order


def excesses_of(windows: Sequence[Window], miss: float) -> tuple[Indices, list[Floats]]:
    """For a point, by how much each end is passed, less what a solver may miss it by."""
    fixed = [window.outcome.fixed() for window in windows]
    parts, excesses = parts_of(fixed), []
    for window, one in zip(windows, fixed, strict=True):
        for side, end in window.sides():
            excesses.append(side * as_array(one, parts))
            excesses[-1][-1] -= side * end + one.noise(miss)
    return parts, excesses
