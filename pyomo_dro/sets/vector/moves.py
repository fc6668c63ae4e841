"""Where the draws of a Wasserstein ball move to, to make a function large or to cross an end."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.support_set import SupportSet

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws

BISECTIONS = 45


class Move(NamedTuple):
    """A step for each draw, in some parts, and the share of the draw's weight that takes it."""

    steps: Floats
    shares: Floats


def values_at(function: Convex, points: Floats) -> Floats:
    return function.evaluate(lambda x: points @ x[:-1] + x[-1], np.maximum.reduce)


def top_shares(values: Floats, weights: Floats, total: float) -> Floats:
    """Return the share of each weight that is taken, if so much is taken from the top values."""
    order, before = np.argsort(-values, kind="stable"), np.empty(len(values))
    before[order] = np.r_[0, np.cumsum(weights[order])[:-1]]
    shares = np.divide(total - before, weights, out=1.0 * (before < total), where=weights > 0)
    return np.where(shares < 1e-11, 0, np.where(shares > 1 - 1e-11, 1, shares))


def unit_steps(slopes: Floats, norm: float) -> Floats:
    """Return the step of length 1 that gains most, for each row of slopes."""
    if norm == 1:
        return np.sign(slopes) * (np.arange(slopes.shape[1]) == abs(slopes).argmax(1)[:, None])
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    return np.sign(slopes) if norm == math.inf else slopes / np.where(lengths, lengths, 1)


def rooms(law: "JointDraws", parts: Indices, slopes: Floats) -> Floats:
    """Return how far each part of each draw can go uphill within its bounds."""
    draws, box = law.draws[:, parts], law.hard_limits
    room = np.where(slopes > 0, box.upper[parts] - draws, draws - box.lower[parts])
    return np.where(slopes != 0, room.clip(0), 0)


def within(law: "JointDraws", parts: Indices, steps: Floats) -> Floats:
    """Return the steps, each shortened until it ends in the support."""
    if law.support is None or law.support.is_box:
        return steps
    whole = np.zeros_like(law.draws)
    whole[:, parts] = steps
    return shares_inside(law.support, law.draws, whole, 1e-12) * steps


def shares_inside(support: SupportSet, origins: Floats, steps: Floats, miss: float = 0.0) -> Floats:
    """Return, in a column, the share of each step that leaves the support by at most `miss`."""
    low = np.zeros((len(steps), 1))
    for halvings in range(BISECTIONS):
        share = np.minimum(low + 0.5**halvings, 1)
        misses = np.hstack(list(support.misses(origins + share * steps).values()))
        low = np.where((misses <= miss).all(axis=1, keepdims=True), share, low)
    return low


def across(law: "JointDraws", parts: Indices, affine: Floats) -> Floats:
    """Return the shortest steps within the bounds that take an affine part over 0, if any do."""
    draws, slopes = law.draws[:, parts], affine[:-1]
    steps, room = np.zeros_like(draws), rooms(law, parts, slopes)
    gaps = 8 * np.spacing(abs(draws) @ abs(slopes) + abs(affine[-1])) - draws @ slopes - affine[-1]
    for _ in parts:  # each round closes the gap, or takes one more part to its bound
        units = unit_steps(abs(slopes) * (steps < room), law.norm)
        rates, left = units @ abs(slopes), (gaps - steps @ abs(slopes)).clip(0)
        steps = steps + units * np.divide(left, rates, out=0 * left, where=rates > 0)[:, None]
        if (steps <= room).all():
            break
        steps = np.minimum(steps, room)
    return np.sign(slopes) * steps


