"""Fit the numbers of given shapes, and the baseline, to a signal: a few neighbours at a time."""

from collections.abc import Hashable, Iterable
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, white_tophat
from scipy.optimize import least_squares

from pyomo_dro.chromatography.tracing.baseline import Spline
from pyomo_dro.chromatography.tracing.model import Linearized, Model
from pyomo_dro.chromatography.tracing.picking import curvature, noise_of
from pyomo_dro.common.arrays import Flags, Floats

WORTH_A_NUMBER = 20.0  # the fall in the sum of squares that a further number must bring
CROWD = 8  # so many peaks are fitted with less patience
LEAST_SHAPED = 20  # deviations of the noise; a lower peak keeps the simplest shape
WINDOW = 12, 25  # widths before and after an apex
OVERLAPS = 0.01, 0.1  # of a peak's area; a slight one and a deep one
_INEXACT = 30  # where no shape fits, the baseline is so much stiffer under the peaks
_MOST_NEIGHBOURS = 2
_PATIENCE = 6, 12, 30  # steps of a fit: for a first look, in a crowd, and otherwise
_MOST_KEPT = 250  # linearized shapes; enough for a first look at all of a pair's starts
_ROUNDOFF = 1e-12  # added to the diagonal of a matrix of products, so that it stays definite
_MOST_FINISHED = 4  # of several starts


class Trial(NamedTuple):
    cost: float
    peaks: dict[int, Model]
    errors: Floats  # over the window, in deviations


