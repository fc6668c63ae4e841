"""Find the best windows: choose the grid, and explain it if there is none."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_dro.chromatography.collector import Collector
from pyomo_dro.chromatography.demand import Demand
from pyomo_dro.chromatography.feed import Feed
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.chromatography.species import IN_DOUBT, Species
from pyomo_dro.chromatography.trace_notes import where_disputed
from pyomo_dro.chromatography.window_model import WindowSolver
from pyomo_dro.common import checks
from pyomo_dro.errors import NoSolutionError
from pyomo_dro.reformulation.routes import FORMULATIONS
from pyomo_dro.solving import solvers

OBJECTIVES = ("length", "yield")
# Of the best yield, the shortest window keeps this share. Grid and rounding take the rest of 0.1 %.
_KEPT_YIELD = 1 - 8e-4
_MOST_NAMED = 6
_USEFUL_PURITY = 0.5  # of the one demanded; to ask for less is no mend
_PRECISION = 5e-4  # of a bisection on purity
_TRACE_TIP = " If --plot shows the trace misread, correct that with --peak, --range or --blank."


class NoWindowError(NoSolutionError):
    """No window was found. `best_purity` is the highest that one guarantees, or None."""

    best_purity: float | None = None


@dataclass(frozen=True)
class Search:
    feed: Feed
    min_yield: float
    objective: str
    delta: float | None
    windows: WindowSolver

    @classmethod
    def checked(
        cls,
        feed: Feed,
        min_yield: Any,
        objective: Any,
        delta: Any,
        formulation: Any,
        solver: Any,
    ) -> "Search":
        name = "frontier" if formulation is None else formulation
        windows = WindowSolver(
            checks.choice("formulation", name, FORMULATIONS), solvers.Solver(solver)
        )
        return cls(
            feed,
            checks.fraction("min_yield", min_yield, zero=True),
            checks.choice("objective", objective, OBJECTIVES),
            None if delta is None else checks.positive("delta", delta),
            windows,
        )

    def wanting(self, name: str) -> "Search":
        return replace(self, feed=self.feed.wanting(name))

    def best(self, purity: float) -> Fraction | None:
        windows = self._best([self._demand(self.feed, purity)])
        return None if windows is None else windows[0]

    def best_each(self, purities: Mapping[str, float]) -> dict[str, Fraction | None]:
        """Return a window per species, in order of time; None for one that can have none."""
        demands = {name: self._demand(self.feed.wanting(name), p) for name, p in purities.items()}
        in_time = sorted(demands, key=lambda name: demands[name].feed.wanted[0].centre)
        served, best = in_time, self._best([demands[name] for name in in_time])
        if best is None:  # serve as many as fit, those named first before the others
            served, best = [], []
            for name in demands:
                trial = [other for other in in_time if other in (*served, name)]
                if (windows := self._best([demands[other] for other in trial])) is not None:
                    served, best = trial, windows
        return dict.fromkeys(in_time) | dict(zip(served, best, strict=True))

    def failure(self, purity: float, spell: Callable[[str, object], str]) -> NoWindowError:
        """Say what can be had, and what to try. `spell` writes an argument with its value."""
        purest = self._purest(purity)
        best = None if purest is None else math.floor(purest.worst_purity * 1e4) / 1e4
        in_the_way = self._in_the_way(purest, purity)
        if best is not None and best >= purity and self.windows.formulation != "frontier":
            tips = [spell("formulation", "frontier")]
        else:
            mends = self._mends(in_the_way, spell)
            tips = list(itertools.islice((tip for tip, other in mends if other._can(purity)), 2))
        if best is not None and _USEFUL_PURITY * purity <= best < purity:
            tips = [spell("purity", best), *tips[:1]]
        tips = tips or ["a separation with less drift or narrower peaks"]
        reached = "none" if best is None else f"{best:.4f}"
        if in_the_way:
            reached += f". In the way: {', '.join(map(repr, in_the_way))}"
        if IN_DOUBT in in_the_way and self.feed.disputed:
            window = purest or self.feed.collect(*self.feed.wanted_span)
            ending = f" What is in doubt: {where_disputed(self.feed, window)}"
        else:
            ending = _TRACE_TIP * bool(self.feed.trace and in_the_way)
        error = NoWindowError(
            f"no window was found that guarantees purity {purity:g} and a yield of "
            f"{self.min_yield:g}. The best purity that can be guaranteed at that yield is "
            f"{reached}. Try {'; or '.join(tips)}.{ending}"
        )
        error.best_purity = best
        return error

    def _mends(
        self, in_the_way: list[str], spell: Callable[[str, object], str]
    ) -> Iterator[tuple[str, "Search"]]:
        """Yield each change that may help, and the search with it; the least demanding first."""
        feed, collector = self.feed, self.feed.collector

        def changed(**changes: Any) -> "Search":
            return replace(self, feed=feed.changed(**changes))

        if math.isfinite(collector.not_before) or math.isfinite(collector.not_after):
            wide = replace(collector, not_before=-math.inf, not_after=math.inf)
            yield "wider limits on the cuts", changed(collector=wide)
        if collector.tube is not None and not feed.species[0].evidence.tubes:
            size = float(f"{collector.tube / 4:.2g}")
            smaller = changed(
                collector=Collector(
                    collector.not_before, collector.not_after, size, collector.delay, collector.run
                )
            )
            yield f"smaller tubes, as {spell('tube', size)}", smaller
        elif collector.tube is None and self.delta is not None:
            finer = float(f"{self.delta / 10:.2g}")
            yield f"a finer grid, as {spell('delta', finer)}", replace(self, delta=finer)
        if self.min_yield > 0.01:
            lower = float(f"{self.min_yield / 10:.2g}")
            yield f"a lower yield, as {spell('min_yield', lower)}", replace(self, min_yield=lower)
        # A column of salt or pH is there all the time, which no peak is.
        broad = [
            species.name
            for species in feed.species
            if species.name in in_the_way
            and species.evidence.run == Collector.run
            and species.name not in feed.unexplained
            and _spread(species) > 2 * max(map(_spread, feed.wanted))
        ]
        if broad:
            tip = f"{' and '.join(spell('ignore', name) for name in broad)}, if that is no species"
            yield (
                tip,
                changed(species=[species for species in feed.species if species.name not in broad]),
            )
        if not feed.together and all(species.drift is not None for species in feed.species):
            yield f"{spell('together', True)}, if the peaks drift as one", changed(together=True)
        if feed.mean_pieces < 8 and not feed.together:
            tip = f"{spell('mean_pieces', 8)}, which models the peaks' widths more exactly"
            yield tip, changed(mean_pieces=8)

    def _can(self, purity: float) -> bool:
        demand = Demand(self.feed, purity, self.min_yield, self.delta, near_wanted=True)
        return len(demand.rectangles) > 0

    def _demand(self, feed: Feed, purity: float) -> Demand:
        demand = Demand(feed, purity, self.min_yield, self.delta, self.objective == "yield")
        return demand.on_fine_grid() if self.windows.formulation == "frontier" else demand

    def _best(self, demands: Sequence[Demand]) -> list[Fraction] | None:
        if self.objective == "length":
            return self.windows.windows(demands, longest=True)
        if (yields := self.windows.best_yields(demands)) is None:
            return None
        # On a coarse grid, the shortest window may have to give up a little more.
        for kept in (_KEPT_YIELD, 0.995, 0.9, 0.0):
            pairs = zip(demands, yields, strict=True)
            floors = [
                replace(one, min_yield=max(kept * best, one.min_yield)) for one, best in pairs
            ]
            if (shortest := self.windows.windows(floors, longest=False)) is not None:
                return shortest
        return None

    def _in_the_way(self, purest: Fraction | None, purity: float) -> list[str]:
        """Return the species that cost the purest window most; or all that meet the wanted ones."""
        feed = self.feed
        shares = (purest or feed.collect(*feed.wanted_span)).impurities
        return [name for name, share in shares.items() if share > (1 - purity) / 10][:_MOST_NAMED]

    def _purest(self, purity: float) -> Fraction | None:
        """Bisect on the demand, jumping to whatever each window found really guarantees."""
        windows = replace(self.windows, formulation="frontier")
        purest, best, too_high, demanded = None, 0.0, 1.0, 1e-3 * purity
        while too_high - best > _PRECISION:
            demand = Demand(self.feed, demanded, self.min_yield, self.delta, near_wanted=True)
            if shortest := windows.windows([demand], longest=False):
                purest, best = shortest[0], shortest[0].worst_purity
            elif purest is None:
                return None
            else:
                too_high = demanded
            demanded = (best + too_high) / 2
        return purest


def _spread(one: Species) -> float:
    """Return how long a species would take to elute at its greatest rate."""
    return (
        1 / float(np.max(one.nominal.envelope(np.linspace(*one.nominal.support, 2000))))
        if one.nominal and one.nominal.envelope
        else 0.0
    )
