"""Put what the detector's trace shows of an injection's peaks in place of what its table says.

The table judges each fit. What no accepted peak accounts for is kept, and counts as an impurity.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyomo_dro.chromatography.collector import tubes_between
from pyomo_dro.chromatography.files.alignment import stretch_between
from pyomo_dro.chromatography.files.channels import named_channel, trace_of
from pyomo_dro.chromatography.files.columns import Columns
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.peaks import Injection, Peak
from pyomo_dro.chromatography.files.table import Measure, RawTrace, Table, unit_factor
from pyomo_dro.chromatography.files.trace_corrections import (
    LEAST_READINGS,
    CorrectedTrace,
    corrected,
)
from pyomo_dro.chromatography.shapes import Shape
from pyomo_dro.chromatography.steps import Histogram
from pyomo_dro.chromatography.trace import FittedPeak, Trace
from pyomo_dro.chromatography.trace_check import disputed
from pyomo_dro.chromatography.tracing.measured import Measured
from pyomo_dro.chromatography.tracing.measuring import Parts, measure
from pyomo_dro.chromatography.tracing.picking import is_inverted
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

_WORTH_A_NOTE = 0.1  # the share by which a stated width may differ
_LACKING = 0.25  # of a table's peak; if the trace lacks more, it contradicts the table
_MOST_WIDENING = 8  # a fit that is so many times as wide as the table says is of something else


def picked_injections(options: FileOptions) -> list[Injection]:
    """Return the peaks of each trace that has no table, named by their order."""
    raws = [trace_of(Document.open(path, options), None) for path in options.traces]
    unit = next((raw.measure for raw in raws if raw.measure), None)
    traces = [
        corrected(raw, unit_factor(raw.measure, unit, path), str(path), options)
        for raw, path in zip(raws, options.traces, strict=True)
    ]
    stretches = [1.0, *(stretch_between(traces[0], trace, options.notify) for trace in traces[1:])]
    return [
        _picked(trace, stretch, unit, options, is_nominal=trace is traces[0])
        for trace, stretch in zip(traces, stretches, strict=True)
    ]


def _picked(
    trace: CorrectedTrace, stretch: float, unit: Measure, options: FileOptions, is_nominal: bool
) -> Injection:
    """Return the peaks of one run. A later run may lack some of those that --peak lists."""
    source, given = trace.source, {k: time * stretch for k, time in enumerate(options.peaks, 1)}
    while True:
        parts = _measured(trace, [(time, None) for time in given.values()], is_table=False)
        fits = zip(given, parts.peaks if parts else (), strict=False)
        absent = [k for k, fit in fits if fit is None or abs(fit.apex - given[k]) > fit.width]
        if not absent:
            break
        if is_nominal or len(absent) == len(given):
            raise InputError(
                f"--peak {options.peaks[absent[0] - 1]:g}: {source}, from {trace.times[0]:g} to "
                f"{trace.times[-1]:g}, shows no peak at {given[absent[0]]:g}; correct it, or leave "
                "it out."
            )
        given = {k: time for k, time in given.items() if k not in absent}
    if parts is None or not any(parts.peaks):
        less = f", less --blank {options.blank}," * bool(options.blank)
        raise InputError(
            f"--trace {source}{less} shows no peak; check the file, or pass --channel, --range or "
            "--peak."
        )
    seen = list(filter(None, parts.peaks))
    seen = seen if given else sorted(seen, key=lambda fit: fit.apex)
    peaks = [
        Peak(str(k), bool(given), source, fit.apex, fit.left_area, fit.left_area, None, None)
        for k, fit in zip(given or range(1, len(seen) + 1), seen, strict=True)
    ]
    layout = "peaks of --peak, fitted to the trace" if given else "peaks picked from the trace"
    table = Table(source, None, 0, [], [], options, layout=layout)
    if is_inverted(trace.signal):
        table.note("the trace dips far more than it rises; if its peaks point down, negate it")
    columns = Columns(table, ".", {"amount": "the trace"})
    injection = Injection(source, peaks, unit, columns, stretch=stretch)
    return _with_parts(injection, parts._replace(peaks=list(seen)), trace)


def with_trace(injection: Injection, path: Path | None) -> Injection:
    """Return the injection as the trace at `path` shows it, or else the one in its own file."""
    table = injection.columns.table
    options = table.options
    if path is not None:
        document = Document.open(path, replace(options, sheet=None))
        raw: RawTrace | None = trace_of(document, injection.measure and injection.measure[0])
    else:
        raw = _own_trace(table)
    if raw is None or (len(raw.times) < LEAST_READINGS and not path):
        return injection
    factor = unit_factor(raw.measure, injection.measure, f"the trace of {injection.label}")
    trace = corrected(raw, factor, str(path or injection.label), options)
    parts = _measured(trace, [(peak.time, peak.width) for peak in injection.peaks])
    if parts is not None and any(parts.peaks):
        return _with_parts(injection, parts, trace)
    first, last = trace.times[[0, -1]]
    problem = f"the trace, from {first:g} to {last:g}, does not show the table's peaks"
    if path is not None:
        raise InputError(f"--trace {path}: {problem}; check its unit of time, and its run.")
    table.note(f"{problem}, and is not used")
    return injection


def _own_trace(table: Table) -> RawTrace | None:
    options = table.options
    if options.no_trace:
        return None
    if options.channel is None or options.traces:
        return table.trace.read() if table.trace else None
    if table.trace is None:
        raise InputError(f"--channel {options.channel} needs a trace; pass --trace, or drop it.")
    return named_channel([table.trace], options.channel, f"this table of {table.source}").read()


def _measured(
    trace: CorrectedTrace, listed: list[tuple[float, float | None]], is_table: bool = True
) -> Parts | None:
    if len(trace.times) < LEAST_READINGS or np.ptp(trace.signal) == 0:
        return None
    return measure(trace.times, trace.signal, listed, is_table)


def _with_parts(injection: Injection, parts: Parts, read: CorrectedTrace) -> Injection:
    table = injection.columns.table
    seen = [(peak, one) for peak, one in zip(injection.peaks, parts.peaks, strict=True) if one]
    faults = {peak.name: fault for peak, fit in seen if (fault := _fault(peak, fit))}
    kept = [pair for pair in seen if pair[0].name not in faults]
    scale = _scale(kept or seen)
    peaks, rest, responses = [], parts.rest.copy(), []
    fitted = _checked(parts, seen)
    for peak, one in zip(injection.peaks, parts.peaks, strict=True):
        area = peak.area / scale if peak.area else one.left_area if one else 0.0
        if one and peak.name not in faults:
            doubted = fitted[peak.name].disputed / one.area
            curves = ((parts.times - one.apex, doubted),) * bool(doubted.any())
            peaks.append(replace(_traced(peak, one, area), disputed=curves))
        else:
            stated = area * _stated_heights(peak, parts.times)
            is_lacking = np.sum(np.clip(stated - parts.signal, 0, stated)) > _LACKING * np.sum(
                stated
            )
            peaks.append(_untraced(peak, one, bool(is_lacking)))
            rest += (np.interp(parts.times, one.times, one.heights) if one else 0) - stated
        responses += [(peak.time, peak.amount / area)] if area else []
    _note_sources(injection, parts, faults)
    tubes = tubes_between(read.marks, float(parts.times[-1]))
    if tubes:
        table.note("cuts fall at the trace's tube marks, unless --tube gives other tubes")
    in_amounts = sum(peak.amount for peak, _ in seen) / sum(fit.left_area for _, fit in seen)
    trace = Trace(
        parts.times,
        parts.signal * in_amounts,
        rest.clip(0) * in_amounts,
        parts.baseline * in_amounts,
        tuple(FittedPeak(name, y * in_amounts, z * in_amounts) for name, y, z in fitted.values()),
        in_amounts,
        read.source,
        read.lost,
        (read.times, read.signal),
    )
    left_over = rest.clip(0) * _response(responses, parts.times)
    return injection._replace(peaks=peaks, trace=trace, left_over=left_over, marks=tubes)


def _checked(parts: Parts, seen: list[tuple[Peak, Measured]]) -> dict[str, FittedPeak]:
    """Return each fitted peak at the trace's times, with what the check disputes of it."""
    curves = {peak.name: np.interp(parts.times, fit.times, fit.heights) for peak, fit in seen}
    signal = parts.signal + sum(np.interp(parts.times, fit.times, fit.hidden) for _, fit in seen)
    total = parts.unlisted + sum(curves.values())
    return {
        name: FittedPeak(name, y, disputed(signal, y, total - y, parts.misfit))
        for name, y in curves.items()
    }


