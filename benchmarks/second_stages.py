"""Sites with a second stage, beside the same scenarios written by hand."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
import whole_models  # noqa: F401, it puts the tests' models on the path
from measure import in_a_process, measure, print_row
from two_stage_models import LOST_SALE, site_data, sites

import pyomo_dro as dro


def in_one_call(draws: int) -> Any:
    data = site_data(draws)
    m, demand = sites(data), dro.RandomVector.wasserstein(data.demand, 0)
    dro.uncertain(m, {m.demand: demand}, later=[m.ship, m.lost], copies=True)
    return m


def by_hand(draws: int) -> Any:
    data, m = site_data(draws), pyo.ConcreteModel()
    distance, room, fixed, demand = (x.tolist() for x in vars(data).values())
    m.S, m.I, m.J = (pyo.RangeSet(0, len(x) - 1) for x in (demand, room, demand[0]))
    m.open = pyo.Var(m.I, within=pyo.Binary)
    m.ship = pyo.Var(m.S, m.I, m.J, within=pyo.NonNegativeReals)
    m.lost = pyo.Var(m.S, m.J, within=pyo.NonNegativeReals)

    @m.Constraint(m.S, m.I)
    def hold(m: Any, s: int, i: int) -> Any:
        return sum(m.ship[s, i, j] for j in m.J) <= room[i] * m.open[i]

    @m.Constraint(m.S, m.J)
    def meet(m: Any, s: int, j: int) -> Any:
        return sum(m.ship[s, i, j] for i in m.I) + m.lost[s, j] >= demand[s][j]

    later = sum(distance[i][j] * ship for (_, i, j), ship in m.ship.items())
    later += LOST_SALE * sum(m.lost.values())
    m.cost = pyo.Objective(expr=sum(fixed[i] * m.open[i] for i in m.I) + later / draws)
    return m


def _evaluation_ratio() -> float:
    """Return the time of `evaluate` on 2,000 days, over that of a bare loop on a warm HiGHS."""
    m, data = in_one_call(2), site_data(2000)
    (count, customers), opened = data.distance.shape, np.arange(len(data.room)) % 2
    m.open.set_values(dict(enumerate(opened.tolist())))

    def loop() -> float:
        highs, size = highspy.Highs(), data.distance.size + customers
        highs.setOptionValue("output_flag", False)
        highs.addVars(size, np.zeros(size), np.full(size, np.inf))
        highs.changeColsCost(
            size, np.arange(size), np.r_[data.distance.ravel(), [LOST_SALE] * customers]
        )
        columns = np.arange(size).reshape(-1, customers)
        for own, room in zip(columns, data.room * opened, strict=False):
            highs.addRow(-np.inf, room, len(own), own, np.ones(len(own)))
        for own in columns.T:
            highs.addRow(0, np.inf, len(own), own, np.ones(len(own)))
        total, rows = 0.0, np.arange(count, count + customers)
        for demand in data.demand:
            highs.changeRowsBounds(customers, rows, demand, np.full(customers, np.inf))
            highs.run()
            total += highs.getObjectiveValue()
            highs.getSolution()
        return total

    def timed(work: Callable[[], float]) -> tuple[float, float]:
        started, total = time.process_time(), work()
        return time.process_time() - started, total

    works = (lambda: m.uncertain.later.cost.evaluate(data.demand).sum()), loop
    ours, theirs = (min(timed(work) for _ in range(3)) for work in works)
    print_row("evaluate", "2000", "", f"{ours[0]:.2f}", "", "", "", f"{ours[1]:.7g}", "")
    print_row("warm loop", "2000", "", f"{theirs[0]:.2f}", "", "", "", f"{theirs[1]:.7g}", "")
    return ours[0] / theirs[0] if np.isclose(ours[1], theirs[1]) else np.inf


def targets(in_turns: Callable[..., Any]) -> Iterator[tuple[str, float, str, float]]:
    (hand,), (ours,) = (in_turns(make, (200,), turns=2) for make in (by_hand, in_one_call))
    (proven,) = in_turns(in_one_call, (200,), proven=True, turns=2)
    yield "200 draws: time to build, over by hand", ours.build / hand.build, "at most", 1
    yield "200 draws: with a plain solver, over by hand", ours.total / hand.total, "at most", 1.2
    yield "200 draws: with solve, over by hand", proven.total / hand.total, "at most", 1.2
    small, large = (
        min((measure(in_one_call, n, time_limit=None) for _ in range(2)), key=lambda x: x.build)
        for n in (200, 2000)
    )
    yield "2,000 over 200 draws: time to build", large.build / small.build, "at most", 12
    memory = large.added_megabytes / small.added_megabytes
    yield "2,000 over 200 draws: memory", memory, "at most", 12
    yield "evaluate, over a warm loop", in_a_process(_evaluation_ratio), "at most", 2
