"""A model as arrays, and what a solver says of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.solvers.interfaces import Verdict


class Cones(NamedTuple):
    """Runs of `sizes` rows of matrix @ x + constants. The first is at least the others' length."""

    matrix: Any
    constants: Floats
    sizes: list[int]


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost @ x + offset, with row_low <= matrix @ x <= row_high and low <= x <= high."""

    low: Floats
    high: Floats
    is_integer: Flags
    cost: Floats
    offset: float
    matrix: Any  # sparse, by rows
    row_low: Floats
    row_high: Floats
    families: Indices  # rows of one number over 0 are alike, and few of them bind
    cones: Cones | None = None
    quadratic: Any = None  # sparse Q, if x Q x / 2 is all that `extend` adds
    extend: Callable[[Any, list[Any]], Any] | None = None
    """Adds what is not linear to a Pyomo model with these variables; returns the objective's."""
    start: Floats | None = None  # values of the first columns; NaN where there is none
    name_of: Callable[[int], str] = str


@dataclass(frozen=True)
class Solution:
    verdict: Verdict
    values: Floats | None = None
    bound: float | None = None
    prices: Floats | None = None  # the objective's change per unit of each row's limit
    interrupted: bool = False
    is_proof: bool = True  # if not, the bound and "infeasible" hold only near the solver's path


class Request(NamedTuple):
    seconds: float
    gap: float
    wants_prices: bool = False
    is_strict: bool = False  # whether integers are kept to the least tolerance that there is
