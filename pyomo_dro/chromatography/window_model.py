"""The Pyomo model of a fractionation."""

from dataclasses import dataclass

import pyomo.environ as pyo

from pyomo_dro import solvers
from pyomo_dro.block import DROIndicatorConstraint
from pyomo_dro.chromatography.mixture import Fraction, Mixture
from pyomo_dro.errors import SolverError

# Added to both right-hand sides, until the certified window meets them with no tolerance.
_MARGINS = (1e-9, 1e-7, 1e-5, 1e-4, 1e-3)


def window_model(
    mixture: Mixture,
    purity: float,
    min_yield: float,
    delta: float | None,
    formulation: str,
    margin: float = _MARGINS[0],
    richest: bool = False,
) -> pyo.ConcreteModel:
    """The longest window that guarantees the purity and the yield, or the one of most yield."""
    model = pyo.ConcreteModel()
    model.start = pyo.Var(bounds=mixture.reach(purity))
    model.end = pyo.Var(bounds=mixture.reach(purity))
    width = mixture.span[1] - mixture.span[0]
    model.goal = pyo.Objective(expr=(model.end - model.start) / width, sense=pyo.maximize)
    window = {
        "x_minus": model.start,
        "x_plus": model.end,
        "delta": delta,
        "formulation": formulation,
    }
    model.pure = DROIndicatorConstraint(
        terms=mixture.purity_terms(purity), rhs=margin * (1 - purity), **window
    )
    # Purity alone reads 0 >= 0 on a window that may collect nothing.
    floor = min(min_yield + margin, 1.0)
    if richest:
        model.guaranteed = floor = pyo.Var(bounds=(floor, 1))
        model.goal.expr = floor
    model.enough = DROIndicatorConstraint(terms=mixture.yield_terms(), rhs=floor, **window)
    return model


@dataclass(frozen=True)
class WindowSolver:
    mixture: Mixture
    delta: float | None
    formulation: str
    solver: str

    def solve(self, purity: float, min_yield: float, richest: bool = False) -> Fraction | None:
        """The best certified window on this grid, if there is one."""
        for margin in _MARGINS:
            model = window_model(
                self.mixture, purity, min_yield, self.delta, self.formulation, margin, richest
            )
            if not solvers.run(model, self.solver).has_solution:
                return None
            found = self.mixture.collect(self._tidy(model.start), self._tidy(model.end))
            if found.worst_purity >= purity and found.worst_yield >= min_yield:
                return found
        if purity == 1 or min_yield == 1:  # no margin is left to add
            return None
        raise SolverError(
            f"solver={self.solver!r} keeps returning windows that fail their check; try 'highs'."
        )

    def _tidy(self, end: pyo.Var) -> float:
        """3.2002, where the solver says 3.2002000000000033."""
        short = float(f"{end.value:.11g}")
        width = self.mixture.span[1] - self.mixture.span[0]
        return short if abs(short - end.value) < 1e-10 * width else end.value
