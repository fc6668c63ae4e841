"""Rows of cells, from text with any separator."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from pyomo_dro.errors import InputError

_LINE = re.compile(r".*\n|.+")
_SPACED_CELL = re.compile(r'"(?:[^"]|"")*"|[^\s"]\S*(?:\s+(?:\([^)]*\)|\[[^\]]*\]))*')
SEPARATORS = ("\t", ";", ",", "|", "  ", " ")

Cell = str | float


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]
    swallows: bool = False  # an open quote took in other cells, or rows that look like the table's

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


class Reading(NamedTuple):
    """One way to see a file as a table: a separator, or a sheet."""

    separator: str | None
    sheet: str | None
    rows: Callable[[], Iterator[Row]]  # the rows that are not empty


def text_readings(source: str, text: str) -> list[Reading]:
    def reading(separator: str) -> Reading:
        return Reading(separator, None, lambda: _text_rows(source, text, separator))

    return [reading(separator) for separator in SEPARATORS if separator in text or separator == " "]


def row_of(number: int, values: Sequence[object], swallows: bool = False) -> Iterator[Row]:
    """Yield the row, unless it is empty."""
    cells = [_cell(value) for value in values]
    while cells and cells[-1] == "":
        cells.pop()
    if cells:
        yield Row(number, cells, swallows)


def _text_rows(source: str, text: str, separator: str) -> Iterator[Row]:
    lines = (match[0] for match in _LINE.finditer(text))
    if separator.isspace() and separator != "\t":
        for number, line in enumerate(lines, 1):
            wide = separator == "  "
            cells = re.split(r"\s{2,}|\t", line.strip()) if wide else _SPACED_CELL.findall(line)
            yield from row_of(number, [re.sub(r'^"(.*)"$', r"\1", cell) for cell in cells])
        return
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    all_lines = cache(lambda: _LINE.findall(text))
    try:
        for cells in reader:
            later = (
                "".join(cell.partition("\n")[2] for cell in cells)
                if reader.line_num > number
                else ""
            )
            swallows = later.count(separator) > 1 and bool(re.search(r"\d", later))
            if any('"' in cell and (separator in cell or "\n" in cell) for cell in cells):
                swallows |= _has_stray_quote(all_lines()[number - 1 : reader.line_num], separator)
            yield from row_of(number, cells, swallows)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: {error}; check its quotes.") from None


def _has_stray_quote(lines: list[str], separator: str) -> bool:
    """Return whether an open quote runs on to a later cell's, and so joins the cells between."""
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    text = "" if value is None else " ".join(str(value).replace("\u200b", "").split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text
