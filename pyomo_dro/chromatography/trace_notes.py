"""What the traces say of a chosen window: how much purity is in doubt, and what they lack."""

from collections.abc import Callable

import numpy as np

from pyomo_dro.chromatography.feed import Feed, evidence_of
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.chromatography.trace import Trace
from pyomo_dro.errors import InputError

_WORTH_A_NOTE = 0.002  # of purity
_HUMP = 0.1  # of the signal's height in the window; a baseline wanders by less


def review(feed: Feed, window: Fraction, notify: Callable[[str], None]) -> None:
    """Refuse a window over lost readings, and give a note on each doubt about its purity."""
    evidence = evidence_of(feed.species)
    for trace in filter(None, (evidence.trace, *evidence.later_traces)):
        for start, end in trace.lost:
            if start < window.end and window.start < end:
                raise InputError(
                    f"{trace.source} has lost its readings between {start:g} and {end:g}, under "
                    f"the window from {window.start:g} to {window.end:g}, so its purity is "
                    "unknown. Use another run, or keep the window off them with --not-before or "
                    "--not-after."
                )
    if evidence.trace and (hump := _hump_under(evidence.trace, window)) is not None:
        notify(
            f"the window from {window.start:g} to {window.end:g} lies on a hump, with its top at "
            f"{hump:.4g}, that is taken for baseline. If it is a substance, the purity is too "
            "high: list it in the table or with --peak. If it is a gradient, --blank takes it off."
        )
    if (doubt := window.purity_in_doubt or 0.0) >= _WORTH_A_NOTE:
        notify(
            f"in the window from {window.start:g} to {window.end:g}, {doubt:.3f} of purity is in "
            f"doubt, and has been taken off: {where_disputed(feed, window)}"
        )


def _hump_under(trace: Trace, window: Fraction) -> float | None:
    """Return the time of the baseline's top, if it falls far on both sides of the window."""
    inside = np.flatnonzero((window.start <= trace.times) & (trace.times <= window.end))
    if trace.baseline is None or not inside.size:
        return None
    apex, baseline = inside[trace.signal[inside].argmax()], trace.baseline
    feet = int(baseline[: apex + 1].argmin()), apex + int(baseline[apex:].argmin())
    if baseline[apex] - baseline[list(feet)].max() <= _HUMP * abs(trace.signal[apex]):
        return None
    return float(trace.times[feet[0] + baseline[feet[0] : feet[1] + 1].argmax()])


def where_disputed(feed: Feed, window: Fraction) -> str:
    """Return a sentence on the disputed signal that costs this window most, and what may help."""
    places = []
    for one in feed.wanted:
        if (part := one.evidence.disputed) and part.nominal and part.nominal.envelope:
            t = np.linspace(*part.nominal.support, 2000)
            heights = part.most * np.asarray(part.nominal.envelope(t))
            for is_side in (t < one.centre, t >= one.centre):
                inside = heights @ (is_side & (window.start <= t) & (t <= window.end))
                places.append((inside * (t[1] - t[0]), t[(heights * is_side).argmax()], one.name))
    _, time, name = max(places)
    return (
        f"the fit gives {name!r} signal near {time:.4g} that bulges out of its flank, and may be "
        "an impurity. Look at --plot; if that is a peak, list it in the table, or give --peak "
        "for it and for each other one."
    )
