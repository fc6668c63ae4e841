"""Hand linear rows, cones and a convex quadratic objective to Clarabel, which Pyomo lacks."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Sparse
from pyomo_dro.common.checks import refusal
from pyomo_dro.common.interrupts import on_ctrl_c
from pyomo_dro.solving.solvers.interfaces import NumericalFailure, Verdict
from pyomo_dro.solving.solvers.program import Program, Request, Solution

_FAR = 1e7  # a limit that is farther out spoils the first steps, and is left out unless it binds
_DIVERGED = 1e50
_STOPS = ("MaxIterations", "MaxTime", "CallbackTerminated")
_LONG, _DENSE = 5, 16  # entries of a column, over the root of the number of rows and columns
_MOST_ZEROS = 0.25  # of the matrix's entries


class ByClarabel:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = options

    def run(self, program: Program, active: Flags, request: Request) -> Solution:
        from scipy import sparse

        rows = sparse.vstack([program.matrix[active], sparse.identity(len(program.low))], "csr")
        low, high = (
            np.r_[program.row_low[active], program.low],
            np.r_[program.row_high[active], program.high],
        )
        near = np.where(low < -_FAR, -np.inf, low), np.where(high > _FAR, np.inf, high)
        solution = self._solve(program, rows, *near, request)
        if not (np.array_equal(near[0], low) and np.array_equal(near[1], high)):
            sums = None if solution.values is None else rows @ solution.values
            is_past = sums is not None and ((sums < low - 1) | (sums > high + 1)).any()
            if is_past or solution.verdict is Verdict.UNBOUNDED:
                solution = self._solve(program, rows, low, high, request)
        if solution.prices is None:
            return solution
        prices = np.zeros(len(active))
        prices[active] = solution.prices[: active.sum()]
        return replace(solution, prices=prices)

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
        order = np.zeros(0, dtype=int)
        if (given := program.cones) is not None:
            order, types = given.order_for_clarabel(), given.is_exponential.tolist()
            blocks, sides = [*blocks, -given.matrix[order]], [*sides, given.constants[order]]
            cones += (
                clarabel.ExponentialConeT() if is_exponential else clarabel.SecondOrderConeT(size)
                for size, is_exponential in zip(given.sizes, types, strict=True)
            )
        squares = sparse.csc_matrix((len(program.low),) * 2)
        if program.quadratic is not None:
            squares = sparse.csc_matrix(sparse.triu(program.quadratic))
        unit = max(np.abs(np.r_[program.cost, squares.data]).max(), 1.0)
        matrix, settings = (
            _with_dense_columns(sparse.csc_matrix(sparse.vstack(blocks))),
            self._settings(program, request),
        )
        engine = clarabel.DefaultSolver(
            squares / unit, program.cost / unit, matrix, np.concatenate(sides), cones, settings
        )
        with on_ctrl_c(lambda: None) as ctrl_c:
            engine.set_termination_callback(lambda _: ctrl_c.pressed)
            answer = engine.solve()
        ended = str(answer.status)
        if ended in ("PrimalInfeasible", "DualInfeasible"):
            return Solution(Verdict.INFEASIBLE if ended[0] == "P" else Verdict.UNBOUNDED)
        values, duals = np.array(answer.x), unit * np.array(answer.z)
        if not (np.abs(np.r_[values, duals]) < _DIVERGED).all():
            raise NumericalFailure(f"solver='clarabel' ended with '{ended}'; try 'highs'.")
        *of_rows, of_cones = np.split(duals, np.cumsum(counts))
        prices = np.zeros(len(low))
        for kind, sign, own in zip(kinds, (-1, -1, 1), of_rows, strict=True):
            prices[kind] += sign * own
        # Where it makes no more progress, the check of its duals tells how far it came.
        is_limited = ended in _STOPS and (ended != "MaxIterations" or "max_iter" in self._options)
        verdict = Verdict.STOPPED_WITH_SOLUTION if is_limited else Verdict.OPTIMAL
        return Solution(verdict, values, None, prices, ctrl_c.pressed, cone_prices=of_cones[order])

    def _settings(self, program: Program, request: Request) -> Any:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_feas = False, 1e-10, 1e-10
        settings.tol_gap_rel = 1e-9
        if program.cones is not None and program.cones.is_exponential.any():
            settings.max_step_fraction = 0.8  # longer steps stall near the edge of these cones
        for name, value in self._options.items():
            try:
                setattr(settings, name, value)
            except (AttributeError, TypeError):
                raise refusal(f"options[{name!r}]", value, "is no setting of Clarabel") from None
        settings.time_limit = max(min(request.seconds, settings.time_limit), 0.0)
        return settings


def _with_dense_columns(matrix: Sparse) -> Sparse:
    """Return the matrix with zeros stored in its few long columns, so that they count as dense.

    Clarabel orders its pivots by minimum degree. That sets dense columns aside, and takes quadratic
    time on those that are nearly so, as a decision's is if it stands in a row for each draw.
    """
    from scipy.sparse import csc_matrix

    root, counts = math.sqrt(sum(matrix.shape)), np.diff(matrix.indptr)
    dense = math.ceil(_DENSE * root)
    long = np.flatnonzero((counts > _LONG * root) & (counts < dense))
    lacks = dense - counts[long]
    if dense > matrix.shape[0] or not 0 < lacks.sum() <= _MOST_ZEROS * matrix.nnz:
        return matrix
    entries = matrix.tocoo()
    rows = [entries.row]
    for column, lack in zip(long, lacks, strict=True):
        taken = matrix.indices[matrix.indptr[column] : matrix.indptr[column + 1]]
        rows.append(np.setdiff1d(np.arange(dense), taken, assume_unique=True)[:lack])
    places = np.concatenate(rows), np.r_[entries.col, np.repeat(long, lacks)]
    return csc_matrix((np.r_[entries.data, np.zeros(lacks.sum())], places), shape=matrix.shape)
