"""A table under its headings, and the numbers in its columns."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_dro.chromatography.files import numbers
from pyomo_dro.chromatography.files.cells import Cell, Reading, Row
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.headings import (
    Heading,
    heading,
    joined,
    text_of,
    without_sample_names,
)
from pyomo_dro.chromatography.files.workbooks import UNSAVED_FORMULA
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

_UNKNOWN = re.compile(r"|n\.?[ad]\.?|n/a|-+|\u2013|\u2014|missing|not found", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#[\w/]+[!?]|#N/?[AV]|#{3,}")
_LOST = re.compile(r"[+-]?(nan|inf|1\.#(qnan|ind|inf)\d*)|null|#n/a|#num!", re.IGNORECASE)
MOST_LOST = 0.05  # of a trace's readings
TEXT_ROLES = ("name", "number", "injection", "signal", "amount unit")

Measure = tuple[str, float] | None  # what a unit measures, and how large it is


class RawTrace(NamedTuple):
    times: Floats
    signal: Floats  # NaN where a reading was lost
    measure: Measure  # of its times
    marks: tuple[tuple[float, str], ...] = ()  # where each tube starts, and its label
    heading: str = ""  # of its signal, which may name a unit


class Channel(NamedTuple):
    name: str
    read: Callable[[], RawTrace]


def unit_factor(own: Measure, unit: Measure, origin: object) -> float:
    """Return the factor that brings times into another unit, or 1 if either is not named."""
    if not (own and unit):
        return 1.0
    if own[0] != unit[0]:
        raise InputError(
            f"{origin} is in {own[0]}, and the first table or run in {unit[0]}; export both alike."
        )
    return own[1] / unit[1]


@dataclass(frozen=True)
class Table:
    source: str
    separator: str | None
    header_row: int
    headings: list[Heading]
    rows: list[Row]
    options: FileOptions
    title: str = ""
    sheet: str | None = None
    layout: str = "table"
    notes: tuple[str, ...] = ()  # said only if this is the table that is read
    injection: str = ""  # its name in a batch, whose tables of one title are replicates
    trace: Channel | None = None  # the file's own

    def note(self, message: str) -> None:
        self.options.notify(f"{self.source}: {message}.")

    def with_headings(self, layout: str, **texts: str) -> "Table":
        """Return the table with each heading of these keys read as the text that it stands for."""
        headings = [
            heading(f"{texts[h.key]} ({h.unit})")._replace(text=h.text) if h.key in texts else h
            for h in self.headings
        ]
        return replace(self, headings=headings, layout=layout)

    def with_default_units(self, **units: str) -> "Table":
        """Give the columns of each of these roles the unit that the vendor always means."""
        headings = [
            h.with_unit(units[h.role]) if h.role in units and not h.measure else h
            for h in self.headings
        ]
        return replace(self, headings=headings)

    def has(self, *keys: str) -> bool:
        return set(keys) <= {h.key for h in self.headings}

    def error(self, row: int, column: int | None, problem: str) -> InputError:
        where = f"{self.source}, row {row}"
        if column is not None:
            text = self.headings[column].text if column < len(self.headings) else ""
            where += f", column {column + 1}" + (f" ({text})" if text else "")
        return InputError(f"{where}: {problem}.")

    def columns(self, wanted: list[int]) -> list[list[float]]:
        """Return the numbers of these columns, which must share one decimal mark."""
        decimal = self.decimal_mark(wanted)
        return [[self.number(row, column, decimal) for row in self.rows] for column in wanted]

    def readings(self, axis: int, column: int) -> tuple[Floats, Floats]:
        """Return the times and the signal of a trace, which is NaN where a reading was lost."""
        has_time, has_value = (
            np.array([not is_lost(row.at(k)) for row in self.rows], dtype=bool)
            for k in (axis, column)
        )
        decimal, pairs = self.decimal_mark([axis, column]), np.full((2, len(self.rows)), np.nan)
        for values, k, is_read in ((pairs[0], axis, has_time), (pairs[1], column, has_value)):
            rows = itertools.compress(self.rows, is_read)
            values[is_read] = [self.number(row, k, decimal) for row in rows]
        if not has_time.any():
            return pairs[0, :0], pairs[1, :0]
        places = np.arange(len(self.rows))
        return np.interp(places, places[has_time], pairs[0, has_time]), pairs[1]

    def number(self, row: Row, column: int, decimal: str) -> float:
        cell = row.at(column)
        if cell == "":
            raise self.error(
                row.number, column, "the value is missing; fill it in, or delete the row"
            )
        if cell == UNSAVED_FORMULA:
            problem = (
                "its formula has no stored value; open the workbook in a spreadsheet, and save it"
            )
            raise self.error(row.number, column, problem)
        if isinstance(cell, str) and "%" in self.headings[column].key + self.headings[column].unit:
            cell = cell.rstrip("% ")
        value = numbers.parse(cell, decimal)
        if value is None:
            problem = (
                f"{cell!r} is not a finite number with the decimal mark '{decimal}'; correct it"
            )
            raise self.error(row.number, column, problem)
        return value

    def decimal_mark(self, wanted: list[int]) -> str:
        if self.options.decimal:
            return self.options.decimal
        doubtful: dict[str, tuple[Row, int]] = {}
        for row, column in itertools.product(self.rows, wanted):
            mark = numbers.decimal_mark(row.at(column))
            if mark == "?":
                doubtful.setdefault("," if "," in str(row.at(column)) else ".", (row, column))
            elif mark is not None:
                return mark
        # Another column may prove what these leave open.
        others = {numbers.decimal_mark(cell) for row in self.rows[:100] for cell in row.cells}
        if len(proven := others & {".", ","}) == 1 and proven == doubtful.keys():
            return str(proven.pop())
        # With no proof, only the mark that goes with the separator is taken on trust.
        usual = "," if self.separator == ";" else "."
        if numbers.OTHER_MARK[usual] in doubtful:
            row, column = doubtful[numbers.OTHER_MARK[usual]]
            problem = f"{row.at(column)!r} could be a decimal or thousands"
            raise self.error(
                row.number, column, f"{problem}; pass --decimal point or --decimal comma"
            )
        return usual


def is_unknown(cell: Cell) -> bool:
    """Return whether a cell is empty, or holds what instruments print for that."""
    return isinstance(cell, str) and _UNKNOWN.fullmatch(cell) is not None


def is_lost(cell: Cell) -> bool:
    """Return whether it stands in a trace for a reading that the instrument lost."""
    return is_unknown(cell) or (isinstance(cell, str) and _LOST.fullmatch(cell) is not None)


def is_ruled(row: Row) -> bool:
    return all(not text_of(cell).strip("-=|_+*: ") for cell in row.cells)


def is_comment(row: Row) -> bool:
    """Return whether this is a comment. A spreadsheet's #REF! or #N/A is none."""
    texts = [text_of(cell) for cell in row.cells]
    is_marked = texts[0].startswith("#") and not _SHEET_ERROR.fullmatch(texts[0])
    return is_marked and not any(map(numbers.looks_numeric, texts[1:]))


