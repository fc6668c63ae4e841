"""Cytiva UNICORN's peak table, which is mostly in mL."""

from pyomo_dro.chromatography.files.table import Table


def adapt(table: Table) -> Table | None:
    if not table.has("retention", "widthathalfheight"):
        return None
    # Beside the width at half height, its bare Width runs from the peak's start to its end.
    return table.with_headings("UNICORN", width="<start to end>")
