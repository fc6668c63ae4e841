"""Widths, amounts and claims rest on what a file shows. Numerical integration is the judge."""

import io
import itertools
import json

import exports
import numpy as np
import pytest
from click.testing import CliRunner
from exports import lines
from scipy import stats
from scipy.io import netcdf_file

import pyomo_dro as dro
from pyomo_dro import plot
from pyomo_dro.chromatography import NoWindowError, evaluate, fractionate, read_peaks, read_runs
from pyomo_dro.chromatography.cli.main import main

PEAKS = [("a", 4.1, 300.0, 0.12), ("product", 4.52, 2200.0, 0.13), ("c", 4.95, 180.0, 0.15)]
HEADER = ["Name", "RT (min)", "Area", "FWHM"]
T = np.linspace(2.5, 9, 2600)
SHAPES = {
    "normal": lambda t, s: stats.norm.pdf(t, 0, s),
    "tailing": lambda t, s: stats.exponnorm.pdf(t, 1.8, 0, s),
    "fronting": lambda t, s: stats.exponnorm.pdf(-t, 1.2, 0, s),
    "skewed": lambda t, s: stats.skewnorm.pdf(t, 2, 0, 1.4 * s),
}


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def widths(path, *options):
    return [peak["width"] for peak in json.loads(command("peaks", path, "--json", *options).stdout)]


def run_of(shape, noise, hidden=0.0):
    """Each species' curve; the trace, on a sloping baseline; and a table with areas in no unit."""
    curves = [
        a * SHAPES[shape](T - t, s) for t, a, s in ((4.6, 3, 0.07), (5.1, 9, 0.08), (5.7, 2, 0.08))
    ]
    trace = sum(curves) + hidden * stats.norm.pdf(T, 5.3, 0.03) + 5 + 0.2 * T
    trace += np.random.default_rng(0).normal(0, noise * trace.max(), len(T))
    rows = [
        (name, round(T[y.argmax()], 3), 7 * y.sum(), y.max())
        for (name, *_), y in zip(PEAKS, curves, strict=True)
    ]
    return curves, 0.37 * trace, rows


def files(kind, trace, rows, save):
    """The peak table, and the keywords that give its trace."""
    if kind == "ANDI":
        saved = io.BytesIO()
        file = netcdf_file(saved, "w")
        file.retention_unit = "minutes"
        (
            file.createDimension("peak", 3),
            file.createDimension("point", len(T)),
            file.createDimension("one", 1),
        )
        for name, values in zip(
            ("retention_time", "area"), list(zip(*rows, strict=True))[1:], strict=False
        ):
            file.createVariable(f"peak_{name}", "f", ("peak",))[:] = values
        file.createVariable("ordinate_values", "f", ("point",))[:] = trace
        for name, seconds in {
            "delay_time": 60 * T[0],
            "sampling_interval": 60 * (T[1] - T[0]),
        }.items():
            file.createVariable(f"actual_{name}", "d", ("one",))[:] = seconds
        file.flush()
        return save(saved.getvalue()), {}
    if kind == "LabSolutions":
        table = [["[Peak Table(Detector A)]"], ["Peak#", "Name", "R.Time", "Area", "Height"]]
        table += [(k, *row) for k, row in enumerate(rows, 1)]
        for channel, signal in {"B-Ch1": 0 * trace, "A-Ch1": trace}.items():
            table += [[f"[LC Chromatogram(Detector {channel})]"], ["R.Time (min)", "Intensity"]]
            table += np.c_[T, signal].tolist()
        return save(lines(table, "\t")), {}
    own = save(lines([["Time (s)", "mAU"], *np.c_[60 * T, trace].tolist()], ","), "trace.csv")
    return save(lines([["Name", "RT (min)", "Area", "Height"], *rows], ",")), {"trace": own}


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("kind", "noise"), [("ANDI", 0), ("LabSolutions", 0.002), ("own", 0.005)])
def test_widths_and_claims_agree_with_the_curves_under_a_trace(save, shape, kind, noise):
    curves, trace, rows = run_of(shape, noise)
    path, keywords = files(kind, trace, rows, save)
    true_widths = [(y > y.max() / 2).sum() * (T[1] - T[0]) for y in curves]
    options = itertools.chain(*(("--trace", own) for own in keywords.values()))
    assert widths(path, *options) == pytest.approx(true_widths, rel=0.04)
    species = read_peaks(path, 0.03, **keywords)
    found = fractionate(species, [species[1].name], 0.98, objective="yield")
    assert found.unexplained < 0.002

    def collected(y, shift):
        return np.diff(
            np.interp([found.start - shift, found.end - shift], T, np.cumsum(y) - y / 2)
        )[0]

    a, product, c = ([collected(y, shift) for shift in (-0.03, 0, 0.03)] for y in curves)
    assert min(product) / (min(product) + max(a) + max(c)) >= found.worst_purity - 0.002
    assert -0.005 <= min(product) / curves[1].sum() - found.worst_yield <= 0.08


