"""Bring a copy of a model into units in which a solver's absolute tolerances do no harm."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import replace_expressions
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

from pyomo_dro.statements import Statement
from pyomo_dro.tolerances import FAR_SPREADS, UNSCALED_SPREADS

EVERYWHERE = (pyo.Block, Disjunct)


class Scaling:
    """Replaces each variable v of unusual size by origin + unit * v, and scales the objective.

    The sets tell how much the ends vary. That spreads through the rows to the other variables.
    """

    def __init__(self, model: Any, objective: Any, statements: Sequence[Statement]) -> None:
        self.changes = ComponentMap()  # variable -> (origin, unit)
        self.row_factors = ComponentMap()
        natural = _natural_units(statements, shift=not has_active(model, pyo.SOSConstraint))
        if any(origin or not _is_ordinary(unit) for origin, unit in natural.values()):
            self._change_variables(model, natural)
        self._substitutes = {id(v): origin + unit * v for v, (origin, unit) in self.changes.items()}
        for row in self.row_factors:
            factor, parts = self.row_factors[row], (row.lower, row.body, row.upper)
            lower, body, upper = (x if x is None else factor * self._replaced(x) for x in parts)
            row.set_value(body == upper if row.equality else (lower, body, upper))

        expression = self._replaced(objective.expr)
        linear = generate_standard_repn(expression)
        costs = [abs(c) for c in (*linear.linear_coefs, *linear.quadratic_coefs) if c]
        # Solvers take costs under about 1e-7 for 0, and a gain under 1e-6 for none.
        self.objective_factor = (
            _power_of_two(min(1e2 / min(costs), 1e7 / max(costs))) if costs else 1.0
        )
        self.objective_unit = min(costs, default=1.0)
        objective.expr = self.objective_factor * expression

    def statement(self, statement: Statement) -> Statement:
        return statement.mapped(self._replaced)

    def original_value(self, variable: Any, value: float) -> float:
        origin, unit = self.changes.get(variable, (0, 1))
        return origin + unit * value

    def _replaced(self, expression: Any) -> Any:
        if not (self._substitutes and pyo.is_potentially_variable(expression)):
            return expression
        return replace_expressions(expression, self._substitutes)

    def _change_variables(self, model: Any, natural: ComponentMap) -> None:
        rows = list(model.component_data_objects(pyo.Constraint, True, descend_into=EVERYWHERE))
        forms = [generate_standard_repn(row.body, quadratic=False) for row in rows]
        rows_of = defaultdict(list)
        for k, form in enumerate(forms):
            for variable in (*form.linear_vars, *form.nonlinear_vars):
                rows_of[id(variable)].append(k)
        self.changes.update(natural)
        waiting = deque(natural)
        while waiting:
            for k in rows_of[id(waiting.popleft())]:
                if rows[k] in self.row_factors:
                    continue
                pairs = [
                    (v, abs(c))
                    for v, c in zip(forms[k].linear_vars, forms[k].linear_coefs, strict=True)
                    if c
                ]
                size = max(
                    (c * self.changes[v][1] for v, c in pairs if v in self.changes), default=1.0
                )
                self.row_factors[rows[k]] = _power_of_two(1 / size)
                for variable, coefficient in pairs:
                    if variable not in self.changes and variable.is_continuous():
                        self.changes[variable] = 0.0, _power_of_two(size / coefficient)
                        waiting.append(variable)
        for variable, (origin, unit) in self.changes.items():
            low, high = (x if x is None else (x - origin) / unit for x in variable.bounds)
            variable.domain, variable.bounds = pyo.Reals, (low, high)
            variable.set_value(None)


def _natural_units(statements: Sequence[Statement], shift: bool) -> ComponentMap:
    natural = ComponentMap()
    for statement in statements:
        for part, centre, spread in statement.natural_units():
            linear = generate_standard_repn(part)
            for variable, c in zip(linear.linear_vars, linear.linear_coefs, strict=True):
                if c and variable.is_continuous():
                    unit, origin = spread / abs(c), (centre - linear.constant) / c
                    is_far = (
                        shift and len(linear.linear_vars) == 1 and abs(origin) > FAR_SPREADS * unit
                    )
                    natural.setdefault(variable, (origin * is_far, _power_of_two(unit)))
    return natural


def _is_ordinary(unit: float) -> bool:
    return UNSCALED_SPREADS[0] <= unit <= UNSCALED_SPREADS[1]


def _power_of_two(size: float) -> float:
    """Multiplying by one of these changes no digit."""
    return float(2.0 ** round(math.log2(size)))


def has_active(model: Any, ctype: Any) -> bool:
    return any(True for _ in model.component_data_objects(ctype, True, descend_into=EVERYWHERE))
