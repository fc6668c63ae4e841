"""The pictures that --plot writes."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from pyomo_dro import plot
from pyomo_dro.chromatography import Fraction
from pyomo_dro.chromatography.files.peak_species import Source
from pyomo_dro.cli.inputs import Job
from pyomo_dro.cli.report import share, share_up
from pyomo_dro.errors import InputError

_FEW_PEAKS = 8


def save_windows(path: Path, job: Job, windows: Fraction | Mapping[str, Fraction | None]) -> None:
    """A crowded chromatogram gets a second panel, of the windows' surroundings."""
    species, want = job.feed.species, job.feed.want
    found = [windows] if isinstance(windows, Fraction) else list(filter(None, windows.values()))
    is_crowded = len(species) - len(job.feed.unexplained) > _FEW_PEAKS
    figure = Figure((11, 7.5) if is_crowded else (8, 4.5), layout="constrained")
    top, *lower = figure.subplots(1 + is_crowded, squeeze=False)[:, 0]
    plot.chromatogram(species, want, windows, top, unit=job.unit)
    for ax in lower:
        start, end = job.feed.wanted_span
        start, end = min([start, *(w.start for w in found)]), max([end, *(w.end for w in found)])
        span = start - (end - start) / 2, end + (end - start) / 2
        plot.chromatogram(species, want, windows, ax, unit=job.unit, span=span).legend().remove()
    if isinstance(windows, Fraction):
        title = (
            f"worst purity {share(windows.worst_purity)}, worst yield {share(windows.worst_yield)}"
        )
        if windows.unexplained is not None:
            title += f", unexplained {share_up(windows.unexplained)}"
        top.set_title(title)
    _save(figure, path)


def save_peaks(path: Path, source: Source) -> None:
    figure = Figure((11, 5), layout="constrained")
    plot.chromatogram(source.species, ax=figure.subplots(), unit=source.unit)
    _save(figure, path)


def save_trade_off(path: Path, windows: Mapping[tuple[float, str], Fraction | None]) -> None:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    for product in dict.fromkeys(name for _, name in windows):
        found = {p: w.worst_yield for (p, name), w in windows.items() if w and name == product}
        ax.plot(
            list(found),
            list(found.values()),
            "o-",
            label=product.replace("$", r"\$") or "best window",
        )
    if missed := [purity for (purity, _), window in windows.items() if window is None]:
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
