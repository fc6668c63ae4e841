"""The greatest value of an outcome over a support, by the dual of that search."""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear, Writer, length, total
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine
from pyomo_dro.sets.vector.support_set import LinkedRows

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
    sizes = support.sizes.tolist()
    moving = {part: weight for part, weight in affine.weights.items() if sizes[part]}
    if moving and not law.is_bounded:
        raise InputError(NO_BOUND.format(law.name_of(next(iter(moving)))))

    def scaled(side: int) -> dict[int, Linear]:
        return {part: weight * (side * sizes[part]) for part, weight in moving.items()}

    if has_variables := any(weight.terms for weight in moving.values()):
        origin, own = law.centred_limits
        rows = own.rows_on(tuple(moving))
        if rows.limits or rows.has_open_side:
            start = affine.at(origin - law.centre)
            return [side * start + _by_rows(writer, law, scaled(side), rows) for side in sides]
    middle = affine.at(support.middle - law.centre)
    if not has_variables:
        return [side * middle + _of_numbers(law, scaled(side)) for side in sides]
    swing = _swing(writer, law, list(scaled(1).values()))
    return [side * middle + swing for side in sides]


def _of_numbers(law: JointLaw, weights: dict[int, Linear]) -> float:
    numbers = np.zeros(len(law.labels))
    numbers[list(weights)] = [weight.constant for weight in weights.values()]
    if math.isinf(farthest := law.hard_limits.standard.farthest(numbers)[0] if weights else 0.0):
        open_parts = np.isinf(law.hard_limits.extent[(numbers > 0) * 1, range(len(numbers))])
        part = int(np.argmax(open_parts * abs(numbers)))
        raise InputError(
            "a condition that always holds, or a worst value, needs to know where "
            f"{law.name_of(part)} can lie; give its support "
            f"{'an upper' if numbers[part] > 0 else 'a lower'} bound there."
        )
    return farthest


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
    splits = iter(writer.splits([weight for weight in weights if weight.terms]))
    sizes = [
        Linear(dict.fromkeys(next(splits), 1.0)) if x.terms else Linear(None, abs(x.constant))
        for x in weights
    ]
    if budget is None or budget >= len(sizes):
        return swing + total((1.0, size) for size in sizes)
    price = writer.variable("price", 0.0, 2 * most)
    rests = (writer.epigraph("over_price", [size - price, Linear()]) for size in sizes)
    return swing + budget * price + total((1.0, rest) for rest in rests)


def _by_rows(writer: Writer, law: JointLaw, weights: dict[int, Linear], rows: LinkedRows) -> Linear:
    """Bound the greatest move by a price for each row. The bounds take the rest of the weights."""
    (origin, own), is_capped = law.centred_limits, writer.in_disjunct and bool(rows.limits)
    if is_capped:
        writer.record_approximation(caveat="a Disjunct caps its duals")
    if is_capped and writer.is_relaxation:
        inner = (law.member - origin).tolist()
        return total((inner[k] / law.hard_limits.sizes[k], x) for k, x in weights.items())
    cap = CAP * sum(map(writer.most, weights.values())) if is_capped else math.inf
    prices = [writer.variable("price", 0.0, cap) for _ in rows.limits]
    columns = [column for price in prices for column in price.terms]
    left, zero = weights.copy(), Linear()
    for part, entries in rows.entries.items():
        weight = left.get(part, zero)
        left[part] = Linear(weight.terms | {columns[k]: -x for k, x in entries}, weight.constant)
    paid = total(zip(rows.limits, prices, strict=True))
    if own.budget is not None or own.radius is not None:
        return paid + _swing(writer, law, list(left.values()))
    lows, highs, boxed = own.lower.tolist(), own.upper.tolist(), []
    for part, weight in left.items():
        low, high = lows[part], highs[part]
        if math.isinf(high - low):  # its one bound, if it has any, is at 0
            writer.require(weight if math.isfinite(low) else -weight, is_equality=low == -high)
        elif weight.terms:
            boxed.append(part)
        else:
            paid += max(low * weight.constant, high * weight.constant)
    # From an equality, and from no epigraph, presolve can substitute a rule's slope.
    terms = {}
    for part, (up, down) in zip(boxed, writer.splits([left[k] for k in boxed]), strict=True):
        terms[up], terms[down] = highs[part], -lows[part]
    return paid + Linear(terms)
