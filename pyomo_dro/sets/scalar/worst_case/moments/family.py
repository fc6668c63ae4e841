"""The family of a support, a mean, a variance, an envelope and confidence sets."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.sets.scalar.worst_case.family import (
    Boundary,
    Bounds,
    Distribution,
    DualRows,
    Family,
    FreeEnds,
)
from pyomo_dro.sets.scalar.worst_case.moments import exact
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary, ProbabilityLimit
from pyomo_dro.sets.scalar.worst_case.moments.bounds import MomentBounds
from pyomo_dro.sets.scalar.worst_case.moments.closed_form import (
    chebyshev_corners,
    is_exact,
    moment_quantile,
)
from pyomo_dro.sets.scalar.worst_case.moments.core import Range
from pyomo_dro.sets.scalar.worst_case.moments.density import Density, MomentTable
from pyomo_dro.sets.scalar.worst_case.moments.dual_rows import dual_rows
from pyomo_dro.sets.scalar.worst_case.moments.shortage import shortage

_LP_CELLS = 300
_MOST_MASS = 1e9  # a difference of running masses is then still good to 1e-7
_BEYOND_FLOATS = 1e60  # as good as infinite; its cube still is a float


class MomentFamily(Family):
    """The union of some convex sets, one for each piece of the mean interval."""

    has_dual_rows = True

    def __init__(self, adversaries: Sequence[Adversary]) -> None:
        self.adversaries = tuple(adversaries)
        first = self.adversaries[0]
        self.support = first.open_support
        self.core = min(a.core[0] for a in adversaries), max(a.core[1] for a in adversaries)
        self.spread = min(adversary.spread for adversary in adversaries)
        self.has_atoms = first.envelope is None
        self.precision = 0.0 if is_exact(first) else 2e-4 if first.limits and first.mean else 1e-5

    @cached_property
    def jumps(self) -> Floats:  # type: ignore[override]
        return self.adversaries[0].jumps

    @cached_property
    def breaks(self) -> Floats:
        return self.adversaries[0].finite_breaks

    @property
    def convex_sets(self) -> int:
        return len(self.adversaries)

    def bounds(self, sign: int, points: Floats, fine: bool = False) -> Bounds:
        return MomentBounds(self.adversaries, sign, points, _LP_CELLS * (3 if fine else 1))

    def worst_probability(self, sign: int, lo: float, hi: float) -> float:
        return exact.worst_piece(self.adversaries, sign, lo, hi)[0]

    def worst_distribution(self, sign: int, lo: float, hi: float) -> Distribution:
        worst = self.adversaries[0]
        if len(self.adversaries) > 1:
            worst = exact.worst_piece(self.adversaries, sign, lo, hi)[1]
        return exact.worst_distribution(worst, sign, lo, hi)

    def shortage(self, side: int, y: Floats, precision: float) -> Floats:
        return np.max([shortage(one, side, y, precision) for one in self.adversaries], axis=0)

    def boundary(
        self, level: float, tolerance: float, ends: FreeEnds, outer: bool
    ) -> Boundary | None:
        # For one end the search is quick too, and finds the very number.
        if len(self.adversaries) > 1 or not all(ends):
            return None
        corners = chebyshev_corners(self.adversaries[0], level, tolerance, outer)
        return None if corners is None else Boundary(corners, True, tolerance)

    def quantile_formula(self, level: Any, side: int) -> Any:
        return moment_quantile(self.adversaries[0], level, side) if self.convex_sets == 1 else None

    def dual_rows(self, sign: int, edges: Floats, guard: float, tangents: bool) -> list[DualRows]:
        return [dual_rows(one, sign, edges, guard, tangents) for one in self.adversaries]


def moment_family(
    support: Range,
    mean: Range | None,
    variance: float | None,
    density: Density | None,
    limits: tuple[ProbabilityLimit, ...],
    pieces: int,
) -> MomentFamily | None:
    """Return the family of these parts; None if no distribution meets them all."""
    whole = _whole(support, mean, variance, density, limits)
    if whole.envelope is not None and whole.envelope.total < 0.5:
        return None
    adversaries = [whole]
    if mean is not None and mean[0] == mean[1]:
        if (variance == 0 and support[0] <= mean[0] <= support[1]) or mean[0] in support:
            # No grid would resolve the one member.
            adversaries = [] if density else [Adversary(mean, mean, limits=limits)]
    elif mean is not None:
        adversaries = [
            replace(whole, mean=piece, variance=limit)
            for piece, limit in mean_pieces(support, mean, variance, pieces)
        ]
    found = list(filter(None, map(exact.made_non_empty, adversaries)))
    return MomentFamily(found) if found else None


def conflicting_limits(*parts: Any) -> tuple[ProbabilityLimit, ...]:
    """Return some confidence sets that are enough to empty the set, from the parts of
    `moment_family`.
    """
    whole = _whole(*parts)
    prices = exact.emptiness_prices(whole)
    return tuple(limit for limit, price in zip(whole.limits, prices, strict=True) if price)


def envelope_mass(support: Range, density: Density) -> float:
    table = _whole(support, (0.0, 0.0), None, density, ()).envelope
    return 0.0 if table is None else table.total


def mean_pieces(
    support: Range, mean: Range, variance: float | None, pieces: int
) -> list[tuple[Range, float | None]]:
    """Return the parts of the mean interval that meet the support, each with its variance limit.

    The limit E (t - low)(t - high) <= v says next to nothing if low or high lies vastly far off the
    support, and would cost all digits. It is dropped there, which errs on the safe side.
    """
    count = 1 if variance is None or mean[0] == mean[1] else pieces
    cuts = [mean[0] + (mean[1] - mean[0]) * k / count for k in range(count)] + [mean[1]]
    found: list[tuple[Range, float | None]] = []
    for low, high in itertools.pairwise(cuts):
        inside = max(low, support[0]), min(high, support[1])
        if inside[0] > inside[1]:
            continue
        size = max(inside[1] - inside[0], math.sqrt(variance or 0))
        void = variance is None or high - low > 1e6 * size
        found.append((inside, None) if void else ((low, high), variance))
    return found


def _whole(
    support: Range,
    mean: Range | None,
    variance: float | None,
    density: Density | None,
    limits: tuple[ProbabilityLimit, ...],
) -> Adversary:
    """Return the adversary of the whole interval of the mean.

    An open end becomes one so far out that no float can tell. That keeps formulas finite.
    """
    start, end = support
    if max(-start, end) >= _BEYOND_FLOATS:
        known = [*support, *(mean or ()), math.sqrt(variance or 0)]
        known += [t for limit in limits for t in limit[:2]]
        known += [] if density is None else density.knots[[0, -1]].tolist()
        far = 1e30 * (max((abs(t) for t in known if abs(t) < _BEYOND_FLOATS), default=0) or 1.0)
        start, end = max(start, -far), min(end, far)
        support = (
            -math.inf if start == -far else start,
            math.inf if end == far else end,
        )
    table = None
    if density is not None:
        table = MomentTable(density, (start, end), _origin(density, (start, end), mean))
        if table.total > _MOST_MASS and mean is None:
            hint = "narrow the support, give a mean, or leave out an envelope this high"
            raise refusal("the envelope's mass", table.total, f"is too large to resolve; {hint}")
    return Adversary((start, end), support, mean, variance, table, limits)


def _origin(density: Density, support: Range, mean: Range | None) -> float:
    low, high = mean or density.knots[[len(density.knots) // 2 - 1, len(density.knots) // 2]]
    return (max(low, support[0]) + min(high, support[1])) / 2
