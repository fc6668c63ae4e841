"""Unimodal laws with a support, a mean and a variance."""

import math

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.worst_case.family import (
    Boundary,
    Bounds,
    Distribution,
    Family,
    FreeEnds,
    Windows,
    facing,
    finite_ends,
)
from pyomo_dro.sets.scalar.worst_case.moments.core import Range, core_of
from pyomo_dro.sets.scalar.worst_case.moments.family import mean_pieces
from pyomo_dro.sets.scalar.worst_case.unimodal.boundary import unimodal_boundary
from pyomo_dro.sets.scalar.worst_case.unimodal.mode_search import ModeSearch
from pyomo_dro.sets.scalar.worst_case.unimodal.piece import Piece
from pyomo_dro.sets.scalar.worst_case.unimodal.shortage import shortage
from pyomo_dro.sets.scalar.worst_case.unimodal.simplex import Problems


class UnimodalFamily(Family):
    """Laws whose density rises up to a mode in `mode`, and then falls. It may be an atom."""

    precision = 1e-3

    def __init__(
        self, support: Range, mean: Range | None, variance: float | None, pieces: int, mode: Range
    ) -> None:
        self.support = support
        parts = [(support, None)] if mean is None else mean_pieces(support, mean, variance, pieces)
        if mean is None:
            cores = [core_of(support, None, None, None, list(finite_ends(mode)))]
        else:
            cores = [core_of(support, *part) for part in parts] or [(0.0, 1.0)]
        self.core = min(core[0] for core in cores), max(core[1] for core in cores)
        deviations = [math.hypot(v**0.5, (b - a) / 2) for (a, b), v in parts if v is not None]
        self.spread = min([self.core[1] - self.core[0], *deviations])
        self.jumps = np.union1d(finite_ends(support), finite_ends(mode))
        # No float tells a support that ends this far out from an open one.
        self._horizon = 1e6 if deviations and len(deviations) == len(parts) else 1e9
        self.pieces = list(filter(None, (self._piece(*part, mode) for part in parts)))

    @property
    def convex_sets(self) -> int:
        return len(self.pieces)

    def bounds(self, sign: int, points: Floats, fine: bool = False) -> Bounds:
        return lambda windows: self._search(sign, windows, fine)

    def boundary(
        self, level: float, tolerance: float, ends: FreeEnds, outer: bool
    ) -> Boundary | None:
        def has_safe(corners: Floats) -> bool:
            search = self._search(1, Windows.between(*corners), False)
            while search.tighten() and search.lower.size and search.lower.max() < level:
                search.keep(np.flatnonzero(search.upper >= level))
            return bool((search.lower >= level).any())

        return unimodal_boundary(self.pieces, self.spread, level, tolerance, ends, outer, has_safe)

    def worst_distribution(self, sign: int, lo: float, hi: float) -> Distribution:
        search = self._search(sign, Windows.between(np.array([lo]), np.array([hi])), True)
        while search.tighten():
            pass
        centre, (left, right), mass = search.member
        used = (mass > 1e-14) & ~np.isnan(left)
        left, right, mass = left[used], right[used], mass[used]
        escapes = (np.maximum(-left, right) > self._horizon / 1e3).any()
        hugs = ((right > left) & (right - left < 1e-7)).any()
        left, right = np.clip(centre + self.spread * np.array([left, right]), *self.support)
        return Distribution.of_uniforms(left, right, mass / mass.sum(), not (escapes or hugs))

    def shortage(self, side: int, y: Floats, precision: float) -> Floats:
        start, end = facing(side, self.support)
        found = []
        for centre, h, s, first, last, *support in self.pieces:
            is_held = s < self._horizon**2 or (h < self._horizon and start > -math.inf)
            if end == math.inf and not is_held:
                return np.full((2, len(y)), np.inf)
            piece = Piece(
                0.0, h, s, *facing(side, (first, last)), *facing(side, (support[0], support[1]))
            )
            standard = (y - side * centre) / self.spread
            # The piece's support may stop at the horizon, where the true one goes on.
            near = np.clip(standard, -self._horizon / 100, self._horizon / 100)
            lower, upper = shortage(piece, near, precision)
            lower *= standard <= near
            found.append(np.maximum(near - standard, 0) + np.array([lower, upper * (y < end)]))
        return self.spread * np.max(found, axis=0)

    def _search(self, sign: int, windows: Windows, fine: bool) -> ModeSearch:
        return ModeSearch(self.pieces, self.support, self.spread, sign, windows, fine)

    def _piece(self, mean: Range, variance: float | None, mode: Range) -> Piece | None:
        is_known = mean is not self.support
        centre = mean[0] + (mean[1] - mean[0]) / 2 if is_known else self.centre

        def scaled(t: float) -> float:
            return min(max((t - centre) / self.spread, -self._horizon), self._horizon)

        start, end = map(scaled, self.support)
        h = (mean[1] - mean[0]) / 2 / self.spread if is_known else self._horizon
        s = math.inf if variance is None else variance / self.spread**2 + h * h
        if math.isinf(s) and self._horizon < 1e9:
            s = self._horizon**2
        # The mean lies halfway from the mode to the mean of Z, and within sqrt(3) deviations.
        first = max(scaled(mode[0]), start, -2 * h - end, -h - math.sqrt(3 * s))
        last = min(scaled(mode[1]), end, 2 * h - start, h + math.sqrt(3 * s))
        piece = Piece(centre, h, s, first, last, start, end)
        problem = Problems(*np.array([[0, 0, first, last, start, end, h, s]]).T)
        return piece if first <= last and problem.narrowest_member()[2][0] else None
