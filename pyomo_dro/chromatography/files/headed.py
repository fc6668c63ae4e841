"""Find the peak tables that stand under a row of headings, and where each one ends."""

import itertools
import re
from dataclasses import replace

from pyomo_dro.chromatography.files.cells import Reading, Row
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import Heading, text_of
from pyomo_dro.chromatography.files.numbers import looks_numeric, parse
from pyomo_dro.chromatography.files.table import (
    Table,
    fit,
    headings_of,
    is_comment,
    is_ruled,
    require_closed_quotes,
    with_units,
)

_MOST_ROWS = 20_000  # a file with no header in so many rows holds a trace
_HEAD = 1000  # characters; if only numbers follow, no header can lie past so many rows
_WORD = re.compile(r"[^-+0-9.,;eE \t\r\n]")
_TOTAL = re.compile(r"(totals?|sum|average|maximum|minimum)\s*:?|(sum|total) of .*:.*")
_SECTION = re.compile(r"\[.*\]")


def headed_tables(document: Document) -> list[Table]:
    """Return a text file's tables under the best separator, or those of all sheets."""
    is_numbers = document.text and not _WORD.search(document.text, _HEAD)
    most = _HEAD if is_numbers else _MOST_ROWS
    candidates = [_tables(document, reading, most) for reading in document.readings]
    if document.text:
        return max(candidates, key=lambda pair: pair[0])[1]
    return [table for _, tables in candidates for table in tables]


def is_total(row: Row, table: Table) -> bool:
    """Return whether a row is a total.

    In a row with a retention time, only the name or the number can say so.
    """
    roles = [heading.role for heading in table.headings]
    has_time = "t_nominal" in roles and looks_numeric(row.at(roles.index("t_nominal")))
    named = [row.at(k) for k, role in enumerate(roles) if role in ("name", "number")]
    return any(_TOTAL.fullmatch(text_of(c).casefold()) for c in (named if has_time else row.cells))


def _score(headings: list[Heading]) -> int:
    """Score a row of headings.

    It gets 0 without a time and a size, or a few other known columns.
    """
    roles = {heading.role for heading in headings} - {
        None,
        "injection",
        "signal",
        "start",
        "end",
        "amount unit",
    }
    has_size, has_time = roles & {"amount", "area"}, roles & {"t_nominal", "t_min", "t_max"}
    return len(roles) + 10 * bool(has_size and has_time) if len(roles) >= 2 else 0


def _tables(document: Document, reading: Reading, most: int) -> tuple[tuple[int, int], list[Table]]:
    """Return how well the reading fits, and its tables.

    A header must stand in the first `most` rows.
    """
    rows = list(itertools.islice(reading.rows(), most))
    headers = []
    for k, row in enumerate(rows):
        if len(row.cells) > 1 and sum(map(looks_numeric, row.cells)) < 2:
            headings = headings_of(row, reading, rows[k + 1 : k + 2])
            if score := _score(headings):
                headers.append(((score, fit(headings, rows[k + 1 : k + 6])), k, headings))
    if not headers:
        return (0, 0), []
    if len(rows) == most:
        rows = list(reading.rows())
    best = max(headers, key=lambda header: header[0])
    # A header that lacks a column is kept if it is the best, for the error to say what is missing.
    headers = [header for header in headers if header[0][0] > 10] or [best]
    tables: list[Table] = []
    stops = [k for _, k, _ in headers[1:]] + [len(rows)]
    for (_, start, headings), stop in zip(headers, stops, strict=True):
        table = Table(
            document.source_of(reading),
            reading.separator,
            rows[start].number,
            headings,
            [row for row in rows[start + 1 : stop] if not is_ruled(row)],
            document.options,
            _title(rows[:start], reading),
            reading.sheet,
        )
        require_closed_quotes(table, rows[start])
        tables.append(_up_to_its_end(with_units(table), has_sequel=stop < len(rows)))
    return best[0], tables


def _title(above: list[Row], reading: Reading) -> str:
    """Return the nearest line that names a section or a signal, or else the text above."""
    lines = [" ".join(map(text_of, row.cells)).strip() for row in above[-3:] if not is_ruled(row)]
    named = [line for line in lines if re.match(r"\[|signal|channel|detector", line, re.IGNORECASE)]
    is_text = lines and sum(map(looks_numeric, above[-1].cells)) < 2
    title = named[-1].strip("[]") if named else lines[-1] if is_text else ""
    return ", ".join(filter(None, [reading.sheet, title]))


def _up_to_its_end(table: Table, has_sequel: bool) -> Table:
    """Leave out, with a note, the comments and totals, and what follows the table.

    It ends at a [section], or at a line of text after a total or a gap; but not while a later row
    still looks like one of its peaks, which the reader of the rows must then accept or refuse.
    """
    rows = table.rows
    last_peak = max((k for k, row in enumerate(rows) if _looks_like_peak(row, table)), default=-1)
    kept: list[Row] = []
    notes, may_end = [], False
    for k, row in enumerate(rows):
        require_closed_quotes(table, row)
        numbers = sum(map(looks_numeric, row.cells))
        may_end |= k > 0 and row.number > rows[k - 1].number + 1
        is_section = len(row.cells) == 1 and _SECTION.fullmatch(text_of(row.cells[0]))
        is_text = (
            numbers < 2
            and not looks_numeric(row.cells[0])
            and not str(row.cells[0]).startswith("#")
        )
        if is_total(row, table) or (k > last_peak and _sums_up(row, kept, table)):
            notes.append(f"row {row.number} is a total, and was left out")
            may_end = True
        elif is_comment(row):
            notes.append(f"row {row.number} is a comment, and was left out")
        elif k > last_peak and (is_section or (is_text and (may_end or has_sequel))):
            if not (has_sequel and len(rows) - k <= 3):  # those are the next table's title
                notes.append(f"the table ends before row {row.number}; what follows was left out")
            break
        elif is_text and not kept and _names_signal(row):
            notes.append(f"row {row.number} names the signal, and was left out")
        else:
            kept.append(row)
    return replace(table, rows=kept, notes=tuple(notes))


def _sums_up(row: Row, above: list[Row], table: Table) -> bool:
    """Return whether a row has no time and the sum of the areas above: an unlabelled total."""
    roles = [heading.role for heading in table.headings]
    if not {"t_nominal", "area"} <= set(roles) or row.at(roles.index("t_nominal")) != "":
        return False
    for mark in ".,":
        total, *areas = (parse(one.at(roles.index("area")), mark) or 0 for one in (row, *above))
        if len(above) > 1 and abs(total - sum(areas)) < 1e-3 * total:
            return True
    return False


def _names_signal(row: Row) -> bool:
    """Return whether a row repeats the channel's name under each heading, as in Chromeleon."""
    cells = [cell for cell in row.cells if cell != ""]
    return len(cells) > 1 and len(set(cells)) == 1 and not str(cells[0]).startswith(("#", "<"))


def _looks_like_peak(row: Row, table: Table) -> bool:
    needed = [k for k, h in enumerate(table.headings) if h.role in ("t_nominal", "area")]
    sizes = [k for k, h in enumerate(table.headings) if h.role in ("area", "amount")]
    has_numbers = any(looks_numeric(row.at(k)) for k in sizes) and all(
        looks_numeric(row.at(k)) for k in needed
    )
    return has_numbers and len(row.cells) <= len(table.headings) and not is_total(row, table)
