"""Turn the shared arguments into a mixture."""

from pathlib import Path
from typing import Any, NamedTuple

from pyomo_dro.chromatography.cli.output import notify
from pyomo_dro.chromatography.collector import Collector
from pyomo_dro.chromatography.drift import Shift
from pyomo_dro.chromatography.feed import Feed
from pyomo_dro.chromatography.files import reading
from pyomo_dro.chromatography.files.decoding import FileOptions
from pyomo_dro.chromatography.files.peak_species import Assumptions
from pyomo_dro.chromatography.files.replicates import name_key
from pyomo_dro.chromatography.fractionation import purity_of_each
from pyomo_dro.common import checks
from pyomo_dro.errors import InputError


class Job(NamedTuple):
    feed: Feed
    separate: bool = False
    unit: str | None = None
    assumed_normal: tuple[str, ...] = ()

    def purities(self, given: tuple[float, ...]) -> dict[str, float]:
        if len(given) > 1 and not self.separate:
            raise InputError(
                f"--purity is given {len(given)} times; give it once, or add --separate."
            )
        return purity_of_each("--purity", given, self.feed.want)


def read_file_options(trace: tuple[Path, ...], no_trace: bool, **given: Any) -> FileOptions:
    if trace and no_trace:
        raise InputError("--trace and --no-trace contradict each other; give one.")
    return reading.file_options(trace=False if no_trace else trace or None, notify=notify, **given)


def read_job(
    peaks: tuple[Path, ...],
    runs: tuple[Path, ...],
    want: tuple[str, ...],
    separate: bool,
    drift: str | None,
    together: bool,
    jitter: str | None,
    plates: float | None,
    tailing: float | None,
    mean_pieces: int,
    not_before: float | None,
    not_after: float | None,
    tube: float | None,
    delay: float,
    **file_options: Any,
) -> Job:
    if (peaks and runs) or not (peaks or runs or file_options["trace"]):
        raise InputError("give either a peak table, or --run, or --trace alone.")
    if jitter is not None and not together:
        raise InputError(
            "--jitter is a stray from a shared drift; add --together, or widen --drift."
        )
    limits = checks.window(("--not-before", "--not-after"), not_before, not_after)
    assumed = Assumptions.read(drift, plates, tailing, prefix="--")
    source = reading.source_of(
        peaks or runs, assumed, read_file_options(**file_options), bool(runs), tube
    )
    wanted = [_named(name, [species.name for species in source.species]) for name in want]
    stray, collector = Shift.read("--jitter", jitter or 0), Collector(*limits, tube, delay)
    feed = Feed(source.species, wanted, mean_pieces, together, stray, collector)
    return Job(feed, separate, source.unit, tuple(source.assumed_normal))


def _named(name: str, names: list[str]) -> str:
    alike = [known for known in names if name_key(known) == name_key(name)]
    return checks.choice("--want", alike[0] if len(alike) == 1 else name, names)
