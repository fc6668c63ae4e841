"""What every family of distributions answers. Nothing outside a family knows more of it."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices

_MOST_BREAKS = 200


class Windows(NamedTuple):
    """Closed windows, as indices into `points`. A reversed window is empty.

    Windows on a grid share their points, so a family can compute once per point.
    """

    points: Floats
    ends: Indices  # a row for x-, and one for x+

    @classmethod
    def between(cls, lo: Floats, hi: Floats) -> "Windows":
        return cls(np.concatenate([lo, hi]), np.arange(2 * len(lo)).reshape(2, -1))

    @property
    def values(self) -> Floats:
        return self.points[self.ends]

    @property
    def size(self) -> int:
        return self.ends.shape[1]

    def part(self, chosen: Indices | slice) -> "Windows":
        if isinstance(chosen, slice):
            return Windows(self.points, self.ends[:, chosen])
        return Windows(self.points, self.ends.take(chosen, axis=1))  # several times faster


class Enclosure:
    """lower <= the least sign * P(window) <= upper, for many windows.

    `lower` is proven, and so is `upper` if the bounds are `fine`; else it only says when to stop.
    A family whose first answer leaves a gap overrides `_work` and `keep`.
    """

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper
        # No cycle, so the arrays are freed at once even while the garbage collector is paused.
        self._steps = type(self)._work(weakref.proxy(self))

    def keep(self, chosen: Indices) -> None:
        """Forget all other windows."""
        self.lower, self.upper = self.lower[chosen], self.upper[chosen]

    def tighten(self) -> bool:
        """Do one more step of work on the gaps. False if none is left that could help."""
        return next(self._steps, False)

    def _work(self) -> Iterator[bool]:
        """Tighten the bounds, and yield True after each step."""
        return iter(())


Bounds = Callable[[Windows], Enclosure]
FreeEnds = tuple[bool, bool]  # x- and x+


class Boundary(NamedTuple):
    corners: Floats  # rows x- and x+, rising
    is_convex: bool  # whether the chords between the corners belong to it, or only the steps
    tolerance: float  # the share of a half length by which it may miss


@dataclass(frozen=True, eq=False)
class Distribution:
    """Puts `mass[k]` on [left[k], right[k]]: an atom, or spread over that stretch.

    A stretch is filled in proportion to the envelope, and evenly if there is none.
    """

    left: Floats
    right: Floats
    mass: Floats
    mean: float
    variance: float
    attained: bool = True  # if not, this is one of a sequence that approaches the worst case

    @classmethod
    def of_uniforms(
        cls, left: Floats, right: Floats, mass: Floats, attained: bool
    ) -> "Distribution":
        middle = left + (right - left) / 2
        mean = float(mass @ middle)
        variance = float(mass @ ((middle - mean) ** 2 + (right - left) ** 2 / 12))
        return cls(left, right, mass, mean, variance, attained)


class DualRows(NamedTuple):
    """One convex set on a grid, as the arrays from which a MIP's dual rows are written.

    Each entry is a place where mass may lie, with a column per row that it needs. A positive term
    counts a place if x- <= edges[start] and x+ >= edges[stop]. A negative term counts it unless
    x+ <= edges[start] or x- >= edges[stop]. An index off the grid stands for infinity.
    """

    start: Indices
    stop: Indices
    cell: Indices  # the grid cell that the place lies in, or begins
    cap: Floats | None  # the most mass per place (one column), or per row
    first: Floats  # the coefficients of the first moment's multipliers
    second: Floats
    zone: Indices
    rays: list[tuple[float, float]]  # (first, second) of directions in which mass can escape
    mean_limit: float | None
    second_limit: float | None
    limits: list[tuple[int, int, float, float]]  # first zone, zone after the last, p_min, p_max


class Family(ABC):
    """The distributions of one ambiguity set."""

    support: tuple[float, float]  # an open end is an infinity
    core: tuple[float, float]  # finite; most of the mass lies here
    spread: float  # a typical distance between outcomes; tolerances are shares of it
    jumps: Floats  # sorted; the worst probability can jump where an end passes one
    has_atoms = True  # whether a window of no length can have a probability
    has_dual_rows = False
    precision = 0.0  # the share of the spread to which `bounds` can place an end
    coarseness = 1.0  # `boundary` takes so many times the tolerance that it is given

    @abstractmethod
    def bounds(self, sign: int, points: Floats, fine: bool = False) -> Bounds:
        """Return bounds on windows that end at or near `points`. See `Enclosure` for `fine`."""

    @abstractmethod
    def worst_distribution(self, sign: int, lo: float, hi: float) -> Distribution:
        """Return a member with the least sign * P([lo, hi]), or one next to it."""

    @abstractmethod
    def shortage(self, side: int, y: Floats, precision: float) -> Floats:
        """Return rows of lower and upper bounds on the greatest E (side * t - y)^+, which may be
        infinite.

        They aim to differ by no more than the share `precision` of that, or of the spread.
        """

    def worst_probability(self, sign: int, lo: float, hi: float) -> float:
        """Return the least (sign 1) or greatest (sign -1) P([lo, hi]), rounded to the safe side."""
        windows = Windows.between(np.array([lo]), np.array([hi]))
        enclosure = self.bounds(sign, windows.points, fine=True)(windows)
        while enclosure.tighten():
            pass
        return as_probability(sign, enclosure.lower[0])

    def boundary(
        self, level: float, tolerance: float, ends: FreeEnds, outer: bool
    ) -> Boundary | None:
        """Return the least windows of this probability, if the family has a formula for them.

        It lies inside the region, or outside it if `outer`, and aims for this `tolerance`. An end
        that is not free is open.
        """
        return None

    def quantile_formula(self, level: Any, side: int) -> Any:
        """Return the least y with P(side * t <= y) >= level, from + - * / ** and abs of `level`
        alone.

        None if there is no such formula. It must evaluate for any level, and hold in (0, 1].
        """
        return None

    def dual_rows(self, sign: int, edges: Floats, guard: float, tangents: bool) -> list[DualRows]:
        """Return an entry per convex set, if `has_dual_rows`."""
        raise NotImplementedError

    @property
    def is_exact(self) -> bool:
        """Whether `bounds` has a closed form, and so needs no LP and leaves no gap."""
        return self.precision == 0

    @property
    def convex_sets(self) -> int:
        """How many times the work per window repeats."""
        return 1

    @cached_property
    def centre(self) -> float:
        return self.core[0] + (self.core[1] - self.core[0]) / 2

    @cached_property
    def breaks(self) -> Floats:
        """The points that every grid holds: the support's ends, and the jumps if they are few."""
        ends = [end for end in self.support if math.isfinite(end)]
        return np.union1d(ends, self.jumps if len(self.jumps) <= _MOST_BREAKS else [])

    @cached_property
    def resolution(self) -> float:
        return resolution_of(self.core)


