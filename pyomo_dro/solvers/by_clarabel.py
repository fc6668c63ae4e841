"""Hand linear rows, cones and a convex quadratic objective to Clarabel, which Pyomo lacks."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags
from pyomo_dro.common.checks import refusal
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.errors import SolverError
from pyomo_dro.solvers.interfaces import Solver, Verdict
from pyomo_dro.solvers.program import Program, Request, Solution

_FAR = 1e7  # a limit that is farther out spoils the first steps, and is left out unless it binds
_STOPS = ("MaxIterations", "MaxTime", "CallbackTerminated")


def why_not_clarabel(program: Program) -> str | None:
    """What it cannot take, with the mend."""
    if program.is_integer.any():
        first = program.name_of(int(np.argmax(program.is_integer)))
        return f"takes no integers, such as {first}; use 'highs', or relax them"
    if program.extend is not None and program.quadratic is None:
        return "takes only linear rows and a convex quadratic objective; use 'ipopt' or 'scip'"
    return None


class ByClarabel:
    def __init__(self, solver: Solver) -> None:
        self._options = solver.options

    def run(self, program: Program, active: Flags, request: Request) -> Solution:
        from scipy import sparse

        if fault := why_not_clarabel(program):
            raise SolverError(f"solver='clarabel' {fault}.")
        rows = sparse.vstack([program.matrix[active], sparse.identity(len(program.low))], "csr")
        low, high = (
            np.r_[program.row_low[active], program.low],
            np.r_[program.row_high[active], program.high],
        )
        near = np.where(low < -_FAR, -np.inf, low), np.where(high > _FAR, np.inf, high)
        found = self._solve(program, rows, *near, request)
        if not (np.array_equal(near[0], low) and np.array_equal(near[1], high)):
            sums = None if found.values is None else rows @ found.values
            is_past = sums is not None and ((sums < low - 1) | (sums > high + 1)).any()
            if is_past or found.verdict is Verdict.UNBOUNDED:
                found = self._solve(program, rows, low, high, request)
        if found.prices is None:
            return found
        prices = np.zeros(len(active))
        prices[active] = found.prices[: active.sum()]
        return replace(found, prices=prices)

    def _solve(
        self, program: Program, rows: Any, low: Any, high: Any, request: Request
    ) -> Solution:
        import clarabel
        from scipy import sparse

        is_equal = low == high
        kinds = is_equal, np.isfinite(high) & ~is_equal, np.isfinite(low) & ~is_equal
        blocks, sides = (
            [rows[kinds[0]], rows[kinds[1]], -rows[kinds[2]]],
            [high[kinds[0]], high[kinds[1]], -low[kinds[2]]],
        )
        counts = [len(side) for side in sides]
        cones = [clarabel.ZeroConeT(counts[0]), clarabel.NonnegativeConeT(counts[1] + counts[2])]
        if program.cones is not None:
            blocks, sides = [*blocks, -program.cones.matrix], [*sides, program.cones.constants]
            cones += map(clarabel.SecondOrderConeT, program.cones.sizes)
        squares = sparse.csc_matrix((len(program.low),) * 2)
        if program.quadratic is not None:
            squares = sparse.csc_matrix(sparse.triu(program.quadratic))
            squares.resize((len(program.low),) * 2)
        unit = max(np.abs(np.r_[program.cost, squares.data]).max(), 1.0)
        matrix, settings = sparse.csc_matrix(sparse.vstack(blocks)), self._settings(request)
        engine = clarabel.DefaultSolver(
            squares / unit, program.cost / unit, matrix, np.concatenate(sides), cones, settings
        )
        with on_ctrl_c(lambda: None) as ctrl_c:
            engine.set_termination_callback(lambda _: ctrl_c.pressed)
            found = engine.solve()
        ended = str(found.status)
        if ended in ("PrimalInfeasible", "DualInfeasible"):
            return Solution(Verdict.INFEASIBLE if ended[0] == "P" else Verdict.UNBOUNDED)
        if ended not in ("Solved", "AlmostSolved", *_STOPS):
            raise SolverError(f"solver='clarabel' ended with '{ended}'; try 'highs'.")
        values = np.array(found.x)
        if ended != "Solved" and not found.r_dual <= 1e-7:  # its dual point bounds nothing
            return Solution(Verdict.STOPPED_WITH_SOLUTION, values, interrupted=ctrl_c.pressed)
        prices = np.zeros(len(low))
        for kind, sign, duals in zip(
            kinds, (-1, -1, 1), np.split(np.array(found.z), np.cumsum(counts)), strict=False
        ):
            prices[kind] += sign * unit * duals
        verdict = Verdict.STOPPED_WITH_SOLUTION if ended in _STOPS else Verdict.OPTIMAL
        bound = unit * min(found.obj_val_dual, found.obj_val) + program.offset
        return Solution(verdict, values, bound, prices, ctrl_c.pressed)

    def _settings(self, request: Request) -> Any:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_feas = False, 1e-10, 1e-10
        settings.tol_gap_rel = 1e-9
        for name, value in self._options.items():
            try:
                setattr(settings, name, value)
            except (AttributeError, TypeError):
                raise refusal(f"options[{name!r}]", value, "is no setting of Clarabel") from None
        settings.time_limit = max(min(request.seconds, settings.time_limit), 0.0)
        return settings
