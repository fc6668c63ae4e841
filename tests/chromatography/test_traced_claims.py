"""Claims that rest on a trace are judged by integrating the species that made it."""

import itertools
import os

import numpy as np
import pytest
from exports import labsolutions_run, lines
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from pyomo_dro import plot
from pyomo_dro.chromatography import NoWindowError, evaluate, fractionate, read_peaks

STEP = 0.001
T = np.arange(0, 20, STEP)
DRIFT = 0.02


def triangle(t, width):
    inside = (t >= 0) & (t < 4 * width)
    return gaussian_filter1d(np.where(inside, 1 - t / (4 * width), 0), width / 6 / STEP)


SHAPES = {
    "normal": lambda t, w: stats.norm.pdf(t, 0, w / 2.355),
    "tailing": lambda t, w: stats.exponnorm.pdf(t, 2, 0, w / 3.5),
    "two tails": lambda t, w: (
        0.95 * stats.exponnorm.pdf(t, 1, 0, w / 3) + 0.05 * stats.exponnorm.pdf(t, 12, 0, w / 3)
    ),
    "sharp front": triangle,
    "sharp rear": lambda t, w: triangle(-t, w),
}
BASELINES = {
    "flat": 0 * T + 0.1,
    "slope": T / 10,
    "curve": np.sin(T / 4) + (T / 20) ** 2,
    "gradient": np.interp(T, [0, 3, 16, 17.5, 20], [0, 0, 5, 0.2, 0]),
    "step": 0.5 * stats.norm.cdf(T, 5, 0.03) - 0.3 * stats.norm.cdf(T, 14.5, 0.03),
}
SIZES = 1, 10, 100, 500
NOISES = 0.0005, 0.002, 0.005  # of the smaller peak's height


def peak(shape, apex, width, area):
    heights = SHAPES[shape](T - 10, width)
    return area * np.interp(T - apex + T[heights.argmax()], T, heights) / heights.sum() / STEP


