"""Newsvendors in a divergence ball, beside the dual of that ball written in CVXPY."""

from typing import Any

import numpy as np
from whole_models import ours

RADIUS = 0.05


def newsvendors(kind: str, draws: int, formulation: str | None) -> Any:
    return ours.reweighted_newsvendors(ours.newsvendor_demands(draws), kind, formulation)


def cvxpy_newsvendors(kind: str, draws: int) -> float:
    import cvxpy as cp

    demands = ours.newsvendor_demands(draws)
    unit = 1.5 * demands.mean()  # Clarabel fails on "kl" unless the costs are near 1
    order, shift, excess = cp.Variable((1, demands.shape[1])), cp.Variable(), cp.Variable(draws)
    sold = cp.minimum(np.ones((draws, 1)) @ order, demands)
    rows = [(cp.sum(order) - 3 * cp.sum(sold, axis=1)) / unit <= shift + excess]
    if kind == "kl":
        price, exponentials = cp.Variable(nonneg=True), cp.Variable(draws)
        rows += [cp.ExpCone(excess, price * np.ones(draws), exponentials)]
        rows += [cp.sum(exponentials) / draws <= price]
        added = RADIUS * price
    elif kind == "chi2":
        added = np.sqrt((1 + RADIUS) / draws) * cp.norm(excess)
    else:
        rows += [excess >= 0]
        added = cp.sum(excess) / draws + RADIUS * cp.max(excess)
    return unit * cp.Problem(cp.Minimize(shift + added), rows).solve("CLARABEL")
