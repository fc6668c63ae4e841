"""The sheets of an .xlsx or .xls file, as rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_dro.chromatography.files.cells import Reading, Row, row_of
from pyomo_dro.chromatography.files.decoding import SIZE_LIMIT, FileOptions
from pyomo_dro.errors import InputError

ZIP_MARK, OLE_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
UNSAVED_FORMULA = "<a formula with no stored value>"
_UNPACKED_LIMIT = 10 * SIZE_LIMIT
_MOST_SHEET_CELLS = 10_000_000


class _Sheet(NamedTuple):
    name: str
    is_hidden: bool
    rows: list[Row]


def sheet_readings(path: Path, data: bytes, options: FileOptions) -> list[Reading]:
    is_new = data.startswith(ZIP_MARK)
    try:
        sheets = list((_xlsx_sheets if is_new else _xls_sheets)(path, data))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail in its container, its XML or a library
        kind = ".xlsx file" if is_new else ".xls file, and may be locked or no workbook"
        raise InputError(f"{path} is no readable {kind} ({error}); save it again.") from None
    names = [sheet.name for sheet in sheets]
    if options.sheet is not None and options.sheet not in names:
        raise InputError(f"{path} has no sheet {options.sheet!r}; pass one of {names} to --sheet.")
    chosen = []
    for sheet in sheets:
        if options.sheet is None and sheet.is_hidden and sheet.rows:
            options.notify(
                f"{path}: the hidden sheet {sheet.name!r} is left out; --sheet reads it."
            )
        elif options.sheet in (None, sheet.name):
            chosen.append(Reading(None, sheet.name, sheet.rows.__iter__))
    return chosen


def _xlsx_sheets(path: Path, data: bytes) -> Iterator[_Sheet]:
    from openpyxl import load_workbook

    contents = zipfile.ZipFile(io.BytesIO(data)).infolist()
    if sum(item.file_size for item in contents) > _UNPACKED_LIMIT:
        raise InputError(
            f"{path} unpacks to more than the limit of {_UNPACKED_LIMIT // 10**6} MB; save just "
            "the one sheet."
        )
    if not any(item.filename.startswith("xl/") for item in contents):
        raise InputError(
            f"{path} is an archive, not a table; export a peak table from the instrument's "
            "software, or unpack it if it holds one."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which do not matter here
        books = [
            load_workbook(io.BytesIO(data), read_only=True, data_only=d) for d in (True, False)
        ]
        for sheets in zip(*(book.worksheets for book in books), strict=True):
            for sheet in sheets:
                sheet.reset_dimensions()  # some exporters record too small a size
            rows = map(_stored, *(sheet.iter_rows() for sheet in sheets))
            yield _Sheet(sheets[0].title, sheets[0].sheet_state != "visible", _rows(path, rows))


def _stored(values: Sequence[Any], formulas: Sequence[Any]) -> list[object]:
    """Return the values that a workbook has stored.

    A program that writes formulas may store no results, and they then read as empty cells.
    """
    return [
        UNSAVED_FORMULA
        if cell.value is None and formula.data_type == "f" and cell.data_type == "n"
        else cell.value
        for cell, formula in zip(values, formulas, strict=True)
    ]


def _xls_sheets(path: Path, data: bytes) -> Iterator[_Sheet]:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:  # its value is a small number, the error's code
            return xlrd.error_text_from_code[cell.value]
        is_number = cell.ctype not in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_BOOLEAN)
        return cell.value if is_number else f"<date or truth value {cell.value}>"

    for sheet in xlrd.open_workbook(file_contents=data, logfile=io.StringIO()).sheets():
        rows = ([value(cell) for cell in row] for row in sheet.get_rows())
        yield _Sheet(sheet.name, bool(sheet.visibility), _rows(path, rows))


def _rows(path: Path, rows: Iterable[list[object]]) -> list[Row]:
    filled: list[Row] = []
    cells = 0
    for number, values in enumerate(rows, 1):
        cells += len(values) + 1
        if cells > _MOST_SHEET_CELLS:
            raise InputError(f"{path} has a sheet of over {_MOST_SHEET_CELLS:,} cells; trim it.")
        filled += row_of(number, values)
    return filled
