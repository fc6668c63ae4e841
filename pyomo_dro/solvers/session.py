"""Solve one program after another with one solver."""

from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.solvers.by_clarabel import ByClarabel
from pyomo_dro.solvers.by_highs import ByHighs
from pyomo_dro.solvers.by_pyomo import ByPyomo
from pyomo_dro.solvers.interfaces import Solver, Verdict
from pyomo_dro.solvers.program import Program, Request, Solution

_MANY_RARE_ROWS = 2000  # fewer are not worth several solves
_BROKEN = 1e-8
_ADDED = 0.05  # of a family's rows in one step


class Session:
    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self._highs, self._pyomo = ByHighs(solver), ByPyomo(solver)

    def run(self, program: Program, request: Request) -> Solution:
        """Without integers, rows that rarely bind are added only once a solution breaks them."""
        engine, active = self._engine(program), program.families == 0
        if program.is_integer.any() or (~active).sum() < _MANY_RARE_ROWS:
            active[:] = True
        until = monotonic() + request.seconds
        while True:
            found = engine.run(program, active, request)
            if active.all() or (found.values is None and found.verdict is not Verdict.UNBOUNDED):
                return found
            more = ~active if found.values is None else _most_broken(program, found.values, active)
            if not more.any():
                return found
            if found.interrupted or (seconds := until - monotonic()) <= 0:
                return replace(found, verdict=Verdict.STOPPED_WITHOUT_SOLUTION, values=None)
            active, request = active | more, request._replace(seconds=seconds)

    def _engine(self, program: Program) -> Any:
        if self.solver.name == "clarabel":
            return ByClarabel(self.solver)
        is_direct = self.solver.name == "highs" and program.extend is None
        return self._highs if is_direct else self._pyomo


def _most_broken(program: Program, values: Floats, active: Flags) -> Flags:
    excess = np.where(active, 0, program.matrix @ values - program.row_high)
    broken = np.flatnonzero(excess > _BROKEN)
    broken = broken[np.lexsort((-excess[broken], program.families[broken]))]
    families = program.families[broken]
    ranks = np.arange(len(broken)) - np.searchsorted(families, families)
    more = np.zeros(len(active), dtype=bool)
    more[broken[ranks < _ADDED * np.bincount(program.families)[families]]] = True
    return more
