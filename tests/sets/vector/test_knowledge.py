"""Declaring more never costs more, and a function costs the same however it is written."""

import itertools
import logging
import warnings

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_dro as dro


def least(condition, weights=(), formulation="frontier"):
    """The least limit on the rows, where bounds pin the weights. Its certificate must hold."""
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(len(weights)), bounds=lambda _, k: (weights[k],) * 2)
    m.limit = pyo.Var()
    m.goal = pyo.Objective(expr=m.limit)
    m.c = dro.DROConstraint(expr=condition(list(m.w.values()), m.limit), formulation=formulation)
    if formulation == "conic":
        dro.solve(m, progress=False, gap=1e-6)
    else:
        pyo.SolverFactory("highs").solve(m)
    assert m.c.certify()
    return m.limit.value, m.c.route


def mean_of(function, weights=(), level=0.0):
    return least(lambda w, limit: dro.cvar(function(w), level) <= limit, weights)


def on_a_grid(values, points, mean, variance, level=0.0):
    """The primal LP over laws on some points, as the masses in the tail and outside it."""
    both = np.r_[points, points] - mean
    rows = [np.ones(len(both)), both, np.r_[points * 0 + 1, points * 0]]
    cost = -np.r_[values, 0 * values] / (1 - level)
    return -linprog(cost, [both**2], [variance], rows, [1, 0, 1 - level]).fun


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("level", [0, 0.8])
def test_any_pieces_of_one_number_are_exact_as_a_set_and_as_a_vector(seed, level):
    rng = np.random.default_rng(seed)
    ends = [(None, None), (0, 30), (0, None), (7, 13)][seed % 4]
    a, b = rng.normal(size=(2, 2 + seed // 3)) * [[1], [8]]
    points = np.linspace(-290 if ends[0] is None else ends[0], ends[1] or 310, 6001)
    true = on_a_grid((np.outer(points, a) + b).max(axis=1), points, 10, 64, level)
    support = None if ends[0] is None else dro.Support([ends[0]], [ends[1]])
    for t in dro.AmbiguitySet(ends, 10, 64), dro.RandomVector([10], [64], support=support)[0]:
        fixed, route = mean_of(
            lambda _, t=t: dro.maximum([x * t + y for x, y in zip(a, b, strict=True)]), (), level
        )
        assert true - 1e-6 <= fixed <= true + 0.01 and not route.caveats
    chosen, route = mean_of(
        lambda w: dro.maximum([x * t + y for x, y in zip(w, b, strict=True)]), a, level
    )
    assert true - 1e-6 <= chosen <= true + 0.01 and not route.caveats


@pytest.mark.parametrize("pieces", list(itertools.permutations([1, 0.5, 0])))
def test_a_piece_that_changes_nothing_costs_nothing(pieces):
    xi = dro.RandomVector([0, 0], [[1, 0.5], [0.5, 1]])
    found, _ = mean_of(lambda w: dro.maximum([a * (xi @ w) for a in pieces]), [1, -1])
    assert found == pytest.approx(0.5, abs=1e-4)


def test_a_sum_of_maxima_in_one_number_has_one_law():
    t = dro.AmbiguitySet(mean=0, variance=1)
    assert mean_of(lambda _: dro.maximum(t - 1, 0) + dro.maximum(-t - 1, 0))[0] == pytest.approx(
        0.25, abs=1e-4
    )


def test_one_part_has_the_probabilities_of_the_same_set():
    part = dro.RandomVector([10], [64], support=dro.Support([0], [30]))[0]
    for level, true in ((0.5, 18), (0.9, 30), (0.2, 12.5)):  # by Cantelli, the range and Markov
        for weights in ([], [1]):

            def condition(w, limit, level=level):
                return dro.probability((w[0] * part if w else part) <= limit) >= level

            assert least(condition, weights)[0] == pytest.approx(true, rel=1e-4)


def drawn(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(3, 3)) if seed % 2 else np.diag(rng.uniform(0.5, 2, 3))
    covariance, mean = factor @ factor.T, rng.normal(size=3)
    low, high = mean + rng.choice([0.5, 2, 5], (2, 3)) * np.sqrt(np.diag(covariance)) * [[-1], [1]]
    return rng, mean, covariance, low, high


CONDITIONS = {
    "mean": lambda x, y, limit: dro.expectation(dro.maximum(x, y, 0) + abs(x - 1)) <= limit,
    "one outcome": lambda x, y, limit: dro.expectation(dro.maximum(x, 3 * x - 4, -x)) <= limit,
    "nested": lambda x, y, limit: dro.expectation(dro.maximum(dro.maximum(x, 0) + y, 0)) <= limit,
    "cvar": lambda x, y, limit: dro.cvar(dro.maximum(x, y) + abs(y), 0.8) <= limit,
    "shortage": lambda x, y, limit: dro.expectation(dro.maximum(x - limit, 0)) <= 0.1,
    "one end": lambda x, y, limit: dro.probability(x <= limit) >= 0.9,
    "two ends": lambda x, y, limit: dro.probability(abs(x) <= limit) >= 0.8,
    "joint": lambda x, y, limit: dro.probability(x <= limit, y <= limit) >= 0.8,
}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", CONDITIONS)
def test_declaring_more_never_costs_more(name, seed):
    rng, mean, covariance, low, high = drawn(seed)
    weights, middle = rng.normal(size=6), (low + high) / 2
    box = dro.Support(low, high)
    cut = dro.Support(low, high, rows=([[1, 1, 1]], [max(mean.sum(), middle.sum()) + 0.5]))

    def cost(xi):
        def condition(w, limit):
            own = w if seed % 3 else weights
            return CONDITIONS[name](xi @ own[:3], xi @ own[3:], limit)

        return least(condition, weights)[0]

    known = covariance if seed % 2 else np.diag(covariance)
    both, most = (cost(dro.RandomVector(mean, known, support=x)) for x in (box, cut))
    for alone in dro.RandomVector(mean, known), dro.RandomVector.within(box):
        assert both <= cost(alone) + 2e-3 * (1 + abs(both))
    assert most <= both + 2e-3 * (1 + abs(both))


def by_a_lifted_rule(pieces, mean, variances, low, high):
    """The rule that RSOME would give a maximum: affine in the parts and their squares."""
    constant, slopes, squares, rows = cp.Variable(), cp.Variable(3), cp.Variable(3, nonneg=True), []
    for weights, shift in pieces:
        tangent = cp.Variable(3)
        rest = weights - slopes - tangent
        top = cp.sum(cp.maximum(cp.multiply(rest, low - mean), cp.multiply(rest, high - mean)))
        heights = sum(cp.quad_over_lin(tangent[k], 4 * squares[k]) for k in range(3))
        rows.append(weights @ mean + shift + top + heights <= constant)
    return cp.Problem(cp.Minimize(constant + squares @ variances), rows).solve("CLARABEL")


@pytest.mark.parametrize("seed", range(6))
def test_it_lies_between_real_laws_and_a_lifted_rule(seed):
    rng, mean, covariance, low, high = drawn(seed)
    weights, shifts = rng.normal(size=(4, 3)), rng.normal(size=4)
    xi = dro.RandomVector(mean, covariance, support=dro.Support(low, high))
    pieces = list(zip(weights, shifts, strict=True))
    found, _ = mean_of(lambda _: dro.maximum([xi @ w + b for w, b in pieces]))
    real = worst_on_a_grid(
        lambda x: (x @ weights.T + shifts).max(axis=1), mean, covariance, low, high
    )
    lifted = by_a_lifted_rule(pieces, mean, np.diag(covariance), low, high)
    assert real - 1e-5 <= found <= lifted + 1e-4


def worst_on_a_grid(value_at, mean, covariance, low, high):
    """The greatest mean over laws on a grid of the box, by the primal."""
    points = np.array(list(itertools.product(*np.linspace(low, high, 9).T)))
    mass, moves = cp.Variable(len(points), nonneg=True), points - mean
    second = cp.reshape(np.einsum("ki,kj->ijk", moves, moves).reshape(9, -1) @ mass, (3, 3), "C")
    rows = [cp.sum(mass) == 1, moves.T @ mass == 0, covariance - second >> 0]
    return cp.Problem(cp.Maximize(value_at(points) @ mass), rows).solve("CLARABEL")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("unit", "formulation"), [(1, "frontier"), (1e-6, "conic"), (1e6, "conic")]
)
def test_no_real_law_breaks_a_window_with_two_ends_in_a_support(seed, unit, formulation):
    rng, mean, covariance, low, high = drawn(seed)
    weights, support = rng.normal(size=3), dro.Support(unit * low, unit * high)
    xi = dro.RandomVector(unit * mean, unit**2 * covariance, support=support)
    limit, _ = least(
        lambda w, x: dro.probability(abs(xi @ w) <= unit * x) >= 0.8, weights, formulation
    )

    def is_outside(points):
        return 1.0 * (abs(points @ weights) > limit + 1e-5)

    assert worst_on_a_grid(is_outside, mean, covariance, low, high) <= 0.2 + 1e-5


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize("upper", [None, 1e6])
def test_a_support_with_an_open_or_a_far_side_in_any_unit(unit, upper):
    support = dro.Support(0, upper and upper * unit)
    xi = dro.RandomVector([2 * unit] * 2, [64 * unit**2] * 2, support=support)
    found, _ = least(lambda w, x: dro.probability(xi @ w / unit <= x) >= 0.5, [1, 1], "conic")
    assert found == pytest.approx(8, rel=1e-5)  # Markov


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_part_with_no_variance_limits_the_others_through_a_row(unit):
    support = dro.Support(-10 * unit, 10 * unit, rows=([[1, 1]], [unit]))
    xi = dro.RandomVector([0, 0], [0, 4 * unit**2], support=support)
    assert mean_of(lambda _: xi[1] / unit, level=0.9)[0] == pytest.approx(1, abs=1e-4)
    assert mean_of(lambda _: dro.maximum(xi[1] / unit - 1, 0))[0] == pytest.approx(0, abs=1e-4)


def test_a_far_bound_that_is_left_out_proves_no_gap_that_it_could_break():
    t, m = dro.RandomVector([0], [1], support=dro.Support(-2e4, 2e4))[0], pyo.ConcreteModel()
    m.x = pyo.Var()
    m.least = pyo.Objective(expr=m.x)
    m.c = dro.DROConstraint(expr=dro.expectation(dro.maximum(t - m.x, 0)) <= 1e-5)
    assert m.c.route.caveats == ("a bound over 10,000 deviations away is left out",)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no closer gap can be proven")
        result = dro.solve(m, progress=False)
    assert result.objective is not None and (result.bound or 0) <= 2e4  # which is never passed


def test_a_set_with_its_mean_on_an_end_is_certified_in_its_own_unit():
    point, m = dro.AmbiguitySet((0, 2e-6), mean=0, variance=1e-12), pyo.ConcreteModel()
    m.limit = pyo.Var()
    m.c = dro.DROConstraint(expr=dro.expectation(dro.maximum(point + 1e-6, 0)) <= m.limit)
    for limit in (0.99e-6, 1e-6):
        m.limit.value = limit
        assert m.c.certify().holds == (limit == 1e-6)


@pytest.mark.parametrize("shape", [None, "unimodal"])
def test_a_support_does_not_keep_solve_from_moving_risk(shape):
    def cost(support):
        xi = dro.RandomVector([0, 0], [1, 0.01], shape, support)
        return least(
            lambda w, x: dro.probability(w[0] * xi[0] <= x, xi[1] <= x) >= 0.88, [1], "conic"
        )

    assert cost(dro.Support(-2, 2))[0] <= cost(None)[0] + 1e-3


def test_maxima_that_share_no_part_are_worst_at_one_corner():
    demand, m = dro.RandomVector.within(dro.Support([10, 20], [90, 80])), pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, None))
    m.cost = dro.DROObjective(
        expr=sum(2 * x - 5 * dro.minimum(x, demand[k]) for k, x in m.x.items())
    )
    result = dro.solve(m, progress=False)
    assert result.status == "gap_reached" and result.bound == pytest.approx(-90)


