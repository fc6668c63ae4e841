"""A level of mutable Params is as tight as a number, and other tools can read its rows."""

import logging
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import FLAT, constrain, each_formulation, ends, optimum, require
from pyomo.common.errors import ApplicationError
from pyomo.contrib import pyros
from pyomo.contrib.appsi.fbbt import IntervalTightener

import pyomo_dro as dro

STANDARD = dro.AmbiguitySet(mean=0, variance=1)
DRAWS = np.random.default_rng(0).normal(0, 1, 400)
SWEEP = (0.55, 0.6137, 0.7749, 0.9, 0.9351, 0.9777, 0.98)


def model(u, formulation, two_ends=False, weight=1, level=0.9, is_param=True):
    m = ends((-50, 50))
    m.level = pyo.Param(initialize=level, mutable=True)
    m.length.expr = m.hi - m.lo if two_ends else weight * m.hi
    arguments = {"x_minus": m.lo if two_ends else None, "delta": None, "formulation": formulation}
    return constrain(m, [(weight, u)], m.level if is_param else level, **arguments)


@each_formulation
@pytest.mark.parametrize("two_ends", [False, True])
def test_at_its_first_value_it_is_as_a_number(formulation, two_ends):
    u = dro.AmbiguitySet((-6, 8), 0, 1)
    found = [optimum(model(u, formulation, two_ends, 1, 0.8123, kind)) for kind in (True, False)]
    assert found[0] == pytest.approx(found[1], rel=3e-3)


@pytest.mark.parametrize(("formulation", "loss"), [("frontier", 0.005), (None, 0.02)])
@pytest.mark.parametrize("two_ends", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_sweep_is_near_chebyshev_and_cantelli(formulation, loss, two_ends):
    m = model(STANDARD, formulation, two_ends)
    for level in SWEEP:
        m.level = level
        truth = 2 / (1 - level) ** 0.5 if two_ends else (level / (1 - level)) ** 0.5
        assert -1e-6 <= optimum(m) / truth - 1 <= loss


@pytest.mark.parametrize(
    "u",
    [
        dro.AmbiguitySet((-2, 5), 0, 1),
        dro.AmbiguitySet((-1, None), 0),
        dro.AmbiguitySet(mean=(-0.1, 0.1), variance=1),
        dro.AmbiguitySet.from_samples(DRAWS),
        dro.AmbiguitySet.wasserstein(DRAWS, 0),
        dro.AmbiguitySet.wasserstein(DRAWS, 0.01),
        FLAT,
    ],
    ids=str,
)
def test_one_end_is_one_row_that_follows_the_level(u):
    m = pickle.loads(pickle.dumps(model(u, "frontier").clone()))
    assert (m.nconstraints(), optimum(m)) == (1, pytest.approx(u.value_at_risk(0.9), abs=1e-6))
    for level in (0.1, 0.8999, 0.9001, *SWEEP[:-2]):
        m.level = level
        truth = u.value_at_risk(level)
        assert -1e-6 <= optimum(m) - truth <= 0.005 * max(abs(truth), 1)
    for level, expected in ((0, -50), (1.01, None)):
        m.level = level
        assert optimum(m) == expected


def test_so_is_a_negative_weight():
    m = model(STANDARD, "frontier", weight=-1, level=-0.1)
    for level in (-0.1, -0.3, -0.02):
        m.level = level
        assert -1e-6 <= optimum(m) / (-1 / level - 1) ** 0.5 - 1 <= 0.005


@pytest.mark.parametrize("u", [STANDARD, dro.AmbiguitySet.from_samples(DRAWS)], ids=str)
@pytest.mark.parametrize("formulation", [None, "frontier"])
def test_the_compiled_interfaces_read_the_rows(u, formulation):
    m = model(u, formulation)
    pyo.SolverFactory(f"appsi_{require('cbc')}").solve(m)
    assert m.hi.value == pytest.approx(u.value_at_risk(0.9), rel=1e-6)
    IntervalTightener().perform_fbbt(m)
    assert m.hi.lb <= u.value_at_risk(0.9) + 1e-6


def robust_end(u):
    m, ipopt = model(u, "frontier"), pyo.SolverFactory(require("ipopt"))
    m.del_component(m.lo)
    result = pyo.SolverFactory("pyros").solve(
        m, [m.hi], [], [m.level], pyros.BoxSet([(0.85, 0.95)]), ipopt, ipopt,
        solve_master_globally=True, progress_logger=logging.Logger("quiet", logging.CRITICAL),
    )  # fmt: skip
    assert result.pyros_termination_condition.name.startswith("robust")
    return m.hi.value


def test_pyros_follows_a_formula_and_fails_on_a_polyline():
    assert robust_end(STANDARD) == pytest.approx(19**0.5, rel=1e-4)
    with pytest.raises(ApplicationError):
        robust_end(dro.AmbiguitySet.from_samples(DRAWS))


@pytest.mark.parametrize(("weight", "level"), [(-1, -0.5), (-1, -1), (1, 0)])
@pytest.mark.parametrize("side", [-1, 1])
def test_the_end_stays_on_its_side_of_one_that_is_a_number(weight, level, side):
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(bounds=(-50, 50)), pyo.Param(initialize=level, mutable=True)
    m.inwards = pyo.Objective(expr=side * m.x)
    lo, hi = (-5, m.x) if side > 0 else (m.x, 5)
    m.c = dro.DROIndicatorConstraint(
        x_minus=lo, x_plus=hi, terms=[(weight, STANDARD)], rhs=m.level, formulation="frontier"
    )
    assert (m.c.route.name, optimum(m)) == ("moving limit", pytest.approx(-5))
    assert m.c.certify().holds
