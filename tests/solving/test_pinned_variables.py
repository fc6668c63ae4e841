"""A variable that the rows pin at 0 has implied bounds that differ only by their rounding."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_dro as dro


def three_jobs(unit):
    """They take 170 at least, and the deadline leaves no more, so the first starts at 0."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.t, m.rush = pyo.Var(range(4), bounds=(0, 1000 * unit)), pyo.Var(range(3), bounds=(0, 0.5))
    lasts = dro.RandomVector.wasserstein(
        unit * rng.normal([49, 38, 31], 4, (15, 3)), radius=0.1 * unit
    )

    def in_time(m, k):
        end = m.t[k] + lasts[k] * (1 - m.rush[k]) + 0.1 * lasts.sum()
        return dro.probability(end <= m.t[k + 1]) >= 0.8

    m.in_time = dro.DROConstraint(range(3), rule=in_time)
    m.least = pyo.Constraint(expr=m.t[3] >= m.t[0] + 170 * unit)
    m.deadline = pyo.Constraint(expr=m.t[3] <= 170 * unit)
    m.cost = pyo.Objective(expr=(m.t[3] - m.t[0]) / unit + 70 * sum(m.rush.values()))
    return m


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_rounding_is_no_unit(unit):
    pyo.SolverFactory("highs").solve(plain := three_jobs(1))
    result = dro.solve(three_jobs(unit), gap=1e-5, progress=False)
    assert result.status == "gap_reached"
    assert result.objective == pytest.approx(pyo.value(plain.cost), rel=1e-4)
