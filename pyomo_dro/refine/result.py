"""What `solve` returns."""

from dataclasses import dataclass
from enum import Enum


class Status(str, Enum):
    GAP_REACHED = "gap_reached"
    STOPPED = "stopped"  # with a safe solution, before the gap was reached
    INFEASIBLE = "infeasible"  # proven, for the true constraints
    UNDECIDED = "undecided"  # no safe solution, and no proof that there is none

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Result:
    """The true optimum lies between `objective` and `bound`. What is not known is None."""

    status: Status
    objective: float | None
    bound: float | None
    gap: float
    rounds: int
