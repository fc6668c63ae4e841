"""The signals of a trace file, each over an axis that may be its own, and the collector's marks.

UNICORN and Bio-Rad NGC write a pair of columns per signal, Chromeleon one axis for all, and Empower
two columns with no headings.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_dro.chromatography.files.cells import Reading, Row
from pyomo_dro.chromatography.files.curve_tables import is_axis, require_one_sheet, table_under
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import Heading, heading, text_of
from pyomo_dro.chromatography.files.layouts import vendor_channels
from pyomo_dro.chromatography.files.numbers import looks_numeric
from pyomo_dro.chromatography.files.table import (
    MOST_LOST,
    Channel,
    RawTrace,
    Table,
    headings_of,
    is_lost,
    is_unknown,
    require_closed_quotes,
    with_cell_units,
)
from pyomo_dro.errors import InputError

_HEAD_ROWS, _PROOF_ROWS = 500, 8
_UV = re.compile(r"uv|\d{3} ?nm|\bm?au\b|_m?au|\babs|\ba\d{3}\b|dad|pda|vwd|mwd|\u03bb", re.I)
_MARKS = re.compile(r"\bfrac|_frac|\btubes?(\b|_)|\bvial|\bwell", re.I)
_NO_SIGNAL = re.compile(r"step\b|index|point|.*(inject|log ?book|run ?log|set ?mark)", re.I)
_STATE = re.compile(r"cond|\bph\b|press|flow|temp|conc|%|gradient", re.I)
_RUN_NAME = re.compile(r".*:\d+_")  # UNICORN puts it before each signal's name
_OWN_AXIS = re.compile(r"(.+?)_(column[_ ]?volumes?|cv|volume|time|ml|min)", re.I)  # of NGC


def trace_of(document: Document, kind: str | None) -> RawTrace:
    """Return the signal that --channel names, or the first UV one. `kind` is "time" or "volume"."""
    channels = vendor_channels(document)
    channels = _in_columns(document, kind) if channels is None else channels
    if not channels:
        flag = "--blank" if document.path == document.options.blank else "--trace"
        raise InputError(
            f"{flag} {document.path} holds no trace; expected a column of times or volumes, and "
            "one of the signal."
        )
    wanted, names = document.options.channel, [channel.name for channel in channels]
    if wanted is not None:
        chosen = named_channel(channels, wanted, str(document.path))
        return chosen.read()._replace(heading=chosen.name)
    chosen = min(
        channels, key=lambda one: (not _UV.search(one.name), bool(_STATE.search(one.name)))
    )
    if len(channels) > 1:
        document.options.notify(
            f"{document.path} has the signals {names}; {chosen.name!r} is used, unless --channel "
            "names another."
        )
    return chosen.read()._replace(heading=chosen.name)


def named_channel(channels: Sequence[Channel], wanted: str, source: str) -> Channel:
    def plain(text: str) -> str:
        return re.sub(r"[\s_]", "", text.casefold())

    fitting = [channel for channel in channels if plain(wanted) in plain(channel.name)]
    fitting = [
        channel for channel in fitting if plain(channel.name.split(" (")[0]) == plain(wanted)
    ] or fitting
    if len(fitting) != 1:
        raise InputError(
            f"--channel {wanted} fits {len(fitting) or 'none'} of the signals of {source}; give a "
            f"part of just one of {[channel.name for channel in channels]}."
        )
    return fitting[0]


def _in_columns(document: Document, kind: str | None) -> list[Channel]:
    if (table := _table(document)) is None:
        return []
    headings, head = table.headings, table.rows[:_HEAD_ROWS]
    numeric = [
        k for k in range(len(headings)) if any(looks_numeric(row.at(k), True) for row in head)
    ]
    axes = [k for k, head in enumerate(headings) if is_axis(head)] or numeric[:1]
    is_reversed = axes[1:] and axes == list(range(1, len(headings), 2)) and len(headings) % 2 == 0

    def axis_of(column: int) -> int:
        """Return a column's axis.

        Of a time beside a volume, it is the one that the peak table has.
        """
        if is_reversed:
            return min(k for k in axes if k > column)
        last = max((k for k in axes if k < column), default=axes[0])
        pair = [k for k in (last - 1, last) if k in axes]
        return min(pair, key=lambda k: (headings[k].measure or [kind])[0] != kind)

    others = [k for k in range(len(headings)) if k not in axes]
    marks = [k for k in others if _MARKS.search(headings[k].text)]
    signals = [k for k in others if k in numeric and k not in marks]
    signals = [k for k in signals if k > axes[0] or is_reversed] or signals
    return [
        Channel(
            headings[k].text or f"column {k + 1}",
            partial(_read, table, axis_of(k), k, (axis_of(marks[0]), marks[0]) if marks else None),
        )
        for k in signals
        if not _NO_SIGNAL.match(headings[k].text)
    ]


def _table(document: Document) -> Table | None:
    """Return the table under the separator that makes the most cells numbers."""
    candidates = [
        (block, reading) for reading in document.readings if (block := _first_data(reading))
    ]
    require_one_sheet(document.path, (reading for _, reading in candidates))
    if not candidates:
        return None
    # Spaces merge empty cells, so a separator under which the header names an axis comes first.
    (_, above, data), reading = max(candidates, key=lambda pair: (_names_axis(*pair), pair[0][0]))
    width = max(len(row.cells) for row in data + above[-1:])
    rows = (row for row in reading.rows() if row.number >= data[0].number)
    headings = _headings(above, reading, data, width)
    return table_under(document, reading, data[0].number - 1, headings, rows)


def _names_axis(block: tuple[float, list[Row], list[Row]], reading: Reading) -> bool:
    _, above, data = block
    width = max(len(row.cells) for row in data)
    fits = bool(above) and len(above[-1].cells) == width
    return fits and any(map(is_axis, _headings(above, reading, data, width)))


def _first_data(reading: Reading) -> tuple[float, list[Row], list[Row]] | None:
    """Return the share of numbers in the first data rows, the rows above, and those rows."""
    rows = list(itertools.islice(reading.rows(), _HEAD_ROWS))
    counts = [sum(looks_numeric(cell, with_unit=True) for cell in row.cells) for row in rows]
    for k in range(len(rows) - _PROOF_ROWS + 1):
        data = rows[k : k + _PROOF_ROWS]
        starts_alike = len({looks_numeric(row.at(0), True) for row in data if row.at(0) != ""}) < 2
        if min(counts[k : k + _PROOF_ROWS]) >= 2 and starts_alike:
            cells = sum(cell != "" for row in data for cell in row.cells)
            share, first = sum(counts[k : k + _PROOF_ROWS]) / cells, k
            while first and _is_damaged_data(rows[first - 1], data):
                first -= 1
            return share, rows[:first], rows[first : k + _PROOF_ROWS]
    return None


def _is_damaged_data(row: Row, data: list[Row]) -> bool:
    """Return whether a row above the first whole ones is data too, and so no header."""
    width = max(len(whole.cells) for whole in data)
    is_number = [looks_numeric(cell, with_unit=True) for cell in row.cells]
    if not any(is_number):
        return 1 < len(row.cells) <= width and all(map(is_lost, row.cells))
    return len(row.cells) <= width and all(
        is_number[k] or is_lost(cell) or _holds_labels(data, k) for k, cell in enumerate(row.cells)
    )


def _holds_labels(data: list[Row], column: int) -> bool:
    """Return whether a column holds text alone, as that of the tube marks does."""
    cells = [cell for row in data if not is_lost(cell := row.at(column))]
    return bool(cells) and not any(looks_numeric(cell, with_unit=True) for cell in cells)


def _headings(above: list[Row], reading: Reading, data: list[Row], width: int) -> list[Heading]:
    """Return the headings above the data, joined to the names over them if they are units."""
    lines = [[head.text for head in headings_of(row, reading, data)] for row in above[-2:]]
    *_, names, last = ([*line, *[""] * width][:width] for line in [[], [], *lines])
    is_unit = [re.fullmatch(r"[(\[]?(m?l|min|s|sec|cv)[)\]]?", text, re.I) for text in last]
    headings = []
    for k, text in enumerate(last):
        if is_unit[k]:
            text = f"time ({text.strip('()[]')})"
        elif any(is_unit):
            axis = k + 1 if is_unit[-1] and not is_unit[0] else k - 1
            name = names[k] or (names[axis] if axis >= 0 and is_unit[axis] else "")
            text = f"{_RUN_NAME.sub('', name)} ({text.strip('()[]')})".strip().removesuffix(" ()")
        elif own := _OWN_AXIS.fullmatch(text):
            unit = "cv" if own[2].lower().startswith("column") else own[2].lower()
            text = f"time ({ {'volume': 'ml', 'time': 'min'}.get(unit, unit) })"
        elif re.fullmatch(r"column[_ ]?volumes?( ?[(\[]cv[)\]])?", text, re.I):
            text = "time (cv)"
        elif text.casefold() in ("minutes", "seconds"):
            text = f"time ({text})"
        headings.append(heading(text))
    return headings


def _read(table: Table, axis: int, column: int, marks: tuple[int, int] | None) -> RawTrace:
    own = _filled(table, axis, column, keeps_gaps=True)
    times, signal = own.readings(axis, column)
    is_swapped = (np.diff(times) < 0).any() and (np.diff(signal) > 0).all()
    is_guessed = len(times) > 1 and not is_axis(own.headings[axis])
    if is_swapped or (is_guessed and np.abs(np.diff(times)).sum() > 1.5 * np.ptp(times)):
        problem = "this is no axis, as it rises and falls; put the times before their signal"
        raise table.error(own.rows[0].number, axis, problem)
    measure = own.headings[axis].measure
    if marks is None or (own := _filled(table, *marks)).headings[marks[0]].measure != measure:
        return RawTrace(times, signal, measure)
    decimal = _filled(table, axis, column).decimal_mark([axis, column])
    # A label may be repeated in every row of its tube.
    tubes = itertools.groupby(own.rows, lambda row: text_of(row.at(marks[1])).strip('"'))
    starts = [(own.number(next(rows), marks[0], decimal), label) for label, rows in tubes]
    return RawTrace(times, signal, measure, tuple(starts))


def _filled(table: Table, axis: int, column: int, keeps_gaps: bool = False) -> Table:
    """Return the rows in which a signal has a value.

    Signals may differ in length, and text may follow.
    """
    for row in table.rows:
        require_closed_quotes(table, row)
    rows = [row for row in table.rows if not is_unknown(row.at(column))]
    while rows and not looks_numeric(rows[-1].at(axis), with_unit=True):
        rows.pop()
    if keeps_gaps and rows:  # many empty cells are those of a signal that is sampled more slowly
        within = [row for row in table.rows if rows[0].number <= row.number <= rows[-1].number]
        timed = [
            r for r in within if looks_numeric(r.at(axis), True) or not is_unknown(r.at(column))
        ]
        rows = timed if len(rows) >= (1 - MOST_LOST) * len(timed) else rows
    return with_cell_units(replace(table, rows=rows), [axis, column])
