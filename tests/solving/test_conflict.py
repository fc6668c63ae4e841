"""`solve` names the blocks that make a model infeasible, and how near each can come."""

import pyomo.environ as pyo
import pytest

import pyomo_dro as dro

DEMAND = dro.AmbiguitySet(mean=100, variance=64)
BOX = dro.RandomVector.within(dro.Support([80], [120]))
DAYS = dro.RandomVector.wasserstein([[x] for x in range(1, 201, 2)], 0)


def stock():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 116)), pyo.Var(bounds=(1, 1))
    m.cost = pyo.Objective(expr=m.x)
    m.easy = dro.DROConstraint(range(30), rule=lambda m, k: dro.cvar(DEMAND, k / 100) <= m.x)
    return m


def reason(m):
    result = dro.solve(m, progress=False)
    assert result.status == "infeasible" and result.reason in str(result)
    return result.reason


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        (lambda m: dro.probability(m.x >= DEMAND) >= 0.95, "can reach 0.8 of the 0.95 asked"),
        (lambda m: dro.probability(m.y * DAYS[0] <= m.x) >= 0.9, "can reach 0.58 of the 0.9 asked"),
        (lambda m: dro.cvar(DEMAND - m.x, 0.9) <= 2, "can reach 8 of the 2 asked"),
        (lambda m: dro.cvar(DEMAND, 0.9) <= m.x, "misses its limit by 8 or more"),
        (lambda m: BOX[0] <= m.x, "is broken by 4 or more"),
        (lambda m: m.x - BOX[0] == m.y, r"one of ['x', 'y'] must react to it, as a DecisionRule"),
    ],
)
def test_one_block_among_many(limit, words):
    m = stock()
    m.c = dro.DROConstraint(expr=limit(m))
    first, second = reason(m).splitlines()
    assert first == "The model is infeasible because of 'c'."
    assert words in second


def test_two_blocks_that_conflict():
    m = stock()
    m.enough = dro.DROIndicatorConstraint(x_plus=m.x, terms=[(1, DEMAND)], rhs=0.8)
    m.waste = dro.DROConstraint(expr=dro.expectation(m.x - DEMAND) <= 8)
    assert reason(m).splitlines() == [
        "The model is infeasible because of 'enough', 'waste' together.",
        "'enough' can reach 0.5 of the 0.8 asked.",
        "'waste' can reach 16 of the 8 asked.",
    ]


def test_the_users_own_rows_and_a_second_stage():
    m = stock()
    m.own = pyo.Constraint(expr=m.x >= 200)
    assert "even with no DRO block" in reason(m)
    m.demand, m.rush = pyo.Param(mutable=True), pyo.Var(bounds=(0, 5))
    m.own.set_value(m.x + m.rush >= m.demand)
    dro.uncertain(m, {"demand": dro.RandomVector.wasserstein([[90], [130], [100]], 0)}, m.rush)
    assert "because of the second stage 'uncertain.later' at the draw 130." in reason(m)


@pytest.mark.parametrize(
    ("demand", "draw"),
    [
        (dro.AmbiguitySet.wasserstein([130, 90, 100, 80], 0), "130"),
        (
            dro.RandomVector.wasserstein(
                {"rain": [1, 2, 3], "need": [150, 90, 130]}, 0, weights=[0, 0.5, 0.5]
            )["need"],
            "(xi['need'] = 130)",
        ),
    ],
)
def test_a_draw_is_named_by_its_values(demand, draw):
    m = stock()
    m.demand, m.rush = pyo.Param(mutable=True), pyo.Var(bounds=(0, 5))
    m.own = pyo.Constraint(expr=m.x + m.rush >= m.demand)
    dro.uncertain(m, {"demand": demand}, m.rush)
    assert f"'uncertain.later' at the draw {draw}." in reason(m)
    m.x.value = 100
    assert f"none at the draw {draw}" in str(m.uncertain.later.certify())
