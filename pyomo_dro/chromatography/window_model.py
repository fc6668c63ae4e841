"""The Pyomo model of a fractionation: a window per demand, in order of time and with no overlap."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.chromatography.demand import Demand
from pyomo_dro.chromatography.fraction import Fraction
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.pyomo_tools.types import Block, Expression
from pyomo_dro.errors import SolverError
from pyomo_dro.modeling.components.advice import give_no_advice
from pyomo_dro.modeling.components.indicator import DROIndicatorConstraint
from pyomo_dro.reformulation.regions.mixture import write_region
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer import Accuracy
from pyomo_dro.reformulation.writer.block import BlockWriter
from pyomo_dro.sets.scalar.region.union import Region
from pyomo_dro.solving import solvers

_MARGINS = (1e-9, 1e-7, 1e-5, 1e-4, 1e-3)
_MEETING_POINTS = 25  # at which two products' windows may part


@dataclass(frozen=True)
class WindowSolver:
    formulation: str
    solver: solvers.Solver

    def windows(self, demands: Sequence[Demand], longest: bool) -> list[Fraction] | None:
        """Return the longest or shortest certified windows that meet the demands, if any do."""
        for margin in _MARGINS:
            demands = [
                demand if demand.margin == margin else replace(demand, margin=margin)
                for demand in demands
            ]
            if (model := self._model(demands)) is None:
                return None
            unit = max(demand.limits[1] - demand.limits[0] for demand in demands)
            total = sum(window.end - window.start for window in model.window.values()) / unit
            model.goal = pyo.Objective(expr=total, sense=pyo.maximize if longest else pyo.minimize)
            if not self._solves(model):
                return None
            fractions = [_fraction(demand, model.window[k]) for k, demand in enumerate(demands)]
            is_apart = all(
                first.end <= second.start for first, second in itertools.pairwise(fractions)
            )
            if is_apart and all(map(_meets, fractions, demands)):
                return fractions
        if any(
            demand.purity == 1 or demand.min_yield == 1 for demand in demands
        ):  # no margin is left to add
            return None
        raise SolverError(
            f"solver={self.solver.name!r} returns only windows that fail their check; try 'highs'."
        )

    def best_yields(self, demands: Sequence[Demand]) -> list[float] | None:
        """Return the yields of the windows that guarantee the most in sum."""
        if (model := self._model(demands, richest=True)) is None:
            return None
        guaranteed = [window.guaranteed for window in model.window.values()]
        model.goal = pyo.Objective(expr=sum(guaranteed), sense=pyo.maximize)
        if not self._solves(model):
            return None
        return [float(variable.value) for variable in guaranteed]

    def _solves(self, model: pyo.ConcreteModel) -> bool:
        result = solvers.run(model, self.solver)
        if result.interrupted:  # the solver caught the Ctrl-C itself
            raise KeyboardInterrupt
        return result.has_solution

    def _model(self, demands: Sequence[Demand], richest: bool = False) -> Any:
        is_frontier = self.formulation == "frontier"
        if any(demand.limits[0] >= demand.limits[1] for demand in demands):
            return None
        if is_frontier and not all(len(demand.rectangles) for demand in demands):
            return None
        model = pyo.ConcreteModel()
        give_no_advice(model)  # it is not the user's model
        model.window = pyo.Block(range(len(demands)))
        for k, demand in enumerate(demands):
            window = model.window[k]
            _add_cuts(window, demand)
            if richest:
                window.guaranteed = pyo.Var(bounds=(min(demand.min_yield + demand.margin, 1), 1))
            if not is_frontier:
                _add_blocks(window, demand, self.formulation, richest)
            elif richest:
                _add_region(window, demand, _candidates(demands, k), window.guaranteed)
            else:
                _add_region(window, demand, Region.of_boxes(demand.rectangles, 0.0), 0.0)
        model.apart = pyo.ConstraintList()
        for k, (first, second) in enumerate(itertools.pairwise(model.window.values())):
            model.apart.add((second.start - first.end) / demands[k].step >= 0)
        return model


def _add_cuts(window: Block, demand: Demand) -> None:
    window.start, window.end = pyo.Var(bounds=demand.limits), pyo.Var(bounds=demand.limits)
    collector = demand.feed.collector
    if collector.is_even:  # other tubes change on the grid, where an optimum lies anyway
        window.tubes = pyo.Var(["start", "end"], within=pyo.NonNegativeIntegers)
        window.on_tubes = pyo.ConstraintList()
        for name, count in window.tubes.items():
            window.on_tubes.add((window.component(name) + collector.delay) / demand.step == count)


def _add_region(window: Block, demand: Demand, region: Region, rhs: Expression) -> None:
    """Add all scenarios as one region, which is far smaller than a block for each."""
    pairs = tuple(demand.statements[0][0])
    statement = WindowStatement(window.start, window.end, pairs, rhs, None, "frontier")
    window.allowed = pyo.Block()
    write_region(writer := BlockWriter(window.allowed, Accuracy()), statement, region, demand.step)
    writer.finish()


def _add_blocks(window: Block, demand: Demand, formulation: str, richest: bool) -> None:
    rows = {k: row for k, row in enumerate(demand.statements) if row[0]}
    window.allowed = DROIndicatorConstraint(
        list(rows),
        x_minus=window.start,
        x_plus=window.end,
        terms={k: pairs for k, (pairs, _) in rows.items()},
        rhs={
            k: window.guaranteed if richest and k % 2 == 0 else rhs for k, (_, rhs) in rows.items()
        },
        delta=demand.delta,
        formulation=formulation,
    )


def _candidates(demands: Sequence[Demand], k: int) -> Region:
    """Return the richest window and its yield, for each place where it may meet a neighbour."""
    starts = _meeting_points(*demands[k - 1 : k + 1]) if k else [-np.inf]
    ends = _meeting_points(*demands[k : k + 2]) if k + 1 < len(demands) else [np.inf]
    lo, hi, yields = demands[k].richest(*np.array(list(itertools.product(starts, ends))).T)
    rectangles = np.unique(np.column_stack([lo, lo, hi, hi, yields])[yields >= 0], axis=0)
    return Region(rectangles[:, :4], rectangles[:, 4], np.arange(len(rectangles)))


def _meeting_points(first: Demand, second: Demand) -> Floats:
    """Return points of the first window's grid, over the stretch that both windows may want."""
    start, end = second.rectangles[:, 0].min(), first.rectangles[:, 3].max()
    shared = first.edges[(start <= first.edges) & (first.edges <= end)]
    if not shared.size:
        return np.array([end])
    return np.unique(shared[np.linspace(0, len(shared) - 1, _MEETING_POINTS).astype(int)])


def _fraction(demand: Demand, window: Block) -> Fraction:
    collector, (first, last) = demand.feed.collector, demand.limits
    if collector.tube is not None:
        ends = window.start, window.end
        return demand.feed.collect(*(collector.nearest_cut(end.value) for end in ends))
    cuts = []
    for end in (window.start, window.end):
        short = float(f"{end.value:.11g}")  # 3.2002, where the solver says 3.2002000000000033
        cut = short if abs(short - end.value) < 1e-10 * (last - first) else end.value
        cuts.append(min(max(cut, collector.earliest), collector.latest))
    return demand.feed.collect(*cuts)


def _meets(found: Fraction, demand: Demand) -> bool:
    return found.worst_purity >= demand.purity and found.worst_yield >= demand.min_yield
