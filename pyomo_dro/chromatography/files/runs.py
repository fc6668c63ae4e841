"""Read elution curves: a table per run, or a folder with a file per species."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro._checks import blame
from pyomo_dro.chromatography import Species
from pyomo_dro.chromatography.curves import Curve
from pyomo_dro.chromatography.files.cells import FileOptions, Reading, Row, readings
from pyomo_dro.chromatography.files.headings import Heading, heading
from pyomo_dro.chromatography.files.numbers import looks_numeric
from pyomo_dro.chromatography.files.table import (
    Table,
    find_table,
    is_remark,
    require_one_sheet,
    source_of,
)
from pyomo_dro.errors import InputError

_EXPECTED = "expected a column headed time, and one per species headed by its name"
_NOT_A_CURVE = re.compile(
    r"[.~].*|thumbs\.db|desktop\.ini|(readme|licen[cs]e).*|.*\.(png|jpe?g|pdf)"
)
_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_SIGNAL_UNIT = re.compile(r"[mµμunpk]?(au|a\.u\.|v|a|riu)|counts|cps|signal|[mµμ]?(g|mol)/m?l")


class Trace(NamedTuple):
    name: str
    times: Floats
    signal: Floats
    seconds: float | None  # the length of its unit of time, if it names one


def read_runs(paths: Sequence[Path], options: FileOptions) -> list[Species]:
    if len(paths) < 2:
        raise InputError("--run is given once; give it two or more times, the nominal run first.")
    runs = [(_folder if path.is_dir() else _run_table)(path, options) for path in paths]
    for path, run in zip(paths[1:], runs[1:], strict=True):
        for (has, full), (lacks, short) in itertools.permutations(
            [(paths[0], runs[0]), (path, run)]
        ):
            if absent := [trace.name for key, trace in full.items() if key not in short]:
                raise InputError(
                    f"{lacks} lacks the species {absent[0]!r} of {has}; every run needs the same "
                    "species, as columns or as files."
                )
    units = [trace.seconds for run in runs for trace in run.values() if trace.seconds]
    species = []
    for key, nominal in runs[0].items():
        traces = [run[key] for run in runs]
        curves = [(t.times * (t.seconds / units[0] if t.seconds else 1), t.signal) for t in traces]
        species.append(Species.from_curves(nominal.name, curves))
    return species


def name_key(name: str) -> str:
    """Names that differ only in case and spacing are the same."""
    return "".join(name.casefold().split())


def _is_time(column: Heading) -> bool:
    is_named = column.role == "t_nominal" or column.key in ("t", "zeit", "elutiontime", "minutes")
    return is_named or column.key in ("min", "seconds")


def _score(headings: list[Heading]) -> int:
    is_header = len(headings) > 1 and any(map(_is_time, headings))
    return int(is_header)


def _run_table(path: Path, options: FileOptions) -> dict[str, Trace]:
    table = find_table(path, options, _score, _EXPECTED)
    time, *again = [k for k, column in enumerate(table.headings) if _is_time(column)]
    if again:
        raise table.error(table.header_row, again[0], "it is a second time column; keep one")
    signals = []
    for k, column in enumerate(table.headings):
        if k != time and column.text and any(looks_numeric(row.at(k)) for row in table.rows):
            signals.append(k)
        elif k != time and any(row.at(k) != "" for row in table.rows):
            if not column.text and k > time and all(looks_numeric(r.at(k)) for r in table.rows):
                raise table.error(table.header_row, k, "the heading is missing; name the species")
            options.notify(f"{table.source}: column {k + 1} ({column.text}) is no curve; left out.")
        elif k != time and column.text:
            options.notify(f"{table.source}: column {k + 1} ({column.text}) is empty; left out.")
    if not signals:
        raise table.error(table.header_row, None, f"no column holds a curve; {_EXPECTED}")
    names = _without_units([table.headings[k].text for k in signals])
    run: dict[str, Trace] = {}
    for column_index, trace in zip(signals, _traces(table, time, signals, names), strict=True):
        if run.setdefault(name_key(trace.name), trace) is not trace:
            problem = f"the species {trace.name!r} has a column already; rename or delete one"
            raise table.error(table.header_row, column_index, problem)
    return run


def _without_units(texts: list[str]) -> list[str]:
    """Brackets are part of a name, unless they hold a known unit or all columns share them."""
    matches = [_UNIT.fullmatch(text) for text in texts]
    shared = len(texts) > 1 and len({match and match[2] for match in matches}) == 1
    return [
        match[1] if match and (shared or _SIGNAL_UNIT.fullmatch(match[2].lower())) else text
        for text, match in zip(texts, matches, strict=True)
    ]


def _traces(table: Table, time: int, signals: list[int], names: list[str]) -> list[Trace]:
    times, *columns = table.columns([time, *signals])
    first_row: dict[float, int] = {}
    for row, value in zip(table.rows, times, strict=True):
        if first_row.setdefault(value, row.number) != row.number:
            problem = f"the time {value:g} is also in row {first_row[value]}; delete one of them"
            raise table.error(row.number, time, problem)
    traces = []
    for column, name, signal in zip(signals, names, columns, strict=True):
        with blame(f"{table.source}, column {column + 1}"):
            Curve.measured(times, signal)
        traces.append(Trace(name, np.array(times), np.array(signal), table.headings[time].seconds))
    return traces


def _folder(path: Path, options: FileOptions) -> dict[str, Trace]:
    try:
        files = [
            f for f in path.iterdir() if f.is_file() and not _NOT_A_CURVE.fullmatch(f.name.lower())
        ]
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None
    if not files:
        raise InputError(f"{path} holds no curves; pass a folder with one file per species.")
    run: dict[str, Trace] = {}
    owners: dict[str, Path] = {}
    for file in sorted(files):
        name = re.split("_" if "_" in file.stem else "[ -]", file.stem)[-1] or file.stem
        if owners.setdefault(name_key(name), file) != file:
            raise InputError(
                f"{file} and {owners[name_key(name)]} are both the species {name!r}, by the last "
                "part of their names; rename or remove one."
            )
        run[name_key(name)] = _traces(*_curve_table(file, options), [name])[0]
    return run


def _curve_table(path: Path, options: FileOptions) -> tuple[Table, int, list[int]]:
    """A file of two columns, time and signal, which needs no header."""

    def pairs(reading: Reading) -> int:
        top = itertools.islice(reading.rows(), 300)
        return sum(sum(map(looks_numeric, row.cells)) == 2 for row in top)

    scored = [(pairs(reading), reading) for reading in readings(path, options)]
    require_one_sheet(path, (reading for score, reading in scored if score >= 3))
    score, reading = max(scored, key=lambda entry: entry[0])
    if score < 3:
        raise InputError(
            f"{path}, row 1 on: expected rows of two numbers, time and signal; delete other "
            "columns of numbers, or move the file out of the folder."
        )
    rows = [row for row in reading.rows() if not is_remark(row)]
    first = next(k for k, row in enumerate(rows) if sum(map(looks_numeric, row.cells)) == 2)
    time, signal = (k for k, cell in enumerate(rows[first].cells) if looks_numeric(cell))
    while first and looks_numeric(rows[first - 1].at(time)) and len(rows[first - 1].cells) > 1:
        first -= 1  # a damaged row of data, not a title
    named = [k for k, row in enumerate(rows[:first]) if _is_time(heading(row.at(time)))]
    if named and all(looks_numeric(row.at(signal)) for row in rows[named[-1] + 1 : first]):
        first = named[-1] + 1  # likewise, since the header is above it
    header = rows[first - 1] if first else Row(0, [])
    headings = [heading(header.at(k)) for k in range(signal + 1)]
    if _is_time(headings[signal]) and not _is_time(headings[time]) and reading.separator != " ":
        time, signal = signal, time
    table = Table(
        source_of(path, reading), reading.separator, header.number, headings, rows[first:], options
    )
    for row in table.rows:
        if extra := [
            k for k, c in enumerate(row.cells) if k not in (time, signal) and looks_numeric(c)
        ]:
            raise table.error(
                row.number, extra[0], "a third number follows time and signal; delete it"
            )
    return table, time, [signal]
