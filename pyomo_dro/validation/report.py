"""What `backtest` returns, and how it prints."""

import difflib
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_dro.common.checks import show
from pyomo_dro.errors import InputError
from pyomo_dro.validation.tables import aligned, data_frame, rounded

VERDICTS = "broken", "doubtful", "held"
_MOST_SHOWN = 10


@dataclass(frozen=True)
class Check:
    """One promise against the data.

    Attributes:
        name: That of the block or the objective.
        kind: "share" of the rows, "value" in the model's own unit, or "objective".
        sense: ">=" if the observed number should be at least the promised one, and else "<=".
        promised: The level, the limit, or the objective's value.
        observed: The same measure on the rows.
        interval: Where the true measure lies with 95 %, if the rows are independent.
        allowance: By how much a solver's tolerance lets it miss.
    """

    name: str
    kind: str
    sense: str
    promised: float
    observed: float
    interval: tuple[float, float]
    allowance: float = field(repr=False)

    @property
    def side(self) -> int:
        """The better direction: 1 if more is better, and else -1."""
        return 1 if self.sense == ">=" else -1

    @property
    def margin(self) -> float:
        """The amount by which the observed number is better than the promised one."""
        return self.side * (self.observed - self.promised)

    @property
    def verdict(self) -> str:
        """The verdict: "held"; or "doubtful" if bad luck can explain the miss; or "broken"."""
        if self.margin >= -self.allowance:
            return "held"
        best = self.side * (self.interval[self.side > 0] - self.promised)
        return "doubtful" if best >= -self.allowance else "broken"


def badness(check: Check) -> tuple[int, float]:
    """Return a key that is least for the worst check. Margins count in the interval's reach."""
    if not math.isfinite(check.margin):
        return VERDICTS.index(check.verdict), -math.inf if check.verdict == "broken" else math.inf
    reach = abs(check.interval[(check.margin < 0) == (check.side > 0)] - check.observed)
    if not reach:
        reach = abs(check.promised) or 1.0
    # What is certain, or holds on every row as it must, would crowd out the close calls.
    is_dull = not check.margin and check.observed in check.interval
    return VERDICTS.index(check.verdict), math.inf if is_dull else check.margin / reach


@dataclass(frozen=True, repr=False)
class Report(Mapping[str, Check]):
    """A `Check` by the name of each block and objective, worst first. It is true if all held.

    Attributes:
        rows: How many rows the data have.
        all_at_once: The share of rows on which all limits hold; None if there is no limit.
        all_at_once_interval: Its exact interval.
        worst_rows: Up to ten rows' labels or positions, with how many limits each breaks.
        outside: How many rows lie outside each support that any row leaves.
        switched_off: The names of the blocks whose `guarantee` or `objective` is deactivated.
    """

    _checks: dict[str, Check]
    rows: int
    all_at_once: float | None
    all_at_once_interval: tuple[float, float] | None
    worst_rows: list[tuple[Any, int]]
    outside: dict[str, int]
    switched_off: list[str]

    @property
    def objective(self) -> Check | None:
        """The check of the objective, if the model has one."""
        return next((one for one in self.values() if one.kind == "objective"), None)

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each check. It needs pandas."""
        columns = "name", "kind", "sense", "promised", "observed", "low", "high", "verdict"
        rows = [
            (x.name, x.kind, x.sense, x.promised, x.observed, *x.interval, x.verdict)
            for x in self.values()
        ]
        return data_frame(rows, columns)

    def __getitem__(self, key: Any) -> Check:
        if (name := str(getattr(key, "name", key))) not in self._checks:
            near = difflib.get_close_matches(name, self._checks) or list(self._checks)
            raise _NoSuchCheck(f"the report has no check {name!r}; use one such as {show(near)}.")
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    def __bool__(self) -> bool:
        return all(one.verdict == "held" for one in self.values())

    def __repr__(self) -> str:
        checks = list(self.values())
        counts = Counter(one.verdict for one in checks)
        shown = checks[:_MOST_SHOWN] + [x for x in checks[_MOST_SHOWN:] if x.kind == "objective"]
        table = [("", "promised", "observed", "95 % interval", ""), *map(_cells, shown)]
        tally = ", ".join(f"{counts[word]:,} {word}" for word in VERDICTS if counts[word])
        lines = [f"Backtest on {self.rows:,} row{'s' * (self.rows > 1)}: {tally}", *aligned(table)]
        if more := len(checks) - len(shown):
            lines.append(f"and {more:,} more; see to_frame()")
        if counts["broken"] and len(checks) >= 20:
            lines.append("Chance alone can mark 1 in 40 true promises as broken.")
        return "\n".join([*lines, *self._notes()])

    def _notes(self) -> Iterator[str]:
        if self.all_at_once is not None and self.all_at_once_interval is not None:
            share, span = rounded(self.all_at_once, -1, 4), _span(self.all_at_once_interval, 4)
            yield f"All limits hold at once on {share} of the rows ({span})."
        if self.worst_rows:
            worst = ", ".join(f"{label} ({count:,})" for label, count in self.worst_rows[:3])
            yield f"Rows that break most limits: {worst}."
        for name, count in list(self.outside.items())[:3]:
            yield f"Rows outside the support of {name}: {count:,}."
        if len(self.outside) > 3:
            yield f"Rows lie outside {len(self.outside) - 3:,} more supports; see outside."
        if self.switched_off:
            yield f"Switched off, and not judged: {show(self.switched_off)}."


class _NoSuchCheck(InputError, KeyError):
    __str__ = InputError.__str__


def _cells(check: Check) -> tuple[str, ...]:
    digits = 4 if check.kind == "share" else 6
    promised, observed = (rounded(x, -check.side, digits) for x in (check.promised, check.observed))
    verdict = check.verdict.replace("broken", "BROKEN")
    span = observed if check.interval[0] == check.interval[1] else _span(check.interval, digits)
    return check.name, f"{check.sense} {promised}", observed, span, verdict


def _span(interval: tuple[float, float], digits: int) -> str:
    return f"{rounded(interval[0], -1, digits)} to {rounded(interval[1], 1, digits)}"
