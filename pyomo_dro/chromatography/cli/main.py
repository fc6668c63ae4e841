"""The commands' arguments and help. Their work is in `commands`, which is loaded only to do it."""

import io
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from pyomo_dro.chromatography.cli.options import (
    PURITY,
    TIME,
    file_options,
    mixture_options,
    output_options,
    search_options,
    version_option,
)
from pyomo_dro.errors import DROError, NoSolutionError

_NO_WINDOW, _BAD_INPUT = 1, 2


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse a second value for an option that takes one, where click keeps only the last."""
        for option, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if (
                count > 1
                and isinstance(option, click.Option)
                and not (option.multiple or option.is_flag)
            ):
                raise click.UsageError(
                    f"{option.opts[0]} is given {count} times; give it once.", ctx
                )
        return super().parse_args(ctx, args)


class _Commands(click.Group):
    command_class = _Command

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not fit the console's code page
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except DROError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(_NO_WINDOW if isinstance(error, NoSolutionError) else _BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


def _run(command: str, arguments: dict[str, Any]) -> None:
    import_module("pyomo_dro.chromatography.cli.commands").run(command, arguments)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@version_option
def main() -> None:
    """Cut times for a chromatography column that stay safe when retention times drift.

    Exits with 0 on success, 1 if no window is found, and 2 for bad input.
    """


@main.command()
@output_options
def demo(**arguments: Any) -> None:
    """Solve the paper's case: PEG 32 from a mixture of PEG 30 to 33."""
    _run("demo", arguments)


@main.command()
@click.argument("files", nargs=-1, type=click.Path(path_type=Path))
@file_options
@output_options
def peaks(**arguments: Any) -> None:
    """Show the peaks that are read from a file, and from which columns.

    Several FILES are taken as replicate injections. With none, the peaks are picked from --trace.
    """
    _run("peaks", arguments)


@main.command()
@mixture_options
@click.option(
    "--purity",
    "purities",
    type=PURITY,
    multiple=True,
    default=[0.95],
    help="The least purity, as 0.95 or 95%. With --separate, give it once or once per --want.",
)
@click.option(
    "--objective",
    type=click.Choice(["yield", "length"]),
    default="length",
    help="The shortest window within 0.1% of the best guaranteed yield, or the longest window.",
)
@search_options
@output_options
@version_option
def fractionate(**arguments: Any) -> None:
    """Find the best window whose purity is guaranteed.

    PEAKS is an instrument's peak table, together with --drift; or several, of replicate injections;
    or a table with the columns name, amount, t_min, t_nominal and t_max. With --trace alone, the
    peaks are picked from it; `peaks --trace` lists them.
    """
    _run("fractionate", arguments)


@main.command()
@mixture_options
@click.option(
    "--start",
    "starts",
    type=TIME,
    multiple=True,
    required=True,
    help="When collection starts. With --separate, once per --want.",
)
@click.option("--end", "ends", type=TIME, multiple=True, required=True, help="When it ends.")
@click.option(
    "--purity",
    "purities",
    type=PURITY,
    multiple=True,
    help="Also say whether this purity is guaranteed.",
)
@output_options
def evaluate(**arguments: Any) -> None:
    """Report the worst purity and yield of a given window."""
    _run("evaluate", arguments)


@main.command("trade-off")
@mixture_options
@click.option(
    "--purity",
    "purities",
    type=PURITY,
    multiple=True,
    default=(0.5, 0.7, 0.8, 0.9, 0.95, 0.97, 0.99, 0.999),
    help="A purity to try; repeatable.",
)
@search_options
@output_options
def trade_off(**arguments: Any) -> None:
    """Tabulate the greatest guaranteed yield at each purity."""
    _run("trade_off", arguments)
