"""Several runs, lost readings, and what the chemist tells us of a trace."""

import io
import warnings

import numpy as np
import pytest
from exports import labsolutions_run, lines, trace_csv
from scipy import stats
from scipy.io import netcdf_file

import pyomo_dro as dro
from pyomo_dro import plot
from pyomo_dro.chromatography import evaluate, fractionate, read_peaks, read_runs

T = np.arange(500) / 50
AREAS = np.array([2, 10, 3])
NOISE = np.random.default_rng(0).normal(0, 0.01, len(T))


def signal(apexes=(4.4, 5, 5.5), areas=AREAS, sigma=0.1):
    return areas @ stats.norm.pdf(T, np.c_[list(apexes)], sigma) + NOISE


def amounts(species):
    return [one.amount for one in species]


@pytest.mark.slow
@pytest.mark.parametrize("peak", [(), (4.4, 5, 5.5)])
@pytest.mark.parametrize("stretches", [(1, 0.985, 1.02), (1, 1.06)])
def test_the_window_holds_on_each_run(save, stretches, peak):
    runs = [x * np.array([4.4, 5, 5.5]) for x in stretches]
    paths = [save(trace_csv(T, signal(run)), f"{k}.csv") for k, run in enumerate(runs)]
    species = read_peaks(trace=paths, peak=peak)
    assert amounts(species) == pytest.approx(AREAS, rel=0.01)
    found = fractionate(species, ["2"], 0.9, objective="yield")
    for run in runs:
        inside = AREAS * (
            stats.norm.cdf(found.end, run, 0.1) - stats.norm.cdf(found.start, run, 0.1)
        )
        assert inside[1] / inside.sum() > found.worst_purity - 0.002
        assert inside[1] / AREAS[1] > found.worst_yield - 0.002


@pytest.mark.parametrize("stretch", [1, 1.03])
@pytest.mark.parametrize("peak", [(), (4.6, 5, 5.4)])
def test_runs_are_matched_by_their_summits_and_not_by_their_heights(save, stretch, peak):
    apexes, later = np.array([4.6, 5, 5.4]), np.array([2, 3, 10])
    first = save(trace_csv(T, signal(apexes, sigma=0.05)), "first.csv")
    second = save(trace_csv(T, signal(stretch * apexes, later, 0.05)), "second.csv")
    found = fractionate(read_peaks(trace=[first, second], peak=peak), ["2"], 0.9, objective="yield")
    inside = (
        later * np.diff(stats.norm.cdf([[found.start], [found.end]], stretch * apexes, 0.05).T).T[0]
    )
    assert inside[1] / inside.sum() > found.worst_purity - 0.002 and found.worst_yield > 0.9


def test_an_impurity_is_not_taken_for_a_product_that_a_run_lacks(save):
    first = save(trace_csv(T, signal([5, 5.4], np.array([10, 0.2]), 0.05)), "first.csv")
    second = save(trace_csv(T, signal([5.4], np.array([5]), 0.05)), "second.csv")
    with pytest.warns(UserWarning, match=r"second\.csv has no peak '1'\. So none of it can be"):
        species = read_peaks(trace=[first, second])
    with pytest.raises(dro.InputError, match=r"above 0 in every run.*leave out the runs"):
        fractionate(species, ["1"])


def test_a_later_run_may_lack_a_given_peak_and_the_first_may_not(save):
    whole = save(trace_csv(T, signal()), "whole.csv")
    lacking = save(trace_csv(T, signal(areas=np.array([0, 10, 3]))), "lacking.csv")
    with pytest.warns(UserWarning, match=r"lacking\.csv has no peak '1'"):
        species = read_peaks(trace=[whole, lacking], peak=[4.4, 5, 5.5])
    assert [each.least for each in species] == pytest.approx([0, 10, 3], rel=0.02)
    with pytest.raises(dro.InputError, match=r"--peak 4\.4: .*lacking\.csv"):
        read_peaks(trace=[lacking, whole], peak=[4.4, 5, 5.5])


