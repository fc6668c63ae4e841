"""A second stage, against known optima and closed forms."""

import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.gdp import Disjunct, Disjunction
from two_stage_models import HARVESTS, farmer, site_data, sites, store_data, stores

import pyomo_dro as dro

DISTANCE, DAYS = store_data()
THREE_DAYS = [[80], [100], [130]]


def with_recourse(vector, measure=dro.expectation, is_equality=False, **arguments):
    m = stores(DISTANCE, is_equality)
    m.cost.deactivate()
    m.later = dro.Recourse([m.ship, m.lost], m.shipping, {m.demand: vector}, **arguments)
    m.total = dro.DROObjective(expr=4 * sum(m.stock.values()) + measure(m.later.cost))
    return m


def rush(vector=None, most=None, **arguments):
    """Stock costs 1 now, and 2 in a rush."""
    m = pyo.ConcreteModel()
    m.demand, m.price = (pyo.Param(mutable=True, initialize=x) for x in (100, 2))
    m.stock, m.rush = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, most))
    m.meet = pyo.Constraint(expr=m.stock + m.rush >= m.demand)
    vector = dro.RandomVector.wasserstein(THREE_DAYS, 0) if vector is None else vector
    m.later = dro.Recourse(m.rush, m.price * m.rush, [(m.demand, vector)], **arguments)
    m.total = dro.DROObjective(expr=m.stock + dro.expectation(m.later.cost))
    return m


def solved(m, **arguments):
    return dro.solve(m, gap=1e-6, progress=False, **arguments)


@pytest.mark.parametrize(("radius", "best"), [(0, 429.971556), (2, 453.971556), (10, 549.971556)])
def test_a_ball_of_norm_1_is_exact_on_every_solver(radius, best, solver):
    m = with_recourse(dro.RandomVector.wasserstein(DAYS, radius))
    assert optimum(m, solver) == pytest.approx(best)
    assert (m.total(), m.later.route.name, m.later.route.caveats) == (
        pytest.approx(best),
        "copies",
        (),
    )
    assert m.total.certify() and m.later.certify()
    result = solved(m)
    assert (result.status, result.bound) == ("gap_reached", pytest.approx(best))


@pytest.mark.parametrize("is_equality", [False, True])
@pytest.mark.parametrize(("radius", "best"), [(2, 453.971556), (10, 548.089049), (25, 640)])
def test_in_a_box_the_rows_are_safe_and_solve_is_exact(radius, best, is_equality):
    ball = dro.RandomVector.wasserstein(DAYS, radius, support=dro.Support(0, 40))
    m = with_recourse(ball, is_equality=is_equality)
    assert m.later.route.name == ("affine rule" if is_equality else "copies")
    assert m.later.route.caveats and m.total.route.caveats
    result = solved(m)
    assert (result.bound, result.objective, m.total()) == pytest.approx([best] * 3)
    assert m.later.certify() and m.total.certify()
    assert optimum(m) >= best - 1e-5
    assert m.later.certify() and m.total.certify()


@pytest.mark.slow
def test_the_sites():
    data = site_data(50)
    m = sites(data)
    dro.uncertain(m, {m.demand: dro.RandomVector.wasserstein(data.demand, 0)}, [m.ship, m.lost])
    assert solved(m).objective == pytest.approx(5291.6354, abs=1e-3)
    assert m.uncertain.objective() == pytest.approx(5291.6354, abs=1e-3)


def test_the_farmer_and_his_plan_for_mean_yields():
    m, years = farmer().create_instance(), pd.DataFrame(HARVESTS)
    nominal = farmer().create_instance()
    optimum(nominal)
    dro.uncertain(m, {"harvest": dro.RandomVector.wasserstein(years, 0)}, ["sell", "buy", "dump"])
    assert optimum(m) == pytest.approx(108_390)
    assert [x.value for x in m.acres.values()] == pytest.approx([170, 80, 250])
    m = farmer().create_instance()  # no solver has seen this one
    dro.uncertain(m, {"harvest": dro.RandomVector.wasserstein(years, 0)}, ["sell", "buy", "dump"])
    m.acres.set_values(nominal.acres.get_values())
    assert m.uncertain.objective() == pytest.approx(107_240)
    assert dro.backtest(m, years).objective.observed == pytest.approx(107_240)


