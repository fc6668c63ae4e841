"""Whole models against optima that CVXPY and RSOME have found for them."""

import pytest
from helpers import optimum
from known_models import (
    appointments,
    budget_portfolio,
    joint_transport,
    lot_sizing,
    mean_cvar_portfolio,
    newsvendors_in_one_ball,
    production,
    visits,
)

import pyomo_dro as dro

EXACT = {
    "appointments, radius 0": (lambda: appointments(visits(), 0), 92.717250),
    "appointments, radius 1": (lambda: appointments(visits(), 1), 106.717250),
    "portfolio, radius 0.01": (lambda: mean_cvar_portfolio(0.01), -1.136207),
    "portfolio, radius 3": (lambda: mean_cvar_portfolio(3), 14.274363),
    "portfolio on a support": (lambda: mean_cvar_portfolio(3, dro.Support(lower=-1)), 10.125175),
    "two newsvendors": (lambda: newsvendors_in_one_ball(2, 0.01), -185.264348),
    "four newsvendors": (lambda: newsvendors_in_one_ball(4, 0.5), -303.830771),
    "budget": (lambda: budget_portfolio(5), 1.170890),
    "production": (production, 44272.8275),
    "transport, radius 0.001": (lambda: joint_transport(0.001), 200.819241),
    "transport, radius 0.05": (lambda: joint_transport(0.05), 221.895637),
}


def all_hold(m):
    return all(one.certify() for one in m.block_data_objects() if hasattr(one, "certify"))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_the_rows_are_exact_and_solve_proves_it(name):
    make, true = EXACT[name]
    m = make()
    assert optimum(m) == pytest.approx(true, rel=1e-6)
    assert m.cost() == pytest.approx(true, rel=1e-6)
    assert all_hold(m)
    result = dro.solve(m, gap=1e-6, progress=False)
    assert (result.status, result.rounds) == ("gap_reached", 1)
    assert [result.objective, result.bound, m.cost()] == pytest.approx([true] * 3, rel=2e-6)
    assert all_hold(m)


def test_transport_by_its_conditional_value_at_risk():
    m = joint_transport(0.001, "cvar")
    assert optimum(m) == pytest.approx(201.312068, rel=1e-6)
    assert (m.c.route.integers, m.c.certify().holds) == (0, True)


@pytest.mark.slow
@pytest.mark.parametrize(("stores", "cost"), [(20, 2235.9499), (25, 2492.7342)])
def test_many_stores(stores, cost):
    result = dro.solve(m := lot_sizing(stores), progress=False)
    assert (result.bound, result.objective) == pytest.approx((cost, cost), rel=1e-6)
    assert all_hold(m)
