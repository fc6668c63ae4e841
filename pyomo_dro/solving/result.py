"""What `solve` returns."""

from dataclasses import dataclass, field
from enum import Enum


class Status(str, Enum):
    """How `solve` ended. Each member is equal to its string.

    Attributes:
        GAP_REACHED: The true optimum is within the gap of the solution's objective.
        STOPPED: There is a safe solution, but time ran out or the rows can get no finer.
        INFEASIBLE: It is proven that nothing meets the true constraints.
        UNPROVEN: There is a safe solution, from a solver that can prove no bound on it.
        UNDECIDED: There is no safe solution, and no proof that there is none.
    """

    GAP_REACHED = "gap_reached"
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"
    UNPROVEN = "unproven"
    UNDECIDED = "undecided"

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
        rounds: How many times the rows were refined, or got cuts.
        solver: The name of the solver that ran last.
        reason: For an infeasible model, the blocks that cause that, and how near each can come.
    """

    status: Status
    objective: float | None
    bound: float | None
    gap: float
    rounds: int
    solver: str = field(default="", compare=False)
    reason: str = field(default="", compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self!r}\n{self.reason}" if self.reason else repr(self)
