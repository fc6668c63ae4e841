"""One way to call any MIP solver, and one reading of what it says."""

import math
import re
import subprocess
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

import highspy
import pyomo.environ as pyo
from pyomo.common import tee
from pyomo.common.gc_manager import PauseGC
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Ended
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_dro.common import checks
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.common.pyomo_tools.private import native_model
from pyomo_dro.common.pyomo_tools.types import Block, Variable
from pyomo_dro.errors import DROError, SolverError
from pyomo_dro.solving.solvers.capabilities import row_of
from pyomo_dro.tolerances import INTEGER_TOLERANCE, SOLVERS_INFINITY

# Pyomo's interfaces redirect the process's output, and share one folder of temporary files.
_ONE_AT_A_TIME = threading.RLock()


class Verdict(Enum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    STOPPED_WITH_SOLUTION = "stopped with a solution"
    STOPPED_WITHOUT_SOLUTION = "stopped without a solution"
    UNBOUNDED = "unbounded"  # of a program; `run` raises instead

    @property
    def is_stopped(self) -> bool:
        return self in (Verdict.STOPPED_WITH_SOLUTION, Verdict.STOPPED_WITHOUT_SOLUTION)


class TooLarge(SolverError):
    """For a free licence."""


class NumericalFailure(SolverError):
    """A solver gave up, and may do better in other units."""


class Unbounded(SolverError):
    def __init__(
        self, text: str = "the objective is unbounded; give its variables bounds."
    ) -> None:
        super().__init__(text)


@dataclass(frozen=True)
class Answer:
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
    "scip": _Family("pip install pyscipopt", "limits/time", "limits/gap", {"display/verblevel": 0}),
    # Pyomo kills these two if they overrun its `timelimit`, as cbc does in a long first LP.
    "cbc": _Family("conda install coin-or-cbc", None, "ratioGap", {}),
    # After its presolve, glpk does not say that an LP is infeasible.
    "glpk": _Family("conda install glpk", None, "mipgap", {"nopresol": ""}),
}
_IN_PROCESS = {"cplex": "cplex_direct", "gurobi": "gurobi_direct", "scip": "scip_direct"}
_USUAL = ("highs", *_IN_PROCESS.values(), "cbc", "glpk", "ipopt")
# Stops that Pyomo calls an error, or unknown: by the codes of CPLEX and Gurobi, and else by name.
_AT_A_LIMIT = Ended.maxIterations  # of solutions, nodes, work or memory, or at a target
_CPLEX_STOPS = {
    **dict.fromkeys([12, 21, 22, 104, 105, 106, 108, 111, 112, 132], _AT_A_LIMIT),
    **dict.fromkeys([13, 113, 114], Ended.userInterrupt),
}
_GUROBI_STOPS = {**dict.fromkeys([10, 15, 16, 17], _AT_A_LIMIT), 11: Ended.userInterrupt}
_NAMED_STOPS = {
    **dict.fromkeys(["kSolutionLimit", "kMemoryLimit", "kObjectiveTarget"], _AT_A_LIMIT),
    **dict.fromkeys(["sollimit", "bestsollimit", "memlimit", "restartlimit"], _AT_A_LIMIT),
    **dict.fromkeys(["primallimit", "duallimit"], _AT_A_LIMIT),
    **dict.fromkeys(["kInterrupt", "userinterrupt"], Ended.userInterrupt),
}
_GLPK_BOUND = re.compile(r"^\+ *\d+: .* [<>]= +(-?\d\.\d+e[-+]\d+) ", re.MULTILINE)
_CBC_BOUND = re.compile(r"^(Lower|Upper) bound: +(-?\d+\.\d+)$", re.MULTILINE)
_GLPK_AT_ITS_GAP = "RELATIVE MIP GAP TOLERANCE REACHED"
_STOPPED = {
    Ended.maxTimeLimit,
    Ended.maxIterations,
    Ended.maxEvaluations,
    Ended.minFunctionValue,  # at a cutoff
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
        self.row = row_of(self.name)  # of the table of capabilities
        if self.name in ("clarabel", "highs"):  # they come with the package
            return
        if self._given is None and self.name not in pyo.SolverFactory:
            known = [*(name for name in _USUAL if name in pyo.SolverFactory), "clarabel"]
            hint = checks.suggestion(self.name, known)
            if self.name in _USUAL:
                hint = f"run 'pip install --upgrade pyomo', or {hint.split(' (')[0]}"
            raise SolverError(f"solver={self.name!r} is not known to Pyomo; {hint}.")
        # Gurobi prints its licence to standard output here.
        with _ONE_AT_A_TIME, LoggingIntercept(module="pyomo"), tee.capture_output(capture_fd=True):
            available = self.engine().available(exception_flag=False)
        if not available:
            hint = f"run '{self.family.install}'" if self.family else "install it"
            raise SolverError(
                f"solver={self.name!r} is not installed; {hint}, or use solver='highs'."
            )

    def engine(self) -> Any:
        if self.name == "clarabel":
            raise SolverError("solver='clarabel' works only in pyomo_dro.solve; use 'highs' here.")
        return pyo.SolverFactory(self.name) if self._given is None else self._given

    def _adopt(self, solver: Any) -> None:
        """Pyomo's own interfaces get a twin, so that the user's keeps its model and options."""
        if isinstance(solver, type) or not hasattr(solver, "solve"):
            hint = "must be a name, such as 'highs', or what SolverFactory gives"
            raise checks.refusal("solver", solver, hint)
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
    model: Block, solver: Solver | str, time_limit: float | None = None, gap: float = 1e-6
) -> Answer:
    """Solve a model with one objective, to a relative gap."""
    solver, started = Solver(solver) if isinstance(solver, str) else solver, monotonic()
    if not _ONE_AT_A_TIME.acquire(timeout=-1 if time_limit is None else max(time_limit, 0)):
        return Answer(Verdict.STOPPED_WITHOUT_SOLUTION)
    try:
        waited = round(monotonic() - started, 1)
        with PauseGC():  # on a large model, it would take a third of the time of the hand-over
            return _run(model, solver, None if time_limit is None else time_limit - waited, gap)
    finally:
        _ONE_AT_A_TIME.release()


