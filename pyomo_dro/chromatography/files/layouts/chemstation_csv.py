"""Agilent ChemStation's REPORT01.CSV, which has no header. The column of types tells its kind."""

import re

from pyomo_dro.chromatography.files.cells import Row
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import heading
from pyomo_dro.chromatography.files.numbers import looks_numeric
from pyomo_dro.chromatography.files.table import Table

_TYPE = re.compile(r"[BVPMHFTS]{2}[A-Z+ ]{0,4}")
_HEADINGS = {  # by the place of the type
    2: ["Peak", "RetTime [min]", "Type", "Width [min]", "Area", "Height", "Area %", "Name"],
    1: ["RetTime [min]", "Type", "Area", "Amt/Area", "Amount", "Grp", "Name"],
}


def tables(document: Document) -> list[Table] | None:
    for reading in document.readings:
        first = next(reading.rows(), None)
        for place, texts in (
            _HEADINGS.items() if first and reading.separator not in (" ", "  ") else ()
        ):
            if (
                first
                and _is_peak(first, place)
                and len(texts) - 2 <= len(first.cells) <= len(texts)
            ):
                rows = list(reading.rows())
                if place == 2 and any(
                    row.at(6) != "" and not looks_numeric(row.at(6)) for row in rows
                ):
                    texts = [*texts[:5], "Area %", "Name"]  # with compounds, names replace heights
                source, headings = document.source_of(reading), list(map(heading, texts))
                layout = "ChemStation REPORT01.CSV"
                return [
                    Table(
                        source,
                        reading.separator,
                        0,
                        headings,
                        rows,
                        document.options,
                        layout=layout,
                    )
                ]
    return None


def _is_peak(row: Row, place: int) -> bool:
    numbers = [row.at(k) for k in range(place + 4) if k != place]
    return bool(_TYPE.fullmatch(str(row.at(place)))) and all(map(looks_numeric, numbers))
