"""Results that are kept for as long as the families that they are about, and no longer."""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from pyomo_dro.sets.scalar.worst_case.family import Family

Function = TypeVar("Function", bound=Callable[..., Any])
_serials = itertools.count()
_CHANGING = threading.Lock()
_NUMBERS = {float, int, bool}


def kept_with_family(size: int) -> Callable[[Function], Function]:
    """Return a cache like `lru_cache`, whose entries live in the first family among the arguments.

    A global cache would keep every sample of a rolling backtest in memory. Each thread has entries
    of its own, since a result may hold a solver.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def cached(*arguments: Any, **keywords: Any) -> Any:
            families: list[Family] = []
            key = (
                threading.get_ident(),
                _without_families((*arguments, *keywords.items()), families),
            )
            if not families:
                return function(*arguments, **keywords)
            entries = vars(families[0]).setdefault(f"_kept_{function.__name__}", {})
            with _CHANGING:
                result = entries.get(key, entries)
            if result is entries:
                result = function(*arguments, **keywords)
            with _CHANGING:
                entries.pop(key, None)
                entries[key] = result
                if len(entries) > size:
                    del entries[next(iter(entries))]
            return result

        return cast(Function, cached)

    return decorate


def _without_families(value: Any, families: list[Family]) -> Hashable:
    """Return the value with a serial number for each family, which is added to `families`."""
    if isinstance(value, tuple):
        return tuple([x if type(x) in _NUMBERS else _without_families(x, families) for x in value])
    if not isinstance(value, Family):
        return value
    families.append(value)
    return vars(value).setdefault("_serial", next(_serials))
