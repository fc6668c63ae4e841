"""The check catches a wrong fit, and the peaks are the same at any rate of the detector."""

import warnings

import numpy as np
import pytest
from exports import trace_csv
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from threadpoolctl import threadpool_info, threadpool_limits

from pyomo_dro.chromatography import NoWindowError, evaluate, fractionate, read_peaks
from pyomo_dro.chromatography.files import traced_peaks
from pyomo_dro.chromatography.trace_check import disputed
from pyomo_dro.chromatography.tracing import measuring
from pyomo_dro.chromatography.tracing.measured import Measured

T = np.arange(1200) / 100


def bell(apex, sigma, height, t=T):
    return height * np.exp(-(((t - apex) / sigma) ** 2) / 2)


def band(start, length, power=1.0, spread=0.06):
    side = np.where(start <= T, (1 - (T - start) / length).clip(1e-300) ** power, 0)
    return 500 * gaussian_filter1d(side * (start + length > T), spread * 100)


def noisy(clean, seed=0, white=0.2, share=1e-3):
    """The noise is white, plus a smooth part that grows with the signal."""
    rng = np.random.default_rng(seed)
    smooth = gaussian_filter1d(rng.normal(size=len(clean)), len(clean) / 600)
    return clean * (1 + share * smooth / smooth.std()) + white * rng.normal(size=len(clean))


SINGLE = {
    "normal": bell(6, 0.15, 500),
    "tailing": 300 * stats.exponnorm.pdf(T, 3, 6, 0.1),
    "two tails": 190 * stats.exponnorm.pdf(T, 1, 6, 0.1) + 10 * stats.exponnorm.pdf(T, 9, 6, 0.1),
    "lorentzian": 500 / (1 + ((T - 6) / 0.15) ** 2),
    "triangle": band(5, 1.5),
    "sagging": band(5, 1.5, 2),
    "bulging": band(5, 1.5, 0.5),
    "plug": band(5, 1.5, 1e-9),
    "cut off": bell(6, 0.2, 900).clip(max=500),
}
MIXED = {
    "a valley": (bell(6, 0.2, 500), bell(6.7, 0.2, 400)),
    "a rear shoulder": (bell(6, 0.12, 500), bell(6.33, 0.12, 70)),
    "two shoulders": (bell(6, 0.12, 500), bell(5.65, 0.12, 60) + bell(6.3, 0.12, 80)),
    "a rider": (band(5, 1.2), bell(5.85, 0.15, 60)),
    "a rider in front": (band(5, 1.2)[::-1], bell(6.2, 0.15, 60)),
}


@pytest.mark.parametrize(("white", "share"), [(0, 0), (0.2, 1e-3), (3, 0)])
@pytest.mark.parametrize("shape", SINGLE)
def test_one_species_is_not_disputed(shape, white, share):
    own = SINGLE[shape]
    for seed in range(10):
        signal = noisy(own, seed, white, share)
        assert disputed(signal, own, 0 * T, signal - own).sum() < 0.002 * own.sum()


@pytest.mark.parametrize("name", MIXED)
def test_a_right_fit_of_an_overlap_is_not_disputed(name):
    product, impurity = MIXED[name]
    signal = noisy(product + impurity)
    assert not disputed(signal, product, impurity, signal - product - impurity).any()


def test_the_size_of_a_shoulder_is_trusted_only_if_the_fit_is_exact():
    product, impurity = MIXED["a rider"]
    signal, own = noisy(product + impurity), product + impurity / 8
    exact, inexact = (disputed(signal, own, 7 / 8 * impurity, x * own) for x in (0, 0.02))
    assert inexact.sum() > max(exact.sum(), 0.9 * impurity.sum() / 8)


@pytest.fixture
def taken_as_one(save, monkeypatch):
    """Read a trace through a fit that gives all signal to one peak."""

    def read(clean):
        def fit(times, signal, *_):
            peak = Measured(times, clean, 0.0, 0 * clean, 0 * clean)
            return measuring.Parts(times, signal, [peak], *[0 * clean] * 4)

        monkeypatch.setattr(traced_peaks, "measure", fit)
        return read_peaks(drift=0, trace=save(trace_csv(T, noisy(clean))))

    return read


