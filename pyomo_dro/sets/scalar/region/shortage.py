"""The worst expected shortage of some terms past y: a convex curve that falls as y rises.

For an upper end, y is x+. For a lower end, y is -x-, and `side` is -1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.scalar.region.polygons.convex import lower_hull
from pyomo_dro.sets.scalar.region.scale import scale_of
from pyomo_dro.sets.scalar.worst_case.cache import kept_with_family
from pyomo_dro.sets.scalar.worst_case.family import Family, Term

_CURVE_SPREADS = np.sinh(np.linspace(-7.6, 7.6, 257))  # chords reach a thousand spreads out
_SEARCH_SPREADS = np.sinh(np.linspace(-23.7, 23.7, 33))
_FARTHEST_BREAK = 1e6  # in spreads
_FINEST_LP_TOLERANCE = 2e-5
_PRECISION = 1e-7
_MOST_HALVINGS = 30


class Chords(NamedTuple):
    """A convex polyline. It is flat past its last corner, and a ray before its first."""

    y: Floats
    value: Floats
    steepest: float  # how fast that ray falls


def shortage_of(
    terms: Sequence[Term], side: int, y: Floats, precision: float = _PRECISION
) -> Floats:
    """Return rows of lower and upper bounds on the weighted sum of shortages."""
    deadline.check()
    return sum(
        (a * family.shortage(side, y, precision) for a, family in terms), np.zeros((2, len(y)))
    )


@kept_with_family(16)
def shortage_chords(
    terms: tuple[Term, ...], side: int, tolerance: float, optimistic: bool
) -> Chords:
    """Return chords over the curve, or under it if `optimistic`, by this share of its bend."""
    scale, weight = scale_of(terms), sum(term.weight for term in terms)
    tolerance = tolerance if scale.is_exact else max(tolerance, _FINEST_LP_TOLERANCE)
    breaks = side * np.concatenate([family.breaks for _, family in terms])
    breaks = breaks[np.abs(breaks - side * scale.centre) < _FARTHEST_BREAK * scale.spread]
    y = np.union1d(_around(terms, side, _CURVE_SPREADS[:: 1 if scale.is_exact else 8]), breaks)
    y = y[np.r_[True, np.diff(y) > 1e-9 * scale.spread]]
    points = np.vstack([y, shortage_of(terms, side, y, tolerance / 8)])  # y, lower and upper
    asymptote, usual = points[2, 0] + weight * y[0], weight * scale.spread / 10

    def allowed(y: Floats, value: Floats) -> Floats:
        """Far out, where next to nothing is short, it is twenty times the share."""
        height = np.minimum(value, value + weight * y - asymptote)
        return tolerance * np.maximum(
            np.maximum(height, 1e-3 * usual), np.minimum(20 * value, usual)
        )

    left, right, done = points[:, :-1], points[:, 1:], []
    for round_ in range(_MOST_HALVINGS):
        y = (left[0] + right[0]) / 2
        middle = np.vstack([y, shortage_of(terms, side, y, tolerance / 8)])
        # A chord misses a convex curve by at most twice what it does in the middle.
        miss = np.maximum((left[2] + right[2]) / 2 - middle[1], 0)
        doubt = np.max([point[2] - point[1] for point in (left, middle, right)], axis=0)
        is_rough = miss > allowed(y, middle[2]) / 2 + 2 * doubt + 4 * weight * np.spacing(np.abs(y))
        is_rough &= round_ < _MOST_HALVINGS - 1
        done.append(np.vstack([left, middle, right, 2 * miss])[:, ~is_rough])
        if not is_rough.any():
            break
        middle = middle[:, is_rough]
        left, right = (
            np.hstack([left[:, is_rough], middle]),
            np.hstack([middle, right[:, is_rough]]),
        )
    cells = np.hstack(done)  # rows: y, lower, upper at the left, middle and right; the miss
    cells = cells[:, np.argsort(cells[0])]
    if optimistic:
        return _under(terms, side, cells)
    y = np.r_[cells[[0, 3]].T.ravel(), cells[6, -1]]  # each cell's left end and middle
    value = np.r_[cells[[2, 5]].T.ravel(), cells[8, -1]]
    kept = _few_corners(y, value, 0.9 * allowed(y, value))
    return _convex(y[kept], value[kept], weight)


def _few_corners(y: Floats, value: Floats, allowed: Floats) -> Indices:
    """Pick points whose chords pass the others closely enough, starting evenly by the bend."""
    widths = np.diff(y)
    bend = np.maximum(np.diff(np.diff(value) / widths), 0) * (widths[1:] + widths[:-1]) / 16
    count = np.r_[0, np.cumsum(np.minimum(np.sqrt(bend / allowed[1:-1]), 1))]
    kept = np.unique(np.r_[0, np.searchsorted(count, np.arange(0.85, count[-1], 0.85)), len(y) - 1])
    while (excess := (np.interp(y, y[kept], value[kept]) - value) / allowed).max() > 1:
        worst = np.repeat(np.maximum.reduceat(excess, kept[:-1]), np.diff(kept))
        kept = np.union1d(kept, np.flatnonzero((excess[:-1] == worst) & (worst > 1)))
    return kept


def _under(terms: Sequence[Term], side: int, cells: Floats) -> Chords:
    """Lower each corner by what its two chords may miss. Secants go on past both ends."""
    y, lower, upper = np.c_[cells[:3], cells[6:9, -1]]
    value = np.maximum(upper - np.maximum(np.r_[cells[9], 0], np.r_[0, cells[9]]), 0)
    value = np.minimum(value, lower)
    spread = scale_of(terms).spread
    floor = min(
        shortage_of(terms, side, _around(terms, side, _SEARCH_SPREADS)[-1:])[0, 0], value[-1]
    )
    last_slope = max((upper[-2] - lower[-1]) / (y[-1] - y[-2]), 1e-300)
    run = np.clip((value[-1] - floor) / last_slope, 1e-6 * spread, 1e4 * spread)
    steepest = (lower[0] - upper[1]) / (y[1] - y[0])
    return _convex(np.r_[y, y[-1] + run], np.r_[value, floor], max(steepest, 0.0))


def _convex(y: Floats, value: Floats, steepest: float) -> Chords:
    y, value = lower_hull(np.array([y, value])[:, : np.argmin(value) + 1])
    first = int(np.sum(-np.diff(value) >= steepest * np.diff(y)))
    return Chords(y[first:], value[first:], steepest)


def shortage_limit(
    terms: Sequence[Term], side: int, most: float, optimistic: bool = False
) -> float:
    """Return the least y whose shortage is at most `most`, rounded up unless `optimistic`.

    It is infinite if there is none.
    """
    y = np.union1d(
        _around(terms, side, _SEARCH_SPREADS), [side * f.support[side > 0] for _, f in terms]
    )
    y, scale = y[np.isfinite(y)], scale_of(terms)
    value = shortage_of(terms, side, y)[int(not optimistic)]
    if not (value <= most).any():
        return math.inf
    if value[0] <= most:
        return float(y[0] - (most - value[0]) / sum(term.weight for term in terms))
    while True:
        first = int(np.argmax(value <= most))
        (low, high), (above, below) = y[first - 1 : first + 1], value[first - 1 : first + 1]
        if high - low <= max(max(1e-10, scale.precision / 100) * scale.spread, 32 * math.ulp(high)):
            return float(
                low if optimistic else high - (high - low) * (most - below) / (above - below)
            )
        y = np.linspace(low, high, 17)
        value = np.r_[above, shortage_of(terms, side, y[1:-1])[int(not optimistic)], below]


def greatest_mean(family: Family, side: int) -> float:
    """Return the greatest mean of side * t.

    It is at most y plus the shortage past y, and that is tight far down.
    """
    terms, start = [Term(1.0, family)], side * family.support[side < 0]
    y = np.maximum(_around(terms, side, -np.geomspace(1e6, 10, 6)), start)
    return float((y + shortage_of(terms, side, y)[1]).min())


def conditional_value_at_risk(family: Family, level: float, side: int = 1) -> float:
    """Return the worst CVaR of side * t.

    It is the least y + shortage / (1 - level) (Rockafellar and Uryasev, 2000).
    """
    end = side * family.support[side > 0]
    if level == 1:
        return end
    terms, least = [Term(1 / (1 - level), family)], math.inf
    y, spread = _around(terms, side, _SEARCH_SPREADS[6:-6]), scale_of(terms).spread
    while True:
        value = y + shortage_of(terms, side, y)[1]  # any y is safe
        best, least = int(np.argmin(value)), min(least, float(value.min()))
        low, high = y[max(best - 1, 0)], y[min(best + 1, len(y) - 1)]
        finest = max(1e-12, family.precision / 10) * spread
        if math.isinf(least) or high - low <= max(finest, 32 * math.ulp(high)):
            least = min(least, y[best] + shortage_of(terms, side, y[best : best + 1])[1, 0])
            return min(float(least), end)
        y = np.linspace(low, high, 13)


def _around(terms: Sequence[Term], side: int, spreads: Floats) -> Floats:
    """Return sorted points at these distances from the mass's middle, and each term's centre."""
    scale = scale_of(terms)
    unit = max(scale.spread, (scale.high - scale.low) / 100)
    centres = [side * family.centre for _, family in terms]
    return np.union1d(side * scale.centre + unit * spreads, centres)
