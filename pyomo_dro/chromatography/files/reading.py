"""From files to species."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_dro import _checks
from pyomo_dro._checks import blame, refusal
from pyomo_dro.chromatography.drift import Shift
from pyomo_dro.chromatography.files.choice import chosen_table, has_peak_table
from pyomo_dro.chromatography.files.curve_tables import run_of_folder, run_of_table
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.peaks import Injection, Peak, injections_of
from pyomo_dro.chromatography.files.replicates import merged
from pyomo_dro.chromatography.files.runs import species_of_runs
from pyomo_dro.chromatography.shapes import HALF_WIDTH, Shape
from pyomo_dro.chromatography.species import Species, read_tailing, shaped_species
from pyomo_dro.errors import InputError

PathLike = str | os.PathLike[str]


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
            None if plates is None else _checks.positive(f"{prefix}plates", plates),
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
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[Species]:
    """The species of a peak table, or of several that are replicates. Notes come as warnings.

    Args:
        drift: How far each retention time can move each way: a time, or a share such as "2%". It
            is not needed with replicates, or with the columns t_min and t_max.
        table: One of several peak tables in the file: its number from 1, or a part of its title.
        plates: A plate count, in place of the table's widths.
        tailing: The USP tailing factor of the peaks for which the table gives none.
        encoding, decimal, sheet: What settles a file that can be read in two ways.
    """
    with blame("read_peaks"):
        options = file_options(encoding, decimal, sheet, table)
        return source_of(
            _paths("path", path), Assumptions.read(drift, plates, tailing), options
        ).species


def read_runs(
    paths: Iterable[PathLike],
    table: int | str | None = None,
    *,
    drift: float | str | None = None,
    plates: float | None = None,
    tailing: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[Species]:
    """The species of two or more runs, the nominal one first: elution curves, or peak tables.

    The other arguments are those of `read_peaks`.
    """
    with blame("read_runs"):
        options, assumed = (
            file_options(encoding, decimal, sheet, table),
            Assumptions.read(drift, plates, tailing),
        )
        return source_of(_paths("paths", paths), assumed, options, as_runs=True).species


def file_options(encoding: Any, decimal: Any, sheet: Any, table: Any) -> FileOptions:
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    mark = None if decimal is None else marks[_checks.choice("decimal", decimal, marks)]
    return FileOptions(encoding, mark, sheet, table)


def source_of(
    paths: Sequence[Path], assumed: Assumptions, options: FileOptions, as_runs: bool = False
) -> Source:
    if not as_runs:
        return _from_tables([Document.open(path, options) for path in paths], assumed)
    if len(paths) < 2:
        raise InputError("--run is given once; give it two or more times, the nominal run first.")
    documents = [None if path.is_dir() else Document.open(path, options) for path in paths]
    if tables := [one for one in documents if one and has_peak_table(one)]:
        if len(tables) < len(paths):
            raise InputError(
                f"{tables[0].path} is a peak table, and other runs are not; give one kind."
            )
        return _from_tables(tables, assumed)
    if assumed != Assumptions() or options.table is not None:
        flags = "--drift, --plates, --tailing and --table"
        raise InputError(f"{flags} describe a peak table; leave them out with elution curves.")
    pairs = zip(paths, documents, strict=True)
    runs = [run_of_table(one) if one else run_of_folder(path, options) for path, one in pairs]
    seconds = next((one.seconds for run in runs for one in run.values() if one.seconds), None)
    return Source(
        species_of_runs(paths, runs, options.notify), _unit(seconds and ("time", seconds)), []
    )


def peaks_of(documents: Sequence[Document]) -> tuple[list[Peak], list[Injection], str | None]:
    """The peaks, the injections that they come from, and their unit."""
    injections = [one for document in documents for one in injections_of(chosen_table(document))]
    measure = next((one.measure for one in injections if one.measure), None)
    return merged(injections, documents[0].options.notify), injections, _unit(measure)


def _unit(measure: Any) -> str | None:
    names = {("time", 1e-3): "ms", ("time", 1): "s", ("time", 60): "min", ("time", 3600): "h"}
    names |= {("volume", 1e-6): "\u00b5L", ("volume", 1e-3): "mL", ("volume", 1): "L"}
    return names.get(measure, "CV") if measure else None


def _paths(name: str, given: Any) -> list[Path]:
    is_one = isinstance(given, str | os.PathLike)
    listed = [given] if is_one else _checks.items(name, given, "a path, or a list of paths")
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
    if assumed.plates is None and (lacking := [peak for peak in peaks if peak.width is None]):
        if not any(columns.all(role) for role in ("plates", "sigma", "width", "height")):
            raise columns.missing("plates, sigma or width", "add one, or pass --plates")
        listed = "; ".join(f"{peak.name!r} ({peak.origin})" for peak in lacking)
        raise InputError(
            f"there is no usable width for {listed}. Enter each one's width at half height, export "
            "areas and heights too, or pass --plates for all peaks."
        )
    normal = [peak.name for peak in peaks if peak.tailing is None and assumed.tailing is None]
    return Source([_species(peak, assumed) for peak in peaks], unit, normal)


def _species(peak: Peak, assumed: Assumptions) -> Species:
    early, late = peak.limits or (peak.time, peak.time)
    shift = assumed.drift.at(peak.time) if assumed.drift else 0.0
    if shift >= early:
        raise InputError(
            f"{peak.origin}: --drift {shift:g} reaches back past time 0; for a share write 2%."
        )
    times = early - shift, peak.time, late + shift
    tailing = peak.tailing or assumed.tailing or 1.0
    try:
        # A peak widens with its retention time, so a width is turned into a plate count.
        plates = assumed.plates or (HALF_WIDTH * peak.time / (peak.width or 0)) ** 2
        width = HALF_WIDTH * peak.time / plates**0.5
        if peak.skew:
            unit = Shape(1.0, skew=peak.skew)
            found = shaped_species(
                peak.name, peak.amount, times, unit._replace(scale=width / unit.width)
            )
        elif abs(tailing - 1) > 1e-6:
            found = Species.peak(peak.name, peak.amount, times, width, tailing)
        else:
            found = Species.gaussian(peak.name, peak.amount, times, plates)
    except (InputError, OverflowError) as error:
        raise InputError(f"{peak.origin}: {error}") from None
    return replace(found, amount_range=peak.amount_range)
