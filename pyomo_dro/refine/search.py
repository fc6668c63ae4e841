"""Refine the grids of a model until its safe objective and an optimistic bound meet."""

import math
import sys
from dataclasses import dataclass
from enum import Enum
from time import monotonic
from typing import Any

from pyomo_dro import _checks, solvers
from pyomo_dro._checks import blame
from pyomo_dro.refine.working_copy import Trial, Workbench

_MOST_ROUNDS = 40


class Status(str, Enum):
    GAP_REACHED = "gap_reached"
    STOPPED = "stopped"  # with a safe solution, before the gap was reached
    INFEASIBLE = "infeasible"  # proven, for the true constraints
    UNDECIDED = "undecided"  # no safe solution, and no proof that there is none

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Result:
    """The true optimum lies between `objective` and `bound`. What is not known is None."""

    status: Status
    objective: float | None
    bound: float | None
    gap: float
    rounds: int


def solve(
    model: Any,
    solver: str = "highs",
    gap: float = 1e-3,
    time_limit: float | None = None,
    progress: bool = True,
) -> Result:
    """Solve a model to a proven relative gap, and load the best safe solution into it.

    It stops early at `time_limit` seconds or on Ctrl-C. `progress` writes a line per round to
    standard error.
    """
    with blame("solve"):
        gap = _checks.non_negative("gap", gap)
        seconds = math.inf if time_limit is None else _checks.non_negative("time_limit", time_limit)
        solvers.check_available(solver)
        search = _Search(Workbench(model), solver, gap, seconds)
    try:
        while search.rounds < _MOST_ROUNDS and search.seconds_left() > 0:
            trials = search.next_round()
            if progress:
                print(search, file=sys.stderr, flush=True)
            if search.infeasible or search.gap <= gap or not search.refine(trials):
                break
    except KeyboardInterrupt:
        pass
    search.bench.load(search.best)
    return search.result()


class _Search:
    """The best safe solution and the best bound so far."""

    def __init__(self, bench: Workbench, solver: str, target: float, seconds: float) -> None:
        self.bench, self._solver, self._target = bench, solver, target
        self._started = monotonic()
        self._deadline = self._started + seconds
        self.best: Trial | None = None
        self._bound: float | None = None
        self.infeasible, self.rounds = False, 0
        self._last_gap = math.inf

    def seconds_left(self) -> float:
        return self._deadline - monotonic()

    @property
    def objective(self) -> float | None:
        return None if self.best is None else self.best.objective

    @property
    def bound(self) -> float | None:
        if self._bound is None or self.objective is None:
            return self._bound
        return min(self._bound, self.objective, key=lambda value: self.bench.sense * value)

    @property
    def gap(self) -> float:
        if self.objective is None or self.bound is None:
            return math.inf
        size = max(abs(self.objective), abs(self.bound))
        return abs(self.objective - self.bound) / size if size else 0.0

    def next_round(self) -> list[Trial]:
        self.rounds += 1
        self.bench.narrow(self._solver, self.objective, min(self.seconds_left() / 10, 10.0))
        safe = self._run(optimistic=False)
        if safe.objective is not None and (
            self.objective is None or self.bench.sense * (safe.objective - self.objective) < 0
        ):
            self.best = safe
        hopeful = self._run(optimistic=True)
        outcome = hopeful.outcome
        self.infeasible = outcome.verdict is solvers.Verdict.INFEASIBLE and self.best is None
        if outcome.bound is not None:
            known = [outcome.bound] if self._bound is None else [outcome.bound, self._bound]
            self._bound = max(known, key=lambda value: self.bench.sense * value)
        return [hopeful] if self.best is None else [hopeful, self.best]

    def refine(self, trials: list[Trial]) -> bool:
        """Refine near the windows while that pays, and everywhere once it does not."""
        stalled = not self.gap < 0.6 * self._last_gap
        self._last_gap = self.gap
        return self.bench.refine(trials, stalled) or self.bench.refine(trials, stalled=True)

    def result(self) -> Result:
        if self.infeasible:
            return Result(Status.INFEASIBLE, None, None, math.inf, self.rounds)
        status = Status.GAP_REACHED if self.gap <= self._target else Status.STOPPED
        if self.best is None:
            status = Status.UNDECIDED
        return Result(status, self.objective, self.bound, self.gap, self.rounds)

    def __str__(self) -> str:
        safe, bound = ("none" if v is None else f"{v:.7g}" for v in (self.objective, self.bound))
        return (
            f"round {self.rounds:2}: {self.bench.cells:6} cells, safe {safe:>10}, "
            f"bound {bound:>10}, gap {self.gap:8.2e}, {monotonic() - self._started:5.1f} s"
        )

    def _run(self, optimistic: bool) -> Trial:
        trial = self.bench.run(optimistic, self._solver, self.seconds_left, self._target / 10)
        if trial.outcome.interrupted:  # the solver caught the Ctrl-C itself
            self._deadline = -math.inf
        return trial
