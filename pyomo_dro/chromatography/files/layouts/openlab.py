"""Agilent OpenLab CDS's injection results, and ChemStation's tables once they have one header."""

from pyomo_dro.chromatography.files.table import Table


def adapt(table: Table) -> Table | None:
    if not (table.has("type", "rt") or table.has("type", "rettime")):
        return None
    # Its Width may run from start to end, which the check against area over height finds out.
    # Its symmetry is the front over the back, and so under 1 for a peak that tails.
    return table.with_headings("OpenLab", symm="<front over back>", symmetry="<front over back>")