def test_the_worst_demand_of_zeng_and_zhao():
    m, each = pyo.ConcreteModel(), range(3)
    price = [[22, 33, 24], [33, 23, 30], [20, 25, 27]]
    m.demand = pyo.Param(each, mutable=True)
    m.open, m.room = pyo.Var(each, within=pyo.Binary), pyo.Var(each, bounds=(0, 800))
    m.ship = pyo.Var(each, each, bounds=(0, None))
    m.rows = pyo.ConstraintList()
    for k in each:
        m.rows.add(m.room[k] <= 800 * m.open[k])
        m.rows.add(sum(m.ship[k, :]) <= m.room[k])
        m.rows.add(sum(m.ship[:, k]) >= m.demand[k])
    first = np.dot([400, 414, 326], m.open) + np.dot([18, 25, 20], m.room)
    m.cost = pyo.Objective(expr=first + sum(price[i][j] * x for (i, j), x in m.ship.items()))
    rises = dro.RandomVector.within(dro.Support(0, 1, rows=([[1, 1, 1], [1, 1, 0]], [1.8, 1.2])))
    dro.uncertain(m, {m.demand: 40 * rises + [206, 274, 220]}, later=m.ship)
    result = solved(m)
    assert result.bound <= 33_680 and result.objective == pytest.approx(33_680)
    assert m.uncertain.later.route.name == "affine rule" and m.uncertain.certify()
    assert m.uncertain.source(m.uncertain.later.rule.rows[3]) is m.rows[3]
    assert dro.backtest(m, [[1, 0.2, 0.6], [0, 0, 0]])
    assert dro.backtest(m, [[3, 3, 3], [0, 0, 0]])["uncertain.later"].verdict == "broken"


@pytest.mark.parametrize("vector", ["vector", "set"])
@pytest.mark.parametrize("radius", [0, 3])
@pytest.mark.parametrize(
    "measure",
    [
        lambda cost, demand: dro.cvar(cost, 0.5),
        lambda cost, demand: dro.expectation(cost) + 0.5 * dro.cvar(cost + 0.2 * demand, 0.6),
        lambda cost, demand: dro.expectation(cost + dro.maximum(cost - 10, 0) - 3 * demand),
    ],
)
def test_its_cost_is_a_maximum_like_any_other(measure, radius, vector):
    demand = dro.RandomVector.wasserstein(THREE_DAYS, radius)[0]
    if vector == "set":
        demand = dro.AmbiguitySet.wasserstein(np.ravel(THREE_DAYS), radius)
    m = rush(demand)
    m.total.set_value(m.stock + measure(m.later.cost, demand))
    best, reached = optimum(m), m.total()
    assert solved(m).objective == pytest.approx(best)
    m.later.restore()
    m.meet.deactivate()
    m.total.set_value(m.stock + measure(2 * dro.maximum(demand - m.stock, 0), demand))
    assert [best, reached] == pytest.approx([optimum(m)] * 2)


def test_its_cost_in_constraints():
    m = rush()
    m.total.set_value(m.stock)
    for limit, least in ((dro.expectation(m.later.cost) <= 10, 115), (m.later.cost <= 10, 125)):
        m.c = dro.DROConstraint(expr=limit)
        assert (optimum(m), solved(m).objective) == pytest.approx((least, least))
        m.stock.value -= 0.01
        assert not m.c.certify()
        m.del_component(m.c)


