"""Whatever has labels is matched by them here, or refused.

pandas, polars, Arrow and xarray are known by their attributes, so none of them is imported.
"""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence, ValuesView
from typing import Any

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import is_pyomo, pyomo_members, refusal, show
from pyomo_dro.errors import InputError

Labels = Sequence[Hashable]
Table = tuple[Floats, Labels | None, Labels | None]  # the numbers, and labels of rows and columns


def labels_of(values: Any) -> Labels | None:
    """Return the keys, or a table's row labels; None if the values have only positions."""
    return labelled(values)[0]


def labelled(values: Any) -> tuple[Labels | None, Any]:
    """Return the labels of a vector, and its entries in their order."""
    if isinstance(values, tuple) and type(values).__name__ == "Pandas":  # a row of `itertuples`
        values = values._asdict()  # type: ignore[attr-defined]
    members = values if isinstance(values, Mapping) else pyomo_members(values)
    if members is not None:
        return list(members), list(members.values())
    if (axes := _axes_of(values)) is not None:
        return (axes[0] if axes else None), (values if _is_pandas(values) else values.to_numpy())
    columns = _columns_of(values)
    if columns and all(len(column) == 1 for column in columns.values()):  # as polars gives a mean
        return list(columns), [np.asarray(column)[0] for column in columns.values()]
    return None, values


def numbers_of(name: str, values: Any) -> tuple[Labels | None, Floats]:
    """Return the labels of a vector, and its entries as floats, of which a missing one is NaN."""
    labels, entries = labelled(values)
    is_component = pyomo_members(values) is not None  # `floats` refuses a mutable one by name
    return labels, checks.floats(name, values if is_component else entries)


def vector_of(
    name: str, values: Any, wanted_labels: Labels, owner: str, *, fill: float | None = None
) -> Floats:
    """Return a number for each of the labels that `owner` has, in their order.

    Values with no labels go by position, and one number is repeated. None, also as an entry,
    becomes `fill` if that is given. An infinity is allowed only if it is the fill.
    """
    labels, entries = labelled(values)
    size = len(wanted_labels)
    if labels is None and not checks.is_sequence(entries):
        one = fill if values is None and fill is not None else values
        found = np.full(size, checks.number(name, one, infinite=True))
    else:
        if isinstance(values, set | frozenset):
            raise refusal(name, values, "has no order; pass a list or a dict")
        if isinstance(entries, Iterator | ValuesView):
            values = entries = list(entries)
        found = numbers_of(name, values)[1]
        if found.ndim != 1 or (labels is None and len(found) != size):
            hint = "give one number for each, or one for all"
            raise InputError(f"{name} has shape {found.shape}, and {owner} {size:,} parts; {hint}.")
        if fill is not None:
            found[[entry is None for entry in entries]] = fill
        if labels is not None:
            found = found[places_of(name, labels, wanted_labels, owner)]
    for label, number in zip(wanted_labels, found.tolist(), strict=True):
        if not math.isfinite(number) and number != fill:
            other = "" if fill is None else f", or {fill!r}"
            raise refusal(f"{name}[{label!r}]", number, f"must be a finite number{other}")
    return found


def is_table(values: Any) -> bool:
    """Return whether the values have two axes, or entries that are themselves vectors."""
    if _columns_of(values) is not None:
        return len(values) != 1 or isinstance(values, Mapping)
    entries = labelled(values)[1]
    if isinstance(entries, list | tuple):
        return any(map(_is_vector, entries))
    return getattr(entries, "ndim", 1) > 1 and not is_pyomo(entries)


