"""Ctrl-C as a request to stop.

A KeyboardInterrupt would lose a solver's best solution, and Pyomo's `clone` swallows it.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class _Handler:
    def __init__(self, stop: Callable[[], None], outer: Any) -> None:
        self.pressed, self._stop, self._outer = False, stop, outer

    def __call__(self, number: int, frame: Any) -> None:
        if self.pressed:  # a second press does not wait
            raise KeyboardInterrupt
        self.pressed = True
        if isinstance(self._outer, _Handler):
            self._outer(number, frame)
        self._stop()


@contextmanager
def on_ctrl_c(stop: Callable[[], None]) -> Iterator[_Handler]:
    """Call `stop` at the first Ctrl-C, unless the program has a handler of its own."""
    outer = signal.getsignal(signal.SIGINT)
    handler = _Handler(stop, outer)
    is_ours = outer is signal.default_int_handler or isinstance(outer, _Handler)
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield handler
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield handler
    finally:
        signal.signal(signal.SIGINT, outer)