class Term(NamedTuple):
    """weight * P(window), at its worst over the family."""

    weight: float
    family: Family

    @property
    def sign(self) -> int:
        return 1 if self.weight > 0 else -1


def as_probability(sign: int, value: float) -> float:
    return min(max(sign * float(value), 0.0), 1.0) + 0.0


def resolution_of(core: tuple[float, float]) -> float:
    """Return the error in a probability that the spacing of floats can cause."""
    spacing = math.ulp(max(-core[0], core[1]))
    return min(1e-12 + 8 * spacing / ((core[1] - core[0]) or math.inf), 5e-7)


def facing(side: int, interval: tuple[float, float]) -> tuple[float, float]:
    """Return the interval of side * t."""
    return interval if side > 0 else (-interval[1], -interval[0])


def area_under_steps(points: Floats, heights: Floats, y: Floats) -> Floats:
    """Return the integral from y up of steps that are 1, then heights[k] from points[k] on, and
    then 0.

    If the function is P(t > y), this is E (t - y)^+.
    """
    beyond = np.r_[np.cumsum((heights * np.diff(points))[::-1])[::-1], 0]
    after = np.searchsorted(points[:-1], y)
    return beyond[after] + np.r_[1, heights][after] * np.maximum(points[after] - y, 0)


def finite_ends(support: tuple[float, float]) -> Floats:
    return np.array([end for end in support if math.isfinite(end)], dtype=float)
