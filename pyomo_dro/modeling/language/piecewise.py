"""Maxima and minima of outcomes, summed and nested."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
from pyomo.core import value

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import ForOurBlocks, Random
from pyomo_dro.common.checks import is_pyomo, refusal, show
from pyomo_dro.common.pyomo_tools.private import leave_operators_to
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.evaluation import Solution, Tables, like_rows, tables_of
from pyomo_dro.sets.vector.kinds.one_number import law_of_set
from pyomo_dro.sets.vector.outcome import (
    Outcome,
    Summand,
    certain_parts,
    law_of,
    summands_of,
    text_of_outcome,
)
from pyomo_dro.sets.vector.random_vector import RandomVector
from pyomo_dro.sets.vector.second_stage import SecondStage
from pyomo_dro.tolerances import ROW_TOLERANCE

_DEEPEST_SHOWN, _MOST_SHOWN = 3, 6

Terms = dict[int, tuple[Any, Any]]  # by the id of each atom: its weight, and the atom

leave_operators_to(AmbiguitySet)  # its own module must do without Pyomo


class Extremum:
    """The greatest of some arguments, or for `side` -1 the least."""

    def __init__(self, name: str, side: int, arguments: tuple["Piecewise", ...]) -> None:
        self.name, self.side, self.arguments = name, side, arguments

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"arguments": [pairs_of(one) for one in self.arguments]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, arguments=tuple(map(Piecewise, state["arguments"])))


@leave_operators_to
class Piecewise(Random, ForOurBlocks):
    """What `maximum`, `minimum` and ``abs`` give. It adds and scales as an `Outcome` does."""

    def __init__(self, pairs: Iterable[tuple[Any, Any]]) -> None:
        """Take pairs of a weight and an outcome, an extremum, a second stage or an expression."""
        self._terms: Terms = {}
        self._include(pairs)

    def _include(self, pairs: Iterable[tuple[Any, Any]]) -> None:
        for weight, atom in pairs:
            known = self._terms.get(id(atom))
            self._terms[id(atom)] = weight if known is None else known[0] + weight, atom

    def __add__(self, other: Any) -> "Piecewise":
        if (more := lifted(other)) is None:
            return NotImplemented
        found = Piecewise(())
        found._terms = self._terms.copy()
        found._include(pairs_of(more))
        return found

    def __radd__(self, other: Any) -> "Piecewise":
        return NotImplemented if (first := lifted(other)) is None else first + self

    def __mul__(self, other: Any) -> "Piecewise":
        if (factor := weight_of(other, self)) is None:
            return NotImplemented
        return Piecewise((weight * factor, atom) for weight, atom in pairs_of(self))

    def __truediv__(self, other: Any) -> "Piecewise":
        return NotImplemented if (factor := weight_of(other, self)) is None else self * (1 / factor)

    def __neg__(self) -> "Piecewise":
        return self * -1.0

    def __sub__(self, other: Any) -> "Piecewise":
        return NotImplemented if (more := lifted(other)) is None else self + -more

    def __rsub__(self, other: Any) -> "Piecewise":
        return other + -self

    __rmul__ = __mul__

    def _refuse_nonlinear(self, *_: Any) -> NoReturn:
        raise InputError(f"{self} can only be added, and scaled by a number or a Param.")

    __rtruediv__ = __pow__ = __rpow__ = _refuse_nonlinear

    def evaluate(self, data: Any) -> Any:
        """Return the value for each row of some data, at the present solution.

        See `Outcome.evaluate`.
        """
        with checks.blame("evaluate"):
            tables = tables_for(data, self)
            return like_rows(values_of(self, tables.points)[0], tables)

    def __reduce__(self) -> tuple[Any, ...]:
        """Store the inner extrema first, so that a long recursion needs no deep stack."""
        return _restored, (list(extrema_in(self)), pairs_of(self))

    def __repr__(self) -> str:
        return text_of(self)


def _restored(_: list[Extremum], pairs: list[tuple[Any, Any]]) -> Piecewise:
    return Piecewise(pairs)


def maximum(*arguments: Any) -> Piecewise:
    """Return the greatest of some random numbers, for `expectation`, `cvar` or a condition.

    Args:
        *arguments: Two or more, or one iterable of them: sets, outcomes, other maxima, numbers and
            linear expressions.

    Example:
        >>> import pyomo_dro as dro
        >>> dro.maximum(dro.RandomVector({"demand": 100}, [64])["demand"] - 110, 0)
        maximum(xi['demand'] - 110, 0)
    """
    return _extremum("maximum", 1, arguments)


def minimum(*arguments: Any) -> Piecewise:
    """Return the least of some random numbers, such as what is sold of a demand and a stock.

    Args:
        *arguments: As for `maximum`.

    Example:
        >>> import pyomo_dro as dro
        >>> 9 * dro.minimum(dro.RandomVector({"demand": 100}, [64])["demand"], 110)
        9*minimum(xi['demand'], 110)
    """
    return _extremum("minimum", -1, arguments)


def absolute(argument: Any) -> Piecewise:
    return _extremum("abs", 1, (argument, -argument))


def _extremum(name: str, side: int, given: tuple[Any, ...]) -> Piecewise:
    if len(given) == 1 and checks.is_sequence(given[0]):
        given = tuple(given[0])
    elif len(given) == 1:
        raise InputError(f"{name} has one argument; for a positive part write maximum(it, 0).")
    if not given:
        raise InputError(f"{name} has no argument; pass two or more.")
    arguments = tuple(required(f"an argument of {name}", one) for one in given)
    return arguments[0] if len(given) == 1 else Piecewise([(1.0, Extremum(name, side, arguments))])


def as_outcome(given: Any) -> Outcome:
    """Return a set, an outcome or a decision rule with no index as an outcome."""
    if isinstance(given, AmbiguitySet):
        return Outcome(law_of_set(given), [Summand(1.0, None, {0: 1.0})])
    return given if isinstance(given, Outcome) else given.as_numeric()


def lifted(given: Any) -> Piecewise | None:
    """Return a number, an expression or something random as a `Piecewise`; else None."""
    if isinstance(given, Piecewise):
        return given
    if isinstance(given, Random):
        return Piecewise([(1.0, as_outcome(given))])
    if (found := certain_parts(given)) is None:
        return None
    return Piecewise([(1.0, found[0]) if found[1] is None else found] if found[0] else [])


def required(name: str, given: Any) -> Piecewise:
    if isinstance(given, RandomVector):
        hint = "take one number of it, such as xi[label], xi.sum() or xi @ w"
        raise refusal(name, given, f"is a whole RandomVector; {hint}")
    if (found := lifted(given)) is None:
        raise refusal(
            name, given, "must be a set, an outcome, a maximum, a number or an expression"
        )
    return found


def weight_of(given: Any, scaled: Any) -> Any:
    """Return a float, or an expression of Params. None if it is no number at all."""
    if isinstance(given, Random) or (
        is_pyomo(given) and not given.is_indexed() and not given.is_fixed()
    ):
        raise InputError(
            f"{scaled} times {show(given)} is not linear; only a number or a Param can scale it."
        )
    if (found := certain_parts(given)) is None:
        return None
    return found[0] if found[1] is None else float(value(given)) if given.is_constant() else given


def pairs_of(function: Piecewise) -> list[tuple[Any, Any]]:
    return list(function._terms.values())


def extrema_in(function: Piecewise) -> Iterator[Extremum]:
    """Yield each maximum and minimum once, and after all that stand inside it."""
    seen: set[int] = set()
    waiting = [(atom, False) for _, atom in reversed(pairs_of(function))]
    while waiting:
        atom, is_ready = waiting.pop()
        if is_ready:
            yield atom
        elif isinstance(atom, Extremum) and id(atom) not in seen:
            seen.add(id(atom))
            inside = [(x, False) for one in atom.arguments for _, x in pairs_of(one)]
            waiting += [(atom, True), *reversed(inside)]


def parts_used(*functions: Piecewise) -> dict[Any, set[int]]:
    """Return, for each vector or set, the places of the parts that stand in the functions."""
    inner = [x for one in functions for extremum in extrema_in(one) for x in extremum.arguments]
    used: dict[Any, set[int]] = {}
    for atom in (atom for one in (*functions, *inner) for _, atom in pairs_of(one)):
        if isinstance(atom, SecondStage):
            used.setdefault(atom.law, set()).update(atom.parts.tolist())
        elif isinstance(atom, Outcome) and law_of(atom).labels:
            directions = (summand.direction or {} for summand in summands_of(atom))
            places = (place for one in directions for place, weight in one.items() if weight)
            used.setdefault(law_of(atom), set()).update(places)
    return used


def tables_for(data: Any, *functions: Piecewise) -> Tables:
    """Read the data that the functions need."""
    used = parts_used(*functions)
    return tables_of(data, list(used), used)


def values_of(function: Piecewise, points: dict[Any, Any]) -> tuple[Any, float]:
    """Return a function's present value on each row of the tables, and what a solver may miss."""
    found: dict[int, tuple[Any, float]] = {}
    read = Solution()

    def of(one: Piecewise) -> tuple[Any, float]:
        terms = [(read(weight), *of_atom(atom)) for weight, atom in pairs_of(one)]
        return sum((w * x for w, x, _ in terms), 0.0), sum(abs(w) * x for w, _, x in terms)

    def of_atom(atom: Any) -> tuple[Any, float]:
        if isinstance(atom, Outcome):
            fixed = AffineOutcome.of(atom).mapped(read).fixed()
            return fixed.at(points[fixed.law]) if fixed.parts.size else fixed.shift, fixed.allowance
        if isinstance(atom, SecondStage) and id(atom) not in found:
            costs = atom.side * atom.values_at(points[atom.law])
            found[id(atom)] = costs, ROW_TOLERANCE * abs(costs[np.isfinite(costs)]).max(initial=0)
        if isinstance(atom, Extremum | SecondStage):
            return found[id(atom)]
        return (number := read(atom)), 16 * math.ulp(number)

    for extremum in extrema_in(function):
        values, allowances = zip(*map(of, extremum.arguments), strict=True)
        pick = np.max if extremum.side > 0 else np.min
        found[id(extremum)] = pick(np.broadcast_arrays(*values), axis=0), max(allowances)
    return of(function)


