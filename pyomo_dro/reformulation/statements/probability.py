"""The measure behind `probability`: some windows hold at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.certificates import TermMeasure
from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.reformulation.statements.base import Balance, Change, Measure, WorstCase
from pyomo_dro.reformulation.statements.worst_probability import worst_probability
from pyomo_dro.sets.scalar.ambiguity.sets import family_in
from pyomo_dro.sets.vector.affine import AffineOutcome, as_array, parts_of
from pyomo_dro.sets.vector.worst_law import WorstLaw, law_for_event
from pyomo_dro.tolerances import BINARY_TOLERANCE, ROW_TOLERANCE, SOLVER_MISS

_MOST_SHOWN = 4
_NEAR = 0.1  # a window that is this near to being broken may well be so after the next solve
_TIGHT = 0.98  # of its share; a window that uses more gets some of the others'
_KEPT = 0.25  # of the risk that a window does not use
_LEAST_SHARE = 1e-3  # of an even one


class Window(NamedTuple):
    """An outcome between two ends, of which one may be None."""

    outcome: AffineOutcome
    low: Any
    high: Any
    source_expr: Any  # prints as the user's condition
    scale: float = 1.0  # what its excess is divided by, beside those of other windows
    factors: tuple[Any, ...] = ()  # the weights of the maxima whose piece it is
    switches: tuple[Any, ...] = ()  # it counts as met while one of these binaries is 0
    is_open: bool = False  # whether an outcome that is certain must stay off the ends

    def mapped(self, change: Change) -> "Window":
        low, high = (None if end is None else change(end) for end in (self.low, self.high))
        outcome, switches = self.outcome.mapped(change), tuple(map(change, self.switches))
        return Window(outcome, low, high, *self[3:6], switches, self.is_open)

    @property
    def is_off(self) -> bool:
        """Whether a switch of a point is 0."""
        return any(switch <= BINARY_TOLERANCE for switch in self.switches)

    @property
    def can_be_turned(self) -> bool:
        """Whether it has one end, on which no mass sits unless the outcome is certain."""
        return len(self.sides()) == 1 and self.outcome.law.is_continuous

    def folded(self) -> "Window":
        found = self.outcome.folded()
        return self if found is self.outcome else self._replace(outcome=found)

    def widened(self, distance: float) -> "Window":
        """Return the window with each end moved outwards by so much."""
        low, high = (
            None if x is None else x + s * distance for s, x in ((-1, self.low), (1, self.high))
        )
        return self._replace(low=low, high=high)

    def sides(self) -> list[tuple[int, Any]]:
        return [(side, end) for side, end in ((-1, self.low), (1, self.high)) if end is not None]

    def balance(self) -> Balance:
        return self.outcome.balance() + [(end, 1.0) for _, end in self.sides()]

    def is_slack(self, risk: float) -> bool:
        """Return whether a point of two moments has room to spare. The ends share the risk."""
        fixed, (lo, hi) = self.outcome.fixed(), self.ends()
        needed = fixed.law.reach(fixed.parts, fixed.weights, risk / len(self.sides()))
        spare = _NEAR * ((hi - lo) / 2 if math.isfinite(hi - lo) else needed)
        spare += self.is_open * fixed.allowance
        room = min(hi - fixed.middle, fixed.middle - lo)
        return bool(room > needed + spare if self.is_open else room >= needed + spare)

    def ends(self) -> tuple[float, float]:
        """Return the ends of a point, with an infinity for an open one."""
        return (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )


@dataclass(frozen=True, eq=False)
class JointProbability(Measure):
    """The probability that all of some conditions hold. A block reads those into `windows`."""

    windows: tuple[Window, ...]
    conditions: tuple[Any, ...] = ()  # as the user wrote them; some may be Pyomo's own
    scales: tuple[float, ...] | None = None  # those that the user gave the conditions
    shares: tuple[float, ...] | None = None  # of the risk, for a union bound; else they are even

    def __str__(self) -> str:
        more = len(self.conditions) - _MOST_SHOWN
        shown = [*map(str, self.conditions[:_MOST_SHOWN]), *[f"{more:,} more"] * (more > 0)]
        return f"probability({', '.join(shown)})"

    def mapped(self, change: Change) -> "JointProbability":
        windows = tuple(window.mapped(change) for window in self.windows)
        return JointProbability(windows, self.conditions, self.scales, self.shares)

    def balances(self) -> Iterator[Balance]:
        return (window.balance() for window in self.windows)

    def convex_weights(self, weight: Expression) -> list[Expression]:
        return [factor for window in self.windows for factor in window.factors]

    def ends(self) -> tuple[float, float]:
        return self.windows[0].ends() if len(self.windows) == 1 else super().ends()

    def worst(self, weight: float, sense: int, miss: float) -> WorstCase:
        if len(self.windows) == 1 and not self.windows[0].is_off:
            (window,), is_least = self.windows, sense * weight <= 0
            sign = 1.0 if is_least else -1.0
            term, in_order = worst_probability(sign, window.outcome, *window.ends(), miss)
            find = _finder(self.windows, miss, is_least)
            term = replace(term, weight=weight, _is_least=is_least, _find_law=find)
            return WorstCase(term, ROW_TOLERANCE, in_order)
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
        find = _finder(self.windows, miss, True)
        joint = TermMeasure(weight, max(1 - total, 0.0), shares=shares, _find_law=find)
        return WorstCase(joint, ROW_TOLERANCE)

    def risks(self, level: float) -> list[float]:
        """Return the risk of each window, for rows that take each alone."""
        count = len(self.windows)
        return [(1 - level) * share for share in self.shares or [1 / count] * count]

    def adapted(
        self, point: "JointProbability", level: float, uses_support: bool
    ) -> "JointProbability | None":
        """Move risk from slack windows to tight ones (Ono and Williams, 2008). None if none moves.

        If the point is not safe, each window gets a share in proportion to what it needs there.
        """
        risk = risk_of if uses_support else _risk_with_no_support
        used = np.array([risk(window, SOLVER_MISS) for window in point.windows])
        given, least = np.array(self.risks(level)), _LEAST_SHARE * (1 - level) / len(used)
        is_tight = used >= _TIGHT * given
        if (used > given + ROW_TOLERANCE).any():
            risks = used + least
        elif is_tight.any():
            risks = np.where(is_tight, given, np.maximum(used + _KEPT * (given - used), least))
            risks[is_tight] *= 1 + (given - risks).sum() / given[is_tight].sum()
        else:
            return None
        shares = risks / risks.sum()
        is_same = np.allclose(shares, given / given.sum(), rtol=1e-3, atol=0)
        return None if is_same else replace(self, shares=tuple(shares.tolist()))

    def draws_outside(self, miss: float) -> Flags:
        """Return, for a point on one vector's draws, which of them break a window."""
        on = [window for window in self.windows if not window.is_off]
        parts, excesses = excesses_of(on, miss) if on else (np.zeros(0, dtype=int), [])
        return self.windows[0].outcome.law.draws_outside(parts, excesses)


