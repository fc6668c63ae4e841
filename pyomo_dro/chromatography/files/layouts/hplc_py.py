"""The table of fitted peaks that hplc-py writes (Chure and Cremer).

Each peak is a skew-normal law, and `retention_time` is its location, not its apex.
"""

from pyomo_dro.chromatography.files.table import Table


def adapt(table: Table) -> Table | None:
    if not table.has("retentiontime", "scale", "skew"):
        return None
    return table.with_headings("hplc-py", scale="<skew scale>", skew="<skew>")
