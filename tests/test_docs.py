"""The code in the README, the docs and the notebooks runs as it stands."""

import re

import nbformat
import pytest
from helpers import ROOT
from pages import assert_reads_the_same, blocks, commands, run_command, run_python
from run import NOTEBOOKS, executed

import pyomo_dro as dro
from pyomo_dro import chromatography, plot
from pyomo_dro.reformulation import routes

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_print_what_their_comments_say(page, capsys):
    run_python(page, capsys)


COMMANDS = [command for page in PAGES for command in commands(page)]


@pytest.mark.slow
@pytest.mark.parametrize(("arguments", "shown"), COMMANDS, ids=[" ".join(c[0]) for c in COMMANDS])
def test_commands_run_as_printed(arguments, shown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_command(arguments, shown, ROOT / "docs")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_each_file_and_folder_that_a_page_names_is_there(page):
    tops = [ROOT / name for name in ("pyomo_dro", "tests", "benchmarks", "notebooks", ".ci")]
    paths = [path.as_posix() for top in tops for path in (top, *top.rglob("*"))]
    names = re.findall(r"`([\w./-]+\.py|[\w.]+/[\w./-]*)`", page.read_text("utf-8"))
    ends = ["/" + name.rstrip("/") for name in names if not name.startswith("build/")]
    assert [end for end in ends if not any(path.endswith(end) for path in paths)] == []


def test_the_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*dro.__all__, *chromatography.__all__, *plot.__all__]
    assert [name for name in names if f"`{name}`" not in text] == []
    assert [name for name in dro.__all__ if f":: pyomo_dro.{name}" not in text] == []


def test_the_routes_page_lists_every_route():
    text = (ROOT / "docs" / "routes.md").read_text("utf-8")
    assert set(re.findall(r"^\| ([a-z ]+) \|", text, re.MULTILINE)) == set(routes.REFORMULATIONS)


def results_of(book):
    """What each cell prints or shows. A picture counts by its size."""
    outputs = (one for cell in book.cells for one in cell.get("outputs", ()))
    return "\n".join(
        one.get("text") or one.data["text/plain"] for one in outputs if one.get("name") != "stderr"
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebooks_give_the_results_that_they_are_committed_with(path):
    committed = results_of(nbformat.read(path, as_version=4))
    assert "<Figure" in committed
    assert_reads_the_same(results_of(executed(path)), committed)
