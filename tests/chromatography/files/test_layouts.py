"""What instruments export is read as they mean it, and nothing is lost in silence."""

import io
import warnings
import zipfile

import exports
import numpy as np
import pytest
from exports import LAYOUTS, WITHOUT_NAMES, lines
from helpers import ROOT
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import pyomo_dro as dro
from pyomo_dro.chromatography import Species, evaluate, read_peaks, read_runs

PEAKS = [
    ("precursor", 4.1, 310.5, 0.12),
    ("product", 4.52, 22500.0, 0.13),
    ("dimer", 4.95, 180.2, 0.15),
]
SHARED = ROOT.parent / "shared" / "data" / "peak-files"


def facts(species):
    """Times, amounts and half-height widths of normal peaks."""
    return np.array(
        [
            (np.mean(s.nominal.support), s.amount, np.ptp(s.nominal.support) / 14 * 2.35482)
            for s in species
        ]
    )


def with_notes(read, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(*arguments, **keywords), " ".join(str(note.message) for note in caught)


def random_peaks(seed):
    rng = np.random.default_rng(seed)
    times = 2 + np.cumsum(rng.uniform(0.3, 0.8, rng.integers(3, 30)))
    return [
        (
            f"peak {chr(97 + k % 26)}{k}",
            round(t, 3),
            round(10 ** rng.uniform(1.5, 5), 1),
            round(rng.uniform(0.06, 0.2), 4),
        )
        for k, t in enumerate(times.tolist())
    ]


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_a_table_in_any_layout_reads_back_the_same(save, layout, seed):
    peaks = random_peaks(seed)
    species = read_peaks(save(LAYOUTS[layout](peaks), "export"), "1%")
    names = [str(k) if layout in WITHOUT_NAMES else peak[0] for k, peak in enumerate(peaks, 1)]
    assert [one.name for one in species] == names
    assert facts(species) == pytest.approx(np.array([peak[1:] for peak in peaks]), rel=2e-3)


DAMAGES = {
    "a quote opens": lambda line, k: f'{line[:k]}"{line[k:]}',
    "a letter gets in": lambda line, k: f"{line[:k]}x{line[k:]}",
    "it is cut off": lambda line, k: line[: max(k, 4)],
    "it is commented out": lambda line, k: f"# {line}",
    "it loses its references": lambda line, k: ",".join(["#REF!"] * 4),
    "it is joined to the next": lambda line, k: line + "\0",
}


@pytest.mark.slow
@settings(max_examples=400)
@example(layout="RESULTS.CSV", damage="a quote opens", victim=0, place=0.203125)
@example(layout="Empower", damage="it is cut off", victim=0, place=0.0)
@given(
    layout=st.sampled_from([name for name in LAYOUTS if isinstance(LAYOUTS[name](PEAKS), str)]),
    damage=st.sampled_from(list(DAMAGES)),
    victim=st.sampled_from([0, 2]),
    place=st.floats(0, 1),
)
def test_a_damaged_row_never_gives_a_purer_answer_without_a_note(
    save, layout, damage, victim, place
):
    def purity(text):
        species, notes = with_notes(read_peaks, save(text), "2%")
        product = max(species, key=lambda one: one.amount)
        return evaluate(species, [product.name], 3.5, 5.5).worst_purity, notes

    rows = LAYOUTS[layout](PEAKS).splitlines()
    k = next(
        k
        for k, row in enumerate(rows)
        if str(PEAKS[victim][1]) in row.replace(",", ".", 9 * (layout == "Chromeleon"))
    )
    clean, usual_notes = purity("\n".join(rows))
    area_ends = rows[k].replace(",", ".").rfind(str(PEAKS[victim][2]))
    at = int(place * len(rows[k]))
    if damage == "it is cut off" and area_ends < at < area_ends + 5:
        at = area_ends  # a shorter number is a number still
    rows[k] = DAMAGES[damage](rows[k], at)
    try:
        damaged, notes = purity("\n".join(rows).replace("\0\n", ""))
    except dro.InputError:
        return
    assert damaged <= clean + 1e-9 or notes != usual_notes


TWO = {
    "ChemStation": exports.chemstation_report(PEAKS[:2])
    + exports.chemstation_report(PEAKS, "2: DAD1 B, Sig=280,4"),
    "OpenLab": exports.openlab(PEAKS[:2]) + exports.openlab(PEAKS).replace("DAD1A", "DAD1B 280"),
    "a column of signals": lines(
        [
            ["Signal", "Name", "RT", "Area", "FWHM"],
            *(["254", *p] for p in PEAKS[:2]),
            *(["280", *p] for p in PEAKS),
        ],
        ",",
    ),
    "sheets": exports.xlsx(
        **{"254 nm": exports.chromeleon_rows(PEAKS[:2]), "280 nm": exports.chromeleon_rows(PEAKS)}
    ),
}


@pytest.mark.parametrize("kind", TWO)
def test_of_several_tables_the_user_chooses(save, kind):
    path = save(TWO[kind])
    with pytest.raises(
        dro.InputError, match=r"(?s)has 2 peak tables.*--table.*\n  1: .*\n  2: .*280"
    ):
        read_peaks(path, 0.05)
    assert [len(read_peaks(path, 0.05, table)) for table in (1, 2, "2", "280")] == [2, 3, 3, 3]
    with pytest.raises(dro.InputError, match="--table 3 fits none"):
        read_peaks(path, 0.05, 3)


def test_a_hidden_sheet_is_left_out_with_a_note_and_an_unsaved_formula_is_refused(save):
    header = ["name", "rt", "area", "fwhm"]
    book = exports.xlsx(
        today=[header, *PEAKS[1:]], _old=[[*header, "plates"], *([*p, 6000] for p in PEAKS)]
    )
    species, notes = with_notes(read_peaks, save(book), 0.05)
    assert (len(species), "hidden sheet '_old'" in notes) == (2, True)
    assert len(read_peaks(save(book), 0.05, sheet="_old")) == 3
    with pytest.raises(
        dro.InputError, match=r"column 5 \(amount\): its formula has no stored value"
    ):
        read_peaks(
            save(exports.xlsx(a=[[*header, "amount"], *([*p, "=C2*10"] for p in PEAKS)])), 0.05
        )


@pytest.mark.parametrize(
    ("rows", "amounts", "note"),
    [
        (
            ["a,4.1,9,0.1,0", "b,4.5,20,0.1,2"],
            [9, 20],
            "'Amount' has no value for 'a', so 'Area' is used",
        ),
        (["a,4.1,9,0.1,3", "b,4.5,20,0.1,2"], [3, 2], "taken from 'Amount'"),
        (["a,0,0,0,0", "b,4.5,20,0.1,2"], [2], "row 2 ('a') has no area"),
        (["a,1.2,-9,0.1,", "b,4.5,20,0.1,2"], [2], "row 2 ('a') has a negative area"),
        (["a,4.1,9,0.1,3", "a,4.5,20,0.1,2", "b,5,1,0.1,1"], [3, 2, 1], "2 peaks are called 'a'"),
        (["b,4.5,20,0.1,2", "", "Calibration", "level,mg"], [2], "the table ends before row 4"),
    ],
)
def test_what_is_left_out_or_chosen_is_named(save, rows, amounts, note):
    species, notes = with_notes(
        read_peaks, save("\n".join(["Name,RT,Area,Width,Amount", *rows])), 0.05
    )
    assert [one.amount for one in species] == amounts
    assert note in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Name,RT,Area,Plates\nb,5,1,3", r"no usable width for 'b' \(.*row 2\).*--plates"),
        ("Name,RT,Area,Height\na,4,300,39", "nothing in it proves the unit.*--area-unit s"),
        ("Name,RT (min),Area,FWHM\na,4,1,7200", "exceeds the retention time.*say its unit"),
        ("Name,RT,Amount,Units,FWHM\na,4,1,mg,0.1\nb,5,1,mM,0.1", "cannot be converted"),
        ("Name,RT,Area,RF,FWHM\na,4,1,2,0.1\nb,5,1,3,0.1", "head it 'RRF'"),
        ("RT,Area,FWHM\n" + "4,1,0.1\n" * 501, "501 peaks, past the limit of 500"),
        ("RT,Area,FWHM\n" + "4,1,0.1\n" * 10_000, "10,000 rows, past the limit"),
        ("Name,Retention (min),Area,FWHM (ml)\na,4,1,0.1", "it is in ml, and the retention in min"),
        (
            'Name,RT,Area,FWHM,Note\na,4,1,0.1,"x\nb,5,1,0.1,y"\nc,6,1,0.1,z',
            "row 2: a quote is not closed",
        ),
        ("Name,RT,Area,FWHM\na,4,1,0.1\n#REF!,#REF!,#REF!,#REF!", "row 3.*'#REF!' is not a finite"),
        (
            "Time (min),Intensity\n" + "".join(f"{k / 10},{k % 7}\n" for k in range(50)),
            "is a detector trace",
        ),
    ],
)
def test_refusals(save, text, message):
    with pytest.raises(dro.InputError, match=message):
        read_peaks(save(text), 0.05)


