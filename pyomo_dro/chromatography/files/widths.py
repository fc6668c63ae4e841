"""Each peak's width at half height and its tailing, from whatever a table gives of them."""

import math
import re
from typing import NamedTuple

import numpy as np

from pyomo_dro._arrays import Flags, Floats
from pyomo_dro.chromatography.files.columns import Columns
from pyomo_dro.chromatography.files.headings import Heading
from pyomo_dro.chromatography.shapes import ASYMMETRY_HEIGHT, HALF_WIDTH, TAILINGS, Shape

_AGREES = 0.6, 1.5  # a stated width over the one from area and height
_PLATES = 20, 5e6  # no real peak has fewer or more
_PREFIXES = {"": 1.0, "m": 1e-3, "\u03bc": 1e-6, "u": 1e-6, "n": 1e-9, "p": 1e-12}


class _Stated(NamedTuple):
    column: int
    widths: Floats
    is_explicit: bool  # the heading says at which height it is measured


def tailings(columns: Columns, names: list[str]) -> Floats:
    """USP factors; NaN where the table gives none that a peak can have."""
    found = np.full(len(names), np.nan)
    is_bad = np.zeros(len(names), dtype=bool)
    for role in ("tailing", "asymmetry", "front/back"):
        for column in columns.all(role):
            values, heading = columns.optional(column), columns.heading(column)
            is_usp = role == "tailing" or re.search(r"\b(ep|usp|jp|5 ?%)", heading.unit)
            for k in np.flatnonzero(np.isnan(found) & ~np.isnan(values)):
                value = float(1 / values[k] if role == "front/back" and values[k] else values[k])
                if not is_usp and 0.1 <= value <= 10:
                    value = Shape.lopsided(1.0, value, ASYMMETRY_HEIGHT).usp_tailing
                elif not is_usp:
                    value = math.nan
                if TAILINGS[0] <= value <= TAILINGS[1]:
                    found[k] = value
                    columns.used.setdefault("tailing", heading.text)
                is_bad[k] = True
    if (is_bad := is_bad & np.isnan(found)).any():
        columns.table.note(
            f"the tailing of {_listed(names, is_bad)} cannot be right, and counts as unknown"
        )
    return found


def half_widths(columns: Columns, names: list[str], times: Floats, tailing: Floats) -> Floats:
    """NaN for a peak with no usable width. Anything but an explicit width is checked."""
    shapes = [
        Shape.tailing(1.0, 1.0 if math.isnan(factor) else float(factor)) for factor in tailing
    ]
    has_heights = columns.best("height") is not None or columns.best("area/height") is not None
    stated = _stated(columns, times, shapes, may_guess=has_heights)
    estimate, source = _from_area_and_height(columns, times, shapes, stated)
    widths = np.full(len(times), np.nan)
    for column, values, is_explicit in stated:
        is_open = np.isnan(widths) & _is_plausible(values, times, lenient=is_explicit)
        ratio = values / estimate
        clashes = is_open & ~(
            is_explicit | np.isnan(ratio) | ((_AGREES[0] < ratio) & (ratio < _AGREES[1]))
        )
        if clashes.any():
            columns.table.note(
                f"{columns.heading(column).text!r} does not fit the area and height of "
                f"{_listed(names, clashes)}, so it gives no width at half height, and is not used"
            )
        if (is_taken := is_open & ~clashes).any():
            widths[is_taken] = values[is_taken]
            columns.used.setdefault("width", columns.heading(column).text)
    if (rest := np.isnan(widths) & ~np.isnan(estimate)).any():
        widths[rest] = estimate[rest]
        columns.used["width"] = ", or else ".join(filter(None, [columns.used.get("width"), source]))
        spans = [
            f", since {columns.heading(k).text!r} runs from start to end"
            for k in columns.all("span")
        ]
        columns.table.note(
            f"the width of {_listed(names, rest)} is taken from {source}{''.join(spans)}"
        )
    return widths


