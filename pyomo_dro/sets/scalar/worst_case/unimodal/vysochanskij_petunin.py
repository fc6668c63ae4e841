"""Under one peak, wherever it is, Chebyshev's risk c shrinks to max(4 c / 9, (4 c - 1) / 3).

Up to a risk of 1/6, the worst law of the window u -+ R has an atom at u, and is uniform from there
to u -+ 1.5 R. If that law is a member, the bound is exact.
"""

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.sets.scalar.worst_case.moments.closed_form import chebyshev_windows
from pyomo_dro.sets.scalar.worst_case.unimodal.piece import Piece

_NOWHERE = 1e12


def corners(piece: Piece, risk: float, tolerance: float, outer: bool) -> Floats | None:
    """Return rows x- and x+ of the convex boundary of this risk; None unless it is exact."""
    if risk > 1 / 6:
        return None
    u, radius = chebyshev_windows(piece.h, piece.s, 1 - 2.25 * risk, tolerance, outer)
    has_modes = piece.first_mode <= u[0] and u[-1] <= piece.last_mode
    fits = u[-1] + 1.5 * radius[-1] <= min(-piece.start, piece.end)
    return np.array([u - radius, u + radius]) if has_modes and fits else None


def lower_bound(piece: Piece, sign: int, lo: Floats, hi: Floats) -> tuple[Floats, Flags]:
    """Return a bound on sign * P([lo, hi]), and whether it is exact."""
    h, s = piece.h, piece.s
    if not h * h < s < _NOWHERE:
        return np.full(len(lo), min(sign, 0.0)), np.zeros(len(lo), dtype=bool)
    if sign > 0:
        below = np.where(lo > piece.start, lo, -_NOWHERE)
        above = np.where(hi < piece.end, hi, _NOWHERE)
        start, end = np.full(len(lo), piece.start), np.full(len(lo), piece.end)
    else:  # the window is at most as likely as the tail that it starts
        below, above = np.where(lo > 0, -_NOWHERE, hi), np.where(lo > 0, lo, _NOWHERE)
        start, end = np.maximum(lo, piece.start), np.minimum(hi, piece.end)
    # The best u is the window's middle, or Cantelli's for the nearer end.
    cantelli = np.minimum(h - (s - h * h) / np.maximum(np.minimum(above, -below) - h, 1e-9), 0)
    middle = (below + above) / 2
    u = np.where(middle < 0, np.maximum(cantelli, middle), np.minimum(-cantelli, middle))
    radius = np.maximum(np.minimum(u - below, above - u), 1e-9)
    chebyshev = (s + 2 * h * np.abs(u) + u * u) / radius**2 * (1 + 1e-12)
    risk = np.minimum(np.maximum(4 * chebyshev / 9, (4 * chebyshev - 1) / 3), 1)
    is_exact = (risk <= 1 / 6) & (piece.first_mode <= u) & (u <= piece.last_mode)
    is_exact &= (u - below > radius * (1 + 1e-6)) | (u - 1.5 * radius >= start)
    is_exact &= (above - u > radius * (1 + 1e-6)) | (u + 1.5 * radius <= end)
    return max(sign, 0) - risk, is_exact
