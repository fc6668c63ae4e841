"""Fit the peaks and the baseline to a signal, a few neighbours at a time."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import least_squares

from pyomo_dro.chromatography.tracing.baseline import Spline, bridged
from pyomo_dro.chromatography.tracing.model import Model
from pyomo_dro.chromatography.tracing.picking import Pick, dips, is_same, noise_of, pick
from pyomo_dro.common.arrays import Flags, Floats

_MISFIT = 0.001, 0.02  # of the height; no real peak follows a formula exactly
_MOST_ROUNDS = 4
_WORTH_A_NUMBER = 20.0  # the fall in the sum of squares that a further number must bring
_CROWD = 8  # so many peaks are fitted with less patience
_WORTH_A_TAIL = 4.0
_INEXACT = 30  # where no shape fits, the baseline is so much stiffer under the peaks
_MOST_NEIGHBOURS = 2
_MOST_SEARCHES = 24  # among a peak's variants, in all; the tallest peaks come first
_WINDOW = 12, 25  # widths before and after an apex
_MOST_OTHERS, _MOST_HIDDEN = 12, 4
_OVERLAPS = 0.01, 0.1  # of a peak's area; a slight one and a deep one
_TAIL_SHARES = 0.1, 0.07, 0.05
_LEAST_SHAPED = 20  # deviations of the noise; a lower peak keeps the simplest shape


class _Trial(NamedTuple):
    cost: float
    peaks: dict[int, Model]
    errors: Floats  # over the window, in deviations


def _touches(other: Pick, listed: list[Pick]) -> bool:
    return any(abs(other.apex - one.apex) < 2 * (one.width + other.width) for one in listed)


def _matters(other: Pick, listed: list[Pick]) -> bool:
    """Whether it touches a listed peak, or is so tall that its tail may."""
    return _touches(other, listed) or any(
        other.height > one.height and 0 < one.apex - other.apex < _WINDOW[1] * other.width
        for one in listed
    )


def _is_apart(k: int, group: dict[int, Model]) -> bool:
    return not any(is_same(group[k].outline, group[j].outline) for j in group if j != k)


class Fit:
    """`peaks` begins with the listed ones, and keeps them all if they are a table's.

    Samples that are cut off do not count.
    """

    def __init__(
        self,
        signal: Floats,
        noise: float,
        is_cut: Flags,
        listed: list[Pick],
        others: list[Pick],
        is_table: bool,
    ) -> None:
        self._signal, self.noise, self._least_noise = signal, noise, noise
        self._width = float(np.median([one.width for one in listed]))
        near = [one for one in others if _matters(one, listed)]
        near.sort(key=lambda one: (not _touches(one, listed), -one.height))
        self.peaks = [Model.at(guess, len(signal)) for guess in listed + near[:_MOST_OTHERS]]
        far = [
            one
            for one in sorted(set(others) - set(near[:_MOST_OTHERS]))
            if one.height > _LEAST_SHAPED * noise and not _touches(one, listed)
        ]
        is_dip = dips(signal, noise, self._width) & ~np.any(
            [np.abs(np.arange(len(signal)) - one.apex) < self._width / 2 for one in listed], axis=0
        )
        self._signal, self._is_cut = bridged(signal, far, is_dip), is_cut
        self._is_inexact = False  # whether no shape fits, as on most real traces
        self.baseline, self._searches = self._signal - self.total, _MOST_SEARCHES
        for self._misfit in (0.3, 0.1):
            self._settle()
            self._polish(alone=self._misfit > 0.1)  # or two peaks may swap their places
        # A tail gets the first claim to what follows a peak, since a baseline never gives it back.
        self.peaks = [
            peak.with_tail(0.02, 4 * peak.outline.width) if self._is_tall(peak) else peak
            for peak in self.peaks
        ]
        self._polish()
        self._misfit = _MISFIT[1]
        self._refine()
        if self._misfit > _MISFIT[1] / 4 and len(self.peaks) < _CROWD and self._pair_triangles():
            self._refine()
        if self._add_hidden():
            self._refine()
        self._is_inexact = self._misfit > _MISFIT[1] / 4
        self._settle()
        self._polish()
        self._prune(len(listed) * is_table)
        self._drop_tails()
        for _ in range(2):
            self._settle(is_robust=True)
            self._polish()
        self._settle(is_robust=True)

    def _is_tall(self, peak: Model) -> bool:
        return peak.outline.height > _LEAST_SHAPED * self.noise

    def _refine(self) -> None:
        """The closer the shapes come to the signal, the closer they are asked to come."""
        for _ in range(_MOST_ROUNDS):
            has_changed, before, total = self._reshape(), self._misfit, self.total
            errors = np.abs(self._signal - self.baseline - total).clip(self.noise) - self.noise
            shown = np.where(self._is_cut, 0, total)
            self._misfit = float(np.clip(2 * errors @ shown / (shown @ shown), *_MISFIT))
            if not has_changed and self._misfit > before / 2:
                break

    @property
    def total(self) -> Floats:
        return sum((peak.curve for peak in self.peaks), np.zeros(len(self._signal)))

    def _settle(self, is_robust: bool = False) -> None:
        """Renew the baseline and the weights. Signal far above the fit is something else's."""
        total = self.total
        rest = self._signal - total
        # A real baseline wanders by more than its noise, and peaks must not be bent to follow it.
        bare = np.where(total > total.max() / 100, np.nan, rest)
        self.noise = max(self._least_noise, noise_of(bare, round(self._width / 2) + 1) / 1.3)
        level = np.maximum(total, self._signal - self.baseline).clip(0)
        if self._is_inexact:  # let the bodies decide, and not the feet
            level = np.sqrt(level * maximum_filter1d(level, 3 * round(self._width) + 1))
        self._deviations = np.hypot(self.noise, self._misfit * level)
        plain = self._weights = np.where(self._is_cut, 1e-3, 1) / self._deviations
        spline = Spline.under(self.peaks, rest, self.noise)
        self._spline = spline.stiffened(rest, plain, _INEXACT if self._is_inexact else 1)
        self.baseline = self._spline.fitted(rest, plain)
        for _ in range(2 * is_robust):
            excess = (rest - self.baseline) / self._deviations / 3
            self._weights = plain / np.abs(excess).clip(1) ** np.where(excess > 0, 0.8, 0.5)
            self.baseline = self._spline.fitted(rest, self._weights)

    def _tallest_first(self) -> list[int]:
        return sorted(range(len(self.peaks)), key=lambda k: -self.peaks[k].outline.height)

    def _group(self, k: int) -> dict[int, Model]:
        """A peak, and those whose fit depends on it most."""
        scaled = [peak.curve / self._deviations for peak in self.peaks]
        shared = np.array([np.minimum(scaled[k], other).sum() for other in scaled])
        shared[k] = np.inf
        nearest = np.argsort(-shared)[: _MOST_NEIGHBOURS + 1].tolist()
        return {j: self.peaks[j] for j in nearest if shared[j] > 1}

    def _polish(self, alone: bool = False) -> None:
        done: set[int] = set()
        for k in self._tallest_first():
            if k not in done:
                group = {k: self.peaks[k]} if alone else self._group(k)
                self._take(self._tried(group, self._window(group)))
                done |= set(group)

    def _reshape(self) -> bool:
        """Give each peak the variant of its shape that fits best, if that is clearly better."""
        self._settle()
        has_changed = False
        for k in self._tallest_first():
            if not (self._is_tall(self.peaks[k]) and self._searches > 0):
                break
            group = self._group(k)
            window = self._window(group)
            now = self._tried(group, window)
            self._take(now)
            if (excess := self._excess(now, k, window)) < _WORTH_A_NUMBER:
                continue
            self._searches -= 1
            starts = (now.peaks | {k: variant} for variant in now.peaks[k].variants())
            trials = (self._tried(one, window) for one in starts)
            fair = (one for one in trials if self._is_fair(one, now, k, window))
            best = min([now, *fair], key=lambda one: one.cost)
            if now.cost - best.cost > max(_WORTH_A_NUMBER, excess / 8):
                self._take(best)
                self._settle()
                has_changed = True
        return has_changed

    def _pair_triangles(self) -> bool:
        """Two overloaded neighbours fit only if both change their shapes at once."""
        has_changed = False
        tall = [k for k, peak in enumerate(self.peaks) if self._is_tall(peak)]
        for pair in itertools.pairwise(sorted(tall, key=lambda k: self.peaks[k].guess)):
            if pair[1] not in self._group(pair[0]):
                continue
            group = {k: self.peaks[k] for k in pair}
            window, gap = self._window(group), np.ptp([one.guess.apex for one in group.values()])
            starts = (
                {k: one.as_triangle(bases * gap) for k, one in group.items()}
                for bases in (1.2, -1.2, 2, -2)
            )
            best = min((self._tried(one, window) for one in starts), key=lambda one: one.cost)
            if best.cost < self._tried(group, window).cost / 2:
                self._take(best)
                has_changed = True
        return has_changed

    def _is_fair(self, trial: _Trial, now: _Trial, k: int, window: slice) -> bool:
        """Whether a new shape keeps to its own signal, and takes none of its neighbours'."""
        new, old = trial.peaks[k], now.peaks[k]
        is_wider = new.outline.width > 1.3 * max(old.outline.width, old.guess.width) + 1
        is_exact = self._excess(trial, k, window) < self._excess(now, k, window) / 20
        taller = [
            one.outline for one in now.peaks.values() if one.outline.height > old.outline.height
        ]
        gained = [(new.curve - old.curve)[int(one.apex)] for one in taller]
        return (
            (is_exact or not is_wider)
            and new.outline.height > old.outline.height / 3
            and max(gained, default=0) < new.outline.height / 5
        )

    def _add_hidden(self) -> bool:
        """Add the peaks that show only once the others are taken away."""
        self._settle()
        rest = np.where(self._is_cut, self.baseline, self._signal - self.total)
        shown = [
            (one.height / self._deviations[int(one.apex)], one)
            for one in pick(rest, self.noise, 0.0, 8 * self._width)
        ]
        count = len(self.peaks)
        for _, guess in sorted((pair for pair in shown if pair[0] > 3), reverse=True)[
            :_MOST_HIDDEN
        ]:
            k = len(self.peaks)
            self.peaks.append(Model.at(guess, len(rest)))
            group = self._group(k)
            window, others = self._window(group), {j: group[j] for j in group if j != k}
            after = self._tried(group, window)
            self.peaks.pop()
            before = self._tried(others, window) if others else None
            alone = ((after.peaks[k].curve * self._weights) ** 2).sum()
            gain = before.cost - after.cost if before else alone
            if gain > 5 * _WORTH_A_NUMBER and self._is_real(after, k, window):
                self.peaks.append(after.peaks[k])
                self._take(after)
                self._settle()
        return len(self.peaks) > count

    def _prune(self, kept: int) -> None:
        """Drop each peak after the first `kept` whose neighbours can stand in for it."""
        for k, j in itertools.product(range(kept), range(kept, len(self.peaks))):
            own, other = self.peaks[k], self.peaks[j]
            place = int(own.guess.apex)
            is_there = abs(other.outline.apex - place) < own.guess.width / 2
            if is_there and other.curve[place] > 3 * own.curve[place]:  # it took the place
                self.peaks[k], self.peaks[j] = other, own
        for peak in sorted(self.peaks[kept:], key=lambda peak: peak.curve.sum()):
            group = self._group(k := [one.guess for one in self.peaks].index(peak.guess))
            window = self._window(group)
            if len(group) > 1:
                gone, near = -group[k].curve, list(group)[1]
                others = {j: group[j] for j in group if j != k}
                is_close = (
                    group[near].curve[int(group[k].outline.apex)] > group[k].outline.height / 4
                )
                starts = [
                    group[near],
                    *(group[near].variants() if is_close and len(self.peaks) < _CROWD else ()),
                ]
                trials = (self._tried(others | {near: one}, window, gone) for one in starts)
                without = min(trials, key=lambda one: one.cost)
                rise = without.cost - self._tried(group, window).cost
                if rise < 5 * _WORTH_A_NUMBER or not _is_apart(k, group):
                    self._take(without)
                    self.peaks.pop(k)

    def _drop_tails(self) -> None:
        """Those that only follow the noise."""
        self._settle()
        for k in reversed(self._tallest_first()):
            if (group := self._group(k))[k].slow_tail:
                window = self._window(group)
                without = self._tried(group | {k: group[k].with_tail(None)}, window)
                if without.cost < self._tried(group, window).cost + _WORTH_A_TAIL:
                    self._take(without)

    def unseen_tail(self, k: int) -> Floats:
        """A tail like a neighbour's or the tallest peak's, if the signal cannot rule that out."""
        peak, tallest = self.peaks[k], self._tallest_first()[0]
        tailed = [self.peaks[j] for j in (tallest, *self._group(k)) if self.peaks[j].slow_tail]
        if peak.slow_tail or not tailed:
            return np.zeros(peak.count)
        like = self._hidden_tail(k, tailed[0].numbers["slow_share"], tailed[0].tail_length)
        # A tail that is fitted to the wrong one of two peaks comes out too small.
        return np.maximum(like, self._usual_tail(k)) if self._overlap(k) > _OVERLAPS[0] else like

    def _usual_tail(self, k: int) -> Floats:
        """The greatest long tail that the signal cannot rule out, unless that is slight."""
        tails = (self._hidden_tail(k, x, 3.5 * self.peaks[k].outline.width) for x in _TAIL_SHARES)
        return next(filter(np.any, tails), np.zeros(len(self._signal)))

    def _hidden_tail(self, k: int, share: float, length: float) -> Floats:
        tail = self.peaks[k].with_tail(share, length).curve - self.peaks[k].curve
        window = self._window(group := self._group(k))
        rise = self._tried(group, window, tail).cost - self._tried(group, window).cost
        return tail.clip(0) * (rise < _WORTH_A_NUMBER)

    def is_unsure(self, k: int) -> bool:
        """Whether it overlaps others, and no shape fits or the noise could hide a long tail."""
        if self._is_inexact or self._overlap(k) < _OVERLAPS[0]:
            return self._overlap(k) > _OVERLAPS[1]
        return not self.peaks[k].slow_tail and bool(self._usual_tail(k).any())

    def _overlap(self, k: int) -> float:
        own = self.peaks[k].curve
        return float(np.minimum(own, self.total - own).sum() / own.sum())

    def _is_real(self, trial: _Trial, k: int, window: slice) -> bool:
        """Two curves fit any one peak better. So it must stand clear, or leave only noise."""
        own, total = (
            trial.peaks[k].curve,
            np.sum([one.curve for one in trial.peaks.values()], axis=0),
        )
        is_near = own[window] > own.max() / 100
        errors = trial.errors / self._weights[window]
        errors /= np.hypot(self.noise, _MISFIT[0] / 2 * total[window])
        is_exact = (errors[is_near] ** 2).sum() < 2 * is_near.sum()
        is_clear = own.max() > 0.8 * total[own.argmax()]
        return bool(is_clear or (is_exact and _is_apart(k, trial.peaks)))

    def _excess(self, trial: _Trial, k: int, window: slice) -> float:
        """By how much the squares near a peak exceed those of noise."""
        apex, front, back, _ = trial.peaks[k].outline
        t = np.arange(window.start, window.stop)
        is_near = (apex - 8 * front < t) & (t < apex + 20 * back)
        expected = (self.noise * self._weights[window]) ** 2
        return float((trial.errors**2 - 0.8 * expected)[is_near].sum())

    def _window(self, group: dict[int, Model]) -> slice:
        outlines = [peak.outline for peak in group.values()]
        start = min(one.apex - _WINDOW[0] * one.width for one in outlines)
        stop = max(one.apex + _WINDOW[1] * one.width for one in outlines)
        return slice(max(int(start), 0), min(int(stop) + 2, len(self._signal)))

    def _take(self, trial: _Trial) -> None:
        for k, peak in trial.peaks.items():
            self.peaks[k] = peak

    def _tried(self, group: dict[int, Model], window: slice, fixed: Floats | float = 0.0) -> _Trial:
        """The best numbers for these shapes, with `fixed` added, over the best baseline."""
        t, weights = np.arange(window.start, window.stop, dtype=float), self._weights[window]
        others = sum(peak.curve[window] for k, peak in enumerate(self.peaks) if k not in group)
        target, free = (self._signal - fixed)[window] - others, self._spline.within(window, weights)
        models = list(group.values())
        cuts = np.cumsum([len(one.numbers) for one in models])[:-1]

        def moved(values: Floats) -> list[Model]:
            return list(map(Model.with_numbers, models, np.split(values, cuts)))

        def projected(rows: Floats) -> Floats:
            found = -(rows * weights) @ free[: len(t)] @ free.T
            found[..., : len(t)] += rows * weights
            return found

        def errors(values: Floats) -> Floats:
            return projected(sum(one.heights(t) for one in moved(values)) - target)

        def slopes(values: Floats) -> Floats:
            rows = []
            for one, own in zip(models, np.split(values, cuts), strict=True):
                before = one.with_numbers(own).heights(t)
                # Far from a peak, nothing moves.
                is_near = before > 1e-7 * before.max() if own[0] > 1e-6 else t == t
                for step in 1e-6 * np.eye(len(own)):
                    rows.append(np.zeros(len(t)))
                    after = one.with_numbers(own + step).heights(t[is_near])
                    rows[-1][is_near] = (after - before[is_near]) / 1e-6
            return projected(np.array(rows)).T

        low, high = np.concatenate([one.limits for one in models]).T
        first = np.concatenate([list(one.numbers.values()) for one in models])
        is_crowded = len(self.peaks) >= _CROWD
        found = least_squares(
            errors, first.clip(low + 1e-5, high - 1e-5), slopes, (low, high),
            ftol=1e-2 if is_crowded else 1e-3, xtol=1e-5, max_nfev=12 if is_crowded else 30,
        )  # fmt: skip
        return _Trial(
            2 * found.cost, dict(zip(group, moved(found.x), strict=True)), found.fun[: len(t)]
        )
