"""Search for the peaks and the shapes that explain a signal: the simplest ones that fit."""

import itertools
from collections.abc import Iterator

import numpy as np

from pyomo_dro.chromatography.tracing.baseline import bridged
from pyomo_dro.chromatography.tracing.fitting import (
    CROWD,
    LEAST_SHAPED,
    OVERLAPS,
    WINDOW,
    WORTH_A_NUMBER,
    Fit,
    Trial,
)
from pyomo_dro.chromatography.tracing.model import Model, fresh_pairs, outline_of
from pyomo_dro.chromatography.tracing.picking import Pick, dips, is_same, pick
from pyomo_dro.common.arrays import Flags, Floats

_MISFIT = 0.001, 0.02  # of the height; no real peak follows a formula exactly
_MOST_ROUNDS = 4
_WORTH_A_TAIL = 4.0
_RIDERS = 0.03, 1 / 3  # of a peak's height; a lower one may only make up for its shape
_NOISE_PER_WIDTH = 7  # the most excess that noise leaves near a peak, per sample of its width
_MOST_SEARCHES = 24  # among a peak's variants, in all; the tallest peaks come first
_MOST_OTHERS, _MOST_HIDDEN, _MOST_PAIRS = 12, 4, 3
_STRAIGHT = 1000  # a baseline that is so much stiffer takes no part of a hump


def best_fit(fit: Fit, kept: int) -> Fit:
    """Return the best fit from a first guess.

    Its first `kept` peaks are a table's, and are never dropped.
    """
    turns = iter(range(_MOST_SEARCHES))
    for fit.misfit in (0.3, 0.1):
        fit.settle()
        fit.polish(alone=fit.misfit > 0.1)  # or two peaks may swap their places
    _drop_swollen(fit, kept)
    # A tail gets the first claim to what follows a peak, since a baseline never gives it back.
    fit.peaks = [
        peak.with_tail(0.02, 4 * peak.outline.width) if fit.is_tall(peak) else peak
        for peak in fit.peaks
    ]
    fit.polish()
    fit.misfit = _MISFIT[1]
    _refine(fit, turns)
    _drop_swollen(fit, kept)
    for search in (_restart_pairs, _add_pedestal):
        if search(fit):
            _refine(fit, turns)
    if _add_under_flanks(fit) | _add_hidden(fit):
        _restart_pairs(fit)
        _refine(fit, turns)
    fit.is_inexact = fit.misfit > _MISFIT[1] / 4
    fit.settle()
    fit.polish()
    _drop_swollen(fit, kept)
    _prune(fit, kept)
    _drop_tails(fit)
    for _ in range(2):
        fit.settle(is_robust=True)
        fit.polish()
    fit.settle(is_robust=True)
    return fit


def close_pairs(fit: Fit) -> list[tuple[int, int]]:
    """Return the neighbours that overlap most. A crowd has too many to try."""
    tall = [k for k, peak in enumerate(fit.peaks) if peak.guess.height > LEAST_SHAPED * fit.noise]
    pairs = itertools.pairwise(sorted(tall, key=lambda k: fit.peaks[k].guess))
    close = [pair for pair in pairs if fit.closeness(*pair) > OVERLAPS[0]]
    close.sort(key=lambda pair: -fit.closeness(*pair))
    return close[:_MOST_PAIRS] if len(fit.peaks) < CROWD else []


def restarted(fit: Fit, pair: tuple[int, int]) -> tuple[Trial, list[Trial], slice]:
    """Return a pair's fit as it is, its fits from fresh starts, and their window."""
    group = {k: fit.peaks[k] for k in pair}
    starts = [dict(zip(pair, two, strict=True)) for two in fresh_pairs(*group.values())]
    k = max(pair, key=lambda k: group[k].curve.sum())
    if abs(group[k].numbers.get("ramp", 0)) > 1:  # its end may lie under all its riders
        group |= {j: fit.peaks[j] for j in _on_the_slope(fit, group[k])[:2]}
        riders = {j: peak.afresh(decay=0.5) for j, peak in group.items()}
        starts += [riders | {k: group[k].stretched(factor)} for factor in (1.2, 1.6)]
    group |= fit.group(k)  # a tail that it lends to one neighbour, it may lend to the other
    starts += _plain_starts(group, k)
    window = fit.window(group)
    return fit.tried(group, window), fit.tried_each((group | x for x in starts), window), window


def _plain_starts(group: dict[int, Model], k: int) -> list[dict[int, Model]]:
    """Return starts in which all peaks have their simplest shape, or peak k is overloaded."""
    plain = {j: peak.afresh(decay=0.5) for j, peak in group.items()}
    return [plain, plain | {k: group[k].as_overloaded(group[k].guess)}]


