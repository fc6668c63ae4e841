"""What one window must guarantee, and the region of the windows that do."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_dro.chromatography.feed import Feed, Pairs, Range
from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.scalar.ambiguity.sets import term_of
from pyomo_dro.sets.scalar.region.feasibility import Inequality, Sum
from pyomo_dro.sets.scalar.region.grid import default_grid, default_step, multiples, uniform_grid
from pyomo_dro.sets.scalar.region.polygons.constant import STEP_CELLS
from pyomo_dro.sets.scalar.region.steps import boxes
from pyomo_dro.sets.scalar.worst_case.family import Term, Windows

_STEPS_PER_WINDOW = 2000  # a step at each end is then 0.1 % of the window
_MOST_CELLS = 200_000
_MOST_CORNERS = 400


@dataclass(frozen=True)
class Demand:
    """`margin` is added to each rhs, until the window passes its check with no tolerance."""

    feed: Feed
    purity: float
    min_yield: float
    delta: float | None = None
    near_wanted: bool = False  # whether to look only where the wanted species elute
    margin: float = 1e-9

    @cached_property
    def limits(self) -> Range:
        feed = self.feed
        stretch = feed.wanted_span if self.near_wanted else feed.cut_limits(self.purity)
        return feed.collector.limits(*stretch)

    @cached_property
    def statements(self) -> list[tuple[Pairs, float]]:
        """Return the terms and rhs of the yield, and then of the purity, in each scenario.

        Purity alone reads 0 >= 0 on a window that may collect nothing.
        """
        feed, statements = self.feed, []
        for scenario in feed.scenarios:
            statements.append((feed.yield_terms(scenario), min(self.min_yield + self.margin, 1.0)))
            terms = feed.purity_terms(self.purity, self.limits, scenario)
            statements.append((terms, self.margin * (1 - self.purity)))
        return statements

    @cached_property
    def edges(self) -> Floats:
        start, end = self.limits
        if self.feed.collector.tube is not None:
            return np.r_[start, self.feed.collector.changes(start, end)[1:-1], end]
        whole = [term_of(1.0, species.ambiguity) for species in self.feed.eluting(start, end)]
        if self.delta is None:
            edges = default_grid(whole, STEP_CELLS).edges
        else:
            edges = uniform_grid(whole, self.delta, (), 0).edges
        if self.feed.jitter.size:  # the peaks can stray past their own supports
            edges = np.union1d(edges, multiples(self.step, start, end))
        return np.r_[start, edges[(start < edges) & (edges < end)], end]

    @property
    def step(self) -> float:
        wanted = [term_of(1.0, species.ambiguity) for species in self.feed.wanted]
        return self.feed.collector.tube or self.delta or default_step(wanted, STEP_CELLS)

    @cached_property
    def rectangles(self) -> Floats:
        """Return rectangles of the windows that meet the demand, within the limits."""
        start, end = self.limits
        if start >= end:
            return np.empty((0, 4))
        inequalities = [Inequality(_terms(pairs), rhs) for pairs, rhs in self.statements]
        if self.purity == 1:  # no margin can be added, so take back what rounding is allowed
            inequalities[1::2] = [one._replace(rhs=-one.threshold) for one in inequalities[1::2]]
        region = boxes.feasible_region(inequalities, self.edges, self.limits, self.limits)
        region = np.clip(region, start, end)
        return region[region[:, 0] < region[:, 3]]

    def on_fine_grid(self) -> "Demand":
        """Refine the grid to 1/2000 of the longest window, unless cuts have fixed places."""
        feed = self.feed
        if self.delta is not None or feed.collector.tube is not None:
            return self
        supports = {
            species.name: feed.support_of(species) for species in feed.eluting(*self.limits)
        }
        widths = {name: end - start for name, (start, end) in supports.items()}
        length = min(np.ptp(feed.support_of(species)) for species in feed.wanted)
        if len(self.rectangles):
            length = (self.rectangles[:, 3] - self.rectangles[:, 0]).max()
        total = sum(widths.values()) * max(feed.mean_pieces / 4, 1)
        step = max(length / _STEPS_PER_WINDOW, total / _MOST_CELLS)
        digit = 10.0 ** math.floor(math.log10(step))
        return replace(self, delta=float(f"{max(step // digit, 1) * digit:.1g}"))

    def richest(self, start: Floats, end: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the ends and the yield of the richest window within each pair of limits.

        A larger window collects more, so the best is at a corner. The yield is -1 if there is none.
        """
        rectangles = self.rectangles
        if len(start) > 1:
            rectangles = rectangles[:: len(rectangles) // _MOST_CORNERS + 1]
        lo, hi = (
            np.maximum(rectangles[:, 0], start[:, None]),
            np.minimum(rectangles[:, 3], end[:, None]),
        )
        fits = (lo <= rectangles[:, 1]) & (hi >= rectangles[:, 2]) & (lo < hi)
        distinct, index = np.unique(lo[fits] + 1j * hi[fits], return_inverse=True)
        yields = np.full(lo.shape, -1.0)
        yields[fits] = self._yields(distinct.real, distinct.imag)[index]
        best = np.arange(len(start)), yields.argmax(axis=1)
        return lo[best], hi[best], yields[best]

    def _yields(self, lo: Floats, hi: Floats) -> Floats:
        windows = Windows.between(lo, hi)
        sums = (Sum(_terms(pairs), windows.points) for pairs, _ in self.statements[::2])
        shares = [
            one.enclose(windows, windows, lambda low, high: high - low < 1e-6)[0] for one in sums
        ]
        return np.min(shares, axis=0)


def _terms(pairs: Pairs) -> tuple[Term, ...]:
    return tuple(term_of(*pair) for pair in pairs)
