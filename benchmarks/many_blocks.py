"""Models of many blocks, each with its own set and level, beside rows written by hand.

Means are 100 to 600 and deviations 3 to 12. Costs count only the distance from the mean. With
`formulation="by hand"`, the closed forms of Selberg and Cantelli stand in for the blocks.
"""

import itertools
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

import pyomo_dro as dro

BY_HAND = "by hand"
SHARED_RISK = 0.1
_CHORDS = 16


def _draw(count: int) -> tuple[list[float], ...]:
    """Means, deviations, levels, and the costs of being early and late."""
    low, high = [100, 3, 0.85, 1, 1], [600, 12, 0.98, 3, 3]
    return tuple(np.random.default_rng(0).uniform(low, high, (count, 5)).T.tolist())


def _terms(mean: list[float], sigma: list[float]) -> Any:
    return lambda _, k: [(1, dro.AmbiguitySet((0, 2000), mean[k], sigma[k] ** 2))]


def own_laws(kind: str, two_ends: bool) -> Any:
    """1,000 blocks, each with a normal law of its own, or else with a mean and a variance."""
    mean, sigma, level, early, late = _draw(1000)
    m = pyo.ConcreteModel()
    m.jobs = pyo.RangeSet(0, 999)
    m.lo, m.hi = pyo.Var(m.jobs), pyo.Var(m.jobs)
    costs = [late[k] * (m.hi[k] - mean[k]) for k in m.jobs]
    costs += [early[k] * (mean[k] - m.lo[k]) for k in m.jobs if two_ends]
    m.cost = pyo.Objective(expr=sum(costs))

    def terms(_: Any, k: int) -> Any:
        if kind == "normal":
            return [(1, dro.AmbiguitySet.from_law(stats.norm(mean[k], sigma[k])))]
        return [(1, dro.AmbiguitySet(mean=mean[k], variance=sigma[k] ** 2))]

    ends = {"x_minus": m.lo if two_ends else None, "x_plus": m.hi}
    m.c = dro.DROIndicatorConstraint(
        m.jobs, terms=terms, rhs=dict(enumerate(level)), formulation="frontier", **ends
    )
    return m


