"""The pictures of --plot and --report."""

import io
import warnings
from collections.abc import Mapping

from matplotlib.figure import Figure

from pyomo_dro.chromatography import Fraction
from pyomo_dro.chromatography.cli.inputs import Job
from pyomo_dro.chromatography.cli.report import share, share_up
from pyomo_dro.chromatography.files.peak_species import Source
from pyomo_dro.plot.peaks import Chromatogram, Windows
from pyomo_dro.plot.traces import draw_residual

_FEW_PEAKS = 8


def of_windows(job: Job, windows: Windows) -> Figure:
    figure = _panels(Chromatogram.of(job.feed.species, job.feed, windows, job.unit))
    if isinstance(windows, Fraction):
        title = (
            f"worst purity {share(windows.worst_purity)}, worst yield {share(windows.worst_yield)}"
        )
        if windows.unexplained is not None:
            title += f", unexplained {share_up(windows.unexplained)}"
        figure.axes[0].set_title(title)
    return figure


def of_peaks(source: Source) -> Figure:
    return _panels(Chromatogram.of(source.species, None, None, source.unit))


def _panels(picture: Chromatogram) -> Figure:
    """Return the whole run; for a trace or a crowd, also what matters, and what a fit leaves."""
    trace = picture.evidence.trace
    is_zoomed = bool(trace or (picture.wanted and len(picture.peaks) > _FEW_PEAKS))
    heights = [2, 4, 1] if trace else [1] * (1 + is_zoomed)
    figure = Figure((11, 9 if is_zoomed else 5.5), layout="constrained")
    panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    picture.draw(panels[0], picture.whole, has_tubes=not is_zoomed)
    if is_zoomed:
        picture.draw(panels[1], picture.surroundings)
        panels[0].axvspan(*picture.surroundings, color="0.93", zorder=-1)
    if trace:
        draw_residual(panels[2], trace, picture.surroundings)
        panels[2].set_xlabel(panels[1].get_xlabel())
        panels[1].set_xlabel("")
    entries = panels[int(is_zoomed)].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, fontsize="small", frameon=False)
    return figure


def of_trade_off(windows: Mapping[tuple[float, str], Fraction | None]) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    for product in dict.fromkeys(name for _, name in windows):
        yields = {p: w.worst_yield for (p, name), w in windows.items() if w and name == product}
        ax.plot(
            list(yields),
            list(yields.values()),
            "o-",
            label=product.replace("$", r"\$") or "best window",
        )
    if missed := [purity for (purity, _), window in windows.items() if window is None]:
        ax.plot(missed, [0] * len(missed), "x", color="C3", clip_on=False, label="no window")
    ax.set(xlabel="purity demanded", ylabel="guaranteed yield", ylim=(0, 1.05))
    ax.grid(alpha=0.3)
    ax.legend()
    return figure


def rendered(figure: Figure, kind: str) -> bytes:
    drawn = io.BytesIO()  # a failed drawing must not destroy an earlier file
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(drawn, format=kind, dpi=130)
    return drawn.getvalue()
