"""Means and windows from moments that shortages alone do not use fully: a support, or many pieces.

A function is split into two, of which the moments bound one and the support the other. The solver
picks the split, so the sum is never worse than either alone. The vector is standard, as for
`quadratic_rules`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.reformulation.writer import Linear, Writer, length
from pyomo_dro.sets.vector.convex import Convex, Piece
from pyomo_dro.sets.vector.kinds.by_shortages import APART
from pyomo_dro.sets.vector.rows.quadratic_rules import (
    Bound,
    QuadraticRules,
    ValueOf,
    as_numbers,
    free_outcome,
    in_one_outcome,
)
from pyomo_dro.sets.vector.rows.standalone import StandaloneWriter
from pyomo_dro.sets.vector.rows.support import greatest
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine

if TYPE_CHECKING:
    from pyomo_dro.sets.vector.kinds.moments import JointMoments

BY_RULES = "a quadratic rule stands in for each maximum"
_MOST_LISTED = 64  # pieces of a sum of maxima in one outcome
_MOST_CONES = 2000
_ROUNDING = 1e-11
_ZERO = UncertainAffine({}, Linear())


class Multiples(NamedTuple):
    """How the pieces of one maximum differ: by multiples of one outcome."""

    outcome: UncertainAffine
    slopes: list[float]  # for a tail mean, the last is that of its threshold

    @property
    def has_two_slopes(self) -> bool:
        return len(set(np.round(self.slopes, 9))) <= 2


class Summand(NamedTuple):
    """A part of a function that is taken at its own worst."""

    weight: float
    function: Convex
    is_listed: bool  # whether it is one flat maximum and nothing else
    multiples: Multiples | None

    @classmethod
    def listed(cls, weight: float, pieces: list[UncertainAffine], level: float) -> "Summand":
        multiples = _multiples([*pieces, *[_ZERO] * bool(level)])
        return cls(weight, Convex.greatest_of(pieces), True, multiples)

    @property
    def pieces(self) -> list[UncertainAffine]:
        return [piece.affine for piece in self.function.maxima[0]]

    @property
    def has_two_slopes(self) -> bool:
        return self.multiples is not None and self.multiples.has_two_slopes

    def parts(self, law: "JointMoments") -> list[int]:
        """Return its own parts, and all others too if their limits can bear on those."""
        own = {part: None for affine in self.function.affines for part in affine.weights}
        return list(own if law.is_separable or not own else range(len(law.labels)))

    def is_exact(self, law: "JointMoments") -> bool:
        if self.has_two_slopes or (self.multiples is not None and law.support is None):
            return True
        return self.is_listed and len(self.parts(law)) <= 1

    def size(self, law: "JointMoments") -> int:
        """Return about how many cones of three entries it takes, if it has a support."""
        count, parts = len(self.function.affines), len(self.parts(law))
        return parts if self.has_two_slopes else count * (parts + count * (parts > 1))


def _multiples(pieces: list[UncertainAffine]) -> Multiples | None:
    differences = [piece - pieces[-1] for piece in pieces]
    cells = [
        {(k, column): x for k, form in one.weights.items() for column, x in _cells(form)}
        for one in differences
    ]
    keys = list({key: None for own in cells for key in own})
    table = np.array([[own.get(key, 0.0) for key in keys] for own in cells])
    if not table.any():
        return Multiples(_ZERO, [0.0] * len(pieces))
    row, column = np.unravel_index(np.argmax(np.abs(table)), table.shape)
    slopes = table[:, column] / table[row, column]
    if (np.abs(table - np.outer(slopes, table[row])) > _ROUNDING * np.abs(table[row])).any():
        return None
    return Multiples(UncertainAffine(differences[row].weights, Linear()), slopes.tolist())


def _cells(form: Linear) -> list[tuple[int | None, float]]:
    return [*form.terms.items(), (None, form.constant)]


def ways_to_sum(law: "JointMoments", function: Convex, level: float) -> Iterator[list[Summand]]:
    """Yield lists of summands that add up to the function, the tightest first."""
    if function.is_one_maximum or function.piece_count <= _MOST_LISTED:
        whole = Summand.listed(1.0, function.pieces(), level)
        if function.is_one_maximum or whole.multiples is not None or whole.is_exact(law):
            yield [whole]
        if function.is_one_maximum:
            return
    if level or not function.is_flat:
        yield [Summand(1.0, function, False, None)]
    else:
        affine, groups = function.groups()
        mean = UncertainAffine({}, affine.middle)
        yield [Summand.listed(weight, pieces, 0.0) for weight, pieces in [(1.0, [mean]), *groups]]


def is_worth_it(law: "JointMoments", summands: list[Summand]) -> bool:
    """Return whether these rows are tighter than shortages, and not too many."""
    if law.support is None:
        return any(
            x.is_exact(law) and (len(summands) == 1 or not x.has_two_slopes) for x in summands
        )
    sizes = [summand.size(law) for summand in summands]
    return (max if law.is_separable else sum)(sizes) <= _MOST_CONES


def tail_mean_rows(
    writer: Writer, law: "JointMoments", summands: list[Summand], level: float
) -> Linear | None:
    """Return at least the worst tail mean; None if optimistic rows cannot be written."""
    random = [x for x in summands if any(affine.weights for affine in x.function.affines)]
    is_loose = law.support is not None and not all(x.is_exact(law) for x in summands)
    if is_loose or len(random) > 1:
        writer.record_approximation(caveat=BY_RULES if is_loose else APART)
        if writer.is_relaxation:
            return None
    return sum((_bound(writer, law, x, level).form * x.weight for x in summands), Linear())


def checked_tail_mean(law: "JointMoments", function: Convex, level: float) -> float:
    """Return at least the worst tail mean of a function with no decision in it."""

    def least(summand: Summand) -> float:
        # The rows' pieces may have been multiples only at this point.
        ways = [summand]
        if summand.multiples is not None and not summand.is_exact(law):
            ways.append(summand._replace(multiples=None))
        return min(_solved(law, way, level) for way in ways)

    ways = (x for x in ways_to_sum(law, function, level) if is_worth_it(law, x))
    return min(
        (sum(x.weight * least(x) for x in way if x.weight) for way in ways), default=math.inf
    )


def _solved(law: "JointMoments", summand: Summand, level: float) -> float:
    bound = _bound(writer := StandaloneWriter(), law, summand, level)
    return bound.checked(writer.minimise(bound.form))


def _bound(writer: Writer, law: "JointMoments", summand: Summand, level: float) -> Bound:
    function, multiples, parts = summand.function, summand.multiples, summand.parts(law)
    if not parts or (multiples is not None and not multiples.outcome.weights):
        return _by_shortages(writer, law, function, level)
    if law.support is None and (multiples is not None or len(parts) > 1):
        return _by_moments(writer, law, summand, level)
    directions = np.zeros((0, len(law.labels)))
    if not summand.has_two_slopes:
        directions = _directions(law, _over(Linear(), function, level), parts)
    if len(parts) == 1 and len(directions):
        return _by_rules(writer, law.bounded, function, level, parts, directions)
    share = _share(writer, summand, parts, level)
    shares = iter(share.function.affines)
    rest = function.mapped(lambda affine: affine - next(shares))
    first = _by_moments(writer, law.unbounded, share, level)
    second = _by_rules(writer, law, rest, level, parts, directions)
    return Bound(first.form + second.form, lambda x: first.checked(x) + second.checked(x))


def _share(writer: Writer, summand: Summand, parts: list[int], level: float) -> Summand:
    """Return a function of the same shape, whose affine parts are new variables.

    What both shares could carry alike is left to the other, or cbc would let it run off.
    """

    def constant(is_first: bool) -> Linear:
        return Linear() if is_first else writer.variable("rule", -math.inf)

    if summand.multiples is not None:
        outcome, slopes = free_outcome(writer, parts), summand.multiples.slopes
        pieces = [outcome * slopes[k] + constant(not k) for k in range(len(summand.pieces))]
        return Summand(1.0, Convex.greatest_of(pieces), True, Multiples(outcome, slopes))

    def free(piece: Piece, is_first: bool) -> Piece:
        is_random = bool(piece.affine.weights) if level else not is_first
        return piece._replace(affine=free_outcome(writer, parts * is_random) + constant(is_first))

    function = summand.function
    maxima = tuple(tuple(free(x, not k) for k, x in enumerate(own)) for own in function.maxima)
    return summand._replace(function=Convex(maxima, free(function.root, True)))


def _by_moments(writer: Writer, law: "JointMoments", summand: Summand, level: float) -> Bound:
    """Bound a tail mean with no support: by one cone if it is in one outcome, else by shortages."""
    if (multiples := summand.multiples) is None:
        return _by_shortages(writer, law, summand.function, level)
    threshold = writer.variable("threshold", -math.inf) if level else Linear()
    pieces = [*summand.pieces, *[_ZERO + threshold] * bool(level)]
    return _of_tail(in_one_outcome(writer, law, pieces, *multiples), threshold, level)


def _by_shortages(writer: Writer, law: "JointMoments", function: Convex, level: float) -> Bound:
    def checked(value_of: ValueOf) -> float:
        numbers = function.mapped(lambda x: as_numbers(x, len(law.labels), value_of))
        return law.tail_mean_by_shortages(np.arange(len(law.labels)), numbers, level)

    return Bound(law.unbounded.rows(writer).tail_mean_by_shortages(function, level), checked)


def _by_rules(
    writer: Writer,
    law: "JointMoments",
    function: Convex,
    level: float,
    parts: list[int],
    directions: Floats,
) -> Bound:
    threshold = writer.variable("threshold", -math.inf) if level else Linear()
    mean = QuadraticRules(writer, law, parts, directions).mean_of(_over(threshold, function, level))
    return _of_tail(mean, threshold, level)


def _over(threshold: Linear, function: Convex, level: float) -> Convex:
    """Return the greater of a function and the threshold of its tail, if there is a level."""
    if not level:
        return function
    if function.is_one_maximum:
        return Convex.greatest_of([*function.pieces(), _ZERO + threshold])
    maxima = (*function.maxima, (function.root, Piece(_ZERO + threshold)))
    return Convex(maxima, Piece(_ZERO, ((1.0, len(function.maxima)),)))


def _of_tail(mean: Bound, threshold: Linear, level: float) -> Bound:
    """Return the tail mean, from the mean of what `_over` gives."""
    form = (mean.form - level * threshold) / (1 - level)
    return Bound(form, lambda x: (mean.checked(x) - level * x(threshold)) / (1 - level))


def _directions(law: "JointMoments", function: Convex, parts: list[int]) -> Floats:
    """Return each part, and each fixed difference of pieces, at a variance of 1."""
    every = np.arange(len(law.labels))
    found = [1.0 * (every == part) for part in parts]
    for _, excess in function.shortages()[1]:
        if len(excess.weights) > 1 and not excess.has_variable_coefficients:
            weights = as_numbers(excess, len(every), lambda form: form.constant)[:-1]
            found.append(weights / max(law.deviation(every, weights), 1e-3 * abs(weights).max()))
    return np.array(found)


def risk_above(law: "JointMoments", outcome: UncertainAffine) -> float:
    """Return at least the probability that an outcome of numbers is over 0, by Markov's bound."""
    factor = (writer := StandaloneWriter()).variable("factor")
    summand = Summand.listed(1.0, [_times(factor, outcome) + Linear(None, 1.0), _ZERO], 0.0)
    bound = _bound(writer, law, summand, 0.0)
    value_of = writer.minimise(bound.form)
    return bound.checked(value_of) if value_of(factor) >= 0 else 1.0


