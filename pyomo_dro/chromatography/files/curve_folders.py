"""The elution curves of one run, as a folder with a file of two columns per species."""

import itertools
import re
from pathlib import Path

from pyomo_dro.chromatography.files import traces
from pyomo_dro.chromatography.files.cells import Reading, Row
from pyomo_dro.chromatography.files.curve_tables import (
    HEAD_ROWS,
    Run,
    elutions,
    is_axis,
    require_one_sheet,
    require_species,
    table_under,
    whole_table,
)
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import heading
from pyomo_dro.chromatography.files.numbers import looks_numeric
from pyomo_dro.chromatography.files.replicates import name_key
from pyomo_dro.chromatography.files.table import Table, require_closed_quotes
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

_NOT_A_CURVE = re.compile(
    r"[.~].*|thumbs\.db|desktop\.ini|(readme|licen[cs]e).*|.*\.(png|jpe?g|pdf)"
)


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
        run[name_key(name)] = elutions(*_curve_table(Document.open(file, options)), [name])[0]
    if traces.are_signals([curve.name for curve in run.values()]):
        raise traces.trace_error(
            str(path), f", in the files {[file.name for file in sorted(files)]}"
        )
    require_species(str(path), run)
    return run


def _curve_table(document: Document) -> tuple[Table, Floats | None, int, list[int]]:
    """Read a file of two columns, time and signal, which needs no header."""
    reading = _reading_of_pairs(document)
    rows = table_under(document, reading, 0, [], itertools.islice(reading.rows(), HEAD_ROWS)).rows
    first, time, signal = _first_pair(rows)
    header = rows[first - 1] if first else Row(0, [])
    headings = [heading(header.at(k)) for k in range(signal + 1)]
    if is_axis(headings[signal]) and not is_axis(headings[time]) and reading.separator != " ":
        time, signal = signal, time
    head = table_under(document, reading, header.number, headings, rows[first:])
    table, numbers = whole_table(document, reading, head)
    for row in table.rows:
        require_closed_quotes(table, row)
        if extra := [
            k for k, c in enumerate(row.cells) if k not in (time, signal) and looks_numeric(c)
        ]:
            raise table.error(
                row.number, extra[0], "a third number follows time and signal; delete it"
            )
    return table, numbers, time, [signal]


def _numeric(row: Row) -> list[int]:
    return [k for k, cell in enumerate(row.cells) if looks_numeric(cell, with_unit=True)]


def _reading_of_pairs(document: Document) -> Reading:
    scored = [
        (sum(len(_numeric(row)) == 2 for row in itertools.islice(reading.rows(), 300)), reading)
        for reading in document.readings
    ]
    if not (scored := [pair for pair in scored if pair[0] >= 3]):
        raise InputError(
            f"{document.path}, row 1 on: expected rows of two numbers, time and signal; delete "
            "other columns of numbers, or move the file out of the folder."
        )
    require_one_sheet(document.path, (reading for _, reading in scored))
    return max(scored, key=lambda pair: pair[0])[1]


def _first_pair(rows: list[Row]) -> tuple[int, int, int]:
    """Return the place of the first row of data, and its two columns."""
    first = next(k for k, row in enumerate(rows) if len(_numeric(row)) == 2)
    time, signal = _numeric(rows[first])
    while first and looks_numeric(rows[first - 1].at(time)) and len(rows[first - 1].cells) > 1:
        first -= 1  # a damaged row of data, not a title
    named = [k for k, row in enumerate(rows[:first]) if is_axis(heading(row.at(time)))]
    if named and all(looks_numeric(row.at(signal)) for row in rows[named[-1] + 1 : first]):
        first = named[-1] + 1  # likewise, since the header is above it
    return first, time, signal
