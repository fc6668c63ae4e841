"""The true worst case of one window: an LP on a grid that grows where the dual points."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.family import Distribution, as_probability
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary
from pyomo_dro.sets.scalar.worst_case.moments.closed_form import is_exact, quick_bound
from pyomo_dro.sets.scalar.worst_case.moments.duality import Dual
from pyomo_dro.sets.scalar.worst_case.moments.member_lp import Answer, MemberLP

_ROUNDS = 40
_PRECISION = 1e-9


def worst_distribution(adversary: Adversary, sign: int, lo: float, hi: float) -> Distribution:
    _, lp, answer = _converge(adversary, sign, lo, hi)
    used = answer.mass > 1e-14
    mass, columns = answer.mass[used], lp.columns
    ends = [
        float(t) for t in (lo, hi, *adversary.core, *adversary.finite_breaks) if math.isfinite(t)
    ]
    room = adversary.scale if adversary.mean is None else adversary.scale * adversary.horizon
    # Mass that escapes through an open end is shown at a distance.
    left, right = np.clip(
        [columns.left[used], columns.right[used]], np.min(ends) - room, np.max(ends) + room
    )
    first, second = columns.first[used], columns.second[used]
    if adversary.mean is None and adversary.envelope is None:
        first = adversary.deviation(left)
        second = first**2
    mean = float(mass @ first)
    variance = float(adversary.scale**2 * max(float(mass @ second) - mean**2, 0.0))
    attained = _is_attained(adversary, sign, lo, hi, left, mass)
    return Distribution(
        left, right, mass, adversary.centre + adversary.scale * mean, variance, attained
    )


def _is_attained(
    adversary: Adversary, sign: int, lo: float, hi: float, places: Floats, mass: Floats
) -> bool:
    """Return whether a member has the worst case.

    None does if mass must escape to infinity, or stand just outside the closed window.
    """
    if adversary.mean is None:
        return True
    beside = np.isin(places, [np.nextafter(lo, -np.inf), np.nextafter(hi, np.inf)])
    hugs = sign > 0 and adversary.envelope is None and 0 < mass[beside].sum() < 1 - _PRECISION
    d = adversary.deviation(places)
    open_side = np.where(d < 0, *np.isinf(adversary.open_support))
    escaping = open_side & (np.abs(d) > adversary.horizon / 1e3) & (mass * np.abs(d) > 1e-6)
    is_inside = (lo <= places) & (places <= hi)
    is_extreme = abs(mass[is_inside].sum() - (sign < 0)) < 1e-13  # no member can do better
    return is_extreme or not (hugs or escaping.any())


def made_non_empty(adversary: Adversary) -> Adversary | None:
    """Return the set, loosened if rounding alone empties it; None if it is truly empty."""
    if adversary.mean is not None:
        (low, high), (start, end) = adversary.mean, adversary.support
        if low > end or high < start:
            return None
    if not adversary.limits and adversary.envelope is None:
        return adversary
    if is_exact(adversary) and adversary.limits and adversary.tail_limits is not None:
        least, most = adversary.tail_limits
        if (least <= most).all():
            return adversary
    tolerance = _PRECISION + adversary.resolution
    for bound, _, answer in _rounds(adversary, 0, *adversary.support, penalty=1.0):
        if bound > tolerance:
            return None
        if answer.violation <= tolerance:
            break
    missing = 0.0 if adversary.envelope is None else 1 - adversary.envelope.total
    slack = max(answer.violation, missing)
    return replace(adversary, slack=2 * slack) if slack > 0 else adversary


def emptiness_prices(adversary: Adversary) -> Floats:
    """Return, for an empty set, the confidence sets' multipliers in a proof that it is empty."""
    rounds = _rounds(adversary, 0, *adversary.support, penalty=1.0)
    proofs = (answer.prices for bound, _, answer in rounds if bound > _PRECISION)
    return next(proofs, np.ones(len(adversary.limits)))


def _quick(adversary: Adversary, sign: int, lo: float, hi: float) -> float:
    return float(quick_bound(adversary, sign, np.array([lo]), np.array([hi]))[0])


def worst_piece(
    adversaries: Sequence[Adversary], sign: int, lo: float, hi: float
) -> tuple[float, Adversary]:
    """Return the least (sign 1) or greatest (sign -1) P([lo, hi]), rounded safely, and who
    has it."""
    least, worst = np.inf, adversaries[0]
    quick = [(_quick(adversary, sign, lo, hi), adversary) for adversary in adversaries]
    # The outermost pieces are mostly the worst, and the others then stop after a round.
    quick = [quick[0], *quick[:0:-1]]
    for bound, adversary in sorted(quick, key=lambda pair: pair[0]):
        if bound < least and not is_exact(adversary):
            bound = _converge(adversary, sign, lo, hi, enough=least)[0]
        if bound < least:
            least, worst = bound, adversary
    return as_probability(sign, least), worst


def _converge(
    adversary: Adversary, sign: int, lo: float, hi: float, enough: float = np.inf
) -> tuple[float, MemberLP, Answer]:
    best = _quick(adversary, sign, lo, hi)
    for bound, lp, answer in _rounds(adversary, sign, lo, hi):
        best = max(best, bound)
        gap = float(_cost(lp, sign, lo, hi) @ answer.mass) - best
        if best >= enough or max(gap, answer.violation) <= _PRECISION:
            break
    return best, lp, answer


def _cost(lp: MemberLP, sign: int, lo: float, hi: float) -> Floats:
    return sign * ((lo <= lp.columns.left) & (lp.columns.right <= hi)).astype(float)


def _rounds(
    adversary: Adversary, sign: int, lo: float, hi: float, penalty: float = 1e5
) -> Iterator[tuple[float, MemberLP, Answer]]:
    edges = np.union1d(adversary.sample_edges, np.clip([lo, hi], *adversary.support))
    for _ in range(_ROUNDS):
        lp = MemberLP(adversary, edges, penalty)
        answer = lp.solve(_cost(lp, sign, lo, hi))
        dual = Dual(adversary, sign, np.array([lo]), np.array([hi]), answer.multipliers[None])
        yield float(dual.bound()[0]), lp, answer
        new = np.setdiff1d(dual.critical_points(), edges)
        if not new.size:
            return
        # Cutting the whole cell around a new point saves most of the rounds.
        after = np.searchsorted(edges, new)
        around = np.linspace(edges[after - 1], edges[after], 9)
        edges = np.unique(np.concatenate([edges, new, around], axis=None))
