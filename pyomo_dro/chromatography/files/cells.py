"""Read a text file or a workbook into rows of cells, however it was saved."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pyomo_dro.errors import InputError

SIZE_LIMIT = 20_000_000  # bytes
_UNPACKED_LIMIT = 10 * SIZE_LIMIT
_MOST_SHEET_CELLS = 10_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp850"]
_SPACED_CELL = re.compile(r'"(?:[^"]|"")*"|[^\s"]\S*(?:\s+(?:\([^)]*\)|\[[^\]]*\]))*')

Cell = str | float


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


class Reading(NamedTuple):
    """One way to see a file as a table: a separator, or a sheet."""

    separator: str | None
    sheet: str | None
    rows: Callable[[], Iterator[Row]]  # the rows that are not empty


@dataclass(frozen=True)
class FileOptions:
    """What settles a file that can be read in two ways."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    notify: Callable[[str], None] = print


def readings(path: Path, options: FileOptions) -> list[Reading]:
    data = _bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _sheets(path, data, options.sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old or a locked Excel file; save it as plain .xlsx or .csv."
        )
    text = _decode(path, data, options).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path} is not text; export it as .csv or .xlsx, or pass --encoding.")
    text = re.sub(r"\r*\n|\r", "\n", text)

    def reading(separator: str) -> Reading:
        return Reading(separator, None, lambda: _text_rows(path, text, separator))

    return [reading(s) for s in ("\t", ";", ",", "|", "  ", " ") if s in text or s == " "]


def _bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > SIZE_LIMIT else file.read(SIZE_LIMIT + 1)
            size = max(path.stat().st_size, len(data))
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None
    if size > SIZE_LIMIT:
        raise InputError(
            f"{path} is larger than the limit of {SIZE_LIMIT // 10**6} MB; export fewer points, or "
            "only the times around the peaks."
        )
    if not data.strip():
        raise InputError(f"{path} is empty; check that it was saved.")
    return data


def _decode(path: Path, data: bytes, options: FileOptions) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or options.encoding
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown; try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"{path} is not {encoding} text; save it again as UTF-8.") from None
    from charset_normalizer import from_bytes

    # A table has too few words to tell code pages apart, so the most common that fits wins.
    fitting = {
        name
        for match in from_bytes(data, cp_isolation=_CODE_PAGES, threshold=0.5)
        for name in match.could_be_from_charset
    }
    guess = next((page for page in _CODE_PAGES if page in fitting), _CODE_PAGES[0])
    try:
        text = data.decode(guess)
    except UnicodeError:
        raise InputError(f"{path} is not text in a known encoding; pass --encoding.") from None
    options.notify(f"{path} is not UTF-8, and was read as {guess}; if not so, pass --encoding.")
    return text


def _text_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    if separator.isspace() and separator != "\t":
        for number, line in enumerate(text.split("\n"), 1):
            wide = separator == "  "
            cells = re.split(r"\s{2,}|\t", line.strip()) if wide else _SPACED_CELL.findall(line)
            yield from _row(number, [re.sub(r'^"(.*)"$', r"\1", cell) for cell in cells])
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield from _row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}; check its quotes.") from None


def _row(number: int, values: list[object] | list[str]) -> Iterator[Row]:
    cells = [_cell(value) for value in values]
    while cells and cells[-1] == "":
        cells.pop()
    if cells:
        yield Row(number, cells)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    text = "" if value is None else " ".join(str(value).replace("\u200b", "").split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _sheets(path: Path, data: bytes, wanted: str | None) -> list[Reading]:
    from openpyxl import load_workbook

    sheets: dict[str, list[Row]] = {}
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > _UNPACKED_LIMIT:
            raise InputError(
                f"{path} unpacks to more than the limit of {_UNPACKED_LIMIT // 10**6} MB; save "
                "just the one sheet."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some exporters record too small a size
                sheets[sheet.title] = list(_sheet_rows(path, sheet.iter_rows(values_only=True)))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail in the zip, the XML or openpyxl
        raise InputError(f"{path} is no readable .xlsx file ({error}); save it again.") from None
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{path} has no sheet {wanted!r}; pass one of {list(sheets)} to --sheet.")
    return [
        Reading(None, name, rows.__iter__)
        for name, rows in sheets.items()
        if wanted in (None, name)
    ]


def _sheet_rows(path: Path, rows: Iterator[tuple[object, ...]]) -> Iterator[Row]:
    cells = 0
    for number, values in enumerate(rows, 1):
        cells += len(values) + 1
        if cells > _MOST_SHEET_CELLS:
            raise InputError(f"{path} has a sheet of over {_MOST_SHEET_CELLS:,} cells; trim it.")
        yield from _row(number, list(values))
