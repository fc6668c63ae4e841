"""Hand a program to any solver that Pyomo knows."""

import copy
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pyomo_dro.common.arrays import Flags
from pyomo_dro.common.pyomo_tools.expressions import weighted
from pyomo_dro.common.pyomo_tools.types import Block, Variable
from pyomo_dro.solving.solvers import interfaces
from pyomo_dro.solving.solvers.capabilities import Feature
from pyomo_dro.solving.solvers.interfaces import Solver, Unbounded, Verdict
from pyomo_dro.solving.solvers.program import Program, Request, Solution
from pyomo_dro.tolerances import ROW_TOLERANCE

_STRICT: dict[str, dict[str, Any]] = {  # the least tolerance on integers, by solver
    "highs": {"mip_feasibility_tolerance": 1e-9},
    "cplex": {"mip_tolerances_integrality": 0.0},
    "gurobi": {"IntFeasTol": 1e-9},
    "scip": {"numerics/feastol": 1e-9},
    "cbc": {"integerTolerance": 1e-9},
}
# It would scale a quadratic objective down by its first gradient, and then stop too soon.
_FOR_SQUARES = {"ipopt": {"nlp_scaling_max_gradient": 1e8}}

_FOR_NONCONVEX = {"cplex": {"optimalitytarget": 3}}  # a global optimum


class ByPyomo:
    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    def run(self, program: Program, active: Flags, request: Request) -> Solution:
        solver = copy.copy(self._solver)
        is_strict = request.is_strict or solver.row == "cbc"  # else it drops nodes that leak
        tables = [_STRICT] * is_strict + [_FOR_SQUARES] * (program.quadratic is not None)
        tables += [_FOR_NONCONVEX] * (Feature.NONCONVEX_SQUARES in program.nonlinear)
        for table in tables:
            solver.options = table.get(solver.row, {}) | solver.options
        is_tested = solver.family is not None
        model, variables = _model_of(program, active, has_names=not is_tested)
        # With no integer in a model, Pyomo passes a search's objective off as its bound.
        if is_searched := solver.row in ("cplex", "gurobi", "cbc") and not program.is_convex:
            model.zero.domain = pyo.Integers
        wants_prices = request.wants_prices or (program.extend is None and solver.row != "other")
        # Pyomo's interface to SCIP fails if it is asked for duals.
        has_duals = not (program.is_discrete or is_searched or solver.row == "scip")
        if has_prices := wants_prices and has_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        seconds = None if math.isinf(request.until) else request.seconds
        try:
            answer = interfaces.run(model, solver, seconds, request.gap)
        except Unbounded:
            return Solution(Verdict.UNBOUNDED)
        is_optimal = answer.verdict is Verdict.OPTIMAL
        verdict, values, prices = answer.verdict, None, None
        if answer.has_solution and ((is_tested and is_optimal) or _meets_rows(model)):
            values = np.array([0.0 if x.value is None else x.value for x in variables])
            values = values.clip(program.low, program.high)  # one that is in no row has no value
            if has_prices:
                prices = np.zeros(len(active))
                for k, row in model.row.items():
                    prices[k] = model.dual.get(row, math.nan)
        elif answer.has_solution:
            verdict = Verdict.STOPPED_WITHOUT_SOLUTION
        return Solution(verdict, values, answer.bound, prices, answer.interrupted)


def _model_of(program: Program, active: Flags, has_names: bool) -> tuple[Block, list[Variable]]:
    model, variables = pyo.ConcreteModel(), []
    model.column, model.row = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
    columns = zip(program.low.tolist(), program.high.tolist(), program.is_integer, strict=True)
    for k, (low, high, is_integer) in enumerate(columns):
        if is_integer and has_names:  # an error then tells which one a solver took for continuous
            model.add_component(program.name_of(k), variable := pyo.Var())
        else:
            variable = model.column[k]
        if is_integer:
            variable.domain = pyo.Binary if low >= 0 and high <= 1 else pyo.Integers
        variable.bounds = _finite(low), _finite(high)
        variables.append(variable)
    for k, value in enumerate([] if program.start is None else program.start.tolist()):
        if not (math.isnan(value) or program.is_integer[k]):
            variables[k].set_value(value, skip_validation=True)
    matrix = program.matrix
    starts, places, numbers = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    model.zero = pyo.Var(bounds=(0, 0))  # so that a row of numbers stays a row
    for k in np.flatnonzero(active).tolist():
        pairs = [(numbers[j], variables[places[j]]) for j in range(starts[k], starts[k + 1])]
        body, low, high = weighted(pairs or [(1.0, model.zero)]), *_limits(program, k)
        if low is not None or high is not None:
            model.row[k] = body == low if low == high else (low, body, high)
    model.row_of_zero = pyo.Constraint(expr=model.zero <= 1)
    costs = [(c, x) for c, x in zip(program.cost.tolist(), variables, strict=True) if c]
    for k, special in enumerate(program.special_sets):
        given = [variables[j] for j in special.columns], list(range(1, len(special.columns) + 1))
        rule = lambda _, given=given: given  # noqa: E731
        model.add_component(f"sos_{k}", pyo.SOSConstraint(rule=rule, sos=special.level))
    rest = 0.0 if program.extend is None else program.extend(model, variables)
    if program.quadratic is not None:
        rest += _squares(program.quadratic.tocoo(), variables)
    model.least = pyo.Objective(expr=weighted(costs or [(1.0, model.zero)], program.offset) + rest)
    return model, variables


def _squares(entries: Any, variables: list[Variable]) -> Any:
    terms = zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
    return sum(x / (1 + (i == j)) * variables[i] * variables[j] for i, j, x in terms if i <= j)


def _limits(program: Program, row: int) -> tuple[float | None, float | None]:
    return _finite(float(program.row_low[row])), _finite(float(program.row_high[row]))


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _meets_rows(model: Block) -> bool:
    """Check the rows, since a solver that stops early may return any point that it was at."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        body = pyo.value(row.body, exception=False)
        size = max(1, abs(body or 0), *(abs(v.value or 0) for v in identify_variables(row.body)))
        if body is not None and not min(row.lslack(), row.uslack()) >= -10 * ROW_TOLERANCE * size:
            return False
    return True
