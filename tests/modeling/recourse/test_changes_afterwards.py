"""A model that changes after `uncertain` is refused, with advice that works."""

import pyomo.environ as pyo
import pytest
from helpers import optimum
from two_stage_models import one_shop

import pyomo_dro as dro

DAYS = dro.AmbiguitySet.wasserstein([1, 3, 5], 0)


def solved(m):
    return dro.solve(m, gap=1e-6, progress=False).objective


def convert(m, later=("rush",)):
    dro.uncertain(m, {"demand": DAYS}, later=list(later) or None)
    return m


def assert_refused(m, words):
    for use in (optimum, solved, lambda m: m.uncertain.certify()):
        with pytest.raises(dro.InputError, match=words):
            use(m)


def add_a_variable_above_the_demand(m):
    m.floor = pyo.Var(bounds=(m.demand, None))
    m.above = pyo.Constraint(expr=m.stock >= m.floor)


@pytest.mark.parametrize("later", [["rush"], []])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.stock.setlb(m.demand), "a bound of stock holds demand"),
        (add_a_variable_above_the_demand, "a bound of floor holds demand"),
        (lambda m: m.least.set_value(m.demand), "enough is active, and holds demand"),
    ],
)
def test_a_random_param_in_a_new_place(change, words, later):
    m = one_shop()
    m.least = pyo.Expression(expr=0)
    m.enough = pyo.Constraint(expr=m.stock >= m.least)
    optimum(convert(m, later))
    m = m.clone()
    change(m)
    assert_refused(m, f"{words}.*restore")
    m.uncertain.restore()
    assert (optimum(convert(m, later)), m.stock.value) == pytest.approx((5, 5))


def test_a_random_bound_of_a_variable_that_only_the_second_stage_holds():
    m = one_shop()
    m.cost.set_value(0)
    convert(m).stock.setlb(m.demand)
    assert_refused(m, "a bound of stock holds demand")


def test_a_random_bound_counts_only_while_a_row_holds_its_variable():
    m = convert(one_shop())
    add_a_variable_above_the_demand(m)
    assert_refused(m, "a bound of floor")
    m.above.deactivate()
    assert optimum(m) == pytest.approx(13 / 3)


def test_an_expression_that_comes_to_hold_a_waiting_variable():
    m = one_shop()
    m.urgent = pyo.Expression(expr=m.stock)
    m.few = pyo.Constraint(expr=m.urgent <= 10)
    optimum(convert(m))
    m.urgent.set_value(10 * m.rush)
    assert_refused(m, "few is active, and holds rush.*rebuild")
    m.uncertain.later.rebuild()
    assert optimum(m) == pytest.approx(4 + 2 / 3)


def with_limits(limit):
    m = one_shop()
    m.site = pyo.Block()
    m.site.limit = pyo.Constraint([0, 1], rule=lambda _, k: limit(m, k))
    return m


@pytest.mark.parametrize(
    "remove",
    [
        lambda m: m.site.limit.__delitem__(0),
        lambda m: m.site.limit.clear(),
        lambda m: m.site.del_component("limit"),
        lambda m: m.del_component("site"),
        lambda m: m.site.deactivate(),
    ],
)
@pytest.mark.parametrize("waits", [True, False])
def test_a_replaced_row_that_is_removed(remove, waits):
    m = with_limits(lambda m, k: m.rush <= 9 * k if waits else m.stock >= m.demand - 9 * k)
    assert optimum(convert(m)) == pytest.approx(5)
    remove(m)
    assert_refused(m, "a row that it has read is deleted")
    assert "limit (2)" in str(m.uncertain)
    if waits:
        m.uncertain.later.rebuild()
        assert optimum(m) == pytest.approx(13 / 3)
    m.uncertain.restore()
    assert optimum(convert(m)) == pytest.approx(13 / 3)


def test_a_row_comes_back_with_its_block():
    m = convert(with_limits(lambda m, k: m.rush <= 9 * k))
    m.site.deactivate()
    m.uncertain.later.rebuild()
    m.site.activate()
    assert_refused(m, r"site.limit\[0\] is active")
    m.uncertain.later.rebuild()
    assert optimum(m) == pytest.approx(5)


def test_another_sense_of_the_objective():
    m = one_shop()
    m.rush.setub(10)
    convert(m).cost.sense = pyo.maximize
    assert_refused(m, "the sense of cost has changed.*restore")
    m.uncertain.restore()
    assert optimum(convert(m)) == pytest.approx(40)


@pytest.mark.parametrize(("demand", "best"), [(DAYS, 11 / 3), (dro.AmbiguitySet((1, 5)), 4.5)])
def test_a_waiting_variable_with_a_cost_is_freed_and_fixed_again(demand, best):
    m = one_shop()
    m.loan = pyo.Var(bounds=(0, 1))
    m.meet.set_value(m.stock + m.rush + m.loan >= m.demand)
    m.cost.expr += 0.5 * m.loan
    m.loan.fix(0)
    dro.uncertain(m, {"demand": demand}, [m.rush, m.loan])
    without = optimum(m)
    for change, expected in ((m.loan.unfix, best), (lambda: m.loan.fix(0), without)):
        change()
        assert_refused(m, r"loan has been fixed, freed.*uncertain.later.rebuild\(\)")
        m.uncertain.later.rebuild()
        assert (optimum(m), solved(m)) == pytest.approx((expected, expected))


@pytest.mark.parametrize(("later", "best"), [(["rush"], 13 / 3), ([], 5)])
def test_a_model_is_scaled_first(later, best):
    m, scale = one_shop(), pyo.TransformationFactory("core.scale_model")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.stock], m.scaling_factor[m.rush] = 0.01, 10
    with pytest.raises(dro.InputError, match="scale the plain model first"):
        optimum(scale.create_using(convert(m.clone(), later)))
    scaled = convert(scale.create_using(m), [f"scaled_{name}" for name in later])
    assert (optimum(scaled), solved(scaled)) == pytest.approx((best, best))
