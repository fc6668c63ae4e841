"""A chromatogram with its windows."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pyomo_dro.chromatography.feed import Feed, evidence_of, with_unexplained
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.chromatography.species import Species
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame
from pyomo_dro.plot.drawing import WINDOW_COLOUR, axes, legend_below, outline, view

_OTHER = "0.45"
_WINDOW_COLOURS = (WINDOW_COLOUR, "C0", "C1", "C4", "C9")
_FEW_NAMES = 8  # more are written upright
_NAMES_ACROSS = 70


def chromatogram(
    species: Iterable[Species],
    want: Iterable[str] = (),
    fraction: Fraction | Mapping[str, Fraction | None] | None = None,
    ax: Axes | None = None,
    *,
    unit: str | None = None,
    span: tuple[float, float] | None = None,
) -> Axes:
    """The summed chromatogram, each nominal peak under the envelope of its drift, and the windows.

    Args:
        species: All that the mixture holds.
        want: The names of the species to colour.
        fraction: One window, or what `fractionate_each` gives. Without it, only the peaks.
        ax: The Axes to draw on; by default new ones.
        unit: That of the times, for the labels.
        span: The first and the last time to show.

    Example:
        >>> from pyomo_dro import plot
        >>> from pyomo_dro.chromatography import evaluate, peg_species
        >>> window = evaluate(peg_species(), ["32"], 3.2, 3.38)
        >>> plot.chromatogram(peg_species(), ["32"], window, unit="min").get_xlabel()
        'time (min)'
    """
    with blame("chromatogram"):
        listed = with_unexplained(species)
        wanted = [] if want in ((), []) else Feed(listed, want).want
    evidence = evidence_of(listed)
    left_over = {one.name for one in evidence.unexplained}
    peaks = [one for one in listed if one.name not in left_over]
    named = {"": fraction} if isinstance(fraction, Fraction) else fraction or {}
    windows = {name: window for name, window in named.items() if window is not None}
    cuts = [t for window in windows.values() for t in (window.start, window.end)]
    start, end = span or view([one.ambiguity for one in peaks], cuts)
    if span is None and evidence.trace:
        start, end = (
            max(start, min([evidence.run[0], *cuts])),
            min(end, max([evidence.run[1], *cuts])),
        )
    ax = axes(ax)
    nominal, tops = [], {}
    for one in peaks:
        if one.ambiguity.support[1] < start or end < one.ambiguity.support[0]:
            continue
        colour = "C3" if one.name in wanted else _OTHER
        if one.nominal is not None and one.nominal.envelope is not None:
            nominal.append(_shown(outline(one.nominal), one.amount, start, end))
            ax.fill_between(*nominal[-1], color=colour, alpha=0.55, linewidth=0)
        if one.ambiguity.envelope is not None:
            t, height = _shown(outline(one.ambiguity), one.most, start, end)
            ax.plot(t, height, color=colour, linewidth=0.8, linestyle="--")
            if start <= one.centre <= end:
                top = float(np.mean(t[height >= 0.9 * height.max()]))
                under = (
                    np.interp(top, evidence.trace.times, evidence.trace.signal)
                    if evidence.trace
                    else 0
                )
                tops[one.name] = top, float(max(height.max(), under))
    if nominal:
        t = np.unique(np.concatenate([[start, end], *(times for times, _ in nominal)]))
        total = sum(np.interp(t, *curve, left=0, right=0) for curve in nominal)
        ax.plot(t, total, color="black", linewidth=1, label="summed chromatogram")
    if (trace := evidence.trace) is not None:
        shown = (start <= trace.times) & (trace.times <= end)
        measured = trace.times[shown], trace.signal[shown]
        ax.plot(*measured, color="C1", linewidth=0.9, zorder=3, label="measured trace")
        if trace.excess[shown].any():
            ax.fill_between(
                measured[0],
                trace.excess[shown],
                color="C1",
                alpha=0.5,
                linewidth=0,
                label="unexplained",
            )
        if trace.baseline is not None and shown.any():
            # A gradient may be far taller than the peaks, so it does not set the scale.
            rise = trace.baseline[shown] - trace.baseline.min()
            ax.add_artist(Line2D(measured[0], rise, color="C1", linestyle=":", linewidth=0.9))
            ax.plot([], [], color="C1", linestyle=":", linewidth=0.9, label="baseline, taken off")
    ax.fill_between([], [], color=_OTHER, alpha=0.55, label="nominal peak")
    ax.plot([], [], color=_OTHER, linewidth=0.8, linestyle="--", label="envelope of its drift")
    for k, (name, window) in enumerate(windows.items()):
        # Rounded, the cut times could be unsafe.
        label = " ".join(filter(None, ["collect", name, f"from {window.start} to {window.end}"]))
        colour = _WINDOW_COLOURS[k % len(_WINDOW_COLOURS)]
        ax.axvspan(
            window.start,
            window.end,
            color=colour,
            alpha=0.22,
            zorder=0,
            label=label.replace("$", r"\$"),
        )
    _write_names(ax, tops, wanted, (end - start) / _NAMES_ACROSS)
    quantity = "volume" if unit and unit[-1] in "LV" else "time"
    ax.set_xlabel(f"{quantity} ({unit or 'in the unit of the input'})")
    ax.set(ylabel=f"amount per {unit or 'unit of time'}", xlim=(start, end))
    ax.set_ylim(0, ax.dataLim.y1 * (1.3 if len(tops) > _FEW_NAMES else 1.1))
    legend_below(ax, ncols=2)
    return ax


def _shown(
    curve: tuple[Floats, Floats], amount: float, start: float, end: float
) -> tuple[Floats, Floats]:
    t = np.clip(curve[0], start, end)
    return t, amount * np.where(t == curve[0], curve[1], np.interp(t, *curve))


def _write_names(
    ax: Axes, tops: dict[str, tuple[float, float]], want: list[str], room: float
) -> None:
    """Where names would run into each other, the wanted and the tall peaks keep theirs."""
    is_crowded, taken = len(tops) > _FEW_NAMES, [-np.inf]
    for name in sorted(tops, key=lambda name: (name not in want, -tops[name][1])):
        if name in want or min(abs(tops[name][0] - x) for x in taken) >= room:
            taken.append(tops[name][0])
            ax.annotate(
                name if len(name) <= 18 else f"{name[:17]}\u2026",
                tops[name],
                (0, 3),
                textcoords="offset points",
                ha="center",
                va="bottom",
                rotation=90 * is_crowded,
                fontsize="x-small" if is_crowded else "medium",
                color="C3" if name in want else "0.25",
                parse_math=False,
            )
