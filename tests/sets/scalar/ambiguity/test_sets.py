"""Envelopes, pieces of the mean, confidence sets, samples and quantiles."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500
from helpers import FLAT, each_formulation, optimum, to_set, window_model
from reference import Spec, random_spec, real_value
from scipy import integrate, optimize, stats

import pyomo_dro as dro
from pyomo_dro import AmbiguitySet, Envelope

ENVELOPES = {
    "constant": (Envelope.constant(0.3), lambda t: 0.3),
    "steps": (Envelope.steps([-1, 2, 7], [0.1, 0.4]), lambda t: 0.1 if t < 2 else 0.4 * (t < 7)),
    "tabulated": (Envelope.tabulated([0, 4, 10], [0, 0.6, 0]), lambda t: min(0.15 * t, 1 - t / 10)),
    "normal": (
        Envelope.shifted(stats.norm(0, 0.8), (3, 5)),
        lambda t: stats.norm.pdf(t - np.clip(t, 3, 5), 0, 0.8),
    ),
    "skewed": (
        Envelope.shifted(stats.gamma(3, scale=0.5), (1, 4)),
        lambda t: stats.gamma.pdf(t - np.clip(t - 1, 1, 4), 3, scale=0.5),
    ),
    "with a jump": (
        Envelope.shifted(stats.expon(scale=2), (2, 4)),
        lambda t: 0 if t < 2 else 0.5 * math.exp(-max(t - 4, 0) / 2),
    ),
}


@pytest.mark.parametrize("kind", ENVELOPES)
def test_built_in_envelopes_are_integrated_exactly(kind):
    envelope, height = ENVELOPES[kind]
    mass = integrate.quad(height, 1.3, 3.1, points=[2, 3])[0]
    assert AmbiguitySet((0, 10), envelope=envelope).probability_bounds(1.3, 3.1)[
        1
    ] == pytest.approx(mass)
    t = [0.7, 2.5, 4.4, 6.1]
    assert envelope(t) == pytest.approx([height(x) for x in t])


@pytest.mark.parametrize("kind", ["tabulated", "normal", "skewed"])
def test_moments_under_a_curved_envelope_agree_with_fine_steps(kind):
    envelope, height = ENVELOPES[kind]
    edges = np.linspace(0, 10, 2001)
    steps = Envelope.steps(edges, [height(t) for t in (edges[1:] + edges[:-1]) / 2])
    exact, stepped = (AmbiguitySet((0, 10), 4.2, 1.1, e) for e in (envelope, steps))
    assert exact.probability_bounds(2.5, 5.5) == pytest.approx(
        stepped.probability_bounds(2.5, 5.5), abs=1e-5
    )


@pytest.mark.parametrize(
    "function", [lambda t: 0.3 + 0.2 * np.sin(t), lambda t: 0.3 + 0.2 * math.sin(t)]
)
def test_a_callable_is_bounded_from_above(function):
    mass = 0.6 + 0.2 * (math.cos(1) - math.cos(3))
    assert (
        mass <= AmbiguitySet((0, 10), envelope=function).probability_bounds(1, 3)[1] <= mass + 1e-3
    )


def test_a_slope_limit_covers_a_spike_between_samples():
    def spiky(t):
        return 0.2 + np.maximum(1 - 10 * abs(t - 5.2), 0)

    blind = AmbiguitySet((0, 10), envelope=Envelope.function(spiky, samples=10))
    warned = AmbiguitySet((0, 10), envelope=Envelope.function(spiky, samples=10, lipschitz=10))
    assert blind.probability_bounds(5.1, 5.3)[1] < 0.14 <= warned.probability_bounds(5.1, 5.3)[1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Envelope.steps([0, 1, 2], [1]), "has 1 values; give 2"),
        (lambda: Envelope.steps([0, 2, 1], [1, 1]), r"edges\[2\]=1.0 is not above"),
        (lambda: Envelope.tabulated([0, 1], [1, -1]), r"heights\[1\]=-1.0 is negative"),
        (lambda: Envelope.tabulated([0, 1], [1, np.nan]), r"heights\[1\]=nan is not finite"),
        (lambda: Envelope.shifted(stats.poisson(3), (0, 1)), "frozen continuous"),
        (lambda: Envelope.shifted(stats.gamma, (0, 1)), "frozen continuous"),
        (lambda: Envelope.shifted(stats.norm(0, -1), (0, 1)), "has no density"),
        (lambda: Envelope.shifted(stats.dweibull(3), (0, 1)), "more than one peak"),
        (lambda: Envelope.shifted(stats.gamma(0.5), (0, 1)), "unbounded density"),
        (lambda: Envelope(0.5), "Envelope.constant"),
        (lambda: AmbiguitySet((0, 1), envelope=stats.norm()), "Envelope.shifted"),
        (lambda: FLAT.probability_bounds(3, 2), "lo=3 lies after hi=2"),
        (lambda: FLAT.value_at_risk(95), "alpha=95 must be a fraction"),
        (lambda: FLAT.shortest_interval(0), "probability=0 must be a fraction"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(dro.InputError, match=message):
        make()


def test_a_vast_support_loses_no_digits():
    near, *vast = (AmbiguitySet((-end, end), 0, 1, 0.6) for end in (30, 1e6, 1e15, math.inf))
    for u in vast:
        assert u.probability_bounds(-2, 2.5) == pytest.approx(near.probability_bounds(-2, 2.5))


def test_a_set_with_one_member_is_not_empty():
    uniform = AmbiguitySet((0.1, 0.4), 0.25, 0.3**2 / 12, 1 / 0.3)
    assert uniform.probability_bounds(0.2, 0.3) == pytest.approx((1 / 3, 1 / 3), abs=1e-6)


def test_two_confidence_sets_can_share_an_atom():
    u = AmbiguitySet((0, 3), confidence_sets=[(1, 2, 0.8, 1), (2, math.inf, 0.8, None)])
    assert u.probability_bounds(2, 2) == pytest.approx((0.6, 1))


def test_pieces_of_the_mean_approach_the_exact_variance_limit():
    whole, cut = (AmbiguitySet((0, 10), (2, 5), 0.04, mean_pieces=n) for n in (1, 30))
    assert 5.6 <= cut.value_at_risk(0.9) <= 5.68 < whole.value_at_risk(0.9)


@each_formulation
def test_pieces_work_in_the_block(formulation):
    u = AmbiguitySet((1, 7), (2, 5), 0.04, mean_pieces=30)
    m = window_model([(1, u)], 0.9, x_minus=None, delta=0.04, formulation=formulation)
    m.length.expr = m.hi
    assert 5.6 - 1e-6 <= optimum(m) <= (5.68 if formulation != "paper" else 5.72) + 1e-6


@pytest.mark.parametrize(("mean", "sigma"), [(0, 1), (1.7e9, 30), (4e-6, 1e-7)])
@pytest.mark.parametrize("p", [0.3, 0.9, 0.999])
def test_quantiles_choose_their_own_precision(mean, sigma, p):
    u = AmbiguitySet((mean - 5000 * sigma, mean + 5000 * sigma), mean, sigma**2)
    assert -1e-8 <= (u.value_at_risk(p) - mean) / sigma - math.sqrt(p / (1 - p)) <= 1e-3
    lo, hi = u.shortest_interval(p)
    assert -1e-8 <= (hi - lo) / sigma - 2 / math.sqrt(1 - p) <= 1e-3


@pytest.mark.slow
def test_the_shortest_interval_is_within_a_thousandth_of_a_proven_bound():
    u = AmbiguitySet((0, 10), (4, 4.5), 1, 0.6)
    proven = dro.solve(window_model([(1, u)], 0.8), gap=1e-4, progress=False)
    assert proven.bound <= np.ptp(u.shortest_interval(0.8)) <= proven.objective + 1e-3


def test_quantiles_of_simple_sets():
    assert FLAT.value_at_risk(0.9) == pytest.approx(9.5, abs=1e-3)
    assert np.ptp(FLAT.shortest_interval(0.9)) == pytest.approx(9.5, abs=2e-3)
    assert AmbiguitySet((2, 3)).value_at_risk(0.1) == 3
    assert AmbiguitySet((0, 9), 4, 0).shortest_interval(1) == (4, 4)


@pytest.mark.parametrize("seed", range(10))
def test_quantiles_are_safe_and_sharp_on_random_sets(seed):
    spec = random_spec(np.random.default_rng(seed))
    risk = to_set(spec).value_at_risk(0.7)
    assert real_value(spec, 1, -1, risk - 0.02) < 0.7 <= real_value(spec, 1, -1, risk) + 1e-7
    lo, hi = to_set(spec).shortest_interval(0.7)
    assert real_value(spec, 1, lo + 0.01, hi - 0.01) < 0.7 <= real_value(spec, 1, lo, hi) + 1e-7


def test_samples_give_narrow_bounds_that_cover_the_truth():
    law, rng = stats.beta(2, 5), np.random.default_rng(0)
    low, high = AmbiguitySet.from_samples(rng.beta(2, 5, 2000), (0, 1)).probability_bounds(
        0.1, 0.45
    )
    assert low <= law.cdf(0.45) - law.cdf(0.1) <= high <= low + 0.15


@pytest.mark.parametrize("law", [stats.beta(2, 5), stats.binom(6, 0.3)], ids=["smooth", "ties"])
def test_a_set_from_samples_holds_the_law_as_often_as_promised(law):
    rng, covered = np.random.default_rng(1), 0
    for _ in range(400):
        u = AmbiguitySet.from_samples(law.rvs(200, random_state=rng), (0, 6), confidence=0.8)
        lo, hi, p_min, p_max = np.transpose(u.confidence_sets)
        true = law.cdf(hi) - law.cdf(lo - 1e-12)
        covered += all((p_min <= true) & (true <= p_max))
    assert covered >= 0.8 * 400


def test_samples_of_any_kind_and_size():
    data = np.random.default_rng(2).beta(2, 5, 1_000_000)
    first, small = data[0], data[:2000]
    same = {AmbiguitySet.from_samples(d, (0, 1)) for d in (small, list(small), pd.Series(small))}
    assert len(same) == 1
    large = AmbiguitySet.from_samples(data, (0, 1))
    assert data[0] == first
    sizes = [window_model([(1, u)], delta=0.02).nvariables() for u in (same.pop(), large)]
    assert sizes[1] <= 1.05 * sizes[0]
    assert 0 <= large.value_at_risk(0.9) - stats.beta.ppf(0.9, 2, 5) <= 0.015
    assert AmbiguitySet.from_samples([0.5] * 100, (0, 1)).probability_bounds(0.5, 0.5)[0] > 0.7
    assert AmbiguitySet.from_samples([0.5], (0, 1)).probability_bounds(0.2, 0.8) == (0, 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "is empty"),
        ([0.1, np.nan], r"data\[1\]=nan"),
        (pd.Series([0.1, None], dtype="Float64"), "data"),
        ([0.1, 0.2, 1.5], r"data\[2\]=1.5 lies outside support"),
        ([[0.1, 0.2]], "flat sequence"),
        (["a"], "numbers only"),
    ],
)
def test_bad_samples(data, message):
    with pytest.raises(dro.InputError, match=f"from_samples: .*{message}"):
        AmbiguitySet.from_samples(data, (0, 1))


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.mean([0.2 + 0.1 * t, 0.4]),
        lambda t: np.max(0.3 + 0.05 * t),
        lambda t: 0.3 + 0.05 * t + 0.1 * (t - np.min(t)),  # keeps the shape, and still is not it
    ],
)
def test_a_function_for_one_number_is_read_one_number_at_a_time(function):
    u = AmbiguitySet((0, 10), envelope=Envelope.function(function, samples=1000))
    assert u.envelope([1, 9]) == pytest.approx([0.35, 0.75], abs=1e-3)


def test_a_function_is_read_where_the_mass_is_however_wide_the_support():
    near, vast = (
        AmbiguitySet((-end, end), 0, 1.5, lambda t: 1.3 * stats.norm.pdf(t)) for end in (12, 1e15)
    )
    assert vast.probability_bounds(-1, 2) == pytest.approx(near.probability_bounds(-1, 2), abs=1e-3)


@pytest.mark.parametrize("counts", [[3, 0, 1], [300, 200, 0, 199], [*range(999, 0, -2), 0, 1]])
def test_a_law_with_an_empty_bin_has_two_peaks(counts):
    law = stats.rv_histogram((counts, np.arange(len(counts) + 1.0)), density=False)()
    with pytest.raises(dro.InputError, match="more than one peak"):
        Envelope.shifted(law, (4, 6))


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="SciPy's newer laws came in 1.15")
def test_scipys_newer_laws():
    new, old = (
        AmbiguitySet((0, 10), 4, 1, Envelope.shifted(law, (3, 5)))
        for law in (stats.Normal(mu=0, sigma=0.8), stats.norm(0, 0.8))
    )
    assert new.probability_bounds(2, 5) == pytest.approx(old.probability_bounds(2, 5))


@pytest.mark.parametrize(
    ("law", "end", "variance"), [(stats.cauchy(0, 0.5), 500, 60), (stats.t(2), 200, 6)]
)
def test_a_heavy_tail_does_not_break_the_bound(law, end, variance):
    envelope, window = Envelope.shifted(law, (0, 1)), (-end / 25, end / 25)
    edges = np.unique(np.clip([*np.sinh(np.linspace(-7, 7, 4000)), *window, 0, 1], -end, end))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    t = edges[:-1] + np.diff(edges) * (1 + nodes[:, None]) / 2
    mass = envelope(t) * weights[:, None] * np.diff(edges) / 2
    cap, first, second = (np.sum(mass * t**k, axis=0) for k in range(3))
    inside = (window[0] <= edges[:-1]) & (edges[1:] <= window[1])
    rows = [second / cap], [variance], [cap / cap, first / cap], [1, 0]
    exact = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    real = optimize.linprog(inside, *rows, np.c_[0 * cap, cap], options=exact).fun
    low = AmbiguitySet((-end, end), 0, variance, envelope).probability_bounds(*window)[0]
    assert real - 1e-6 <= low <= real + 1e-9


def test_samples_are_tight_in_the_tails_of_real_losses():
    losses = -100 * sp500.load()["Adj Close"].pct_change().dropna()
    for support in ((-100, 100), None):
        all_days, recent = (AmbiguitySet.from_samples(x, support) for x in (losses, losses[-1000:]))
        assert losses.quantile(0.99) < all_days.value_at_risk(0.99) <= 4.5
        assert losses[-1000:].quantile(0.95) < recent.value_at_risk(0.95) <= 2.2


@pytest.mark.parametrize("two_ends", [False, True])
def test_a_sample_that_is_too_small_says_how_many_draws_it_takes(two_ends):
    def ask(size):
        u = AmbiguitySet.from_samples(np.arange(size))
        return np.ptp(u.shortest_interval(0.99)) if two_ends else u.value_at_risk(0.99)

    with pytest.warns(UserWarning, match=r"100 draws cannot back .* at least [\d,]+ draws") as said:
        assert ask(100) == math.inf
    needed = int(re.search(r"at least ([\d,]+)", str(said[0].message))[1].replace(",", ""))
    assert (ask(needed - 1), ask(needed) < math.inf) == (math.inf, True)
    u, given = (
        AmbiguitySet.from_samples(np.arange(100), (-5, 500)),
        {} if two_ends else {"x_minus": None},
    )
    with pytest.warns(
        UserWarning, match=f"DROIndicatorConstraint 'c': .* at least {needed:,} draws"
    ):
        window_model([(2, u)], 1.98, delta=None, **given)


def test_any_number_of_limits_on_tails_needs_no_lp():
    x = np.linspace(-4, 4, 10_000)
    limits = [
        (None, t, max(p - 0.01, 0), min(p + 0.01, 1))
        for t, p in zip(x, stats.norm.cdf(x), strict=True)
    ]
    u = AmbiguitySet((-9, 9), confidence_sets=limits)
    assert u.value_at_risk(0.9) == pytest.approx(stats.norm.ppf(0.91), abs=1e-3)


@pytest.mark.parametrize("seed", range(25))
def test_the_closed_form_for_tails_agrees_with_the_lp(seed):
    rng = np.random.default_rng(seed)
    limits = []
    for t in rng.integers(0, 7, 5).tolist():
        is_left, room = rng.random() < 0.5, rng.uniform(0, 0.2, 2)
        p = (t + 1) / 7 if is_left else (7 - t) / 7
        limits.append((*((-1, t) if is_left else (t, 9)), max(p - room[0], 0), min(p + room[1], 1)))
    spec = Spec((0, 6), limits=tuple(limits))
    for lo, hi in np.sort(rng.integers(-2, 15, (6, 2))) / 2:
        real = real_value(spec, 1, lo, hi, 12), -real_value(spec, -1, lo, hi, 12)
        assert to_set(spec).probability_bounds(lo, hi) == pytest.approx(real, abs=1e-9)
