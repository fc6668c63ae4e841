"""The peaks of one table, injection by injection."""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Floats
from pyomo_dro.chromatography.files import widths
from pyomo_dro.chromatography.files.columns import Columns
from pyomo_dro.chromatography.files.headings import text_of
from pyomo_dro.chromatography.files.table import Table
from pyomo_dro.chromatography.shapes import Shape

_PLACEHOLDER = re.compile(r"(unknown|unk|peak)\W*\d*|\?+", re.IGNORECASE)


@dataclass(frozen=True)
class Peak:
    """What a file says of a peak. Times and the width at half height are in its own unit."""

    name: str
    is_named: bool  # if not, the name is its number, or a name that others have too
    origin: str  # the file and the row
    time: float
    amount: float
    area: float | None
    width: float | None
    tailing: float | None
    skew: float | None = None  # of a fitted skew-normal peak
    limits: tuple[float, float] | None = None  # the earliest and the latest time
    amount_range: tuple[float, float] | None = None

    def scaled(self, factor: float) -> "Peak":
        """With its times in another unit."""
        limits = self.limits and (self.limits[0] * factor, self.limits[1] * factor)
        return replace(
            self, time=self.time * factor, width=self.width and self.width * factor, limits=limits
        )


class Injection(NamedTuple):
    label: str
    peaks: list[Peak]
    measure: tuple[str, float] | None  # of its unit of time
    columns: Columns


def injections_of(table: Table) -> list[Injection]:
    columns = Columns.of(table)
    rows = columns.table.rows
    names, numbers = columns.texts("name"), columns.texts("number")
    labels = [
        name or number or f"row {row.number}"
        for name, number, row in zip(names, numbers, rows, strict=True)
    ]
    time_column = columns.best("t_nominal")
    assert time_column is not None
    for what, role in (("name", "name" if any(names) else "number"), ("time", "t_nominal")):
        if (column := columns.best(role)) is not None:
            columns.use(what, column)
    amounts = _amounts(columns, labels)
    times = _positive(columns, time_column)
    limits = _limits(columns, times)
    area = columns.best("area")
    areas = columns.optional(area)
    if (scale := columns.best("skew scale")) is not None and (
        skew := columns.best("skew")
    ) is not None:
        skews = columns.required(skew)
        shapes = [
            Shape(float(s), skew=float(a))
            for s, a in zip(_positive(columns, scale), skews, strict=True)
        ]
        times = times + [shape.scale * shape.mode for shape in shapes]
        width, tailing = np.array([(shape.width, shape.usp_tailing) for shape in shapes]).T
        columns.use("width", scale)
        columns.use("tailing", skew)
    else:
        skews, tailing = np.full(len(rows), np.nan), widths.tailings(columns, labels)
        width = widths.half_widths(columns, labels, times, tailing)

    facts = np.array([areas, width, tailing, skews]).T.tolist()
    found = []
    for label, members in _groups(columns, names).items():
        peaks = []
        for k, (name, is_named) in zip(
            members, _unique_names(table, names, numbers, members), strict=True
        ):
            area_, width_, tailing_, skew_ = (None if math.isnan(x) else x for x in facts[k])
            origin = f"{table.source}, row {rows[k].number}"
            time, amount = float(times[k]), float(amounts[k])
            peaks.append(
                Peak(
                    name, is_named, origin, time, amount, area_, width_, tailing_, skew_, limits[k]
                )
            )
        title = f"{table.source} ({label})" if label else table.source
        found.append(Injection(title, peaks, columns.heading(time_column).measure, columns))
    return found


def _positive(columns: Columns, column: int, zero: bool = False) -> Floats:
    values = columns.required(column)
    for row, value in zip(columns.table.rows, values, strict=True):
        if value < 0 or (value == 0 and not zero):
            raise columns.table.error(row.number, column, f"{value:g} must be above 0")
    return values


def _amounts(columns: Columns, labels: list[str]) -> Floats:
    """Amounts if every peak has one; else areas for all, since the two cannot be compared."""
    amount, area = columns.best("amount"), columns.best("area")
    chosen = (
        amount if area is None or (amount is not None and not columns.is_filled(area)) else area
    )
    if amount is not None and area is not None and chosen == area and columns.is_filled(amount):
        first, second = (repr(columns.heading(k).text) for k in (amount, area))
        lacking = [
            label
            for label, value in zip(labels, columns.optional(amount), strict=True)
            if not value > 0
        ]
        if lacking:
            listed = ", ".join(map(repr, lacking))
            columns.table.note(
                f"{first} has no value for {listed}, so {second} is used for all peaks"
            )
        else:
            chosen = amount
            columns.table.note(f"the amount is taken from {first}, not {second}")
    assert chosen is not None
    columns.use("amount", chosen)
    return _positive(columns, chosen, zero=True)


def _limits(columns: Columns, times: Floats) -> list[tuple[float, float] | None]:
    first, last = columns.best("t_min"), columns.best("t_max")
    if first is None or last is None:
        return [None] * len(times)
    early, late = (_positive(columns, k) * columns.time_scale(k) for k in (first, last))
    for row, *three in zip(
        columns.table.rows, early.tolist(), times.tolist(), late.tolist(), strict=True
    ):
        if three != sorted(three):
            column = first if three[0] > three[1] else last
            raise columns.table.error(
                row.number, column, f"t_min, t_nominal, t_max = {three} must rise"
            )
    columns.use("earliest time", first)
    columns.use("latest time", last)
    return list(zip(early.tolist(), late.tolist(), strict=True))


def _groups(columns: Columns, names: list[str]) -> dict[str, list[int]]:
    """The rows of each injection."""
    rows, found = columns.table.rows, columns.all("injection")
    labels = [", ".join(filter(None, (text_of(row.at(k)) for k in found))) for row in rows]
    counts = Counter(names)
    if not any(labels) and "" not in counts and len(counts) > 1 and len(set(counts.values())) == 1:
        seen: Counter[str] = Counter()  # every name comes equally often, so these are replicates
        for k, name in enumerate(names):
            seen[name] += 1
            labels[k] = f"injection {seen[name]}" * (counts[name] > 1)
    groups: dict[str, list[int]] = {}
    for k, label in enumerate(labels):
        if k and not label:  # a report prints it on the first row only
            labels[k] = labels[k - 1]
        groups.setdefault(labels[k], []).append(k)
    # A column such as Sample may just name each peak.
    if len(groups) == 1 or (len(groups) == len(rows) and max(counts.values()) == 1):
        return {"": list(range(len(rows)))}
    return groups


def _unique_names(
    table: Table, names: list[str], numbers: list[str], members: list[int]
) -> list[tuple[str, bool]]:
    """A peak with no name takes its number, and peaks of one name are numbered."""
    own = Counter(names[k] for k in members)
    taken = {name for name, count in own.items() if count == 1}
    found = []
    for place, k in enumerate(members, 1):
        name = names[k]
        if name and own[name] == 1:
            found.append((name, not _PLACEHOLDER.fullmatch(name)))
            continue
        number = numbers[k] or str(place)
        first_choices = [] if name else [number]
        numbered = (f"{name or 'peak'} {n}" for n in itertools.count(1 if name else place))
        found.append(
            (next(x for x in itertools.chain(first_choices, numbered) if x not in taken), False)
        )
        taken.add(found[-1][0])
    for name, count in own.items():
        if name and count > 1:
            table.note(f"{count} peaks are called {name!r}, and were numbered in the table's order")
    return found
