"""The elution curves of one run: a table with a column per species, or a folder of files."""

import io
import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro._checks import blame
from pyomo_dro.chromatography.curves import Curve
from pyomo_dro.chromatography.files import traces
from pyomo_dro.chromatography.files.cells import Reading, Row
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import Heading, heading
from pyomo_dro.chromatography.files.numbers import OTHER_MARK, decimal_mark, looks_numeric
from pyomo_dro.chromatography.files.replicates import name_key
from pyomo_dro.chromatography.files.table import (
    Table,
    fit,
    headings_of,
    is_comment,
    is_ruled,
    require_closed_quotes,
    require_whole_rows,
    with_units,
)
from pyomo_dro.errors import InputError

_HEAD_ROWS = 500  # the header, and what tells the columns' kinds, stand in these
_EXPECTED = "expected a column headed time, and one per species headed by its name"
_NOT_A_CURVE = re.compile(
    r"[.~].*|thumbs\.db|desktop\.ini|(readme|licen[cs]e).*|.*\.(png|jpe?g|pdf)"
)
_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_SIGNAL_UNIT = re.compile(r"[mµμunpk]?(au|a\.u\.|v|a|riu)|counts|cps|signal|[mµμ]?(g|mol)/m?l")


class Elution(NamedTuple):
    name: str
    curve: Curve | None  # None if the species is not in this run
    seconds: float | None  # the length of its unit of time, if it names one
    origin: str


Run = dict[str, Elution]  # by `name_key`


def run_of_table(document: Document) -> Run:
    reading, head, start, headings = _header(document)
    table = _table(document, reading, head[start].number, headings, head[start + 1 :])
    table = with_units(table)
    if not table.rows:
        raise table.error(table.header_row, None, "no rows follow the header; add the data")
    time, *again = [k for k, column in enumerate(table.headings) if _is_time(column)]
    others = [
        column.text
        for k, column in enumerate(table.headings)
        if k not in (time, *again) and column.text
    ]
    if others and traces.are_signals(_without_units(others, any_unit=True)):
        raise traces.trace_error(table.source, f", with the columns {others}")
    if again:
        raise table.error(table.header_row, again[0], "it is a second time column; keep one")
    table, numbers = _whole(document, reading, table)
    require_whole_rows(table)
    signals = []
    for k, column in enumerate(table.headings):
        if k != time and column.text and any(looks_numeric(row.at(k)) for row in table.rows):
            signals.append(k)
        elif k != time and any(row.at(k) != "" for row in table.rows):
            if not column.text and k > time and all(looks_numeric(r.at(k)) for r in table.rows):
                raise table.error(table.header_row, k, "the heading is missing; name the species")
            table.note(f"column {k + 1} ({column.text}) is no curve; left out")
        elif k != time and column.text:
            table.note(f"column {k + 1} ({column.text}) is empty; left out")
    if not signals:
        raise table.error(table.header_row, None, f"no column holds a curve; {_EXPECTED}")
    names = _without_units([table.headings[k].text for k in signals])
    run: Run = {}
    for column_index, one in zip(
        signals, _elutions(table, numbers, time, signals, names), strict=True
    ):
        if run.setdefault(name_key(one.name), one) is not one:
            problem = f"the species {one.name!r} has a column already; rename or delete one"
            raise table.error(table.header_row, column_index, problem)
    _require_species(table.source, run)
    return run


def _is_time(column: Heading) -> bool:
    is_named = column.role == "t_nominal" or column.key in ("t", "zeit", "elutiontime", "minutes")
    return is_named or column.key in ("min", "seconds")


def _header(document: Document) -> tuple[Reading, list[Row], int, list[Heading]]:
    """The reading, its first rows, and the place and headings of the row that fits best."""
    found = []
    for reading in document.readings:
        head = list(itertools.islice(reading.rows(), _HEAD_ROWS))
        texts = [k for k, row in enumerate(head[:200]) if not all(map(looks_numeric, row.cells))]
        headers = [(k, headings_of(head[k], reading, head[k + 1 : k + 2])) for k in texts]
        scored = [
            (fit(headings, head[k + 1 : k + 5]), reading, head, k, headings)
            for k, headings in headers
            if len(headings) > 1 and any(map(_is_time, headings))
        ]
        found += [max(scored, key=lambda entry: entry[0])] if scored else []
    if not found and traces.holds_trace(document):
        raise traces.trace_error(str(document.path), ", as no header names a time and species")
    if not found:
        raise InputError(f"{document.path}, row 1 on: no header row was found; {_EXPECTED}.")
    _require_one_sheet(document.path, (entry[1] for entry in found))
    return max(found, key=lambda entry: entry[0])[1:]


def _require_one_sheet(path: Path, fitting: Iterable[Reading]) -> None:
    sheets = [reading.sheet for reading in fitting if reading.sheet is not None]
    if len(sheets) > 1:
        raise InputError(f"{path} has a table on each of the sheets {sheets}; pass one to --sheet.")


def _require_species(source: str, run: Run) -> None:
    curves = {one.name: one.curve for one in run.values() if one.curve is not None}
    apexes = [float(curve.times[curve.density.argmax()]) for curve in curves.values()]
    width = min((0.1 / curve.density.max() for curve in curves.values()), default=0.0)
    if traces.are_wavelengths(list(curves), apexes, width):
        raise traces.trace_error(source, f" at the wavelengths {list(curves)}")


