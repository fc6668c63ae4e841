"""Closed forms, and the paper's convergence theorem."""

import math

import pyomo.environ as pyo
import pytest
from helpers import FLAT, constrain, each_formulation, ends, optimum, to_set, window_model
from reference import Spec, real_value

import pyomo_dro as dro

WIDE = dro.AmbiguitySet((-6, 6), mean=0, variance=1)


@pytest.mark.parametrize("formulation", ["tight", "frontier"])
@pytest.mark.parametrize("p", [0.5, 0.8, 0.9])
def test_chebyshev(p, formulation):
    m = window_model([(1, WIDE)], p, (-6, 6), delta=0.1, formulation=formulation)
    assert -1e-6 <= optimum(m) - 2 / math.sqrt(1 - p) <= 2 * 0.1


@pytest.mark.parametrize("formulation", ["tight", "frontier"])
@pytest.mark.parametrize("p", [0.5, 0.8, 0.9])
def test_cantelli(p, formulation):
    m = window_model([(1, WIDE)], p, (-6, 6), x_minus=None, delta=0.1, formulation=formulation)
    m.length.expr = m.hi
    assert -1e-6 <= optimum(m) - math.sqrt(p / (1 - p)) <= 2 * 0.1


@each_formulation
def test_cantelli_on_the_left(formulation):
    m = window_model([(1, WIDE)], 0.8, (-6, 6), x_plus=None, delta=0.1, formulation=formulation)
    m.length.expr = -m.lo
    assert 2 - 1e-6 <= optimum(m) <= 2.3


@pytest.mark.parametrize("formulation", ["tight", "frontier"])
def test_a_constant_envelope_is_met_exactly(formulation):
    assert optimum(window_model([(1, FLAT)], 0.7, formulation=formulation)) == pytest.approx(8.5)


def test_the_guaranteed_probability_can_be_maximised():
    m = ends((-6, 6))
    m.p = pyo.Var()
    m.short = pyo.Constraint(expr=m.hi - m.lo <= 4)
    m.length.expr = -m.p
    assert 0.745 <= -optimum(constrain(m, [(1, WIDE)], m.p, delta=0.2)) <= 0.75


@pytest.mark.parametrize("formulation", ["tight", "paper"])
@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_close_within_the_convergence_theorem(formulation, sign):
    spec = Spec((0, 1), (0.2, 0.8), 0.03, ((0, 1), (2.0,)))
    lo, hi = (0.113, 0.871) if sign > 0 else (0.113, 0.371)
    true = real_value(spec, sign, lo, hi, cells=2000)
    errors = []
    for delta in (0.04, 0.01, 0.0025):
        m = ends((0, 1))
        m.lo.fix(lo)
        m.hi.fix(hi)
        m.p = pyo.Var()
        m.length.expr = -m.p
        constrain(m, [(sign, to_set(spec))], m.p, delta=delta, formulation=formulation)
        errors.append(true + optimum(m))
        assert -1e-6 <= errors[-1] <= to_set(spec).a_priori_error(delta)
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < 0.03


def test_the_a_priori_error_is_the_theorems_formula():
    u = dro.AmbiguitySet((0, 1), (0.2, 0.8), 0.03, 2.0)
    assert u.a_priori_error(0.01) == pytest.approx(0.11 + 2 * 0.030125 / (0.09 + 0.030125))
    with pytest.raises(dro.InputError, match="needs an envelope"):
        WIDE.a_priori_error(0.01)
