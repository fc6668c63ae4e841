"""How often the intervals hold the truth. Each part of a vector is one repetition."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.stats import norm

import pyomo_dro as dro

TIMES = 600
XI = dro.RandomVector(np.zeros(TIMES), np.ones(TIMES))
CASES = {
    "share": (lambda t: dro.probability(t <= 1.5) >= 0.5, norm.cdf(1.5)),
    "mean": (lambda t: dro.expectation(t) <= 9, 0),
    "shortage": (lambda t: dro.expectation(dro.maximum(t - 1, 0)) <= 9, norm.pdf(1) - norm.sf(1)),
    "cvar": (lambda t: dro.cvar(t, 0.9) <= 9, norm.pdf(norm.ppf(0.9)) / 0.1),
    "sum": (
        lambda t: dro.expectation(abs(t)) + 2 * dro.cvar(t, 0.5) <= 9,
        3 * np.sqrt(2 / np.pi),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover_the_truth(case):
    (limit, truth), m = CASES[case], pyo.ConcreteModel()
    m.c = dro.DROConstraint(range(TIMES), rule=lambda m, k: limit(XI[k]))
    for rows in (100, 1700):
        report = dro.backtest(m, np.random.default_rng(rows).normal(size=(rows, TIMES)))
        covered = np.mean([x.interval[0] <= truth <= x.interval[1] for x in report.values()])
        print(case, rows, covered)
        assert 0.92 <= covered <= 0.985


def test_too_few_rows_in_a_tail_refute_nothing():
    m = pyo.ConcreteModel()
    t = dro.AmbiguitySet(mean=0, variance=1)
    m.c = dro.DROConstraint(expr=dro.cvar(t, 0.9) <= 3)
    check = dro.backtest(m, [0] * 14 + [9])["c"]
    assert check.observed == pytest.approx(9 / 1.5)
    assert (check.interval, check.verdict) == ((-np.inf, np.inf), "doubtful")