def _on_the_slope(fit: Fit, triangle: Model) -> list[int]:
    """Return the peaks that its long side may reach, the nearest first."""
    gaps = np.array([peak.guess.apex - triangle.guess.apex for peak in fit.peaks])
    gaps *= np.sign(triangle.numbers["ramp"])
    return [j for j in np.argsort(gaps).tolist() if 0 < gaps[j] < 4 * triangle.outline.width]


def first_guess(
    signal: Floats,
    noise: float,
    is_cut: Flags,
    listed: list[Pick],
    others: list[Pick],
    widths: list[float | None],
) -> Fit:
    """Return a first fit. Its peaks begin with the listed ones, whose `widths` a table may give.

    Far peaks and dips are cut out of the signal.
    """
    width, t = float(np.median([peak.width for peak in listed])), np.arange(len(signal))
    near = [one for one in others if _matters(one, listed)]
    near.sort(key=lambda one: (not _touches(one, listed), -one.height))
    guesses = itertools.zip_longest(listed + near[:_MOST_OTHERS], widths)
    far = [
        one
        for one in sorted(set(others) - set(near[:_MOST_OTHERS]))
        if one.height > LEAST_SHAPED * noise and not _touches(one, listed)
    ]
    is_dip = dips(signal, noise, width)
    for one in [peak for peak in listed if is_dip[int(peak.apex)]]:
        is_dip &= np.abs(t - one.apex) >= width / 2
    rest = bridged(signal, far, is_dip)
    return Fit(rest, noise, is_cut, [Model.at(x, len(t), own) for x, own in guesses], width)


def _touches(other: Pick, listed: list[Pick]) -> bool:
    start, end = other.apex - 4 * other.front, other.apex + 4 * other.back
    return any(start - 2 * peak.width < peak.apex < end + 2 * peak.width for peak in listed)


def _matters(other: Pick, listed: list[Pick]) -> bool:
    """Return whether a pick touches a listed peak, or is so tall that its tail may."""
    return _touches(other, listed) or any(
        other.height > peak.height and 0 < peak.apex - other.apex < WINDOW[1] * other.width
        for peak in listed
    )


def _is_apart(k: int, group: dict[int, Model]) -> bool:
    return not any(is_same(group[k].outline, group[j].outline) for j in group if j != k)


def _refine(fit: Fit, turns: Iterator[int]) -> None:
    """Reshape the peaks in rounds.

    The closer they come to the signal, the closer they are asked to come.
    """
    for _ in range(_MOST_ROUNDS):
        has_changed, before, total = _reshape(fit, turns), fit.misfit, fit.total
        errors = np.abs(fit.signal - fit.baseline - total).clip(fit.noise) - fit.noise
        shown = np.where(fit.is_cut, 0, total)
        fit.misfit = float(np.clip(2 * errors @ shown / (shown @ shown), *_MISFIT))
        if not has_changed and fit.misfit > before / 2:
            break


def _reshape(fit: Fit, turns: Iterator[int]) -> bool:
    """Give each peak the variant of its shape that fits best, if that is clearly better."""
    fit.settle()
    has_changed = False
    for k in fit.tallest_first():
        if not fit.is_tall(fit.peaks[k]):
            break
        group = fit.group(k)
        window = fit.window(group)
        now = fit.tried(group, window)
        fit.take(now)
        if (excess := fit.excess(now, k, window)) < WORTH_A_NUMBER:
            continue
        if next(turns, None) is None:
            break
        starts = (now.peaks | {k: variant} for variant in now.peaks[k].variants())
        trials = fit.tried_each(starts, window)
        fair = (trial for trial in trials if _is_fair(fit, trial, now, k, window))
        best = min([now, *fair], key=_cost)
        if now.cost - best.cost > max(WORTH_A_NUMBER, excess / 8):
            fit.take(best)
            fit.settle()
            has_changed = True
    return has_changed


def _is_fair(fit: Fit, trial: Trial, now: Trial, k: int, window: slice) -> bool:
    """Return whether a new shape keeps to its own signal, and takes none of its neighbours'."""
    new, old = trial.peaks[k], now.peaks[k]
    is_wider = new.outline.width > 1.3 * max(old.outline.width, old.guess.width) + 1
    is_exact = fit.excess(trial, k, window) < fit.excess(now, k, window) / 20
    taller = [
        peak.outline for peak in now.peaks.values() if peak.outline.height > old.outline.height
    ]
    gained = [(new.curve - old.curve)[int(outline.apex)] for outline in taller]
    return (
        (is_exact or not is_wider)
        and new.outline.height > old.outline.height / 3
        and max(gained, default=0) < new.outline.height / 5
    )