def _finder(windows: Sequence[Window], miss: float, is_least: bool) -> Callable[[], Any]:
    """Return what finds the worst law later. It holds no part of the model."""
    on = [Window(x.outcome, x.low, x.high, None) for x in windows if not x.is_off]
    return partial(_worst_law, on, miss * is_least, is_least)


def _worst_law(windows: list[Window], miss: float, is_least: bool) -> WorstLaw | None:
    laws = {window.outcome.law for window in windows if window.outcome.is_random}
    if len(laws) != 1 or (ball := laws.pop().as_draws) is None:
        return None
    parts, excesses = excesses_of(windows, miss)
    return law_for_event(ball, parts, np.reshape(excesses, (-1, len(parts) + 1)), is_least)


def risk_of(window: Window, miss: float) -> float:
    """Return the greatest probability with which a point breaks one window."""
    if window.is_off:
        return 0.0
    term, in_order = worst_probability(1.0, window.outcome, *window.ends(), miss)
    return 1 - term.probability * in_order


def _risk_with_no_support(window: Window, miss: float) -> float:
    fixed, (low, high) = window.outcome.fixed(), window.ends()
    if window.is_off or fixed.law.unbounded is fixed.law or low > high:
        return risk_of(window, miss)
    family = family_in(fixed.law.unbounded.set_of(fixed.parts, fixed.weights, fixed.shift))
    return 1 - family.worst_probability(1, low - fixed.noise(miss), high + fixed.noise(miss))


def excesses_of(windows: Sequence[Window], miss: float) -> tuple[Indices, list[Floats]]:
    """Return by how much a point passes each end, less what a solver may miss it by."""
    fixed = [window.outcome.fixed() for window in windows]
    parts, excesses = parts_of(fixed), []
    for window, one in zip(windows, fixed, strict=True):
        for side, end in window.sides():
            excesses.append(side * as_array(one, parts))
            excesses[-1][-1] -= side * end + one.noise(miss)
    return parts, excesses
