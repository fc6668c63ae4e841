"""The ratio of two means, against the primal problem on a grid."""

import pickle
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from scipy.optimize import linprog

import pyomo_dro as dro
from pyomo_dro import cvar, maximum, minimum, probability
from pyomo_dro import expectation as mean

DRAWS = np.array([80.0, 95, 100, 110, 130])


def ball(unit=1.0, radius=1.0):
    support = dro.Support(0, 200 * unit)
    return dro.RandomVector.wasserstein(unit * DRAWS[:, None], unit * radius, support=support)[0]


def least_fill_rate(stock, radius):
    """Over transport plans to a grid, by the transformation of Charnes and Cooper."""
    grid = np.unique(np.r_[np.arange(0, 201.0, 5), stock])
    each, distances = np.kron(np.eye(5), np.ones(len(grid))), abs(DRAWS[:, None] - grid).ravel()
    equal = np.r_[np.c_[each, np.full(5, -0.2)], [np.r_[np.tile(grid, 5), 0]]]
    sold = np.r_[np.tile(np.minimum(grid, stock), 5), 0]
    return linprog(sold, [np.r_[distances, -radius]], [0], equal, [0] * 5 + [1]).fun


def stock(write):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=(0, None)), pyo.Param(initialize=0.95, mutable=True)
    m.least = pyo.Objective(expr=m.x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m.c = dro.DROConstraint(expr=write(m))
    return m


FORMS = [
    lambda m, d: mean(minimum(d, m.x)) / mean(d) >= 0.95,
    lambda m, d: m.p <= mean(minimum(d, m.x)) / mean(d),
    lambda m, d: mean(maximum(d - m.x, 0)) / mean(d) <= 0.05,
    lambda m, d: 100 * (1 - mean(maximum(d - m.x, 0)) / mean(d)) >= 95,
    lambda m, d: (mean(d) - mean(maximum(d - m.x, 0))) / (2 * mean(d)) >= m.p / 2,
]


@pytest.mark.parametrize("write", FORMS)
@pytest.mark.parametrize(("unit", "radius"), [(1, 0), (1, 2), (1e-3, 1), (1e5, 4)])
def test_a_fill_rate_is_just_met_under_its_worst_law(write, unit, radius):
    m = pickle.loads(pickle.dumps(stock(lambda m: write(m, ball(unit, radius))))).clone()
    for solve in (optimum, lambda m: dro.solve(m, gap=1e-6, progress=False).objective):
        assert least_fill_rate(solve(m) / unit, radius) == pytest.approx(0.95, abs=1e-6)
        assert m.c.certify().holds
    m.x.value *= 0.999
    assert not m.c.certify().holds
    assert ") / expectation(" in m.c.certify().text


def test_a_set_and_a_level_that_changes():
    demand = dro.AmbiguitySet(mean=100, variance=64)
    m = stock(lambda m: mean(minimum(demand, m.x)) / mean(demand) >= m.p)
    m.p = 0.98
    assert optimum(m) == pytest.approx(106, rel=1e-3)  # Scarf's shortage is 2 there


def test_the_divisor_is_checked_again():
    demand = ball()
    m = stock(lambda m: mean(minimum(demand, m.x)) / mean(maximum(demand - m.p, -5)) >= 0.5)
    optimum(m)
    m.p = 150
    for ask in (m.c.certify, m.c.rebuild, lambda: dro.solve(m)):
        with pytest.raises(dro.InputError, match="must surely be positive, and it can be -5;"):
            ask()


D = ball()


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda m: mean(D) / mean(D - 102.5) >= 1, r"can be -0\.5;"),
        (lambda m: mean(D) / mean(D * m.x) >= 1, "can be 0; bound its variables"),
        (lambda m: mean(D) / mean(D - m.x) >= 1, "no known lower bound"),
        (lambda m: mean(D) / mean(minimum(D, 90)) <= 2, r"write expectation\(.*\) <= 0"),
        (lambda m: mean(D) / mean(D) >= m.x, "only a number or a Param"),
        (lambda m: mean(D) / mean(D) >= mean(D), "is a ratio"),
        (lambda m: mean(D) + mean(D) / mean(D) >= 1, "is a ratio"),
        (lambda m: mean(D) / mean(D) == 1, "is a ratio"),
        (lambda m: cvar(D, 0.9) / mean(D) <= 2, "only an expectation"),
        (lambda m: mean(D) / probability(m.x >= D) <= 2, "only an expectation"),
        (lambda m: m.add_component("o", dro.DROObjective(expr=mean(D) / mean(D))), "is a ratio"),
    ],
)
def test_refusals(write, words):
    with pytest.raises(dro.InputError, match=words):
        stock(write)


def test_means_that_pull_against_each_other_warn_of_a_form_that_can_be_copied():
    xi, m = dro.RandomVector.wasserstein(DRAWS[:, None], 2), stock(lambda m: m.x >= 0)
    with pytest.warns(UserWarning, match="pull against each other") as seen:
        m.c.expr = mean(minimum(xi[0], m.x)) >= 0.95 * mean(xi[0])
    cautious, better = optimum(m), str(seen[0].message).split("write ")[1].rstrip(".")
    m.c.expr = eval(better, {"expectation": mean, "minimum": minimum, "xi": xi, "x": m.x}) >= 0
    assert least_fill_rate(optimum(m), 2) == pytest.approx(0.95, abs=1e-3)
    assert m.x.value < cautious - 5


@pytest.mark.parametrize(
    ("first", "second"),
    [
        [ball(radius=0)] * 2,
        [dro.AmbiguitySet(mean=100, variance=64)] * 2,
        [dro.RandomVector([100], [64])[0]] * 2,
        [ball(), ball()],
        dro.RandomVector.wasserstein(np.c_[DRAWS, DRAWS], 1),
    ],
)
def test_no_warning_where_one_law_would_change_nothing_or_no_part_is_shared(first, second):
    stock(lambda m: mean(minimum(first, m.x)) >= 0.9 * mean(second))
    stock(lambda m: mean(maximum(D - m.x, 0)) + mean(D) <= 200)
