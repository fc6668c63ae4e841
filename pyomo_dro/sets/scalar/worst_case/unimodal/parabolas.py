"""Windows that a parabola proves for a range of modes, with no LP.

Take q with E q <= risk for all members. A window is safe if no uniform law that ends at the mode
has a larger share outside it than its own mean of q. Here

    q(t) = floor_share * risk + g ((t - u)^2 - k),

where k is the least mean of (t - u)^2 under any such law, and g spends the rest of the risk.

While a window holds the mode, that share is convex in its ends. So a mixture of two parabolas
proves the same mixture of their windows.
"""

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.unimodal.piece import Piece

# Far out, a parabola is as good as the line of Markov's inequality.
_VERTICES = np.r_[-1e5, np.tan(np.linspace(-1, 1, 129)[1:-1] * np.pi / 2), 1e5]
_MANY_RANGES = 100  # with more, every other vertex is left out
_ROUNDING = 1e-9


class Parabolas:
    """For the modes from `first` to `last`. Axes: range of modes, vertex u."""

    def __init__(
        self, piece: Piece, first: Floats, last: Floats, risk: float, floor_share: float
    ) -> None:
        self._first, self._last = first, last = first[:, None], last[:, None]
        # The best vertex follows the mean and the deviation of Khinchine's Z.
        mode = (first + last) / 2
        vertices = _VERTICES[:: 1 + (len(mode) > _MANY_RANGES)]
        self._u = u = -mode / 3 + np.sqrt(np.maximum(piece.s - mode**2 / 3, 0.01)) * vertices
        if piece.h:  # E q has a kink at u = 0
            u[np.arange(len(u)), np.abs(u).argmin(axis=1)] = 0
        a = np.clip(0, first - u, last - u)
        b = np.clip(-a / 2, piece.start - u, piece.end - u)
        self._k = k = (a * a + a * b + b * b) / 3 - 1e-14 * u * u
        expected = np.maximum(piece.s + 2 * piece.h * np.abs(u) + u * u - k, 0) + 1e-12
        self._floor, self._g = floor_share * risk, (1 - floor_share) * risk / expected
        root = np.sqrt((1 - self._floor) / self._g + np.maximum(k, 0))  # q(u -+ root) = 1
        self._lo = first - self._distance(u - first, np.minimum(root, u - piece.start))
        self._hi = last + self._distance(last - u, np.minimum(root, piece.end - u))

    def radii(self, middles: Floats) -> Floats:
        """Return, for each range, the least half length around each middle.

        The window holds the range.
        """
        order = np.argsort(-self._lo, axis=1)
        los, his = (np.take_along_axis(end, order, axis=1) for end in (self._lo, self._hi))
        is_least = np.ones(los.shape, dtype=bool)
        is_least[:, 1:] = his[:, 1:] < np.minimum.accumulate(his[:, :-1], axis=1)
        pairs = zip((los + his) / 2, (his - los) / 2, is_least, strict=True)
        chords = [np.interp(middles, x[kept][::-1], y[kept][::-1]) for x, y, kept in pairs]
        limits = np.maximum(his.min(axis=1)[:, None] - middles, middles - los[:, :1])
        return np.maximum(np.array(chords), limits)

    def distances_across(self) -> Floats:
        """Return, for single modes, the least x+ if x- is that mode, and the least -x- if x+ is.

        Such a window is safe for all modes past that end too.
        """
        return np.array([self._across(side) for side in (-1, 1)])

    def _across(self, side: int) -> Floats:
        """Return how far one end must lie from the mode, if the other end is on it.

        q >= 1 from the mode outwards is linear in q, so the best q mixes two neighbours.
        """
        offset = side * (self._first - self._u)
        excess = self._floor + self._g * (offset * offset - self._k) - 1 - _ROUNDING
        across = -self._lo if side > 0 else self._hi
        meets, rises = excess >= 0, offset >= 0
        least = np.where(meets & rises, across, np.inf).min(axis=1)
        row, k = np.nonzero((meets[:, :-1] != meets[:, 1:]) & rises[:, :-1] & rises[:, 1:])
        share = excess[row, k] / (excess[row, k] - excess[row, k + 1])
        np.minimum.at(least, row, (1 - share) * across[row, k] + share * across[row, k + 1])
        return least

    def _distance(self, a: Floats, b: Floats) -> Floats:
        """Return how far an end lies from the mode: the integral of 1 - q, from u + a out to
        u + b."""
        mean = self._floor + self._g * ((a * a + a * b + b * b) / 3 - self._k)
        return np.maximum(b - a, 0) * np.maximum(1 - mean, 0) * (1 + _ROUNDING)
