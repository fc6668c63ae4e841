"""The arguments that the commands share. For a quick --help, nothing here loads NumPy or Pyomo."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Number(click.ParamType):
    """A number that passes the library's check of this name. With `percent`, 95% is 0.95."""

    name = "number"

    def __init__(self, check: str, percent: bool = False, **limits: bool) -> None:
        self._check, self._percent, self._limits = check, percent, limits

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        from pyomo_dro.common import checks

        text = str(value).strip()
        is_percent = self._percent and text.endswith("%")
        try:
            number = float(f"{float(text[:-1]) / 100:.15g}") if is_percent else float(text)
        except ValueError:
            self.fail(f"{value!r} is not a number; write it as 0.05, with a point.", param, ctx)
        return getattr(checks, self._check)(param.opts[0], number, **self._limits)


def _ending_in(*suffixes: str) -> Callable[[Any, Any, Path | None], Path | None]:
    def checked(_ctx: Any, _param: Any, path: Path | None) -> Path | None:
        if path is not None and path.suffix.lower() not in suffixes:
            listed = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
            raise click.BadParameter(f"{path} must end in {listed}.")
        if path is not None and not path.parent.is_dir():
            raise click.BadParameter(f"the folder of {path} does not exist; make it first.")
        return path

    return checked


def _all(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


PURITY, TIME, SPAN = Number("fraction", percent=True), Number("number"), Number("positive")

file_options = _all(
    click.option(
        "--table", help="One of a file's peak tables: its number, or a part of its title."
    ),
    click.option(
        "--tailing",
        type=SPAN,
        help="The USP tailing factor of peaks for which the file gives none.",
    ),
    click.option(
        "--trace",
        multiple=True,
        type=click.Path(path_type=Path),
        help="The detector's trace, which judges every purity. Alone, its peaks are picked. Repeat "
        "it for several runs, the nominal one first.",
    ),
    click.option(
        "--peak",
        multiple=True,
        type=TIME,
        help="With --trace alone, the time of a peak; repeatable. Other signal is unexplained.",
    ),
    click.option(
        "--range", nargs=2, type=TIME, metavar="A B", help="Read only this stretch of a trace."
    ),
    click.option(
        "--blank", type=click.Path(path_type=Path), help="A blank run to take off each trace."
    ),
    click.option(
        "--channel", metavar="NAME", help="Which signal of the trace, by a part of its heading."
    ),
    click.option(
        "--no-trace", is_flag=True, help="Use the table alone, though its file has a trace."
    ),
    click.option(
        "--area-unit",
        type=click.Choice(["ms", "s", "min"]),
        help="The unit of area over height, if the file proves none.",
    ),
    click.option(
        "--ignore", multiple=True, metavar="NAME", help="A peak or column that is no species."
    ),
    click.option("--encoding", help="The code page of files that are not Unicode, as cp1250."),
    click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="The files' decimal mark."
    ),
    click.option("--sheet", help="The sheet to read in a workbook."),
)
mixture_options = _all(
    click.argument("peaks", nargs=-1, type=click.Path(path_type=Path)),
    click.option(
        "--run",
        "runs",
        multiple=True,
        type=click.Path(path_type=Path),
        help="Elution curves or a table of tubes, in place of PEAKS. Give two or more, the nominal "
        "run first; or one, with --drift.",
    ),
    click.option("--want", multiple=True, required=True, help="A species to collect; repeatable."),
    click.option("--separate", is_flag=True, help="Give each --want a window of its own."),
    click.option(
        "--drift",
        metavar="TIME|PERCENT",
        help="How far a retention time can move each way, as 0.05 or 2%.",
    ),
    click.option("--together", is_flag=True, help="All peaks drift as one."),
    click.option(
        "--jitter",
        metavar="TIME|PERCENT",
        help="With --together, how far each peak may also stray on its own.",
    ),
    click.option("--plates", type=SPAN, help="The column's plate count, in place of widths."),
    click.option(
        "--mean-pieces",
        type=click.IntRange(1, 1000),
        default=1,
        help="More pieces guarantee more yield, and take longer. Try 8.",
    ),
    click.option("--not-before", type=TIME, help="The earliest cut."),
    click.option("--not-after", type=TIME, help="The latest cut."),
    click.option("--tube", type=SPAN, help="The time per tube; cuts fall where the tube changes."),
    click.option(
        "--delay",
        type=Number("non_negative"),
        default=0.0,
        help="The time from the detector to the collector.",
    ),
    file_options,
)
search_options = _all(
    click.option(
        "--min-yield",
        type=Number("fraction", percent=True, zero=True),
        default=0.01,
        help="The least share of the wanted species that must be collected.",
    ),
    click.option("--delta", type=SPAN, help="The grid step, as a time."),
    click.option("--solver", default="highs", help="highs, cplex, gurobi, scip or a Pyomo name."),
)
output_options = _all(
    click.option(
        "--plot",
        type=click.Path(dir_okay=False, path_type=Path),
        callback=_ending_in(".png", ".svg", ".pdf"),
        help="Write a picture to this .png, .svg or .pdf file.",
    ),
    click.option(
        "--report",
        type=click.Path(dir_okay=False, path_type=Path),
        callback=_ending_in(".html", ".htm"),
        help="Write the inputs, settings, notes, result and picture to this .html file.",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)
version_option = click.version_option(package_name="pyomo_dro", prog_name="pyomo-dro")
