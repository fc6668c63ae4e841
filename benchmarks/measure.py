"""Time one model in a process of its own, so that no cache or memory carries over."""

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

from pyomo_dro import DROIndicatorConstraint, solvers


class Figures(NamedTuple):
    build: float
    solve: float
    variables: int
    rows: int
    megabytes: float  # the process's peak
    added_megabytes: float  # the part of it that came after the imports
    verdict: solvers.Verdict | None
    objective: float | None
    margin: float | None

    @property
    def total(self) -> float:
        return self.build + self.solve


def measure(make: Callable[..., Any], *arguments: Any, time_limit: float | None) -> Figures:
    """With no time limit, the model is only built."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, arguments, time_limit).result()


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


def _megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def _measure(make: Callable[..., Any], arguments: tuple[Any, ...], limit: float | None) -> Figures:
    before, started = _megabytes(), time.perf_counter()
    model = make(*arguments)
    built = time.perf_counter()
    outcome = None if limit is None else solvers.run(model, "highs", limit, gap=1e-4)
    times = built - started, time.perf_counter() - built
    memory = _megabytes(), _megabytes() - before
    objective = margin = None
    if outcome is not None and outcome.has_solution:
        objective = pyo.value(solvers.objective_of(model))
        blocks = [
            b for b in model.component_objects(pyo.Block) if isinstance(b, DROIndicatorConstraint)
        ]
        margin = min(member.certify().margin for block in blocks for member in block.values())
    verdict = outcome and outcome.verdict
    return Figures(
        *times, model.nvariables(), model.nconstraints(), *memory, verdict, objective, margin
    )
