"""A worst law lies in its ball, and has the certificate's value. Both are read from its table."""

import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.special import rel_entr

import pyomo_dro as dro

RNG = np.random.default_rng(3)
DRAWS, MASS, RADIUS = RNG.uniform(-1, 1, (14, 3)), RNG.dirichlet(np.full(14, 5)), 0.08
A, B = np.array([1.0, -2.0, 0.5]), np.array([-0.5, 0.3, 1.5])
DIVERGENCES = {
    "kl": lambda p: rel_entr(p, MASS).sum(),
    "chi2": lambda p: ((p - MASS) ** 2 / MASS).sum(),
    "tv": lambda p: abs(p - MASS).sum() / 2,
}
SUPPORTS = {None: None, "box": dro.Support(-1, 1), "budget": dro.Support(-1, 1, budget=2.5)}
BALLS = [(order, norm, x) for order in (1, math.inf) for norm in (1, 2, math.inf) for x in SUPPORTS]
BALLS += [(kind, None, None) for kind in (*DIVERGENCES, "sample")]


def vector(kind, norm, support):
    if kind in DIVERGENCES:
        return dro.RandomVector.divergence(DRAWS, RADIUS, kind, MASS)
    if kind == "sample":
        return dro.RandomVector.wasserstein(DRAWS, 0, weights=MASS)
    return dro.RandomVector.wasserstein(
        DRAWS, RADIUS, norm, MASS, support=SUPPORTS[support], order=kind
    )


def term_of(measure, is_least=False):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.c = dro.DROConstraint(expr=measure >= 0.5 if is_least else measure <= m.x)
    return m.c.certify().terms[0]


def assert_member(law, kind, norm, support):
    weights = np.bincount(law.origins, law.weights, len(MASS))
    lengths = np.linalg.norm(law.points - DRAWS[law.origins], norm, axis=1)
    assert law.weights.min() >= 0
    assert law.weights.sum() == pytest.approx(1, abs=1e-10)
    if kind in DIVERGENCES:
        assert not lengths.any()
        assert DIVERGENCES[kind](weights) <= RADIUS * (1 + 1e-7)
        return
    assert weights == pytest.approx(MASS, abs=1e-11)
    spent = law.weights @ lengths if kind == 1 else lengths.max()
    assert spent <= RADIUS * (kind != "sample") * (1 + 1e-7)
    assert not support or abs(law.points).max() <= 1
    assert support != "budget" or abs(law.points).sum(axis=1).max() <= 2.5 + 1e-9


def cvar_of(values, weights, level):
    return min(t + weights @ (values - t).clip(0) / (1 - level) for t in values)


def worst_in_the_box(norm, level):
    """The primal program, with a weight in the tail and a move for each draw and piece."""
    cp = pytest.importorskip("cvxpy")
    weights, value, spent, rows = cp.Variable((2, len(MASS)), nonneg=True), 0, 0, []
    for k, (slopes, constant) in enumerate([(A, 0), (B, 0.2)]):
        moves, own = cp.Variable(DRAWS.shape), cp.vstack([weights[k]] * 3).T
        points = cp.multiply(own, DRAWS) + moves
        value += cp.sum(points @ slopes) + constant * cp.sum(weights[k])
        spent += cp.sum(cp.norm(moves, norm, axis=1))
        rows += [points <= own, -points <= own]
    rows += [cp.sum(weights, axis=0) <= MASS, cp.sum(weights) == 1 - level, spent <= RADIUS]
    return cp.Problem(cp.Maximize(value / (1 - level)), rows).solve(solver="CLARABEL")


@pytest.mark.parametrize("level", [0, 0.7])
@pytest.mark.parametrize("ball", BALLS, ids=str)
def test_the_law_for_a_maximum_is_in_the_ball_and_has_its_value(ball, level):
    xi = vector(*ball)
    cost = dro.maximum(xi @ A, xi @ B + 0.2) + 3
    term = term_of(dro.cvar(cost, level) if level else dro.expectation(cost))
    law = term.worst_law
    assert_member(law, *ball)
    values = np.maximum(law.points @ A, law.points @ B + 0.2) + 3
    assert law.value == pytest.approx(cvar_of(values, law.weights, level), abs=1e-9)
    assert law.value <= term.value + 1e-7
    if not ball[2] or ball == (1, 1, "box"):
        assert law.value == pytest.approx(term.value, abs=1e-6)
    elif ball[:1] + ball[2:] == (1, "box"):  # the certificate is only safe
        assert law.value == pytest.approx(worst_in_the_box(ball[1], level) + 3, abs=1e-5)
    else:
        assert (
            law.value
            > cvar_of(np.maximum(DRAWS @ A, DRAWS @ B + 0.2) + 3, MASS, level) + RADIUS / 2
        )


