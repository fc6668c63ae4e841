"""From files to species."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.chromatography.drift import Shift
from pyomo_dro.chromatography.files.choice import chosen_tables, has_peak_table
from pyomo_dro.chromatography.files.curve_tables import run_of_folder, run_of_table
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.peaks import Injection, Peak, injections_of
from pyomo_dro.chromatography.files.replicates import merged, name_key
from pyomo_dro.chromatography.files.runs import species_of_runs, species_of_tubes
from pyomo_dro.chromatography.files.traced_peaks import with_trace
from pyomo_dro.chromatography.files.tube_tables import tubes_of
from pyomo_dro.chromatography.shapes import HALF_WIDTH, Shape
from pyomo_dro.chromatography.species import (
    Evidence,
    Species,
    normal_species,
    read_tailing,
    shaped_species,
)
from pyomo_dro.chromatography.trace import Trace
from pyomo_dro.common import checks
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.errors import InputError

PathLike = str | os.PathLike[str]
Named = TypeVar("Named")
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


def read_peaks(
    path: PathLike | Iterable[PathLike],
    drift: float | str | None = None,
    table: int | str | None = None,
    *,
    plates: float | None = None,
    tailing: float | None = None,
    trace: PathLike | None = None,
    area_unit: str | None = None,
    ignore: str | Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[Species]:
    """The species of a peak table, or of several that are replicates. Notes come as warnings.

    Args:
        path: An instrument's export or your own table; or a list of them.
        drift: How far each retention time can move each way: a time, or a share such as "2%". It
            is not needed with replicates, or with the columns t_min and t_max.
        table: One of several peak tables in the file: its number from 1, or a part of its title.
        plates: A plate count, in place of the table's widths.
        tailing: The USP tailing factor of the peaks for which the file gives none.
        trace: A file with the detector's trace, on which widths and shapes are then measured.
        area_unit: The unit of area over height, "ms", "s" or "min", if the file proves none.
        ignore: The names of peaks that are no species.
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        decimal: The decimal mark, "point" or "comma", if the numbers do not show it.
        sheet: The sheet to read in a workbook.

    Example:
        >>> from pathlib import Path
        >>> from pyomo_dro.chromatography import read_peaks
        >>> _ = Path("peaks.csv").write_text("Name,RT,Area,FWHM\\na,4.1,300,0.12\\nb,4.5,2200,0.13")
        >>> read_peaks("peaks.csv", drift="2%")
        [Species(name='a', amount=300.0), Species(name='b', amount=2200.0)]
    """
    with blame("read_peaks"):
        options = file_options(encoding, decimal, sheet, table, area_unit, trace, ignore)
        assumed = Assumptions.read(drift, plates, tailing)
        return source_of(_paths("path", path), assumed, options).species


def read_runs(
    paths: PathLike | Iterable[PathLike],
    table: int | str | None = None,
    *,
    drift: float | str | None = None,
    tube: float | None = None,
    plates: float | None = None,
    tailing: float | None = None,
    trace: PathLike | None = None,
    area_unit: str | None = None,
    ignore: str | Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[Species]:
    """The species of some runs: elution curves, tables with a row per tube, or peak tables.

    Args:
        paths: The runs, the nominal one first. Each is a table, or a folder of curves.
        table: As for `read_peaks`.
        drift: How far each species can move each way, beyond what the runs show. One run is
            enough with it, and it may be 0.
        tube: The size of a tube, if a table gives only the tubes' numbers.
        plates: As for `read_peaks`.
        tailing: As for `read_peaks`.
        trace: As for `read_peaks`.
        area_unit: As for `read_peaks`.
        ignore: The names of columns or peaks that are no species.
        encoding: As for `read_peaks`.
        decimal: As for `read_peaks`.
        sheet: As for `read_peaks`.

    Example:
        >>> from pathlib import Path
        >>> from pyomo_dro.chromatography import fractionate, read_runs
        >>> _ = Path("tubes.csv").write_text("Tube,early,product\\n1,5,1\\n2,0.2,9\\n3,0,4")
        >>> fractionate(read_runs("tubes.csv", drift=0), ["product"], objective="yield").tubes
        (2, 3)
    """
    with blame("read_runs"):
        options = file_options(encoding, decimal, sheet, table, area_unit, trace, ignore)
        assumed = Assumptions.read(drift, plates, tailing)
        size = None if tube is None else checks.positive("tube", tube)
        return source_of(_paths("paths", paths), assumed, options, True, size).species


def file_options(
    encoding: Any, decimal: Any, sheet: Any, table: Any, area_unit: Any, trace: Any, ignore: Any
) -> FileOptions:
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    mark = None if decimal is None else marks[checks.choice("decimal", decimal, marks)]
    names = [ignore] if isinstance(ignore, str) else checks.items("ignore", ignore, "some names")
    return FileOptions(
        encoding,
        mark,
        sheet,
        table,
        area_unit=area_unit and checks.choice("area_unit", area_unit, ("ms", "s", "min")),
        trace=None if trace is None else _paths("trace", [trace])[0],
        ignore=tuple(map(str, names)),
    )


def source_of(
    paths: Sequence[Path],
    assumed: Assumptions,
    options: FileOptions,
    as_runs: bool = False,
    tube: float | None = None,
) -> Source:
    if not as_runs:
        return _from_tables([Document.open(path, options) for path in paths], assumed)
    if len(paths) < 2 and assumed.drift is None:
        raise InputError(
            "--run is given once; give it two or more times, the nominal run first, or add "
            "--drift, which may be 0."
        )
    documents = [None if path.is_dir() else Document.open(path, options) for path in paths]
    tables = [one for one in documents if one and has_peak_table(one)]
    if len(tables) == len(paths):
        return _from_tables(tables, assumed)
    if tables:
        raise InputError(
            f"{tables[0].path} is a peak table, and other runs are not; give one kind."
        )
    if any([assumed.plates, assumed.tailing, options.table, options.trace, options.area_unit]):
        flags = "--plates, --tailing, --table, --trace and --area-unit"
        raise InputError(f"{flags} describe a peak table; leave them out with elution curves.")
    if tubes := list(filter(None, (tubes_of(one, tube) for one in documents if one))):
        if len(tubes) < len(paths):
            raise InputError("some runs are tables of tubes, and others are not; give one kind.")
        kept = [one._replace(amounts=_without_ignored(one.amounts, options)) for one in tubes]
        species = species_of_tubes(paths, kept, assumed.drift or Shift(0.0))
        return Source(species, _unit(tubes[0].measure), [])
    pairs = zip(paths, documents, strict=True)
    runs = [run_of_table(one) if one else run_of_folder(path, options) for path, one in pairs]
    measure = next((one.measure for run in runs for one in run.values() if one.measure), None)
    runs = [_without_ignored(run, options) for run in runs]
    return Source(species_of_runs(paths, runs, assumed.drift, options.notify), _unit(measure), [])


def peaks_of(documents: Sequence[Document]) -> tuple[list[Peak], list[Injection], str | None]:
    """The peaks, the injections that they come from, and their unit."""
    tables = [table for document in documents for table in chosen_tables(document)]
    listed = [one for table in tables for one in injections_of(table)]
    injections = [with_trace(one, is_nominal=k == 0) for k, one in enumerate(listed)]
    measure = next((one.measure for one in injections if one.measure), None)
    options = documents[0].options
    peaks = _without_ignored({p.name: p for p in merged(injections, options.notify)}, options)
    return list(peaks.values()), injections, _unit(measure)


def _without_ignored(named: dict[str, Named], options: FileOptions) -> dict[str, Named]:
    keys = {name_key(name): name for name in named}
    for name in options.ignore:
        checks.choice("--ignore", keys.get(name_key(name), name), named)
    ignored = set(map(name_key, options.ignore))
    if not (kept := {name: one for name, one in named.items() if name_key(name) not in ignored}):
        raise InputError("--ignore leaves no species; give it for fewer.")
    return kept


def _unit(measure: Any) -> str | None:
    names = {("time", 1e-3): "ms", ("time", 1): "s", ("time", 60): "min", ("time", 3600): "h"}
    names |= {("volume", 1e-6): "\u00b5L", ("volume", 1e-3): "mL", ("volume", 1): "L"}
    return names.get(measure, "CV") if measure else None


def _paths(name: str, given: Any) -> list[Path]:
    is_one = isinstance(given, str | os.PathLike)
    listed = [given] if is_one else checks.items(name, given, "a path, or a list of paths")
    if not listed or not all(isinstance(one, str | os.PathLike) for one in listed):
        raise refusal(name, given, "must be a path, or a list of paths")
    return [Path(one) for one in listed]


def _from_tables(documents: Sequence[Document], assumed: Assumptions) -> Source:
    peaks, injections, unit = peaks_of(documents)
    columns = injections[0].columns
    table = columns.table
    if assumed.drift is None and peaks[0].limits is None:
        role = "t_max" if columns.all("t_min") else "t_min"
        raise columns.missing(
            role, "add it, give replicate injections, or pass --drift 0.05 or --drift 2%"
        )
    if assumed.drift is not None and "earliest time" in columns.used:
        problem = "the columns t_min and t_max already give the drift; leave out --drift"
        raise table.error(table.header_row, None, problem)
    if assumed.drift is not None and len(injections) > 1:
        table.note("--drift is added to the earliest and latest times of the replicates")
    if assumed.plates is not None and "width" in columns.used:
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
    widest = max(peak.width or 0 for peak in peaks) or max(abs(peak.time) for peak in peaks) / 20
    species = [_species(peak, assumed, widest, injections[0].trace) for peak in peaks]
    doubts = [one.evidence.doubt for one in species if one.evidence.doubt]
    if len(doubts) == len(species):
        raise InputError(doubts[0])
    for doubt in doubts:
        table.options.notify(f"{doubt} It is taken to lie anywhere near its time.")
    shapeless = (
        one for one, p in zip(species, peaks, strict=True) if not (p.tailing or assumed.tailing)
    )
    return Source(species, unit, [one.name for one in shapeless if not one.evidence.doubt])


def _no_width(peaks: Sequence[Peak]) -> str:
    listed = "; ".join(f"{peak.name!r} ({peak.origin})" for peak in peaks)
    return (
        f"there is no usable width for {listed}. Enter the width at half height, or pass --trace "
        "or --plates."
    )


def _species(peak: Peak, assumed: Assumptions, widest: float, trace: Trace | None) -> Species:
    """A peak that cannot be taken as it is gets a set that says only where it may lie."""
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
            found = _shaped(peak, assumed, times)
        else:
            reach = _DOUBTFUL_WIDTHS * (peak.width or widest) * (peak.tailing or 1)
            start = min(times[0] - reach, peak.span[0] - shift)  # a span of NaN loses
            support = start, max(times[2] + reach, peak.span[1] + shift)
            found = Species(peak.name, peak.amount, AmbiguitySet(support))
    except (InputError, OverflowError) as error:
        raise InputError(f"{peak.origin}: {error}") from None
    return replace(found, amount_range=peak.amount_range, evidence=Evidence(trace, doubt=doubt))


def _shaped(peak: Peak, assumed: Assumptions, times: tuple[float, float, float]) -> Species:
    tailing = peak.tailing or assumed.tailing or 1.0
    # A peak widens with its retention time, so a width is turned into a plate count.
    plates = assumed.plates or (HALF_WIDTH * peak.time / (peak.width or 0)) ** 2
    width = HALF_WIDTH * peak.time / plates**0.5
    if peak.skew:
        unit = Shape(1.0, skew=peak.skew)
        return shaped_species(
            peak.name, peak.amount, times, unit._replace(scale=width / unit.width)
        )
    if abs(tailing - 1) > 1e-6:
        return Species.peak(peak.name, peak.amount, times, width, tailing)
    sigma = 0.0 if assumed.plates else width / HALF_WIDTH
    return normal_species(peak.name, peak.amount, times, plates, sigma)
