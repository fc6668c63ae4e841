"""Find the table in a file, and read its columns."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from pyomo_dro.chromatography.files import numbers
from pyomo_dro.chromatography.files.cells import FileOptions, Reading, Row, readings
from pyomo_dro.chromatography.files.headings import Heading, heading, joined, text_of
from pyomo_dro.errors import InputError

_MOST_TITLE_ROWS = 200


@dataclass(frozen=True)
class Table:
    source: str
    separator: str | None
    header_row: int
    headings: list[Heading]
    rows: list[Row]
    options: FileOptions

    def error(self, row: int, column: int | None, problem: str) -> InputError:
        where = f"{self.source}, row {row}"
        if column is not None:
            text = self.headings[column].text if column < len(self.headings) else ""
            where += f", column {column + 1}" + (f" ({text})" if text else "")
        return InputError(f"{where}: {problem}.")

    def columns(self, wanted: list[int]) -> list[list[float]]:
        """The numbers of these columns, which must share one decimal mark."""
        decimal = self.options.decimal or self._decimal_mark(wanted)
        return [[self._number(row, column, decimal) for row in self.rows] for column in wanted]

    def _number(self, row: Row, column: int, decimal: str) -> float:
        cell = row.at(column)
        if cell == "":
            raise self.error(
                row.number, column, "the value is missing; fill it in, or delete the row"
            )
        if self.headings[column].key.endswith("%") and isinstance(cell, str):
            cell = cell.rstrip("% ")
        value = numbers.parse(cell, decimal)
        if value is None:
            problem = (
                f"{cell!r} is not a finite number with the decimal mark '{decimal}'; correct it"
            )
            raise self.error(row.number, column, problem)
        return value

    def _decimal_mark(self, wanted: list[int]) -> str:
        doubtful: dict[str, tuple[Row, int]] = {}
        for row, column in itertools.product(self.rows, wanted):
            mark = numbers.decimal_mark(row.at(column))
            if mark == "?":
                doubtful.setdefault("," if "," in str(row.at(column)) else ".", (row, column))
            elif mark is not None:
                return mark
        # With no proof, only the mark that goes with the separator is taken on trust.
        usual = "," if self.separator == ";" else "."
        if numbers.OTHER_MARK[usual] in doubtful:
            row, column = doubtful[numbers.OTHER_MARK[usual]]
            problem = f"{row.at(column)!r} could be a decimal or thousands"
            raise self.error(
                row.number, column, f"{problem}; pass --decimal point or --decimal comma"
            )
        return usual


def find_table(
    path: Path, options: FileOptions, score: Callable[[list[Heading]], int], expected: str
) -> Table:
    """The table under the first row that scores best as a header. A score of 0 is no header."""
    found = []
    for reading in readings(path, options):
        top = list(itertools.islice(reading.rows(), _MOST_TITLE_ROWS))
        headers = [(row, _headings(row, reading)) for row in top]
        scored = [
            ((points, _fit(headings, top[k + 1 : k + 5])), row.number, headings)
            for k, (row, headings) in enumerate(headers)
            if (points := score(headings))
        ]
        if best := max(scored, key=lambda entry: entry[0], default=None):
            found.append((*best, reading))
    if not found:
        raise InputError(f"{path}, row 1 on: no header row was found; {expected}.")
    most = max(entry[0] for entry in found)
    found = [entry for entry in found if entry[0] == most]
    require_one_sheet(path, (entry[3] for entry in found))
    _, number, headings, reading = found[0]
    rows = [row for row in reading.rows() if row.number > number and not is_remark(row)]
    if rows and _holds_units(rows[0]):
        units = [text_of(rows[0].at(k)).strip("[]()") for k in range(len(headings))]
        headings = [
            h._replace(unit=f"{h.unit} {u.casefold()}".strip())
            for h, u in zip(headings, units, strict=True)
        ]
        rows = rows[1:]
    table = Table(source_of(path, reading), reading.separator, number, headings, rows, options)
    _check_shape(table)
    return table


def source_of(path: Path, reading: Reading) -> str:
    return str(path) if reading.sheet is None else f"{path}, sheet {reading.sheet!r}"


def require_one_sheet(path: Path, fitting: Iterable[Reading]) -> None:
    sheets = [reading.sheet for reading in fitting if reading.sheet is not None]
    if len(sheets) > 1:
        raise InputError(f"{path} has a table on each of the sheets {sheets}; pass one to --sheet.")


def is_remark(row: Row) -> bool:
    """A comment or a ruled line."""
    texts = [text_of(cell) for cell in row.cells]
    is_comment = texts[0].startswith("#") and not any(map(numbers.looks_numeric, texts[1:]))
    return is_comment or all(not text.strip("-=|_+: ") for text in texts)


def _headings(row: Row, reading: Reading) -> list[Heading]:
    cells = joined(row.cells) if reading.separator == " " else row.cells
    if reading.separator in (" ", "  ") and cells[0] == "#":
        cells = cells[1:] if _is_comment_mark(row, reading, len(cells)) else cells
    return [heading(cell) for cell in cells]


def _fit(headings: list[Heading], following: list[Row]) -> int:
    """How many of the next rows look like data under this header, which a title's do not."""
    fitting = [row for row in following if len(row.cells) == len(headings)]
    return sum(sum(map(numbers.looks_numeric, row.cells)) >= 2 for row in fitting)


def _is_comment_mark(header: Row, reading: Reading, width: int) -> bool:
    """A leading # heads a column of peak numbers, unless the rows are one cell shorter."""
    following = next((row for row in reading.rows() if row.number > header.number), None)
    return following is not None and len(following.cells) < width


def _holds_units(row: Row) -> bool:
    texts = [text_of(cell) for cell in row.cells if cell != ""]
    in_brackets = all(text[0] in "[(" or text in "#%" for text in texts)
    names_time = any(heading(f"({text})").seconds for text in texts)
    return (in_brackets or names_time) and not any(map(numbers.looks_numeric, texts))


def _check_shape(table: Table) -> None:
    if not table.rows:
        raise table.error(table.header_row, None, "no rows follow the header; add the data")
    width = len(table.headings)
    for row in table.rows:
        # Without separators that mark an empty cell, a short row would shift its values.
        if len(row.cells) > width or (table.separator in (" ", "  ") and len(row.cells) < width):
            raise table.error(
                row.number,
                min(width, len(row.cells)),
                f"the row has {len(row.cells)} cells and the header has {width}; give each cell a "
                "heading, and quote cells that hold the separator",
            )
