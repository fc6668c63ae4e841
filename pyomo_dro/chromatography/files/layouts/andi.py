"""ANDI/AIA chromatography files (.cdf), which are netCDF."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.chromatography.files.cells import Cell, Row
from pyomo_dro.chromatography.files.document import NETCDF_MARKS, Document
from pyomo_dro.chromatography.files.headings import heading
from pyomo_dro.chromatography.files.table import Channel, Measure, RawTrace, Table
from pyomo_dro.chromatography.files.traces import trace_error
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

_COLUMNS = {
    "peak_name": "name",
    "peak_retention_time": "retention time ({})",
    "peak_area": "area",
    "peak_amount": "amount",
    "peak_height": "height",
    "peak_width": "width ({})",
    "peak_asymmetry": "asymmetry",
    "peak_start_time": "start ({})",
    "peak_end_time": "end ({})",
    "baseline_start_time": "start ({})",
    "baseline_stop_time": "end ({})",
}
_NEEDED = ("peak_retention_time", "peak_area")


def tables(document: Document) -> list[Table] | None:
    if not document.data.startswith(NETCDF_MARKS):
        return None
    variables, unit = _opened(document)
    present = {name: variables[name] for name in _COLUMNS if name in variables}
    if not all(name in present and present[name].size for name in _NEEDED):
        raise trace_error(str(document.path))
    columns = [[_cell(name, value) for value in values] for name, values in present.items()]
    if len(set(map(len, columns))) > 1:
        raise InputError(f"{document.path} has peak columns of unequal length; export it again.")
    headings = [heading(_COLUMNS[name].format(unit))._replace(text=name) for name in present]
    rows = [Row(k, list(cells)) for k, cells in enumerate(zip(*columns, strict=True), 1)]
    table = Table(str(document.path), None, 0, headings, rows, document.options, layout="ANDI/AIA")
    return [replace(table, trace=next(iter(channels(document)), None))]


def channels(document: Document) -> list[Channel]:
    variables, unit = _opened(document)
    signal = np.ravel(variables.get("ordinate_values", [])).astype(float)
    step, delay = (
        float(np.sum(variables.get(f"actual_{x}", 0))) for x in ("sampling_interval", "delay_time")
    )
    times = variables.get(
        "raw_data_retention", delay * (0 < delay < 9e36) + step * np.arange(len(signal))
    )
    if not (is_known := np.abs(signal) < 9e36).any() or len(times) != len(signal):
        return []
    is_timed = np.abs(times := np.asarray(times, dtype=float)) < 9e36
    times, signal = times[is_timed], np.where(is_known, signal, np.nan)[is_timed]
    measure = _trace_unit(times, variables.get("peak_retention_time", []), unit)

    def read() -> RawTrace:
        if len(times) > 1 and np.ptp(times) == 0:
            raise InputError(
                f"{document.path} gives no sampling interval for its trace; export it again, or "
                "pass --no-trace."
            )
        return RawTrace(times, signal, measure)

    return [Channel("ordinate_values", read)]


def _trace_unit(times: Floats, apexes: Any, unit: str) -> Measure:
    """Return the trace's unit of time, as the peaks show it.

    The standard says seconds, but some systems use the peaks' unit.
    """
    own = heading(f"({unit})").measure or ("time", 1.0)
    in_seconds = np.ravel(apexes) * own[1]
    is_covered = in_seconds.size and np.mean(in_seconds <= times.max()) > 0.5
    return ("time", 1.0) if is_covered or own[0] != "time" else own


def _opened(document: Document) -> tuple[dict[str, Any], str]:
    """Return the file's variables, and the unit of its retention times."""
    from scipy.io import netcdf_file

    try:
        with netcdf_file(io.BytesIO(document.data), mmap=False) as file:
            unit = _text(getattr(file, "retention_unit", b"seconds"))
            return {name: variable.data for name, variable in file.variables.items()}, unit
    except Exception as error:  # SciPy raises whatever a damaged header happens to cause
        raise InputError(
            f"{document.path} is no readable .cdf file ({error}); export it again."
        ) from None


def _cell(name: str, value: Any) -> Cell:
    if name == "peak_name":
        return _text(np.asarray(value).tobytes())
    number = float(str(value))  # 246.0 or 7.2, not the digits that single precision adds
    is_fill = not abs(number) < 9e36 or number == -9999
    # A height of -1 or a width of 0 means unknown.
    return "" if is_fill or (number <= 0 and name not in _NEEDED) else number


def _text(raw: bytes) -> str:
    raw = raw.partition(b"\0")[0]
    try:
        text = raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return " ".join(text.split())
