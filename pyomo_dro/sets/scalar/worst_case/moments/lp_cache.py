"""The LPs of one adversary, kept so that each serves many windows."""

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.scalar.worst_case.family import Windows
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary
from pyomo_dro.sets.scalar.worst_case.moments.duality import dual_bound
from pyomo_dro.sets.scalar.worst_case.moments.member_lp import MemberLP
from pyomo_dro.sets.scalar.worst_case.moments.newton import polished

_CORE_CELLS = 300
_BLOCK = 16
_MARGIN_MASSES = (0.015, 0.15)


def _coarse_edges(adversary: Adversary, points: Floats, cells: int) -> Floats:
    """Return the grid itself if it is small; else up to `cells` of its points from each of its
    parts.
    """
    edges = adversary.sample_edges
    if adversary.mean is None and adversary.envelope is None:
        return edges  # only the breaks matter
    if adversary.envelope is None:  # an atom's bound suffers more from a coarse end
        cells *= 4
    inside = points[(edges[0] < points) & (points < edges[-1])]
    widths = np.diff(inside, append=edges[-1])
    refined = widths < np.median(np.r_[widths, 0]) / 3
    in_core = (adversary.core[0] <= inside) & (inside <= adversary.core[1])
    for part in (inside[refined], inside[~refined & in_core], inside[~refined & ~in_core]):
        edges = np.union1d(edges, part[:: len(part) // cells + 1])
    # The multipliers also depend on where the mass lies, far from any window's end.
    filler, step = np.linspace(*adversary.core, _CORE_CELLS + 1, retstep=True)
    around = np.diff(edges)[np.searchsorted(edges, filler[1:-1]) - 1]
    edges = np.union1d(edges, filler[1:-1][around > 2 * step])
    if adversary.envelope is None or adversary.mean is None:
        return edges
    # Under a high envelope the worst mass hugs a window's end, so roomy cells get thin margins.
    caps, widths, margins = np.diff(adversary.mass_below(edges)), np.diff(edges), [edges]
    for mass in _MARGIN_MASSES:
        roomy = caps > 4 * mass
        margin = widths[roomy] * mass / caps[roomy]
        margins += [edges[:-1][roomy] + margin, edges[1:][roomy] - margin]
    return np.unique(np.concatenate(margins))


class LPCache:
    """The LPs solved so far for one adversary, on a coarse grid.

    Each gives multipliers, which bound every window from below, and a real distribution, which
    bounds every window from above.
    """

    def __init__(self, adversary: Adversary, sign: int, points: Floats, cells: int) -> None:
        self.adversary, self.sign = adversary, sign
        self._edges = _coarse_edges(adversary, points, cells)
        self._lp = MemberLP(adversary, self._edges)
        self._size = len(self._lp.columns.cap)
        self._placed: tuple[Floats, Floats, Floats] | None = None
        self._solved: dict[int, int] = {}
        self._multipliers = np.empty((0, 3 + adversary.zone_count))
        self._below = np.empty((0, self._size + 2))  # per LP, the mass before each column
        self._excess = np.empty(0)  # 0 for a real member, else large

    def solve_more(self, windows: Windows, most: int) -> bool:
        """Solve the LPs of up to `most` new coarse windows, evenly spread. False if none is new."""
        own = self._keys(windows)
        start, stop = np.divmod(own, self._size + 1)
        # One LP on a block of columns often settles all the narrow windows in it.
        first = start - start % _BLOCK
        blocks = first * (self._size + 1) + np.minimum(first + _BLOCK, self._size)
        keys = self._unsolved(blocks[stop - start <= 2]) or self._unsolved(own)
        every = len(keys) // most + 1
        answers = []
        for key in keys[every // 2 :: every]:
            cost = np.zeros(self._size)
            cost[slice(*divmod(key, self._size + 1))] = self.sign
            answers.append(self._lp.solve(cost))
            self._solved[key] = len(self._solved)
        if answers:
            below = np.cumsum([np.r_[0, answer.mass, 0] for answer in answers], axis=1)
            self._below = np.vstack([self._below, below])
            self._multipliers = np.vstack([self._multipliers, *(a.multipliers for a in answers)])
            self._excess = np.r_[self._excess, [2.0 * (a.violation > 1e-9) for a in answers]]
        return bool(answers)

    def _unsolved(self, keys: Indices) -> list[int]:
        return [key for key in np.unique(keys).tolist() if key not in self._solved]

    def _best(self, windows: Windows) -> Indices:
        """Return, for each window, its own LP, or else the one whose distribution hurts it most."""
        keys, inverse = np.unique(self._keys(windows), return_inverse=True)
        best = np.array([self._solved.get(key, -1) for key in keys.tolist()], dtype=np.intp)
        for part in np.array_split(np.flatnonzero(best < 0), len(keys) // 2000 + 1):
            start, stop = np.divmod(keys[part], self._size + 1)
            value = self.sign * (self._below[:, stop] - self._below[:, start])
            best[part] = np.argmin(value + self._excess[:, None], axis=0)
        return best[inverse]

    def upper(self, windows: Windows) -> Floats:
        lps = self._best(windows)

        def below(position: Floats) -> Floats:
            column = position.astype(np.intp)
            before = self._below[lps, column]
            return before + (position - column) * (self._below[lps, column + 1] - before)

        start, stop = self._positions(windows)
        inside = below(stop) - below(start)
        return np.minimum(self.sign * inside + self._excess[lps], max(self.sign, 0))

    def lower(self, windows: Windows) -> Floats:
        lo, hi = windows.values
        return dual_bound(self.adversary, self.sign, lo, hi, self._multipliers[self._best(windows)])

    def polished(self, windows: Windows) -> Floats:
        lo, hi = windows.values
        return polished(self.adversary, self.sign, lo, hi, self._multipliers[self._best(windows)])

    @property
    def is_empty(self) -> bool:
        return not self._solved

    def _positions(self, windows: Windows) -> tuple[Floats, Floats]:
        """Return where the ends fall among the columns; a fraction is a share of a cell's mass."""
        points, adversary, columns = windows.points, self.adversary, self._lp.columns
        if self._placed is None or self._placed[0] is not points:
            if adversary.envelope is None:
                start = np.searchsorted(columns.left, points).astype(float)
                stop = np.searchsorted(columns.left, points, side="right").astype(float)
            else:
                cell = np.searchsorted(self._edges, points, side="right").clip(1, self._size) - 1
                part = adversary.mass_below(points) - adversary.mass_below(self._edges)[cell]
                start = stop = cell + np.clip(part / (columns.cap[cell] + 1e-100), 0, 1)
            self._placed = points, start, stop
        return self._placed[1][windows.ends[0]], self._placed[2][windows.ends[1]]

    def _keys(self, windows: Windows) -> Indices:
        """Return the nearest coarse window as one number; a narrow window takes the cells around
        it.
        """
        start, stop = self._positions(windows)
        outwards = np.where(stop - start < 2, 0.499, 0.0)
        start, stop = np.rint(start - outwards), np.rint(stop + outwards)
        return (start * (self._size + 1) + stop).astype(np.intp)
