"""Hand a linear program to HiGHS as arrays. A program that has only grown keeps its basis."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from pyomo_dro.common.arrays import Flags, Indices
from pyomo_dro.common.checks import refusal
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.solving.solvers.interfaces import NumericalFailure, Verdict
from pyomo_dro.solving.solvers.program import Program, Request, Solution
from pyomo_dro.tolerances import SOLVERS_INFINITY

_STOPS = ("kTimeLimit", "kIterationLimit", "kSolutionLimit", "kInterrupt", "kHighsInterrupt")
_STOPS_AT_A_VALUE = ("kObjectiveBound", "kObjectiveTarget")
_FEASIBLE = 2
_NO_START = Solution(Verdict.STOPPED_WITHOUT_SOLUTION)
MANY_ROWS = 8000  # from here, the interior point method beats a simplex method with no basis


class ByHighs:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options
        self._highs: Any = None
        self._program: Program | None = None
        self._rows: Indices = np.empty(0, dtype=int)  # of the program, in the order of HiGHS

    def run(self, program: Program, active: Flags, request: Request) -> Solution:
        if (start := self._start_for(program, active, request)).interrupted:
            return Solution(Verdict.STOPPED_WITHOUT_SOLUTION, interrupted=True)
        self._load(program, active)
        highs, is_mip = self._highs, bool(program.is_integer.any())
        own: dict[str, Any] = {"output_flag": False, "mip_abs_gap": 0.0, "mip_rel_gap": request.gap}
        own["mip_feasibility_tolerance"] = 1e-9 if request.is_strict else 1e-6
        # An equality counts half, since presolve often removes it by a substitution.
        count = active @ np.where(program.row_low == program.row_high, 0.5, 1)
        is_large = not is_mip and count >= MANY_ROWS and not highs.getBasis().valid
        own["solver"] = "ipm" if is_large else "choose"
        seconds = min(request.seconds, self._options.get("time_limit", np.inf))
        for name, value in {**own, **self._options}.items():
            if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise refusal(f"options[{name!r}]", value, "is refused by HiGHS; see its manual")
        if start.values is not None:
            highs.setSolution(len(start.values), np.arange(len(start.values)), start.values)
        highs.setOptionValue("time_limit", float(seconds + highs.getRunTime() * (not is_mip)))
        # HiGHS keeps its first number of threads, and fails on any other.
        highspy.Highs.resetGlobalScheduler(True)
        with on_ctrl_c(highs.cancelSolve) as ctrl_c:
            highs.run()
        highspy.Highs.resetGlobalScheduler(True)
        ended = highs.getModelStatus().name
        if ended == "kUnboundedOrInfeasible" and program.cost.any():
            feasible = self.run(replace(program, cost=0 * program.cost), active, request)
            ended = "kInfeasible" if feasible.verdict is Verdict.INFEASIBLE else "kUnbounded"
        return replace(self._reading(ended, program, is_mip), interrupted=ctrl_c.pressed)

    def _start_for(self, program: Program, active: Flags, request: Request) -> Solution:
        """Return a MIP's start, with a value for each column.

        HiGHS would find the missing values itself, but then count its time limit from 0 again.
        """
        if program.start is None or not program.is_integer.any():
            return _NO_START
        start = np.r_[program.start, np.full(len(program.low) - len(program.start), np.nan)]
        if np.isnan(start[program.is_integer]).any():  # it would cost a search of its own
            return _NO_START
        if not np.isnan(start).any():
            return Solution(Verdict.STOPPED_WITH_SOLUTION, start)
        fixed = program.fixed_at(start)
        try:
            return ByHighs(self._options).run(fixed, active, request.with_share(0.5))
        except NumericalFailure:
            return _NO_START

    def _reading(self, ended: str, program: Program, is_mip: bool) -> Solution:
        if ended in ("kInfeasible", "kUnboundedOrInfeasible"):
            return Solution(Verdict.INFEASIBLE)
        if ended == "kUnbounded":
            return Solution(Verdict.UNBOUNDED)
        if ended not in ("kOptimal", *_STOPS, *_STOPS_AT_A_VALUE):
            raise NumericalFailure(f"solver='highs' ended with '{ended[1:]}'; try another solver.")
        info, solution = self._highs.getInfo(), self._highs.getSolution()
        is_optimal, prices = ended == "kOptimal", None
        bound = info.mip_dual_bound if is_mip else info.objective_function_value
        if not (is_optimal or is_mip) or not abs(bound) < SOLVERS_INFINITY:
            bound = None
        if not is_optimal and info.primal_solution_status != _FEASIBLE:
            return Solution(Verdict.STOPPED_WITHOUT_SOLUTION, bound=bound)
        if is_optimal and not is_mip:
            prices = np.zeros(len(program.row_low))
            prices[self._rows] = solution.row_dual
        verdict = Verdict.OPTIMAL if is_optimal else Verdict.STOPPED_WITH_SOLUTION
        saved = self._highs.getSavedMipSolutions()[:-1] if is_mip else ()
        earlier = tuple(np.array(one.col_value) for one in saved)
        return Solution(verdict, np.array(solution.col_value), bound, prices, earlier=earlier)

    def _load(self, program: Program, active: Flags) -> None:
        last, self._program = self._program, program
        kept = ("matrix", "cost", "low", "high", "is_integer", "row_low")
        if last is None or any(getattr(last, x) is not getattr(program, x) for x in kept):
            self._renew(program)
        else:
            is_moved = last.row_high[self._rows] != program.row_high[self._rows]
            for k in np.flatnonzero(is_moved).tolist():
                row = self._rows[k]
                self._highs.changeRowBounds(k, program.row_low[row], program.row_high[row])
        new = np.setdiff1d(np.flatnonzero(active), self._rows, assume_unique=True)
        part, self._rows = program.matrix[new], np.r_[self._rows, new]
        limits = program.row_low[new], program.row_high[new]
        added = self._highs.addRows(
            len(new), *limits, part.nnz, part.indptr[:-1], part.indices, part.data
        )
        if added == highspy.HighsStatus.kError:
            self._program = None
            raise NumericalFailure("solver='highs' refused the rows' numbers; scale your own.")

    def _renew(self, program: Program) -> None:
        highs = self._highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("small_matrix_value", self._options.get("small_matrix_value", 1e-9))
        highs.HandleUserInterrupt = True
        size, self._rows = len(program.low), np.empty(0, dtype=int)
        highs.addVars(size, program.low, program.high)
        highs.changeColsCost(size, np.arange(size), program.cost)
        highs.changeObjectiveOffset(program.offset)
        if (integers := np.flatnonzero(program.is_integer)).size:
            highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
