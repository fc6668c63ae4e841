"""One call makes a model robust, and another gives it back."""

import io
import pickle

import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.common.collections import ComponentMap
from pyomo.gdp import Disjunct, Disjunction
from two_stage_models import one_shop, store_data, stores

import pyomo_dro as dro

DISTANCE, DAYS = store_data()
BALL = dro.RandomVector.wasserstein(DAYS, 2)
NEEDS = dro.RandomVector({"a": 100, "b": 50}, [64, 25], support=None)
BOX = dro.RandomVector.within(dro.Support({"a": 80, "b": 40}, {"a": 120, "b": 70}))


def shop():
    m = pyo.ConcreteModel()
    m.need = pyo.Param(["a", "b"], mutable=True, initialize={"a": 100, "b": 50})
    m.price, m.idle = pyo.Param(mutable=True, initialize=1), pyo.Param(mutable=True, initialize=1)
    m.fee = pyo.Param(initialize=2)
    m.stock = pyo.Var(["a", "b"], bounds=(0, 500))
    m.enough = pyo.Constraint(["a", "b"], rule={k: m.stock[k] >= m.need[k] for k in "ab"})
    m.cost = pyo.Objective(expr=m.price * sum(m.stock.values()))
    return m


def printed(m):
    for variable in m.component_data_objects(pyo.Var):
        variable.stale = True  # any solve, of any model, makes it so
    m.pprint(stream := io.StringIO())
    return stream.getvalue()


def solved(m):
    return dro.solve(m, gap=1e-6, progress=False).objective


@pytest.mark.parametrize(
    ("vector", "arguments", "best"),
    [
        (BOX, {}, 190),
        (NEEDS, {"level": 0.9}, 124 + 65),
        (NEEDS, {"level": {"enough[a]": 0.9, "enough[b]": 0.8}}, 124 + 60),
        (BOX, {"level": {"enough[a]": 0.5}}, 190),
    ],
)
def test_rows_hold_always_or_with_their_level(vector, arguments, best):
    m = shop()
    assert dro.uncertain(m, {m.need: vector}, **arguments) is m.uncertain
    assert optimum(m) == pytest.approx(best, rel=1e-4)
    assert list(m.uncertain.certify()) == ["enough[a]", "enough[b]"] and m.uncertain.certify()


def test_rows_hold_at_once():
    days = [{"a": 100 + 10 * k, "b": 90 - 10 * k} for k in range(4)]
    for joint, best in ((False, 120 + 80), (True, 210)):
        m = shop()
        dro.uncertain(m, {m.need: dro.RandomVector.wasserstein(days, 0)}, level=0.75, joint=joint)
        assert optimum(m) == pytest.approx(best)
    assert m.uncertain.source(m.uncertain.joint.guarantee) == list(m.enough.values())


@pytest.mark.parametrize(
    "given",
    [
        lambda m: {"need": BOX},
        lambda m: [(m.need, {k: BOX[k] for k in "ba"})],
        lambda m: ComponentMap([(m.need["a"], BOX["a"]), (m.need["b"], BOX["b"])]),
        lambda m: {m.need: lambda m, k: BOX[k]},
        lambda m: {"need[a]": dro.AmbiguitySet((80, 120)), "need[b]": dro.AmbiguitySet((0, 70))},
        lambda m: [(m.need, {"a": BOX["a"], "b": 70})],
        lambda m: zip(m.need.values(), BOX, strict=True),
    ],
)
def test_each_way_to_say_what_is_random(given):
    m = shop()
    dro.uncertain(m, given(m))
    assert optimum(m) == pytest.approx(190)


def test_it_finds_params_in_bounds_expressions_ranges_blocks_and_disjuncts():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Param(mutable=True, initialize=1000), pyo.Var(initialize=0)
    m.b.fix()
    m.x, m.y = pyo.Var(bounds=(m.a, None), within=pyo.NonNegativeReals), pyo.Var(bounds=(0, 900))
    m.z = pyo.Var(bounds=(0, 900))
    m.twice = pyo.Expression(expr=2 * m.b)
    m.plant = pyo.Block([1])
    m.plant[1].band = pyo.Constraint(expr=(m.a, m.y - m.twice, 800))
    m.first, m.second = Disjunct(), Disjunct()
    m.first.cover = pyo.Constraint(expr=m.z >= m.a)
    m.second.cover = pyo.Constraint(expr=m.z >= abs(m.b - 100) + 50)
    m.choice = Disjunction(expr=[m.first, m.second])
    m.cost = pyo.Objective(expr=m.x + m.y + m.z + m.a - m.b)
    before = printed(m)
    dro.uncertain(m, [(m.a, BOX["a"]), (m.b, BOX["b"])])
    best = 120 + 260 + 110 + 80
    assert optimum(pyo.TransformationFactory("gdp.bigm").create_using(m)) == pytest.approx(best)
    assert str(m.uncertain).splitlines() == [
        "a              random",
        "b              random",
        "plant[1].band  always held, in uncertain.'plant[1].band'",
        "first.cover    always held, in first.uncertain.'first.cover'",
        "second.cover   always held, in second.uncertain.'second.cover'",
        "x              its bounds always held, in uncertain.x_bounds",
        "cost           measured at its worst, in uncertain.objective",
        "All else is as it was.",
    ]
    copy = m.clone()
    assert solved(copy) == pytest.approx(best)
    assert set(copy.uncertain.certify()) == {"plant[1].band", "second.cover", "x", "cost"}
    m.uncertain.restore()
    assert printed(m) == before


