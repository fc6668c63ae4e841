"""A random number that is linear in a random vector, and in the model's variables."""

import numbers
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from pyomo.core.expr import MonomialTermExpression

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import ForOurBlocks, NotANumberError, Random, language
from pyomo_dro.common.checks import is_pyomo, show
from pyomo_dro.common.pyomo_tools.expressions import weighted
from pyomo_dro.common.pyomo_tools.private import leave_operators_to
from pyomo_dro.errors import InputError
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.kinds.base import JointLaw

_MOST_SHOWN = 8
_FEW = 16

Direction = dict[int, float]  # the weight of each part of the vector, by its place
Powers = tuple[tuple[Any, int], ...]  # expressions of Params, each with its exponent


class Summand(NamedTuple):
    """number * factor * (direction @ xi) * powers. A missing factor or direction stands for 1."""

    number: float
    factor: Any
    direction: Direction | None
    powers: Powers = ()  # kept apart, since a recursion would nest them ever deeper in the factor


_summand = partial(tuple.__new__, Summand)  # from all its fields, in half the time


@leave_operators_to
class Outcome(Random, ForOurBlocks):
    """A random number that depends on your decisions, such as a portfolio's loss.

    You do not make one yourself. It is what the parts of a `RandomVector` give under ``+``, ``-``,
    ``*``, ``/``, ``sum`` and ``@`` with numbers, Params and linear Pyomo expressions. Compare it
    for a condition, or put it into `expectation`, `cvar` or `maximum`.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> m = pyo.ConcreteModel()
        >>> m.acres, m.rent = pyo.Var(), pyo.Var()
        >>> xi = dro.RandomVector({"wheat": 2.5, "subsidy": 30}, {"wheat": 0.1, "subsidy": 4})
        >>> 170 * m.acres * xi["wheat"] + xi["subsidy"] - m.rent
        Outcome(170*acres*xi['wheat'] + xi['subsidy'] - rent)
    """

    __slots__ = "_count", "_law", "_summands"

    def __init__(self, _law: JointLaw, _summands: list[Summand]) -> None:
        # A sum shares its list with the shorter sums that it grew from, so n parts take time n.
        self._law, self._summands, self._count = _law, _summands, len(_summands)

    def __add__(self, other: Any) -> "Outcome":
        if isinstance(other, AmbiguitySet):
            other = language("piecewise").as_outcome(other)
        if isinstance(other, Outcome):
            law = self._law if self._law.labels else other._law  # one may have nothing random
            if other._law is not law and other._law.labels:
                raise InputError(
                    "an outcome cannot add two sets, or parts of two RandomVectors, since nothing "
                    "says how they vary together; put all into one vector, "
                    f"{_how_to_join(law, other._law)}."
                )
            long, short = (self, other) if self._count >= other._count else (other, self)
            if 2 * short._count > long._count > _FEW:  # else a recursion would double it each time
                return Outcome(law, _collected(summands_of(long) + summands_of(short)))
            return long._extended(summands_of(short), law)
        if (found := certain_parts(other)) is None:
            return NotImplemented
        return self._extended([Summand(*found, None)], self._law) if found[0] else self

    def __mul__(self, other: Any) -> "Outcome":
        if isinstance(other, Random):
            hint = "declare that product as one more part of the RandomVector"
            if _has_a_rule(self) or _has_a_rule(other):
                hint = "make that decision a Var, or multiply the rule by the other's mean()"
            elif _has_decisions(self) or _has_decisions(other):
                hint = "multiply it out, and declare each product of parts as one more part"
            raise InputError(
                f"{self} times {other} is a product of two random parts, which is not linear; "
                f"{hint}."
            )
        if (found := certain_parts(other)) is None:
            return NotImplemented
        number, factor = found
        summands = summands_of(self)
        if self._count > 1 and all(f is None and d and not p for _, f, d, p in summands):
            summands = [Summand(1.0, None, _merged(summands))]  # a long sum is then scaled at once
        if factor is None and number == 1:
            scaled = summands
        elif factor is None:
            scaled = [_summand((number * n, f, d, p)) for n, f, d, p in summands]
        elif not factor.is_potentially_variable():
            scaled = [Summand(number * n, f, d, _raised(p, factor)) for n, f, d, p in summands]
        else:
            scaled = [
                Summand(number * n, factor if f is None else factor * f, d, p)
                for n, f, d, p in summands
            ]
        return Outcome(self._law, scaled)

    def __truediv__(self, other: Any) -> "Outcome":
        if isinstance(other, Random):
            self._refuse_nonlinear()
        if (found := certain_parts(other)) is None:
            return NotImplemented
        return self * (1 / found[0] if found[1] is None else 1 / other)

    def __neg__(self) -> "Outcome":
        return self * -1

    def __sub__(self, other: Any) -> "Outcome":
        return self + -other

    def __rsub__(self, other: Any) -> "Outcome":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def _refuse_nonlinear(self, *_: Any) -> NoReturn:
        hint = "declare any other function of it as one more part of the RandomVector"
        if _has_decisions(self):
            hint = "for a convex cost, take abs(), or the maximum() of some of its tangents"
        problem = "can only be added, and multiplied by what is not random"
        raise NotANumberError(f"{self} {problem}; {hint}.")

    __rtruediv__ = __pow__ = __rpow__ = _refuse_nonlinear

    def mean(self) -> Any:
        """Return the plain Pyomo expression at the declared mean, or at that of the draws.

        Example:
            >>> import pyomo_dro as dro
            >>> (2 * dro.RandomVector({"sun": 3}, [1])["sun"] + 1).mean()
            7.0
        """
        pairs = []
        for one in summands_of(self):
            at_mean = (x * float(self._law.mean[k]) for k, x in (one.direction or {}).items())
            number, factor = one.number * (sum(at_mean) if one.direction else 1), factor_of(one)
            pairs.append((number, 1.0 if factor is None else factor))
        return weighted(pairs)

    def evaluate(self, data: Any) -> Any:
        """Return the value for each row of some data, at the present solution.

        Args:
            data: A row for each case and a column for each part, matched by label if it has
                labels. One row will do. A part that the outcome does not use may be left out.

        Returns:
            A Series for a DataFrame, a number for one row, and else an array.

        Raises:
            InputError: A part is missing, or a value is not finite.
            NoSolutionError: A variable has no value.

        Example:
            >>> import pyomo_dro as dro
            >>> xi = dro.RandomVector({"sun": 3, "wind": 5}, [1, 4])
            >>> (xi["sun"] + 2 * xi["wind"]).evaluate({"wind": 10, "sun": 1})
            21.0
        """
        return language("piecewise").lifted(self).evaluate(data)

    def _extended(self, more: list[Summand], law: JointLaw) -> "Outcome":
        summands = self._summands if len(self._summands) == self._count else summands_of(self)
        summands.extend(more)
        return Outcome(law, summands)

    def __reduce__(self) -> tuple[Any, ...]:
        return Outcome, (self._law, summands_of(self))

    def __repr__(self) -> str:
        return f"Outcome({text_of_outcome(self)})"

    def _text(self, summand: Summand, name: str | None) -> str:
        summand = summand._replace(factor=None) if name else summand
        number, factor, direction = summand.number, factor_of(summand), summand.direction
        words = [] if factor is None else [f"({factor})" if " " in str(factor) else str(factor)]
        words += [name] if name else []
        if direction is not None:
            first = list(direction.items())[:_MOST_SHOWN]
            parts = [_product(size, [self._law.name_of(k)]) for k, size in first]
            is_bare = list(direction.values()) == [1]
            words.append(parts[0] if is_bare else f"({_joined(parts, len(direction))})")
        return _product(number, words)


