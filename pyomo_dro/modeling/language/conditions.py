"""What comparing something random gives."""

import math
import numbers
from typing import Any, NoReturn

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import ForOurBlocks
from pyomo_dro.common.checks import is_pyomo, refusal
from pyomo_dro.common.pyomo_tools.expressions import bounds_of, linear_terms
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.language.piecewise import (
    Piecewise,
    lifted,
    required,
    sum_text,
    tables_for,
    text_of,
    values_of,
)
from pyomo_dro.sets.vector.evaluation import like_rows, present
from pyomo_dro.tolerances import BINARY_TOLERANCE

_OPPOSITES = {"<": ">=", ">": "<="}


class Relation(ForOurBlocks):
    """A comparison that only a `DROConstraint` can make true."""

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"{self} is neither true nor false until it is solved for. For low <= x <= high write "
            "x.between(low, high); for max and min, dro.maximum and dro.minimum; and for `and`, "
            "probability(first, second)."
        )

    def _refuse_logic(self, *_: Any) -> NoReturn:
        raise InputError("for all of some conditions at once, write probability(first, second).")

    __and__ = __rand__ = __or__ = __ror__ = __invert__ = _refuse_logic

    def _refuse_comparison(self, *_: Any) -> NoReturn:
        raise InputError(f"{self} is a comparison already; did you mean probability(...) >= level?")

    __le__ = __ge__ = __lt__ = __gt__ = _refuse_comparison

    def _instead(self) -> str:
        return "give it to a DROConstraint, or count how often a condition holds with probability()"

    __add__ = __radd__ = __sub__ = __rsub__ = ForOurBlocks._refuse_number
    __mul__ = __rmul__ = __truediv__ = ForOurBlocks._refuse_number


class Condition(Relation):
    """Limits on something random. It holds always, or with a `probability`."""

    _switches: tuple[Any, ...] = ()  # it counts as met while one of these is 0
    _caveat = ""  # why it asks more than the user did, if it does

    def __init__(self, left: Piecewise, limits: tuple[tuple[str, Piecewise], ...]) -> None:
        self._left, self._limits = left, limits

    def only_if(self, binary: Any) -> "Condition":
        """Return this condition, but counted as met while a binary is 0.

        Args:
            binary: A binary variable, 1 minus one, a Disjunct's ``indicator_var``, or a Param or
                a number that is 0 or 1.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.on, m.reserve = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 50))
            >>> (dro.RandomVector({"error": 0}, [4])["error"] <= m.reserve).only_if(m.on)
            (xi['error'] <= reserve).only_if(on)
        """
        with checks.blame("only_if"):
            if self._limits[0][0] in _OPPOSITES:
                raise InputError(f"{self} is strict; write it with <= or >=.")
            switched = Condition(self._left, self._limits)
            switched._switches = (*self._switches, _as_binary(binary))
            return switched

    def evaluate(self, data: Any) -> Any:
        """Return whether it holds in each row of data, to a solver's tolerance.

        See `Outcome.evaluate`.
        """
        with checks.blame("evaluate"):
            tables = tables_for(data, self._left, *(right for _, right in self._limits))
            holds: Any = True
            for sign, right in self._limits:
                excess, allowance = values_of(self._left - right, tables.points)
                is_under, is_over = excess < -allowance, excess > allowance
                fails = {"<=": is_over, ">=": is_under, "==": is_under | is_over}
                holds &= fails[_OPPOSITES[sign]] if sign in _OPPOSITES else fails[sign] ^ True
            is_off = any(present(switch) <= BINARY_TOLERANCE for switch in self._switches)
            return like_rows(holds | is_off, tables)

    def __repr__(self) -> str:
        if self._switches:
            calls = "".join(f".only_if({text_of(switch)})" for switch in self._switches)
            return f"({Condition(self._left, self._limits)}){calls}"
        (sign, right), *more = self._limits
        if not more:
            return f"{text_of(self._left)} {sign} {text_of(right)}"
        left = sum_text([(-1.0, text_of(self._left))], 1)[1:]  # in brackets, if it needs them
        return f"{left}.between({text_of(right)}, {text_of(more[0][1])})"


def _as_binary(given: Any) -> Any:
    """Return a float or a Pyomo expression that can only be 0 or 1."""
    if hasattr(type(given), "get_associated_binary"):
        if (binary := given.get_associated_binary()) is None:
            raise refusal("binary", given, "has no binary variable yet; pass a Var(within=Binary)")
        given = binary
    if not is_pyomo(given):
        is_binary = isinstance(given, numbers.Real | np.bool_) and given in (0, 1)
    elif given.is_indexed() or not given.is_numeric_type():
        is_binary = False
    elif given.is_potentially_variable():
        low, high = bounds_of(given)
        is_binary = low >= 0 and high <= 1 and _is_whole(given)
    else:
        is_binary = present(given) in (0, 1)
    if not is_binary:
        hint = "must be one binary variable, 1 minus one, or a Param or a number that is 0 or 1"
        raise refusal("binary", given, hint)
    return given if is_pyomo(given) else float(given)


def _is_whole(expression: Any) -> bool:
    """Return whether it is a whole number for all values of its variables, also of fixed ones."""
    terms = linear_terms(expression) or [(None, 0.5)]
    return all((x is None or x.is_integer()) and number.is_integer() for x, number in terms)


def compared(left: Any, sign: str, right: Any) -> Any:
    if (other := lifted(right)) is None:
        return NotImplemented
    return Condition(required("the left side", left), ((sign, other),))


def between(middle: Any, low: Any, high: Any) -> Condition:
    ends = {">=": ("low", low, -math.inf), "<=": ("high", high, math.inf)}
    with checks.blame("between"):
        limits = tuple(
            (sign, required(name, end))
            for sign, (name, end, far) in ends.items()
            if end is not None and not (isinstance(end, float) and end == far)
        )
        if not limits:
            raise InputError("both ends are open, which leaves nothing to decide; pass one.")
        if all(isinstance(end, int | float) for end in (low, high)):
            checks.window(("low", "high"), low, high)
    return Condition(required("the middle", middle), limits)


def sides_of(condition: Condition) -> tuple[Piecewise, tuple[tuple[str, Piecewise], ...]]:
    return condition._left, condition._limits


def with_caveat(condition: Condition, caveat: str) -> Condition:
    """Mark a condition as one that only a safe solution must meet, and that no bound rests on."""
    condition._caveat = caveat
    return condition


def caveat_of(condition: Condition) -> str:
    return condition._caveat


def switches_of(condition: Condition) -> tuple[Any, ...]:
    return condition._switches


def opposite_of(condition: Condition) -> Condition | None:
    """Return the condition that is true just where a strict one is not; None if it is not
    strict."""
    sign, right = condition._limits[0]
    return Condition(condition._left, ((_OPPOSITES[sign], right),)) if sign in _OPPOSITES else None
