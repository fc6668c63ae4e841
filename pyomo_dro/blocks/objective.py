"""The objective that counts something random at its worst."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ModelComponentFactory

from pyomo_dro.blocks.arguments import Checker, read_options
from pyomo_dro.blocks.base import DROComponent, DROConstraintData, with_forms
from pyomo_dro.common.checks import refusal
from pyomo_dro.language.conditions import Relation
from pyomo_dro.language.measures import as_measure, parts_of
from pyomo_dro.language.reading import read_terms
from pyomo_dro.pyomo_tools.expressions import unshared
from pyomo_dro.statements import Statement
from pyomo_dro.statements.comparison import Comparison
from pyomo_dro.statements.hard_limit import HardLimit


class DROObjectiveData(DROConstraintData):
    """Pyomo's `objective` is the certain part plus the variable `worst`, which the rows hold."""

    def __call__(self, exception: Any = True) -> Any:
        return pyo.value(self.objective, exception=bool(exception))

    @property
    def sense(self) -> Any:
        """``pyo.minimize`` or ``pyo.maximize``."""
        return self.objective.sense


@ModelComponentFactory.register("An objective with something random in it.")
@with_forms
class DROObjective(DROComponent):
    """A sum of measures and of Pyomo expressions, which is made as good as it can be at its worst.

    After a solve, ``m.cost()`` and ``pyo.value(m.cost)`` give the objective. The block has
    ``certify()``, ``route`` and ``rebuild()``, as a `DROConstraint` has. Its certificate shows each
    measure at its worst, and whether the objective covers them.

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
    _keeps_rules = False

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

    def _read(self, block: Any, given: dict[str, Any]) -> Statement:
        spoken, formulation, _ = read_options(given)
        if isinstance(given["sense"], str) or given["sense"] not in (pyo.minimize, pyo.maximize):
            raise refusal("sense", given["sense"], "must be pyo.minimize or pyo.maximize")
        if isinstance(spoken, Relation) or (measure := as_measure(spoken)) is None:
            mend = "pass a sum such as m.cost + expectation(loss), and limits to a DROConstraint"
            raise refusal("expr", spoken, f"is not one number; {mend}")
        sense, (terms, certain) = int(given["sense"]), parts_of(measure)
        if not (found := read_terms(terms, sense, Checker(block))):
            block.objective = pyo.Objective(expr=certain, sense=sense)
            return HardLimit((), formulation, spoken=measure, is_ordinary=True)
        block.worst = pyo.Var()
        block.objective = pyo.Objective(expr=unshared(certain) + block.worst, sense=sense)
        return Comparison(found, sense, block.worst, formulation, spoken=measure)
