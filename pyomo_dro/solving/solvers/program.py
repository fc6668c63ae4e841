"""A model as arrays, and what a solver says of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices, Sparse
from pyomo_dro.common.pyomo_tools.types import Block, Expression, Variable
from pyomo_dro.solving.solvers.capabilities import CHECKABLE, Feature
from pyomo_dro.solving.solvers.cones import Cones
from pyomo_dro.solving.solvers.interfaces import Verdict

_BY_ROW = "matrix", "row_low", "row_high", "families"


class SpecialSet(NamedTuple):
    """An SOS constraint: at most `level` of the columns are not 0, and those are neighbours."""

    name: str
    level: int
    columns: list[int]  # in the order of their weights

    def holds(self, is_nonzero: Flags) -> bool:
        places = np.flatnonzero(is_nonzero[self.columns])
        return not places.size or bool(places[-1] - places[0] < self.level)

    def idle_columns(self, values: Floats) -> list[int]:
        """Return the columns outside the run of neighbours that holds the largest values."""
        sums = np.convolve(np.abs(values[self.columns]), np.ones(self.level), "valid")
        first = int(np.argmax(sums))
        return self.columns[:first] + self.columns[first + self.level :]


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost @ x + x @ quadratic @ x / 2 + offset, with low <= x <= high, and with
    row_low <= matrix @ x <= row_high."""

    low: Floats
    high: Floats
    is_integer: Flags
    cost: Floats
    offset: float
    matrix: Sparse  # sparse, by rows
    row_low: Floats
    row_high: Floats
    families: Indices  # rows of one number over 0 are alike, and few of them bind
    cones: Cones | None = None
    quadratic: Any = None  # sparse, symmetric and convex
    special_sets: tuple[SpecialSet, ...] = ()
    extend: Callable[[Block, list[Variable]], Expression] | None = None
    """Adds the user's nonlinear rows, their cones too, to a Pyomo model with these variables, and
    returns what the objective has beside the cost and the quadratic."""
    nonlinear: Mapping[Feature, str] = field(default_factory=dict)  # the features of those
    start: Floats | None = None  # values of the first columns; NaN where there is none
    name_of: Callable[[int], str] = str

    @property
    def features(self) -> dict[Feature, str]:
        """Each feature that the program has, with the name of an example.

        The cones of a block are none, since a solver that takes no cones gets linear rows instead.
        """
        features = dict(self.nonlinear)
        if self.is_integer.any():
            features[Feature.INTEGERS] = self.name_of(int(np.argmax(self.is_integer)))
        if self.special_sets:
            features[Feature.SOS] = self.special_sets[0].name
        if self.quadratic is not None:
            features[Feature.CONVEX_SQUARES] = "the objective"
        return features

    @property
    def is_discrete(self) -> bool:
        return bool(self.special_sets) or bool(self.is_integer.any())

    @property
    def is_linear(self) -> bool:
        return self.cones is None and self.quadratic is None and self.extend is None

    @property
    def is_convex(self) -> bool:
        """Whether it is a linear, convex quadratic or conic program, which duals can bound."""
        return self.features.keys() <= CHECKABLE

    def objective_at(self, values: Floats) -> float:
        squares = 0 if self.quadratic is None else values @ (self.quadratic @ values) / 2
        return float(self.offset + self.cost @ values + squares)

    def objective_size(self, values: Floats) -> float:
        """Return the sum of the sizes of the objective's terms, before they cancel."""
        sizes = np.abs(values)
        squares = 0 if self.quadratic is None else sizes @ (abs(self.quadratic) @ sizes) / 2
        return float(abs(self.offset) + np.abs(self.cost) @ sizes + squares)

    def relaxed(self) -> "Program":
        """Return the program with continuous variables and no SOS constraint."""
        return replace(self, is_integer=np.zeros_like(self.is_integer), special_sets=())

    def fixed_at(self, values: Floats) -> "Program":
        """Return the continuous program that keeps the discrete choices of a solution."""
        low, high = (np.where(self.is_integer, values.round(), x) for x in (self.low, self.high))
        low, high = np.maximum(low, self.low), np.minimum(high, self.high)
        idle = [k for special in self.special_sets for k in special.idle_columns(values)]
        low[idle], high[idle] = np.maximum(low[idle], 0), np.minimum(high[idle], 0)
        return replace(self.relaxed(), low=low, high=high)

    def without(self, columns: Flags) -> "Program":
        """Return the relaxation that lacks each linear row in which one of these columns stands."""
        kept = np.flatnonzero(abs(self.matrix) @ columns == 0)
        rows = {name: getattr(self, name)[kept] for name in _BY_ROW}
        return replace(self, **rows)

    def linear_part(self) -> "Program":
        """Return the program with only its linear rows and its linear cost."""
        return replace(self, cones=None, quadratic=None, extend=None, nonlinear={})


@dataclass(frozen=True)
class Solution:
    verdict: Verdict
    values: Floats | None = None
    bound: float | None = None
    prices: Floats | None = None  # the objective's change per unit of each row's limit
    interrupted: bool = False
    is_proof: bool = True  # if not, the bound and "infeasible" hold only near the solver's path
    cone_prices: Floats | None = None
    reduced_costs: Floats | None = None
    is_doubtful: bool = False  # whether the verdict failed its check
    earlier: tuple[Floats, ...] = ()  # worse solutions that a search met, if it has saved them


class Request(NamedTuple):
    until: float  # on the clock of time.monotonic
    gap: float
    wants_prices: bool = False
    is_strict: bool = False  # whether integers are kept to the least tolerance that there is
    needs_proof: bool = True  # if not, only the values count

    @classmethod
    def within(cls, seconds: float, gap: float, *wants: bool) -> "Request":
        return cls(monotonic() + seconds, gap, *wants)

    @property
    def seconds(self) -> float:
        """The time that is left."""
        return max(self.until - monotonic(), 0.0)

    def with_share(self, share: float) -> "Request":
        """Return the same request with a share of the time that is left."""
        return self._replace(until=monotonic() + share * self.seconds)