@pytest.mark.parametrize("is_joint", [False, True])
@pytest.mark.parametrize("ball", BALLS, ids=str)
def test_the_law_for_a_probability_is_in_the_ball_and_has_its_value(ball, is_joint):
    xi = vector(*ball)
    conditions = [xi @ A <= 1.6, xi @ B <= 1.2][: 1 + is_joint]
    term = term_of(dro.probability(*conditions), is_least=True)
    law = term.worst_law
    assert_member(law, *ball)
    holds = (law.points @ A <= 1.6) & ((law.points @ B <= 1.2) | (not is_joint))
    assert law.value == pytest.approx(law.weights @ holds)
    assert -1e-6 <= law.value - term.value <= (0.15 if ball[2] else 1e-6)


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("ball", [(1, 1, None), (1, 1, "box"), (math.inf, math.inf, None)], ids=str)
def test_a_long_sum_of_maxima_gets_a_member(ball, count):
    xi, kinks = vector(*ball), np.linspace(-0.5, 0.5, count)
    term = term_of(dro.expectation(sum(abs(xi[k] - x) for k in range(3) for x in kinks)))
    law = term.worst_law
    assert_member(law, *ball)
    assert law.value == pytest.approx(law.weights @ abs(law.points[..., None] - kinks).sum((1, 2)))
    if ball[0] == math.inf:  # each part goes to the worse of its two ends
        ends = [abs(DRAWS[..., None] + x - kinks).sum(2) for x in (-RADIUS, RADIUS)]
        assert law.value == pytest.approx(MASS @ np.maximum(*ends).sum(1))
    else:
        assert law.value == pytest.approx(term.value)


def test_no_draw_is_split_or_sent_far_without_need():
    law = term_of(dro.expectation(vector(1, 2, None) @ A)).worst_law
    assert law.points == pytest.approx(DRAWS + RADIUS * A / np.linalg.norm(A))


def test_a_profit_keeps_its_sign():
    xi = vector(1, 2, None)
    term = term_of(dro.expectation(dro.minimum(xi @ A, 0.3)), is_least=True)
    law = term.worst_law
    assert law.value == pytest.approx(term.value)
    assert law.value == pytest.approx(law.weights @ np.minimum(law.points @ A, 0.3))


def test_a_shortage_that_no_law_attains_is_approached():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=5)
    m.c = dro.DROShortageConstraint(x_plus=m.x, terms=[(1, vector(1, 1, None) @ A)], rhs=1)
    law = m.c.certify().terms[0].worst_law
    assert_member(law, 1, 1, None)
    assert law.value == pytest.approx(law.weights @ (law.points @ A - 5).clip(0))
    assert 0.998 < law.value / (2 * RADIUS) < 1


def test_a_negative_weight_moves_draws_into_the_window():
    m, known = pyo.ConcreteModel(), dro.AmbiguitySet.wasserstein([0, 1, 4, 9], 0.5)
    m.x = pyo.Var(bounds=(2, 9), initialize=3)
    m.c = dro.DROIndicatorConstraint(x_minus=2, x_plus=m.x, terms=[(-1, known)], rhs=-0.6)
    law = m.c.certify().terms[0].worst_law
    assert law.value == pytest.approx(0.5)
    assert law.points[law.weights > 1e-9, 0] == pytest.approx([0, 2, 3, 9])


def test_the_table_has_the_users_labels_and_outlives_the_model():
    data = pd.DataFrame({"sun": [1, 7, 2, 5], "wind": [0, 0, 1, 1]}, ["mo", "tu", "we", "th"])
    xi, m = (
        dro.RandomVector.wasserstein(data, 0.25, weights=[0.25, 0, 0.5, 0.25]),
        pyo.ConcreteModel(),
    )
    m.x = pyo.Var(initialize=2)
    m.c = dro.DROConstraint(expr=dro.cvar(m.x * xi["sun"], 0.75) <= 20)
    checked = m.c.certify()
    m.x.value = -1
    assert "worst_law" not in vars(checked.terms[0])
    frame = pickle.loads(pickle.dumps(checked)).terms[0].worst_law.to_frame()
    assert list(frame) == ["sun", "wind", "weight", "moved"]
    assert list(frame.index) == ["mo", "we", "th"]
    assert frame.loc["th"].tolist() == [6, 1, 0.25, True]


def test_a_second_stage_gets_the_worst_weights():
    xi, m = vector("kl", None, None), pyo.ConcreteModel()
    m.x, m.demand = pyo.Var(initialize=0.1), pyo.Param(initialize=0, mutable=True)
    m.bought = pyo.Var(within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(expr=m.x + m.bought >= m.demand)
    m.cost = pyo.Objective(expr=m.x + 3 * m.bought)
    dro.uncertain(m, [(m.demand, xi[0])], later=[m.bought], copies=True)
    dro.solve(m, progress=False)
    checked = next(x for x in m.block_data_objects() if isinstance(x, dro.DROObjective)).certify()
    (term,) = pickle.loads(pickle.dumps(checked)).terms
    law, x = term.worst_law, m.x.value
    assert_member(law, "kl", None, None)
    assert law.value == pytest.approx(term.value)
    assert law.value == pytest.approx(law.weights @ (3 * (DRAWS[:, 0] - x).clip(0)))


def test_there_is_none_without_draws_or_in_an_old_pickle():
    xi = dro.RandomVector([0, 0], [1, 1])
    assert term_of(dro.expectation(abs(xi.sum()))).worst_law is None
    assert term_of(dro.probability(xi.sum() <= 5), is_least=True).worst_law is None
    old = term_of(dro.expectation(vector(1, 1, None) @ A))
    del vars(old)["_find_law"]
    assert pickle.loads(pickle.dumps(old)).worst_law is None
