"""The true worst case of one window: an LP on a grid that grows where the dual points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro.worst_case.moments.adversary import Adversary
from pyomo_dro.worst_case.moments.closed_form import is_exact, quick_bound
from pyomo_dro.worst_case.moments.duality import Dual
from pyomo_dro.worst_case.moments.member_lp import Answer, MemberLP

_ROUNDS = 40
_PRECISION = 1e-9


@dataclass(frozen=True, eq=False)
class Distribution:
    """Puts `mass[k]` on [left[k], right[k]]: an atom, or in proportion to the envelope."""

    left: Floats
    right: Floats
    mass: Floats
    mean: float
    variance: float


def worst_probability(adversaries: Sequence[Adversary], sign: int, lo: float, hi: float) -> float:
    """The least (sign 1) or greatest (sign -1) P([lo, hi]), rounded to the safe side."""
    return _worst_piece(adversaries, sign, lo, hi)[0]


def worst_case(
    adversaries: Sequence[Adversary], sign: int, lo: float, hi: float
) -> tuple[float, Distribution]:
    """`worst_probability`, and a distribution that comes next to it."""
    probability, adversary = _worst_piece(adversaries, sign, lo, hi)
    _, lp, answer = _converge(adversary, sign, lo, hi)
    used = answer.mass > 1e-14
    mass, columns = answer.mass[used], lp.columns
    first, second = float(mass @ columns.first[used]), float(mass @ columns.second[used])
    mean = float(adversary.centre + adversary.scale * first)
    variance = float(adversary.scale**2 * max(second - first**2, 0))
    return probability, Distribution(columns.left[used], columns.right[used], mass, mean, variance)


def made_non_empty(adversary: Adversary) -> Adversary | None:
    """The family, loosened if rounding alone empties it; None if it is truly empty."""
    if adversary.mean is not None:
        (low, high), (start, end) = adversary.mean, adversary.support
        if low > end or high < start:
            return None
    if not adversary.limits and adversary.envelope is None:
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


def _quick(adversary: Adversary, sign: int, lo: float, hi: float) -> float:
    return float(quick_bound(adversary, sign, np.array([lo]), np.array([hi]))[0])


def _worst_piece(
    adversaries: Sequence[Adversary], sign: int, lo: float, hi: float
) -> tuple[float, Adversary]:
    least, worst = np.inf, adversaries[0]
    quick = [(_quick(adversary, sign, lo, hi), adversary) for adversary in adversaries]
    for bound, adversary in sorted(quick, key=lambda pair: pair[0]):
        if bound < least and not is_exact(adversary):
            bound = _converge(adversary, sign, lo, hi, enough=least)[0]
        if bound < least:
            least, worst = bound, adversary
    return min(max(sign * least, 0.0), 1.0) + 0.0, worst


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