def _table(
    document: Document,
    reading: Reading,
    header_row: int,
    headings: list[Heading],
    rows: Iterable[Row],
) -> Table:
    kept = [row for row in rows if not (is_ruled(row) or is_comment(row))]
    return Table(
        document.source_of(reading), reading.separator, header_row, headings, kept, document.options
    )


def _whole(document: Document, reading: Reading, head: Table) -> tuple[Table, Floats | None]:
    """The table with all its rows; or its head and all numbers, if NumPy can read those."""
    first = head.rows[0].number
    if document.text.count("\n") > 2 * _HEAD_ROWS:
        numbers = _plain_numbers(document.text, head)
        if numbers is not None:
            return head, numbers
    rows = (row for row in reading.rows() if row.number >= first)
    table = _table(document, reading, head.header_row, head.headings, rows)
    return table, None


def _plain_numbers(text: str, head: Table) -> Floats | None:
    """None at anything unusual, which the reading of single rows then accepts or explains."""
    marks = {decimal_mark(cell) for row in head.rows for cell in row.cells} - {None, "?"}
    decimal = head.options.decimal or (marks.pop() if len(marks) == 1 else None)
    body = text.split("\n", head.rows[0].number - 1)[-1]
    if decimal is None or (OTHER_MARK[decimal] != head.separator and OTHER_MARK[decimal] in body):
        return None
    if decimal == head.separator:
        return None
    separator = None if head.separator in (" ", "  ") else head.separator
    try:
        lines = io.StringIO(body.replace(",", ".") if decimal == "," else body)
        numbers = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return (
        numbers if numbers.shape[1] == len(head.headings) and np.isfinite(numbers).all() else None
    )


def _without_units(texts: list[str], any_unit: bool = False) -> list[str]:
    """Brackets are part of a name, unless they hold a known unit or all columns share them."""
    matches = [_UNIT.fullmatch(text) for text in texts]
    shared = any_unit or (len(texts) > 1 and len({match and match[2] for match in matches}) == 1)
    return [
        match[1] if match and (shared or _SIGNAL_UNIT.fullmatch(match[2].lower())) else text
        for text, match in zip(texts, matches, strict=True)
    ]


def _elutions(
    table: Table, numbers: Floats | None, time: int, signals: list[int], names: list[str]
) -> list[Elution]:
    times, *columns = (
        np.array(table.columns([time, *signals]))
        if numbers is None
        else numbers.T[[time, *signals]]
    )
    order = np.argsort(times, kind="stable")
    if (repeats := np.flatnonzero(np.diff(times[order]) == 0)).size:
        places = order[repeats[0] : repeats[0] + 2]
        first, second = (
            table.rows[k].number if numbers is None else table.rows[0].number + k for k in places
        )
        problem = f"the time {times[places[0]]:g} is also in row {first}; delete one of them"
        raise table.error(second, time, problem)
    found = []
    for column, name, signal in zip(signals, names, columns, strict=True):
        origin = f"{table.source}, column {column + 1}"
        with blame(origin):
            curve = Curve.measured(times, signal) if signal.any() else None
        found.append(Elution(name, curve, table.headings[time].seconds, origin))
    return found


def run_of_folder(path: Path, options: FileOptions) -> Run:
    try:
        files = [
            f for f in path.iterdir() if f.is_file() and not _NOT_A_CURVE.fullmatch(f.name.lower())
        ]
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None
    if not files:
        raise InputError(f"{path} holds no curves; pass a folder with one file per species.")
    run: Run = {}
    owners: dict[str, Path] = {}
    for file in sorted(files):
        name = re.split("_" if "_" in file.stem else "[ -]", file.stem)[-1] or file.stem
        if owners.setdefault(name_key(name), file) != file:
            raise InputError(
                f"{file} and {owners[name_key(name)]} are both the species {name!r}, by the last "
                "part of their names; rename or remove one."
            )
        run[name_key(name)] = _elutions(*_curve_table(Document.open(file, options)), [name])[0]
    if traces.are_signals([one.name for one in run.values()]):
        raise traces.trace_error(
            str(path), f", in the files {[file.name for file in sorted(files)]}"
        )
    _require_species(str(path), run)
    return run


def _curve_table(document: Document) -> tuple[Table, Floats | None, int, list[int]]:
    """A file of two columns, time and signal, which needs no header."""

    path = document.path

    def pairs(reading: Reading) -> int:
        top = itertools.islice(reading.rows(), 300)
        return sum(sum(map(looks_numeric, row.cells)) == 2 for row in top)

    scored = [(pairs(reading), reading) for reading in document.readings]
    _require_one_sheet(path, (reading for score, reading in scored if score >= 3))
    score, reading = max(scored, key=lambda entry: entry[0], default=(0, None))
    if reading is None or score < 3:
        raise InputError(
            f"{path}, row 1 on: expected rows of two numbers, time and signal; delete other "
            "columns of numbers, or move the file out of the folder."
        )
    rows = _table(document, reading, 0, [], itertools.islice(reading.rows(), _HEAD_ROWS)).rows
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
    head = _table(document, reading, header.number, headings, rows[first:])
    table, numbers = _whole(document, reading, head)
    for row in table.rows:
        require_closed_quotes(table, row)
        if extra := [
            k for k, c in enumerate(row.cells) if k not in (time, signal) and looks_numeric(c)
        ]:
            raise table.error(
                row.number, extra[0], "a third number follows time and signal; delete it"
            )
    return table, numbers, time, [signal]