def test_a_peak_that_the_table_lacks_counts_as_an_impurity_and_is_drawn(save):
    _, trace, rows = run_of("normal", 0.001, hidden=0.45)
    path, keywords = files("own", trace, rows, save)
    options = [
        "--trace",
        keywords["trace"],
        "--want",
        "product",
        "--drift",
        "0",
        "--purity",
        "0.99",
    ]
    options += ["--start", "4.85", "--end", "5.42"]
    found = json.loads(command("evaluate", path, *options, "--json").stdout)
    assert found["unexplained"] == pytest.approx(0.45 / 9.45, abs=0.012)
    assert found["limiting_impurity"] == "unexplained"
    assert found["worst_purity"] == pytest.approx(9 / 9.45, abs=0.004)
    assert "is not guaranteed" in command("evaluate", path, *options).stdout
    species = read_peaks(path, 0, **keywords)
    ax = plot.chromatogram(species, ["product"], evaluate(species, ["product"], 4.85, 5.42))
    assert "measured trace" in [line.get_label() for line in ax.lines]


def test_the_trace_wins_with_a_note_and_one_of_another_run_is_refused(save):
    _, trace, rows = run_of("normal", 0)
    _, keywords = files("own", trace, rows, save)
    path = save(lines([HEADER, *((*row[:3], 0.05) for row in rows)], ","))
    with pytest.warns(UserWarning, match=r"the trace .* wins: 'a' 0\.165, not 0\.05"):
        read_peaks(path, 0, **keywords)
    with pytest.raises(dro.InputError, match="does not show the table's peaks"):
        read_peaks(save(lines([HEADER, ("a", 40, 1, 0.1)], ",")), 0, **keywords)


@pytest.mark.parametrize("per_second", [1, 1 / 60])
@pytest.mark.parametrize("proof", ["heading", "span", "option"])
def test_area_over_height_is_taken_in_the_unit_that_is_declared_or_proven(save, per_second, proof):
    unit = "s" if per_second == 1 else "min"
    header = [
        "RT (min)",
        f"Area (mAU*{unit})" if proof == "heading" else "Area",
        "Height",
        "Start",
        "End",
    ]
    rows = [
        (t, a * per_second, exports.height(a, 8 * w), t - 13 * w, t + 13 * w)
        for _, t, a, w in PEAKS
    ]
    path = save(lines([row[: 5 if proof == "span" else 3] for row in [header, *rows]], ","))
    options = ["--area-unit", unit] * (proof == "option")
    assert widths(path, *options) == pytest.approx([8 * peak[3] for peak in PEAKS])


def test_a_width_past_its_span_gives_way_to_the_area(save):
    rows = [
        (*p[:3], 1.3 if p[0] == "c" else p[3], exports.height(*p[2:]), p[1] - 0.2, p[1] + 0.2)
        for p in PEAKS
    ]
    path = save(lines([[*HEADER, "Height", "Start Time", "End Time"], *rows], ","))
    assert widths(path) == pytest.approx([peak[3] for peak in PEAKS])


@pytest.mark.parametrize(
    ("columns", "cells", "amounts"),
    [
        ("Amount,Units", ["0.9,mg/mL", "950,\u00b5g/mL", "2,g/L"], [0.9, 0.95, 2]),
        ("Amount,Unit", ["2,mM", "500,uM", "1,mmol/L"], [2, 0.5, 1]),
        ("Area,RRF", ["120,0.2", "2000,1", "150,"], [600, 2000, 150]),
        ("Area,Correction factor", ["120,5", "2000,1", "150,1"], [600, 2000, 150]),
    ],
)
def test_amounts_mean_what_the_table_says(save, columns, cells, amounts):
    rows = [f"{t},{w},{own}" for (_, t, _, w), own in zip(PEAKS, cells, strict=True)]
    species = read_peaks(save("\n".join([f"RT,FWHM,{columns}", *rows])), 0)
    assert [one.amount for one in species] == pytest.approx(amounts)


@pytest.mark.parametrize("together", [False, True])
def test_a_peak_that_comes_early_may_keep_its_width_or_narrow(save, together):
    species = read_peaks(save(lines([HEADER, ("a", 10, 1, 0.6), ("b", 12.6, 1, 0.6)], ",")), 1)
    found = evaluate(species, ["a"], 8, 10.9, together=together)
    for narrowing in (1, 11.6 / 12.6):
        a, b = (
            np.diff(stats.norm.cdf([8, 10.9], t, 0.6 / 2.35482 * narrowing))[0] for t in (9, 11.6)
        )
        assert found.worst_purity <= a / (a + b) + 1e-9


