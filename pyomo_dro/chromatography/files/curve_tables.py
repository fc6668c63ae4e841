"""The elution curves of one run, as a table with a column per species."""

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
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import Heading
from pyomo_dro.chromatography.files.numbers import OTHER_MARK, decimal_mark, looks_numeric, parse
from pyomo_dro.chromatography.files.replicates import name_key
from pyomo_dro.chromatography.files.table import (
    Table,
    fit,
    headings_of,
    is_comment,
    is_ruled,
    require_whole_rows,
    with_cell_units,
    with_units,
)
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame
from pyomo_dro.errors import InputError

HEAD_ROWS = 500  # the header, and what tells the columns' kinds, stand in these
_EXPECTED = "expected a column headed time, volume or tube, and one per species headed by its name"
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
    """Return the whole table under the header that `heads` accepts, if there is one."""
    if (header := _header(document, heads)) is None:
        return None
    reading, head, start, headings = header
    rows = (row for row in reading.rows() if row.number > head[start].number)
    return _with_rows(table_under(document, reading, head[start].number, headings, rows))


def run_of_table(document: Document) -> Run:
    header = _header(document, lambda headings: any(map(is_axis, headings)))
    if header is None and traces.holds_trace(document):
        raise traces.trace_error(str(document.path), ", as no header names a time and species")
    if header is None:
        raise InputError(f"{document.path}, row 1 on: no header row was found; {_EXPECTED}.")
    reading, head, start, headings = header
    table = _with_rows(
        table_under(document, reading, head[start].number, headings, head[start + 1 :])
    )
    time, flows = _axis_and_flows(table)
    table, numbers = whole_table(document, reading, table)
    require_whole_rows(table)
    signals = [
        k for k in range(len(headings)) if k not in (time, *flows) and _is_curve(table, k, time)
    ]
    if not signals:
        raise table.error(table.header_row, None, f"no column holds a curve; {_EXPECTED}")
    names = species_names([table.headings[k].text for k in signals])
    flow = None if is_volume(table.headings[time]) else next(iter(flows), None)
    run: Run = {}
    for column, one in zip(
        signals, elutions(table, numbers, time, signals, names, flow), strict=True
    ):
        if run.setdefault(name_key(one.name), one) is not one:
            problem = f"the species {one.name!r} has a column already; rename or delete one"
            raise table.error(table.header_row, column, problem)
    require_species(table.source, run)
    return run


def _axis_and_flows(table: Table) -> tuple[int, list[int]]:
    """Return the column of times, or else of volumes; and those that can give the flow."""
    axes = [k for k, column in enumerate(table.headings) if is_axis(column)]
    volumes = [k for k in axes if is_volume(table.headings[k])]
    time, *again = [k for k in axes if k not in volumes] or volumes
    others = [h.text for k, h in enumerate(table.headings) if k not in axes and h.text]
    if others and traces.are_signals(species_names(others, any_unit=True)):
        raise traces.trace_error(table.source, f", with the columns {others}")
    if again:
        raise table.error(table.header_row, again[0], "it is a second time column; keep one")
    return time, [k for k, column in enumerate(table.headings) if column.key in _FLOWS] + volumes


def _is_curve(table: Table, column: int, time: int) -> bool:
    """Return whether a column holds a curve. One that holds anything else gets a note."""
    text, cells = table.headings[column].text, [row.at(column) for row in table.rows]
    if _counts_rows(table, column):
        problem = "counts the rows"
    elif text and any(map(looks_numeric, cells)):
        return True
    elif column > time and all(map(looks_numeric, cells)):
        raise table.error(table.header_row, column, "the heading is missing; name the species")
    else:
        problem = "is no curve" if any(cell != "" for cell in cells) else "is empty"
    if text or problem != "is empty":
        table.note(f"column {column + 1} ({text}) {problem}; left out")
    return False


def is_volume(column: Heading) -> bool:
    return column.key in _VOLUMES


