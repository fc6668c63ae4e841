"""Benders' cuts and worst points in `solve`, against known optima and the whole model."""

import itertools
import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.gdp import Disjunct, Disjunction
from two_stage_models import (
    HARVESTS,
    drawn_sites,
    farmer,
    one_shop,
    published_sites,
    site_data,
    sites,
    sites_that_serve_all,
    store_data,
    stores,
)

import pyomo_dro as dro
from pyomo_dro.common import deadline
from pyomo_dro.reformulation.statements import statement
from pyomo_dro.sets.vector.recourse import on_a_support, reactions
from pyomo_dro.solving.solvers import session

DISTANCE, DAYS = store_data()
BOX = dro.Support(0, 40)


def solved(m, **arguments):
    return dro.solve(m, **{"gap": 1e-6, "progress": False, **arguments})


def assert_optimum(m, best, **arguments):
    result = solved(m, **arguments)
    assert result.status == "gap_reached"
    assert (result.objective, result.bound) == pytest.approx((best, best), rel=2e-6)


def robust_stores(vector, is_equality=False, **arguments):
    m = stores(DISTANCE, is_equality)
    dro.uncertain(m, {m.demand: vector}, [m.ship, m.lost], **arguments)
    return m


def worst_sites(data, **arguments):
    m, rises = (
        sites_that_serve_all(data),
        dro.RandomVector.within(dro.Support(0, 1, rows=data.rows)),
    )
    dro.uncertain(m, {m.demand: rises * data.rise + data.low}, m.ship, **arguments)
    return m


def few_sites(draws, **arguments):
    data = site_data(draws, 5, 8)
    m = sites(data)
    demand = dro.RandomVector.wasserstein(data.demand, 0)
    dro.uncertain(m, {m.demand: demand}, [m.ship, m.lost], **arguments)
    return m


def count(m, ctype):
    return sum(1 for _ in m.component_data_objects(ctype))


@pytest.mark.slow
@pytest.mark.parametrize(("draws", "best"), [(50, 5291.6354), (200, 5422.2996)])
def test_the_sites_by_cuts(draws, best):
    m = sites(data := site_data(draws))
    dro.uncertain(m, {m.demand: dro.RandomVector.wasserstein(data.demand, 0)}, [m.ship, m.lost])
    assert "Benders' cuts" in str(m.uncertain.later.route)
    assert_optimum(m, best)


@pytest.mark.parametrize(
    ("draws", "copies", "name", "words"),
    [
        (10, None, "copies", "takes the copies, since they are few"),
        (300, None, "copies", "adds Benders' cuts"),
        (300, True, "copies", "takes the copies, since copies=True"),
        (10, False, "cuts", "adds Benders' cuts"),
    ],
)
def test_the_route_says_what_solve_does(draws, copies, name, words):
    m = few_sites(draws, copies=copies)
    assert m.uncertain.later.route.name == name and words in str(m.uncertain.later.route)
    assert (solved(m).rounds > 1) == ("cuts" in words)
    assert m.uncertain.certify()


def test_a_plain_solver_still_takes_the_copies_afterwards():
    m = few_sites(300, objective=lambda cost: dro.cvar(cost, 0.8))
    assert solved(m).objective == pytest.approx(optimum(m), rel=2e-4)


def test_without_copies_no_row_is_written_per_draw(monkeypatch):
    def measure(cost):
        return dro.expectation(cost) + dro.cvar(cost, 0.9)

    small, large = (few_sites(draws, copies=False, objective=measure) for draws in (20, 400))
    assert count(small, pyo.Constraint) == count(large, pyo.Constraint)
    monkeypatch.setattr(dro.Recourse, "_write_rows", None)
    assert solved(large).status == "gap_reached"


def test_every_solver_takes_the_master_problem(solver):
    assert_optimum(worst_sites(published_sites()), 33_680, solver=solver)
    m = robust_stores(dro.RandomVector.wasserstein(DAYS, 2), copies=False)
    assert_optimum(m, 453.971556, solver=solver)


