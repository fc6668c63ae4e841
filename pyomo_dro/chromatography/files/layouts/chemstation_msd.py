"""Agilent MSD ChemStation: rteres.txt, and the INT sections of RESULTS.CSV."""

import re
from dataclasses import replace

from pyomo_dro.chromatography.files.cells import Row
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import heading
from pyomo_dro.chromatography.files.sections import sections
from pyomo_dro.chromatography.files.table import Table

_HEADER = re.compile(r"^\s*peak\s+R\.T\.\s+first\s+max\s+last", re.MULTILINE)
_ROW = re.compile(r"\s*\d+\s+\d+[.,]\d+\s+\d+\s[^%]*?(\s+\S+){2}\s*(\s[\d.,]+%\s*){2}")
_HEADINGS = ["peak", "R.T. [min]", "height", "corr. area"]
_LAYOUT = "MSD ChemStation"


def tables(document: Document) -> list[Table] | None:
    if "R.T." in document.text and _HEADER.search(document.text):  # the first test is far quicker
        return _report(document)
    found = [
        section.table(document, header, _LAYOUT)
        for section in sections(document, r"INT .*")
        for header in section.rows
        if header.at(0) == "Header="
    ]
    return found or None


def _report(document: Document) -> list[Table]:
    found: list[Table] = []
    title, is_open = "", False
    for number, line in enumerate(document.text.split("\n"), 1):
        words = line.split()
        if re.match(r"\s*Signal\s*:", line):
            title, is_open = " ".join(words), False
        elif _HEADER.match(line) and not is_open:
            headings, is_open = list(map(heading, _HEADINGS)), True
            source, options = str(document.path), document.options
            found.append(Table(source, None, number, headings, [], options, title, layout=_LAYOUT))
        elif "Sum of corrected areas" in line:
            is_open = False
        elif is_open and line.strip("- ") and words[:2] != ["#", "min"]:
            # The type can hold spaces or touch the last scan, so count from both ends.
            if _ROW.fullmatch(line):
                found[-1].rows.append(Row(number, [*words[:2], *words[-4:-2]]))
            else:
                note = f"row {number}, {' '.join(words)!r}, is no whole peak, and was left out"
                found[-1] = replace(found[-1], notes=(*found[-1].notes, note))
    return found
