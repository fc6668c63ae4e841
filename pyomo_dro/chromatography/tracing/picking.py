"""What a signal shows before anything is fitted: its noise, its peaks and a flat top."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import (
    binary_propagation,
    gaussian_filter1d,
    grey_closing,
    grey_opening,
    white_tophat,
)
from scipy.signal import find_peaks, peak_widths

from pyomo_dro.common.arrays import Flags, Floats

_LEAST_NOISE = 1e-6  # of the signal's range
_STANDS_OUT = 9  # deviations of the noise
_RIPPLE = 0.03  # of a peak's height; a lower arch on its top is no shoulder
_MOST_RIPPLE = 0.05  # of the signal's range; a greater summit is no noise
_HUMP = 1 / 8, 8  # baseline is wider than this share of the run, and than so many other peaks


class Pick(NamedTuple):
    apex: float
    front: float  # the distance to where it has about half its height
    back: float
    height: float

    @property
    def width(self) -> float:
        return self.front + self.back

    @property
    def is_lopsided(self) -> bool:
        return max(self.front, self.back) > 2.5 * min(self.front, self.back)


def noise_of(signal: Floats, span: int = 1) -> float:
    """Return the deviation of the white noise that would move sums of `span` samples as much.

    Samples that are NaN do not count. It is 0 if too few others lie side by side.
    """
    sums = np.convolve(signal, np.ones(span), "valid")
    for _ in range(4):  # a baseline that curves leaves nothing in fourth differences
        sums = sums[span:] - sums[:-span]
    if len(sums := sums[~np.isnan(sums)]) < 5 * span:
        return 0.0
    return max(
        _deviation(sums) / (70 * span) ** 0.5,
        _LEAST_NOISE * float(np.nanmax(signal) - np.nanmin(signal)),
    )


def last_digit(signal: Floats) -> float:
    """Return the step to which the signal was rounded, or less."""
    bends = np.abs(np.diff(signal, 2))
    # Only a signal that keeps to a few levels has been rounded coarsely.
    coarsest = (0.1 if len(np.unique(signal)) < len(signal) / 10 else 1e-3) * np.ptp(signal)
    return float(bends[bends > 1e-9 * np.ptp(signal)].min(initial=coarsest))


def curvature(signal: Floats, scale: float) -> Floats:
    """Return the signal's curvature in its own unit, positive where it arches."""
    return -np.pad(np.diff(smoothed(signal, scale), 2), 1) * scale**2


def smoothed(signal: Floats, scale: float) -> Floats:
    """Return the smoothed signal. A slope goes on past the ends, so that they do not bend."""
    pad = int(4 * scale) + 1
    longer = np.pad(signal, pad, "reflect", reflect_type="odd")
    return gaussian_filter1d(longer, scale)[pad:-pad]


def flat_tops(signal: Floats, noise: float) -> Flags:
    """Flag where the signal stays at its greatest, and then falls too abruptly for an apex."""
    is_flat, depth = np.zeros(len(signal), dtype=bool), signal.max() - signal
    # A saturated detector may be noisier, and its software may have subtracted a slope.
    bends = np.abs(np.diff(signal[depth < 0.05 * depth.max()], 2))
    rough = min(5 * np.median(bends), 0.05 * depth.max()) if len(bends) > 10 else 0
    noisy = max(6 * noise + 1e-4 * depth.max(), rough)
    for tolerance, share in ((0, 0.9), (noisy, 0.75), (0.015 * depth.max(), 0.8)):
        for start, stop in stretches(depth <= 6 * (tolerance or noise)):
            top = start + np.flatnonzero(depth[start:stop] <= tolerance)
            is_inside = start > 0 and stop < len(signal) and depth.max() > 12 * tolerance
            is_long = len(top) >= max(3, share * (stop - start))
            if is_inside and is_long and not is_flat[start:stop].any():
                is_flat[top[0] : top[-1] + 1] = True
    return is_flat


def is_inverted(signal: Floats) -> bool:
    """Return whether the signal dips far more than it rises."""
    return bool(_above_floor(-signal).max() > 3 * _above_floor(signal).max())


