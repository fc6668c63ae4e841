"""Find how much slower one run of a separation is than another, from their summits' times.

Heights do not count, since the composition may differ from run to run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, white_tophat
from scipy.signal import find_peaks

from pyomo_dro.chromatography.files.trace_corrections import CorrectedTrace
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

_STRETCHES = 1 + np.linspace(-0.1, 0.1, 2001)
_POINTS = 4000
_FULL_COUNT = 0.003  # of the most prominent summit; a lower one counts less, as it may be noise
_MOST_SUMMITS = 40
_CLOSE_CALL = 0.3  # of a summit
_WORTH_A_NOTE = 0.02


class _Summits(NamedTuple):
    """The summits of a trace, the most prominent first."""

    times: Floats
    widths: Floats  # at half height
    counts: Floats


def stretch_between(
    nominal: CorrectedTrace, other: CorrectedTrace, notify: Callable[[str], None]
) -> float:
    """Return the factor on the nominal run's times at which most summits meet the other's."""
    first, second = _summits_of(nominal), _summits_of(other)
    if not (first.times.size and second.times.size):
        return 1.0
    misses = second.times / _STRETCHES[:, None, None] - first.times[:, None]
    meets = second.counts * np.exp(-((2 * misses / first.widths[:, None]) ** 2))
    scores = meets.max(axis=2) @ first.counts
    if scores.max() < _CLOSE_CALL:
        return 1.0
    # Two factors are rivals only if the score falls between them.
    least = max(scores.max() - _CLOSE_CALL, scores.max() / 2)
    tops = find_peaks(np.r_[0, scores, 0], height=least, prominence=_CLOSE_CALL / 2)[0] - 1
    stretch, *rivals = sorted(_STRETCHES[tops].tolist(), key=lambda factor: abs(factor - 1))
    if rivals and abs(stretch - 1) * abs(first.times[0]) > first.widths[0] / 2:
        low, high = sorted([stretch, rivals[0]])
        raise InputError(
            f"--trace {other.source} fits {nominal.source} at {low:.3f} times its times about as "
            f"well as at {high:.3f}, so the peaks cannot be matched; give a table per run that "
            "names them."
        )
    if abs(stretch - 1) > _WORTH_A_NOTE:
        notify(f"the times of {other.source} are taken to be {stretch:.3f} times the first run's.")
    return float(stretch)


def _summits_of(trace: CorrectedTrace) -> _Summits:
    times, step = np.linspace(trace.times[0], trace.times[-1], _POINTS, retstep=True)
    smooth = gaussian_filter1d(trace.signal, max(2 * len(trace.times) / _POINTS, 1))
    noise = 1.5 * np.median(np.abs(trace.signal - smooth))
    heights = white_tophat(np.interp(times, trace.times, smooth), _POINTS // 4)
    least = max(8 * noise, _FULL_COUNT / 3 * heights.max())
    places, properties = find_peaks(heights, prominence=least, width=0)
    order = np.argsort(-properties["prominences"])[:_MOST_SUMMITS]
    prominences = properties["prominences"][order]
    counts = np.minimum(prominences / (_FULL_COUNT * prominences.max(initial=0)), 1)
    return _Summits(times[places[order]], step * properties["widths"][order], counts)
