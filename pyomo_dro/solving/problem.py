"""The user's model without the rows of its DRO blocks, read once into arrays."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import SumExpression
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression, Row, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Forms, Linear
from pyomo_dro.solving.features import NonlinearParts
from pyomo_dro.solving.solvers.program import SpecialSet

_READ = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint)


class CurvedRow(NamedTuple):
    """low <= form + rest <= high, where the rest is not linear."""

    form: Linear
    rest: Expression
    low: float
    high: float

    @property
    def limit(self) -> float:
        """The size of its largest constant."""
        ends = (x - self.form.constant for x in (self.low, self.high) if math.isfinite(x))
        return max(map(abs, ends), default=0.0)


class Problem:
    """A column per variable that is not fixed. Nothing here changes the model.

    `model` may be a transformed copy; `originals` then has, by id, the user's variable for each of
    its own. Rows and variables of the components in `inner`, by id, belong to DRO blocks.
    """

    def __init__(self, model: Block, inner: set[int], originals: dict[int, Variable]) -> None:
        self.nonlinear = NonlinearParts(self.column)
        self.variables: list[Variable] = []
        self.rows: list[Row] = []
        self.curved_rows: list[CurvedRow] = []
        self.special_sets: list[SpecialSet] = []
        self.substitutes: dict[int, int] = {}  # the column of each variable, by id
        self._inner, self._originals, self._forms = (
            inner,
            originals,
            dict[int, tuple[Expression, Linear]](),
        )
        self._row_forms: list[Linear] = []
        objectives = []
        for member in self._members(model, set()):
            if member.ctype is pyo.Objective:
                objectives.append(member)
            elif member.ctype is pyo.SOSConstraint:
                items = sorted(member.get_items(), key=lambda item: item[1])
                columns = [self.column(variable) for variable, _ in items]
                if len(columns) > member.level:  # else it rules nothing out
                    self.special_sets.append(SpecialSet(member.name, member.level, columns))
            else:
                self._add_row(member)
        if len(objectives) > 1:
            names = [objective.name for objective in objectives]
            raise refusal("objectives", names, "are all active; deactivate all but one")
        self.sense = -1 if objectives and objectives[0].sense == pyo.maximize else 1
        self._as_written = objectives[0].expr if objectives else 0
        self.objective = generate_standard_repn(self._as_written)
        self.goal = self.sense * self._read(repn := self.objective, next(iter(objectives), None))
        squares = zip(repn.quadratic_coefs, repn.quadratic_vars, strict=True)
        rest = 0 if repn.nonlinear_expr is None else repn.nonlinear_expr
        self.curved_objective = sum(number * x * y for number, (x, y) in squares) + rest
        self.is_linear = repn.is_linear() and not (self.curved_rows or self.special_sets)
        if not repn.is_linear():
            self.nonlinear.add_objective(objectives[0].name, repn, self.sense)

    def _members(self, block: Block, seen: set[int]) -> Iterator[Component]:
        """Yield each active row and objective once, however many References lead to it."""
        for component in block.component_objects(active=True, descend_into=False):
            if id(component) in self._inner or not isinstance(component, ActiveComponent):
                continue
            is_shared = component.is_reference()
            # The values of a scalar DecisionRule are outcomes.
            is_scalar_block = component.ctype is pyo.Block and not component.is_indexed()
            members = [component] if is_scalar_block else component.values()
            for member in () if component.ctype is pyo.Suffix else members:
                if not member.active or id(member) in seen or (is_shared and self._is_in(member)):
                    continue
                seen.add(id(member))
                if member.ctype not in _READ:
                    raise InputError(
                        f"{component.name} is a {member.ctype.__name__}, which no solver takes as "
                        "it is; apply the transformation for it first."
                    )
                yield from self._members(member, seen) if member.ctype is pyo.Block else (member,)

    def _add_row(self, row: Row) -> None:
        repn = generate_standard_repn(row.body, quadratic=False)
        form = self._read(repn, row)
        if repn.nonlinear_expr is not None:
            low, high = (
                (-math.inf if row.lb is None else row.lb),
                (math.inf if row.ub is None else row.ub),
            )
            self.curved_rows.append(CurvedRow(form, repn.nonlinear_expr, low, high))
            self.nonlinear.add_row(row, len(self.curved_rows) - 1)
        else:
            self.rows.append(row)
            self._row_forms.append(form)

    def _read(self, repn: Any, owner: Component) -> Linear:
        curved = [*repn.nonlinear_vars, *(x for pair in repn.quadratic_vars for x in pair)]
        for variable in (*repn.linear_vars, *curved):
            if owner is not None and id(variable) not in self.substitutes and self._is_in(variable):
                raise InputError(
                    f"{owner.name} uses a variable from inside a DRO block, and solve writes those "
                    "anew; state it on your own variables, or call a solver yourself."
                )
            self.column(variable)
        columns = (self.substitutes[id(variable)] for variable in repn.linear_vars)
        terms = {k: float(x) for k, x in zip(columns, repn.linear_coefs, strict=True) if x}
        return Linear(terms, float(repn.constant))

    def _is_in(self, member: Component) -> bool:
        """Return whether a row or a variable is one that a DRO block has written."""
        component = member.parent_component()
        while component is not None and id(component) not in self._inner:
            block = component.parent_block()
            component = None if block is None else block.parent_component()
        return component is not None

    def column(self, variable: Variable) -> int:
        if id(variable) not in self.substitutes:
            original = self._originals.get(id(variable), variable)
            if self.substitutes.setdefault(id(original), len(self.variables)) == len(
                self.variables
            ):
                self.variables.append(original)
            self.substitutes[id(variable)] = self.substitutes[id(original)]
        return self.substitutes[id(variable)]

    def form(self, part: Expression) -> Linear:
        """Convert an expression to a form, at the present values of Params and fixed variables."""
        if (known := self._forms.get(id(part))) is not None:
            return known[1]
        if isinstance(part, float):
            return Linear(None, part)
        if part.is_variable_type() and not part.fixed:
            form = Linear({self.column(part): 1.0})
        elif (repn := generate_standard_repn(part, quadratic=False)).is_linear():
            form = self._read(repn, None)
        else:
            raise InputError(f"{part} is no longer linear; fix its variables again.")
        self._forms[id(part)] = part, form
        return form

    def close(self, implied: list[tuple[Expression, float]]) -> None:
        """Make the arrays, once every variable has its column.

        `implied` has the variables that a transformation of the copy has fixed, with their values.
        """
        fixed = [(self.column(variable), value) for variable, value in implied]
        self.size = max(len(self.variables), 1)  # solvers refuse a model with no column
        bounds = [variable.bounds for variable in self.variables] or [(0, 0)]
        self.low, self.high = _with_infinities(bounds)
        self.is_integer = np.array([x.is_integer() for x in self.variables] or [False])
        for k, variable in enumerate(self.variables):
            if not (self.is_integer[k] or variable.is_continuous() or variable.fixed):
                raise InputError(
                    f"{variable.name} has the domain {variable.domain}, which is neither an "
                    "interval nor all whole numbers in one; use an integer Var times the step."
                )
            if variable.fixed:  # a member of an SOS constraint
                self.low[k] = self.high[k] = variable.value
        for k, value in fixed:
            self.low[k] = self.high[k] = value
        self.matrix, constants = matrix_of(self._row_forms, self.size)
        low, high = _with_infinities([(row.lb, row.ub) for row in self.rows])
        self.row_low, self.row_high = low - constants, high - constants
        self.cost = matrix_of([self.goal], self.size)[0].toarray()[0]
        self._places = {key: k for k, key in enumerate(self._forms)}
        self._parts = matrix_of([form for _, form in self._forms.values()], self.size)

    def curved_terms(self, values: Floats) -> list[Floats]:
        """Return the nonlinear terms of each curved row, with NaN where one cannot be evaluated."""
        if not self.curved_rows:
            return []
        value_of = self._evaluator(values)
        sums = (
            x.rest.args if isinstance(x.rest, SumExpression) else [x.rest] for x in self.curved_rows
        )
        return [np.array(list(map(value_of, terms))) for terms in sums]

    def objective_at(self, values: Floats) -> float:
        """Return the objective's value, or NaN where it cannot be evaluated."""
        linear = float(self.sense * (self.cost @ values + self.goal.constant))
        if self.objective.is_linear():
            return linear
        value_of = self._evaluator(values)
        # Multiplied out, it loses digits. But as written, a variable that cancels has no value.
        value = value_of(self._as_written)
        return value if math.isfinite(value) else linear + value_of(self.curved_objective)

    def _evaluator(self, values: Floats) -> Callable[[Expression], float]:
        numbers = {key: float(values[k]) for key, k in self.substitutes.items()}

        def value_of(term: Expression) -> float:
            try:
                return float(pyo.value(replace_expressions(term, numbers), exception=False))
            except (ArithmeticError, TypeError, ValueError):
                return math.nan

        return value_of

    def reader(self, values: Floats) -> Callable[[Expression], float]:
        """Return a function that gives the value of each part that `form` has seen."""
        parts, places = (self._parts[0] @ values + self._parts[1]).tolist(), self._places
        return lambda part: part if isinstance(part, float) else parts[places[id(part)]]


def matrix_of(forms: list[Linear], width: int) -> tuple[Any, Floats]:
    """Return a sparse matrix with a row for each form, and their constants."""
    from scipy.sparse import csr_array

    flat = Forms.of(forms)
    matrix = csr_array((flat.numbers, flat.columns, flat.starts), shape=(len(forms), width))
    matrix.eliminate_zeros()
    return matrix, flat.constants


def _with_infinities(pairs: list[tuple[Any, Any]]) -> tuple[Floats, Floats]:
    low = [-math.inf if x is None else x for x, _ in pairs]
    return np.array(low, float), np.array([math.inf if x is None else x for _, x in pairs], float)
