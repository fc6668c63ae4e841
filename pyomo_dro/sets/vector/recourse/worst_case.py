"""Choose the search for a second stage's worst case, by what is known of its vector."""

import math
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws
from pyomo_dro.sets.vector.moves import shares_inside, unit_steps, within
from pyomo_dro.sets.vector.recourse.in_a_ball import worst_in_ball
from pyomo_dro.sets.vector.recourse.laws import Tail, tail_weights
from pyomo_dro.sets.vector.recourse.on_a_support import CLOSE, is_polytope, worst_on
from pyomo_dro.sets.vector.recourse.program import features_of
from pyomo_dro.sets.vector.recourse.reactions import FixedStage
from pyomo_dro.sets.vector.worst_law import WorstLaw, law_of_table, tail_mean_of

_STEPS = 3  # of the climb around each draw
_FAR_SHARE = 1e-4  # of a point's weight; a table has that go far out, in place of a direction
_SKEWS = 0.25, 0.5, 1, 2, 4  # the deviations by which one of two points lies from their mean


def can_be_proven(law: JointLaw) -> bool:
    """Return whether the search proves its worst case, for any measure."""
    if (ball := law.as_draws) is None:
        return bool(law.is_only_a_support) and is_polytope(law.hard_limits)
    is_in_a_box = ball.support is not None and ball.support.is_box
    return bool(ball.radius and is_in_a_box and ball.is_of_norm_one and not ball.moves_each_draw)


def is_at_a_point(law: JointLaw, level: float) -> bool:
    """Return whether the measure is the cost at the worst point of the support."""
    ball = law.as_draws
    lies_anywhere = ball is None or ball.support is not None or not ball.is_bounded
    return bool(law.is_only_a_support or (level == 1 and lies_anywhere))


def worst_tail(
    stage: FixedStage,
    law: JointLaw,
    level: float,
    earlier: Tail | None = None,
    enough: float = -math.inf,
    gap: float = CLOSE,
) -> Tail:
    """Return the worst law that is found for the mean of the top share 1 - level.

    If that `can_be_proven`, pass a value that is `enough` to stop at. Under it, the search goes on
    until it has a `bound` within the `gap`.
    """
    ball = law.as_draws
    if is_at_a_point(law, level):
        starts = law.member[None] if earlier is None else earlier.points
        return worst_on(stage, law.hard_limits, starts, enough)
    if ball is None:
        return _with_moments(stage, law, level)
    if ball.moves_each_draw:
        return _around_each_draw(stage, ball, level)
    return worst_in_ball(stage, ball, level, earlier, enough, gap)


def _around_each_draw(stage: FixedStage, ball: JointDraws, level: float) -> Tail:
    """Let each draw climb as far as its radius and the support allow."""
    draws, box, every = ball.draws, ball.hard_limits, np.arange(ball.draws.shape[1])
    points, (values, slopes, _) = draws.copy(), stage.with_slopes(None)
    far = np.nan_to_num(stage.far_slopes, posinf=1e100)
    for _ in range(_STEPS):
        slopes[~slopes.any(axis=1)] = np.where(far[1] >= far[0], far[1], -far[0])
        has_room = np.where(slopes > 0, draws < box.upper, draws > box.lower)
        steps = ball.radius * unit_steps(slopes * has_room, ball.norm)
        moved = draws + within(ball, every, steps.clip(box.lower - draws, box.upper - draws))
        higher, slopes, _ = stage.with_slopes(moved)
        points[higher > values], values = moved[higher > values], np.maximum(values, higher)
    return _tail_of(points, values, ball.mass, level, np.arange(len(draws)))


def _with_moments(stage: FixedStage, law: JointLaw, level: float) -> Tail:
    """Return the worst of a few laws that have the mean, and no more than the covariance.

    With less known, the mean alone still bounds a convex cost (Jensen).
    """
    from scipy.linalg import hadamard

    mean, factor = law.member, law.covariance_factor
    laws = [(mean[None], np.ones(1))]
    if factor is not None and factor.any():
        signs = hadamard(2 ** factor.shape[1].bit_length())[:, 1 : factor.shape[1] + 1]
        steps = np.vstack([signs, -signs]) @ factor.T  # their covariance is the declared one
        steps = steps * shares_inside(law.hard_limits, mean, steps).min()
        laws.append((mean + steps, np.full(len(steps), 1 / len(steps))))
        slopes = stage.with_slopes(laws[-1][0])[1] @ factor
        slopes = np.unique(np.vstack([slopes, slopes - slopes.mean(axis=0)]), axis=0)
        for step in unit_steps(slopes[slopes.any(axis=1)][:: 1 + len(slopes) // 16], 2) @ factor.T:
            lengths = np.array([[skew, -1 / skew] for skew in _SKEWS]).reshape(-1, 1)
            lengths *= shares_inside(law.hard_limits, mean, lengths * step)
            pairs = (x for x in lengths.reshape(-1, 2) if x.all())
            laws += [(mean + np.outer(x, step), abs(x[::-1]) / abs(x).sum()) for x in pairs]
    costs = stage.solve(features_of(np.vstack([points for points, _ in laws]))).costs
    each = np.split(costs, np.cumsum([len(weights) for _, weights in laws])[:-1])
    tails = (_tail_of(x, values, y, level) for (x, y), values in zip(laws, each, strict=True))
    return max(tails, key=lambda tail: tail.value)


def _tail_of(
    points: Floats, values: Floats, mass: Floats, level: float, origins: Any = None
) -> Tail:
    weights = (
        1.0 * np.isinf(values) if np.isinf(values).any() else tail_weights(values, mass, level)
    )
    used = weights > 0
    tail = Tail.at(points[used], float(weights[used] @ values[used]), weights[used])
    return tail if origins is None else tail._replace(origins=origins[used])


def whole_law(
    stage: FixedStage, ball: JointDraws, tail: Tail | None, level: float, sign: int, certain: float
) -> WorstLaw:
    """Return a law in a ball as a table, for `sign` times the sum of the measure and a constant.

    With no tail it looks for one. What lies outside the tail stays at its draw.
    """
    tail = worst_tail(stage, ball, level) if tail is None else tail
    points, weights, origins = tail.points, (1 - level) * tail.weights, tail.origins
    if tail.value == math.inf:  # so little goes to where it fails that the radius pays for it
        distances = np.linalg.norm(points - ball.draws[origins], ball.norm, axis=1)
        weights = np.minimum(ball.mass[origins], ball.radius / (distances + 1e-300)) / len(points)
    elif tail.directions.size:
        points = np.r_[points, points[:1] + tail.directions / (_FAR_SHARE * tail.weights[0])]
        weights, origins = np.r_[weights, _FAR_SHARE * weights[0]], np.r_[origins, origins[0]]
        weights[0] -= weights[-1]
    rest = ball.mass - np.bincount(origins, weights, len(ball.mass))
    stay = np.flatnonzero(rest > 1e-12 * ball.mass)
    table = np.c_[np.r_[origins, stay], np.r_[points, ball.draws[stay]]]
    table, places = np.unique(table, axis=0, return_inverse=True)
    weights = np.bincount(places.ravel(), np.r_[weights, rest[stay]]).astype(float)
    values = stage.solve(features_of(table[:, 1:])).costs
    value = sign * (tail_mean_of(values, weights, level) + certain)
    return law_of_table(ball, table[:, 1:], weights, table[:, 0].astype(int), value)
