"""Traces as instruments export them, and answers in the collector's own words."""

import io
import itertools
import json

import numpy as np
import pytest
from click.testing import CliRunner
from exports import labsolutions_run, lines, msd_results
from scipy import stats
from scipy.io import netcdf_file

import pyomo_dro as dro
from pyomo_dro import plot
from pyomo_dro.chromatography import evaluate, fractionate, read_peaks, read_runs
from pyomo_dro.chromatography.cli.main import main

X = np.arange(400) / 50
UV = 8 * stats.norm.pdf(X, 3, 0.1) + 2 * stats.norm.pdf(X, 3.6, 0.1) + 0.05
OTHER = 3 * stats.norm.pdf(X, 5, 0.2)
TABLE = "Name,RT,Area\nproduct,3,8\nlate,3.6,2"
MARKS = [(2.4, "1.A.1"), (2.7, "1.A.2"), (3.0, "1.A.3"), (3.3, "1.A.4"), (3.9, "Waste")]


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def side_by_side(*columns):
    cells = ([x if isinstance(x, str) else f"{x:.4f}" for x in column] for column in columns)
    return itertools.zip_longest(*cells, fillvalue="")


PAIRS = X[::2], 5 + X[::2], X, UV, X[::4], OTHER[::4], *zip(*MARKS, strict=True)
NAMES = "Cond", "UV 1_280", "UV 2_260", "Fraction"
UNITS = ["ml", "mS/cm", "ml", "mAU", "ml", "mAU", "ml", "Fraction"]
NGC = [f"{n}_{u}" for n, own in zip(NAMES, UNITS[1::2], strict=True) for u in ("volume", own)]
HEADS = {
    "UNICORN 5": [[x for n in NAMES for x in (f"uv run:10_{n}", "")], UNITS],
    "UNICORN 7": [["Chrom.1", ""] * 4, [x for n in NAMES for x in (n, "")], UNITS],
    "NGC": [["Run 12"], NGC],
}
TRACES = {name: [*head, *side_by_side(*PAIRS)] for name, head in HEADS.items()} | {
    "Chromeleon": [
        ["Channel", "UV_VIS_1"],
        ["Time (min)", "Step (s)", "Value (mAU)"],
        *side_by_side(X, ["n.a.", *[1.2] * 399], UV),
    ],
    "Empower": [['"SampleName"', '"Channel"'], ['"x"', '"254"'], *side_by_side(X, UV)],
    "one axis": [["Time", "Volume", "pH", "280 nm"], *side_by_side(X, 2 * X, 7 + 0 * X, UV)],
    "units in cells": [
        ["t", "y"],
        *((f"{x:.2f} min", f"{y:.4f} mAU") for x, y in zip(X, UV, strict=True)),
    ],
}


def written(layout, separator="\t", mark="."):
    def cell(text):
        return text.replace(".", mark) if text[:1].isdigit() and "A." not in text else text

    return lines((map(cell, row) for row in TRACES[layout]), separator)


@pytest.mark.slow
@pytest.mark.parametrize(("separator", "mark"), [("\t", "."), ("\t", ","), (";", ","), (",", ".")])
@pytest.mark.parametrize("layout", TRACES)
def test_the_first_uv_signal_is_read(save, layout, separator, mark):
    trace = save(written(layout, separator, mark), "trace.txt")
    for table in ([save(TABLE)], []):
        found = json.loads(command("peaks", *table, "--trace", trace, "--json").stdout)
        numbers = [peak[key] for peak in found for key in ("time", "amount", "width")]
        assert numbers == pytest.approx([3, 8, 0.2355, 3.6, 2, 0.2355], rel=3e-3)


@pytest.mark.parametrize("layout", HEADS)
def test_channels_and_tube_marks(save, layout):
    trace = save(written(layout).encode("utf-16"), "trace.txt")
    with pytest.warns(UserWarning, match="'UV 1_280.*' is used, unless --channel"):
        species = read_peaks(drift=0, trace=trace)
    found = fractionate(species, ["1"], 0.99, min_yield=0.99, objective="yield")
    assert (found.start, found.end, found.tubes) == (2.4, 3.3, ("1.A.1", "1.A.2", "1.A.3"))
    assert evaluate(species, ["1"], 2.8, 3.2).tubes is None
    assert fractionate(species, ["1"], 0.99, 0.99, "yield", tube=0.25).start == 2.5
    (other,) = read_peaks(drift=0, trace=trace, channel="260")
    assert other.centre == pytest.approx(5, abs=0.01)
    with pytest.raises(dro.InputError, match="--channel UV fits 2 of the signals"):
        read_peaks(drift=0, trace=trace, channel="UV")


