"""Find the best window: choose the grid, and explain it if there is none."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from pyomo_dro import _checks, solvers
from pyomo_dro._checks import blame
from pyomo_dro.chromatography.mixture import Fraction, Mixture
from pyomo_dro.chromatography.species import Species
from pyomo_dro.chromatography.window_model import WindowSolver
from pyomo_dro.errors import NoSolutionError
from pyomo_dro.formulations.build import BUILDERS

OBJECTIVES = ("length", "yield")
_STEPS_PER_WINDOW = 2000  # a step at each end is then 0.1 % of the window
_MOST_CELLS = 200_000
_PRECISION = 5e-4  # of a bisection on yield or purity


class NoWindowError(NoSolutionError):
    """No window was found. `best_purity` is the highest that one guarantees, or None."""

    best_purity: float | None = None


def fractionate(
    species: Iterable[Species],
    want: Iterable[str],
    purity: float = 0.95,
    min_yield: float = 0.01,
    objective: str = "length",
    delta: float | None = None,
    formulation: str | None = None,
    mean_pieces: int = 1,
    solver: str = "highs",
) -> Fraction:
    """The best window whose purity and yield hold for every elution that the species allow.

    Args:
        want: The names of the species to collect.
        purity: Their least share of what is collected.
        min_yield: The least share of them that must be collected.
        objective: "length" for the longest window, "yield" for the most that is guaranteed.
        delta: The grid step. By default the window is within 0.1 % of the longest.
        formulation: "frontier" (the default), "tight" or "paper".
        mean_pieces: As for `AmbiguitySet`. More pieces guarantee more, and take longer.

    Raises:
        NoWindowError: No window was found.
    """
    with blame("fractionate"):
        mixture = Mixture(species, want, mean_pieces)
        search = Search.checked(mixture, min_yield, objective, delta, formulation, solver)
        purity = _checks.fraction("purity", purity)
        found = search.best(purity)
    if found is None:
        raise search.failure(purity, lambda name, value: f"{name}={value!r}")
    return found


@dataclass(frozen=True)
class Search:
    windows: WindowSolver
    min_yield: float
    objective: str

    @classmethod
    def checked(
        cls,
        mixture: Mixture,
        min_yield: float,
        objective: str,
        delta: float | None,
        formulation: str | None,
        solver: str,
    ) -> "Search":
        solvers.Solver(solver)
        windows = WindowSolver(
            mixture,
            None if delta is None else _checks.positive("delta", delta),
            "frontier"
            if formulation is None
            else _checks.choice("formulation", formulation, BUILDERS),
            solver,
        )
        floor = _checks.fraction("min_yield", min_yield, zero=True)
        return cls(windows, floor, _checks.choice("objective", objective, OBJECTIVES))

    def best(self, purity: float) -> Fraction | None:
        windows = self.windows
        if windows.formulation != "frontier":
            return windows.solve(purity, self.min_yield, richest=self.objective == "yield")
        found = windows.solve(purity, self.min_yield)
        if windows.delta is None:
            windows = replace(windows, delta=self._fine_step(purity, found))
            both = filter(None, [windows.solve(purity, self.min_yield), found])
            found = max(both, key=lambda fraction: fraction.length, default=None)
        if found is None or self.objective == "length":
            return found
        # "frontier" needs a constant floor, so raise it for as long as a window is left.
        return _highest(lambda y: windows.solve(purity, y), lambda f: f.worst_yield, found)

    def failure(self, purity: float, spell: Callable[[str, object], str]) -> NoWindowError:
        """Say what can be had, and what to try. `spell` writes an argument with its value."""
        windows = replace(self.windows, formulation="frontier")
        purest = windows.solve(1e-3 * purity, self.min_yield)
        if purest is not None:
            purest = _highest(
                lambda p: windows.solve(p, self.min_yield), lambda f: f.worst_purity, purest
            )
        best = None if purest is None else math.floor(purest.worst_purity * 1e4) / 1e4
        tips = []
        if best is not None and best < purity:
            tips.append(spell("purity", best))
        elif best is not None and self.windows.formulation != "frontier":
            tips.append(spell("formulation", "frontier"))
        if windows.mixture.mean_pieces < 8:
            tips.append(f"{spell('mean_pieces', 8)}, which models the peaks' widths more exactly")
        if self.min_yield > 0.001:
            tips.append(
                f"a lower yield, as {spell('min_yield', float(f'{self.min_yield / 10:.2g}'))}"
            )
        if windows.delta is not None:
            tips.append(f"a finer grid, as {spell('delta', float(f'{windows.delta / 10:.2g}'))}")
        tips.append("a separation with less drift or narrower peaks")
        reached = "none" if best is None else f"{best:.4f}"
        error = NoWindowError(
            f"no window was found that guarantees purity {purity:g} and a yield of "
            f"{self.min_yield:g}. The best purity that can be guaranteed at that yield is "
            f"{reached}. Try {'; or '.join(tips)}."
        )
        error.best_purity = best
        return error

    def _fine_step(self, purity: float, found: Fraction | None) -> float:
        mixture = self.windows.mixture
        supports = {one.name: one.ambiguity.support for one in mixture.within_reach(purity)}
        widths = {name: end - start for name, (start, end) in supports.items()}
        length = min(widths[name] for name in mixture.want)
        if found is not None:
            length = found.length
        step = max(length / _STEPS_PER_WINDOW, sum(widths.values()) / _MOST_CELLS)
        step = max(step, sum(widths.values()) * mixture.mean_pieces / (4 * _MOST_CELLS))
        digit = 10.0 ** math.floor(math.log10(step))
        return float(f"{max(step // digit, 1) * digit:.1g}")


def _highest(
    attempt: Callable[[float], Fraction | None],
    reached: Callable[[Fraction], float],
    found: Fraction,
) -> Fraction:
    """Bisect on a demand, jumping to whatever each window found really reaches."""
    too_high = 1.0
    while too_high - reached(found) > _PRECISION:
        demand = (reached(found) + too_high) / 2
        if (better := attempt(demand)) is None:
            too_high = demand
        else:
            found = better
    return found
