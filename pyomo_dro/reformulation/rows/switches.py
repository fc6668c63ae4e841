"""The rows of `only_if`: while a binary is 0, a big M moves the ends of its condition out of reach.

Any M is safe, since it asks something of a condition that counts as met. These are also large
enough to ask nothing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.statements.probability import Window
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

_WHY = "to tell how far only_if must move the condition's ends"
_ROOM = 1.05  # for what the rows of a condition lose


class _Range(NamedTuple):
    """Where an outcome can lie, less its middle, over the bounds of its decisions."""

    low: float
    high: float


def switched(
    writer: Writer,
    windows: Sequence[Window],
    limits: Sequence[Limits],
    risks: Sequence[float] | None,
    are_compared: bool = False,
) -> list[Limits | None]:
    """Return each window's limits under its switches, or None if it is left out.

    With no `risks`, the windows always hold. If their excesses `are_compared`, one that is off must
    also stay under those of the others.
    """
    if not any(window.switches for window in windows):
        return list(limits)
    boxes = [_box(window, None if risks is None else risks[k]) for k, window in enumerate(windows)]
    depth = 0.0
    if are_compared:
        ranges = (_range(writer, x.affine, box) for x, box in zip(limits, boxes, strict=True))
        depth = max((high - low for low, high in ranges if high - low < math.inf), default=0.0)
    triples = zip(windows, limits, boxes, strict=True)
    return [
        _moved(writer, *triple, depth) if triple[0].switches else triple[1] for triple in triples
    ]


def _box(window: Window, risk: float | None) -> dict[int, Floats]:
    """Return how far from its centre each part of the vector counts, downwards and upwards."""
    law, parts = window.outcome.law, window.outcome.projection.parts
    ends = law.hard_limits.extent[:, parts] if risk is None else law.range_at(parts, risk)
    return dict(zip(parts.tolist(), (ends - law.centre[parts]).T, strict=True))


def _range(
    writer: Writer,
    affine: UncertainAffine,
    box: dict[int, Floats],
    bounds: dict[int, tuple[float, float]] | None = None,
) -> _Range:
    low = high = 0.0
    for part, weight in affine.weights.items():
        ends = writer.bounds(weight) if bounds is None else _interval(weight, bounds)
        products = [x * y if x and y else 0.0 for x in ends for y in box[part].tolist()]
        low, high = low + min(products), high + max(products)
    return _Range(low, high)


def _interval(form: Linear, bounds: dict[int, tuple[float, float]]) -> tuple[float, float]:
    terms = [sorted(x * end for end in bounds[column]) for column, x in form.terms.items()]
    low, high = np.sum([[form.constant] * 2, *terms], axis=0).tolist()
    return low, high


def _moved(
    writer: Writer, window: Window, limits: Limits, box: dict[int, Floats], depth: float
) -> Limits | None:
    off = total((1.0, 1 - writer.linear(switch)) for switch in window.switches)
    if not off.terms:
        return None if off.constant else limits
    forms = [*limits.affine.weights.values(), *(room for _, room in limits.rooms())]
    columns = list({column: None for form in forms for column in form.terms})
    if (found := writer.box(columns, _WHY)) is None:
        return None
    bounds = dict(zip(columns, found, strict=True))
    low, high = _range(writer, limits.affine, box, bounds)
    ends = {-1: limits.low, 1: limits.high}
    for (side, end), (_, room) in zip(limits.ends(), limits.rooms(), strict=True):
        if math.isinf(reach := high if side > 0 else -low):
            raise InputError(
                f"only_if needs to know how far {window.source_expr} can be broken; give its "
                "vector or set a support that is bounded on that side."
            )
        big_m = max(_ROOM * (max(reach, 0.0) + depth) - _interval(room, bounds)[0], 0.0)
        ends[side] = end + side * big_m * off
    return Limits(limits.affine, ends[-1], ends[1])
