"""The worst mean of a convex function, by rules that lie above it and whose means moments limit.

The vector is standard: each part has the mean 0, and a variance of 1 or 0. Each bound comes as
rows, and as a number that is computed from the rows' multipliers alone, for a certificate.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.reformulation.writer import Linear, Writer, length, total
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.rows.support import greatest
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.kinds.moments import JointMoments

_FINER = 100  # far out, a mean is a small difference of lengths
_LEAST_HEIGHT = 1e-8  # as a conic solver's tolerance, which must not be divided by
_STRAY = 1e-6  # a slope under this may be a solver's error

ValueOf = Callable[[Linear], float]


class Bound(NamedTuple):
    form: Linear
    checked: Callable[[ValueOf], float]  # a true bound, whatever values the variables have


def as_numbers(affine: UncertainAffine, size: int, value_of: ValueOf) -> Floats:
    """Return a weight for each part of the vector, and then the constant."""
    found = np.zeros(size + 1)
    found[[*affine.weights, size]] = list(map(value_of, [*affine.weights.values(), affine.middle]))
    return found


def free_outcome(writer: Writer, parts: Sequence[int]) -> UncertainAffine:
    """Return an outcome whose slopes are new variables, and whose mean is 0."""
    return UncertainAffine({k: writer.variable("rule", -math.inf) for k in parts}, Linear())


def in_one_outcome(
    writer: Writer,
    law: "JointMoments",
    pieces: Sequence[UncertainAffine],
    outcome: UncertainAffine,
    slopes: Sequence[float],
) -> Bound:
    """Bound a maximum of pieces that differ by multiples of one outcome t, exactly, by one cone.

    Each a t is at most a c + a^2 z + (t - c)^2 / 4 z (Natarajan, Sim and Uichanco, 2010).
    """
    shift, width = writer.variable("shift", -math.inf), writer.variable("width")
    pairs = list(zip(pieces, slopes, strict=True))
    top = writer.epigraph("maximum", [x.middle + a * shift + a * a * width for x, a in pairs])
    entries = [*law.rows(writer).entries(outcome), shift]

    def checked(value_of: ValueOf) -> float:
        c, z, every = value_of(shift), max(value_of(width), 1e-12), np.arange(len(law.labels))
        t, *own = (as_numbers(x, len(every), value_of) for x in (outcome, *pieces))
        rests = [x - a * t for x, a in zip(own, slopes, strict=True)]
        strays = sum(law.deviation(every, (x - rests[0])[:-1]) for x in rests) / 2
        highest = max(x[-1] + a * c + a * a * z for x, a in zip(own, slopes, strict=True))
        return float(highest + (law.deviation(every, t[:-1]) ** 2 + c * c) / (4 * z) + strays)

    return Bound(top + _square_over(writer, entries, width), checked)


def _square_over(writer: Writer, entries: list[Linear], divisor: Linear) -> Linear:
    """Return a variable that is at least the sum of the entries' squares over 4 * divisor."""
    height = writer.variable("height")
    writer.define(length(writer, [*entries, divisor - height], _FINER) - divisor - height)
    return height


class QuadraticRules:
    """A rule above each maximum on all of the support: affine in the parts, plus squares.

    Each direction is a row of weights whose outcome has a variance of at most 1. In a rule, the
    weight of its square stands after those of the vector's parts.
    """

    def __init__(
        self, writer: Writer, law: "JointMoments", parts: Sequence[int], directions: Floats
    ) -> None:
        self._writer, self._law, self._parts, self._directions = writer, law, parts, directions
        self._size = len(law.labels)
        self._squares = range(self._size, self._size + len(directions))
        self._rules: list[tuple[UncertainAffine, list[list[tuple[Linear, Linear]]]]] = []

    def mean_of(self, function: Convex) -> Bound:
        root = function.evaluate(lambda affine: affine, self._rule_above)
        squares = total((1.0, root.weights[k]) for k in self._squares if k in root.weights)
        return Bound(root.middle + squares, lambda value_of: self._checked(function, value_of))

    def _rule_above(self, pieces: list[UncertainAffine]) -> UncertainAffine:
        writer = self._writer
        rule = free_outcome(writer, self._parts) + writer.variable("rule", -math.inf)
        squares = {k: writer.variable("square") for k in self._squares}
        tangents = []
        for piece in pieces:
            rest, own = piece.masked(set(squares), True) - rule, []
            for (k, square), direction in zip(squares.items(), self._directions, strict=True):
                # A square times its weight lies above the line slope * t - height.
                slope = writer.variable("slope", -math.inf)
                height = _square_over(writer, [slope], square - piece.weights.get(k, Linear()))
                used = np.flatnonzero(direction).tolist()
                rest -= UncertainAffine({j: slope * float(direction[j]) for j in used}, -height)
                own.append((slope, height))
            writer.require(greatest(writer, self._law, rest, [1])[0])
            tangents.append(own)
        self._rules.append((rule, tangents))
        return UncertainAffine(rule.weights | squares, rule.middle)

    def _checked(self, function: Convex, value_of: ValueOf) -> float:
        """Keep the slopes, and compute the least constants and squares that lie above the pieces.

        An array holds the weights, the constant, the squares, and the mean of a positive remainder.
        """
        size, count, rules = self._size, len(self._directions), iter(self._rules)

        def above(pieces: list[Floats]) -> Floats:
            rule, tangents = next(rules)
            weights, found = as_numbers(rule, size, value_of)[:-1], []
            for piece, own in zip(pieces, tangents, strict=True):
                slopes, heights = np.reshape([list(map(value_of, x)) for x in own], (-1, 2)).T
                heights = heights.clip(0) + _LEAST_HEIGHT
                top, stray = self._top(piece[:size] - weights - slopes @ self._directions)
                squares = piece[size + 1 : -1] + slopes**2 / (4 * heights)
                found.append(np.r_[piece[size] + heights.sum() + top, squares, piece[-1] + stray])
            table = np.array(found)
            return np.r_[weights, table[:, :-1].max(axis=0), table[:, -1].sum()]

        def padded(affine: UncertainAffine) -> Floats:
            return np.r_[as_numbers(affine, size, value_of), np.zeros(count + 1)]

        with np.errstate(invalid="ignore"):
            mean = float(function.evaluate(padded, above)[size:].sum())
        return math.inf if math.isnan(mean) else mean

    def _top(self, weights: Floats) -> tuple[float, float]:
        """Return a constant and the mean of a remainder, whose sum lies above an outcome.

        Far out a solver's error would count for much, so the variance pays for that.
        """
        law = self._law
        kept = np.where(np.abs(weights) > _STRAY, weights, 0)
        stray = law.deviation(np.arange(self._size), weights - kept) / 2
        ways = (
            (law.hard_limits.farthest(weights)[0], 0.0),
            (law.hard_limits.farthest(kept)[0], stray),
        )
        return min(ways, key=sum)
