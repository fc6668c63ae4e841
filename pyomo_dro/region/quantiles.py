"""The robust value-at-risk, and the shortest interval that holds a probability."""

from collections.abc import Sequence

import numpy as np

from pyomo_dro.region.boxes import feasible_region
from pyomo_dro.worst_case.moments.adversary import Adversary, Term
from pyomo_dro.worst_case.moments.exact import worst_probability

_PRECISION = 1e-5  # of the spread
_LENGTH_PRECISION = 1e-3  # likewise
_CELLS = (300, 3000, 10_000, 10_000)  # per end, in each pass


def quantile_bound(adversaries: Sequence[Adversary], probability: float, upper: bool) -> float:
    """The least x with P(t <= x) >= probability for all members, or the greatest with t >= x."""

    def holds(x: float) -> bool:
        window = (-np.inf, x) if upper else (x, np.inf)
        return worst_probability(adversaries, 1, *window) >= probability - 1e-12

    # The probability jumps at breaks, so find the two that enclose the answer first.
    breaks = adversaries[0].breaks.tolist()[:: 1 if upper else -1]
    bad_index, good_index = -1, len(breaks) - 1
    while good_index - bad_index > 1:
        middle = (bad_index + good_index) // 2
        bad_index, good_index = (
            (bad_index, middle) if holds(breaks[middle]) else (middle, good_index)
        )
    good, bad = breaks[good_index], breaks[max(bad_index, 0)]
    precision = _PRECISION * min(_spread(adversary) for adversary in adversaries)
    while abs(good - bad) > precision and (x := (good + bad) / 2) not in (good, bad):
        good, bad = (x, bad) if holds(x) else (good, x)
    return good


def shortest_interval(adversaries: Sequence[Adversary], probability: float) -> tuple[float, float]:
    """Search the feasible region on a grid, then on finer ones around the best windows."""
    share = (1 + probability) / 2
    lo, hi = (quantile_bound(adversaries, share, upper) for upper in (False, True))
    # Any feasible window starts before `latest` and ends after `earliest`.
    latest, earliest = (quantile_bound(adversaries, probability, upper) for upper in (False, True))
    length = hi - lo
    zones = np.array([[earliest - length, latest], [earliest, latest + length]])
    terms = [Term(1.0, tuple(adversaries))]
    fine_enough = _LENGTH_PRECISION / 2 * min(_spread(adversary) for adversary in adversaries)
    for cells in _CELLS:
        zones = np.clip(zones, *adversaries[0].support)
        step = max(float(np.diff(zones).max()) / cells, fine_enough)
        if step == 0:
            break
        fine = [np.arange(start, end + step, step) for start, end in zones]
        edges = np.union1d(np.concatenate(fine), adversaries[0].breaks)
        rectangles = feasible_region(terms, probability, edges)
        starts = np.minimum(rectangles[:, 1], edges[-1])
        ends = np.maximum(rectangles[:, 2], starts)
        best = np.argmin(ends - starts)
        if ends[best] - starts[best] < hi - lo:
            lo, hi = float(starts[best]), float(ends[best])
        if step == fine_enough:
            break
        # The true optimum, rounded outwards, is among these.
        close = ends - starts <= ends[best] - starts[best] + 2 * step
        zones = np.array([[x[close].min() - step, x[close].max() + step] for x in (starts, ends)])
    return lo, hi


def _spread(adversary: Adversary) -> float:
    return min(adversary.spread, adversary.core[1] - adversary.core[0])
