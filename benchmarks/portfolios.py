"""Long-only portfolios of least risk at 95 %, here and in other libraries."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_dro as dro

LEVEL = 0.95


def _moments(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """Daily losses in per cent, from five factors and each asset's own noise."""
    rng = np.random.default_rng(0)
    loadings = rng.normal([1, 0, 0, 0, 0], 0.35, (assets, 5))
    own = np.diag(rng.uniform(1, 2, assets) ** 2)
    return rng.normal(-0.05, 0.03, assets), loadings @ loadings.T + own


def stock_losses() -> Any:
    """The last 1,000 days of skfolio's 20 stocks, in per cent."""
    from skfolio.datasets import load_sp500_dataset

    return -100 * load_sp500_dataset().pct_change().iloc[-1000:]


def _long_only(loss: dro.RandomVector) -> Any:
    m = pyo.ConcreteModel()
    m.w, m.risk = pyo.Var(loss.keys(), bounds=(0, 1)), pyo.Var()
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.least = pyo.Objective(expr=m.risk)
    return m


def value_at_risk(assets: int, formulation: str | None = None) -> Any:
    m = _long_only(loss := dro.RandomVector(*_moments(assets)))
    m.c = dro.DROConstraint(
        expr=dro.probability(loss @ m.w <= m.risk) >= LEVEL, formulation=formulation
    )
    return m


def cvxpy_value_at_risk(assets: int) -> float:
    import cvxpy as cp

    (mean, covariance), w = _moments(assets), cp.Variable(assets, nonneg=True)
    deviation = cp.norm(np.linalg.cholesky(covariance).T @ w)
    risk = mean @ w + np.sqrt(LEVEL / (1 - LEVEL)) * deviation
    return cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1]).solve(solver="CLARABEL")


def wasserstein_cvar(radius: float) -> Any:
    m = _long_only(loss := dro.RandomVector.wasserstein(stock_losses(), radius))
    m.threshold = pyo.Var()
    rhs = (1 - LEVEL) * (m.risk - m.threshold)
    m.c = dro.DROShortageConstraint(x_plus=m.threshold, terms=[(1, loss @ m.w)], rhs=rhs)
    return m


def rsome_cvar(radius: float) -> float:
    import rsome
    from rsome import dro as events
    from rsome import lpg_solver

    draws = stock_losses().to_numpy()
    model = events.Model(len(draws))
    loss, moved, ball = model.rvar(draws.shape[1]), model.rvar(), model.ambiguity()
    for k, draw in enumerate(draws):
        ball[k].suppset(rsome.norm(loss - draw, 1) <= moved)
    ball.exptset(rsome.E(moved) <= radius)
    ball.probset(model.p == 1 / len(draws))
    w, threshold = model.dvar(draws.shape[1]), model.dvar()
    excess = (loss @ w - threshold) * (1 / (1 - LEVEL))
    model.minsup(rsome.E(rsome.maxof(threshold, threshold + excess)), ball)
    model.st(w >= 0, w.sum() == 1)
    model.solve(lpg_solver, display=False)
    return float(model.get())


def skfolio_cvar(radius: float) -> float:
    """Its objective also has the mean loss, which a large risk aversion outweighs. It takes returns
    as fractions, and knows that none is below -1."""
    from skfolio.optimization import DistributionallyRobustCVaR

    aversion = 1e4
    model = DistributionallyRobustCVaR(
        risk_aversion=aversion, cvar_beta=LEVEL, wasserstein_ball_radius=radius / 100
    )
    return 100 * model.fit(-stock_losses() / 100).problem_values_["objective"] / aversion
