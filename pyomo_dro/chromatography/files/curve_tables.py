"""The elution curves of one run: a table with a column per species, or a folder of files."""

import itertools
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_dro.chromatography.curves import Curve
from pyomo_dro.chromatography.files import traces
from pyomo_dro.chromatography.files.amounts import unit_factors
from pyomo_dro.chromatography.files.cells import Reading, Row
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import Heading, heading
from pyomo_dro.chromatography.files.numbers import OTHER_MARK, decimal_mark, looks_numeric, parse
from pyomo_dro.chromatography.files.replicates import name_key
from pyomo_dro.chromatography.files.table import (
    RawTrace,
    Table,
    fit,
    headings_of,
    is_comment,
    is_ruled,
    require_closed_quotes,
    require_whole_rows,
    with_units,
)
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame
from pyomo_dro.errors import InputError

_HEAD_ROWS = 500  # the header, and what tells the columns' kinds, stand in these
_EXPECTED = "expected a column headed time, volume or tube, and one per species headed by its name"
_NOT_A_CURVE = re.compile(
    r"[.~].*|thumbs\.db|desktop\.ini|(readme|licen[cs]e).*|.*\.(png|jpe?g|pdf)"
)
_VOLUMES = ("volume", "vol", "elutionvolume", "ml", "cv")
_FLOWS = ("flow", "flowrate", "systemflow")
_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_SIGNAL_UNIT = re.compile(
    r"[mµμunpk]?(au|a\.u\.|v|a|riu)|counts|cps|signal|[mµμun]?(g|mol)(/m?l)?|%"
)


class Elution(NamedTuple):
    name: str
    curve: Curve | None  # None if the species is not in this run
    measure: tuple[str, float] | None  # of its unit of time or volume, if it names one
    origin: str


Run = dict[str, Elution]  # by `name_key`


def table_of_run(document: Document, heads: Callable[[list[Heading]], bool]) -> Table | None:
    """The whole table under the header that `heads` accepts, if there is one."""
    if (header := _header(document, heads)) is None:
        return None
    reading, head, start, headings = header
    rows = (row for row in reading.rows() if row.number > head[start].number)
    return _with_rows(_table(document, reading, head[start].number, headings, rows))


def two_columns(document: Document) -> RawTrace:
    """A trace from a file of times and one signal."""
    table, numbers, time, signals = _curve_table(document)
    columns = [time, *signals]
    times, signal = np.array(table.columns(columns)) if numbers is None else numbers.T[columns]
    return RawTrace(times, signal, table.headings[time].measure)


def run_of_table(document: Document) -> Run:
    header = _header(document, lambda headings: any(map(is_axis, headings)))
    if header is None and traces.holds_trace(document):
        raise traces.trace_error(str(document.path), ", as no header names a time and species")
    if header is None:
        raise InputError(f"{document.path}, row 1 on: no header row was found; {_EXPECTED}.")
    reading, head, start, headings = header
    table = _with_rows(_table(document, reading, head[start].number, headings, head[start + 1 :]))
    axes = [k for k, column in enumerate(table.headings) if is_axis(column)]
    volumes = [k for k in axes if table.headings[k].key in _VOLUMES]
    time, *again = [k for k in axes if k not in volumes] or volumes
    others = [h.text for k, h in enumerate(table.headings) if k not in axes and h.text]
    if others and traces.are_signals(species_names(others, any_unit=True)):
        raise traces.trace_error(table.source, f", with the columns {others}")
    if again:
        raise table.error(table.header_row, again[0], "it is a second time column; keep one")
    table, numbers = _whole(document, reading, table)
    require_whole_rows(table)
    signals: list[int] = []
    flows = [k for k, column in enumerate(table.headings) if column.key in _FLOWS] + volumes
    for k, column in enumerate(table.headings):
        if k in flows:
            continue
        if k != time and _counts_rows(table, k):
            table.note(f"column {k + 1} ({column.text}) counts the rows; left out")
        elif k != time and column.text and any(looks_numeric(row.at(k)) for row in table.rows):
            signals.append(k)
        elif k != time and any(row.at(k) != "" for row in table.rows):
            if not column.text and k > time and all(looks_numeric(r.at(k)) for r in table.rows):
                raise table.error(table.header_row, k, "the heading is missing; name the species")
            table.note(f"column {k + 1} ({column.text}) is no curve; left out")
        elif k != time and column.text:
            table.note(f"column {k + 1} ({column.text}) is empty; left out")
    if not signals:
        raise table.error(table.header_row, None, f"no column holds a curve; {_EXPECTED}")
    names = species_names([table.headings[k].text for k in signals])
    run: Run = {}
    flow = None if time in volumes else next(iter(flows), None)
    elutions = _elutions(table, numbers, time, signals, names, flow)
    for column_index, one in zip(signals, elutions, strict=True):
        if run.setdefault(name_key(one.name), one) is not one:
            problem = f"the species {one.name!r} has a column already; rename or delete one"
            raise table.error(table.header_row, column_index, problem)
    _require_species(table.source, run)
    return run


def is_axis(column: Heading) -> bool:
    """Whether it heads a time or a volume."""
    is_named = column.role == "t_nominal" or column.key in ("t", "zeit", "elutiontime", "minutes")
    return is_named or column.key in ("min", "seconds", *_VOLUMES)


def _with_rows(table: Table) -> Table:
    if not (table := with_units(table)).rows:
        raise table.error(table.header_row, None, "no rows follow the header; add the data")
    return table


