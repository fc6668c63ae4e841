"""Where a command's result goes: to the terminal, to a picture and to a report."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import click

from pyomo_dro.chromatography.cli import record, report
from pyomo_dro.errors import InputError

Drawing = Callable[[Any], Any]  # makes a Figure, given the module `figures`


def notify(message: str) -> None:
    """Print a note, and keep it for the report."""
    click.echo(f"Note: {message}", err=True)
    _notes().append(message)


class Output(NamedTuple):
    plot: Path | None
    report: Path | None
    as_json: bool

    def result(self, content: Any, text: str, drawing: Drawing) -> None:
        """Print the result, as text or as its `content` in JSON, and write the files."""
        click.echo(report.as_json(content) if self.as_json else text)
        self.files(text, drawing)

    def files(self, text: str, drawing: Drawing) -> None:
        """Write the picture and the report, if they were asked for."""
        if not (self.plot or self.report):
            return
        figures = import_module(
            "pyomo_dro.chromatography.cli.figures"
        )  # matplotlib takes a while to load
        figure = drawing(figures)
        if self.plot:
            _write("--plot", self.plot, figures.rendered(figure, self.plot.suffix[1:].lower()))
        if self.report:
            context, png = click.get_current_context(), figures.rendered(figure, "png")
            page = record.page(context, text, _notes(), png)
            _write("--report", self.report, page.encode(errors="backslashreplace"))


def _notes() -> list[str]:
    return click.get_current_context().meta.setdefault(__name__, [])


def _write(flag: str, path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{flag} {path} cannot be written ({error.strerror}).") from None