def _fault(peak: Peak, fit: Measured) -> str | None:
    """Return how a fit contradicts the table. A table has no true apex or width for a flat top."""
    width = max(peak.width or fit.width, fit.width * fit.is_saturated)
    start, end = peak.span
    if abs(fit.apex - peak.time) > width:
        return f"moves its apex from {peak.time:g} to {fit.apex:.5g}"
    if fit.apex < start or fit.apex > end or fit.width > end - start:
        return f"leaves its start and end, {start:g} and {end:g}"
    return f"is {fit.width:.3g} wide" if fit.width > _MOST_WIDENING * width else None


def _scale(pairs: list[tuple[Peak, Measured]]) -> float:
    """Return the table's area per area of the trace, as most of the area has it."""
    pairs = [pair for pair in pairs if pair[0].area]
    pairs = [pair for pair in pairs if not pair[1].is_saturated] or pairs
    pairs = [pair for pair in pairs if not _is_narrower(*pair)] or pairs
    ratios = sorted(((peak.area or 0) / fit.left_area, peak.area or 0) for peak, fit in pairs)
    areas = np.cumsum([area for _, area in ratios])
    return ratios[areas.searchsorted(areas[-1] / 2)][0] if ratios else 1.0


def _is_narrower(peak: Peak, fit: Measured) -> bool:
    return (peak.width or 0) > 1.5 * fit.width


