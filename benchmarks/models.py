"""The benchmarks' models. Each makes its own sets, so that this work is timed too."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_dro as dro
from pyomo_dro.chromatography import peg_species

HOURS = 24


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


def reserves(formulation: str, delta: float) -> Any:
    """Reserve down and up for each hour, at simulated prices, under one budget for reserve up."""
    errors = [dro.AmbiguitySet((-5, 5), 0, variance, 0.8) for variance in (0.6, 0.9, 1.2)]
    prices = np.random.default_rng(0).uniform([2, 1], [4, 2], (HOURS, 2)).tolist()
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
