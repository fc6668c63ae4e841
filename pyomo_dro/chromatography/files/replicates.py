"""Join injections of one mixture: their times give the drift, and their shares the composition."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_dro.chromatography.files.peaks import Injection, Peak
from pyomo_dro.chromatography.files.table import unit_factor
from pyomo_dro.chromatography.shapes import Shape
from pyomo_dro.chromatography.steps import Histogram
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

_MOST_DRIFT = 0.05  # of the time; peaks farther apart than this are not the same
_CLEARLY_NEARER = 3

Track = dict[int, Peak]  # one species' peak in each run that has it


def name_key(name: str) -> str:
    """Return a key for a name that ignores case and spacing, and takes 2.0 for 2."""
    return re.sub(r"^(\d+)\.0+$", r"\1", "".join(name.casefold().split()))


def _scales(amounts: Floats) -> Floats:
    """Return the factor that brings each run, a row, to the size of the first.

    Only the species that all runs have count, so that a longer run does not pass for a larger one.
    """
    is_shared = (amounts > 0).all(axis=0)
    totals = amounts[:, is_shared].sum(axis=1)
    return totals[0] / totals if is_shared.any() else np.ones(len(amounts))


def amount_ranges(amounts: Floats) -> list[tuple[float, float] | None]:
    """Return each species' least and greatest amount, with each row scaled to the first run."""
    scaled = amounts * _scales(amounts)[:, None]
    pairs = zip(scaled.min(axis=0).tolist(), scaled.max(axis=0).tolist(), strict=True)
    return [(least, most) if most - least > 1e-9 * most else None for least, most in pairs]


def comparable(injections: Sequence[Injection], notify: Callable[[str], None]) -> list[Injection]:
    """Return the injections in one unit of time, and with amounts or areas throughout."""
    unit = next((injection.measure for injection in injections if injection.measure), None)
    runs = [
        [
            peak.scaled(unit_factor(injection.measure, unit, injection.label))
            for peak in injection.peaks
        ]
        for injection in injections
    ]
    if len(runs) > 1 and len({peak.amount == peak.area for peaks in runs for peak in peaks}) > 1:
        if any(peak.area is None for peaks in runs for peak in peaks):
            notify("some injections give amounts and others areas, which are taken to be alike.")
        else:
            notify("some injections give no amounts, so areas are used for all.")
            runs = [[replace(peak, amount=peak.area or 0.0) for peak in peaks] for peaks in runs]
    return [
        one._replace(peaks=own, measure=unit) for one, own in zip(injections, runs, strict=True)
    ]


def merged(
    injections: list[Injection], notify: Callable[[str], None]
) -> tuple[list[Peak], list[Injection]]:
    """Return one peak per species, and the injections with their scales.

    The first injection that has a peak is its nominal one.
    """
    if len(injections) == 1:
        return injections[0].peaks, injections
    labels, runs = [injection.label for injection in injections], range(len(injections))
    notify(f"{len(labels)} injections are taken as replicates: {'; '.join(labels)}.")
    tracks: list[Track] = []
    for k in runs:
        _extend(tracks, k, injections)
    everywhere = _in_every_run(tracks, labels)
    amounts = np.array([[t[k].amount if k in t else 0.0 for t in tracks] for k in runs])
    joined: dict[str, Peak] = {}
    for track, amount, shares in zip(tracks, amounts[0], amount_ranges(amounts), strict=True):
        peak = _joined(track, float(amount), shares)
        name, lacking = peak.name, [k for k in runs if k not in track]
        while name in joined:
            name += "'"
        for k in lacking:
            notify(_lack(injections[k], name, peak.time / injections[min(track)].stretch))
        joined[name] = replace(peak, name=name, limits=_limits(track, lacking, everywhere))
    scales = zip(injections, _scales(amounts).tolist(), strict=True)
    peaks = sorted(joined.values(), key=lambda peak: peak.time)
    return peaks, [injection._replace(scale=scale) for injection, scale in scales]


def _lack(injection: Injection, name: str, nominal_time: float) -> str:
    """Return the note on a peak that this injection does not have."""
    problem = f"{injection.label} has no peak {name!r}"
    if injection.trace is not None:
        first, last = injection.trace.measured[0][[0, -1]]
        if not first < nominal_time * injection.stretch < last:
            problem += f", since its trace runs only from {first:g} to {last:g}"
    return (
        f"{problem}. So none of it can be guaranteed; as an impurity, it is taken to drift like "
        "the others."
    )


