"""Bounds on many windows at once: closed forms first, and then LPs where those leave a gap."""

import threading
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.scalar.worst_case.family import Enclosure, Windows
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary
from pyomo_dro.sets.scalar.worst_case.moments.closed_form import is_exact, quick_bound
from pyomo_dro.sets.scalar.worst_case.moments.lp_cache import LPCache

_CLOSED = 1e-6  # bounds this close need no LP


class MomentBounds:
    """The least sign * P(window) over several adversaries. Its LPs serve every later call."""

    def __init__(
        self, adversaries: Sequence[Adversary], sign: int, points: Floats, cells: int
    ) -> None:
        self._adversaries, self._sign, self._grid, self._cells = adversaries, sign, points, cells
        self.inexact = [k for k, adversary in enumerate(adversaries) if not is_exact(adversary)]
        first = adversaries[0]
        self.can_polish = (
            first.envelope is not None and first.mean is not None and len(first.limits) < 20
        )
        self._caches: dict[int, LPCache] = {}
        self._points: Floats | None = None
        self._mass: dict[int, Floats] = {}

    def __call__(self, windows: Windows) -> Enclosure:
        lo, hi = windows.values
        known = np.empty((2, len(self._adversaries), windows.size))
        for row, adversary in enumerate(self._adversaries):
            below = self._mass_below(adversary, windows)
            known[:, row] = quick_bound(adversary, self._sign, lo, hi, below)
            if not is_exact(adversary):
                known[1, row] = -quick_bound(adversary, -self._sign, lo, hi, below)
        known[:, :, lo > hi] = 0
        return _Stages(self, windows, known) if self.inexact else Enclosure(*known.min(axis=1))

    def cache(self, row: int) -> LPCache:
        adversary = self._adversaries[row]
        if adversary.mean is None and adversary.envelope is None:
            self._caches[row] = _cache_on_breaks(adversary, self._sign, threading.get_ident())
        elif row not in self._caches:
            grid = np.unique(self._grid)
            self._caches[row] = LPCache(adversary, self._sign, grid, self._cells)
        return self._caches[row]

    def has_solved(self, row: int) -> bool:
        is_bare = self._adversaries[row].mean is None and self._adversaries[row].envelope is None
        return (is_bare or row in self._caches) and not self.cache(row).is_empty

    def _mass_below(self, adversary: Adversary, windows: Windows) -> Floats | None:
        if adversary.envelope is None:
            return None
        if windows.points is not self._points:
            self._points, self._mass = windows.points, {}
        if (key := id(adversary.envelope)) not in self._mass:  # the pieces of a mean share it
            self._mass[key] = adversary.envelope.mass_below(windows.points)
        return self._mass[key][windows.ends]


@lru_cache(maxsize=8)
def _cache_on_breaks(adversary: Adversary, sign: int, thread: int) -> LPCache:
    """Return the cache of LPs whose grid is the adversary's breaks.

    With confidence sets alone, the LP is the same for all windows, so a thread needs one.
    """
    return LPCache(adversary, sign, adversary.breaks, 0)


class _Stages(Enclosure):
    """Works from cheap to dear, so that each step sees only the windows that the last one left.

    The axes of `known` are: lower or upper, adversary, window.
    """

    def __init__(self, bounds: MomentBounds, windows: Windows, known: Floats) -> None:
        super().__init__(*known.min(axis=1))
        self._bounds, self._windows, self._known = bounds, windows, known

    def keep(self, chosen: Indices) -> None:
        super().keep(chosen)
        self._windows, self._known = self._windows.part(chosen), self._known.take(chosen, axis=2)

    def tighten(self) -> bool:
        progress = super().tighten()
        self.lower, self.upper = self._known.min(axis=1)
        return progress

    def _work(self) -> Iterator[bool]:
        bounds, new_lps = self._bounds, 2
        while True:
            for row, loose in self._loose(solved_only=True):
                found = bounds.cache(row).upper(self._windows.part(loose))
                self._known[1, row, loose] = np.minimum(self._known[1, row, loose], found)
            yield True
            for row, loose in self._loose(solved_only=True):
                found = bounds.cache(row).lower(self._windows.part(loose))
                self._known[0, row, loose] = np.maximum(self._known[0, row, loose], found)
            yield True
            if not self._solve_more(new_lps):
                break
            new_lps *= 3
        # Last, since an LP serves many windows and Newton's method only one.
        for row, loose in self._loose(solved_only=True) if bounds.can_polish else ():
            lower, upper = bounds.cache(row).polished(self._windows.part(loose))
            self._known[0, row, loose] = np.maximum(self._known[0, row, loose], lower)
            self._known[1, row, loose] = np.minimum(self._known[1, row, loose], upper)
        yield True

    def _solve_more(self, most: int) -> bool:
        """Start with the outermost adversaries, which are mostly the worst."""
        rows = list(self._loose(solved_only=False))
        for chosen in (rows[:: max(len(rows) - 1, 1)] if most <= 6 else [], rows):
            parts = [(self._bounds.cache(row), self._windows.part(loose)) for row, loose in chosen]
            if sum(cache.solve_more(windows, most) for cache, windows in parts):
                return True
        return False

    def _loose(self, solved_only: bool) -> Iterator[tuple[int, Indices]]:
        """Return each adversary with the windows on which it may yet be the worst."""
        for row in self._bounds.inexact:
            if self._bounds.has_solved(row) or not solved_only:
                # The gap counts against what is at stake, which is little for a faint impurity.
                at_stake = np.minimum(np.abs(self.upper), 1 - np.abs(self.upper))
                closed = 1e-10 + _CLOSED * at_stake
                loose = np.flatnonzero(self._known[0, row] < self.upper - closed)
                if loose.size:
                    yield row, loose
