"""Unimodal laws with a support, a mean and a variance, by branch and bound on the mode."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Flags, Floats, Indices
from pyomo_dro.worst_case.family import (
    Bounds,
    Distribution,
    Enclosure,
    Family,
    Windows,
    finite_ends,
)
from pyomo_dro.worst_case.moments.core import Range, core_of
from pyomo_dro.worst_case.moments.family import mean_pieces
from pyomo_dro.worst_case.unimodal.simplex import Problems, Simplex

_FIRST_RANGES = 5
_MOST_STEPS = 60
_SPLITS = 6


class _Piece(NamedTuple):
    """A piece of the mean interval. All but `centre` is measured from it, in spreads."""

    centre: float
    h: float
    s: float
    first_mode: float
    last_mode: float
    start: float
    end: float


class UnimodalFamily(Family):
    """Laws whose density rises up to a mode in `mode`, and then falls. It may be an atom."""

    precision = 1e-3

    def __init__(
        self, support: Range, mean: Range | None, variance: float | None, pieces: int, mode: Range
    ) -> None:
        self.support = support
        parts = [(support, None)] if mean is None else mean_pieces(support, mean, variance, pieces)
        if mean is None:
            cores = [core_of(support, None, None, None, list(finite_ends(mode)))]
        else:
            cores = [core_of(support, *part) for part in parts] or [(0.0, 1.0)]
        self.core = min(core[0] for core in cores), max(core[1] for core in cores)
        deviations = [math.hypot(v**0.5, (b - a) / 2) for (a, b), v in parts if v is not None]
        self.spread = min([self.core[1] - self.core[0], *deviations])
        self.jumps = np.union1d(finite_ends(support), finite_ends(mode))
        # No float tells a support that ends this far out from an open one.
        self._horizon = 1e6 if deviations and len(deviations) == len(parts) else 1e9
        self.pieces = list(filter(None, (self._piece(*part, mode) for part in parts)))

    @property
    def convex_sets(self) -> int:
        return len(self.pieces)

    def bounds(self, sign: int, points: Floats, fine: bool = False) -> Bounds:
        return lambda windows: _ModeSearch(self, sign, windows, fine)

    def worst_distribution(self, sign: int, lo: float, hi: float) -> Distribution:
        search = _ModeSearch(self, sign, Windows.between(np.array([lo]), np.array([hi])), True)
        while search.tighten():
            pass
        centre, (left, right), mass = search.member
        used = (mass > 1e-14) & ~np.isnan(left)
        left, right, mass = left[used], right[used], mass[used]
        escapes = (np.maximum(-left, right) > self._horizon / 1e3).any()
        hugs = ((right > left) & (right - left < 1e-7)).any()
        left, right = np.clip(centre + self.spread * np.array([left, right]), *self.support)
        return Distribution.of_uniforms(left, right, mass / mass.sum(), not (escapes or hugs))

    def _piece(self, mean: Range, variance: float | None, mode: Range) -> _Piece | None:
        is_known = mean is not self.support
        centre = mean[0] + (mean[1] - mean[0]) / 2 if is_known else self.centre

        def scaled(t: float) -> float:
            return min(max((t - centre) / self.spread, -self._horizon), self._horizon)

        start, end = map(scaled, self.support)
        h = (mean[1] - mean[0]) / 2 / self.spread if is_known else self._horizon
        s = math.inf if variance is None else variance / self.spread**2 + h * h
        if math.isinf(s) and self._horizon < 1e9:
            s = self._horizon**2
        # The mean lies halfway from the mode to the mean of Z, and within sqrt(3) deviations.
        first = max(scaled(mode[0]), start, -2 * h - end, -h - math.sqrt(3 * s))
        last = min(scaled(mode[1]), end, 2 * h - start, h + math.sqrt(3 * s))
        piece = _Piece(centre, h, s, first, last, start, end)
        problem = Problems(*np.array([[0, 0, first, last, start, end, h, s]]).T)
        return piece if first <= last and problem.narrowest_member()[2][0] else None


class _ModeSearch(Enclosure):
    """Bounds each range of modes. It splits those that may hold the worst one.

    The ranges' own mixtures are not quite unimodal, so only single modes give upper bounds.
    """

    _owner: Indices  # the window of each problem

    def __init__(self, family: UnimodalFamily, sign: int, windows: Windows, fine: bool) -> None:
        self._sign, self._fine = sign, fine
        lo, hi = windows.values
        misses = (lo > hi) | (lo > family.support[1]) | (hi < family.support[0])
        covers = (lo <= family.support[0]) & (hi >= family.support[1])
        is_plain, plain = misses | covers, sign * covers.astype(float)
        super().__init__(*(np.where(is_plain, plain, x) for x in (min(sign, 0), max(sign, 0))))
        self._settled = np.full(len(lo), np.inf)  # the least bound of the ranges now dropped
        self.member: tuple[float, Floats, Floats]  # of the first window: centre, ends and masses
        self._least = np.inf
        found = [_first_ranges(piece, family.spread, lo, hi) for piece in family.pieces]
        self._start(np.hstack(found))
        if not fine:  # a certificate wants a member even there
            self._drop_all_but(~is_plain[self._owner])

    def keep(self, chosen: Indices) -> None:
        place = np.full(len(self.lower), -1)
        place[chosen] = np.arange(len(chosen))
        super().keep(chosen)
        self._settled, self._owner = self._settled[chosen], place[self._owner]
        if (self._owner < 0).any():
            self._drop_all_but(self._owner >= 0)

    def _start(self, rows: Floats) -> None:
        """Rows: window, centre, whether it is a single mode, then the fields of `Problems`."""
        rows = rows[:, Problems(*rows[3:]).narrowest_member()[2]]
        self._owner, self._labels = rows[0].astype(np.intp), rows[1:3]
        self._simplex = Simplex(Problems(*rows[3:]), self._sign)

    def _drop_all_but(self, chosen: Flags) -> None:
        self._owner, self._labels = self._owner[chosen], self._labels[:, chosen]
        self._simplex.keep(chosen)

    def _work(self) -> Iterator[bool]:
        for splits_left in range(_SPLITS, -1, -1):
            for step in range(_MOST_STEPS):
                if not len(self._owner):
                    return
                self._simplex.step()
                if step % 2 and self._take_stock():
                    break
                if step % 2:
                    yield True
            yield True
            if splits_left:
                self._split()

    def _take_stock(self) -> bool:
        """Update the bounds, and drop what cannot be the worst. True if all LPs are solved."""
        simplex, owner = self._simplex, self._owner
        is_single = self._labels[1] > 0
        # Gaps count against the probability that is at stake, which may be 1e-4.
        share = np.minimum(np.abs(simplex.upper), 1 - np.abs(simplex.upper))
        np.minimum.at(self.upper, owner[is_single], simplex.upper[is_single])
        self._note_member(np.flatnonzero(is_single & (owner == 0)))
        least = self._settled.copy()
        np.minimum.at(least, owner[~is_single], simplex.lower[~is_single])
        self.lower = np.maximum(self.lower, np.minimum(least, self.upper))

        enough = 2e-9 + share * (1e-6 if self._fine else 2e-3)
        solved = simplex.upper - simplex.lower <= enough / 4
        done = (simplex.lower >= self.upper[owner] - enough) | (solved & is_single)
        np.minimum.at(self._settled, owner[done & ~is_single], simplex.lower[done & ~is_single])
        self._drop_all_but(~done)
        return bool(solved[~done].all())

    def _note_member(self, rows: Indices) -> None:
        simplex = self._simplex
        if rows.size and simplex.upper[best := rows[simplex.upper[rows].argmin()]] < self._least:
            self._least = simplex.upper[best]
            ends = simplex.ends[:, :, best].copy()
            self.member = float(self._labels[0, best]), ends, simplex.masses[:, best]

    def _split(self) -> None:
        self._drop_all_but(self._labels[1] == 0)
        problems = self._simplex.problems
        is_known = (problems.first_mode == problems.last_mode).all()
        cuts = np.linspace(problems.first_mode, problems.last_mode, 2 if is_known else 5)
        self._start(_rows(self._owner, self._labels[0], problems, cuts))


def _first_ranges(piece: _Piece, spread: float, lo: Floats, hi: Floats) -> Floats:
    ends = (np.array([lo, hi]) - piece.centre) / spread
    ends = np.clip(ends, 2 * piece.start - piece.end, 2 * piece.end - piece.start)
    count = _FIRST_RANGES if piece.last_mode > piece.first_mode else 1
    # Where the range is vast, most cuts stay near the centre.
    cuts = np.sinh(
        np.linspace(math.asinh(piece.first_mode), math.asinh(piece.last_mode), count + 1)
    )
    cuts[[0, -1]] = piece.first_mode, piece.last_mode
    cuts = np.vstack([np.repeat(cuts[:, None], len(lo), axis=1), ends[: 2 * (count > 1)]])
    cuts = np.sort(np.clip(cuts, piece.first_mode, piece.last_mode), axis=0)
    fields = np.broadcast_arrays(*ends, 0.0, 0.0, piece.start, piece.end, piece.h, piece.s)
    centre = np.full(len(lo), piece.centre)
    rows = _rows(np.arange(len(lo)), centre, Problems(*fields), cuts)
    # A window's end outside the modes only repeats a cut.
    is_repeat = (rows[2] == 0) & (rows[5] == rows[6]) & (rows[5] != rows[3]) & (rows[5] != rows[4])
    return rows[:, ~is_repeat] if count > 1 else rows


def _rows(owner: Indices, centre: Floats, problems: Problems, cuts: Floats) -> Floats:
    """A problem per range between two cuts, and one per cut."""
    first, last = np.vstack([cuts[:-1], cuts]), np.vstack([cuts[1:], cuts])
    is_single = (np.arange(len(first)) >= len(cuts) - 1)[:, None]
    fields = problems._replace(first_mode=first, last_mode=last)
    rows = np.array(np.broadcast_arrays(owner, centre, is_single, *fields))
    return rows.reshape(len(rows), -1)
