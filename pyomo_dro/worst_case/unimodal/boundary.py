"""The least windows of a probability under one peak, with no LP, where they form a convex set.

Take a parabola q with E q <= risk for all members. A window is safe if no uniform law that ends at
the mode has a larger share outside it than its own mean of q. Each such share is convex in the ends
of a window that holds the mode. So these windows form a convex set, and chords between them are safe.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro.worst_case.moments.closed_form import chebyshev_windows
from pyomo_dro.worst_case.unimodal.piece import Piece

_MODE_RANGES = 32
_PLACES = 200  # along the boundary, before it is thinned
_LIFT = 0.05  # of the risk
# Where the parabola has its vertex. Far out, it is as good as the line of Markov's inequality.
_VERTICES = np.r_[-1e5, np.tan(np.linspace(-1, 1, 129)[1:-1] * np.pi / 2), 1e5]


def unimodal_corners(
    pieces: Sequence[Piece], spread: float, level: float, tolerance: float, outer: bool
) -> Floats | None:
    """See `Family.convex_boundary`. None where these formulas would give away more."""
    risk = 1 - level
    if not 1e-9 < risk < 0.5 or any(not piece.h**2 < piece.s < 1e6 for piece in pieces):
        return None
    first, *others = pieces
    corners = None if others else _vysochanskij_petunin(first, risk, tolerance, outer)
    if corners is None and not outer:
        corners = _for_all_modes(pieces, spread, risk, tolerance)
    return None if corners is None else first.centre + spread * corners


def _vysochanskij_petunin(
    piece: Piece, risk: float, tolerance: float, outer: bool
) -> Floats | None:
    """For any mode and a risk of at most 1/6, Chebyshev's windows for 9/4 of that risk will do.

    The worst law of u -+ R has an atom at u, and is uniform from there to u -+ 1.5 R.
    """
    if risk > 1 / 6:
        return None
    u, radius = chebyshev_windows(piece.h, piece.s, 1 - 2.25 * risk, tolerance, outer)
    reach = u[-1] + 1.5 * radius[-1]
    is_member = piece.first_mode <= u[0] and u[-1] <= piece.last_mode
    is_member &= piece.start <= -reach and reach <= piece.end
    return np.array([u - radius, u + radius]) if is_member else None


def _for_all_modes(
    pieces: Sequence[Piece], spread: float, risk: float, tolerance: float
) -> Floats | None:
    """The windows that are safe for each of many ranges of modes, around the first centre."""
    ranges, singles, lifted, modes = [], [], [], []
    for piece in pieces:
        shift = (piece.centre - pieces[0].centre) / spread
        count = _MODE_RANGES if piece.last_mode > piece.first_mode else 1
        # A range loses most where the worst mode is an end of the interval, so cuts crowd there.
        along = np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2
        cuts = piece.first_mode + (piece.last_mode - piece.first_mode) * along
        cuts[-1] = piece.last_mode
        ranges.append(shift + _windows(piece, cuts[:-1], cuts[1:], risk))
        singles.append(shift + _windows(piece, cuts[::2], cuts[::2], risk))
        lifted.append(shift + _windows(piece, cuts[::2], cuts[::2], risk, _LIFT))
        modes += [shift + piece.first_mode, shift + piece.last_mode]
    safe = np.hstack(ranges)
    most_lo, least_hi = safe[0].max(axis=1).min(), safe[1].min(axis=1).max()
    if not most_lo < min(modes) - 1e-3 < max(modes) + 1e-3 < least_hi:
        return None  # a window need not hold every mode, and the region need not be convex

    # Past its ends, the boundary runs along an axis.
    middle = np.linspace(-1, 1, _PLACES) * (least_hi - most_lo) + (least_hi + most_lo) / 2
    radius = _radii(safe, middle).max(axis=0)
    first = np.flatnonzero(middle + radius <= least_hi + 1e-4 * radius).max(initial=0)
    last = np.flatnonzero(middle - radius >= most_lo - 1e-4 * radius).min(initial=_PLACES - 1)
    middle = np.linspace(middle[first], middle[last], _PLACES)
    radius = _radii(safe, middle).max(axis=0)

    # The radius is convex in the lift, so a small one shows the most that any could gain.
    single = _radii(np.hstack(singles), middle)
    gain = np.maximum(single - _radii(np.hstack(lifted), middle), 0) / _LIFT
    if (radius - (single - gain).max(axis=0) > tolerance / 2 * radius).any():
        return None
    kept = _thinned(middle, radius, tolerance / 4 * min(-most_lo, least_hi))
    return np.array([middle - radius, middle + radius])[:, kept]


def _windows(piece: Piece, first: Floats, last: Floats, risk: float, lift: float = 0.0) -> Floats:
    """Safe windows for modes from `first` to `last`. Axes: x- or x+, range of modes, vertex.

    q(t) = lift * risk + g ((t - u)^2 - k), where k is the least mean of (t - u)^2 under any of these
    uniform laws, and g spends the rest of the risk. x+ is the most of y - (integral of q from the
    mode to y), which is at q(y) = 1 or an end; x- likewise.
    """
    first, last = first[:, None], last[:, None]
    mode = (first + last) / 2
    # Khinchine's Z has a third less variance at each step from the mean; this grid follows it.
    scale = np.sqrt(np.maximum(piece.s - mode**2 / 3, 0.01))
    u = -mode / 3 + scale * _VERTICES
    if piece.h:  # E q has a kink at u = 0
        u[np.arange(len(u)), np.abs(u).argmin(axis=1)] = 0
    a = np.clip(0, first - u, last - u)
    b = np.clip(-a / 2, piece.start - u, piece.end - u)
    k = (a * a + a * b + b * b) / 3 - 1e-14 * u * u
    expected = np.maximum(piece.s + 2 * piece.h * np.abs(u) + u * u - k, 0) + 1e-12
    floor, g = lift * risk, (1 - lift) * risk / expected
    root = np.sqrt((1 - floor) / g + np.maximum(k, 0))

    def distance(a: Floats, b: Floats) -> Floats:
        """The integral of 1 - q from u + a up to u + b, if that is a gain."""
        gain = (b - a) * (1 - floor - g * ((a * a + a * b + b * b) / 3 - k))
        return np.where(b > a, np.maximum(gain, 0), 0) * (1 + 1e-9)

    below = distance(u - first, np.minimum(root, u - piece.start))
    above = distance(last - u, np.minimum(root, piece.end - u))
    return np.array([first - below, last + above])


def _radii(windows: Floats, middle: Floats) -> Floats:
    """For each range of modes, the least half length around each middle that chords can prove."""
    found = []
    for lo, hi in windows.transpose(1, 0, 2):
        order = np.lexsort([hi, -lo])
        lo, hi = lo[order], hi[order]
        least = np.r_[True, hi[1:] < np.minimum.accumulate(hi[:-1])]
        lo, hi = lo[least][::-1], hi[least][::-1]
        chord = np.interp(middle, (lo + hi) / 2, (hi - lo) / 2)
        found.append(np.maximum(chord, np.maximum(hi[0] - middle, middle - lo[-1])))
    return np.array(found)


def _thinned(x: Floats, y: Floats, tolerance: float) -> list[int]:
    """Few points of a convex curve, whose chords stay within the tolerance."""
    kept = [0, len(x) - 1]
    while (excess := np.interp(x, x[kept], y[kept]) - y).max() > tolerance:
        kept = sorted([*kept, int(excess.argmax())])
    return kept