def _traced(peak: Peak, fit: Measured, area: float) -> Peak:
    """Return the peak with the shape of its fit.

    A table cuts overlapping peaks at their valley, so its `area` and the fit's both count.
    """
    least, most = (peak.amount * x / area for x in fit.areas)
    amount = peak.amount * fit.area / area if fit.is_saturated else peak.amount
    # What a fit lacks in both width and area may have passed for baseline.
    is_partial = _is_narrower(peak, fit) and fit.area < (1 - _LACKING) * area
    stated = [_stated_profile(peak).moved(peak.time - fit.apex)] if is_partial else []
    return replace(
        peak,
        time=peak.time if peak.limits else fit.apex,
        limits=peak.limits and (min(peak.limits[0], fit.apex), max(peak.limits[1], fit.apex)),
        amount=amount,
        width=fit.width,
        tailing=fit.tailing,
        skew=None,
        amount_range=(min(least, amount), max(most, peak.amount)),
        profiles=(fit.profile, *stated),
    )


def _untraced(peak: Peak, fit: Measured | None, is_lacking: bool) -> Peak:
    """Return the peak as the table has it.

    If the trace lacks much of the table's peak, the substance may be where either has it.
    """
    if fit and fit.is_saturated:
        doubt = f"{peak.origin}: the detector is saturated at {peak.name!r}, whose area is unknown."
        return replace(peak, doubt=doubt)
    if fit and peak.width and is_lacking:
        return replace(
            peak, profiles=(_stated_profile(peak), fit.profile.moved(fit.apex - peak.time))
        )
    return peak


def _stated_profile(peak: Peak) -> Histogram:
    return Histogram.of_shape(Shape.tailing(peak.width or 0, peak.tailing or 1.0))


def _stated_heights(peak: Peak, times: Floats) -> Floats | float:
    if not peak.width:
        return 0.0
    return Shape.tailing(peak.width, peak.tailing or 1.0).height(times - peak.time)


def _response(responses: list[tuple[float, float]], times: Floats) -> Floats:
    """Return the amount per area.

    Between two peaks it is the greater of theirs, which is the safer.
    """
    apexes, values = np.array(sorted(responses)).T
    padded, after = np.pad(values, 1, "edge"), apexes.searchsorted(times)
    return np.maximum(padded[after], padded[after + 1])


def _note_sources(injection: Injection, parts: Parts, faults: dict[str, str]) -> None:
    table, used = injection.columns.table, injection.columns.used
    pairs = list(zip(injection.peaks, parts.peaks, strict=True))
    kept = [(peak, fit) for peak, fit in pairs if fit and peak.name not in faults]
    for name, fault in faults.items():
        table.note(f"the fit of {name!r} {fault}, and is dropped; the table counts there")
    if unseen := ", ".join(repr(peak.name) for peak, fit in pairs if not fit):
        doubt = "; check that both are of one run" * (2 * len(kept) < len(pairs))
        table.note(f"the trace does not show {unseen}, so the table counts there{doubt}")
    for peak, fit in (pair for pair in kept if pair[1].is_saturated):
        least, most = (math.floor(100 * x / fit.left_area) / 100 for x in fit.areas)
        table.note(
            f"the detector is saturated at {peak.name!r} ({peak.time:.5g}), so the area under the "
            f"flat top is too small; by the flanks it is {least:g} to {most:g} times as large. A "
            "flat top can also hide another peak, or be a true plateau"
        )
    for peak, fit in kept:
        if (share := fit.share_outside(*parts.times[[0, -1]])) > _WORTH_A_NOTE / 10:
            table.note(
                f"the trace lacks about {share:.0%} of {peak.name!r}, which is estimated from its "
                "shape; export the whole run" + ", or widen --range" * bool(table.options.range)
            )
    if differ := [
        f"{peak.name!r} {fit.width:.3g}, not {peak.width:.3g}"
        for peak, fit in kept
        if peak.width and abs(peak.width / fit.width - 1) > _WORTH_A_NOTE
    ]:
        table.note(f"the trace gives other widths than the table, and wins: {'; '.join(differ)}")
    others = ", ".join(repr(peak.name) for peak, fit in pairs if not fit or peak.name in faults)
    for what in ("time", "width", "tailing")[bool(injection.peaks[0].limits) :] if kept else ():
        but = f", but for {others} from {used.get(what, 'nowhere')}" * bool(others)
        used[what] = f"the trace{but}"
