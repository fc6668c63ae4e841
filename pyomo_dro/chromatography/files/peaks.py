"""The peaks of one table, injection by injection."""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pyomo_dro.chromatography.collector import TubeTable
from pyomo_dro.chromatography.files import widths
from pyomo_dro.chromatography.files.amounts import amounts_of
from pyomo_dro.chromatography.files.columns import Columns
from pyomo_dro.chromatography.files.headings import text_of
from pyomo_dro.chromatography.files.table import Table
from pyomo_dro.chromatography.shapes import Shape
from pyomo_dro.chromatography.steps import Histogram
from pyomo_dro.chromatography.trace import Trace
from pyomo_dro.common.arrays import Floats

MOST_PEAKS = 500  # of one injection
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
    span: tuple[float, float] = (math.nan, math.nan)  # where its integration starts and ends
    doubt: str | None = None  # why it cannot be taken as the table gives it
    profiles: tuple[Histogram, ...] = ()  # its shape in each trace, with the apex at 0
    disputed: tuple[tuple[Floats, Floats], ...] = ()  # likewise, as times and shares per time
    times: dict[int, float] = field(default_factory=dict)  # in each of several injections

    def scaled(self, factor: float) -> "Peak":
        """Return the peak with its times in another unit."""
        limits = self.limits and (self.limits[0] * factor, self.limits[1] * factor)
        span = self.span[0] * factor, self.span[1] * factor
        width = self.width and self.width * factor
        return replace(self, time=self.time * factor, width=width, limits=limits, span=span)


class Injection(NamedTuple):
    label: str
    peaks: list[Peak]
    measure: tuple[str, float] | None  # of its unit of time
    columns: Columns
    trace: Trace | None = None
    left_over: Floats | None = None  # the amount per time that no peak accounts for
    marks: tuple[TubeTable, ...] = ()
    stretch: float = 1.0  # its trace's times over those of the nominal run
    scale: float = 1.0  # the factor that brings its amounts to the size of the first injection


def injections_of(table: Table) -> list[Injection]:
    columns = Columns.of(table)
    rows = columns.table.rows
    names, numbers = columns.texts("name"), columns.texts("number")
    numbers = [re.sub(r"^(\d+)[.,]0*$", r"\1", number) for number in numbers]  # pandas writes 1.0
    labels = [
        name or number or f"row {row.number}"
        for name, number, row in zip(names, numbers, rows, strict=True)
    ]
    groups = _groups(columns, names, numbers)
    if (count := max(map(len, groups.values()))) > MOST_PEAKS:
        problem = f"it has {count:,} peaks, past the limit of {MOST_PEAKS}"
        raise table.error(table.header_row, None, f"{problem}; keep those near the product")
    time_column = columns.best("t_nominal")
    assert time_column is not None
    for what, role in (("name", "name" if any(names) else "number"), ("time", "t_nominal")):
        if (column := columns.best(role)) is not None:
            columns.use(what, column)
    amounts = amounts_of(columns, labels)
    times, spans = columns.required(time_column), columns.spans()
    limits = _limits(columns, times)
    area = columns.best("area")
    areas = columns.optional(area)
    if (scale := columns.best("skew scale")) is not None and (
        skew := columns.best("skew")
    ) is not None:
        skews = columns.required(skew)
        shapes = [
            Shape(float(s), skew=float(a))
            for s, a in zip(columns.positive(scale), skews, strict=True)
        ]
        times = times + [shape.scale * shape.mode for shape in shapes]
        width, tailing = np.array([(shape.width, shape.usp_tailing) for shape in shapes]).T
        columns.use("width", scale)
        columns.use("tailing", skew)
    else:
        skews, tailing = np.full(len(rows), np.nan), widths.tailings(columns, labels)
        width = widths.half_widths(columns, labels, times, tailing, spans)

    facts = np.array([areas, width, tailing, skews]).T.tolist()
    injections = []
    for label, members in groups.items():
        peaks = []
        for k, (name, is_named) in zip(
            members, _unique_names(table, names, numbers, members), strict=True
        ):
            area_, width_, tailing_, skew_ = (None if math.isnan(x) else x for x in facts[k])
            origin = f"{table.source}, row {rows[k].number}"
            time, amount = float(times[k]), float(amounts[k])
            peak = Peak(name, is_named, origin, time, amount, area_, width_, tailing_, skew_)
            peaks.append(replace(peak, limits=limits[k], span=(spans[k, 0], spans[k, 1])))
        label = label or table.injection
        title = f"{table.source} ({label})" if label else table.source
        injections.append(Injection(title, peaks, columns.heading(time_column).measure, columns))
    return injections


def _limits(columns: Columns, times: Floats) -> list[tuple[float, float] | None]:
    first, last = columns.best("t_min"), columns.best("t_max")
    if first is None or last is None:
        return [None] * len(times)
    early, late = (columns.positive(k) * columns.time_scale(k) for k in (first, last))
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


def _groups(columns: Columns, names: list[str], numbers: list[str]) -> dict[str, list[int]]:
    """Return the rows of each injection."""
    rows, markers = columns.table.rows, columns.all("injection")
    labels = [", ".join(filter(None, (text_of(row.at(k)) for k in markers))) for row in rows]
    counts = Counter(names)
    if not any(labels) and "" not in counts and len(counts) > 1 and len(set(counts.values())) == 1:
        seen: Counter[str] = Counter()  # every name comes equally often, so these are replicates
        for k, name in enumerate(names):
            seen[name] += 1
            labels[k] = f"injection {seen[name]}" * (counts[name] > 1)
    if all(number.isdecimal() for number in numbers) and len(set(labels) - {""}) < 2:
        # Peak numbers that start again begin an injection.
        restarts = np.cumsum([1, *(np.diff([int(number) for number in numbers]) < 0)])
        if restarts[-1] > 1 and numbers.count(numbers[0]) == restarts[-1]:
            labels = [f"injection {k}" for k in restarts]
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
    """Return a different name for each peak.

    A peak with no name takes its number, and peaks of one name are numbered.
    """
    own = Counter(names[k] for k in members)
    taken = {name for name, count in own.items() if count == 1}
    unique = []
    for place, k in enumerate(members, 1):
        name = names[k]
        if name and own[name] == 1:
            unique.append((name, not _PLACEHOLDER.fullmatch(name)))
            continue
        number = numbers[k] or str(place)
        first_choices = [] if name else [number]
        numbered = (f"{name or 'peak'} {n}" for n in itertools.count(1 if name else place))
        unique.append(
            (next(x for x in itertools.chain(first_choices, numbered) if x not in taken), False)
        )
        taken.add(unique[-1][0])
    for name, count in own.items():
        if name and count > 1:
            table.note(f"{count} peaks are called {name!r}, and were numbered in the table's order")
    return unique
