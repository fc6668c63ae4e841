"""The pictures that --plot writes."""

import io
import warnings
from pathlib import Path

from matplotlib.figure import Figure

from pyomo_dro import plot
from pyomo_dro.chromatography import Fraction
from pyomo_dro.chromatography.mixture import Mixture
from pyomo_dro.cli.report import share
from pyomo_dro.errors import InputError


def save_window(path: Path, mixture: Mixture, fraction: Fraction) -> None:
    figure = Figure((8, 4), layout="constrained")
    ax = plot.chromatogram(mixture.species, mixture.want, fraction, figure.subplots())
    ax.set_title(
        f"worst purity {share(fraction.worst_purity)}, worst yield {share(fraction.worst_yield)}"
    )
    _save(figure, path)


def save_trade_off(path: Path, windows: dict[float, Fraction | None]) -> None:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    found = {purity: window.worst_yield for purity, window in windows.items() if window}
    ax.plot(list(found), list(found.values()), "o-", label="best window")
    if missed := [purity for purity in windows if purity not in found]:
        ax.plot(missed, [0] * len(missed), "x", color="C3", clip_on=False, label="no window")
    ax.set(xlabel="purity demanded", ylabel="guaranteed yield", ylim=(0, 1.05))
    ax.grid(alpha=0.3)
    ax.legend()
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    drawn = io.BytesIO()  # a failed drawing must not destroy an earlier file
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(drawn, format=path.suffix[1:].lower(), dpi=130)
    try:
        path.write_bytes(drawn.getvalue())
    except OSError as error:
        raise InputError(f"--plot {path} cannot be written ({error.strerror}).") from None
