"""Shimadzu LabSolutions' ASCII export: a [Peak Table] section per detector and channel.

Each [Header] begins an injection, and a [Chromatogram] section holds a channel's trace. A file
with no peak table may have [Compound Results], which list only the peaks that were identified.
"""

import re
from dataclasses import replace
from functools import partial

from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.numbers import looks_numeric, parse
from pyomo_dro.chromatography.files.sections import Section, sections
from pyomo_dro.chromatography.files.table import Channel, RawTrace, Table

_PEAKS, _TRACE = r"(\w+ )?Peak Table ?(\(.*\))?", r"(\w+ )*Chromatogram ?(\(.*\))?"
_COMPOUNDS = r"Compound Results ?(\(.*\))?"
_ONLY_COMPOUNDS = (
    "compound results leave out every peak that was not identified, so a purity may be too high; "
    "tick the Peak Table in the export"
)


def tables(document: Document) -> list[Table] | None:
    listed = _tables(document, _PEAKS, "Peak#", "# of Peaks")
    if not any(table.rows for table in listed or ()) and (
        compounds := _tables(document, _COMPOUNDS, "ID#", "# of IDs")
    ):
        return [replace(one, notes=(*one.notes, _ONLY_COMPOUNDS)) for one in _with_peaks(compounds)]
    return listed


def channels(document: Document) -> list[Channel]:
    return _channels(document, sections(document, _TRACE))


def _tables(document: Document, title: str, first: str, count: str) -> list[Table] | None:
    """Return the tables in the sections of one kind.

    `first` begins the header of such a section, and `count` the row that counts its peaks.
    """
    parts = sections(document, f"(Header|{title}|{_TRACE})", needs=title)
    if not any(row.at(0) in (count, first) for part in parts for row in part.rows[:12]):
        return None
    injections: list[list[Section]] = []
    for part in parts:
        if part.title == "Header" or not injections:
            injections.append([])
        injections[-1].append(part)
    listed = []
    for number, own in enumerate(injections, 1):
        name, traces = f"injection {number}" * (len(injections) > 1), _channels(document, own)
        for section in (part for part in own if re.fullmatch(title, part.title)):
            if (table := _table(document, section, first, count)) is not None:
                channel = _detector(section.title)
                fitting = [trace for trace in traces if channel in ("", _detector(trace.name))]
                trace = fitting[0] if len(fitting) == 1 else None
                listed.append(replace(table, injection=name, trace=trace))
    return listed


def _table(document: Document, section: Section, first: str, count: str) -> Table | None:
    header = next((row for row in section.rows if row.at(0) == first), None)
    counts = [parse(row.at(1), ".") for row in section.rows if row.at(0) == count]
    if header is None:
        return None
    table = section.table(document, header, "LabSolutions").with_default_units(t_nominal="min")
    if counts and counts[0] != len(table.rows):
        note = f"it says that it has {counts[0] or 0:g} peaks, and has {len(table.rows)} rows"
        return replace(table, notes=(note,))
    return table


def _with_peaks(tables: list[Table]) -> list[Table]:
    """Leave out what has no peaks.

    A batch lists every compound for every injection, also for a blank.
    """

    def has_peak(table: Table) -> bool:
        areas = [k for k, head in enumerate(table.headings) if head.role == "area"]
        return any(re.search("[1-9]", str(row.at(k))) for row in table.rows for k in areas)

    kept = [table for table in tables if has_peak(table)] or tables
    blank = ", ".join(
        table.injection for table in tables if table.injection and not has_peak(table)
    )
    if blank:
        kept[0] = replace(kept[0], notes=(*kept[0].notes, f"no compound was found in {blank}"))
    return kept


def _detector(title: str) -> str:
    """Return a detector's name, so that 'Detector A' and 'Detector A-Ch1' are the same."""
    return re.sub(r"^[^(]*\(?|\)$", "", title).removesuffix("-Ch1")


def _channels(document: Document, parts: list[Section]) -> list[Channel]:
    return [
        Channel(part.title, partial(_trace, part.table(document, header, "LabSolutions")))
        for part in parts
        for header in part.rows[:30]
        if re.fullmatch(_TRACE, part.title) and str(header.at(0)).startswith(("R.Time", "Ret.Time"))
    ]


def _trace(table: Table) -> RawTrace:
    table = replace(table, rows=[row for row in table.rows if looks_numeric(row.at(0))])
    times, signal = table.readings(0, 1)
    return RawTrace(times, signal, table.headings[0].measure or ("time", 60.0))
