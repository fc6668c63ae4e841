"""Make a trace ready for its fit: cut it to --range, bridge lost readings, take off --blank."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from pyomo_dro.chromatography.files.channels import trace_of
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.table import MOST_LOST, RawTrace, unit_factor
from pyomo_dro.chromatography.tracing.picking import stretches
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import InputError

LEAST_READINGS = 20
_MOST_LISTED = 4
_SPLINE_ERROR = 3 / 128  # of a cubic between two readings, per fourth difference
_WORTH_A_NOTE = 0.005  # of the trace's height
_SIGNAL_UNIT = re.compile(r"(?<![A-Za-z])([m\u00b5\u03bcu]?)(AU|V)(?![A-Za-z])")


class CorrectedTrace(NamedTuple):
    """A trace whose times rise, and whose readings are all numbers."""

    source: str
    times: Floats
    signal: Floats
    marks: tuple[tuple[float, str], ...]
    lost: tuple[tuple[float, float], ...]  # the readings on each side of those that were bridged


def corrected(raw: RawTrace, factor: float, source: str, options: FileOptions) -> CorrectedTrace:
    """Return the trace as the options correct it, with its times multiplied by `factor`."""
    trace = _bridged(raw, factor, source, options)
    if options.blank is None:
        return trace
    document = Document.open(options.blank, replace(options, sheet=None))
    own = trace_of(document, raw.measure and raw.measure[0])
    name = f"--blank {options.blank}"
    blank = _bridged(own, factor * unit_factor(own.measure, raw.measure, name), name, options)
    (first, last), (start, end) = blank.times[[0, -1]], trace.times[[0, -1]]
    if max(first - start, end - last) > (end - start) / 100:
        raise InputError(
            f"{name} runs from {first:g} to {last:g}, and {source} from {start:g} to {end:g}; "
            "pass a blank of the same method, or a --range that both cover."
        )
    heights = blank.signal * _gain(own, raw, name)
    # Straight lines would cut the top off a system peak of a blank that was sampled more slowly.
    signal = trace.signal - CubicSpline(blank.times, heights)(trace.times.clip(first, last))
    step, trace_step = (float(np.median(np.diff(t))) for t in (blank.times, trace.times))
    errors = _SPLINE_ERROR * np.abs(np.diff(heights, 4))
    if step > 1.5 * trace_step and errors.max(initial=0) > _WORTH_A_NOTE * np.ptp(signal):
        options.notify(
            f"{name} has a reading only every {step:.3g}, too few to follow its signal near "
            f"{blank.times[errors.argmax() + 2]:g}, so a purity there may be wrong; export it as "
            "densely as the trace."
        )
    named = f"{source} less its blank" if blank.lost else source
    return trace._replace(source=named, signal=signal, lost=trace.lost + blank.lost)


def _gain(blank: RawTrace, trace: RawTrace, name: str) -> float:
    """Return the factor that brings a blank's signal into the trace's unit, if both name one."""
    own, unit = (_SIGNAL_UNIT.search(one.heading) for one in (blank, trace))
    if not (own and unit):
        return 1.0
    if own[2] != unit[2]:
        raise InputError(f"{name} is in {own[0]}, and the trace in {unit[0]}; export both alike.")
    sizes = {"": 1.0, "m": 1e-3}
    return sizes.get(own[1], 1e-6) / sizes.get(unit[1], 1e-6)


def _bridged(raw: RawTrace, factor: float, source: str, options: FileOptions) -> CorrectedTrace:
    times, first = np.unique(raw.times * factor, return_index=True)
    signal = raw.signal[first]
    if options.range is not None:
        start, end = options.range
        if (is_kept := (start <= times) & (times <= end)).sum() < LEAST_READINGS:
            raise InputError(
                f"--range {start:g} {end:g} holds {is_kept.sum()} readings of {source}, which runs "
                f"from {times[0]:g} to {times[-1]:g}; give one with at least {LEAST_READINGS}."
            )
        times, signal = times[is_kept], signal[is_kept]
    if (known := np.flatnonzero(np.isfinite(signal))).size < 2:
        raise InputError(f"{source} has no readings that are numbers; export it again.")
    times, signal = (x[known[0] : known[-1] + 1] for x in (times, signal))
    is_lost = ~np.isfinite(signal)
    lost = tuple((float(times[a - 1]), float(times[b])) for a, b in stretches(is_lost))
    listed = ", ".join(f"{start:g} to {end:g}" for start, end in lost[:_MOST_LISTED])
    problem = (
        f"{source} has lost {is_lost.sum()} of its {len(times)} readings, within {listed}"
        + " and more" * (len(lost) > _MOST_LISTED)
    )
    if is_lost.mean() > MOST_LOST:
        raise InputError(
            f"{problem}. At most {MOST_LOST:.0%} are bridged; pass a --range without them."
        )
    if lost:
        options.notify(f"{problem}; straight lines bridge them.")
    signal = np.interp(times, times[~is_lost], signal[~is_lost])
    marks = tuple((time * factor, label) for time, label in raw.marks)
    return CorrectedTrace(source, times, signal, marks, lost)
