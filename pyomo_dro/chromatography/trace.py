"""Measure the peaks of a table on the detector's trace, and keep what they leave unexplained."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from pyomo_dro.chromatography.shapes import HALF_WIDTH, LEAST_DECAY, Shape, standard_density
from pyomo_dro.common.arrays import Floats, Indices

_REACH = 3.0, 5.0  # in half-height widths before and after its apex, a peak is fitted
_POINTS_PER_WIDTH = 10
_LEAST_HEIGHT = 5  # in deviations of the noise; a lower peak cannot be measured
_MOST_DECAY = 15.0
_MOST_TOGETHER = 40  # a longer cluster is cut at its widest gap


class Measured(NamedTuple):
    apex: float
    area: float  # in the trace's own scale
    shape: Shape


@dataclass(frozen=True, eq=False)
class Trace:
    """The signal above its baseline, and the part of it that no peak accounts for."""

    times: Floats
    signal: Floats
    excess: Floats

    def unexplained(self, start: float, end: float) -> float | None:
        """That part's share of the area in a window; None if the trace has no area there."""
        inside = self.times[(start < self.times) & (self.times < end)]
        t = np.r_[start, inside, end]
        excess, signal = (np.interp(t, self.times, y, 0, 0) for y in (self.excess, self.signal))
        whole, part = (float(np.diff(t) @ (y[1:] + y[:-1])) for y in np.array([signal, excess]))
        return min(part / whole, 1.0) if whole > 0 else None

    def scaled(self, factor: float) -> "Trace":
        return Trace(self.times, self.signal * factor, self.excess * factor)


def measure(
    times: Floats, signal: Floats, apexes: Floats, spans: Floats
) -> tuple[list[Measured | None], Trace]:
    """Fit an exponentially modified normal peak at each apex; None where the trace shows none.

    `spans` has a row (start, end) per peak, with NaN for what the table does not say.
    """
    noise = 1.05 * float(np.median(np.abs(np.diff(signal, 2)))) / 3**0.5
    widths = _first_widths(times, signal, apexes, noise)
    found: list[Measured | None] = [None] * len(apexes)
    if not (seen := np.flatnonzero(~np.isnan(widths))).size:
        return found, Trace(times, signal, signal)
    starts = np.fmin(spans[:, 0], apexes - _REACH[0] * widths)
    ends = np.fmax(spans[:, 1], apexes + _REACH[1] * widths)
    usual = float(np.median(widths[seen]))
    signal = signal - _baseline(times, signal, starts[seen], ends[seen], usual, noise)
    rest = signal.copy()
    for members in _clusters(seen[np.argsort(apexes[seen])], starts, ends):
        inside = (starts[members].min() <= times) & (times <= ends[members].max())
        t, y = _binned(times[inside], rest[inside], widths[members].min() / _POINTS_PER_WIDTH)
        for k, peak in zip(
            members, _fit(t, y, apexes[members], widths[members], noise), strict=True
        ):
            rest -= peak.area * peak.shape.height(times - peak.apex)
            found[k] = peak if peak.area * peak.shape.height(0.0) > _LEAST_HEIGHT * noise else None
    # Noise is no substance: average it away over a part of a width, and count only what stands out.
    t, excess = _binned(times, rest, usual / 4)
    excess[excess < 2.5 * noise * (len(t) / len(times)) ** 0.5] = 0
    return found, Trace(times, signal, np.interp(times, t, excess))


def _binned(times: Floats, signal: Floats, width: float) -> tuple[Floats, Floats]:
    """The means over stretches of this width."""
    bins = np.unique(((times - times[0]) / width).astype(np.intp), return_inverse=True)[1]
    return np.bincount(bins, times) / np.bincount(bins), np.bincount(bins, signal) / np.bincount(
        bins
    )


def _first_widths(times: Floats, signal: Floats, apexes: Floats, noise: float) -> Floats:
    """From the nearer flank, at half the height above the lower valley. NaN where nothing shows."""
    widths = np.full(len(apexes), np.nan)
    cuts = np.r_[-np.inf, np.unique(apexes), np.inf]
    for k in np.flatnonzero((times[1] < apexes) & (apexes < times[-2])):
        place = int(np.searchsorted(cuts, apexes[k]))
        first, top, last = np.searchsorted(times, cuts[place - 1 : place + 2])
        flanks = [
            (times[first : top + 1][::-1], signal[first : top + 1][::-1]),
            (times[top : last + 1], signal[top : last + 1]),
        ]
        height = float(signal[top - 1 : top + 2].mean())
        # A low quantile of each flank stands for its valley, which noise does not deepen.
        feet = [float(np.quantile(y, 0.1)) for _, y in flanks]
        halves = [
            abs(t[np.argmax(y <= (height + foot) / 2)] - apexes[k])
            for (t, y), foot in zip(flanks, feet, strict=True)
            if height - foot > _LEAST_HEIGHT * noise + 1e-6 * abs(height)
        ]
        if halves:
            widths[k] = 2 * max(min(halves), times[top + 1] - times[top])
    return widths


