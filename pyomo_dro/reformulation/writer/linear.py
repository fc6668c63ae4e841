"""A linear form in a writer's columns. It is several times faster than a Pyomo expression."""

from collections.abc import Iterable
from typing import Any

_NUMBERS = float, int


class Linear:
    """The sum of terms[column] * column, and a constant. Never changed once it is made."""

    __slots__ = "constant", "terms"

    def __init__(self, terms: dict[int, float] | None = None, constant: float = 0.0) -> None:
        self.terms, self.constant = terms or {}, constant

    def __add__(self, other: "Linear | float") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.terms, self.constant + other)
        terms = self.terms.copy()
        for column, number in other.terms.items():
            terms[column] = terms.get(column, 0.0) + number
        return Linear(terms, self.constant + other.constant)

    def __sub__(self, other: "Linear | float") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.terms, self.constant - other)
        terms = self.terms.copy()
        for column, number in other.terms.items():
            terms[column] = terms.get(column, 0.0) - number
        return Linear(terms, self.constant - other.constant)

    def __rsub__(self, other: float) -> "Linear":
        return -self + other

    def __mul__(self, factor: Any) -> "Linear":
        if not isinstance(factor, _NUMBERS):
            return NotImplemented  # a factor that is followed makes its own column
        if factor == 1:
            return self
        if not factor:
            return Linear()
        return Linear({k: factor * x for k, x in self.terms.items()}, factor * self.constant)

    def __truediv__(self, divisor: float) -> "Linear":
        return self * (1 / divisor)

    def __neg__(self) -> "Linear":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


def total(pairs: Iterable[tuple[float, Linear]]) -> Linear:
    """Return the sum of weight * form."""
    terms: dict[int, float] = {}
    constant = 0.0
    for weight, form in pairs:
        if weight:
            constant += weight * form.constant
            for column, number in form.terms.items():
                terms[column] = terms.get(column, 0.0) + weight * number
    return Linear(terms, constant)
