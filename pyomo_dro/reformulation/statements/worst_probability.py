"""The worst probability of one window whose ends are numbers."""

import math

import numpy as np

from pyomo_dro.certificates import TermCertificate
from pyomo_dro.sets.scalar.ambiguity.sets import family_in
from pyomo_dro.sets.scalar.worst_case.family import Family
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.tolerances import SOLVER_MISS


def worst_probability(
    weight: float, outcome: AffineOutcome, lo: float, hi: float, miss: float
) -> tuple[TermCertificate, bool]:
    """Return the least probability, or for a negative weight the greatest; and if lo <= hi."""
    term, noise = outcome.declared_set, 0.0
    if term is None:
        fixed = outcome.fixed()
        term, scale, offset = fixed.law.standardised(fixed.parts, fixed.weights, fixed.shift)
        lo, hi = ((x - offset) / scale for x in ((lo, hi) if scale > 0 else (hi, lo)))
        if term is not fixed.law.as_set or (scale, offset) != (1, 0):
            noise = fixed.noise(miss) / abs(scale)  # its atoms move with the solver's error too
    ambiguity, family = term, family_in(term)
    if not noise:
        lo, hi = (_snapped(x, family, miss) for x in (lo, hi))
    elif weight >= 0:
        lo, hi = lo - noise, hi + noise
    in_order = lo <= hi or lo <= hi + 100 * _noise(hi, family, SOLVER_MISS)
    window = min(lo, hi), hi
    probability = family.worst_probability(-1 if weight < 0 else 1, *window)
    if outcome.declared_set is None and weight >= 0 and probability < 1 and fixed.law.caveat:
        risk = fixed.law.risk_bound(fixed.parts, np.r_[fixed.weights, fixed.shift], *window)
        probability = max(probability, 1 - risk)
    return TermCertificate(weight, ambiguity, probability, window), in_order


def _noise(x: float, family: Family, miss: float) -> float:
    """Return how far a solver may miss x: a share of the core or of x, or the last digits."""
    width = family.core[1] - family.core[0] or abs(x)
    return max(miss * min(max(width, 2 * abs(x)), 100 * width), 4 * math.ulp(x))


def _snapped(x: float, family: Family, miss: float) -> float:
    """Return x, or the jump of the family that it misses by no more than a solver may.

    A solver returns 9.999999999999998 for 10, which matters where an atom may sit on 10.
    """
    jumps = family.jumps
    if not (jumps.size and math.isfinite(x)):
        return x
    after = int(np.searchsorted(jumps, x))
    near = sorted(jumps[max(after - 2, 0) : after + 2].tolist(), key=lambda jump: abs(jump - x))
    # However wide the core, x must be far nearer to this jump than to the next.
    room = 1e-3 * abs(near[1] - x) if len(near) > 1 else math.inf
    allowed = max(min(_noise(x, family, miss), room), 4 * math.ulp(x))
    return near[0] if abs(near[0] - x) <= allowed else x
