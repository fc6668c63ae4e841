"""Solve one program after another with one solver."""

from typing import Any

import numpy as np

from pyomo_dro.solvers.by_highs import ByHighs
from pyomo_dro.solvers.by_pyomo import ByPyomo
from pyomo_dro.solvers.interfaces import Solver
from pyomo_dro.solvers.program import Program, Request, Solution


class Session:
    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self._highs, self._pyomo = ByHighs(solver), ByPyomo(solver)

    def run(self, program: Program, request: Request) -> Solution:
        return self._engine(program).run(program, np.ones(len(program.row_low), bool), request)

    def _engine(self, program: Program) -> Any:
        is_direct = self.solver.name == "highs" and program.extend is None
        return self._highs if is_direct else self._pyomo
