"""The rounds between the master problem and the second stages."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats
from pyomo_dro.solving.decomposition.stand_in import Effort
from pyomo_dro.solving.decomposition.working_copy import DecomposedCopy, Shortfall
from pyomo_dro.solving.rows import ArrayWriter
from pyomo_dro.solving.solvers import Solver, Unbounded, Verdict
from pyomo_dro.solving.solvers.program import Program, Solution
from pyomo_dro.solving.trials import Trials, is_relaxation

Solved = tuple[list[ArrayWriter], Program, Solution]

_SHARE = 0.5  # of the time that is left, for a step after which a plan must still be checked
_FIRST_SEARCH = 0.25  # likewise, for worst points before the safe rows are tried
_OF_THE_GAP = 0.3  # that the cuts may leave; the rest is for the master's own gap and other blocks
_OF_AN_OPEN_GAP = 0.05  # likewise, where the safe rows lose the rest
_RELAXED_GAP = 2e-3  # to which a first stage is solved without its integers
_MOST_RELAXED_ROUNDS = 500
_PROMISING = 0.7  # a plan that may close this share of the gap is worth a proof
_PROMISING_IN_TIME = 0.3  # likewise, if the time may run out before the gap closes
_FARTHEST = 1e7  # sizes; if the objective still falls there, the model counts as unbounded
_FIRST_GAP = 0.05  # for a master problem with many integers, since early cuts change it anyway
_WIDEST_RANGE = 1e6  # of coefficients; beside a larger penalty, HiGHS can cut the optimum off
_FEW_INTEGERS = 50  # with so few, these steps take HiGHS longer than its search, in every round
_HEURISTICS = "feasibility_jump", "rens", "rins", "root_reduced_cost"
_SKIPPED = "mip_allow_restart", *(f"mip_heuristic_run_{name}" for name in _HEURISTICS)


class DecomposedTrials(Trials):
    """Each solve of the rows becomes rounds, which end once the cuts are tight at the solution."""

    copy: DecomposedCopy

    def __init__(
        self, copy: DecomposedCopy, solver: Solver | None, gap: float, until: float
    ) -> None:
        super().__init__(copy, solver, gap, until)
        self._target, self._reach = gap, 1.0
        self._relaxed: set[tuple[bool, bool]] = set()  # the kinds of rows whose relaxation is done

    def prepare(self) -> None:
        """Under a time limit, the safe rows get their turn too, since a search may not end."""
        with _for_a_share(_SHARE, deadline.GRACE):
            super().prepare()
        if math.isinf(self.seconds_left()) or not self.copy.can_go_without_search:
            return
        with _for_a_share(_FIRST_SEARCH):
            self.find_safe()
        if self.record.gap > self._target and not self.record.is_refuted:
            with _for_a_share(_SHARE if self.record.best else 1), self.copy.without_search():
                self.find_safe()
        self.is_blocked = self.has_rejected = self.has_doubted = False

    def find_safe(self) -> bool:
        return self.record.gap <= self._target or super().find_safe()

    def _solve(self, optimistic: bool) -> Solved:
        self._relax(optimistic)
        finest = self._gap
        self._gap = max(
            finest, _FIRST_GAP * (self._has_many_integers and self._has_cuts(optimistic))
        )
        try:
            return self._rounds(optimistic, finest)
        finally:
            self._gap = finest

    def _rounds(self, optimistic: bool, finest: float) -> Solved:
        """Solve the master problem only as well as the cuts so far deserve."""
        kept, record = None, self.record  # the solve that gave the best plan
        while True:
            before = deadline.seconds_left()
            writers, program, found = solved = super()._solve(optimistic)
            was_cut_short = found.verdict.is_stopped and 1 < deadline.seconds_left() < 0.7 * before
            is_unbounded = found.verdict is Verdict.UNBOUNDED
            point = self._in_a_box(program) if is_unbounded else found
            if point.values is None:
                return kept if kept and found.verdict.is_stopped else solved
            bound = None if found.bound is None else self.copy.in_users_terms(found.bound)
            best = record.best
            is_tight = self._is_closed(bound, optimistic) or self._round(point, bound, optimistic)
            kept = kept if record.best is best or is_unbounded else solved
            if self._is_closed(bound, optimistic):
                no_plan = writers, program, replace(found, values=None)
                return solved if optimistic else kept or no_plan
            if not is_tight:
                self._cut_earlier(point, optimistic)
            elif is_unbounded:
                self._widen_box()
            elif self._gap == finest and not was_cut_short:
                return solved
            self._gap = max(finest, min(self._gap / (4 if is_tight else 1), record.gap / 4))
            self.count_round()

    def _is_closed(self, bound: float | None, optimistic: bool) -> bool:
        """Return whether the gap is reached, or these safe rows allow no better plan."""
        best = self.record.best
        if self.record.gap <= self._target:
            return True
        if optimistic or best is None or bound is None:
            return False
        return self.copy.problem.sense * (best.objective - bound) <= self._allowed(bound, False)

    def _allowed(self, objective: float, optimistic: bool) -> float:
        """Return by how much the cuts may miss an objective."""
        open_gap = self.record.gap if optimistic and self.caveats and self.record.best else 0.0
        return abs(objective) * max(_OF_THE_GAP * self._target, _OF_AN_OPEN_GAP * min(open_gap, 1))

    def _round(self, found: Solution, bound: float | None, optimistic: bool) -> bool:
        """Cut a solution off, with the least effort that does so. True if there is no need."""
        copy, values = self.copy, self.copy.values_of(found)
        objective = copy.problem.objective_at(values)
        allowed = self._allowed(objective, optimistic)
        for effort in (Effort.KNOWN, Effort.CLIMB):
            lack = copy.cut(values, effort, optimistic, allowed)
            if lack.has_cut and (lack.is_broken or lack.loss > allowed):
                if not optimistic and self._is_promising(objective, lack, bound):
                    with _for_a_share(_SHARE if self.record.best else 1):
                        self._prove(found, optimistic, math.inf)
                return False
        proof = self._prove(found, optimistic, allowed)
        if not proof.is_broken and proof.loss <= allowed:
            return True
        if proof.has_cut or lack.has_cut:
            return False
        if copy.problem.is_integer.any() and not self._is_strict:
            self._is_strict = True  # a large penalty can turn a solver's tolerance into a gain
            return False
        self.has_doubted |= not (optimistic or proof.is_broken)
        return True

    def _prove(self, found: Solution, optimistic: bool, enough: float) -> Shortfall:
        """Try a solution with all effort, and keep it as a plan if it turns out to be one."""
        values = self.copy.values_of(found)
        proof = self.copy.cut(values, Effort.PROOF, optimistic, enough)
        if not (optimistic or proof.is_broken) and self.copy.is_proven(values):
            self._keep_if_safe(found, is_guess=True)
        return proof

    def _cut_earlier(self, found: Solution, optimistic: bool) -> None:
        """Cut off the solutions that a search met on its way, if later rounds would have to."""
        copy, best, sense = self.copy, self.record.best, self.copy.problem.sense
        best_cost = math.inf if best is None else sense * best.objective
        is_quick = all(one.is_at_a_point for one in copy.stand_ins)
        for values in (copy.values_of(replace(found, values=x)) for x in found.earlier):
            if sense * copy.problem.objective_at(values) < best_cost:
                deadline.check()
                copy.cut(values, Effort.CLIMB if is_quick else Effort.KNOWN, optimistic, 0.0)

    def _is_promising(self, objective: float, lack: Shortfall, bound: float | None) -> bool:
        """Return whether a plan that has been cut off may still be much better than the best."""
        best, sense = self.record.best, self.copy.problem.sense
        is_searched = any(one.is_searched for one in self.copy.stand_ins)
        if lack.is_broken or (is_searched and math.isinf(self.seconds_left())):
            return False
        if best is None or bound is None:
            return best is None
        gain = sense * (best.objective - objective) - lack.loss
        share = _PROMISING_IN_TIME if math.isfinite(self.seconds_left()) else _PROMISING
        return gain > share * sense * (best.objective - bound)

    def _relax(self, optimistic: bool) -> None:
        """Gather cuts cheaply first, with no integers."""
        copy = self.copy
        kind = optimistic, any(one.caveats for one in copy.stand_ins)
        if kind in self._relaxed or not self._has_cuts(optimistic):
            return
        self._relaxed.add(kind)
        with _for_a_share(_SHARE):
            try:
                copy.is_relaxed = True
                self._relaxed_rounds(optimistic)
            finally:
                copy.is_relaxed = False

    def _relaxed_rounds(self, optimistic: bool) -> None:
        """Cut halfway between the last point and each solution.

        Without that, the solutions jump from one extreme to another.
        """
        copy, problem, least = self.copy, self.copy.problem, math.inf
        has_search = any(one.caveats or one.is_searched for one in copy.stand_ins)
        inner: Floats | None = None
        for _ in range(_MOST_RELAXED_ROUNDS):
            program = copy.program(writers := copy.rows(optimistic))
            if not program.relaxed().is_convex:
                return
            found = self._guess(program.relaxed())
            if found.verdict is not Verdict.OPTIMAL or found.values is None:
                return
            if optimistic or is_relaxation(writers):
                self.record.add_bound(found)
            outer = copy.scaling.original(found.values).clip(problem.low, problem.high)
            objective = problem.objective_at(outer)
            allowed = self._allowed(objective, optimistic)
            allowed = max(allowed, _RELAXED_GAP * abs(objective) * program.is_discrete)
            if least - problem.sense * objective <= allowed:
                return
            steps = [(outer, Effort.KNOWN), (outer, Effort.CLIMB)]
            if inner is not None:
                steps.insert(0, ((inner + outer) / 2, Effort.CLIMB))
            for inner, effort in steps:
                lack = copy.cut(inner, effort, optimistic, 0.0)
                if not lack.is_broken and (effort is Effort.CLIMB or not has_search):
                    least = min(least, problem.sense * problem.objective_at(inner) + lack.loss)
                if lack.has_cut and (lack.is_broken or lack.loss > allowed / 10):
                    break
            else:
                return
            self.count_round()

    def _in_a_box(self, program: Program) -> Solution:
        """Return a solution of a master problem that has too few cuts to be bounded."""
        size = self.copy.problem.size
        while True:
            low, high = program.low.copy(), program.high.copy()
            reach = self._reach * self.copy.scaling.sizes / self.copy.scaling.scale
            low[:size], high[:size] = (
                np.maximum(low[:size], np.minimum(high[:size], 0) - np.ceil(reach)),
                np.minimum(high[:size], np.maximum(low[:size], 0) + np.ceil(reach)),
            )
            found = self._guess(replace(program, low=low, high=high), _SHARE)
            if found.verdict is not Verdict.INFEASIBLE:
                return replace(found, prices=None)
            self._widen_box()

    def _widen_box(self) -> None:
        self._reach *= 10
        if self._reach > _FARTHEST:
            raise Unbounded(
                f"the objective still improves where the variables are {_FARTHEST:.0e} times their "
                "usual size, so it seems unbounded; give them bounds."
            )

    @property
    def _has_many_integers(self) -> bool:
        return bool(self.copy.problem.is_integer.sum() > _FEW_INTEGERS)

    def _has_cuts(self, optimistic: bool) -> bool:
        return optimistic or not all(one.is_by_rule for one in self.copy.stand_ins)

    def _use(self, solver: Solver) -> None:
        if solver.name == "highs":
            skipped = () if self._has_many_integers else _SKIPPED
            own = {"mip_improving_solution_save": True} | dict.fromkeys(skipped, False)
            solver = Solver("highs", own | solver.options)
        super()._use(solver)
        self._session.widest_range = _WIDEST_RANGE

    def _run(self, program: Program, share: float = 1.0, *more: Any, **named: Any) -> Solution:
        share *= _SHARE if self._has_cuts(optimistic=False) else 1
        return super()._run(program, share, *more, **named)


@contextmanager
def _for_a_share(share: float, grace: float = 0.0) -> Iterator[None]:
    """Give a step a share of the time that is left, and go on without it if that is too little."""
    seconds = share * max(deadline.seconds_left(), 0) + grace
    with suppress(deadline.OutOfTime), deadline.within(seconds):
        yield
