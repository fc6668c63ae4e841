"""Rows of each kind in a second stage, or beside it."""

import math

import pyomo.environ as pyo
import pytest
from helpers import optimum
from two_stage_models import one_shop

import pyomo_dro as dro

DAYS = dro.AmbiguitySet.wasserstein([1, 3, 5], 0)
BALL = dro.AmbiguitySet.wasserstein([1, 3, 5], 1)
RANGE = dro.AmbiguitySet((1, 5))


def solved(m):
    return dro.solve(m, gap=1e-6, progress=False).objective


@pytest.mark.parametrize(("demand", "best"), [(DAYS, 6), (BALL, 8), (RANGE, 6)])
@pytest.mark.parametrize("is_ranged", [False, True])
def test_a_row_whose_only_waiting_variable_is_fixed(demand, best, is_ranged):
    m = one_shop()
    m.spare = pyo.Var(initialize=1)
    m.spare.fix()
    m.room = pyo.Constraint(expr=(5, m.stock - m.spare, 9 if is_ranged else None))
    m.little = pyo.Constraint(expr=m.spare <= 2)
    dro.uncertain(m, {"demand": demand}, later=[m.rush, m.spare])
    assert (optimum(m), solved(m)) == pytest.approx((best, best))
    assert m.uncertain.certify()


@pytest.mark.parametrize("copies", [True, False])
@pytest.mark.parametrize(
    ("demand", "low", "high", "best"),
    [
        (DAYS, -2, 2, 2 + 2 * (0 + 1 + 3) / 3),  # above a stock of 2, the low end forces a rush
        (DAYS, -math.inf, -4, 4.5 + 2 * 0.5 / 3),
        (DAYS, -20, -4, 4.5 + 2 * 0.5 / 3),
        (RANGE, -2, 2, 3.5 + 2 * 1.5),
    ],
)
def test_a_range_with_variables_of_both_stages(demand, low, high, best, copies):
    m = one_shop()
    m.ramp = pyo.Constraint(expr=(low, m.rush - m.stock, high))
    dro.uncertain(m, {"demand": demand}, later=[m.rush], copies=copies)
    assert solved(m) == pytest.approx(best) and m.uncertain.certify()
    if copies:
        assert optimum(m) == pytest.approx(best)
        rows = m.uncertain.later.draw.component_data_objects(pyo.Constraint)
        count = sum(m.uncertain.source(row) is m.ramp for row in rows)
        assert count == (1 + math.isfinite(low)) * (3 if demand is DAYS else 1)
