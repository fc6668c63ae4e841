"""What held-out data show."""

import numpy as np
from matplotlib.axes import Axes

from pyomo_dro.common import checks
from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import InputError
from pyomo_dro.plot.drawing import axes, legend_below
from pyomo_dro.validation.choice import RadiusChoice
from pyomo_dro.validation.report import Check, Report

_STYLES = {"broken": ("#d62728", "X"), "doubtful": ("#ff7f0e", "s"), "held": ("#2ca02c", "o")}


def backtest(report: Report, ax: Axes | None = None, most: int = 20) -> Axes:
    """Draw each promise against what was observed and its interval, with the worst on top.

    Unless all are shares, each is drawn as its margin in per cent of its own size.

    Args:
        report: What `pyomo_dro.backtest` returned.
        ax: The Axes to draw on; by default new ones.
        most: How many promises to draw.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> from pyomo_dro import plot
        >>> demand, m = dro.AmbiguitySet(mean=100, variance=64), pyo.ConcreteModel()
        >>> m.stock = pyo.Var(initialize=124)
        >>> m.enough = dro.DROConstraint(expr=dro.probability(demand <= m.stock) >= 0.9)
        >>> plot.backtest(dro.backtest(m, [95, 130, 101])).get_xlabel()
        'share of rows'
    """
    if not isinstance(report, Report):
        raise refusal("report", report, "must be what pyomo_dro.backtest returns")
    every = list(report.values())
    random = [x for x in every if x.kind != "objective" or x.margin or np.ptp(x.interval)]
    shown = (random or every)[: checks.count("most", most, 1000)]
    are_shares, ax = all(one.kind == "share" for one in shown), axes(ax)
    table = np.array([_numbers(one, are_shares) for one in shown])
    finite, places = table[np.isfinite(table)], np.arange(len(shown))
    room = 0.05 * (np.ptp(finite) or 1)
    edges = finite.min() - room, finite.max() + room
    promised, observed, low, high = table.clip(*edges).T  # an open end runs to the edge
    for verdict, (colour, marker) in _STYLES.items():
        if own := [k for k, one in enumerate(shown) if one.verdict == verdict]:
            ax.hlines(own, low[own], high[own], colour)
            ax.plot(observed[own], own, marker, color=colour, label=verdict)
    ax.plot(promised, places, "k|", markersize=14, label="promised")
    ax.set_yticks(places, [one.name for one in shown])
    label = "share of rows" if are_shares else "better than promised, in %"
    ax.set(xlabel=label, xlim=edges, ylim=(len(shown) - 0.5, -0.5))
    legend_below(ax, 4)
    return ax


def reliability(choice: RadiusChoice, ax: Axes | None = None) -> Axes:
    """Draw the objective against the reliability on held-out rows, with a point for each radius.

    Args:
        choice: What `pyomo_dro.choose_radius` returned.
        ax: The Axes to draw on; by default new ones.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> from pyomo_dro import plot
        >>> def build(data, radius):
        ...     demand, m = dro.RandomVector.wasserstein(data, radius)[0], pyo.ConcreteModel()
        ...     m.stock = pyo.Var()
        ...     m.cost = dro.DROObjective(expr=dro.expectation(abs(demand - m.stock)))
        ...     return m
        >>> choice = dro.choose_radius(build, [[1], [9], [2], [8]], [0, 1], 2, progress=False)
        >>> plot.reliability(choice).get_ylabel()
        'objective'
    """
    if not isinstance(choice, RadiusChoice):
        raise refusal("choice", choice, "must be what pyomo_dro.choose_radius returns")
    if not (trials := [one for one in choice.trials if one.observed is not None]):
        raise InputError("no radius of choice has an objective to draw; print it to see why.")
    ax = axes(ax)
    share, promised, observed = np.array(
        [(x.reliability, x.promised, x.observed) for x in trials]
    ).T
    ax.plot(share, observed, "o-", label="observed")
    if not np.allclose(promised, observed, rtol=1e-9, atol=0):
        ax.plot(share, promised, ".--", color="0.4", label="promised")
    for one, point in zip(trials, zip(share, observed, strict=True), strict=True):
        ax.annotate(f"{one.radius:g}", point, (5, -12), textcoords="offset points")
        if one.radius == choice.radius:
            ax.plot(*point, "*", color=_STYLES["held"][0], markersize=16, label="chosen radius")
    ax.set(xlabel="reliability", ylabel="objective")
    legend_below(ax, 3)
    return ax


def _numbers(check: Check, as_it_is: bool) -> list[float]:
    numbers = [check.promised, check.observed, *check.interval]
    if as_it_is:
        return numbers
    size = max(abs(x) for x in numbers if np.isfinite(x)) or 1.0
    return [100 * check.side * (x - check.promised) / size for x in numbers]
