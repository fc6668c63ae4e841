"""The commands."""

import io
import sys
from pathlib import Path
from typing import Any

import click
from pyomo.common.log import LoggingIntercept
from tqdm import tqdm

from pyomo_dro import __version__, _checks
from pyomo_dro.chromatography import Fraction, NoWindowError, peg_species
from pyomo_dro.chromatography.mixture import Mixture
from pyomo_dro.chromatography.search import OBJECTIVES, Search
from pyomo_dro.cli import report
from pyomo_dro.cli.options import (
    PURITY,
    Number,
    mixture_options,
    output_options,
    read_mixture,
    read_search,
    search_options,
)
from pyomo_dro.errors import DROError

_NO_WINDOW, _BAD_INPUT = 1, 2
_PURITIES = (0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.99, 0.999)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not fit the console's code page
            sys.stdout.reconfigure(errors="backslashreplace")
        # Pyomo logs to standard output, and only repeats the error that is reported below.
        try:
            with LoggingIntercept(module="pyomo"):
                return super().invoke(ctx)
        except DROError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(_NO_WINDOW if isinstance(error, NoWindowError) else _BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__, prog_name="pyomo-dro")
def main() -> None:
    """Cut times for a chromatography column that stay safe when retention times drift.

    Exits with 0 on success, 1 if no window is found, and 2 for bad input.
    """


@main.command()
@output_options
def demo(plot: Path | None, as_json: bool) -> None:
    """Solve the paper's case: PEG 32 from a mixture of PEG 30 to 33."""
    mixture = Mixture(peg_species(), ["32"], 1)
    _fractionate(Search.checked(mixture, 0.01, "length", None, None, "highs"), 0.95, plot, as_json)


@main.command()
@mixture_options
@click.option("--purity", type=PURITY, default=0.95, help="The least purity, as 0.95 or 95%.")
@click.option(
    "--objective",
    type=click.Choice(OBJECTIVES),
    default="length",
    help="Maximise the window's length, or its guaranteed yield.",
)
@search_options
@output_options
@click.version_option(__version__, prog_name="pyomo-dro")
def fractionate(purity: float, plot: Path | None, as_json: bool, **options: Any) -> None:
    """Find the best window whose purity is guaranteed.

    PEAKS is a table (CSV, text or xlsx) with the columns name, amount, t_min, t_nominal and t_max;
    or with name, retention time, area and width, together with --drift.
    """
    _fractionate(read_search(**options), purity, plot, as_json)


@main.command()
@mixture_options
@click.option("--start", type=Number(_checks.number), required=True, help="When collection starts.")
@click.option("--end", type=Number(_checks.number), required=True, help="When it ends.")
@click.option("--purity", type=PURITY, help="Also say whether this purity is guaranteed.")
@output_options
def evaluate(
    start: float, end: float, purity: float | None, plot: Path | None, as_json: bool, **source: Any
) -> None:
    """Report the worst purity and yield of a given window."""
    _checks.window(("--start", "--end"), start, end)
    mixture = read_mixture(**source)
    found = mixture.collect(start, end)
    text, content = report.windows_table("window", {"given": found}), report.fields(found)
    if purity is not None:
        content["purity_guaranteed"] = met = found.worst_purity >= purity
        text += f"\n\nPurity {purity:g} is {'' if met else 'not '}guaranteed."
    click.echo(report.as_json(content) if as_json else text)
    _draw(plot, mixture, found)


@main.command("trade-off")
@mixture_options
@click.option(
    "--purity",
    "purities",
    type=PURITY,
    multiple=True,
    default=_PURITIES,
    help="A purity to try; repeatable.",
)
@search_options
@output_options
def trade_off(
    purities: tuple[float, ...], plot: Path | None, as_json: bool, **options: Any
) -> None:
    """Tabulate the greatest guaranteed yield at each purity."""
    search = read_search("yield", **options)
    demanded = sorted(set(purities))
    windows = {
        p: _best(search, p) for p in tqdm(demanded, "purities", file=sys.stderr, leave=False)
    }
    if not any(windows.values()):
        raise search.failure(demanded[0], _as_flag)
    if as_json:
        blank = dict.fromkeys(report.FIELDS)
        rows = [{"purity": p, **(report.fields(w) if w else blank)} for p, w in windows.items()]
        click.echo(report.as_json(rows))
    else:
        click.echo(report.windows_table("purity", {f"{p:g}": w for p, w in windows.items()}))
    if plot is not None:
        from pyomo_dro.cli.figures import save_trade_off

        save_trade_off(plot, windows)


def _best(search: Search, purity: float) -> Fraction | None:
    found = search.best(purity)
    return found and report.printable(search.windows.mixture, found, purity, search.min_yield)


def _as_flag(name: str, value: object) -> str:
    return f"--{name.replace('_', '-')} {value}"


def _fractionate(search: Search, purity: float, plot: Path | None, as_json: bool) -> None:
    mixture = search.windows.mixture
    robust = _best(search, purity)
    if robust is None:
        raise search.failure(purity, _as_flag)
    no_drift = Mixture(report.nominal_only(mixture.species), mixture.want, 1)
    # Nominal peaks allow many windows of full yield, so the longest is the one to compare with.
    planned = _best(
        Search.checked(no_drift, search.min_yield, "length", None, None, "highs"), purity
    )
    nominal = planned and mixture.collect(planned.start, planned.end)
    if as_json:
        click.echo(
            report.as_json({**report.fields(robust), "nominal": nominal and report.fields(nominal)})
        )
    else:
        click.echo(
            f"Collect {', '.join(mixture.want)} from {robust.start!r} to {robust.end!r} "
            f"for a purity of at least {purity:g}.\n\n"
            f"{report.windows_table('window', {'robust': robust, 'nominal': nominal})}\n\n"
            "The nominal window is the one that ignores drift. Both are judged at the worst drift."
        )
    _draw(plot, mixture, robust)


def _draw(path: Path | None, mixture: Mixture, fraction: Fraction) -> None:
    if path is not None:
        from pyomo_dro.cli.figures import save_window  # matplotlib takes a while to load

        save_window(path, mixture, fraction)
