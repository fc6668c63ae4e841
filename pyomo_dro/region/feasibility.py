"""Decide for many windows at once whether the terms reach the right-hand side."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from pyomo_dro._arrays import Flags, Floats, Indices
from pyomo_dro.worst_case.moments.adversary import Term
from pyomo_dro.worst_case.moments.closed_form import is_exact, quick_bound
from pyomo_dro.worst_case.moments.exact import worst_probability
from pyomo_dro.worst_case.moments.lp_cache import Pool, Windows

PROPOSAL_CELLS = 300
_EXACT_WINDOWS = 40
_BATCH = 30_000  # windows at a time, which bounds the memory
_CLOSED = 1e-10  # bounds this close need no LP


def padded(edges: bytes) -> Floats:
    """The points that windows index: a grid, with an infinity at each side."""
    return np.r_[-np.inf, np.frombuffer(edges), np.inf]


class TermBounds:
    """Bounds on sign * P(window). The axes of `known`: lower or upper, adversary, window."""

    def __init__(self, term: Term, edges: bytes, cells: int) -> None:
        self.term, self._points = term, padded(edges)
        points = self._points
        self._mass = [
            None if adversary.envelope is None else adversary.mass_below(points)
            for adversary in term.adversaries
        ]
        self._pools = {
            row: Pool(adversary, term.sign, points, cells)
            for row, adversary in enumerate(term.adversaries)
            if not is_exact(adversary)
        }

    def quick(self, windows: Windows) -> Floats:
        sign, (start, stop) = self.term.sign, windows
        lo, hi = self._points[windows]
        known = np.empty((2, len(self._mass), len(start)))
        for row, (adversary, mass) in enumerate(
            zip(self.term.adversaries, self._mass, strict=True)
        ):
            inside = None if mass is None else mass[stop] - mass[start]
            bound = partial(quick_bound, lo=lo, hi=hi, inside=inside)
            known[0, row] = bound(adversary, sign)
            known[1, row] = -bound(adversary, -sign) if row in self._pools else known[0, row]
        known[:, :, start > stop] = 0
        return known

    def lower_the_upper(self, windows: Windows, known: Floats) -> None:
        """Improve the upper bounds in place, with the distributions at hand."""
        for row, pool in self._pools.items():
            loose, chosen = _loose(windows, known, row)
            if loose.size and not pool.is_empty:
                known[1, row, loose] = np.minimum(known[1, row, loose], pool.upper(chosen))

    def raise_the_lower(self, windows: Windows, known: Floats) -> None:
        """Improve the lower bounds in place, with the multipliers at hand."""
        for row, pool in self._pools.items():
            loose, chosen = _loose(windows, known, row)
            if loose.size and not pool.is_empty:
                known[0, row, loose] = np.maximum(known[0, row, loose], pool.lower(chosen))

    def close(self, windows: Windows, known: Floats) -> None:
        """Raise the lower bounds in place to the true values, one window at a time."""
        sign = self.term.sign
        lower, upper = known.min(axis=1)
        for k in np.flatnonzero(lower < upper - _CLOSED):
            lo, hi = self._points[windows[:, k]]
            known[0, :, k] = sign * worst_probability(self.term.adversaries, sign, lo, hi)

    def learn(self, windows: Windows, known: Floats, most: int) -> bool:
        """Solve up to `most` LPs per adversary. False if no LP is left that could help."""
        pools = self._pools.items()
        return sum(pool.learn(_loose(windows, known, row)[1], most) for row, pool in pools) > 0


def _loose(windows: Windows, known: Floats, row: int) -> tuple[Indices, Windows]:
    """The windows on which this adversary may yet be the worst."""
    loose = np.flatnonzero(known[0, row] < known[1].min(axis=0) - _CLOSED)
    return loose, windows[:, loose]


@lru_cache(maxsize=8)
def _shared_bounds(term: Term, edges: bytes, cells: int) -> TermBounds:
    """The LPs depend on neither weight nor rhs, so a search over those reuses them."""
    return TermBounds(term, edges, cells)


class Judge:
    """Compares the terms' sum with `rhs`. A doubt is a no, or a yes for the optimistic judge."""

    def __init__(self, terms: Sequence[Term], rhs: float, edges: bytes, optimistic: bool) -> None:
        cells = 3 * PROPOSAL_CELLS if optimistic else PROPOSAL_CELLS
        self._terms = [_shared_bounds(Term(t.sign, t.adversaries), edges, cells) for t in terms]
        self._sizes = [abs(term.weight) for term in terms]
        self._optimistic = optimistic
        is_small = len(padded(edges)) <= 2 * PROPOSAL_CELLS
        self._exact_windows = _EXACT_WINDOWS if is_small and not optimistic else 0
        # Without this allowance, rounding would decide the windows that meet rhs exactly.
        self._rhs = rhs - sum(abs(term.weight) * term.adversaries[0].resolution for term in terms)

    def reaches(self, positive: Windows, negative: Windows) -> Flags:
        """Take the positive terms on the first windows, and the negative ones on the second."""
        parts = [slice(k, k + _BATCH) for k in range(0, positive.shape[1], _BATCH)]
        answers = [self._decide(positive[:, part], negative[:, part]) for part in parts]
        return np.concatenate([np.empty(0, dtype=bool), *answers])

    def _decide(self, positive: Windows, negative: Windows) -> Flags:
        terms = self._terms
        windows = [positive if bounds.term.sign > 0 else negative for bounds in terms]
        known = [bounds.quick(w) for bounds, w in zip(terms, windows, strict=True)]
        answer = np.empty(positive.shape[1], dtype=bool)
        undecided = np.arange(len(answer))

        def settle() -> Iterator[tuple[TermBounds, Windows, Floats]]:
            """Answer what the bounds decide, and keep only the other windows."""
            nonlocal undecided, windows, known
            parts = [size * k.min(axis=1) for size, k in zip(self._sizes, known, strict=True)]
            surely, possibly = sum(parts, np.zeros((2, len(undecided)))) >= self._rhs
            answer[undecided] = possibly | surely if self._optimistic else surely
            rest = np.flatnonzero(possibly & ~surely)
            undecided = undecided[rest]
            windows, known = [w[:, rest] for w in windows], [k[:, :, rest] for k in known]
            return zip(terms, windows, known, strict=True)

        # From cheap to dear, so that each step sees only what the last one left.
        new_lps = 2
        while True:
            for bounds, w, k in settle():
                bounds.lower_the_upper(w, k)
            for bounds, w, k in settle():
                bounds.raise_the_lower(w, k)
            if not sum(bounds.learn(w, k, new_lps) for bounds, w, k in settle()):
                break
            new_lps *= 3
        # On a small grid, the few windows that are left get their exact worst case.
        if 0 < len(undecided) <= self._exact_windows:
            self._exact_windows -= len(undecided)
            for bounds, w, k in settle():
                bounds.close(w, k)
            settle()
        return answer