class Fit:
    """A signal as its `peaks` and its `baseline`. Samples that are cut off do not count."""

    def __init__(
        self, signal: Floats, noise: float, is_cut: Flags, peaks: list[Model], width: float
    ) -> None:
        self.signal, self.is_cut, self.peaks, self.width = signal, is_cut, peaks, width
        self.noise = self._least_noise = noise
        self.misfit = 0.3  # the share of the height by which the shapes may be off
        self.is_inexact = False  # whether no shape fits, as on most real traces
        self.baseline = signal - self.total
        self._last_baselines: tuple[Any, ...] = (None,) * 4
        self._recent: dict[Hashable, Linearized] = {}  # the least recent first
        self._highest = 2 * maximum_filter1d(
            white_tophat(signal, len(signal) // 3), round(4 * width)
        )

    def is_tall(self, peak: Model) -> bool:
        return peak.outline.height > LEAST_SHAPED * self.noise

    def is_low(self, peak: Model) -> bool:
        return peak.outline.height < max(peak.outline.height for peak in self.peaks) / 3

    @property
    def total(self) -> Floats:
        return sum((peak.curve for peak in self.peaks), np.zeros(len(self.signal)))

    def settle(self, is_robust: bool = False) -> None:
        """Renew the baseline and the weights. Signal far above the fit is something else's."""
        total = self.total
        rest = self.signal - total
        # A real baseline wanders by more than its noise, and peaks must not be bent to follow it.
        bare = np.where(total > total.max() / 100, np.nan, rest)
        slow = noise_of(bare, round(self.width / 2) + 1)
        self.noise = slow if slow > 1.3 * self._least_noise else self._least_noise
        # A fit that overshoots must not excuse itself.
        level = np.maximum(total, self.signal - self.baseline).clip(0, self._highest)
        if self.is_inexact:  # let the bodies decide, and not the feet
            level = np.sqrt(level * maximum_filter1d(level, 3 * round(self.width) + 1))
        # Where the baseline bends sharply its spline errs, and no peak must make up for that.
        bends = maximum_filter1d(np.abs(curvature(self.baseline, self.width)), round(self.width))
        self.deviations = np.sqrt(self.noise**2 + (self.misfit * level) ** 2 + (bends / 20) ** 2)
        plain = self.weights = np.where(self.is_cut, 1e-3, 1) / self.deviations
        spline = Spline.under(self.peaks, rest, self.noise)
        self.spline = spline.stiffened(rest, plain, _INEXACT if self.is_inexact else 1)
        self.baseline = self.spline.fitted(rest, plain)
        for _ in range(2 * is_robust):
            excess = (rest - self.baseline) / self.deviations / 3
            self.weights = plain / np.abs(excess).clip(1) ** np.where(excess > 0, 0.8, 0.5)
            self.baseline = self.spline.fitted(rest, self.weights)

    def tallest_first(self) -> list[int]:
        return sorted(range(len(self.peaks)), key=lambda k: -self.peaks[k].outline.height)

    def group(self, k: int) -> dict[int, Model]:
        """Return a peak, and those whose fit depends on it most."""
        scaled = [peak.curve / self.deviations for peak in self.peaks]
        shared = np.array([np.minimum(scaled[k], other).sum() for other in scaled])
        shared[k] = np.inf
        nearest = np.argsort(-shared)[: _MOST_NEIGHBOURS + 1].tolist()
        return {j: self.peaks[j] for j in nearest if shared[j] > 1}

    def closeness(self, j: int, k: int) -> float:
        """Return the smaller peak's share under the other, or 1 if it has vanished."""
        first, second = self.peaks[j].curve, self.peaks[k].curve
        least = min(first.sum(), second.sum())
        return float(np.minimum(first, second).sum() / least) if least > self.noise else 1.0

    def overlap(self, k: int) -> float:
        own = self.peaks[k].curve
        return float(np.minimum(own, self.total - own).sum() / (own.sum() or 1))

    def polish(self, alone: bool = False) -> None:
        done: set[int] = set()
        for k in self.tallest_first():
            if k not in done:
                group = {k: self.peaks[k]} if alone else self.group(k)
                self.take(self.tried(group, self.window(group)))
                done |= set(group)

    def excess(self, trial: Trial, k: int, window: slice) -> float:
        """Return by how much the squares near a peak exceed those of noise."""
        apex, front, back, _ = trial.peaks[k].outline
        t = np.arange(window.start, window.stop)
        is_near = (apex - 8 * front < t) & (t < apex + 20 * back)
        expected = (self._least_noise * self.weights[window]) ** 2
        return float((trial.errors**2 - 0.8 * expected)[is_near].sum())

    def window(self, group: dict[int, Model]) -> slice:
        outlines = [peak.outline for peak in group.values()]
        start = min(outline.apex - WINDOW[0] * outline.width for outline in outlines)
        stop = max(outline.apex + WINDOW[1] * outline.width for outline in outlines)
        return slice(max(int(start), 0), min(int(stop) + 2, len(self.signal)))

    def take(self, trial: Trial) -> None:
        for k, peak in trial.peaks.items():
            self.peaks[k] = peak

    def without_tail(self, k: int, most: float) -> Trial | None:
        """Return the fit with no slow tail on this peak, if that costs less than `most` more."""
        window = self.window(group := self.group(k))
        without = self.tried(group | {k: group[k].with_tail(None)}, window)
        return without if without.cost < self.tried(group, window).cost + most else None

    def tried_each(
        self, starts: Iterable[dict[int, Model]], window: slice, fixed: Floats | float = 0.0
    ) -> list[Trial]:
        """Return the best few fits from these starts. A few steps show which lead nowhere."""
        looks = [self.tried(start, window, fixed, _PATIENCE[0]) for start in starts]
        looks.sort(key=lambda one: one.cost)
        return [self.tried(one.peaks, window, fixed) for one in looks[:_MOST_FINISHED]]

    def tried(
        self, group: dict[int, Model], window: slice, fixed: Floats | float = 0.0, steps: int = 0
    ) -> Trial:
        """Return the best numbers for these shapes, with `fixed` added, over the best baseline."""
        weights = self.weights[window]
        others = sum(peak.curve[window] for k, peak in enumerate(self.peaks) if k not in group)
        target, free = (self.signal - fixed)[window] - others, self._baselines(window)
        models, count = list(group.values()), len(weights)
        cuts = np.cumsum([0, *(len(peak.numbers) for peak in models)]).tolist()

        def moved(values: Iterable[float]) -> list[Model]:
            numbers = list(values)
            return list(map(Model.with_numbers, models, (numbers[a:b] for a, b in pairwise(cuts))))

        @lru_cache(maxsize=2)  # the slopes are asked for where the errors were
        def evaluated(values: tuple[float, ...]) -> tuple[Floats, list[Linearized]]:
            each = [self._linearized(peak, window) for peak in moved(values)]
            weighted = (sum(heights[0] for heights, _ in each) - target) * weights
            errors = free @ -(weighted @ free[:count])
            errors[:count] += weighted
            return np.concatenate([errors, *(surprises[0] for _, surprises in each)]), each

        # The solver gets the errors and their slopes in a basis whose first axis lies along the
        # errors. Its steps are the same, and it needs a row per number instead of one per sample.
        def short_errors(values: Floats) -> Floats:
            return float(np.linalg.norm(evaluated(tuple(values.tolist()))[0])) * first_axis

        def short_slopes(values: Floats) -> Floats:
            errors, each = evaluated(tuple(values.tolist()))
            rows = np.zeros((len(first_axis), len(errors)))
            rows[0] = errors
            for k, (heights, surprises) in enumerate(each):
                own, place = rows[1 + cuts[k] : 1 + cuts[k + 1]], len(free) + 2 * k
                own[:, :count], own[:, place : place + 2] = heights[1:] * weights, surprises[1:]
            in_baseline = rows[:, : len(free)] @ free
            products = rows @ rows.T
            products += np.diag(_ROUNDOFF * products.diagonal() + 1e-100)
            lower = np.linalg.cholesky(products - in_baseline @ in_baseline.T)
            return np.asarray(lower[1:].T, dtype=float)

        low, high = np.concatenate([peak.limits for peak in models]).T
        start = np.concatenate([list(peak.numbers.values()) for peak in models])
        first_axis, is_crowded = np.eye(len(start) + 1)[0], len(self.peaks) >= CROWD
        solution = least_squares(
            short_errors, start.clip(low + 1e-5, high - 1e-5), short_slopes, (low, high),
            ftol=1e-2 if is_crowded else 1e-3, xtol=1e-5,
            max_nfev=steps or _PATIENCE[1 if is_crowded else 2],
        )  # fmt: skip
        best = tuple(solution.x.tolist())
        fitted, errors = moved(best), evaluated(best)[0][:count]
        if any(self._is_afloat(peak) or self._is_spread(peak) for peak in fitted):
            return Trial(np.inf, group, errors)
        return Trial(2 * solution.cost, dict(zip(group, fitted, strict=True)), errors)

    def _baselines(self, window: slice) -> Floats:
        """Return `spline.within` a window. Most trials have the window of the one before."""
        spline, weights, last, basis = self._last_baselines
        if spline is not self.spline or weights is not self.weights or last != window:
            basis = self.spline.within(window, self.weights[window])
            self._last_baselines = self.spline, self.weights, window, basis
        return basis

    def _linearized(self, peak: Model, window: slice) -> Linearized:
        """Return `peak.linearized` on a window. Many trials start from the same shapes."""
        key = peak.guess, peak.stated_width, window.start, window.stop, *peak.numbers.items()
        known = self._recent.pop(key, None)
        self._recent[key] = known or peak.linearized(np.arange(window.start, window.stop, 1.0))
        if len(self._recent) > _MOST_KEPT:
            del self._recent[next(iter(self._recent))]
        return self._recent[key]

    def _is_spread(self, peak: Model) -> bool:
        """Return whether a low peak has left its own signal, to follow a baseline that wanders."""
        widest = 5 * max(peak.guess.width, peak.stated_width or 0)
        return self.is_low(peak) and peak.outline.width > widest

    def _is_afloat(self, peak: Model) -> bool:
        """Return whether much of a peak could only stand on a baseline under the whole signal."""
        over = (peak.curve - self.signal + self.signal.min() - 3 * self.noise).clip(0)
        return bool(over[~self.is_cut].sum() > 0.3 * peak.curve.sum())
