"""What the commands print."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo_dro.chromatography import Fraction
from pyomo_dro.chromatography.feed import Feed
from pyomo_dro.chromatography.files.peaks import Injection, Peak

_FIELDS = (
    "start",
    "end",
    "length",
    "worst_purity",
    "worst_yield",
    "limiting_impurity",
    "impurities",
    "yields",
)
_PEAK_FIELDS = ("name", "time", "amount", "width", "tailing")


def printable(
    feed: Feed, found: Fraction, purity: float, min_yield: float, inwards_only: bool = False
) -> Fraction:
    """Return the window with short cut times, checked again as it will be read."""
    collector = feed.collector
    coarsest = max(math.ceil(3 - math.log10(found.length)), 0)
    for decimals in range(coarsest, coarsest + 9) if collector.tube is None else ():
        step = 10.0**-decimals
        for inwards in (0.0, 0.499):
            start, end = (
                round(found.start + inwards * step, decimals),
                round(found.end - inwards * step, decimals),
            )
            first, last = (
                (found.start, found.end) if inwards_only else (collector.earliest, collector.latest)
            )
            if first <= start and end <= last and end - start >= found.length * (1 - 3e-4):
                rounded = feed.collect(start, end)
                enough = max(min_yield, found.worst_yield * (1 - 1e-4))
                if rounded.worst_purity >= purity and rounded.worst_yield >= enough:
                    return rounded
    return found


def fields(fraction: Fraction | None) -> dict[str, Any]:
    if fraction is None:
        return dict.fromkeys(_FIELDS)
    names = _FIELDS + ("tubes",) * (fraction.tubes is not None)
    names += ("collector_start", "collector_end") * bool(fraction.delay)
    names += ("unexplained", "purity_in_doubt") * (fraction.unexplained is not None)
    return {name: getattr(fraction, name) for name in names}


def share_up(value: float | None) -> str:
    return "no trace" if value is None else f"{math.ceil(value * 1e4 - 1e-6) / 1e4:.4f}"


def peak_fields(peak: Peak) -> dict[str, Any]:
    limits = dict(zip(("t_min", "t_max"), peak.limits or (), strict=False))
    return {name: getattr(peak, name) for name in _PEAK_FIELDS} | limits


def peaks_table(peaks: Sequence[Peak], injections: Sequence[Injection], unit: str | None) -> str:
    rows = [peak_fields(peak) for peak in peaks]
    lines = [[f"{key} ({unit})" if unit and key in ("time", "width") else key for key in rows[0]]]
    lines += [
        [x if isinstance(x, str) else "unknown" if x is None else f"{x:.6g}" for x in row.values()]
        for row in rows
    ]
    sources = []
    for columns in {id(injection.columns): injection.columns for injection in injections}.values():
        table = columns.table
        title = ", ".join(filter(None, [f"{table.source}: {table.layout}", table.title]))
        used = (f"  {what} from {column}" for what, column in columns.used.items())
        sources.append("\n".join([title, *used]))
    meaning = "The width is taken at half height, and the tailing is the USP factor."
    return "\n\n".join(["\n".join(dict.fromkeys(sources)), _aligned(lines), meaning])


def as_json(content: Any) -> str:
    return json.dumps(content, indent=2)


def windows_table(label: str, windows: Mapping[str, Fraction | None]) -> str:
    """Return a line per window. Times are printed in full, and shares are rounded down."""
    columns: dict[str, Callable[[Fraction], str]] = {
        "start": lambda window: repr(window.start),
        "end": lambda window: repr(window.end),
        "length": lambda window: f"{window.length:.6g}",
        "worst purity": lambda window: "none" if _is_empty(window) else share(window.worst_purity),
        "worst yield": lambda window: share(window.worst_yield),
        "limited by": _limit,
    }
    some = next(filter(None, windows.values()))
    if any(window and window.unexplained is not None for window in windows.values()):
        columns["unexplained"] = lambda window: share_up(window.unexplained)
    if some.delay:
        columns["at the collector"] = lambda window: (
            f"{window.collector_start!r} to {window.collector_end!r}"
        )
    if some.tubes is not None:
        columns["tubes to pool"] = _tubes
    if len(some.yields or ()) > 1:
        columns["yield of each"] = lambda window: ", ".join(
            f"{name} {share(value)}" for name, value in (window.yields or {}).items()
        )
    lines = [[label, *columns]]
    for name, window in windows.items():
        cells = [cell(window) for cell in columns.values()] if window else ["no window"]
        lines.append([name, *cells, *[""] * (len(columns) - len(cells))])
    return _aligned(lines)


def _is_empty(found: Fraction) -> bool:
    return found.worst_yield < 1e-6 and found.limiting_impurity is None


def _limit(found: Fraction) -> str:
    if _is_empty(found):
        return "the drift can leave it empty"
    name = found.limiting_impurity
    return "nothing" if name is None else f"{name} ({found.impurities[name]:.4f})"


def _tubes(found: Fraction) -> str:
    tubes = found.tubes or ()
    return f"{tubes[0]} to {tubes[-1]}" if len(tubes) > 6 else ", ".join(map(str, tubes)) or "none"


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def share(value: float) -> str:
    """Write a share rounded down, so that it promises no more than is guaranteed."""
    return f"{math.floor(value * 1e4 + 1e-6) / 1e4:.4f}"
