"""Run a solver on a working copy, and believe only what passes a check."""

import math
from dataclasses import replace
from time import monotonic

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.refine.guarantees import Guarantee
from pyomo_dro.refine.working_copy import Candidate, WorkingCopy
from pyomo_dro.region import deadline
from pyomo_dro.solvers import Solver, Unbounded, Verdict
from pyomo_dro.solvers.program import Program, Request, Solution
from pyomo_dro.solvers.session import Session

_MARGINS = (0.0, 1e-7, 1e-5)  # tried in turn for a block whose solution fails its check
_MOST_RESCALES = 3
_SAFE_SHARE = 0.7  # of the time that is left; the rest is for a bound


class Trials:
    """The best safe solution and the best bound so far."""

    def __init__(self, copy: WorkingCopy, solver: Solver, gap: float, until: float) -> None:
        self.copy, self._session, self._gap, self._until = copy, Session(solver), gap / 10, until
        self.best: Candidate | None = None
        self.bound: float | None = None
        self.is_proof, self.is_refuted, self.has_rejected = True, False, False
        self.caveats: dict[str, None] = {}  # why some rows are only safe
        self._is_strict, self._rescales = False, 0

    @property
    def solver_name(self) -> str:
        return self._session.solver.name

    def stop(self) -> None:
        self._until = -math.inf

    def seconds_left(self) -> float:
        return self._until - monotonic()

    def narrow(self) -> None:
        seconds = min(self.seconds_left() / 10, 10.0)
        self.copy.narrow(lambda program, runs: self._run(program, seconds / runs), self.best)

    def find_safe(self) -> bool:
        """Solve the safe rows. True if they are exact, so that this gave the bound too."""
        has_bound = False
        while True:
            writers = self.copy.rows(optimistic=False)
            self.caveats = {why: None for rows in writers for why in rows.caveats}
            is_exact = all(rows.is_exact and not rows.accuracy.margin for rows in writers)
            program = self.copy.program(writers, self.best)
            found = self._run(program, self.seconds_left() * (1.0 if is_exact else _SAFE_SHARE))
            if found.verdict is Verdict.UNBOUNDED:
                raise Unbounded
            if is_exact:
                has_bound = True
                self._note_bound(found)
            if found.values is None:
                return has_bound
            values, broken = self.copy.values_of(found), self._keep_if_safe(found)
            is_boxed_in = any(rows.is_boxed_in for rows in writers)
            is_doubtful = broken is not None or is_boxed_in or self.copy.scaling.misfits(values)
            if broken is not None and not self._is_strict and program.is_integer.any():
                self._is_strict = True  # a tolerance on a binary may have opened a big M
                self._keep_if_safe(self._with_integers_fixed(program, found))
            elif is_doubtful and self._rescale(values):
                has_bound = False
            elif (
                broken is None
                or (program.is_integer.any() and self._polishes(program, found))
                or not self._widen_margins(broken)
            ):
                return has_bound

    def find_bound(self) -> list[Floats]:
        """Solve the optimistic rows. Returns their solution, if there is one."""
        program = self.copy.program(self.copy.rows(optimistic=True), self.best)
        self._note_bound(found := self._run(program, self.seconds_left()))
        return [] if found.values is None else [self.copy.values_of(found)]

    def _run(self, program: Program, seconds: float) -> Solution:
        deadline.check()
        request = Request(seconds, self._gap, self.copy.dual is not None, self._is_strict)
        found = self._session.run(program, request)
        if found.interrupted:  # the solver caught the Ctrl-C itself
            self.stop()
        return found

    def _note_bound(self, found: Solution) -> None:
        self.is_proof &= found.is_proof
        self.is_refuted = found.verdict is Verdict.INFEASIBLE
        if found.bound is not None:
            known = [
                self.copy.in_users_terms(found.bound),
                *[self.bound] * (self.bound is not None),
            ]
            self.bound = max(known, key=lambda value: self.copy.problem.sense * (value or 0.0))

    def _keep_if_safe(self, found: Solution) -> list[Guarantee] | None:
        """None if the solution passes. Else the blocks that it breaks, which may be none."""
        copy, sense = self.copy, self.copy.problem.sense
        if found.values is None:
            return []
        values = copy.values_of(found)
        if (broken := copy.broken(values)) or not copy.meets_rows(values):
            clean = copy.without_dust(values)
            if np.array_equal(clean, values) or not copy.meets_rows(clean) or copy.broken(clean):
                self.has_rejected = True
                return broken
            values = clean
        candidate = copy.candidate(values, found)
        if self.best is None or sense * (candidate.objective - self.best.objective) < 0:
            self.best = candidate
        return None

    def _with_integers_fixed(self, program: Program, found: Solution) -> Solution:
        assert found.values is not None
        low, high = (
            np.where(program.is_integer, found.values.round(), x)
            for x in (program.low, program.high)
        )
        fixed = replace(program, low=low, high=high, is_integer=np.zeros(len(low), dtype=bool))
        return replace(self._run(fixed, self.seconds_left()), prices=None)

    def _polishes(self, program: Program, found: Solution) -> bool:
        return self._keep_if_safe(self._with_integers_fixed(program, found)) is None

    def _rescale(self, values: Floats) -> bool:
        if self._rescales == _MOST_RESCALES:
            return False
        self._rescales += 1
        if is_changed := self.copy.rescale(values):
            self.bound = None  # it was found in units that have proven wrong
        return is_changed

    def _widen_margins(self, broken: list[Guarantee]) -> bool:
        """Others that only just held would fail next, so all get the margin of the worst."""
        margin = max((one.margin for one in broken), default=math.inf)
        if margin >= _MARGINS[-1]:
            return False
        for one in broken:
            one.margin = _MARGINS[_MARGINS.index(margin) + 1]
        return True