def test_rules_keep_their_bounds_and_may_see_the_params():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], mutable=True, initialize=100)
    m.order = pyo.Var([0, 1], bounds=(0, 140))
    m.left = pyo.Var(within=pyo.NonNegativeReals)
    m.balance = pyo.Constraint(expr=m.left == sum(m.order.values()) - sum(m.demand.values()))
    m.cost = pyo.Objective(expr=m.left + 0.1 * m.order[0])
    demand = dro.RandomVector.within(dro.Support([80, 90], [120, 130]))
    rules = [(m.order, lambda m, t: [m.demand[0]][:t]), (m.left, m.demand)]
    dro.uncertain(m, {m.demand: demand}, rules=rules)
    assert optimum(m) == pytest.approx(51)
    assert m.uncertain.order.coefficients(1) == pytest.approx({"constant": 20, 0: 1})
    assert m.uncertain.source(m.uncertain.order.base[0]) is m.order


def test_a_rule_beside_a_second_stage():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], mutable=True)
    m.order, m.rush = pyo.Var(bounds=(0, 200)), pyo.Var(bounds=(0, None))
    m.meet = pyo.Constraint(expr=m.order + m.rush >= m.demand[0] + m.demand[1])
    m.cost = pyo.Objective(expr=m.order + 1.5 * m.rush)
    xi = dro.RandomVector.wasserstein([[10, 0], [10, 4], [30, 0], [30, 4]], 0)
    dro.uncertain(m, {m.demand: xi}, later=m.rush, rules={"order": [xi[0]]})
    assert (optimum(m), solved(m), m.uncertain.objective()) == pytest.approx([23] * 3)
    assert m.uncertain.later.evaluate(m.order + m.rush, [20, 5]) == pytest.approx(25)


def test_another_measure_of_the_objective_and_a_quadratic_first_stage():
    m, by_hand = stores(DISTANCE), stores(DISTANCE)
    dro.uncertain(m, {m.demand: BALL}, [m.ship, m.lost], objective=lambda x: dro.cvar(x, 0.75))
    by_hand.cost.deactivate()
    by_hand.later = dro.Recourse(["ship", "lost"], by_hand.cost.expr, {"demand": BALL})
    by_hand.total = dro.DROObjective(expr=dro.cvar(by_hand.later.cost, 0.75))
    assert optimum(m) == pytest.approx(optimum(by_hand))
    m.uncertain.restore()
    m.cost.expr += 0.01 * m.stock[0] ** 2
    dro.uncertain(m, {m.demand: BALL}, [m.ship, m.lost])
    best, stock = solved(m), sum(x.value for x in m.stock.values())
    own = 4 * stock + 0.01 * m.stock[0].value ** 2 + 2 * 12
    assert 453.97 < best == pytest.approx(own + m.uncertain.later.cost.evaluate(DAYS).mean())


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_it_edits_no_row_and_survives_a_copy(copy):
    first = stores(DISTANCE)
    before, rows = printed(first), [row.expr for row in first.meet.values()]
    dro.uncertain(first, {"demand": BALL}, ["ship", "lost"], objective=lambda x: dro.expectation(x))
    assert all(row.expr is own for row, own in zip(first.meet.values(), rows, strict=True))
    m = copy(first)
    assert (optimum(m), solved(m)) == pytest.approx([453.971556] * 2)
    later = m.uncertain.later
    assert m.uncertain.source(later.draw.meet[5, 2]) is m.meet[2]
    assert m.uncertain.source(later.far.ship[0, 1, 3]) is m.ship[1, 3]
    assert m.uncertain.source(m.uncertain.objective.level[0]) is m.cost
    assert 'meet (4)   second stage, as "copies", in uncertain.later' in str(m.uncertain)
    for model in (m, first):
        model.uncertain.restore()
    assert (optimum(m), printed(first)) == (pytest.approx(320), before)


def test_a_row_that_comes_after_it_is_not_passed_over():
    m = shop()
    dro.uncertain(m, {m.need: BOX})
    m.more = pyo.Constraint(expr=m.stock["a"] <= 3 * m.need["b"])
    for use in (optimum, solved):
        with pytest.raises(dro.InputError, match=r"more is active, and holds need\[b\].*restore"):
            use(m)
    m.more.set_value(m.stock["a"] >= 130)
    assert optimum(m) == pytest.approx(200)


def row(expression):
    return lambda m: m.add_component("c", pyo.Constraint(expr=expression(m)))