def test_a_longer_run_costs_no_purity(save):
    short = save(trace_csv(T[:350], signal()[:350]), "short.csv")
    long = save(trace_csv(T, signal([4.4, 5, 5.5, 9], np.array([2, 10, 3, 40]))), "long.csv")
    with pytest.warns(UserWarning, match=r"no peak '4', since its trace runs only from 0 to 6\.98"):
        species = read_peaks(trace=[short, long])
    assert evaluate(species, ["2"], 4, 6).worst_purity == pytest.approx(10 / 15, abs=0.01)


@pytest.mark.parametrize("order", [1, -1])
def test_no_cut_lies_outside_any_run(save, order):
    heights = signal([5, 8], np.array([10, 3]))
    paths = [save(trace_csv(T[:n], heights[:n]), f"{n}.csv") for n in (500, 276)]
    assert fractionate(read_peaks(trace=paths[::order]), ["1"]).end == pytest.approx(5.5, abs=0.01)


def test_a_peak_or_a_run_that_is_given_twice_is_refused(save):
    path = save(trace_csv(T, signal()))
    with pytest.raises(dro.InputError, match="--peak 5 is given 2 times"):
        read_peaks(drift=0, trace=path, peak=[5, 4.4, 5.0])
    with pytest.raises(dro.InputError, match=r"--trace .* is given 2 times; give each run once"):
        read_peaks(trace=[path, path])


