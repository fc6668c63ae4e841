"""The operators that sets, outcomes and maxima share. Each hands over to the language.

The language lies above them and needs Pyomo, so it is loaded at the first use of an operator.
"""

import importlib
from typing import Any

from pyomo_dro.errors import InputError

# For each of NumPy's operators, the method of its right operand.
_REFLECTED = {
    "add": "__radd__", "subtract": "__rsub__", "multiply": "__rmul__", "divide": "__rtruediv__",
    "matmul": "__rmatmul__", "power": "__rpow__", "less": "__gt__", "less_equal": "__ge__",
    "greater": "__lt__", "greater_equal": "__le__", "equal": "__eq__", "not_equal": "__ne__",
}  # fmt: skip
_IN_PLACE_OF = {
    **dict.fromkeys(["maximum", "fmax"], "write pyomo_dro.maximum(a, b)"),
    **dict.fromkeys(["minimum", "fmin"], "write pyomo_dro.minimum(a, b)"),
    **dict.fromkeys(["absolute", "fabs"], "write Python's abs(a)"),
}
_BY_OPERATORS = (
    "use Python's operators, on one entry of an array at a time. For a curve, take the "
    "pyomo_dro.maximum of its tangents, or declare it as one more part of a RandomVector"
)


def language(module: str) -> Any:
    return importlib.import_module(f"pyomo_dro.modeling.language.{module}")


class NotOfferedError(InputError, AttributeError):
    """It is an AttributeError too, so that `hasattr` still answers."""


class NotANumberError(InputError, TypeError):
    """It is a TypeError too, which is what Python and Pyomo expect of `float` and the like."""


def answer_numpy(self: Any, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
    """Hand NumPy's operators to ours, and refuse its functions by name."""
    name, left = ufunc.__name__, inputs[0]
    if name in _REFLECTED and method == "__call__" and not keywords and inputs[1] is self:
        left = left[()] if getattr(left, "ndim", None) == 0 else left
        reflected = getattr(type(self), _REFLECTED[name], None)
        if reflected is not None and (found := reflected(self, left)) is not NotImplemented:
            return found
        if name in ("equal", "not_equal"):
            return name == "not_equal"
    raise NotANumberError(f"np.{name} cannot take {self}; {_IN_PLACE_OF.get(name, _BY_OPERATORS)}.")


class NotANumber:
    """Refuses, with a hint, what only a number can do. A subclass overrides what it can do."""

    __slots__ = ()

    def _instead(self) -> str:
        """Return what to write in place of using this as a number."""
        return (
            "limit it in a DROConstraint, with probability(), expectation() or cvar(). After a "
            "solve, an outcome's evaluate(data) and a block's certify() give numbers"
        )

    def _refuse_number(self, *_: Any, **__: Any) -> Any:
        raise NotANumberError(f"{self} is not a number that Pyomo can use; {self._instead()}.")

    def __neg__(self) -> Any:
        return self._refuse_number()

    def __abs__(self) -> Any:
        return self._refuse_number()

    __float__ = __int__ = __round__ = _refuse_number
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = _refuse_number
    __pow__ = __rpow__ = __rtruediv__ = _refuse_number

    def __format__(self, specification: str) -> str:
        is_for_numbers = specification[-1:] in tuple("eEfFgGd%")
        return self._refuse_number() if is_for_numbers else format(str(self), specification)


class Random(NotANumber):
    """Something random. To compare it gives a condition."""

    __slots__ = ()
    __array_ufunc__ = answer_numpy

    def between(self, low: Any, high: Any) -> Any:
        """Return the condition that this lies between two ends, for `probability` or a
        `DROConstraint`.

        Args:
            low: The lower end: a number or a linear expression. None is open.
            high: The upper end, likewise.

        Example:
            >>> import pyomo_dro as dro
            >>> dro.RandomVector({"flow": 0}, [4])["flow"].between(-5, 5)
            xi['flow'].between(-5, 5)
        """
        return language("conditions").between(self, low, high)

    def __le__(self, other: Any) -> Any:
        return language("conditions").compared(self, "<=", other)

    def __lt__(self, other: Any) -> Any:
        return language("conditions").compared(self, "<", other)

    def __ge__(self, other: Any) -> Any:
        return language("conditions").compared(self, ">=", other)

    def __gt__(self, other: Any) -> Any:
        return language("conditions").compared(self, ">", other)

    def __eq__(self, other: Any) -> Any:
        return language("conditions").compared(self, "==", other)

    __hash__ = object.__hash__

    def __abs__(self) -> Any:
        return language("piecewise").absolute(self)

    def __pos__(self) -> Any:
        return self


class ForOurBlocks(NotANumber):
    """Refuses to stand in Pyomo's own components, which ask one of two questions of what they get.

    The class must not have those methods, or it would pass for one of Pyomo's.
    """

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        if name in ("is_numeric_type", "is_expression_type"):
            raise NotANumberError(
                f"{self} is no Pyomo expression. Give it to DROObjective or DROConstraint, in "
                "expectation(), cvar() or probability(); or keep it in a plain Python variable. "
                "After a solve, an outcome's evaluate(data) gives numbers."
            )
        if name == "value":
            raise NotOfferedError(f"{self} has no `value`; {self._instead()}.")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def nargs(self) -> int:
        """Return 2, so that Pyomo's `quicksum` returns its result whole."""
        return 2