def purity(product, impurity, window):
    inside = (window.start <= T) & (window.end >= T)
    return product[inside].sum() / (product + impurity)[inside].sum()


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("name", MIXED)
def test_a_fit_that_takes_two_for_one_claims_no_more_than_the_truth(taken_as_one, name, together):
    product, impurity = MIXED[name]
    species = taken_as_one(product + impurity)
    whole = evaluate(species, ["1"], 1, 11, together=together)
    assert whole.worst_purity < purity(product, impurity, whole) + 0.01
    assert whole.worst_purity + whole.purity_in_doubt == pytest.approx(1)
    assert whole.impurities == pytest.approx({"in doubt": whole.purity_in_doubt})
    found = fractionate(species, ["1"], 0.97, objective="yield", together=together)
    assert 0.97 <= found.worst_purity < purity(product, impurity, found) + 0.01
    assert found.worst_yield > 0.3


def test_the_note_speaks_of_the_chosen_window_only(taken_as_one):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        species = taken_as_one(sum(MIXED["a rider"]))
        assert evaluate(species, ["1"], 4.8, 5.2).purity_in_doubt < 0.002
    with pytest.warns(
        UserWarning, match=r"from 4.8 to 7, 0.\d+ of purity.*near 5.[789].*--peak"
    ) as notes:
        found = evaluate(species, ["1"], 4.8, 7)
    assert f"{found.purity_in_doubt:.3f} of purity is in doubt" in str(notes[0].message)
    with pytest.raises(NoWindowError, match=r"In the way: 'in doubt'.*near 5.[789].*--peak"):
        fractionate(species, ["1"], 0.99, min_yield=0.99)


@pytest.mark.parametrize("name", ["two shoulders", "a rider"])
def test_claims_hold_beside_peaks_with_no_summit(save, name):
    product, impurity = MIXED[name]
    species = read_peaks(drift=0, trace=save(trace_csv(T, noisy(product + impurity))))
    want = max(species, key=lambda one: one.amount).name
    found = fractionate(species, [want], 0.97, objective="yield")
    assert found.worst_purity < purity(product, impurity, found) + 0.01


def test_a_peak_with_no_shoulder_is_found_if_the_fit_is_then_exact(save):
    product, impurity = 150 * stats.exponnorm.pdf(T, 0.8, 6, 0.12), bell(6.45, 0.15, 22)
    species = read_peaks(drift=0, trace=save(trace_csv(T, noisy(product + impurity, share=0))))
    assert [one.amount for one in species] == pytest.approx([150, impurity.sum() / 100], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 10, 50])
@pytest.mark.parametrize(("white", "share"), [(0.002, 1e-4), (0.05, 2e-3)])
def test_the_peaks_do_not_depend_on_the_rate(save, white, share, every):
    t = np.linspace(0, 120, 35_000)
    clean = bell(45, 1.2, 60, t) + bell(62, 4, 1700, t) + bell(75, 4.5, 1500, t)
    signal = noisy(clean, 1, white, share)
    species = read_peaks(drift=0, trace=save(trace_csv(t[::every], signal[::every])))
    areas = np.array([1.2 * 60, 4 * 1700, 4.5 * 1500]) * (2 * np.pi) ** 0.5
    assert [one.centre for one in species] == pytest.approx([45, 62, 75], abs=0.4)
    assert [one.amount for one in species] == pytest.approx(areas, rel=0.04)


@pytest.mark.parametrize(
    "clean",
    [
        bell(4, 0.4, 75) - bell(8.25, 0.18, 75) + bell(8.8, 0.22, 25),
        300 * (stats.norm.cdf(T, 3.8, 0.1) - stats.norm.cdf(T, 4.2, 0.1)),
    ],
    ids=["a dip beside it", "a flat top"],
)
def test_a_lone_peak_keeps_its_window(save, clean):
    species = read_peaks(drift="1%", trace=save(trace_csv(T, noisy(clean, white=0.04, share=0))))
    assert fractionate(species, ["1"], 0.995, objective="yield").worst_yield > 0.99


def test_the_fit_uses_one_thread_and_gives_the_others_back(save, monkeypatch):
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    seen, best_fit = [], measuring.best_fit
    monkeypatch.setattr(measuring, "best_fit", lambda *x: seen.append(threads()) or best_fit(*x))
    with threadpool_limits(2, "blas"):
        before = threads()
        read_peaks(drift=0, trace=save(trace_csv(T, noisy(SINGLE["normal"]))))
        assert (seen, threads()) == ([{1} if before else set()], before)
