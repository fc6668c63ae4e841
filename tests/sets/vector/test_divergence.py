"""Divergence balls, against the primal problem in the draws' weights."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum, require
from known_models import newsvendor_demands, reweighted_newsvendors

import pyomo_dro as dro

each_kind = pytest.mark.parametrize("kind", ["kl", "chi2", "tv"])
OPTIMA = {"kl": -148.81785, "chi2": -153.91685, "tv": -153.88171}
NEEDED = {"kl": 0.968722, "chi2": 0.948339, "tv": 0.95}  # of the draws, for 0.9 at radius 0.05


def worst_tail_mean(values, mass, kind, radius, level):
    import cvxpy as cp

    p, tail = (cp.Variable(len(mass), nonneg=True) for _ in range(2))
    distance = {
        "kl": cp.sum(cp.rel_entr(p, mass)),
        "chi2": cp.sum((p - mass) ** 2 / mass),
        "tv": cp.norm1(p - mass) / 2,
    }
    rows = [cp.sum(p) == 1, distance[kind] <= radius, (1 - level) * tail <= p, cp.sum(tail) == 1]
    return cp.Problem(cp.Maximize(values @ tail), rows).solve("CLARABEL")


@pytest.mark.slow
@each_kind
def test_five_newsvendors(kind):
    m = reweighted_newsvendors(newsvendor_demands(200), kind)
    assert OPTIMA[kind] - 1e-4 <= optimum(m) <= OPTIMA[kind] * (1 - 0.002)
    assert m.cost.certify() and m.cost.route.integers == 0
    for solver, gap in ((None, 1e-6), ("highs", 1e-4)):
        result = dro.solve(pickle.loads(pickle.dumps(m)), solver, gap, progress=False)
        assert result.status == "gap_reached" and result.bound <= OPTIMA[kind] + 1e-5
        assert result.objective == pytest.approx(OPTIMA[kind], rel=gap)


def test_its_exponential_cones_on_a_nonlinear_solver():
    m = reweighted_newsvendors(newsvendor_demands(200), "kl", "conic")
    pyo.SolverFactory(require("ipopt")).solve(m)
    assert m.cost() == pytest.approx(OPTIMA["kl"], rel=1e-5)


@each_kind
@pytest.mark.parametrize("radius", [1e-4, 0.1, 0.9, 50])
@pytest.mark.parametrize("level", [0, 0.7])
def test_worst_means_and_tail_means(kind, radius, level):
    pytest.importorskip("cvxpy")
    rng = np.random.default_rng(1)
    values, mass = rng.standard_t(3, 12).round(1), rng.dirichlet(np.ones(12))
    truth = worst_tail_mean(values, mass, kind, radius, level)
    m = pyo.ConcreteModel()
    xi = dro.RandomVector.divergence(values[:, None], radius, kind, mass)
    m.cost = dro.DROObjective(expr=dro.cvar(xi[0], level))
    assert truth - 1e-5 <= optimum(m) <= truth + 0.002 * np.ptp(values)
    assert m.cost.certify().terms[0].value == pytest.approx(truth, abs=1e-5)
    result = dro.solve(m, gap=1e-5, progress=False)
    assert [result.objective, result.bound] == pytest.approx([truth] * 2, abs=1e-4)


@each_kind
@pytest.mark.parametrize("form", ["set", "scaled", "joint", "variable level"])
def test_a_probability_is_that_of_the_draws_at_a_higher_level(kind, form):
    draws = np.arange(1.0, 201)
    xi, m = dro.RandomVector.divergence(np.c_[draws, draws / 2], 0.05, kind), pyo.ConcreteModel()
    m.x, m.w, m.p = pyo.Var(), pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(0.9, 1))
    conditions = {"scaled": [m.w * xi[0] <= m.x], "joint": [xi[0] <= m.x, xi[1] <= m.x]}
    chance = dro.probability(conditions.get(form, [xi[0] <= m.x]))
    m.c = dro.DROConstraint(expr=chance >= (m.p if form == "variable level" else 0.9))
    m.cost, least = pyo.Objective(expr=m.x), np.ceil(200 * NEEDED[kind])
    assert (optimum(m), dro.solve(m, progress=False).objective) == pytest.approx([least] * 2)
    assert m.c.certify() and dro.backtest(m, np.c_[draws, draws])
    m.x.value = least - 0.5
    assert not m.c.certify()


@each_kind
def test_a_second_stage_with_integers(kind):
    pytest.importorskip("cvxpy")
    loads, m = np.array([3.0, 7.5, 11, 16]), pyo.ConcreteModel()
    m.need = pyo.Param(mutable=True)
    m.own, m.trucks = pyo.Var(bounds=(0, 20)), pyo.Var(within=pyo.NonNegativeIntegers)
    m.carry = pyo.Constraint(expr=m.own + 4 * m.trucks >= m.need)
    m.cost = pyo.Objective(expr=m.own + 6 * m.trucks)
    dro.uncertain(m, {"need": dro.RandomVector.divergence(loads[:, None], 0.1, kind)}, m.trucks)
    best = min(
        own
        + worst_tail_mean(6 * np.ceil((loads - own).clip(0) / 4), np.full(4, 0.25), kind, 0.1, 0)
        for own in np.unique((loads[:, None] - 4 * np.arange(5)).clip(0))
    )
    result = dro.solve(m, gap=1e-5, progress=False)
    assert (result.status, result.objective) == ("gap_reached", pytest.approx(best, rel=1e-4))


def test_a_radius_is_chosen_and_bad_arguments_are_refused():
    def build(data, radius):
        xi, m = dro.RandomVector.divergence(data, radius), pyo.ConcreteModel()
        m.cost = dro.DROObjective(expr=dro.cvar(xi[0], 0.5))
        return m

    choice = dro.choose_radius(build, [[1], [2], [9], [3], [8], [4]], [0, 1], 3, progress=False)
    assert choice.trials[0].promised < choice.trials[1].promised
    with pytest.raises(dro.InputError, match=r"kind='hellinger'.*chi2"):
        dro.RandomVector.divergence([[1]], 0.1, "hellinger")
    with pytest.raises(dro.InputError, match="radius=-1"):
        dro.RandomVector.divergence([[1]], -1)


@pytest.mark.slow
def test_a_small_kl_ball_around_real_returns_is_proven():
    prices = pytest.importorskip("skfolio.datasets").load_sp500_dataset()
    losses = -100 * prices.pct_change().iloc[-2000:-1200]
    loss, m = dro.RandomVector.divergence(losses, 0.001), pyo.ConcreteModel()
    m.w = pyo.Var(loss.keys(), bounds=(0, 1))
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    risk = dro.expectation(loss @ m.w) + dro.cvar(loss @ m.w, 0.95)
    m.risk = dro.DROObjective(expr=risk, formulation="conic")
    result = dro.solve(m, "clarabel", progress=False)
    assert result.status == "gap_reached"
    assert sum(x.worst_law.value for x in m.risk.certify().terms) == pytest.approx(result.objective)


@pytest.mark.parametrize(("formulation", "solver"), [(None, "highs"), ("conic", "clarabel")])
def test_a_conic_block_goes_to_clarabel_even_if_its_rows_are_linear(formulation, solver):
    result = dro.solve(reweighted_newsvendors(newsvendor_demands(200), "tv", formulation))
    assert (result.solver, result.status) == (solver, "gap_reached")
    assert result.objective == pytest.approx(OPTIMA["tv"], rel=1e-6)