def _run(model: Block, solver: Solver, time_limit: float | None, gap: float) -> Answer:
    engine, settings = solver.engine(), _settings(solver, time_limit, gap)
    with (
        _own_threads(solver),
        _without_pipes(solver),
        on_ctrl_c(partial(_ask_to_stop, engine)) as ctrl_c,
    ):
        try:
            results = _results(solver.name, engine, model, settings)
        except subprocess.TimeoutExpired:
            return Answer(Verdict.STOPPED_WITHOUT_SOLUTION)
    ended = results.solver.termination_condition
    if ended not in (Ended.optimal, Ended.infeasible):
        cause = _native_stop(solver.name, engine)
        ended = cause or (Ended.userInterrupt if ctrl_c.pressed else ended)
    if _is_infeasible(model, solver, time_limit, ended):
        return Answer(Verdict.INFEASIBLE)
    answer = _read(model, solver, results, is_optimal=ended == Ended.optimal)
    return replace(answer, interrupted=ctrl_c.pressed or ended == Ended.userInterrupt)


def _settings(solver: Solver, time_limit: float | None, gap: float) -> dict[str, Any]:
    """Return the keywords of Pyomo's `solve`."""
    family = solver.family
    options = {} if family is None else {**family.fixed, family.gap: gap}
    settings: dict[str, Any] = {"load_solutions": False, "options": options | solver.options}
    if time_limit is not None and family is not None and family.time_limit:
        own = solver.options.get(family.time_limit, math.inf)
        settings["options"][family.time_limit] = max(min(time_limit, own), 0.0)
    elif time_limit is not None:
        settings["timelimit"] = max(round(time_limit), 1)
        if solver.row == "ipopt":  # it then stops by itself, and is not killed with its solution
            settings["options"].setdefault("max_cpu_time", max(time_limit, 1e-3))
    return settings


