"""Sphinx reads the README, these pages and the notebooks where they stand."""

import inspect
import re
import shutil
from pathlib import Path

from sphinx.util.inspect import stringify_signature

project = "pyomo_dro"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are committed with their output, which the tests check
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"
html_theme = "furo"
html_title = project
html_show_copyright = False


def _add_contents(app, name, source):
    """The last table of these two pages is their table of contents. The README's has kinds."""
    if name in (root_doc, "docs/gallery"):
        table = source[0].rpartition("|---|\n")[2]
        kinds = {}
        for page, second in re.findall(
            r"^\| \[[^]]*\]\((.*?)\.\w+\) \| (\w*)", table, re.MULTILINE
        ):
            kinds.setdefault(f":caption: {second}" * (name == root_doc), []).append(page)
        for caption, pages in kinds.items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", caption, "", *pages, "```"])


def _add_index(app, error):
    """A web server shows this page first."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def _own_signature(app, what, name, documented, *_):
    """Sphinx would show that of the blocks' `__new__`."""
    if name.endswith(("Constraint", "Objective", "DecisionRule", "Recourse")):
        return stringify_signature(inspect.signature(documented), show_annotation=False), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", _own_signature)
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
