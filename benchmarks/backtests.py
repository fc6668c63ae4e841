"""A backtest of many blocks, against the same sums in NumPy."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from measure import in_a_process

import pyomo_dro as dro

PARTS, TURNS = 50, 4


def lines(blocks: int, kind: str = "shares") -> tuple[Any, Any, Any]:
    """Flows that depend on all parts, each within its own capacity; and their numbers."""
    weights = np.random.default_rng(0).normal(size=(blocks, PARTS))
    capacity = 2 * np.linalg.norm(weights, axis=1)
    flow = weights @ dro.RandomVector(np.zeros(PARTS), np.ones(PARTS))
    m = pyo.ConcreteModel()
    m.capacity = pyo.Var(range(blocks), initialize=dict(enumerate(capacity.tolist())))

    def limit(m: Any, k: int) -> Any:
        if kind == "means":
            return dro.expectation(dro.maximum(flow[k] - m.capacity[k], 0)) <= 0.1
        return dro.probability(flow[k].between(-m.capacity[k], m.capacity[k])) >= 0.95

    m.line = dro.DROConstraint(range(blocks), rule=limit)
    return m, weights, capacity


def by_hand(weights: Any, capacity: Any, data: Any) -> tuple[Any, float]:
    holds = np.abs(data @ weights.T) <= capacity
    return holds.mean(axis=0), holds.all(axis=1).mean()


def means_by_hand(weights: Any, capacity: Any, data: Any) -> tuple[Any, Any]:
    """With a standard error, which is less work than the backtest's bootstrap."""
    excess = np.maximum(data @ weights.T - capacity, 0)
    return excess.mean(axis=0), excess.std(axis=0) / len(data) ** 0.5


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def _megabytes(model: Any, data: Any) -> float:
    tracemalloc.start()
    dro.backtest(model, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _figures(blocks: int, rows: int, kind: str) -> tuple[float, ...]:
    model, weights, capacity = lines(blocks, kind)
    sums = by_hand if kind == "shares" else means_by_hand
    data = np.random.default_rng(1).normal(size=(rows, PARTS))
    report, shares = dro.backtest(model, data), sums(weights, capacity, data)[0]
    error = np.abs([report[block].observed for block in model.line.values()] - shares).max()
    turns = [
        (_seconds(dro.backtest, model, data), _seconds(sums, weights, capacity, data))
        for _ in range(TURNS)
    ]
    return *np.min(turns, axis=0), _megabytes(model, data), error


def backtests() -> Iterator[tuple[str, float, str, float]]:
    blocks, rows = 3000, 10_000
    for kind in ("shares", "means"):
        ours, numpy, megabytes, error = in_a_process(_figures, blocks, rows, kind)
        title = f"backtest of {blocks:,} {kind} on {rows:,} rows"
        yield f"{title}: {ours:.2f} s over NumPy's {numpy:.2f} s", ours / numpy, "at most", 5
        share = megabytes / (8e-6 * blocks * rows)
        yield f"{title}: {megabytes:.0f} MB over a table of all values", share, "at most", 0.25
        # A row within a solver's tolerance of a limit counts as inside.
        yield f"{title}: difference from NumPy", error, "at most", 1.5 / rows


if __name__ == "__main__":
    for target in backtests():
        print(*target)
