"""Time one model in a process of its own, so that no cache or memory carries over."""

import importlib.util
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from typing import Any, NamedTuple

import pyomo.environ as pyo

import pyomo_dro
from pyomo_dro import solve
from pyomo_dro.solving import solvers


class Figures(NamedTuple):
    build: float
    solve: float
    variables: int
    rows: int
    megabytes: float  # the process's peak
    added_megabytes: float  # the part of it that came after the imports
    integers: int
    verdict: str
    objective: float | None

    @property
    def total(self) -> float:
        return self.build + self.solve


def measure(
    make: Callable[..., Any], *arguments: Any, time_limit: float | None, proven: bool | str = False
) -> Figures:
    """With no time limit, it is only built. If `proven`, it goes to `solve`, with this solver."""
    return in_a_process(_measure, make, arguments, time_limit, proven)


def in_a_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def timed(work: Callable[..., float], *arguments: Any) -> tuple[float, float]:
    """The seconds that another library takes to build and solve a model, and its objective."""
    return in_a_process(_timed, work, arguments)


def machine() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("pyomo", "highspy", "numpy"))
    hardware = f"{os.cpu_count()} cores, {platform.machine()}"
    return f"{hardware}, Python {platform.python_version()}, {packages}"


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _import_all() -> None:
    """No import is timed."""
    for name in ("scipy.special", "scipy.sparse.linalg", "cvxpy", "skfolio", "rsome", "rsome.ro"):
        if importlib.util.find_spec(name):
            importlib.import_module(name)
    for name in pyomo_dro.__all__:
        getattr(pyomo_dro, name)


def _timed(work: Callable[..., float], arguments: tuple[Any, ...]) -> tuple[float, float]:
    _import_all()
    started, objective = time.perf_counter(), work(*arguments)
    return time.perf_counter() - started, objective


def megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def _measure(
    make: Callable[..., Any], arguments: tuple[Any, ...], limit: float | None, proven: bool | str
) -> Figures:
    _import_all()
    solver = solvers.Solver("highs")
    before, started = megabytes(), time.perf_counter()
    model = make(*arguments)
    built = time.perf_counter()
    verdict, objective = "built", None
    if proven:
        result = solve(model, None if proven is True else proven, time_limit=limit, progress=False)
        verdict, objective = str(result.status), result.objective
    elif limit is not None:
        outcome = solvers.run(model, solver, limit, gap=1e-4)
        verdict = outcome.verdict.value
        objective = pyo.value(solvers.objective_of(model)) if outcome.has_solution else None
    times = built - started, time.perf_counter() - built
    memory = megabytes(), megabytes() - before
    integers = sum(variable.is_integer() for variable in model.component_data_objects(pyo.Var))
    sizes = model.nvariables(), model.nconstraints()
    return Figures(*times, *sizes, *memory, integers, verdict, objective)