def test_integers_and_params_anywhere_at_radius_0():
    days = pd.DataFrame({"load": [3.2, 7.5, 11.0], "size": [2, 4, 5], "toll": [1.0, 3.0, 2.0]})
    xi, m = dro.RandomVector.wasserstein(days, 0, weights=[0.5, 0.3, 0.2]), pyo.ConcreteModel()
    m.load_, m.size, m.toll = (pyo.Param(mutable=True, initialize=1) for _ in range(3))
    m.own, m.trucks = pyo.Var(bounds=(0, 20)), pyo.Var(within=pyo.Integers, bounds=(0, m.size))
    m.carry = pyo.Constraint(expr=m.own + m.size * m.trucks >= m.load_ * pyo.sqrt(m.toll))
    m.cost = pyo.Objective(expr=0.9 * m.own + m.toll**2 * m.trucks + m.toll * m.size)
    dro.uncertain(m, {"load_": xi["load"], "size": xi["size"], "toll": xi["toll"]}, m.trucks)
    needed = days["load"] * days["toll"] ** 0.5

    def cost(own):
        trucks = np.ceil((needed - own).clip(0) / days["size"] - 1e-9)
        each = np.where(trucks <= days["size"], days["toll"] ** 2 * trucks, np.inf)
        return 0.9 * own + np.dot([0.5, 0.3, 0.2], each + days["toll"] * days["size"])

    best = min(cost(own) for k in range(6) for own in (needed - k * days["size"]).clip(0))
    assert (optimum(m), solved(m).objective, m.uncertain.objective()) == pytest.approx([best] * 3)


def test_the_copies_are_never_reported():
    m = rush()
    m.total.set_value(0.1 * m.stock + dro.cvar(m.later.cost, 0.5) + 2 * m.stock)
    optimum(m)
    for copy in m.later.value.values():
        copy.value = 1e6
    assert m.total.certify().terms[0].value == pytest.approx(2 * (130 * 2 + 100) / 3)
    assert m.rush.value is None


def test_reactions_to_new_rows():
    m = rush(most=40)
    optimum(m)
    days = pd.DataFrame({0: [90.0, 125, 150]}, index=["mon", "tue", "wed"])
    assert m.later.cost.evaluate(days).to_dict() == {"mon": 0, "tue": 50, "wed": math.inf}
    with pytest.warns(UserWarning, match="1 of 3 rows have no reaction"):
        shares = m.later.evaluate(m.rush / m.demand, days)
    assert shares.tolist() == pytest.approx([0, 0.2, math.nan], nan_ok=True)
    assert (m.later.react(days.loc["tue"]), m.rush.value, m.demand.value) == (50, 25, 100)
    with pytest.raises(dro.NoSolutionError, match="no reaction"):
        m.later.react([150])
    report = dro.backtest(m, days)
    assert (report["later"].verdict, report["later"].observed) == ("broken", pytest.approx(2 / 3))
    assert (report.objective.observed, report.worst_rows) == (math.inf, [("wed", 1)])
    assert "BROKEN" in str(report)
    m.stock.value = 85
    assert "none at the draw 130" in str(m.later.certify()) and not m.later.certify()
    assert (m.total(), m.total.certify().holds) == (math.inf, False)


def test_a_radius_is_chosen_for_it():
    def build(data, radius):
        return with_recourse(dro.RandomVector.wasserstein(data, radius))

    choice = dro.choose_radius(build, DAYS, [0, 10], folds=2, progress=False)
    assert [trial.held for trial in choice.trials] == [False, True]


@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_it_follows_other_params_and_fixed_variables_also_in_a_copy(copy):
    first = rush()
    optimum(first)
    m = copy(first)
    m.price = 4
    assert m.total() == pytest.approx(140)
    assert (optimum(m), solved(m).objective) == pytest.approx((130, 130))
    m.stock.fix(0)
    assert (optimum(m), m.total(), solved(m).objective) == pytest.approx([4 * 310 / 3] * 3)


@pytest.mark.parametrize(
    ("change", "words", "best"),
    [
        (lambda m: m.rush.setub(10), "rush has been fixed, freed or given other bounds", 380 / 3),
        (lambda m: m.meet.set_value(m.stock + m.rush >= 2 * m.demand), "meet has changed", 240),
        (lambda m: m.add_component("c", pyo.Constraint(expr=m.rush >= 3)), "c is active", 123),
    ],
)
def test_a_change_of_its_rows_is_refused_until_it_is_rebuilt(change, words, best):
    m = rush()
    optimum(m)
    change(m)
    for use in (optimum, solved, lambda m: m.total(), lambda m: m.later.cost.evaluate([[1]])):
        with pytest.raises(dro.InputError, match=f"{words}.*rebuild"):
            use(m)
    m.pprint()
    m.later.rebuild()
    assert (optimum(m), solved(m).objective) == pytest.approx((best, best))


