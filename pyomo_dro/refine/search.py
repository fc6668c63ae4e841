"""Refine the blocks of a model until its safe objective and an optimistic bound meet."""

import math
import sys
from collections.abc import Mapping
from time import monotonic
from typing import Any

from pyomo_dro import solvers
from pyomo_dro.common import checks
from pyomo_dro.common.checks import blame
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.refine.result import Result, Status
from pyomo_dro.refine.working_copy import Trial, WorkingCopy
from pyomo_dro.region import deadline

_MOST_ROUNDS = 40
_MARGINS = (0.0, 1e-7, 1e-5)  # tried in turn while a solver's answer fails its check
_SOLVER_TOLERANCE = 2e-5  # a row that is off by 1e-6 can move the objective by this share


def solve(
    model: Any,
    solver: Any = "highs",
    gap: float = 1e-3,
    time_limit: float | None = None,
    progress: bool = True,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a model to a proven gap, and load the best safe solution into it.

    A solver that you call yourself finds the optimum of the blocks' safe rows. This also solves
    optimistic rows, whose optimum bounds the true one, and refines both until they meet. It works
    on a copy, and certifies each solution before it keeps it. Ctrl-C stops it like `time_limit`.

    Args:
        model: A ConcreteModel with at most one active objective, before any GDP transformation.
        solver: A solver's name, such as "highs", "cplex", "scip" or "ipopt", or a Pyomo solver.
        gap: The relative gap at which to stop.
        time_limit: The seconds after which to stop with the best solution so far.
        progress: Whether to write a line per round to standard error.
        options: Options for the solver. They win over those that `solve` sets.

    Returns:
        A `Result`. The model holds the solution if its `objective` is not None.

    Raises:
        InputError: The model or an argument cannot be used.
        SolverError: The solver is missing, cannot take the model, or finds it unbounded.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> m = pyo.ConcreteModel()
        >>> m.early, m.late = pyo.Var(), pyo.Var()
        >>> m.length = pyo.Objective(expr=m.late - m.early)
        >>> arrival = dro.AmbiguitySet(mean=60, variance=25)
        >>> m.c = dro.DROIndicatorConstraint(
        ...     x_minus=m.early, x_plus=m.late, terms=[(1, arrival)], rhs=0.75
        ... )
        >>> result = dro.solve(m, progress=False)
        >>> print(result.status, round(result.objective, 2), round(result.bound, 2))
        gap_reached 20.0 20.0
    """
    started = monotonic()
    with blame("solve"):
        gap = checks.non_negative("gap", gap)
        seconds = math.inf if time_limit is None else checks.non_negative("time_limit", time_limit)
        engine = solvers.Solver(solver, options)
        search = _Search(WorkingCopy(model, gap), engine, gap, started, seconds)
    try:
        with deadline.limited_by(search.seconds_left), on_ctrl_c(search.stop):
            while search.rounds < _MOST_ROUNDS and search.seconds_left() > 0:
                trials = search.next_round()
                if progress:
                    print(search, file=sys.stderr, flush=True)
                if search.infeasible or search.gap <= gap or not search.refine(trials):
                    break
    except (KeyboardInterrupt, deadline.OutOfTime):
        pass
    except InputError:
        if search.rounds < 2:  # later, it is only the refined grid that is too large
            raise
    except SolverError:
        if search.best is not None:  # a safe solution is not lost to a later failure
            search.copy.load(search.best)
        raise
    search.copy.load(search.best)
    return search.result()


class _Search:
    """The best safe solution and the best bound so far."""

    def __init__(
        self,
        copy: WorkingCopy,
        solver: solvers.Solver,
        target: float,
        started: float,
        seconds: float,
    ) -> None:
        self.copy, self._solver, self._target = copy, solver, target
        self._started, self._deadline = started, started + seconds
        self.best: Trial | None = None
        self.bound: float | None = None
        self.infeasible, self.rounds = False, 0
        self._last_gap, self._is_proof = math.inf, True
        self._margins: tuple[float, ...] = _MARGINS

    def stop(self) -> None:
        self._deadline = -math.inf

    def seconds_left(self) -> float:
        return self._deadline - monotonic()

    @property
    def objective(self) -> float | None:
        return None if self.best is None else self.best.objective

    @property
    def gap(self) -> float:
        if self.objective is None or self.bound is None:
            return math.inf
        size = max(abs(self.objective), abs(self.bound))
        return abs(self.objective - self.bound) / size if size else 0.0

    def next_round(self) -> list[Trial]:
        self.rounds += 1
        sense = self.copy.sense
        self.copy.narrow(self._solver, self.objective, min(self.seconds_left() / 10, 10.0))
        for margin in self._margins:
            safe = self._run(optimistic=False, margin=margin)
            if safe.objective is not None:  # this solver will need as much again
                self._margins = _MARGINS[_MARGINS.index(margin) :]
            if safe.objective is not None or not safe.points:
                break
        if safe.objective is not None and (
            self.objective is None or sense * (safe.objective - self.objective) < 0
        ):
            self.best = safe
        hopeful = self._run(optimistic=True)
        self.infeasible = hopeful.verdict is solvers.Verdict.INFEASIBLE and self.best is None
        self._is_proof &= hopeful.is_proof
        if hopeful.bound is not None:
            known = [hopeful.bound] if self.bound is None else [hopeful.bound, self.bound]
            self.bound = max(known, key=lambda value: sense * value)
        self._check_bound()
        return [hopeful] if self.best is None else [hopeful, self.best]

    def refine(self, trials: list[Trial]) -> bool:
        """Refine near the windows while that pays, and everywhere once it does not."""
        stalled = not self.gap < 0.6 * self._last_gap
        self._last_gap = self.gap
        excess = self.gap / self._target if self._target else math.inf
        return self.copy.refine(trials, stalled, excess) or self.copy.refine(trials, True, excess)

    def result(self) -> Result:
        if not self._is_proof:  # its bound only told when to stop
            status = Status.UNDECIDED if self.best is None else Status.UNPROVEN
            return Result(status, self.objective, None, math.inf, self.rounds)
        if self.infeasible:
            return Result(Status.INFEASIBLE, None, None, math.inf, self.rounds)
        status = Status.GAP_REACHED if self.gap <= self._target else Status.STOPPED
        if self.best is None:
            status = Status.UNDECIDED
        return Result(status, self.objective, self.bound, self.gap, self.rounds)

    def __str__(self) -> str:
        result = self.result()
        safe, bound = (
            "none" if v is None else f"{v:.7g}" for v in (result.objective, result.bound)
        )
        return (
            f"round {self.rounds:2}: safe {safe:>10}, bound {bound:>10}, gap {result.gap:8.2e}, "
            f"{monotonic() - self._started:5.1f} s"
        )

    def _run(self, optimistic: bool, margin: float = 0.0) -> Trial:
        deadline.check()
        trial = self.copy.run(
            optimistic, self._solver, self.seconds_left, self._target / 10, margin
        )
        if trial.interrupted:  # the solver caught the Ctrl-C itself
            self.stop()
        return trial

    def _check_bound(self) -> None:
        if self.objective is None or self.bound is None or not self._is_proof:
            return
        allowed = _SOLVER_TOLERANCE * max(abs(self.objective), self.copy.objective_unit)
        if self.copy.sense * (self.bound - self.objective) > allowed:
            raise SolverError(
                f"solver={self._solver.name!r} gave the bound {self.bound:.9g}, which the "
                f"certified solution of {self.objective:.9g} beats, so no gap is proven. The model "
                "holds that solution. Try another solver, or scale the model's own rows."
            )
