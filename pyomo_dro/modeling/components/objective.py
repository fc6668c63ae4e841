"""The objective that counts something random at its worst."""

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.expr.visitor import replace_expressions

from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.expressions import unshared
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.errors import NoSolutionError
from pyomo_dro.modeling.components import changes
from pyomo_dro.modeling.components.arguments import Checker, read_options, require_nothing_random
from pyomo_dro.modeling.components.base import (
    DROComponent,
    DROConstraintData,
    Internals,
    variables_in,
    with_forms,
)
from pyomo_dro.modeling.language.conditions import Relation
from pyomo_dro.modeling.language.measures import as_measure, parts_of
from pyomo_dro.modeling.language.ratios import Ratio
from pyomo_dro.modeling.language.reading import read_terms
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.sets.vector.evaluation import Solution
from pyomo_dro.tolerances import ROW_TOLERANCE, SOLVER_MISS


class DROObjectiveData(DROConstraintData):
    """Pyomo's `objective` is the certain part plus the variable `worst`, which the rows hold."""

    def __call__(self, exception: Any = True) -> Any:
        """Return the objective at the present values, with each measure at its worst."""
        if self.component("worst") is None or changes.disagreeing_row(self._written) is not None:
            return pyo.value(self.objective, exception=bool(exception))
        try:
            measures = self._measures()
        except NoSolutionError:
            if exception:
                raise
            return None
        present = replace_expressions(self.objective.expr, {id(self.worst): measures})
        return pyo.value(present, exception=bool(exception))

    def _measures(self) -> float:
        """Return the sum of the measures: `worst` if it still stands for them, else their value.

        `worst` is left from the last solve, which may have had another objective or other Params.
        """
        statement = self._with_limit(self.worst.value or 0.0)
        Internals(self).require_a_solution(variables_in(statement))
        checked = statement.mapped(Solution()).certificate(SOLVER_MISS)
        terms = [term.weight * term.value for term in checked.terms if term.weight]
        if self.worst.value is not None and self._is_on and checked.holds:
            route = self._route
            loss = 2 * (route.loss if route else 0) + ROW_TOLERANCE
            has_unknown_loss = (route is None or bool(route.caveats)) and not self.worst.stale
            has_unknown_loss &= not any(stage.is_searched for stage in statement.second_stages())
            if has_unknown_loss or checked.margin <= loss * sum(map(abs, terms)):
                return float(self.worst.value)
        return float(sum(terms))

    @property
    def _is_on(self) -> bool:
        return bool(self.active and self.objective.active)

    def _with_limit(self, limit: float) -> Statement:
        assert self._statement is not None
        return replace(self._statement, rhs=limit)

    def _to_certify(self) -> Statement:
        """Return the statement that `certify` checks.

        No solver has pressed on `worst` of an objective that is off, so it promises nothing.
        """
        if self.component("worst") is None or self._is_on:
            return super()._to_certify()
        return self._with_limit(self._measures())

    @property
    def sense(self) -> Any:
        """The sense, which is ``pyo.minimize`` or ``pyo.maximize``."""
        return self.objective.sense

    def set_sense(self, sense: Any) -> None:
        """Turn the objective round. Each measure is then at its worst for the new sense."""
        self._restate({"sense": sense})

    def _instead(self) -> str:
        return f"{self.name}() is its value, and {self.name}.expr can stand in another block"

    def is_minimizing(self) -> bool:
        return bool(self.sense == pyo.minimize)

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        self.set_value(self.expr + other)
        return self

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc]
        self.set_value(self.expr - other)
        return self


@ModelComponentFactory.register("An objective with something random in it.")
@with_forms
class DROObjective(DROComponent):
    """A sum of measures and of Pyomo expressions, which is made as good as it can be at its worst.

    ``m.cost()`` and ``pyo.value(m.cost)`` give the objective at the present values of your
    variables. The block has ``certify()``, ``route`` and ``rebuild()``, as a `DROConstraint` has.
    Its certificate shows each measure at its worst, and whether the solver's objective covers them.

    Args:
        *index_sets: As for Pyomo's Objective. Only one member may be active in a solve.
        expr: Such as ``5 * m.size + expectation(cost)``. An outcome or a maximum that stands
            outside any measure counts at its worst on the support.
        rule: In place of `expr`, a function ``(model, *index)`` that returns one.
        sense: ``pyo.minimize`` or ``pyo.maximize``.
        formulation: As for `DROConstraint`.
        name: As for any Pyomo component.
        doc: As for any Pyomo component.
        **unknown: Any other keyword is refused, with the name that is closest to it.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> demand = dro.AmbiguitySet(mean=100, variance=64)
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var()
        >>> sold = dro.expectation(dro.minimum(demand, m.stock))
        >>> m.profit = dro.DROObjective(expr=5 * sold - m.stock, sense=pyo.maximize)
        >>> _ = pyo.SolverFactory("highs").solve(m)
        >>> round(m.stock.value), round(m.profit())
        (106, 384)
    """

    _ComponentDataClass = DROObjectiveData
    _option_names = ("sense", "formulation")

    def __init__(
        self,
        *index_sets: Any,
        expr: Any = None,
        rule: Any = None,
        sense: Any = pyo.minimize,
        formulation: Any = None,
        name: str | None = None,
        doc: str | None = None,
        **unknown: Any,
    ) -> None:
        arguments = {"expr": expr, "rule": rule, "sense": sense, "formulation": formulation}
        self._declare(index_sets, arguments, {"name": name, "doc": doc}, unknown)

    def _read(self, block: Block, given: dict[str, Any]) -> Statement:
        source_expr, formulation, _ = read_options(given)
        if isinstance(given["sense"], str) or given["sense"] not in (pyo.minimize, pyo.maximize):
            raise refusal("sense", given["sense"], "must be pyo.minimize or pyo.maximize")
        if isinstance(source_expr, Ratio):
            hint = "limit it in a DROConstraint, and try several levels, as a mutable Param"
            raise refusal("expr", source_expr, f"is a ratio, which is not convex; {hint}")
        if isinstance(source_expr, Relation) or (measure := as_measure(source_expr)) is None:
            hint = "pass a sum such as m.cost + expectation(loss), and limits to a DROConstraint"
            raise refusal("expr", source_expr, f"is not one number; {hint}")
        sense, (terms, certain) = int(given["sense"]), parts_of(measure)
        require_nothing_random(certain)
        if not (found := read_terms(terms, sense, Checker(block))):
            block.objective = pyo.Objective(expr=certain, sense=sense)
            return Statement.always(HardLimit((), is_ordinary=True), formulation, measure)
        block.worst = pyo.Var()
        block.objective = pyo.Objective(expr=unshared(certain) + block.worst, sense=sense)
        return Statement(found, sense, block.worst, formulation, source_expr=measure)