def case(seed):
    """A large and a small peak that overlap, but each with a summit of its own."""
    rng = np.random.default_rng(seed)
    shape, baseline = list(itertools.product(SHAPES, BASELINES))[seed % 25]
    size, noise = SIZES[(seed + seed // 25) % 4], NOISES[seed % 3]
    width, side = rng.uniform(0.12, 0.25), rng.choice([-1, 1, 1])
    large = peak(shape, rng.uniform(9, 10), width, size)
    small_shape = rng.choice(["normal", "tailing", shape])
    small = peak(small_shape, 10, width * rng.uniform(0.7, 1.1), 1)
    foot = T[large > min(0.3 * small.max(), 0.2 * large.max())][[0, -1]][(side + 1) // 2]
    own = T[small > small.max() / 2][[-1, 0]][(side + 1) // 2] - 10
    small = np.interp(T - (foot - own + side * width * rng.uniform(0, 0.6) - 10), T, small)
    trace = large + small + BASELINES[baseline] * small.max()
    trace += rng.normal(0, noise * small.max(), len(T))
    ceiling = np.inf
    if size > 1 and seed % 7 < 2:
        ceiling = trace.max() - rng.uniform(0.2, 0.5) * large.max()
    curves = {"large": large, "small": small}
    label = f"{shape}, {small_shape} {side:+}, {baseline}, {size} to 1, noise {noise}"
    return curves, np.minimum(trace, ceiling), label + ", saturated" * bool(ceiling < np.inf)


def files(save, curves, trace, every=10):
    """The table holds what the detector shows of each peak."""
    shown = {name: np.minimum(y, trace.max()) for name, y in curves.items()}
    rows = [
        (name, round(T[y == y.max()].mean(), 3), y.sum() * STEP, (y > y.max() / 2).sum() * STEP)
        for name, y in shown.items()
    ]
    points = [(f"{t:.3f}", f"{y:.5f}") for t, y in zip(T[::every], trace[::every], strict=True)]
    return (
        save(lines([("Name", "RT (min)", "Area", "FWHM (min)"), *rows], ","), "table.csv"),
        save(lines([("Time (min)", "Signal (mAU)"), *points], ","), "trace.csv"),
    )


def truth(curves, want, start, end, drift=DRIFT):
    """The worst purity and yield, if each species drifts on its own."""
    shifts = np.linspace(-drift, drift, 9).reshape(-1, *[1] * np.ndim(start))
    parts = {}
    for name, y in curves.items():
        below = (np.cumsum(y) - y / 2) * STEP
        parts[name] = np.interp(end - shifts, T, below) - np.interp(start - shifts, T, below)
    good = parts.pop(want).min(axis=0)
    bad = sum(part.max(axis=0) for part in parts.values())
    return good / np.maximum(good + bad, 1e-12), good / (curves[want].sum() * STEP)


def best_yield(curves, want, purity):
    cuts = np.interp(np.linspace(0, 1, 200), np.cumsum(curves[want]) / curves[want].sum(), T)
    purities, yields = truth(curves, want, *np.meshgrid(cuts, cuts))
    return yields[purities >= purity].max(initial=0.0)


def judged(species, curves, want, name, purity):
    """By how much the purity and the yield are overstated, and how much yield is lost."""
    best = best_yield(curves, want, purity + 0.005)
    try:
        found = fractionate(species, [name], purity, objective="yield")
    except NoWindowError:
        return 0.0, 0.0, best
    true_purity, true_yield = truth(curves, want, found.start, found.end)
    return found.worst_purity - true_purity, found.worst_yield - true_yield, best - true_yield


SEEDS = range(*map(int, os.environ.get("TRACE_SEEDS", "0:25").split(":")))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_claims_hold_and_yields_are_near_the_best(save, seed):
    """Odd seeds have no table. A missing window counts as all of the best yield lost."""
    curves, trace, label = case(seed)
    table, path = files(save, curves, trace)
    species = read_peaks(None if seed % 2 else table, DRIFT, trace=path)
    assert len(species) == 2, label
    in_time = sorted(curves, key=lambda name: curves[name].argmax())
    names = [one.name for one in sorted(species, key=lambda one: one.centre)]
    for want, name in zip(in_time, names, strict=True):
        purity = 0.99 if want == "large" else 0.8 if "two tails" in label else 0.95
        over_purity, over_yield, lost = judged(species, curves, want, name, purity)
        assert over_purity < 0.002, (label, want)
        assert over_yield < 0.01, (label, want)
        assert lost < 0.06, (label, want)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_clean_trace_loses_next_to_no_purity(save, shape, baseline):
    curves = {"alone": peak(shape, 10, 0.2, 1)}
    height = curves["alone"].max()
    noise = np.random.default_rng(0).normal(0, 0.002, len(T))
    table, path = files(save, curves, curves["alone"] + height * (BASELINES[baseline] + noise))
    assert evaluate(read_peaks(table, DRIFT, trace=path), ["alone"], 9, 11).worst_purity > 0.998


def langmuir(apex, length, area, side=1):
    """The band of ideal chromatography, a little dispersed."""
    u = side * (T - apex) / length
    heights = gaussian_filter1d((u >= 0) * ((0.3 + 0.7 * u.clip(0, 1)) ** -0.5 - 1), 0.03 / STEP)
    return area * heights / heights.sum() / STEP


def halves(apex, front, back, area):
    sigmas = np.where(apex > T, front, back)
    return area * stats.norm.pdf((T - apex) / sigmas) * 2 / (front + back)


def traced(save, curves, listed=None, ceiling=np.inf):
    trace = sum(curves.values()) + np.random.default_rng(1).normal(0, 0.01, len(T))
    return files(save, {name: curves[name] for name in listed or curves}, trace.clip(None, ceiling))


@pytest.mark.parametrize("together", [False, True])
def test_signal_that_the_table_lacks_drifts_like_an_impurity(save, together):
    curves = {"product": peak("normal", 10, 0.2, 10), "other": peak("normal", 10.5, 0.2, 3)}
    table, path = traced(save, curves, ["product"])
    species = read_peaks(table, 0.15, trace=path)
    found = evaluate(species, ["product"], 9.6, 10.3, together=together)
    assert (len(species), found.limiting_impurity, found.unexplained < 0.01) == (
        1,
        "unexplained",
        True,
    )
    true_purity = truth(curves, "product", 9.6, 10.3, 0.15)[0]
    assert true_purity - 0.01 < found.worst_purity < true_purity + 0.005


def test_an_unlisted_peak_of_a_later_injection_counts_too(save):
    texts = []
    for shift, other in ((0, 0), (0.05, 1)):
        y = peak("normal", 10 + shift, 0.2, 9) + other * peak("normal", 10.55, 0.2, 1)
        texts.append(labsolutions_run([("product", 10 + shift, 9)], T[::10], y[::10]))
    found = evaluate(read_peaks(save("".join(texts))), ["product"], 9.5, 11)
    assert found.worst_purity == pytest.approx(0.9, abs=0.002)


def test_a_flat_top_gets_a_note_and_its_true_area_counts(save):
    curves = {"large": peak("normal", 8, 0.3, 40), "product": peak("normal", 8.7, 0.3, 10)}
    table, path = traced(save, curves, ceiling=50)
    with pytest.warns(UserWarning, match="saturated at 'large'"):
        species = read_peaks(table, DRIFT, trace=path)
    assert 30 < species[0].least < 40 < species[0].most < 50
    true_purity = truth(curves, "product", 7, 9.5)[0]
    assert true_purity - 0.04 < evaluate(species, ["product"], 7, 9.5).worst_purity < true_purity


def test_a_shoulder_is_picked_and_the_peaks_are_named_in_order(save):
    curves = {"main": peak("normal", 10, 0.3, 10), "shoulder": peak("normal", 10.32, 0.3, 2.5)}
    assert (np.diff(sum(curves.values())[10_020:11_000]) < 0).all()  # it has no summit
    species = read_peaks(drift=0, trace=traced(save, curves)[1])
    assert {one.name: one.amount for one in species} == pytest.approx({"1": 10, "2": 2.5}, rel=0.03)


@pytest.mark.parametrize(
    ("row", "note"),
    [
        ("10.4,1,0.2,,", "moves its apex from 10.4 to 10"),
        ("10.1,1,0.2,10.05,10.5", "leaves its start"),
    ],
)
def test_a_fit_that_contradicts_the_table_is_dropped(save, row, note):
    path = traced(save, {"a": peak("normal", 8, 0.2, 1), "b": peak("normal", 10, 0.2, 1)})[1]
    table = save(f"Name,RT,Area,FWHM,Start,End\na,8,1,0.2,,\nb,{row}")
    with pytest.warns(UserWarning, match=f"the fit of 'b' {note}.*is dropped"):
        species = read_peaks(table, 0, trace=path)
    assert evaluate(species, ["b"], 9.5, 11).worst_purity < 0.8
    # Neither the table's place nor the trace's is sure to hold it.
    stated = float(row.split(",")[0])
    for start, end in ((stated - 0.1, 11), (9, 10.1)):
        least = min(np.diff(stats.norm.cdf([start, end], x, 0.085))[0] for x in (10, stated))
        assert evaluate(species, ["b"], start, end).worst_yield < least + 0.003


def test_no_cut_lies_outside_the_run(save):
    table, path = traced(save, {"product": peak("tailing", 19.3, 0.3, 10)})
    found = fractionate(read_peaks(table, 0.3, trace=path), ["product"], 0.9)
    assert 19.9 < found.end <= 19.99
    early = read_peaks(save("Name,RT,Area,FWHM\nproduct,1,1,0.5"), 0.3)
    assert fractionate(early, ["product"]).start == 0


@pytest.mark.parametrize("side", [1, -1])
def test_a_triangle_on_the_slope_of_another_leaves_it_its_share(save, side):
    shape = "sharp front" if side > 0 else "sharp rear"
    curves = {"long": peak(shape, 9, 0.3, 10), "rider": peak(shape, 9 + 0.55 * side, 0.17, 10)}
    species = read_peaks(drift=DRIFT, trace=traced(save, curves)[1])
    assert [one.amount for one in species] == pytest.approx([10, 10], rel=0.02)
    start, end = sorted([9 + 0.5 * side, 9 + 1.2 * side])
    found = evaluate(species, ["2" if side > 0 else "1"], start, end)
    assert -0.03 < found.worst_purity - truth(curves, "rider", start, end)[0] < 0.002


@pytest.mark.parametrize("seed", [85, 139])
def test_a_tail_after_two_peaks_may_be_the_first_ones(save, seed):
    curves, trace, _ = case(seed)
    species = read_peaks(drift=DRIFT, trace=files(save, curves, trace)[1])
    assert judged(species, curves, "small", "2", 0.8)[0] < 0.002


UNUSUAL = {
    "a bowed rear": {"a": langmuir(8, 1, 10), "b": peak("tailing", 9.3, 0.2, 5)},
    "a bowed front": {"a": langmuir(8, 1, 10, -1), "b": peak("tailing", 8.5, 0.2, 5)},
    "a rider on a band": {"a": langmuir(8, 1, 100), "b": peak("tailing", 8.9, 0.2, 4)},
    "unequal halves": {"a": halves(8, 0.06, 0.14, 10), "b": halves(8.35, 0.07, 0.14, 7)},
    "a shoulder": {"a": peak("tailing", 8, 0.35, 100), "b": peak("normal", 8.47, 0.3, 8)},
    "a hump under it": {"a": peak("normal", 8, 0.3, 100), "b": peak("normal", 8, 1.2, 10)},
    "a hump after it": {"a": peak("tailing", 8, 0.3, 100), "b": peak("normal", 8.7, 1.5, 20)},
}


@pytest.mark.slow
@pytest.mark.parametrize("listed", [["a"], ["a", "b"]])
@pytest.mark.parametrize("name", UNUSUAL)
def test_claims_hold_for_other_shapes(save, name, listed):
    table, path = traced(save, curves := UNUSUAL[name], listed)
    found = judged(read_peaks(table, DRIFT, trace=path), curves, "a", "a", 0.9)
    assert np.less(found, (0.002, 0.01, 0.06)).all()


def cut_to(save, path, start, end):
    head, *rows = path.read_text().splitlines()
    return save("\n".join([head, *rows[round(100 * start) : round(100 * end)]]), "cut.csv")


@pytest.mark.parametrize(
    ("other", "kept"),
    [
        (300 * stats.exponnorm.pdf(T, 4, 6, 0.11), (6.6, 20)),
        (peak("normal", 8.7, 0.5, 100), (0, 8.55)),
    ],
)
def test_a_neighbour_that_the_trace_cuts_off_is_no_baseline(save, other, kept):
    curves = {"product": peak("normal", 8, 0.3, 30), "other": other}
    table, path = traced(save, curves, ["product"])
    species = read_peaks(table, DRIFT, trace=cut_to(save, path, *kept))
    true_purity = truth(curves, "product", 7.7, 8.3)[0]
    assert true_purity < 0.9
    assert -0.03 < evaluate(species, ["product"], 7.7, 8.3).worst_purity - true_purity < 0.002


def test_what_elutes_after_the_trace_counts_for_the_yield(save):
    curves = {"product": peak("tailing", 8, 0.3, 100)}
    path = cut_to(save, traced(save, curves)[1], 0, 8.25)
    with pytest.warns(UserWarning, match="the trace lacks about 1.% of '1'"):
        found = fractionate(read_peaks(drift=DRIFT, trace=path), ["1"], objective="yield")
    assert -0.15 < found.worst_yield - truth(curves, "product", found.start, found.end)[1] < 0


def test_a_table_of_other_times_gives_no_window_on_a_neighbour(save):
    curves = {name: peak("normal", 8 + k / 2, 0.2, 50) for k, name in enumerate("abc")}
    table = save("Name,RT,Area,FWHM\na,8.35,50,0.2\nb,8.85,50,0.2\nc,9.35,50,0.2", "late.csv")
    with pytest.warns(UserWarning, match="the fit of 'b' moves its apex from 8.85 to 8.5"):
        species = read_peaks(table, DRIFT, trace=traced(save, curves)[1])
    with pytest.raises(NoWindowError):
        fractionate(species, ["b"])


TWO = {"a": peak("tailing", 8, 0.3, 100), "b": peak("tailing", 8.9, 0.3, 15)}


def test_noise_that_a_filter_has_smoothed_holds_no_peaks(save):
    noise = lfilter([1], [1, -0.98], np.random.default_rng(0).normal(size=len(T)))
    path = files(save, TWO, sum(TWO.values()) + noise / noise.std(), every=2)[1]
    assert [x.amount for x in read_peaks(drift=0, trace=path)] == pytest.approx([100, 15], rel=0.05)


def test_the_rim_of_a_dip_is_no_peak(save):
    path = files(save, TWO, sum(TWO.values()) - peak("normal", 7.2, 0.25, 15))[1]
    large = [one.amount for one in read_peaks(drift=0, trace=path) if one.amount > 1]
    assert large == pytest.approx([100, 15], rel=0.02)
    with pytest.warns(UserWarning, match="dips far more than it rises"):
        read_peaks(drift=0, trace=files(save, TWO, -sum(TWO.values()))[1])


@pytest.mark.parametrize(("slope", "noise"), [(5, 0), (0, 1.5)])
def test_a_flat_top_may_be_tilted_or_noisy(save, slope, noise):
    clean, draws = sum(TWO.values()), np.random.default_rng(0).normal(size=len(T))
    trace = np.minimum(clean, 120 - slope * (T - 8)) + draws * (0.03 + noise * (clean > 120))
    with pytest.warns(UserWarning, match="saturated at '1'"):
        large, _ = read_peaks(drift=0, trace=files(save, TWO, trace)[1])
    assert large.least < 100 < large.most


def test_the_steps_of_a_coarsely_rounded_signal_are_no_peaks(save):
    path = files(save, TWO, (sum(TWO.values()) / 10).round())[1]
    assert [x.amount for x in read_peaks(drift=0, trace=path)] == pytest.approx([10, 1.5], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("rider", [0.45, 0.6])
def test_a_band_may_go_on_under_its_riders(save, rider):
    curves = {"a": langmuir(7, 0.85, 100), "b": peak("tailing", 7 + rider, 0.2, 50)}
    table, path = traced(save, curves | {"c": peak("tailing", 8.05, 0.2, 3)})
    found = evaluate(read_peaks(table, 0, trace=path), ["a"], 6.8, 7.3)
    assert -0.1 < found.worst_yield - truth(curves, "a", 6.8, 7.3, 0)[1] < 0.01


@pytest.mark.parametrize("power", [0.5, 2])
def test_a_lone_band_of_any_curvature_is_one_peak(save, power):
    side = np.where(abs(T - 9) < 1, abs(T - 8) ** power, 0)
    curves = {"band": 100 * gaussian_filter1d(side, 0.1 / STEP)}
    (band,) = species = read_peaks(drift=0, trace=traced(save, curves)[1])
    assert evaluate(species, [band.name], 7, 11).worst_purity > 0.998


def test_the_tail_of_a_flow_through_is_an_impurity(save):
    plateau = gaussian_filter1d((T > 1) * np.exp(-(T - 7).clip(0) / 2), 0.1 / STEP)
    curves = {"product": peak("tailing", 12, 0.5, 100), "unbound": 400 * plateau}
    table, path = traced(save, curves, ["product"])
    species, true_purity = read_peaks(table, DRIFT, trace=path), truth(curves, "product", 11.5, 13)
    assert true_purity[0] < 0.75
    assert -0.03 < evaluate(species, ["product"], 11.5, 13).worst_purity - true_purity[0] < 0.005
    assert "baseline, taken off" in plot.chromatogram(species).get_legend_handles_labels()[1]


def test_a_step_before_each_peak_is_baseline(save):
    curves = {f"p{k}": peak("tailing", 5 * k, 0.5, 100) for k in (1, 2, 3)}
    steps = 20 * sum(stats.norm.cdf(T, 5 * k - 1.5, 0.17) for k in (1, 2, 3))
    species = read_peaks(drift=DRIFT, trace=traced(save, curves | {"steps": steps})[1])
    assert [one.amount for one in species] == pytest.approx([100] * 3, rel=0.01)
