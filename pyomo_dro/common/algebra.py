"""The operators that sets, outcomes and maxima share. Each hands over to the language.

The language lies above them and needs Pyomo, so it is loaded at the first use of an operator.
"""

import importlib
from typing import Any

from pyomo_dro.errors import InputError


def language(module: str) -> Any:
    return importlib.import_module(f"pyomo_dro.modeling.language.{module}")


class NotOfferedError(InputError, AttributeError):
    """It is an AttributeError too, so that `hasattr` still answers."""


class NotANumberError(InputError, TypeError):
    """It is a TypeError too, which is what Python and Pyomo expect of `float` and the like."""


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
    __array_ufunc__ = None  # NumPy then hands its operators to ours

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
