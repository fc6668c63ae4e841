"""The constraint that is written as it is spoken."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.expr import ExpressionType

from pyomo_dro.common.checks import is_pyomo, refusal
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.modeling.components.arguments import Checker, read_options, require_nothing_random
from pyomo_dro.modeling.components.base import DROComponent, with_forms
from pyomo_dro.modeling.language.conditions import Condition
from pyomo_dro.modeling.language.measures import Limit, Measure
from pyomo_dro.modeling.language.ratios import Ratio
from pyomo_dro.modeling.language.reading import read_condition, read_limit, read_ordinary
from pyomo_dro.reformulation.statements import Statement


@ModelComponentFactory.register("A constraint on something random.")
@with_forms
class DROConstraint(DROComponent):
    """A limit on probabilities, means or tail means; or a condition that always holds.

    The block turns it into linear rows, and every point that they accept meets it for every law
    that agrees with what you declared. Once it is built, it has these members:

    - ``certify()`` checks a solution against the true constraint.
    - ``route`` prints how the block was written, how accurately, and why.
    - ``rebuild()`` writes the rows again after bounds or domains have changed.
    - ``guarantee`` is the row that switches the constraint on, and that has its dual price.

    Args:
        *index_sets: As for Pyomo's Constraint.
        expr: A comparison of measures, such as ``probability(demand <= m.stock) >= 0.9``. A bare
            condition, such as ``demand <= m.stock``, holds on the whole support. A row with
            nothing random in it is an ordinary row.
        rule: In place of `expr`, a function ``(model, *index)`` that returns one, or
            ``Constraint.Skip``. The decorator ``@m.DROConstraint(index_set)`` passes it.
        formulation: "frontier" by default. "conic" writes second-order cones in place of the
            linear rows that approximate them. "cvar" writes a probability on draws as a more
            cautious LP. "tight" and "paper" are the duals of `DROIndicatorConstraint`.
        delta: The step of a grid for the ends of a set's window. Leave it out unless you want one.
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
        >>> m.enough = dro.DROConstraint(expr=dro.probability(demand <= m.stock) >= 0.9)
        >>> _ = pyo.SolverFactory("highs").solve(m)
        >>> round(m.stock.value), m.enough.certify().holds
        (124, True)
    """

    _option_names = ("formulation", "delta")

    def __init__(
        self,
        *index_sets: Any,
        expr: Any = None,
        rule: Any = None,
        formulation: Any = None,
        delta: Any = None,
        name: str | None = None,
        doc: str | None = None,
        **unknown: Any,
    ) -> None:
        arguments = {"expr": expr, "rule": rule, "formulation": formulation, "delta": delta}
        self._declare(index_sets, arguments, {"name": name, "doc": doc}, unknown)

    def _read(self, block: Block, given: dict[str, Any]) -> Statement:
        source_expr, formulation, delta = read_options(given)
        if isinstance(source_expr, Limit):
            return read_limit(source_expr, Checker(block), formulation, delta)
        if isinstance(source_expr, Condition):
            return read_condition(source_expr, Checker(block), formulation)
        if isinstance(source_expr, tuple) and len(source_expr) in (2, 3):
            if not all(x is None or is_pyomo(x) or isinstance(x, int | float) for x in source_expr):
                raise refusal("expr", source_expr, "is a tuple; write outcome.between(low, high)")
        elif not (
            is_pyomo(source_expr) and source_expr.is_expression_type(ExpressionType.RELATIONAL)
        ):
            hint = "pass one such as probability(demand <= m.stock) >= 0.9"
            if isinstance(source_expr, Measure | Ratio):
                hint = "limit it with <= or >=, or give it to a DROObjective"
            elif source_expr is NotImplemented:
                hint = "pyo.inequality takes nothing random, so write outcome.between(low, high)"
            elif isinstance(source_expr, bool):
                hint = "both sides are numbers, or sets under ==; return Constraint.Skip for no row"
            raise refusal("expr", source_expr, f"is no comparison of something random; {hint}")
        for part in source_expr if isinstance(source_expr, tuple) else [source_expr]:
            require_nothing_random(part)
        block.guarantee = pyo.Constraint(expr=source_expr)
        relation = block.guarantee.expr
        return Statement.always(read_ordinary(relation), "frontier", relation)
