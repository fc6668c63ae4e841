"""The least windows of a probability under one peak and a variance, from formulas alone."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.family import Boundary, FreeEnds
from pyomo_dro.sets.scalar.worst_case.unimodal import vysochanskij_petunin
from pyomo_dro.sets.scalar.worst_case.unimodal.mode_ranges import WIDE_MIDDLES, ModeRanges
from pyomo_dro.sets.scalar.worst_case.unimodal.piece import Piece

_LEAST_TOLERANCE = 2e-3
_MOST_ROUNDS = 8
_BEND_ROUNDS = 5
_MIDDLES = 60
_MOST_CORNERS = 4000
_FAR = 1e7  # the middle of a window with an open end


def unimodal_boundary(
    pieces: Sequence[Piece],
    spread: float,
    level: float,
    tolerance: float,
    ends: FreeEnds,
    outer: bool,
    has_safe: Callable[[Floats], bool],
) -> Boundary | None:
    """Return `Family.boundary` for one peak; None with no variance, or if a window may miss each
    mode.

    `has_safe` says whether the search for single windows accepts any of some rows x- and x+.
    """
    risk, first = 1 - level, pieces[0]
    if not 1e-9 < risk < 1 or any(not piece.h**2 < piece.s < 1e6 for piece in pieces):
        return None
    corners = None
    if len(pieces) == 1:
        corners = vysochanskij_petunin.corners(first, risk, tolerance, outer)
    is_convex = corners is not None
    # Past a risk of a half, the steps between floor shares cost up to a per cent or two.
    if not (is_convex or outer) and (risk <= 0.5 or tolerance > 0.01):
        tolerance = max(tolerance, _LEAST_TOLERANCE)
        if all(ends) and first.first_mode < first.last_mode:
            # At a high risk all modes are about as bad, so the work grows with 1 / tolerance.
            tolerance = max(tolerance, 0.02 * risk - 0.003)
        searches = [ModeRanges(one, (one.centre - first.centre) / spread, risk) for one in pieces]
        corners = _staircase(searches, tolerance, ends)
        # The bounds close for the floor shares that are tried; the best may lie between two.
        if corners is not None and any(len(one.floor_shares) > 1 for one in searches):
            lo, hi = corners[:, np.unique(np.linspace(0, corners.shape[1] - 1, 24).astype(int))]
            room = _unit(lo, hi) * (max(1.3 * tolerance, 4e-3) if all(ends) else tolerance / 2)
            if has_safe(first.centre + spread * np.array([lo + room, hi - room])):
                return None
    if corners is None:
        return None
    return Boundary(first.centre + spread * corners, is_convex, tolerance)


def _staircase(searches: list[ModeRanges], tolerance: float, ends: FreeEnds) -> Floats | None:
    """Return rows x- and x+ of proven corners; None if the bounds do not close."""
    middles = WIDE_MIDDLES if all(ends) else np.array([_FAR if ends[0] else -_FAR])
    for round_ in range(_MOST_ROUNDS):
        needed, proven = np.max([one.bound(middles) for one in searches], axis=0)
        lo, hi = middles - proven, middles + proven
        held = [one.held for one in searches]
        if lo.max() > min(held) - 1e-6 or hi.min() < max(held) + 1e-6:
            return None
        allowed = tolerance * _unit(lo, hi) / (2 if all(ends) else 8)
        # Past these two, the boundary runs along an axis.
        first = np.flatnonzero(hi <= hi.min() + allowed / 20).max()
        last = np.flatnonzero(lo >= lo.max() - allowed / 20).min()
        start, end = sorted(middles[[first, last]].tolist())
        bends = _bends(middles, needed, allowed / 2) if 0 < round_ < _BEND_ROUNDS else middles[:0]
        if (proven <= needed + allowed).all() and not bends.size and (round_ or not all(ends)):
            count = min(math.ceil(1.5 * (end - start) / allowed) + 1, _MOST_CORNERS)
            middles = np.linspace(start, end, count)
            proven = np.max([one.radii(middles) for one in searches], axis=0) + 1e-8
            return np.array([middles - proven, middles + proven])
        for one in searches:
            one.split(needed, proven, allowed)
        if all(ends):
            even = np.linspace(start, end, _MIDDLES)
            spacing = np.diff(middles)[np.searchsorted(middles[1:-1], even)]
            middles = np.unique(np.r_[middles, bends, even[spacing > 1.5 * (even[1] - start)]])
    return None


def _unit(lo: Floats, hi: Floats) -> float:
    """Return what a tolerance is a share of: the least distance of an end from the mean."""
    return max(min(-lo.max(), hi.min()), 0.5)


def _bends(x: Floats, y: Floats, allowed: float) -> Floats:
    """Return more points in each stretch whose chord may pass a kink by more than is allowed."""
    if len(x) < 3:
        return x[:0]
    width = np.diff(x)
    turn = np.r_[0, np.maximum(np.diff(np.diff(y) / width), 0), 0]
    before, after = turn[:-1], turn[1:]
    k = np.flatnonzero(width * before * after > allowed * (before + after))
    return (x[k] + width[k] * np.linspace(0, 1, 9)[1:-1, None]).ravel()