@pytest.mark.parametrize("copies", [None, False])
@pytest.mark.parametrize(
    ("data", "best"),
    [
        (published_sites(), 33_680),
        (drawn_sites(6, 2), 311_975.80),
        (drawn_sites(15, 5), 781_806.07),
    ],
)
def test_the_worst_demand(data, best, copies):
    m = worst_sites(data, copies=copies)
    assert_optimum(m, best)
    certificate = m.uncertain.objective.certify()
    point = np.array(list(certificate.terms[0].point.values()))
    assert certificate and m.uncertain.later.certify()
    assert (np.dot(data.rows[0], point) <= np.add(data.rows[1], 1e-9)).all()
    assert m.uncertain.later.cost.evaluate([point])[0] == pytest.approx(certificate.terms[0].value)
    assert dro.backtest(m, [point, 0 * point])


def test_a_certificate_finds_a_point_with_no_reaction():
    m = worst_sites(published_sites())
    solved(m)
    m.room[0].value -= 0.01
    certificate = m.uncertain.later.certify()
    assert not certificate and m.uncertain.objective() == math.inf
    assert m.uncertain.later.cost.evaluate([certificate.terms[0].point])[0] == math.inf


@pytest.mark.parametrize(("radius", "best"), [(2, 453.971556), (10, 548.089049), (25, 640)])
def test_moved_draws_and_their_worst_law(radius, best):
    m = robust_stores(dro.RandomVector.wasserstein(DAYS, radius, support=BOX), copies=False)
    assert_optimum(m, best)
    term = m.uncertain.objective.certify().terms[0]
    law = term.worst_law
    assert np.bincount(law.origins, law.weights) == pytest.approx([1 / 8] * 8)
    assert law.weights @ np.abs(law.points - DAYS[law.origins]).sum(axis=1) <= radius + 1e-9
    assert law.points.min() >= 0 and law.points.max() <= 40
    assert law.weights @ m.uncertain.later.cost.evaluate(law.points) == pytest.approx(term.value)


@pytest.mark.parametrize("level", [0, 0.5])
def test_a_ball_with_only_a_floor_gains_by_its_slope(level):
    def build(support):
        ball = dro.RandomVector.wasserstein(DAYS, 3, support=support)
        return robust_stores(ball, support is not None, objective=lambda x: dro.cvar(x, level))

    m = build(dro.Support(0, math.inf))
    assert_optimum(m, optimum(build(None)))
    term = m.uncertain.objective.certify().terms[0]
    assert term.worst_law.value == pytest.approx(term.value, rel=1e-3)


@pytest.mark.parametrize("is_a_set", [False, True])
def test_an_open_support_counts_only_if_the_cost_rises_there(is_a_set):
    def build(low, high):
        m, box = one_shop(), dro.RandomVector.within(dro.Support([low], [high]))
        demand = dro.AmbiguitySet((low, high)) if is_a_set else box
        dro.uncertain(m, {"demand": demand}, m.rush, copies=False)
        return m

    assert_optimum(build(-math.inf, 7), 7)
    assert solved(build(0, math.inf)).status == "infeasible"


@pytest.mark.parametrize("budget", [1, 1.5, 2])
def test_the_mip_finds_the_worst_point_with_no_climb(budget, monkeypatch):
    monkeypatch.setattr(on_a_support, "_MOST_STEPS", 1)
    monkeypatch.setattr(on_a_support, "_by_single_moves", lambda *_: [])
    monkeypatch.setattr(on_a_support, "_some_vertices", lambda support: support.inner[None])
    m = robust_stores(dro.RandomVector.within(dro.Support([0] * 4, 40, budget)), copies=False)
    m.stock.set_values({0: 30, 1: 10, 2: 25, 3: 22})
    steps = np.array(list(itertools.product([-1, -0.5, 0, 0.5, 1], repeat=4)))
    costs = m.uncertain.later.cost.evaluate(20 + 20 * steps[np.abs(steps).sum(axis=1) <= budget])
    assert m.uncertain.objective() == pytest.approx(4 * 87 + costs.max())


def test_a_profit_with_random_yields():
    m = farmer().create_instance()
    years = dro.RandomVector.wasserstein({crop: [x[crop] for x in HARVESTS] for crop in m.crops}, 0)
    dro.uncertain(m, {"harvest": years}, ["sell", "buy", "dump"], copies=False)
    assert_optimum(m, 108_390)


