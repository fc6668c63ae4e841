"""One way to call any MIP solver, and one reading of what it says."""

import math
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import highspy
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Ended
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_dro.common import checks
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.errors import DROError, SolverError
from pyomo_dro.pyomo_tools.private import native_model
from pyomo_dro.tolerances import INTEGER_TOLERANCE, SOLVERS_INFINITY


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
    install: str
    time_limit: str | None  # the names of its options; None where Pyomo's `timelimit` serves
    gap: str
    fixed: dict[str, Any]  # above all no absolute gap, which would depend on the units


_FAMILIES = {
    "highs": _Family("pip install highspy", "time_limit", "mip_rel_gap", {"mip_abs_gap": 0.0}),
    "cplex": _Family(
        "pip install cplex", "timelimit", "mip_tolerances_mipgap", {"mip_tolerances_absmipgap": 0.0}
    ),
    "gurobi": _Family("pip install gurobipy", "TimeLimit", "MIPGap", {"MIPGapAbs": 0.0}),
    # A long log fills the pipe in which Pyomo captures it, and SCIP then waits for ever.
    "scip": _Family("pip install pyscipopt", "limits/time", "limits/gap", {"display/verblevel": 0}),
    # Pyomo kills these two if they overrun its `timelimit`, as cbc does in a long first LP.
    "cbc": _Family("conda install coin-or-cbc", None, "ratioGap", {}),
    # After its presolve, glpk does not say that an LP is infeasible.
    "glpk": _Family("conda install glpk", None, "mipgap", {"nopresol": ""}),
}
# These prove their bound on every model that they take. Any other does so only on a convex one.
_GLOBAL = (*_FAMILIES, "baron", "copt", "couenne", "maingo", "mosek", "xpress")
_IN_PROCESS = {"cplex": "cplex_direct", "gurobi": "gurobi_direct", "scip": "scip_direct"}
_USUAL = ("highs", *_IN_PROCESS.values(), "cbc", "glpk", "ipopt")
_GUROBI_INTERRUPTED = 11
_STOPS = {  # by the codes of CPLEX, and the names of HiGHS and SCIP
    108: Ended.maxTimeLimit,
    "kSolutionLimit": Ended.maxIterations,
    **dict.fromkeys([13, 113, 114, "kInterrupt", "userinterrupt"], Ended.userInterrupt),
}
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