def selberg_boundary(level: float, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Windows [-a, b], in deviations, with ((a - b)^2 + 4) / (a + b)^2 = 1 - level."""
    gap = np.linspace(-2, 2, points) * math.sqrt((1 - level) / level)
    length = np.sqrt((gap**2 + 4) / (1 - level))
    return (length + gap) / 2, (length - gap) / 2


def windows(formulation: str | None, count: int) -> Any:
    """Delivery windows, under one budget on lateness that has 2 % of slack."""
    mean, sigma, level, early, late = _draw(count)
    m = pyo.ConcreteModel()
    m.jobs = pyo.RangeSet(0, count - 1)
    m.lo, m.hi = pyo.Var(m.jobs), pyo.Var(m.jobs)
    least = sum(s * math.sqrt(p / (1 - p)) for s, p in zip(sigma, level, strict=True))
    m.budget = pyo.Constraint(expr=sum(m.hi[k] - mean[k] for k in m.jobs) <= 1.02 * least)
    cost = (early[k] * (mean[k] - m.lo[k]) + late[k] * (m.hi[k] - mean[k]) for k in m.jobs)
    m.cost = pyo.Objective(expr=sum(cost))
    if formulation != BY_HAND:
        arguments = {"terms": _terms(mean, sigma), "rhs": dict(enumerate(level))}
        m.c = dro.DROIndicatorConstraint(
            m.jobs, x_minus=m.lo, x_plus=m.hi, formulation=formulation, **arguments
        )
        return m
    m.rows = pyo.ConstraintList()
    for k in m.jobs:
        a, b = (sigma[k] * x for x in selberg_boundary(level[k], _CHORDS + 1))
        corners = list(zip((mean[k] - a).tolist(), (mean[k] + b).tolist(), strict=True))
        m.rows.add(m.lo[k] <= corners[0][0])
        m.rows.add(m.hi[k] >= corners[-1][1])
        for (lo, hi), (next_lo, next_hi) in itertools.pairwise(corners):
            slope = (next_hi - hi) / (next_lo - lo)
            m.rows.add(m.hi[k] - slope * m.lo[k] >= hi - slope * lo)
    return m


def solved_windows(formulation: str | None, count: int) -> float:
    """The cost of `windows`, by Pyomo's own call, with none of our settings around it."""
    m = windows(formulation, count)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return float(pyo.value(m.cost))


def stock(formulation: str | None, count: int) -> Any:
    """A stock level per product."""
    mean, sigma, level, price, _ = _draw(count)
    m = pyo.ConcreteModel()
    m.products = pyo.RangeSet(0, count - 1)
    m.stock = pyo.Var(m.products)
    m.cost = pyo.Objective(expr=sum(price[k] * (m.stock[k] - mean[k]) for k in m.products))
    if formulation == BY_HAND:
        least = [
            mu + s * math.sqrt(p / (1 - p)) for mu, s, p in zip(mean, sigma, level, strict=True)
        ]
        m.rows = pyo.Constraint(m.products, rule=lambda m, k: m.stock[k] >= least[k])
        return m
    arguments = {"terms": _terms(mean, sigma), "rhs": dict(enumerate(level))}
    m.c = dro.DROIndicatorConstraint(
        m.products, x_plus=m.stock, formulation=formulation, **arguments
    )
    return m


def shared_risk(formulation: str | None, count: int) -> Any:
    """Stock levels whose risks are variables, and may sum to 0.1."""
    mean, sigma, _, price, _ = _draw(count)
    m = pyo.ConcreteModel()
    m.products = pyo.RangeSet(0, count - 1)
    m.stock = pyo.Var(m.products)
    m.risk = pyo.Var(m.products, bounds=(1e-3, SHARED_RISK))
    m.shared = pyo.Constraint(expr=sum(m.risk.values()) <= SHARED_RISK)
    m.cost = pyo.Objective(expr=sum(price[k] * (m.stock[k] - mean[k]) for k in m.products))
    if formulation != BY_HAND:
        arguments = {"terms": _terms(mean, sigma), "rhs": lambda m, k: 1 - m.risk[k]}
        m.c = dro.DROIndicatorConstraint(
            m.products, x_plus=m.stock, formulation=formulation, **arguments
        )
        return m
    risks = np.geomspace(1e-3, SHARED_RISK, 100)
    safety = np.sqrt(1 / risks - 1)
    chords = np.column_stack([risks[:-1], safety[:-1], np.diff(safety) / np.diff(risks)]).tolist()
    m.rows = pyo.ConstraintList()
    for k, (risk, factor, slope) in itertools.product(m.products, chords):
        m.rows.add(m.stock[k] >= mean[k] + sigma[k] * (factor + slope * (m.risk[k] - risk)))
    return m


def _newsvendor_data(count: int) -> tuple[np.ndarray, ...]:
    """Means, deviations, the costs of a unit left over and of one short, and the capacity."""
    mean, sigma, _, over, under = map(np.array, _draw(count))
    return mean, sigma, over, 4 * under, mean.sum() + 0.3 * sigma.sum()


def newsvendors(count: int) -> Any:
    """Stock levels under one capacity, which binds. The cost is that of uncertainty alone."""
    mean, sigma, over, under, capacity = (x.tolist() for x in _newsvendor_data(count))
    m = pyo.ConcreteModel()
    m.products = pyo.RangeSet(0, count - 1)
    m.stock, m.short = pyo.Var(m.products), pyo.Var(m.products)
    m.capacity = pyo.Constraint(expr=sum(m.stock.values()) <= capacity)
    costs = (
        over[k] * (m.stock[k] - mean[k]) + (over[k] + under[k]) * m.short[k] for k in m.products
    )
    m.cost = pyo.Objective(expr=sum(costs))
    m.c = dro.DROShortageConstraint(
        m.products, x_plus=m.stock, terms=_terms(mean, sigma), rhs=m.short
    )
    return m


def scarf_cost(count: int) -> float:
    """The true optimum of `newsvendors`: Scarf's rule, with the capacity's price in the costs."""
    mean, sigma, over, under, capacity = _newsvendor_data(count)

    def loss(price: float) -> float:
        cost = sigma @ np.sqrt((over + price) * (under - price))
        return price * (capacity - mean.sum()) - cost

    return -optimize.minimize_scalar(loss, bounds=(0, under.min()), options={"xatol": 1e-10}).fun
