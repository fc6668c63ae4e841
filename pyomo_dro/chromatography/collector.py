"""What the fraction collector allows: when it can cut, and where its tubes change."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.sets.scalar.region.grid import multiples

_MOST_TUBES = 200_000
_NO_TUBE = re.compile(r".*waste.*|frac|0", re.IGNORECASE)


class TubeTable(NamedTuple):
    """Tubes that were filled: tube numbers[k] runs from edges[k] to edges[k + 1]."""

    edges: tuple[float, ...]
    numbers: tuple[int | str, ...]  # the collector's labels


def tube_label(text: str) -> int | str:
    number = re.fullmatch(r"(\d+)(\.0+)?", text)
    return int(number[1]) if number else text


def tubes_between(marks: Sequence[tuple[float, str]], end: float) -> tuple[TubeTable, ...]:
    """Return each series of tubes that no waste interrupts. A tube fills until the next mark."""
    starts = dict(sorted((mark for mark in marks if mark[0] < end), key=lambda mark: mark[0]))
    tubes = zip(starts, [*list(starts)[1:], end], starts.values(), strict=False)
    tables = []
    for is_waste, group in itertools.groupby(tubes, lambda one: bool(_NO_TUBE.fullmatch(one[2]))):
        firsts, lasts, labels = zip(*group, strict=True)
        if not is_waste:
            tables.append(TubeTable((*firsts, lasts[-1]), tuple(map(tube_label, labels))))
    return tuple(tables)


@dataclass(frozen=True)
class Collector:
    """Limits are in the detector's time. Tube k fills from (k - 1) T to k T at the collector."""

    not_before: float = -math.inf
    not_after: float = math.inf
    tube: float | None = None
    delay: float = 0.0
    run: tuple[float, float] = (-math.inf, math.inf)  # no cut is sought outside of it

    @classmethod
    def read(cls, not_before: Any, not_after: Any, tube: Any, delay: Any) -> "Collector":
        limits = checks.window(("not_before", "not_after"), not_before, not_after)
        size = None if tube is None else checks.positive("tube", tube)
        return cls(*limits, size, checks.non_negative("delay", delay))

    def with_tubes(self, table: TubeTable | None) -> "Collector":
        """Return a collector that cuts only between analysed tubes, whose insides are unknown."""
        if table is None:
            return self
        if self.tube and not np.allclose(np.diff(table.edges), self.tube, rtol=0.02):
            raise refusal("tube", self.tube, "is not the size of the table's tubes; leave it out")
        size = float(np.diff(table.edges).min())
        return _AnalysedTubes(self.not_before, self.not_after, size, self.delay, self.run, table)

    def with_marks(self, table: TubeTable) -> "Collector":
        """Return a collector that cuts at the marks of this series of tubes."""
        return _MarkedTubes(**vars(self.with_tubes(table)))

    @property
    def earliest(self) -> float:
        return max(self.not_before, self.run[0])

    @property
    def latest(self) -> float:
        return min(self.not_after, self.run[1])

    @property
    def is_even(self) -> bool:
        """Return whether the tube changes at each multiple of `tube`."""
        return self.tube is not None

    def nearest_cut(self, time: float) -> float:
        return self.cut(self._count(time))

    def limits(self, start: float, end: float) -> tuple[float, float]:
        """Return where the cuts may lie, if nothing is to be gained outside of this stretch."""
        if self.tube is None:
            return max(start, self.earliest), min(end, self.latest)
        first = max(math.floor(self._count(start) + 1e-9), 0)
        last = math.ceil(self._count(end) - 1e-9)
        if self.earliest > self.cut(first):
            first = math.ceil(min(self._count(self.earliest), last + 1) - 1e-9)
        if self.latest < self.cut(last):
            last = math.floor(max(self._count(self.latest), first - 1) + 1e-9)
        return self.cut(first), self.cut(last)

    def changes(self, start: float, end: float) -> Floats:
        """Return the times at the detector at which the tube changes."""
        assert self.tube is not None
        if (end - start) / self.tube > _MOST_TUBES:
            hint = "give the time that one tube takes to fill, or leave it out"
            raise refusal("tube", self.tube, f"makes over {_MOST_TUBES:,} tubes; {hint}")
        return multiples(self.tube, start + self.delay, end + self.delay) - self.delay

    def cut(self, count: float) -> float:
        """Return the time at the detector at which so many tubes are full."""
        assert self.tube is not None
        return float(f"{round(count) * self.tube - self.delay:.14g}")

    def tubes(self, start: float, end: float) -> tuple[int | str, ...] | None:
        if self.tube is None:
            return None
        return tuple(range(round(self._count(start)) + 1, round(self._count(end)) + 1))

    def require(self, start: float, end: float) -> None:
        """Refuse a given window that this collector cannot cut."""
        if start < self.not_before:
            raise refusal(
                "start", start, f"lies before not_before={self.not_before:g}; move either"
            )
        if end > self.not_after:
            raise refusal("end", end, f"lies after not_after={self.not_after:g}; move either")
        self._require_whole_tubes(start, end)

    def _require_whole_tubes(self, start: float, end: float) -> None:
        for name, time in {"start": start, "end": end}.items() if self.tube else ():
            if abs((count := self._count(time)) - round(count)) > 1e-6:
                near = f"{self.cut(math.floor(count))!r} or {self.cut(math.ceil(count))!r}"
                raise refusal(name, time, f"lies inside a tube; cut at {near}")

    def _count(self, time: float) -> float:
        assert self.tube is not None
        return (time + self.delay) / self.tube


@dataclass(frozen=True)
class _AnalysedTubes(Collector):
    table: TubeTable = TubeTable((), ())  # noqa: RUF009

    @property
    def is_even(self) -> bool:
        return False

    def changes(self, start: float, end: float) -> Floats:
        edges = np.array(self.table.edges)
        return edges[(start <= edges) & (edges <= end)]

    def cut(self, count: float) -> float:
        return self.table.edges[min(max(round(count), 0), len(self.table.numbers))]

    def tubes(self, start: float, end: float) -> tuple[int | str, ...] | None:
        return self.table.numbers[round(self._count(start)) : round(self._count(end))]

    def _count(self, time: float) -> float:
        return float(np.interp(time, self.table.edges, range(len(self.table.edges))))


class _MarkedTubes(_AnalysedTubes):
    """The trace shows the inside of these tubes, so any window can be judged."""

    def tubes(self, start: float, end: float) -> tuple[int | str, ...] | None:
        is_whole = all(np.isclose(self.table.edges, cut, rtol=1e-9).any() for cut in (start, end))
        return super().tubes(start, end) if is_whole else None

    def _require_whole_tubes(self, start: float, end: float) -> None:
        pass
