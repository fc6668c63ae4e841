"""Rows of each kind in a second stage, or beside it."""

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
@pytest.mark.parametrize("is_ranged", [False])
def test_a_row_whose_only_waiting_variable_is_fixed(demand, best, is_ranged):
    m = one_shop()
    m.spare = pyo.Var(initialize=1)
    m.spare.fix()
    m.room = pyo.Constraint(expr=(5, m.stock - m.spare, 9 if is_ranged else None))
    m.little = pyo.Constraint(expr=m.spare <= 2)
    dro.uncertain(m, {"demand": demand}, later=[m.rush, m.spare])
    assert (optimum(m), solved(m)) == pytest.approx((best, best))
    assert m.uncertain.certify()