def test_an_archive_is_named(save):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("run.dat", "x")
    with pytest.raises(dro.InputError, match=r"is an archive.*export a peak table"):
        read_peaks(save(packed.getvalue()), 0.05)


def test_each_measure_of_shape_means_what_its_vendor_means(save):
    def variance(heading, value):
        text = f"Type,Name,RT,Area,FWHM,{heading}\nBB,a,4,1,0.1,{value}"
        return read_peaks(save(text), 0.05)[0].ambiguity.variance

    usp = Species.peak("a", 1, (3.95, 4, 4.05), 0.1, 1.5)
    t = np.linspace(*usp.nominal.support, 100_001)
    above = t[usp.nominal.envelope(t) >= 0.1 * usp.nominal.envelope(4)]
    asymmetry = (above[-1] - 4) / (4 - above[0])
    same = [
        ("USP Tailing", 1.5),
        ("Asymmetry (EP)", 1.5),
        ("Asymmetry", asymmetry),
        ("Symm", 1 / asymmetry),
    ]
    assert [variance(*one) for one in same] == pytest.approx([usp.ambiguity.variance] * 4, rel=2e-3)
    assert read_peaks(save("Name,RT,Area,FWHM\na,4,1,0.1"), 0.05, tailing=1.5)[
        0
    ].ambiguity.variance == pytest.approx(usp.ambiguity.variance)