def two_depots(copies, is_integer=False):
    rng, m = np.random.default_rng(1), pyo.ConcreteModel()
    days = dro.RandomVector.wasserstein(rng.uniform(50, 150, (12, 2)), 0)
    other = dro.RandomVector.divergence(rng.uniform(20, 90, (9, 1)), 0.1, "tv")
    m.need = pyo.Param(range(3), mutable=True, initialize=0)
    m.stock, m.rush = pyo.Var(range(3), bounds=(0, 300)), pyo.Var(range(3), bounds=(0, 40))
    m.rush[1].domain = pyo.Integers if is_integer else pyo.Reals
    m.meet = pyo.Constraint(range(3), rule=lambda m, k: m.stock[k] + m.rush[k] >= m.need[k])
    m.small, m.large = Disjunct(), Disjunct()
    m.small.room = pyo.Constraint(expr=sum(m.stock.values()) <= 310)
    m.shed = Disjunction(expr=[m.small, m.large])
    for k, need in enumerate([days[0], days[1], other[0]]):
        later = dro.Recourse(m.rush[k], (2 + k) * m.rush[k], [(m.need[k], need)], copies=copies)
        m.add_component(f"later{k}", later)
    both = dro.maximum(m.later0.cost + m.later1.cost, 0.2 * days[0])
    rent = sum(m.stock.values()) + 25 * m.large.binary_indicator_var
    m.cost = dro.DROObjective(expr=rent + dro.cvar(both, 0.25) + dro.expectation(m.later2.cost))
    m.bad_days = dro.DROConstraint(expr=dro.cvar(m.later0.cost, 0.75) <= 30)
    walk_in = dro.AmbiguitySet(mean=60, variance=25)
    m.service = dro.DROConstraint(expr=dro.probability(walk_in <= m.stock[2]) >= 0.9)
    return m


@pytest.mark.parametrize("is_integer", [False, True])
def test_several_second_stages_beside_other_blocks(is_integer):
    m = two_depots(False, is_integer)
    assert [x.route.name for x in (m.later0, m.later2)] == [
        "copies" if is_integer else "cuts",
        "cuts",
    ]
    assert_optimum(m, solved(two_depots(True, is_integer)).objective)
    assert all(x.certify() for x in (m.cost, m.bad_days, m.service, m.later0, m.later1, m.later2))


def test_a_second_stage_with_no_cost_must_still_have_its_reactions():
    for vector in (dro.RandomVector.wasserstein([[1], [9], [5]], 0), dro.AmbiguitySet((2, 9))):
        m = one_shop()
        m.rush.setub(3)
        m.cost.set_value(m.stock)
        dro.uncertain(m, {"demand": vector}, m.rush, copies=False)
        assert_optimum(m, 6)


def test_an_infeasible_model_names_the_draw():
    m = one_shop()
    m.rush.setub(3)
    days = dro.RandomVector.wasserstein(np.r_[np.linspace(0, 20, 500), 24][:, None], 0)
    dro.uncertain(m, {"demand": days}, m.rush, copies=False)
    result = solved(m)
    assert result.status == "infeasible" and "at the draw 24" in result.reason


@pytest.mark.parametrize("gain", [1.5, 3])
def test_a_master_problem_that_starts_unbounded(gain):
    """Selling ahead gains, and what is oversold must be bought back at a random price."""
    m = pyo.ConcreteModel()
    m.made, m.price = (pyo.Param(mutable=True, initialize=1) for _ in range(2))
    m.ahead, m.back = pyo.Var(), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(expr=m.made + m.back >= m.ahead)
    m.cost = pyo.Objective(expr=m.price * m.back - gain * m.ahead)
    days = dro.RandomVector.wasserstein([[100, 1], [300, 2], [5000, 3]], 0)
    dro.uncertain(m, {"made": days[0], "price": days[1]}, m.back, copies=False)
    if gain < 2:
        assert_optimum(m, (4900 + 2 * 4700) / 3 - 1.5 * 5000)
    else:
        with pytest.raises(dro.SolverError, match="unbounded"):
            solved(m)


def test_its_progress_shows_each_round(capsys):
    result = solved(few_sites(200, copies=False), progress=True)
    lines = re.findall(r"round +(\d+): safe +(\S+), bound +(\S+), gap", capsys.readouterr().err)
    assert [int(number) for number, _, _ in lines] == list(range(1, result.rounds + 1))
    bounds = [float(bound) for _, _, bound in lines]
    assert bounds == sorted(bounds) and bounds[0] < bounds[-1] <= float(lines[-1][1])


