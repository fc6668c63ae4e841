"""The three questions that a chemist asks: the best window, one per product, and a given one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyomo_dro.chromatography.collector import Collector
from pyomo_dro.chromatography.feed import Feed
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.chromatography.search import Search
from pyomo_dro.chromatography.species import Species
from pyomo_dro.chromatography.trace_notes import review
from pyomo_dro.common import checks
from pyomo_dro.common.checks import blame, refusal

_KEYWORDS = ("together", "jitter", "not_before", "not_after", "tube", "delay")


def fractionate(
    species: Iterable[Species],
    want: Iterable[str],
    purity: float = 0.95,
    min_yield: float = 0.01,
    objective: str = "length",
    delta: float | None = None,
    formulation: str | None = None,
    mean_pieces: int = 1,
    solver: Any = "highs",
    *,
    together: bool = False,
    jitter: float | str = 0,
    not_before: float | None = None,
    not_after: float | None = None,
    tube: float | None = None,
    delay: float = 0.0,
    **unknown: Any,
) -> Fraction:
    """Return the best window whose purity and yield hold for every elution that the species allow.

    Args:
        species: All that the mixture holds, as `read_peaks` gives them.
        want: The names of the species to collect.
        purity: Their least share of what is collected.
        min_yield: The least share of them that must be collected.
        objective: "yield" for the shortest window within 0.1 % of the most that can be guaranteed,
            or "length" for the longest.
        delta: The grid step. By default it is 1/2000 of the window or less.
        formulation: "frontier" (the default), "tight" or "paper".
        mean_pieces: As for `AmbiguitySet`. More pieces guarantee more, and take longer.
        solver: A solver's name, or a Pyomo solver.
        together: Whether all peaks drift as one.
        jitter: How far each may then stray on its own: a time, or a share such as "0.5%".
        not_before: The earliest cut.
        not_after: The latest cut.
        tube: Cut only where the collector changes tubes, which it does at multiples of this time.
        delay: The time from the detector to the collector.
        **unknown: Any other keyword is refused, with the name that is closest to it.

    Raises:
        NoWindowError: No window was found.

    Example:
        >>> from pyomo_dro.chromatography import fractionate, peg_species
        >>> found = fractionate(peg_species(), ["32"], purity=0.95)
        >>> round(found.length, 3), found.worst_purity >= 0.95
        (0.181, True)
    """
    with blame("fractionate"):
        checks.known_keywords(unknown, _KEYWORDS)
        collector = Collector.read(not_before, not_after, tube, delay)
        feed = Feed(species, want, mean_pieces, together, jitter, collector)
        search = Search.checked(feed, min_yield, objective, delta, formulation, solver)
        purity = checks.fraction("purity", purity)
        if window := search.best(purity):
            review(feed, window, checks.warn)
    if window is None:
        raise search.failure(purity, _as_argument)
    return window


def fractionate_each(
    species: Iterable[Species],
    want: Iterable[str],
    purity: float | Sequence[float] | Mapping[str, float] = 0.95,
    min_yield: float = 0.01,
    objective: str = "length",
    delta: float | None = None,
    formulation: str | None = None,
    mean_pieces: int = 1,
    solver: Any = "highs",
    *,
    together: bool = False,
    jitter: float | str = 0,
    not_before: float | None = None,
    not_after: float | None = None,
    tube: float | None = None,
    delay: float = 0.0,
    **unknown: Any,
) -> dict[str, Fraction | None]:
    """Return a window of its own for each wanted species, with no overlap, in order of time.

    Args:
        species: All that the mixture holds.
        want: The names of the species to collect, each on its own.
        purity: The least purity: one for all, or a list or dict with one per species.
        min_yield: As for `fractionate`.
        objective: As for `fractionate`.
        delta: As for `fractionate`.
        formulation: As for `fractionate`.
        mean_pieces: As for `fractionate`.
        solver: As for `fractionate`.
        together: As for `fractionate`.
        jitter: As for `fractionate`.
        not_before: As for `fractionate`.
        not_after: As for `fractionate`.
        tube: As for `fractionate`.
        delay: As for `fractionate`.
        **unknown: As for `fractionate`.

    Returns:
        Each name's `Fraction`, or None for a species that can have no window.

    Raises:
        NoWindowError: None of them can have one.

    Example:
        >>> from pyomo_dro.chromatography import fractionate_each, peg_species
        >>> list(fractionate_each(peg_species(), ["33", "30"], purity=0.9, tube=0.05))
        ['30', '33']
    """
    with blame("fractionate_each"):
        checks.known_keywords(unknown, _KEYWORDS)
        collector = Collector.read(not_before, not_after, tube, delay)
        feed = Feed(species, want, mean_pieces, together, jitter, collector)
        search = Search.checked(feed, min_yield, objective, delta, formulation, solver)
        purities = purity_of_each("purity", purity, feed.want)
        windows = search.best_each(purities)
        for name, window in windows.items():
            if window is not None:
                review(feed.wanting(name), window, checks.warn)
    if not any(windows.values()):
        name = feed.want[0]
        raise search.wanting(name).failure(purities[name], _as_argument)
    return windows


def evaluate(
    species: Iterable[Species],
    want: Iterable[str],
    start: float,
    end: float,
    mean_pieces: int = 1,
    *,
    together: bool = False,
    jitter: float | str = 0,
    not_before: float | None = None,
    not_after: float | None = None,
    tube: float | None = None,
    delay: float = 0.0,
    **unknown: Any,
) -> Fraction:
    """Return the worst purity and yield of collecting `want` from `start` to `end`.

    Args:
        species: All that the mixture holds.
        want: The names of the species to collect.
        start: The first cut, as a time at the detector.
        end: The second cut.
        mean_pieces: As for `fractionate`.
        together: As for `fractionate`.
        jitter: As for `fractionate`.
        not_before: As for `fractionate`.
        not_after: As for `fractionate`.
        tube: As for `fractionate`.
        delay: As for `fractionate`.
        **unknown: As for `fractionate`.

    Example:
        >>> from pyomo_dro.chromatography import evaluate, peg_species
        >>> round(evaluate(peg_species(), ["32"], 3.1198, 3.4760).worst_purity, 2)
        0.34
    """
    with blame("evaluate"):
        checks.known_keywords(unknown, _KEYWORDS)
        collector = Collector.read(not_before, not_after, tube, delay)
        feed = Feed(species, want, mean_pieces, together, jitter, collector)
        ends = checks.number("start", start), checks.number("end", end)
        checks.window(("start", "end"), *ends)
        feed.collector.require(*ends)
        review(feed, window := feed.collect(*ends), checks.warn)
        return window


def purity_of_each(name: str, purity: Any, want: list[str]) -> dict[str, float]:
    if isinstance(purity, Mapping):
        by_name = {str(key): value for key, value in purity.items()}
        if by_name.keys() != set(want):
            raise refusal(name, purity, f"must have one entry for each of {want}")
        listed = [by_name[one] for one in want]
    else:
        listed = list(purity) if checks.is_sequence(purity) else [purity]
    if len(listed) not in (1, len(want)):
        raise refusal(name, listed, f"must be given once, or once for each of {want}")
    return {one: checks.fraction(name, listed[k % len(listed)]) for k, one in enumerate(want)}


def _as_argument(name: str, value: object) -> str:
    return f"{name}={value!r}"
