"""What the rows of every joint law offer. All forms that they take and give are in one unit."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from pyomo_dro.formulations.laws.exposure import Exposure
from pyomo_dro.formulations.writer import Linear, Writer


class Limits(NamedTuple):
    """An outcome with its ends, of which one may be open."""

    exposure: Exposure
    low: Linear | None
    high: Linear | None

    def rooms(self) -> list[tuple[int, Linear]]:
        """For each end, its side and how far it lies outwards of the outcome's middle."""
        ends = (-1, self.low), (1, self.high)
        return [(side, side * (x - self.exposure.middle)) for side, x in ends if x is not None]


class LawRows(ABC):
    def __init__(self, law: Any, rows: Writer) -> None:
        self.law, self.rows = law, rows

    @staticmethod
    @abstractmethod
    def window_route(law: Any, level: float, formulation: str) -> tuple[str, str]:
        """The name of a window's route and the reason for it. Refuses what has none."""

    @abstractmethod
    def window(self, limits: Limits, level: float) -> None:
        """Require that the outcome lies within its ends with at least this probability."""

    @abstractmethod
    def shortage(self, excess: Exposure) -> Linear:
        """At least the worst mean of the positive part."""
