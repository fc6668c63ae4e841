"""What `solve` returns."""

from dataclasses import dataclass
from enum import Enum


class Status(str, Enum):
    """How `solve` ended. Each member is equal to its string."""

    GAP_REACHED = "gap_reached"
    STOPPED = "stopped"  # with a safe solution, before the gap was reached
    INFEASIBLE = "infeasible"  # proven, for the true constraints
    UNPROVEN = "unproven"  # with a safe solution, from a solver that can prove no bound on it
    UNDECIDED = "undecided"  # no safe solution, and no proof that there is none

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Result:
    """What `solve` found. The true optimum lies between `objective` and `bound`.

    Attributes:
        status: How the search ended.
        objective: That of the best certified solution; None if there is none.
        bound: No solution of the true constraints is better; None if nothing is proven.
        gap: Their distance over the larger of their sizes; infinite if one is None.
        rounds: How many times the rows were written.
    """

    status: Status
    objective: float | None
    bound: float | None
    gap: float
    rounds: int