@pytest.mark.parametrize("error", [KeyboardInterrupt, deadline.OutOfTime])
def test_a_stop_keeps_the_best_plan_so_far(error, monkeypatch):
    m, solve, whole = (
        few_sites(300, copies=False),
        reactions._solve,
        [],
    )
    best = solved(m.clone()).objective

    m.open.set_values(dict.fromkeys(m.open, 1))

    def stop_after_one_plan(program, task):
        whole.append(len(task.points) == 300)
        if sum(whole) >= 2:
            raise error
        return solve(program, task)

    monkeypatch.setattr(reactions, "_solve", stop_after_one_plan)
    result = solved(m)
    monkeypatch.undo()
    assert result.status == "stopped" and result.bound < best < result.objective
    assert m.uncertain.objective() == pytest.approx(result.objective) and m.uncertain.certify()


def test_under_a_time_limit_the_rule_gives_a_plan_if_the_search_does_not_end(monkeypatch):
    def never_ends(*_):
        raise deadline.OutOfTime

    by_rule = optimum(worst_sites(drawn_sites(6, 2)))
    monkeypatch.setattr(on_a_support, "worst_vertex", never_ends)
    m = worst_sites(drawn_sites(6, 2))
    result = solved(m, time_limit=600)
    assert result.objective == pytest.approx(by_rule, rel=1e-4) and result.bound <= 311_975.80
    assert m.uncertain.certify() and m.uncertain.objective() == pytest.approx(result.objective)


def test_a_rule_that_no_longer_fits_the_first_stage_is_not_believed(monkeypatch):
    monkeypatch.setattr(statement, "SEARCH_SECONDS", 0)
    m = robust_stores(dro.RandomVector.within(dro.Support([0] * 4, 40, 1)))
    optimum(m)
    m.stock.set_values(dict.fromkeys(m.stock, 0))
    assert m.uncertain.objective() == pytest.approx(12 * 100)


def test_duals_that_are_not_feasible_give_no_cut(monkeypatch):
    run_all = reactions._WarmSolver._run_all

    def too_high(self):
        values, prices = run_all(self)
        return values, 1.5 * prices

    monkeypatch.setattr(reactions._WarmSolver, "_run_all", too_high)
    m = robust_stores(dro.RandomVector.wasserstein(DAYS, 0), copies=False)
    with pytest.warns(UserWarning, match="solve: "):
        result = solved(m)
    assert result.status == "stopped" and result.bound <= 429.971556 <= result.objective


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_solved_model_can_be_copied_changed_and_solved_again(copy):
    first = worst_sites(published_sites(), copies=False)
    solved(first)
    m = copy(first)
    assert m.uncertain.objective() == pytest.approx(33_680)
    m.open[1].fix(1)
    whole = worst_sites(published_sites())
    whole.open[1].fix(1)
    assert_optimum(m, optimum(whole))


@pytest.mark.parametrize("offset", [1e3, 1e7, 1e9])
@pytest.mark.parametrize("kind", ["box", "draws", "ball"])
def test_a_small_spread_on_a_large_offset_is_not_lost_in_a_tolerance(kind, offset):
    m = pyo.ConcreteModel()
    m.load_ = pyo.Param(range(2), mutable=True, initialize=offset)
    m.size, m.peak, m.base = (pyo.Var(bounds=(0, None)) for _ in range(3))
    m.plant = pyo.Constraint(expr=m.base <= 2 * offset)
    m.peaker = pyo.Constraint(expr=m.peak <= m.size)
    m.meet = pyo.Constraint(expr=m.base + m.peak >= m.load_[0] + m.load_[1])
    m.cost = pyo.Objective(expr=m.size + 0.1 * m.peak)
    box, days = dro.Support([offset - 10] * 2, offset + 10), offset + np.outer([10, 0, -10], [1, 1])
    load = dro.RandomVector.wasserstein(days, 1.0 * (kind == "ball"), support=box)
    dro.uncertain(
        m,
        {m.load_: dro.RandomVector.within(box) if kind == "box" else load},
        [m.base, m.peak],
        copies=False,
    )
    result = solved(m, gap=1e-3)
    assert (result.status, m.size.value) == ("gap_reached", pytest.approx(20, rel=1e-3))
    assert m.uncertain.later.certify()
    m.size.value = 19.9
    assert not m.uncertain.later.certify()


