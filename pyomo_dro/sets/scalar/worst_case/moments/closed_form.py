"""Bounds on a window that need no LP: from the envelope, the moments or the tails alone."""

import itertools
import math
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary

_LOOSE_MASS = 10


def is_exact(adversary: Adversary) -> bool:
    """Return whether `quick_bound` is the true worst case."""
    if adversary.limits:
        return _has_only_tails(adversary)
    return adversary.envelope is None or adversary.mean is None


def _has_only_tails(adversary: Adversary) -> bool:
    is_bare = adversary.envelope is None and adversary.mean is None
    return is_bare and bool(adversary.limits) and adversary.tail_limits is not None


def quick_bound(
    adversary: Adversary, sign: int, lo: Floats, hi: Floats, below: Floats | None = None
) -> Floats:
    """Return a lower bound on sign * P([lo, hi]), for lo <= hi.

    `below` is the envelope's mass to each.
    """
    envelope = adversary.envelope
    if envelope is None:
        return (_tail_bound if _has_only_tails(adversary) else _moment_bound)(
            adversary, sign, lo, hi
        )
    if below is None:
        below = np.array([envelope.mass_below(lo), envelope.mass_below(hi)])
    if sign > 0:
        bound = np.clip(1 - envelope.mass_outside(*below) * (1 + adversary.slack), 0, 1)
    else:
        bound = -np.clip((below[1] - below[0]) * (1 + adversary.slack), 0, 1)
    # The moments alone rarely say more, except under an envelope that is far from binding.
    if adversary.mean is not None and envelope.total > _LOOSE_MASS:
        return np.maximum(bound, _moment_bound(adversary, sign, lo, hi))
    return bound


def chebyshev_corners(
    adversary: Adversary, level: float, tolerance: float, outer: bool
) -> Floats | None:
    """Return the windows of this probability, if a mean and a variance are all that limits them."""
    h, second, risk = adversary.mean_limit, adversary.second_limit, 1 - level
    is_plain = adversary.envelope is None and not adversary.limits and 0 < risk < 1
    if not is_plain or h is None or second is None or second <= h * h:
        return None
    u, radius = chebyshev_windows(h, second, level, tolerance, outer)
    # A near end of the support allows more, by itself or through Markov's inequality.
    nearest = min(adversary.centre - adversary.support[0], adversary.support[1] - adversary.centre)
    nearest /= adversary.scale
    if nearest <= radius[-1] + u[-1] or (h + nearest) / risk - nearest < radius[-1] - u[-1]:
        return None
    return adversary.centre + adversary.scale * np.array([u - radius, u + radius])


def chebyshev_windows(
    h: float, second: float, level: float, tolerance: float, outer: bool
) -> Floats:
    """Return rows of middles u and half lengths R, for |E d| <= h and E d^2 <= second = h^2 + v.

    For any u, Chebyshev's inequality backs the window u -+ R(u), with risk r = 1 - level and
    R(u)^2 = ((|u| + h)^2 + v) / r. No other window is feasible, and R is convex; so is the region.
    """
    risk = 1 - level
    deviation = math.sqrt(second - h * h)
    last = max(deviation * math.sqrt(risk / level), h)  # |u| + h, where an end is at its least
    # With |u| + h = deviation * sinh(w), a chord over dw misses by about dw^2 / 10 of a half
    # length, and by more at a high risk, where an end comes near the mean.
    first_w, last_w = math.asinh(h / deviation), math.asinh(last / deviation)
    chords = math.ceil((last_w - first_w) / math.sqrt(10 * tolerance * (1 - 0.9 * math.sqrt(risk))))
    w = [first_w + (last_w - first_w) * k / max(chords, 1) for k in range(chords + 1)]
    points = [(x, deviation) for x in w]
    if outer and chords:  # where the tangents at two neighbours meet
        nearer = deviation / math.cosh((w[1] - w[0]) / 2)
        points[1:-1] = [((a + b) / 2, nearer) for a, b in itertools.pairwise(w)]
    rounding = 1 - 1e-11 if outer else 1 + 1e-14
    shifts = [0.0, *(size * math.sinh(x) - h for x, size in points[1:])]
    radii = [size * math.cosh(x) / math.sqrt(risk) * rounding for x, size in points]
    return np.array([[-x for x in shifts[:0:-1]] + shifts, radii[:0:-1] + radii])


