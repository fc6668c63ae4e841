"""Models with outcomes, and their true optima by CVXPY and Clarabel."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_dro as dro


def stock_losses():
    """skfolio's 20 stocks, as daily losses in per cent."""
    from skfolio.datasets import load_sp500_dataset

    return -100 * load_sp500_dataset().pct_change().dropna()


def long_only(assets):
    m = pyo.ConcreteModel()
    m.w, m.risk = pyo.Var(list(assets), bounds=(0, 1)), pyo.Var()
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.goal = pyo.Objective(expr=m.risk)
    return m


def least_value_at_risk(xi, level=0.95, **arguments):
    m = long_only(xi.keys())
    m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, xi @ m.w)], rhs=level, **arguments)
    return m


def least_conditional_value_at_risk(xi, level=0.95, **arguments):
    m = long_only(xi.keys())
    m.threshold = pyo.Var()
    rhs = (1 - level) * (m.risk - m.threshold)
    m.c = dro.DROShortageConstraint(x_plus=m.threshold, terms=[(1, xi @ m.w)], rhs=rhs, **arguments)
    return m


def feed(shape=None, **arguments):
    """The cattle feed of van de Panne and Popp."""
    protein = dro.RandomVector([12, 11.9, 41.8, 52.1], [0.28, 0.19, 20.5, 0.62], shape)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.cost = pyo.Objective(expr=np.dot([24.55, 26.75, 39, 40.5], list(m.x.values())))
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.fat = pyo.Constraint(expr=np.dot([2.3, 5.6, 11.1, 1.3], list(m.x.values())) >= 5)
    m.c = dro.DROIndicatorConstraint(x_minus=21, terms=[(1, protein @ m.x)], rhs=0.95, **arguments)
    return m


def deviations_needed(shape, level):
    """For one end: Cantelli's bound, its form under one peak, and the normal quantile."""
    risk = 1 - level
    if shape == "unimodal":
        return np.sqrt(4 / (9 * risk) - 1 if risk <= 1 / 6 else 3 * level / (1 + 3 * risk))
    return stats.norm.ppf(level) if shape else np.sqrt(level / risk)


def two_sided(mean, deviation, half_length, risk):
    """P(|t| <= half_length) >= 1 - risk for any law (Xie and Ahmed)."""
    y, r = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    room = np.sqrt(risk) * (half_length - r)
    return [cp.norm(cp.hstack([y, deviation])) <= room, cp.abs(mean) <= y + r]


def clarabel(objective, rows):
    """More exact than by default, since it judges bounds that Clarabel itself has found."""
    tolerances = dict.fromkeys(["tol_feas", "tol_gap_rel", "tol_gap_abs"], 1e-10)
    return cp.Problem(cp.Minimize(objective), rows).solve(solver="CLARABEL", **tolerances)


class RandomOutcome:
    """(weights @ x + offset) @ xi + linear @ x, for x in a box. Either factor may lose rank."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        parts, self.size = rng.integers(1, 8), rng.integers(1, 6)
        self.mean = rng.normal(0, 1, parts)
        self.factor = rng.normal(0, 1, (parts, rng.integers(1, parts + 2)))
        if rng.random() < 0.3:
            self.factor = np.diag(rng.uniform(0.3, 2, parts))
        self.weights = rng.normal(0, 1, (parts, self.size)) * (rng.random((parts, self.size)) < 0.6)
        self.weights[0, 0] = 1
        self.offset = rng.normal(0, 2, parts) * (rng.random() < 0.8)
        self.linear, self.cost = rng.normal(0, 1, (2, self.size))

    def model(self, xi):
        """With the outcome. Minimises `limit` plus a cost of x."""
        m = pyo.ConcreteModel()
        m.x, m.limit = pyo.Var(range(self.size), bounds=(-1, 2)), pyo.Var(bounds=(-500, 500))
        x = np.array(list(m.x.values()), dtype=object)
        m.goal = pyo.Objective(expr=m.limit + self.cost @ x)
        return m, xi @ list(self.weights @ x + self.offset) + self.linear @ x

    def vector(self, shape=None):
        return dro.RandomVector(self.mean, self.factor @ self.factor.T, shape)

    def true_optimum(self, rows_of):
        """`rows_of` gets the weights of xi, the certain part and the limit."""
        x, limit = cp.Variable(self.size), cp.Variable()
        rows = rows_of(self.weights @ x + self.offset, self.linear @ x, limit)
        return clarabel(limit + self.cost @ x, [x >= -1, x <= 2, *rows])

    def solution(self, m):
        """The weights of xi, and the certain part."""
        x = np.array([v.value for v in m.x.values()])
        return self.weights @ x + self.offset, self.linear @ x
