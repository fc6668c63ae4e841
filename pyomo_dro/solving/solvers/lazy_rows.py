"""Leave out the rows of a continuous program that rarely bind, until a solution breaks them."""

from typing import Protocol

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.solving.solvers.interfaces import Verdict
from pyomo_dro.solving.solvers.program import Program, Request, Solution

_MANY_RARE_ROWS = 2000  # fewer are not worth several solves
_BROKEN = 1e-8
_ADDED = 0.05  # of a family's rows in one step


class Engine(Protocol):
    """A solver that takes a program with only its active rows."""

    def run(self, program: Program, active: Flags, request: Request) -> Solution: ...


def run_lazily(engine: Engine, program: Program, request: Request) -> Solution:
    active = program.families == 0
    if program.is_discrete or (~active).sum() < _MANY_RARE_ROWS:
        active[:] = True
    while True:
        solution = engine.run(program, active, request)
        if active.all() or (solution.values is None and solution.verdict is not Verdict.UNBOUNDED):
            return solution
        more = (
            ~active if solution.values is None else _most_broken(program, solution.values, active)
        )
        if not more.any():
            return solution
        if solution.interrupted or not request.seconds:
            return Solution(Verdict.STOPPED_WITHOUT_SOLUTION, interrupted=solution.interrupted)
        active = active | more


def _most_broken(program: Program, values: Floats, active: Flags) -> Flags:
    excess = np.where(active, 0, program.matrix @ values - program.row_high)
    broken = np.flatnonzero(excess > _BROKEN)
    broken = broken[np.lexsort((-excess[broken], program.families[broken]))]
    families = program.families[broken]
    ranks = np.arange(len(broken)) - np.searchsorted(families, families)
    more = np.zeros(len(active), dtype=bool)
    more[broken[ranks < _ADDED * np.bincount(program.families)[families]]] = True
    return more
