"""A time limit that reaches into every long computation."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

GRACE = 0.5  # seconds past the time limit, for a short step that checks or saves a solution
_seconds_left: ContextVar[Callable[[], float]] = ContextVar("left", default=lambda: math.inf)


class OutOfTime(Exception):
    pass


@contextmanager
def limited_by(seconds_left: Callable[[], float]) -> Iterator[None]:
    token = _seconds_left.set(seconds_left)
    try:
        yield
    finally:
        _seconds_left.reset(token)


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Shorten the present limit to so many seconds from now, if that is sooner."""
    outer, until = _seconds_left.get(), monotonic() + seconds
    with limited_by(lambda: min(outer(), until - monotonic())):
        yield


def seconds_left() -> float:
    return _seconds_left.get()()


def check() -> float:
    """Return the seconds that are left, or raise OutOfTime if there are none."""
    if (seconds := seconds_left()) <= 0:
        raise OutOfTime
    return seconds
