"""Each of our objects in each place where Pyomo takes a number; and advice, by following it."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.gdp import Disjunction

import pyomo_dro as dro
from pyomo_dro import expectation, maximum

DAYS = np.array([[90.0, 95], [110, 120], [100, 80]])
XI = dro.RandomVector.wasserstein(DAYS, 0)
SET = dro.AmbiguitySet((0, 9), mean=4, variance=1)
OBJECTS = {
    "set": "SET",
    "vector": "XI",
    "outcome": "XI[0] * m.x",
    "maximum": "maximum(XI[0], m.x)",
    "measure": "expectation(XI[0])",
    "ratio": "expectation(XI[0]) / expectation(XI[1])",
    "condition": "XI[0] <= m.x",
    "limit": "expectation(XI[0]) <= m.x",
    "rule": "m.y",
    "indexed rule": "m.q",
    "member": "m.q[0]",
    "constraint": "m.c",
    "objective": "m.cost",
}
COMPONENTS = {"rule", "indexed rule", "constraint", "objective"}
# Each place, with the objects that Pyomo refuses there itself, before it asks them anything.
PLACES = {
    "m.new = pyo.Var(bounds=(0, it)); m.new.bounds": {"set"},
    "m.new = pyo.Var(initialize=it)": {"set"},
    "m.x.fix(it)": {"set"},
    "m.x.value = it": {"set"},
    "pyo.value(it)": set(),
    "m.new = pyo.Expression(expr=it)": {"set", *COMPONENTS},
    "m.new = pyo.Objective(expr=it)": {"set", *COMPONENTS},
    "m.new = pyo.Constraint(expr=it)": {"set", *COMPONENTS},
    "m.new = pyo.Constraint(expr=(0, it, 1))": set(OBJECTS),
    "m.new = pyo.Objective(expr=m.x + 2 * it)": set(),
    "m.new = pyo.Constraint(expr=m.x <= it)": set(),
    "m.new = pyo.Constraint(expr=it == m.x)": set(),
    "m.new = pyo.ConstraintList(); m.new.add(it >= 1)": set(),
    "m.new = Disjunction(expr=[[it >= 1], [m.x >= 1]])": set(),
    "m.p.set_value(it); m.new = dro.DROConstraint(expr=m.x >= m.p)": set(),
    "m.p.set_value(it); m.new = dro.DROConstraint(expr=XI[0] <= m.p * m.x)": set(),
    "m.p.set_value(it); m.new = dro.DROObjective(expr=m.p * m.x)": set(),
    "m.new = dro.DROConstraint(expr=pyo.inequality(0, it, 1))": set(),
    "m.new = dro.DROConstraint(expr=(0, it, m.x))": set(),
    "m.new = dro.DROConstraint(expr=pyo.Expr_if(m.x >= 1, it, 0) <= 1)": set(),
    **{
        f"{text}": set()
        for text in [
            *(f"{name}(it)" for name in ("float", "int", "round", "math.sqrt", "pyo.exp")),
            *("m.x / it", "m.x**it", "it**2", "2**it", "it // 2", "it % 2", "max(it, 0)"),
            "f'{it:.2f}'",
        ]
    },
}
# These have a meaning for some of the objects.
SUMS = ["m.x + it", "it - m.x", "m.x - it", "m.x * it", "it / 2", "-it", "abs(it)", "it <= m.x"]
SUMS += ["pyo.quicksum([m.x, it])", "pyo.sum_product({0: it}, m.v)", "pyo.prod([it, 2])"]


def model():
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(bounds=(0, 500)), pyo.Var([0])
    m.p = pyo.Param(initialize=1, mutable=True, within=pyo.Any)
    m.y, m.q = dro.DecisionRule(sees=XI[0]), dro.DecisionRule([0], sees=XI[0])
    m.c, m.cost = dro.DROConstraint(expr=XI[0] <= m.x), dro.DROObjective(expr=m.x + XI[0])
    return m


def names_for(kind):
    names = {**globals(), "m": model(), "math": math, "Disjunction": Disjunction}
    return names | {"it": eval(OBJECTS[kind], names)}


@pytest.mark.parametrize("place", PLACES)
def test_no_object_passes_for_a_number(place):
    for kind in OBJECTS:
        with pytest.raises((ValueError, TypeError)) as caught:
            exec(place, names_for(kind))
        if not isinstance(caught.value, dro.DROError):
            assert kind in PLACES[place], (kind, caught.value)
            assert "pyomo" in caught.traceback[-1].path.parts


@pytest.mark.parametrize("text", SUMS)
def test_arithmetic_gives_one_of_ours_or_is_refused(text):
    for kind in OBJECTS:
        try:
            found = eval(text, names_for(kind))
        except dro.InputError:
            assert kind not in ("set", "outcome", "rule", "member")
        else:
            assert type(found).__module__.startswith("pyomo_dro."), kind


def limited(m, limit):
    m.new = dro.DROConstraint(expr=limit)
    m.c.deactivate()
    m.cost.expr = m.x
    return optimum(m)


def lost_sales(m):
    left = maximum(m.x - XI[0], 0)
    return limited(m, expectation(maximum(XI[0] - m.x, 0) + maximum(XI[1] - left - 90, 0)) <= 10)


def held_in_a_param(m):
    m.p = XI[1]
    return limited(m, m.x >= m.p)


def bounded(*bounds):
    return dro.RandomVector.within(dro.Support(*bounds))


def with_tangents(m):
    m.same = dro.DROConstraint(expr=m.y == XI[0])
    return limited(m, expectation(maximum(2 * t * m.y - t**2 for t in DAYS[:, 0])) / 100 <= m.x)


def at_the_mean_price(m):
    m.same = dro.DROConstraint(expr=m.y == XI[0] / 100)
    return limited(m, expectation(XI[1].mean() * m.y) <= m.x)


def evaluated(m):
    m.y.fix(3)
    return m.y.evaluate(DAYS[0])


PRODUCTS = dro.RandomVector.wasserstein(np.c_[DAYS, DAYS.prod(axis=1)], 0)
# A slip, its advice, the same by that advice, and the right value.
ADVICE = [
    (held_in_a_param, "plain Python variable", lambda m: limited(m, m.x >= XI[1]), 120),
    (
        lambda m: limited(m, pyo.inequality(0, m.x - XI[0], 50)),
        r"between\(low, high\)",
        lambda m: limited(m, (m.x - XI[0]).between(0, 50)),
        110,
    ),
    (
        lambda m: np.maximum(XI[0] - m.x, 0),
        r"np\.maximum .* pyomo_dro\.maximum\(a, b\)",
        lambda m: limited(m, dro.expectation(dro.maximum(XI[0] - m.x, 0)) <= 1),
        107,
    ),
    (
        lambda m: np.abs(XI[0] - 100),
        r"Python's abs\(a\)",
        lambda m: limited(m, abs(XI[0] - 100) <= m.x),
        10,
    ),
    (
        lambda m: np.array([1.0, 2.0]) * XI[0] <= m.x,
        "one entry of an array at a time",
        lambda m: limited(m, dro.maximum([k * XI[0] for k in np.array([1.0, 2.0])]) <= m.x),
        220,
    ),
    (
        lambda m: pyo.value(SET),
        r"value_at_risk\(0\.95\)",
        lambda m: SET.value_at_risk(0.95),
        4 + 19**0.5,
    ),
    (lambda m: pyo.value(m.q[0]), r"evaluate\(data\)", evaluated, 3),
    (lambda m: m.q[0].value, r"evaluate\(row\)", evaluated, 3),
    (
        lost_sales,  # only the second day loses any, 230 - 90 - x
        r"maximum\(0, d\[0\] - x\[0\], d\[0\] \+ d\[1\] - x\[0\] - x\[1\]\)",
        lambda m: limited(m, expectation(maximum(0, XI[0] - m.x, XI.sum() - m.x - 90)) <= 10),
        110,
    ),
    (lambda m: XI[1] * m.q[0], r"the other's mean\(\)", at_the_mean_price, DAYS[:, 1].mean()),
    (
        lambda m: m.y * XI[1],
        "make that decision a Var",
        lambda m: limited(m, XI[1] * m.x >= 8),
        0.1,
    ),
    (lambda m: m.y**2, "tangents", with_tangents, (DAYS[:, 0] ** 2).mean() / 100),
    (
        lambda m: XI[0] * XI[1],
        "one more part",
        lambda m: limited(m, PRODUCTS[2] / 100 <= m.x),
        132,
    ),
    (
        lambda m: bounded([0], 1)[0] + bounded([0], 2)[0],
        "one Support",
        lambda m: limited(m, bounded([0, 0], [1, 2]).sum() <= m.x),
        3,
    ),
    (
        lambda m: limited(m, bounded([0])[0] <= m.x),
        "give its support an upper bound",
        lambda m: limited(m, bounded([0], 7)[0] <= m.x),
        7,
    ),
    (
        lambda m: limited(m, -bounded(None, [0])[0] <= m.x),
        "give its support a lower bound",
        lambda m: limited(m, -bounded([-7], 0)[0] <= m.x),
        7,
    ),
    (
        lambda m: m.cost >= 300,
        r"cost\.expr can stand in another block",
        lambda m: limited(m, m.cost.expr >= 300),
        210,
    ),
]


@pytest.mark.parametrize(("slip", "advice", "followed", "right"), ADVICE)
def test_advice_can_be_followed(slip, advice, followed, right):
    with pytest.raises(dro.InputError, match=advice):
        slip(model())
    assert followed(model()) == pytest.approx(right)
