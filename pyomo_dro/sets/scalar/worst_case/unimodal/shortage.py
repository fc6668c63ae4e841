"""The greatest E (d - y)^+ under one peak, in a piece's standard units."""

import math

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.scalar.worst_case.moments.shortage import scarf
from pyomo_dro.sets.scalar.worst_case.unimodal.piece import Piece
from pyomo_dro.sets.scalar.worst_case.unimodal.simplex import Problems, Simplex, best_widths

_FIRST_RANGES = 8
_MOST_ROUNDS = 24
_MOST_STEPS = 40
_MOST_RANGES = 40_000
_ROUGH = 2e-4  # many y at once get no more precision than this


def shortage(piece: Piece, y: Floats, precision: float) -> Floats:
    """Return rows of lower and upper bounds on the shortage past each y.

    For one mean, the smaller of E (d - y)^+ and E (y - d)^+ is at most 8/9 of Scarf's bound. With
    r^2 = E (d - y)^2 and y >= 0, an atom at y - r and a uniform law up to y + 2 r attain that.
    """
    bounds = np.array([np.zeros(len(y)), np.maximum(piece.end - y, 0)])
    if not piece.h:
        bounds[1] = scarf(0.0, piece.s, (piece.start, piece.end), y)
        bounds[0] = np.maximum(-y, 0)
    if not piece.h and 0 < piece.s < 1e11:
        root, side = np.sqrt(piece.s + y * y), np.where(y < 0, -1, 1)
        formula = np.maximum(-y, 0) + 4 / 9 * piece.s / (root + np.abs(y))
        mode, far = y - side * root, y + 2 * side * root
        fits = (piece.first_mode <= mode) & (mode <= piece.last_mode)
        fits &= (piece.start <= far) & (far <= piece.end)
        bounds = np.where(fits, formula, [bounds[0], np.minimum(bounds[1], formula)])
    _search_modes(piece, y, bounds, precision if len(y) == 1 else max(precision, _ROUGH))
    return np.array([bounds.min(axis=0), bounds[1]])


def _search_modes(piece: Piece, y: Floats, bounds: Floats, precision: float) -> None:
    """Search the modes by branch and bound.

    Single ones raise bounds[0], and ranges lower bounds[1].
    """
    allowed = precision * np.maximum(np.minimum(bounds[1], np.maximum(bounds[1] + y, 0.1)), 1e-3)
    owner = np.flatnonzero(bounds[1] - bounds[0] > allowed)
    proven = bounds[0].copy()
    proven[bounds[1] - bounds[0] <= allowed] = np.inf
    ends = np.sinh(
        np.linspace(math.asinh(piece.first_mode), math.asinh(piece.last_mode), _FIRST_RANGES + 1)
    )
    ends[[0, -1]] = piece.first_mode, piece.last_mode
    ends = np.unique(ends) if piece.first_mode < piece.last_mode else ends[[0, -1]]
    cuts, known = np.repeat(ends[:, None], len(owner), axis=1), bounds[1, owner]
    for round_ in range(_MOST_ROUNDS):
        if not owner.size:
            break
        singles = np.tile(owner, len(cuts))
        found = _solved(piece, y, singles, cuts.ravel(), cuts.ravel(), bounds[0], allowed)
        np.maximum.at(bounds[0], singles, found[0])
        allowed = precision * np.maximum(
            np.minimum(bounds[0], np.maximum(bounds[0] + y, 0.1)), 1e-3
        )
        owner, first, last = np.tile(owner, len(cuts) - 1), cuts[:-1].ravel(), cuts[1:].ravel()
        found = _solved(piece, y, owner, first, last, bounds[0], allowed)
        known = np.minimum(np.tile(known, len(cuts) - 1), found[1])
        splits = (known > (bounds[0] + allowed)[owner]) & (
            last - first > 1e-9 * (1 + np.abs(first))
        )
        splits &= splits.sum() < _MOST_RANGES and round_ < _MOST_ROUNDS - 1
        np.maximum.at(proven, owner[~splits], known[~splits])
        owner, known, cuts = (
            owner[splits],
            known[splits],
            np.linspace(first[splits], last[splits], 5),
        )
    bounds[1] = np.minimum(bounds[1], np.maximum(proven, bounds[0]))


def _solved(
    piece: Piece,
    y: Floats,
    owner: Indices,
    first: Floats,
    last: Floats,
    best: Floats,
    allowed: Floats,
) -> Floats:
    """Return bounds for each range of modes; minus infinity where no member has such a mode."""
    fields = y[owner], y[owner], first, last, piece.start, piece.end, piece.h, piece.s
    problems, found = Problems(*np.broadcast_arrays(*fields)), np.full((2, len(owner)), -np.inf)
    waiting = np.flatnonzero(problems.narrowest_member()[2])
    simplex = _ShortageSimplex(problems.part(waiting), -1)
    simplex.lower = np.full(len(waiting), -np.inf)
    for _ in range(_MOST_STEPS):
        if not waiting.size:
            break
        simplex.step()
        found[:, waiting] = lower, upper = -simplex.upper, -simplex.lower
        is_open = (upper - lower > allowed[owner[waiting]] / 4) & (upper > best[owner[waiting]])
        waiting = waiting[is_open]
        simplex.keep(is_open)
    return found


class _ShortageSimplex(Simplex):
    """Its cost is minus the shortage past `lo`."""

    def _cost_of(self, left: Floats, right: Floats) -> Floats:
        y = self.problems.lo
        partly = np.maximum(right - y, 0) ** 2 / (2 * np.maximum(right - left, 1e-100))
        return -np.where(left >= y, (left + right) / 2 - y, partly)

    def _likely_columns(self) -> list[tuple[Floats, Floats]]:
        p, width = self.problems, 3 * np.hypot(1, self.problems.lo)
        return [
            (p.last_mode, np.minimum(p.last_mode + width, p.end)),
            (np.maximum(p.first_mode - width, p.start), p.first_mode),
        ]

    def _cheapest(self, slope: Floats, curve: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the cheapest column for these multipliers.

        A uniform's cost changes its form where it reaches y. Axes: stretch, side, problem.
        """
        problems = self.problems
        y, first, last = problems.lo, problems.first_mode, problems.last_mode
        mode = np.array([last, -first])  # the left side is mirrored
        widest = np.array([problems.end, -problems.start]) - mode
        to_y = np.array([y, -y]) - mode
        cuts = np.maximum([0 * mode, np.clip(to_y, 0, widest), widest], 0)
        cuts = np.maximum(cuts, np.minimum(cuts[-1], 1e-11 * (1 + np.abs(mode))) + 1e-100)
        b = np.array([0 * mode, -(np.maximum(to_y, 0) ** 2) / 2])
        own_slope = np.array([[0, 0.5], [-0.5, 0]])[:, :, None]
        p = np.array([slope, -slope]) / 2 + curve * mode + own_slope
        width = best_widths(cuts, b, p, curve, steps=12)
        atoms = np.clip(np.array([-slope, 1 - slope]) / (2 * curve + 1e-40), first, last)
        left = np.vstack([last, last, first - width[:, 1], atoms])
        right = np.vstack([last + width[:, 0], first, first, atoms])
        values = self._cost_of(left, right) + slope * (left + right) / 2
        values += curve * self._second(left, right)
        best = values.argmin(axis=0), np.arange(len(slope))
        return values[best], left[best], right[best]
