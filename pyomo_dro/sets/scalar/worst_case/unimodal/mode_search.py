"""Bounds on any window under one peak, by branch and bound on the mode."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.sets.scalar.worst_case.family import Enclosure, Windows
from pyomo_dro.sets.scalar.worst_case.unimodal import vysochanskij_petunin
from pyomo_dro.sets.scalar.worst_case.unimodal.piece import Piece
from pyomo_dro.sets.scalar.worst_case.unimodal.simplex import Problems, Simplex

_FIRST_RANGES = 4
_MOST_STEPS = 300
_NARROWEST = 5e-5  # range of modes, in spreads
_NARROWEST_AT_AN_END = 1e-7  # there a range loses all its width, and splitting adds few
_EVEN = np.linspace(0, 1, 5)[:, None]
_CROWDED = np.array([0, 1 / 64, 1 / 16, 1 / 4, 1])[:, None]  # towards an end of the window


class ModeSearch(Enclosure):
    """Bounds each range of modes. It splits those that may hold the worst one.

    The ranges' own mixtures are not quite unimodal, so only single modes give upper bounds.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        support: tuple[float, float],
        spread: float,
        sign: int,
        windows: Windows,
        fine: bool,
    ) -> None:
        self._sign, self._fine = sign, fine
        lo, hi = windows.values
        misses = (lo > hi) | (lo > support[1]) | (hi < support[0])
        covers = (lo <= support[0]) & (hi >= support[1])
        is_plain, plain = misses | covers, sign * covers.astype(float)
        super().__init__(*(np.where(is_plain, plain, x) for x in (min(sign, 0), max(sign, 0))))
        self._settled = np.full(len(lo), np.inf)  # the least bound of the ranges now dropped
        self.member: tuple[float, Floats, Floats]  # of the first window: centre, ends and masses
        self._least = np.inf
        found, floors = [], []
        for piece in pieces:
            ends = (windows.values - piece.centre) / spread
            ends = np.clip(ends, 2 * piece.start - piece.end, 2 * piece.end - piece.start)
            floor, is_exact = vysochanskij_petunin.lower_bound(piece, sign, *ends)
            is_exact &= ~is_plain & (not fine)
            self._settled[is_exact] = np.minimum(self._settled, floor)[is_exact]
            is_open = ~(is_exact | is_plain) | fine  # a certificate wants a member even there
            found.append(_first_rows(piece, np.flatnonzero(is_open), ends[:, is_open]))
            floors.append(floor[found[-1][0].astype(np.intp)])
        self.upper = np.minimum(self.upper, self._settled)
        rows = np.hstack(found)
        keep = Problems(*rows[3:]).narrowest_member()[2]
        # For each problem: its window, its piece's centre, and whether it stands for a range.
        self._owner, self._labels = rows[0, keep].astype(np.intp), rows[1:3, keep]
        self._simplex = Simplex(Problems(*rows[3:, keep]), sign)
        self._simplex.lower = np.concatenate(floors)[keep]
        self._raise_lower()

    def keep(self, chosen: Indices) -> None:
        place = np.full(len(self.lower), -1)
        place[chosen] = np.arange(len(chosen))
        super().keep(chosen)
        self._settled, self._owner = self._settled[chosen], place[self._owner]
        self._drop_all_but(self._owner >= 0)

    def _drop_all_but(self, chosen: Flags) -> None:
        if not chosen.all():
            self._owner, self._labels = self._owner[chosen], self._labels[:, chosen]
            self._simplex.keep(chosen)

    def _work(self) -> Iterator[bool]:
        for _ in range(_MOST_STEPS):
            if not len(self._owner):
                return
            self._simplex.step()
            self._take_stock()
            yield True
            self._split()

    def _enough(self) -> Floats:
        """Return the gap between each window's bounds that is small enough.

        Gaps count against the probability that is at stake, which may be 1e-4.
        """
        value = np.abs(self._simplex.upper)
        return 2e-9 + np.minimum(value, 1 - value) * (1e-6 if self._fine else 2e-3)

    def _take_stock(self) -> None:
        """Update the bounds, and drop what cannot be the worst."""
        simplex, owner, is_range = self._simplex, self._owner, self._labels[1] > 0
        width = simplex.problems.last_mode - simplex.problems.first_mode
        np.minimum.at(self.upper, owner[width == 0], simplex.upper[width == 0])
        self._note_member(np.flatnonzero((width == 0) & (owner == 0)))
        self._raise_lower()
        enough = self._enough()
        solved = simplex.upper - simplex.lower <= enough / 4
        done = (simplex.lower >= self.upper[owner] - enough) | (solved & ~self._can_split())
        np.minimum.at(self._settled, owner[done & is_range], simplex.lower[done & is_range])
        self._drop_all_but(~done)

    def _raise_lower(self) -> None:
        least, is_range = self._settled.copy(), self._labels[1] > 0
        np.minimum.at(least, self._owner[is_range], self._simplex.lower[is_range])
        self.lower = np.maximum(self.lower, np.minimum(least, self.upper))

    def _note_member(self, rows: Indices) -> None:
        simplex = self._simplex
        if rows.size and simplex.upper[best := rows[simplex.upper[rows].argmin()]] < self._least:
            self._least = simplex.upper[best]
            ends = simplex.ends[:, :, best].copy()
            self.member = float(self._labels[0, best]), ends, simplex.masses[:, best]

    def _can_split(self) -> Flags:
        p = self._simplex.problems
        narrowest = np.where(np.logical_or(*_touching(p)), _NARROWEST_AT_AN_END, _NARROWEST)
        return p.last_mode - p.first_mode >= narrowest * (1 + np.abs(p.first_mode))

    def _split(self) -> None:
        """Split the ranges whose LPs have clearly ended up below the worst single mode."""
        simplex = self._simplex
        gap, short = simplex.upper - simplex.lower, self.upper[self._owner] - simplex.upper
        is_ripe = gap <= np.maximum(self._enough() / 4, np.minimum(short / 8, 0.01))
        is_ripe &= self._can_split()
        if not is_ripe.any():
            return
        p = simplex.problems.part(is_ripe)
        starts_at_end, stops_at_end = _touching(p)
        along = np.where(stops_at_end, 1 - _CROWDED[::-1], _CROWDED)
        along = np.where(starts_at_end == stops_at_end, _EVEN, along)
        cuts = p.first_mode + along * (p.last_mode - p.first_mode)
        cuts[-1] = p.last_mode
        parent = np.flatnonzero(is_ripe)
        rows = _rows(parent, self._labels[0, is_ripe], p, cuts, cuts[1:-1])
        rows = rows[:, Problems(*rows[3:]).narrowest_member()[2]]
        parent = rows[0].astype(np.intp)
        children = Simplex(Problems(*rows[3:]), self._sign, simplex.hints()[..., parent])
        children.lower, owner = simplex.lower[parent], self._owner[parent]
        self._drop_all_but(~is_ripe)
        self._owner, self._labels = np.r_[self._owner, owner], np.hstack([self._labels, rows[1:3]])
        simplex.extend(children)


