"""Cuts and worst points in `solve`, beside the same methods written by hand for one model."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from typing import Any

import highspy
import numpy as np
import whole_models  # noqa: F401, it puts the tests' models on the path
from measure import in_a_process, megabytes, print_row, timed
from two_stage_models import LOST_SALE, drawn_sites, site_data, sites, sites_that_serve_all

import pyomo_dro as dro

GAP = 1e-4
_GROUPS, _RELAXED_GAP = 10, 2e-3


def by_cuts(draws: int, seed: int, executor: Any = None) -> float:
    m = sites(data := site_data(draws, seed=seed))
    demand = dro.RandomVector.wasserstein(data.demand, 0)
    dro.uncertain(m, {m.demand: demand}, [m.ship, m.lost], copies=False)
    return _optimum(dro.solve(m, gap=GAP, progress=False, executor=executor))


def by_worst_points(count: int, budget: int) -> float:
    m = sites_that_serve_all(data := drawn_sites(count, budget))
    rises = dro.RandomVector.within(dro.Support(0, 1, rows=data.rows))
    dro.uncertain(m, {m.demand: data.low + rises * data.rise}, m.ship)
    return _optimum(dro.solve(m, gap=1e-6, progress=False))


def _optimum(result: dro.Result) -> float:
    return result.objective if result.objective and result.status == "gap_reached" else np.nan


def _highs(costs: np.ndarray, high: Any = np.inf) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(len(costs), 0 * costs, high + 0 * costs)
    highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
    return highs


def cuts_by_hand(draws: int, seed: int) -> float:
    """One warm LP for all draws, ten groups of cuts, and a start on the relaxed sites."""
    data = site_data(draws, seed=seed)
    count, customers = data.distance.shape
    later = _highs(np.r_[data.distance.ravel(), [LOST_SALE] * customers])
    columns = np.arange((count + 1) * customers).reshape(-1, customers)
    for own in (*columns[:-1], *columns.T):
        later.addRow(0, 0, len(own), own, np.ones(len(own)))
    first = _highs(np.r_[data.fixed, np.ones(_GROUPS)], np.r_[np.ones(count), [np.inf] * _GROUPS])
    first.setOptionValue("mip_rel_gap", GAP / 10)
    groups = np.array_split(data.demand[np.argsort(data.demand.sum(axis=1))], _GROUPS)
    needs, no_limit = count + np.arange(customers), np.full(customers, np.inf)

    def add_cuts(opened: np.ndarray) -> float:
        later.changeRowsBounds(count, np.arange(count), [-np.inf] * count, data.room * opened)
        total = data.fixed @ opened
        for k, group in enumerate(groups):
            cost, prices = 0.0, np.zeros(count)
            for demand in group:
                later.changeRowsBounds(customers, needs, demand, no_limit)
                later.run()
                cost += later.getObjectiveValue() / draws
                prices += later.getSolution().row_dual[:count]
            slopes, places = prices * data.room / draws, np.r_[:count, count + k]
            first.addRow(cost - slopes @ opened, np.inf, count + 1, places, np.r_[-slopes, 1])
            total += cost
        return float(total)

    def rounds(gap: float, step: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
        best, point = np.inf, np.ones(count)
        while first.run() and best - (bound := first.getObjectiveValue()) > gap * abs(bound):
            point = step(point, np.clip(first.getSolution().col_value[:count], 0, 1))
            best = min(best, add_cuts(point))
        return best

    rounds(_RELAXED_GAP, lambda last, new: (last + new) / 2)
    first.changeColsIntegrality(count, np.arange(count), np.ones(count, np.uint8))
    return rounds(GAP, lambda _, new: new.round())


def worst_points_by_hand(count: int, budget: int) -> float:
    """Zeng and Zhao's method in CVXPY. Its search is over duals in [0, 1] and whole rises."""
    import cvxpy as cp

    data, demands = drawn_sites(count, budget), []
    is_open, room = cp.Variable(count, boolean=True), cp.Variable(count, nonneg=True)
    promise, rises, unit = cp.Variable(), cp.Variable(count, boolean=True), data.ship.mean()
    rents, prices, gains = (cp.Variable(count, bounds=[0, 1]) for _ in range(3))
    weight, rows = cp.Variable(bounds=[0, 1]), [room <= data.most * is_open]
    duals = [prices[None, :] - rents[:, None] <= weight * data.ship / unit]
    duals += [gains <= prices, gains <= rises, cp.sum(rises) <= budget]
    while True:
        demands.append(data.low + (data.rise * rises.value.round() if demands else 0))
        ship = cp.Variable((count, count), nonneg=True)
        rows += [cp.sum(ship, axis=1) <= room, cp.sum(ship, axis=0) >= demands[-1]]
        rows.append(cp.sum(cp.multiply(data.ship, ship)) <= promise)
        goal = cp.Minimize(data.fixed @ is_open + data.unit @ room + promise)
        cost = cp.Problem(goal, rows).solve(solver="HIGHS", mip_rel_gap=1e-7)
        miss = data.low @ prices + data.rise @ gains - room.value @ rents
        miss -= weight * promise.value / unit
        if cp.Problem(cp.Maximize(miss), duals).solve(solver="HIGHS") < 1e-4:
            return float(cost)


def _large(workers: int) -> tuple[float, float, float]:
    """Return the seconds for 20,000 draws, with the pool's start; the optimum; and the peak MB."""
    spawn, started = multiprocessing.get_context("spawn"), time.perf_counter()
    with ProcessPoolExecutor(workers, spawn) if workers else nullcontext() as pool:
        objective = by_cuts(20_000, 0, pool)
    return time.perf_counter() - started, objective, megabytes()


def _shown(name: str, case: Any, seconds: float, objective: float, memory: Any = "") -> float:
    print_row(name, case, "", f"{seconds:.2f}", "", "", memory, f"{objective:.7g}", "")
    return seconds


def _pair(ours: Callable[..., float], theirs: Callable[..., float], *case: int) -> list[float]:
    """Return the seconds of both; ours are infinite if the optima differ."""
    found = [timed(work, *case) for work in (ours, theirs)]
    seconds = [_shown(x.__name__, case, *y) for x, y in zip((ours, theirs), found, strict=True)]
    return [seconds[0] if np.isclose(found[0][1], found[1][1], GAP) else np.inf, seconds[1]]


def decomposition() -> Iterator[tuple[str, float, str, float]]:
    ours, theirs = np.min(
        [_pair(by_worst_points, worst_points_by_hand, 15, 5) for _ in range(3)], 0
    )
    yield "15 sites by worst points, over by hand", ours / theirs, "at most", 2
    seeds = np.array([_pair(by_cuts, cuts_by_hand, 2000, seed) for seed in range(4)])
    yield "2,000 draws by cuts, over by hand", seeds[:, 0].sum() / seeds[:, 1].sum(), "at most", 1
    runs = [in_a_process(_large, workers) for workers in (0, 1, 2)]
    for workers, (seconds, objective, peak) in enumerate(runs):
        _shown("by_cuts", f"20,000, {workers} workers", seconds, objective, f"{peak:.0f}")
    growth = runs[0][0] / seeds[0, 0] if np.isfinite(runs[0][1]) else np.inf
    yield "20,000 over 2,000 draws", growth, "at most", 10
    yield "20,000 draws: peak memory in MB", runs[0][2], "at most", 1000
    speed = runs[2][0] / runs[1][0] if runs[0][1] == runs[1][1] == runs[2][1] else np.inf
    yield "20,000 draws: two workers over one", speed, "at most", 1
