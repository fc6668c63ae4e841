"""Run a solver on a working copy, and believe only what passes a check."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.solving.far_variables import groups_that_cancel, held_far, solve_relaxed
from pyomo_dro.solving.first_solution import bisect
from pyomo_dro.solving.guarantees import Guarantee
from pyomo_dro.solving.record import Record
from pyomo_dro.solving.rows import ArrayWriter
from pyomo_dro.solving.solvers import NumericalFailure, Solver, TooLarge, Unbounded, Verdict
from pyomo_dro.solving.solvers.convex import solve_by_default
from pyomo_dro.solving.solvers.program import Program, Request, Solution
from pyomo_dro.solving.solvers.rays import without_objective
from pyomo_dro.solving.solvers.session import Session
from pyomo_dro.solving.start import present_solution
from pyomo_dro.solving.working_copy import WorkingCopy

_MARGINS = (0.0, 1e-7, 1e-5)  # tried in turn for a block whose solution fails its check
_MANY_BINARIES = 100  # with fewer, a MIP solver soon has a good solution by itself
_MOST_RESCALES = 3
_SAFE_SHARE = 0.7  # of the time that is left; the rest is for a bound
_FIRST_SHARE = 0.5  # likewise, for a step that only prepares the search
_ASIDE_SHARE = 0.25  # likewise, for a test that most models fail


class Trials:
    """Solves the safe and the optimistic rows, and puts what passes its check on `record`."""

    def __init__(self, copy: WorkingCopy, solver: Solver | None, gap: float, until: float) -> None:
        """Start the trials.

        With no solver, take Clarabel if that has work to do and takes the model.
        """
        self.copy, self._gap, self._until, self._is_named = copy, gap / 10, until, bool(solver)
        program = copy.program([])
        self._suits_clarabel, self._suits_highs = program.is_convex, program.cones is None
        is_curved = copy.has_cones or copy.asks_for_cones or bool(program.features)
        self._use(solver or Solver("clarabel" if is_curved and program.is_convex else "highs"))
        self.record = Record(copy, gap)
        self.has_rejected = False  # whether a solution failed its check
        self.has_doubted = False  # whether a bound or a verdict did
        self.is_blocked = False  # whether the safe rows were infeasible
        self.caveats: dict[str, None] = {}  # why some rows are only safe
        self._is_strict, self._rescales, self._has_pulled = False, 0, False
        self.count_round: Callable[[], None] = lambda: None  # for one that a search does not see

    @property
    def solver_name(self) -> str:
        return self._session.solver.name

    @property
    def is_interrupted(self) -> bool:
        return self._until == -math.inf

    def stop(self) -> None:
        self._until = -math.inf

    def seconds_left(self) -> float:
        return self._until - monotonic()

    def narrow(self) -> None:
        if any(piece.bracket and piece.bracket.can_narrow for piece in self.copy.pieces):
            self._switch(has_binaries=True)
        self.copy.narrow(
            lambda program, runs: self._run(program, 0.1 / runs, 10 / runs), self.record.best
        )

    def prepare(self) -> None:
        """Find what is cheap before any long search: first solutions, and the blocks that bind."""
        copy = self.copy
        with deadline.limited_by(lambda: self.seconds_left() + deadline.GRACE):
            self.record.start = present_solution(copy, self._guess)
        while copy.problem.is_integer.any() and any(one.is_waiting for one in copy.guarantees):
            found = self._guess(copy.program(copy.rows(optimistic=False)).relaxed())
            if found.values is None or not copy.write_wanted(copy.scaling.original(found.values)):
                break
        if copy.problem.nonlinear.has_convex_squares and self._session.takes_squares:
            self._find_far_targets()
        if copy.problem.is_integer.any() and copy.scaling.has_large_values:
            self._find_far_variables_in_relaxation()
        if any(piece.has_binary_per_draw for piece in copy.pieces):
            self._switch(has_binaries=True)
            self._prepare_draws()

    def _find_far_targets(self) -> None:
        """Move the origin to them before a solver that could spend all the time on their digits."""
        copy = self.copy
        program = copy.program(copy.rows(optimistic=False)).relaxed()
        if program.is_convex and not copy.is_conic:
            request = Request.within(_FIRST_SHARE * self.seconds_left(), self._gap)
            found = solve_by_default(program, request._replace(needs_proof=False))
            values = None if found.values is None else copy.values_of(found)
            if values is not None and copy.scaling.cancelled_squares(values).any():
                copy.rescale(values)

    def _find_far_variables_in_relaxation(self) -> None:
        """Do so before a search, whose bound and "infeasible" in the wrong units go unchecked."""
        copy = self.copy
        if (program := copy.program(copy.rows(optimistic=False))).relaxed().is_convex:
            request = Request.within(_ASIDE_SHARE * self.seconds_left(), self._gap)
            found = solve_relaxed(copy, program, copy.scaling.sizes, request)
            if found.values is not None:
                self._find_far_variables(copy.values_of(found))

    def _find_far_variables(self, values: Floats) -> bool:
        """Measure from this solution the variables that are held far from 0. False if none are."""
        copy = self.copy
        if self._has_pulled or (groups := groups_that_cancel(copy, values)).max() < 0:
            return False
        self._has_pulled = True
        request = Request.within(_ASIDE_SHARE * self.seconds_left(), self._gap)
        if not (is_far := held_far(copy, values, groups, request)).any():
            return False
        copy.scaling.measure_from(values, is_far)
        copy.rescale(values)
        self.record.start_again()
        return True

    def _prepare_draws(self) -> None:
        """Get a solution and a bound without the binaries that windows on draws take."""
        copy, record = self.copy, self.record
        share = _FIRST_SHARE if copy.problem.is_integer.any() else 1.0
        with suppress(InputError):  # those rows need bounds or room that the binaries may not
            found = self._guess(copy.program(copy.rows(False, draws="cvar")), share)
            while found.values is not None and copy.write_wanted(copy.values_of(found)):
                found = self._guess(copy.program(copy.rows(False, draws="cvar")), share)
            self._keep_if_safe(replace(found, prices=None), is_guess=True)
        program = copy.program(copy.rows(optimistic=True))
        is_blocks = program.is_integer & (np.arange(len(program.low)) >= copy.problem.size)
        if is_blocks.sum() < _MANY_BINARIES:
            return
        record.add_bound(self._run(program.without(is_blocks).relaxed(), _FIRST_SHARE))
        if copy.problem.is_linear:
            left, best = (1 - _FIRST_SHARE) * self.seconds_left(), record.best
            known = record.bound, None if best is None else best.objective
            keeps = partial(self._keep_if_safe, is_guess=True)
            with suppress(deadline.OutOfTime), deadline.limited_by(lambda: self._until_left(left)):
                bisect(copy, self._guess, lambda found: keeps(found) is None, known)

    def _until_left(self, seconds: float) -> float:
        """Return the time until so many seconds are left."""
        return self.seconds_left() - (0 if math.isinf(seconds) else seconds)

    def find_safe(self) -> bool:
        """Solve the safe rows. True if they are exact, so that this gave the bound too."""
        has_bound = False
        while True:
            writers, program, found = self._solve(optimistic=False)
            if found.verdict is Verdict.UNBOUNDED and not found.is_doubtful:
                raise Unbounded
            has_bound |= is_relaxation(writers)
            self.is_blocked = found.verdict is Verdict.INFEASIBLE
            if found.values is None:
                return has_bound
            values, broken = self.copy.values_of(found), self._keep_if_safe(found, is_screened=True)
            if self._find_far_variables(values):
                has_bound = False
                continue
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

    def change_course(self) -> bool:
        """After a false bound, go to other units or to HiGHS. False if neither is left."""
        assert self.record.best is not None
        values = self.record.best.values
        return self._find_far_variables(values) or self._rescale(values) or self._switch()

    def is_feasible(self, program: Program) -> bool:
        """Return False only if the solver finds that a program has no solution."""
        if program.is_integer.any():
            self._switch(has_binaries=True)
        return self._guess(without_objective(program)).verdict is not Verdict.INFEASIBLE

    def holds_without_unions(self) -> bool:
        """Return whether the model is feasible if each condition of a union may have all the
        risk."""
        pairs = zip(self.copy.pieces, self.copy.rows(optimistic=True), strict=False)
        kept = [rows for piece, rows in pairs if not piece.is_union or rows.caveats]
        kept += self.copy.added_rows(optimistic=True)
        return self._run(self.copy.program(kept)).verdict is not Verdict.INFEASIBLE

    def _solve(self, optimistic: bool) -> tuple[list[ArrayWriter], Program, Solution]:
        """Solve again and again, until the solution breaks no block that waits for its rows."""
        copy, first = self.copy, math.nan
        while True:
            writers = copy.rows(optimistic)
            if not optimistic:
                self.caveats = {why: None for rows in writers for why in rows.caveats}
            program = copy.program(writers, self.record.best)
            if program.is_integer.any() and self._switch(has_binaries=True):
                continue
            is_bound = optimistic or is_relaxation(writers)
            share = 1.0 if is_bound else _SAFE_SHARE
            is_sketch = program.is_integer.any() and any(x.is_waiting for x in copy.guarantees)
            try:
                found = self._run(program, share * (_FIRST_SHARE if is_sketch else 1))
            except SolverError:
                if self._switch():
                    continue
                raise
            if is_bound:
                self.record.add_bound(found)
            self.has_doubted |= found.is_doubtful and (is_bound or found.values is None)
            if _is_far_off(program, found, self._gap) and self._switch():
                self._keep_if_safe(found, is_guess=True)
                continue
            if is_sketch and found.verdict.is_stopped:
                self._complete(program, found)
                copy.write_wanted(None)
                continue
            if found.values is None and found.verdict is not Verdict.UNBOUNDED:
                return writers, program, found
            if not copy.write_wanted(None if found.values is None else copy.values_of(found)):
                return writers, program, found
            if is_sketch and math.isfinite(self._until):
                self._complete(program, found)
            if found.bound is not None and math.isclose(found.bound, first, rel_tol=1e-9):
                copy.write_wanted(None)  # the solution only dodges from block to block
            if math.isnan(first) and found.bound is not None:
                first = found.bound

    def _complete(self, sketch: Program, found: Solution) -> None:
        """Make a solution that breaks waiting blocks safe, keeping the user's integers."""
        if found.values is None:
            return
        copy, size = self.copy, self.copy.problem.size
        chosen = sketch.fixed_at(found.values)
        # The first solution may be safe as it is, even if there is no time left to write rows.
        copy.write_wanted(copy.values_of(found))
        self._keep_if_safe(replace(found, prices=None), is_screened=True, is_guess=True)
        while True:
            program = copy.program(copy.rows(optimistic=False))
            low, high = np.r_[chosen.low[:size], program.low[size:]], program.high.copy()
            high[:size] = chosen.high[:size]
            is_integer = program.is_integer & (low < high)
            program = replace(program, low=low, high=high, is_integer=is_integer)
            found = self._guess(program, _FIRST_SHARE)
            if found.values is None or not copy.write_wanted(copy.values_of(found)):
                break
        self._keep_if_safe(replace(found, prices=None), is_screened=True, is_guess=True)

    def _use(self, solver: Solver) -> None:
        self._session, self.copy.is_conic = Session(solver), solver.name == "clarabel"

    def _switch(self, has_binaries: bool = False) -> bool:
        """Go from Clarabel to HiGHS. If the user has named it, only for the blocks' binaries."""
        is_possible = self.copy.is_conic and self._suits_clarabel and self._suits_highs
        if not is_possible or (self._is_named and not has_binaries):
            return False
        self._use(Solver("highs"))
        for one in self.copy.guarantees:
            one.margin = 0.0
        return True

    def _guess(self, program: Program, share: float = 1.0) -> Solution:
        """Solve a program of which only the values count."""
        if program.is_integer.any() and self.copy.is_conic:
            return Solution(Verdict.STOPPED_WITHOUT_SOLUTION)
        try:
            return self._run(program, share, needs_proof=False)
        except (NumericalFailure, TooLarge):
            return Solution(Verdict.STOPPED_WITHOUT_SOLUTION)

    def _run(
        self, program: Program, share: float = 1.0, most: float = math.inf, needs_proof: bool = True
    ) -> Solution:
        """Solve with a share of the time that is left."""
        seconds = min(share * min(deadline.check(), self.seconds_left() + deadline.GRACE), most)
        wants = self.copy.wants_prices, self._is_strict, needs_proof
        request = Request.within(seconds, self._gap, *wants)
        found = self._session.run(program, request)
        if found.interrupted:  # the solver caught the Ctrl-C itself
            self.stop()
        return found

    def _keep_if_safe(
        self, found: Solution, is_screened: bool = False, is_guess: bool = False
    ) -> list[Guarantee] | None:
        """Keep a solution that passes, and return None.

        Else return the blocks that it breaks, if any.
        """
        copy = self.copy
        if found.values is None:
            return []
        raw = copy.values_of(found)
        values = copy.completed(raw)
        is_screened &= values is raw
        broken = [] if values is None else list(copy.broken(values, is_screened))
        if values is None or broken or not copy.meets_rows(values):
            clean = copy.without_roundoff(raw)
            values = None if np.array_equal(clean, raw) else copy.completed(clean)
            if values is None or not copy.meets_rows(values) or any(copy.broken(values, False)):
                self.has_rejected |= not is_guess
                return broken
        self.record.add_solution(copy.candidate(values, found))
        return None

    def _polishes(self, program: Program, found: Solution) -> bool:
        """Solve again with the integers fixed at whole numbers. True if that passes the check."""
        assert found.values is not None
        fixed = self._guess(program.fixed_at(found.values))
        return self._keep_if_safe(replace(fixed, prices=None)) is None

    def _rescale(self, values: Floats) -> bool:
        if self._rescales == _MOST_RESCALES:
            return False
        self._rescales += 1
        if is_changed := self.copy.rescale(values):
            self.record.forget_trusted_bounds()  # they were found in units that have proven wrong
        return is_changed

    def _widen_margins(self, broken: list[Guarantee], most: float) -> bool:
        """Give the broken blocks the next wider margin. Return False if all have `most` already."""
        margin = min((one.margin for one in broken), default=math.inf)
        if margin >= most:
            return False
        wider = _MARGINS[_MARGINS.index(margin) + 1]
        for one in broken:
            one.margin = max(one.margin, wider)
        return True


def _is_far_off(program: Program, found: Solution, gap: float) -> bool:
    """Return whether an answer failed its check by more than the last digits."""
    if not found.is_doubtful or found.values is None or found.bound is None:
        return found.is_doubtful
    objective = program.objective_at(found.values)
    return abs(objective - found.bound) > max(10 * gap, 1e-5) * abs(objective)


def is_relaxation(writers: list[ArrayWriter]) -> bool:
    return all(rows.is_exact and not rows.accuracy.margin for rows in writers)
