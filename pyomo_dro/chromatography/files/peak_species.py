"""Species from the peaks of a table or a trace, and from what the user adds to them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyomo_dro.chromatography.drift import Shift
from pyomo_dro.chromatography.files.left_over import disputed_species, unexplained_species
from pyomo_dro.chromatography.files.peaks import Injection, Peak
from pyomo_dro.chromatography.shapes import HALF_WIDTH, TAILINGS, Shape
from pyomo_dro.chromatography.species import (
    Evidence,
    Species,
    normal_species,
    read_tailing,
    shaped_species,
    stepped_species,
)
from pyomo_dro.chromatography.steps import Histogram
from pyomo_dro.common import checks
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet

_MOST_LISTED = 5
_DOUBTFUL_WIDTHS = 4  # a peak of unknown shape is taken to lie within so many of its time


@dataclass(frozen=True)
class Assumptions:
    """What the user adds to a peak table."""

    drift: Shift | None = None
    plates: float | None = None
    tailing: float | None = None

    @classmethod
    def read(cls, drift: Any, plates: Any, tailing: Any, prefix: str = "") -> "Assumptions":
        return cls(
            None if drift is None else Shift.read(f"{prefix}drift", drift),
            None if plates is None else checks.positive(f"{prefix}plates", plates),
            None if tailing is None else read_tailing(f"{prefix}tailing", tailing),
        )


class Source(NamedTuple):
    species: list[Species]
    unit: str | None  # of time or volume, if a file names it
    assumed_normal: list[str]  # the peaks whose shape nobody gave


def species_of_peaks(
    peaks: list[Peak], injections: list[Injection], unit: str | None, assumed: Assumptions
) -> Source:
    _check_drift(peaks, injections, assumed)
    _check_widths(peaks, injections[0], assumed)
    widest = max(peak.width or 0 for peak in peaks) or max(abs(peak.time) for peak in peaks) / 20
    evidence = Evidence(
        injections[0].trace,
        unexplained=unexplained_species(injections, peaks, assumed.drift),
        run=_shared_run(peaks, injections),
        marks=injections[0].marks,
        later_traces=tuple(one.trace for one in injections[1:] if one.trace),
    )
    species = [_species(peak, assumed, widest, evidence) for peak in peaks]
    doubts = [one.evidence.doubt for one in species if one.evidence.doubt]
    if len(doubts) == len(species):
        raise InputError(doubts[0])
    for peak, doubt in zip(peaks, (each.evidence.doubt for each in species), strict=True):
        if doubt and doubt != _no_width([peak]):  # those share the note of note_missing_widths
            injections[0].columns.table.options.notify(
                f"{doubt} It is taken to lie anywhere near its time."
            )
    shapeless = (
        one for one, p in zip(species, peaks, strict=True) if not (p.tailing or assumed.tailing)
    )
    return Source(species, unit, [one.name for one in shapeless if not one.evidence.doubt])


def _shared_run(peaks: list[Peak], injections: list[Injection]) -> tuple[float, float]:
    """Return the times that all traces cover. None limits a side on which its table goes on."""
    starts, ends = [], [math.inf]
    for k, injection in enumerate(injections):
        if injection.trace is not None:
            start, end = (float(f"{t:.12g}") for t in injection.trace.times[[0, -1]])
            times = [peak.times.get(k, peak.time) for peak in peaks if k in (peak.times or [0])]
            starts.append(start if all(start < time for time in times) else 0.0)
            ends.append(end if all(time < end for time in times) else math.inf)
    return max(starts, default=0.0), min(ends)


def _check_drift(peaks: list[Peak], injections: list[Injection], assumed: Assumptions) -> None:
    columns = injections[0].columns
    table = columns.table
    if assumed.drift is None and not table.headings and len(injections) == 1:
        raise InputError(
            "one trace shows no drift; pass --drift 0.05, --drift 2% or --drift 0, or give --trace "
            "for each of several runs."
        )
    if assumed.drift is None and peaks[0].limits is None:
        role = "t_max" if columns.all("t_min") else "t_min"
        raise columns.missing(
            role, "add it, give replicate injections, or pass --drift 0.05 or --drift 2%"
        )
    if assumed.drift is not None and "earliest time" in columns.used:
        problem = "the columns t_min and t_max already give the drift; leave out --drift"
        raise table.error(table.header_row, None, problem)
    if assumed.drift and assumed.drift.size and len(injections) > 1:
        table.note("--drift is added to the earliest and latest times of the replicates")


def _check_widths(peaks: list[Peak], injection: Injection, assumed: Assumptions) -> None:
    columns = injection.columns
    table = columns.table
    if assumed.plates is not None and any(peak.profiles for peak in peaks):
        table.note("the claims hold for the widths of --plates, and for those of the trace too")
    elif assumed.plates is not None and "width" in columns.used:
        table.note("--plates is used, and the table's widths are not")
    if assumed.plates is None and not any(peak.width for peak in peaks):
        if columns.all("height") or columns.all("area/height"):
            raise InputError(
                f"{table.source} gives no usable width, and nothing in it proves the unit of area "
                "over height. Pass --area-unit s or --area-unit min; or --trace, or --plates."
            )
        if not any(columns.all(role) for role in ("plates", "sigma", "width")):
            raise columns.missing("plates, sigma or width", "add one, or pass --plates or --trace")
        raise InputError(_no_width(peaks))


def note_missing_widths(peaks: Sequence[Peak], notify: Callable[[str], None]) -> None:
    """Name all the peaks that have no width in one note."""
    if lacking := [peak for peak in peaks if not peak.width]:
        notify(f"{_no_width(lacking)} Such a peak is taken to lie anywhere near its time.")


def _no_width(peaks: Sequence[Peak]) -> str:
    listed = "; ".join(f"{peak.name!r} ({peak.origin})" for peak in peaks[:_MOST_LISTED])
    listed += f" and {len(peaks) - _MOST_LISTED} more" * (len(peaks) > _MOST_LISTED)
    return (
        f"there is no usable width for {listed}. Enter the width at half height, or pass --trace, "
        "--area-unit or --plates."
    )


def _species(peak: Peak, assumed: Assumptions, widest: float, evidence: Evidence) -> Species:
    """Return the species of a peak.

    A peak that cannot be taken as it is gets a set that says only where it may lie.
    """
    early, late = peak.limits or (peak.time, peak.time)
    shift = assumed.drift.at(peak.time) if assumed.drift else 0.0
    times, doubt = (early - shift, peak.time, late + shift), peak.doubt
    if early <= 0:
        doubt = f"{peak.origin}: the retention time of {peak.name!r}, {early:g}, must be above 0."
    elif shift >= early:
        doubt = f"{peak.origin}: --drift {shift:g} reaches back past time 0; for a share write 2%."
    elif not (peak.width or assumed.plates):
        doubt = _no_width([peak])
    try:
        if doubt is None:
            species = _shaped(peak, assumed, times)
        else:
            reach = _DOUBTFUL_WIDTHS * (peak.width or widest) * (peak.tailing or 1)
            start = min(times[0] - reach, peak.span[0] - shift)  # a span of NaN loses
            support = start, max(times[2] + reach, peak.span[1] + shift)
            species = Species(peak.name, peak.amount, AmbiguitySet(support))
    except (InputError, OverflowError) as error:
        raise InputError(f"{peak.origin}: {error}") from None
    disputed = disputed_species(peak, (times[0] - peak.time, times[2] - peak.time))
    evidence = evidence._replace(doubt=doubt, disputed=disputed)
    return replace(species, amount_range=peak.amount_range, evidence=evidence)


def _shaped(peak: Peak, assumed: Assumptions, times: tuple[float, float, float]) -> Species:
    tailing = peak.tailing or assumed.tailing or 1.0
    # A peak widens with its retention time, so a width is turned into a plate count.
    plates = assumed.plates or (HALF_WIDTH * peak.time / (peak.width or 0)) ** 2
    width = HALF_WIDTH * peak.time / plates**0.5
    if peak.profiles:
        stated = Shape.tailing(width, min(max(tailing, TAILINGS[0]), TAILINGS[1]))
        profiles = [*peak.profiles, *[Histogram.of_shape(stated)] * bool(assumed.plates)]
        runs = [profile.moved(peak.time) for profile in profiles]
        return stepped_species(
            peak.name, peak.amount, runs, (times[0] - peak.time, times[2] - peak.time)
        )
    if peak.skew:
        unit = Shape(1.0, skew=peak.skew)
        return shaped_species(
            peak.name, peak.amount, times, unit._replace(scale=width / unit.width)
        )
    if abs(tailing - 1) > 1e-6:
        return Species.peak(peak.name, peak.amount, times, width, tailing)
    sigma = 0.0 if assumed.plates else width / HALF_WIDTH
    return normal_species(peak.name, peak.amount, times, plates, sigma)