@pytest.mark.parametrize(
    ("marks", "tubes", "share"),
    [
        ({2.5: "A1", 2.95: "Waste", 3.1: "A2", 3.3: "Waste"}, ("A1",), stats.norm.cdf(-0.5)),
        ({2.5: "A1", 2.9: "Waste", 3.05: "A2", 3.3: "Waste"}, ("A2",), 0.3072),
        ({5: "A1", 6: "Waste"}, None, 0.999),
    ],
)
def test_no_pool_spans_waste(save, marks, tubes, share):
    rows = side_by_side(X, UV, marks, marks.values())
    trace = save(lines([["UV", "", "Fraction", ""], UNITS[-4:], *rows], "\t"))
    found = fractionate(read_peaks(drift=0, trace=trace), ["1"], 0.99, objective="yield")
    assert (found.tubes, found.worst_yield) == (tubes, pytest.approx(share, abs=0.003))


def test_there_is_a_picture_even_with_no_window(save, tmp_path):
    given = "--trace", save(written("Empower")), "--plot", tmp_path / "none.svg"
    assert command("fractionate", *given, "--want", 2, "--drift", 1).exit_code == 1
    assert "measured trace" in (tmp_path / "none.svg").read_text()


def test_like_notes_of_a_batch_are_given_three_times(save):
    rows = [("Injection", "Name", "RT", "Area")]
    rows += [(k, *peak) for k in range(1, 9) for peak in (("a", 3 + k / 99, 8), ("b", 0, 0))]
    notes = command("peaks", save(lines(rows, ","))).stderr
    assert notes.count("has no area") == 3
    assert notes.count("No more notes like this") == 1


def test_picked_peaks_are_numbered_in_the_picture(save, tmp_path):
    trace = save(written("Empower"))
    assert [
        text.get_text() for text in plot.chromatogram(read_peaks(None, 0, trace=trace)).texts
    ] == ["1", "2"]
    assert command("peaks", "--trace", trace, "--plot", tmp_path / "peaks.svg").exit_code == 0
    assert "measured trace" in (tmp_path / "peaks.svg").read_text()
    assert "pass --drift" in command("fractionate", "--trace", trace, "--want", 1).stderr


def test_peaks_says_where_each_time_came_from(save):
    path = save(labsolutions_run([("a", 3.02, 8), ("b", 3.6, 2), ("c", 7, 1)], X, UV))
    assert "time from the trace, but for 'c' from R.Time" in command("peaks", path).stdout
    alone = command("peaks", path, "--no-trace").stdout
    assert ("time from R.Time" in alone, "3.02" in alone, "trace" in alone.split("\n", 1)[1]) == (
        True,
        True,
        False,
    )
    assert read_peaks(path, 0, plates=900, trace=False)[0].centre == 3.02
    assert command("peaks", path, "--no-trace", "--trace", path).exit_code == 2


@pytest.mark.parametrize("interval", [0.02, 1.2])
def test_an_andi_interval_may_be_in_minutes(save, interval):
    saved = io.BytesIO()
    file = netcdf_file(saved, "w")
    file.retention_unit = "Minutes"
    for name, values in {
        "peak_retention_time": [3, 3.6],
        "peak_area": [8, 2],
        "ordinate_values": UV,
        "actual_sampling_interval": [interval],
    }.items():
        file.createDimension(f"{name}_count", len(values))
        file.createVariable(name, "f", (f"{name}_count",))[:] = values
    file.flush()
    found = json.loads(command("peaks", save(saved.getvalue()), "--json").stdout)
    assert [peak["width"] for peak in found] == pytest.approx([0.2355] * 2, rel=3e-3)


@pytest.mark.parametrize("layout", ["UNICORN 5", "UNICORN 7", "NGC"])
def test_pairs_of_columns_may_have_their_axis_last(save, layout):
    path = save(lines((row[::-1] for row in TRACES[layout]), "\t"), "trace.txt")
    species = read_peaks(drift=0, trace=path, channel="280")
    assert [peak.amount for peak in species] == pytest.approx([8, 2], rel=3e-3)
    assert evaluate(species, ["1"], 2.7, 3.3).tubes == ("1.A.2", "1.A.3")


@pytest.mark.parametrize("start", [["NaN", *TRACES["NGC"][2][1:]], ["-"] * 7])
def test_a_damaged_first_row_is_not_taken_for_the_header(save, start):
    rows = TRACES["NGC"]
    species = read_peaks(drift=0, trace=save(lines([*rows[:2], start, *rows[3:]], ",")))
    assert [peak.amount for peak in species] == pytest.approx([8, 2], rel=3e-3)


def test_an_axis_without_a_heading_must_not_turn_back(save):
    with pytest.raises(dro.InputError, match="this is no axis"):
        read_peaks(drift=0, trace=save(lines(side_by_side(OTHER, UV), ",")))


