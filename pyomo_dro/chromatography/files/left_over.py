"""The signal that is unexplained or disputed, as impurities that drift like the peaks there."""

from collections.abc import Sequence

import numpy as np

from pyomo_dro.chromatography.drift import Shift
from pyomo_dro.chromatography.files.peaks import Injection, Peak
from pyomo_dro.chromatography.species import IN_DOUBT, UNEXPLAINED, Species, stepped_species
from pyomo_dro.chromatography.steps import Histogram
from pyomo_dro.chromatography.tracing.picking import stretches
from pyomo_dro.common.arrays import Floats

_NEGLIGIBLE = 1e-6  # of the least peak


def unexplained_species(
    injections: Sequence[Injection], peaks: Sequence[Peak], drift: Shift | None
) -> tuple[Species, ...]:
    """Return a species per stretch of unexplained signal, with the most that any run shows."""
    curves = [
        _as_nominal(k, injections, peaks)
        for k, injection in enumerate(injections)
        if injection.trace
    ]
    if not curves:
        return ()
    times, heights = _highest(curves)
    least = _NEGLIGIBLE * min((peak.amount for peak in peaks if peak.amount), default=0.0)
    apexes, early, late = np.array(sorted((p.time, *(p.limits or [p.time] * 2)) for p in peaks)).T
    species = []
    for start, stop in stretches(heights > least / np.ptp(times)):
        t, y = (x[max(start - 1, 0) : stop + 1] for x in (times, heights))
        near = slice(max(apexes.searchsorted(t[0]) - 1, 0), apexes.searchsorted(t[-1]) + 1)
        shift = drift.at(float(np.abs(t).max())) if drift else 0.0
        reach = (early - apexes)[near].min() - shift, (late - apexes)[near].max() + shift
        profile, amount = Histogram.of_curve(t, y)
        name = f"{UNEXPLAINED} at {t[y.argmax()]:.8g}"
        species.append(stepped_species(name, amount, [profile], reach))
    return tuple(species)


def disputed_species(peak: Peak, reach: tuple[float, float]) -> Species | None:
    """Return the part of a peak that the check of any trace disputes. It drifts with the peak."""
    if not peak.disputed:
        return None
    times, heights = _highest(peak.disputed)
    profile, share = Histogram.of_curve(times + peak.time, heights)
    most = peak.amount_range[1] if peak.amount_range else peak.amount
    return stepped_species(f"{IN_DOUBT} of {peak.name}", share * most, [profile], reach)


def _highest(curves: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    times = np.unique(np.concatenate([t for t, _ in curves]))
    return times, np.max([np.interp(times, *curve, left=0, right=0) for curve in curves], axis=0)


def _as_nominal(
    run: int, injections: Sequence[Injection], peaks: Sequence[Peak]
) -> tuple[Floats, Floats]:
    """Return a run's unexplained signal at the times and in the scale of the first injection."""
    own = injections[run]
    assert own.trace is not None and own.left_over is not None
    moves = sorted((p.times[run], p.time - p.times[run]) for p in peaks if run in p.times)
    times = own.trace.times + np.interp(own.trace.times, *np.array(moves or [(0, 0)]).T)
    return np.maximum.accumulate(times), own.left_over * own.scale
