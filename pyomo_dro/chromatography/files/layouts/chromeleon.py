"""Thermo Chromeleon's integration table. An unknown value is n.a., and units have their own row."""

from dataclasses import replace

from pyomo_dro.chromatography.files.table import Table


def adapt(table: Table) -> Table | None:
    if not (table.has("no", "relativearea") or table.has("no", "relarea")):
        return None
    # Unless it says AIA, its asymmetry is the pharmacopoeias' factor, which is taken at 5 %.
    headings = [
        h.with_unit("ep") if h.role == "asymmetry" and not h.unit else h for h in table.headings
    ]
    return replace(table, headings=headings, layout="Chromeleon")
