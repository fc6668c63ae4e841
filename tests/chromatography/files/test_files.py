"""Files as people save them give the clean file's result, or a message that says where to look."""

import zipfile

import openpyxl
import pytest

import pyomo_dro as dro
from pyomo_dro.chromatography import Species, read_peaks, read_runs
from pyomo_dro.chromatography.files.decoding import SIZE_LIMIT

CLEAN = "name,amount,t_min,t_nominal,t_max\nSäure,0.25,2.75,3,3.25\n32,1500.5,3.75,4,4.25\n"
EXPECTED = [
    Species.gaussian("Säure", 0.25, (2.75, 3, 3.25), 1600),
    Species.gaussian("32", 1500.5, (3.75, 4, 4.25), 1600),
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def peaks(path, plates=1600, drift=None, **options):
    return read_peaks(path, drift, plates=plates, **options)


SAME = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "    ").replace("t_min", "T min (min)"),
    "spaces after commas": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands": GERMAN.replace("1500", "1.500"),
    "thousands by space": GERMAN.replace("1500", "1\u202f500"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a BOM": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "headings": CLEAN.replace("name,amount", " NAME ,Amount [mg]").replace("t_max", "T  Max (min)"),
    "titles and gaps": "sep=,\nPeak table, run 7\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "extra columns": "#,note," + CLEAN.strip().replace("\n", '\n1,"a, b",') + ",\n",
    "a total": CLEAN + "Total,1500.75\n",
    "a total of every column": CLEAN + "Total,1500.75,6.5,7,7.5\n",
    "a row of units": CLEAN.replace("t_max\n", "t_max\n,[mg],[min],[min],[min]\n"),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_peaks_however_they_are_saved(save, form):
    assert peaks(save(SAME[form])) == EXPECTED


def test_a_guessed_code_page_is_reported_and_can_be_overruled(save):
    path = save(CLEAN.replace("Säure", "Kwas żółty").encode("cp1250"))
    assert peaks(path, encoding="cp1250")[0].name == "Kwas żółty"
    with pytest.warns(UserWarning, match="--encoding"):
        peaks(path)


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for title in sheets:
        sheet = book.create_sheet(title)
        for row in [["Title"], [], CLEAN.split()[0].split(",")]:
            sheet.append(row)
        sheet.append(["Säure", 0.25, "2,75", 3, 3.25])
        sheet.append([32, 1500.5, 3.75, 4, 4.25])
    book.save(path)
    return path


def test_workbooks(tmp_path):
    assert peaks(workbook(tmp_path / "one.xlsx", "Peaks")) == EXPECTED
    two = workbook(tmp_path / "two.xlsx", "Monday", "Tuesday")
    assert peaks(two, sheet="Tuesday") == EXPECTED
    with pytest.raises(dro.InputError, match=r"\['Monday', 'Tuesday'\]; pass one to --sheet"):
        peaks(two)


@pytest.mark.parametrize(
    ("header", "widths"),
    [
        ("Name,Retention Time,Area,Plates", (1600, 1600)),
        ("Compound,RT [min],Peak Area,Sigma", (0.075, 0.1)),
        ("Peak Name,Ret. Time (min),Area (mAU*s),Width (min)", (0.1766115, 0.235482)),
        ("Component,tR / min,Area %,FWHM [s]", (10.59669, 14.12892)),
        ("Name,RT,Area,Width (tangent)", (0.3, 0.4)),
        ("Name,RT,Area,Width at 10%", (0.3218949, 0.4291932)),
        ("Peak Name Retention Time (min) Area Peak Width", (0.1766115, 0.235482)),
    ],
)
def test_instrument_tables(save, header, widths):
    rows = f"\nSäure,3,0.25,{widths[0]}\n32,4,1500.5,{widths[1]}"
    path = save(header + (rows if "," in header else rows.replace(",", " ")))
    for read, expected in zip(peaks(path, None, 0.25), EXPECTED, strict=True):
        assert (read.name, read.amount) == (expected.name, expected.amount)
        assert read.ambiguity.mean == expected.ambiguity.mean
        assert read.ambiguity.variance == pytest.approx(expected.ambiguity.variance)
    assert peaks(path, None, "2%")[1].ambiguity.mean == pytest.approx((3.92, 4.08))


REFUSED = {
    r"row 3, column 2 \(amount\): the value is missing": CLEAN.replace("1500.5", ""),
    r"row 3, column 2 \(amount\): 'n\.a\.' is not a finite": CLEAN.replace("1500.5", "n.a."),
    r"row 3, column 2 \(amount\): '1e999' is not a finite": CLEAN.replace("1500.5", "1e999"),
    r"row 3, column 2 \(amount\): -1 must be above": CLEAN.replace("1500.5", "-1"),
    r"row 3, column 2 \(amount\): '1500\.5' is not": GERMAN.replace("1500,5", "1500.5"),
    r"row 2, column 2 \(amount\): '1,500' could be.*--decimal": CLEAN.split()[0].replace(",", "\t")
    + "\na\t1,500\t2\t3\t4",
    r"row 4, column 2 \(amount\): the value is missing": CLEAN + "33\n",
    r"row 2, column 3 \(t_min\): .* must rise": CLEAN.replace("2.75", "3.1"),
    r"row 2, column 6: the row has 8 cells": GERMAN.replace(";", ","),
    r"row 1, column 6 \(Amount\): it gives the amount": CLEAN.replace("x\n", "x,Amount\n").replace(
        "25\n", "25,1\n"
    ),
    r"row 1: no column t_max .*--drift": CLEAN.replace("t_max", "other"),
    r"row 1: no rows follow": CLEAN.split()[0],
    r"row 1: it has only a total": CLEAN.split()[0] + "\nTotal,1",
    r"no header row": "1,2,3\n4,5,6\n",
    r"is empty": "",
    r"is not text": bytes(range(256)) * 4,
    r"no readable \.xls file": b"\xd0\xcf\x11\xe0" + bytes(100),
    r"no readable \.xlsx": b"PK\x03\x04 and nothing more",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_table_is_refused_with_its_file_row_and_column(save, message):
    with pytest.raises(dro.InputError, match=rf"table\.csv.*{message}"):
        peaks(save(REFUSED[message]))


def test_the_decimal_option_settles_a_doubt(save):
    path = save(CLEAN.split()[0].replace(",", "\t") + "\na\t1,500\t2\t3\t4")
    assert [peaks(path, decimal=mark)[0].amount for mark in ",."] == [1.5, 1500]


def test_size_limits(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(SIZE_LIMIT + 1)
    with zipfile.ZipFile(
        tmp_path / "huge.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as book:
        book.writestr("sheet.xml", bytes(10 * SIZE_LIMIT + 1))
    for name in ("huge.csv", "huge.xlsx"):
        with pytest.raises(dro.InputError, match=r"limit of 200? MB"):
            peaks(tmp_path / name)


RUN = "time,A,B [2]\n0,0,0\n0.5,2.5,0\n1,0,4\n1.5,0,0\n"
T = [0, 0.5, 1, 1.5]
RUN_SPECIES = [
    Species.from_curves(name, [(T, signal)] * 2)
    for name, signal in [("A", [0, 2.5, 0, 0]), ("B [2]", [0, 0, 4, 0])]
]


def runs(*paths):
    return read_runs(paths)


@pytest.mark.parametrize(
    "other",
    [
        RUN.replace(",", ";").replace(".", ",").encode("utf-16"),
        "Time of export, Monday\n\n" + RUN.replace("time,A", "Time (min),a [mAU]"),
        "b[2],time [s],A,note\n0,0,0,ok\n0,30,2.5,\n0,90,0,\n4,60,0,\n",
        ",time,A,B [2]\n0,0,0,0\n1,0.5,2.5,0\n2,1,0,4\n3,1.5,0,0\n",
    ],
)
def test_run_tables(save, other):
    assert runs(save(RUN.replace("time", "time (min)"), "a.csv"), save(other)) == RUN_SPECIES


@pytest.mark.parametrize(
    "curve",
    [
        "0 0\n0.5 2.5\n1 0\n1.5 0\n",
        "Detector 1\ntime;signal\n0;0\n0,5;2,5\n\n1;0\n1,5;0\n",
        "0,0\r\n0.5,2.5\r\n1,0\r\n1.5,0",
        "0 0\n0,5 2,5\n1 0\n1,5 0\n",
        "signal\ttime\n0\t0\n2.5\t0.5\n0\t1\n0\t1.5\n",
    ],
)
def test_run_folders(save, curve):
    save("not a curve", "one/.DS_Store")
    save("0 0\n0.5 0\n1 4\n1.5 0\n", "one/run_1_B [2].txt")
    assert runs(save(curve, "one/run_1_A.txt").parent, save(RUN)) == RUN_SPECIES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (RUN.replace("B [2]", "C"), r"table\.csv lacks the species 'B \[2\]'"),
        (RUN.replace("B [2]", "a"), r"row 1, column 3 \(a\): the species 'a' has a column"),
        (RUN.replace("1.5,", "1,"), r"row 5, column 1 \(time\): the time 1 is also in row 4"),
        (RUN.replace("2.5", ""), r"row 3, column 2 \(A\): the value is missing"),
        (RUN.replace("2.5", "-1"), r"table\.csv, column 2: signal=.* has no peak"),
        (RUN.replace("time", "x"), "no header row"),
    ],
)
def test_bad_run_tables(save, content, message):
    with pytest.raises(dro.InputError, match=message):
        runs(save(RUN, "a.csv"), save(content))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("y_A.txt", "0 0\n1 1\n2 0", "are both the species 'A'"),
        ("x_B.txt", "0 x\n1 1\n2 1\n3 0", r"x_B\.txt, row 1, column 2: 'x' is not"),
        ("x_B.txt", "0 0\n1 1\n2 1\n3 0 7", r"x_B\.txt, row 4, column 3: a third number"),
        ("x_B.txt", "time y\nNaN 0\n1 1\n2 1\n3 0", r"row 2, column 1 \(time\): 'NaN' is not"),
        ("x_B.txt", "just words", "expected rows of two numbers"),
    ],
)
def test_bad_run_folders(save, name, content, message):
    folder = save("0 0\n1 1\n2 0", "one/x_A.txt").parent
    save(content, f"one/{name}")
    with pytest.raises(dro.InputError, match=message):
        runs(folder, folder)
