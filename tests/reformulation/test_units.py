"""The answer and its safety do not depend on units, origin, or how far the support reaches."""

import math
import warnings
from importlib.metadata import version

import numpy as np
import pyomo.environ as pyo
import pytest
from arch.data import sp500
from helpers import FORMULATIONS, constrain, each_formulation, ends, optimum, require, to_terms
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunct, Disjunction
from reference import Spec, random_problem, real_sum

import pyomo_dro as dro

ACCURACY = {"frontier": 1e-6, "tight": 1e-5, "paper": 0.15}


def moved(spec, shift, scale):
    def at(values):
        return values and tuple(shift + scale * x for x in values)

    return Spec(
        at(spec.support),
        at(spec.mean),
        spec.variance and spec.variance * scale**2,
        spec.steps and (at(spec.steps[0]), tuple(h / scale for h in spec.steps[1])),
        spec.pieces,
        tuple((*at(limit[:2]), *limit[2:]) for limit in spec.limits),
    )


def has_window(seed, formulation):
    return optimum(random_model(seed, 0, 1, delta=0.5, formulation=formulation)[0]) is not None


def random_model(seed, shift, scale, **arguments):
    _, terms, rhs = random_problem(seed)
    m = ends((shift - 3 * scale, shift + 14 * scale))
    m.length.expr = (1.1 * (m.hi - shift) - (m.lo - shift)) / scale
    there = to_terms([(weight, moved(spec, shift, scale)) for weight, spec in terms])
    return constrain(m, there, rhs, **arguments), terms, rhs


def assert_safe(m, terms, rhs, shift, scale):
    lo, hi = ((end.value - shift) / scale for end in (m.lo, m.hi))
    worth = max(real_sum(terms, lo - d, hi + e, 100) for d in (-1e-6, 1e-6) for e in (-1e-6, 1e-6))
    assert worth >= rhs - 1e-5
    assert m.c.certify().holds


@settings(max_examples=20)
@given(
    st.integers(0, 30),
    st.integers(-6, 12),
    st.sampled_from([0, 1000]),
    st.sampled_from(FORMULATIONS),
)
def test_a_random_block_is_the_same_in_other_units(seed, power, steps, formulation):
    scale = 10.0**power
    assume(has_window(seed, formulation))  # on this coarse grid; Hypothesis fails if none has
    base = optimum(random_model(seed, 0, 1, delta=0.5, formulation=formulation)[0])
    m, *truth = random_model(seed, steps * scale, scale, delta=0.5 * scale, formulation=formulation)
    m.length.expr *= max(scale, 1)  # no solver keeps a cost of 1e-12
    found = optimum(m)
    assert found == pytest.approx(base * max(scale, 1), rel=1e-4)
    assert_safe(m, *truth, steps * scale, scale)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 30), st.integers(-12, 15), st.sampled_from([0, 1e7]))
def test_solve_gives_the_same_on_a_random_block_in_any_units(seed, power, spreads):
    scale = 10.0**power
    base = dro.solve(random_model(seed, 0, 1, formulation="frontier")[0], gap=0.01, progress=False)
    m, *truth = random_model(
        seed, spreads * scale, scale, delta=0.5 * scale, formulation="frontier"
    )
    result = dro.solve(m, gap=0.01, progress=False)
    assert result.status == "gap_reached"
    assert max(result.bound, base.bound) <= min(result.objective, base.objective) + 1e-4
    assert_safe(m, *truth, spreads * scale, scale)


def least_stock(scale, spreads, formulation, in_disjunct=False):
    """Cantelli's 100 + 10 sqrt(19), on a support that is so many deviations wide."""
    u = dro.AmbiguitySet((0, 10 * scale * spreads), 100 * scale, (10 * scale) ** 2)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1000 * scale) if in_disjunct else (None, None))
    m.cost, owner = pyo.Objective(expr=m.x / min(scale, 1)), m
    if in_disjunct:
        m.on, m.off = Disjunct(), Disjunct()
        m.off.much = pyo.Constraint(expr=m.x / scale**0.5 >= 900 * scale**0.5)
        m.choice, owner = Disjunction(expr=[m.on, m.off]), m.on
    owner.c = dro.DROIndicatorConstraint(
        x_plus=m.x, terms=[(1, u)], rhs=0.95, formulation=formulation
    )
    return m, owner.c


@each_formulation
@pytest.mark.parametrize("in_disjunct", [False, True], ids=["alone", "in a Disjunct"])
@pytest.mark.parametrize(
    ("scale", "spreads"),
    [
        (1e-12, 100),
        (1e-9, 1e15),
        (1, 1e4),
        (1, 1e9),
        (1, 1e15),
        (1, math.inf),
        (1e9, 1e15),
        (1e15, 100),
    ],
)
def test_cantelli_in_any_units_and_on_any_support(formulation, in_disjunct, scale, spreads):
    truth = 100 + 10 * math.sqrt(19)
    m, block = least_stock(scale, spreads, formulation, in_disjunct)
    result = dro.solve(m, progress=False)
    assert result.bound / max(scale, 1) <= truth <= result.objective / max(scale, 1) * (1 + 1e-9)
    assert m.x.value / scale == pytest.approx(truth, rel=1e-6)
    if in_disjunct:
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
    m.x.value = None
    found = optimum(m)
    assert found is None or block.certify().holds
    is_old = tuple(map(int, version("highspy").split(".")[:2])) < (1, 16)
    if is_old and in_disjunct and formulation == "paper" and scale >= 1e9:
        pytest.xfail("old highspy calls a safe but poor solution optimal; see docs/limits.md")
    if in_disjunct and scale < 1e-7:  # a solver's own tolerances then lose solutions
        assert (
            "measure them" in warnings_of(lambda: least_stock(scale, spreads, formulation, True))[0]
        )
    else:
        assert -1e-6 <= m.x.value / scale / truth - 1 <= ACCURACY[formulation]


