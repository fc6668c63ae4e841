"""The arguments that the commands share, and how they become a mixture or a search."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from pyomo_dro import _checks
from pyomo_dro.chromatography import Species
from pyomo_dro.chromatography.files.cells import FileOptions
from pyomo_dro.chromatography.files.peaks import Drift, read_peaks
from pyomo_dro.chromatography.files.runs import name_key, read_runs
from pyomo_dro.chromatography.mixture import Mixture
from pyomo_dro.chromatography.search import Search
from pyomo_dro.errors import InputError

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Number(click.ParamType):
    """A number that passes one of the library's checks. With `percent`, 95% is 0.95."""

    name = "number"

    def __init__(self, check: Callable[..., float], percent: bool = False, **limits: bool) -> None:
        self._check, self._percent, self._limits = check, percent, limits

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        text = str(value).strip()
        is_percent = self._percent and text.endswith("%")
        try:
            number = float(f"{float(text[:-1]) / 100:.15g}") if is_percent else float(text)
        except ValueError:
            self.fail(f"{value!r} is not a number; write it as 0.05, with a point.", param, ctx)
        return self._check(param.opts[0], number, **self._limits)


class DriftType(Number):
    name = "time|percent"

    def convert(self, value: Any, param: Any, ctx: Any) -> Drift:
        return Drift(super().convert(value, param, ctx), str(value).strip().endswith("%"))


def _picture(_ctx: Any, _param: Any, path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.BadParameter(f"{path} must end in .png, .svg or .pdf.")
    if path is not None and not path.parent.is_dir():
        raise click.BadParameter(f"the folder of {path} does not exist; make it first.")
    return path


def _all(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


PURITY = Number(_checks.fraction, percent=True)

mixture_options = _all(
    click.argument("peaks", required=False, type=click.Path(path_type=Path)),
    click.option(
        "--run",
        "runs",
        multiple=True,
        type=click.Path(path_type=Path),
        help="Elution curves, as a table or a folder, in place of PEAKS. Give two or more, the "
        "nominal run first.",
    ),
    click.option("--want", multiple=True, required=True, help="A species to collect; repeatable."),
    click.option("--plates", type=Number(_checks.positive), help="The column's plate count."),
    click.option(
        "--drift",
        type=DriftType(_checks.non_negative, percent=True),
        help="How far a retention time can move each way, as 0.05 or 2%.",
    ),
    click.option(
        "--mean-pieces",
        type=click.IntRange(1, 1000),
        default=1,
        help="More pieces guarantee more yield, and take longer. Try 8.",
    ),
    click.option("--encoding", help="The code page of files that are not Unicode, as cp1250."),
    click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="The files' decimal mark."
    ),
    click.option("--sheet", help="The sheet to read in a workbook."),
)
search_options = _all(
    click.option(
        "--min-yield",
        type=Number(_checks.fraction, percent=True, zero=True),
        default=0.01,
        help="The least share of the wanted species that must be collected.",
    ),
    click.option("--delta", type=Number(_checks.positive), help="The grid step, as a time."),
    click.option("--solver", default="highs", help="highs, cplex, gurobi, scip or a Pyomo name."),
)
output_options = _all(
    click.option(
        "--plot",
        type=click.Path(dir_okay=False, path_type=Path),
        callback=_picture,
        help="Write a picture to this .png, .svg or .pdf file.",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
)


def notify(message: str) -> None:
    click.echo(f"Note: {message}", err=True)


def read_mixture(
    peaks: Path | None,
    runs: tuple[Path, ...],
    want: tuple[str, ...],
    plates: float | None,
    drift: Drift | None,
    mean_pieces: int,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> Mixture:
    options = FileOptions(
        encoding, {"point": ".", "comma": ",", None: None}[decimal], sheet, notify
    )
    if (peaks is None) == (not runs):
        raise InputError("give either a peak table, or two or more --run.")
    if peaks is not None:
        species = read_peaks(peaks, plates, drift, options)
    elif plates is not None or drift is not None:
        raise InputError("--plates and --drift describe a peak table; leave them out with --run.")
    else:
        species = read_runs(runs, options)
    return Mixture(species, [_named(name, species) for name in want], mean_pieces)


def read_search(
    objective: str, min_yield: float, delta: float | None, solver: str, **source: Any
) -> Search:
    return Search.checked(read_mixture(**source), min_yield, objective, delta, None, solver)


def _named(name: str, species: list[Species]) -> str:
    names = [one.name for one in species]
    alike = [known for known in names if name_key(known) == name_key(name)]
    return _checks.choice("--want", alike[0] if len(alike) == 1 else name, names)