def _above_floor(signal: Floats) -> Floats:
    span = int(_HUMP[0] * len(signal))
    return white_tophat(np.pad(smoothed(signal, 1), span, "edge"), span)[span:-span]


def main_width(signal: Floats) -> float:
    """Return the width of the peaks that make up most of the signal, or of its dips."""
    upright = _above_floor(-signal if is_inverted(signal) else signal)
    properties = find_peaks(upright, prominence=0, width=0)[1]
    order = np.argsort(properties["widths"])
    weights = np.cumsum(properties["prominences"][order] ** 3)
    return (
        float(properties["widths"][order][weights.searchsorted(weights[-1] / 2)])
        if len(order)
        else 4
    )


def cut_by_the_ends(signal: Floats, noise: float) -> list[Pick]:
    """Return a tail with which the signal starts, and a front with which it ends.

    They are no baseline.
    """
    reach, cut_peaks = int(_HUMP[0] * len(signal)), []
    for apex, inwards in ((0, signal), (len(signal) - 1, signal[::-1])):
        floor = np.minimum.accumulate(smoothed(inwards, 1))
        fall = floor[reach] - floor[2 * reach]
        excess = floor[:reach] - floor[reach] - fall * np.linspace(1, 0, reach)
        half = float((excess > excess[0] / 2).sum())
        if excess[0] > max(2 * _STANDS_OUT * noise, 2 * fall) and half < reach / 3:
            cut_peaks.append(Pick(apex, half, half, float(excess[0])))
    return cut_peaks


