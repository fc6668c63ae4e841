"""From files to species."""

import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

from pyomo_dro.chromatography.drift import Shift
from pyomo_dro.chromatography.files.choice import chosen_tables, has_peak_table
from pyomo_dro.chromatography.files.curve_folders import run_of_folder
from pyomo_dro.chromatography.files.curve_tables import run_of_table
from pyomo_dro.chromatography.files.decoding import FileOptions, without_repeats
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.peak_species import (
    Assumptions,
    Source,
    note_missing_widths,
    species_of_peaks,
)
from pyomo_dro.chromatography.files.peaks import Injection, Peak, injections_of
from pyomo_dro.chromatography.files.replicates import comparable, merged, name_key
from pyomo_dro.chromatography.files.runs import species_of_runs, species_of_tubes
from pyomo_dro.chromatography.files.traced_peaks import picked_injections, with_trace
from pyomo_dro.chromatography.files.tube_tables import tubes_of
from pyomo_dro.chromatography.species import (
    Species,
)
from pyomo_dro.common import checks
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.errors import InputError

PathLike = str | os.PathLike[str]
Named = TypeVar("Named")


def read_peaks(
    path: PathLike | Iterable[PathLike] | None = None,
    drift: float | str | None = None,
    table: int | str | None = None,
    *,
    plates: float | None = None,
    tailing: float | None = None,
    trace: PathLike | Iterable[PathLike] | Literal[False] | None = None,
    peak: float | Iterable[float] = (),
    range: tuple[float, float] | None = None,
    blank: PathLike | None = None,
    channel: str | None = None,
    area_unit: str | None = None,
    ignore: str | Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[Species]:
    """Return the species of a peak table, or of several that are replicates.

    Notes come as warnings.

    Args:
        path: An instrument's export or your own table; or a list of them. Without it, the peaks
            are picked from `trace`, and named 1, 2, ... in order of time.
        drift: How far each retention time can move each way: a time, or a share such as "2%". It
            is not needed with replicates, or with the columns t_min and t_max.
        table: One of several peak tables in the file: its number from 1, or a part of its title.
        plates: A plate count, in place of the table's widths.
        tailing: The USP tailing factor of the peaks for which the file gives none.
        trace: A file with the detector's trace, which then judges every purity; or a list of
            them, one per run, the nominal one first. False leaves out the trace that the table's
            own file holds.
        peak: With traces alone, the times of the peaks. Any other signal is unexplained.
        range: The first and the last time of the stretch of each trace that is read.
        blank: A file with the trace of a blank run, which is taken off each trace first.
        channel: A part of the heading of the trace's signal; by default the first UV one.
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
        options = file_options(
            encoding, decimal, sheet, table, area_unit, trace, ignore, channel, peak, range, blank
        )
        assumed = Assumptions.read(drift, plates, tailing)
        return source_of([] if path is None else _paths("path", path), assumed, options).species


def read_runs(
    paths: PathLike | Iterable[PathLike],
    table: int | str | None = None,
    *,
    drift: float | str | None = None,
    tube: float | None = None,
    plates: float | None = None,
    tailing: float | None = None,
    trace: PathLike | Iterable[PathLike] | Literal[False] | None = None,
    peak: float | Iterable[float] = (),
    range: tuple[float, float] | None = None,
    blank: PathLike | None = None,
    channel: str | None = None,
    area_unit: str | None = None,
    ignore: str | Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[Species]:
    """Return the species of some runs: elution curves, tables with a row per tube, or peak tables.

    Args:
        paths: The runs, the nominal one first. Each is a table, or a folder of curves.
        table: As for `read_peaks`.
        drift: How far each species can move each way, beyond what the runs show. One run is
            enough with it, and it may be 0.
        tube: The size of a tube, if a table gives only the tubes' numbers.
        plates: As for `read_peaks`.
        tailing: As for `read_peaks`.
        trace: As for `read_peaks`.
        peak: As for `read_peaks`.
        range: As for `read_peaks`.
        blank: As for `read_peaks`.
        channel: As for `read_peaks`.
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
        options = file_options(
            encoding, decimal, sheet, table, area_unit, trace, ignore, channel, peak, range, blank
        )
        assumed = Assumptions.read(drift, plates, tailing)
        size = None if tube is None else checks.positive("tube", tube)
        return source_of(_paths("paths", paths), assumed, options, True, size).species


def file_options(
    encoding: Any,
    decimal: Any,
    sheet: Any,
    table: Any,
    area_unit: Any,
    trace: Any,
    ignore: Any,
    channel: Any,
    peak: Any,
    range: Any,
    blank: Any,
    notify: Callable[[str], None] = checks.warn,
) -> FileOptions:
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    mark = None if decimal is None else marks[checks.choice("decimal", decimal, marks)]
    if trace is False and channel is not None:
        raise refusal("channel", channel, "names a signal of a trace, and none is used; drop it")
    names = [ignore] if isinstance(ignore, str) else checks.items("ignore", ignore, "some names")
    times = checks.items("peak", peak, "some times") if isinstance(peak, Iterable) else [peak]
    ends = None if range is None else checks.items("range", range, "a first and a last time", 2)
    span = ends and (checks.number("range", ends[0]), checks.number("range", ends[1]))
    if span and span[0] >= span[1]:
        raise refusal("--range", span, "must give the earlier time first")
    apexes = sorted(checks.number("peak", time) for time in times)
    traces = [] if trace is None or trace is False else _paths("trace", trace)
    _refuse_repeats("--peak", [f"{time:.12g}" for time in apexes], "peak")
    _refuse_repeats("--trace", [os.path.abspath(path) for path in traces], "run")
    return FileOptions(
        encoding,
        mark,
        sheet,
        table,
        without_repeats(notify),
        area_unit=area_unit and checks.choice("area_unit", area_unit, ("ms", "s", "min")),
        traces=tuple(traces),
        ignore=tuple(map(str, names)),
        channel=None if channel is None else str(channel),
        no_trace=trace is False,
        peaks=tuple(apexes),
        range=span or None,
        blank=None if blank is None else _paths("blank", [blank])[0],
    )


def _refuse_repeats(flag: str, values: list[str], meaning: str) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise InputError(f"{flag} {value} is given {count} times; give each {meaning} once.")


def source_of(
    paths: Sequence[Path],
    assumed: Assumptions,
    options: FileOptions,
    as_runs: bool = False,
    tube: float | None = None,
) -> Source:
    if not as_runs:
        return _from_tables([Document.open(path, options) for path in paths], assumed, options)
    if len(paths) < 2 and assumed.drift is None:
        raise InputError(
            "--run is given once; give it two or more times, the nominal run first, or add "
            "--drift, which may be 0."
        )
    documents = [None if path.is_dir() else Document.open(path, options) for path in paths]
    tables = [document for document in documents if document and has_peak_table(document)]
    if len(tables) == len(paths):
        return _from_tables(tables, assumed, options)
    if tables:
        raise InputError(
            f"{tables[0].path} is a peak table, and other runs are not; give one kind."
        )
    given = options.table, options.traces, options.channel, options.area_unit
    _refuse_unused_corrections(options, has_trace=False)
    if any([assumed.plates, assumed.tailing, *given]):
        flags = "--plates, --tailing, --table, --trace, --channel and --area-unit"
        raise InputError(f"{flags} describe a peak table; leave them out with elution curves.")
    if tubes := list(
        filter(None, (tubes_of(document, tube) for document in documents if document))
    ):
        if len(tubes) < len(paths):
            raise InputError("some runs are tables of tubes, and others are not; give one kind.")
        kept = [one._replace(amounts=_without_ignored(one.amounts, options)) for one in tubes]
        species = species_of_tubes(paths, kept, assumed.drift or Shift(0.0))
        return Source(species, _unit(tubes[0].measure), [])
    pairs = zip(paths, documents, strict=True)
    runs = [run_of_table(one) if one else run_of_folder(path, options) for path, one in pairs]
    measure = next((curve.measure for run in runs for curve in run.values() if curve.measure), None)
    runs = [_without_ignored(run, options) for run in runs]
    return Source(species_of_runs(paths, runs, assumed.drift, options.notify), _unit(measure), [])


def peaks_of(
    documents: Sequence[Document], options: FileOptions
) -> tuple[list[Peak], list[Injection], str | None]:
    """Return the peaks, the injections that they come from, and their unit."""
    if documents:
        tables = [table for document in documents for table in chosen_tables(document)]
        listed = comparable(
            [injection for t in tables for injection in injections_of(t)], options.notify
        )
        _refuse_unused_corrections(options, has_trace=True)
        if len(options.traces) not in (0, 1, len(listed)):
            raise InputError(
                f"--trace is given {len(options.traces)} times, for the peaks of {len(listed)} "
                "injection(s); give one trace per injection, in their order, or leave the tables "
                "out to have the peaks picked."
            )
        injections = [with_trace(*pair) for pair in itertools.zip_longest(listed, options.traces)]
        _refuse_unused_corrections(options, any(injection.trace for injection in injections))
    elif options.traces:
        injections = picked_injections(options)
    else:
        raise InputError("there is nothing to read; give a peak table, or --trace.")
    peaks, injections = merged(injections, options.notify)
    kept = _without_ignored({peak.name: peak for peak in peaks}, options)
    return list(kept.values()), injections, _unit(injections[0].measure)


def _refuse_unused_corrections(options: FileOptions, has_trace: bool) -> None:
    if options.peaks:
        raise InputError("--peak lists the peaks of a trace alone; leave it out, or the table.")
    if (options.range or options.blank) and not has_trace:
        flag = "--range" if options.range else "--blank"
        raise InputError(f"{flag} corrects a trace, and none is used; pass --trace, or drop it.")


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


def _from_tables(
    documents: Sequence[Document], assumed: Assumptions, options: FileOptions
) -> Source:
    peaks, injections, unit = peaks_of(documents, options)
    source = species_of_peaks(peaks, injections, unit, assumed)
    if assumed.plates is None:
        note_missing_widths(peaks, options.notify)
    return source
