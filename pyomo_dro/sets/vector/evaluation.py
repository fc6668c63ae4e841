"""Read data that a solution is judged on: a row for each case, and a column for each part."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr.visitor import identify_variables

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal, show
from pyomo_dro.common.labels import (
    is_table,
    labelled,
    numbers_of,
    places_of,
    table_of,
    with_columns,
)
from pyomo_dro.common.pyomo_tools.expressions import roundoff_among, value_with
from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.errors import InputError, NoSolutionError
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.kinds.one_number import law_of_set


class Tables(NamedTuple):
    points: dict[JointLaw, Floats]  # in the order of each law's parts; all have the same rows
    rows: Sequence[Any] | None  # their labels
    index: Any  # of pandas, if the data had one
    is_one_row: bool

    @property
    def size(self) -> int:
        return len(next(iter(self.points.values())))


def present(part: Expression) -> float:
    """Return the value of a number or an expression."""
    if (found := value(part, exception=False)) is None:
        raise NoSolutionError(f"{show(part)} has no value; solve the model first, or give it one.")
    return float(found)


class Solution:
    """Present values, in which what a solver has left next to 0 is 0, as in a certificate."""

    def __init__(self) -> None:
        self._roundoff: dict[int, float] = {}
        self._searched: set[int] = set()

    def __call__(self, part: Expression) -> float:
        if type(part) is float:
            return part
        if not 0 < abs(found := present(part)) <= 1e-9:
            return found
        for variable in identify_variables(part):
            if id(owner := variable.parent_component()) not in self._searched:
                self._searched.add(id(owner))
                roundoff = roundoff_among([one for one in owner.values() if one.value])
                self._roundoff.update(dict.fromkeys(map(id, roundoff), 0.0))
        return value_with(self._roundoff, part)


def tables_of(
    data: Any, laws: Sequence[JointLaw], needed: Mapping[JointLaw, set[int]] | None = None
) -> Tables:
    """Read `data`, which is for the one law, or is a dict with data for each vector or set.

    If only some parts of each law are `needed`, the others may be missing, and are read as 0.
    """
    given: list[tuple[Any, Any]]
    keys = list(data) if isinstance(data, Mapping) else []
    if keys and all(isinstance(key, AmbiguitySet) or hasattr(key, "_law") for key in keys):
        first_law = law_of_set(keys[0]) if isinstance(keys[0], AmbiguitySet) else keys[0]._law
        given = [(law, _data_for(law, data, laws)) for law in laws or [first_law]]
    elif len(laws) > 1:
        hint = "pass a dict that has each vector or set as a key, and its data as the value"
        raise InputError(f"there are {len(laws)} vectors or sets, and data is for one; {hint}.")
    else:
        given = [(laws[0] if laws else None, data)]
    read = (_read(law, _wanted_columns(law, one), (needed or {}).get(law)) for law, one in given)
    first, *others = sorted(read, key=lambda one: (one.rows is None, one.index is None))
    for other in others:
        first.points.update({law: _in_rows_of(first, other, x) for law, x in other.points.items()})
    return first


def like_rows(values: Any, tables: Tables) -> Any:
    """Return one value for one row, a Series for the rows of pandas, and else an array."""
    values = np.broadcast_to(values, tables.size).copy()
    if tables.is_one_row:
        return values[0].item()
    if tables.index is None:
        return values
    import pandas

    return pandas.Series(values, tables.index)


def _is_a_set(law: JointLaw | None) -> bool:
    """Return whether the user declared it as one number, whose data need no column."""
    return law is not None and law.as_set is not None


def _data_for(law: JointLaw, data: Mapping[Any, Any], laws: Sequence[JointLaw]) -> Any:
    for key, own in data.items():
        if vars(key).get("_law") is law:
            if getattr(key, "_computed", None) is not None:
                raise InputError("a key of data is computed from a vector; use that vector itself.")
            return own
    if _is_a_set(law) and law.as_set in data:
        if sum(_is_a_set(x) and x.as_set == law.as_set for x in laws) == 1:
            return data[law.as_set]
        raise InputError(
            f"several sets are equal to {law.as_set}, and a dict cannot tell them apart; make "
            "them the parts of one RandomVector."
        )
    name = law.name_of(0) if _is_a_set(law) else str(law)
    raise InputError(f"data has no key {name}; add that object, with its data as the value.")


def _wanted_columns(law: Any, data: Any) -> Any:
    """Return the data without other columns, such as a date, which need not be numbers."""
    is_pandas = hasattr(data, "iloc")
    if law is not None and not _is_a_set(law):
        data = with_columns(data, law.place)
    if _is_a_set(law) or not (is_pandas or isinstance(data, Mapping)):
        return data
    if law is None:  # only the number of rows matters
        if getattr(data, "ndim", 1) == 2:
            return data.iloc[:, :1].isna()
        return data if is_table(data) else 0.0
    if is_pandas and data.ndim == 1 and len(law.labels) == 1 and data.name in law.place:
        return data.to_frame()
    is_kept = [name in law.place for name in data.keys()]  # noqa: SIM118, a Series gives values
    if all(is_kept) or not any(is_kept):
        return data
    if not is_pandas:
        return {name: data[name] for name in data if name in law.place}
    if data.ndim == 2:
        return data.loc[:, is_kept]
    is_column = len(law.labels) == 1 and not isinstance(law.labels[0], str)
    return data if is_column else data[is_kept]


def _read(law: Any, data: Any, needed: set[int] | None) -> Tables:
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
        is_column = _is_a_set(law) or (labels is not None and len(labels) == 1 < len(points))
        rows, columns, is_one_row = (names, None, False) if is_column else (None, names, True)
        points = points.reshape((-1, 1) if is_column else (1, -1))
    if labels is not None and columns is not None and not _is_a_set(law):
        unseen = [] if needed is None else _unseen(law, columns, needed)
        columns, wanted = [*columns, *unseen], set(labels)
        points = np.c_[points, np.zeros((len(points), len(unseen)))]
        kept = [k for k, name in enumerate(columns) if name in wanted] or list(range(len(columns)))
        order = places_of("the columns of data", [columns[k] for k in kept], labels, "the vector")
        points = points[:, np.array(kept)[order]]
    elif labels is not None and points.shape[1] != len(labels):
        hint = f"pass a row for each case, with {len(labels):,} columns"
        raise InputError(f"data has shape {points.shape}; {hint}.")
    if not len(points):
        raise InputError("data has no row; pass at least one.")
    if labels is not None and needed is not None:
        points = np.where(np.isin(np.arange(len(labels)), list(needed)), points, 0.0)
    if labels is not None and not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0].tolist()
        where = f"data[{(rows or range(len(points)))[row]!r}, {labels[column]!r}]"
        raise refusal(where, points[row, column], "is not finite; drop that row, or fill it in")
    return Tables({law: points}, rows, index, is_one_row)


def _unseen(law: Any, columns: Sequence[Any], needed: set[int]) -> list[Any]:
    """Return the labels of the parts that have no column, and need none."""
    given = set(columns)
    return [x for k, x in enumerate(law.labels) if k not in needed and x not in given]


def _in_rows_of(first: Tables, other: Tables, points: Floats) -> Floats:
    if first.rows is not None and other.rows is not None:
        return points[places_of("the rows of some data", other.rows, first.rows, "the first")]
    if len(points) != (count := first.size):
        hint = "give each vector or set one row for each case"
        raise InputError(f"some data have {count:,} rows, and others {len(points):,}; {hint}.")
    return points