def dips(signal: Floats, noise: float, width: float) -> Flags:
    """Flag where the signal falls briefly far below its floor, as at the solvent front."""
    span, pad = max(int(4 * width), len(signal) // 25) + 1, len(signal)
    floor = grey_opening(np.pad(signal, pad, "edge"), int(15 * width) + 1)
    depth = (grey_closing(floor, span) - floor)[pad:-pad]
    is_deep = depth > 10 * noise + 0.02 * np.ptp(signal)
    return binary_propagation(is_deep, mask=depth > 3 * noise)


def under_flat_top(signal: Floats, start: int, stop: int) -> Pick:
    """Return a guess at the peak that is cut off there.

    Its apex lies nearer to the steeper flank.
    """
    flat = signal.copy()
    flat[start:stop] = signal.max() + 1e-9 * np.ptp(signal)
    _, level, left, right = (x[0] for x in peak_widths(flat, [start], wlen=40 * (stop - start)))
    before, after = max(start - left, 1), max(right - stop, 1)
    share = before / (before + after)
    front, back = (x * (right - left - 0.3 * (stop - start)) for x in (share, 1 - share))
    return Pick(start + share * (stop - start), front, back, 3 * (flat[start] - level))


def stretches(is_inside: Flags) -> list[list[int]]:
    """Return the start and the stop of each run of true values."""
    return np.flatnonzero(np.diff(np.r_[0, is_inside, 0])).reshape(-1, 2).tolist()


def pick(signal: Floats, noise: float, digit: float, width: float = 0.0) -> list[Pick]:
    """Return summits and shoulders, each at the finest scale at which it stands out from the noise.

    `width` is that of the peaks, if they have been taken out of the signal.
    """
    summits: list[Pick] = []
    arches: list[Pick] = []
    corners: list[Pick] = []
    scales = 2 ** np.arange(math.ceil(max(np.log2(len(signal) / 40), 1)))
    # A detector's filter leaves noise that is smooth, and so far greater than its steps show.
    spans = scales[(scales > 1) & (scales < 0.7 * (width or main_width(signal)))].tolist()
    ripples = {span: 1.3 * noise_of(signal, span) / span**0.5 for span in spans}
    level = (signal - np.quantile(signal, 0.1)).clip(0)
    fine = scales[scales <= max(width or main_width(signal), 12) / 12].tolist()
    shares = {span: _noise_share(signal, level, span) for span in fine}
    for scale in scales.tolist():
        smooth, bend = smoothed(signal, scale), curvature(signal, scale)
        # The factors are what the two filters leave of white noise.
        bend_noise = max(0.46 * noise / scale**0.5, _deviation(bend), digit / 6)
        least = _STANDS_OUT * min(bend_noise / 0.46, 5 * noise + digit)
        ripple = max((x for span, x in ripples.items() if span >= scale), default=0.0)
        least = max(least, min(_STANDS_OUT * ripple, _MOST_RIPPLE * np.ptp(signal)))
        share = max(x * min(span / scale, 1) ** 0.5 for span, x in shares.items())
        grown = _STANDS_OUT * share * level
        summits += _new(_summits(smooth, np.maximum(least, grown)), summits)
        new_arches, more = _arches(bend, scale, np.maximum(_STANDS_OUT * bend_noise, 0.6 * grown))
        arches += _new(
            new_arches, arches + corners
        )  # blurred, a step before a peak sags on both sides
        corners += more
    narrow = min((one.width for one in summits + arches), default=0.0)
    widest = _HUMP[1] * width or max(_HUMP[0] * len(signal), _HUMP[1] * narrow)

    def is_peak(one: Pick) -> bool:
        return one.width <= widest and (one.width < 4 * narrow or _has_feet(one, signal, widest))

    summits = list(filter(is_peak, summits))
    arches = [
        arch
        for arch in arches
        if is_peak(arch)
        and not any(
            _covers(summit, arch.apex) and arch.height < _RIPPLE * summit.height
            for summit in summits
        )
    ]
    return sorted(set(_joined(summits, arches)))


def as_told(picks: list[Pick], times: list[float], signal: Floats, noise: float) -> list[Pick]:
    """Return the picks with exactly one on the top of each summit at which one time is given."""
    summits = _summits(smoothed(signal, 2), _STANDS_OUT * noise)
    for summit in summits:
        top = summit._replace(front=0.6 * summit.front, back=0.6 * summit.back)
        on_top = [peak for peak in picks if _covers(top, peak.apex)]
        is_alone = sum(_covers(top, summit.apex) for summit in summits) == 1
        if is_alone and len(on_top) != 1 and sum(_covers(top, time) for time in times) == 1:
            picks = sorted([summit, *(peak for peak in picks if peak not in on_top)])
    return picks


def _noise_share(signal: Floats, level: Floats, span: int) -> float:
    """Return the noise of means of `span` samples high on the peaks, as a share of the level."""
    bends = smoothed(signal, span / 2)
    for _ in range(4):  # a peak leaves next to nothing in eighth differences
        bends = bends[2 * span :] - 2 * bends[span:-span] + bends[: -2 * span]
    under = level[4 * span : -4 * span]
    if (is_high := under > level.max() / 5).sum() < 10:
        return 0.0
    return min(_deviation(bends[is_high] / under[is_high]) / 50, _MOST_RIPPLE / _STANDS_OUT)


def _has_feet(broad: Pick, signal: Floats, widest: float) -> bool:
    """Return whether a pick is a peak without the narrow ones, whose valleys may pass for feet."""
    scale = broad.width / 4
    smooth = smoothed(grey_opening(smoothed(signal, 1), int(2 * scale)), scale)
    summits = [one for one in _summits(smooth, broad.height / 4) if _covers(one, broad.apex)]
    arches = _arches(curvature(smooth, 1), 1, broad.height / scale**2 / 1e3)[0]
    return any(_covers(one, broad.apex) and one.width <= widest for one in summits or arches)


def _deviation(values: Floats) -> float:
    """Return the deviation of normal values from their smallest third, which peaks leave alone."""
    return float(np.quantile(np.abs(values), 1 / 3)) / 0.431


def _new(picks: list[Pick], known: list[Pick]) -> list[Pick]:
    added: list[Pick] = []
    for one in sorted(picks, key=lambda one: -one.height):
        rivals = (other for other in known + added if other.height > _RIPPLE * one.height)
        if not any(_covers(one, other.apex) or _lies_in(one, other) for other in rivals):
            added.append(one)
    return added


def _lies_in(one: Pick, other: Pick) -> bool:
    return _covers(other, one.apex) and other.width < 2.5 * one.width and one.height < other.height


def _covers(one: Pick, time: float) -> bool:
    return one.apex - one.front <= time <= one.apex + one.back


def _joined(summits: list[Pick], arches: list[Pick]) -> list[Pick]:
    """Join each summit with its own arch. Either may be too small, so the larger counts."""
    joined, free = [], list(arches)
    for summit in sorted(summits, key=lambda one: one.width):
        near = [
            one
            for one in free
            if _covers(summit, one.apex)
            or abs(one.apex - summit.apex) < (one.width + summit.width) / 2
        ]
        if sum(one.height > summit.height / 4 and _covers(summit, one.apex) for one in near) > 1:
            continue  # two peaks share it
        own = sorted(near, key=lambda one: abs(one.apex - summit.apex))[:1]
        free = [one for one in free if one not in own]
        joined.append(max([summit, *own], key=lambda one: one.height * one.width))
    kept: list[Pick] = []
    for one in sorted(joined + free, key=lambda one: -one.height * one.width):
        if not any(is_same(one, other) for other in kept):
            kept.append(one)
    return [_whole(one, kept) if one in free else one for one in kept]


def _whole(shoulder: Pick, others: list[Pick]) -> Pick:
    """Return it about as wide as the peak that it lies on, whose sag hides all but its tip."""
    apex, front, back, height = shoulder
    hosts = [x for x in others if x.height > 8 * height and abs(x.apex - apex) < 2.5 * x.width]
    factor = min(max([1.0, *(0.8 * x.width / shoulder.width for x in hosts)]), 3.0)
    return Pick(apex, factor * front, factor * back, factor**2 * height)


def is_same(one: Pick, other: Pick) -> bool:
    """Return whether two curves have about one place and one width, and so are one peak."""
    narrow, wide = sorted([one.width, other.width])
    return abs(one.apex - other.apex) < 0.65 * narrow and wide < 2.5 * narrow


def _summits(smooth: Floats, least: Floats | float) -> list[Pick]:
    apexes, properties = find_peaks(smooth, prominence=least, width=0)
    sizes = (
        apexes - properties["left_ips"],
        properties["right_ips"] - apexes,
        properties["prominences"],
    )
    return [_off_the_hill(Pick(*row), smooth) for row in np.c_[(apexes, *sizes)].tolist()]


def _off_the_hill(one: Pick, smooth: Floats) -> Pick:
    """Look closer at the highest summit, which takes a whole curved baseline for its flank."""
    steep, apex = min(one.front, one.back), int(one.apex)
    if one.width < max(_HUMP[0] * len(smooth), 20 * steep):
        return one
    _, level, left, right = (x[0] for x in peak_widths(smooth, [apex], wlen=int(20 * steep) + 3))
    return Pick(apex, apex - left, right - apex, 2 * (smooth[apex] - level))


def _arches(bend: Floats, scale: float, floor: Floats | float) -> tuple[list[Pick], list[Pick]]:
    """Return the arches of peaks, which sag on both sides, and those of steps and corners."""
    arches, corners, floors = [], [], floor + np.zeros(len(bend))
    apexes, sizes = find_peaks(bend, height=floors / 2, prominence=floors)
    own = np.minimum(sizes["prominences"], bend[apexes])
    widths = peak_widths(bend, apexes, 0.5, (own, sizes["left_bases"], sizes["right_bases"]))[0]
    for apex, width, prominence in zip(apexes, widths, own, strict=True):
        reach, least = int(2 * width) + 2, floors[apex]
        sides = bend[max(apex - reach, 0) : apex], bend[apex : apex + reach]
        sags = sorted(-side.min() for side in sides)
        # It may share its arch with a neighbour.
        is_split = prominence < bend[apex] and max(map(np.max, sides)) >= bend[apex]
        if sags[int(is_split)] > max(0.1 * bend[apex], least / 3) and prominence > 0.1 * bend[apex]:
            sigma = max((width / 1.25) ** 2 - scale**2, scale**2 / 4) ** 0.5
            height = bend[apex] * (sigma**2 + scale**2) ** 1.5 / (sigma * scale**2)
            arches.append(Pick(float(apex), 1.18 * sigma, 1.18 * sigma, float(height)))
        elif bend[apex] > 2 * least and sags[0] < 0.05 * bend[apex] + least / 6 and not is_split:
            corners.append(Pick(float(apex), width / 2, width / 2, math.inf))
    return arches, corners
