"""The operators that sets, outcomes and maxima share. Each hands over to the language.

The language lies above them and needs Pyomo, so it is loaded at the first use of an operator.
"""

import importlib
from typing import Any, NoReturn

from pyomo_dro.errors import InputError


def language(module: str) -> Any:
    return importlib.import_module(f"pyomo_dro.language.{module}")


class Random:
    """Something random. To compare it gives a condition."""

    __slots__ = ()
    __array_ufunc__ = None  # NumPy then hands its operators to ours

    def between(self, low: Any, high: Any) -> Any:
        """The condition that this lies between two ends, for `probability` or a `DROConstraint`.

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


class ForOurBlocks:
    """Refuses to stand in Pyomo's own components, which ask this of whatever they are given."""

    __slots__ = ()

    def is_numeric_type(self) -> NoReturn:
        raise InputError(
            f"{self} is no Pyomo expression. Give it to DROObjective or DROConstraint, in "
            "expectation(), cvar() or probability(); or keep it in a plain Python variable."
        )
