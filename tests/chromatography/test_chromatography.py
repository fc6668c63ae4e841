import numpy as np
import pytest
from scipy import integrate, stats

import pyomo_dro as dro
from pyomo_dro.chromatography import NoWindowError, Species, evaluate, fractionate
from pyomo_dro.chromatography.feed import Feed
from pyomo_dro.chromatography.search import Search
from pyomo_dro.solving import solvers


def test_the_papers_two_windows(peg):
    nominal, robust = evaluate(peg, ["32"], 3.1198, 3.4760), evaluate(peg, ["32"], 3.2009, 3.3813)
    assert (nominal.worst_purity, nominal.worst_yield) == pytest.approx((0.3383, 1), abs=5e-5)
    assert robust.worst_purity == pytest.approx(0.9527, abs=5e-5)
    assert robust.worst_yield == pytest.approx(0.449, abs=5e-4)
    assert nominal.limiting_impurity == "33"
    assert nominal.worst_purity + sum(nominal.impurities.values()) == pytest.approx(1)


def test_the_default_is_within_a_thousandth_of_the_longest_window(peg):
    found = fractionate(peg, ["32"])
    assert 0.18136 * 0.999 <= found.length <= 0.18137
    assert found.worst_purity >= 0.95
    assert found == evaluate(peg, "32", found.start, found.end)


def test_the_finest_grid_of_the_paper_fits_free_cplex(peg, cplex):
    found = fractionate(peg, ["32"], delta=0.0001, solver=cplex)
    assert found.length >= 0.1812
    assert found.worst_purity >= 0.95


@pytest.mark.slow
def test_tight_on_the_peg_case(peg):
    found = fractionate(peg, ["32"], delta=0.001, formulation="tight")
    assert found.length == pytest.approx(0.181)
    assert found.worst_purity >= 0.95


def test_eight_pieces_guarantee_more(peg):
    found = fractionate(peg, ["32"], mean_pieces=8)
    assert found.length >= 0.184
    assert found.worst_yield >= 0.70
    assert found.worst_purity >= 0.95
    assert evaluate(peg, ["32"], found.start, found.end).worst_purity < 0.95


@pytest.mark.parametrize("want", [["32"], ["31", "32"], ["30"]])
def test_no_drift_of_real_peaks_breaks_the_window(peg, want):
    found = fractionate(peg, want, purity=0.9, delta=0.001)
    product = impurity = 0
    for one in peg:
        apex = np.linspace(*one.ambiguity.mean, 200)
        inside = np.diff(
            stats.norm.cdf([[found.start], [found.end]], apex, apex / 120000**0.5), axis=0
        )
        product += one.amount * inside.min() * (one.name in want)
        impurity += one.amount * inside.max() * (one.name not in want)
    assert product / (product + impurity) + 1e-10 >= found.worst_purity >= 0.9


def test_every_drifted_peak_lies_under_the_envelope():
    u = Species.gaussian("a", 1, (9.9, 10, 10.05), plates=100).ambiguity
    t = np.linspace(*u.support, 20001)
    for apex in np.linspace(9.9, 10.05, 16):
        assert (stats.norm.pdf(t, apex, apex / 10) <= u.envelope(t)).all()


def lopsided():
    peaks = [("before", 3, 9.3), ("product", 1, 10), ("after", 0.02, 10.5)]
    return [Species.gaussian(name, a, (t - 0.05, t, t + 0.05), 2500) for name, a, t in peaks]


@pytest.mark.parametrize("formulation", ["frontier", "tight"])
def test_the_yield_objective_agrees_with_a_search_over_the_grid(formulation):
    species, grid = lopsided(), np.arange(95, 111) / 10
    windows = [evaluate(species, ["product"], a, b) for a in grid[:6] for b in grid[6:]]
    best = max(window.worst_yield for window in windows if window.worst_purity >= 0.9)
    found = fractionate(
        species, ["product"], 0.9, objective="yield", delta=0.1, formulation=formulation
    )
    assert found.worst_purity >= 0.9
    assert best - 0.02 <= found.worst_yield <= best + 0.02


def test_the_yield_objective_beats_the_longest_window():
    peaks = [("before", 1, 9.5), ("product", 1, 10), ("trace", 0.08, 14)]
    species = [Species.gaussian(name, a, (t - 0.02, t, t + 0.02), 2500) for name, a, t in peaks]
    longest, richest = (
        fractionate(species, "product", 0.9, objective=o) for o in ("length", "yield")
    )
    assert richest.worst_yield > longest.worst_yield + 0.05
    assert richest.length < longest.length


def test_far_peaks_are_left_out_only_where_no_window_can_reach_them():
    amounts = [5, 5, 0.02, 0.02, 1, 0.005, 0.03, 5, 5]
    species = [
        Species.gaussian(str(k), amount, (9.95 + k, 10 + k, 10.05 + k), 100_000)
        for k, amount in enumerate(amounts)
    ]
    feed = Feed(species, ["4"])
    assert [one.name for one in feed.eluting(*feed.cut_limits(0.9))] == list("1234567")
    found = fractionate(species, ["4"], 0.9)
    assert found.start < 11.3 < 16.7 < found.end  # past all four traces
    assert found.worst_purity == pytest.approx(0.9, abs=2e-3)


