"""The greatest value of an outcome over a support, by the dual of that search."""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear, Writer, length, total
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

NO_BOUND = (
    "a condition that always holds, or a worst value, needs to know where {} can lie; declare its "
    "`support`, or ask for a `probability` or an `expectation`."
)
CAP = 100.0  # in a Disjunct, no dual is over so many times the weights that it answers


def greatest(
    writer: Writer, law: JointLaw, affine: UncertainAffine, sides: Sequence[int]
) -> list[Linear]:
    """Return a form that is at least the greatest side * outcome, for each of the sides."""
    support = law.hard_limits
    middle = affine.at(support.middle - law.centre)
    sizes = support.sizes[list(affine.weights)].tolist()
    pairs = zip(affine.weights.items(), sizes, strict=True)
    weights = {part: weight * size for (part, weight), size in pairs if size}
    if weights and not law.is_bounded:
        raise InputError(NO_BOUND.format(law.name_of(next(iter(weights)))))
    if not any(weight.terms for weight in weights.values()):
        return [side * middle + _of_numbers(law, weights, side) for side in sides]
    own, linked = support.standard, _linked_rows(law, list(weights))
    if linked or np.isinf(own.upper - own.lower)[list(weights)].any():
        return [side * middle + _by_rows(writer, law, weights, side, linked) for side in sides]
    swing = _swing(writer, law, list(weights.values()))
    return [side * middle + swing for side in sides]


def _of_numbers(law: JointLaw, weights: dict[int, Linear], side: int) -> float:
    numbers = np.zeros(len(law.labels))
    numbers[list(weights)] = [side * weight.constant for weight in weights.values()]
    if math.isinf(farthest := law.hard_limits.standard.farthest(numbers)[0] if weights else 0.0):
        open_parts = np.isinf(law.hard_limits.extent[(numbers > 0) * 1, range(len(numbers))])
        part = int(np.argmax(open_parts * abs(numbers)))
        raise InputError(
            "a condition that always holds, or a worst value, needs to know where "
            f"{law.name_of(part)} can lie; give its support "
            f"{'an upper' if numbers[part] > 0 else 'a lower'} bound there."
        )
    return farthest


def _linked_rows(law: JointLaw, parts: list[int]) -> list[int]:
    """Return the rows that bear on these parts, also through other parts."""
    support = law.hard_limits
    if support.budget is not None or support.radius is not None:
        return list(range(len(support.limits)))
    pattern = support.matrix != 0
    linked = pattern[:, parts].any(axis=1)
    while linked.any() and not linked.all():
        if np.array_equal(more := pattern[:, pattern[linked].any(axis=0)].any(axis=1), linked):
            break
        linked = more
    return np.flatnonzero(linked).tolist()


def _swing(writer: Writer, law: JointLaw, weights: list[Linear]) -> Linear:
    """Bound the greatest move over the box, the budget and the ball, in either direction."""
    budget, radius = law.hard_limits.budget, law.hard_limits.radius
    most, swing = max(map(writer.most, weights)), Linear()
    if radius is not None and radius <= 1 and budget is None:
        return radius * length(writer, weights)
    if radius is not None and radius**2 < len(weights):  # else the ball holds the box
        on_ball = [writer.variable("on_ball", -most, most) for _ in weights]
        weights = [weight - x for weight, x in zip(weights, on_ball, strict=True)]
        swing = radius * length(writer, on_ball)
    sizes = [_size(writer, weight) for weight in weights]
    if budget is None or budget >= len(sizes):
        return swing + total((1.0, size) for size in sizes)
    price = writer.variable("price", 0.0, 2 * most)
    rests = (writer.epigraph("over_price", [size - price, Linear()]) for size in sizes)
    return swing + budget * price + total((1.0, rest) for rest in rests)


def _size(writer: Writer, form: Linear) -> Linear:
    """Return a form that is at least the absolute value, by one row in place of two."""
    if not form.terms:
        return Linear(None, abs(form.constant))
    up, down = (writer.variable("swing", 0.0, writer.most(form)) for _ in range(2))
    writer.define(form - up + down, is_equality=True)
    return up + down


def _by_rows(
    writer: Writer, law: JointLaw, weights: dict[int, Linear], side: int, linked: list[int]
) -> Linear:
    """Bound the greatest move by a price for each row. The bounds take the rest of the weights."""
    own, is_capped = law.hard_limits.standard, writer.in_disjunct and bool(linked)
    if is_capped:
        writer.record_approximation(caveat="a Disjunct caps its duals")
    if is_capped and writer.is_relaxation:
        inner = (law.member - law.hard_limits.middle).tolist()
        return total((side * inner[k] / law.hard_limits.sizes[k], x) for k, x in weights.items())
    cap, matrix = CAP * sum(map(writer.most, weights.values())), own.matrix[linked]
    prices = [writer.variable("price", 0.0, cap) for _ in linked]
    left, zero = {part: side * weight for part, weight in weights.items()}, Linear()
    priced = np.flatnonzero(matrix.any(axis=0))
    for part, column in zip(priced.tolist(), (-matrix[:, priced].T).tolist(), strict=True):
        left[part] = total([(1.0, left.get(part, zero)), *zip(column, prices, strict=True)])
    terms = list(zip(own.limits[linked].tolist(), prices, strict=True))
    if own.budget is not None or own.radius is not None:
        return total(terms) + _swing(writer, law, list(left.values()))
    lows, highs = own.lower[list(left)].tolist(), own.upper[list(left)].tolist()
    for weight, low, high in zip(left.values(), lows, highs, strict=True):
        if math.isfinite(high - low):
            terms += [(low, weight), (high - low, writer.epigraph("upwards", [weight, zero]))]
        else:  # its one bound, if it has any, is at 0
            writer.require(weight if math.isfinite(low) else -weight, is_equality=low == -high)
    return total(terms)
