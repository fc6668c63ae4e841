"""Rows of each kind in a second stage, or beside it."""

import math

import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.gdp import Disjunct, Disjunction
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


@pytest.mark.parametrize("later", [["rush"], None])
def test_logic_with_nothing_random_stays(later):
    m = one_shop()
    m.small, m.large, m.wanted = Disjunct(), Disjunct(), pyo.BooleanVar()
    m.small.size = pyo.Constraint(expr=m.stock <= 6)
    m.large.size = pyo.Constraint(expr=m.stock >= 10)
    m.choice = Disjunction(expr=[m.small, m.large])
    m.logic = pyo.LogicalConstraint(expr=m.wanted.land(m.wanted.implies(m.large.indicator_var)))
    dro.uncertain(m, {"demand": DAYS}, later)
    assert m.logic.active and solved(m) == pytest.approx(10)
    assert optimum(pyo.TransformationFactory("gdp.bigm").create_using(m)) == pytest.approx(10)


@pytest.mark.parametrize(
    ("logic", "words"),
    [
        (lambda m: m.wanted.implies(m.stock >= m.demand), "logic: it holds demand.*Disjuncts"),
        (lambda m: pyo.atleast(m.demand, m.wanted), "logic: it holds demand"),
        (lambda m: m.wanted.implies(m.rush <= 1), "logic holds rush, which waits"),
    ],
)
def test_logic_with_something_random_is_refused(logic, words):
    m = one_shop()
    m.wanted = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=logic(m))
    with pytest.raises(dro.InputError, match=words):
        dro.uncertain(m, {"demand": DAYS}, m.rush)


@pytest.mark.parametrize(("order", "best"), [("after", 13 / 3), ("named", 13 / 3), ("before", 5)])
def test_the_variables_that_gdp_hull_adds_wait_only_if_they_are_named(order, best):
    m, hull, later = one_shop(), pyo.TransformationFactory("gdp.hull"), ["rush"]
    m.rush.setub(10)
    m.little, m.none = Disjunct(), Disjunct()
    m.little.limit = pyo.Constraint(expr=m.rush <= 3)
    m.none.limit = pyo.Constraint(expr=m.rush <= 0)
    m.choice = Disjunction(expr=[m.little, m.none])
    if order != "after":
        hull.apply_to(m)
    if order == "named":
        later += [hull.get_disaggregated_var(m.rush, x) for x in (m.little, m.none)]
    dro.uncertain(m, {"demand": DAYS}, later)
    if order == "after":
        hull.apply_to(m)
    assert optimum(m) == pytest.approx(best)


def test_logic_of_a_binary_that_waits_is_made_linear_first():
    m = one_shop()
    m.is_used, m.used = pyo.BooleanVar([0, 1]), pyo.Var([0, 1], within=pyo.Binary)
    for k in m.used:
        m.is_used[k].associate_binary_var(m.used[k])
    m.trucks = pyo.Constraint(expr=m.rush <= 0.5 * sum(m.used.values()))
    m.logic = pyo.LogicalConstraint(expr=pyo.atmost(1, m.is_used))
    with pytest.raises(dro.InputError, match=r"logic holds used\[\d\].*logical_to_linear"):
        dro.uncertain(m, {"demand": DAYS}, [m.rush, m.used])
    pyo.TransformationFactory("core.logical_to_linear").apply_to(m)
    dro.uncertain(m, {"demand": DAYS}, [m.rush, m.used])
    assert optimum(m) == pytest.approx(4.5 + 2 * 0.5 / 3)


@pytest.mark.parametrize("has_stock", [False, True])
def test_a_row_with_no_value_at_a_draw_names_that_draw(has_stock):
    m = one_shop()
    m.meet.set_value((m.stock if has_stock else 0) + m.rush >= 1 / (m.demand - 3))
    with pytest.raises(dro.InputError, match=r"no finite value at \S+ = 3;"):
        dro.uncertain(m, {"demand": dro.AmbiguitySet.wasserstein([3, 1, 5], 0)}, m.rush)
