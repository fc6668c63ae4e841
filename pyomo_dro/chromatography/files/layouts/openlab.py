"""Agilent OpenLab CDS's injection results, and ChemStation's tables once they have one header.

Its text report draws a box around each cell, and a long cell runs on in the next line.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from pyomo_dro.chromatography.files.cells import Reading, Row, row_of
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headed import headed_tables
from pyomo_dro.chromatography.files.numbers import looks_numeric
from pyomo_dro.chromatography.files.table import Table

_WALL = "\u2502"


def tables(document: Document) -> list[Table] | None:
    if _WALL not in document.text:
        return None
    reading = Reading(_WALL, None, lambda: _boxed_rows(document.text))
    boxed = headed_tables(replace(document, readings=[reading]))
    return [adapt(table) or table for table in boxed]


def _boxed_rows(text: str) -> Iterator[Row]:
    for is_text, run in itertools.groupby(enumerate(text.split("\n"), 1), lambda x: _WALL in x[1]):
        if is_text:
            numbers, lines = zip(*run, strict=True)
            boxes = itertools.zip_longest(
                *(line.split(_WALL)[1:-1] for line in lines), fillvalue=""
            )
            yield from row_of(numbers[0], [_joined(parts) for parts in boxes])


def _joined(parts: tuple[str, ...]) -> str:
    """Join the pieces of a cell that runs over several lines.

    A number is cut anywhere. A word is cut only where it fills its box.
    """
    tight = "".join(part.strip() for part in parts)
    return tight if looks_numeric(tight) else "".join(parts)


def adapt(table: Table) -> Table | None:
    if not (table.has("type", "rt") or table.has("type", "rettime")):
        return None
    # Its Width may run from start to end, which the check against area over height finds out.
    # Its symmetry is the front over the back, and so under 1 for a peak that tails.
    return table.with_headings("OpenLab", symm="<front over back>", symmetry="<front over back>")
