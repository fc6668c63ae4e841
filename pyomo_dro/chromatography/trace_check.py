"""Check a fitted peak against the trace itself, with none of the fit's code or shapes.

One species has one summit, and each flank grows steep once and then flattens. A flank that flattens
and grows steep again has a bulge, of which a valley is the plainest kind. Times count samples.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, gaussian_filter1d
from scipy.signal import find_peaks

from pyomo_dro.common.arrays import Floats, Indices

_SIGNIFICANT = 7  # deviations of the noise, from the flattest point of a bulge to its steep sides
_NOISE_SHARES = 3e-4, 0.01  # the least and the most noise on a peak, as shares of the signal
_LEAST_CHANGES = 0.02, 0.05  # of a flank's fall, and of its rate of decay; one species wavers less
_LOWEST = 0.002  # of a peak's height; its flanks are followed down to there
_MOST_FALL = 4  # a bulge puts its flank in doubt up to where that is so many times as high
_MOST_MISFIT = 1.5  # deviations of the noise, on average over a peak
_WIDER = 1.3  # an impurity may be so many times as wide as the peak's steeper half
_SCALES = 1, 2, 4  # of smoothing, in quarters of that half's width


class _Bulge(NamedTuple):
    flattest: int
    steep_again: int


def disputed(signal: Floats, own: Floats, others: Floats, misfit: Floats) -> Floats:
    """Return the part of a fitted peak, `own`, that the trace does not show to be one species.

    `signal` is the trace above its baseline, `others` is what the fit gives to other peaks, and
    `misfit` is the signal less all fitted shapes. The others are taken off before the flanks are
    read. If the misfit is more than noise, their size is not trusted where they are only shoulders.
    """
    body = np.flatnonzero(own >= own.max() / 2)
    half = min(own.argmax() - body[0], body[-1] - own.argmax()) + 0.5
    finest = max(min(half / 4, len(signal) / 80), 0.8)
    share = _noise_share(signal, body, finest)
    noises = {
        finest * factor: np.hypot(_noise(signal, finest * factor), share * signal / factor**0.5)
        for factor in _SCALES
    }

    def beyond_bulges(shown: Floats, with_valleys: bool) -> Floats:
        smooth, surplus = _smoothed(shown, finest), _smoothed(own - shown, finest)
        apex, doubted = int(body[smooth[body].argmax()]), np.zeros(len(own))
        for side in (1, -1):
            flank = slice(apex, None, side)
            for scale, noise in noises.items():
                height, fall = _smoothed(shown, scale), -side * _smoothed(shown, scale, order=1)
                if bulge := _first_bulge(height[flank], fall[flank], noise[flank], scale):
                    if with_valleys or fall[flank][bulge.flattest] > 0:
                        impurity = _impurity(smooth[flank], bulge, half)
                        doubted[flank] = impurity + surplus[flank] * (impurity > 0)
                    break
        return doubted.clip(0, own)

    doubted = beyond_bulges(signal - others, with_valleys=True)
    errors = (_smoothed(misfit, finest) / noises[finest].clip(1e-300))[own >= own.max() / 20]
    if np.mean(np.abs(errors)) <= _MOST_MISFIT:
        return doubted
    return np.maximum(doubted, beyond_bulges(signal, with_valleys=False))


def _first_bulge(height: Floats, fall: Floats, noise: Floats, scale: float) -> _Bulge | None:
    """Return the bulge nearest to the apex, given a flank's height, fall per sample and noise.

    A bulge on a steep flank may show only in the logarithm, whose fall is the rate of decay.
    """
    end = int(np.r_[height <= _SIGNIFICANT * noise + _LOWEST * abs(height[0]), True].argmax())
    height, fall, least = height[:end], fall[:end], _SIGNIFICANT * noise[:end] / scale / 2**0.5
    bulges = []
    for unit, wavering in zip((np.ones(end), height), _LEAST_CHANGES, strict=True):
        steepness, change = fall / unit, (least + wavering * np.abs(fall)) / unit
        for flattest in find_peaks(-steepness, prominence=change)[0][:1]:
            # It ends where it is as steep as before, or else at its next steepest point.
            after = np.r_[steepness[flattest:].clip(max=steepness[:flattest].max()), -np.inf]
            tops = find_peaks(after, prominence=change[flattest] / 2, plateau_size=1)[1]
            bulges.append(_Bulge(flattest, flattest + int(np.r_[tops["left_edges"], 1][0])))
    return min(bulges, default=None)


def _impurity(flank: Floats, bulge: _Bulge, half: float) -> Floats:
    """Return what may be an impurity: all over the tangent before the bulge, and its own front.

    The flank of one species stays above that tangent. `half` is the width of its steeper half.
    """
    t, fall = np.arange(len(flank)), -np.gradient(flank)
    length = bulge.steep_again - bulge.flattest
    nearest = max(int(bulge.flattest - max(3 * length, 2 * half)), 0)
    is_far_above = flank[: bulge.flattest] > _MOST_FALL * flank[bulge.flattest]
    first = int(np.flatnonzero(is_far_above).max(initial=nearest))
    start = first + int(fall[first : bulge.flattest + 1].argmax())
    tangent = (flank[start] - max(fall[start], 0) * (t - start)).clip(0)
    over = np.where(t > start, flank - tangent, 0).clip(0)
    centre = bulge.flattest + length // 2
    front = 0.5 ** (((centre - t) / max(_WIDER * half, 0.6 * length)) ** 2)
    return np.maximum(over, over[centre] * front * ((t < centre) & (front > _LOWEST)))


def _smoothed(signal: Floats, scale: float, order: int = 0) -> Floats:
    return gaussian_filter1d(signal, scale, order=order, mode="nearest")


def _noise(signal: Floats, scale: float) -> float:
    """Return the deviation of the noise that smoothing at this scale leaves."""
    return _deviation(_roughness(signal, scale))


def _noise_share(signal: Floats, body: Indices, scale: float) -> float:
    """Return that deviation on the top of a peak, as a share of the signal there."""
    level = np.abs(signal[body]).clip(1e-9 * np.ptp(signal) or 1)
    return float(np.clip(_deviation(_roughness(signal, scale)[body] / level), *_NOISE_SHARES))


def _roughness(signal: Floats, scale: float) -> Floats:
    """Return eighth differences, which keep the smoothed noise's size and little of a peak."""
    reach, lag = int(11 * scale) + 1, round(1.5 * scale)
    rough = smooth = _smoothed(1.0 * (np.arange(-reach, reach + 1) == 0), scale)
    for _ in range(4):
        rough = 2 * rough - np.roll(rough, lag) - np.roll(rough, -lag)
    kernel = rough * np.linalg.norm(smooth) / np.linalg.norm(rough)
    return convolve1d(signal, kernel, mode="nearest")


def _deviation(values: Floats) -> float:
    """Return that of normal values, of which 38 % lie within half a deviation."""
    return 2 * float(np.quantile(np.abs(values), 0.38))
