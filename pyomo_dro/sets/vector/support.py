"""The support that a user declares."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame, refusal, show
from pyomo_dro.common.labels import Labels, labelled, places_of, table_of, vector_of
from pyomo_dro.errors import EmptySetError, InputError
from pyomo_dro.sets.vector.support_set import SupportSet

_OUTSIDE = 1e-9  # of a part's half-width; a point that is off by less is so by rounding


class Support:
    """Where a random vector can lie: within bounds, a budget, a radius and rows. Immutable.

    With z the distance of each part from the middle of its bounds, in half-widths, `budget` and
    `radius` limit how many parts can be far out at once.

    Args:
        lower: The least value of each part: one number for all, or labelled like a mean. None,
            also for one part, is open.
        upper: The greatest value, likewise.
        budget: The greatest sum of all ``abs(z)``. It needs all bounds.
        radius: The greatest Euclidean length of z. It needs all bounds.
        rows: A pair (A, b), which says ``A @ xi <= b``. A table's columns are matched by label.

    Raises:
        InputError: An argument is malformed, or the labels differ.
        EmptySetError: No point meets all parts.

    Example:
        >>> import pyomo_dro as dro
        >>> known = dro.Support({"north": 80, "south": 40}, {"north": 120, "south": 60}, budget=1)
        >>> dro.RandomVector.within(known).keys()
        ['north', 'south']
    """

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        budget: float | None = None,
        radius: float | None = None,
        rows: Any = None,
    ) -> None:
        with blame("Support"):
            self._budget = None if budget is None else checks.non_negative("budget", budget)
            self._radius = None if radius is None else checks.non_negative("radius", radius)
            self._lower, self._upper = _copied("lower", lower, -1), _copied("upper", upper, 1)
            self._rows = None if rows is None else _read_rows(rows)
            if (labels := labels_in(self)) is not None:
                set_for(self, labels, "the support")

    def __repr__(self) -> str:
        parts = {name: getattr(self, f"_{name}") for name in ("lower", "upper", "budget", "radius")}
        shown = [f"{name}={show(value)}" for name, value in parts.items() if value is not None]
        rows = [] if self._rows is None else [f"rows=<{len(self._rows[2])}>"]
        return f"Support({', '.join(shown + rows)})"


def labels_in(support: Support) -> Labels | None:
    """Return the labels that a support names, or else its positions; None for single numbers."""
    rows: Any = support._rows or (None, None)
    named = [list(x) for x in (support._lower, support._upper) if isinstance(x, dict)]
    sizes = [len(x) for x in (support._lower, support._upper) if isinstance(x, list)]
    sizes += [] if rows[0] is None else [rows[0].shape[1]]
    return next(filter(None, [*named, rows[1], *map(range, sizes)]), None)


def set_for(support: Any, labels: Labels, owner: str) -> SupportSet:
    """Return the numbers of a support in the order of these labels, which `owner` has."""
    if not isinstance(support, Support):
        raise refusal("support", support, "must be a Support, such as Support(lower=0)")
    lower = vector_of("lower", support._lower, labels, owner, fill=-math.inf)
    upper = vector_of("upper", support._upper, labels, owner, fill=math.inf)
    matrix, limits = np.zeros((0, len(labels))), np.zeros(0)
    if support._rows is not None:
        matrix, columns, limits = support._rows
        if columns is not None:
            matrix = matrix[:, places_of("the columns of rows", columns, labels, owner)]
        elif matrix.shape[1] != len(labels):
            hint = f"must have a column for each of the {len(labels):,} parts of {owner}"
            raise refusal("rows", matrix, hint)
    for k in np.flatnonzero(lower > upper).tolist():
        found = f"lower[{labels[k]!r}]={lower[k]:g} is over upper[{labels[k]!r}]={upper[k]:g}"
        raise EmptySetError(f"{found}, so the support is empty; swap them.")
    for name in ("budget", "radius"):
        if getattr(support, f"_{name}") is not None and np.isinf(upper - lower).any():
            part = labels[int(np.argmax(np.isinf(upper - lower)))]
            raise InputError(f"a {name} counts in half-widths; give the part {part!r} both bounds.")
    found_set = SupportSet(lower, upper, support._budget, support._radius, matrix, limits)
    if found_set.inner is None:
        raise EmptySetError(f"rows[{_first_empty(found_set)}] leaves the support empty; loosen it.")
    return found_set


def require_within(support: SupportSet, name: str, points: Floats, labels: Labels) -> None:
    """Refuse points outside a support. `points` has a row for each draw, or one for the mean."""
    for kind, misses in support.misses(points).items():
        for row, column in np.argwhere(misses > _OUTSIDE):
            which = name if name == "mean" else f"row {row} of {name}"
            if kind in ("lower", "upper"):
                value, bound = points[row, column], getattr(support, kind)[column]
                fault = (
                    f"its part {labels[column]!r} is {value:.9g}, and the {kind} bound {bound:.9g}"
                )
            else:
                fault = f"it breaks rows[{column}]" if kind == "rows" else f"it is past the {kind}"
            raise InputError(f"{which} lies outside the support: {fault}; widen the support.")


def count_outside(support: SupportSet, points: Floats) -> int:
    misses = np.hstack(list(support.misses(points).values()))
    return int((misses > _OUTSIDE).any(axis=1).sum())


def _first_empty(support: SupportSet) -> int:
    """Return the first row that leaves no point, with those before it."""
    low, high = 0, len(support.limits)
    while high - low > 1:
        count = (low + high) // 2
        first = replace(support, matrix=support.matrix[:count], limits=support.limits[:count])
        low, high = (low, count) if first.inner is None else (count, high)
    return low


def _copied(name: str, bounds: Any, side: int) -> Any:
    """Return the bounds as None, a number, a list or a dict, which the user can no longer
    change."""
    if bounds is None:
        return None
    labels, entries = labelled(bounds)
    if labels is None and not checks.is_sequence(entries):
        return float(vector_of(name, bounds, [0], name, fill=side * math.inf)[0])
    entries = list(entries)
    values = vector_of(name, entries, labels or range(len(entries)), name, fill=side * math.inf)
    return values.tolist() if labels is None else dict(zip(labels, values.tolist(), strict=True))


def _read_rows(rows: Any) -> tuple[Floats, Labels | None, Floats]:
    table, limits = checks.items("rows", rows, "a pair (A, b), which says A @ xi <= b", 2)
    table = table.toarray() if hasattr(table, "toarray") else table
    matrix, names, columns = table_of("A of rows", table)
    if not np.isfinite(matrix).all():
        raise refusal(
            "A of rows", matrix, "has an entry that is missing or infinite; write 0 there"
        )
    return matrix, columns, vector_of("b of rows", limits, names or range(len(matrix)), "A of rows")
