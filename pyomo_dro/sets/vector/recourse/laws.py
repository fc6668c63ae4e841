"""A law on a few points, as the searches for a second stage's worst case return it."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws
from pyomo_dro.sets.vector.moves import top_shares

NO_DRAW = -1


class Tail(NamedTuple):
    """The top share of some law that the vector can have, as weights that add up to 1.

    For every convex function, the measure is at least the weighted sum of its values at the
    points, plus its slopes far out along the directions. An infinite `value` marks points or
    directions at which the second stage fails, and the weights then mean nothing.
    """

    points: Floats
    weights: Floats
    origins: Indices  # the draw that each point came from
    directions: Floats
    value: float
    bound: float = math.inf  # on the measure, if that was proven

    @classmethod
    def at(cls, points: Floats, value: float, weights: Floats | None = None) -> "Tail":
        """Return it for points that come from no draw; by default with equal weights."""
        weights = np.ones(len(points)) / max(len(points), 1) if weights is None else weights
        return cls(points, weights, np.full(len(points), NO_DRAW), points[:0], value)

    @classmethod
    def failing(cls, where: Floats, is_far: bool = False) -> "Tail":
        """Return it for points at which the second stage fails; or for directions, if `is_far`."""
        tail = cls.at(where[:0] if is_far else where, math.inf)
        return tail._replace(directions=where) if is_far else tail


def tail_weights(values: Floats, weights: Floats, level: float) -> Floats:
    """Return the weights of the top share 1 - level, or at 1 of the top value, adding up to 1."""
    if level == 1:
        return 1.0 * (np.arange(len(values)) == np.argmax(values))
    tail = weights * top_shares(values, weights, 1 - level) if level else weights
    return np.asarray(tail / tail.sum())


def weights_on_draws(ball: JointDraws, values: Floats, level: float) -> Floats:
    """Return the `tail_weights` of the worst law that moves no draw."""
    return tail_weights(
        values, ball.mass if level == 1 else ball.worst_weights(values, level), level
    )