def _restart_pairs(fit: Fit) -> bool:
    """Fit close pairs again from fresh starts.

    A peak may bend to make up for its neighbour's wrong shape, and then both must change.
    """
    has_changed = False
    for pair in close_pairs(fit):
        now, trials, window = restarted(fit, pair)
        best, excess = min(trials, key=_cost), max(fit.excess(now, k, window) for k in pair)
        if now.cost - best.cost > max(WORTH_A_NUMBER, excess / 3):
            fit.take(best)
            fit.settle()
            has_changed = True
    return has_changed


def _cost(trial: Trial) -> float:
    return trial.cost


def _add_pedestal(fit: Fit) -> bool:
    """Add a hump under the tallest peak, if that fits clearly better.

    What passes for the tallest peak's tail, and for baseline before it, may be one hump.
    """
    peak = fit.peaks[k := fit.tallest_first()[0]]
    if not fit.is_tall(peak) or len(fit.peaks) >= CROWD:
        return False
    apex, front, back, height = peak.outline
    group, new, spline = fit.group(k), len(fit.peaks), fit.spline
    hump = Model.at(Pick(apex + back, 4 * front, 4 * front, height / 30), peak.count)
    supple = fit.tried(group, window := fit.window(group))
    fit.spline = spline._replace(bends=spline.bends * _STRAIGHT)
    before = fit.tried(group, window)
    after = fit.tried(group | {k: peak.afresh(decay=0.3), new: hump}, window)
    fit.spline = spline
    gain = before.cost - after.cost
    left = max(fit.excess(after, k, window), after.cost - supple.cost)
    hump = after.peaks[new]
    is_broad = 2.5 * (front + back) < hump.outline.width < len(fit.signal) / 8
    is_broad &= hump.curve[window.start] < hump.outline.height / 100 < hump.curve[int(apex)] / 50
    if is_hump := is_broad and gain > 5 * max(WORTH_A_NUMBER, 4 * left):
        fit.peaks.append(hump)
        fit.take(after)
    return is_hump


def _add_hidden(fit: Fit) -> bool:
    """Add the peaks that show only once the others are taken away."""
    fit.settle()
    rest = np.where(fit.is_cut, fit.baseline, fit.signal - fit.total)
    shown = [
        (one.height / fit.deviations[int(one.apex)], one)
        for one in pick(rest, fit.noise, 0.0, fit.width)
    ]
    count = len(fit.peaks)
    for _, guess in sorted((pair for pair in shown if pair[0] > 3), reverse=True)[:_MOST_HIDDEN]:
        k = len(fit.peaks)
        fit.peaks.append(Model.at(guess, len(rest)))
        group = fit.group(k)
        window, others = fit.window(group), {j: group[j] for j in group if j != k}
        after = fit.tried(group, window)
        fit.peaks.pop()
        before = fit.tried(others, window) if others else None
        alone = ((after.peaks[k].curve * fit.weights) ** 2).sum()
        gain = before.cost - after.cost if before else alone
        if gain > 5 * WORTH_A_NUMBER and _is_real(fit, after, k, window):
            fit.peaks.append(after.peaks[k])
            fit.take(after)
            fit.settle()
    return len(fit.peaks) > count


def _add_under_flanks(fit: Fit) -> bool:
    """Try the tallest peak as a plain one with riders.

    An elaborate shape, or one that does not fit, may be a plain peak with others in its flanks.

    Those show no shoulder, so they are added only if the signal is then fitted within its noise.
    """
    peak, count = fit.peaks[k := fit.tallest_first()[0]], len(fit.peaks)
    if not fit.is_tall(peak) or count >= CROWD or fit.is_cut.any():
        return False
    misfit, fit.misfit = fit.misfit, 2 * _MISFIT[0]
    fit.settle()
    now = fit.tried(group := fit.group(k), window := fit.window(group))

    def is_exact(trial: Trial) -> bool:
        return fit.excess(trial, k, window) < _NOISE_PER_WIDTH * peak.outline.width

    def has_riders(trial: Trial) -> bool:
        new, height = set(trial.peaks) - set(group), trial.peaks[k].outline.height
        least, most = (height * share for share in _RIDERS)
        return all(
            _is_apart(j, trial.peaks) and least < trial.peaks[j].outline.height < most for j in new
        )

    is_plain = len(peak.with_tail(None).numbers) <= 4 and peak.numbers.get("slow_share", 0) < 0.01
    starts = [] if is_plain and is_exact(now) else _with_riders(fit, k)
    trials = fit.tried_each((group | start for start in starts), window)
    if trials := [trial for trial in trials if is_exact(trial) and has_riders(trial)]:
        # Another shape may do as well with no rider.
        shapes = peak.afresh(decay=0.3).variants()
        trials += fit.tried_each((group | {k: shape} for shape in shapes), window)
    best = min([now, *trials], key=lambda one: one.cost + WORTH_A_NUMBER * len(one.peaks))
    if best is now:
        fit.misfit = misfit
    else:
        fit.peaks += [best.peaks[j] for j in sorted(best.peaks) if j >= count]
        fit.take(best)
    fit.settle()
    return best is not now


