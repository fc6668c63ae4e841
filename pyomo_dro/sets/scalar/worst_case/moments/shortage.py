"""The greatest E (side * t - y)^+ of one convex set: by a formula, or else by its LP's dual."""

import math
from dataclasses import replace

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import SolverError
from pyomo_dro.sets.scalar.worst_case.family import area_under_steps, facing
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary
from pyomo_dro.sets.scalar.worst_case.moments.closed_form import is_exact
from pyomo_dro.sets.scalar.worst_case.moments.duality import Dual
from pyomo_dro.sets.scalar.worst_case.moments.member_lp import MemberLP

_ROUNDS = 14
_ON_ONE_GRID = 5  # more values of y would make each one's LP too large
_GOLDEN_STEPS = 70
_CURVE_FLOORS = 0.0, 1e-10, 1e-8, 1e-6
_SMALL = 1e-3  # of the spread; a smaller shortage is found no more precisely than this one


def shortage(adversary: Adversary, side: int, y: Floats, precision: float) -> Floats:
    """Return the bounds of `Family.shortage` for one convex set of moments."""
    adversary = _without_forbidden_tails(adversary)
    if _escapes(adversary, side):
        return np.full((2, len(y)), np.inf)
    if adversary.envelope is None and not adversary.limits:
        return np.array([_of_moments(adversary, side, y)] * 2)
    if adversary.envelope is None and is_exact(adversary) and adversary.tail_limits is not None:
        least, most = adversary.tail_limits
        heights = 1 - least[1:-1:2] if side > 0 else most[2:-1:2][::-1]
        return np.array([area_under_steps(side * adversary.breaks[::side], heights, y)] * 2)
    groups = np.array_split(y, len(y) // _ON_ONE_GRID + 1)
    return np.hstack([_by_lp(adversary, side, group, precision) for group in groups])


def scarf(
    mean: Floats | float, variance: Floats | float, support: tuple[float, float], y: Floats
) -> Floats:
    """Return the worst shortage for one mean on a finite support.

    The worst law has atoms at y -+ the root of E (t - y)^2 (Scarf, 1958), or one atom on the end of
    the support that such an atom would pass.
    """
    (start, end), gap = support, y - mean
    below, above = mean - start, end - mean
    variance = np.minimum(variance, below * above)
    root = np.sqrt(variance + gap * gap)
    value = np.where(gap > 0, variance / (2 * (root + np.abs(gap)) + 1e-300), (root - gap) / 2)
    at_start = below * (variance - below * gap) / (below * below + variance + 1e-300)
    at_end = (end - y) * variance / (variance + above * above + 1e-300)
    value = np.where(2 * above * gap > above * above - variance, at_end, value)
    value = np.where(2 * below * gap < variance - below * below, at_start, value)
    return np.maximum(np.where(y <= start, 0, value * (y < end)), np.maximum(-gap, 0))


def _of_moments(adversary: Adversary, side: int, y: Floats) -> Floats:
    support = facing(side, adversary.support)
    if adversary.mean is None or support[0] == support[1]:
        return np.maximum(support[1] - y, 0)
    low, high = facing(side, adversary.mean)
    limit = math.inf if adversary.variance is None else adversary.variance

    def at(mean: Floats | float) -> Floats:
        return scarf(mean, limit + (mean - low) * (high - mean), support, y)

    if low == high:
        return at(low)
    # An LP's value is concave in its rhs, here the mean.
    left, right = np.full(len(y), max(low, support[0])), np.full(len(y), min(high, support[1]))
    for _ in range(_GOLDEN_STEPS):
        first, second = left + 0.382 * (right - left), left + 0.618 * (right - left)
        rises = at(first) <= at(second)
        left, right = np.where(rises, first, left), np.where(rises, right, second)
    return np.maximum(at(left), at(right)) * (1 + 1e-12)


def _without_forbidden_tails(adversary: Adversary) -> Adversary:
    """Return the adversary on the support that confidence sets of probability 0 or 1 leave."""
    start, end = adversary.support
    for lo, hi, p_min, p_max in adversary.limits:
        if p_min >= 1:
            start, end = max(start, lo), min(end, hi)
        elif p_max <= 0 and not lo <= start <= end <= hi:
            start, end = (hi if lo <= start < hi else start), (lo if lo < end <= hi else end)
    if (start, end) == adversary.support or start >= end:
        return adversary
    pairs = zip((start, end), adversary.support, adversary.open_support, strict=True)
    first, last = (shown if new == old else new for new, old, shown in pairs)
    return replace(adversary, support=(start, end), open_support=(first, last))


def _escapes(adversary: Adversary, side: int) -> bool:
    """Return whether mass can run off towards this side, and take any share of the mean with it."""
    start, end = facing(side, adversary.open_support)
    is_held = adversary.mean is not None and (adversary.variance is not None or start > -math.inf)
    if end < math.inf or is_held:
        return False
    if adversary.envelope is None:
        return True
    far = adversary.support[side > 0] * np.array([1e-6, 1])
    return bool(abs(np.diff(adversary.moments_below(far)[1])[0]) > 1e-6)


def _by_lp(adversary: Adversary, side: int, y: Floats, precision: float) -> Floats:
    """Bound the shortages by LPs on one grid, which grows where their duals point."""
    start, end = facing(side, adversary.support)
    centre, scale = side * adversary.centre, adversary.scale
    farthest = adversary.horizon * scale / 10
    inside = np.clip(y, max(start, centre - farthest), min(end, centre + farthest))
    lower, upper = np.zeros(len(y)), np.where(y < end, np.inf, 0)
    if adversary.mean is not None and adversary.variance is not None:
        upper = _of_moments(adversary, side, y)
    edges, waiting = np.union1d(adversary.sample_edges, side * inside), np.flatnonzero(y < end)
    penalty = (
        1e5 if adversary.mean else max(1e5, 10 * min((end - centre) / scale, adversary.horizon))
    )
    for _ in range(_ROUNDS):
        lp, new = MemberLP(adversary, edges, penalty), [edges[:0]]
        places = centre + side * scale * lp.columns.first
        for k in waiting.tolist():
            sure = max(centre - inside[k], 0)
            try:
                answer = lp.solve(-np.maximum(places - inside[k], 0) / scale, is_bounded=False)
            except SolverError:  # far out, on a grid that has grown too fine
                if math.isinf(upper[k]):
                    raise
                continue
            rows = _steadied(adversary, side, answer.multipliers)
            dual = _ShortageDual(adversary, side, float(inside[k]), rows)
            bounds = max(inside[k] - y[k], 0) - scale * dual.bound()
            upper[k] = min(upper[k], float(bounds.min()))
            if answer.violation <= 1e-9:
                lower[k] = max(lower[k], float(answer.mass @ np.maximum(places - y[k], 0)))
            size = min(upper[k], max(upper[k] - sure, scale / 10))
            if upper[k] - lower[k] > precision * max(size, _SMALL * scale):
                new.append(
                    _ShortageDual(adversary, side, float(inside[k]), rows[:1]).critical_points()
                )
            else:
                waiting = waiting[waiting != k]
        found = np.setdiff1d(np.concatenate(new), edges)
        if not found.size:
            break
        after = np.searchsorted(edges, found)
        around = np.linspace(edges[after - 1], edges[after], 5)
        edges = np.unique(np.concatenate([edges, found, around], axis=None))
    return np.array([np.minimum(lower, upper), upper]).clip(0)


def _steadied(adversary: Adversary, side: int, row: Floats) -> Floats:
    """Return the multipliers, and some next to them that may also hold past the LP's horizon."""
    slope, curve = row[1:3]
    options = [(slope, curve)]
    if adversary.second_limit is not None:
        options = [(slope, max(curve, floor)) for floor in _CURVE_FLOORS]
    elif adversary.mean_limit is not None:
        options += [(0.0, 0.0), (side, 0.0)]
    rows = np.tile(row, (len(options), 1))
    rows[:, 1:3] = options
    rows[:, 0] -= (np.abs(rows[:, 1]) - abs(slope)) * (adversary.mean_limit or 0)
    rows[:, 0] -= (rows[:, 2] - curve) * (adversary.second_limit or 0)
    return rows


class _ShortageDual(Dual):
    """Its cost is minus the shortage, in the adversary's scale, and is 0 outside its window."""

    def __init__(self, adversary: Adversary, side: int, y: float, rows: Floats) -> None:
        lo, hi = np.repeat(np.array(facing(side, (y, np.inf)))[:, None], len(rows), axis=1)
        super().__init__(adversary, 0, lo, hi, rows)
        short = np.maximum(side * adversary.breaks - y, 0) / adversary.scale
        self._break_values = super()._on_breaks() - short
        inside = np.array([0, 1, 0])[:, None, None]
        self.offset = self.offset + inside * (y - side * adversary.centre) / adversary.scale
        self.slope = self.slope - inside * side
        # At a far end of the support, q and the cost would cancel with no digit left.
        far = -1 if side > 0 else 0
        if short[far]:
            d = adversary.deviation(adversary.breaks[far])
            offset = self.break_offset[:, far] + (y - side * adversary.centre) / adversary.scale
            self._break_values[:, far] = offset + d * (self.slope[1, :, 0] + self.curve[:, 0] * d)

    def _on_breaks(self) -> Floats:
        return self._break_values
