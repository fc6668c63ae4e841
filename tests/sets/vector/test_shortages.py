"""Shortages of outcomes."""

import math
import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum, require
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from vector_models import RandomOutcome, least_conditional_value_at_risk, stock_losses

import pyomo_dro as dro
from pyomo_dro.solving.solvers import Solver

DUAL = {1: math.inf, 2: 2, math.inf: 1}
# The conditional value-at-risk of the standard set at 0.9.
TAIL_MEANS = {
    None: 3,
    "unimodal": math.sqrt(8 / 0.9 - 1),
    "normal": stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1,
}


def limit_tail_mean(home, m, outcome, side=1, **arguments):
    m.threshold = pyo.Var(bounds=(-500, 500))
    end = {"x_plus": m.threshold} if side > 0 else {"x_minus": -m.threshold}
    home.c = dro.DROShortageConstraint(
        **end, terms=[(10, outcome)], rhs=m.limit - m.threshold, **arguments
    )


def of_moments(case, shape, side=1):
    return case.true_optimum(
        lambda w, rest, limit: [
            side * (case.mean @ w + rest) + TAIL_MEANS[shape] * cp.norm(case.factor.T @ w) <= limit
        ]
    )


def of_draws(case, draws, mass, radius, norm, side=1):
    def rows_of(w, rest, limit):
        threshold = cp.Variable()
        shortage = mass @ cp.pos(side * (draws @ w + rest) - threshold)
        return [threshold + 10 * (shortage + radius * cp.norm(w, DUAL[norm])) <= limit]

    return case.true_optimum(rows_of)


@pytest.mark.parametrize(("radius", "true"), [(0, 2.453038), (0.2, 3.017213)])
def test_twenty_stocks_over_a_thousand_days(radius, true):
    m = least_conditional_value_at_risk(
        dro.RandomVector.wasserstein(stock_losses()[-1000:], radius)
    )
    assert optimum(m) == pytest.approx(true, abs=2e-6)
    assert m.c.certify().holds
    assert (m.c.route.integers, m.c.route.loss) == (0, 0)


@pytest.mark.parametrize("seed", range(18))
def test_moments_against_clarabel(seed):
    case, shape, side = RandomOutcome(seed), list(TAIL_MEANS)[seed % 3], (-1) ** seed
    m, outcome = case.model(case.vector(shape))
    limit_tail_mean(m, m, outcome, side)
    found, true = optimum(m), of_moments(case, shape, side)
    size = TAIL_MEANS[shape] * np.linalg.norm(case.factor.T @ case.solution(m)[0])
    assert true - 1e-6 <= found <= true + 3e-4 * size + 1e-6
    assert m.c.certify().holds
    result = dro.solve(m, gap=1e-4, progress=False)
    assert result.bound - 1e-6 <= true <= result.objective + 1e-6
    assert result.objective - result.bound <= 1e-4 * (size + abs(true) + 1)


@pytest.mark.parametrize("seed", range(18))
def test_draws_against_clarabel(seed):
    case, norm, side = RandomOutcome(seed), list(DUAL)[seed % 3], (-1) ** seed
    draws, mass = case.rng.standard_t(3, (30, len(case.mean))), case.rng.dirichlet(np.ones(30))
    radius = float(case.rng.choice([0, 0.01, 0.3]))
    m, outcome = case.model(dro.RandomVector.wasserstein(draws, radius, norm, mass))
    limit_tail_mean(m, m, outcome, side)
    true = of_draws(case, draws, mass, radius, norm, side)
    assert true - 1e-6 <= optimum(m) <= true + (1e-3 if norm == 2 else 1e-6)
    assert m.c.certify().holds
    assert dro.solve(pickle.loads(pickle.dumps(m)), progress=False).bound <= true + 1e-6


@pytest.mark.parametrize("name", ["cplex_direct", "gurobi_direct"])
def test_the_cone_itself(name):
    # By default, the barrier method of CPLEX stops some 1e-4 short.
    options = {"barrier_qcpconvergetol": 1e-10} if "cplex" in name else {}
    solver = Solver(require(name), options)
    case, mass = RandomOutcome(5), np.full(30, 1 / 30)
    draws = case.rng.normal(size=(30, len(case.mean)))
    for xi, true, share in (
        (case.vector(), of_moments(case, None), 3e-4),
        (dro.RandomVector.wasserstein(draws, 0.3, 2), of_draws(case, draws, mass, 0.3, 2), 1e-5),
    ):
        m, outcome = case.model(xi)
        limit_tail_mean(m, m, outcome, formulation="conic")
        assert optimum(m, solver) == pytest.approx(true, abs=share * (1 + abs(m.limit.value)))
        assert len(m.c.cone) == 1
        assert m.c.certify().holds


@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("has_draws", [False, True])
@pytest.mark.parametrize("price", [-100, 400])
def test_a_disjunct(method, has_draws, price):
    case, mass = RandomOutcome(5), np.full(30, 1 / 30)
    draws = case.rng.normal(size=(30, len(case.mean)))
    m, outcome = case.model(
        dro.RandomVector.wasserstein(draws, 0.3, 2) if has_draws else case.vector()
    )
    m.on, m.off = Disjunct(), Disjunct()
    m.off.c = pyo.Constraint(expr=m.limit >= price)
    m.either = Disjunction(expr=[m.on, m.off])
    limit_tail_mean(m.on, m, outcome)
    pyo.TransformationFactory(method).apply_to(m)
    true = of_draws(case, draws, mass, 0.3, 2) if has_draws else of_moments(case, None)
    insured = price + np.minimum(-case.cost, 2 * case.cost).sum()
    assert optimum(m) == pytest.approx(min(true, insured), abs=5e-3)


def test_sets_and_outcomes_add_up():
    m = pyo.ConcreteModel()
    m.size, m.short = pyo.Var(bounds=(2, 3)), pyo.Var()
    m.least = pyo.Objective(expr=m.short)
    terms = [
        (1, dro.AmbiguitySet(mean=4, variance=9)),  # 1.5
        (2, m.size * dro.RandomVector([2], [1])[0]),  # 1
        (3, m.size * dro.RandomVector.wasserstein([[1], [3]], 0.1)[0]),  # 1 + 0.2
        (0, dro.AmbiguitySet()),
    ]
    m.c = dro.DROShortageConstraint(x_plus=4, terms=terms, rhs=m.short)
    assert 7.1 <= optimum(m) <= 7.1 * 1.001
    assert [term.shortage for term in m.c.certify().terms] == pytest.approx([1.5, 1, 1.2, math.inf])


def test_a_far_draw_whose_weight_solvers_would_drop_still_counts():
    draws, rare = np.array([[-1], [0], [1], [1e8]]), 1e-9
    xi = dro.RandomVector.wasserstein(draws, 0, weights=[*[(1 - rare) / 3] * 3, rare])
    m = pyo.ConcreteModel()
    m.size, m.short = pyo.Var(bounds=(1, 2)), pyo.Var()
    m.least = pyo.Objective(expr=m.short)
    m.c = dro.DROShortageConstraint(x_plus=2, terms=[(1, m.size * xi[0])], rhs=m.short)
    assert rare * (1e8 - 2) <= optimum(m) <= 2e-9 * 1e8
    assert m.c.certify().holds
