"""The HTML report, and options that are given twice."""

import base64
import hashlib
import json
from html.parser import HTMLParser
from importlib.metadata import version

import click
import numpy as np
import pytest
from click.testing import CliRunner
from exports import lines, trace_csv
from helpers import ROOT
from scipy import stats

from pyomo_dro.chromatography.cli.main import main

T = np.arange(400) / 50
NAME = '<script>alert("x")</script> & <img src=x>'
TABLE = ROOT / "docs" / "export.csv"
JOB = TABLE, "--want", "product", "--drift", "1%"


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def signal(shift=0.0):
    return 8 * stats.norm.pdf(T, 3 + shift, 0.1) + 2 * stats.norm.pdf(T, 3.6 + shift, 0.1)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_holds_all_and_names_stay_text(save, tmp_path):
    quoted = NAME.replace('"', '""')
    table = save(f'Name,RT,Area,FWHM\n"{quoted}",3,8,0.3\nlate,3.6,2,0.24')
    trace = save(trace_csv(T, signal()), "a&b.csv")
    given = table, "--trace", trace, "--want", NAME, "--drift", 0.02, "--tube", 0.1
    result = command("fractionate", *given, "--report", tmp_path / "run.html")
    page = Page(tmp_path / "run.html")
    (picture,) = page.links
    assert base64.b64decode(picture.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert "script" not in page.tags
    note = result.stderr.removeprefix("Note: ").strip()
    assert NAME in note
    assert NAME in result.stdout
    checksum = hashlib.sha256(trace.read_bytes()).hexdigest()
    for part in (result.stdout.strip(), note, f"{trace}{checksum}", version("pyomo_dro")):
        assert part in page.text
    assert "--drift0.02given" in page.text
    assert "--purity0.95default" in page.text


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["demo"], 0, "Collect 32"),
        (["peaks", TABLE, "--json"], 0, "precursor"),
        (["evaluate", *JOB, "--start", 4.3, "--end", 4.8], 0, "worst purity"),
        (["trade-off", *JOB, "--purity", 0.9], 0, "worst yield"),
        (["fractionate", *JOB[:-1], 1], 1, "Error: no window was found"),
    ],
)
def test_each_command_writes_one_even_with_no_window(tmp_path, arguments, code, text):
    assert command(*arguments, "--report", tmp_path / "run.html").exit_code == code
    assert text in Page(tmp_path / "run.html").text


def test_a_report_cannot_replace_a_table():
    assert "must end in .html or .htm" in command("peaks", TABLE, "--report", TABLE).stderr


@pytest.mark.parametrize("name", main.commands)
def test_no_option_that_is_given_twice_is_dropped(name):
    options = [one for one in main.commands[name].params if isinstance(one, click.Option)]
    single = [one for one in options if not (one.multiple or one.is_flag)]
    assert single
    for option in single:
        flag = option.opts[0]
        result = command(name, flag, *[1] * option.nargs, flag, *[2] * option.nargs)
        assert (result.exit_code, f"{flag} is given 2 times" in result.stderr) == (2, True)


def test_runs_and_corrections_from_the_command(save, tmp_path):
    given = ["--blank", save(trace_csv(T, T), "blank.csv"), "--range", 1, 6, "--peak", 3]
    for shift in (0, 0.04):
        given += ["--trace", save(trace_csv(T, signal(shift) + T), f"{shift}.csv")]
    (peak,) = json.loads(command("peaks", *given, "--json", "--plot", tmp_path / "a.svg").stdout)
    assert [peak[key] for key in ("amount", "t_min", "t_max")] == pytest.approx([8, 3, 3.04], 1e-3)
    picture = (tmp_path / "a.svg").read_text()
    assert all(label in picture for label in ("other runs", "left over", "unexplained"))


@pytest.mark.parametrize("axis", ["UV (280 nm)_column_volume", "Column volumes", "Volume (CV)"])
def test_column_volumes_keep_their_unit(save, axis):
    rows = zip(T, signal().round(4), strict=True)
    path = save(lines([(axis, "UV (280 nm)_mAU"), *rows], ","))
    assert "time (CV)" in command("peaks", "--trace", path).stdout
