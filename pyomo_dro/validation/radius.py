"""Choose a radius by cross-validation."""

import inspect
import logging
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_dro.common import checks, workers
from pyomo_dro.common.arrays import Indices
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.solving.search import search_to_gap, solve
from pyomo_dro.validation.backtesting import backtest
from pyomo_dro.validation.choice import RadiusChoice, Trial, pooled
from pyomo_dro.validation.report import Report

_ONE_FOLD = threading.RLock()  # neither Pyomo's solvers nor the filters of warnings suit threads


class _Study(NamedTuple):
    """What all folds share."""

    build: Callable[[Any, float], Any]
    data: Any
    runs: list[Indices]
    arguments: dict[str, Any]


class _Fold(NamedTuple):
    """One radius on one run: its backtest, or why there is none."""

    outcome: Report | str | SolverError
    notes: dict[str, None]


def choose_radius(
    build: Callable[[Any, float], Any],
    data: Any,
    radii: Iterable[float],
    folds: int = 5,
    progress: bool = True,
    executor: Executor | None = None,
    **arguments: Any,
) -> RadiusChoice:
    """Find the least radius whose promises hold on rows that the model was not built on.

    The rows are cut into runs of neighbours. For each radius and run, the model is built on the
    other rows, solved, and backtested on the run. A radius has held if each of these was solved,
    and each promise was met on average over the runs.

    Args:
        build: A function ``(data, radius)`` that returns a model. If the model has several
            vectors or sets, or uses the data in another form, it returns a pair: the model, and
            a function that turns some rows of `data` into the data for `backtest`.
        data: A row for each case: a DataFrame, an array, a list, or a dict of those.
        radii: The radii to try.
        folds: Into how many runs the rows are cut.
        progress: Whether to write a line per radius to standard error.
        executor: Any `concurrent.futures.Executor`, over whose processes the runs are spread. It
            must be able to send `build` there, and `ProcessPoolExecutor` takes no lambda.
        **arguments: For each call of `solve`, such as `solver` or `time_limit`.

    Returns:
        A `RadiusChoice`, which prints as a table. Its `radius` is None if none held.

    Raises:
        InputError: An argument cannot be used.
        SolverError: The solver failed at every radius, or the executor has failed.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> def build(data, radius):
        ...     demand, m = dro.RandomVector.wasserstein(data, radius)[0], pyo.ConcreteModel()
        ...     m.stock = pyo.Var()
        ...     m.cost = pyo.Objective(expr=m.stock)
        ...     m.enough = dro.DROConstraint(expr=dro.cvar(demand, 0.5) <= m.stock)
        ...     return m
        >>> dro.choose_radius(build, [[1], [9], [2], [8]], [0, 1], folds=2, progress=False).radius
        0.0
    """
    with blame("choose_radius"):
        if not callable(build):
            raise refusal("build", build, "must be a function (data, radius) that returns a model")
        listed = checks.items("radii", radii, "a list of numbers, such as [0, 0.1, 1]")
        if not (tried := sorted({checks.non_negative("a radius", one) for one in listed})):
            raise refusal("radii", listed, "is empty; pass at least one")
        size, progress = _size_of(data), checks.flag("progress", progress)
        if not ((count := checks.number("folds", folds)).is_integer() and 2 <= count <= size):
            raise refusal("folds", folds, f"must be a whole number from 2 to the {size:,} rows")
        checks.known_keywords(arguments, list(inspect.signature(solve).parameters)[1:])
        executor = workers.checked(executor)
    study = _Study(build, data, np.array_split(np.arange(size), int(count)), arguments)
    trials, errors, notes, started = [], [], dict[str, None](), monotonic()
    with workers.using(executor):
        for radius, own in zip(tried, _folds(study, tried, executor is not None), strict=True):
            reports = []
            for outcome, warned in own:
                notes |= warned
                if not isinstance(outcome, Report):
                    break
                reports.append(outcome)
            if isinstance(outcome, SolverError):  # one radius may be unbounded, and the next not
                errors.append(outcome)
                outcome = f"the solver failed: {str(outcome).rstrip('.')}"
            is_failed = isinstance(outcome, str)
            trials.append(
                Trial(radius, False, str(outcome)) if is_failed else pooled(radius, reports)
            )
            if progress:
                print(f"{trials[-1]}, {monotonic() - started:.1f} s", file=sys.stderr, flush=True)
    if len(errors) == len(tried):
        raise errors[0]
    return RadiusChoice(tuple(trials), tuple(notes))


def _folds(study: _Study, radii: list[float], is_spread: bool) -> Iterator[Iterable[_Fold]]:
    """Yield the folds of each radius. In one process, a fold is solved only if it is asked for."""
    tasks = [[(radius, k) for k in range(len(study.runs))] for radius in radii]
    if not is_spread:
        yield from (map(partial(_fold, study), own) for own in tasks)
        return
    folds = workers.spread(_fold, study, [task for own in tasks for task in own])
    yield from (list(islice(folds, len(own))) for own in tasks)


def _fold(study: _Study, task: tuple[float, int]) -> _Fold:
    (radius, k), notes = task, dict[str, None]()
    try:
        with _ONE_FOLD, blame(f"choose_radius, at radius {radius:g}"), _warnings_into(notes):
            return _Fold(_backtest_of(study, radius, k), notes)
    except SolverError as error:
        return _Fold(error, notes)


def _backtest_of(study: _Study, radius: float, k: int) -> Report | str:
    build, data, runs, arguments = study
    built = build(_rows_of(data, np.concatenate(runs[:k] + runs[k + 1 :])), radius)
    is_pair = isinstance(built, tuple) and len(built) == 2 and callable(built[1])
    model, held_out = built[0] if is_pair else built, _rows_of(data, runs[k])
    if not isinstance(model, BlockData):
        raise InputError(f"build returned {checks.show(built)}; let it return the model.")
    result, is_interrupted = search_to_gap(model, progress=False, **arguments)
    if is_interrupted:  # a fold that was cut short must not count
        raise KeyboardInterrupt
    if result.objective is None:
        return f"no solution on fold {k + 1} ({result.status})"
    try:
        return backtest(model, built[1](held_out) if is_pair else held_out)
    except InputError as error:
        hint = "build can return the model and a function that turns rows into such data"
        raise InputError(f"{error} If need be, {hint}.") from None


def _size_of(data: Any) -> int:
    if isinstance(data, Mapping):
        if len(sizes := sorted(set(map(_size_of, data.values())))) != 1:
            raise refusal("the lengths in data", sizes, "must be one; give each the same rows")
        return sizes[0]
    if not (checks.is_sequence(data) and hasattr(data, "__getitem__")):
        raise refusal("data", data, "must have a row for each case, as a DataFrame or a list has")
    return len(data)


def _rows_of(data: Any, rows: Indices) -> Any:
    """Return some rows of the data, in the form that the user gave."""
    if isinstance(data, Mapping):
        return {key: _rows_of(one, rows) for key, one in data.items()}
    if isinstance(data, list | tuple | range):
        return [data[k] for k in rows]
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    return data.take(rows) if hasattr(data, "column_names") else data[rows]


@contextmanager
def _warnings_into(notes: dict[str, None]) -> Iterator[None]:
    """Collect warnings in `notes` and show none, since each fold and radius would repeat them."""

    def note(record: logging.LogRecord) -> bool:
        if is_warning := record.levelno == logging.WARNING:
            notes[record.getMessage()] = None
        return not is_warning

    logger = logging.getLogger("pyomo_dro")
    logger.addFilter(note)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            logger.removeFilter(note)
            notes.update(dict.fromkeys(str(one.message) for one in caught))
