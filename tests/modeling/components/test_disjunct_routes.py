"""Each kind of statement on each kind of vector, in a Disjunct, against the same one outside."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.gdp import Disjunct, Disjunction

import pyomo_dro as dro
from pyomo_dro import cvar, expectation, maximum, probability

DAYS = (100 + 8 * np.random.default_rng(0).normal(size=(30, 2))).round()
BOX = dro.Support([50, 50], [150, 150])
VECTORS = {
    "draws": dro.RandomVector.wasserstein(DAYS, 0),
    "ball": dro.RandomVector.wasserstein(DAYS, 0.1),
    "ball in a box": dro.RandomVector.wasserstein(DAYS, 0.1, support=BOX),
    "moments": dro.RandomVector([100, 100], [64, 64]),
    "normal": dro.RandomVector([100, 100], [64, 64], "normal"),
    "box": dro.RandomVector.within(BOX),
}
LIMITS = {
    "joint": lambda m, d: probability(d[t] * m.w <= m.x[t] for t in m.x) >= 0.9,
    "cvar": lambda m, d: probability(d[t] <= m.x[t] for t in m.x) >= 0.9,
    "window": lambda m, d: probability((d[0] * m.w).between(200 - m.x[1], m.x[0])) >= 0.9,
    "shortage": lambda m, d: expectation(maximum(d[0] * m.w - m.x[0], 0)) <= 2,
    "traded shortage": lambda m, d: expectation(maximum(d[0] - m.x[0], 0)) <= m.x[1] / 5,
    "tail": lambda m, d: cvar(maximum(d[t] * m.w - m.x[t] for t in m.x), 0.9) <= 0,
}


def stocks(vector, limit, price=None):
    """With a price, paying it lifts the limit."""
    m = home = pyo.ConcreteModel()
    m.x, m.w = pyo.Var([0, 1], bounds=(0, 200)), pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    if price is not None:
        m.own, m.buy = Disjunct(), Disjunct()
        m.either, home = Disjunction(expr=[m.own, m.buy]), m.own
        m.cost.expr += price * m.buy.binary_indicator_var
    formulation = "cvar" if limit == "cvar" else None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        home.c = dro.DROConstraint(expr=LIMITS[limit](m, VECTORS[vector]), formulation=formulation)
    return m


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("vector", VECTORS)
def test_a_chosen_limit_is_enforced_and_no_other(vector, limit, method):
    alone = optimum(stocks(vector, limit))
    for price in (20, 400):
        m = stocks(vector, limit, price)
        pyo.TransformationFactory(method).apply_to(m)
        assert optimum(m) == pytest.approx(min(alone, price), rel=3e-4)
    assert m.own.c.certify().holds


@pytest.mark.parametrize(
    ("vector", "limit"),
    [
        ("ball", "cvar"),
        ("ball", "shortage"),
        ("moments", "shortage"),
        ("normal", "traded shortage"),
    ],
)
def test_guarantee_is_still_a_switch(vector, limit):
    m = stocks(vector, limit, 400)
    m.own.c.guarantee.deactivate()
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert optimum(m) == pytest.approx(0, abs=1e-6)
