"""Open supports, one peak and Wasserstein balls: known values, and adversaries of their own."""

import io
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import constrain, each_formulation, ends, optimum, window_model
from matplotlib.figure import Figure
from pyomo.gdp import Disjunct, Disjunction
from reference import Spec, real_value, transport_value, unimodal_value

import pyomo_dro as dro
from pyomo_dro import AmbiguitySet, plot

LINE = (None, None)
ONE_TO_100 = np.arange(1, 101)


def block_value_at_risk(u, p, formulation=None):
    m = ends(LINE)
    m.length.expr = m.hi
    return optimum(constrain(m, [(1, u)], p, x_minus=None, delta=None, formulation=formulation))


KNOWN = {
    "Cantelli": (AmbiguitySet(LINE, 0, 1), 0.95, math.sqrt(19), 3e-4),
    "Cantelli on one side": (AmbiguitySet((0, math.inf), 100, 100), 0.95, 143.58899, 3e-4),
    "Markov": (AmbiguitySet((0, None), 7), 0.999, 7000, 3e-4),
    "Vysochanskij-Petunin": (
        AmbiguitySet(LINE, 0, 1, unimodal=True),
        0.95,
        math.sqrt(71 / 9),
        1e-3,
    ),
    "mode 0": (AmbiguitySet(LINE, 0, 1, mode=0), 0.95, 2.7606, 1e-3),
    "unimodal Markov": (AmbiguitySet((0, None), 1, mode=0), 0.95, 10, 1e-3),
    "Wasserstein at 0.9": (AmbiguitySet.wasserstein(ONE_TO_100, 0.1), 0.9, 95, 1e-9),
    "Wasserstein at 0.95": (AmbiguitySet.wasserstein(ONE_TO_100, 0.1), 0.95, 100, 1e-9),
    "radius 0": (AmbiguitySet.wasserstein(ONE_TO_100, 0), 0.9, 90, 0),
}


@pytest.mark.parametrize("case", KNOWN)
def test_known_values_at_risk(case):
    u, p, truth, accuracy = KNOWN[case]
    for found in (
        u.value_at_risk(p),
        block_value_at_risk(u, p),
        block_value_at_risk(u, p, "frontier"),
    ):
        assert -2e-5 <= found / truth - 1 <= accuracy + 1e-9


@pytest.mark.parametrize("p", [0.85, 0.95, 0.999])
@pytest.mark.parametrize("unimodal", [False, True])
def test_known_shortest_windows(p, unimodal):
    u = AmbiguitySet(LINE, 0, 1, unimodal=unimodal)
    truth = 2 / math.sqrt(1 - p) * (2 / 3 if unimodal else 1)
    m = window_model([(1, u)], p, LINE, delta=None, formulation="frontier")
    for found in (np.ptp(u.shortest_interval(p)), optimum(m)):
        assert -1e-8 <= found / truth - 1 <= (3e-3 if unimodal else 3e-4)
    if p == 0.95:
        result = dro.solve(m, gap=5e-3, progress=False)
        assert result.bound <= truth <= result.objective <= truth * 1.005


@each_formulation
def test_a_level_that_nothing_backs(formulation):
    for u, p in (
        (AmbiguitySet(LINE, 0, 1), 1),
        (AmbiguitySet(LINE, 0), 0.1),
        (AmbiguitySet((0, None)), 0.5),
    ):
        assert u.value_at_risk(p) == math.inf
        assert block_value_at_risk(u, p, formulation) is None
    assert dro.solve(window_model([(1, u)], 0.5, delta=None), progress=False).status == "infeasible"


@pytest.mark.slow
@each_formulation
@pytest.mark.parametrize("delta", [None, 0.5])
@pytest.mark.parametrize("seed", range(4))
def test_no_real_distribution_breaks_a_window_on_an_open_support(formulation, delta, seed):
    rng = np.random.default_rng(seed)
    support = [(0, math.inf), (-math.inf, math.inf), (-math.inf, 12), (0, math.inf)][seed]
    mean, variance = (4, 4 + rng.random() * (seed % 2)), [1, 0.5, 2, None][seed]
    terms = [(1, mean), (-0.1, (9, 9))]
    m = ends((-20, 40))
    sets = [(weight, AmbiguitySet(support, own, variance)) for weight, own in terms]
    assert optimum(constrain(m, sets, 0.45, delta=delta, formulation=formulation)) is not None
    cut = max(support[0], -200), min(support[1], 200)
    window = m.lo.value - 1e-9, m.hi.value + 1e-9
    worth = [
        abs(a) * real_value(Spec(cut, own, variance), np.sign(a), *window, 2000) for a, own in terms
    ]
    assert sum(worth) >= 0.45 - 1e-6


def random_set(seed):
    """A set without dual rows, and its worst case by the reference."""
    rng = np.random.default_rng(seed)
    if seed % 2:
        data, radius = np.round(rng.uniform(1, 7, 15), 1), rng.choice([0, 0.02, 0.3])
        support = [(0, 8), (data.min(), math.inf), (-math.inf, math.inf)][seed % 3]
        u = AmbiguitySet.wasserstein(data, radius, support)
        return rng, u, lambda *window: transport_value(data, radius, support, *window), 1e-7
    mean = (centre := rng.uniform(2.5, 5), centre + rng.random() * (seed % 3 == 0))
    mean, variance = (
        (None, None) if seed % 10 == 8 else (mean, rng.uniform(0.5, 2) if seed % 5 else None)
    )
    mode = [None, (centre - 0.5,) * 2, (centre - 1, centre + 0.3)][seed % 3]
    u = AmbiguitySet((0, 8), mean, variance, unimodal=True, mode=mode)
    return (
        rng,
        u,
        lambda *window: unimodal_value((0, 8), mean, variance, mode or (0, 8), *window),
        0.02,
    )


