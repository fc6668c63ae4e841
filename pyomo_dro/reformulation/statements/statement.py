"""The one statement of every block: a weighted sum of measures, each at its worst, and a limit."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyomo_dro.certificates import Certificate
from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Flags
from pyomo_dro.common.pyomo_tools.expressions import bounds_of
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.errors import SolverError
from pyomo_dro.reformulation.statements.base import Balance, CanonicalForm, Change
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.probability import JointProbability, Window
from pyomo_dro.reformulation.statements.shortage import Shortage
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.reformulation.statements.window import WindowStatement
from pyomo_dro.sets.scalar.ambiguity.sets import term_of
from pyomo_dro.sets.scalar.region import scale_of
from pyomo_dro.sets.scalar.worst_case.family import Term
from pyomo_dro.sets.vector.affine import as_affine_outcome
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.second_stage import SecondStage, without_search
from pyomo_dro.tolerances import ROUNDING_MISS

SEARCH_SECONDS = 10.0  # for the exact worst case of a plan that is known to be safe
UNION = "the union bound takes each condition at its own worst"


@dataclass(frozen=True, eq=False)
class Statement(CanonicalForm):
    """States that sense * (the sum of weight * measure - rhs) <= 0.

    A weight is a float, or holds Params. `source_expr` is what the user gave as `expr`, and None
    for the blocks that take ends, terms and a rhs.
    """

    terms: tuple[tuple[Expression, Any], ...]
    sense: int
    rhs: Expression
    formulation: str
    delta: float | None = None
    source_expr: Any = None
    caveat: str = ""

    @classmethod
    def of_window(
        cls, x_minus: Expression, x_plus: Expression, pairs: Any, rhs: Expression, *options: Any
    ) -> "Statement":
        """Return the statement that weighted probabilities of one window sum to at least `rhs`."""
        windows = ((a, Window(as_affine_outcome(u), x_minus, x_plus, None)) for a, u in pairs)
        return cls(tuple((a, JointProbability((x,))) for a, x in windows), -1, rhs, *options)

    @classmethod
    def of_shortages(
        cls, x_minus: Expression, x_plus: Expression, pairs: Any, rhs: Expression, formulation: str
    ) -> "Statement":
        """Return the statement that weighted shortages past the one end sum to at most `rhs`."""
        side, end = (-1, x_minus) if x_plus is None else (1, x_plus)
        terms = tuple((a, Shortage(as_affine_outcome(u), side, end)) for a, u in pairs)
        return cls(terms, 1, rhs, formulation)

    @classmethod
    def always(cls, limit: HardLimit, formulation: str, source_expr: Any = None) -> "Statement":
        """Return the statement that some conditions always hold."""
        return cls(((1.0, limit),), -1, 1.0, formulation, None, source_expr)

    def alone(self, kind: type) -> Any:
        """Return its only measure if that is of this class, and else None."""
        is_alone = len(self.terms) == 1 and isinstance(self.terms[0][1], kind)
        return self.terms[0][1] if is_alone else None

    @property
    def is_union_bound(self) -> bool:
        return isinstance(self.source_expr, str) and self.source_expr == UNION

    @property
    def lone_window(self) -> Window | None:
        """The window of a probability that has one, with no `only_if` and no tail mean for it."""
        if (event := self.alone(JointProbability)) is None or len(event.windows) != 1:
            return None
        window = event.windows[0]
        is_tail = self.formulation == "cvar" and window.outcome.law.takes_windows_together
        return None if window.switches or is_tail else window

    @property
    def shortage(self) -> Shortage | None:
        """The first measure, if all are shortages past the same end."""
        return self.terms[0][1] if self.terms and isinstance(self.terms[0][1], Shortage) else None

    @property
    def set_terms(self) -> tuple[Term, ...]:
        """The declared sets among its shortages that have a weight, each as its family."""
        sets = ((a, x.outcome.declared_set) for a, x in self.terms if isinstance(x, Shortage))
        return tuple(term_of(a, u) for a, u in sets if a and u is not None)

    def second_stages(self) -> list[SecondStage]:
        return [x for _, term in self.terms if isinstance(term, TailMean) for x in term.stages]

    def restaged(self, change: Callable[[TailMean, Convex], Convex]) -> "Statement":
        """Return it with each function that has a second stage changed, given its measure."""
        if not self.second_stages():
            return self
        terms = (
            (a, x.restaged(partial(change, x)) if isinstance(x, TailMean) else x)
            for a, x in self.terms
        )
        return replace(self, terms=tuple(terms))

    def without_search(self) -> "Statement":
        """Return it with the safe value of each second stage's rows, for the exact worst case."""
        return self.restaged(lambda _, function: without_search(function))

    def mapped(self, change: Change) -> "Statement":
        terms = tuple((change(weight), measure.mapped(change)) for weight, measure in self.terms)
        rest = self.formulation, self.delta, self.source_expr, self.caveat
        return Statement(terms, self.sense, change(self.rhs), *rest)

    def certificate(self, miss: float) -> Certificate:
        """Check a point. An end within the share `miss` of an atom is read as lying on it."""
        if (limit := self.alone(HardLimit)) is not None:
            return limit.certificate()
        searched = [stage for stage in self.second_stages() if stage.is_searched]
        is_safe = bool(searched) and all(stage.has_safe_value() for stage in searched)
        if not (is_safe and (safe := self.without_search()._certificate(miss)).holds):
            return self._certificate(miss)
        with suppress(deadline.OutOfTime, SolverError), deadline.within(SEARCH_SECONDS):
            return self._certificate(miss)
        return safe

    def _certificate(self, miss: float) -> Certificate:
        cases = [measure.worst(weight, self.sense, miss) for weight, measure in self.terms]
        terms = tuple(case.term for case in cases)
        allowance = 16 * math.ulp(self.rhs) + sum(abs(x.term.weight) * x.allowance for x in cases)
        margin = self.sense * (self.rhs - sum(x.weight * x.value for x in terms if x.weight))
        ends = {getattr(term, "_window", None) for term in terms}
        low, high = (ends.pop() if len(ends) == 1 else None) or (-math.inf, math.inf)
        if self.source_expr is None and self.terms:
            low, high = self.terms[0][1].ends()
        holds = bool(all(case.is_ordered for case in cases) and margin >= -allowance)
        return Certificate(low, high, self.rhs, terms, margin, holds)

    def described(self, checked: Certificate) -> Certificate:
        """Return a point's certificate with the user's words in it."""
        if self.source_expr is None:
            return checked
        pairs = zip(checked.terms, self.terms, strict=False)  # a hard limit may have no term
        terms = tuple(term.described(str(measure)) for term, (_, measure) in pairs)
        return replace(checked, terms=terms, text=str(self.source_expr))

    def is_slack(self) -> bool:
        """Return whether a point holds with room to spare, so that a solver needs no rows."""
        if (window := self.lone_window) is not None:
            return window.is_slack(1 - self.rhs)
        return self.certificate(ROUNDING_MISS).holds

    def is_near_its_limit(self) -> bool:
        """Return whether a point is not slack, or lies just on a hard limit."""
        limit = self.alone(HardLimit)
        return not self.is_slack() if limit is None else limit.certificate().margin <= 0

    def draws_outside(self, miss: float) -> Flags:
        """Return, for a point that is one probability on draws, which draws break a window."""
        return self.alone(JointProbability).draws_outside(miss)

    def convex_weights(self) -> list[Expression]:
        """Return the weights that were read as not negative. It is wrong once one of them is."""
        return [x for a, measure in self.terms for x in measure.convex_weights(self.sense * a)]

    def switched_off(self) -> WindowStatement | None:
        window = self.lone_window
        return None if window is None else WindowStatement.order_of(window.low, window.high)

    def balances(self) -> Iterator[Balance]:
        whole: Balance = [(self.rhs, 1.0)]
        for weight, measure in self.terms:
            yield from measure.balances()
            size = abs(bounds_of(weight)[0])
            whole += [(part, own * size) for part, own in measure.whole_balance()]
        if len(whole) > 1 or not self.terms:
            yield whole

    def natural_units(self) -> Iterator[tuple[Expression, float, float]]:
        if self.shortage is not None and (terms := self.set_terms):
            scale = scale_of(terms)
            yield self.shortage.end, scale.centre, scale.spread
            yield self.rhs, 0.0, scale.spread * sum(weight for weight, _ in terms)
