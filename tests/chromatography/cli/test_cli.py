"""The commands, as a chemist uses them."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import ROOT
from scipy import stats

import pyomo_dro as dro
from pyomo_dro.chromatography import evaluate
from pyomo_dro.chromatography.cli.main import main
from pyomo_dro.solving import solvers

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
    tips = re.search(r"Try (.*)\.$", error)[1].split("; or ")
    assert len(tips) == 2
    for tip in tips:  # each one helps
        mend = re.search(r"--[\w-]+( [\d.]+)?", tip)[0].split()
        demand = [] if "--purity" in mend else ["--purity", 0.99]
        run("fractionate", *PEAKS, "--delta", 0.001, *demand, *mend)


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


@pytest.mark.slow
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


TABLE = "Name,RT [min],Area,Width [min]\nearly,1.2,900,0.12\n2.0,4.52,2250,0.13\nlate,12,900,0.15\n"


def test_peaks_shows_what_was_read_and_from_where(save):
    path = save(TABLE.replace("0.15", "0"))
    result = run("peaks", path, "--json", "--tailing", 1.2)
    assert json.loads(result.stdout)[2] == {
        "name": "late",
        "time": 12,
        "amount": 900,
        "width": None,
        "tailing": 1.2,
    }
    assert "no usable width for 'late'" in result.stderr
    assert "width from Width [min]" in run("peaks", path).stdout


def test_all_peaks_without_a_width_share_one_note(save, tmp_path):
    path = save(TABLE.replace("0.15", "0").replace("0.12", "0"))
    shown = run("peaks", path, "--plot", tmp_path / "peaks.png")
    judged = run("fractionate", path, "--want", "2.0", "--drift", 0.05)
    for result in (shown, judged):
        (note,) = [line for line in result.stderr.splitlines() if "no usable width" in line]
        assert "'early'" in note and "'late'" in note


def test_the_report_names_the_assumed_shape_and_the_other_objective(save):
    arguments = ["fractionate", save(TABLE), "--want", 2, "--drift", "2%", "--delta", 0.01]
    printed = run(*arguments).stdout
    assert "Normal peaks are assumed" in printed
    assert "--objective yield gives a short one" in printed
    printed = run(*arguments, "--objective", "yield", "--tailing", 1.3).stdout
    assert "--tailing" not in printed
    assert "--objective" not in printed


def test_separate_windows_on_tubes_with_a_delay(tmp_path):
    options = "--want 31 --want 30 --separate --together --tube 0.01 --delay 0.02 --objective yield"
    purities = ["--purity", 0.9, "--purity", 1, "--purity", 0.95]
    result = run(
        "fractionate", *PEAKS, *options.split(), *purities, "--json", "--plot", tmp_path / "w.svg"
    )
    rows = json.loads(result.stdout)
    assert [(row["want"], row["purity"]) for row in rows] == [("30", 0.95), ("31", 1), ("32", 0.9)]
    assert rows[1]["start"] is None
    assert "31 is not collected" in result.stderr
    assert rows[2]["collector_start"] == pytest.approx(rows[2]["start"] + 0.02)
    assert rows[2]["tubes"][-1] == round(rows[2]["collector_end"] / 0.01)
    assert "collect 32 from" in (tmp_path / "w.svg").read_text()
    cuts = [part for row in rows[::-2] for part in ("--start", row["start"], "--end", row["end"])]
    again = as_json("evaluate", *PEAKS, *options.split()[2:-2], *cuts)
    assert [row["worst_purity"] for row in again] == [row["worst_purity"] for row in rows[::2]]


def test_a_trade_off_per_product_and_each_pooled_yield():
    options = "--want 33 --together --not-after 3.6 --delta 0.002"
    rows = as_json("trade-off", *PEAKS, *options.split(), "--separate", "--purity", 0.9)
    assert [(row["want"], row["end"] <= 3.6) for row in rows] == [("32", True), ("33", True)]
    assert (
        "32 0.4485, 33 0.0000"
        in run("evaluate", *PEAKS, "--want", 33, "--start", 3.2009, "--end", 3.3813).stdout
    )


def test_a_second_purity_does_not_replace_the_first():
    assert (
        "give it once"
        in run("fractionate", *PEAKS, "--purity", 0.9, "--purity", 0.8, code=2).stderr
    )


def test_every_solve_goes_to_the_chosen_solver(cplex, monkeypatch):
    honest, used = solvers.run, set()
    monkeypatch.setattr(
        solvers, "run", lambda m, solver: used.add(solver.name) or honest(m, solver)
    )
    run("fractionate", *PEAKS, "--delta", 0.005, "--solver", cplex)
    run("fractionate", *PEAKS, "--delta", 0.005, "--solver", cplex, "--purity", 0.999, code=1)
    assert used == {cplex}


def test_ctrl_c_in_a_solver_ends_the_whole_command(monkeypatch):
    calls, solve = [], solvers.run

    def interrupted(*arguments):
        calls.append(arguments)
        return replace(solve(*arguments), interrupted=True)

    monkeypatch.setattr(solvers, "run", interrupted)
    result = run("trade-off", *PEAKS, code=130)
    assert (len(calls), result.stdout) == (1, "")


def test_long_work_shows_progress(monkeypatch):
    monkeypatch.setattr("pyomo_dro.chromatography.cli.commands._QUIET_SECONDS", 0)
    assert "searching" in run("fractionate", *PEAKS, "--delta", 0.005).stderr


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "from pyomo_dro.chromatography.cli.main import main; "
            "main(['demo', '-h'], standalone_mode=False)",
            "numpy",
        ),
        ("import pyomo_dro; pyomo_dro.AmbiguitySet((0, 9), 4, 1, 0.6).value_at_risk(0.9)", "pyomo"),
        ("import pyomo_dro; pyomo_dro.DROIndicatorConstraint, pyomo_dro.solve", "scipy.stats"),
    ],
)
def test_nothing_is_loaded_before_it_is_needed(code, absent):
    check = f"{code}; import sys; sys.exit({absent!r} in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", check], capture_output=True, check=False).returncode
        == 0
    )
