"""The rows of one polygon, against the enumeration of its corners."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from scipy import stats

import pyomo_dro as dro
from pyomo_dro.modeling.components.base import Internals
from pyomo_dro.reformulation.routes import region_of

SETS = {
    "symmetric": lambda unit: dro.AmbiguitySet(mean=50 * unit, variance=(8 * unit) ** 2),
    "a mean in a range": lambda unit: dro.AmbiguitySet(
        mean=(49.5 * unit, 50.5 * unit), variance=(8 * unit) ** 2
    ),
    "skewed": lambda unit: dro.AmbiguitySet.from_law(stats.gamma(4, scale=10 * unit)),
    "shortest at its first corner": lambda unit: dro.AmbiguitySet.from_law(
        stats.truncexpon(3, scale=20 * unit)
    ),
    "shortest at its last corner": lambda unit: dro.AmbiguitySet.from_law(
        stats.powerlaw(2, scale=80 * unit)
    ),
}


def window_on(ambiguity):
    m = pyo.ConcreteModel()
    m.lo, m.hi, m.cost = pyo.Var(), pyo.Var(), pyo.Objective(expr=0)
    m.c = dro.DROIndicatorConstraint(
        x_minus=m.lo, x_plus=m.hi, terms=[(1, ambiguity)], rhs=0.9, formulation="frontier"
    )
    return m


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("name", SETS)
def test_the_rows_reach_the_best_corner_and_no_farther(name, unit, solver):
    m = window_on(SETS[name](unit))
    lo, hi = region_of(Internals(m.c).expanded()[0].statement).boxes[:, 1:3].T
    assert len(m.c.along) == len(lo) - 1
    for share in (0.02, 0.3, 0.5, 0.7, 0.98):
        m.cost.expr = share * m.hi - (1 - share) * m.lo
        best = np.min(share * hi - (1 - share) * lo)
        assert optimum(m, solver) == pytest.approx(best, abs=1e-5 * unit)
        assert m.c.certify().holds


@pytest.mark.parametrize("far", [1e3, 1e14])
def test_an_end_that_lies_far_out_costs_the_other_no_digits(far):
    m = window_on(SETS["symmetric"](1))
    m.lo.fix(-far)
    m.cost.expr = m.hi
    assert optimum(m) == pytest.approx(50 + 8 * 3, abs=1e-7)  # Cantelli's bound


def test_one_variable_as_both_ends_is_infeasible():
    m = window_on(SETS["symmetric"](1))
    terms = [(1, SETS["symmetric"](1))]
    m.same = dro.DROIndicatorConstraint(
        x_minus=m.lo, x_plus=m.lo, terms=terms, rhs=0.9, formulation="frontier"
    )
    assert optimum(m) is None
