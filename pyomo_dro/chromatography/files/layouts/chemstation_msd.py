"""Agilent MSD ChemStation: rteres.txt, and the INT sections of RESULTS.CSV."""

import re
from dataclasses import replace

import numpy as np

from pyomo_dro.chromatography.files.cells import Row
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import heading
from pyomo_dro.chromatography.files.numbers import parse
from pyomo_dro.chromatography.files.sections import sections
from pyomo_dro.chromatography.files.table import Table

_HEADER = re.compile(r"^\s*peak\s+R\.T\.\s+first\s+max\s+last", re.MULTILINE)
_ROW = re.compile(r"\s*\d+\s+\d+[.,]\d+\s+\d+\s[^%]*?(\s+\S+){2}\s*(\s[\d.,]+%\s*){2}")
_HEADINGS = ["peak", "R.T. [min]", "first", "max", "last", "height", "corr. area"]
_LAYOUT = "MSD ChemStation"


def tables(document: Document) -> list[Table] | None:
    if "R.T." in document.text and _HEADER.search(document.text):  # the first test is far quicker
        return list(map(_with_spans, _report(document)))
    integrated = [
        section.table(document, header, _LAYOUT)
        for section in sections(document, r"INT .*")
        for header in section.rows
        if str(header.at(0)).casefold() == "header="
    ]
    return list(map(_with_spans, integrated)) or None


def _with_spans(table: Table) -> Table:
    """Turn each peak's first and last scan into times. Scans are evenly spaced."""
    table, keys = table.with_default_units(t_nominal="min"), [head.key for head in table.headings]
    if not table.has("rt", "first", "max", "last"):
        return table
    places = [keys.index(key) for key in ("rt", "first", "max", "last")]
    cells = [[parse(str(row.at(k)).replace(",", "."), ".") for k in places] for row in table.rows]
    time, first, apex, last = np.array(cells, dtype=float).reshape(-1, 4).T
    if len(set(apex)) < 2 or np.isnan(time + first + apex + last).any():
        return table
    spacing = float(np.ptp(time) / np.ptp(apex))
    ends = time + spacing * (np.array([first, last]) - apex)
    rows = [row._replace(cells=list(row.cells)) for row in table.rows]
    for row, (start, end) in zip(rows, ends.T.tolist(), strict=True):
        row.cells[places[1]], row.cells[places[3]] = start, end
    return replace(table, rows=rows).with_headings(_LAYOUT, first="start", last="end")


def _report(document: Document) -> list[Table]:
    reported: list[Table] = []
    title, is_open = "", False
    for number, line in enumerate(document.text.split("\n"), 1):
        words = line.split()
        if re.match(r"\s*Signal\s*:", line):
            title, is_open = " ".join(words), False
        elif _HEADER.match(line) and not is_open:
            headings, is_open = list(map(heading, _HEADINGS)), True
            source, options = str(document.path), document.options
            reported.append(
                Table(source, None, number, headings, [], options, title, layout=_LAYOUT)
            )
        elif "Sum of corrected areas" in line:
            is_open = False
        elif is_open and line.strip("- ") and words[:2] != ["#", "min"]:
            # The type can hold spaces or touch the last scan, so count from both ends.
            if _ROW.fullmatch(line):
                reported[-1].rows.append(
                    Row(number, [*words[:4], re.sub(r"\D.*", "", words[4]), *words[-4:-2]])
                )
            else:
                note = f"row {number}, {' '.join(words)!r}, is no whole peak, and was left out"
                reported[-1] = replace(reported[-1], notes=(*reported[-1].notes, note))
    return reported
