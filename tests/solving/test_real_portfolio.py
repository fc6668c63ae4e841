"""A mean-variance portfolio of skfolio's 20 stocks, with a limit on its 95 % value-at-risk."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import require

import pyomo_dro as dro

pytestmark = pytest.mark.slow

SOLVERS = ["highs", "cplex_direct", "gurobi_direct", "scip_direct", "cbc", "glpk", "ipopt"]
AVERSION, MOST_LOSS = 1.0, 0.05  # of a day; by Cantelli's inequality, 95 % takes 19**0.5 deviations


@pytest.fixture(scope="module")
def market():
    cp, datasets = map(pytest.importorskip, ("cvxpy", "skfolio.datasets"))
    prices = datasets.load_sp500_dataset()
    returns = prices.pct_change().dropna().to_numpy()
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    w, root = cp.Variable(20, nonneg=True), np.linalg.cholesky(covariance).T
    limit = 19**0.5 * cp.norm(root @ w) - mean @ w <= MOST_LOSS
    goal = cp.Maximize(1e4 * (mean @ w - AVERSION * cp.sum_squares(root @ w)))
    optimum = cp.Problem(goal, [cp.sum(w) == 1, limit]).solve("CLARABEL") / 1e4
    assert limit.dual_value > 1
    return mean, covariance, prices.to_numpy()[-1], optimum, w.value


@pytest.mark.parametrize("unit", ["parts of 1", "dollars", "numbers of shares"])
@pytest.mark.parametrize("name", [None, "clarabel", *SOLVERS])
def test_each_solver_gives_the_plan_of_cvxpy(market, name, unit):
    mean, covariance, prices, optimum, weights = market
    wealth = 1.0 if unit == "parts of 1" else 1e8
    m, worth = pyo.ConcreteModel(), prices if unit == "numbers of shares" else np.ones(20)
    m.x = pyo.Var(range(20), bounds=(0, None))
    held = worth * list(m.x.values())
    m.budget = pyo.Constraint(expr=sum(held) == wealth)
    gain = dro.RandomVector(mean, covariance) @ held
    m.risk = dro.DROConstraint(expr=dro.probability(-gain <= MOST_LOSS * wealth) >= 0.95)
    variance = held @ covariance @ held
    m.utility = pyo.Objective(expr=mean @ held - AVERSION / wealth * variance, sense=pyo.maximize)
    result = dro.solve(m, require(name) if name in SOLVERS else name, gap=1e-5, progress=False)
    plan = np.array(list(map(pyo.value, held))) / wealth
    assert result.status == "gap_reached" and m.risk.certify().holds
    assert result.bound / wealth >= optimum * (1 - 1e-7)
    assert result.objective / wealth == pytest.approx(optimum, rel=2e-5)
    assert plan == pytest.approx(weights, abs=2e-3)