def test_andi_with_unknown_heights_names_in_utf8_and_no_interval(save):
    saved = io.BytesIO()
    file = netcdf_file(saved, "w")
    values = {"peak_retention_time": [3], "peak_area": [8], "peak_height": [np.nan]}
    for name, numbers in (values | {"ordinate_values": UV}).items():
        file.createDimension(f"{name}_count", len(numbers))
        file.createVariable(name, "f", (f"{name}_count",))[:] = numbers
    file.createDimension("letters", 2)
    names = file.createVariable("peak_name", "c", ("peak_area_count", "letters"))
    names[0] = np.frombuffer("\u03b2".encode(), "S1")
    file.flush()
    path = save(saved.getvalue())
    with pytest.raises(dro.InputError, match=r"no sampling interval.*--no-trace"):
        read_peaks(path, 0)
    (peak,) = read_peaks(path, 0, plates=5000, trace=False)
    assert (peak.name, peak.amount) == ("\u03b2", 8)


def test_the_case_of_an_msd_header_does_not_matter(save):
    text = msd_results([("a", 4.1, 310.5, 0.12), ("b", 4.52, 2250.0, 0.13)])
    peaks = json.loads(command("peaks", save(text.upper()), "--json").stdout)
    assert [peak["width"] for peak in peaks] == pytest.approx([0.12, 0.13], rel=0.01)


def test_compound_results_are_read_with_a_warning(save):
    rows = []
    for time, area in ((6.0, 90), (0, 0), (6.04, 90)):
        rows += [["[Header]"], ["[Compound Results(Detector A)]"], ["# of IDs", 1]]
        rows += [["ID#", "Name", "R.Time", "Area", "Area Ratio"], [1, "a b", time, area, 0]]
    with pytest.warns(UserWarning, match="not identified.*tick the Peak Table"):
        (found,) = read_peaks(save(lines(rows, "\t")), plates=5000)
    assert (found.name, found.ambiguity.mean) == ("a b", (6.0, 6.04))


@pytest.mark.parametrize(
    ("heading", "volumes"),
    [("Volume (mL)", [9, 7, 3, 12]), ("Volume (mL)", [5] * 4), ("Tube volume", [1, 2, 3, 4])],
)
@pytest.mark.parametrize("labels", [(7, 8, 9, 10), ("1.A.11", "1.A.12", "1.B.1", "1.B.2")])
def test_an_amount_is_volume_times_concentration(save, heading, volumes, labels):
    good, bad = np.array([1, 6, 9, 2]), np.array([2, 0.3, 0.1, 3])
    header = ["Fraction", heading, "good (mg/mL)", "bad (mg/mL)"]
    path = save(lines([header, *zip(labels, volumes, good, bad, strict=True)], ","))
    found = fractionate(read_runs(path, drift=0), ["good"], objective="yield")
    good, bad = good * volumes, bad * volumes
    assert found.tubes == labels[1:3]
    assert found.worst_yield == pytest.approx(good[1:3].sum() / good.sum())
    assert found.worst_purity == pytest.approx(good[1:3].sum() / (good + bad)[1:3].sum())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Tube,Volume,p (mg/mL)\n1,2,5\n2,3,5\n3,9,1", "head it Tube volume"),
        ("Tube,Volume,p\n1,2,5\n2,9,5\n3,3,1", "amounts or concentrations"),
        ("Volume,p,q\n2,1,5\n9,5,1\n3,3,1", "no axis"),
    ],
)
def test_volumes_that_can_be_read_in_two_ways_are_refused(save, text, message):
    with pytest.raises(dro.InputError, match=message):
        read_runs(save(text), drift=0)


def test_a_cell_with_a_unit_is_a_number(save):
    text = "Name,RT,Area,FWHM\n5 mg,6.12 min,30 mAU*s,6 s\nb,6.80 min,10 mAU*s,12s"
    found = json.loads(command("peaks", save(text), "--json").stdout)
    assert [tuple(peak.values())[:4] for peak in found] == [
        ("5 mg", 6.12, 30, pytest.approx(0.1)),
        ("b", 6.8, 10, pytest.approx(0.2)),
    ]
    with pytest.raises(dro.InputError, match="'408 s' is not in min"):
        read_peaks(save(text.replace("6.80 min", "408 s")), 0)
    tubes = read_runs(save("Tube,p,q\n1,5 mg,900 ug\n2,4 mg,100 ug"), drift=0)
    assert [one.amount for one in tubes] == pytest.approx([9, 1])


def test_the_colours_of_a_terminal_are_no_part_of_a_cell(save):
    table = "\x1b[1mName,RT,Area,FWHM\x1b[0m\n\x1b[32mproduct\x1b[m,3,\x1b[1;31m8\x1b[0m,0.2"
    assert [(one.name, one.amount) for one in read_peaks(save(table), 0)] == [("product", 8)]