def test_a_blank_that_is_sampled_more_slowly_is_followed_or_gets_a_note(save):
    ghost = 4 * stats.norm.pdf(T, 5.2, 0.15)
    path = save(trace_csv(T, signal() + ghost))
    blank = save(trace_csv(60 * T[::4], ghost[::4], "s"), "blank.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        species = read_peaks(drift=0, trace=path, blank=blank)
    assert species[0].evidence.trace.measured[1] == pytest.approx(signal(), abs=0.02)
    blank = save(trace_csv(np.r_[T[::20], 10], np.r_[ghost[::20], 0]), "coarse.csv")
    with pytest.warns(UserWarning, match=r"only every 0\.4, too few .* near 5\.2"):
        read_peaks(drift=0, trace=path, blank=blank)


def test_two_speeds_that_fit_alike_are_refused(save):
    first = save(trace_csv(T, signal([5, 5.5], np.array([10, 5]), 0.05)), "first.csv")
    second = save(trace_csv(T, signal([5.25], np.array([5]), 0.05)), "second.csv")
    with pytest.raises(
        dro.InputError, match=r"second\.csv fits .*first\.csv at 0\.95\d times.* 1\.05"
    ):
        read_peaks(trace=[first, second])


def test_a_blank_in_another_unit_is_converted_or_refused(save):
    def saved(heights, unit):
        return save(
            lines([("Time (min)", f"UV ({unit})"), *zip(T, heights, strict=True)], ","),
            f"{unit}.csv",
        )

    ghost = 4 * stats.norm.pdf(T, 5, 0.1)
    path = saved(signal() + ghost, "mAU")
    species = read_peaks(drift=0, trace=path, blank=saved(ghost / 1000, "AU"))
    assert amounts(species) == pytest.approx(AREAS, rel=0.01)
    with pytest.raises(dro.InputError, match="is in mV, and the trace in mAU"):
        read_peaks(drift=0, trace=path, blank=saved(ghost, "mV"))


def test_a_peak_of_one_later_run_counts_and_units_are_converted(save):
    first = save(trace_csv(T, signal([5], np.array([9]))), "first.csv")
    later = save(trace_csv(60 * T, signal([5, 5.6], np.array([9, 1])), "s"), "later.csv")
    found = evaluate(read_peaks(trace=[first, later]), ["1"], 4, 7)
    assert found.worst_purity == pytest.approx(0.9, abs=0.01)


def test_tables_take_one_trace_each(save):
    tables, traces = [], []
    for k, (shift, other) in enumerate([(0, 0), (0.05, 1)]):
        tables.append(save(f"Name,RT,Area\nproduct,{5 + shift},9", f"table{k}.csv"))
        traces.append(
            save(trace_csv(T, signal([5 + shift, 5.7], np.array([9, other]))), f"{k}.csv")
        )
    found = evaluate(read_peaks(tables, trace=traces), ["product"], 4, 7)
    assert found.worst_purity == pytest.approx(0.9, abs=0.01)
    with pytest.raises(dro.InputError, match="--trace is given 2 times, for the peaks of 1 inj"):
        read_peaks(tables[0], 0, trace=traces)


def test_given_peaks_are_the_only_ones(save):
    species = read_peaks(drift=0, trace=save(trace_csv(T, signal())), peak=[5.02, 4.4])
    assert amounts(species) == pytest.approx([2, 10], rel=0.01)
    found = evaluate(species, ["2"], 3, 7)
    assert found.impurities == pytest.approx({"unexplained": 0.2, "1": 2 / 15}, abs=0.005)


def test_a_given_peak_may_hide_in_another(save):
    path = save(trace_csv(T, signal([5, 5.17], np.array([10, 4]))))
    assert amounts(read_peaks(drift=0, trace=path, peak=[5, 5.17])) == pytest.approx(
        [10, 4], rel=0.1
    )


def test_a_hump_gets_a_note_and_may_be_given_as_a_peak(save):
    hump = 100 * stats.norm.pdf(T, 5, 1.1)
    path = save(trace_csv(T, signal([6], np.array([10]), 0.05) + hump))
    with pytest.warns(UserWarning, match=r"hump, with its top at (4\.9|5).*--peak.*--blank"):
        evaluate(read_peaks(drift=0, trace=path), ["1"], 5.8, 6.2)
    found = evaluate(read_peaks(drift=0, trace=path, peak=[5, 6]), ["2"], 5.8, 6.2)
    truth = 10 / (10 + 100 * np.diff(stats.norm.cdf([5.8, 6.2], 5, 1.1))[0])
    assert truth - 0.05 < found.worst_purity < truth + 0.005


def test_only_the_range_is_read(save):
    path = save(trace_csv(T, signal([1, 5, 5.5])))
    species = read_peaks(drift=0, trace=path, range=(3, 8))
    assert amounts(species) == pytest.approx([10, 3], rel=0.01)
    assert fractionate(species, ["1"], 0.5).start >= 3


def test_a_blank_is_taken_off(save):
    def ghosts(t):
        return 3 * t + 4 * stats.norm.pdf(t, 5.2, 0.15) + stats.norm.pdf(t, 8, 0.1)

    fine = np.arange(1001) / 100
    blank = save(trace_csv(60 * fine, ghosts(fine), "s"), "blank.csv")
    path = save(trace_csv(T, signal() + ghosts(T)))
    assert amounts(read_peaks(drift=0, trace=path, blank=blank)) == pytest.approx(AREAS, rel=0.01)
    short = save(trace_csv(fine[:700], ghosts(fine[:700])), "short.csv")
    with pytest.raises(dro.InputError, match=r"runs from 0 to 6\.99.*--range that both cover"):
        read_peaks(drift=0, trace=path, blank=short)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"peak": [5, 8]}, "--peak 8: .* shows no peak at 8"),
        ({"peak": 50}, "--peak 50: .* from 0 to 9.98"),
        ({"peak": "five"}, "peak='five'"),
        ({"range": (8, 3)}, "must give the earlier time first"),
        ({"range": 3}, "range=3 must be a first and a last time"),
        ({"range": (30, 40)}, "--range 30 40 holds 0 readings"),
        ({"path": "table", "peak": 5}, "--peak lists the peaks of a trace alone"),
        ({"path": "table", "trace": None, "range": (3, 8)}, "--range corrects a trace, and none"),
        ({"path": "table", "trace": None, "blank": "b.csv"}, "--blank corrects a trace, and none"),
    ],
)
def test_a_correction_that_cannot_be_used_is_refused(save, given, message):
    table = {"path": save("Name,RT,Area,FWHM\na,5,10,0.2")} if "path" in given else {}
    with pytest.raises(dro.InputError, match=message):
        read_peaks(**{"drift": 0, "trace": save(trace_csv(T, signal()), "t.csv")} | given | table)


def test_curves_take_no_corrections(save):
    with pytest.raises(dro.InputError, match="--range corrects a trace"):
        read_runs(save("Tube,p\n1,5\n2,3"), drift=0, range=(0, 1))


def with_lost(places, word="NaN"):
    return [word if k in places else f"{y:.4f}" for k, y in enumerate(signal())]


