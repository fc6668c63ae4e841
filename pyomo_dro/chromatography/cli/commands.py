"""What each command does."""

import math
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from pyomo.common.log import LoggingIntercept
from tqdm import tqdm

from pyomo_dro.chromatography import Fraction, Species, peg_species
from pyomo_dro.chromatography.cli import report
from pyomo_dro.chromatography.cli.inputs import Job, read_file_options, read_job
from pyomo_dro.chromatography.cli.output import Drawing, Output, notify
from pyomo_dro.chromatography.drift import Shift
from pyomo_dro.chromatography.feed import Feed
from pyomo_dro.chromatography.files import reading
from pyomo_dro.chromatography.files.document import Document
from pyomo_dro.chromatography.files.peak_species import (
    Assumptions,
    note_missing_widths,
    species_of_peaks,
)
from pyomo_dro.chromatography.search import Search
from pyomo_dro.chromatography.species import Evidence
from pyomo_dro.chromatography.trace_notes import review
from pyomo_dro.common import checks, deadline
from pyomo_dro.errors import InputError

_QUIET_SECONDS = 3  # work that takes longer shows progress


def run(command: str, arguments: dict[str, Any]) -> None:
    # Pyomo logs to standard output, and only repeats the error that the command reports.
    with LoggingIntercept(module="pyomo"):
        output = Output(*map(arguments.pop, Output._fields))
        _COMMANDS[command](output, **arguments)


def _demo(output: Output) -> None:
    job = Job(Feed(peg_species(), ["32"]), unit="min")
    _pooled(job, Search.checked(job.feed, 0.01, "length", None, None, "highs"), 0.95, output)


def _peaks(output: Output, files: tuple[Path, ...], tailing: float | None, **given: Any) -> None:
    options = read_file_options(**given)
    assumed = Assumptions.read(None, None, tailing, prefix="--")
    peaks, injections, unit = reading.peaks_of(
        [Document.open(path, options) for path in files], options
    )
    peaks = [replace(peak, tailing=peak.tailing or assumed.tailing) for peak in peaks]
    note_missing_widths(peaks, notify)
    assumed = Assumptions(None if peaks[0].limits else Shift(0.0))
    output.result(
        [report.peak_fields(peak) for peak in peaks],
        report.peaks_table(peaks, injections, unit),
        lambda figures: figures.of_peaks(species_of_peaks(peaks, injections, unit, assumed)),
    )


def _fractionate(output: Output, purities: tuple[float, ...], **given: Any) -> None:
    job, search = _read_search(**given)
    demanded = job.purities(purities)
    if not job.separate:
        _pooled(job, search, purities[0], output)
        return
    windows = _best_each(search, demanded)
    if not any(windows.values()):
        name = job.feed.want[0]
        _fail(job, search.wanting(name), demanded[name], output)
    for name in (name for name, window in windows.items() if window is None):
        alone = search.wanting(name)
        crowded = alone.best(demanded[name]) is not None
        reason = (
            "its window would overlap another's."
            if crowded
            else alone.failure(demanded[name], _as_flag)
        )
        notify(f"{name} is not collected: {reason}")
    content = [
        {"want": name, "purity": demanded[name], **report.fields(w)} for name, w in windows.items()
    ]
    text = report.windows_table("want", windows)
    _report(job, output, content, text, _drawing(job, windows), _advice(search, windows))


def _evaluate(
    output: Output,
    starts: tuple[float, ...],
    ends: tuple[float, ...],
    purities: tuple[float, ...],
    **given: Any,
) -> None:
    for start, end in zip(starts, ends, strict=False):
        checks.window(("--start", "--end"), start, end)
    job = read_job(**given)
    feed = job.feed
    feeds = {name: feed.wanting(name) for name in feed.want} if job.separate else {"given": feed}
    if not len(starts) == len(ends) == len(feeds):
        raise InputError("give --start and --end once each; with --separate, once per --want.")
    demanded = list(job.purities(purities).values()) if purities else []
    windows, content, verdicts = {}, {}, []
    for k, (name, one) in enumerate(feeds.items()):
        one.collector.require(starts[k], ends[k])
        window = windows[name] = one.collect(starts[k], ends[k])
        review(one, window, notify)
        content[name] = report.fields(window)
        if demanded:
            content[name]["purity_guaranteed"] = met = window.worst_purity >= demanded[k]
            subject = f" for {name}" * job.separate
            verdicts.append(
                f"Purity {demanded[k]:g} is {'' if met else 'not '}guaranteed{subject}."
            )
    in_time = sorted(windows, key=lambda name: windows[name].start)
    listed = [{"want": name, **content[name]} for name in in_time]
    table = report.windows_table(
        "want" if job.separate else "window", {n: windows[n] for n in in_time}
    )
    text = "\n\n".join([table, *verdicts])
    if job.separate:
        _report(job, output, listed, text, _drawing(job, windows))
    else:
        _report(job, output, content["given"], text, _drawing(job, windows["given"]))