def _baseline(
    times: Floats, signal: Floats, starts: Floats, ends: Floats, width: float, noise: float
) -> Floats:
    """Straight lines through the medians of the stretches in which no listed peak lies."""
    begun, over = (np.searchsorted(np.sort(x), times) for x in (starts, ends))
    is_free = begun == over
    edge = max(len(times) // 200, 2)
    if is_free.sum() < edge:  # peaks from end to end
        return np.full(len(times), min(np.median(signal[:edge]), np.median(signal[-edge:])))
    free = np.flatnonzero(is_free)
    stretch = ((times[free] - times[0]) / (4 * width)).astype(np.intp) + begun[free]
    groups = np.split(free, np.flatnonzero(np.diff(stretch)) + 1)
    t, y = np.array([[np.median(times[group]), np.median(signal[group])] for group in groups]).T
    for _ in range(3):  # a stretch above the line through its neighbours holds an unlisted peak
        line = y[:-2] + (y[2:] - y[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
        is_low = np.ones(len(t), dtype=bool)
        is_low[1:-1] = y[1:-1] <= line + 3 * noise + 1e-3 * np.ptp(signal)
        t, y = t[is_low], y[is_low]
    return np.interp(times, t, y)


def _clusters(order: Indices, starts: Floats, ends: Floats) -> Iterator[Indices]:
    """The peaks, in order of time, in groups that do not reach into each other."""
    gaps = (
        np.minimum.accumulate(starts[order][::-1])[-2::-1] - np.maximum.accumulate(ends[order])[:-1]
    )
    if len(order) > _MOST_TOGETHER or (gaps > 0).any():
        for part in np.split(order, [np.argmax(gaps) + 1 if gaps.max() > 0 else len(order) // 2]):
            yield from _clusters(part, starts, ends)
    else:
        yield order


def _fit(t: Floats, y: Floats, apexes: Floats, widths: Floats, noise: float) -> list[Measured]:
    """Each peak has four numbers: its area, the place and log deviation of its normal part, and
    the decay of its tail, which is negative if it fronts. All are in units of its first guess."""
    sigmas, top = widths / HALF_WIDTH, float(np.abs(y).max()) or 1.0
    areas = np.maximum(np.interp(apexes, t, y), 1e-3 * top) * sigmas * 2.5

    def peaks(numbers: Floats) -> Floats:
        rows = []
        for k, (area, place, log_sigma, decay) in enumerate(numbers.tolist()):
            sigma = sigmas[k] * np.exp(log_sigma)
            z = np.copysign(1, decay) * (t - apexes[k] - place * sigmas[k]) / sigma
            # Near 0, a decay only shifts a normal peak.
            shape = (z, abs(decay)) if abs(decay) > LEAST_DECAY else (z - abs(decay), 0.0)
            rows.append(area * areas[k] / top / sigma * standard_density(shape[0], shape[1], 0.0))
        return np.array(rows)

    def jacobian(flat: Floats) -> Floats:
        numbers = flat.reshape(-1, 4)
        before = peaks(numbers)
        slopes = [(peaks(numbers + 1e-6 * move) - before) / 1e-6 for move in np.eye(4)]
        return np.stack(slopes, axis=1).reshape(len(flat), -1).T

    bounds = np.tile([[0, -3, -2.5, -_MOST_DECAY], [np.inf, 3, 1.5, _MOST_DECAY]], len(apexes))

    def fit(first: Floats, loss: str) -> Any:
        return least_squares(
            lambda flat: peaks(flat.reshape(-1, 4)).sum(axis=0) - y / top,
            first.ravel().clip(bounds[0] + 1e-6, bounds[1] - 1e-6), jacobian, tuple(bounds),
            loss=loss, f_scale=max(3 * noise / top, 3e-3), max_nfev=40, ftol=1e-5, x_scale="jac",
        )  # fmt: skip

    best = fit(np.tile([1.0, -0.3, -0.1, 0.5], len(apexes)), "soft_l1")
    # A tail does not turn into a front by small steps, so a weak one starts again as a front.
    turned = best.x.reshape(-1, 4).copy()
    if (is_weak := turned[:, 3] < 0.7).any():
        turned[is_weak, 1:] = 0.6, -0.2, -0.8
        best = min(best, fit(turned, "soft_l1"), key=lambda one: one.cost)
    # This loss follows a peak's body alone, and leaves a shoulder to be counted as unexplained.
    best = fit(best.x, "cauchy")
    found = []
    for k, (area, place, log_sigma, decay) in enumerate(best.x.reshape(-1, 4).tolist()):
        scale = float(np.copysign(sigmas[k] * np.exp(log_sigma), decay))
        shape = Shape(scale, max(abs(decay), LEAST_DECAY))
        apex = (
            apexes[k] + place * sigmas[k] + scale * (shape.mode + min(abs(decay) - LEAST_DECAY, 0))
        )
        found.append(Measured(float(apex), float(area * areas[k]), shape))
    return found
