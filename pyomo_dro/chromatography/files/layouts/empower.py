"""Waters Empower's peak results."""

from pyomo_dro.chromatography.files.table import Table


def adapt(table: Table) -> Table | None:
    if not table.has("%area", "height"):
        return None
    # Its bare Width runs from the peak's start to its end, in seconds.
    is_bare = any(
        h.key == "width" and "%" not in h.unit and "tangent" not in h.unit for h in table.headings
    )
    is_only = sum(h.key == "width" for h in table.headings) == 1
    spans = {"width": "<start to end>"} if is_bare and is_only else {}
    return table.with_headings("Empower", **spans).with_default_units(t_nominal="min", span="s")
