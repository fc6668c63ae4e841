"""The models of tests/known_models.py in other libraries, as arrays. Each returns its optimum."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import known_models as ours


def appointments(days: int) -> Any:
    return ours.appointments(ours.visits(days=days), 1)


def cvxpy_appointments(days: int) -> float:
    import cvxpy as cp

    slots = cp.Variable(12, nonneg=True)

    def all_waits(lengths: np.ndarray, allowed: Any) -> Any:
        waits = [0]
        for k in range(12):
            waits.append(cp.pos(waits[-1] + lengths[:, k] - allowed[k]))
        return sum(waits) + 2 * waits[-1]

    steepest = cp.max(all_waits(np.r_[np.eye(12), -np.eye(12)], np.zeros(12)))
    cost = cp.mean(all_waits(ours.visits(days=days), slots)) + steepest
    return cp.Problem(cp.Minimize(cost), [cp.sum(slots) == 22 * 12]).solve("HIGHS")


def ordering_rules(products: int) -> Any:
    return ours.ordering_rules(ours.demand_years(products), "conic")


def cvxpy_ordering_rules(products: int) -> float:
    import cvxpy as cp

    years, running = ours.demand_years(products), np.tri(12)
    roots = np.linalg.cholesky(np.cov(years.T)).reshape(products, 12, -1)
    plan, rows, cost, moves = cp.Variable((products, 12)), [], 0, 0
    for k, (mean, root) in enumerate(zip(years.mean(0).reshape(-1, 12), roots, strict=True)):
        slopes = cp.multiply(running - np.eye(12), cp.Variable((12, 12)))
        own, deviation = np.linalg.cholesky(root @ root.T), cp.Variable(12)
        stock = 50 + running @ (plan[k] - mean)
        rows += [cp.norm(running @ (slopes - np.eye(12)) @ own, axis=1) <= deviation]
        rows += [3 * deviation <= stock, 19**0.5 * cp.norm(slopes @ own, axis=1) <= plan[k]]
        cost += cp.sum(2 * plan[k] + 5 * cp.norm(cp.vstack([stock, deviation]), axis=0) - 4 * stock)
        moves += slopes @ root
    rows += [cp.sum(plan, 0) + 19**0.5 * cp.norm(moves, axis=1) <= 160 * products]
    return cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL")


def rsome_production() -> float:
    from rsome import ro

    season, model = 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12), ro.Model()
    demand, made = model.rvar(24), model.ldr((3, 24))
    for t in range(1, 24):
        made[:, t].adapt(demand[:t])
    cost = (np.outer([1, 1.5, 2], season) * made).sum()
    model.minmax(cost, demand >= 800 * season, demand <= 1200 * season)
    stock = 500 + np.tri(24) @ (made.sum(axis=0) - demand)
    model.st(made >= 0, made <= 567, made.sum(axis=1) <= 13600, stock >= 500, stock <= 2000)
    model.solve(display=False)
    return float(model.get())


def rsome_lot_sizing(stores: int) -> float:
    from rsome import ro

    model = ro.Model()
    stock, sent, demand = model.dvar(stores), model.ldr((stores, stores)), model.rvar(stores)
    sent.adapt(demand)
    cost = 20 * stock.sum() + (ours.distances(stores) * sent).sum()
    model.minmax(cost, demand >= 0, demand <= 20, demand.sum() <= 20 * stores**0.5)
    model.st(stock >= 0, stock <= 20, sent >= 0)
    model.st(stock + sent.sum(axis=0) - sent.sum(axis=1) >= demand)
    model.solve(display=False)
    return float(model.get())


def cvxpy_transport(radius: float) -> float:
    """By the rows of quantiles (Ho-Nguyen and others, 2022)."""
    import cvxpy as cp

    distance, draws, capacity = ours.transport_data()
    sent, outside = cp.Variable((5, 10), nonneg=True), cp.Variable(50, boolean=True)
    depth, lack = cp.Variable(nonneg=True), cp.Variable(50, nonneg=True)
    quantiles = np.sort(draws, axis=0)[-6]
    draw, centre = np.nonzero(draws > quantiles)
    room, past = cp.sum(sent, axis=0) - quantiles, (draws - quantiles)[draw, centre]
    rows = [cp.sum(sent, axis=1) <= capacity, cp.sum(outside) <= 5, room >= depth]
    rows += [0.1 * depth >= radius + cp.mean(lack), depth - lack <= capacity.sum() * (1 - outside)]
    rows += [room[centre] - cp.multiply(past, 1 - outside[draw]) >= depth - lack[draw]]
    cost = cp.sum(cp.multiply(distance, sent))
    return cp.Problem(cp.Minimize(cost), rows).solve("HIGHS", mip_rel_gap=1e-4)


def wind_errors() -> np.ndarray:
    """183 made-up days, in MW."""
    rng = np.random.default_rng(0)
    errors = 110 * rng.standard_t(6, (183, 24))
    for hour in range(1, 24):
        errors[:, hour] += 0.85 * errors[:, hour - 1]
    return errors


def whole_day(radius: float) -> Any:
    return ours.whole_day(wind_errors(), radius)


def cvxpy_whole_day(radius: float) -> float:
    import cvxpy as cp

    errors, running = wind_errors(), np.tri(24)
    plans = cp.Variable((6, 24))
    slopes = [cp.multiply(running - np.tri(24, k=-3), cp.Variable((24, 24))) for _ in range(6)]
    means = [plans[k] + slopes[k] @ errors.mean(axis=0) for k in range(6)]
    limits = [(0, plans[k], slopes[k], most) for k, most in enumerate(ours.MOST)]
    limits += [(-300, plans[5], slopes[5], 300)]
    limits += [(0, 600 - running @ plans[5], -running @ slopes[5], 1200)]
    threshold, steepest, excess = cp.Variable(), cp.Variable(), cp.Variable((1, 183), nonneg=True)
    rows = [cp.sum(plans, 0) == ours.LOAD, sum(slopes) == -np.eye(24), cp.sum(means[5]) == 0]
    rows += [0.05 * threshold + cp.mean(excess) + radius * steepest <= 0]
    for low, plan, slope, high in limits:
        values, allowed = plan[:, None] + slope @ errors.T, threshold + excess
        rows += [values <= high + allowed, values >= low - allowed, cp.abs(slope) <= steepest]
    cost = sum(price * cp.sum(mean) for price, mean in zip(ours.PRICE, means, strict=False))
    return cp.Problem(cp.Minimize(cost), rows).solve("HIGHS")