def text_of(given: Any, depth: int = 0) -> str:
    """Return a function as text, about as it was written."""
    if isinstance(given, Outcome):
        return text_of_outcome(given)
    if isinstance(given, Extremum):
        shown = given.arguments[: 1 if given.name == "abs" else _MOST_SHOWN]
        inside = [text_of(one, depth + 1) for one in shown] if depth < _DEEPEST_SHOWN else []
        is_cut = len(inside) < len(given.arguments) - (given.name == "abs")
        return f"{given.name}({', '.join(inside + ['...'] * is_cut)})"
    if isinstance(given, Piecewise):
        return sum_text(
            [(weight, text_of(x, depth)) for weight, x in pairs_of(given)[:_MOST_SHOWN]],
            len(given._terms),
        )
    return f"{given:.12g}" if isinstance(given, int | float | np.number) else str(given)


def sum_text(pairs: list[tuple[Any, str]], count: int) -> str:
    """Return the text of a sum of `count` terms, from the weights and texts of the first ones."""

    def bracketed(text: str) -> str:
        depths = np.cumsum([(x in "([") - (x in ")]") for x in text])
        return (
            f"({text})"
            if any(x == " " and not n for x, n in zip(text, depths, strict=True))
            else text
        )

    signs = {"1": "", "-1": "-"}
    words = [(text_of(weight), text) for weight, text in pairs]
    shown = [x if w == "1" else signs.get(w, f"{bracketed(w)}*") + bracketed(x) for w, x in words]
    shown += [f"{count - len(shown):,} more"] * (count > len(shown))
    return " + ".join(shown).replace("+ -", "- ") or "0"
