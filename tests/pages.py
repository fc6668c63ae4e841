"""Run the code on a page of the manual."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
from click.testing import CliRunner
from matplotlib import pyplot

from pyomo_dro.cli.main import main


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("pyomo-dro")]


def run_python(page, capsys):
    """Each block must print what its comments say."""
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
        printed = capsys.readouterr().out
        assert printed or "print(" not in block
        for promised in re.findall(r"print\(.*\)  # (.*)", block):
            assert promised in printed, f"{promised!r} is not in {printed!r}"
    pyplot.close("all")


def run_command(arguments, docs):
    """In the present folder, with the files that the manual speaks of."""
    shutil.copytree(docs, "docs", dirs_exist_ok=True)
    Path("export.csv").write_text(blocks(docs / "chromatography.md", "csv")[0])
    t = np.linspace(2.8, 3.6, 400)
    for run, drift in {"nominal": 0, "early": -0.03, "late": 0.03}.items():
        Path(run).mkdir(exist_ok=True)
        for name, apex in {31: 3.1, 32: 3.3}.items():
            signal = np.exp(-(((t - apex - drift) / 0.03) ** 2))
            np.savetxt(f"{run}/peg_{name}.txt", np.transpose([t, signal]))
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert result.stdout