@pytest.mark.parametrize("skew", [4.0, -1.5])
def test_a_fitted_skew_normal_peak_is_that_law(save, skew):
    (one,) = read_peaks(save(exports.hplc_py(PEAKS[:1], skew)), 0)
    law = stats.skewnorm(skew, 4.1, 0.12 / 2.354820045)
    assert one.ambiguity.probability_bounds(4.07, 4.15) == pytest.approx(
        [law.cdf(4.15) - law.cdf(4.07)] * 2
    )


def injection(shift, impurity=1.0):
    return [
        (n, round(t * shift, 3), a * (1 if n == "product" else impurity), w) for n, t, a, w in PEAKS
    ]


RUNS = [injection(1), injection(0.98, 3), injection(1.02)]


@pytest.mark.parametrize("form", ["one table", "files", "files without names"])
def test_replicates_give_the_drift_and_the_composition(save, form):
    if form == "one table":
        rows = [[f"run {k}", *peak] for k, run in enumerate(RUNS) for peak in run]
        species = read_peaks(
            save(lines([["Sample Name", "Name", "RT", "Area", "FWHM"], *rows], ","))
        )
    else:
        write = exports.plain if form == "files" else exports.chemstation_csv
        species = read_runs([save(write(run), f"{k}.csv") for k, run in enumerate(RUNS)])
    shares = np.array([[peak[2] for peak in run] for run in RUNS])
    shares *= shares[0].sum() / shares.sum(axis=1, keepdims=True)
    for k, one in enumerate(species):
        assert one.ambiguity.mean == (RUNS[1][k][1], RUNS[2][k][1])
        assert one.amount_range == pytest.approx((shares[:, k].min(), shares[:, k].max()))


