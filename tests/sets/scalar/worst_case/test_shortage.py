"""The greatest expected shortage of each family, against closed forms and primal LPs."""

import math

import numpy as np
import pytest
from helpers import to_set
from reference import (
    Spec,
    random_spec,
    real_shortage,
    transport_shortage,
    unimodal_shortage,
)
from scipy import integrate, stats

import pyomo_dro as dro
from pyomo_dro.sets.scalar.ambiguity.sets import family_in, term_of
from pyomo_dro.sets.scalar.region import shortage_chords

Set = dro.AmbiguitySet
STANDARD, ONE_PEAK = Set(mean=0, variance=1), Set(mean=0, variance=1, unimodal=True)


def bounds(ambiguity, side, x):
    return family_in(ambiguity).shortage(side, np.array([side * x], dtype=float), 1e-7)[:, 0]


@pytest.mark.parametrize(
    ("ambiguity", "x", "true"),
    [
        *zip([STANDARD] * 3, range(3), [0.5, 0.207107, 0.118034], strict=True),
        *zip([ONE_PEAK] * 3, range(3), [0.444444, 0.184095, 0.104919], strict=True),
        (Set((0, None), 100, 6400), 40, 75.6098),
        (Set((0, 130), 100, 400), 120, 3.07692),
        (Set.from_law(stats.poisson(20)), 24, 0.487601),
        (Set((0, None), mean=3), 1e6, 3),
        (Set((0, None), mean=3, unimodal=True), 50, 3),
        (Set((None, 5), mean=3), 1, 4),
        (Set((2, 5)), 1, 4),
        (Set((2, 5), mode=3), 3, 1),
        (Set(mean=4, variance=0), 1, 3),
        (Set(mean=1e9, variance=1), 1e9, 0.5),
        (Set(confidence_sets=[(0, 10, 1, 1), (0, 4, 0.5, 1)]), 2, 5),
        (Set(mean=3, confidence_sets=[(None, 0, 0, 0), (0, 4, 0.5, 1)]), 20, 3),
        (Set(envelope=dro.Envelope.steps([0, 10], [0.2])), 6, 1.6),
        (Set.wasserstein([1, 3], 0.5), 2, 1),
    ],
)
def test_known_values(ambiguity, x, true):
    assert ambiguity.expected_shortage(x) == pytest.approx(true, rel=5e-6)


@pytest.mark.parametrize("seed", range(40))
def test_moments_envelopes_and_confidence_sets_against_the_primal_lp(seed):
    spec = random_spec(rng := np.random.default_rng(seed))
    for side in (-1, 1):
        x = rng.uniform(spec.support[0] - 0.3, spec.support[1] + 0.3)
        real, (lower, upper) = real_shortage(spec, side, x), bounds(to_set(spec), side, x)
        assert real - 1e-7 <= upper <= real + 3e-4
        assert upper - 1e-5 <= lower <= upper


@pytest.mark.parametrize("seed", range(12))
def test_one_peak_against_the_worst_histogram(seed):
    rng, support, side = np.random.default_rng(seed), (0, 10), (-1) ** seed
    middle = rng.uniform(3, 7)
    mean = middle - 0.3 * (seed % 3 == 0), middle + 0.3 * (seed % 3 == 0)
    variance = None if seed % 5 == 4 else rng.uniform(1.5, 5)
    modes = [support, (middle + 0.4,) * 2, (middle - 1, middle), support][seed % 4]
    x = rng.uniform(2, 8)
    real = unimodal_shortage(support, mean, variance, modes, side, x)
    lower, upper = bounds(Set(support, mean, variance, mode=modes), side, x)
    assert real - 1e-6 <= upper <= real * 1.04 + 1e-3  # a histogram has no atom
    assert upper - 1e-5 <= lower <= upper


