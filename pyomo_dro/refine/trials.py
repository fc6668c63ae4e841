"""Run a solver on a working copy, and believe only what passes a check."""

import math
from dataclasses import replace
from time import monotonic

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import SolverError
from pyomo_dro.refine.first_solution import bisect
from pyomo_dro.refine.guarantees import Guarantee
from pyomo_dro.refine.rows import ArrayWriter
from pyomo_dro.refine.working_copy import Candidate, WorkingCopy
from pyomo_dro.region import deadline
from pyomo_dro.solvers import Solver, Unbounded, Verdict
from pyomo_dro.solvers.program import Program, Request, Solution
from pyomo_dro.solvers.session import Session

_MARGINS = (0.0, 1e-7, 1e-5)  # tried in turn for a block whose solution fails its check
_MANY_BINARIES = 100  # with fewer, a MIP solver soon has a good solution by itself
_ROUNDED = 1e-7  # of a spread; a set's limit that counts as exact may be rounded by so much
_CANCELLED = 1e-12  # of a curved objective's linear terms; HiGHS's QP is off by a tenth of that
_MOST_RESCALES = 3
_SAFE_SHARE = 0.7  # of the time that is left; the rest is for a bound


class Trials:
    """The best safe solution and the best bound so far."""

    def __init__(self, copy: WorkingCopy, solver: Solver | None, gap: float, until: float) -> None:
        """With no solver, it takes Clarabel for cones, and HiGHS once that cannot go on."""
        self._may_switch = solver is None and copy.has_cones and not copy.problem.is_integer.any()
        self.copy, self._gap, self._until = copy, gap / 10, until
        self._use(solver or Solver("clarabel" if self._may_switch else "highs"))
        self.best: Candidate | None = None
        self.bound: float | None = None
        self.is_proof, self.is_refuted, self.has_rejected = True, False, False
        self.is_cancelled = False  # whether the objective's terms hide the digits of the gap
        self.is_blocked = False  # whether the safe rows were infeasible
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
        if any(piece.bracket and piece.bracket.can_narrow for piece in self.copy.pieces):
            self._switch()  # such regions have binaries
        self.copy.narrow(lambda program, runs: self._run(program, 0.1 / runs, 10 / runs), self.best)

    def prepare(self) -> None:
        """Spare the MIP solver what LPs can find: the blocks that bind, and a first solution."""
        copy = self.copy
        while copy.problem.is_integer.any() and any(one.is_waiting for one in copy.guarantees):
            program = copy.program(copy.rows(optimistic=False))
            found = self._run(replace(program, is_integer=np.zeros_like(program.is_integer)))
            if found.values is None or not copy.write_wanted(copy.scaling.original(found.values)):
                break
        if copy.problem.is_linear and any(piece.has_draws for piece in copy.pieces):
            self._switch()
            if (
                sum(x[2] for rows in copy.rows(optimistic=False) for x in rows.columns)
                >= _MANY_BINARIES
            ):
                bisect(copy, self._run, lambda found: self._keep_if_safe(found) is None)

    def find_safe(self) -> bool:
        """Solve the safe rows. True if they are exact, so that this gave the bound too."""
        has_bound = False
        while True:
            writers, program, found = self._solve(optimistic=False)
            if found.verdict is Verdict.UNBOUNDED:
                if not self.copy.problem.is_linear and self._switch():
                    continue  # a far target fools Clarabel
                raise Unbounded
            has_bound |= _is_relaxation(writers)
            self.is_blocked = found.verdict is Verdict.INFEASIBLE
            if found.values is None:
                return has_bound
            values, broken = self.copy.values_of(found), self._keep_if_safe(found, is_screened=True)
            is_boxed_in = any(rows.is_boxed_in for rows in writers)
            is_doubtful = broken is not None or is_boxed_in or self.copy.scaling.misfits(values)
            if broken is not None and not self._is_strict and program.is_integer.any():
                self._is_strict = True  # a tolerance on a binary may have opened a big M
                self._polishes(program, found)
            elif broken and program.cones and self._widen_margins(broken, _MARGINS[1]):
                continue  # an interior point method always misses by a little
            elif is_doubtful and self._rescale(values):
                has_bound = False
            elif (
                broken is None
                or (program.is_integer.any() and self._polishes(program, found))
                or (not self._widen_margins(broken, _MARGINS[-1]) and not self._switch())
            ):
                return has_bound

    def find_bound(self) -> list[Floats]:
        """Solve the optimistic rows. Returns their solution, if there is one."""
        found = self._solve(optimistic=True)[2]
        return [] if found.values is None else [self.copy.values_of(found)]

    def holds_without_unions(self) -> bool:
        """Whether the model is feasible if each condition of a union may have all the risk."""
        pairs = zip(self.copy.pieces, self.copy.rows(optimistic=True), strict=True)
        kept = [rows for piece, rows in pairs if not piece.is_union or rows.caveats]
        return self._run(self.copy.program(kept)).verdict is not Verdict.INFEASIBLE

    def _solve(self, optimistic: bool) -> tuple[list[ArrayWriter], Program, Solution]:
        """Again and again, until the solution breaks no block that waits for its rows."""
        copy, first = self.copy, math.nan
        while True:
            writers = copy.rows(optimistic)
            if not optimistic:
                self.caveats = {why: None for rows in writers for why in rows.caveats}
            program, is_relaxation = (
                copy.program(writers),
                optimistic or _is_relaxation(writers),
            )
            try:
                found = self._run(program, 1.0 if is_relaxation else _SAFE_SHARE)
            except SolverError:
                if self._switch():
                    continue
                raise
            if is_relaxation:
                self._note_bound(found)
            if found.values is None and found.verdict is not Verdict.UNBOUNDED:
                return writers, program, found
            if not copy.write_wanted(None if found.values is None else copy.values_of(found)):
                return writers, program, found
            if found.bound is not None and math.isclose(found.bound, first, rel_tol=1e-9):
                copy.write_wanted(None)  # the solution only dodges from block to block
            if math.isnan(first) and found.bound is not None:
                first = found.bound

    def _use(self, solver: Solver) -> None:
        self._session, self.copy.is_conic = Session(solver), solver.name == "clarabel"

    def _switch(self) -> bool:
        """To HiGHS, if the user has left the choice to us."""
        if not self._may_switch:
            return False
        self._may_switch = False
        self._use(Solver("highs"))
        for one in self.copy.guarantees:
            one.margin = 0.0
        return True

    def _run(self, program: Program, share: float = 1.0, most: float = math.inf) -> Solution:
        """With a share of the time that is left."""
        deadline.check()
        seconds = min(share * self.seconds_left(), most)
        request = Request(seconds, self._gap, self.copy.dual is not None, self._is_strict)
        found = self._session.run(program, request)
        if found.interrupted:  # the solver caught the Ctrl-C itself
            self.stop()
        return found

    def _note_bound(self, found: Solution) -> None:
        self.is_proof &= found.is_proof
        self.is_refuted = found.verdict is Verdict.INFEASIBLE
        if found.bound is not None:
            problem, scaling = self.copy.problem, self.copy.scaling
            rounding = (
                _ROUNDED * float(abs(problem.cost) @ scaling.sizes) * self.copy.has_rounded_limits
            )
            if found.values is not None and not problem.objective.is_linear():
                values = self.copy.values_of(found)
                lost = _CANCELLED * float(abs(problem.cost) @ abs(values))
                self.is_cancelled = lost > 1e-4 * self._gap * abs(problem.objective_at(values))
                rounding += lost
            known = [
                self.copy.in_users_terms(found.bound) - problem.sense * rounding,
                *[self.bound] * (self.bound is not None),
            ]
            self.bound = max(known, key=lambda value: self.copy.problem.sense * (value or 0.0))

    def _keep_if_safe(self, found: Solution, is_screened: bool = False) -> list[Guarantee] | None:
        """None if the solution passes. Else the blocks that it breaks, which may be none."""
        copy, sense = self.copy, self.copy.problem.sense
        if found.values is None:
            return []
        values = copy.values_of(found)
        if (broken := copy.broken(values, is_screened)) or not copy.meets_rows(values):
            clean = copy.without_dust(values)
            if (
                np.array_equal(clean, values)
                or not copy.meets_rows(clean)
                or copy.broken(clean, False)
            ):
                self.has_rejected = True
                return broken
            values = clean
        candidate = copy.candidate(values, found)
        if self.best is None or sense * (candidate.objective - self.best.objective) < 0:
            self.best = candidate
        return None

    def _polishes(self, program: Program, found: Solution) -> bool:
        """Solve again with the integers fixed at whole numbers. True if that passes the check."""
        assert found.values is not None
        bounds = program.low, program.high
        low, high = (np.where(program.is_integer, found.values.round(), x) for x in bounds)
        fixed = replace(program, low=low, high=high, is_integer=np.zeros(len(low), dtype=bool))
        return self._keep_if_safe(replace(self._run(fixed), prices=None)) is None

    def _rescale(self, values: Floats) -> bool:
        if self._rescales == _MOST_RESCALES:
            return False
        self._rescales += 1
        if is_changed := self.copy.rescale(values):
            self.bound = None  # it was found in units that have proven wrong
        return is_changed

    def _widen_margins(self, broken: list[Guarantee], most: float) -> bool:
        """False if they all have the margin `most` already."""
        margin = min((one.margin for one in broken), default=math.inf)
        if margin >= most:
            return False
        wider = _MARGINS[_MARGINS.index(margin) + 1]
        for one in broken:
            one.margin = max(one.margin, wider)
        return True


def _is_relaxation(writers: list[ArrayWriter]) -> bool:
    return all(rows.is_exact and not rows.accuracy.margin for rows in writers)
