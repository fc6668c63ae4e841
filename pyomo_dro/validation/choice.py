"""What `choose_radius` returns, and how it prints."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_dro.validation.report import Check, Report
from pyomo_dro.validation.tables import aligned, data_frame, rounded


@dataclass(frozen=True)
class Trial:
    """One radius on all folds. Its numbers are means over the folds, weighted by their rows.

    Attributes:
        radius: The radius.
        held: Whether each fold was solved, and each promise was met on that mean.
        reason: Why not; else empty.
        promised: The objective's value. Like the next two, it is None if there is none.
        observed: The objective on the rows that were held out.
        reliability: The share of those rows on which all limits hold at once. With no limit, the
            share of the folds on which all promises held.
        reports: The backtest of each fold.
    """

    radius: float
    held: bool
    reason: str
    promised: float | None = None
    observed: float | None = None
    reliability: float | None = None
    reports: tuple[Report, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return f"radius {self.radius:g}: {self.reason or 'held'}"


def pooled(radius: float, reports: list[Report]) -> Trial:
    by_name: dict[str, list[tuple[int, Check]]] = {}
    for report in reports:
        for name, check in report.items():
            by_name.setdefault(name, []).append((report.rows, check))
    missed, costs = [], (None, None)
    for name, pairs in by_name.items():
        numbers = [(x.promised, x.observed, x.margin + x.allowance) for _, x in pairs]
        promised, observed, room = np.average(numbers, 0, [rows for rows, _ in pairs]).tolist()
        if (check := pairs[0][1]).kind == "objective":
            costs = promised, observed
        if room < 0:
            seen, said = (rounded(x, -check.side, 4) for x in (observed, promised))
            share = room / max(abs(promised), abs(observed), -room) if room > -np.inf else -1.0
            missed.append((share, f"{name} gave {seen} for {check.sense} {said}"))
    reason = min(missed)[1] if missed else ""
    reason += f", and {len(missed) - 1:,} more missed" * (len(missed) > 1)
    if all(report.all_at_once is None for report in reports):
        reliability = sum(map(bool, reports)) / len(reports)
    else:
        shares = [1.0 if one.all_at_once is None else one.all_at_once for one in reports]
        reliability = float(np.average(shares, weights=[one.rows for one in reports]))
    return Trial(radius, not missed, reason, *costs, reliability, tuple(reports))


@dataclass(frozen=True, repr=False)
class RadiusChoice:
    """The radii that were tried.

    Attributes:
        trials: A `Trial` for each radius, from the least up.
        warnings: The distinct warnings of the builds and solves, which were not shown.
    """

    trials: tuple[Trial, ...]
    warnings: tuple[str, ...]

    @property
    def radius(self) -> float | None:
        """The least radius that held; None if none did."""
        return next((one.radius for one in self.trials if one.held), None)

    @property
    def reason(self) -> str:
        """Why it is this radius, or none."""
        if self.radius is not None:
            return f"{self.radius:g} is the least radius whose promises held."
        if not (solved := [one for one in self.trials if one.reports]):
            return f"No radius was solved on all folds; at {self.trials[0]}."
        hint = "larger radii" if solved[-1] is self.trials[-1] else "radii a little above it"
        return f"No radius held; at {solved[-1]}. Try {hint}, or more data."

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each radius. It needs pandas."""
        columns = "radius", "promised", "observed", "reliability", "held", "reason"
        return data_frame([[getattr(x, name) for name in columns] for x in self.trials], columns)

    def __repr__(self) -> str:
        table = [("radius", "promised", "observed", "reliability", "")]
        for one in self.trials:
            promised, cost = ("" if x is None else f"{x:.6g}" for x in (one.promised, one.observed))
            share = "" if one.reliability is None else rounded(one.reliability, -1, 4)
            table.append((f"{one.radius:g}", promised, cost, share, one.reason or "held"))
        note = f"Warnings that were not shown: {len(self.warnings):,}; see .warnings."
        return "\n".join([*aligned(table), self.reason, *[note] * bool(self.warnings)])
