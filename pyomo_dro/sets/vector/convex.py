"""A convex function that is made of affine parts, maxima and second stages, summed and nested."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

from pyomo_dro.errors import InputError

_MOST_PIECES = 1000  # of nested maxima that are merged into one
_ORDINARY = 1e3  # with a weight past this, a maximum and the rest cannot share a unit


class Piece(NamedTuple):
    """An affine part, plus some maxima and second stages, each with a weight that is not negative.

    A maximum is given by its place.
    """

    affine: Any
    maxima: tuple[tuple[Any, int], ...] = ()
    stages: tuple[tuple[Any, Any], ...] = ()


class Group(NamedTuple):
    """weight * the greatest of some affine parts."""

    weight: Any
    pieces: list[Any]


def refuse_stage(stage: Any) -> NoReturn:
    raise InputError(
        "the worst value of a second stage's cost is known only on draws with no radius and no "
        "support, or with no draws; take its expectation or its cvar."
    )


@dataclass(frozen=True, eq=False)
class Convex:
    """`root` is the function. Each maximum is over pieces that use only the maxima before it.

    An affine part is whatever can be added and scaled: an outcome, its forms, or its numbers.
    """

    maxima: tuple[tuple[Piece, ...], ...]
    root: Piece

    @classmethod
    def greatest_of(cls, parts: Sequence[Any]) -> "Convex":
        return cls((tuple(map(Piece, parts)),), Piece(parts[0] * 0.0, ((1.0, 0),)))

    def all_pieces(self) -> Iterator[Piece]:
        return itertools.chain(*self.maxima, [self.root])

    @property
    def affines(self) -> list[Any]:
        return [piece.affine for piece in self.all_pieces()]

    @property
    def stages(self) -> list[Any]:
        return [stage for piece in self.all_pieces() for _, stage in piece.stages]

    def mapped(
        self,
        change: Callable[[Any], Any],
        reweigh: Callable[[Any], Any] = lambda x: x,
        restage: Callable[[Any], Any] = lambda x: x,
    ) -> "Convex":
        """Return it with each affine part, weight and second stage changed by these functions."""

        def changed(piece: Piece) -> Piece:
            stages = piece.stages and tuple((reweigh(w), restage(x)) for w, x in piece.stages)
            maxima = tuple((reweigh(w), k) for w, k in piece.maxima)
            return Piece(change(piece.affine), maxima, stages)

        maxima = tuple(tuple(map(changed, pieces)) for pieces in self.maxima)
        return Convex(maxima, changed(self.root))

    def with_affine_stages(self, affine_of: Callable[[Any], Any]) -> "Convex":
        """Return it with each second stage for which this gives an affine part replaced by that."""

        def changed(piece: Piece) -> Piece:
            affine, kept = piece.affine, []
            for weight, stage in piece.stages:
                if (own := affine_of(stage)) is None:
                    kept.append((weight, stage))
                else:
                    affine = affine + own * weight
            return Piece(affine, piece.maxima, tuple(kept))

        maxima = tuple(tuple(map(changed, pieces)) for pieces in self.maxima)
        return Convex(maxima, changed(self.root)) if self.stages else self

    def evaluate(
        self,
        value: Callable[[Any], Any],
        greatest: Callable[[list[Any]], Any],
        stage_value: Callable[[Any], Any] = refuse_stage,
    ) -> Any:
        """Return its value, from those of its parts and a way to take the greatest of several."""
        found: list[Any] = []

        def of(piece: Piece) -> Any:
            result = value(piece.affine)
            for weight, place in piece.maxima:
                result = result + found[place] * weight
            for weight, stage in piece.stages:
                result = result + stage_value(stage) * weight
            return result

        for pieces in self.maxima:
            found.append(greatest([of(piece) for piece in pieces]))
        return of(self.root)

    def weighted_pieces(self) -> Iterator[tuple[float, Piece]]:
        """Yield each piece, with the weight that its maximum has in the end.

        The weights are numbers.
        """
        weights = [0.0] * len(self.maxima) + [1.0]
        for place, pieces in reversed(list(enumerate((*self.maxima, (self.root,))))):
            for piece in pieces:
                yield weights[place], piece
            for inner, weight in {k: w for x in pieces for w, k in x.maxima}.items():
                weights[inner] += weights[place] * weight

    def with_ordinary_weights(self, size_of: Callable[[Any], float]) -> "Convex":
        """Return the same function, with each very large or small weight moved into its maximum."""
        sized, factors = self.mapped(lambda affine: affine, size_of), [1.0] * len(self.maxima)
        ends = {id(piece): weight for weight, piece in sized.weighted_pieces()}
        for place, pieces in enumerate(sized.maxima):
            if (weight := ends[id(pieces[0])]) > 0 and not 1 / _ORDINARY <= weight <= _ORDINARY:
                factors[place] = 2.0 ** round(math.log2(weight))
        if all(factor == 1 for factor in factors):
            return self

        def scaled(piece: Piece, factor: float) -> Piece:
            inner = tuple((weight * (factor / factors[k]), k) for weight, k in piece.maxima)
            stages = tuple((weight * factor, stage) for weight, stage in piece.stages)
            return Piece(piece.affine * factor, inner, stages)

        pairs = zip(self.maxima, factors, strict=True)
        maxima = tuple(tuple(scaled(piece, factor) for piece in pieces) for pieces, factor in pairs)
        return Convex(maxima, scaled(self.root, 1.0))

    @cached_property
    def piece_count(self) -> float:
        """The number of affine functions of which it is the greatest."""
        counts: list[float] = []
        for pieces in (*self.maxima, [self.root]):
            counts.append(sum(math.prod(counts[k] for _, k in one.maxima) + 0.0 for one in pieces))
        return counts[-1]

    @property
    def is_one_maximum(self) -> bool:
        """Whether no two maxima are summed, so that it has few pieces. One piece will do."""
        has_sum = any(len(piece.maxima) > 1 or piece.stages for piece in self.all_pieces())
        return not has_sum and self.piece_count <= max(_MOST_PIECES, len(self.affines))

    def pieces(self) -> list[Any]:
        """Return the affine functions of which it is the greatest."""
        found: list[list[Any]] = []
        for pieces in (*self.maxima, [self.root]):
            found.append([])
            for piece in pieces:
                sums = [piece.affine]
                for weight, place in piece.maxima:
                    sums = [one + other * weight for one in sums for other in found[place]]
                found[-1] += sums
        return found[-1]

    @property
    def is_flat(self) -> bool:
        """Whether no maximum stands inside another, and it has no second stage."""
        return not (self.stages or any(x.maxima for pieces in self.maxima for x in pieces))

    def groups(self) -> tuple[Any, list[Group]]:
        """Return an affine part and flat maxima, whose sum is the function if it is flat, and else
        more.

        An inner maximum is one of its pieces, plus a remainder that is not negative. A maximum of
        such sums is at most that of the pieces, plus all remainders.
        """
        flat: list[list[Any]] = []
        for pieces in self.maxima:
            flat.append([self._without_remainders(piece, flat) for piece in pieces])
        outer = [Group(weight, flat[place]) for weight, place in self.root.maxima]
        uses: dict[int, Any] = {place: weight for weight, place in self.root.maxima}
        inner: dict[int, Any] = {}
        for place in reversed(range(len(self.maxima))):
            for weight, k in (pair for piece in self.maxima[place] for pair in piece.maxima):
                share = uses[place] * weight
                for found in (uses, inner):
                    found[k] = found[k] + share if k in found else share
        for place, weight in inner.items():
            outer.append(Group(weight, [one - _base(flat[place]) for one in flat[place]]))
        return self.root.affine, outer

    def separate_maxima(
        self, parts_of: Callable[[Any], Any], masked: Callable[..., Any]
    ) -> list[list[Any]] | None:
        """Return the pieces of flat maxima that share no part and sum to the function, or None.

        `masked(affine, parts, is_rest)` keeps only these parts, or all but them and the constant.
        """
        if not self.is_flat:
            return None
        affine, groups = self.groups()
        used = [{part for piece in group.pieces for part in parts_of(piece)} for group in groups]
        if sum(map(len, used)) > len(everywhere := set().union(*used)):
            return None
        pairs = [(x, masked(affine, y, False)) for x, y in zip(groups, used, strict=True)]
        maxima = [[piece * weight + own for piece in pieces] for (weight, pieces), own in pairs]
        return [*maxima, [masked(affine, everywhere, True)]]

    @staticmethod
    def _without_remainders(piece: Piece, flat: list[list[Any]]) -> Any:
        found = piece.affine
        for weight, place in piece.maxima:
            found = found + _base(flat[place]) * weight
        return found

    def shortages(self) -> tuple[Any, list[tuple[Any, Any]]]:
        """Return an affine part, and weights with differences whose positive parts then add up to
        at least the function.

        For flat maxima of two it is the function itself.
        """
        affine, groups = self.groups()
        excesses = []
        for weight, pieces in groups:
            middle = (len(pieces) - 1) // 2
            affine = affine + pieces[middle] * weight
            for chain in (pieces[middle:], pieces[middle::-1]):
                excesses += [(weight, far - near) for near, far in itertools.pairwise(chain)]
        return affine, excesses


def _base(pieces: list[Any]) -> Any:
    """Return the middle piece, where the language puts one that is not random."""
    return pieces[(len(pieces) - 1) // 2]
