"""Choose one of a file's peak tables. If there are several, only the user can."""

from dataclasses import replace

from pyomo_dro.chromatography.files import batches
from pyomo_dro.chromatography.files.cells import Row
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headings import text_of
from pyomo_dro.chromatography.files.layouts import peak_tables
from pyomo_dro.chromatography.files.table import Table
from pyomo_dro.chromatography.files.traces import holds_trace, trace_error
from pyomo_dro.errors import InputError

EXPECTED = (
    "expected the columns name, amount, t_min, t_nominal and t_max, or name, retention time, area "
    "and width; for elution curves use --run"
)


def has_peak_table(document: Document) -> bool:
    return any(table.rows and _heads_peaks(table) for table in peak_tables(document))


def chosen_tables(document: Document) -> list[Table]:
    """Return one table, or one for each injection of a batch."""
    path, wanted = document.path, document.options.table
    candidates = peak_tables(document)
    candidates = [table for table in candidates if _heads_peaks(table)] or candidates
    tables = [part for table in candidates if table.rows for part in batches.side_by_side(table)]
    if tables and _heads_peaks(tables[0]):
        tables = batches.stacked(batches.by_component(document, tables))
    tables = [part for table in tables for part in _per_signal(table)]
    if not (tables and _heads_peaks(tables[0])) and holds_trace(document):
        raise InputError(f"{trace_error(str(path))} Curves of single species go to --run.")
    if not candidates:
        raise InputError(f"{path}, row 1 on: no header row was found; {EXPECTED}.")
    if not tables:
        has_total = any("total" in note for note in candidates[0].notes)
        problem = "it has only a total below it" if has_total else "no rows follow the header"
        raise candidates[0].error(candidates[0].header_row, None, f"{problem}; add the peaks")

    fitting = tables
    if wanted is not None and str(wanted).strip().isdecimal() and 0 < int(wanted) <= len(tables):
        fitting = [tables[int(wanted) - 1]]
    elif wanted is not None:  # a larger number may be a wavelength in a title
        is_small = str(wanted).strip().isdecimal() and int(wanted) < 100
        fitting = [
            t for t in tables if str(wanted).casefold() in t.title.casefold() and not is_small
        ]
    is_batch = len({table.injection for table in fitting} - {""}) == len(fitting)
    if len(fitting) == 1 or (is_batch and len({table.title for table in fitting}) == 1):
        # What holds for each injection of a batch is said once.
        said = set(fitting[0].notes)
        later = [replace(t, notes=tuple(x for x in t.notes if x not in said)) for t in fitting[1:]]
        return [fitting[0], *later]
    problem = f"has {len(tables)} peak table{'s' * (len(tables) > 1)}"
    if wanted is not None:
        problem += f", and --table {wanted} fits {len(fitting) or 'none'}"
    listed = "".join(
        f"\n  {k}: {' '.join([table.title, table.injection]).strip() or 'untitled'} "
        f"({len(table.rows)} rows)"
        for k, table in enumerate(tables, 1)
    )
    sheets = list(dict.fromkeys(table.sheet for table in tables))
    by_sheet = f" They are on the sheets {sheets}; pass one to --sheet." * (len(sheets) > 1)
    raise InputError(
        f"{path} {problem}; pass a number or a part of a title to --table.{by_sheet}{listed}"
    )


def _heads_peaks(table: Table) -> bool:
    roles = {heading.role for heading in table.headings}
    return "t_nominal" in roles and bool(roles & {"amount", "area"})


def _per_signal(table: Table) -> list[Table]:
    """Split a table that has a column of signals, and so holds each peak once per signal."""
    for k, heading in enumerate(table.headings):
        # A report prints it on the first row only.
        signals = [text_of(row.at(k)) for row in table.rows]
        for n in range(1, len(signals)):
            signals[n] = signals[n] or signals[n - 1]
        if heading.role == "signal" and len(set(signals)) > 1 and signals[0]:
            rows: dict[str, list[Row]] = {}
            for signal, row in zip(signals, table.rows, strict=True):
                rows.setdefault(signal, []).append(row)
            return [replace(table, title=signal, rows=part) for signal, part in rows.items()]
    return [table]
