"""Rows that rest on the bounds of an end refuse to be read once those no longer hold."""

import pickle

import pyomo.environ as pyo
import pytest
from helpers import FLAT, constrain, each_formulation, ends, optimum
from pyomo.gdp import Disjunct, Disjunction

import pyomo_dro as dro


@each_formulation
def test_an_end_may_lose_its_bound_while_the_other_end_holds_it_back(formulation):
    m = constrain(ends((0, 20)), [(-1, FLAT)], -0.4, formulation=formulation)
    m.length.expr = -m.lo
    m.lo.setub(None)
    assert optimum(m) == pytest.approx(-20)
    m.hi.setub(1e9)
    with pytest.raises(dro.InputError, match=r"c: its rows rest on .*c\.rebuild\(\)"):
        optimum(pickle.loads(pickle.dumps(m)))


@pytest.mark.parametrize("formulation", ["tight", "paper"])
def test_an_end_needs_no_bound_inwards_while_the_rhs_is_positive(formulation):
    m = pyo.ConcreteModel()
    m.lo, m.hi, m.level = pyo.Var(bounds=(0, None)), pyo.Var(), pyo.Var(bounds=(0.3, 1))
    m.length = pyo.Objective(expr=-m.lo)
    constrain(m, [(1, FLAT)], m.level, x_plus=None, formulation=formulation)
    assert 0 < -optimum(m) <= 10
    m.level.setlb(0)
    with pytest.raises(dro.InputError, match=r"rest on lo lying in"):
        optimum(m)


@pytest.mark.parametrize("term", ["set", "outcome"])
def test_the_check_does_not_force_nested_disjuncts_on(term):
    m = ends((0, 10))
    m.free, m.outer = Disjunct(), Disjunct()
    m.outer.first, m.outer.second = Disjunct(), Disjunct()
    m.outer.choice = Disjunction(expr=[m.outer.first, m.outer.second])
    m.choice = Disjunction(expr=[m.free, m.outer])
    draws = dro.RandomVector.wasserstein([[k] for k in range(10)], 0)
    stated = {
        "set": {"x_minus": m.lo, "x_plus": m.hi, "terms": [(-1, FLAT)], "rhs": -0.4, "delta": 1},
        "outcome": {"x_plus": 5, "terms": [(1, m.hi * draws[0])], "rhs": 0.8},
    }
    m.outer.first.c = dro.DROIndicatorConstraint(**stated[term])
    assert m.outer.first.c.bounds_check.active
    m.length.expr = m.outer.binary_indicator_var + m.outer.first.binary_indicator_var
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert optimum(m) == pytest.approx(0)
