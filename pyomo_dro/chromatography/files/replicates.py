"""Join injections of one mixture: their times give the drift, and their shares the composition."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_dro.chromatography.files.peaks import Injection, Peak
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

_MOST_DRIFT = 0.05  # of the time; peaks farther apart than this are not the same
_CLEARLY_NEARER = 3


def name_key(name: str) -> str:
    """Names that differ only in case and spacing are the same, and so are 2 and 2.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", "".join(name.casefold().split()))


def amount_ranges(amounts: Floats) -> list[tuple[float, float] | None]:
    """Each species' least and greatest share, as amounts of the first run. A row is a run."""
    totals = amounts.sum(axis=1, keepdims=True)
    scaled = amounts * (totals[0] / np.where(totals > 0, totals, 1))
    pairs = zip(scaled.min(axis=0).tolist(), scaled.max(axis=0).tolist(), strict=True)
    return [(least, most) if most - least > 1e-9 * most else None for least, most in pairs]


def merged(injections: Sequence[Injection], notify: Callable[[str], None]) -> list[Peak]:
    """The first injection that has a peak is its nominal one."""
    if len(injections) == 1:
        return injections[0].peaks
    notify(
        f"{len(injections)} injections are taken as replicates: "
        + "; ".join(one.label for one in injections)
        + "."
    )
    runs = _in_one_unit(injections, notify)
    tracks: list[dict[int, Peak]] = []  # per species, its peak in each run that has it
    for k, (injection, peaks) in enumerate(zip(injections, runs, strict=True)):
        _extend(tracks, k, peaks, injection.label)
    amounts = np.array([[t[k].amount if k in t else 0.0 for t in tracks] for k in range(len(runs))])
    everywhere = [track for track in tracks if len(track) == len(runs)]
    unmatched = [peak.doubt for track in tracks for peak in track.values() if peak.doubt]
    if unmatched and not everywhere:
        raise InputError(unmatched[0])
    if not everywhere:
        raise InputError(
            f"no peak of {injections[0].label} is in all the other injections; pass "
            "replicates of one mixture, or name the peaks alike."
        )
    found, names = [], set()
    for track, first_amount, shares in zip(tracks, amounts[0], amount_ranges(amounts), strict=True):
        # A trace can leave each injection's own amount in doubt too.
        doubts = [x / p.amount for p in track.values() for x in p.amount_range or () if p.amount]
        least, most = shares or (float(first_amount),) * 2
        amount_range = (least * min([1, *doubts]), most * max([1, *doubts])) if doubts else shares
        run, nominal = next(iter(track.items()))
        name = next((peak.name for peak in track.values() if peak.is_named), nominal.name)
        while name in names:
            name += "'"
        names.add(name)
        times = [t for peak in track.values() for t in peak.limits or (peak.time,)]
        for k in set(range(len(runs))) - set(track):
            notify(
                f"{injections[k].label} has no peak {name!r}; it is taken to drift like the others."
            )
            others = (other for other in everywhere if other[run].time > 0)
            times += [nominal.time * other[k].time / other[run].time for other in others]
        widest = max(track.values(), key=lambda peak: (peak.width or 0) / abs(peak.time or 1))
        lopsided = max(
            track.values(), key=lambda peak: abs((peak.tailing or 1) - 1) + bool(peak.tailing)
        )
        found.append(
            replace(
                nominal,
                name=name,
                amount=float(first_amount),
                width=widest.width and widest.width * abs((nominal.time or 1) / (widest.time or 1)),
                tailing=lopsided.tailing,
                skew=lopsided.skew,
                limits=(min(times), max(times)),
                amount_range=amount_range,
            )
        )
    return sorted(found, key=lambda peak: peak.time)


def _in_one_unit(
    injections: Sequence[Injection], notify: Callable[[str], None]
) -> list[list[Peak]]:
    named = [one for one in injections if one.measure]
    runs = []
    for one in injections:
        factor = 1.0
        if one.measure and (first := named[0].measure):
            if one.measure[0] != first[0]:
                raise InputError(
                    f"{one.label} is in {one.measure[0]} and {named[0].label} in {first[0]}; "
                    "export both alike."
                )
            factor = one.measure[1] / first[1]
        runs.append([peak.scaled(factor) for peak in one.peaks])
    if len({peak.amount == peak.area for peaks in runs for peak in peaks}) > 1:
        if any(peak.area is None for peaks in runs for peak in peaks):
            notify("some injections give amounts and others areas, which are taken to be alike.")
        else:
            notify("some injections give no amounts, so areas are used for all.")
            runs = [[replace(peak, amount=peak.area or 0.0) for peak in peaks] for peaks in runs]
    return runs


def _extend(tracks: list[dict[int, Peak]], run: int, peaks: list[Peak], label: str) -> None:
    """Match by name, else by time."""
    by_name = {name_key(p.name): track for track in tracks for p in track.values() if p.is_named}
    rest = []
    for peak in peaks:
        if peak.is_named and run not in (track := by_name.get(name_key(peak.name), {run: peak})):
            track[run] = peak
        else:
            rest.append(peak)
    free = [track for track in tracks if run not in track]
    distance = np.array([[_distance(peak, track) for track in free] for peak in rest])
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
                f"neighbour is about as near to the earlier peaks at {near}; name the peaks."
            )
            tracks.append({run: replace(peak, doubt=doubt)})
        else:
            free[nearest][run] = peak


def _distance(peak: Peak, track: dict[int, Peak]) -> float:
    if peak.is_named and any(other.is_named for other in track.values()):
        return np.inf
    usual = float(np.mean([other.time for other in track.values()]))
    return abs(peak.time - usual) / abs(usual or 1)
