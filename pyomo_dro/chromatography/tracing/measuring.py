"""Share a trace out among its baseline, the peaks of a table, and what they leave over."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from pyomo_dro.chromatography.tracing import doubts, picking
from pyomo_dro.chromatography.tracing.baseline import bridged, flow_through
from pyomo_dro.chromatography.tracing.fitting import Fit
from pyomo_dro.chromatography.tracing.measured import Measured
from pyomo_dro.chromatography.tracing.picking import Pick, stretches
from pyomo_dro.chromatography.tracing.searching import best_fit, first_guess
from pyomo_dro.common.arrays import Flags, Floats

_SAMPLES_PER_FLANK = 4
_MOST_NAMED = 40
_MOST_SAMPLES = 12_000
_LEAST_HEIGHT = 5  # in deviations of the noise; a lower peak cannot be measured
_FARTHEST = 3  # in widths; a peak of the trace that lies farther from the table's is another
_OWN_MISFIT = 0.03  # of the area under it; a greater bump on a peak is another substance
_BEYOND = 25  # in widths; so far a peak is continued past an end of the trace
_FINE = 4  # a peak's curve has so many points per sample


Listed = Sequence[tuple[float, float | None]]  # each peak's time and width


class Parts(NamedTuple):
    times: Floats
    signal: Floats  # above the baseline
    peaks: list[Measured | None]  # None where the trace shows none
    rest: Floats
    baseline: Floats
    unlisted: Floats  # the part of the rest that has been fitted
    misfit: Floats  # the signal less the fitted shapes, before they take their shares of that


def measure(times: Floats, signal: Floats, listed: Listed, is_table: bool = True) -> Parts:
    """Return the parts of a trace. If no peaks are listed, they are picked.

    A table may be shifted against its trace. Times that the user has read off the trace are not.
    """
    # The matrices are small, and on a busy machine BLAS threads mostly wait for each other.
    with threadpool_limits(1, "blas"):
        return _measure(times, signal, listed, is_table)


def _measure(times: Floats, signal: Floats, listed: Listed, is_table: bool) -> Parts:
    digit = picking.last_digit(signal)
    t, y, is_cut, picks = _picked(times, signal, digit)
    step = float(t[1] - t[0])
    places = [((time - t[0]) / step, width and width / step) for time, width in listed]
    usual = float(np.median([peak.width for peak in picks] or [4]))
    noise = max(picking.noise_of(y), digit / 3)
    if not is_table:
        picks = picking.as_told(picks, [apex for apex, _ in places], y, noise)
    own = _matched(places, picks, usual, y, is_table) if listed else _worth_a_name(picks, noise)
    guesses = list(filter(None, own))
    if not (guesses and picks):
        return Parts(t, y, [None] * len(listed), y, 0 * y, 0 * y, y)
    # A table has no true width for a flat top.
    widths = [
        None if is_cut[int(one.apex)] else x
        for one, (_, x) in zip(own, places, strict=False)
        if one
    ]
    ends = picking.cut_by_the_ends(y, noise)
    others = sorted(set(picks) - set(guesses)) + ends
    fit = best_fit(first_guess(y, noise, is_cut, guesses, others, widths), len(widths))
    # With no table, a peak that only the fit has found is listed too, unless it is a broad hump.
    named = [
        k < len(guesses)
        if listed
        else peak.guess in guesses or (peak.outline.width < 2 * usual and peak.guess not in ends)
        for k, peak in enumerate(fit.peaks)
    ]
    measured, unowned, unlisted = _shared_out(fit, t, y - fit.baseline, is_cut, named)
    each = iter(measured)
    peaks = [one and next(each) for one in own] if listed else measured
    tail = flow_through(fit.baseline, fit.noise)
    baseline, unlisted = fit.baseline - tail, unlisted + tail
    misfit = np.where(is_cut, 0, y - fit.baseline - fit.total)
    return Parts(t, y - baseline, peaks, unowned + unlisted, baseline, unlisted, misfit)


def _picked(
    times: Floats, signal: Floats, digit: float
) -> tuple[Floats, Floats, Flags, list[Pick]]:
    """Return the trace on the coarsest even grid that will do, its flat tops, and its peaks."""
    count = min(round(np.ptp(times) / np.median(np.diff(times))) + 1, 20 * len(times))
    even = np.linspace(times[0], times[-1], count)
    is_even = count == len(times) and np.abs(even - times).max() < 0.6 * (even[1] - even[0])
    t, y = even, signal if is_even else np.interp(even, times, signal)  # printed times are rounded
    is_cut = picking.flat_tops(y, max(picking.noise_of(y), digit / 6))
    size = -(-count // _MOST_SAMPLES)
    while True:  # the last picking has as many samples per flank at any rate of the detector
        t, y, is_cut = _coarser(t, y, is_cut, size)
        noise = picking.noise_of(y)
        level = bridged(y, [], picking.dips(y, noise, picking.main_width(y)))
        picks = picking.pick(level, noise, digit)
        flank = min((min(peak.front, peak.back) for peak in _sizeable(picks)), default=0.0)
        spare = max(min(int(flank / _SAMPLES_PER_FLANK), len(t) // 200), 1)
        if (size := spare // 2) < 2:
            break
    t, y, is_cut = _coarser(t, y, is_cut, size := spare)
    picks = [
        Pick((apex + 0.5) / size - 0.5, max(front / size, 0.7), max(back / size, 0.7), height)
        for apex, front, back, height in picks
    ]
    picks, is_cut = _with_flat_tops(picks, y, is_cut)
    return t, y, is_cut, picks


def _sizeable(picks: list[Pick]) -> list[Pick]:
    """Return the picks without the spikes, which need no fine grid."""
    largest = max((peak.height * peak.width for peak in picks), default=0.0)
    return [
        peak
        for peak in picks
        if peak.height * peak.width > largest / (1000 if len(picks) < 10 else 50)
    ]


def _worth_a_name(picks: list[Pick], noise: float) -> list[Pick | None]:
    tallest = sorted(picks, key=lambda one: -one.height)[:_MOST_NAMED]
    return [one for one in tallest if one.height > max(3 * noise, 2e-4 * tallest[0].height)]


def _coarser(t: Floats, y: Floats, is_cut: Flags, size: int) -> tuple[Floats, Floats, Flags]:
    t, y, cut = (x[: len(x) // size * size].reshape(-1, size).mean(axis=1) for x in (t, y, is_cut))
    return t, y, cut > 0


def _with_flat_tops(picks: list[Pick], signal: Floats, is_cut: Flags) -> tuple[list[Pick], Flags]:
    """Return one peak for each flat top, whose corners are none.

    A plateau with no peak is baseline.
    """
    is_cut = is_cut.copy()
    for start, stop in stretches(is_cut):
        half = (stop - start) / 2
        near = [peak for peak in picks if start - 2 - half / 4 <= peak.apex <= stop + 1 + half / 4]
        is_cut[start:stop] = bool(near)
        if near:
            picks = [peak for peak in picks if peak not in near]
            picks.append(picking.under_flat_top(signal, start, stop))
    return sorted(picks), is_cut


def _matched(
    places: list[tuple[float, float | None]],
    picks: list[Pick],
    usual: float,
    signal: Floats,
    is_table: bool,
) -> list[Pick | None]:
    """Return a first guess for each listed peak: the nearest pick, or else the table's word."""
    guesses: list[Pick | None] = []
    for apex, width in places:
        flank = float(np.clip(width or usual, max(usual / 8, 1), 8 * usual)) / 2
        near = signal[max(int(apex - 2 * flank), 0) : max(int(apex + 2 * flank) + 2, 1)]
        is_inside = 1 < apex < len(signal) - 2 and np.ptp(near) > 0
        guesses.append(Pick(apex, flank, flank, float(np.ptp(near)) / 8) if is_inside else None)
    offset = _common_offset(list(filter(None, guesses)), picks) if is_table else 0.0

    def reach(own: Pick, one: Pick) -> float:
        return _FARTHEST * min(own.width, one.width) if is_table else 0.75 * one.width

    pairs = sorted(
        (distance, k, peak)
        for k, own in enumerate(guesses)
        for peak in picks
        if own and (distance := abs(own.apex + offset - peak.apex)) <= reach(own, peak)
    )
    taken: set[int | Pick] = set()
    for _, k, one in pairs:
        if not taken & {k, one}:
            guesses[k] = one
            taken |= {k, one}
    return guesses