def is_axis(column: Heading) -> bool:
    """Return whether a heading names a time or a volume."""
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
    """Return the reading, its first rows, and the place and headings of the row that fits best."""
    candidates = []
    for reading in document.readings:
        head = list(itertools.islice(reading.rows(), HEAD_ROWS))
        texts = [k for k, row in enumerate(head[:200]) if not all(map(looks_numeric, row.cells))]
        headers = [(k, headings_of(head[k], reading, head[k + 1 : k + 2])) for k in texts]
        fitting = {k: headings for k, headings in headers if len(headings) > 1 and heads(headings)}
        scored = [
            (fit(headings, head[k + 1 : k + 6]), reading, head, k, headings)
            for k, headings in fitting.items()
            # A row of units under a header is no header itself.
            if not (
                k - 1 in fitting and any(head.key in ("min", "ml", "seconds") for head in headings)
            )
        ]
        candidates += [max(scored, key=lambda entry: entry[0])] if scored else []
    require_one_sheet(document.path, (entry[1] for entry in candidates))
    return max(candidates, key=lambda entry: entry[0])[1:] if candidates else None


def require_one_sheet(path: Path, fitting: Iterable[Reading]) -> None:
    sheets = [reading.sheet for reading in fitting if reading.sheet is not None]
    if len(sheets) > 1:
        raise InputError(f"{path} has a table on each of the sheets {sheets}; pass one to --sheet.")


def require_species(source: str, run: Run) -> None:
    curves = {curve.name: curve.curve for curve in run.values() if curve.curve is not None}
    apexes = [float(curve.times[curve.density.argmax()]) for curve in curves.values()]
    width = min((0.1 / curve.density.max() for curve in curves.values()), default=0.0)
    if traces.are_wavelengths(list(curves), apexes, width):
        raise traces.trace_error(source, f" at the wavelengths {list(curves)}")


def table_under(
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


def whole_table(document: Document, reading: Reading, head: Table) -> tuple[Table, Floats | None]:
    """Return the table with all its rows; or its head and all numbers, if NumPy can read those."""
    first = head.rows[0].number
    if document.text.count("\n") > 2 * HEAD_ROWS:
        numbers = _plain_numbers(document.text, head)
        if numbers is not None:
            return head, numbers
    rows = (row for row in reading.rows() if row.number >= first)
    table = table_under(document, reading, head.header_row, head.headings, rows)
    return with_cell_units(table, list(range(len(table.headings)))), None


def _plain_numbers(text: str, head: Table) -> Floats | None:
    """Read all numbers at once, or return None at anything unusual.

    The reading of single rows then accepts or explains that.
    """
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
    """Return the species' names in these headings.

    Brackets are part of a name, unless they hold a known unit or all columns share them.
    """
    matches = [_UNIT.fullmatch(text) for text in texts]
    shared = any_unit or (len(texts) > 1 and len({match and match[2] for match in matches}) == 1)
    return [
        match[1]
        if match and (shared or _SIGNAL_UNIT.fullmatch(match[2].lower()))
        else text.strip("% ")
        for text, match in zip(texts, matches, strict=True)
    ]


def elutions(
    table: Table,
    numbers: Floats | None,
    time: int,
    signals: list[int],
    names: list[str],
    flow: int | None = None,
) -> list[Elution]:
    wanted = [time, *signals, *([] if flow is None else [flow])]
    times, *columns = np.array(table.columns(wanted)) if numbers is None else numbers.T[wanted]
    _require_axis(table, time, times, is_whole=numbers is None)
    rate = 1.0 if flow is None else _flow(table, flow, times, columns.pop())
    ignored, curves = set(map(name_key, table.options.ignore)), []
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
        curves.append(Elution(name, curve, table.headings[time].measure, origin))
    return curves


def _require_axis(table: Table, column: int, times: Floats, is_whole: bool) -> None:
    def row(k: int) -> int:
        return table.rows[k].number if is_whole else table.rows[0].number + k

    order, steps = np.argsort(times, kind="stable"), np.diff(times)
    if is_volume(table.headings[column]) and len({*np.sign(steps)} - {0}) > 1:
        problem = (
            "the volumes rise and fall, so they are no axis; if they are the tubes' own, add a "
            "column headed Tube"
        )
        raise table.error(table.header_row, column, problem)
    if (repeats := np.flatnonzero(np.diff(times[order]) == 0)).size:
        first, second = order[repeats[0] : repeats[0] + 2]
        problem = f"the time {times[first]:g} is also in row {row(first)}; delete one of them"
        raise table.error(row(second), column, problem)


def _flow(table: Table, column: int, times: Floats, values: Floats) -> Floats | float:
    """Return the flow by which the curves are multiplied.

    An amount is a flow times a concentration. A flow that does not vary changes no share.
    """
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
