"""The shortest windows around given middles that parabolas prove for every mode."""

from collections.abc import Iterator

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.unimodal.parabolas import Parabolas
from pyomo_dro.sets.scalar.worst_case.unimodal.piece import Piece

_FIRST_RANGES = 8
_MOST_PARTS = 6  # into which a range is cut at once
_MOST_SINGLES = 50  # modes that are tried on their own
_FLOOR_SHARES = np.linspace(0, 0.96, 13)
WIDE_MIDDLES = np.sinh(np.sinh(np.linspace(-3.4, 3.4, 81)))


class ModeRanges:
    """Branch and bound on the mode of one piece, whose centre lies at `shift`."""

    def __init__(self, piece: Piece, shift: float, risk: float) -> None:
        self._piece, self._shift, self._risk = piece, shift, risk
        self._central = min(max(piece.first_mode, 0), piece.last_mode)
        self.held = shift + self._central  # the mode that every window is taken to hold
        cuts = np.linspace(piece.first_mode, piece.last_mode, _FIRST_RANGES + 1)
        self._cuts = np.union1d(cuts, self._central)
        self.floor_shares = self._useful_floor_shares()

    def bound(self, middles: Floats) -> Floats:
        """Return rows of half lengths: those that some mode needs, and those that do for all
        modes."""
        self._middles, cuts = middles - self._shift, self._cuts
        tried = cuts[:: len(cuts) // _MOST_SINGLES + 1]
        singles = self._least_radii(tried, tried)
        if len(cuts) == 1:
            self._inner = singles
            return singles[[0, 0]]
        self._inner = self._least_radii(cuts[:-1], cuts[1:])
        self._across = np.min(
            [one.distances_across() for one in self._parabolas(cuts, cuts)], axis=0
        )
        # A mode asks for nothing if the window that ends on it is safe. Else it must be held.
        to_mode = np.abs(cuts[:, None] - self._middles)
        asks = (self._outer(self._middles) > to_mode).all(axis=0)
        to_mode[np.searchsorted(cuts, tried)] = singles
        return np.array([(asks * to_mode).max(axis=0), self.radii(middles)])

    def radii(self, middles: Floats) -> Floats:
        """Return half lengths that do for all modes, at any middles between those of `bound`.

        On each side, the ranges up to some cut count one by one, and all past it as one.
        """
        middles, k = middles - self._shift, int(np.searchsorted(self._cuts, self._central))
        if len(self._cuts) == 1:
            return np.interp(middles, self._middles, self._inner[0])
        (before, after), sides = self._outer(middles), []
        for inner, outer in (self._inner[:k][::-1], before[k::-1]), (self._inner[k:], after[k:]):
            if len(inner):
                held = np.maximum.accumulate(inner)
                held = np.array([np.interp(middles, self._middles, row) for row in held])
                cut_short = np.maximum(held, outer[1:]).min(axis=0)
                sides.append(np.min([outer[0], cut_short, held[-1]], axis=0))
        return np.max(sides, axis=0)

    def split(self, needed: Floats, proven: Floats, allowed: float) -> None:
        """Cut the ranges that reach into a window, and cost it more than is allowed."""
        first, last = self._cuts[:-1, None], self._cuts[1:, None]
        if len(first):
            reaches = np.maximum(first - self._middles, self._middles - last) < proven
            excess = (np.minimum(self._inner, proven) - needed) * reaches
            parts = np.ceil(np.minimum(excess.max(axis=1) / allowed * 1.5, _MOST_PARTS))
            new = [
                np.linspace(first[k, 0], last[k, 0], int(parts[k]) + 1)
                for k in np.flatnonzero(excess.max(axis=1) > allowed)
            ]
            self._cuts = np.unique(np.concatenate([self._cuts, *new]))

    def _useful_floor_shares(self) -> Floats:
        """Return the floor shares up to the first that gains nothing, as a half length is convex in
        it.
        """
        modes = self._cuts[np.abs(self._cuts - self._central) <= 1]
        best = np.full((len(modes), len(WIDE_MIDDLES)), np.inf)
        for count, floor_share in enumerate(_FLOOR_SHARES):
            found = Parabolas(self._piece, modes, modes, self._risk, floor_share).radii(
                WIDE_MIDDLES
            )
            is_held = found > np.abs(modes[:, None] - WIDE_MIDDLES) + 0.01
            if count and not (is_held & (found < best - 1e-4)).any():
                return _FLOOR_SHARES[:count]
            best = np.minimum(best, found)
        return _FLOOR_SHARES

    def _parabolas(self, first: Floats, last: Floats) -> Iterator[Parabolas]:
        return (
            Parabolas(self._piece, first, last, self._risk, floor_share)
            for floor_share in self.floor_shares
        )

    def _least_radii(self, first: Floats, last: Floats) -> Floats:
        return np.min([one.radii(self._middles) for one in self._parabolas(first, last)], axis=0)

    def _outer(self, middles: Floats) -> Floats:
        """Return half lengths that do for all modes before each cut, and for all after it."""
        side = np.array([-1, 1])[:, None, None]
        return np.maximum(
            side * (self._cuts[:, None] - middles), self._across[:, :, None] + side * middles
        )
