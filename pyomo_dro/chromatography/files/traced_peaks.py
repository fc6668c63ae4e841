"""Put what the detector's trace shows of an injection's peaks in place of what its table says."""

from dataclasses import replace

import numpy as np

from pyomo_dro.chromatography.files.curve_tables import two_columns
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.layouts import vendor_trace
from pyomo_dro.chromatography.files.peaks import Injection, Peak
from pyomo_dro.chromatography.files.table import RawTrace
from pyomo_dro.chromatography.shapes import TAILINGS
from pyomo_dro.chromatography.trace import Measured, measure
from pyomo_dro.errors import InputError

_LEAST_POINTS = 20
_WORTH_A_NOTE = 0.1  # the share by which a stated width may differ
_SAME_AREA = 2e-3


def with_trace(injection: Injection, is_nominal: bool) -> Injection:
    """--trace belongs to the nominal injection. The others may have one in their own file."""
    table, peaks = injection.columns.table, injection.peaks
    path = table.options.trace if is_nominal else None
    raw = table.trace() if table.trace and not path else None
    if path is not None:
        document = Document.open(path, replace(table.options, sheet=None))
        raw = vendor_trace(document) or two_columns(document)
    if raw is None or (len(raw.times) < _LEAST_POINTS and not path):
        return injection
    times, first = np.unique(raw.times * _factor(raw, injection), return_index=True)
    apexes, spans = np.array([peak.time for peak in peaks]), np.array([p.span for p in peaks])
    found: list[Measured | None] = [None] * len(peaks)
    trace = None
    if len(times) >= _LEAST_POINTS:
        found, trace = measure(times, raw.signal[first], apexes, spans)
    seen = [(peak, one) for peak, one in zip(peaks, found, strict=True) if one]
    explained = sum(one.area for _, one in seen)
    if trace is None or not explained > 0.1 * float(np.diff(times) @ trace.excess[1:]):
        problem = f"the trace, from {times[0]:g} to {times[-1]:g}, does not show the table's peaks"
        if path is not None:
            raise InputError(f"--trace {path}: {problem}; check its unit of time, and its run.")
        table.note(f"{problem}, and is not used")
        return injection

    injection.columns.used.update(width="the trace", tailing="the trace")
    if unseen := ", ".join(repr(p.name) for p, one in zip(peaks, found, strict=True) if not one):
        table.note(f"the trace does not show {unseen}, so the table's own width counts there")
    if differ := [
        f"{peak.name!r} {one.shape.width:.3g}, not {peak.width:.3g}"
        for peak, one in seen
        if peak.width and abs(peak.width / one.shape.width - 1) > _WORTH_A_NOTE
    ]:
        table.note(f"the trace gives other widths than the table, and wins: {'; '.join(differ)}")
    scale = sum(peak.area or 0 for peak, _ in seen) / explained
    traced = [_traced(p, one, scale) if one else p for p, one in zip(peaks, found, strict=True)]
    in_amounts = trace.scaled(sum(peak.amount for peak, _ in seen) / explained)
    return injection._replace(peaks=traced, trace=in_amounts)


def _factor(raw: RawTrace, injection: Injection) -> float:
    """What brings the trace's times into the table's unit. If one is not named, they are alike."""
    if raw.measure is None or injection.measure is None:
        return 1.0
    if raw.measure[0] != injection.measure[0]:
        raise InputError(
            f"{injection.label} is in {injection.measure[0]} and its trace in {raw.measure[0]}; "
            "export both alike."
        )
    return raw.measure[1] / injection.measure[1]


def _traced(peak: Peak, measured: Measured, scale: float) -> Peak:
    """A table cuts overlapping peaks at their valley, so the fitted area may be the truer one."""
    share = measured.area * scale / peak.area if peak.area else 1.0
    both = peak.amount * min(share, 1), peak.amount * max(share, 1)
    return replace(
        peak,
        time=peak.time if peak.limits else measured.apex,
        width=measured.shape.width,
        tailing=float(np.clip(measured.shape.usp_tailing, *TAILINGS)),
        skew=None,
        amount_range=both if abs(share - 1) > _SAME_AREA else None,
    )
