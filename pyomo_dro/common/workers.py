"""Spread tasks over the user's executor, and send each worker what they share only once.

An executor cannot address a worker. So a task goes out without the shared data, and a worker that
lacks them says so, and gets the task again with them. That also serves one that has been restarted.
"""

import os
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from pyomo_dro.common import deadline
from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import SolverError

Answer = TypeVar("Answer")

_POLL = 0.05  # seconds between looks at the time limit
_MOST_CALLS = 4  # of solve or backtest, whose data a worker keeps at once
_PROCESS = uuid.uuid4().hex  # with the process id, which a fork changes, it names a worker
_kept: OrderedDict[str, dict[int, Any]] = OrderedDict()  # in a worker, by call
_lock = threading.Lock()


class _Message(NamedTuple):
    work: Callable[[Any, Any], Any]
    task: Any
    call: str
    key: int
    shared: Any  # None if the worker should have them
    seconds: float
    serial: str  # Dask would answer an equal message from its cache


class _Lacking(NamedTuple):
    worker: str


class _Raised(NamedTuple):
    """An error of the work itself, and not of the executor."""

    error: Exception


def _packed(shared: Any) -> Any:
    """Return the data as bytes, since a worker that cannot unpickle its task dies.

    A lambda or a script's function is left to the executor, which may send it by value.
    """
    try:
        packed = pickle.dumps(shared)
    except (pickle.PicklingError, AttributeError, TypeError):
        return shared
    return shared if b"__main__" in packed else packed


class _Call:
    def __init__(self, executor: Executor) -> None:
        self._executor, self._name = executor, uuid.uuid4().hex
        self._shared: dict[int, tuple[Any, Any]] = {}  # by id, each with what is sent for it

    def spread(self, work: Any, shared: Any, tasks: Sequence[Any]) -> Iterator[Any]:
        if id(shared) not in self._shared:
            self._shared[id(shared)] = shared, _packed(shared)
        packed = self._shared[id(shared)][1]
        running: dict[Future[Any], tuple[int, str | None]] = {}  # the task; whom its data are for
        answers: dict[int, Any] = {}

        def submit(k: int, worker: str | None = None) -> None:
            data, seconds = None if worker is None else packed, deadline.seconds_left()
            message = work, tasks[k], self._name, id(shared), data, seconds, uuid.uuid4().hex
            with _executor_errors():
                running[self._executor.submit(_Parcel(_Message(*message)))] = k, worker

        try:
            for k in range(len(tasks)):
                submit(k)
            for k in range(len(tasks)):
                while k not in answers:
                    deadline.check()
                    for future in wait(running, _POLL, FIRST_COMPLETED).done:
                        place = running.pop(future)[0]
                        with _executor_errors():
                            answer = future.result()
                        if not isinstance(answer, _Lacking):
                            answers[place] = answer
                        elif any(answer.worker == worker for _, worker in running.values()):
                            submit(place)
                        else:
                            submit(place, answer.worker)
                if isinstance(answer := answers.pop(k), _Raised):
                    raise answer.error
                yield answer
        finally:
            for future in running:
                future.cancel()


class _Parcel:
    """A message that runs itself. Dask would take a tuple apart, to look for its own futures."""

    def __init__(self, message: _Message) -> None:
        self._message = message

    def __call__(self) -> Any:
        message, until = self._message, monotonic() + self._message.seconds
        with _lock:
            kept = _kept.setdefault(message.call, {})
            _kept.move_to_end(message.call)
            if len(_kept) > _MOST_CALLS:
                _kept.popitem(last=False)
            if (shared := message.shared) is not None:
                kept[message.key] = pickle.loads(shared) if isinstance(shared, bytes) else shared
            if message.key not in kept:
                return _Lacking(f"{_PROCESS} {os.getpid()}")
        # A forked worker starts with the executor and the time limit of its parent.
        with _with_call(None), deadline.limited_by(lambda: until - monotonic()):
            try:
                return message.work(kept[message.key], message.task)
            except Exception as error:
                return _Raised(error)


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def _with_call(call: _Call | None) -> Iterator[None]:
    token = _call.set(call)
    try:
        yield
    finally:
        _call.reset(token)


@contextmanager
def _executor_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise SolverError(
            f"the executor failed with {type(error).__name__}: {str(error).rstrip('.')}. See that "
            "its workers are alive, have this version of pyomo_dro, and can be sent each function "
            "that you pass; or leave executor out."
        ) from error


def checked(executor: Any) -> Executor | None:
    """Return the argument `executor`, or refuse it."""
    if executor is None or isinstance(executor, Executor):
        return executor
    hint = "must be a concurrent.futures.Executor, such as ProcessPoolExecutor()"
    if hasattr(executor, "get_executor"):
        hint = "is a Dask client; pass client.get_executor()"
    raise refusal("executor", executor, hint)


@contextmanager
def using(executor: Executor | None) -> Iterator[None]:
    """Let `spread` use this executor for a while; with None, this process."""
    call = None if executor is None else _Call(executor)
    with _with_call(call):
        yield


def spread(
    work: Callable[[Any, Any], Answer], shared: Any, tasks: Sequence[Any]
) -> Iterator[Answer]:
    """Yield work(shared, task) for each task in turn. `work` must stand at a module's top level.

    It keeps the time limit between tasks.
    """
    if (call := _call.get()) is not None and len(tasks) > 1:
        yield from call.spread(work, shared, tasks)
        return
    for k, task in enumerate(tasks):
        if k:
            deadline.check()
        yield work(shared, task)
