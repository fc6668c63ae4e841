"""Which column of a peak table gives what, and the numbers in it."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_dro.chromatography.files.cells import Row
from pyomo_dro.chromatography.files.choice import EXPECTED
from pyomo_dro.chromatography.files.headings import Heading, text_of
from pyomo_dro.chromatography.files.numbers import looks_numeric, parse
from pyomo_dro.chromatography.files.table import TEXT_ROLES, Table, is_unknown, require_whole_rows
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

_TEXTS = (*TEXT_ROLES, None)
_MOST_ROWS = 5000


@dataclass(frozen=True)
class Columns:
    """A table in which every row is a peak. `used` notes what was taken from where."""

    table: Table
    decimal: str
    used: dict[str, str]

    @classmethod
    def of(cls, table: Table) -> "Columns":
        if len(table.rows) > _MOST_ROWS:
            problem = f"it has {len(table.rows):,} rows, past the limit of {_MOST_ROWS:,}"
            raise table.error(table.header_row, None, f"{problem}; keep those near the product")
        for note in table.notes:
            table.note(note)
        require_whole_rows(table)
        numeric = [k for k, heading in enumerate(table.headings) if heading.role not in _TEXTS]
        whole = cls(table, table.decimal_mark(numeric), {})
        if whole.best("t_nominal") is None:
            raise whole.missing("retention time", EXPECTED)
        if whole.best("amount") is None and whole.best("area") is None:
            raise whole.missing("amount or area", EXPECTED)
        rows = [row for row in table.rows if whole._is_peak(row)]
        if not rows:
            raise table.error(table.header_row, None, "none of its rows is a peak; add the peaks")
        return replace(whole, table=replace(table, rows=rows))

    def all(self, role: str) -> list[int]:
        """Return the columns of this role, the most fitting first."""
        headings = self.table.headings
        return sorted(
            (k for k, h in enumerate(headings) if h.role == role), key=lambda k: headings[k].rank
        )

    def best(self, role: str) -> int | None:
        # Instruments print a column such as Amount even when it has nothing in it.
        candidates = [k for k in self.all(role) if self.is_filled(k)] or self.all(role)
        headings = self.table.headings
        if (
            len(candidates) > 1
            and headings[candidates[0]].rank == headings[candidates[1]].rank
            and role not in _TEXTS
        ):
            first = headings[candidates[0]]
            if role in ("amount", "t_nominal", "t_min", "t_max") or (
                role == "area" and not first.rank
            ):
                other = f"column {candidates[0] + 1} ({first.text})"
                problem = f"it gives the {role}, as {other} does; delete one"
                raise self.table.error(self.table.header_row, candidates[1], problem)
        return candidates[0] if candidates else None

    def is_filled(self, column: int) -> bool:
        return not all(is_unknown(row.at(column)) for row in self.table.rows)

    def heading(self, column: int) -> Heading:
        return self.table.headings[column]

    def use(self, what: str, column: int) -> None:
        self.used[what] = self.heading(column).text

    def required(self, column: int) -> Floats:
        return np.array([self.table.number(row, column, self.decimal) for row in self.table.rows])

    def positive(self, column: int, zero: bool = False) -> Floats:
        values = self.required(column)
        for row, value in zip(self.table.rows, values, strict=True):
            if value < 0 or (value == 0 and not zero):
                raise self.table.error(row.number, column, f"{value:g} must be above 0")
        return values

    def optional(self, column: int | None) -> Floats:
        """Return a column's numbers, with NaN where the instrument had no value."""
        rows, table = self.table.rows, self.table
        if column is None:
            return np.full(len(rows), np.nan)
        return np.array(
            [
                np.nan if is_unknown(r.at(column)) else table.number(r, column, self.decimal)
                for r in rows
            ]
        )

    def spans(self) -> Floats:
        """Return each peak's start and end in the retention's unit, with NaN where unknown."""
        ends = (self.best(role) for role in ("start", "end"))
        spans = np.array(
            [self.optional(k) * (1 if k is None else self.time_scale(k)) for k in ends]
        )
        times = self.optional(self.best("t_nominal"))
        return np.where((spans[0] < times) & (times < spans[1]), spans, np.nan).T

    def texts(self, role: str) -> list[str]:
        column = self.best(role)
        cells = ["" if column is None else row.at(column) for row in self.table.rows]
        return ["" if is_unknown(cell) else text_of(cell) for cell in cells]

    def time_scale(self, column: int) -> float:
        """Return the factor that brings a column into the unit of the retention time."""
        time = self.best("t_nominal")
        assert time is not None
        own, nominal = self.heading(column).measure, self.heading(time).measure
        if own is None:
            return 1.0
        if nominal is None:
            named = {h.measure for h in self.table.headings if h.role in ("t_min", "t_max")} - {
                None
            }
            if own == ("time", 60.0) or own[0] != "time" or named == {own}:
                return 1.0
            problem = (
                "it names a unit, and the retention time does not; give that one too, as in [min]"
            )
            raise self.table.error(self.table.header_row, column, problem)
        if own[0] != nominal[0]:
            first, second = self.heading(column).unit, self.heading(time).unit
            units = f"it is in {first}, and the retention in {second}"
            raise self.table.error(
                self.table.header_row, column, f"{units}; export both in one unit"
            )
        return own[1] / nominal[1]

    def missing(self, what: str, hint: str) -> InputError:
        present = ", ".join(repr(heading.text) for heading in self.table.headings)
        return self.table.error(
            self.table.header_row, None, f"no column {what} among {present}; {hint}"
        )

    def _is_peak(self, row: Row) -> bool:
        """Return whether a row is a peak. A compound that was not found, or a dip, gets a note."""
        time = row.at(self.all("t_nominal")[0])
        sizes = [row.at(k) for k in (*self.all("area"), *self.all("amount"))]
        values = [0 if is_unknown(cell) else parse(cell, self.decimal) for cell in sizes]
        name = next(
            (repr(text_of(row.at(k))) for k in self.all("name") if row.at(k) != ""), "no name"
        )
        has_no_time = is_unknown(time) or parse(time, self.decimal) == 0
        # Empty cells beside a time may be a loss; zeros and dashes are the instrument's own word.
        is_marked = any(cell != "" for cell in sizes) and (has_no_time or bool(self.all("area")))
        if all(value == 0 for value in values) and (
            is_marked or (has_no_time and len(row.cells) > 1)
        ):
            reason = "has no area, as for a compound that was not found"
        elif self.all("area") and (values[0] or 0) < 0 and looks_numeric(time):
            reason = "has a negative area, as for a dip in the baseline"
        else:
            return True
        self.table.note(f"row {row.number} ({name}) {reason}, and was left out")
        return False