def text_of_outcome(outcome: Outcome) -> str:
    """Return an outcome as text. A member of a rule goes by its name, also for its slopes."""
    names = ((one, _name_in_a_rule(one.factor)) for one in summands_of(outcome))
    shown = [(one, name) for one, name in names if name != ""]
    return _joined([outcome._text(*pair) for pair in shown[:_MOST_SHOWN]], len(shown)) or "0"


def _name_in_a_rule(factor: Any) -> str | None:
    is_variable = factor is not None and factor.is_variable_type()
    name_of = getattr(factor.parent_block(), "_name_of", None) if is_variable else None
    return None if name_of is None else name_of(factor)


def _how_to_join(first: JointLaw, second: JointLaw) -> str:
    if first.joined_by == second.joined_by or first.worst_law_is_a_point:
        return f"with {first.joined_by}"
    return f"with {(second if second.worst_law_is_a_point else JointLaw).joined_by}"


def _has_a_rule(given: Any) -> bool:
    if not isinstance(given, Outcome):
        return is_pyomo(given)  # a rule with no index
    return any(_name_in_a_rule(one.factor) is not None for one in summands_of(given))


def _has_decisions(given: Any) -> bool:
    factors = (one.factor for one in summands_of(given)) if isinstance(given, Outcome) else ()
    return any(factor is not None and factor.is_potentially_variable() for factor in factors)