@pytest.mark.parametrize("scale", [1e-12, 1e-5, 1, 1e15])
@pytest.mark.parametrize("name", ["highs", "cplex_direct"])
def test_the_bound_holds_unclamped_for_an_objective_of_any_size(scale, name):
    m = ends((None, None))
    constrain(m, [(1, dro.AmbiguitySet((-20 * scale, 20 * scale), 0, scale**2))], 0.9, delta=None)
    result = dro.solve(m, require(name), gap=1e-4, progress=False)
    assert result.status == "gap_reached"
    assert result.bound < 2 / math.sqrt(0.1) * scale < result.objective


def test_other_variables_and_rows_follow_the_unit_of_the_ends():
    m, _ = least_stock(1e-12, 100, "frontier")
    m.twice = pyo.Var(bounds=(0, 1e-9))
    m.tied = pyo.Constraint(expr=m.twice == 2 * m.x)
    m.cost.expr = m.twice
    assert dro.solve(m, progress=False).objective == pytest.approx(
        2e-12 * (100 + 10 * 19**0.5), rel=1e-6, abs=0
    )


@pytest.mark.parametrize("variance", [None, 1])
@pytest.mark.parametrize("low", [-1e17, -1e9])
def test_a_mean_interval_far_off_the_support_loses_no_digits(low, variance):
    u = dro.AmbiguitySet((0, 10), mean=(low, 2), variance=variance)
    assert u.probability_bounds(None, 8)[0] == pytest.approx(0.75)


@pytest.mark.parametrize("formulation", ["tight", "frontier"])
def test_a_far_end_of_the_support_is_used_where_only_it_will_do(formulation):
    u = dro.AmbiguitySet((0, 1e9), confidence_sets=[(0, 1, 0.5, 1), (0, 20, 0.99, 1)])
    for p, expected in ((0.5, 1), (0.95, 20), (0.995, 1e9)):
        m = ends((None, None))
        m.length.expr = m.hi
        constrain(m, [(1, u)], p, x_minus=None, delta=None, formulation=formulation)
        assert optimum(m) == pytest.approx(expected)


def warnings_of(build):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build()
    return [str(warning.message) for warning in caught]


def test_what_no_rows_can_make_safe_is_warned_of_when_the_block_is_built(monkeypatch):
    def in_disjunct(bound):
        m = ends((0, bound))
        m.on = Disjunct()
        u = dro.AmbiguitySet((0, 20), 6, 0.25)
        m.on.c = dro.DROIndicatorConstraint(x_minus=m.lo, x_plus=m.hi, terms=[(1, u)], rhs=0.9)

    def far_from_zero():
        constrain(
            ends((None, None)), [(1, dro.AmbiguitySet((1.7e9, 1.8e9), 1.75e9, 1))], delta=None
        )

    assert (
        warnings_of(lambda: in_disjunct(100))
        == warnings_of(lambda: least_stock(1, 1e15, None))
        == []
    )
    assert "keep them within" in warnings_of(lambda: in_disjunct(1e9))[0]
    for scale in (1e-12, 1e-7, 1e10):
        found = warnings_of(lambda scale=scale: least_stock(scale, 100, None))
        assert "measure them in a unit" in found[0]
    monkeypatch.setattr("pyomo_dro.modeling.components.advice._has_scip", lambda: True)
    assert "SCIP" in warnings_of(far_from_zero)[0]


@pytest.mark.parametrize("name", ["highs", "cplex_direct"])
@pytest.mark.parametrize("formulation", [None, "frontier"])
@pytest.mark.parametrize("unit", [1, 100, 1e12], ids=["share", "per cent", "dollars"])
def test_the_value_at_risk_of_the_sp500(name, formulation, unit):
    losses = -sp500.load()["Adj Close"].pct_change().dropna() * unit
    u = dro.AmbiguitySet((-unit, unit), losses.mean(), losses.var())
    m = pyo.ConcreteModel()
    m.var = pyo.Var()
    m.least = pyo.Objective(expr=m.var)
    m.c = dro.DROIndicatorConstraint(
        x_plus=m.var, terms=[(1, u)], rhs=0.95, formulation=formulation
    )
    pyo.SolverFactory(require(name)).solve(m)
    assert m.var.value == pytest.approx(losses.mean() + np.sqrt(19) * losses.std(), rel=1e-6)
    assert m.c.certify().holds