def _touching(p: Problems) -> list[Flags]:
    """Return whether each range starts on an end of its window, and whether it stops on one."""
    return [(mode == p.lo) | (mode == p.hi) for mode in (p.first_mode, p.last_mode)]


def _first_rows(piece: Piece, owner: Indices, ends: Floats) -> Floats:
    fields = np.broadcast_arrays(*ends, 0.0, 0.0, piece.start, piece.end, piece.h, piece.s)
    size, centre = len(owner), np.full(len(owner), piece.centre)
    modes = piece.first_mode, piece.last_mode
    if modes[0] == modes[1]:
        cuts = np.full((2, size), modes[0])
        return _rows(owner, centre, Problems(*fields), cuts, cuts[:0])
    # Where the range is vast, most cuts stay near the centre.
    count = _FIRST_RANGES if modes[1] - modes[0] > 1.5 else 1
    cuts = np.sinh(np.linspace(math.asinh(modes[0]), math.asinh(modes[1]), count + 1))
    cuts[[0, -1]] = modes
    cuts = np.vstack([np.repeat(cuts[:, None], size, axis=1), ends])
    cuts = np.sort(np.clip(cuts, *modes), axis=0)
    rows = _rows(owner, centre, Problems(*fields), cuts, cuts)
    # A window's end outside the modes only repeats a cut. But a range of no width on an end may be
    # the only one whose atoms lie in the window.
    is_new = np.diff(cuts, axis=0) > 0
    is_needed = is_new | (cuts[1:] == ends[0]) | (cuts[1:] == ends[1])
    return rows[:, np.r_[is_needed.ravel(), np.ones(size, dtype=bool), is_new.ravel()]]


def _rows(
    owner: Indices, centre: Floats, problems: Problems, cuts: Floats, singles: Floats
) -> Floats:
    """Return a problem per range between two cuts, and one per single mode.

    Rows: window, centre, whether it stands for a range, and then the fields of `Problems`.
    """
    first, last = np.vstack([cuts[:-1], singles]), np.vstack([cuts[1:], singles])
    is_range = (np.arange(len(first)) < len(cuts) - 1)[:, None]
    fields = problems._replace(first_mode=first, last_mode=last)
    rows = np.array(np.broadcast_arrays(owner, centre, is_range, *fields))
    return rows.reshape(len(rows), first.size)