@pytest.mark.slow
@pytest.mark.parametrize("word", ["NaN", "nan", "-1.#IND", "#N/A", "n.a.", ""])
def test_a_few_lost_readings_are_bridged(save, word):
    rows = zip(T, with_lost({3, 4, 5, 276}, word), strict=True)
    with pytest.warns(UserWarning, match="lost 4 of its 500 readings, within 0.04 to 0.12, 5.5 to"):
        species = read_peaks(drift=0, trace=save(lines([("Time (min)", "UV"), *rows], ",")))
    assert amounts(species) == pytest.approx(AREAS, rel=0.01)
    assert fractionate(species, ["2"], 0.99, objective="yield").worst_yield > 0.99
    with pytest.raises(
        dro.InputError, match=r"table\.csv has lost its readings between 5\.5 and 5\.54"
    ):
        fractionate(species, ["3"], objective="yield")


def test_lost_readings_count_in_a_later_run_and_in_a_vendors_file(save):
    peaks = [("a", 4.4, 2), ("b", 5, 10), ("c", 5.5, 3)]
    runs = (labsolutions_run(peaks, T, with_lost(places)) for places in ((), {250}))
    with pytest.raises(dro.InputError, match=r"injection 2\) has lost its readings between 4\.98"):
        evaluate(read_peaks(save("".join(runs))), ["b"], 4.8, 5.2)


def test_a_lost_reading_in_the_first_rows_leaves_the_header_in_force(save):
    rows = zip(with_lost({3}), T, strict=True)
    species = read_peaks(drift=0, trace=save(lines([("UV", "Time"), ("-", "-"), *rows], ",")))
    assert amounts(species) == pytest.approx(AREAS, rel=0.01)


def test_a_signal_is_not_taken_for_the_axis(save):
    with pytest.raises(dro.InputError, match="row 1, column 1: this is no axis"):
        read_peaks(drift=0, trace=save(lines(zip(signal(), T, strict=True), ",")))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("kind", "lost"), [("f", 9.96921e36), ("d", np.nan)])
def test_lost_readings_of_an_andi_file(save, kind, lost, version):
    file = netcdf_file(saved := io.BytesIO(), "w", version=version)
    values = np.where(np.arange(len(T)) == 250, lost, signal())
    for name, numbers in {"ordinate_values": values, "actual_sampling_interval": [0.02]}.items():
        file.createDimension(f"{name}_count", len(numbers))
        file.createVariable(name, kind, (f"{name}_count",))[:] = numbers
    file.flush()
    species = read_peaks(drift=0, trace=save(saved.getvalue(), "run.cdf"))
    assert amounts(species) == pytest.approx(AREAS, rel=0.01)
    with pytest.raises(dro.InputError, match=r"run\.cdf has lost its readings between 4\.98"):
        evaluate(species, ["2"], 4.8, 5.2)


def test_many_lost_readings_are_refused_unless_the_range_leaves_them_out(save):
    path = save(lines([("Time", "UV"), *zip(T, with_lost(range(50, 100)), strict=True)], ","))
    with pytest.raises(dro.InputError, match=r"lost 50 of its 500 readings.*--range"):
        read_peaks(drift=0, trace=path)
    assert amounts(read_peaks(drift=0, trace=path, range=(2.5, 9))) == pytest.approx(
        AREAS, rel=0.01
    )


def test_the_picture_has_the_readings_and_is_zoomed(save):
    measured = signal() + 7 + T
    species = read_peaks(drift=0, trace=save(trace_csv(T, measured)), peak=[4.4, 5])
    ax = plot.chromatogram(species, ["2"], evaluate(species, ["2"], 4.7, 5.25))
    drawn = {line.get_label(): line.get_data() for line in ax.lines}
    times, heights = drawn["measured trace"]
    assert heights == pytest.approx(np.interp(times, T, measured), abs=1e-4)
    times, heights = drawn["baseline, taken off"]
    assert heights == pytest.approx(7 + times, abs=0.05)
    assert 4 < ax.get_xlim()[0] < 4.7 < 5.25 < ax.get_xlim()[1] < 6
    assert {"fitted peak", "unexplained"} <= set(ax.get_legend_handles_labels()[1])