def test_a_peak_of_one_injection_drifts_like_the_others_and_a_doubtful_match_is_refused(save):
    paths = [save(exports.plain(run), f"{k}.csv") for k, run in enumerate([RUNS[0][:2], RUNS[2]])]
    species, notes = with_notes(read_peaks, paths)
    assert "has no peak 'dimer'" in notes
    assert species[2].ambiguity.mean == pytest.approx((4.95, 5.049), abs=1e-3)
    assert (species[2].amount, species[2].most) == (0, pytest.approx(180.2, rel=0.01))
    close = [[("", t, 1.0, 0.05) for t in times] for times in ((4.0, 4.1), (4.05, 4.15))]
    with pytest.raises(dro.InputError, match=r"the peak at 4\.05 cannot be matched"):
        read_peaks([save(exports.chemstation_csv(run), f"{k}.csv") for k, run in enumerate(close)])


def curves(header, *signals, rows=60):
    t = np.linspace(3, 6, rows)
    return lines(
        [
            header,
            *np.column_stack([t, *(a * stats.norm.pdf(t, mean, 0.1) for a, mean in signals)]).round(
                7
            ),
        ],
        ",",
    )


@pytest.mark.parametrize(
    "header",
    [
        ["R.Time (min)", "Intensity"],
        ["Time(min)", "Step(sec)", "Value(mAU)"],
        ["time", "254 nm", "280 nm"],
        ["time", "254", "280"],
    ],
)
def test_a_detectors_trace_is_no_species(save, header):
    path = save(curves(header, *[(1, 4.5)] * (len(header) - 1)))
    with pytest.raises(dro.InputError, match=r"is a detector trace.*peak table.*hplc-py"):
        read_runs([path, path])


def test_runs_differ_in_composition_and_may_lack_an_impurity(save):
    paths = [save(curves(["time", "254", "280"], (9, 4.2), (a, 4.8)), f"{a}.csv") for a in (0, 3)]
    (product, impurity), notes = with_notes(read_runs, paths)
    assert [product.least, product.most, *impurity.amount_range] == pytest.approx([9, 9, 0, 3])
    assert "'280' has no peak" in notes


@pytest.mark.parametrize("damage", [None, "comma", "row"])
def test_long_curves_are_covered_and_a_late_fault_is_found(save, damage):
    text = curves(["time", "a", "b"], (1, 4.2), (2, 4.8), rows=30_000)
    if damage == "row":
        with pytest.raises(dro.InputError, match=r"row 30002, column 2 \(a\): 'x'"):
            read_runs([save(text + "7,x,0")] * 2)
        return
    a, b = read_runs([save(text.replace(",", ";").replace(".", ",") if damage else text)] * 2)
    real = stats.norm.cdf(1.5) - stats.norm.cdf(-1)
    low, high = a.ambiguity.probability_bounds(4.1, 4.35)
    assert real - 1e-4 <= low <= real + 1e-7 <= high + 2e-7 <= real + 1e-4
    assert b.amount == pytest.approx(2)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the sample files are not beside the checkout")
@pytest.mark.parametrize(
    "pattern",
    [
        "chemstation_[ot][nry]*",
        "REPORT*",
        "*width*",
        "shimadzu_[psu]*",
        "chromeleon_p*",
        "fitted*",
        "msd*",
    ],
)
def test_the_sample_files_give_the_reference_peaks(pattern):
    paths = list(SHARED.glob(pattern))
    assert paths
    for path in paths:
        found = facts(read_peaks(path, "2%"))
        found[:, 1] *= 2250 / found[1, 1]
        assert found == pytest.approx(
            np.array([(4.1, 310.5, 0.12), (4.52, 2250, 0.13), (4.95, 180.2, 0.15)]), rel=6e-3
        )


def test_a_page_whose_header_is_damaged_is_not_lost_in_silence(save):
    text = exports.chemstation_report(PEAKS).replace("RetTime", "Ret~~~~", 1)
    species, notes = with_notes(read_peaks, save(text), 0.05)
    assert (len(species), "the table at row 7 lists no times" in notes) == (1, True)


def test_two_peaks_on_one_line_of_a_report_are_refused(save):
    text = (
        LAYOUTS["ChemStation report"](PEAKS).replace("\r", "").replace("precursor\n", "precursor")
    )
    with pytest.raises(dro.InputError, match="holds another peak"):
        read_peaks(save(text), "2%")