class Solver:
    """A solver by name or as an object, with the user's options."""

    def __init__(self, solver: Any, options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(options, Mapping | None):
            raise checks.refusal("options", options, "must be a dict, such as {'threads': 1}")
        self._given: Any = None
        self.options: dict[str, Any] = {}
        if isinstance(solver, str):
            self.name = _IN_PROCESS.get(solver, solver)
        else:
            self._adopt(solver)
        if self.name == "appsi_highs":  # that interface loses the solution at Ctrl-C
            self.name = "highs"
        self.options.update(options or {})
        self.family = next((f for key, f in _FAMILIES.items() if key in self.name.lower()), None)
        self.is_global = any(key in self.name.lower() for key in _GLOBAL)
        if self._given is None and self.name not in pyo.SolverFactory:
            known = [name for name in _USUAL if name in pyo.SolverFactory]
            hint = checks.suggestion(self.name, known)
            if self.name in _USUAL:
                hint = f"run 'pip install --upgrade pyomo', or {hint.split(' (')[0]}"
            raise SolverError(f"solver={self.name!r} is not known to Pyomo; {hint}.")
        # Gurobi prints its licence to standard output here.
        with LoggingIntercept(module="pyomo"), capture_output(capture_fd=True):
            available = self.engine().available(exception_flag=False)
        if not available:
            mend = f"run '{self.family.install}'" if self.family else "install it"
            raise SolverError(
                f"solver={self.name!r} is not installed; {mend}, or use solver='highs'."
            )

    def engine(self) -> Any:
        return pyo.SolverFactory(self.name) if self._given is None else self._given

    def _adopt(self, solver: Any) -> None:
        """Pyomo's own interfaces get a twin, so that the user's keeps its model and options."""
        if isinstance(solver, type) or not hasattr(solver, "solve"):
            mend = "must be a name, such as 'highs', or what SolverFactory gives"
            raise checks.refusal("solver", solver, mend)
        kind = type(solver)
        names = [name for name in pyo.SolverFactory if pyo.SolverFactory.get_class(name) is kind]
        if not hasattr(solver, "options"):  # the newer interfaces, without the usual `solve`
            prefix = "appsi_" if "appsi" in kind.__module__ else ""
            names = [prefix + str(getattr(solver, "name", kind.__name__)).lower()]
        own = ("options", "highs_options", "cplex_options", "gurobi_options")
        holders = [getattr(solver, name, None) for name in own]
        holders.append(getattr(getattr(solver, "config", None), "solver_options", None))
        self.options = {
            key: value for options in holders if options for key, value in options.items()
        }
        self.name = names[0] if names else str(getattr(solver, "name", kind.__name__))
        if not names or hasattr(solver, "executable"):  # its path is part of it
            self._given = solver


def run(
    model: Any, solver: Solver | str, time_limit: float | None = None, gap: float = 1e-6
) -> Outcome:
    """Solve a model with one objective, to a relative gap."""
    with PauseGC():  # on a large model, it would take a third of the time of the hand-over
        return _run(model, Solver(solver) if isinstance(solver, str) else solver, time_limit, gap)


def _run(model: Any, solver: Solver, time_limit: float | None, gap: float) -> Outcome:
    name, engine, family = solver.name, solver.engine(), solver.family
    options = {} if family is None else {**family.fixed, family.gap: gap}
    settings: dict[str, Any] = {"load_solutions": False, "options": options | solver.options}
    if time_limit is not None and family is not None and family.time_limit:
        own = solver.options.get(family.time_limit, math.inf)
        settings["options"][family.time_limit] = max(min(time_limit, own), 0.0)
    elif time_limit is not None:
        settings["timelimit"] = max(math.ceil(time_limit), 1)
    if "highs" in name:  # HiGHS keeps its first number of threads, and fails on any other
        highspy.Highs.resetGlobalScheduler(True)
    with on_ctrl_c(partial(_ask_to_stop, engine)) as ctrl_c:
        try:
            results = _call(name, engine, model, settings)
        except subprocess.TimeoutExpired:
            return Outcome(Verdict.STOPPED_WITHOUT_SOLUTION)
    ended = results.solver.termination_condition
    if ended not in (Ended.optimal, Ended.infeasible):
        ended = _native_stop(name, engine) or (Ended.userInterrupt if ctrl_c.pressed else ended)
    # Pyomo reports an LP that glpk finds infeasible as unbounded.
    if ended == Ended.infeasibleOrUnbounded or (ended == Ended.unbounded and "glpk" in name):
        ended = Ended.unbounded if _is_feasible(model, solver, time_limit) else Ended.infeasible
    if ended == Ended.infeasible:
        return Outcome(Verdict.INFEASIBLE)
    if ended == Ended.unbounded:
        raise SolverError("the objective is unbounded; give the variables in it bounds.")
    if ended != Ended.optimal and ended not in _STOPPED:
        raise SolverError(f"solver={name!r} ended with '{ended}'; try another solver.")

    found = len(results.solution) > 0 and len(results.solution(0).variable) > 0
    if found:
        if ended != Ended.optimal:  # Pyomo loads nothing that it takes for an error
            results.solver.status = SolverStatus.aborted
        with LoggingIntercept(module="pyomo.core"):  # it warns of every time limit
            model.solutions.load_from(results)
    integers = [v for v in model.component_data_objects(pyo.Var) if v.is_integer() and not v.fixed]
    if found and (broken := next(filter(_is_fractional, integers), None)) is not None:
        if ended == Ended.optimal:
            raise SolverError(
                f"solver={name!r} ignores integers, and gave {broken.name} the value "
                f"{broken.value:.6g}; use 'highs', or 'scip' if the model is not linear."
            )
        found = False
    verdict = Verdict.STOPPED_WITH_SOLUTION if found else Verdict.STOPPED_WITHOUT_SOLUTION
    bound = _bound(model, results)
    if ended == Ended.optimal:
        verdict = Verdict.OPTIMAL
        if not integers and (bound is None or not solver.is_global):  # none is reported for an LP
            bound = pyo.value(objective_of(model), exception=False)
    return Outcome(verdict, bound, ctrl_c.pressed or ended == Ended.userInterrupt)


def _is_fractional(variable: Any) -> bool:
    value = variable.value
    return (
        value is not None and not variable.stale and abs(value - round(value)) > INTEGER_TOLERANCE
    )


def _ask_to_stop(engine: Any) -> None:
    """The solver then returns the best that it has."""
    native = native_model(engine)
    names = ("cancelSolve", "interruptSolve", "terminate")  # of HiGHS, SCIP and Gurobi
    request = next((getattr(native, name) for name in names if hasattr(native, name)), None)
    if request is None:
        raise KeyboardInterrupt
    request()


def _native_stop(name: str, engine: Any) -> Any:
    """Why a solver stopped, where Pyomo says only 'error' or 'unknown'; else None."""
    native = native_model(engine)
    if name in ("cplex_direct", "cplex_persistent"):
        return _STOPS.get(native.solution.get_status())
    if hasattr(native, "getModelStatus"):
        return _STOPS.get(native.getModelStatus().name)
    if hasattr(native, "getStatus"):
        return _STOPS.get(native.getStatus())
    return Ended.userInterrupt if getattr(native, "Status", None) == _GUROBI_INTERRUPTED else None


def _call(name: str, engine: Any, model: Any, settings: dict[str, Any]) -> Any:
    try:
        if isinstance(engine, PersistentSolver):
            engine.set_instance(model)
        return engine.solve(model, **settings)
    except (DROError, subprocess.TimeoutExpired):
        raise
    except Exception as error:
        if not any(sign in str(error) for sign in ("1016", "size-limited", "size limits")):
            said = " ".join(str(error).split())[:200]
            raise SolverError(
                f"solver={name!r} cannot be run on this model ({type(error).__name__}: {said}); "
                "use 'highs' if it is linear; else 'scip', or 'ipopt' if it has no integers."
            ) from error
        raise SolverError(
            f"solver={name!r} has a free licence, and the model is too large for it "
            f"({model.nvariables():,} variables, {model.nconstraints():,} rows); use "
            "solver='highs', formulation='frontier' or a larger delta."
        ) from None


def objective_of(model: Any) -> Any:
    return next(model.component_data_objects(pyo.Objective, active=True))


def _is_feasible(model: Any, solver: Solver, time_limit: float | None) -> bool:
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
    return (
        float(bound) if isinstance(bound, int | float) and abs(bound) < SOLVERS_INFINITY else None
    )
