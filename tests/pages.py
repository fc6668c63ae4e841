"""Run the code on a page of the manual."""

import re
import shlex
import shutil

import pytest
from click.testing import CliRunner
from matplotlib import pyplot

from pyomo_dro.chromatography.cli.main import main


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def shown_output(page, block):
    """The text block that follows a block of code at once, if there is one."""
    found = re.search(
        re.escape(block) + r"```\s*```text\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    )
    return found and found[1]


def commands(page):
    """The arguments of each command, and what it is shown to print."""
    return [
        (shlex.split(line, comments=True)[1:], shown_output(page, block))
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("pyomo-dro")
    ]


def assert_reads_the_same(printed, shown):
    """The same words, and numbers that another release of a solver may have moved a little."""
    found, promised = (
        re.split(r"(-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?)", x) for x in (printed, shown)
    )
    assert [x.split() for x in found[::2]] == [x.split() for x in promised[::2]], printed
    for number, promise in zip(found[1::2], promised[1::2], strict=True):
        number, promise = (float(x.replace(",", "")) for x in (number, promise))
        assert number == pytest.approx(promise, rel=5e-4, abs=1e-5), printed


def run_python(page, capsys, in_part=False):
    """Each block prints just the text under it, or else the comments of its prints.

    The pages of earlier releases show their output only `in_part`.
    """
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
        printed, comments = capsys.readouterr().out, re.findall(r"print\(.*\)  # (.*)", block)
        if in_part:
            assert [comment for comment in comments if comment not in printed] == []
        elif shown := shown_output(page, block):
            assert_reads_the_same(printed, shown)
        else:
            assert printed.splitlines() == comments
    pyplot.close("all")


def run_command(arguments, shown, docs):
    """In the present folder, with no file but those of the manual."""
    shutil.copytree(docs, "docs", dirs_exist_ok=True)
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert result.stdout
    if shown:
        assert_reads_the_same(result.stdout, shown)
