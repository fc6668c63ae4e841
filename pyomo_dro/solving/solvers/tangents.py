"""Minimise a convex quadratic objective with a linear solver (Duran and Grossmann, 1986).

Tangents lie under the squares, so the linear program's bound holds for the quadratic one. With
the integers of its solution fixed, the quadratic program gives a solution and new tangents.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.solving.solvers.convexity import factors_of
from pyomo_dro.solving.solvers.interfaces import Verdict
from pyomo_dro.solving.solvers.program import Program, Request, Solution
from pyomo_dro.solving.solvers.rays import meets_rows

Run = Callable[[Program, Request], Solution]

_FIRST = (0.0, -0.05, 0.05, -0.25, 0.25, -1.0, 1.0)  # the first tangents, around a solution
_MOST_ROUNDS = 100
_SHARE = 0.85  # of the time that is left, for one linear program
_SAME = 1e-4  # nearer than this, a new tangent gains less than a solver's tolerance
_STEEPEST = 1e3  # a steeper tangent would only spoil the numbers, unless a bound needs it
_BEATEN = 1e-5


def minimise(program: Program, request: Request, linear: Run, quadratic: Run | None) -> Solution:
    """Minimise by tangents. `quadratic`, if given, solves the continuous programs."""
    request, tangents = request._replace(gap=request.gap / 2), _Tangents(program)
    points: list[Floats] = []  # feasible ones
    bounds: list[float] = []

    def best_with_choices_of(values: Floats) -> list[Floats]:
        fixed = None if quadratic is None else quadratic(program.fixed_at(values), request).values
        return [fixed] if fixed is not None and meets_rows(program, fixed) else []

    centre = np.clip(np.ones(len(program.low)), program.low, program.high)
    if quadratic is not None:
        relaxed = quadratic(program.relaxed(), request)
        if relaxed.verdict in (Verdict.INFEASIBLE, Verdict.UNBOUNDED) and not relaxed.is_doubtful:
            return relaxed
        bounds += [] if relaxed.bound is None else [relaxed.bound]
        if relaxed.values is not None:
            points += best_with_choices_of(centre := relaxed.values)
    for point in (centre, *points):
        tangents.add(point)
    # The optimum may be as large as either, and units that are too fine mislead a solver more.
    tangents.measure_from(max((centre, *points), key=program.objective_size))
    for _ in range(_MOST_ROUNDS):
        solution = linear(tangents.program(), request.with_share(_SHARE))
        if solution.verdict is Verdict.UNBOUNDED and tangents.widen():
            continue
        bounds += [] if solution.bound is None else [solution.bound]
        if solution.values is None:
            break
        new = [solution.values[: len(program.low)]]
        points += (new := new if solution.interrupted else new + best_with_choices_of(new[0]))
        best = min(points, key=program.objective_at)
        value, noise = program.objective_at(best), _BEATEN * program.objective_size(best)
        is_rescaled, added = tangents.measure_from(best), list(map(tangents.add, new))
        # A bound that was found in units far from those of the solution is not to be trusted.
        bounds = [
            x for x in bounds if x <= value + noise and not (is_rescaled and x == solution.bound)
        ]
        is_closed = value - max(bounds, default=-np.inf) <= request.gap * abs(value)
        if solution.verdict.is_stopped or is_closed or not (any(added) or is_rescaled):
            break
    if not points:
        return replace(
            solution, bound=max(bounds, default=None) if solution.verdict.is_stopped else None
        )
    verdict = (
        Verdict.OPTIMAL if solution.verdict is Verdict.OPTIMAL else Verdict.STOPPED_WITH_SOLUTION
    )
    prices = None if solution.prices is None else solution.prices[: len(program.row_low)]
    best, bound = min(points, key=program.objective_at), max(bounds, default=None)
    return Solution(verdict, best, bound, prices, solution.interrupted, is_doubtful=bound is None)


class _Tangents:
    """Tangents to each term of the squares, the sum of w**2 / 2 with w = root @ x."""

    def __init__(self, program: Program) -> None:
        factors = factors_of(program.quadratic)
        assert factors is not None
        self._program, self._root = program, factors.convex
        self._unit, self._reach = 0.0, 0.0  # of w
        self._points: list[Floats] = []  # NaN where a term needs no new tangent

    def measure_from(self, values: Floats) -> bool:
        """Take the unit from a solution, with tangents around it. False if it fits already."""
        program, count = self._program, max(self._root.shape[0], 1)
        size = program.objective_size(values) or program.objective_size(np.ones(len(values)))
        if 0.03 * self._unit < (unit := math.sqrt(size / count)) < 30 * self._unit:
            return False
        self._unit = unit
        self._points += [self._root @ values + step * unit for step in _FIRST]
        return True

    def add(self, values: Floats) -> bool:
        """Add the tangents at a solution. False if they are all there already."""
        point = self._root @ values
        distances = np.abs(np.array([*self._points, point + np.inf]) - point)
        is_new = np.nanmin(distances, axis=0) > _SAME * self._unit
        self._points.append(np.where(is_new, point, np.nan))
        return bool(is_new.any())

    def widen(self) -> bool:
        """Add steeper tangents, which may bound the objective. False if those are too steep."""
        self._reach = 30 * max(self._reach, 1)
        ones = np.full(self._root.shape[0], self._unit)
        self._points += [-self._reach * ones, self._reach * ones]
        return self._reach <= _STEEPEST**2

    def program(self) -> Program:
        """Return the linear program in x, u = w / unit and t, with t >= a u - a**2 / 2."""
        from scipy.sparse import bmat, csr_array, identity

        program, count, steepest = self._program, self._root.shape[0], max(_STEEPEST, self._reach)
        points = (np.array(self._points) / self._unit).clip(-steepest, steepest)
        squares, slopes = np.nonzero(~np.isnan(points))[1], points[~np.isnan(points)]
        places, shape = (np.arange(len(slopes)), squares), (len(slopes), count)
        of_u, of_t = (csr_array((x, places), shape=shape) for x in (slopes, 0 * slopes - 1))
        blocks = [[program.matrix, None, None], [self._root / self._unit, -identity(count), None]]
        zeros, free = np.zeros(count), np.full(count, np.inf)
        return replace(
            program,
            low=np.r_[program.low, -free, zeros],
            high=np.r_[program.high, free, free],
            is_integer=np.r_[program.is_integer, np.zeros(2 * count, dtype=bool)],
            cost=np.r_[program.cost, zeros, zeros + self._unit**2],
            matrix=csr_array(bmat([*blocks, [None, of_u, of_t]])),
            row_low=np.r_[program.row_low, zeros, np.full(len(slopes), -np.inf)],
            row_high=np.r_[program.row_high, zeros, slopes**2 / 2],
            families=np.r_[program.families, np.zeros(count + len(slopes), dtype=int)],
            quadratic=None,
        )
