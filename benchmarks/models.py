"""The benchmarks' models. Each makes its own sets, so that this work is timed too."""

import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.tee import capture_output

import pyomo_dro as dro
from pyomo_dro.chromatography import peg_species
from pyomo_dro.chromatography.shapes import Shape

HOURS = 24
VARIANCES = (0.6, 0.9, 1.2)
MODES: dict[str, dict[str, Any]] = {
    "no peak": {},
    "unknown": {"unimodal": True},
    "known": {"mode": 99},
    "interval": {"mode": (97, 100)},
}


def _window(terms: Any, rhs: float, bounds: tuple[float, float], sense: Any, **grid: Any) -> Any:
    m = pyo.ConcreteModel()
    m.lo, m.hi = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    m.length = pyo.Objective(expr=m.hi - m.lo, sense=sense)
    m.c = dro.DROIndicatorConstraint(x_minus=m.lo, x_plus=m.hi, terms=terms, rhs=rhs, **grid)
    return m


def peg(formulation: str, delta: float) -> Any:
    """The paper's model: the longest window of purity 0.95, with no floor on the yield."""
    terms = [(one.amount * ((one.name == "32") - 0.95), one.ambiguity) for one in peg_species()]
    return _window(terms, 0, (2.75, 3.7), pyo.maximize, formulation=formulation, delta=delta)


def moments(formulation: str, delta: float, pairs: int = 1) -> Any:
    """The shortest window that holds one law and avoids another, each known by two moments."""
    wanted, unwanted = dro.AmbiguitySet((0, 10), 4, 0.5), dro.AmbiguitySet((0, 10), 8, 0.5)
    terms = [(1 / pairs, wanted), (-0.5 / pairs, unwanted)] * pairs
    return _window(terms, 0.7, (0, 10), pyo.minimize, formulation=formulation, delta=delta)


def one_peak(formulation: str | None, mode: str, level: float, two_ends: bool) -> Any:
    """Twenty blocks of a mean and a variance. `mode` is a key of `MODES`."""
    m = pyo.ConcreteModel()
    m.lo, m.hi = pyo.Var(range(20)), pyo.Var(range(20))
    m.c = dro.DROIndicatorConstraint(
        range(20),
        x_minus=m.lo if two_ends else None,
        x_plus=m.hi,
        terms=lambda _, k: [(1, dro.AmbiguitySet((0, None), 100 + k / 9, 30 + k, **MODES[mode]))],
        rhs=lambda _, k: level + k / 1000,
        formulation=formulation,
    )
    return m


def _reserve_prices() -> list[list[float]]:
    return np.random.default_rng(0).uniform([2, 1], [4, 2], (HOURS, 2)).tolist()


def moment_reserves() -> Any:
    """The 24-hour reserve with a mean and a variance alone, which RSOME can state too."""
    m = pyo.ConcreteModel()
    m.lo, m.hi = pyo.Var(range(HOURS)), pyo.Var(range(HOURS))
    m.c = dro.DROIndicatorConstraint(
        range(HOURS),
        x_minus=m.lo,
        x_plus=m.hi,
        terms=lambda _, hour: [(1, dro.AmbiguitySet((-5, 5), 0, VARIANCES[hour % 3]))],
        rhs=0.8,
        formulation="frontier",
    )
    prices = enumerate(_reserve_prices())
    m.cost = pyo.Objective(expr=sum(up * m.hi[k] - down * m.lo[k] for k, (down, up) in prices))
    return m


def rsome_reserves() -> tuple[float, float]:
    """Its time and cost. It has no chance constraints, so each hour bounds a worst-case CVaR."""
    from rsome import E, dro, eco_solver, maxof, square

    started = time.perf_counter()
    model = dro.Model()
    lo, hi, threshold = (model.dvar(HOURS) for _ in range(3))
    error, squared = model.rvar(HOURS), model.rvar(HOURS)
    known = model.ambiguity()
    known.suppset(abs(error) <= 5, square(error) <= squared)
    known.exptset(E(error) == 0, E(squared) <= np.resize(VARIANCES, HOURS))
    cost = sum(up * hi[k] - down * lo[k] for k, (down, up) in enumerate(_reserve_prices()))
    model.minsup(cost, known)
    for k in range(HOURS):
        excess = maxof(lo[k] - error[k] - threshold[k], error[k] - hi[k] - threshold[k], 0)
        model.st(E(excess) <= -0.2 * threshold[k])
    with capture_output(capture_fd=True):  # ECOS prints its log regardless
        model.solve(eco_solver, display=False)
    return time.perf_counter() - started, model.get()


def thirty_peaks() -> str:
    """A made-up table of tailing peaks, of which p15 is the largest."""
    rng = np.random.default_rng(0)
    times = 2 + np.cumsum(rng.uniform(0.25, 0.6, 30))
    rows = ["Name,RT [min],Area,Width (50%),USP Tailing"]
    for k, (area, width, tailing) in enumerate(
        rng.uniform([20, 0.08, 1.1], [900, 0.14, 1.8], (30, 3))
    ):
        rows.append(
            f"p{k},{times[k]:.3f},{3000 if k == 15 else area:.1f},{width:.3f},{tailing:.2f}"
        )
    return "\n".join(rows)


def trace_of(table: str) -> np.ndarray:
    """20,000 noisy points under the peaks of `thirty_peaks`, as rows of time and signal."""
    t = np.linspace(1, 17, 20_000)
    signal = np.random.default_rng(0).normal(50, 2, len(t))
    for line in table.splitlines()[1:]:
        time, area, width, tailing = map(float, line.split(",")[1:])
        signal += area * Shape.tailing(width, tailing).height(t - time)
    return np.column_stack([t, signal])


def reserves(formulation: str, delta: float) -> Any:
    """Reserve down and up for each hour, at simulated prices, under one budget for reserve up."""
    errors = [dro.AmbiguitySet((-5, 5), 0, variance, 0.8) for variance in VARIANCES]
    prices = _reserve_prices()
    m = pyo.ConcreteModel()
    m.lo, m.hi = pyo.Var(range(HOURS), bounds=(-5, 0)), pyo.Var(range(HOURS), bounds=(0, 5))
    m.c = dro.DROIndicatorConstraint(
        range(HOURS),
        x_minus=m.lo,
        x_plus=m.hi,
        terms=lambda _, hour: [(1, errors[hour % 3])],
        rhs=0.8,
        delta=delta,
        formulation=formulation,
    )
    m.budget = pyo.Constraint(expr=sum(m.hi.values()) <= 2.1 * HOURS)
    cost = sum(up * m.hi[hour] - down * m.lo[hour] for hour, (down, up) in enumerate(prices))
    # Scaled so that moving every end by one step moves the objective by one step.
    m.cost = pyo.Objective(expr=cost / float(np.sum(prices)))
    return m