def _stated(columns: Columns, times: Floats, shapes: list[Shape], may_guess: bool) -> list[_Stated]:
    """The widths that the columns claim, the most trusted first."""
    found = []
    for column in columns.all("plates"):
        plates = columns.optional(column)
        widths = HALF_WIDTH * times / np.sqrt(np.where(plates > 0, plates, np.nan))
        if not re.search(
            r"/ ?m|per m", columns.heading(column).text + columns.heading(column).unit
        ):
            found.append(_Stated(column, widths, False))
    for column in (*columns.all("sigma"), *columns.all("width")):
        heading = columns.heading(column)
        if columns.is_filled(column):
            values = columns.optional(column) * columns.time_scale(column, may_guess)
            height = _height_of(heading)
            if heading.role == "sigma" or height == 0:
                factor = np.full(len(times), HALF_WIDTH / (1 if heading.role == "sigma" else 4))
            else:
                factor = 1 / np.array([sum(shape.flanks(height or 0.5)) for shape in shapes])
            found.append(
                _Stated(column, values * factor, height is not None or heading.role == "sigma")
            )
    return sorted(
        found,
        key=lambda one: (
            not one.is_explicit,
            _height_of(columns.heading(one.column)) not in (None, 0.5),
        ),
    )


def _height_of(width: Heading) -> float | None:
    """The share of the height at which a width is taken; 0 for tangents, None if it is not said."""
    if re.search("base|tangent|^wb", width.key + width.unit):
        return 0.0
    if percent := re.search(r"(?<![\d.,])([1-9]\d?(?:[.,]\d+)?)\s?%", width.unit):
        return float(percent[1].replace(",", ".")) / 100
    return 0.5 if width.role == "width" and (width.rank == 0 or "half" in width.unit) else None


def _from_area_and_height(
    columns: Columns, times: Floats, shapes: list[Shape], stated: list[_Stated]
) -> tuple[Floats, str]:
    """Area over height is a time, but often in seconds beside minutes, and seldom says so."""
    area, height, direct = (columns.best(role) for role in ("area", "height", "area/height"))
    factors = [1.0, 1 / 60, 60.0, 1e-3, 1e-3 / 60, 1e3, 1e3 / 60]
    if area is not None and height is not None and not columns.heading(area).rank:
        heights = columns.optional(height)
        quotient = columns.optional(area) / np.where(heights > 0, heights, np.nan)
        source = f"{columns.heading(area).text!r} over {columns.heading(height).text!r}"
        factors = [*_by_units(columns, area, height), *factors]
    elif direct is not None:
        quotient, source = columns.optional(direct), repr(columns.heading(direct).text)
    else:
        return np.full(len(times), np.nan), ""
    widths = np.where(quotient > 0, quotient, np.nan) * [shape.height(0.0) for shape in shapes]

    def usual(values: Floats) -> float:
        return (
            float(np.median(values[~np.isnan(values)])) if (~np.isnan(values)).any() else math.nan
        )

    # Units are powers of 60 and 1000 apart, so at most a few factors give peaks that can be.
    ratios = [
        usual(np.where(_is_plausible(one.widths, times), one.widths, np.nan) / widths)
        for one in stated
    ]
    possible = [
        f for f in factors if 100 < usual((HALF_WIDTH * times / (f * widths)) ** 2) < _PLATES[1]
    ]
    agreeing = [f for f in factors if any(_AGREES[0] < ratio / f < _AGREES[1] for ratio in ratios)]
    widths = widths * next(iter(agreeing + possible), math.nan)
    return np.where(_is_plausible(widths, times), widths, np.nan), source


def _by_units(columns: Columns, area: int, height: int) -> list[float]:
    """The factor that the headings' units give, if they name them."""
    time = columns.best("t_nominal")
    assert time is not None
    own, nominal = columns.heading(area).measure, columns.heading(time).measure or ("time", 60.0)
    if own is None or own[0] != nominal[0]:
        return []
    signals = [
        re.search(r"\b([m\u03bcunp]?)(au|v|a)\b", columns.heading(k).unit) for k in (area, height)
    ]
    sizes = [_PREFIXES[found[1]] for found in signals if found]
    return [own[1] / nominal[1] * (sizes[0] / sizes[1] if len(sizes) == 2 else 1)]


def _is_plausible(widths: Floats, times: Floats, lenient: bool = False) -> Flags:
    """Unresolved peaks get a width of 0, or a plate count of 1 to 10."""
    return (widths > 0) & (lenient | (widths < HALF_WIDTH * times / math.sqrt(_PLATES[0])))


def _listed(names: list[str], chosen: Flags) -> str:
    if chosen.all() and len(names) > 1:
        return "every peak"
    return ", ".join(repr(name) for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)