def table_of(name: str, data: Any) -> Table:
    """Return floats of shape rows x columns, the labels of the rows, and those of the columns.

    An axis with no labels has None, and a missing value is NaN. As in pandas, a dict's keys are
    the columns, and a list holds the rows. Keys that are pairs stand for (row, column).
    """
    if isinstance(data, Iterator | ValuesView):
        data = list(data)
    members = data if isinstance(data, Mapping) else pyomo_members(data)
    columns = _columns_of(data)
    rows: Labels | None = None
    names: Labels | None = None
    if columns is None and members and any(map(_is_vector, members.values())):
        columns = members
    if columns:
        numbers, rows = _stacked(name, columns)
        numbers, names = numbers.T, list(columns)
    elif members:
        numbers, rows, names = _from_pairs(name, data)
    elif isinstance(data, list | tuple) and any(map(_has_labels, data)):
        numbers, names = _stacked(name, dict(enumerate(data)))
    else:
        numbers = checks.floats(name, data)
        if numbers.ndim == 2:
            rows, names = _axes_of(data) or (None, None)
    if numbers.ndim != 2 or not numbers.size:
        hint = "pass a table with a row per draw and a column per part"
        raise InputError(f"{name} has shape {numbers.shape}; {hint}.")
    require_distinct(name, names or ())
    return numbers, rows, names


def with_columns(data: Any, wanted: Collection[Hashable]) -> Any:
    """Return a table of polars or Arrow, or records, with only the wanted columns, if it has any.

    Anything else is returned as it is.
    """
    if isinstance(data, list | tuple) and data and all(isinstance(x, Mapping) for x in data):
        return [{name: row[name] for name in row if name in wanted} or row for row in data]
    names = [name for name in _columns_of(data) or () if name in wanted]
    if not names or isinstance(data, Mapping):
        return data
    return data[names] if isinstance(data, np.ndarray) else data.select(names)


def square_of(name: str, values: Any, wanted: Labels, owner: str) -> Floats:
    """Return a symmetric matrix, or its diagonal alone, in the order of the wanted labels."""
    if isinstance(values, Iterator | ValuesView):
        values = list(values)
    size = len(wanted)
    if is_table(values):
        numbers, rows, columns = table_of(name, values)
        if numbers.shape[0] == numbers.shape[1]:
            # The labels of one axis serve both. In any other order it is no covariance.
            rows, columns = rows or columns, columns or rows
    else:
        (rows, numbers), columns = numbers_of(name, values), None
        is_by_pairs = rows and len(rows) == size * size and list(rows) != list(wanted)
        if is_by_pairs and all(isinstance(key, tuple) for key in rows or ()):
            pairs = [_flat((row, column)) for row in wanted for column in wanted]
            order = places_of(name, list(map(_flat, rows or ())), pairs, f"the pairs of {owner}")
            return numbers[order].reshape(size, size)
    if rows is not None:
        numbers = numbers[places_of(name, rows, wanted, owner)]
    if columns is not None:
        numbers = numbers[:, places_of(name, columns, wanted, owner)]
    return numbers


def places_of(name: str, given: Labels, wanted: Labels, owner: str) -> list[int]:
    """Return where each wanted label stands among the given ones. `owner` is who has the wanted."""
    if list(given) == list(wanted):
        return list(range(len(wanted)))
    require_distinct(owner, wanted)
    place = require_distinct(name, given)
    lacking = [label for label in wanted if label not in place]
    if lacking or len(given) > len(wanted):
        known = set(wanted)
        extra = [label for label in given if label not in known]
        faults = [f"lack {show(lacking)}"] * bool(lacking) + [f"add {show(extra)}"] * bool(extra)
        raise InputError(
            f"the labels of {name} do not match those of {owner}: they {' and '.join(faults)}; "
            "give both the same labels."
        )
    return [place[label] for label in wanted]


def require_distinct(name: str, labels: Labels) -> dict[Hashable, int]:
    """Return the place of each label, and refuse one that occurs twice."""
    place = {label: k for k, label in enumerate(labels)}
    if len(place) < len(labels):
        twice = next(label for k, label in enumerate(labels) if place[label] != k)
        raise InputError(f"{name} has the label {twice!r} twice; give each entry its own.")
    return place


def weights_of(weights: Any, draws: Floats, labels: Labels | None) -> Floats:
    """Return the probability of each draw. They sum to 1. `labels` are those of the draws."""
    given, values = numbers_of("weights", weights)
    values, size = checks.array("weights", values), len(draws)
    if len(values) != size:
        hint = f"must be {size:,}, as there are so many draws; give each draw one weight"
        raise refusal("len(weights)", len(values), hint)
    checks.require_all("weights", values, values >= 0, "is negative; a probability is 0 or more")
    if given is not None:
        values = values[places_of("weights", given, labels or _stand_ins(given, draws), "data")]
    total = float(np.sum(values))
    if abs(total - 1) > min(0.005 * size, 0.05) + 1e-9:  # more than two decimals can explain
        raise refusal("sum(weights)", total, "must be 1; divide the weights by their sum")
    return values / total