def moment_quantile(adversary: Adversary, level: Any, side: int) -> Any:
    """Return `Family.quantile_formula` for moments.

    For one mean, it is the least of Cantelli's bound, Markov's, and the support's end.
    """
    mean, variance = adversary.mean, adversary.variance
    if adversary.envelope or adversary.limits or not mean or mean[0] < mean[1]:
        return None
    start, end = sorted(side * (t - mean[0]) for t in adversary.open_support)
    odds = abs(level) / (abs(1 - level) + 1e-30)
    bounds = [] if variance is None else [math.sqrt(variance) * odds**0.5]
    if start > -math.inf:
        bounds.append(-start * odds)
    if not bounds:
        return None
    least = bounds[0]  # min(a, b) is written as a b / max(a, b), which loses no digit
    for bound in bounds[1:] + [end] * (end < math.inf):
        least = least * bound / ((least + bound + abs(least - bound)) / 2 + 1e-300)
    return side * mean[0] + least


def _tail_bound(adversary: Adversary, sign: int, lo: Floats, hi: Floats) -> Floats:
    """Return a lower bound on sign * P([lo, hi]) from the limits on the distribution function.

    P is a difference of the distribution function, which can be at either limit at each end.
    """
    assert adversary.tail_limits is not None
    least, most = adversary.tail_limits
    # Zones -1 and `zone_count` lie beside the support. Only a break is wholly inside at an end.
    first, last = adversary.zone_of_point(lo), adversary.zone_of_point(hi)
    if sign > 0:
        start, stop = first + first % 2, last + 1 - last % 2
        return np.maximum(least.take(stop, mode="clip") - most.take(start, mode="clip"), 0)
    return np.minimum(least.take(first, mode="clip") - most.take(last + 1, mode="clip"), 0)


def _moment_bound(adversary: Adversary, sign: int, lo: Floats, hi: Floats) -> Floats:
    start, end = adversary.support
    d_lo, d_hi = adversary.deviation(lo), adversary.deviation(hi)
    if sign > 0:
        below, above = np.where(lo > start, d_lo, -np.inf), np.where(hi < end, d_hi, np.inf)
        return 1 - _most_outside(adversary, below, above)
    # The window is as likely as the tail that it starts, seen from the centre.
    after_centre = d_lo > 0
    below, above = np.where(after_centre, -np.inf, d_hi), np.where(after_centre, d_lo, np.inf)
    return np.where((lo > end) | (hi < start), 0.0, -_most_outside(adversary, below, above))


def _most_outside(adversary: Adversary, below: Floats, above: Floats) -> Floats:
    """Return the largest P(d <= below or d >= above): the least of Markov's and Chebyshev's
    bounds."""
    no_left, no_right = below == -np.inf, above == np.inf
    bound = np.where(no_left & no_right, 0.0, 1.0)
    h, second = adversary.mean_limit, adversary.second_limit
    if h is None:
        return bound
    start, end = ((t - adversary.centre) / adversary.scale for t in adversary.support)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if no_left.any():
            markov = (h - start) / (above - start)
            bound = np.fmin(bound, np.where(no_left & (above > h), markov, 1))
        if no_right.any():
            markov = (h + end) / (end - below)
            bound = np.fmin(bound, np.where(no_right & (below < -h), markov, 1))
        if second is not None:
            # E (d - u)^2 over the squared distance from u to the nearer tail, at the best u.
            middle = (below + above) / 2
            right = np.maximum(np.minimum(h - (second - h * h) / (above - h), 0), middle)
            left = np.minimum(np.maximum(-h - (second - h * h) / (below + h), 0), middle)
            for u in (left, right):
                distance = np.maximum(np.minimum(u - below, above - u), 0)
                bound = np.fmin(bound, (second + 2 * h * np.abs(u) + u * u) / distance**2)
        if second is not None and (nearest := max(start, -end, 0) ** 2):
            # A centre outside the support keeps all mass at a distance.
            tail = np.maximum(np.minimum(-below, above), 0) ** 2
            bound = np.fmin(
                bound, np.where(tail > nearest, (second - nearest) / (tail - nearest), 1)
            )
    return np.maximum(bound, 0)
