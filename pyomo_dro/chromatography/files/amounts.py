"""How much there is of each peak: its amount in one unit, or its area over its response."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from pyomo_dro.chromatography.files.columns import Columns
from pyomo_dro.common.arrays import Floats

PREFIXES = {
    "": 1.0,
    "k": 1e3,
    "d": 0.1,
    "m": 1e-3,
    "\u03bc": 1e-6,
    "u": 1e-6,
    "n": 1e-9,
    "p": 1e-12,
}
_QUANTITY = re.compile(r"([km\u03bcunp]?)(g|mol)(?:/([dm\u03bcun]?)(l))?")


def unit_factors(units: Sequence[str]) -> list[float] | None:
    """Return the factors into the first unit, or None if not all measure the same."""
    plain = [unicodedata.normalize("NFKC", unit).replace(" ", "") for unit in units]
    if len(set(plain)) == 1:
        return [1.0] * len(units)
    molar = (re.sub(r"^([m\u03bcunp]?)M$", r"\1mol/l", unit).casefold() for unit in plain)
    matches = list(filter(None, map(_QUANTITY.fullmatch, molar)))
    if len(matches) < len(units) or len({(one[2], one[4]) for one in matches}) > 1:
        return None
    sizes = [PREFIXES[one[1]] / PREFIXES[one[3] or ""] for one in matches]
    return [size / sizes[0] for size in sizes]


def amounts_of(columns: Columns, labels: list[str]) -> Floats:
    """Return amounts if every peak has one, and else areas, as the two cannot be compared."""
    amount, area = columns.best("amount"), columns.best("area")
    chosen = (
        amount if area is None or (amount is not None and not columns.is_filled(area)) else area
    )
    if amount is not None and area is not None and chosen == area and columns.is_filled(amount):
        first, second = (repr(columns.heading(k).text) for k in (amount, area))
        pairs = zip(labels, columns.optional(amount), strict=True)
        if lacking := ", ".join(repr(label) for label, value in pairs if not value > 0):
            columns.table.note(
                f"{first} has no value for {lacking}, so {second} is used for all peaks"
            )
        else:
            chosen = amount
            columns.table.note(f"the amount is taken from {first}, not {second}")
    assert chosen is not None
    columns.use("amount", chosen)
    values = columns.positive(chosen, zero=True)
    return values * (_unit_factors(columns) if chosen == amount else _response_factors(columns))


def _unit_factors(columns: Columns) -> Floats | float:
    if (column := columns.best("amount unit")) is None:
        return 1.0
    units, table = columns.texts("amount unit"), columns.table
    if (factors := unit_factors(units)) is None:
        problem = f"the units {sorted(set(units))} cannot be converted; give all amounts in one"
        raise table.error(table.header_row, column, problem)
    if len(set(factors)) > 1:
        table.note(f"all amounts are converted to {units[0]}")
    return np.array(factors)


def _response_factors(columns: Columns) -> Floats | float:
    table = columns.table
    for role, verb, power in (("divisor", "divided", -1), ("multiplier", "multiplied", 1)):
        if (column := columns.best(role)) is not None and columns.is_filled(column):
            factors = columns.optional(column)
            for k in np.flatnonzero(factors <= 0):
                raise table.error(table.rows[k].number, column, f"{factors[k]:g} must be above 0")
            blank = "; where it is blank, by 1" * bool(np.isnan(factors).any())
            table.note(f"each area is {verb} by {columns.heading(column).text!r}{blank}")
            return np.nan_to_num(factors, nan=1.0) ** power
    column = columns.best("response")
    if column is not None and len(set(np.nan_to_num(columns.optional(column))) - {0}) > 1:
        problem = (
            "it may be area per amount or amount per area; head it 'RRF' if areas are to be "
            "divided by it, and 'Correction factor' if multiplied"
        )
        raise table.error(table.header_row, column, problem)
    return 1.0