@contextmanager
def _own_threads(solver: Solver) -> Iterator[None]:
    """HiGHS keeps its first number of threads and fails on any other, be it ours or the user's."""
    if "highs" not in solver.name:
        yield
        return
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


@contextmanager
def _without_pipes(solver: Solver) -> Iterator[None]:
    """Discard what SCIP prints, such as the warnings that no option turns off.

    Pyomo would read them from a pipe, in a thread that SCIP keeps from running, and so would hang.
    """
    if not solver.name.startswith("scip_"):
        yield
        return
    mode = tee.OVERRIDE_CAPTURE_OUTPUT
    tee.OVERRIDE_CAPTURE_OUTPUT = tee.CaptureOutputMode.DISABLE_FD_CAPTURE
    try:
        with tee.redirect_fd(1), tee.redirect_fd(2):
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


def _is_infeasible(model: Block, solver: Solver, time_limit: float | None, ended: Any) -> bool:
    """Raises SolverError if the model is unbounded, or if the solver failed."""
    # Pyomo reports an LP that glpk finds infeasible as unbounded.
    if ended == Ended.infeasibleOrUnbounded or (ended == Ended.unbounded and "glpk" in solver.name):
        ended = Ended.unbounded if _is_feasible(model, solver, time_limit) else Ended.infeasible
    if ended == Ended.unbounded:
        raise Unbounded
    if ended not in (Ended.optimal, Ended.infeasible, *_STOPPED):
        raise NumericalFailure(f"solver={solver.name!r} ended with '{ended}'; try another solver.")
    return bool(ended == Ended.infeasible)


def _read(model: Block, solver: Solver, results: Any, is_optimal: bool) -> Answer:
    """Load the solution, if there is one."""
    is_loaded = _load(model, results, is_optimal)
    integers = [v for v in model.component_data_objects(pyo.Var) if v.is_integer() and not v.fixed]
    broken = next(filter(_is_fractional, integers), None) if is_loaded else None
    bound = _bound(model, results)
    if not is_optimal:
        # Of an LP that was cut short, Pyomo passes the last iterate's objective off as a bound.
        is_proven = integers or solver.family in (None, _FAMILIES["scip"])
        has_solution = is_loaded and broken is None
        verdict = (
            Verdict.STOPPED_WITH_SOLUTION if has_solution else Verdict.STOPPED_WITHOUT_SOLUTION
        )
        return Answer(verdict, bound if is_proven else None)
    if broken is not None:
        raise SolverError(
            f"solver={solver.name!r} ignores integers, and gave {broken.name} the value "
            f"{broken.value:.6g}; use 'highs', or 'scip' if the model is not linear."
        )
    if not integers and (bound is None or solver.family is None):  # none is reported for an LP
        bound = pyo.value(objective_of(model), exception=False)
    return Answer(Verdict.OPTIMAL, bound)


def _load(model: Block, results: Any, is_optimal: bool) -> bool:
    if not (len(results.solution) and len(results.solution(0).variable)):
        return False
    if not is_optimal:  # Pyomo loads nothing that it takes for an error
        results.solver.status = SolverStatus.aborted
    with LoggingIntercept(module="pyomo.core"):  # it warns of every time limit
        model.solutions.load_from(results)
    return True


def _is_fractional(variable: Variable) -> bool:
    value = variable.value
    return (
        value is not None and not variable.stale and abs(value - round(value)) > INTEGER_TOLERANCE
    )


