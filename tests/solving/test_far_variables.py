"""Times far from 0, of which only the differences count. The judge adds them up by hand."""

import itertools
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import require

import pyomo_dro as dro

SEEDS = range(*map(int, os.environ.get("SAFETY_SEEDS", "0:12").split(":")))
SOLVERS = os.environ.get("SAFETY_SOLVERS", "default").split(",")
NOISE = dro.RandomVector([0, 0], [25, 25])
DELAY = 3 * 5 * 2**0.5  # Cantelli's at 0.9, when the two weights are equal


def solve(m, name=None):
    return dro.solve(m, None if name in (None, "default") else require(name), 1e-4, progress=False)


def starts_after_a_delay(m, start, epoch):
    m.w = pyo.Var([0, 1])
    m.both = pyo.Constraint(expr=m.w[0] + m.w[1] == 2)
    m.ready = dro.DROConstraint(expr=dro.probability(NOISE @ m.w + epoch <= start) >= 0.9)


def steps(epoch, room, are_variables=False):
    """Four steps of 100 follow the delay, and must fit into the room."""
    m = pyo.ConcreteModel()
    m.t, m.d = pyo.Var(range(5)), pyo.Var(range(4), bounds=(100, None))
    lasts = m.d if are_variables else [100] * 4
    m.step = pyo.Constraint(range(4), rule=lambda m, k: m.t[k + 1] >= m.t[k] + lasts[k])
    m.span = pyo.Constraint(expr=m.t[4] - m.t[0] <= room)
    m.first = pyo.Constraint(expr=m.t[0] >= epoch)
    starts_after_a_delay(m, m.t[0], epoch)
    m.end = pyo.Objective(expr=m.t[0])
    return m


@pytest.mark.parametrize("are_variables", [False, True])
@pytest.mark.parametrize(("epoch", "miss"), [(1e6, 0.01), (1e8, 1), (1.7e9, 1), (-1.7e9, 30)])
def test_steps_that_do_not_fit_get_no_plan(epoch, miss, are_variables):
    assert solve(steps(epoch, 400 - miss, are_variables)).status == "infeasible"
    assert solve(m := steps(epoch, 400, are_variables)).status == "gap_reached"
    assert np.diff([x.value for x in m.t.values()]) == pytest.approx(100, abs=miss / 10)


def test_values_that_the_model_holds_are_checked_as_finely():
    m = steps(1.7e9, 370)
    m.t.set_values(dict(enumerate(1.7e9 + np.array([50.0, 150, 250, 350, 420]))))
    m.w.set_values({0: 1, 1: 1})
    assert solve(m).status == "infeasible"


def test_a_difference_of_0_closes_the_gap():
    m = steps(1.7e9, 500)
    m.end.expr = m.t[4] - m.t[0] - 400
    result = solve(m)
    assert result.status == "gap_reached"
    assert result.objective == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_schedule_is_the_best_of_all_orders_at_any_epoch(seed, name):
    """Jobs on one machine, which is ready after the delay. Some start at whole seconds."""
    rng, jobs = np.random.default_rng(seed), range(4)
    epoch = float(rng.choice([0, 3e5, 1e7, 1.7e9, -4e10]))
    lasts, weights = rng.integers(5, 200, 4).tolist(), rng.integers(1, 9, 4).tolist()
    is_whole, has_choice = (rng.random(4) < 0.4) & (seed % 2 == 0), seed % 3 > 0
    m = pyo.ConcreteModel()
    m.ready_at = pyo.Var()
    m.t = pyo.Var(jobs, domain=lambda _, k: pyo.Integers if is_whole[k] else pyo.Reals)
    m.rows, m.before = pyo.ConstraintList(), pyo.Var(jobs, jobs, domain=pyo.Binary, dense=False)
    for k in jobs:
        m.rows.add(m.t[k] >= m.ready_at)
        m.rows.add(m.t[k] <= epoch + 1000)
    for a, b in itertools.combinations(jobs, 2):
        is_first = m.before[a, b] if has_choice else 1
        m.rows.add(m.t[b] >= m.t[a] + lasts[a] - 1200 * (1 - is_first))
        m.rows.add(m.t[a] >= m.t[b] + lasts[b] - 1200 * is_first)
    starts_after_a_delay(m, m.ready_at, epoch)
    m.wait = pyo.Objective(expr=sum(weights[k] * (m.t[k] - epoch) for k in jobs))

    def cost(order):
        now, total = DELAY, 0
        for k in order:
            now = np.ceil(now) if is_whole[k] else now
            now, total = now + lasts[k], total + weights[k] * now
        return total

    best = min(map(cost, itertools.permutations(jobs) if has_choice else [jobs]))
    result = solve(m, name)
    assert result.status == "gap_reached"
    assert result.objective == pytest.approx(best, rel=2e-4)
    assert result.bound <= best * (1 + 1e-5)
    assert min(row.slack() for row in m.rows.values()) > -1e-4 - 2e-11 * abs(epoch)