def _times(factor: Linear, numbers: UncertainAffine) -> UncertainAffine:
    weights = {part: factor * weight.constant for part, weight in numbers.weights.items()}
    return UncertainAffine(weights, factor * numbers.middle.constant)


def split_window(
    writer: Writer, law: "JointMoments", outcome: UncertainAffine, ends: Sequence[Linear]
) -> tuple[UncertainAffine, Linear, Linear]:
    """Return a share of an outcome, with the ends that are left for it by the rest at its worst."""
    share = free_outcome(writer, Summand.listed(1.0, [outcome], 0.0).parts(law))
    below, above = greatest(writer, law, outcome - share, [-1, 1])
    return share, ends[0] + below, ends[1] - above


def best_split(
    law: "JointMoments", outcome: UncertainAffine, low: float, high: float
) -> tuple[float, float, float]:
    """Return the deviation and the ends of that share which has about the least risk."""
    writer, every = StandaloneWriter(), np.arange(len(law.labels))
    factor, near, far = (writer.variable("factor") for _ in range(3))
    share, start, end = split_window(
        writer, law, _times(factor, outcome), [factor * low, factor * high]
    )
    for side in (-0.5, 0.5):  # the cone of Xie and Ahmed, scaled so that its square is the risk
        writer.require(side * (start + end) - near - far)
    writer.require(1 + far - (end - start) / 2)
    value_of = writer.minimise(length(writer, [near, *law.rows(writer).entries(share)]))
    whole = as_numbers(outcome, len(every), value_of)
    rest = whole[:-1] - as_numbers(share, len(every), value_of)[:-1] / max(value_of(factor), 1e-12)
    rest[np.isinf(law.hard_limits.extent).any(axis=0)] = 0
    below, above = (law.hard_limits.farthest(side * rest)[0] for side in (-1, 1))
    return (
        law.deviation(every, whole[:-1] - rest),
        low - whole[-1] + below,
        high - whole[-1] - above,
    )
