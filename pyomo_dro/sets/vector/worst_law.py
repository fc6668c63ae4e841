"""The worst law of a vector from draws, as a table. Its value is read from that table alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.moves import Move, across, top_shares, values_at, within

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws


@dataclass(frozen=True, eq=False, repr=False)
class WorstLaw:
    """A law in the ball around some draws, under which a measure is at or near its worst.

    Attributes:
        points: A row for each point, and a column for each part.
        weights: The probability of each point.
        origins: For each point, the row of `draws` that it came from.
        labels: The labels of the parts.
        value: The measure under this law. It falls short of the term's own value where no law
            attains that, or where that is only a safe bound.
        draws: The data, without rows of weight 0.
        draw_weights: Their own weights.
        draw_labels: Their labels in the data, or else their positions there.
    """

    points: Floats
    weights: Floats
    origins: Indices
    labels: Sequence[Any]
    value: float
    draws: Floats
    draw_weights: Floats
    draw_labels: Sequence[Any]

    def to_frame(self) -> Any:
        """Return a DataFrame with a row for each point, under the label of its draw.

        Its columns are the parts, the `weight`, and whether the draw has `moved`. It needs pandas.
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas; run pip install pandas.") from None
        rows = [self.draw_labels[k] for k in self.origins.tolist()]
        frame = pandas.DataFrame(self.points, rows, list(self.labels), copy=True)
        for name, column in (("weight", self.weights), ("moved", self._moved)):
            frame.insert(frame.shape[1], name, column, allow_duplicates=True)
        return frame

    @property
    def _moved(self) -> Flags:
        return np.asarray((self.points != self.draws[self.origins]).any(axis=1))

    def __repr__(self) -> str:
        points = f"{len(self.weights):,} points, {self._moved.sum():,} of them moved"
        return f"WorstLaw({points}, value={self.value:.6g})"


def law_for_tail(
    law: "JointDraws", parts: Indices, function: Convex, level: float, sign: int = 1
) -> WorstLaw:
    """Return the law for `sign` times the mean of a function's top share 1 - level."""
    if not law.radius:
        return law_on_draws(law, values_at(function, law.draws[:, parts]), level, sign)
    points, weights, origins = _table(law, law.mass, parts, law.worst_moves(parts, function, level))
    value = tail_mean_of(values_at(function, points[:, parts]), weights, level)
    return law_of_table(law, points, weights, origins, sign * value)


def law_on_draws(law: "JointDraws", values: Floats, level: float, sign: int = 1) -> WorstLaw:
    """Return the same for a function that is known only at the draws, so that none moves."""
    weights = law.worst_weights(values, level)
    value = sign * tail_mean_of(values, weights, level)
    return law_of_table(law, law.draws, weights, np.arange(len(weights)), value)


def law_for_event(law: "JointDraws", parts: Indices, excesses: Floats, is_least: bool) -> WorstLaw:
    """Return the law for the least or the greatest probability that no affine part is over 0."""

    def is_bad(points: Floats) -> Flags:
        return np.asarray((points @ excesses[:, :-1].T + excesses[:, -1] > 0).any(1) == is_least)

    draws = law.draws[:, parts]
    steps, distances = np.zeros_like(draws), np.where(is_bad(draws), 0, np.inf)
    for excess in excesses if law.radius else ():
        step = within(law, parts, across(law, parts, excess if is_least else -excess))
        lengths = np.where(is_bad(draws + step), np.linalg.norm(step, law.norm, axis=1), np.inf)
        steps[lengths < distances] = step[lengths < distances]
        distances = np.minimum(distances, lengths)
    mass = law.worst_weights(is_bad(draws).astype(float), 0)
    moves = [Move(steps, law.shares_moved(distances))]
    points, weights, origins = _table(law, mass, parts, moves)
    return law_of_table(
        law, points, weights, origins, weights @ (is_bad(points[:, parts]) != is_least)
    )


def _table(
    law: "JointDraws", mass: Floats, parts: Indices, moves: list[Move]
) -> tuple[Floats, Floats, Indices]:
    """Return the distinct points that each draw is split into, their weights and their draws."""
    rest = 1 - np.sum([move.shares for move in moves], axis=0)
    moves = [Move(0 * moves[0].steps, np.where(rest > 1e-14, rest, 0)), *moves]
    origins = np.tile(np.arange(len(mass)), len(moves))
    steps = np.vstack([within(law, parts, move.steps) for move in moves])
    shares = np.concatenate([move.shares for move in moves])
    origins, steps, shares = origins[shares > 0], steps[shares > 0], shares[shares > 0]
    keys = np.column_stack([origins, (steps / (law.radius or 1)).astype(np.float32)])
    _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(place.ravel(), shares * mass[origins]).astype(float)
    points = law.draws[origins[first]]
    points[:, parts] += steps[first]
    return points.clip(law.hard_limits.lower, law.hard_limits.upper), weights, origins[first]


def tail_mean_of(values: Floats, weights: Floats, level: float) -> float:
    tail = weights * top_shares(values, weights, 1 - level)
    return float(tail[tail > 0] @ values[tail > 0] / (1 - level))


def law_of_table(
    law: "JointDraws", points: Floats, weights: Floats, origins: Indices, value: float
) -> WorstLaw:
    data = law.draws.copy(), law.mass.copy(), law.draw_labels or range(len(law.mass))
    return WorstLaw(points.copy(), weights.copy(), origins, tuple(law.labels), float(value), *data)
