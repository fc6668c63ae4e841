"""Decide for many windows at once whether a sum of terms is at least its right-hand side."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.sets.scalar.worst_case.cache import kept_with_family
from pyomo_dro.sets.scalar.worst_case.family import Bounds, Family, Term, Windows

_BATCH = 30_000  # windows at a time, which bounds the memory
_BATCH_NUMBERS = 3_000_000

Settles = Callable[[Floats, Floats], Flags]  # from the lower and upper bounds of sums


class Inequality(NamedTuple):
    """The sum of the terms' worst cases is at least `rhs`."""

    terms: tuple[Term, ...]
    rhs: float

    @property
    def threshold(self) -> float:
        """Without this allowance, rounding would decide the windows that meet rhs exactly."""
        return self.rhs - sum(abs(weight) * family.resolution for weight, family in self.terms)


def sum_range(terms: Sequence[Term]) -> tuple[float, float]:
    """Return the least and greatest value that any probabilities give."""
    return sum(min(t.weight, 0.0) for t in terms), sum(max(t.weight, 0.0) for t in terms)


def only_sign(terms: Sequence[Term]) -> int:
    """Return the sign of all terms, or 0 if they differ or there are none."""
    return sum({term.sign for term in terms})


@kept_with_family(4)
def _shared_bounds(family: Family, sign: int, points: bytes, fine: bool) -> Bounds:
    """Return a family's bounds, which a search over weights or the rhs can reuse."""
    return family.bounds(sign, np.frombuffer(points), fine)


class Sum:
    """Bounds on the worst sum, for windows that end at or near `points`.

    The positive terms are taken on one window and the negative ones on another. With the smallest
    and the largest window of a box, that bounds the whole box.
    """

    def __init__(
        self, terms: Sequence[Term], points: Floats, fine: bool = False, shared: bool = False
    ) -> None:
        self._terms = terms
        key = points.tobytes() if shared else b""
        self._bounds = [
            _shared_bounds(term.family, term.sign, key, fine)
            if shared and not term.family.is_exact
            else term.family.bounds(term.sign, points, fine)
            for term in terms
        ]
        work = sum(term.family.convex_sets for term in terms)
        self._batch = max(min(_BATCH, _BATCH_NUMBERS // max(work, 1)), 1)

    def enclose(self, positive: Windows, negative: Windows, settles: Settles) -> Floats:
        """Lower and upper bounds as rows, tightened until `settles` or until nothing helps."""
        if positive.size <= self._batch:
            return self._enclose(positive, negative, settles)
        parts = [slice(k, k + self._batch) for k in range(0, positive.size, self._batch)]
        return np.hstack(
            [self._enclose(positive.part(p), negative.part(p), settles) for p in parts]
        )

    def _enclose(self, positive: Windows, negative: Windows, settles: Settles) -> Floats:
        deadline.check()
        sums = np.zeros((2, positive.size))
        if not (self._terms and positive.size):
            return sums
        parts = [
            (abs(term.weight), bounds(positive if term.weight > 0 else negative))
            for term, bounds in zip(self._terms, self._bounds, strict=True)
        ]
        unsettled: Indices | slice = slice(None)
        while True:
            sums[0, unsettled] = lower = sum(size * part.lower for size, part in parts)
            sums[1, unsettled] = upper = sum(size * part.upper for size, part in parts)
            rest = np.flatnonzero(~settles(np.asarray(lower), np.asarray(upper)))
            if not rest.size:
                return sums
            if len(rest) < np.size(lower):
                unsettled = rest if isinstance(unsettled, slice) else unsettled[rest]
                for _, part in parts:
                    part.keep(rest)
            deadline.check()
            if not sum(part.tighten() for _, part in parts):
                return sums


class FeasibilityTest:
    """Whether all inequalities hold. A doubt is a no, or a yes for the optimistic test.

    Up to `exact_windows` doubts are settled by each window's exact worst case.
    """

    def __init__(
        self,
        inequalities: Sequence[Inequality],
        points: Floats,
        optimistic: bool,
        exact_windows: int = 0,
        shared: bool = False,
    ) -> None:
        self._sums = [
            (inequality, Sum(inequality.terms, points, optimistic, shared))
            for inequality in inequalities
        ]
        self._optimistic, self._exact_windows = optimistic, 0 if optimistic else exact_windows

    def holds(self, positive: Windows, negative: Windows, strictly: bool = False) -> Flags:
        """Test the inequality.

        `strictly` allows nothing for rounding, which a search would use up.
        """
        answer = self._holds(*self._sums[0], positive, negative, strictly)
        for pair in self._sums[1:]:
            alive = np.flatnonzero(answer)
            answer[alive] = self._holds(*pair, positive.part(alive), negative.part(alive), strictly)
        return answer

    def _holds(
        self,
        inequality: Inequality,
        total: Sum,
        positive: Windows,
        negative: Windows,
        strictly: bool,
    ) -> Flags:
        rhs = inequality.rhs - 4 * math.ulp(inequality.rhs) if strictly else inequality.threshold
        surely, possibly = (
            total.enclose(positive, negative, lambda low, high: (low >= rhs) | (high < rhs)) >= rhs
        )
        if self._optimistic:
            return surely | possibly
        if self._exact_windows:
            doubts = np.flatnonzero(possibly & ~surely)
            if len(doubts) <= self._exact_windows:
                self._exact_windows -= len(doubts)
                for k in doubts:
                    ends = {1: positive.values[:, k], -1: negative.values[:, k]}
                    surely[k] = (
                        sum(_worth(term, *ends[term.sign]) for term in inequality.terms) >= rhs
                    )
        return surely


def best_sum(terms: Sequence[Term], lo: float, hi: float) -> float:
    """Return the worst sum of one window, rounded up: real distributions give no more."""
    windows = Windows.between(np.array([lo]), np.array([hi]))
    total = Sum(terms, windows.points, fine=True)
    return float(total.enclose(windows, windows, lambda low, high: high <= low)[1, 0])


def worst_sum(terms: Sequence[Term], lo: float, hi: float) -> float:
    """Return the sum of the terms' worst cases on one window, rounded down."""
    return sum(_worth(term, lo, hi) for term in terms)


def _worth(term: Term, lo: float, hi: float) -> float:
    return term.weight * term.family.worst_probability(term.sign, lo, hi) if lo <= hi else 0.0
