"""Bounds on a window that need no LP: from the envelope alone, and from the moments alone."""

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro.worst_case.moments.adversary import Adversary

_LOOSE_MASS = 10


def is_exact(adversary: Adversary) -> bool:
    """Whether `quick_bound` is the true worst case."""
    return not adversary.limits and (adversary.envelope is None or adversary.mean is None)


def quick_bound(
    adversary: Adversary, sign: int, lo: Floats, hi: Floats, inside: Floats | None = None
) -> Floats:
    """A lower bound on sign * P([lo, hi]), for lo <= hi. `inside` is the envelope's mass there."""
    if adversary.envelope is None:
        return _moment_bound(adversary, sign, lo, hi)
    if inside is None:
        inside = adversary.mass_below(hi) - adversary.mass_below(lo)
    outside = adversary.envelope.total * (1 + adversary.slack) - inside
    bound = np.clip(1 - outside, 0, 1) if sign > 0 else -np.clip(inside, 0, 1)
    # The moments alone rarely say more, except under an envelope that is far from binding.
    if adversary.mean is not None and adversary.envelope.total > _LOOSE_MASS:
        return np.maximum(bound, _moment_bound(adversary, sign, lo, hi))
    return bound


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
    """The largest P(d <= below or d >= above): the least of Markov's and Chebyshev's bounds."""
    no_left, no_right = below == -np.inf, above == np.inf
    bound = np.where(no_left & no_right, 0.0, 1.0)
    h, second = adversary.mean_limit, adversary.second_limit
    if h is None:
        return bound
    start, end = adversary.deviation(np.array(adversary.support))
    with np.errstate(divide="ignore", invalid="ignore"):
        bound = np.fmin(bound, np.where(no_left & (above > h), (h - start) / (above - start), 1))
        bound = np.fmin(bound, np.where(no_right & (below < -h), (h + end) / (end - below), 1))
        if second is not None:
            # E (d - u)^2 over the squared distance from u to the nearer tail, at the best u.
            middle = (below + above) / 2
            right = np.maximum(np.minimum(h - (second - h * h) / (above - h), 0), middle)
            left = np.minimum(np.maximum(-h - (second - h * h) / (below + h), 0), middle)
            for u in (left, right):
                distance = np.maximum(np.minimum(u - below, above - u), 0)
                bound = np.fmin(bound, (second + 2 * h * np.abs(u) + u * u) / distance**2)
            # A centre outside the support keeps all mass at a distance.
            nearest = max(start, -end, 0) ** 2
            tail = np.maximum(np.minimum(-below, above), 0) ** 2
            bound = np.fmin(
                bound, np.where(tail > nearest, (second - nearest) / (tail - nearest), 1)
            )
    return np.maximum(bound, 0)