def _ask_to_stop(engine: Any) -> None:
    """Ask the solver to stop, so that it returns the best that it has."""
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
        return _CPLEX_STOPS.get(native.solution.get_status())
    if hasattr(native, "getModelStatus"):
        return _NAMED_STOPS.get(native.getModelStatus().name)
    if hasattr(native, "getStatus"):
        return _NAMED_STOPS.get(native.getStatus())
    return _GUROBI_STOPS.get(getattr(native, "Status", 0))


def _results(name: str, engine: Any, model: Block, settings: dict[str, Any]) -> Any:
    """Pyomo's results, with what it misses in the logs of glpk and cbc."""
    if name not in ("glpk", "cbc"):
        return _call(name, engine, model, settings)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "solver.log")
        results = _call(name, engine, model, {**settings, "logfile": str(log)})
        (_mend_glpk if name == "glpk" else _mend_cbc)(results, log.read_text(errors="replace"))
    return results


def _mend_glpk(results: Any, log: str) -> None:
    """Unless its tree is empty, glpk calls its solution feasible, and only logs its bound."""
    if results.solver.termination_condition == Ended.optimal:
        return
    if _GLPK_AT_ITS_GAP in log and len(results.solution):
        results.solver.termination_condition = Ended.optimal
    if bounds := _GLPK_BOUND.findall(log):
        bound = float(bounds[-1])
        rounding = 5e-10 * abs(bound)  # it prints ten digits
        results.problem.lower_bound = bound - rounding
        results.problem.upper_bound = bound + rounding


def _mend_cbc(results: Any, log: str) -> None:
    """Pyomo calls its limit on solutions 'other', and may take a bound of six digits as exact."""
    if results.solver.termination_condition == Ended.other:
        results.solver.termination_condition = _AT_A_LIMIT
    if printed := _CBC_BOUND.search(log):  # only if the search was cut short
        side, name = (-1, "lower_bound") if printed[1] == "Lower" else (1, "upper_bound")
        limits = [side * float(printed[2]) + 5e-4]  # it has three decimals
        if isinstance(bound := getattr(results.problem, name), float):
            limits.append(side * bound + 5e-6 * abs(bound))
        setattr(results.problem, name, side * min(limits))


def _call(name: str, engine: Any, model: Block, settings: dict[str, Any]) -> Any:
    try:
        if isinstance(engine, PersistentSolver):
            engine.set_instance(model)
        return engine.solve(model, **settings)
    except (DROError, subprocess.TimeoutExpired):
        raise
    except Exception as error:
        if not any(sign in str(error) for sign in ("1016", "size-limited", "size limits")):
            said = " ".join(str(error).split())[:200]
            raise (NumericalFailure if "error in LP solver" in said else SolverError)(
                f"solver={name!r} cannot be run on this model ({type(error).__name__}: {said}); "
                f"{_advice_after(name, said)}."
            ) from error
        raise TooLarge(
            f"solver={name!r} has a free licence, and the model is too large for it "
            f"({model.nvariables():,} variables, {model.nconstraints():,} rows); use "
            "solver='highs', formulation='frontier' or a larger delta."
        ) from None


def _advice_after(name: str, said: str) -> str:
    if "AbsExpression" in said:
        return "write abs(e) as a new variable t, with the rows t >= e and t >= -e"
    others = {
        "highs": "'highs' if it is linear and has no SOS constraint",
        "scip": "'scip' if it is not linear",
        "ipopt": "'ipopt' if it has no integers",
    }
    return "use " + ", or ".join(text for row, text in others.items() if row != row_of(name))


def objective_of(model: Block) -> Any:
    return next(model.component_data_objects(pyo.Objective, active=True))


def _is_feasible(model: Block, solver: Solver, time_limit: float | None) -> bool:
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


def _bound(model: Block, results: Any) -> float | None:
    minimises = objective_of(model).sense == pyo.minimize
    bound = results.problem.lower_bound if minimises else results.problem.upper_bound
    return (
        float(bound) if isinstance(bound, int | float) and abs(bound) < SOLVERS_INFINITY else None
    )
