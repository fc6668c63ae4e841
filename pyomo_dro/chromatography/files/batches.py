"""Tables that together hold several injections of one mixture."""

import re
from collections import Counter
from dataclasses import replace

from pyomo_dro.chromatography.files.cells import Row
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import heading, text_of
from pyomo_dro.chromatography.files.numbers import parse
from pyomo_dro.chromatography.files.table import Table

_NAMES_INJECTION = re.compile(r"\W*(sample|inj|run|replicate|vial|data file)", re.IGNORECASE)


def side_by_side(table: Table) -> list[Table]:
    """Return a table per injection, if each has its own columns.

    Those that come once are shared.
    """
    keys = [(head.key, head.unit) for head in table.headings]
    counts = Counter(keys)
    repeats = {one.role: counts[key] for one, key in zip(table.headings, keys, strict=True)}
    count = repeats.get("t_nominal", 1)
    if count < 2 or count not in (repeats.get("area"), repeats.get("amount")):
        return [table]
    tables = []
    for number in range(count):
        own = [
            k
            for k, key in enumerate(keys)
            if counts[key] == 1 or (counts[key] == count and keys[:k].count(key) == number)
        ]
        rows = [row._replace(cells=[row.at(k) for k in own]) for row in table.rows]
        tables.append(
            replace(
                table,
                headings=[table.headings[k] for k in own],
                rows=[row for row in rows if any(cell != "" for cell in row.cells)],
                title="",
                injection=f"injection {number + 1}",
            )
        )
    return tables


def stacked(tables: list[Table]) -> list[Table]:
    """Mark as injections the tables that repeat each other under a sample's name, or no title."""
    first = tables[0]
    are_alike = all((t.headings, t.sheet) == (first.headings, first.sheet) for t in tables)
    titles = {"" if _NAMES_INJECTION.match(t.title) else t.title for t in tables}
    if len(tables) < 2 or first.injection or not are_alike or len(titles) > 1:
        return tables
    if not _first_time(tables[1]) < _first_time(replace(first, rows=first.rows[-1:])):
        return tables  # it may go on from the first, as on a new page
    title = titles.pop()
    return [
        replace(
            table, title=title, injection=table.title if table.title != title else f"injection {k}"
        )
        for k, table in enumerate(tables, 1)
    ]


def by_component(document: Document, tables: list[Table]) -> list[Table]:
    """Return one table, if each of these holds one component and has a row per injection."""
    names = [_component(document, table) for table in tables]
    if None in names or any(table.headings != tables[0].headings for table in tables):
        return tables
    width = len(tables[0].headings)
    rows = [
        Row(row.number, [*(row.at(k) for k in range(width)), str(name), *row.cells[width:]])
        for table, name in zip(tables, names, strict=True)
        for row in table.rows
    ]
    note = f"each table holds one component, and those are {', '.join(map(repr, names))}"
    headings = [*tables[0].headings, heading("name")]
    return [
        replace(
            tables[0],
            source=str(document.path),
            headings=headings,
            rows=rows,
            title="",
            notes=(note,),
        )
    ]


def _component(document: Document, table: Table) -> str | None:
    """Return the component's name from above the table, as in Chromeleon, or from the sheet."""
    roles = [head.role for head in table.headings]
    if "name" in roles or "injection" not in roles:
        return None
    labels = [text_of(row.at(roles.index("injection"))) for row in table.rows]
    name = (
        table.sheet if len(document.readings) > 1 and len(set(labels)) == len(labels) > 1 else None
    )
    for reading in document.readings:
        if (reading.sheet, reading.separator) == (table.sheet, table.separator):
            for row in reading.rows():
                if (
                    row.number < table.header_row
                    and text_of(row.cells[0]).casefold() == "by component"
                ):
                    name = text_of(row.cells[-1])
    return name


def _first_time(table: Table) -> float:
    column = [head.role for head in table.headings].index("t_nominal")
    cell = table.rows[0].at(column)
    return parse(cell, "," if "," in str(cell) else ".") or 0.0
