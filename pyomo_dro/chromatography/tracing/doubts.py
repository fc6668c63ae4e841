"""What else the signal allows beside its best fit. A claim must hold for that too."""

import itertools

import numpy as np

from pyomo_dro.chromatography.tracing.fitting import OVERLAPS, WORTH_A_NUMBER, Fit, Trial
from pyomo_dro.chromatography.tracing.searching import close_pairs, restarted
from pyomo_dro.common.arrays import Floats

_TAIL_SHARES = 0.1, 0.07, 0.05
_RIVAL = 6.0  # a fit whose sum of squares is no more over the best one's may be the true one
_PER_NUMBER = 4.0  # what each number of a shape adds to that sum here


def rivals(fit: Fit) -> list[list[Floats]]:
    """Return, for each peak, how the other fits differ that the signal cannot rule out."""

    def cost(trial: Trial) -> float:
        return trial.cost + _PER_NUMBER * sum(len(peak.numbers) for peak in trial.peaks.values())

    differences = [[np.zeros(len(fit.signal))] for _ in fit.peaks]
    for pair in close_pairs(fit):
        now, trials, window = restarted(fit, pair)
        # If the best fit is poor, one that is twice as poor is no less likely.
        excess = max(0.0, *(fit.excess(now, k, window) for k in pair))
        for trial, k in itertools.product(trials, pair):
            if cost(trial) < cost(now) + _RIVAL + excess * fit.is_inexact:
                differences[k].append(trial.peaks[k].curve - fit.peaks[k].curve)
    for k, peak in enumerate(fit.peaks):
        may_be_baseline = peak.slow_tail and k != fit.tallest_first()[0]
        if may_be_baseline and (without := fit.without_tail(k, WORTH_A_NUMBER)):
            differences[k].append(without.peaks[k].curve - peak.curve)
    return differences


def unseen_tail(fit: Fit, k: int) -> Floats:
    """Return a tail like a neighbour's or the tallest peak's, if the signal allows it."""
    peak, tallest = fit.peaks[k], fit.tallest_first()[0]
    tailed = [fit.peaks[j] for j in (tallest, *fit.group(k)) if fit.peaks[j].slow_tail]
    if peak.slow_tail or not tailed:
        return np.zeros(peak.count)
    like = _hidden_tail(fit, k, tailed[0].numbers["slow_share"], tailed[0].tail_length)
    # A tail that is fitted to the wrong one of two peaks comes out too small.
    return np.maximum(like, _usual_tail(fit, k)) if fit.overlap(k) > OVERLAPS[0] else like


def _usual_tail(fit: Fit, k: int) -> Floats:
    """Return the greatest long tail that the signal cannot rule out, unless that is slight."""
    tails = (_hidden_tail(fit, k, x, 3.5 * fit.peaks[k].outline.width) for x in _TAIL_SHARES)
    return next(filter(np.any, tails), np.zeros(len(fit.signal)))


def _hidden_tail(fit: Fit, k: int, share: float, length: float) -> Floats:
    tail = fit.peaks[k].with_tail(share, length).curve - fit.peaks[k].curve
    window = fit.window(group := fit.group(k))
    rise = fit.tried(group, window, tail).cost - fit.tried(group, window).cost
    return tail.clip(0) * (rise < WORTH_A_NUMBER)