@pytest.mark.parametrize("seed", range(5))
def test_worst_points_prove_a_bound_for_maxima_that_share_parts(seed):
    """Three shortages in two markets, under a budget, whose vertices are few."""
    rng = np.random.default_rng(seed)
    mixes, prices = rng.uniform(0, 1, (3, 2)), rng.uniform(1.5, 4, 3)
    xi, m = dro.RandomVector.within(dro.Support([0, 0], 10, budget=1)), pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None))
    short = sum(prices[k] * dro.maximum(xi @ mixes[k] - x, 0) for k, x in m.x.items())
    m.cost = dro.DROObjective(expr=sum(m.x.values()) + short)
    x, vertices = cp.Variable(3, nonneg=True), np.array([[0, 5], [10, 5], [5, 0], [5, 10]])
    worst = cp.maximum(*(prices @ cp.pos(mixes @ vertex - x) for vertex in vertices))
    true = cp.Problem(cp.Minimize(cp.sum(x) + worst)).solve("HIGHS")
    result = dro.solve(m, progress=False)
    assert result.status == "gap_reached"
    assert (result.bound, result.objective) == pytest.approx((true, true), rel=1e-4)


@pytest.mark.parametrize("unit", [1, 1e5])
@pytest.mark.parametrize(
    ("norm", "dual", "radius", "is_exact"),
    [(2, 2, 1.5, True), (np.inf, 1, 0.5, True), (np.inf, 1, 1.5, False)],
)
@pytest.mark.filterwarnings("ignore:solve. no closer gap")
def test_worst_laws_prove_a_bound_in_a_box_in_any_norm(norm, dual, radius, is_exact, unit):
    """The true optimum gives each draw its own prices for the box, and the rows share them."""
    days = np.random.default_rng(0).uniform(2, 9, (6, 3))
    xi = dro.RandomVector.wasserstein(
        unit * days, radius * unit, norm, support=dro.Support(0, 10 * unit)
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.cost = dro.DROObjective(expr=m.x + 1.6 * dro.expectation(dro.maximum(sum(xi) - m.x, 0)))
    x, price, tops = cp.Variable(), cp.Variable(), cp.Variable(days.shape, nonneg=True)
    short = cp.pos(days.sum(axis=1) - x + cp.sum(cp.multiply(tops, 10 - days), axis=1))
    goal = cp.Minimize(x + 1.6 * (radius * price + cp.mean(short)))
    true = cp.Problem(goal, [cp.norm(1 - tops, dual, axis=1) <= price]).solve("CLARABEL")
    result = dro.solve(m, progress=False)
    assert 0.999 * true <= result.bound / unit <= true * (1 + 1e-7)
    assert result.objective / unit >= true * (1 - 1e-7)
    assert (result.status == "gap_reached") == is_exact


@pytest.mark.parametrize("seed", range(4))
def test_newsvendors_cost_no_more_than_in_rsome(seed):
    rsome = pytest.importorskip("rsome")
    pytest.importorskip("gurobipy")
    from rsome import dro as their_dro
    from rsome import grb_solver

    rng, mean, covariance, low, high = drawn(seed)
    mixes, prices, variances = rng.uniform(0, 1, (2, 3)), rng.uniform(2, 6, 2), np.diag(covariance)
    theirs = their_dro.Model()
    z, u, x, y = theirs.rvar(3), theirs.rvar(3), theirs.dvar(2), theirs.dvar(2)
    known = theirs.ambiguity()
    known.suppset(z >= low, z <= high, rsome.square(z - mean) <= u)
    known.exptset(rsome.E(z) == mean, rsome.E(u) <= variances)
    for seen in z, u:
        y.adapt(seen)
    theirs.minsup(x.sum() + rsome.E(prices @ y), known)
    theirs.st(y >= mixes @ z - x, y >= 0)
    theirs.solve(grb_solver, display=False)
    xi, m = dro.RandomVector(mean, covariance, support=dro.Support(low, high)), pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    short = sum(prices[k] * dro.maximum(xi @ mixes[k] - x, 0) for k, x in m.x.items())
    m.cost = dro.DROObjective(expr=sum(m.x.values()) + dro.expectation(short))
    pyo.SolverFactory("highs").solve(m)
    assert m.cost() <= theirs.get() + 1e-4 and m.cost.certify()


def test_a_support_that_is_left_out_is_named_once(caplog):
    xi, m = dro.RandomVector([1, 1], [1, 1], "unimodal", dro.Support(0, 3)), pyo.ConcreteModel()
    m.w = pyo.Var(range(2), bounds=(0, 1))
    with caplog.at_level(logging.WARNING, "pyomo_dro"):
        m.c = dro.DROConstraint(range(3), rule=lambda m, k: dro.cvar(xi @ m.w, 0.9) <= 2 + k)
    assert "the support is left out" in m.c[2].route.caveats
    assert sum("leave the declared support out" in x.message for x in caplog.records) == 1
