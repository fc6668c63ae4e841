"""What the commands print."""

import json
import math
from collections.abc import Sequence
from typing import Any

from pyomo_dro.chromatography import Fraction, Species
from pyomo_dro.chromatography.mixture import Mixture

FIELDS = (
    "start",
    "end",
    "length",
    "worst_purity",
    "worst_yield",
    "limiting_impurity",
    "impurities",
)


def printable(mixture: Mixture, found: Fraction, purity: float, min_yield: float) -> Fraction:
    """The window with short cut times, checked again as it will be read."""
    coarsest = max(math.ceil(3 - math.log10(found.length)), 0)
    for decimals in range(coarsest, coarsest + 9):
        step = 10.0**-decimals
        for inwards in (0.0, 0.499):
            start = round(found.start + inwards * step, decimals)
            rounded = mixture.collect(start, round(found.end - inwards * step, decimals))
            enough = max(min_yield, found.worst_yield - 1e-3)
            as_long = rounded.length >= found.length * (1 - 3e-4)
            if rounded.worst_purity >= purity and rounded.worst_yield >= enough and as_long:
                return rounded
    return found


def nominal_only(species: Sequence[Species]) -> list[Species]:
    return [Species(one.name, one.amount, one.nominal or one.ambiguity) for one in species]


def fields(fraction: Fraction) -> dict[str, Any]:
    return {name: getattr(fraction, name) for name in FIELDS}


def as_json(content: Any) -> str:
    return json.dumps(content, indent=2)


def windows_table(label: str, windows: dict[str, Fraction | None]) -> str:
    """A line per window. Times are printed in full, and shares are rounded down."""
    lines = [[label, "start", "end", "length", "worst purity", "worst yield", "limited by"]]
    for name, found in windows.items():
        if found is None:
            lines.append([name, "no window", "", "", "", "", ""])
            continue
        limit = found.limiting_impurity
        lines.append(
            [
                name,
                repr(found.start),
                repr(found.end),
                f"{found.length:.6g}",
                share(found.worst_purity),
                share(found.worst_yield),
                "nothing" if limit is None else f"{limit} ({found.impurities[limit]:.4f})",
            ]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rows = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    return "\n".join(rows)


def share(value: float) -> str:
    """Rounded down, so that it promises no more than is guaranteed."""
    return f"{math.floor(value * 1e4 + 1e-6) / 1e4:.4f}"