def _in_every_run(tracks: list[Track], labels: list[str]) -> list[Track]:
    if everywhere := [track for track in tracks if len(track) == len(labels)]:
        return everywhere
    unmatched = (peak.doubt for track in tracks for peak in track.values() if peak.doubt)
    raise InputError(
        next(unmatched, None)
        or f"no peak of {labels[0]} is in all the other injections; pass replicates of one "
        "mixture, or name the peaks alike; in traces, list them with --peak."
    )


def _joined(track: Track, amount: float, shares: tuple[float, float] | None) -> Peak:
    """Return the nominal peak, with the greatest width and the most lopsided shape of them all."""
    peaks = list(track.values())
    nominal = peaks[0]
    widest = max(peaks, key=lambda peak: (peak.width or 0) / abs(peak.time or 1))
    lopsided = max(peaks, key=lambda peak: abs((peak.tailing or 1) - 1) + bool(peak.tailing))
    # A trace can leave each injection's own amount in doubt too.
    if doubts := [x / p.amount for p in peaks for x in p.amount_range or () if p.amount]:
        least, most = shares or (amount, amount)
        shares = least * min(1, *doubts), most * max(1, *doubts)
    return replace(
        nominal,
        name=next((peak.name for peak in peaks if peak.is_named), nominal.name),
        amount=amount,
        width=widest.width and widest.width * abs((nominal.time or 1) / (widest.time or 1)),
        tailing=lopsided.tailing,
        skew=lopsided.skew,
        amount_range=shares,
        profiles=_profiles(peaks),
        disputed=tuple(curve for peak in peaks for curve in peak.disputed),
        times={run: peak.time for run, peak in track.items()},
    )


def _profiles(peaks: list[Peak]) -> tuple[Histogram, ...]:
    """Return a peak's traced shapes and, if there are any, the other injections' stated ones."""
    traced = [profile for peak in peaks for profile in peak.profiles]
    stated = [
        Histogram.of_shape(Shape.tailing(peak.width, peak.tailing or 1.0))
        for peak in peaks
        if traced and peak.width and not peak.profiles
    ]
    return (*traced, *stated)


def _limits(track: Track, lacking: list[int], everywhere: list[Track]) -> tuple[float, float]:
    """Return a peak's earliest and latest time.

    In a run that lacks it, it may have moved like any peak that all runs have.
    """
    run, nominal = next(iter(track.items()))
    times = [t for peak in track.values() for t in peak.limits or (peak.time,)]
    others = [other for other in everywhere if other[run].time > 0]
    times += [nominal.time * other[k].time / other[run].time for other in others for k in lacking]
    return min(times), max(times)


def _extend(tracks: list[Track], run: int, injections: Sequence[Injection]) -> None:
    """Add a run's peaks to the tracks, matched by name or else by time."""
    label, peaks = injections[run].label, injections[run].peaks
    hint = "name the peaks" if injections[run].columns.table.headings else "list them with --peak"
    by_name = {name_key(p.name): track for track in tracks for p in track.values() if p.is_named}
    rest = []
    for peak in peaks:
        if peak.is_named and run not in (track := by_name.get(name_key(peak.name), {run: peak})):
            track[run] = peak
        else:
            rest.append(peak)
    free = [track for track in tracks if run not in track]
    distance = np.array(
        [[_distance(peak, run, track, injections) for track in free] for peak in rest]
    )
    for k, peak in enumerate(rest):
        if not free or distance[k].min() > _MOST_DRIFT:
            tracks.append({run: peak})
            continue
        nearest = int(distance[k].argmin())
        limit = min(_CLEARLY_NEARER * distance[k, nearest], _MOST_DRIFT)
        if _CLEARLY_NEARER * distance[:, nearest].min() < distance[k, nearest]:
            tracks.append({run: peak})  # another peak is clearly that species
        elif (distance[k] <= limit).sum() > 1 or (distance[:, nearest] <= limit).sum() > 1:
            near = ", ".join(
                f"{next(iter(free[j].values())).time:g}" for j in np.argsort(distance[k])[:2]
            )
            doubt = (
                f"{label}: the peak at {peak.time:g} cannot be matched by its time, as it or a "
                f"neighbour is about as near to the earlier peaks at {near}; {hint}."
            )
            tracks.append({run: replace(peak, doubt=doubt)})
        else:
            free[nearest][run] = peak


def _distance(peak: Peak, run: int, track: Track, injections: Sequence[Injection]) -> float:
    if peak.is_named and any(other.is_named for other in track.values()):
        return np.inf
    usual = float(np.mean([other.time / injections[k].stretch for k, other in track.items()]))
    return abs(peak.time / injections[run].stretch - usual) / abs(usual or 1)