def _common_offset(listed: list[Pick], picks: list[Pick]) -> float:
    """Return how much later the trace shows the table's pattern, if few peaks are in place."""
    if len(listed) < 2 or not picks:
        return 0.0
    gaps = np.subtract.outer([peak.apex for peak in picks], [peak.apex for peak in listed])
    widths = np.array([peak.width for peak in listed])

    def share_met(offset: float, within: float) -> float:
        return float((np.abs(gaps - offset) < within * widths).any(axis=0).mean())

    if share_met(0, 1 / 2) > 0.7:
        return 0.0
    offsets = sorted(gaps[np.abs(gaps) < 2 * _FARTHEST * widths].tolist(), key=abs)
    return next((offset for offset in offsets if share_met(offset, 1 / 4) > 0.8), 0.0)


def _shared_out(
    fit: Fit, t: Floats, signal: Floats, is_cut: Flags, named: list[bool]
) -> tuple[list[Measured | None], Floats, Floats]:
    """Return the peaks, the misfit that none of them owns, and the peaks that have no name.

    Each peak takes its share of a slight misfit, and so has the trace's own shape.
    """
    total, noise = fit.total, fit.noise
    left = np.where(is_cut, np.maximum(signal - total, 0), signal - total)
    narrowest = min(
        (x.outline.width for x in itertools.compress(fit.peaks, named)), default=fit.width
    )
    smooth = picking.smoothed(left, max(narrowest / 8, 0.5))
    misfit, rest = np.zeros(len(t)), np.zeros(len(t))
    for start, stop in stretches(smooth > 0) + stretches(smooth < 0):
        part, area = slice(start, stop), left[start:stop].sum()
        if abs(area) > _LEAST_HEIGHT * noise * (stop - start) ** 0.5:
            is_own = area < _OWN_MISFIT * total[part].sum()
            (misfit if is_own else rest)[part] = smooth[part] * abs(area / smooth[part].sum())
    unlisted = np.zeros(len(t))
    factor = (1 + misfit / np.maximum(total, noise)).clip(0)
    samples = np.arange(len(t))
    step, rivals = float(t[1] - t[0]), doubts.rivals(fit)
    measured: list[Measured | None] = []
    for k, peak in enumerate(fit.peaks):
        is_shown = (
            peak.outline.height > _LEAST_HEIGHT * noise / max(peak.outline.width / 8, 1) ** 0.5
        )
        if not named[k] or not is_shown:
            unlisted += peak.curve * factor
            measured.append(None)
            continue
        is_unfinished = peak.curve[[0, -1]] > peak.outline.height / 1e4
        before, after = is_unfinished * min(round(_BEYOND * peak.outline.width), len(t))
        fine = np.arange(-before * _FINE, (len(t) - 1 + after) * _FINE + 1) / _FINE
        heights = peak.heights(fine) * np.interp(fine, samples, factor)
        cut_off = is_cut * (1 - signal / np.maximum(total, noise)).clip(0, 1)
        doubt = 3 * noise * (2 * peak.outline.width) ** 0.5 * step
        doubt += np.abs(np.sum(rivals[k], axis=1)).max() * step
        hidden = heights * np.interp(fine, samples, cut_off)
        beyond = heights * ((fine < 0) | (fine > len(t) - 1)) / 2
        # A misfit that counts as an impurity may be the peak's own, and then counts for its yield.
        disowned = rest * peak.curve / np.maximum(total, noise)
        unseen = (
            np.interp(
                fine,
                samples,
                np.max([doubts.unseen_tail(fit, k), *rivals[k]], axis=0) + disowned,
                0,
                0,
            )
            + beyond
        )
        measured.append(Measured(t[0] + fine * step, heights, doubt, hidden, unseen))
    return measured, rest, unlisted