def summands_of(outcome: Outcome) -> list[Summand]:
    return outcome._summands[: outcome._count]


def law_of(outcome: Outcome) -> JointLaw:
    return outcome._law


def factor_of(summand: Summand) -> Any:
    """Return the factor with its powers, as a product that is only as deep as it must be."""
    if not summand.powers:
        return summand.factor
    parts = [base if exponent == 1 else base**exponent for base, exponent in summand.powers]
    while len(parts) > 1:
        pairs = [a * b for a, b in zip(parts[::2], parts[1::2], strict=False)]
        parts = pairs + parts[2 * len(pairs) :]
    return parts[0] if summand.factor is None else parts[0] * summand.factor


def _raised(powers: Powers, base: Any) -> Powers:
    if powers and powers[-1][0] is base:
        return (*powers[:-1], (base, powers[-1][1] + 1))
    return (*powers, (base, 1))


def _collected(summands: list[Summand]) -> list[Summand]:
    """Return the summands, with like ones added up."""
    found: dict[Any, Summand] = {}
    for one in summands:
        powers = one.powers and tuple((id(base), n) for base, n in one.powers)
        key = id(one.factor), id(one.direction), powers
        found[key] = one._replace(number=one.number + found[key].number) if key in found else one
    return list(found.values())


def certain_parts(value: Any) -> tuple[float, Any] | None:
    """Return a number and a Pyomo factor, of which the value is the product; None if it is
    neither."""
    if isinstance(value, Random | ForOurBlocks):
        return None
    if type(value) is float or isinstance(value, numbers.Real | np.bool_):
        return checks.number("a number in an outcome", float(value)), None
    if not is_pyomo(value):
        return None
    if value.is_indexed() or not value.is_numeric_type():
        hint = "use one of its members, or write xi @ it for the sum over all"
        raise InputError(
            f"{show(value)} is not one number, and cannot stand in an outcome; {hint}."
        )
    if value.is_expression_type() and not value.nargs():  # what quicksum starts from
        return 0.0, None
    if isinstance(value, MonomialTermExpression) and type(value.arg(0)) is int:
        return float(value.arg(0)), value.arg(1)  # Pyomo negates what it subtracts
    return 1.0, value


def _merged(summands: list[Summand]) -> Direction:
    total: Direction = {}
    for number, _, direction, _ in summands:
        for place, size in (direction or {}).items():
            total[place] = total.get(place, 0.0) + number * size
    return total


def _product(number: float, words: list[str]) -> str:
    if words and abs(number) == 1:
        return "-" * (number < 0) + "*".join(words)
    return "*".join([f"{number:.6g}", *words])


def _joined(shown: list[str], count: int) -> str:
    more = [f"{count - len(shown):,} more"] * (count > len(shown))
    return " + ".join(shown + more).replace("+ -", "- ")
