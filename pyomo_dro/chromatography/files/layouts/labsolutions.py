"""Shimadzu LabSolutions' ASCII export: a [Peak Table] section per detector and channel."""

from dataclasses import replace

from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.numbers import parse
from pyomo_dro.chromatography.files.sections import sections
from pyomo_dro.chromatography.files.table import Table


def tables(document: Document) -> list[Table] | None:
    found = []
    parts = sections(document, r"(\w+ )?Peak Table ?(\(.*\))?")
    if not any(row.at(0) in ("# of Peaks", "Peak#") for section in parts for row in section.rows):
        return None
    for section in parts:
        header = next((row for row in section.rows if row.at(0) == "Peak#"), None)
        counts = [parse(row.at(1), ".") for row in section.rows if row.at(0) == "# of Peaks"]
        if header is not None:
            found.append(table := section.table(document, header, "LabSolutions"))
            if counts and counts[0] != len(table.rows):
                note = (
                    f"it says that it has {counts[0] or 0:g} peaks, and has {len(table.rows)} rows"
                )
                found[-1] = replace(table, notes=(note,))
    return found