def test_large_integers_beside_large_reals_are_feasible():
    """In the unit of the reals, the integers' coefficients would be dropped as 0."""
    m = pyo.ConcreteModel()
    m.first, m.second = pyo.Var(domain=pyo.Integers), pyo.Var(domain=pyo.Integers)
    m.rest = pyo.Var()
    m.low = pyo.Constraint(expr=2 * m.rest - 2 * m.first <= 2e9 + 109)
    m.high = pyo.Constraint(expr=m.second - m.first - 2 * m.rest <= 2e9 - 200)
    m.apart = pyo.Constraint(expr=6 * m.second - 5 * m.first >= 11e9 - 325)
    m.most = pyo.Constraint(expr=m.first <= -1e9 + 30)
    starts_after_a_delay(m, m.first, -1e9)
    m.cost = pyo.Objective(expr=m.first + 1e9)
    assert solve(m).objective == np.ceil(DELAY)


@pytest.mark.parametrize("name", ["highs", "cplex_direct", "gurobi_direct", "cbc"])
@pytest.mark.parametrize("epoch", [1.7e9, -1e12])
def test_a_rule_that_only_blocks_tie_to_far_times_is_as_exact_as_at_0(epoch, name):
    """Visits of 20 to 60 start at their appointments, or when the one before has ended."""

    def planned(epoch):
        m, visits = pyo.ConcreteModel(), range(3)
        m.lasts = pyo.Param(visits, mutable=True, initialize=40)
        m.due, m.start = pyo.Var(range(4), bounds=(epoch, epoch + 150)), pyo.Var(range(4))
        m.apart = pyo.Constraint(visits, rule=lambda m, k: m.due[k + 1] >= m.due[k] + 30)
        m.not_early = pyo.Constraint(range(4), rule=lambda m, k: m.start[k] >= m.due[k])
        m.free = pyo.Constraint(visits, rule=lambda m, k: m.start[k + 1] >= m.start[k] + m.lasts[k])
        waits = sum(m.start[k] - m.due[k] for k in range(4))
        m.cost = pyo.Objective(expr=2 * waits + m.due[3] - m.due[0])
        lasts = dro.RandomVector.within(dro.Support([20] * 3, 60, budget=1.5))
        rules = {m.start: lambda m, t: [m.lasts[k] for k in range(t)]}
        dro.uncertain(m, {m.lasts: lasts}, rules=rules)
        return solve(m, name)

    far, near = planned(epoch), planned(0)
    assert (far.status, far.objective) == ("gap_reached", pytest.approx(near.objective, rel=1e-4))