def steps_at_price(slopes: Floats, room: Floats, norm: float, price: float) -> Floats:
    """Return the steps within a finite room that gain most, less a price per unit of length."""
    sizes = abs(slopes)
    if norm == 1:
        return np.sign(slopes) * room * (sizes > price)
    # All parts advance together, and stop one by one at their bounds.
    speeds, power = (sizes, 2) if norm == 2 else (1.0 * (sizes > 0), 1)
    stops = room / np.where(speeds, speeds, 1)
    order, zero = np.argsort(stops, axis=1), np.zeros((len(room), 1))
    moving = np.hstack([np.cumsum((sizes**power)[order][:, ::-1], axis=1)[:, ::-1], zero])
    spare = price**power - moving
    if norm == 2:
        stopped = np.hstack([zero, np.cumsum(np.take_along_axis(room, order, 1) ** 2, axis=1)])
        times = np.sqrt(stopped / np.where(spare > 0, spare, 1))
    else:
        times = np.hstack([zero, np.take_along_axis(stops, order, 1)])
    time = np.where(spare > 0, times, np.inf).min(axis=1, keepdims=True)
    return np.sign(slopes) * np.minimum(time * speeds, room)


def best_steps(
    function: Convex,
    draws: Floats,
    groups: list[list[Floats]],
    step_for: Callable[[Floats, Floats], Floats],
    cost_of: Callable[[Floats], Floats],
) -> tuple[Floats, Floats]:
    """Return for each draw a step, and the function's value there less the step's cost.

    Each group of pieces in turn adds its best step. `step_for` takes slopes and the steps so far.
    """
    steps, best = np.zeros_like(draws), values_at(function, draws)
    is_listed = len(groups[0]) == function.piece_count and len(groups) == 1
    for pieces in groups:
        before = steps
        for piece in pieces:
            deadline.check()
            step = step_for(piece[:-1], before)
            at = draws + step
            gain = at @ piece[:-1] + piece[-1] if is_listed else values_at(function, at)
            is_better = (gain := gain - cost_of(step)) > best
            steps, best = np.where(is_better[:, None], step, steps), np.maximum(best, gain)
    return steps, best


def spend_radius(
    law: "JointDraws", parts: Indices, function: Convex, level: float, reach: float
) -> tuple[float, list[Move]]:
    """Return the greatest tail mean for which no part moves by more than `reach`, and its moves.

    At a price for transport, each draw takes its best step. Bisection finds two prices next to each
    other, at which too much and too little is spent, and a mix of the two spends the radius.
    """
    draws, groups = law.draws[:, parts], law.groups_to_move(function)

    def length(steps: Floats) -> Floats:
        return np.asarray(np.linalg.norm(steps, law.norm, axis=1))

    def at_price(price: float) -> tuple[float, float, Move]:
        def step_for(slopes: Floats, before: Floats) -> Floats:
            room = np.minimum(rooms(law, parts, slopes), reach)
            return before + steps_at_price(slopes, room, law.norm, price)

        steps, gains = best_steps(function, draws, groups, step_for, lambda x: price * length(x))
        tail = law.mass * (shares := top_shares(gains, law.mass, 1 - level))
        value = tail @ values_at(function, draws + steps) / (1 - level)
        return float(tail @ length(steps)), float(value), Move(steps, shares)

    high = 1.5 * law.steepest(parts, function) or 1.0
    low = high * 1e-12
    much, little = at_price(low), at_price(high)
    if much[0] <= law.radius:
        return much[1], [much[2]]
    for _ in range(BISECTIONS):
        if (found := at_price(middle := (low + high) / 2))[0] > law.radius:
            low, much = middle, found
        else:
            high, little = middle, found
    share = (law.radius - little[0]) / (much[0] - little[0])
    mix = (share, much), (1 - share, little)
    moves = [Move(move.steps, weight * move.shares) for weight, (_, _, move) in mix]
    value, shares = share * much[1] + (1 - share) * little[1], moves[0].shares + moves[1].shares
    steps = np.sum([x.steps * (x.shares / np.where(shares, shares, 1))[:, None] for x in moves], 0)
    whole = float(law.mass * shares @ values_at(function, draws + steps)) / (1 - level)
    is_split_needed = whole < value - 1e-9 * high * law.radius / (1 - level)
    return value, moves if is_split_needed else [
        Move(steps, np.where(shares > 1 - 1e-14, 1, shares))
    ]
