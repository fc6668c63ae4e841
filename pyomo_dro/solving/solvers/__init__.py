"""One way to call any solver, and one reading of what it says. Private."""

from pyomo_dro.solving.solvers.interfaces import (
    Answer,
    NumericalFailure,
    Solver,
    TooLarge,
    Unbounded,
    Verdict,
    objective_of,
    run,
)

__all__ = [
    "Answer",
    "NumericalFailure",
    "Solver",
    "TooLarge",
    "Unbounded",
    "Verdict",
    "objective_of",
    "run",
]