@pytest.mark.parametrize("name", ["highs", "cbc"])
@pytest.mark.parametrize("load", [1e7, 1e10])
@pytest.mark.parametrize("seed", range(4))
def test_watts_with_a_small_loss_are_not_far(seed, load, name):
    """Their rows cancel too, but in a fine unit a solver loses the proof."""
    rng, units, m = np.random.default_rng(seed), range(6), pyo.ConcreteModel()
    most, price = load * rng.uniform(0.25, 0.6, 6).round(2), rng.uniform(2e-5, 6e-5, 6)
    m.made, m.sent = pyo.Var(units, bounds=(0, None)), pyo.Var(bounds=(load, 2 * load))
    m.on = pyo.Var(units, domain=pyo.Binary)
    m.balance = pyo.Constraint(expr=sum(m.made.values()) == m.sent + 120)
    m.top = pyo.Constraint(units, rule=lambda m, k: m.made[k] <= most[k] * m.on[k])
    m.bottom = pyo.Constraint(units, rule=lambda m, k: m.made[k] >= 0.7 * most[k] * m.on[k])
    m.cost = pyo.Objective(expr=sum(price[k] * m.made[k] for k in units))

    def cost(on):
        made = 0.7 * most * on
        for k in np.argsort(price):
            made[k] += np.clip(load + 120 - made.sum(), 0, 0.3 * most[k] * on[k])
        return price @ made if load + 119 < made.sum() <= 2 * load else np.inf

    best = min(cost(np.array(on)) for on in itertools.product((0, 1), repeat=6))
    result = solve(m, name)
    assert (result.status, result.objective) == ("gap_reached", pytest.approx(best, rel=2e-4))


@pytest.mark.parametrize("name", ["highs", "cbc"])
def test_an_order_that_a_binary_lifts_from_its_floor_is_not_far(name):
    """The relaxation stays at the demand, but the least lot is a hundred times as much."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(domain=pyo.NonNegativeIntegers if name == "highs" else pyo.NonNegativeReals)
    m.usable, m.buy = pyo.Var(bounds=(0, 2e9)), pyo.Var(domain=pyo.Binary)
    m.waste = pyo.Constraint(expr=m.usable == m.order - 7)
    m.least = pyo.Constraint(expr=m.order >= 1e9 * m.buy)
    m.most = pyo.Constraint(expr=m.order <= 2e9 * m.buy)
    demand = dro.RandomVector([5e6, 5e6], [1e10, 1e10]).sum()
    m.enough = dro.DROConstraint(expr=dro.probability(demand <= m.usable) >= 0.9)
    m.cost = pyo.Objective(expr=2 * m.order + 1e7 * m.buy)
    result = solve(m, name)
    assert (result.status, result.objective) == ("gap_reached", pytest.approx(2.01e9))


@pytest.mark.parametrize("floor", [1e9, 1e10])
def test_a_large_quantity_in_the_small_unit_of_its_set_keeps_its_coefficients(floor):
    """The demand's spread is 1. Beside the orders, `usable` would be dropped from its rows."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var([0, 1], bounds=lambda _, k: (k * floor, 3 * floor))
    m.usable, m.buy = pyo.Var([0, 1]), pyo.Var([0, 1], domain=pyo.Binary)
    m.waste = pyo.Constraint([0, 1], rule=lambda m, k: m.usable[k] == m.order[k] - 7)
    m.whole = pyo.Constraint(expr=m.order[0] == 3 * floor * m.buy[0])
    m.least = pyo.Constraint(expr=m.order[1] >= floor * (1 + 0.5 * m.buy[1]))
    m.most = pyo.Constraint(expr=m.order[1] <= floor * (1 + 2 * m.buy[1]))
    demand = dro.AmbiguitySet(mean=1.4 * floor, variance=1)
    m.enough = dro.DROConstraint(expr=dro.probability(demand <= sum(m.usable.values())) >= 0.9)
    m.cost = pyo.Objective(expr=sum(m.order.values()) + floor * (100 * m.buy[0] + 5 * m.buy[1]))
    result = solve(m)
    assert (result.status, result.objective) == ("gap_reached", pytest.approx(6.5 * floor))
