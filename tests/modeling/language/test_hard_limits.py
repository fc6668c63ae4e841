"""Supports, conditions that always hold, and decision rules."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import optimum

import pyomo_dro as dro
from pyomo_dro import Support


def covering(outcome, **arguments):
    m = pyo.ConcreteModel()
    m.x, m.one = pyo.Var(), pyo.Var(bounds=(1, 1))
    m.goal = pyo.Objective(expr=m.x)
    m.c = dro.DROConstraint(expr=outcome(m.one) <= m.x, **arguments)
    return m


def test_bounds_and_rows_are_matched_by_label_and_the_worst_point_has_them():
    rows = pd.DataFrame({"b": [1], "a": [2]}), [7]
    xi = dro.RandomVector.within(
        Support({"a": 0, "b": 1}, pd.Series({"b": 3, "a": np.inf}), rows=rows)
    )
    for scale in (lambda one: 1, lambda one: one):  # numbers, and the dual's rows
        m = covering(lambda one, scale=scale: scale(one) * xi.sum())
        assert optimum(m) == pytest.approx(5)
        assert m.c.certify().terms[0].point == pytest.approx({"a": 2, "b": 3})
        assert "'a': 2, 'b': 3" in str(m.c.certify())
        assert optimum(pickle.loads(pickle.dumps(m))) == pytest.approx(5)


def test_an_open_side_forces_a_decision_and_refuses_a_number():
    xi = dro.RandomVector.within(Support(lower=[1, None]))
    m = pyo.ConcreteModel()
    m.w = pyo.Var([0, 1], bounds=(-3, 3))
    m.goal, m.c = pyo.Objective(expr=-m.w[0] - m.w[1]), dro.DROConstraint(expr=xi @ m.w <= -2)
    assert optimum(m) == pytest.approx(2)
    assert m.c.certify().holds
    m.w[1].value = 1e-3
    assert not m.c.certify().holds
    with pytest.raises(dro.InputError, match=r"where xi\[0\] can lie"):
        covering(lambda one: xi[0])


def test_with_no_support_a_condition_holds_at_each_draw():
    draws = np.random.default_rng(0).normal(size=(30, 2))
    a, b = dro.RandomVector.wasserstein(draws, 0)
    assert optimum(covering(lambda one: one * a - b)) == pytest.approx(max(draws @ [1, -1]))
    m = covering(lambda one: abs(one * a) + abs(b))
    assert optimum(m) == pytest.approx(abs(draws).sum(axis=1).max())
    assert m.c.certify().margin == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("limit", [{"budget": 2.5}, {"radius": 1.5}], ids=str)
def test_the_worst_of_many_maxima_is_found_by_a_search(limit):
    sizes = np.arange(1.0, 10)
    xi = dro.RandomVector.within(Support(-sizes, sizes, **limit))
    m = covering(lambda one: sum(map(abs, xi)))
    true = 9 + 8 + 3.5 if "budget" in limit else 1.5 * np.linalg.norm(sizes)
    assert optimum(m) >= true
    (term,) = m.c.certify().terms
    assert true - 1e-6 <= term.value + m.x.value <= (true if term.point else m.x.value) + 1e-6
    assert bool(term.point) == ("budget" in limit)


SHARES = np.random.default_rng(0).dirichlet([1, 2, 3], 20)
ON_A_PLANE = [
    dro.RandomVector(SHARES.mean(0), np.cov(SHARES.T)),
    dro.RandomVector.wasserstein(SHARES, 0),
    dro.RandomVector.within(Support([0] * 3, 1, rows=([[1] * 3, [-1] * 3], [1, -1]))),
]


@pytest.mark.parametrize("xi", ON_A_PLANE, ids=["moments", "draws", "support"])
def test_an_equality_matches_only_the_directions_in_which_a_vector_varies(xi):
    m = pyo.ConcreteModel()
    m.rest = dro.DecisionRule(sees=[xi[0], xi[1]])
    m.c = dro.DROConstraint(expr=m.rest[()] == 5 * xi[2])
    assert dro.solve(m, progress=False).status == "gap_reached"
    assert m.rest.coefficients() == pytest.approx({"constant": 5, 0: -5, 1: -5})
    assert m.rest[()].evaluate([0.2, 0.3, 0.5]) == pytest.approx(2.5)
    m.rest.slope[0].value += 1e-3
    assert not m.c.certify().holds
    m.blind = dro.DecisionRule(sees=xi[0])
    m.never = dro.DROConstraint(expr=m.blind[()] == xi[2])
    assert dro.solve(m, progress=False).status == "infeasible"


def test_on_a_support_alone_any_level_is_a_hard_limit_and_a_fixed_part_needs_no_slope():
    xi, m = dro.RandomVector.within(Support([3, 0], [3, 4])), pyo.ConcreteModel()
    m.y = dro.DecisionRule(sees=xi)
    m.c = dro.DROConstraint(expr=dro.probability(m.y[()] >= xi.sum(), m.y[()] >= 2 * xi[1]) >= 0.5)
    m.cost = dro.DROObjective(expr=m.y[()] - xi[1])
    assert optimum(m) == pytest.approx(4)
    assert (m.c.route.name, m.c.certify().holds) == ("hard limit", True)


def test_a_balance_has_its_price_and_its_switch():
    xi, m = dro.RandomVector([50], [4]), pyo.ConcreteModel()
    m.gas, m.dual = dro.DecisionRule(sees=xi), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.c = dro.DROConstraint(expr=m.gas[()] == xi[0])
    m.goal, m.least = pyo.Objective(expr=7 * m.gas[()].mean()), pyo.Constraint(expr=m.gas.base >= 1)
    assert (optimum(m), m.dual[m.c.guarantee[0]]) == pytest.approx((350, 7))
    m.c.guarantee.deactivate()
    assert optimum(m) == dro.solve(m, progress=False).objective == 7


def test_a_rule_prints_its_policy_and_survives_copies():
    xi, m = dro.RandomVector.within(Support({"a": 0, "b": 0}, 4)), pyo.ConcreteModel()
    m.y = dro.DecisionRule(
        ["p", "q"], [1], sees=lambda m, k, t: [xi.sum() + 1] * (k == "q"), bounds=(0, 20)
    )
    m.c = dro.DROConstraint(expr=m.y["q", 1] == 3 + 2 * xi.sum())
    m.cost = dro.DROObjective(expr=m.y["q", 1] - m.y["p", 1])
    assert (str(m.y), str(2 * m.y["q", 1] - xi["a"] <= 5)) == ("y", "2*y[q,1] - xi['a'] <= 5")
    with pytest.raises(dro.NoSolutionError):
        m.y.coefficients(("q", 1))
    for same in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert dro.solve(same, progress=False).objective == pytest.approx(-1)
        assert same.y.limits.certify().holds
        assert str(same.y) == "y[p,1] = 20\ny[q,1] = 1 + 2*((xi['a'] + xi['b']) + 1)"
    assert m.y.base["q", 1].value is None


def test_a_support_that_is_left_out_proves_no_gap_that_it_could_break():
    xi = dro.RandomVector.wasserstein([[0], [1], [2]], 2, support=Support([0], [3]))
    for scale in (lambda m: 1, lambda m: m.one):
        m = covering(lambda one: xi[0])
        m.c.deactivate()
        m.chance = dro.DROConstraint(expr=dro.probability(scale(m) * xi[0] <= m.x) >= 0.9)
        assert m.chance.route.caveats == ("the support is left out",)
        result = dro.solve(m, progress=False)
        assert result.status == "stopped"
        assert (result.bound or 0) <= 3 < result.objective


@pytest.mark.parametrize("seed", range(8))
def test_against_rsome(seed):
    ro = pytest.importorskip("rsome.ro")
    from rsome import norm

    rng, parts = np.random.default_rng(seed), 4
    lower, upper = -rng.uniform(0, 2, parts), rng.uniform(0, 2, parts)
    rows, budget = rng.normal(size=(2, parts)), rng.uniform(0.5, 4)
    limits = rows @ (lower + upper) / 2 + rng.uniform(-0.05, 1, 2)
    mix, load, cost = rng.uniform(0, 1, (5, 3)), rng.normal(size=(5, parts)), rng.uniform(1, 2, 3)
    theirs = ro.Model()
    z, y, x = theirs.rvar(parts), theirs.ldr(3), theirs.dvar()
    for k in range(1, 3):
        y[k].adapt(z[: k + 1])
    within = norm((z - (lower + upper) / 2) * (2 / (upper - lower)), 1) <= budget
    theirs.minmax(cost @ y + 4 * x, z >= lower, z <= upper, rows @ z <= limits, within)
    theirs.st(mix @ y + x >= load @ z, y >= 0, y <= 3, x >= 0)
    theirs.solve(display=False)

    xi, m = (
        dro.RandomVector.within(Support(lower, upper, budget, rows=(rows, limits))),
        pyo.ConcreteModel(),
    )
    m.x = pyo.Var(bounds=(0, None))
    m.y = dro.DecisionRule(range(3), sees=lambda m, k: list(xi)[: k and k + 1], bounds=(0, 3))
    made, needed = [sum(row[k] * m.y[k] for k in range(3)) for row in mix], load @ xi
    m.c = dro.DROConstraint(range(5), rule=lambda m, i: made[i] + m.x >= needed[i])
    m.cost = dro.DROObjective(expr=sum(cost[k] * m.y[k] for k in range(3)) + 4 * m.x)
    assert optimum(m) == pytest.approx(theirs.get(), abs=1e-6)
    assert m.c.certify().holds
    assert dro.solve(m, progress=False).bound == pytest.approx(theirs.get(), abs=1e-6)


XI = dro.RandomVector({"a": 1, "b": 2}, [1, 1])


def ruled(m, **arguments):
    m.bad = dro.DecisionRule([1], **arguments)
    return m.bad


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda m: Support({"a": 2}, {"a": 1}), r"lower\['a'\]=2 is over upper"),
        (
            lambda m: Support([0, 0], 1, rows=([[1, 0], [1, 1], [0, 1]], [1, -1, 1])),
            r"rows\[1\] leaves",
        ),
        (lambda m: Support([0, 0], 2, budget=0.5, rows=([[1, 1]], [1])), r"rows\[0\] leaves"),
        (lambda m: Support([0, 0], 2, radius=0.5, rows=([[1, 1]], [1])), r"rows\[0\] leaves"),
        (lambda m: Support([0, 0], [1, None], budget=1), "give the part 1 both bounds"),
        (lambda m: Support(0, 1, budget=-1), "budget=-1"),
        (lambda m: Support({"a": 0}, {"b": 1}), "labels"),
        (lambda m: Support([0, np.nan], 1), "lower"),
        (lambda m: dro.RandomVector.within(Support(0, 1)), "how many parts"),
        (lambda m: dro.RandomVector.within((0, 1)), "must be a Support"),
        (lambda m: dro.RandomVector({"a": 5}, [1], support=Support(0, 4)), "part 'a' is 5"),
        (
            lambda m: dro.RandomVector.wasserstein([[0, 0], [2, 2]], 0, support=Support(-2, 2, 1)),
            "row 1 of data.*budget",
        ),
        (lambda m: dro.RandomVector.within(Support([0], 1))[0].mean(), "tells no mean"),
        (lambda m: ruled(m), "sees=None"),
        (lambda m: ruled(m, sees=[m.x * XI["a"]]), "has x in it"),
        (lambda m: ruled(m, sees=[3]), "must be an outcome"),
        (lambda m: ruled(m, sees=XI, bounds=(0, 1)), "support"),
        (lambda m: ruled(m, sees=XI, bound=(0, 1)), "closest: 'bounds'"),
    ],
)
def test_refusals(fault, words):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    with pytest.raises(dro.InputError, match=words):
        fault(m)
    assert m.component("bad") is None
