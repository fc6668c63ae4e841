"""Numbers as people write them: with a decimal point or comma, and groups of thousands."""

import math
import re

from pyomo_dro.chromatography.files.cells import Cell

_SHAPE = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_UNIT = (
    r"[mµμunpk]?(?:s|l|g|mol|au|v)|secs?|seconds?|mins?|minutes?|hr?|cv|counts|(?-i:[mµμun]M|pA)"
)
_WITH_UNIT = re.compile(rf"(.*\d) ?((?:{_UNIT})(?: ?[*/.\u00b7] ?(?:{_UNIT}))?|%)", re.IGNORECASE)
OTHER_MARK = {".": ",", ",": "."}


def _bare(text: str) -> str:
    if text.isascii() and " " not in text and "'" not in text:
        return text
    return _GROUPING_SPACE.sub("", text.replace("\u2212", "-")).lstrip("'")


def looks_numeric(cell: Cell, with_unit: bool = False) -> bool:
    if with_unit:
        cell = split_unit(cell)[0]
    return isinstance(cell, float) or _SHAPE.fullmatch(_bare(cell)) is not None


def split_unit(cell: Cell) -> tuple[Cell, str]:
    """Split a cell such as '6.12 min' into its number and its unit. Any other has no unit."""
    match = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
    return (match[1], match[2]) if match and looks_numeric(match[1]) else (cell, "")


def decimal_mark(cell: Cell) -> str | None:
    """Return the decimal mark that a number proves: "?" if either fits, None if it has none."""
    if isinstance(cell, float) or not looks_numeric(cell):
        return None
    text = _bare(cell)
    last = max(OTHER_MARK, key=text.rfind)
    if last not in text:
        return None
    if text.count(last) > 1:
        return OTHER_MARK[last]
    return "?" if _THOUSANDS_OR_DECIMALS.fullmatch(text) else last


def parse(cell: Cell, decimal: str) -> float | None:
    """Return the finite number that a cell holds, if it is one under this decimal mark."""
    if isinstance(cell, str):
        if not looks_numeric(cell):
            return None
        text, group = _bare(cell), OTHER_MARK[decimal]
        if group in text:
            grouped = rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?"
            if not re.fullmatch(grouped, text):
                return None
        try:
            cell = float(text.replace(group, "").replace(decimal, "."))
        except ValueError:
            return None
    return cell if math.isfinite(cell) else None
