"""What a user declares about one uncertain number. Each kind of set is a subclass."""

import math
import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from pyomo_dro.common import checks
from pyomo_dro.common.checks import refusal
from pyomo_dro.sets.scalar.worst_case.family import Family

KINDS: dict[str, type["Declaration"]] = {}


@dataclass(frozen=True)
class Declaration(ABC):
    """Its `kind` and its fields are what a pickle holds, so their names and meanings are fixed."""

    kind: ClassVar[str]
    support: tuple[float, float]

    def __init_subclass__(cls) -> None:
        KINDS[cls.kind] = cls

    @abstractmethod
    def family(self) -> Family:
        """Return the set's family, or raise EmptySetError if its parts contradict each other."""

    def parts(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def shortfall(self, level: float, tails: int) -> str | None:
        """Return why the data cannot back this level for a window that cuts off so many tails."""
        return None

    def a_priori_error(self, delta: float) -> float | None:
        """Return the bound of the paper's convergence theorem; None if that does not cover this
        set.
        """
        return None


_in_use: weakref.WeakValueDictionary[Declaration, Family] = weakref.WeakValueDictionary()


def family_of(declared: Declaration) -> Family:
    """Return the family of a declared set.

    Equal sets share their family while one of them lives, and so share cached regions.
    """
    if (family := _in_use.get(declared)) is None:
        family = _in_use[declared] = declared.family()
    return family


def read_support(support: Any) -> tuple[float, float]:
    """Return the two ends of a support. With none, it is the whole line."""
    if support is None:
        return -math.inf, math.inf
    ends = checks.interval("support", support, open_ends=True)
    if ends[0] == ends[1]:
        raise refusal("support", support, "has no width; for a point mass use mean and variance=0")
    return ends


def read_sample(data: Any, support: Any) -> tuple[Any, tuple[float, float]]:
    """Return the checked draws, and the support."""
    ends, values = read_support(support), checks.array("data", data)
    checks.require_all("data", values, abs(values) < 1e50, "is too large to compute with; drop it")
    inside = (ends[0] <= values) & (values <= ends[1])
    checks.require_all("data", values, inside, f"lies outside support={ends}; widen it")
    return values, ends


def number_or_interval(name: str, value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    if checks.is_sequence(value):
        return checks.interval(name, value)
    return (checks.number(name, value),) * 2


def emptiness(parts: list[str]) -> str:
    listed = ", ".join(parts[:-1]) + f" and {parts[-1]}"
    return f"the set is empty: no distribution meets {listed} together; loosen one of them."
