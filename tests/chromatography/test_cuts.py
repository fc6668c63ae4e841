"""Each kind of window against real peaks that drift, in code that is not the product's."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

import pyomo_dro as dro
from pyomo_dro.chromatography import NoWindowError, Species, evaluate, fractionate, fractionate_each

T = np.linspace(-12, 120, 132_001)


@cache
def real_peak(width, tailing):
    """The distribution function of a modified normal peak with apex 0, measured on a grid."""
    ratio = max(2 * tailing - 1, 1 / (2 * tailing - 1))

    def measure(k, height):
        y = stats.exponnorm.pdf(T, k)
        top = y.argmax()
        before, at, after = y[top - 1 : top + 2]
        apex = T[top] + 1e-3 * (before - after) / (before - 2 * at + after) / 2
        front, back = (np.interp(height * at, y[s], T[s]) for s in (np.s_[:top], np.s_[:top:-1]))
        return apex, apex - front, back - apex

    k = 0.02
    if ratio > 1:
        k = optimize.brentq(lambda k: np.divide(*measure(k, 0.05)[:0:-1]) - ratio, 0.05, 12)
    apex, *flanks = measure(k, 0.5)
    scale = width / sum(flanks)
    if tailing < 1:
        return lambda t: stats.exponnorm.sf(apex - t / scale, k)
    return lambda t: stats.exponnorm.cdf(apex + t / scale, k)


def species_of(peaks, drift):
    return [
        Species.peak(name, a, (t - drift, t, t + drift), w, tailing)
        for name, a, t, w, tailing in peaks
    ]


def real_worst(peaks, want, drift, start, end, together=False, jitter=0.0):
    """The least purity and yield over a fine grid of drifts."""
    shared = np.linspace(-drift, drift, 101)[:, None] if together else np.zeros((1, 1))
    own = np.linspace(-1, 1, 41) * (jitter if together else drift)
    product = impurity = 0
    for name, amount, time, *shape in peaks:
        cdf, apex = real_peak(*shape), time + shared + own
        inside = amount * (cdf(end - apex) - cdf(start - apex))
        product += inside.min(axis=1) * (name in want)
        impurity += inside.max(axis=1) * (name not in want)
    wanted = sum(peak[1] for peak in peaks if peak[0] in want)
    return (product / (product + impurity + 1e-300)).min(), product.min() / wanted


def assert_real(found, purity, *arguments, **keywords):
    real = real_worst(*arguments, found.start, found.end, **keywords)
    assert real[0] + 1e-5 >= found.worst_purity >= purity
    assert real[1] + 1e-5 >= found.worst_yield


PEAKS = [("a", 600, 4.2, 0.12, 1.5), ("b", 2250, 4.52, 0.13, 1.3), ("c", 400, 4.86, 0.15, 0.8)]


@pytest.mark.parametrize("tailing", [0.6, 0.9, 1.0, 1.05, 1.5, 3.0])
def test_every_drifted_peak_of_a_shape_belongs_to_its_set(tailing):
    u, cdf = Species.peak("x", 1, (9.9, 10, 10.2), 0.2, tailing).ambiguity, real_peak(0.2, tailing)
    t = np.linspace(*u.support, 20_001)
    middle = (t[1:] + t[:-1]) / 2
    for apex in (9.9, 10.03, 10.2):
        mass = np.diff(cdf(t - apex))
        assert (mass / np.diff(t) <= u.envelope(middle) + 2e-3).all()
        assert u.mean[0] - 1e-5 <= mass @ middle <= u.mean[1] + 1e-5
        assert mass @ (middle - mass @ middle) ** 2 == pytest.approx(u.variance, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("objective", ["length", "yield"])
def test_no_real_drift_breaks_a_window(seed, objective):
    rng = np.random.default_rng(seed)
    times = 4 + np.cumsum(rng.uniform(0.35, 0.55, 4))
    shapes = zip(rng.choice([0.1, 0.14], 4), rng.choice([0.8, 1.0, 1.3, 1.5], 4), strict=True)
    peaks = [
        (str(k), rng.uniform(0.2, 1), t, *shape)
        for k, (t, shape) in enumerate(zip(times, shapes, strict=True))
    ]
    how = [{}, {"together": True}, {"together": True, "jitter": 0.015}][seed % 3]
    want = ["1", "2"] if seed > 5 else ["2"]
    found = fractionate(species_of(peaks, 0.05), want, 0.9, objective=objective, **how)
    assert_real(found, 0.9, peaks, want, 0.05, **how)
    assert found == evaluate(species_of(peaks, 0.05), want, found.start, found.end, **how)


def test_a_shared_drift_comes_near_the_best_real_window(peg):
    found = fractionate(peg, ["32"], objective="yield", together=True)
    assert 0.825 <= found.worst_yield <= 0.833
    assert (found.start, found.end) == pytest.approx((3.1950, 3.3868), abs=5e-4)
    with_stray = fractionate(peg, ["32"], objective="yield", together=True, jitter="0.1%")
    assert with_stray.worst_yield < found.worst_yield - 0.03


def test_a_shared_drift_of_measured_runs_covers_them_and_the_shifts_between():
    t = np.linspace(3.4, 5.8, 1200)
    shifts = (0, 0.12, -0.12)

    def runs(time, *shape):
        return [(t, np.gradient(real_peak(*shape)(t - time - shift))) for shift in shifts]

    species = [Species.from_curves(name, runs(*rest), amount) for name, amount, *rest in PEAKS]
    found = fractionate(species, ["b"], 0.9, objective="yield", together=True)
    real = real_worst(PEAKS, ["b"], 0.12, found.start, found.end, together=True)
    assert real[0] >= 0.9 - 1e-3
    assert found.worst_yield == pytest.approx(real[1], abs=0.01)
    assert evaluate(species, ["b"], found.start, found.end).worst_purity < 0.85


@pytest.mark.parametrize("formulation", [None, "tight"])
def test_the_yield_objective_gives_the_shortest_of_the_best_windows(formulation):
    species = species_of(
        [("a", 900, 1.2, 0.12, 1), ("b", 2250, 4.52, 0.13, 1), ("c", 900, 12, 0.15, 1)], 0.09
    )
    delta = formulation and 0.05
    found = fractionate(species, ["b"], objective="yield", formulation=formulation, delta=delta)
    assert found.worst_yield >= 0.999
    assert found.limiting_impurity is None
    shorter = found.start + (delta or 0.01), found.end - (delta or 0.01)
    assert evaluate(species, ["b"], *shorter).worst_yield < 0.9992


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["length", "yield"])
@pytest.mark.parametrize("purity", [0.5, {"a": 0.9, "b": 0.95, "c": 0.8}])
def test_separate_windows_do_not_overlap_and_each_holds(objective, purity):
    found = fractionate_each(species_of(PEAKS, 0.03), ["c", "a", "b"], purity, objective=objective)
    assert list(found) == ["a", "b", "c"]
    assert found["a"].end <= found["b"].start < found["b"].end <= found["c"].start
    for name, window in found.items():
        assert_real(window, purity if purity == 0.5 else purity[name], PEAKS, [name], 0.03)
        assert window.worst_yield > (0.7 if objective == "yield" else 0.01)


def test_a_product_with_no_window_leaves_the_others_theirs():
    species = species_of([*PEAKS, ("hidden", 20, 4.5, 0.13, 1.3)], 0.03)
    found = fractionate_each(species, ["b", "hidden"], [0.95, 0.9], objective="yield")
    assert found == {"hidden": None, "b": fractionate(species, ["b"], objective="yield")}
    with pytest.raises(NoWindowError):
        fractionate_each(species, ["hidden"])


def test_pooled_species_each_have_their_yield():
    found = evaluate(species_of(PEAKS, 0.03), ["b", "c"], 4.3, 4.66)
    assert found.yields["c"] < 0.01 < 0.8 < found.yields["b"]


@pytest.mark.parametrize("objective", ["length", "yield"])
@pytest.mark.parametrize("delay", [0, 0.013])
def test_tubes_are_chosen_as_enumeration_would(objective, delay):
    species, tube = species_of(PEAKS, 0.03), 0.05
    found = fractionate(
        species, ["b"], objective=objective, tube=tube, delay=delay, not_before=4.37
    )
    cuts = [round(k * tube - delay, 6) for k in range(88, 100)]
    windows = [evaluate(species, ["b"], a, b) for a in cuts for b in cuts if 4.37 <= a < b]
    key = (lambda w: w.length) if objective == "length" else (lambda w: w.worst_yield)
    best = max((w for w in windows if w.worst_purity >= 0.95), key=key)
    assert (found.start, found.end) == (best.start, best.end)
    assert_real(found, 0.95, PEAKS, ["b"], 0.03)
    edges = (found.tubes[0] - 1) * tube, found.tubes[-1] * tube
    assert (found.collector_start, found.collector_end) == pytest.approx(edges)


@pytest.mark.parametrize("objective", ["length", "yield"])
def test_limits_on_the_cuts(objective):
    species = species_of(PEAKS, 0.03)
    found = fractionate(species, ["b"], objective=objective, not_before=4.45, not_after=4.6)
    assert (found.start, found.end) == pytest.approx((4.45, 4.6), abs=1e-3)
    assert 4.45 <= found.start < found.end <= 4.6
    with pytest.raises(NoWindowError, match="wider limits"):
        fractionate(species, ["b"], not_before=20)


def test_the_least_wanted_and_the_most_impurity_count():
    def species(wanted, other):
        ranges = {"a": other, "b": wanted}
        return [
            Species(one.name, one.amount, one.ambiguity, amount_range=ranges[one.name])
            for one in species_of(PEAKS[:2], 0.03)
        ]

    worst = species_of([("a", 900, *PEAKS[0][2:]), ("b", 2000, *PEAKS[1][2:])], 0.03)
    found = fractionate(species((2000, 2300), (0, 900)), ["b"])
    assert found.worst_purity == pytest.approx(
        evaluate(worst, ["b"], found.start, found.end).worst_purity
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: fractionate(s, "b", jitter=0.01), "jitter=0.01 is a stray from a shared drift"),
        (lambda s: fractionate(s, "b", togther=True), "closest: 'together'"),
        (lambda s: fractionate(s, "b", not_before=5, not_after=4), "not_before=5 lies after"),
        (lambda s: fractionate(s, "b", tube=1e-9), "makes over 200,000 tubes"),
        (lambda s: fractionate_each(s, ["a", "b", "c"], [0.9, 0.8]), "once, or once for each"),
        (
            lambda s: evaluate(s, "b", 4.4, 4.63, tube=0.1),
            "end=4.63 lies inside a tube; cut at 4.6 or 4.7",
        ),
        (lambda s: evaluate(s, "b", 4.4, 4.6, not_after=4.5), "end=4.6 lies after not_after"),
        (lambda s: Species.peak("x", 1, (1, 2, 3), 0.1, 0.4), "tailing=0.4 must be a USP"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(dro.InputError, match=message):
        call(species_of(PEAKS, 0.03))
