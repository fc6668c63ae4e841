"""Run the notebooks, and save them with their output."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def executed(path: Path) -> nbformat.NotebookNode:
    book = nbformat.read(path, as_version=4)
    return NotebookClient(book, timeout=900, record_timing=False, coalesce_streams=True).execute()


if __name__ == "__main__":
    for notebook in NOTEBOOKS:
        nbformat.write(executed(notebook), notebook)
