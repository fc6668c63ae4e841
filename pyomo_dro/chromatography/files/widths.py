"""Each peak's width at half height and its tailing, from whatever a table gives of them."""

import math
import re
from typing import NamedTuple

import numpy as np

from pyomo_dro.chromatography.files.amounts import PREFIXES
from pyomo_dro.chromatography.files.columns import Columns
from pyomo_dro.chromatography.files.headings import SECONDS, Heading
from pyomo_dro.chromatography.shapes import ASYMMETRY_HEIGHT, HALF_WIDTH, TAILINGS, Shape
from pyomo_dro.common.arrays import Flags, Floats

_AGREES = 0.6, 1.5  # a stated width over the one from area and height
_LEAST_PLATES = 20  # no real peak has fewer
_WIDTHS_PER_SPAN = 1.2, 10  # how many half-height widths lie from a peak's start to its end
_UNITS_APART = 1.0, 1 / 60, 60.0, 1e-3, 1e-3 / 60  # area over height, in the retention's unit


class _Stated(NamedTuple):
    column: int
    widths: Floats
    is_explicit: bool  # the heading says at which height it is measured


def tailings(columns: Columns, names: list[str]) -> Floats:
    """Return the USP factors, with NaN where the table gives none that a peak can have."""
    factors = np.full(len(names), np.nan)
    is_bad = np.zeros(len(names), dtype=bool)
    for role in ("tailing", "asymmetry", "front/back"):
        for column in columns.all(role):
            values, heading = columns.optional(column), columns.heading(column)
            is_usp = role == "tailing" or re.search(r"\b(ep|usp|jp|5 ?%)", heading.unit)
            for k in np.flatnonzero(np.isnan(factors) & ~np.isnan(values)):
                value = float(1 / values[k] if role == "front/back" and values[k] else values[k])
                if not is_usp and 0.1 <= value <= 10:
                    value = Shape.lopsided(1.0, value, ASYMMETRY_HEIGHT).usp_tailing
                elif not is_usp:
                    value = math.nan
                if TAILINGS[0] <= value <= TAILINGS[1]:
                    factors[k] = value
                    columns.used.setdefault("tailing", heading.text)
                is_bad[k] = True
    if (is_bad := is_bad & np.isnan(factors)).any():
        columns.table.note(
            f"the tailing of {_listed(names, is_bad)} cannot be right, and counts as unknown"
        )
    return factors


def half_widths(
    columns: Columns, names: list[str], times: Floats, tailing: Floats, spans: Floats
) -> Floats:
    """Return the widths at half height, with NaN where none is usable.

    Anything but an explicit width must fit its area.
    """
    shapes = [Shape.tailing(1.0, 1.0 if math.isnan(one) else float(one)) for one in tailing]
    stated, lengths = _stated(columns, times, shapes), spans[:, 1] - spans[:, 0]
    for column in columns.all("span"):
        lengths = np.fmin(lengths, columns.optional(column) * columns.time_scale(column))
    lengths[~(lengths > 0)] = np.nan
    estimate, source = _from_area_and_height(columns, times, shapes, stated, lengths)
    widths = np.full(len(times), np.nan)
    for column, values, is_explicit in stated:
        is_open = np.isnan(widths) & _is_plausible(values, times, lenient=is_explicit)
        if is_explicit and is_open.any() and (values >= np.abs(times))[is_open].mean() > 0.5:
            k = int(np.argmax(is_open & (values >= np.abs(times))))
            problem = (
                f"a width of {values[k]:g} exceeds the retention time of {times[k]:g}; say its "
                "unit in the heading, as in 'Width (50%) [s]', or pass --plates"
            )
            raise columns.table.error(columns.table.rows[k].number, column, problem)
        if (is_too_wide := is_open & ((values >= lengths) | (values >= np.abs(times)))).any():
            columns.table.note(
                f"{columns.heading(column).text!r} of {_listed(names, is_too_wide)} exceeds the "
                "time from start to end, or the retention time, and is not used"
            )
            is_open &= ~is_too_wide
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
        why = [
            f", since {columns.heading(k).text!r} runs from start to end"
            for k in columns.all("span")
        ]
        hedge = ", unless a trace shows it" * bool(
            (columns.table.trace or columns.table.options.traces)
            and not columns.table.options.no_trace
        )
        columns.table.note(
            f"the width of {_listed(names, rest)} is taken from {source}{''.join(why)}{hedge}"
        )
    return widths


