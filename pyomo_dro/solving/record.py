"""The best certified solution and the best bound that a search has found."""

import math
from dataclasses import replace

import numpy as np

from pyomo_dro.solving.solvers import Verdict
from pyomo_dro.solving.solvers.program import Solution
from pyomo_dro.solving.working_copy import Candidate, WorkingCopy

_ROUNDED = 1e-7  # of a spread; a set's limit that counts as exact may be rounded by so much
_CANCELLED = 1e-12  # of the terms of a nonlinear objective, which a solver gets multiplied out
_ROUNDING = 1e-12
_ZERO = 1e-7  # of the objective's terms; an optimum of 0 has no relative gap
_SOLVER_TOLERANCE = 2e-5  # a row that is off by 1e-6 can move the objective by this share


class Record:
    def __init__(self, copy: WorkingCopy, gap: float) -> None:
        self._copy, self._gap, self._sense = copy, gap, copy.problem.sense
        self.start: Candidate | None = None  # the values that the model came with
        self.found: Candidate | None = None
        self._bounds: dict[float, bool] = {}  # each, and whether duals prove it
        self.is_proof = True  # if not, a bound only tells when to stop
        self.is_refuted = False  # whether the optimistic rows are infeasible
        self.is_cancelled = False  # whether the objective's terms hide the digits of the gap
        self.beaten: float | None = None  # a bound that turned out to be false

    @property
    def best(self) -> Candidate | None:
        """The start only counts as better if it does not owe that to a tolerance."""
        start, found, bound = self.start, self.found, self.bound
        if start is None or found is None:
            return start or found
        is_possible = bound is None or self._sense * (start.objective - bound) >= 0
        if not is_possible or self._sense * (found.objective - start.objective) <= 0:
            return found
        return replace(found, objective=start.objective, values=start.values)

    @property
    def bound(self) -> float | None:
        return max(self._bounds, key=lambda bound: self._sense * bound, default=None)

    @property
    def gap(self) -> float:
        best, bound = self.best, self.bound
        if best is None or bound is None:
            return math.inf
        distance = self._sense * (best.objective - bound)
        size, terms = max(abs(best.objective), abs(bound)), self._objective_size(best)
        is_closed = distance <= _ROUNDING * size or size <= _ZERO * terms
        return 0.0 if is_closed else distance / size

    def add_solution(self, candidate: Candidate) -> None:
        if self.found is None or self._sense * (candidate.objective - self.found.objective) < 0:
            self.found = candidate

    def add_bound(self, solution: Solution) -> None:
        """Take what a solver says of rows that accept every feasible point."""
        copy, problem = self._copy, self._copy.problem
        self.is_proof &= solution.is_proof
        self.is_refuted = solution.verdict is Verdict.INFEASIBLE and not solution.is_doubtful
        if solution.bound is None:
            return
        scaling, costs = copy.scaling, np.abs(copy.scaling.slopes)
        values = None if solution.values is None else copy.values_of(solution)
        gains = costs if values is None else scaling.gains_at(values)
        rounding = _ROUNDED * float(gains @ scaling.sizes) * copy.has_rounded_limits
        if values is not None and not problem.objective.is_linear():
            origin = scaling.origin * problem.nonlinear.has_convex_squares
            lost = _CANCELLED * float(costs @ np.abs(values - origin))
            self.is_cancelled = lost > 1e-5 * self._gap * abs(problem.objective_at(values))
            rounding += lost
        bound = copy.in_users_terms(solution.bound) - self._sense * rounding
        self._bounds[bound] = solution.reduced_costs is not None

    def forget_trusted_bounds(self) -> None:
        self._bounds = {bound: True for bound, is_checked in self._bounds.items() if is_checked}

    def start_again(self) -> None:
        """Drop what was found in units too coarse for far variables, and check the start anew."""
        self._bounds, self.found = {}, None
        if self.start is not None and not self._copy.meets_rows(self.start.values):
            self.start = None

    def discard_beaten_bounds(self) -> bool:
        """Drop each bound that a certified solution beats. False if there is none."""
        solutions = [one for one in (self.start, self.found) if one is not None]
        if not (solutions and self.is_proof):
            return False
        best = min(solutions, key=lambda one: self._sense * one.objective)
        sizes = abs(best.objective), self._objective_size(best), self._copy.scaling.objective_unit
        most = self._sense * best.objective + _SOLVER_TOLERANCE * max(sizes)
        false = [bound for bound in self._bounds if self._sense * bound > most]
        false += [self._sense * math.inf] * self.is_refuted
        self._bounds = {bound: x for bound, x in self._bounds.items() if bound not in false}
        self.beaten, self.is_refuted = next(iter(false), self.beaten), False
        return bool(false)

    def _objective_size(self, best: Candidate) -> float:
        """Return the size of which a solver's error in the objective is a share."""
        problem, scaling = self._copy.problem, self._copy.scaling
        if not problem.objective.is_linear():  # multiplied out, most terms may cancel
            return 10 * scaling.least_term(best.values)
        moved = np.maximum(abs(best.values - scaling.origin), scaling.is_far * scaling.sizes)
        terms = float(abs(problem.cost) @ moved)
        return terms or scaling.objective_unit
