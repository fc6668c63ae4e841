"""A DecisionRule, used as a Var is."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.core.base.componentuid import ComponentUID
from pyomo.gdp import Disjunct, Disjunction
from pyomo.util.model_size import build_model_size_report

import pyomo_dro as dro

NEED = dro.RandomVector.within(dro.Support({"a": 80, "b": 40}, {"a": 120, "b": 60}))
ARCS = [("w", "a"), ("w", "b"), ("v", "b")]


def shipping():
    """Only the depot w has a size to pay for, and v ships at most 10. So it costs 170."""
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(0, 500))
    m.cost = pyo.Objective(expr=m.size)
    m.ship, m.like = dro.DecisionRule(ARCS, sees=NEED, bounds=(0, None)), pyo.Var(ARCS)
    m.meet = dro.DROConstraint(NEED.keys(), rule=lambda m, j: sum(m.ship[:, j]) >= NEED[j])
    sent = sum(m.ship["w", j] for j in "abc" if ("w", j) in m.ship)
    m.cap = dro.DROConstraint(expr=sent <= m.size)
    m.small = dro.DROConstraint(expr=m.ship["v", "b"] <= 10)
    return m


def test_the_sum_over_sparse_arcs():
    assert optimum(shipping()) == pytest.approx(170)
    assert dro.solve(shipping(), progress=False).objective == pytest.approx(170)


def names(members):
    return [member.name.replace("like", "ship") for member in members]


HABITS = [
    len,
    list,
    sorted,
    lambda x: [key in x for key in [*ARCS, ("v", "a"), "w", None, ()]],
    lambda x: list(x.keys()),
    lambda x: list(x.keys(pyo.SortComponents.SORTED_INDICES)),
    lambda x: names(x.values()),
    lambda x: [(key, *names([member])) for key, member in x.items()],
    lambda x: names(x["w", :]),
    lambda x: names(x[..., "b"]),
    lambda x: names(x[:, :]),
    lambda x: names(x["nowhere", :]),
    lambda x: list(x[:, "b"].wildcard_keys()),
    lambda x: list(x.index_set()),
    lambda x: x.dim(),
    lambda x: [member.index() for member in x.values()],
    lambda x: x["w", "a"] is x[ARCS[0]] and x["w", "a"].parent_component() is x,
]


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_rule_answers_as_a_var_does(habit, copy):
    m = copy(shipping())
    assert habit(m.ship) == habit(m.like)


def test_sums_of_all_members():
    m = shipping()
    optimum(m)
    ones, day = dict.fromkeys(ARCS, 1), {"a": 120, "b": 60}
    for total in (
        sum(m.ship.values()),
        pyo.quicksum(m.ship[arc] for arc in m.ship),
        pyo.sum_product(ones, m.ship, index=m.ship.index_set()),
    ):
        assert total.evaluate(day) == pytest.approx(180)


def test_pyomo_still_walks_it_as_a_block(tmp_path):
    m, text = shipping(), io.StringIO()
    for shown in (m, m.ship):
        shown.pprint(ostream=text)
        shown.display(ostream=text)
    assert text.getvalue().count("slope : Size=6") == 4
    assert build_model_size_report(m).activated.constraints == m.nconstraints()
    assert ComponentUID(m.ship.base["w", "a"]).find_component_on(m) is m.ship.base["w", "a"]
    assert m.ship in ComponentUID.generate_cuid_string_map(m)
    assert m.ship in [None, m, m.cap, m.ship]
    for suffix in ("lp", "mps", "nl", "gms"):
        m.write(str(tmp_path / f"model.{suffix}"))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    assert optimum(pyo.TransformationFactory("core.scale_model").create_using(m)) == 170
    m.d = Disjunct([0, 1])
    m.d[0].c, m.d[1].c = pyo.Constraint(expr=m.size >= 175), pyo.Constraint(expr=m.size <= 9)
    m.either = Disjunction(expr=list(m.d.values()))
    assert dro.solve(m, progress=False).objective == pytest.approx(175)
    assert optimum(pyo.TransformationFactory("gdp.bigm").create_using(m)) == pytest.approx(175)
    m.ship.deactivate()
    assert m.nconstraints() < shipping().nconstraints()


def test_an_abstract_rule():
    m = pyo.AbstractModel()
    m.T = pyo.Set()
    m.y = dro.DecisionRule(m.T, sees=NEED)
    m.pprint(ostream=io.StringIO())
    assert (len(m.y), list(m.create_instance({None: {"T": {None: [3, 4]}}}).y)) == (0, [3, 4])


@pytest.mark.parametrize(
    "write",
    [
        lambda m, y: 2 * y + 1,
        lambda m, y: m.x + y,
        lambda m, y: m.x - y / 4,
        lambda m, y: (m.x + 1) * 2 - y,
        lambda m, y: y - m.x,
        lambda m, y: -y + y * m.p,
        lambda m, y: m.p * y,
        lambda m, y: np.float64(3) * y,
        lambda m, y: NEED["a"] - y,
        lambda m, y: y + NEED["b"] + y,
        lambda m, y: abs(y - 300) + y,
        lambda m, y: dro.maximum(y, m.x),
        lambda m, y: pyo.quicksum([y, y, m.x]),
        lambda m, y: y <= 3,
        lambda m, y: m.x <= y,
        lambda m, y: y >= NEED["a"],
        lambda m, y: NEED["a"] >= y,
        lambda m, y: y == 205,
        lambda m, y: m.x == y,
        lambda m, y: y.between(0, 300),
        lambda m, y: y,
    ],
)
def test_a_rule_with_no_index_is_its_member(write):
    m, day = pyo.ConcreteModel(), {"a": 100, "b": 50}
    m.x, m.p = pyo.Var(initialize=7), pyo.Param(initialize=3, mutable=True)
    m.y = dro.DecisionRule(sees=NEED)
    m.c = dro.DROConstraint(expr=m.y == 5 + 2 * NEED["a"])
    m.cost = dro.DROObjective(expr=m.y)
    assert optimum(m) == pytest.approx(245)
    assert (len(m.y), list(m.y), m.y.evaluate(day)) == (1, [None], pytest.approx(205))
    assert write(m, m.y).evaluate(day) == write(m, m.y[()]).evaluate(day)


def test_an_indexed_rule_is_not_one_number():
    m = shipping()
    for slip in (lambda: 2 * m.ship, lambda: m.ship <= 3, lambda: dro.expectation(m.ship)):
        with pytest.raises(dro.InputError, match=r"such as ship\[\('w', 'a'\)\]"):
            slip()


def test_fix_and_unfix():
    m = shipping()
    with pytest.raises(dro.InputError, match="solve first, or pass a value"):
        m.ship.fix()
    for part in (m.ship["v", "b"], m.ship["v", :]):
        part.fix(4)
        assert optimum(m) == dro.solve(m, progress=False).objective == pytest.approx(176)
        assert m.ship.coefficients(("v", "b")) == {"constant": 4, "a": 0, "b": 0}
        assert [member.fixed for member in m.ship.values()] == [False, False, True]
        part.unfix()
        assert optimum(m) == pytest.approx(170)
    m.ship.fix()
    m.small.deactivate()
    assert optimum(m) == pytest.approx(170)
    m.ship.unfix()
    assert optimum(m) == pytest.approx(120)


def public(component):
    return [name for name in dir(component) if not name.startswith("_")]


def test_all_that_a_var_has_is_there_or_refused_by_name():
    m = shipping()
    m.one, m.scalar = dro.DecisionRule(sees=NEED), pyo.Var()
    for ours, theirs in ((m.ship, m.like), (m.one, m.scalar), (m.ship[ARCS[0]], m.like[ARCS[0]])):
        asked = (name for name in public(theirs) if not name.endswith("_type"))  # by Pyomo alone
        for name in (name for name in asked if not hasattr(ours, name)):
            with pytest.raises(dro.InputError, match=f"is a decision rule.*`{name}`; "):
                getattr(ours, name)
        for name in ("value", "bounds", "lb", "ub", "domain"):
            with pytest.raises(dro.InputError, match=f"`{name}`"):
                setattr(ours, name, 3)
    for slip in ("m.one = 3", "m.ship['w', 'a'] = 3", "del m.ship['w', 'a']", "m.one.sees = []"):
        with pytest.raises(dro.InputError, match="does not offer"):
            exec(slip)
    assert optimum(m) == pytest.approx(170)


def test_a_part_that_is_labelled_constant():
    xi, m = dro.RandomVector.within(dro.Support({"constant": 0}, 1)), pyo.ConcreteModel()
    m.q = dro.DecisionRule(sees=xi)
    m.c = dro.DROConstraint(expr=m.q == 5 + 2 * xi["constant"])
    dro.solve(m, progress=False)
    assert m.q.coefficients() == pytest.approx({"constant": 5, "xi['constant']": 2})


def test_a_member_is_evaluated_on_what_it_has_seen():
    m = pyo.ConcreteModel()
    m.q = dro.DecisionRule(sees=[NEED["a"]])
    m.c = dro.DROConstraint(expr=m.q == NEED["a"] + 1)
    dro.solve(m, progress=False)
    for row in ({"a": 90}, {"a": 90, "b": np.nan}, [90, None], pd.Series({"a": 90})):
        assert m.q.evaluate(row) == pytest.approx(91)
    assert m.q.evaluate(pd.DataFrame({"a": [90, 95]})).tolist() == pytest.approx([91, 96])
    for row, words in (({"b": 50}, r"lack \['a'\]"), ({"a": np.nan}, "finite"), ([90], "2 col")):
        with pytest.raises(dro.InputError, match=words):
            m.q.evaluate(row)


@pytest.mark.parametrize(
    ("draws", "support", "bounds", "words"),
    [
        (20, None, (0, None), "at the draws only.*6 coefficients.*20 draws; declare a support"),
        (5, None, None, "fit each draw"),
        (20, None, None, None),
        (200, None, (0, None), None),
        (20, dro.Support(-9, 9), (0, None), None),
    ],
)
def test_a_rule_on_few_draws_warns(draws, support, bounds, words):
    data, m = np.random.default_rng(0).normal(size=(draws, 5)), pyo.ConcreteModel()
    xi = dro.RandomVector.wasserstein(data, 0, support=support)
    with pytest.warns(UserWarning, match=words) if words else warnings.catch_warnings():
        if not words:
            warnings.simplefilter("error")
        m.q = dro.DecisionRule(sees=xi, bounds=bounds)


def test_bounds_may_be_an_earlier_member():
    m = pyo.ConcreteModel()
    m.y = dro.DecisionRule([0, 1], sees=NEED, bounds=lambda m, t: (m.y[0] + 1 if t else 5, None))
    m.cost = dro.DROObjective(expr=m.y[1])
    assert optimum(m) == pytest.approx(6)
