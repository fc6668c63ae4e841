"""Turn what users pass into floats and arrays, or refuse it by name."""

import difflib
import inspect
import math
import reprlib
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_dro._arrays import Flags, Floats
from pyomo_dro.errors import InputError


def is_pyomo(value: Any) -> bool:
    return hasattr(value, "is_expression_type")


def is_sequence(value: Any) -> bool:
    """Strings, dicts and even scalar Params can be iterated over, but not for their values."""
    return np.iterable(value) and not isinstance(value, str | bytes | dict) and not is_pyomo(value)


def show(value: Any) -> str:
    """A short form of a value, for messages."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if is_pyomo(value):
        return str(value)
    shortener = reprlib.Repr()
    shortener.maxother = shortener.maxstring = 80
    return shortener.repr(value)


def refusal(name: str, value: Any, mend: str) -> InputError:
    return InputError(f"{name}={show(value)} {mend}.")


def warn(message: str) -> None:
    """Point at the user's own line, so that each place warns once."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pyomo_dro", "pyomo"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


@contextmanager
def blame(owner: str) -> Iterator[None]:
    """Put the owner's name in front of an InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{owner}: {error}") from None


def number(name: str, value: Any, *, infinite: bool = False) -> float:
    try:
        if isinstance(value, str | bytes | bool | complex):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise refusal(name, value, "must be a plain number") from None
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise refusal(name, value, "must be a finite number")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise refusal(name, value, "must be greater than 0")
    return result


def non_negative(name: str, value: Any) -> float:
    result = number(name, value)
    if result < 0:
        raise refusal(name, value, "must be 0 or greater")
    return result


def fraction(name: str, value: Any, *, zero: bool = False, one: bool = True) -> float:
    """A probability; `zero` and `one` say whether the two ends are allowed."""
    result = number(name, value)
    if not 0 <= result <= 1 or (result == 0 and not zero) or (result == 1 and not one):
        allowed = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        raise refusal(name, value, f"must be a fraction in {allowed}; write 95 % as 0.95")
    return result


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise refusal(name, value, "must be True or False")
    return bool(value)


def count(name: str, value: Any, most: int) -> int:
    result = number(name, value)
    if not result.is_integer() or not 1 <= result <= most:
        raise refusal(name, value, f"must be a whole number from 1 to {most:,}")
    return int(result)


def items(name: str, value: Any, form: str, size: int | None = None) -> list[Any]:
    """The members of a sequence or an iterator; `form` describes them in the message."""
    if not is_sequence(value) or (size is not None and isinstance(value, set)):
        raise refusal(name, value, f"must be {form}")
    members = list(value)
    if size is not None and len(members) != size:
        raise refusal(name, members, f"must be {form}")
    return members


def interval(name: str, value: Any, *, open_ends: bool = False) -> tuple[float, float]:
    """An ordered pair of finite numbers. With `open_ends`, None and infinity are allowed too."""
    ends = items(name, value, "a pair (low, high)", 2)
    try:
        low, high = (
            side * math.inf if end is None and open_ends else number(name, end, infinite=open_ends)
            for side, end in zip((-1, 1), ends, strict=True)
        )
    except InputError:
        form = "numbers, with None for an open end" if open_ends else "finite numbers"
        raise refusal(name, value, f"must be a pair of {form}") from None
    if low > high:
        raise refusal(name, value, f"is reversed; write ({high!r}, {low!r})")
    return low, high


def window(names: tuple[str, str], low: Any, high: Any) -> tuple[float, float]:
    """Two ordered ends, of which None and infinity are open."""
    start = -math.inf if low is None else number(names[0], low, infinite=True)
    end = math.inf if high is None else number(names[1], high, infinite=True)
    if start > end:
        raise refusal(names[0], low, f"lies after {names[1]}={show(high)}; swap them")
    return start, end


def array(name: str, values: Any, least: int = 1) -> Floats:
    """A private one-dimensional copy of at least `least` finite numbers."""
    if isinstance(values, Iterator):
        values = list(values)
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; pass {name}.compressed().")
    try:
        if np.iscomplexobj(values):
            raise TypeError
        result = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise refusal(name, values, "must hold numbers only") from None
    if result.ndim != 1:
        raise InputError(f"{name} has shape {result.shape}; pass a flat sequence of numbers.")
    if result.size < least:
        found = "is empty" if result.size == 0 else "is too short"
        raise refusal(name, values, f"{found}; it needs {least} or more numbers")
    require_all(name, result, np.isfinite(result), "is not finite; remove or replace it")
    return result


def increasing(name: str, values: Any) -> Floats:
    result = array(name, values, least=2)
    rising = np.diff(result, prepend=-np.inf) > 0
    require_all(name, result, rising, "is not above the value before it; sort them, with no repeat")
    return result


def require_all(name: str, values: Floats, good: Flags, mend: str) -> None:
    if not good.all():
        first = int(np.argmin(good))
        raise refusal(f"{name}[{first}]", values[first], mend)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise refusal(name, value, f"is unknown; {suggestion(str(value), allowed)}")
    return value


def suggestion(word: str, allowed: Collection[str]) -> str:
    close = difflib.get_close_matches(word, list(allowed), n=1)
    listed = ", ".join(map(repr, allowed))
    return f"use one of {listed}" + (f" (closest: {close[0]!r})" if close else "")


def known_keywords(given: dict[str, Any], allowed: Collection[str]) -> None:
    for name, value in given.items():
        if name not in allowed:
            raise refusal(name, value, f"is not an argument; {suggestion(name, allowed)}")