def test_a_rebuild_that_fails_leaves_it_as_it_was():
    m = rush()
    m.c = pyo.Constraint(expr=m.rush**2 <= 1)
    with pytest.raises(dro.InputError, match="c is not linear"):
        m.later.rebuild()
    m.del_component(m.c)
    assert optimum(m) == pytest.approx(120)


def test_without_copies_only_solve_takes_it():
    m = rush(copies=False)
    assert m.later.component("draw") is None
    with pytest.raises(dro.InputError, match=r"only pyomo_dro.solve.*copies=True"):
        optimum(m)
    assert (solved(m).objective, m.total()) == pytest.approx((120, 120))
    assert m.later.component("draw") is None


def test_solve_starts_from_a_first_stage_that_is_set_by_hand():
    m = rush()
    m.stock.value = 110
    assert dro.solve(m, time_limit=0, progress=False).objective == pytest.approx(110 + 40 / 3)


@pytest.mark.parametrize("support", [None, dro.Support(80, 130)])
@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull", None])
def test_rows_in_a_disjunct_count_while_it_is_on(method, support):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=100)
    m.stock, m.rush = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, 500))
    m.meet = pyo.Constraint(expr=m.stock + m.rush >= m.demand)
    m.alone, m.contract = Disjunct(), Disjunct()
    m.alone.little = pyo.Constraint(expr=m.rush <= 5)
    m.choice = Disjunction(expr=[m.alone, m.contract])
    m.cost = pyo.Objective(expr=m.stock + 2 * m.rush + 10 * m.contract.binary_indicator_var)
    xi = dro.RandomVector.wasserstein(THREE_DAYS, 0) if support is None else None
    xi = dro.RandomVector.within(dro.Support([80], 130)) if xi is None else xi
    dro.uncertain(m, {"demand": xi}, later=[m.rush])
    best = 125 + 10 / 3 if support is None else 130
    if method is None:
        assert solved(m).objective == pytest.approx(best)
    elif support is None:
        pyo.TransformationFactory(method).apply_to(m)
        assert optimum(m) == pytest.approx(best)
    else:
        assert optimum(pyo.TransformationFactory(method).create_using(m)) == pytest.approx(best)
        return
    assert m.uncertain.certify()
    assert m.uncertain.later.cost.evaluate([[140]])[0] == math.inf


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rush(dro.RandomVector([100], [64])), "declare a `support`"),
        (
            lambda: rush(dro.RandomVector.wasserstein(THREE_DAYS, 1), most=40),
            r"no reaction once xi\[0\] is very high.*support",
        ),
        (lambda: rush(sense=pyo.maximize), "can only be kept high"),
        (lambda: rush(sense="min"), "pyo.minimize"),
        (lambda: rush(copys=True), "copies"),
        (lambda: rush(THREE_DAYS), r"RandomVector.wasserstein\(data"),
        (lambda: setattr(rush().later, "sense", pyo.maximize), "declare it anew"),
        (lambda: rush().later.cost.evaluate([[1]]), "solve the model first"),
        (lambda: (m := rush()).total.set_value(dro.probability(m.later.cost <= 3)), "cvar"),
        (lambda: [(m := rush()).later.deactivate(), solved(m)], "its Recourse is off"),
    ],
)
def test_what_it_refuses(make, words):
    with pytest.raises(dro.DROError, match=words):
        make()


@pytest.mark.parametrize("where", ["cap", r"a bound of stock\[0\]"])
def test_a_random_row_or_bound_outside_it_gets_a_warning(where):
    m = stores(DISTANCE)
    if where == "cap":
        m.cap = pyo.Constraint(expr=m.stock[0] >= m.demand[0])
    else:
        m.stock[0].setlb(m.demand[0])
    with pytest.warns(UserWarning, match=rf"{where} holds demand\[0\].*present value"):
        m.later = dro.Recourse(
            [m.ship, m.lost], 0, {m.demand: dro.RandomVector.wasserstein(DAYS, 0)}
        )
