"""A run as a table with a row per tube, and a column per species."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_dro.chromatography.collector import TubeTable, tube_label
from pyomo_dro.chromatography.files.amounts import unit_factors
from pyomo_dro.chromatography.files.curve_tables import (
    is_axis,
    is_volume,
    species_names,
    table_of_run,
)
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.headed import is_total
from pyomo_dro.chromatography.files.headings import Heading, text_of
from pyomo_dro.chromatography.files.numbers import looks_numeric
from pyomo_dro.chromatography.files.replicates import name_key
from pyomo_dro.chromatography.files.table import Table, is_unknown, require_whole_rows
from pyomo_dro.common.arrays import Floats

_TUBE = re.compile(r"(tube|fraction|frac|vial|well)s?(no|nr|number|id)?")
_TOTAL = re.compile(r"(total|sum)(protein|amount|mass)?(conc|concentration)?")
_SIZE = re.compile(r"(tube|fraction|frac|vial|well|collected)(volume|vol|size)")
_CONCENTRATION = re.compile(r"/|^[m\u03bcun]?m$|^m?au$")
_AMOUNT = re.compile(r"[m\u03bcunk]?(g|mol)|%")
_ROUNDING = 0.01  # of a tube's total; shares may miss it by this much


class Tubes(NamedTuple):
    table: TubeTable
    amounts: dict[str, Floats]  # per species and tube
    measure: tuple[str, float] | None


def tubes_of(document: Document, size: float | None) -> Tubes | None:
    """Return a file's table of tubes, or None.

    `size` is that of a tube, if the table only numbers them.
    """
    table = table_of_run(document, _heads_tubes)
    if table is None:
        return None
    for row in (row for row in table.rows if is_total(row, replace(table, headings=[]))):
        table.note(f"row {row.number} is a total, and was left out")
        table = replace(table, rows=[kept for kept in table.rows if kept is not row])
    require_whole_rows(table)
    headings = table.headings
    label = next((k for k, head in enumerate(headings) if _TUBE.fullmatch(head.key)), None)
    labels = (
        [str(tube_label(text_of(row.at(label)))) for row in table.rows] if label is not None else []
    )
    volume = _volume_column(table, labels)
    if volume is None and not _heads_tubes(headings, with_volume=False):
        return None
    edges, measure = _edges(table, _positions(labels, len(table.rows)), size, volume)
    places = [
        k
        for k, head in enumerate(headings)
        if k not in (label, volume)
        and head.text
        and head.role not in ("start", "end")
        and not is_axis(head)
    ]
    for k in list(places):
        if not any(looks_numeric(row.at(k)) for row in table.rows):
            table.note(f"column {k + 1} ({headings[k].text}) holds no number; left out")
            places.remove(k)
        elif rows := [
            row.number for row in table.rows if row.at(k) != "" and is_unknown(row.at(k))
        ]:
            table.note(f"{headings[k].text!r} has no number in rows {rows}, and counts as 0 there")
    if not labels or "" in labels:
        labels = [str(k) for k in range(1, len(table.rows) + 1)]
    tubes = TubeTable(tuple(edges.tolist()), tuple(map(tube_label, labels)))
    sizes = np.diff(edges) if volume is None else np.array(table.columns([volume])[0])
    if volume is not None:
        _check_volumes(table, volume, sizes, places)
    return Tubes(tubes, _amounts(table, places, sizes), measure)


def _heads_tubes(headings: list[Heading], with_volume: bool = True) -> bool:
    """Return whether these headings are those of a table of tubes.

    Tubes beside an axis are curves, unless the cells are amounts or the volumes the tubes'.
    """
    if {"start", "end"} <= {head.role for head in headings}:
        return True
    has_amounts = any(
        _AMOUNT.fullmatch(head.unit) or _TOTAL.fullmatch(head.key) for head in headings
    )
    has_tubes = any(_TUBE.fullmatch(head.key) for head in headings)
    has_volume = with_volume and any(
        is_volume(head) or _SIZE.fullmatch(head.key) for head in headings
    )
    return has_tubes and (has_amounts or has_volume or not any(map(is_axis, headings)))


def _volume_column(table: Table, labels: list[str]) -> int | None:
    """Return the column of each tube's own volume.

    One that rises in even steps is the volume eluted.
    """
    headings = table.headings
    named = next((k for k, head in enumerate(headings) if _SIZE.fullmatch(head.key)), None)
    column = next((k for k, head in enumerate(headings) if is_volume(head)), None)
    if named is not None or column is None:
        return named
    if {"start", "end"} <= {head.role for head in headings}:
        return column
    steps = np.diff(table.columns([column])[0])
    if not (steps > 0).all():
        return column
    is_alone = sum(map(is_axis, headings)) == 1 and len(set(labels)) == len(labels)
    if is_alone and not np.allclose(steps, steps[:1], rtol=0.02):
        problem = "it may be each tube's volume or the volume eluted; head it Tube volume, or End"
        raise table.error(table.header_row, column, problem)
    return None


def _check_volumes(table: Table, volume: int, sizes: Floats, places: list[int]) -> None:
    for row in np.flatnonzero(sizes <= 0):
        raise table.error(table.rows[row].number, volume, "a tube's volume must be above 0")
    ignored = set(map(name_key, table.options.ignore))
    for k in places if np.ptp(sizes) else ():
        one = table.headings[k]
        if not (
            one.unit or "%" in one.text or _is_concentration(one) or name_key(one.text) in ignored
        ):
            problem = "it may hold amounts or concentrations; add its unit, as (mg) or (mg/mL)"
            raise table.error(table.header_row, k, problem)


def _is_concentration(column: Heading) -> bool:
    return bool(_CONCENTRATION.search(column.unit)) or "conc" in column.key


def _positions(labels: list[str], count: int) -> list[int]:
    """Return each tube's place in the series.

    Labels with one rising number place their tubes. Others, such as 1.A.4, follow each other.
    """
    numbers = [int(digits[0]) for x in labels if len(digits := re.findall(r"\d+", x)) == 1]
    is_alike = len({re.sub(r"\d+", "", label) for label in labels}) == 1
    rises = len(numbers) == count and is_alike and (np.diff(numbers) > 0).all()
    return numbers if rises else list(range(1, count + 1))


def _edges(
    table: Table, numbers: list[int], size: float | None, volume: int | None
) -> tuple[Floats, tuple[str, float] | None]:
    roles = {
        head.role if not is_axis(head) else "axis": k
        for k, head in enumerate(table.headings)
        if k != volume
    }
    given = [roles[role] for role in ("start", "end") if role in roles]
    count = np.array(numbers, dtype=float)
    if len(given) == 2:
        starts, ends = np.array(table.columns(given))
    elif given := given or [roles[role] for role in ["axis"] if role in roles]:
        places = np.array(table.columns(given)[0])
        step = float(np.ptp(places) / (np.ptp(count) or 1)) or size or float(places[0])
        role = table.headings[given[0]].role
        if role not in ("start", "end") and not np.allclose(places, step * count, atol=step / 50):
            problem = "it may be each tube's start, middle or end; head it Start or End"
            raise table.error(table.header_row, given[0], problem)
        starts, ends = (places, places + step) if role == "start" else (places - step, places)
    elif volume is not None and size is None:
        ends = np.cumsum(table.columns([volume])[0]).round(10)
        return np.r_[0, ends], table.headings[volume].measure
    else:
        starts, ends = (size or 1.0) * (count - 1), (size or 1.0) * count
    gaps = np.r_[0, starts[1:] - ends[:-1]]
    for k in np.flatnonzero((ends <= starts) | (np.abs(gaps) > 0.02 * (ends - starts))):
        problem = (
            f"the tube runs from {starts[k]:g} to {ends[k]:g}, and must start where the one before "
            "it ends; list every tube in order, with zeros for an empty one"
        )
        raise table.error(table.rows[k].number, None, problem)
    return np.r_[starts, ends[-1]], table.headings[given[0]].measure if given else None


def _amounts(table: Table, places: list[int], sizes: Floats) -> dict[str, Floats]:
    """Return each species' amount in each tube.

    Per cents are shares of the total, and a concentration is multiplied by the tube's size.
    """
    decimal, headings = table.decimal_mark(places), table.headings
    columns = {
        k: np.array(
            [
                0.0 if row.at(k) != "" and is_unknown(row.at(k)) else table.number(row, k, decimal)
                for row in table.rows
            ]
        )
        * (
            sizes
            if _is_concentration(headings[k]) and "%" not in headings[k].text + headings[k].unit
            else 1
        )
        for k in places
    }
    total = next((k for k in places if _TOTAL.fullmatch(headings[k].key)), None)
    species = [k for k in places if k != total]
    names = dict(zip(species, species_names([headings[k].text for k in species]), strict=True))
    ignored = set(map(name_key, table.options.ignore))
    kept = [k for k in species if not {name_key(names[k]), name_key(headings[k].text)} & ignored]
    if not kept or len({name_key(names[k]) for k in species}) < len(species):
        raise table.error(table.header_row, None, "each species needs one column, with its name")
    shares = [k for k in kept if "%" in headings[k].text + headings[k].unit]
    if shares and total is None:
        problem = "a share needs each tube's amount; add a column headed Total"
        raise table.error(table.header_row, shares[0], problem)
    plain = [k for k in (total, *kept) if k is not None and k not in shares]
    named = [k for k in plain if headings[k].unit]
    if (factors := unit_factors([headings[k].unit for k in named] or [""])) is None:
        problem = "its units cannot be converted; give all in one, or pass a column to --ignore"
        raise table.error(table.header_row, None, problem)
    columns.update({k: columns[k] * factor for k, factor in zip(named, factors, strict=False)})
    for k in plain + shares:
        for row in np.flatnonzero(columns[k] < 0):
            raise table.error(table.rows[row].number, k, "an amount must be 0 or more")
    columns.update({k: columns[k] / 100 * columns[total] for k in shares if total is not None})
    amounts = {names[k]: columns[k] for k in species}
    if total is not None:
        rest = columns[total] - sum(columns[k] for k in kept)
        for row in np.flatnonzero(rest < -5 * _ROUNDING * columns[total].max()):
            raise table.error(table.rows[row].number, total, "the species add up to more than it")
        if len(kept) == len(species) and rest.max() > _ROUNDING / 4 * columns[total].max():
            table.note("the species add up to less than the total; the rest counts as 'rest'")
            amounts["rest"] = rest.clip(0)
    return amounts
