"""The distributionally robust chance constraint."""

from typing import Any

from pyomo.core.base.component import ModelComponentFactory

from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.modeling.components.arguments import read_window
from pyomo_dro.modeling.components.base import DROComponent, DROConstraintData, with_forms
from pyomo_dro.reformulation.statements import Statement


class DROIndicatorConstraintData(DROConstraintData):
    """One member of a `DROIndicatorConstraint`."""

    @property
    def delta(self) -> float:
        """The grid step, as given or as chosen; 0 for the rows of an outcome."""
        return self._step


@ModelComponentFactory.register("A distributionally robust chance constraint.")
@with_forms
class DROIndicatorConstraint(DROComponent):
    r"""An uncertain number lies between two ends with at least a given probability.

    With one term of weight 1, it says that P(x_minus <= t <= x_plus) >= rhs for every distribution
    P of the term's set. In general, with weights a and sets U,

    .. math:: \sum_s \min_{P \in U_s} a_s \, P([x^-, x^+]) \ge \text{rhs}.

    The block turns this into linear rows, and every point that they accept meets it. Once the
    block is built, it has these members:

    - ``certify()`` checks a solution against the true constraint.
    - ``route`` prints how the block was written, how accurately, and why.
    - ``rebuild()`` writes the rows again after bounds or domains have changed.
    - ``guarantee`` is the row that switches the constraint on, and that has its dual price.
    - ``formulation`` and ``delta`` are those that were given or chosen.

    Args:
        *index_sets: As for any Pyomo component. Each argument below may then also be an indexed
            component, a dict or a rule ``(model, *index)``, which may return ``Constraint.Skip``.
        x_minus: The lower end: a variable, a linear expression or a number. None is open.
        x_plus: The upper end, likewise.
        terms: Pairs (weight, uncertain number). A weight may have either sign. The number is an
            `AmbiguitySet` or an `Outcome`. An outcome with variables in its coefficients must be
            the only term, and needs a positive weight and a rhs that is a number.
        rhs: The least value of the sum: a number, a Param or a linear expression.
        delta: The grid step. If left out, it is chosen from the sets.
        formulation: "tight" or "paper" for the paper's dual variables and binaries, or "frontier"
            for the far smaller rows of the feasible region. If left out, it is "tight" where all
            sets have dual rows, and "frontier" otherwise. For an outcome, "conic" writes a
            second-order cone in place of the linear rows that approximate it.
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
        >>> m.enough = dro.DROIndicatorConstraint(x_plus=m.stock, terms=[(1, demand)], rhs=0.9)
        >>> _ = pyo.SolverFactory("highs").solve(m)
        >>> round(m.stock.value), m.enough.certify().holds
        (124, True)
    """

    _ComponentDataClass = DROIndicatorConstraintData

    def __init__(
        self,
        *index_sets: Any,
        x_minus: Any = None,
        x_plus: Any = None,
        terms: Any = None,
        rhs: Any = None,
        delta: Any = None,
        formulation: Any = None,
        name: str | None = None,
        doc: str | None = None,
        **unknown: Any,
    ) -> None:
        arguments = {"x_minus": x_minus, "x_plus": x_plus, "terms": terms, "rhs": rhs}
        arguments |= {"delta": delta, "formulation": formulation}
        self._declare(index_sets, arguments, {"name": name, "doc": doc}, unknown)

    def _read(self, block: Block, given: dict[str, Any]) -> Statement:
        return read_window(block, given)