def _trade_off(output: Output, purities: tuple[float, ...], **given: Any) -> None:
    job, search = _read_search(objective="yield", **given)
    demanded = sorted(set(purities))
    windows: dict[tuple[float, str], Fraction | None] = {}
    for purity in tqdm(demanded, "purities", file=sys.stderr, leave=False):
        if job.separate:
            best = _best_each(search, dict.fromkeys(job.feed.want, purity))
        else:
            best = {"": _best(search, purity)}
        windows.update({(purity, name): window for name, window in best.items()})
    if not any(windows.values()):
        _fail(
            job, search.wanting(job.feed.want[0]) if job.separate else search, demanded[0], output
        )
    content = [
        {"purity": purity, **({"want": name} if name else {}), **report.fields(window)}
        for (purity, name), window in windows.items()
    ]
    labelled = {f"{purity:g} {name}".strip(): window for (purity, name), window in windows.items()}
    text = report.windows_table("purity", labelled)
    _report(job, output, content, text, lambda figures: figures.of_trade_off(windows))


_COMMANDS: dict[str, Any] = {
    "demo": _demo,
    "peaks": _peaks,
    "fractionate": _fractionate,
    "evaluate": _evaluate,
    "trade_off": _trade_off,
}


def _read_search(
    objective: str, min_yield: float, delta: float | None, solver: str, **source: Any
) -> tuple[Job, Search]:
    job = read_job(**source)
    return job, Search.checked(job.feed, min_yield, objective, delta, None, solver)


def _pooled(job: Job, search: Search, purity: float, output: Output) -> None:
    feed = job.feed
    robust = _best(search, purity)
    if robust is None:
        _fail(job, search, purity, output)
    still = [_without_drift(species) for species in feed.species]
    no_drift = Feed(still, feed.want, collector=feed.collector)
    planned = _best(replace(search, feed=no_drift, delta=None), purity, is_reviewed=False)
    nominal = planned and feed.collect(planned.start, planned.end)
    text = (
        f"Collect {', '.join(feed.want)} from {robust.start!r} to {robust.end!r} "
        f"for a purity of at least {purity:g}.\n\n"
        f"{report.windows_table('window', {'robust': robust, 'nominal': nominal})}\n\n"
        "The nominal window is the one that ignores drift. Both are judged at the worst drift."
    )
    content = {**report.fields(robust), "nominal": nominal and report.fields(nominal)}
    _report(job, output, content, text, _drawing(job, robust), _advice(search, {"": robust}))


def _without_drift(one: Species) -> Species:
    evidence = Evidence(disputed=one.evidence.disputed and _without_drift(one.evidence.disputed))
    return Species(
        one.name, one.amount or one.most, one.nominal or one.ambiguity, evidence=evidence
    )


def _fail(job: Job, search: Search, purity: float, output: Output) -> NoReturn:
    """Raise the error that there is no window. The picture shows what is in the way."""
    error = search.failure(purity, _as_flag)
    output.files(f"Error: {error}", _drawing(job, {}))
    raise error


def _best(search: Search, purity: float, is_reviewed: bool = True) -> Fraction | None:
    with _progress():
        window = search.best(purity)
    window = window and report.printable(search.feed, window, purity, search.min_yield)
    if window and is_reviewed:
        review(search.feed, window, notify)
    return window


def _best_each(search: Search, purities: Mapping[str, float]) -> dict[str, Fraction | None]:
    with _progress():
        windows = search.best_each(purities)
    # Rounded inwards only, so that no two windows come to overlap.
    for name, window in windows.items():
        if window is not None:
            feed = search.feed.wanting(name)
            windows[name] = rounded = report.printable(
                feed, window, purities[name], search.min_yield, inwards_only=True
            )
            review(feed, rounded, notify)
    return windows


@contextmanager
def _progress() -> Iterator[None]:
    """Show the time that a search has taken, whenever it asks for the time that is left."""
    with tqdm(
        bar_format="searching: {elapsed}",
        delay=_QUIET_SECONDS,
        miniters=0,
        file=sys.stderr,
        leave=False,
    ) as bar:

        def no_limit() -> float:
            bar.update(0)
            return math.inf

        with deadline.limited_by(no_limit):
            yield


def _advice(search: Search, windows: Mapping[str, Fraction | None]) -> list[str]:
    for name, window in windows.items():
        needed = (search.feed.wanting(name) if name else search.feed).needed_length
        if search.objective == "length" and window and window.length > 5 * needed:
            return [
                f"The longest window is {window.length / needed:.0f} times as long as the wanted "
                "peaks need; --objective yield gives a short one."
            ]
    return []


def _report(
    job: Job,
    output: Output,
    content: Any,
    text: str,
    drawing: Drawing,
    advice: list[str] | None = None,
) -> None:
    remarks = list(advice or ())
    if normal := job.assumed_normal:
        count = len(job.feed.species) - len(job.feed.unexplained)
        which = "" if len(normal) == count else f" for {', '.join(normal)}"
        remarks.append(
            f"Normal peaks are assumed{which}, as the table gives no shape; if they tail, "
            "pass --tailing."
        )
    for remark in remarks if output.as_json else ():
        notify(remark)
    output.result(content, text if output.as_json else "\n".join([text, *remarks]), drawing)


def _as_flag(name: str, value: object) -> str:
    return f"--{name.replace('_', '-')}" + f" {shlex.quote(str(value))}" * (value is not True)


def _drawing(job: Job, windows: Fraction | Mapping[str, Fraction | None]) -> Drawing:
    return lambda figures: figures.of_windows(job, windows)
