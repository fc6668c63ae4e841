"""Rows that rest on the bounds of an end refuse to be read once those no longer hold."""

import pickle

import pyomo.environ as pyo
import pytest
from helpers import FLAT, constrain, each_formulation, ends, optimum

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