def test_the_objective_follows_a_param_after_the_solve():
    m = one_shop()
    m.price = pyo.Param(mutable=True, initialize=0.5)
    m.cost.set_value(m.stock + m.price * m.rush)
    dro.uncertain(m, {"demand": dro.AmbiguitySet((2, 8))}, m.rush)
    assert_optimum(m, 4)
    m.price = 0.25
    assert m.uncertain.objective() == pytest.approx(2)


def test_an_unbounded_second_stage_is_refused_also_inside_a_maximum():
    m = one_shop()
    m.cost.deactivate()
    m.later = dro.Recourse(m.rush, -m.rush, {"demand": dro.AmbiguitySet((2, 8))}, copies=False)
    m.total = dro.DROObjective(expr=m.stock + dro.expectation(dro.maximum(m.later.cost, 0)))
    with pytest.raises(dro.InputError, match="second stage is unbounded"):
        solved(m)


def two_products(offset, weight, penalty):
    """The first need is `weight` times its part. A shortage takes a rush, up to what is hired."""
    m, each = pyo.ConcreteModel(), range(2)
    m.need = pyo.Param(each, mutable=True, initialize=offset)
    m.stock, m.hired = pyo.Var(each, bounds=(0.5, 3)), pyo.Var(each, within=pyo.Binary)
    m.rush, m.lost, m.left = (pyo.Var(each, bounds=(0, None)) for _ in range(3))
    needs = weight * (m.need[0] - offset), m.need[1] - offset
    met = {k: m.stock[k] + m.rush[k] + m.lost[k] - m.left[k] == needs[k] for k in each}
    m.meet = pyo.Constraint(each, rule=met)
    m.most = pyo.Constraint(each, rule={k: m.rush[k] <= 0.1 + 0.4 * m.hired[k] for k in each})
    later = sum(0.3 * m.rush[k] + 0.01 * m.left[k] + (penalty or 0) * m.lost[k] for k in each)
    m.cost = pyo.Objective(expr=sum(2 * m.stock[k] + 0.2 * m.hired[k] for k in each) + later)
    if penalty is None:
        m.lost.fix(0)
    box = dro.RandomVector.within(dro.Support([offset - 1] * 2, offset + 1))
    dro.uncertain(m, {m.need: box}, [m.rush, m.lost, m.left])
    return m


@pytest.mark.parametrize("penalty", [None, 1e4])
@pytest.mark.parametrize(("offset", "weight"), [(1e9, 1), (0, 1e-10)])
def test_offsets_that_cancel_and_parts_that_hardly_count(offset, weight, penalty):
    m, best = two_products(offset, weight, penalty), 1.35 + (1.35 if weight == 1 else 1.005)
    result = solved(m, gap=1e-4)
    assert result.status == "gap_reached" and result.bound <= best * (1 + 1e-6)
    assert result.objective == pytest.approx(best, rel=1e-4) and m.uncertain.certify()
    m.uncertain.objective.worst.value -= 1e-3
    assert not m.uncertain.certify()


def test_a_false_bound_of_a_badly_scaled_master_problem_is_refuted(monkeypatch):
    search = session.Session._search

    def hires_all(self, program, request):
        """It errs as HiGHS can, where the coefficients lie far apart."""
        if session._range_of(program) > 1e6:
            program = replace(program, low=np.where(program.is_integer, 1, program.low))
        return search(self, program, request)

    monkeypatch.setattr(session.Session, "_search", hires_all)
    result = solved(two_products(1e5, 0.1, 1e6), gap=1e-4)
    assert result.objective == pytest.approx(2.356, rel=1e-4) and result.bound <= 2.356 + 1e-6


def test_a_variable_between_far_bounds_is_measured_from_their_middle():
    m = one_shop()
    m.stock.bounds = 1e9, 1e9 + 20
    m.cost.set_value(m.stock - 1e9 + 2 * m.rush)
    days = dro.RandomVector.wasserstein(1e9 + np.array([[1], [3], [5]]), 0)
    dro.uncertain(m, {"demand": days}, m.rush, copies=False)
    result = solved(m, gap=1e-4)
    assert (result.objective, result.bound) == pytest.approx((13 / 3, 13 / 3), rel=1e-4)


def test_a_plan_that_is_set_by_hand_needs_no_values_of_the_rule():
    m = robust_stores(dro.RandomVector.within(dro.Support([0] * 4, 40, 1)))
    m.stock.set_values(dict.fromkeys(m.stock, 0))
    assert m.uncertain.objective() == pytest.approx(12 * 100)
    assert m.uncertain.later.certify()