def _counts_rows(table: Table, column: int) -> bool:
    counts = np.array([parse(row.at(column), ".") for row in table.rows], dtype=float)
    steps = np.diff(counts)
    is_named = table.headings[column].key in ("tube", "fraction")
    return len(counts) > 3 and bool((steps == 1).all() or (is_named and (steps >= 0).all()))


def _header(
    document: Document, heads: Callable[[list[Heading]], bool]
) -> tuple[Reading, list[Row], int, list[Heading]] | None:
    """The reading, its first rows, and the place and headings of the row that fits best."""
    found = []
    for reading in document.readings:
        head = list(itertools.islice(reading.rows(), _HEAD_ROWS))
        texts = [k for k, row in enumerate(head[:200]) if not all(map(looks_numeric, row.cells))]
        headers = [(k, headings_of(head[k], reading, head[k + 1 : k + 2])) for k in texts]
        fitting = {k: headings for k, headings in headers if len(headings) > 1 and heads(headings)}
        scored = [
            (fit(headings, head[k + 1 : k + 6]), reading, head, k, headings)
            for k, headings in fitting.items()
            # A row of units under a header is no header itself.
            if not (
                k - 1 in fitting and any(one.key in ("min", "ml", "seconds") for one in headings)
            )
        ]
        found += [max(scored, key=lambda entry: entry[0])] if scored else []
    _require_one_sheet(document.path, (entry[1] for entry in found))
    return max(found, key=lambda entry: entry[0])[1:] if found else None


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
        lines = (body.replace(",", ".") if decimal == "," else body).split("\n")
        numbers = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return (
        numbers if numbers.shape[1] == len(head.headings) and np.isfinite(numbers).all() else None
    )


def species_names(texts: list[str], any_unit: bool = False) -> list[str]:
    """Brackets are part of a name, unless they hold a known unit or all columns share them."""
    matches = [_UNIT.fullmatch(text) for text in texts]
    shared = any_unit or (len(texts) > 1 and len({match and match[2] for match in matches}) == 1)
    return [
        match[1]
        if match and (shared or _SIGNAL_UNIT.fullmatch(match[2].lower()))
        else text.strip("% ")
        for text, match in zip(texts, matches, strict=True)
    ]


def _elutions(
    table: Table,
    numbers: Floats | None,
    time: int,
    signals: list[int],
    names: list[str],
    flow: int | None = None,
) -> list[Elution]:
    wanted = [time, *signals, *([] if flow is None else [flow])]
    times, *columns = np.array(table.columns(wanted)) if numbers is None else numbers.T[wanted]
    order = np.argsort(times, kind="stable")
    if (repeats := np.flatnonzero(np.diff(times[order]) == 0)).size:
        places = order[repeats[0] : repeats[0] + 2]
        first, second = (
            table.rows[k].number if numbers is None else table.rows[0].number + k for k in places
        )
        problem = f"the time {times[places[0]]:g} is also in row {first}; delete one of them"
        raise table.error(second, time, problem)
    rate = 1.0 if flow is None else _flow(table, flow, times, columns.pop())
    ignored, found = set(map(name_key, table.options.ignore)), []
    texts = [table.headings[k].text for k in signals]
    aliases = [
        {name_key(name), name_key(text), name_key(species_names([text], any_unit=True)[0])}
        for name, text in zip(names, texts, strict=True)
    ]
    kept = [k for k, known in enumerate(aliases) if not known & ignored]
    units = [
        (_UNIT.fullmatch(texts[k]) or ["", "", table.headings[signals[k]].unit])[2] for k in kept
    ]
    factors = dict(zip(kept, unit_factors(units or [""]) or (), strict=False))
    for k, (column, signal) in enumerate(zip(signals, columns, strict=True)):
        origin = f"{table.source}, column {column + 1}"
        with blame(origin):
            is_there = k in kept and signal.any()
            curve = Curve.measured(times, signal * rate * factors.get(k, 1)) if is_there else None
        name = names[k] if k in kept else next(iter(aliases[k] & ignored))
        found.append(Elution(name, curve, table.headings[time].measure, origin))
    return found


def _flow(table: Table, column: int, times: Floats, values: Floats) -> Floats | float:
    """An amount is a flow times a concentration. A flow that does not vary changes no share."""
    text = table.headings[column].text
    if table.headings[column].key in _VOLUMES:
        line = np.polyval(np.polyfit(times, values, 1), times)
        is_steady = np.abs(values - line).max() <= 0.005 * np.ptp(values)
        values = np.ones(len(times)) if is_steady else np.gradient(values, times)
    if np.ptp(values) == 0:
        table.note(f"{text!r} shows a steady flow; left out")
        return 1.0
    if values.min() < 0:
        raise table.error(table.header_row, column, "it gives a flow under 0; mend or delete it")
    table.note(f"the flow varies, so each curve is multiplied by the flow that {text!r} gives")
    return values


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
    named = [k for k, row in enumerate(rows[:first]) if is_axis(heading(row.at(time)))]
    if named and all(looks_numeric(row.at(signal)) for row in rows[named[-1] + 1 : first]):
        first = named[-1] + 1  # likewise, since the header is above it
    header = rows[first - 1] if first else Row(0, [])
    headings = [heading(header.at(k)) for k in range(signal + 1)]
    if is_axis(headings[signal]) and not is_axis(headings[time]) and reading.separator != " ":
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
