"""Hand a program to any solver that Pyomo knows."""

import copy
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pyomo_dro.common.arrays import Flags
from pyomo_dro.pyomo_tools.expressions import weighted
from pyomo_dro.solvers import interfaces
from pyomo_dro.solvers.convexity import is_convex
from pyomo_dro.solvers.interfaces import Solver, Unbounded, Verdict
from pyomo_dro.solvers.program import Program, Request, Solution
from pyomo_dro.tolerances import ROW_TOLERANCE

_STRICT = {  # the least tolerance on integers, by a part of the solver's name
    "highs": {"mip_feasibility_tolerance": 1e-9},
    "cplex": {"mip_tolerances_integrality": 0.0},
    "gurobi": {"IntFeasTol": 1e-9},
    "scip": {"numerics/feastol": 1e-9},
    "cbc": {"integerTolerance": 1e-9},
}
# It would scale a quadratic objective down by its first gradient, and then stop too soon.
_FOR_SQUARES = {"ipopt": {"nlp_scaling_max_gradient": 1e8}}


class ByPyomo:
    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    def run(self, program: Program, active: Flags, request: Request) -> Solution:
        solver = copy.copy(self._solver)
        tables = [_STRICT] * request.is_strict + [_FOR_SQUARES] * (program.quadratic is not None)
        for name, options in (pair for table in tables for pair in table.items()):
            if name in solver.name.lower():
                solver.options = options | solver.options
        model, variables = _model_of(program, active, has_names=not solver.is_global)
        if has_prices := request.wants_prices and not program.is_integer.any():
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        is_proof = solver.is_global or program.extend is None or is_convex(model)
        seconds = None if math.isinf(request.seconds) else request.seconds
        try:
            found = interfaces.run(model, solver, seconds, request.gap)
        except Unbounded:
            return Solution(Verdict.UNBOUNDED)
        is_optimal = found.verdict is Verdict.OPTIMAL
        is_proof &= not (is_optimal and found.bound is None)
        verdict, values, prices = found.verdict, None, None
        if found.has_solution and ((solver.is_global and is_optimal) or _meets_rows(model)):
            values = np.array([0.0 if x.value is None else x.value for x in variables])
            if has_prices:
                prices = np.zeros(len(active))
                for k, row in model.row.items():
                    prices[k] = model.dual.get(row, math.nan)
        elif found.has_solution:
            verdict = Verdict.STOPPED_WITHOUT_SOLUTION
        return Solution(verdict, values, found.bound, prices, found.interrupted, is_proof)


def _model_of(program: Program, active: Flags, has_names: bool) -> tuple[Any, list[Any]]:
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
    rest = 0.0 if program.extend is None else program.extend(model, variables)
    model.least = pyo.Objective(expr=weighted(costs or [(1.0, model.zero)], program.offset) + rest)
    return model, variables


def _limits(program: Program, row: int) -> tuple[float | None, float | None]:
    return _finite(float(program.row_low[row])), _finite(float(program.row_high[row]))


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _meets_rows(model: Any) -> bool:
    """A solver that stops early may return the point at which it happened to be."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        body = pyo.value(row.body, exception=False)
        size = max(1, abs(body or 0), *(abs(v.value or 0) for v in identify_variables(row.body)))
        if body is not None and not min(row.lslack(), row.uslack()) >= -10 * ROW_TOLERANCE * size:
            return False
    return True
