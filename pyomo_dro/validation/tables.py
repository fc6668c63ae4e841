"""Results as text and as DataFrames."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any


def rounded(number: float, side: int, digits: int) -> str:
    """Return a number as text, rounded down for side -1 and up for 1, so that it claims no more."""
    if math.isfinite(number):
        digits = min(max(digits, len(f"{abs(number):.0f}")), 12)  # a whole part stays whole
        context = Context(digits, ROUND_CEILING if side > 0 else ROUND_FLOOR)
        number = float(context.create_decimal(f"{number:.13g}")) + 0.0
    return f"{number:.{digits + 3}g}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def data_frame(rows: Sequence[Sequence[Any]], columns: Sequence[str]) -> Any:
    """Return a DataFrame whose first column is the index."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas; run pip install pandas.") from None
    return pandas.DataFrame(rows, columns=list(columns)).set_index(columns[0])
