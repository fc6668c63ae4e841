"""Files that are made of [sections]."""

import itertools
import re
from typing import NamedTuple

from pyomo_dro.chromatography.files.cells import Reading, Row
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import heading, text_of
from pyomo_dro.chromatography.files.table import Table


class Section(NamedTuple):
    title: str
    reading: Reading
    rows: list[Row]

    def table(self, document: Document, header: Row, layout: str) -> Table:
        """Return all that follows the header, to the section's end, as a table."""
        rows = [row for row in self.rows if row.number > header.number]
        headings = [heading(cell) for cell in header.cells]
        source, separator = document.source_of(self.reading), self.reading.separator
        return Table(
            source, separator, header.number, headings, rows, document.options, self.title,
            self.reading.sheet, layout,
        )  # fmt: skip


def sections(document: Document, title: str, needs: str | None = None) -> list[Section]:
    """Return the sections whose title matches, under the separator that gives the most cells.

    None are read from a text that lacks the title `needs`.
    """
    if document.text and not re.search(rf"\[{needs or title}\]", document.text):
        return []
    readings = [reading for reading in document.readings if reading.separator not in (" ", "  ")]
    candidates = [_sections(reading, title) for reading in readings]
    if document.text:
        return max(candidates, key=_widest_header, default=[])
    return list(itertools.chain(*candidates))


def _widest_header(candidates: list[Section]) -> int:
    rows = (row for section in candidates for row in section.rows[:12])
    return max(
        (sum(heading(cell).role is not None for cell in row.cells) for row in rows), default=0
    )


def _sections(reading: Reading, title: str) -> list[Section]:
    matching: list[Section] = []
    rows: list[Row] = []
    for row in reading.rows():
        if text_of(row.cells[0]).startswith("[") and text_of(row.cells[-1]).endswith("]"):
            name, rows = ",".join(map(text_of, row.cells))[1:-1], []
            if re.fullmatch(title, name):
                matching.append(Section(name, reading, rows))
        else:
            rows.append(row)
    return matching