@pytest.mark.parametrize("seed", range(30))
def test_bounds_enclose_real_distributions_closely(seed):
    rng, u, real, closeness = random_set(seed)
    lo, hi = np.sort(np.round(rng.uniform(-1, 9, 2), 1)) + np.array([0, 0.1])
    low, high = u.probability_bounds(lo, hi)
    assert low - 1e-5 <= real(1, lo, hi) <= low + closeness
    assert high + 1e-5 >= -real(-1, lo, hi) >= high - closeness
    m = window_model([(1, u), (-1, u)], -1, (-2, 12), delta=None)
    m.lo.value, m.hi.value = lo, hi
    for term in m.c.certify().terms:
        law = term.distribution
        overlap = np.clip([law.left, law.right], lo, hi)
        is_atom = law.left == law.right
        share = np.where(
            is_atom,
            overlap[0] == law.left,
            np.ptp(overlap, axis=0) / (law.right - law.left + is_atom),
        )
        assert law.mass.sum() == pytest.approx(1)
        assert law.mass @ share == pytest.approx(term.probability, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["two ends", "negative", "variable rhs", "in a Disjunct"])
def test_no_real_distribution_breaks_a_window(seed, kind):
    rng, u, real, _ = random_set(seed)
    m, sign, p = ends((-2, 12)), -1 if kind == "negative" else 1, rng.uniform(0.5, 0.8)
    arguments = {
        "x_minus": m.lo,
        "x_plus": m.hi,
        "terms": [(sign, u)],
        "rhs": p if sign > 0 else -0.5,
    }
    m.length.expr *= sign
    owner = m
    if kind == "negative":
        arguments["x_minus"], m.length.expr = None, -m.hi
    elif kind == "variable rhs":
        m.p = pyo.Var(bounds=(0.1, 1))
        arguments.update(x_minus=None, rhs=m.p)
        m.length.expr = 2 + 0.15 * m.hi - m.p
    elif kind == "in a Disjunct":
        m.on, m.off = Disjunct(), Disjunct()
        m.off.never = pyo.Constraint(expr=m.hi - m.lo >= 20)
        m.choice, owner = Disjunction(expr=[m.on, m.off]), m.on
    owner.c = dro.DROIndicatorConstraint(**arguments)
    assert owner.c.formulation == "frontier"
    copy = pickle.loads(pickle.dumps(m))
    if owner is not m:
        pyo.TransformationFactory("gdp.hull").apply_to(m)
    found, checked = optimum(m), owner.c.certify()
    assert checked.holds
    margin = sign * 1e-8
    assert (
        real(sign, max(checked.x_minus - margin, -9), checked.x_plus + margin) >= checked.rhs - 1e-5
    )
    result = dro.solve(copy, gap=0.02, time_limit=120, progress=False)
    assert result.bound - 1e-6 <= found <= result.objective + 0.02


def test_a_ball_of_a_million_points_makes_no_larger_model():
    data = np.random.default_rng(0).normal(size=1_000_000)
    small, large = (
        window_model([(1, AmbiguitySet.wasserstein(draws, 0.01))], 0.9, LINE, delta=None)
        for draws in (data[:1000], data)
    )
    assert large.nvariables() <= 2 * small.nvariables()
    assert optimum(large) == pytest.approx(optimum(small), rel=0.05)
    assert large.c.certify().holds
    assert AmbiguitySet.wasserstein(ONE_TO_100, 0.1).probability_bounds(10, 90)[0] == pytest.approx(
        0.736667
    )


@pytest.mark.parametrize("formulation", ["tight", "paper"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_set_without_dual_rows_says_so(formulation, seed):
    with pytest.raises(dro.InputError, match=r"needs dual rows, and terms\[0\].*'frontier'"):
        window_model([(1, random_set(seed)[1])], formulation=formulation)


@pytest.mark.parametrize("case", KNOWN)
def test_each_kind_is_drawn_and_pickled(case):
    u, p, *_ = KNOWN[case]
    copy = pickle.loads(pickle.dumps(u))
    assert (copy, repr(copy)) == (u, repr(u))
    m = window_model([(1, copy)], p, LINE, delta=None, formulation="frontier")
    optimum(m)
    figure = Figure()
    for draw, subject, ax in zip(
        (plot.envelope, plot.window, plot.region), (u, m.c, m.c), figure.subplots(3), strict=True
    ):
        assert np.isfinite(draw(subject, ax).get_xlim()).all()
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], 1), "is empty"),
        (([1], -1), "radius=-1"),
        (([1, 5], 1, (0, 2)), r"data\[1\]=5.0 lies outside"),
    ],
)
def test_bad_balls(arguments, message):
    with pytest.raises(dro.InputError, match=f"wasserstein: .*{message}"):
        AmbiguitySet.wasserstein(*arguments)


@pytest.mark.parametrize("far", [-1e3, -1e16, -3.4e38])
@pytest.mark.parametrize("mirror", [1, -1])
def test_a_far_draw_spoils_no_digit_of_a_ball(far, mirror):
    draws = np.random.default_rng(0).normal(100, 8, 200)
    u = dro.AmbiguitySet.wasserstein(mirror * np.r_[draws, far], 0.05)
    window = sorted([-mirror * np.inf, mirror * 112.4])
    near = mirror * np.r_[draws, -1e3]
    expected = transport_value(near, 0.05, (-np.inf, np.inf), 1, *window)
    assert u.probability_bounds(*window)[0] == pytest.approx(expected, abs=1e-7)
    assert mirror < 0 or u.value_at_risk(0.9) == pytest.approx(112.396, abs=1e-3)