def headings_of(row: Row, reading: Reading, following: list[Row]) -> list[Heading]:
    cells = joined(row.cells) if reading.separator == " " else row.cells
    # A leading # heads a column of peak numbers, unless the rows are one cell shorter.
    is_spaced = reading.separator in (" ", "  ")
    if is_spaced and cells[0] == "#" and following and len(following[0].cells) < len(cells):
        cells = cells[1:]
    return without_sample_names([heading(cell) for cell in cells])


def fit(headings: list[Heading], following: list[Row]) -> int:
    """Return how many of the next rows look like data under this header, which a title's do not."""
    fitting = [row for row in following if len(row.cells) == len(headings)]
    return sum(sum(numbers.looks_numeric(x, True) for x in row.cells) >= 2 for row in fitting)


def with_units(table: Table) -> Table:
    """Move units into the headings, from a row under the header and from the cells."""
    columns = [k for k, head in enumerate(table.headings) if head.role not in TEXT_ROLES]
    return with_cell_units(_with_unit_row(table), columns)


def with_cell_units(table: Table, columns: list[int]) -> Table:
    """Move the unit of cells such as '6.12 min' into the headings of these columns."""
    headings, rows = list(table.headings), list(table.rows)
    for column in columns:
        own = headings[column]
        for k, row in enumerate(rows):
            number, unit = numbers.split_unit(row.at(column))
            if not unit:
                continue
            given = heading(f"({unit})")
            if not (own.unit or (unit == "%" and "%" in own.key)) or (
                given.measure and not own.measure
            ):
                own = headings[column] = own.with_unit(unit)
            agrees = (
                own.measure == given.measure
                if own.role and own.measure
                else given.unit in own.unit.split()
            )
            if own.role and not (agrees or (unit == "%" and "%" in own.key)):
                problem = f"{row.at(column)!r} is not in {own.unit}, as its column is"
                raise table.error(row.number, column, f"{problem}; give all in one unit")
            if agrees or unit == "%":
                rows[k] = row._replace(
                    cells=[*row.cells[:column], number, *row.cells[column + 1 :]]
                )
    return replace(table, headings=headings, rows=rows)


def _with_unit_row(table: Table) -> Table:
    if not table.rows:
        return table
    texts = [text_of(cell) for cell in table.rows[0].cells if cell != ""]
    in_brackets = all(text[0] in "[(" or text in "#%" for text in texts)
    names_time = any(heading(f"({text})").measure for text in texts)
    if not (in_brackets or names_time) or any(numbers.looks_numeric(x, True) for x in texts):
        return table
    units = [text_of(table.rows[0].at(k)).strip("[]()") for k in range(len(table.headings))]
    headings = [h.with_unit(unit) for h, unit in zip(table.headings, units, strict=True)]
    return replace(table, headings=headings, rows=table.rows[1:])


def require_whole_rows(table: Table) -> None:
    width = len(table.headings)
    for row in table.rows:
        require_closed_quotes(table, row)
        # Without separators that mark an empty cell, a short row would shift its values.
        if len(row.cells) > width or (table.separator in (" ", "  ") and len(row.cells) < width):
            raise table.error(
                row.number,
                min(width, len(row.cells)),
                f"the row has {len(row.cells)} cells and the header has {width}; give each cell a "
                "heading, and quote cells that hold the separator",
            )


def require_closed_quotes(table: Table, row: Row) -> None:
    if row.swallows:
        raise table.error(
            row.number, None, "a quote is not closed, and takes in what follows; close it"
        )
