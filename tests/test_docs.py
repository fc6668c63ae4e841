"""The code in the README, the docs and the notebooks runs as it stands."""

import re

import nbformat
import pytest
from helpers import ROOT
from pages import blocks, commands, run_command, run_python
from run import NOTEBOOKS, executed

import pyomo_dro as dro
from pyomo_dro import chromatography, plot

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_print_what_their_comments_say(page, capsys):
    run_python(page, capsys)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [c for page in PAGES for c in commands(page)], ids=" ".join)
def test_commands(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_command(arguments, ROOT / "docs")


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