RUNS = [[(n, round(t + d, 2), a, w) for n, t, a, w in PEAKS] for d in (0, 0.03, -0.02)]
ACROSS = [
    [peaks[0][0], *itertools.chain(*(p[1:] for p in peaks))] for peaks in zip(*RUNS, strict=True)
]
BATCHES = {
    "headers": "".join(map(exports.labsolutions, RUNS)),
    "stacked": "".join(f"Sample {k}\n{exports.plain(run)}\n" for k, run in enumerate(RUNS)),
    "numbers": lines(
        [["Peak#", *HEADER[1:]], *((k, *p[1:]) for r in RUNS for k, p in enumerate(r, 1))], ","
    ),
    "numbers with a point": lines(
        [["Peak#", *HEADER[1:]], *((float(k), *p[1:]) for r in RUNS for k, p in enumerate(r, 1))],
        ",",
    ),
    "across": lines([["Name", *(f"mix {k} {h}" for k in "123" for h in HEADER[1:])], *ACROSS], ","),
    "two headers": lines(
        [["", "x", "", "", "y", "", "", "z"], ["Name", *HEADER[1:] * 3], *ACROSS], ","
    ),
    "sheets": exports.xlsx(
        **{
            p[0][0]: [["Injection", *HEADER[1:]], *((k, *one[1:]) for k, one in enumerate(p))]
            for p in zip(*RUNS, strict=True)
        }
    ),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_a_batch_is_read_as_replicates(save, kind):
    species = read_peaks(save(BATCHES[kind]))
    means = np.array([one.ambiguity.mean for one in species])
    assert means == pytest.approx(np.array([(t - 0.02, t + 0.03) for _, t, _, _ in PEAKS]))
    assert [one.amount for one in species] == [peak[2] for peak in PEAKS]


def test_two_wavelengths_are_no_impurities_of_each_other(save):
    path = save(lines([["lambda", *HEADER], *((nm, *p) for nm in (254, 280) for p in PEAKS)], ","))
    with pytest.raises(dro.InputError, match="2 peak tables"):
        read_peaks(path, 0)


@pytest.mark.parametrize("bad", [("x", 0.42, 1, 0), ("x", -3.2, 900, 0.5), ("x", 0.03, 5, 0.01)])
def test_a_bad_peak_far_from_the_product_gets_a_note(save, bad):
    clean = fractionate(read_peaks(save(lines([HEADER, *PEAKS], ",")), 0.05), ["product"], 0.99)
    with pytest.warns(UserWarning, match="anywhere near its time"):
        species = read_peaks(save(lines([HEADER, bad, *PEAKS], ",")), 0.05)
    found = fractionate(species, ["product"], 0.99)
    assert found.length == pytest.approx(clean.length, abs=1e-3)


def test_a_near_one_stops_the_job_unless_it_is_ignored(save):
    path = save(lines([HEADER, *PEAKS, ("spike", 4.6, 1, 0)], ","))
    with pytest.raises(dro.InputError, match=r"no usable width for 'spike'.*--ignore 'spike'"):
        fractionate(read_peaks(path, 0.05), ["product"])
    assert len(read_peaks(path, 0.05, ignore="Spike")) == 3
    with pytest.raises(dro.InputError, match=r"--ignore='spiky' is unknown.*'spike'"):
        read_peaks(path, 0.05, ignore=["spiky"])


def test_a_window_that_the_drift_can_leave_empty_says_so(save):
    path = save(lines([HEADER, PEAKS[1]], ","))
    options = ["--want", "product", "--drift", "1", "--start", "4.4", "--end", "4.6"]
    assert "the drift can leave it empty" in command("evaluate", path, *options).stdout


X = np.round(np.linspace(8, 13, 201), 3)
GOOD, BAD = 9 * stats.norm.pdf(X, 10.4, 0.3), 2 * stats.norm.pdf(X, 11.4, 0.3)


def curves(save, header, *columns, units=()):
    return save(lines([header, units, *np.column_stack([X, GOOD, BAD, *columns]).tolist()], ","))


@pytest.mark.parametrize(
    ("header", "columns", "units", "flow"),
    [
        (["Volume (mL)", "p", "q"], [], [], 1),
        (["Time", "p", "q"], [], ["min", "mg/mL", "mg/mL"], 1),
        (["Time", "p", "q", "Tube"], [np.arange(201)], [], 1),
        (["Time", "p", "q", "Flow (mL/min)"], [1 + 3 * (X > 11)], [], 1 + 3 * (X > 11)),
        (["Time", "p (mg/mL)", "q (ug/mL)"], [], [], 1),
    ],
)
def test_curves_with_other_columns(save, header, columns, units, flow):
    species = read_runs(curves(save, header, *columns, units=units), drift=0)
    inside, factor = (X > 9.5) & (X < 11.2), 1e-3 if "ug" in header[2] else 1
    good, bad = ((y * flow)[inside].sum() for y in (GOOD, BAD * factor))
    assert [one.name for one in species] == ["p", "q"]
    found = evaluate(species, ["p"], 9.5125, 11.1875)
    assert found.worst_purity == pytest.approx(good / (good + bad), abs=1e-3)


def test_the_advice_names_a_column_that_is_in_the_way(save):
    path = curves(save, ["Time", "p", "q", "Salt (mM)"], 50 + X)
    with pytest.raises(NoWindowError, match=r"In the way: 'Salt \(mM\)'.*ignore="):
        fractionate(read_runs([path, path]), ["p"])
    assert fractionate(read_runs([path, path], ignore=["salt"]), ["p"]).worst_purity >= 0.95


@pytest.mark.parametrize("together", [False, True])
def test_one_run_with_a_drift_covers_every_shift_of_it(save, together):
    species = read_runs(curves(save, ["Time", "p", "q"]), drift=0.1)
    found = fractionate(species, ["p"], objective="yield", together=together)
    for first, second in itertools.product([-0.1, 0.03, 0.1], repeat=2):
        good, bad = (
            size * np.diff(stats.norm.cdf([found.start, found.end], mean, 0.3))[0]
            for size, mean in ((9, 10.4 + first), (2, 11.4 + (first if together else second)))
        )
        assert good / (good + bad) >= found.worst_purity - 1e-3 >= 0.949
        assert good / 9 >= found.worst_yield - 1e-3 >= 0.7


@pytest.mark.parametrize("form", ["amounts", "per cent", "numbers", "uneven"])
@pytest.mark.parametrize("seed", range(4))
def test_pooling_equals_enumeration_over_whole_tubes(save, form, seed):
    rng = np.random.default_rng(seed)
    places = np.arange(14)[:, None]
    amounts = rng.uniform(0.7, 1.3, (14, 3)) * [3, 30, 3] * stats.norm.pdf(places, [3, 6, 10], 1.5)
    edges = 20 + np.cumsum(rng.uniform(1, 3, 15) if form == "uneven" else np.full(15, 2)).round(1)
    header, cells = ["Start (mL)", "End (mL)", "a (mg)", "p (mg)", "c (ug)"], amounts * [1, 1, 1e3]
    if form == "per cent":
        header[2:], total = ["Total (mg)", "a (%)", "p (%)", "c (%)"], amounts.sum(axis=1)[:, None]
        cells = np.c_[total, 100 * amounts / total]
    rows = [["Tube", *header], *np.c_[places + 1, edges[:-1], edges[1:], cells].tolist()]
    path = save(lines([row[:1] + row[3 if form == "numbers" else 1 :] for row in rows], ","))
    purity, best = rng.choice([0.85, 0.9, 0.93]), 0
    for first, last in itertools.combinations(range(15), 2):
        pooled = amounts[first:last].sum(axis=0)
        best = max(best, pooled[1] / amounts[:, 1].sum() * (pooled[1] >= purity * pooled.sum()))
    options = ["--drift", 0, "--want", "p", "--objective", "yield", "--purity", purity, "--json"]
    result = command("fractionate", "--run", path, *options, *["--tube", 2] * (form != "uneven"))
    found = json.loads(result.stdout)
    pooled = amounts[np.array(found["tubes"]) - 1].sum(axis=0)
    assert found["worst_purity"] == pytest.approx(pooled[1] / pooled.sum())
    assert found["worst_yield"] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Tube,Start,End,p\n1,0,1,5\n3,2,3,5", "list every tube in order"),
        ("Tube,p (%),q (%)\n1,50,50\n2,90,10", "add a column headed Total"),
        ("Tube,Total,p (%),q (%)\n1,4,80,50\n2,4,90,10", "add up to more"),
        ("Tube,Volume,p (mg)\n1,21,5\n2,23,5", "head it Start or End"),
    ],
)
def test_tables_of_tubes_that_cannot_be_pooled(save, text, message):
    with pytest.raises(dro.InputError, match=message):
        read_runs(save(text), drift=0)


def test_what_a_table_of_tubes_leaves_blank_gets_a_note(save):
    path = save("Tube,product,early,late\n1,5,n.d.,\n2,9,1,\n")
    with pytest.warns(UserWarning) as notes:
        assert [one.name for one in read_runs(path, drift=0)] == ["product", "early"]
    said = " ".join(str(note.message) for note in notes)
    assert "(late) holds no number" in said
    assert "'early' has no number in rows [2]" in said
