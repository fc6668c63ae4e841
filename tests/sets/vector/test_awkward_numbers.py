"""Outcomes in the units, weights and bounds that people really use."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum, require
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn
from vector_models import (
    least_conditional_value_at_risk,
    least_value_at_risk,
    long_only,
    stock_losses,
)

import pyomo_dro as dro

MIP_SOLVERS = ["highs", "cplex_direct", "gurobi_direct", "scip_direct", "cbc", "glpk"]
TEN_DRAWS = np.random.default_rng(4).normal(size=(10, 2)).round(1)


def solved(m, *arguments, **keywords):
    result = dro.solve(m, *arguments, progress=False, **keywords)
    assert result.status == "gap_reached"
    sense = next(m.component_data_objects(pyo.Objective)).sense
    assert int(sense) * (result.objective - result.bound) >= 0
    return result


def coefficients(block):
    rows = block.component_data_objects(pyo.Constraint)
    return np.abs([x for row in rows for x in generate_standard_repn(row.body).linear_coefs])


def test_dollars_beside_yes_or_no():
    xi = dro.RandomVector([1.2e8, 1.1e8, 1.03], np.square([3e7, 2e7, 0.01]))
    m = pyo.ConcreteModel()
    m.x, m.floor = pyo.Var(range(3), bounds=(0, 2e8)), pyo.Var()
    m.x[0].domain = m.x[1].domain = pyo.Binary
    m.budget = pyo.Constraint(expr=1e8 * (m.x[0] + m.x[1]) + m.x[2] <= 2e8)
    m.c = dro.DROIndicatorConstraint(x_minus=m.floor, terms=[(1, xi @ m.x)], rhs=0.95)
    m.most = pyo.Objective(expr=m.floor, sense=pyo.maximize)
    true = 2e8 * (1.03 - 0.01 * 19**0.5)
    assert optimum(m) == pytest.approx(true, rel=1e-5)
    assert m.c.certify().holds
    assert solved(m).objective == pytest.approx(true, rel=1e-4)


def test_a_decision_that_is_0_adds_nothing_to_the_tolerance():
    xi = dro.RandomVector([0, 100], [1e16, 100])
    m = pyo.ConcreteModel()
    m.built, m.x = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, None))
    m.c = dro.DROShortageConstraint(x_plus=m.x, terms=[(1, xi[0] * m.built + xi[1])], rhs=0.5)
    m.least = pyo.Objective(expr=m.x)
    assert solved(m).objective == pytest.approx(149.5, rel=1e-4)
    m.x.value = 149.4
    assert not m.c.certify().holds


@pytest.mark.parametrize("size", [1e-8, 1e-4, 1e9])
def test_solve_gives_one_answer_for_decisions_of_any_size(size):
    xi = dro.RandomVector([-1, -3], [[4, 3], [3, 36]])
    m = pyo.ConcreteModel()
    m.w, m.r, m.v = pyo.Var([0, 1], bounds=(0, None)), pyo.Var(), pyo.Var()
    m.whole, m.least = pyo.Constraint(expr=sum(m.w.values()) == size), pyo.Objective(expr=m.r)
    m.c = dro.DROShortageConstraint(x_plus=m.v, terms=[(1, xi @ m.w)], rhs=0.1 * (m.r - m.v))
    shares = np.linspace([0, 1], [1, 0], 100_001)
    true = min(shares @ [-1, -3] + 3 * np.sqrt((shares @ [[4, 3], [3, 36]] * shares).sum(axis=1)))
    assert solved(m).objective / size == pytest.approx(true, rel=1e-4)
    m.r.value *= 0.999
    assert not m.c.certify().holds


def test_a_faint_decision_counts_in_the_bound():
    m = pyo.ConcreteModel()
    m.y, m.hedge, m.r = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 2e8)), pyo.Var()
    loss = dro.RandomVector([0], [1e16])[0] * m.y - 0.05 * m.hedge
    m.c = dro.DROIndicatorConstraint(x_plus=m.r, terms=[(1, loss)], rhs=0.9)
    m.least = pyo.Objective(expr=m.r + 1e-9 * m.hedge)
    assert solved(m).bound == pytest.approx(-1e7 + 0.2)


def test_a_variance_that_is_only_rounding():
    shares = np.random.default_rng(0).dirichlet([2, 3, 4], 30)
    xi, m = dro.RandomVector(shares.mean(0), np.cov(shares.T)), long_only([0])
    m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, 10 * m.w[0] * xi.sum())], rhs=0.9)
    assert [optimum(m), solved(m).objective] == pytest.approx([10, 10])


@pytest.mark.parametrize("make", [least_value_at_risk, least_conditional_value_at_risk])
def test_weights_that_fade_leave_coefficients_that_solvers_resolve(make):
    draws, weights = np.random.default_rng(0).normal(0, 0.01, (750, 2)), 0.9 ** np.arange(750)
    m = make(dro.RandomVector.wasserstein(draws, 0, weights=weights / weights.sum()))
    assert 1e-9 < coefficients(m.c).min() <= coefficients(m.c).max() < 1e9
    recent = weights[:170] / weights[:170].sum()
    true = optimum(make(dro.RandomVector.wasserstein(draws[:170], 0, weights=recent)))
    assert optimum(m) == pytest.approx(true, rel=1e-5)
    assert m.c.certify().holds
    assert solved(m).bound == pytest.approx(true, rel=1e-3)


def test_a_far_draw_of_next_to_no_weight_does_not_raise_the_bound():
    draws = np.r_[np.random.default_rng(0).normal(size=(30, 2)), [[1e7, 1e7]]]
    found = [
        solved(least_conditional_value_at_risk(dro.RandomVector.wasserstein(draws, 0, 1, mass)))
        for mass in ([1 / 30] * 30 + [last] for last in (1e-15, 0))
    ]
    assert found[0].bound == pytest.approx(found[1].bound, abs=1e-6)


def test_the_tail_of_a_normal_law_leaves_no_tiny_coefficient():
    m = least_conditional_value_at_risk(dro.RandomVector([-1, -3], [4, 36], "normal"))
    assert coefficients(m.c).min() > 1e-9
    assert optimum(m, require("glpk")) == pytest.approx(optimum(m), rel=1e-6)


@pytest.mark.parametrize("name", MIP_SOLVERS)
def test_wide_bounds_warn_and_solve_takes_those_of_the_other_rows(name):
    xi = dro.RandomVector.wasserstein(TEN_DRAWS, 0.01)
    m = least_value_at_risk(xi, 0.7)
    true = optimum(m)
    m.w.setub(1e7)
    with pytest.warns(UserWarning, match=r"bounds .* of w\[0\] set its big Ms.*solve"):
        m.c.rebuild()
    result = solved(m, require(name))
    assert result.bound - 1e-6 <= true <= result.objective + 1e-6


def test_wide_bounds_that_nothing_narrows_prove_nothing_and_solve_says_so():
    m = pyo.ConcreteModel()
    m.w = pyo.Var([0, 1], bounds=(0, 1e9))
    outcome = dro.RandomVector.wasserstein(TEN_DRAWS + 1, 0.01) @ m.w
    m.c = dro.DROIndicatorConstraint(x_plus=1, terms=[(1, outcome)], rhs=0.7)
    m.most = pyo.Objective(expr=m.w[0] + m.w[1], sense=pyo.maximize)
    with pytest.warns(UserWarning, match="too wide for a big M"):
        result = dro.solve(m, progress=False)
    assert (result.status, m.c.certify().holds) == ("stopped", True)
    m.w.setub(50)
    assert result.objective == pytest.approx(solved(m).objective, rel=1e-3)


@pytest.mark.parametrize("name", MIP_SOLVERS)
def test_wide_bounds_in_a_disjunct_warn_and_solve_is_right(name):
    m = pyo.ConcreteModel()
    m.x, m.s, m.d = pyo.Var(bounds=(-1e6, 1e6)), pyo.Var(bounds=(0, 1e6)), Disjunct([0, 1])
    for k in m.d:
        terms = [(1, dro.AmbiguitySet(mean=k, variance=4 - 2 * k))]
        with pytest.warns(UserWarning, match="in a Disjunct.*so wide"):
            m.d[k].c = dro.DROShortageConstraint(x_plus=m.x, terms=terms, rhs=m.s)
    m.either, m.least = Disjunction(expr=list(m.d.values())), pyo.Objective(expr=m.x + 10 * m.s)
    result = dro.solve(m, require(name), progress=False)
    assert result.bound - 1e-6 <= 1 + 3 * 2**0.5 <= result.objective + 1e-6
    assert next(one for one in m.d.values() if one.indicator_var.value).c.certify().holds


def in_a_disjunct(xi, level):
    m = long_only(xi.keys())
    m.risk.bounds, m.on, m.off = (0, 100), Disjunct(), Disjunct()
    m.on.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, xi @ m.w)], rhs=level)
    m.off.c, m.either = pyo.Constraint(expr=m.risk >= 99), Disjunction(expr=[m.on, m.off])
    return m


@pytest.mark.parametrize("radius", [0, 0.01])
@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull"])
def test_a_disjunct_in_which_no_draw_can_leave(method, radius):
    m = in_a_disjunct(dro.RandomVector.wasserstein([[1], [2], [1.5]], radius), 0.95)
    true = pytest.approx(2 + radius / 0.05)
    assert solved(m).objective == true
    pyo.TransformationFactory(method).apply_to(m)
    assert optimum(m) == true


def test_a_rebuild_that_fails_in_a_disjunct_keeps_the_rows():
    m = in_a_disjunct(dro.RandomVector([1, 2], [1, 4]), 0.9)
    rows = list(m.on.c.component_data_objects(pyo.Constraint))
    true = optimum(pyo.TransformationFactory("gdp.bigm").create_using(m))
    m.w[0].setub(None)
    with pytest.raises(dro.InputError, match="finite upper bound"):
        m.on.c.rebuild()
    assert list(m.on.c.component_data_objects(pyo.Constraint)) == rows
    m.w[0].setub(1)
    assert optimum(pyo.TransformationFactory("gdp.bigm").create_using(m)) == pytest.approx(true)


@pytest.mark.parametrize("name", ["scip_direct", "ipopt", "gurobi_direct", "cplex_direct"])
@pytest.mark.parametrize("limit", [0.005, 0.05, 5])
def test_a_cone_is_safe_where_the_deviation_is_small(name, limit):
    xi, m = dro.RandomVector([0, -1, -2], [0, 100, 400]), long_only(range(3))
    m.goal.expr = -m.w[1] - 2 * m.w[2]
    terms = [(1, xi @ m.w)]
    m.c = dro.DROIndicatorConstraint(x_plus=limit, terms=terms, rhs=0.99, formulation="conic")
    ratio = 0.02**0.5  # the best mean per deviation
    true = -limit * ratio / (99**0.5 - ratio)
    assert optimum(m, require(name)) == pytest.approx(true, rel=1e-4, abs=1e-5 * 20 * ratio)
    assert m.c.certify().holds


def test_what_is_added_to_an_outcome_has_the_unit_of_the_ends():
    m, load = pyo.ConcreteModel(), dro.RandomVector([5], [1])[0]
    m.battery, m.line = pyo.Var(units=pyo.units.kW), pyo.Var(units=pyo.units.MW, bounds=(0, 0))
    with pytest.raises(dro.InputError, match="line is in MW, and battery in kW"):
        m.c = dro.DROIndicatorConstraint(x_plus=m.line, terms=[(1, load - m.battery)], rhs=0.9)
    stored = pyo.units.convert(m.battery, pyo.units.MW)
    m.c = dro.DROIndicatorConstraint(x_plus=m.line, terms=[(1, load - stored)], rhs=0.9)
    m.least = pyo.Objective(expr=m.battery)
    assert optimum(m) == pytest.approx(8000)


def test_a_branch_in_a_coefficient_is_refused():
    m = long_only([0])
    m.p = pyo.Param(initialize=0, mutable=True)
    terms = [(1, dro.RandomVector([1], [1])[0] * pyo.Expr_if(m.p >= 1, 3 * m.w[0], m.w[0]))]
    with pytest.raises(dro.InputError, match=r"has an Expr_if.*mutable Param"):
        m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=terms, rhs=0.9)


def test_terms_that_look_like_a_joint_constraint_warn():
    m, xi = long_only([0]), dro.RandomVector([100] * 3, [100] * 3)
    with pytest.warns(UserWarning, match=r"3 terms are summed.*probability\("):
        m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, x) for x in xi], rhs=0.95)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m.mix = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1 / 3, x) for x in xi], rhs=0.95)


def test_a_shortage_under_a_balls_radius_warns():
    m, xi = long_only([0]), dro.RandomVector.wasserstein(TEN_DRAWS, 0.5)
    with pytest.warns(UserWarning, match=r"radius alone gives a shortage of 0\.5"):
        m.c = dro.DROShortageConstraint(x_plus=m.risk, terms=[(1, xi.sum())], rhs=0.4)
    assert optimum(m) is None


def test_a_long_recursion_stays_shallow_and_short():
    periods, m = 1200, long_only([0])
    xi, m.keep = dro.RandomVector([1] * periods, [1] * periods), pyo.Param(default=1, mutable=True)
    level = compounded = 0 * xi[0]
    for t in range(periods):
        level = m.keep * level + m.w[0] * xi[t]
    for t in range(60):
        compounded = compounded + 0.01 * compounded + m.w[0] * xi[t]
    assert compounded._count < 200
    m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, level)], rhs=0.9)
    m.keep = 0.5
    assert solved(m).objective == pytest.approx(2 + 3 * (4 / 3) ** 0.5, rel=1e-3)


def test_rows_hold_draws_times_parts_and_too_many_are_refused(monkeypatch):
    xi, m = dro.RandomVector.wasserstein(TEN_DRAWS, 0.01), long_only(range(500))
    terms = [(1, xi[0] * sum(m.w.values()) + xi[1])]
    m.c = dro.DROShortageConstraint(x_plus=5, terms=terms, rhs=m.risk)
    assert len(coefficients(m.c)) < 1200
    monkeypatch.setattr("pyomo_dro.sets.vector.rows.drawn.MOST_ENTRIES", 19)
    with pytest.raises(dro.InputError, match="10 draws times 2 parts, past the limit of 19"):
        m.c.rebuild()


@pytest.mark.slow
@pytest.mark.parametrize("make", [least_value_at_risk, least_conditional_value_at_risk])
def test_twenty_stocks_with_fading_weights_in_shares_and_in_dollars(make):
    weights = 0.94 ** np.arange(750)[::-1]
    losses = stock_losses()[-750:].to_numpy() / 100
    m = make(dro.RandomVector.wasserstein(losses, 0, weights=weights / weights.sum()))
    in_shares = solved(m, gap=1e-5).objective
    m.w.setub(1e8)
    m.invested.set_value(sum(m.w.values()) == 1e8)
    m.c.rebuild()
    assert solved(m, gap=1e-5).objective == pytest.approx(1e8 * in_shares, rel=2e-5)
    assert m.c.certify().holds
