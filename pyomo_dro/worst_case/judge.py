"""Decide for many windows at once whether the terms reach the right-hand side."""

from collections.abc import Sequence

import numpy as np

from pyomo_dro._checks import Flags, Floats, Indices
from pyomo_dro.worst_case.adversary import Adversary, Term
from pyomo_dro.worst_case.closed_form import envelope_bound, is_exact, quick_bound
from pyomo_dro.worst_case.duality import dual_bound
from pyomo_dro.worst_case.member_lp import MemberLP

PROPOSAL_CELLS = 300
_CLOSED = 1e-10  # bounds this close need no LP

Windows = tuple[Indices, Indices]  # the indices of both ends; a reversed pair is empty


class Pool:
    """The LPs solved so far for one adversary, on a coarse grid.

    Each gives multipliers, which bound every window from below, and a real distribution, which
    bounds every window from above.
    """

    def __init__(self, adversary: Adversary, sign: int, points: Floats, cells: int) -> None:
        self.adversary, self.sign, self.points = adversary, sign, points
        edges = adversary.sample_edges
        if adversary.mean is not None or adversary.envelope is not None:
            inside = points[(edges[0] < points) & (points < edges[-1])]
            edges = np.union1d(edges, inside[:: len(inside) // cells + 1])
        self._lp = MemberLP(adversary, edges)
        columns = self._lp.columns
        self._size = len(columns.cap)
        # Where each point falls among the columns; a fraction is a share of a cell's mass.
        if adversary.envelope is None:
            self._start = np.searchsorted(columns.left, points).astype(float)
            self._stop = np.searchsorted(columns.left, points, side="right").astype(float)
        else:
            cell = np.clip(np.searchsorted(edges, points, side="right") - 1, 0, self._size - 1)
            part = adversary.mass_below(points) - adversary.mass_below(edges)[cell]
            self._start = self._stop = cell + np.clip(part / (columns.cap[cell] + 1e-200), 0, 1)
        self._solved: dict[int, int] = {}
        self._multipliers = np.empty((0, 3 + adversary.zone_count))
        self._below = np.empty((0, self._size + 2))  # per LP, the mass before each column
        self._excess = np.empty(0)  # 0 for a real member, else large

    def learn(self, windows: Windows, most: int) -> bool:
        """Solve the LPs of up to `most` new coarse windows, evenly spread. False if none is new."""
        keys = [key for key in np.unique(self._keys(windows)).tolist() if key not in self._solved]
        stride = len(keys) // most + 1
        answers = []
        for key in keys[stride // 2 :: stride]:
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

    def best(self, windows: Windows) -> Indices:
        """For each window its own LP, or else the one whose distribution hurts it most."""
        keys, inverse = np.unique(self._keys(windows), return_inverse=True)
        best = np.array([self._solved.get(key, -1) for key in keys.tolist()], dtype=np.intp)
        for part in np.array_split(np.flatnonzero(best < 0), len(keys) // 2000 + 1):
            start, stop = np.divmod(keys[part], self._size + 1)
            value = self.sign * (self._below[:, stop] - self._below[:, start])
            best[part] = np.argmin(value + self._excess[:, None], axis=0)
        return best[inverse]

    def upper(self, windows: Windows, lps: Indices) -> Floats:
        def below(position: Floats) -> Floats:
            column = position.astype(np.intp)
            before = self._below[lps, column]
            return before + (position - column) * (self._below[lps, column + 1] - before)

        inside = below(self._stop[windows[1]]) - below(self._start[windows[0]])
        return np.minimum(self.sign * inside + self._excess[lps], max(self.sign, 0))

    def lower(self, windows: Windows, lps: Indices) -> Floats:
        lo, hi = self.points[windows[0]], self.points[windows[1]]
        return dual_bound(self.adversary, self.sign, lo, hi, self._multipliers[lps])

    @property
    def is_empty(self) -> bool:
        return not self._solved

    def _keys(self, windows: Windows) -> Indices:
        start, stop = np.rint(self._start[windows[0]]), np.rint(self._stop[windows[1]])
        return (start * (self._size + 1) + stop).astype(np.intp)


class TermBounds:
    """Lower and upper bounds on sign * P(window): a row per adversary, a column per window."""

    def __init__(self, term: Term, points: Floats, cells: int) -> None:
        self.term, self._points = term, points
        self._mass = [
            None if adversary.envelope is None else adversary.mass_below(points)
            for adversary in term.adversaries
        ]
        self._pools = {
            row: Pool(adversary, term.sign, points, cells)
            for row, adversary in enumerate(term.adversaries)
            if not is_exact(adversary)
        }

    def quick(self, windows: Windows) -> tuple[Floats, Floats]:
        sign, (start, stop) = self.term.sign, windows
        lo, hi = self._points[start], self._points[stop]
        rows = [
            quick_bound(adversary, sign, lo, hi)
            if mass is None
            else envelope_bound(adversary, sign, mass[stop] - mass[start])
            for adversary, mass in zip(self.term.adversaries, self._mass, strict=True)
        ]
        lower = np.array(rows)
        upper = lower.copy()
        upper[list(self._pools)] = max(sign, 0)
        lower[:, start > stop] = upper[:, start > stop] = 0
        return lower, upper

    def tighten(
        self, windows: Windows, lower: Floats, upper: Floats, undecided: Flags, new_lps: int
    ) -> bool:
        """Improve the bounds in place, after up to `new_lps` LPs each. True if any was solved."""
        learnt = False
        for row, pool in self._pools.items():
            loose = np.flatnonzero(undecided & (lower[row] < upper.min(axis=0) - _CLOSED))
            chosen = windows[0][loose], windows[1][loose]
            if not loose.size or not (pool.learn(chosen, new_lps) if new_lps else not pool.is_empty):
                continue
            learnt = True
            lps = pool.best(chosen)
            upper[row, loose] = np.minimum(upper[row, loose], pool.upper(chosen, lps))
            still = lower[row, loose] < upper[:, loose].min(axis=0) - _CLOSED
            if still.any():
                bound = pool.lower((chosen[0][still], chosen[1][still]), lps[still])
                lower[row, loose[still]] = np.maximum(lower[row, loose[still]], bound)
        return learnt


class Judge:
    """Compares the terms' sum with `rhs`. A doubt is a no, or a yes for the optimistic judge."""

    def __init__(self, terms: Sequence[Term], rhs: float, points: Floats, optimistic: bool) -> None:
        cells = 10 * PROPOSAL_CELLS if optimistic else PROPOSAL_CELLS
        self._terms = [TermBounds(term, points, cells) for term in terms]
        self._optimistic = optimistic
        # Without this allowance, rounding would decide the windows that meet rhs exactly.
        self._rhs = rhs - sum(abs(term.weight) * term.adversaries[0].resolution for term in terms)

    def reaches(self, positive: Windows, negative: Windows) -> Flags:
        """Take the positive terms on the first windows, and the negative ones on the second."""
        windows = [positive if bounds.term.sign > 0 else negative for bounds in self._terms]
        known = [bounds.quick(w) for bounds, w in zip(self._terms, windows, strict=True)]
        new_lps, learnt = 0, True
        while True:
            total = np.zeros((2, len(positive[0])))
            for bounds, pair in zip(self._terms, known, strict=True):
                total += abs(bounds.term.weight) * np.min(pair, axis=1)
            surely, possibly = total >= self._rhs
            undecided = possibly & ~surely
            if not learnt or not undecided.any():
                return possibly | surely if self._optimistic else surely
            progress = [
                bounds.tighten(w, *pair, undecided, new_lps)
                for bounds, w, pair in zip(self._terms, windows, known, strict=True)
            ]
            learnt = any(progress) or new_lps == 0
            new_lps = max(4 * new_lps, 4)