def _stand_ins(given: Labels, draws: Floats) -> Labels:
    """Return what the labels of weights mean beside draws with none: their positions, or their
    values.
    """
    positions = list(range(len(draws)))
    own = draws.tolist() if draws.ndim == 1 else list(map(tuple, draws.tolist()))
    are_values = len(set(own)) == len(own) and set(given) == set(own)
    if list(given) == positions and (own == positions or not are_values):
        return positions
    if are_values and (own == positions or set(given) != set(positions)):
        return own
    fault = "could be the draws' values or their positions" if are_values else "match nothing"
    raise InputError(
        f"the labels of weights, {show(given)}, {fault}, as data has none; give data labels too, "
        "or pass weights as a plain list in the order of the draws."
    )


def _is_pandas(values: Any) -> bool:
    return hasattr(type(values), "iloc")


def _axes_of(values: Any) -> list[Labels | None] | None:
    """Return the labels along each axis of an object of pandas or of a DataArray; else None."""
    if _is_pandas(values):
        return [axis.tolist() for axis in values.axes]
    if hasattr(type(values), "coords") and not isinstance(values, Mapping):
        known = values.indexes
        return [known[axis].tolist() if axis in known else None for axis in values.dims]
    return None


def _columns_of(values: Any) -> Mapping[Any, Any] | None:
    """Return the columns of a table of polars or Arrow, of records, or of a Dataset; else None."""
    kind = type(values)
    if hasattr(kind, "data_vars"):
        return dict(values)
    if hasattr(kind, "get_columns"):
        names = values.columns
    elif hasattr(kind, "column_names"):
        names = values.column_names
    else:
        names = values.dtype.names if isinstance(values, np.ndarray) and values.ndim else None
    return None if names is None else {name: values[name] for name in names}


def _has_labels(values: Any) -> bool:
    return not isinstance(values, list | tuple | float | int) and labels_of(values) is not None


def _is_vector(entry: Any) -> bool:
    if is_pyomo(entry):
        return bool(getattr(entry, "is_indexed", bool)())
    return isinstance(entry, Mapping) or checks.is_sequence(entry)


def _stacked(name: str, lines: Mapping[Any, Any]) -> tuple[Floats, Labels | None]:
    """Return vectors as the rows of an array, each in the order of the first; and its labels."""
    found: list[Floats] = []
    for key, line in lines.items():
        own = f"{name}[{key!r}]"
        labels, numbers = numbers_of(own, line)
        if not found:
            first, wanted = own, labels
        if numbers.ndim != 1:
            raise refusal(own, line, "must be a flat sequence of numbers")
        if (labels is None) != (wanted is None):
            raise InputError(f"only one of {first} and {own} has labels; give both the same.")
        if labels is not None and wanted is not None:
            numbers = numbers[places_of(own, labels, wanted, first)]
        elif found and len(numbers) != len(found[0]):
            raise refusal(f"len({own})", len(numbers), f"must be {len(found[0]):,}, as of {first}")
        found.append(numbers)
    return np.array(found), wanted


def _from_pairs(name: str, data: Any) -> Table:
    keys: Any
    keys, numbers = numbers_of(name, data)
    for key in keys:
        if not (isinstance(key, tuple) and len(key) == 2):
            hint = "use pairs (row, column) as keys, or give each key a whole column"
            raise InputError(f"{name} has one number at the key {key!r}; {hint}.")
    rows, columns = (list(dict.fromkeys(axis)) for axis in zip(*keys, strict=True))
    pairs = [(row, column) for row in rows for column in columns]
    order = places_of(name, keys, pairs, "a full table")
    return numbers[order].reshape(len(rows), -1), rows, columns


def _flat(key: Any) -> tuple[Any, ...]:
    """Return a key that is made of tuples as one flat tuple, as Pyomo writes it."""
    return sum(map(_flat, key), ()) if isinstance(key, tuple) else (key,)