def test_the_yield_floor_holds(peg):
    assert fractionate(peg, ["32"], 0.9, min_yield=0.7, delta=0.001).worst_yield >= 0.7
    with pytest.raises(
        NoWindowError, match=r"Try purity=0\.9\d+; or a lower yield, as min_yield=0\.06\.$"
    ) as caught:
        fractionate(peg, ["32"], 0.95, min_yield=0.6, delta=0.001)
    best = caught.value.best_purity
    assert fractionate(peg, ["32"], best, 0.6, delta=0.001).worst_purity >= best
    with pytest.raises(NoWindowError):
        fractionate(peg, ["32"], best + 0.001, 0.6, delta=0.001)


def test_the_formulation_in_use_is_not_suggested(peg):
    search = Search.checked(Feed(peg, ["32"], 1), 0.01, "length", 0.01, None, "highs")
    error = search.failure(0.9, "{}={}".format)
    assert error.best_purity >= 0.9
    assert "formulation" not in str(error)


def test_a_window_that_the_solver_got_wrong_is_not_returned(peg, monkeypatch):
    honest = solvers.run

    def run(model, *arguments):
        outcome = honest(model, *arguments)
        if outcome.has_solution:
            model.window[0].end.value += 0.01
        return outcome

    monkeypatch.setattr(solvers, "run", run)
    with pytest.raises(dro.SolverError, match="fail their check"):
        fractionate(peg, ["32"], delta=0.01)


def test_separate_peaks_allow_full_purity_and_a_lone_one_needs_no_cut():
    apart = [Species.gaussian(name, 1, (t, t, t + 0.1), 40000) for name, t in [("a", 5), ("b", 8)]]
    found = fractionate(apart, ["a"], purity=1)
    assert (found.worst_purity, found.worst_yield) == pytest.approx((1, 1))
    assert found.limiting_impurity is None
    assert fractionate(apart[:1], ["a"], min_yield=1).worst_yield == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"want": ["99"]}, "want='99' is unknown; use one of '30'"),
        ({"want": []}, r"want=\[\] must name"),
        ({"purity": 95}, "purity=95 must be a fraction"),
        ({"min_yield": -1}, "min_yield=-1"),
        ({"objective": "lenght"}, "closest: 'length'"),
        ({"formulation": "fast"}, "formulation='fast' is unknown"),
        ({"delta": 0}, "delta=0"),
        ({"mean_pieces": 0}, "mean_pieces=0"),
        ({"species": []}, "one or more Species"),
        ({"species": lopsided() * 2}, "'before' appears twice"),
    ],
)
def test_bad_arguments(peg, change, message):
    with pytest.raises(dro.InputError, match=f"fractionate: .*{message}"):
        fractionate(**{"species": peg, "want": ["32"], **change})


def measured_runs(rng):
    """Skewed, unevenly sampled, each on its own axis, with noise under the baseline."""
    runs = []
    for apex, skew in [(5, 3), (4.8, 6), (5.3, 1)]:
        t = np.sort(rng.uniform(3.5 + rng.random() / 2, 7, 400))
        runs.append((t, 7 * stats.skewnorm.pdf(t, skew, apex, 0.2) - rng.uniform(0, 0.01, 400)))
    return runs


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("pieces", [1, 5])
def test_every_run_belongs_to_its_species(seed, pieces):
    rng = np.random.default_rng(seed)
    runs = measured_runs(rng)
    species = Species.from_curves("x", runs)
    u, t = species.ambiguity, np.linspace(3, 8, 200_001)
    assert species.amount == pytest.approx(7, rel=0.01)
    for times, signal in runs:
        density = np.interp(t, times, np.maximum(signal, 0), left=0, right=0)
        below = integrate.cumulative_trapezoid(density, t, initial=0)
        density, below = density / below[-1], below / below[-1]
        mean = integrate.trapezoid(t * density, t)
        assert (density <= u.envelope(t) * (1 + 1e-6) + 1e-9).all()
        assert u.mean[0] - 1e-6 <= mean <= u.mean[1] + 1e-6
        assert integrate.trapezoid((t - mean) ** 2 * density, t) <= u.variance + 1e-6
        for start, end in np.sort(rng.uniform(4.5, 6, (3, 2))):
            collected = np.diff(np.interp([start, end], t, below))[0]
            assert evaluate([species], "x", start, end, pieces).worst_yield <= collected + 1e-6


def test_identical_runs_leave_no_doubt():
    run = ([0, 1, 2], [0, 1, 0])
    assert evaluate([Species.from_curves("x", [run, run])], "x", 0, 1).worst_yield == pytest.approx(
        0.5, abs=1e-6
    )


GOOD = ([0, 1, 2], [0, 1, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Species.gaussian("x", -1, (1, 2, 3), 100), "amount=-1"),
        (lambda: Species.gaussian("x", 1, (3, 2, 1), 100), "must be in order"),
        (lambda: Species.gaussian("x", 1, 2, 100), "retention=2 must be"),
        (lambda: Species.gaussian("x", 1, (1, 2, 3), 0), "plates=0"),
        (lambda: Species.from_curves("x", [GOOD]), "two or more"),
        (lambda: Species.from_curves("x", [GOOD, ([0, 1, 2], [0, 0, 0])]), r"runs\[1\].*no peak"),
        (lambda: Species.from_curves("x", [GOOD, ([0, 1, 1], [0, 1, 0])]), "appears twice"),
        (lambda: Species.from_curves("x", [GOOD, ([0, 1, 2], [0, 1])]), "signal has 2 values"),
        (lambda: Species.from_curves("x", [GOOD, ([0, 1, 2], [-1, 1, 0])]), "mend the baseline"),
    ],
)
def test_bad_species(make, message):
    with pytest.raises(dro.InputError, match=f"Species 'x': .*{message}"):
        make()