def _with_riders(fit: Fit, k: int) -> list[dict[int, Model]]:
    """Return starts in which peak k is plain, with a new peak in one of its flanks or in both."""
    peak = fit.peaks[k]
    _, front, back, height = outline = peak.outline
    flank = max(min(front, back), outline.width / 3)
    riders = [
        Model.at(Pick(float(foot), flank, flank, height / 16), peak.count)
        for foot in np.flatnonzero(peak.curve > height / 8)[[0, -1]]
        if peak.curve[foot] > 0.6 * fit.total[foot]
    ]
    shapes = [peak.afresh(decay=0.5), peak.as_overloaded(outline)]
    if max(front, back) > 2 * min(front, back):
        shapes[0] = peak.as_triangle(2 * (back - front), bow=0.2)
    choices = [[rider] for rider in riders] + [riders] * (len(riders) > 1)
    return [{k: x} | dict(enumerate(some, len(fit.peaks))) for some in choices for x in shapes]


def _is_real(fit: Fit, trial: Trial, k: int, window: slice) -> bool:
    """Return whether an added peak stands clear, or leaves only noise.

    Two curves fit any one peak better.
    """
    own, total = (
        trial.peaks[k].curve,
        np.sum([peak.curve for peak in trial.peaks.values()], axis=0),
    )
    is_near = own[window] > own.max() / 100
    errors = trial.errors / fit.weights[window]
    errors /= np.hypot(fit.noise, _MISFIT[0] / 2 * total[window])
    is_exact = (errors[is_near] ** 2).sum() < 2 * is_near.sum()
    is_clear = own.max() > 0.8 * total[own.argmax()]
    return bool(is_clear or is_exact) and _is_apart(k, trial.peaks)


def _drop_swollen(fit: Fit, kept: int) -> None:
    """Drop each low peak that has spread over much of the run, and so only follows the baseline."""
    fit.peaks[kept:] = [
        one
        for one in fit.peaks[kept:]
        if not fit.is_low(one) or one.outline.width < max(len(fit.signal) / 5, 2 * one.guess.width)
    ]


def _prune(fit: Fit, kept: int) -> None:
    """Drop each peak after the first `kept` whose neighbours can stand in for it."""
    for k, j in itertools.product(range(kept), range(kept, len(fit.peaks))):
        own, other = fit.peaks[k], fit.peaks[j]
        place = int(own.guess.apex)
        is_there = abs(other.outline.apex - place) < own.guess.width / 2
        if is_there and other.curve[place] > 3 * own.curve[place]:  # it took the place
            fit.peaks[k], fit.peaks[j] = other, own
    for peak in sorted(fit.peaks[kept:], key=lambda peak: peak.curve.sum()):
        group = fit.group(k := [peak.guess for peak in fit.peaks].index(peak.guess))
        window = fit.window(group)
        if len(group) > 1:
            gone, near = -group[k].curve, list(group)[1]
            others = {j: group[j] for j in group if j != k}
            is_close = group[near].curve[int(group[k].outline.apex)] > group[k].outline.height / 4
            starts = [group[near]]
            if is_close and len(fit.peaks) < CROWD:
                both = outline_of(group[k].curve + group[near].curve)
                starts += [*group[near].variants(), group[near].as_plug(both)]
            trials = fit.tried_each((others | {near: start} for start in starts), window, gone)
            without = min(trials, key=_cost)
            rise = without.cost - fit.tried(group, window).cost
            if rise < 5 * WORTH_A_NUMBER or not _is_apart(k, group):
                fit.take(without)
                fit.peaks.pop(k)


def _drop_tails(fit: Fit) -> None:
    """Drop the slow tails that only follow the noise."""
    fit.settle()
    for k in reversed(fit.tallest_first()):
        if fit.peaks[k].slow_tail and (without := fit.without_tail(k, _WORTH_A_TAIL)):
            fit.take(without)
