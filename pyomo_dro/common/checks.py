"""Turn what users pass into floats and arrays, or refuse it by name."""

import difflib
import inspect
import math
import reprlib
import warnings
from collections.abc import Callable, Collection, Iterator, KeysView, Mapping, ValuesView
from contextlib import contextmanager
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.errors import InputError

_TIME_MEND = "convert to a unit of your choice, as in (end - start) / np.timedelta64(1, 'D')"
_PLAIN = {float, int, tuple, list, type(None)}  # an attribute that is missing is slow to ask for


def is_pyomo(value: Any) -> bool:
    return type(value) not in _PLAIN and hasattr(type(value), "is_expression_type")


def pyomo_members(value: Any) -> dict[Any, Any] | None:
    """Return the members of an indexed component, or of a slice by its open keys; else None."""
    if hasattr(type(value), "wildcard_items"):  # a slice itself claims to have every attribute
        return dict(value.wildcard_items())
    if not (is_pyomo(value) and getattr(value, "is_indexed", bool)()):
        return None
    keys = value.index_set() if value.index_set().isfinite() else value.keys()
    return {key: value[key] for key in keys}


def is_sequence(value: Any) -> bool:
    """Return whether iterating gives its values, which is not so for a string, a dict or a
    Param."""
    if type(value) in _PLAIN:
        return type(value) in (tuple, list)
    return np.iterable(value) and not isinstance(value, str | bytes | dict) and not is_pyomo(value)


def show(value: Any) -> str:
    """Return a short form of a value, for messages."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if is_pyomo(value):
        return str(value)
    shortener = reprlib.Repr()
    shortener.maxother = shortener.maxstring = 80
    return shortener.repr(value)


def refusal(name: str, value: Any, hint: str) -> InputError:
    return InputError(f"{name}={show(value)} {hint}.")


def warn(message: str) -> None:
    """Point at the user's own line, so that each place warns once."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pyomo_dro", "pyomo"):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


@contextmanager
def blame(owner: str | Callable[[], str]) -> Iterator[None]:
    """Put the owner's name in front of an InputError. A function is asked for it only then."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{owner if isinstance(owner, str) else owner()}: {error}") from None


def number(name: str, value: Any, *, infinite: bool = False) -> float:
    if type(value) in (float, int) and abs(value) < 1e300:
        return float(value)
    if _is_time(value):
        raise refusal(name, value, f"is a time or a date; {_TIME_MEND}")
    if is_pyomo(value) and not getattr(value, "is_constant", bool)():
        hint = "must be a plain number, since it is read only once; pass what pyo.value gives"
        raise refusal(name, value, hint)
    try:
        if isinstance(value, str | bytes | bool | complex) or value is np.ma.masked:
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise refusal(name, value, "must be a plain number") from None
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise refusal(name, value, "must be a finite number")
    return result


def _is_time(value: Any) -> bool:
    """Return whether a value is a date or a time.

    NumPy and pandas turn these into floats without a word, in a unit of their own.
    """
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind in ("m", "M") or isinstance(value, date | time | timedelta)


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
    """Return a probability. `zero` and `one` say whether the two ends are allowed."""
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
    """Return the members of a sequence or an iterator; `form` describes them in the message."""
    if not is_sequence(value) or (size is not None and isinstance(value, set)):
        raise refusal(name, value, f"must be {form}")
    members = list(value)
    if size is not None and len(members) != size:
        raise refusal(name, members, f"must be {form}")
    return members


def interval(name: str, value: Any, *, open_ends: bool = False) -> tuple[float, float]:
    """Return an ordered pair of finite numbers.

    With `open_ends`, None and infinity are allowed too.
    """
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
    """Return two ordered ends, of which None and infinity are open."""
    start = -math.inf if low is None else number(names[0], low, infinite=True)
    end = math.inf if high is None else number(names[1], high, infinite=True)
    if start > end:
        raise refusal(names[0], low, f"lies after {names[1]}={show(high)}; swap them")
    return start, end


def array(name: str, values: Any, least: int = 1) -> Floats:
    """Return a private one-dimensional copy of at least `least` finite numbers."""
    result = floats(name, values)
    if result.ndim != 1:
        raise InputError(f"{name} has shape {result.shape}; pass a flat sequence of numbers.")
    if result.size < least:
        found = "is empty" if result.size == 0 else "is too short"
        raise refusal(name, result, f"{found}; it needs {least} or more numbers")
    require_all(name, result, np.isfinite(result), "is not finite; remove or replace it")
    return result


def floats(name: str, values: Any) -> Floats:
    """Return a private copy of any shape, in which a missing value is NaN."""
    if (members := pyomo_members(values)) is not None:
        values = [number(f"{name}[{key!r}]", member) for key, member in members.items()]
    elif is_pyomo(values):
        values = [number(name, values)]
    elif isinstance(values, Mapping):
        hint = f"is a dict, of which either side could be meant; pass {name}.values() or its keys"
        raise refusal(name, values, hint)
    elif isinstance(values, Iterator | KeysView | ValuesView):
        values = list(values)
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; pass {name}.compressed().")
    if hasattr(type(values), "magnitude"):
        raise refusal(name, values, "has a unit; convert it, and pass its magnitude")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a masked entry of a list becomes NaN, and is refused
            found = np.asarray(values)
        entries = found.ravel().tolist() if found.dtype == object else []
        has_times = _is_time(found) or any(map(_is_time, entries))
        if found.dtype.kind == "c":
            raise TypeError
        if entries and not has_times:
            entries = [None if type(entry).__name__ == "NAType" else entry for entry in entries]
            found = np.array(entries, dtype=float).reshape(found.shape)
        if not has_times:
            return found.astype(float)
    except (TypeError, ValueError):
        raise refusal(name, values, "must hold numbers only") from None
    raise InputError(f"{name} holds times or dates; drop the missing ones, and {_TIME_MEND}.")


def increasing(name: str, values: Any) -> Floats:
    result = array(name, values, least=2)
    rising = np.diff(result, prepend=-np.inf) > 0
    require_all(name, result, rising, "is not above the value before it; sort them, with no repeat")
    return result


def require_all(name: str, values: Floats, good: Flags, hint: str) -> None:
    if not good.all():
        first = int(np.argmin(good))
        raise refusal(f"{name}[{first}]", values[first], hint)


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
