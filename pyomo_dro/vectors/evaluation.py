"""Read data that a solution is judged on: a row for each case, and a column for each part."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value

from pyomo_dro.ambiguity.sets import AmbiguitySet
from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal, show
from pyomo_dro.common.labels import is_table, labelled, numbers_of, places_of, table_of
from pyomo_dro.errors import InputError, NoSolutionError
from pyomo_dro.vectors.laws.base import JointLaw
from pyomo_dro.vectors.laws.one_number import OneNumber


class Tables(NamedTuple):
    points: dict[JointLaw, Floats]  # in the order of each law's parts; all have the same rows
    rows: Sequence[Any] | None  # their labels
    index: Any  # of pandas, if the data had one
    is_one_row: bool


def present(part: Any) -> float:
    """The value of a number or an expression."""
    if (found := value(part, exception=False)) is None:
        raise NoSolutionError(f"{show(part)} has no value; solve the model first, or give it one.")
    return float(found)


def tables_of(data: Any, laws: Sequence[JointLaw]) -> Tables:
    """`data` is for the one law, or is a dict with data for each vector or set."""
    given: list[tuple[Any, Any]]
    keys = list(data) if isinstance(data, Mapping) else []
    if keys and all(isinstance(key, AmbiguitySet) or hasattr(key, "_law") for key in keys):
        given = [(law, _data_for(law, data, laws)) for law in laws] or [(None, data[keys[0]])]
    elif len(laws) > 1:
        mend = "pass a dict that has each vector or set as a key, and its data as the value"
        raise InputError(f"there are {len(laws)} vectors or sets, and data is for one; {mend}.")
    else:
        given = [(laws[0] if laws else None, data)]
    first, *others = (_read(law, one) for law, one in given)
    for other in others:
        first.points.update({law: _in_rows_of(first, other, x) for law, x in other.points.items()})
    return first


def like_rows(values: Any, tables: Tables) -> Any:
    """One value for one row, a Series for the rows of pandas, and else an array."""
    values = np.broadcast_to(values, len(next(iter(tables.points.values())))).copy()
    if tables.is_one_row:
        return values[0].item()
    if tables.index is None:
        return values
    import pandas

    return pandas.Series(values, tables.index)


def _data_for(law: JointLaw, data: Mapping[Any, Any], laws: Sequence[JointLaw]) -> Any:
    for key, own in data.items():
        if vars(key).get("_law") is law:
            if getattr(key, "_computed", None) is not None:
                raise InputError("a key of data is computed from a vector; use that vector itself.")
            return own
    if isinstance(law, OneNumber) and law.ambiguity in data:
        if sum(isinstance(x, OneNumber) and x.ambiguity == law.ambiguity for x in laws) == 1:
            return data[law.ambiguity]
        raise InputError(
            f"several sets are equal to {law.ambiguity}, and a dict cannot tell them apart; make "
            "them the parts of one RandomVector."
        )
    name = law.name_of(0) if isinstance(law, OneNumber) else str(law)
    raise InputError(f"data has no key {name}; add that object, with its data as the value.")


def _read(law: Any, data: Any) -> Tables:
    labels, index = getattr(law, "labels", None), getattr(data, "index", None)
    index = index if hasattr(data, "iloc") else None
    is_one_row = False
    if is_table(data):
        points, rows, columns = table_of("data", data)
    elif labelled(data)[0] is None and not checks.is_sequence(data):
        points, rows, columns = np.array([[checks.number("data", data)]]), None, None
        is_one_row = True
    else:
        names, points = numbers_of("data", data)
        is_column = isinstance(law, OneNumber) or (
            labels is not None and len(labels) == 1 < len(points)
        )
        rows, columns, is_one_row = (names, None, False) if is_column else (None, names, True)
        points = points.reshape((-1, 1) if is_column else (1, -1))
    if labels is not None and columns is not None and not isinstance(law, OneNumber):
        wanted = set(labels)  # other columns, such as a date, do no harm
        kept = [k for k, name in enumerate(columns) if name in wanted] or list(range(len(columns)))
        order = places_of("the columns of data", [columns[k] for k in kept], labels, "the vector")
        points = points[:, np.array(kept)[order]]
    elif labels is not None and points.shape[1] != len(labels):
        mend = f"pass a row for each case, with {len(labels):,} columns"
        raise InputError(f"data has shape {points.shape}; {mend}.")
    if not len(points):
        raise InputError("data has no row; pass at least one.")
    if labels is not None and not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0].tolist()
        where = f"data[{(rows or range(len(points)))[row]!r}, {labels[column]!r}]"
        raise refusal(where, points[row, column], "is not finite; drop that row, or fill it in")
    return Tables({law: points}, rows, index, is_one_row)


def _in_rows_of(first: Tables, other: Tables, points: Floats) -> Floats:
    if first.rows is not None and other.rows is not None:
        return points[places_of("the rows of some data", other.rows, first.rows, "the first")]
    if len(points) != (count := len(next(iter(first.points.values())))):
        mend = "give each vector or set one row for each case"
        raise InputError(f"some data have {count:,} rows, and others {len(points):,}; {mend}.")
    return points
