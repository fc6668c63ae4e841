"""Known laws and weighted scenarios, against SciPy's own functions and brute force."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import MOMENTS, optimum, window_model
from reference import transport_value
from scipy import stats

import pyomo_dro as dro
from pyomo_dro import plot

law_of = dro.AmbiguitySet.from_law
TWO_PEAKS = stats.rv_histogram(([4, 1, 0, 0, 5.0], [0, 1, 2, 5, 6, 7]), density=False)
CONTINUOUS = {
    "normal": stats.norm(100, 8),
    "tiny normal": stats.norm(0.01, 1e-3),
    "gamma": stats.gamma(3, scale=2),
    "steep gamma": stats.gamma(0.5),
    "lognormal": stats.lognorm(1.2),
    "exponential": stats.expon(2, 3),
    "Student": stats.t(3),
    "Cauchy": stats.cauchy(5, 2),
    "Pareto": stats.pareto(1.5),
    "uniform": stats.uniform(2, 5),
    "U-shaped": stats.beta(0.5, 0.6),
    "triangle": stats.triang(0.2, 1, 4),
    "Gumbel": stats.gumbel_l(3),
    "two peaks": TWO_PEAKS(),
}
DISCRETE = {
    "Poisson": stats.poisson(20),
    "large Poisson": stats.poisson(30_000),
    "binomial": stats.binom(12, 0.25, loc=0.1),
    "geometric": stats.geom(0.1),
    "Skellam": stats.skellam(3, 8),
    "Zipf": stats.zipf(2.5),
    "die": stats.randint(1, 7),
    "rare": stats.bernoulli(1e-5),
}
each_continuous = pytest.mark.parametrize("law", CONTINUOUS.values(), ids=CONTINUOUS)
each_discrete = pytest.mark.parametrize("law", DISCRETE.values(), ids=DISCRETE)


def free_model(u, rhs, weight=1, **arguments):
    return window_model([(weight, u)], rhs, (None, None), delta=None, **arguments)


def limit(u, rhs, end, weight=1):
    m = free_model(u, rhs, weight, **{"x_minus" if end == "hi" else "x_plus": None})
    m.length.expr = m.component(end) * weight * (1 if end == "hi" else -1)
    assert optimum(m) is not None and m.c.certify()
    return m.component(end).value, m.c.route


@each_continuous
@pytest.mark.parametrize("level", [0.3, 0.95, 0.9999])
def test_one_end_is_the_quantile_in_one_row(law, level):
    allowed = 1e-6 * (law.ppf(0.75) - law.ppf(0.25))
    for end, right in (("hi", law.ppf(level)), ("lo", law.isf(level))):
        found, route = limit(law_of(law), level, end)
        assert found == pytest.approx(right, abs=allowed)
        assert route.integers == 0 and (route.rows == 1 or allowed < 1e-5)
    assert limit(law_of(law), -level, "hi", -1)[0] == pytest.approx(law.ppf(level), abs=allowed)


@each_discrete
def test_one_end_of_a_discrete_law_is_the_right_atom(law):
    u = law_of(law)
    for level in (0.31, 0.95):
        atom = law.ppf(level)
        assert limit(u, level, "hi")[0] == u.value_at_risk(level) == pytest.approx(atom, abs=1e-12)
        step = law.cdf(atom + 0.5)
        if step < 1:
            assert u.value_at_risk(step) == pytest.approx(atom, abs=1e-12)
            assert u.value_at_risk(step + 1e-9) == pytest.approx(atom + 1, abs=1e-12)
        assert limit(u, law.sf(atom - 0.5), "lo")[0] == pytest.approx(atom, abs=1e-12)


@each_continuous
@pytest.mark.parametrize("level", [0.35, 0.8, 0.95])
def test_two_ends_are_the_shortest_window(law, level):
    before = np.linspace(0, 1 - level, 20_001)
    with np.errstate(all="ignore"):
        shortest = np.nanmin(law.ppf(before + level) - law.ppf(before))
    m = free_model(law_of(law), level)
    assert shortest * (1 - 2e-4) <= optimum(m) <= shortest * 1.001
    assert law.cdf(m.hi.value) - law.cdf(m.lo.value) >= level - 1e-7


@each_discrete
def test_two_ends_of_a_discrete_law_equal_enumeration(law):
    atoms = np.arange(law.ppf(1e-6), law.ppf(0.21) + 0.5)
    atoms = atoms[law.cdf(atoms - 0.5) <= 0.2]
    shortest = (law.ppf(law.cdf(atoms - 0.5) + 0.8) - atoms).min()
    assert optimum(free_model(law_of(law), 0.8)) == pytest.approx(shortest, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("name", ["normal", "gamma", "exponential", "Student", "lognormal"])
@pytest.mark.parametrize("level", [0.8, 0.9, 0.99])
def test_one_peak_adds_no_integer(name, level):
    assert free_model(law_of(CONTINUOUS[name]), level).c.route.integers == 0


@pytest.mark.parametrize("name", ["normal", "gamma", "Gumbel"])
def test_chords_are_tight_for_any_costs(name):
    law, before = CONTINUOUS[name], 0.1 / (1 + np.exp(-np.linspace(-15, 15, 9001)))
    lo, hi = law.ppf([before, before + 0.9]) - law.median()
    m = free_model(law_of(law), 0.9)
    for cost in np.geomspace(0.003, 300, 11):
        m.length.expr = cost * (m.hi - law.median()) - (m.lo - law.median())
        best = (cost * hi - lo).min()
        assert best * (1 - 1e-6) <= optimum(m) <= best * 1.001


def test_known_values():
    normal = law_of(stats.norm())
    assert optimum(free_model(normal, 0.95)) == pytest.approx(3.919928, rel=1e-3)
    m = free_model(normal, 0.95, x_minus=-2.5)
    m.lo.fix(0)
    assert optimum(m) == pytest.approx(1.708300, abs=1e-6)
    assert normal.value_at_risk(1) == np.inf
    assert law_of(stats.uniform(2, 5)).value_at_risk(1) == 7


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.gamma(9, scale=0.5), stats.poisson(4)])
def test_a_law_beside_a_set_with_a_variable_rhs_is_solved_drawn_and_pickled(law):
    m = window_model([(1, law_of(law)), (-0.3, MOMENTS)], 0, delta=None)
    m.del_component(m.c)
    m.level = pyo.Var(bounds=(0, 1))
    m.c = dro.DROIndicatorConstraint(
        x_minus=m.lo, x_plus=m.hi, terms=[(1, law_of(law)), (-0.3, MOMENTS)], rhs=m.level
    )
    m.length.expr = m.hi - m.lo - 14 * m.level
    m = pickle.loads(pickle.dumps(m))
    result = dro.solve(m, gap=0.1, progress=False)
    assert result.status == "gap_reached" and (checked := m.c.certify())
    inside = law.cdf(m.hi.value + 1e-9) - law.cdf(m.lo.value - 1e-9)
    assert checked.terms[0].probability == pytest.approx(inside, abs=1e-8)
    assert checked.terms[0].distribution.mean == pytest.approx(law.mean())
    assert checked.terms[0].ambiguity == law_of(law)
    assert plot.window(m.c).has_data() and plot.envelope(law_of(law)).has_data()


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="this SciPy has no such objects")
def test_scipys_newer_objects():
    mixture = stats.Mixture([stats.Normal(), stats.Normal(mu=8, sigma=0.5)], weights=[0.6, 0.4])
    for law in (stats.Normal(mu=3, sigma=2), stats.Binomial(n=10, p=0.3), mixture):
        u = pickle.loads(pickle.dumps(law_of(law)))
        assert u.value_at_risk(0.9) == pytest.approx(law.icdf(0.9), abs=1e-6)
    m = free_model(law_of(mixture), 0.3)
    assert optimum(m) == pytest.approx(stats.norm.ppf(0.875), rel=1e-3) and m.c.route.integers


def test_listed_values_and_histograms_need_no_freezing():
    listed = stats.rv_discrete(values=([1.5, 2, 9], [0.1, 0.7, 0.2]))
    assert law_of(listed).value_at_risk(0.8) == law_of(listed(loc=1)).value_at_risk(0.8) - 1 == 2
    assert law_of(TWO_PEAKS).value_at_risk(0.5) == pytest.approx(2)
    assert law_of(stats.norm(loc=1, scale=2)) == law_of(stats.norm(1, 2.0))


@pytest.mark.parametrize(
    "law, message",
    [
        (stats.norm, "not frozen"),
        (stats.poisson, "not frozen"),
        (stats.multivariate_normal([0, 0]), "RandomVector"),
        (stats.norm([0, 1], 1), "array of laws"),
        (stats.norm(0, -1), "NaN"),
        (stats.norm(np.nan, 1), "NaN"),
        (stats.gamma(-1), "NaN"),
        ([1, 2, 3], "no law of scipy"),
    ],
)
def test_bad_laws(law, message):
    with pytest.raises(dro.InputError, match=message):
        law_of(law)


@pytest.mark.parametrize("seed", range(12))
def test_weights_equal_repeated_draws_and_the_transport_lp(seed):
    rng = np.random.default_rng(seed)
    values, counts = rng.normal(5, 2, 7).round(), rng.integers(0, 4, 7) + np.eye(7, dtype=int)[0]
    radius, support = rng.choice([0, 0.05, 0.4]), (-5, 15)
    u = dro.AmbiguitySet.wasserstein(values, radius, support, counts / counts.sum())
    draws = np.repeat(values, counts)
    for lo, hi in np.sort(rng.uniform(1, 9, (4, 2)).round(seed % 2)):
        right = [s * transport_value(draws, radius, support, s, lo, hi) for s in (1, -1)]
        assert u.probability_bounds(lo, hi) == pytest.approx(right, abs=1e-6)
    m = free_model(u, 0.7)
    assert optimum(m) is not None
    (term,) = m.c.certify().terms
    law = term.distribution
    inside = (m.lo.value - 1e-9 * (not radius) <= law.left) & (law.left <= m.hi.value)
    assert law.mass.sum() == pytest.approx(1)
    assert law.mass[inside].sum() == pytest.approx(term.probability, abs=1e-6)


def test_weights_follow_labels_and_may_be_rounded():
    data, weights = (
        pd.Series({"low": 1, "mid": 2, "high": 9}),
        {"high": 0.2, "mid": 0.7, "low": 0.1},
    )
    for given in (weights, pd.Series(weights)):
        assert dro.AmbiguitySet.wasserstein(data, 0, weights=given).value_at_risk(0.8) == 2
    thirds = dro.AmbiguitySet.wasserstein([1, 2, 3, 1e60], 0, (0, 5), [0.33, 0.33, 0.33, 0])
    assert thirds == dro.AmbiguitySet.wasserstein([1, 2, 3], 0, (0, 5))


@pytest.mark.parametrize(
    "weights, message",
    [
        ([0.5, 0.6, -0.1], "negative"),
        ([0.5, 0.5], "must be 3"),
        ([1, 2, 3], "divide"),
        ([0.5, np.nan, 0.5], "not finite"),
        (pd.Series([0.2, 0.3, 0.5], list("abd")), r"lack \['c'\] and add \['d'\]"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(dro.InputError, match=message):
        dro.AmbiguitySet.wasserstein(pd.Series([1, 2, 3], list("abc")), 0, weights=weights)


class Life(stats.rv_continuous):
    def __init__(self, hours, **rest):
        super().__init__(**{"a": 0, **rest})
        self.hours = hours

    def _cdf(self, x):
        return -np.expm1(-x / self.hours)


def test_a_users_own_law_keeps_what_it_was_made_with():
    law = Life(hours=500)
    u = law_of(law)
    law.hours = 1
    assert u.value_at_risk(0.9) == pytest.approx(500 * np.log(10))
    assert u.expected_shortage(500) == pytest.approx(500 / np.e, rel=1e-6)
    assert law_of(law).value_at_risk(0.9) == pytest.approx(np.log(10))


@pytest.mark.parametrize(
    "law",
    [stats.poisson(5), stats.geom(0.5), stats.binom(200, 0.1), stats.beta(2, 60), stats.expon()],
    ids=lambda law: law.dist.name,
)
def test_only_the_supports_end_is_certain(law):
    assert law_of(law).value_at_risk(1) == pytest.approx(law.support()[1], abs=1e-6)
    assert law_of(law).value_at_risk(1 - 1e-9) == pytest.approx(law.isf(1e-9), rel=1e-3)


def test_a_lower_tail_that_rounds_to_nothing_is_not_empty():
    assert limit(law_of(stats.poisson(200)), 1, "lo")[0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("shape", [1e-2, 1e-3, 3e-4])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_shortage_of_a_law_that_crowds_at_one_point(shape, scale):
    u = law_of(stats.gamma(shape, scale=scale))
    for x in (0, 0.5):
        right = scale * (shape * stats.gamma.sf(x, shape + 1) - x * stats.gamma.sf(x, shape))
        assert right * (1 - 1e-9) <= u.expected_shortage(x * scale) <= right * (1 + 1e-4)


@pytest.mark.parametrize("radius", [1e-17, 1e-40, 1e-300])
@pytest.mark.parametrize("draws", [[5.0] * 3, [5.0, 5 + 1e-15, 5 + 2e-15], [0, 1e-17, 2e-17, 5]])
def test_a_radius_that_rounding_hides_moves_nothing_far(draws, radius):
    u = dro.AmbiguitySet.wasserstein(draws, radius)
    assert u.probability_bounds(-1, 6) == u.probability_bounds(None, 6) == pytest.approx((1, 1))
    assert u.probability_bounds(6, 7) == pytest.approx((0, 0), abs=1e-9)
    assert u.value_at_risk(0.9) == pytest.approx(5)
    assert u.expected_shortage(4) == pytest.approx(np.mean(np.array(draws) > 4))
