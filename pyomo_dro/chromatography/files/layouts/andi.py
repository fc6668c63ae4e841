"""ANDI/AIA chromatography files (.cdf), which are netCDF."""

import io
from typing import Any

import numpy as np

from pyomo_dro.chromatography.files.cells import Cell, Row
from pyomo_dro.chromatography.files.document import NETCDF_MARKS, Document
from pyomo_dro.chromatography.files.headings import heading
from pyomo_dro.chromatography.files.table import Table
from pyomo_dro.chromatography.files.traces import trace_error
from pyomo_dro.errors import InputError

_COLUMNS = {
    "peak_name": "name",
    "peak_retention_time": "retention time ({})",
    "peak_area": "area",
    "peak_amount": "amount",
    "peak_height": "height",
    "peak_width": "width ({})",
    "peak_asymmetry": "asymmetry",
}
_NEEDED = ("peak_retention_time", "peak_area")


def tables(document: Document) -> list[Table] | None:
    if not document.data.startswith(NETCDF_MARKS):
        return None
    from scipy.io import netcdf_file

    try:
        with netcdf_file(io.BytesIO(document.data), mmap=False) as file:
            unit = _text(getattr(file, "retention_unit", b"seconds"))
            found = {name: file.variables[name].data for name in _COLUMNS if name in file.variables}
    except Exception as error:  # SciPy raises whatever a damaged header happens to cause
        raise InputError(
            f"{document.path} is no readable .cdf file ({error}); export it again."
        ) from None
    if not all(name in found and found[name].size for name in _NEEDED):
        raise trace_error(str(document.path))
    columns = [[_cell(name, value) for value in values] for name, values in found.items()]
    if len(set(map(len, columns))) > 1:
        raise InputError(f"{document.path} has peak columns of unequal length; export it again.")
    headings = [heading(_COLUMNS[name].format(unit))._replace(text=name) for name in found]
    rows = [Row(k, list(cells)) for k, cells in enumerate(zip(*columns, strict=True), 1)]
    return [Table(str(document.path), None, 0, headings, rows, document.options, layout="ANDI/AIA")]


def _cell(name: str, value: Any) -> Cell:
    if name == "peak_name":
        return _text(np.asarray(value).tobytes())
    number = float(str(value))  # 246.0 or 7.2, not the digits that single precision adds
    is_fill = abs(number) > 9e36 or number == -9999
    # A height of -1 or a width of 0 means unknown.
    return "" if is_fill or (number <= 0 and name not in _NEEDED) else number


def _text(raw: bytes) -> str:
    return " ".join(raw.partition(b"\0")[0].decode("latin-1").split())
