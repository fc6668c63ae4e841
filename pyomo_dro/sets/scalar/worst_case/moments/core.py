"""Where most of the mass must lie, however wide the support is."""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_dro.sets.scalar.worst_case.bulk import bulk_of
from pyomo_dro.sets.scalar.worst_case.moments.density import MomentTable

Range = tuple[float, float]

_DEVIATIONS = 8
_QUANTILE_LIKE = 20  # so many ends of confidence sets show where the mass lies, as a sample does
_MARKOV_DISTANCES = 16


def core_of(
    support: Range,
    mean: Range | None,
    variance: float | None,
    envelope: MomentTable | None = None,
    limit_ends: Sequence[float] = (),
) -> Range:
    """Return a finite part of the support, on which a grid should be fine.

    Open ends are infinities.
    """
    low, high = support if envelope is None else _bulk(envelope)
    if mean is not None and variance is not None:
        half = (mean[1] - mean[0]) / 2
        distance = half + _DEVIATIONS * math.sqrt(variance + half**2)
        near = max(low, mean[0] + half - distance), min(high, mean[0] + half + distance)
        if near[0] < near[1]:
            return near
    elif mean is not None:
        # By Markov's inequality, a mean near one end keeps the mass near that end.
        above, below = mean[1] - low, high - mean[0]
        if 0 < 100 * above < high - low:
            high = low + _MARKOV_DISTANCES * above
        elif 0 < 100 * below < high - low:
            low = high - _MARKOV_DISTANCES * below
    if not low < high:
        low, high = support
    inner = [t for t in (*limit_ends, *(mean or ())) if low < t < high]
    if math.isinf(high - low) or (limit_ends and envelope is None and inner):
        return _cluster(low, high, inner)
    return low, high


def _bulk(envelope: MomentTable) -> Range:
    """Return the range of all but 1e-9 of the envelope's mass, short of following a heavy tail."""
    first, start, end, last = envelope.quantiles(np.array([1e-9, 0.01])).tolist()
    return max(first, start - 4 * (end - start)), min(last, end + 4 * (end - start))


def _cluster(low: float, high: float, inner: list[float]) -> Range:
    """Return the largest group of known points that no vast gap divides, with some room
    around it."""
    # A lone number has no scale but its own size.
    zero = [0.0] if len(set(inner)) < 2 and low < 0 < high else []
    points = np.unique([t for t in (low, high, *inner, *zero) if math.isfinite(t)])
    if len(points) >= _QUANTILE_LIKE:
        start, end = bulk_of(points)[0]
        points = points[(start <= points) & (points <= end)]
    gaps = np.diff(points)
    usual = np.sort(gaps)[len(gaps) // 4] if gaps.size else 0.0
    groups = np.split(points, np.flatnonzero(gaps > 1e3 * len(points) * usual) + 1)
    start, end = max(groups, key=len)[[0, -1]].tolist()
    room = (end - start) / 4 or abs(start) or 1.0
    return max(low, start - room), min(high, end + room)
