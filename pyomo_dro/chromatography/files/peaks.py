"""Read a peak table."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pyomo_dro.chromatography import Species
from pyomo_dro.chromatography.files.cells import FileOptions, Row
from pyomo_dro.chromatography.files.headings import Heading, text_of
from pyomo_dro.chromatography.files.numbers import looks_numeric
from pyomo_dro.chromatography.files.table import Table, find_table
from pyomo_dro.errors import InputError

_EXPECTED = (
    "expected the columns name, amount, t_min, t_nominal and t_max, or name, retention time, area "
    "and width; for elution curves use --run"
)
_SPREADS = ("plates", "sigma", "width")
_TIMES = ("t_min", "t_nominal", "t_max")


class Drift(NamedTuple):
    """How far a retention time can move each way: a time, or a share of it."""

    size: float
    relative: bool


def read_peaks(
    path: Path, plates: float | None, drift: Drift | None, options: FileOptions
) -> list[Species]:
    table = find_table(path, options, _score, _EXPECTED)
    where = _locate(table, plates, drift)
    table = _without_totals(table, where)
    names = _names(table, where["name"])
    roles = [role for role in where if role != "name"]
    values = dict(zip(roles, table.columns([where[role] for role in roles]), strict=True))
    scales = {role: _time_scale(table, where, role) for role in roles}
    species = []
    for k, (row, name) in enumerate(zip(table.rows, names, strict=True)):
        peak = {role: values[role][k] * scales[role] for role in roles}
        for role, value in peak.items():
            if value < 0 or (value == 0 and role != "amount"):
                raise table.error(row.number, where[role], f"{values[role][k]:g} must be above 0")
        nominal = peak["t_nominal"]
        if drift is not None:
            shift = drift.size * (nominal if drift.relative else 1)
            peak.update(t_min=nominal - shift, t_max=nominal + shift)
            if shift >= nominal:
                problem = f"--drift {shift:g} reaches back past time 0; for a share write 2%"
                raise table.error(row.number, where["t_nominal"], problem)
        times = [peak[role] for role in _TIMES]
        if times != sorted(times):
            column = where["t_min" if times[0] > nominal else "t_max"]
            raise table.error(row.number, column, f"t_min, t_nominal, t_max = {times} must rise")
        try:
            count = plates or _plates(table, where, peak)
            species.append(Species.gaussian(name, peak["amount"], times, count))
        except (InputError, OverflowError) as error:
            raise table.error(row.number, None, str(error).rstrip(".")) from None
    return species


def _score(headings: list[Heading]) -> int:
    roles = {heading.role for heading in headings} - {None}
    return len(roles) if len(roles) >= 2 else 0


def _locate(table: Table, plates: float | None, drift: Drift | None) -> dict[str, int]:
    """The column of each role that is needed."""
    present = {heading.role for heading in table.headings}

    def missing(what: str, mend: str) -> InputError:
        found = ", ".join(repr(heading.text) for heading in table.headings)
        return table.error(table.header_row, None, f"no column {what} among {found}; {mend}")

    needed = ["name", "amount", "t_nominal"]
    if drift is None:
        needed += ["t_min", "t_max"]
    elif {"t_min", "t_max"} <= present:
        problem = "the columns t_min and t_max already give the drift; leave out --drift"
        raise table.error(table.header_row, None, problem)
    spread = next((role for role in _SPREADS if role in present), None)
    for role in needed:
        if role not in present:
            mend = "add it, or pass --drift 0.05 or --drift 2%" if role in needed[3:] else _EXPECTED
            raise missing(role, mend)
    if plates is None and spread is None:
        raise missing("plates, sigma or width", "add one, or pass --plates")
    if spread is not None and plates is None:
        needed.append(spread)
    elif spread is not None:
        table.options.notify(f"{table.source}: --plates is used, and the {spread} column is not.")
    return {role: _column(table, role) for role in needed}


def _column(table: Table, role: str) -> int:
    ranked = sorted((h.rank, k) for k, h in enumerate(table.headings) if h.role == role)
    # Instruments print a column such as Amount even when it has nothing in it.
    ranked = [e for e in ranked if any(row.at(e[1]) != "" for row in table.rows)] or ranked
    if len(ranked) > 1:
        first, second = (table.headings[k].text for _, k in ranked[:2])
        if ranked[0][0] == ranked[1][0]:
            problem = (
                f"it gives the {role}, as column {ranked[0][1] + 1} ({first}) does; delete one"
            )
            raise table.error(table.header_row, ranked[1][1], problem)
        table.options.notify(f"{table.source}: the {role} is taken from {first!r}, not {second!r}.")
    return ranked[0][1]


def _without_totals(table: Table, where: dict[str, int]) -> Table:
    def is_total(row: Row) -> bool:
        has_time = looks_numeric(row.at(where["t_nominal"]))
        labels = [row.at(where["name"])] if has_time else row.cells
        return any(re.fullmatch(r"(totals?|sum)\s*:?", text_of(c).casefold()) for c in labels)

    for row in filter(is_total, table.rows):
        table.options.notify(f"{table.source}: row {row.number} is a total, and was left out.")
    rows = [row for row in table.rows if not is_total(row)]
    if not rows:
        raise table.error(table.header_row, None, "it has only a total below it; add the peaks")
    return replace(table, rows=rows)


def _names(table: Table, column: int) -> list[str]:
    first_row: dict[str, int] = {}
    for row in table.rows:
        name = text_of(row.at(column))
        if not name:
            raise table.error(row.number, column, "the name is missing; name every peak")
        if name in first_row:
            problem = f"the name {name!r} is also in row {first_row[name]}; rename or delete one"
            raise table.error(row.number, column, problem)
        first_row[name] = row.number
    return list(first_row)


def _time_scale(table: Table, where: dict[str, int], role: str) -> float:
    """What brings a column into the unit of the nominal retention time."""
    own, nominal = (table.headings[where[r]].seconds for r in (role, "t_nominal"))
    if role in ("amount", "plates") or own is None:
        return 1.0
    if nominal is None and own != 60:
        problem = "it names a unit, and the retention time does not; give that one too, as in [min]"
        others = {table.headings[k].seconds for r, k in where.items() if r in _TIMES} - {None}
        if others != {own}:
            raise table.error(table.header_row, where[role], problem)
    return own / (nominal or own)


def _plates(table: Table, where: dict[str, int], peak: dict[str, float]) -> float:
    """A peak widens with its retention time, so a width is turned into a plate count."""
    if "plates" in peak:
        return peak["plates"]
    sigma = peak.get("sigma") or peak["width"] / _sigmas_across(table.headings[where["width"]])
    return (peak["t_nominal"] / sigma) ** 2


def _sigmas_across(width: Heading) -> float:
    if re.search("base|tangent|^wb", width.key + width.unit):
        return 4.0
    percent = re.search(r"(?<![\d.,])([1-9]\d?(?:[.,]\d+)?)\s?%", width.unit)
    height = float(percent[1].replace(",", ".")) / 100 if percent else 0.5
    return 2 * math.sqrt(-2 * math.log(height))
