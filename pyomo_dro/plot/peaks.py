"""A chromatogram with its windows."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pyomo_dro.chromatography.collector import Collector
from pyomo_dro.chromatography.feed import Feed, evidence_of, with_unexplained
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.chromatography.species import Evidence, Species
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import blame
from pyomo_dro.plot.drawing import WINDOW_COLOUR, axes, legend_below, outline, view
from pyomo_dro.plot.traces import OTHER_COLOUR, WANTED_COLOUR, Span, draw_trace, draw_tubes

_WINDOW_COLOURS = (WINDOW_COLOUR, "C0", "C1", "C4", "C9")
_FEW_NAMES = 8  # more are written upright
_NAMES_ACROSS = 70

Windows = Fraction | Mapping[str, Fraction | None] | None


def chromatogram(
    species: Iterable[Species],
    want: Iterable[str] = (),
    fraction: Fraction | Mapping[str, Fraction | None] | None = None,
    ax: Axes | None = None,
    *,
    unit: str | None = None,
    span: tuple[float, float] | None = None,
) -> Axes:
    """Draw the summed chromatogram, each peak under the envelope of its drift, and the windows.

    With a trace, it shows that as measured, with its baseline, its fitted peaks, the signal that is
    unexplained or in doubt, and its tube marks.

    Args:
        species: All that the mixture holds.
        want: The names of the species to colour.
        fraction: One window, or what `fractionate_each` gives. Without it, only the peaks.
        ax: The Axes to draw on; by default new ones.
        unit: That of the times, for the labels.
        span: The first and the last time to show. By default it is all peaks; or, on a trace, the
            surroundings of what is wanted.

    Example:
        >>> from pyomo_dro import plot
        >>> from pyomo_dro.chromatography import evaluate, peg_species
        >>> window = evaluate(peg_species(), ["32"], 3.2, 3.38)
        >>> plot.chromatogram(peg_species(), ["32"], window, unit="min").get_xlabel()
        'time (min)'
    """
    with blame("chromatogram"):
        listed = with_unexplained(species)
        feed = None if want in ((), []) else Feed(listed, want)
    picture, ax = Chromatogram.of(listed, feed, fraction, unit), axes(ax)
    is_zoomed = feed and picture.evidence.trace
    picture.draw(ax, span or (picture.surroundings if is_zoomed else picture.whole))
    legend_below(ax, ncols=2)
    return ax


class Chromatogram(NamedTuple):
    """All that the picture of a mixture shows."""

    peaks: list[Species]
    wanted: list[str]
    windows: dict[str, Fraction]
    evidence: Evidence
    collector: Collector
    unit: str | None

    @classmethod
    def of(
        cls, species: list[Species], feed: Feed | None, fraction: Windows, unit: str | None
    ) -> "Chromatogram":
        evidence = evidence_of(species)
        left_over = {one.name for one in evidence.unexplained}
        named = {"": fraction} if isinstance(fraction, Fraction) else fraction or {}
        longest = max(evidence.marks, key=lambda series: len(series.numbers), default=None)
        marked = Collector().with_marks(longest) if longest else Collector()
        return cls(
            [one for one in species if one.name not in left_over],
            feed.want if feed else [],
            {name: window for name, window in named.items() if window is not None},
            evidence,
            feed.collector if feed else marked,
            unit,
        )

    @property
    def cuts(self) -> list[float]:
        return [t for window in self.windows.values() for t in (window.start, window.end)]

    @property
    def whole(self) -> Span:
        if (trace := self.evidence.trace) is None:
            return view([peak.ambiguity for peak in self.peaks], self.cuts)
        times = [*trace.times[[0, -1]], *self.cuts, *(peak.centre for peak in self.peaks)]
        return min(times), max(times)

    @property
    def surroundings(self) -> Span:
        """Return the stretch around the windows and wanted peaks, or else the large peaks."""
        largest, times = max(peak.amount for peak in self.peaks), self.cuts
        chosen = [peak for peak in self.peaks if peak.name in self.wanted]
        for one in chosen or [peak for peak in self.peaks if peak.amount >= largest / 50]:
            if one.ambiguity.envelope is None:
                times += one.ambiguity.support
            else:
                t, height = outline(one.ambiguity)
                times += t[height >= height.max() / 50][[0, -1]].tolist()
        margin, (first, last) = np.ptp(times) * (0.6 if chosen else 0.1), self.whole
        return max(min(times) - margin, first), min(max(times) + margin, last)

    def draw(self, ax: Axes, span: Span, has_tubes: bool = True) -> None:
        trace, unit = self.evidence.trace, self.unit
        if trace is None:
            tops = self._draw_peaks(ax, *span)
        else:
            tops = draw_trace(ax, trace, self.evidence.later_traces, self.wanted, span)
            unfitted = [peak for peak in self.peaks if peak.name not in tops]
            for one in (one for one in unfitted if span[0] <= one.centre <= span[1]):
                tops[one.name] = (
                    one.centre,
                    float(np.interp(one.centre, *trace.measured)),
                )
        for k, (name, window) in enumerate(self.windows.items()):
            # Rounded, the cut times could be unsafe.
            words = ["collect", name, f"from {window.start} to {window.end}"]
            label = " ".join(filter(None, words)).replace("$", r"\$")
            colour = _WINDOW_COLOURS[k % len(_WINDOW_COLOURS)]
            ax.axvspan(window.start, window.end, color=colour, alpha=0.22, zorder=0, label=label)
        low, high = ax.dataLim.y0 if trace else 0.0, ax.dataLim.y1
        _write_names(ax, tops, self.wanted, (span[1] - span[0]) / _NAMES_ACROSS)
        if has_tubes:
            draw_tubes(ax, self.collector, span)
        quantity = "volume" if unit and unit[-1] in "LV" else "time"
        ax.set_xlabel(f"{quantity} ({unit or 'in the unit of the input'})")
        ax.set(ylabel="signal" if trace else f"amount per {unit or 'unit of time'}", xlim=span)
        rise = (high - low) or 1.0
        ax.set_ylim(
            low - 0.03 * rise * bool(trace), high + rise * (0.3 if len(tops) > _FEW_NAMES else 0.18)
        )

    def _draw_peaks(self, ax: Axes, start: float, end: float) -> dict[str, tuple[float, float]]:
        """Draw each peak under the envelope of its drift, and return where its name belongs."""
        nominal, tops = [], {}
        for one in self.peaks:
            if one.ambiguity.support[1] < start or end < one.ambiguity.support[0]:
                continue
            colour = WANTED_COLOUR if one.name in self.wanted else OTHER_COLOUR
            if one.nominal is not None and one.nominal.envelope is not None:
                nominal.append(_shown(outline(one.nominal), one.amount, start, end))
                ax.fill_between(*nominal[-1], color=colour, alpha=0.55, linewidth=0)
            if one.ambiguity.envelope is not None:
                t, height = _shown(outline(one.ambiguity), one.most, start, end)
                ax.plot(t, height, color=colour, linewidth=0.8, linestyle="--")
                if start <= one.centre <= end:
                    top = float(np.mean(t[height >= 0.9 * height.max()]))
                    tops[one.name] = top, float(height.max())
        if nominal:
            t = np.unique(np.concatenate([[start, end], *(times for times, _ in nominal)]))
            total = sum(np.interp(t, *curve, left=0, right=0) for curve in nominal)
            ax.plot(t, total, color="black", linewidth=1, label="summed chromatogram")
        ax.fill_between([], [], color=OTHER_COLOUR, alpha=0.55, label="nominal peak")
        ax.plot(
            [], [], color=OTHER_COLOUR, linewidth=0.8, linestyle="--", label="envelope of its drift"
        )
        return tops


def _shown(
    curve: tuple[Floats, Floats], amount: float, start: float, end: float
) -> tuple[Floats, Floats]:
    t = np.clip(curve[0], start, end)
    return t, amount * np.where(t == curve[0], curve[1], np.interp(t, *curve))


def _write_names(
    ax: Axes, tops: dict[str, tuple[float, float]], want: list[str], room: float
) -> None:
    """Write the peaks' names.

    Where they would collide, the wanted and the tall peaks keep theirs.
    """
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
                color=WANTED_COLOUR if name in want else "0.25",
                parse_math=False,
            )
