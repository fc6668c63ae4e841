"""Refine the blocks of a model until its safe objective and an optimistic bound meet."""

import importlib
import math
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_dro.common import checks, deadline, workers
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.modeling.recourse import method
from pyomo_dro.modeling.recourse.component import Recourse, second_stages
from pyomo_dro.reformulation.rows.probability import BY_ITS_TAIL
from pyomo_dro.sets.vector.recourse.worst_case import can_be_proven
from pyomo_dro.solving import solvers
from pyomo_dro.solving.conflict import why_infeasible
from pyomo_dro.solving.decomposition.trials import DecomposedTrials
from pyomo_dro.solving.decomposition.working_copy import DecomposedCopy
from pyomo_dro.solving.result import Result, Status
from pyomo_dro.solving.trials import Trials
from pyomo_dro.solving.working_copy import WorkingCopy

_MOST_REFINEMENTS = 40
_DOUBTED = (
    "no solver's proof passed its check, in any of the units that were tried; ask for a wider gap, "
    "tighten wide bounds, or scale the model's own rows"
)
_ROUGH = 0.01  # a wider gap beside rows that are only safe is theirs


def solve(
    model: Block,
    solver: Any = None,
    gap: float = 1e-3,
    time_limit: float | None = None,
    progress: bool = True,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Solve a model to a proven gap, and load the best safe solution into it.

    A solver that you call yourself finds the optimum of the blocks' safe rows. Where those are not
    exact, this also solves optimistic rows, whose optimum bounds the true one, and refines both
    until they meet. It works on a copy in units of its own, writes only the blocks that bind, and
    certifies each solution before it keeps it, starting with the values that the model holds. It
    checks each bound that duals can prove. A large second stage gets Benders' cuts, and one on a
    support gets its worst points. Ctrl-C stops it like `time_limit`.

    Args:
        model: A ConcreteModel with at most one active objective, before any GDP transformation.
        solver: A solver's name, such as "highs", "clarabel", "cplex", "scip" or "ipopt", or a Pyomo
            solver. By default it is Clarabel for a model with no integers that has cones, a "conic"
            block or a convex quadratic objective, and else HiGHS.
        gap: The relative gap at which to stop.
        time_limit: The seconds after which to stop with the best solution so far.
        progress: Whether to write a line per round to standard error.
        options: Options for the solver. They win over those that `solve` sets. With no `solver`,
            they are for HiGHS.
        executor: Any `concurrent.futures.Executor`, over which the second stages are spread. The
            answer is the same as without it.

    Returns:
        A `Result`. The model holds the solution if its `objective` is not None. For an infeasible
        model, its `reason` names the blocks that cause that.

    Raises:
        InputError: The model or an argument cannot be used.
        SolverError: The solver is missing, cannot take the model, or finds it unbounded; or the
            executor has failed. The model then holds the best solution so far, if there is one.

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
    return search_to_gap(model, solver, gap, time_limit, progress, options, executor, True)[0]


def search_to_gap(
    model: Block,
    solver: Any = None,
    gap: float = 1e-3,
    time_limit: float | None = None,
    progress: bool = True,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    explains: bool = False,
) -> tuple[Result, bool]:
    """Do what `solve` does, and tell as well whether Ctrl-C cut it short.

    Only if it `explains` does it look for the blocks that make a model infeasible.
    """
    importlib.import_module("scipy.sparse.linalg")  # Pyomo adds seconds to it; they do not count
    started = monotonic()
    with ExitStack() as stack:
        with blame("solve"), PauseGC():  # it would walk the model again and again, and free nothing
            gap = checks.non_negative("gap", gap)
            seconds = (
                math.inf if time_limit is None else checks.non_negative("time_limit", time_limit)
            )
            is_named = solver is not None or options is not None  # options alone are those of HiGHS
            engine = (
                solvers.Solver("highs" if solver is None else solver, options) if is_named else None
            )
            stack.enter_context(workers.using(workers.checked(executor)))
            if stages := _decomposed_stages(model, math.isfinite(seconds), stack):
                copy = DecomposedCopy(model, gap, stages)
                trials: Trials = DecomposedTrials(copy, engine, gap, started + seconds)
            else:
                trials = Trials(WorkingCopy(model, gap), engine, gap, started + seconds)
        search = _Search(trials, gap, started if progress else None)
        search.run()
        result = search.result()
        if explains and result.status is Status.INFEASIBLE:
            result = replace(result, reason=why_infeasible(trials, monotonic() - started))
            if progress and result.reason:
                print(result.reason, file=sys.stderr, flush=True)
    return result, trials.is_interrupted


def _decomposed_stages(model: Block, is_timed: bool, stack: ExitStack) -> list[Recourse]:
    """Return the second stages that get cuts. Until the stack closes, only the others have rows."""
    is_model = isinstance(model, pyo.Model) and model.is_constructed()
    stages, decomposed = second_stages(model) if is_model else [], []
    for stage, objection in zip(stages, method.objections(stages), strict=True):
        stage._require_current()
        if objection:
            stack.enter_context(stage._with_rows())
        else:
            stack.enter_context(stage._set_aside(is_timed or not can_be_proven(stage._law)))
            decomposed.append(stage)
    return decomposed


class _Search:
    """Holds the true optimum between the best safe solution and the best bound."""

    def __init__(self, trials: Trials, target: float, started: float | None) -> None:
        """Start a search. It shows its progress if it is told when the clock has `started`."""
        self.trials, self._record, self._target, self.rounds = trials, trials.record, target, 0
        self._started, trials.count_round = started, self._count_round
        self._hopeful: list[Floats] = []
        self._has_refined = False
        self._last_gap, self._last_objective, self._is_beaten = math.inf, math.inf, False

    def run(self) -> None:
        """Search until the gap or a limit is reached, and load the best solution."""
        trials, record, refinements = self.trials, self._record, 0
        try:
            with deadline.limited_by(trials.seconds_left), on_ctrl_c(trials.stop), PauseGC():
                trials.prepare()
                while refinements < _MOST_REFINEMENTS and trials.seconds_left() > 0:
                    refinements += 1
                    self.next_round()
                    if self.infeasible or record.gap <= self._target or not self.refine():
                        break
        except KeyboardInterrupt:
            trials.stop()
        except deadline.OutOfTime:
            self.rounds = max(self.rounds, refinements)
        except (InputError, SolverError) as error:
            is_size = isinstance(error, InputError | solvers.TooLarge)
            if refinements < 2 or not is_size:  # later, only the refined rows are too large
                if record.best is not None:  # a safe solution is not lost to a later failure
                    trials.copy.load(record.best)
                raise
        record.discard_beaten_bounds()
        trials.copy.load(record.best)
        self.explain()

    def _count_round(self) -> None:
        self.rounds += 1
        if self._started is not None:
            print(f"{self}, {monotonic() - self._started:5.1f} s", file=sys.stderr, flush=True)

    @property
    def infeasible(self) -> bool:
        return self._record.is_refuted and self._record.best is None

    @property
    def gap(self) -> float:
        return self._record.gap

    def next_round(self) -> None:
        self.trials.narrow()
        is_relaxation = self.trials.find_safe()
        self._hopeful = [] if is_relaxation else self.trials.find_bound()
        self._is_beaten = self._record.discard_beaten_bounds()
        self._count_round()

    def refine(self) -> bool:
        """Refine near the solutions while that pays, and everywhere once it does not."""
        if self._is_beaten:
            return self.trials.change_course()
        gain, stalled = self._last_gap - self.gap, not self.gap < 0.6 * self._last_gap
        if (best := self._record.best) is not None:  # beside a bound of 0, the gap is always 1
            gain = np.fmax(
                gain, abs(self._last_objective - best.objective) / (abs(best.objective) or 1)
            )
            self._last_objective = best.objective
        if self.trials.caveats and self._has_refined and not gain > self._target / 3:
            return False  # what is left is the loss of rows that are only safe
        self._last_gap, self._has_refined = self.gap, True
        excess = self.gap / self._target if self._target else math.inf
        near, copy = self._hopeful + ([] if best is None else [best.values]), self.trials.copy
        is_rough = bool(self.trials.caveats) and self.gap > _ROUGH
        return any(
            copy.refine(near, everywhere, excess, is_rough) for everywhere in (stalled, True)
        )

    def result(self) -> Result:
        return replace(self._result(), solver=self.trials.solver_name)

    def _result(self) -> Result:
        best, bound = self._record.best, self._record.bound
        objective = None if best is None else best.objective
        if not self._record.is_proof:  # its bound only told when to stop
            status = Status.UNDECIDED if best is None else Status.UNPROVEN
            return Result(status, objective, None, math.inf, self.rounds)
        if self.infeasible:
            return Result(Status.INFEASIBLE, None, None, math.inf, self.rounds)
        status = Status.GAP_REACHED if self.gap <= self._target else Status.STOPPED
        if objective is None:
            status = Status.UNDECIDED
        elif bound is not None and self.trials.copy.problem.sense * (bound - objective) > 0:
            bound = objective  # they differ by no more than a solver's tolerance
        return Result(status, objective, bound, self.gap, self.rounds)

    def explain(self) -> None:
        """Say why there is no answer or no proof, if more time would not help."""
        trials = self.trials
        if trials.seconds_left() > 0 and self.gap > self._target:
            why = self._why_no_solution() if self._record.best is None else self._why_no_proof()
            if why:
                checks.warn(f"solve: {why}.")

    def _why_no_solution(self) -> str | None:
        trials = self.trials
        is_union = any(piece.is_union for piece in trials.copy.pieces)
        if trials.is_blocked and is_union and trials.holds_without_unions():
            return (
                "each condition can be met alone, but no split of the risk was found. The union "
                "bound is the cause: it lets the conditions fail on different days. Declare how "
                "they vary together, by the draws of RandomVector.wasserstein; or declare a shape, "
                "or lower the level"
            )
        if trials.is_blocked and trials.caveats and not self.infeasible:
            why = next(iter(trials.caveats))
            return f"the safe rows are infeasible, but the model may not be: {why}"
        if trials.has_rejected:
            return (
                f"no solution of {trials.solver_name!r} passed its check, in any of the units that "
                "were tried; tighten wide bounds, or try another solver"
            )
        return _DOUBTED if trials.has_doubted and not self.infeasible else None

    def _why_no_proof(self) -> str | None:
        if (beaten := self._record.beaten) is not None:
            claim = f"the bound {beaten:.9g}" if math.isfinite(beaten) else '"infeasible"'
            return (
                f"solver={self.trials.solver_name!r} gave {claim}, which a certified solution "
                "beats, so the gap stays open. Try another solver, or scale the model's own rows"
            )
        if whys := self._surprises():
            return f"no closer gap can be proven, since {whys[0]}"
        if self.trials.has_rejected:
            return (
                "the solver's best solution failed its check, so the gap stays open. Often a big M "
                "is too large for its tolerance on binaries; make that smaller"
            )
        if self._record.is_cancelled:
            return (
                "the objective is a small difference of large terms, so the gap stays open. "
                "Measure each variable from its target, as in d**2 for (x - 1e8)**2"
            )
        return _DOUBTED if self.trials.has_doubted else None

    def _surprises(self) -> list[str]:
        """Return the caveats, but not that of "cvar" if the user has asked for it."""
        is_asked = any(one.statement.formulation == "cvar" for one in self.trials.copy.pieces)
        return [why for why in self.trials.caveats if not (is_asked and why == BY_ITS_TAIL)]

    def __str__(self) -> str:
        result = self.result()
        safe, bound = (
            "none" if v is None else f"{v:.7g}" for v in (result.objective, result.bound)
        )
        return f"round {self.rounds:2}: safe {safe:>10}, bound {bound:>10}, gap {result.gap:8.2e}"
