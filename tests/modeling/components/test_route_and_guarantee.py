"""What a block says of itself, and the one row that users may touch."""

import inspect
import logging
import warnings

import pyomo.environ as pyo
import pytest
from helpers import FLAT, MOMENTS, accepts, constrain, each_formulation, ends, optimum, window_model

import pyomo_dro as dro
from pyomo_dro.modeling.components.indicator import DROIndicatorConstraintData
from pyomo_dro.reformulation.statements import WindowStatement

STANDARD = dro.AmbiguitySet(mean=0, variance=1)


def test_a_route_prints_its_rows_size_accuracy_and_reason():
    m = window_model([(1, STANDARD)], 0.9, delta=None, formulation="frontier")
    route = m.c.route
    assert (route.name, route.integers, route.rows) == ("polygons", 0, m.nconstraints())
    labels = [line.split()[0] for line in str(route).splitlines() if line[0] != " "]
    assert labels == ["route", "size", "accuracy", "why"]
    assert "loses up to about 0.03 %" in str(route)


@each_formulation
@pytest.mark.parametrize("delta", [None, 0.3])
@pytest.mark.parametrize("is_variable", [False, True])
def test_a_route_loses_no_more_than_it_says(formulation, delta, is_variable):
    m = ends((-30, 30))
    m.level = pyo.Var(bounds=(0.5, 0.99))
    u = dro.AmbiguitySet((-9, 9), 0, 1)
    constrain(m, [(1, u)], m.level if is_variable else 0.83, delta=delta, formulation=formulation)
    m.level.fix(0.83)
    assert -1e-6 <= optimum(m) / (2 / 0.17**0.5) - 1 <= m.c.route.loss


def test_a_route_that_can_lose_much_is_logged_once_per_model_with_its_mend(caplog):
    with caplog.at_level(logging.WARNING, "pyomo_dro"):
        window_model([(1, STANDARD)], delta=None)
        assert not caplog.records
        m = ends()
        m.c = dro.DROIndicatorConstraint([1, 2], x_plus=m.hi, terms=[(1, FLAT)], rhs=0.5, delta=1)
    assert ['formulation="frontier"' in record.message for record in caplog.records] == [True]
    assert str(m.c.route).startswith("2 of 2 members")


def test_solve_cannot_pass_over_a_block_that_it_does_not_understand():
    m = window_model()
    assert isinstance(m.c, DROIndicatorConstraintData)
    other = type("Other", (WindowStatement,), {})(m.lo, m.hi, (), 0.0, None, "frontier")
    m.c._expanded = (m.c._expanded[0]._replace(statement=other),)
    with pytest.raises(TypeError, match="no route is known"):
        dro.solve(m)


@each_formulation
@pytest.mark.parametrize("rhs", ["number", "param", "variable", "too high"])
@pytest.mark.parametrize("terms", [[(1, MOMENTS)], [(1, MOMENTS), (-0.1, FLAT)]], ids=len)
@pytest.mark.parametrize("two_ends", [False, True])
def test_without_its_guarantee_a_block_only_orders_its_ends(formulation, rhs, terms, two_ends):
    m = ends()
    m.param, m.variable = pyo.Param(initialize=0.6, mutable=True), pyo.Var(bounds=(0.6, 5))
    level = {"number": 0.6, "too high": 3}.get(rhs) or m.component(rhs)
    delta = None if len(terms) == 1 and formulation != "paper" and rhs != "param" else 0.5
    minus = m.lo if two_ends else None
    constrain(m, terms, level, x_minus=minus, delta=delta, formulation=formulation)
    m.length.expr = m.hi - m.lo * int(two_ends) - m.variable
    m.c.guarantee.deactivate()
    expected = pytest.approx(-5 if two_ends else -7, abs=1e-5)
    assert optimum(m) == expected
    assert dro.solve(m, progress=False).objective == expected
    assert accepts(m, 11, 11)


@pytest.mark.parametrize("formulation", ["frontier", "tight"])
@pytest.mark.parametrize("end", ["variable", "sum", "multiple"])
@pytest.mark.parametrize("rhs", ["number", "variable"])
@pytest.mark.parametrize("unit", [1, 1e-3])
@pytest.mark.parametrize("side", [1, -1])
def test_with_one_end_its_dual_is_the_price_of_moving_that_end(formulation, end, rhs, unit, side):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, unit)), pyo.Var(bounds=(0, 100 * unit))
    m.variable = pyo.Var(bounds=(0.9, 0.95))
    m.cost = pyo.Objective(expr=3 * m.a + 7 * m.b * (4 if end == "multiple" else 1))
    written = side * {"variable": m.b, "sum": m.a + m.b, "multiple": 4 * m.b}[end]
    m.c = dro.DROIndicatorConstraint(
        **{"x_plus" if side > 0 else "x_minus": written},
        terms=[(1, dro.AmbiguitySet(mean=0, variance=unit**2))],
        rhs=getattr(m, rhs, 0.9),
        formulation=formulation,
    )
    optimum(m)
    for step in ("fix", "relax"):
        pyo.TransformationFactory(f"core.{step}_integer_vars").apply_to(m)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optimum(m)
    assert m.dual[m.c.guarantee] == pytest.approx(7 * side, rel=1e-4)


def test_with_two_ends_it_is_the_price_of_moving_both_outwards():
    m = window_model([(1, STANDARD)], 0.9, (-20, 20), delta=None, formulation="frontier")
    m.length.expr, m.dual = 7 * m.hi - 2 * m.lo, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optimum(m)
    assert m.dual[m.c.guarantee] == pytest.approx(9)


def test_an_indexed_certificate_is_a_dict_that_is_true_only_if_all_members_hold():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(14), initialize=lambda _, k: {5: 2, 9: 1}.get(k, 4))
    m.c = dro.DROIndicatorConstraint(
        range(14), x_plus=m.x, terms=[(1, STANDARD)], rhs=0.9, formulation="frontier"
    )
    found = m.c.certify()
    assert (isinstance(found, dict), bool(found), found[0].holds) == (True, False, True)
    assert str(found).splitlines()[:3] == [
        "12 of 14 members hold",
        "  [9] is violated, margin -0.4",
        "  [5] is violated, margin -0.1",
    ]
    m.x[5] = m.x[9] = 3
    assert m.c.certify()


def test_certifying_finds_no_distribution_until_one_is_asked_for(monkeypatch):
    m = window_model([(1, MOMENTS)], 0.5)
    optimum(m)
    with monkeypatch.context() as patch:
        patch.delattr("pyomo_dro.sets.scalar.worst_case.moments.exact.worst_distribution")
        certificate = m.c.certify()
    assert certificate.terms[0].distribution.mean == pytest.approx(5)


@each_formulation
@pytest.mark.parametrize(
    ("u", "rhs", "mend"), [(FLAT, 95, "write 95 % as 0.95"), (STANDARD, 1, "lower it")]
)
def test_a_constant_rhs_that_no_window_reaches_warns(formulation, u, rhs, mend):
    with pytest.warns(UserWarning, match=f"no window reaches rhs={rhs}.*{mend}"):
        window_model([(1, u)], rhs, formulation=formulation)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        window_model([(1, u)], 0.9, formulation=formulation)


def test_help_shows_the_real_signature():
    names = list(inspect.signature(dro.DROIndicatorConstraint).parameters)
    assert names[:7] == ["index_sets", "x_minus", "x_plus", "terms", "rhs", "delta", "formulation"]
