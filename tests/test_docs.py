"""The code in the README, the docs and the notebooks runs as it stands."""

import re
import shlex
import shutil

import nbformat
import numpy as np
import pytest
from click.testing import CliRunner
from helpers import ROOT
from matplotlib import pyplot
from run import NOTEBOOKS, executed

import pyomo_dro as dro
from pyomo_dro import chromatography, plot
from pyomo_dro.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("pyomo-dro")]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_print_what_their_comments_say(page, capsys):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
        printed = capsys.readouterr().out
        assert printed or "print(" not in block
        for promised in re.findall(r"print\(.*\)  # (.*)", block):
            assert promised in printed
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [c for page in PAGES for c in commands(page)], ids=" ".join)
def test_commands(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs", "docs")
    (tmp_path / "export.csv").write_text(blocks(ROOT / "docs" / "chromatography.md", "csv")[0])
    t = np.linspace(2.8, 3.6, 400)
    for run, drift in {"nominal": 0, "early": -0.03, "late": 0.03}.items():
        (tmp_path / run).mkdir()
        for name, apex in {31: 3.1, 32: 3.3}.items():
            signal = np.exp(-(((t - apex - drift) / 0.03) ** 2))
            np.savetxt(f"{run}/peg_{name}.txt", np.transpose([t, signal]))
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*dro.__all__, *chromatography.__all__, *plot.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebooks_run_and_are_committed_with_their_output(path):
    def has_output(book):
        return [bool(cell.outputs) for cell in book.cells if cell.cell_type == "code"]

    committed = has_output(nbformat.read(path, as_version=4))
    assert any(committed)
    assert has_output(executed(path)) == committed