@pytest.mark.parametrize(
    ("prepare", "arguments", "words"),
    [
        (None, {"random": {"fee": BOX["a"]}}, "fee is not mutable.*mutable=True"),
        (None, {"random": {"idle": BOX["a"]}}, "idle occurs in no active row"),
        (None, {"random": {"nede": BOX}}, "names no component"),
        (None, {"random": {"stock": BOX}}, r"stock\[a\] is a Var that is not fixed"),
        (None, {"random": {"need": BALL}}, "labels of what need is do not match"),
        (None, {"random": {"need": BOX["a"]}}, "need has 2 members"),
        (None, {"random": {"need": NEEDS}}, r"enough\[a\].*support"),
        (None, {"level": 95}, "write 95 % as 0.95"),
        (None, {"level": {"cost": 0.9}}, "level has cost, which holds nothing random"),
        (None, {"level": 0.6, "later": ["stock"]}, "level=0.6 applies to no row.*out of later"),
        (None, {"joint": True}, "no row has a level"),
        (None, {"level": {"enough[a]": 0.9, "enough[b]": 0.8}, "joint": True}, "one level"),
        (None, {"objective": dro.expectation}, "no active Objective holds anything random"),
        (None, {"later": ["need"]}, "is no Var"),
        (None, {"later": ["stock"], "rules": {"stock": BOX}}, "keep one"),
        (
            row(lambda m: m.need["a"] * m.need["b"] <= m.stock["a"]),
            {},
            "c: .*product of two random Params",
        ),
        (
            row(lambda m: m.need["a"] * m.need["b"] <= m.stock["a"]),
            {"later": ["stock"]},
            "c has a product of two random Params.*radius 0",
        ),
        (
            row(lambda m: m.need["a"] * m.stock["a"] <= 1e5),
            {"later": ["stock"]},
            r"in c, a random Param multiplies stock\[a\]",
        ),
        (
            row(lambda m: m.stock["a"] == m.need["a"]),
            {},
            r"c: this equality holds need\[a\].*later",
        ),
        (
            lambda m: setattr(m.stock["a"], "domain", pyo.Integers),
            {"later": ["stock"]},
            r"stock\[a\] is an integer",
        ),
        (
            lambda m: m.add_component(
                "c", dro.DROConstraint(expr=BOX["a"] <= m.need["b"] + m.stock["a"])
            ),
            {},
            r"c: it holds need\[b\]",
        ),
    ],
)
def test_bad_input_leaves_the_model_untouched(prepare, arguments, words):
    m = shop()
    if prepare:
        prepare(m)
    before = printed(m)
    with pytest.raises(dro.InputError, match=words):
        dro.uncertain(m, **{"random": {"need": BOX}, **arguments})
    assert printed(m) == before


@pytest.mark.parametrize(
    "key",
    [
        lambda m: m.needs,
        lambda m: "needs",
        lambda m: "site[*].need",
        lambda m: m.site[:].need,
        lambda m: pyo.Reference(m.site[:].need),
    ],
)
@pytest.mark.parametrize("is_mutable", [True, False])
def test_a_reference_is_as_mutable_as_its_members(key, is_mutable):
    m = pyo.ConcreteModel()
    m.site = pyo.Block(["a", "b"])
    for site in m.site.values():
        site.need, site.stock = pyo.Param(mutable=is_mutable, initialize=1), pyo.Var()
        site.enough = pyo.Constraint(expr=site.stock >= site.need)
    m.needs = pyo.Reference(m.site[:].need)
    m.cost = pyo.Objective(expr=m.site["a"].stock + 2 * m.site["b"].stock)
    if is_mutable:
        dro.uncertain(m, [(key(m), BOX)])
        assert optimum(m) == pytest.approx(120 + 2 * 70)
        assert str(m.uncertain).split()[0] in ("needs", "site[:].need")
    else:
        with pytest.raises(dro.InputError, match=r"site\[a\].need is not mutable"):
            dro.uncertain(m, [(key(m), BOX)])


@pytest.mark.parametrize("how", [{"later": "rush"}, {"rules": {"rush": BOX["a"]}}])
def test_a_replaced_variable_has_no_value_until_it_is_restored(how):
    m = one_shop()
    m.stock.setub(1)
    assert (optimum(m), m.rush.value) == (5, 2)
    with pytest.raises(ZeroDivisionError):
        dro.uncertain(m, {"demand": BOX["a"]}, objective=lambda _: 1 / 0, **how)
    assert m.rush.value == 2
    dro.uncertain(m, {"demand": BOX["a"]}, **how)
    assert (m.stock.value, m.rush.value) == (1, None)
    assert (optimum(m), m.rush.value, m.cost(exception=False)) == (pytest.approx(239), None, None)
    fixed = m.clone()
    fixed.rush.fix(7)
    for model in (m, fixed):
        model.uncertain.restore()
    assert (m.rush.value, fixed.rush.value) == (2, 7)