@pytest.mark.parametrize("x", [-2, 0, 0.5, 3])
def test_the_search_over_modes_finds_the_formula_of_one_peak(x):
    wide = Set(mean=(-1e-7, 1e-7), variance=1, unimodal=True)
    assert wide.expected_shortage(x) == pytest.approx(ONE_PEAK.expected_shortage(x), abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_a_wasserstein_ball_against_the_transport_lp(seed):
    rng, side = np.random.default_rng(seed), (-1) ** seed
    data, radius, x = rng.uniform(0, 10, 8).round(), rng.choice([0, 0.1, 1, 9]), rng.uniform(-2, 12)
    mass = rng.dirichlet(np.ones(8))
    found = bounds(Set.wasserstein(data, radius, (0, 11), mass), side, x)
    assert found == pytest.approx(
        transport_shortage(data, mass, radius, (0, 11), side, x), abs=1e-9
    )


@pytest.mark.parametrize("side", [-1, 1])
def test_a_sample_against_the_primal_lp(side):
    band = Set.from_samples(np.random.default_rng(0).uniform(1, 9, 30).round(1), (0, 10))
    for x in (0.5, 4, 7.3):
        real = real_shortage(Spec((0, 10), limits=band.confidence_sets), side, x)
        assert bounds(band, side, x) == pytest.approx(real, abs=1e-6)


LAWS = [
    stats.norm(100, 8),
    stats.gamma(0.4, scale=3),
    stats.lognorm(1.2),
    stats.t(2.5),
    stats.pareto(1.5),
    stats.beta(0.5, 0.7),
    stats.triang(0.2),
    stats.dweibull(3),
    stats.binom(12, 0.3, loc=0.5),
    stats.nbinom(2, 0.01),
    stats.skellam(3, 8),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
@pytest.mark.parametrize("side", [-1, 1])
def test_known_laws_against_their_own_integrals(law, side):
    for x in law.ppf([0.02, 0.5, 0.97]) + 0.01:
        if hasattr(law, "pmf"):
            atoms = law.ppf(1e-15) + np.arange(-50, 9000)
            true = law.pmf(atoms) @ np.maximum(side * (atoms - x), 0)
        else:
            below = integrate.quad(law.cdf, law.support()[0], x, limit=500)[0]
            true = below if side < 0 else law.mean() - x + below
        lower, upper = bounds(Set.from_law(law), side, x)
        assert lower - 1e-7 <= true <= upper + 1e-7
        assert upper == pytest.approx(true, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize(
    ("ambiguity", "level", "true"),
    [
        (STANDARD, 0.95, math.sqrt(19)),
        (ONE_PEAK, 0.95, math.sqrt(8 / 9 / 0.05 - 1)),
        (Set.from_law(stats.norm()), 0.95, stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05),
        (Set.from_law(stats.expon()), 0.999, 1 + math.log(1000)),
        (Set.wasserstein(range(10), 0.3), 0.8, 8.5 + 0.3 / 0.2),
        (Set((0, 10), envelope=0.2), 0.5, 8.75),
        (Set((0, 10), mean=2), 0.5, 4),
        (Set((0, 10), mean=2), 1, 10),
    ],
)
def test_conditional_value_at_risk(ambiguity, level, true):
    assert true - 1e-11 <= ambiguity.conditional_value_at_risk(level) <= true * (1 + 1e-6)


@pytest.mark.parametrize(
    ("ambiguity", "words"),
    [
        (Set(mean=1), "upper end, or declare a variance"),
        (Set(mean=1, unimodal=True), "declare a variance"),
        (Set((0, None)), "a mean and a variance"),
        (Set((0, None), mode=3), "a mean and a variance"),
        (Set.from_samples(range(500), (0, None)), "no sample rules out.*Wasserstein"),
        (Set.from_law(stats.cauchy()), "too heavy"),
        (Set.from_law(stats.zipf(1.8)), "too heavy"),
        (Set(envelope=dro.Envelope.shifted(stats.cauchy(), (0, 1))), "upper end"),
    ],
)
def test_an_infinite_answer_says_why(ambiguity, words):
    with pytest.warns(UserWarning, match=words):
        assert ambiguity.expected_shortage(5) == math.inf
    with pytest.warns(UserWarning, match=words):
        assert ambiguity.conditional_value_at_risk(0.9) == math.inf


CURVES = {
    "moments": Set((0, None), (4, 5), 3),
    "envelope": Set(mean=(0, 1), variance=2, envelope=dro.Envelope.shifted(stats.norm(), (-1, 2))),
    "confidence": Set(mean=0, variance=1, confidence_sets=[(-0.5, 0.5, 0.6, 0.9)]),
    "no variance": Set((0, None), mean=3, confidence_sets=[(2, 4, 0.5, 1)]),
    "one peak": Set((0, None), 3, 4, unimodal=True),
    "ball": Set.wasserstein(np.random.default_rng(0).standard_t(2, 300), 0.01),
    "normal": Set.from_law(stats.norm(1e6, 0.01)),
    "poisson": Set.from_law(stats.poisson(4)),
    "point": Set(mean=3, variance=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("side", [-1, 1])
def test_chords_enclose_the_curve(name, side):
    family = family_in(CURVES[name])
    spread = family.spread or 1
    y = side * family.centre + spread * np.sinh(np.random.default_rng(0).uniform(-9, 9, 40))
    lower, upper = 2 * family.shortage(side, y, 1e-5)
    found = []
    for optimistic in (False, True):
        chords = shortage_chords((term_of(2, CURVES[name]),), side, 1e-3, optimistic)
        ray = chords.steepest * np.maximum(chords.y[0] - y, 0)
        found.append(np.interp(y, chords.y, chords.value) + ray)
    noise = 1e-8 * spread + 1e-9 * upper
    assert (found[0] >= lower - noise).all()
    assert (found[1] <= upper + noise).all()
    is_near = np.abs(y - side * family.centre) < 20 * spread
    assert (found[0] - found[1] <= 3e-3 * (upper + 0.2 * spread))[is_near].all()
