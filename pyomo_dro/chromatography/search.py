"""Find the best windows: choose the grid, and explain it if there is none."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyomo_dro import _checks, solvers
from pyomo_dro.chromatography.demand import Demand
from pyomo_dro.chromatography.feed import Feed
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.chromatography.window_model import WindowSolver
from pyomo_dro.errors import NoSolutionError
from pyomo_dro.routes import FORMULATIONS

OBJECTIVES = ("length", "yield")
# Of the best yield, the shortest window keeps this share. Grid and rounding take the rest of 0.1 %.
_KEPT_YIELD = 1 - 8e-4
_MOST_NAMED = 6
_PRECISION = 5e-4  # of a bisection on purity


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
            _checks.choice("formulation", name, FORMULATIONS), solvers.Solver(solver)
        )
        return cls(
            feed,
            _checks.fraction("min_yield", min_yield, zero=True),
            _checks.choice("objective", objective, OBJECTIVES),
            None if delta is None else _checks.positive("delta", delta),
            windows,
        )

    def wanting(self, name: str) -> "Search":
        return replace(self, feed=self.feed.wanting(name))

    def best(self, purity: float) -> Fraction | None:
        found = self._best([self._demand(self.feed, purity)])
        return None if found is None else found[0]

    def best_each(self, purities: Mapping[str, float]) -> dict[str, Fraction | None]:
        """A window per species, in order of time; None for one that can have none."""
        demands = {name: self._demand(self.feed.wanting(name), p) for name, p in purities.items()}
        in_time = sorted(demands, key=lambda name: demands[name].feed.wanted[0].centre)
        served, found = in_time, self._best([demands[name] for name in in_time])
        if found is None:  # serve as many as fit, those named first before the others
            served, found = [], []
            for name in demands:
                trial = [other for other in in_time if other in (*served, name)]
                if (windows := self._best([demands[other] for other in trial])) is not None:
                    served, found = trial, windows
        return dict.fromkeys(in_time) | dict(zip(served, found, strict=True))

    def failure(self, purity: float, spell: Callable[[str, object], str]) -> NoWindowError:
        """Say what can be had, and what to try. `spell` writes an argument with its value."""
        purest, feed = self._purest(purity), self.feed
        best = None if purest is None else math.floor(purest.worst_purity * 1e4) / 1e4
        in_the_way = self._in_the_way(purest, purity)
        tips = []
        if best is not None and best < purity:
            tips.append(spell("purity", best))
        elif best is not None and self.windows.formulation != "frontier":
            tips.append(spell("formulation", "frontier"))
        if feed.mean_pieces < 8 and not feed.together:
            tips.append(f"{spell('mean_pieces', 8)}, which models the peaks' widths more exactly")
        if not feed.together and all(one.drift is not None for one in feed.species):
            tips.append(f"{spell('together', True)}, if the peaks drift as one")
        if self.min_yield > 0.001:
            tips.append(
                f"a lower yield, as {spell('min_yield', float(f'{self.min_yield / 10:.2g}'))}"
            )
        if feed.collector.tube is not None:
            half = f", as {spell('tube', feed.collector.tube / 2)}"
            tips.append(f"smaller tubes{half * feed.collector.is_even}")
        elif self.delta is not None:
            tips.append(f"a finer grid, as {spell('delta', float(f'{self.delta / 10:.2g}'))}")
        if math.isfinite(feed.collector.not_before) or math.isfinite(feed.collector.not_after):
            tips.append("wider limits on the cuts")
        if in_the_way:
            tips.append(f"{spell('ignore', in_the_way[0])}, if that is no species")
        tips.append("a separation with less drift or narrower peaks")
        reached = "none" if best is None else f"{best:.4f}"
        if in_the_way:
            reached += f". In the way: {', '.join(map(repr, in_the_way))}"
        error = NoWindowError(
            f"no window was found that guarantees purity {purity:g} and a yield of "
            f"{self.min_yield:g}. The best purity that can be guaranteed at that yield is "
            f"{reached}. Try {'; or '.join(tips)}."
        )
        error.best_purity = best
        return error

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
            if (found := self.windows.windows(floors, longest=False)) is not None:
                return found
        return None

    def _in_the_way(self, purest: Fraction | None, purity: float) -> list[str]:
        """The species that cost the purest window most; or all that meet the wanted ones."""
        feed = self.feed
        shares = (purest or feed.collect(*feed.wanted_span)).impurities
        return [name for name, share in shares.items() if share > (1 - purity) / 10][:_MOST_NAMED]

    def _purest(self, purity: float) -> Fraction | None:
        """Bisect on the demand, jumping to whatever each window found really guarantees."""
        windows = replace(self.windows, formulation="frontier")
        purest, best, too_high, demanded = None, 0.0, 1.0, 1e-3 * purity
        while too_high - best > _PRECISION:
            demand = Demand(self.feed, demanded, self.min_yield, self.delta, near_wanted=True)
            if found := windows.windows([demand], longest=False):
                purest, best = found[0], found[0].worst_purity
            elif purest is None:
                return None
            else:
                too_high = demanded
            demanded = (best + too_high) / 2
        return purest
