"""One way to call any MIP solver, and one reading of what it says."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.opt import TerminationCondition as Ended
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_dro import _checks
from pyomo_dro.errors import SolverError


class Verdict(Enum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    STOPPED_WITH_SOLUTION = "stopped with a solution"
    STOPPED_WITHOUT_SOLUTION = "stopped without a solution"


@dataclass(frozen=True)
class Outcome:
    """If `has_solution`, it has been loaded into the model."""

    verdict: Verdict
    bound: float | None = None  # no solution is better than this
    interrupted: bool = False

    @property
    def has_solution(self) -> bool:
        return self.verdict in (Verdict.OPTIMAL, Verdict.STOPPED_WITH_SOLUTION)


@dataclass(frozen=True)
class _Family:
    package: str
    time_limit: str
    gap: str
    fixed: dict[str, Any]  # above all no absolute gap, which would depend on the units


_FAMILIES = {
    "highs": _Family("highspy", "time_limit", "mip_rel_gap", {"mip_abs_gap": 0.0}),
    "cplex": _Family(
        "cplex", "timelimit", "mip_tolerances_mipgap", {"mip_tolerances_absmipgap": 0.0}
    ),
    "gurobi": _Family("gurobipy", "TimeLimit", "MIPGap", {"MIPGapAbs": 0.0}),
    # A long log fills the pipe in which Pyomo captures it, and SCIP then waits for ever.
    "scip": _Family("pyscipopt", "limits/time", "limits/gap", {"display/verblevel": 0}),
}
_IN_PROCESS = {"cplex": "cplex_direct", "gurobi": "gurobi_direct", "scip": "scip_direct"}
# Pyomo reports these CPLEX codes as errors.
_CPLEX_STOPS = {108: Ended.maxTimeLimit, 113: Ended.userInterrupt, 114: Ended.userInterrupt}
_STOPPED = {
    Ended.maxTimeLimit,
    Ended.maxIterations,
    Ended.maxEvaluations,
    Ended.userInterrupt,
    Ended.resourceInterrupt,
    Ended.intermediateNonInteger,
    Ended.noSolution,
    Ended.feasible,
}


def run(model: Any, solver: str, time_limit: float | None = None, gap: float = 1e-6) -> Outcome:
    """Solve a model with one objective, to a relative gap."""
    name, engine = _engine(solver)
    family = _family(name)
    settings: dict[str, Any] = {"load_solutions": False}
    if family is not None:
        settings["options"] = {**family.fixed, family.gap: gap}
        if time_limit is not None:
            settings["options"][family.time_limit] = max(time_limit, 0.0)
    elif time_limit is not None:
        settings["timelimit"] = math.ceil(time_limit)
    results = _call(name, engine, model, settings)
    ended = results.solver.termination_condition
    if ended == Ended.error and name in ("cplex_direct", "cplex_persistent"):
        ended = _CPLEX_STOPS.get(engine._solver_model.solution.get_status(), ended)
    if ended == Ended.infeasibleOrUnbounded:
        ended = Ended.unbounded if _is_feasible(model, solver, time_limit) else Ended.infeasible
    if ended == Ended.infeasible:
        return Outcome(Verdict.INFEASIBLE)
    if ended == Ended.unbounded:
        raise SolverError("the objective is unbounded; give the variables in it bounds.")
    if ended != Ended.optimal and ended not in _STOPPED:
        raise SolverError(f"solver={solver!r} ended with '{ended}'; try another solver.")

    found = len(results.solution) > 0 and len(results.solution(0).variable) > 0
    if found:
        with LoggingIntercept(module="pyomo.core"):  # it warns of every time limit
            model.solutions.load_from(results)
    verdict = Verdict.STOPPED_WITH_SOLUTION if found else Verdict.STOPPED_WITHOUT_SOLUTION
    bound = _bound(model, results)
    if ended == Ended.optimal:
        verdict = Verdict.OPTIMAL
        if bound is None:  # some solvers report none for an LP
            bound = pyo.value(objective_of(model), exception=False)
    return Outcome(verdict, bound, ended == Ended.userInterrupt)


def check_available(solver: str) -> None:
    _engine(solver)


def _family(name: str) -> _Family | None:
    return next((family for key, family in _FAMILIES.items() if key in name), None)


def _engine(solver: str) -> tuple[str, Any]:
    if not isinstance(solver, str):
        raise _checks.refusal("solver", solver, "must be a name, such as 'highs'")
    name = _IN_PROCESS.get(solver, solver)
    if name not in pyo.SolverFactory:
        hint = _checks.suggestion(solver, ["highs", *_IN_PROCESS.values()])
        raise SolverError(f"solver={solver!r} is not known to Pyomo; {hint}.")
    engine = pyo.SolverFactory(name)
    # Gurobi prints its licence to standard output here.
    with LoggingIntercept(module="pyomo"), capture_output(capture_fd=True):
        available = engine.available(exception_flag=False)
    if not available:
        family = _family(name)
        mend = f"run 'pip install {family.package}'" if family else "install it"
        raise SolverError(f"solver={solver!r} is not installed; {mend}, or use solver='highs'.")
    return name, engine


def _call(name: str, engine: Any, model: Any, settings: dict[str, Any]) -> Any:
    try:
        if isinstance(engine, PersistentSolver):
            engine.set_instance(model)
        return engine.solve(model, **settings)
    except Exception as error:
        if not any(sign in str(error) for sign in ("1016", "size-limited", "size limits")):
            raise
        raise SolverError(
            f"solver={name!r} has a free licence, and the model is too large for it "
            f"({model.nvariables():,} variables, {model.nconstraints():,} rows); use "
            "solver='highs', formulation='frontier' or a larger delta."
        ) from None


def objective_of(model: Any) -> Any:
    return next(model.component_data_objects(pyo.Objective, active=True))


def _is_feasible(model: Any, solver: str, time_limit: float | None) -> bool:
    """Presolve often cannot tell infeasible from unbounded; without an objective it can."""
    objective = objective_of(model)
    expression = objective.expr
    if pyo.is_constant(expression):
        return False
    objective.expr = 0
    try:
        return run(model, solver, time_limit).verdict is not Verdict.INFEASIBLE
    finally:
        objective.expr = expression


def _bound(model: Any, results: Any) -> float | None:
    minimises = objective_of(model).sense == pyo.minimize
    bound = results.problem.lower_bound if minimises else results.problem.upper_bound
    return float(bound) if isinstance(bound, int | float) and abs(bound) < 1e19 else None
