"""A weighted sum of measures, each at its worst, against a limit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from pyomo_dro.certificates import Certificate
from pyomo_dro.common.pyomo_tools.expressions import bounds_of
from pyomo_dro.compatibility.pickles import HasSourceExpr
from pyomo_dro.reformulation.statements.base import Balance, Change, Statement
from pyomo_dro.reformulation.statements.measures import JointProbability
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.tolerances import ROW_TOLERANCE

UNION = "the union bound takes each condition at its own worst"


@dataclass(frozen=True, eq=False)
class Comparison(HasSourceExpr, Statement):
    """sense * (the sum of weight * measure - rhs) <= 0. A weight is a float, or holds Params."""

    terms: tuple[tuple[Any, JointProbability | TailMean], ...]
    sense: int
    rhs: Any
    formulation: str
    delta: float | None = None
    source_expr: Any = None
    caveat: str = ""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A union bound is known by the identity of its text, which a pickle does not keep."""
        super().__setstate__(state)
        if isinstance(self.source_expr, str) and self.source_expr == UNION:
            vars(self)["source_expr"] = UNION

    def mapped(self, change: Change) -> "Comparison":
        terms = tuple((change(weight), measure.mapped(change)) for weight, measure in self.terms)
        rest = self.formulation, self.delta, self.source_expr, self.caveat
        return Comparison(terms, self.sense, change(self.rhs), *rest)

    def certificate(self, miss: float) -> Certificate:
        terms, allowance, in_order = [], 16 * math.ulp(self.rhs), True
        for weight, measure in self.terms:
            if isinstance(measure, TailMean):
                term, own = measure.worst(weight)
            else:
                term, is_ordered = measure.worst(weight, self.sense * weight < 0, miss)
                own, in_order = ROW_TOLERANCE, in_order and is_ordered
            terms.append(term)
            allowance += abs(weight) * own
        margin = self.sense * (self.rhs - sum(x.weight * x.value for x in terms if x.weight))
        ends = {getattr(term, "_window", None) for term in terms}
        low, high = (ends.pop() if len(ends) == 1 else None) or (-math.inf, math.inf)
        holds = bool(in_order and margin >= -allowance)
        return Certificate(low, high, self.rhs, tuple(terms), margin, holds)

    def convex_weights(self) -> list[Any]:
        found = []
        for weight, measure in self.terms:
            if isinstance(measure, TailMean):
                found += [self.sense * measure.sign * weight, *measure.inner_weights()]
            else:
                found += [factor for window in measure.windows for factor in window.factors]
        return found

    def described(self, checked: Certificate) -> Certificate:
        pairs = zip(checked.terms, self.terms, strict=True)
        terms = tuple(term.described(str(measure.source_expr)) for term, (_, measure) in pairs)
        return replace(checked, terms=terms, text=str(self.source_expr))

    def balances(self) -> Iterator[Balance]:
        whole: Balance = [(self.rhs, 1.0)]
        for weight, measure in self.terms:
            yield from measure.balances()
            own = measure.whole_balance() if isinstance(measure, TailMean) else [(1.0, 1.0)]
            whole += [(part, size * abs(bounds_of(weight)[0])) for part, size in own]
        yield whole