def _stated(columns: Columns, times: Floats, shapes: list[Shape]) -> list[_Stated]:
    """Return the widths that the columns claim, the most trusted first."""
    claims = []
    for column in columns.all("plates"):
        plates = columns.optional(column)
        widths = HALF_WIDTH * times / np.sqrt(np.where(plates > 0, plates, np.nan))
        if not re.search(
            r"/ ?m|per m", columns.heading(column).text + columns.heading(column).unit
        ):
            claims.append(_Stated(column, widths, False))
    for column in (*columns.all("sigma"), *columns.all("width")):
        heading = columns.heading(column)
        if columns.is_filled(column):
            values = columns.optional(column) * columns.time_scale(column)
            height = _height_of(heading)
            if heading.role == "sigma" or height == 0:
                factor = np.full(len(times), HALF_WIDTH / (1 if heading.role == "sigma" else 4))
            else:
                factor = 1 / np.array([sum(shape.flanks(height or 0.5)) for shape in shapes])
            claims.append(
                _Stated(column, values * factor, height is not None or heading.role == "sigma")
            )
    return sorted(
        claims,
        key=lambda one: (
            not one.is_explicit,
            _height_of(columns.heading(one.column)) not in (None, 0.5),
        ),
    )


def _height_of(width: Heading) -> float | None:
    """Return the share of the height at which a width is taken: 0 for tangents, None if unsaid."""
    if re.search("base|tangent|^wb", width.key + width.unit):
        return 0.0
    if percent := re.search(r"(?<![\d.,])([1-9]\d?(?:[.,]\d+)?)\s?%", width.unit):
        return float(percent[1].replace(",", ".")) / 100
    return 0.5 if width.role == "width" and (width.rank == 0 or "half" in width.unit) else None


def _from_area_and_height(
    columns: Columns, times: Floats, shapes: list[Shape], stated: list[_Stated], lengths: Floats
) -> tuple[Floats, str]:
    """Return the widths from area over height, or NaN unless its unit is declared or proven."""
    area, height, direct = (columns.best(role) for role in ("area", "height", "area/height"))
    if area is not None and height is not None and not columns.heading(area).rank:
        heights = columns.optional(height)
        quotient = columns.optional(area) / np.where(heights > 0, heights, np.nan)
        source = f"{columns.heading(area).text!r} over {columns.heading(height).text!r}"
        declared = _declared(columns, area, height)
    elif direct is not None:
        quotient, source = columns.optional(direct), repr(columns.heading(direct).text)
        declared = _declared(columns, direct)
    else:
        return np.full(len(times), np.nan), ""
    widths = np.where(quotient > 0, quotient, np.nan) * [shape.height(0.0) for shape in shapes]

    def proven_by(others: Floats, allowed: tuple[float, float]) -> list[float]:
        ratios = (others / widths)[~np.isnan(others / widths)]
        usual = float(np.median(ratios)) if ratios.size else math.nan
        return [f for f in _UNITS_APART if allowed[0] < usual / f < allowed[1]]

    sane = [np.where(_is_plausible(one.widths, times), one.widths, np.nan) for one in stated]
    # A bare width that no unit makes the half-height one runs from start to end.
    bare = [values for values, one in zip(sane, stated, strict=True) if not one.is_explicit]
    factors = [
        *declared,
        *(f for values in sane for f in proven_by(values, _AGREES)),
        *(f for values in (lengths, *bare) for f in proven_by(values, _WIDTHS_PER_SPAN)),
    ]
    widths = widths * next(iter(factors), math.nan)
    return np.where(_is_plausible(widths, times) & ~(widths >= lengths), widths, np.nan), source


def _declared(columns: Columns, area: int, height: int | None = None) -> list[float]:
    """Return the factor into the retention's unit, if --area-unit or the headings give it."""
    time, given = columns.best("t_nominal"), columns.table.options.area_unit
    assert time is not None
    own, nominal = columns.heading(area).measure, columns.heading(time).measure
    if given is not None and (nominal is None or nominal[0] != "time"):
        problem = "--area-unit needs its unit of time; add that to the heading, as in 'RT [min]'"
        raise columns.table.error(columns.table.header_row, time, problem)
    if given is not None and nominal is not None:
        return [SECONDS[given] / nominal[1]]
    if own is None or nominal is None or own[0] != nominal[0]:
        return []
    units = [columns.heading(k).unit for k in (area, height) if k is not None]
    signals = [re.search(r"(?<![^\W\d])([m\u03bcunp]?)(au|v|a)\b", unit) for unit in units]
    sizes = [PREFIXES[match[1]] for match in signals if match]
    return [own[1] / nominal[1] * (sizes[0] / sizes[1] if len(sizes) == 2 else 1)]


def _is_plausible(widths: Floats, times: Floats, lenient: bool = False) -> Flags:
    """Return which widths a peak can have.

    Unresolved peaks get a width of 0, or a plate count of 1 to 10.
    """
    return (widths > 0) & (lenient | (widths < HALF_WIDTH * times / math.sqrt(_LEAST_PLATES)))


def _listed(names: list[str], chosen: Flags) -> str:
    if chosen.all() and len(names) > 1:
        return "every peak"
    return ", ".join(repr(name) for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)
