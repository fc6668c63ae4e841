"""Agilent ChemStation's Report.TXT: columns of fixed widths, which a ruler marks."""

import itertools
import re
from dataclasses import replace

from pyomo_dro.chromatography.files.cells import Row, row_of
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import Heading, heading
from pyomo_dro.chromatography.files.table import Table
from pyomo_dro.errors import InputError

_RULER = re.compile(r"^ *-+(\|-+){2,}\|? *$", re.MULTILINE)
_SIGNAL = re.compile(r"\s*Signal\s*\d*\s*:")
_DECIMAL = re.compile(r"(?<!\S)\d+[.,]\d+(?!\S)")
_END = re.compile(r"\s*(Totals?\b|={5}|\*{3})")
_PAGE_FRAME = re.compile(r"\s*(Data File|Sample Name)|.*Page +\d+ +of")


def tables(document: Document) -> list[Table] | None:
    if not ("-|-" in document.text and _RULER.search(document.text)):  # the first is far quicker
        return None
    lines = document.text.split("\n")
    rulers = [k for k, line in enumerate(lines) if _RULER.fullmatch(line)]
    reported: list[Table] = []
    others: list[str] = []
    title, is_open = "", False
    for before, ruler, after in zip(
        [0, *rulers], rulers, [*rulers[1:], len(lines) + 2], strict=False
    ):
        signals = [line.strip() for line in lines[before:ruler] if _SIGNAL.match(line)]
        # A value that is too wide for its column takes the place of the bar on its left.
        cuts = [0, *(bar.start() for bar in re.finditer(r"\|(?=-)", lines[ruler]))]
        headings = _headings(lines[max(ruler - 2, 0) : ruler], cuts)
        rows, notes, has_ended = _rows(lines[: after - 2], ruler + 1, cuts)
        for row in rows:
            if len(_DECIMAL.findall(str(row.cells[-1]))) > 2:
                raise InputError(
                    f"{document.path}, row {row.number}: its last cell, {row.cells[-1]!r}, holds "
                    "another peak; give each peak a line of its own."
                )
        if (
            is_open and not signals and headings == reported[-1].headings
        ):  # it goes on, on a new page
            reported[-1] = replace(
                reported[-1], rows=reported[-1].rows + rows, notes=reported[-1].notes + notes
            )
        elif {"t_nominal", "area"} <= {head.role for head in headings}:
            title = signals[-1] if signals else title
            source, options = str(document.path), document.options
            reported.append(Table(source, None, ruler, headings, rows, options, title, notes=notes))
        else:  # a summary of compounds or groups
            has_ended = True
            others += [
                f"the table at row {ruler} lists no times and areas, and was left out"
            ] * bool(rows)
        is_open = not has_ended
    reported = [replace(table, notes=(*table.notes, *others)) for table in reported]
    # Its Symm. is the front over the back, and so under 1 for a peak that tails.
    return [
        table.with_headings("ChemStation report", symm="<front over back>") for table in reported
    ] or None


def _headings(lines: list[str], cuts: list[int]) -> list[Heading]:
    """Return the headings. Each word belongs to the column that holds its middle."""
    words: list[list[str]] = [[] for _ in cuts]
    for word in itertools.chain(
        *(re.finditer(r"\S+", line) for line in lines if not _SIGNAL.match(line))
    ):
        words[sum(cut <= (word.start() + word.end() - 1) / 2 for cut in cuts) - 1].append(word[0])
    return [heading(" ".join(column)) for column in words]


def _rows(lines: list[str], first: int, cuts: list[int]) -> tuple[list[Row], tuple[str, ...], bool]:
    rows: list[Row] = []
    notes: list[str] = []
    for number, line in enumerate(lines[first:], first + 1):
        if _END.match(line) or _SIGNAL.match(line):
            return rows, tuple(notes), True
        cells = [line[start:end] for start, end in itertools.pairwise([*cuts, None])]
        if len(re.findall(r"(?<!\S)-?\d[\d.,e+-]*(?!\S)", line)) >= 2 and not _PAGE_FRAME.match(
            line
        ):
            rows += row_of(number, cells)
        elif line.strip() and not _PAGE_FRAME.match(line):
            notes.append(f"row {number}, {' '.join(line.split())!r}, is no peak, and was left out")
    return rows, tuple(notes), False
