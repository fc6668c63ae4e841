"""Many linear forms as arrays, so that the rows of all draws are written at once."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices
from pyomo_dro.reformulation.writer.linear import Linear


class Forms:
    """Form k is constants[k], plus numbers[j] * columns[j] for each term j with places[j] == k.

    The terms are in any order, and a column may stand twice in a form until it is `merged`. In a
    sum, a `Linear` is added to each form; it must stand on the right. Never changed once made.
    """

    __slots__ = "columns", "constants", "numbers", "places"
    __array_ufunc__ = None  # so that NumPy leaves a product to this class

    def __init__(
        self, places: Indices, columns: Indices, numbers: Floats, constants: Floats
    ) -> None:
        self.places, self.columns, self.numbers = places, columns, numbers
        self.constants = constants

    @classmethod
    def of(cls, forms: Sequence[Linear]) -> "Forms":
        terms = [form.terms for form in forms]
        places = np.repeat(np.arange(len(terms)), np.fromiter(map(len, terms), int, len(terms)))
        columns = np.fromiter(chain.from_iterable(terms), int, len(places))
        numbers = np.fromiter(chain.from_iterable(map(dict.values, terms)), float, len(places))
        return cls(places, columns, numbers, np.array([x.constant for x in forms], dtype=float))

    @classmethod
    def zeros(cls, count: int) -> "Forms":
        return cls(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), np.zeros(count))

    @classmethod
    def of_columns(cls, columns: Indices) -> "Forms":
        """Return each of these columns as a form."""
        count = len(columns)
        return cls(np.arange(count), columns, np.ones(count), np.zeros(count))

    @classmethod
    def scaled(cls, form: Linear, factors: Floats) -> "Forms":
        """Return the form times each of the factors."""
        size, used = len(form.terms), np.flatnonzero(factors)
        columns = np.tile(np.fromiter(form.terms, int, size), len(used))
        numbers = np.outer(factors[used], np.fromiter(form.terms.values(), float, size)).ravel()
        return cls(np.repeat(used, size), columns, numbers, factors * form.constant)

    @classmethod
    def in_turns(cls, pieces: Sequence["Forms"]) -> "Forms":
        """Return the first form of each of the pieces, then the second of each, and so on."""
        return cls(
            np.concatenate([x.places * len(pieces) + k for k, x in enumerate(pieces)]),
            np.concatenate([x.columns for x in pieces]),
            np.concatenate([x.numbers for x in pieces]),
            np.column_stack([x.constants for x in pieces]).ravel(),
        )

    def __len__(self) -> int:
        return len(self.constants)

    def __iter__(self) -> Iterator[Linear]:
        merged = self.merged()
        terms = list(zip(merged.columns.tolist(), merged.numbers.tolist(), strict=True))
        parts = (dict(terms[start:end]) for start, end in pairwise(merged.starts.tolist()))
        return map(Linear, parts, self.constants.tolist())

    def __add__(self, other: "Forms | Linear") -> "Forms":
        if isinstance(other, Linear):
            if not other.terms:
                constants = self.constants + other.constant
                return Forms(self.places, self.columns, self.numbers, constants)
            other = Forms.scaled(other, np.ones(len(self)))
        return Forms(
            np.concatenate([self.places, other.places]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.numbers, other.numbers]),
            self.constants + other.constants,
        )

    def __sub__(self, other: "Forms | Linear") -> "Forms":
        return self + other * -1.0

    def __mul__(self, factor: Any) -> "Forms":
        """Multiply by a number, or by an array with a number for each form."""
        if not isinstance(factor, float | int | np.ndarray):
            return NotImplemented  # a factor that is followed makes its own columns
        numbers = self.numbers * (factor[self.places] if isinstance(factor, np.ndarray) else factor)
        return Forms(self.places, self.columns, numbers, self.constants * factor)

    __rmul__ = __mul__

    @property
    def sizes(self) -> Indices:
        """The number of terms in each form."""
        return np.bincount(self.places, minlength=len(self))

    @property
    def starts(self) -> Indices:
        """Where each form's terms start, if they are in order, and where the last ones end."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    def merged(self) -> "Forms":
        """Return the same forms with their terms in order, each column once, and no factor of 0."""
        keys = self.places * (self.columns.max(initial=0) + 1) + self.columns
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        numbers = np.add.reduceat(self.numbers[order], firsts)
        kept = order[firsts[numbers != 0]]
        return Forms(self.places[kept], self.columns[kept], numbers[numbers != 0], self.constants)

    def only(self, is_kept: Flags) -> "Forms":
        kept = is_kept[self.places]
        places = (np.cumsum(is_kept) - 1)[self.places[kept]]
        return Forms(places, self.columns[kept], self.numbers[kept], self.constants[is_kept])

    def total(self, weights: Floats) -> Linear:
        """Return the sum of weight * form."""
        numbers, constant = self.numbers * weights[self.places], self.constants @ weights
        (form,) = Forms(0 * self.places, self.columns, numbers, np.array([constant]))
        return form
