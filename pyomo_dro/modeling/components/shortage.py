"""The distributionally robust limit on an expected shortage."""

from typing import Any

from pyomo.core.base.component import ModelComponentFactory

from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.modeling.components.arguments import read_shortage
from pyomo_dro.modeling.components.base import DROComponent, with_forms
from pyomo_dro.reformulation.statements import Statement


@ModelComponentFactory.register("A distributionally robust limit on an expected shortage.")
@with_forms
class DROShortageConstraint(DROComponent):
    r"""An uncertain number passes an end by at most a given amount, on average.

    With `x_plus` and one term of weight 1, it says that the mean of max(t - x_plus, 0) is at most
    `rhs` for every distribution of the term's set. In general, with weights a and sets U,

    .. math:: \sum_s a_s \max_{P \in U_s} E_P \, (t - x^+)^+ \le \text{rhs},

    and with `x_minus` the shortage is max(x_minus - t, 0). To limit the conditional value-at-risk
    at level p by a `limit`, take a free variable x as `x_plus`, and (1 - p) (limit - x) as `rhs`.

    The block adds linear rows and no integer, and every point that they accept meets the
    constraint. It has ``certify()``, ``route``, ``rebuild()`` and ``guarantee``, as a
    `DROIndicatorConstraint` has.

    Args:
        *index_sets: As for any Pyomo component. Each argument below may then also be an indexed
            component, a dict or a rule ``(model, *index)``, which may return ``Constraint.Skip``.
        x_minus: The end below which the number falls short: a variable, a linear expression or a
            number. Give either this or `x_plus`.
        x_plus: The end above which it is in excess, likewise.
        terms: Pairs (weight, uncertain number). No weight is negative. The number is an
            `AmbiguitySet` or an `Outcome`.
        rhs: The greatest value of the sum: a number, a Param or a linear expression.
        formulation: "conic" writes an outcome's second-order cone itself, in place of the linear
            rows that approximate it. The default is "frontier".
        name: As for any Pyomo component.
        doc: As for any Pyomo component.
        **unknown: Any other keyword is refused, with the name that is closest to it.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> demand = dro.AmbiguitySet(mean=100, variance=64)
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var()
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> m.fill = dro.DROShortageConstraint(x_plus=m.stock, terms=[(1, demand)], rhs=2)
        >>> _ = pyo.SolverFactory("highs").solve(m)
        >>> round(m.stock.value, 3), m.fill.certify().holds
        (106.0, True)
    """

    def __init__(
        self,
        *index_sets: Any,
        x_minus: Any = None,
        x_plus: Any = None,
        terms: Any = None,
        rhs: Any = None,
        formulation: Any = None,
        name: str | None = None,
        doc: str | None = None,
        **unknown: Any,
    ) -> None:
        arguments = {"x_minus": x_minus, "x_plus": x_plus, "terms": terms, "rhs": rhs}
        arguments["formulation"] = formulation
        self._declare(index_sets, arguments, {"name": name, "doc": doc}, unknown)

    def _read(self, block: Block, given: dict[str, Any]) -> Statement:
        return read_shortage(block, given)
