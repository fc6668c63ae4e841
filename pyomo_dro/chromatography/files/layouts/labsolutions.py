"""Shimadzu LabSolutions' ASCII export: a [Peak Table] section per detector and channel.

Each [Header] begins an injection, and a [Chromatogram] section holds a channel's trace.
"""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.numbers import looks_numeric, parse
from pyomo_dro.chromatography.files.sections import Section, sections
from pyomo_dro.chromatography.files.table import RawTrace, Table

_PEAKS, _TRACE = r"(\w+ )?Peak Table ?(\(.*\))?", r"(\w+ )*Chromatogram ?(\(.*\))?"


def tables(document: Document) -> list[Table] | None:
    parts = sections(document, f"(Header|{_PEAKS}|{_TRACE})", needs=_PEAKS)
    peaks = [part for part in parts if re.fullmatch(_PEAKS, part.title)]
    if not any(row.at(0) in ("# of Peaks", "Peak#") for section in peaks for row in section.rows):
        return None
    injections: list[list[Section]] = []
    for part in parts:
        if part.title == "Header" or not injections:
            injections.append([])
        injections[-1].append(part)
    found = []
    for number, own in enumerate(injections, 1):
        for section in (part for part in own if re.fullmatch(_PEAKS, part.title)):
            if (table := _table(document, section)) is not None:
                name = f"injection {number}" * (len(injections) > 1)
                trace = partial(_trace, document, own, _channel(section.title))
                found.append(replace(table, injection=name, trace=trace))
    return found


def trace(document: Document) -> RawTrace | None:
    return _trace(document, sections(document, _TRACE), "")


def _table(document: Document, section: Section) -> Table | None:
    header = next((row for row in section.rows if row.at(0) == "Peak#"), None)
    counts = [parse(row.at(1), ".") for row in section.rows if row.at(0) == "# of Peaks"]
    if header is None:
        return None
    table = section.table(document, header, "LabSolutions").with_default_units(t_nominal="min")
    if counts and counts[0] != len(table.rows):
        note = f"it says that it has {counts[0] or 0:g} peaks, and has {len(table.rows)} rows"
        return replace(table, notes=(note,))
    return table


def _channel(title: str) -> str:
    """'Detector A' and 'Detector A-Ch1' are the same."""
    return re.sub(r"^[^(]*\(?|\)$", "", title).removesuffix("-Ch1")


def _trace(document: Document, parts: list[Section], channel: str) -> RawTrace | None:
    traces = [part for part in parts if re.fullmatch(_TRACE, part.title)]
    own = [part for part in traces if _channel(part.title) == channel or not channel]
    for header in own[0].rows[:30] if len(own) == 1 else ():
        if str(header.at(0)).startswith(("R.Time", "Ret.Time")):
            table = own[0].table(document, header, "LabSolutions")
            table = replace(table, rows=[row for row in table.rows if looks_numeric(row.at(0))])
            times, signal = np.array(table.columns([0, 1]))
            return RawTrace(times, signal, table.headings[0].measure or ("time", 60.0))
    return None
