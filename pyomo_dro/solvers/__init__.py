"""One way to call any solver, and one reading of what it says. Private."""

from pyomo_dro.solvers.interfaces import Outcome, Solver, Verdict, objective_of, run

__all__ = ["Outcome", "Solver", "Verdict", "objective_of", "run"]
