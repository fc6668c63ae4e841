"""A detector's trace as it was measured, with what its fit and its check make of it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from pyomo_dro.chromatography.collector import Collector
from pyomo_dro.chromatography.trace import Trace
from pyomo_dro.common.arrays import Floats

WANTED_COLOUR, OTHER_COLOUR = "C3", "0.45"
_MOST_TUBES, _MOST_LABELS = 150, 40

Span = tuple[float, float]


def draw_trace(
    ax: Axes, trace: Trace, later: Sequence[Trace], wanted: list[str], span: Span
) -> dict[str, tuple[float, float]]:
    """Draw a trace in the detector's unit, and return where each peak's name belongs."""
    shown = _within(trace.times, span)
    t = trace.times[shown]
    base = 0 * t if trace.baseline is None else trace.baseline[shown] / trace.scale
    measured = base + trace.signal[shown] / trace.scale
    ax.plot(*_readings(trace, span), color="black", linewidth=1, zorder=3, label="measured trace")
    ax.plot(t, base, color="C0", linestyle="--", linewidth=1, label="baseline, taken off")
    for k, run in enumerate(later):
        ax.plot(*_readings(run, span), color="C4", linewidth=0.6, label=None if k else "other runs")
    tops, labels = {}, {"disputed": "in doubt", "fitted": "fitted peak"}
    for name, heights, disputed in trace.peaks:
        top, doubt = base + heights[shown] / trace.scale, disputed[shown] / trace.scale
        colour = WANTED_COLOUR if name in wanted else OTHER_COLOUR
        if span[0] <= (apex := float(trace.times[heights.argmax()])) <= span[1]:
            tops[name] = apex, float(np.interp(apex, t, np.maximum(top, measured)))
        is_there, label = heights[shown] > heights.max() / 1e3, labels.pop("fitted", None)
        ax.fill_between(t, base, top, is_there, color=colour, alpha=0.35, label=label)
        if doubt.max(initial=0) > heights.max() / trace.scale / 500 and (
            name in wanted or not wanted
        ):
            label = labels.pop("disputed", None)
            ax.fill_between(
                t, top - doubt, top, facecolor="none", hatch="/////", linewidth=0, label=label
            )
    if (excess := trace.excess[shown] / trace.scale).any():
        ax.fill_between(
            t, base, base + excess, color="C1", alpha=0.7, linewidth=0, label="unexplained"
        )
    for k, gap in enumerate(gap for gap in trace.lost if span[0] < gap[1] and gap[0] < span[1]):
        ax.axvspan(*gap, color="C6", alpha=0.3, label=None if k else "lost readings")
    return tops


def draw_residual(ax: Axes, trace: Trace, span: Span) -> None:
    """Draw the trace less its baseline and its fitted peaks."""
    shown = _within(trace.times, span)
    left = trace.signal - sum(peak.heights for peak in trace.peaks)
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.plot(trace.times[shown], left[shown] / trace.scale, color="C1", linewidth=0.9)
    ax.set(ylabel="left over", xlim=span)


def draw_tubes(ax: Axes, collector: Collector, span: Span) -> None:
    """Draw a line where each tube starts, and its label, unless they are too many to tell apart."""
    if collector.tube is None or (
        collector.is_even and np.ptp(span) > _MOST_TUBES * collector.tube
    ):
        return
    edges, place = (
        collector.changes(max(span[0], -collector.delay), span[1]),
        ax.get_xaxis_transform(),
    )
    ax.vlines(edges, 0, 1, transform=place, color="0.8", linewidth=0.5, zorder=0, label="tubes")
    every = len(edges) // _MOST_LABELS + 1
    for start, end in zip(edges[::every], edges[1::every], strict=False):
        label = "".join(map(str, collector.tubes(start, end) or ()))
        ax.text(
            (start + end) / 2, 0.99, label, transform=place, parse_math=False,
            ha="center", va="top", rotation=90, fontsize="xx-small", color="0.35",
        )  # fmt: skip


def _readings(trace: Trace, span: Span) -> tuple[Floats, Floats]:
    times, signal = trace.measured
    return times[_within(times, span)], signal[_within(times, span)]


def _within(times: Floats, span: Span) -> slice:
    first, last = times.searchsorted(span).tolist()
    return slice(max(first - 1, 0), last + 1)
