"""One file per vendor's layout. Each is told from the file's content, never from its name.

A layout has `tables(document)`, which gives None for a file that is not its own. Or, if its tables
stand under one row of headings like any other, `adapt(table)`, which says what its columns mean.
"""

from pyomo_dro.chromatography.files.document import NETCDF_MARKS, Document
from pyomo_dro.chromatography.files.headed import headed_tables
from pyomo_dro.chromatography.files.layouts import (
    andi,
    chemstation_csv,
    chemstation_msd,
    chemstation_report,
    chromeleon,
    empower,
    hplc_py,
    labsolutions,
    openlab,
    unicorn,
)
from pyomo_dro.chromatography.files.table import Channel, Table

_OWN_STRUCTURE = (andi, chemstation_report, chemstation_msd, chemstation_csv, labsolutions, openlab)
_UNDER_HEADINGS = (hplc_py, chromeleon, empower, unicorn, openlab)


def peak_tables(document: Document) -> list[Table]:
    for layout in _OWN_STRUCTURE:
        if (tables := layout.tables(document)) is not None:
            return tables
    return list(map(_adapted, headed_tables(document)))


def vendor_channels(document: Document) -> list[Channel] | None:
    """Return the traces of a file that is in a vendor's own layout."""
    return (
        andi.channels(document)
        if document.data.startswith(NETCDF_MARKS)
        else labsolutions.channels(document) or None
    )


def _adapted(table: Table) -> Table:
    return next(filter(None, (layout.adapt(table) for layout in _UNDER_HEADINGS)), table)
