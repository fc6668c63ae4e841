"""The commands, as a chemist uses them."""

import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import ROOT
from scipy import stats

import pyomo_dro as dro
from pyomo_dro.chromatography import evaluate
from pyomo_dro.cli.main import main

PEAKS = [ROOT / "docs" / "peaks.csv", "--plates", 120000, "--want", 32]
CURVES = ROOT.parent / "shared" / "data" / "peg-curves"


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    assert code == 0 or result.stdout == ""
    return result


def as_json(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


def test_the_demo_sets_the_robust_window_beside_the_nominal_one(peg):
    rows = {
        words[0]: words[1:] for line in run("demo").stdout.splitlines() if (words := line.split())
    }
    start, end, length, purity, _ = map(float, rows["robust"][:5])
    assert length == pytest.approx(0.1813, abs=1e-4)
    assert evaluate(peg, ["32"], start, end).worst_purity >= purity >= 0.95
    assert rows["robust"][5] == "33"
    assert float(rows["nominal"][2]) == pytest.approx(0.3562, abs=5e-4)
    assert rows["nominal"][3:5] == ["0.3383", "1.0000"]


@pytest.mark.parametrize("delta", [0.00123456789, 0.0007777777])
def test_printed_cut_times_are_short_and_safe(peg, delta):
    found = as_json("fractionate", *PEAKS, "--delta", delta, "--purity", "93%")
    assert len(str(found["start"])) <= 8
    assert evaluate(peg, ["32"], found["start"], found["end"]).worst_purity >= 0.93


def test_several_wanted_species_pieces_yield_and_a_solver(cplex):
    options = "--delta 0.002 --want 31 --mean-pieces 2 --objective yield --min-yield 0.5"
    found = as_json("fractionate", *PEAKS, *options.split(), "--solver", "cplex")
    assert found["start"] < 3.03 < 3.37 < found["end"]
    assert found["worst_yield"] > 0.9
    assert set(found["impurities"]) == {"30", "33"}


def test_evaluate():
    found = as_json("evaluate", *PEAKS, "--start", 3.1198, "--end", 3.476, "--purity", 0.95)
    assert (found["worst_purity"], found["worst_yield"]) == pytest.approx((0.3383, 1), abs=1e-4)
    assert found["purity_guaranteed"] is False
    assert "0.9526" in run("evaluate", *PEAKS, "--start", 3.2009, "--end", 3.3813).stdout


@pytest.mark.parametrize(
    ("suffix", "magic"), [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")]
)
def test_pictures(tmp_path, suffix, magic):
    table = tmp_path / "odd.csv"
    table.write_text("name,rt,area,width\n$\\a$ [b],5,1,0.1\n[/x],6,1,0.1\n")
    picture = tmp_path / f"picture.{suffix}"
    printed = run("fractionate", table, "--drift", "1%", "--want", "$\\a$ [b]", "--plot", picture)
    assert picture.read_bytes().startswith(magic)
    assert "$\\a$ [b]" in printed.stdout
    assert "[/x]" in printed.stdout


def test_a_picture_promises_no_more_than_the_report(tmp_path):
    picture, start, end = tmp_path / "window.svg", "3.2009004", "3.3812996"
    run("evaluate", *PEAKS, "--start", start, "--end", end, "--plot", picture)
    assert f"collect from {start} to {end}" in picture.read_text()
    assert "worst purity 0.9526," in picture.read_text()  # 0.95267, rounded down


def test_the_trade_off(tmp_path):
    purities = ["--purity", "0.8", "--purity", "0.99", "--purity", "0.95", "--delta", "0.001"]
    result = run("trade-off", *PEAKS, *purities, "--json", "--plot", tmp_path / "t.svg")
    rows = json.loads(result.stdout)
    assert [row["purity"] for row in rows] == [0.8, 0.95, 0.99]
    assert rows[0]["worst_yield"] > rows[1]["worst_yield"] > 0.45
    assert rows[2]["start"] is None
    assert "0/3" in result.stderr
    assert "guaranteed yield" in (tmp_path / "t.svg").read_text()
    assert "no window" in run("trade-off", *PEAKS, *purities).stdout


def test_no_window_exits_with_1_and_the_best_purity():
    error = run("fractionate", *PEAKS, "--purity", 0.99, "--delta", 0.001, code=1).stderr
    assert "best purity that can be guaranteed at that yield is 0.97" in error
    assert "--mean-pieces 8" in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fractionate", *PEAKS, "--purity", 95], "--purity=95.0 must be a fraction"),
        (["fractionate", *PEAKS, "--purity", "nan"], "--purity=nan"),
        (["fractionate", *PEAKS, "--delta", "fine"], "not a number"),
        (["fractionate", *PEAKS, "--delta", 1e-12], "past the limit"),
        (["fractionate", *PEAKS, "--want", 34], "--want='34' is unknown; use one of '30'"),
        (["fractionate", *PEAKS, "--solver", "none"], "solver='none' is not known"),
        (["fractionate", *PEAKS, "--plot", "a.doc"], "must end in .png"),
        (["fractionate", *PEAKS, "--plot", "no/such/a.png"], "does not exist"),
        (["fractionate", *PEAKS, "--drift", 0.1], "leave out --drift"),
        (["fractionate", *PEAKS, "--run", "a"], "either a peak table"),
        (["fractionate", PEAKS[0], "--want", 32], "pass --plates"),
        (["fractionate", "absent.csv", "--want", 32], "absent.csv cannot be read"),
        (["fractionate", ROOT, "--want", 32], "cannot be read"),
        (["fractionate", "--run", "a", "--want", 32], "two or more times"),
        (["evaluate", *PEAKS, "--start", 4, "--end", 3], "--start=4.0 lies after --end=3.0"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    assert message in run(*arguments, code=2).stderr


def in_a_process(*arguments):
    command = [sys.executable, "-m", "pyomo_dro", "fractionate", *PEAKS, *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)


def test_no_solver_writes_to_standard_output(solver):
    done = in_a_process("--delta", 0.01, "--solver", solver, "--json")
    assert json.loads(done.stdout)["length"] == pytest.approx(0.18)


def test_pyomo_logs_no_error_to_standard_output():
    done = in_a_process("--delta", 1e-12)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)


def test_version():
    assert dro.__version__ in run("--version").stdout


def test_runs_as_tables(tmp_path, peg):
    arguments = []
    for k, (name, count) in enumerate([("nominal", 951), ("early", 1100), ("late", 1300)]):
        t = np.linspace(2.75, 3.7, count)
        apexes = [(np.mean(s.nominal.support), *s.ambiguity.mean)[k] for s in peg]
        curves = [
            s.amount * stats.norm.pdf(t, a, a / 120000**0.5)
            for s, a in zip(peg, apexes, strict=True)
        ]
        np.savetxt(tmp_path / name, np.transpose([t, *curves]), header="time 30 31 32 33")
        arguments += ["--run", tmp_path / name]
    assert as_json("fractionate", *arguments, "--want", 32)["length"] == pytest.approx(
        0.1813, abs=3e-4
    )


@pytest.mark.skipif(not CURVES.is_dir(), reason="the authors' curves are not beside the checkout")
def test_the_authors_curves():
    runs = [part for name in ("nominal", "early", "late") for part in ("--run", CURVES / name)]
    found = as_json("fractionate", *runs, "--want", 32, "--purity", 0.95)
    assert found["length"] == pytest.approx(0.181, abs=5e-4)
    assert found["worst_purity"] >= 0.95
