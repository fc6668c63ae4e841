"""Constraints and objectives as they are spoken, against closed forms and the older blocks."""

import copy
import pickle
import subprocess
import sys

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats
from scipy.optimize import linprog

import pyomo_dro as dro
from pyomo_dro import cvar, expectation, maximum, minimum, plot, probability

DEMAND = dro.AmbiguitySet(mean=100, variance=64)
XI = dro.RandomVector({"a": 1, "b": 2}, [[4, 1], [1, 9]])
SCENARIOS = dro.AmbiguitySet.wasserstein([1, 2, 3, 4], 0)


def least(limit, bounds=(-1000, 1000), sense=pyo.minimize, **arguments):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=bounds), pyo.Param(initialize=2, mutable=True)
    m.goal = pyo.Objective(expr=m.x, sense=sense)
    m.c = dro.DROConstraint(expr=limit(m), **arguments)
    return m


def scarf(x):
    return (np.hypot(8, x - 100) - (x - 100)) / 2


LIMITS = [
    (lambda m: probability(m.x >= DEMAND) >= 0.9, 124),
    (lambda m: 0.9 <= probability(m.x >= DEMAND), 124),  # noqa: SIM300
    (lambda m: probability(m.x < DEMAND) <= 0.1, 124),
    (lambda m: 100 * (1 - probability(2 * m.x - 2 * DEMAND >= 4)) <= 10, 126),
    (lambda m: probability(np.float64(3) - DEMAND >= -m.x) >= 0.9, 121),
    (lambda m: probability(DEMAND.between(200 - m.x, m.x)) >= 0.75, 116),
    (lambda m: probability(abs(DEMAND - 100) <= m.x) >= 0.75, 16),
    (lambda m: probability(DEMAND <= m.x, DEMAND >= 200 - m.x) >= 0.75, 116),  # noqa: SIM300
    (lambda m: probability(maximum(DEMAND, 130) <= m.x) >= 0.9, 130),
    (lambda m: probability(m.p * DEMAND <= m.x) >= 0.9, 248),
    (lambda m: probability(m.x >= DEMAND) >= 0.45 * m.p, 124),
    (lambda m: probability(XI.sum() <= m.x) >= 0.9, 3 + 3 * 15**0.5),
    (lambda m: probability(m.x >= SCENARIOS) >= 0.5, 2),
    (lambda m: probability(m.x >= SCENARIOS) >= 1, 4),
    (lambda m: probability(m.x >= 7) >= 0.5, 7),
    (lambda m: expectation(maximum(DEMAND - m.x, 0)) <= 2, 106),
    (lambda m: expectation(maximum(0, m.p * (DEMAND - m.x))) <= 4, 106),
    (lambda m: expectation(m.p * maximum(DEMAND - m.x, 0)) <= 4, 106),
    (lambda m: m.p * expectation(maximum(DEMAND - m.x, 0)) <= 4, 106),
    (lambda m: expectation(minimum(DEMAND, m.x)) >= 98, 106),
    (lambda m: expectation(abs(DEMAND - 106)) <= m.x, 10),
    (lambda m: expectation(DEMAND) + expectation(XI.sum()) <= m.x, 103),
    (lambda m: expectation(maximum(DEMAND, 106) + maximum(SCENARIOS, 3)) <= m.x, 108 + 3.25),
    (lambda m: expectation(-dro.AmbiguitySet(mean=(4, 6), variance=1)) <= m.x, -4),
    (lambda m: expectation(dro.AmbiguitySet((0, 10), envelope=0.2)) <= m.x, 7.5),
    (lambda m: expectation(dro.AmbiguitySet.from_law(stats.gamma(3))) <= m.x, 3),
    (lambda m: expectation(abs(dro.AmbiguitySet.wasserstein([-1, 3], 0.5))) <= m.x, 2.5),
    (lambda m: cvar(DEMAND, 0.8) <= m.x, 116),
    (lambda m: -cvar(-DEMAND, 0.8) >= -m.x, -84),
    (lambda m: cvar(maximum(DEMAND - 100, 0), 0.8) <= m.x, 16),
    (lambda m: cvar(SCENARIOS, 0.5) / 2 + 1 <= m.x, 2.75),
    (lambda m: cvar(-dro.AmbiguitySet.from_law(stats.uniform(0, 10)), 0.8) <= m.x, -1),
    (lambda m: m.x >= SCENARIOS, 4),
    (lambda m: 2 * m.x >= 5, 2.5),
    (lambda m: (3, m.x, None), 3),
]


@pytest.mark.parametrize(("limit", "true"), LIMITS)
def test_a_limit_has_its_closed_form(limit, true):
    m = least(limit)
    assert true - 1e-6 <= optimum(m) <= true + 5e-4 * max(abs(true), 10)
    assert m.c.certify().holds
    assert not m.c.route.caveats
    result = dro.solve(m, gap=1e-4, progress=False)
    assert result.bound - 1e-6 <= true <= result.objective + 1e-6
    assert result.status == "gap_reached"
    m.x.value = true - 0.01
    assert not m.c.certify().holds
    assert "is violated" in str(m.c.certify())


@pytest.mark.parametrize("formulation", ["frontier", "tight", "paper"])
def test_the_papers_sum_has_the_rows_of_the_papers_block(formulation):
    terms = [(0.3, dro.AmbiguitySet((0, 10), 4, 1)), (-0.7, dro.AmbiguitySet((0, 10), 8, 0.3))]
    m, options = pyo.ConcreteModel(), {"formulation": formulation, "delta": 0.25}
    m.lo, m.hi = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.goal = pyo.Objective(expr=m.lo - m.hi)
    total = sum(a * probability(t.between(m.lo, m.hi)) for a, t in terms)
    m.new = dro.DROConstraint(expr=total >= 0, **options)
    found = optimum(m)
    assert plot.window(m.new).has_data()
    assert plot.region(m.new).collections[0].get_paths()
    m.new.deactivate()
    m.old = dro.DROIndicatorConstraint(x_minus=m.lo, x_plus=m.hi, terms=terms, rhs=0, **options)
    assert optimum(m) == pytest.approx(found)
    assert m.new.route == m.old.route
    assert m.new.certify().margin == pytest.approx(m.old.certify().margin)


def test_a_strict_condition_keeps_an_end_off_an_atom():
    assert 2 < optimum(least(lambda m: probability(m.x > SCENARIOS) >= 0.5, (0, 9))) < 2.01


def test_a_probability_is_traded_in_an_objective():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(100, 200))
    gain = 200 * probability(m.x >= DEMAND) - m.x - expectation(maximum(DEMAND - m.x, 0))
    m.gain = dro.DROObjective(expr=gain, sense=pyo.maximize)
    x = np.linspace(100, 200, 100_001)
    true = max(200 * (x - 100) ** 2 / (64 + (x - 100) ** 2) - x - scarf(x))
    assert true - 0.1 <= optimum(m) <= true
    assert m.gain() == pyo.value(m.gain) == pytest.approx(optimum(m))
    result = dro.solve(m, progress=False)
    assert result.objective <= true <= result.bound
    assert m.gain.certify().holds


def test_a_whole_cost_spends_a_balls_radius_once():
    draws = np.random.default_rng(0).normal(size=(30, 24))
    xi, m = dro.RandomVector.wasserstein(draws, 0.5), pyo.ConcreteModel()
    m.cost = dro.DROObjective(expr=expectation(sum(maximum(part, 0) for part in xi)))
    assert optimum(m) == pytest.approx(draws.clip(0).sum(axis=1).mean() + 0.5)


@pytest.mark.parametrize(
    "vector", [XI, dro.RandomVector.wasserstein([[0, 1], [3, 2], [1, 5]], 0.1)]
)
def test_params_that_scale_are_followed_while_they_keep_their_sign(vector):
    def model(price):
        m, (first, second) = pyo.ConcreteModel(), vector
        m.x, m.price = pyo.Var(bounds=(0, 9)), pyo.Param(initialize=price, mutable=True)
        late = m.price * maximum(m.price * maximum(first - m.x, 0) + second - 3, 0)
        m.cost = dro.DROObjective(
            expr=m.x + m.price * expectation(late) + cvar(late, 0.5) / m.price
        )
        return m

    m = model(1)
    m.price = 3
    assert optimum(m) == pytest.approx(optimum(model(3)), rel=1e-4)
    assert m.cost.certify().holds
    assert dro.solve(m, progress=False).objective == pytest.approx(optimum(m), rel=1e-3)
    m.price = -1
    for call in (optimum, dro.solve):
        with pytest.raises(dro.InputError, match=r"rebuild|sign"):
            call(m)


def test_rows_that_are_only_safe_say_so_and_prove_no_false_gap():
    m = least(lambda m: expectation(maximum(XI["a"], XI["b"], 3)) <= m.x)
    assert "not known, since the parts" in " ".join(str(m.c.route).split())
    with pytest.warns(UserWarning, match="no closer gap can be proven"):
        result = dro.solve(m, progress=False)
    assert (result.status, result.bound) == ("stopped", pytest.approx(3))


def service(m, k):
    return pyo.Constraint.Skip if k == 2 else probability(m.x[k] >= DEMAND) >= m.level[k]


def holding(m):
    return expectation(sum(maximum(x - DEMAND, 0) for x in m.x.values())) + sum(m.x.values())


def test_abstract_models_copies_and_files(tmp_path):
    abstract = pyo.AbstractModel()
    abstract.K = pyo.Set()
    abstract.level, abstract.x = pyo.Param(abstract.K), pyo.Var(abstract.K, bounds=(100, 200))
    abstract.c, abstract.cost = (
        dro.DROConstraint(abstract.K, rule=service),
        dro.DROObjective(rule=holding),
    )
    data = {None: {"K": {None: [0, 1, 2]}, "level": {0: 0.9, 1: 0.8, 2: 0.99}}}
    m = pickle.loads(pickle.dumps(abstract)).create_instance(data)
    grid = np.linspace(50, 200, 1501)  # the worst law on it, by the primal LP
    left = sum((x - grid).clip(0) for x in (124, 116, 100))
    worst = -linprog(-left, [(grid - 100) ** 2], [64], [grid**0, grid], [1, 100]).fun
    true = pytest.approx(340 + worst, rel=1e-5)
    assert list(m.c) == [0, 1]
    for same in (m.clone(), pickle.loads(pickle.dumps(m)), m):
        same.c.rebuild()
        same.cost.rebuild()
        assert (optimum(same), same.cost()) == (true, true)
        assert same.c.certify().holds
        assert pickle.loads(pickle.dumps(same.cost.certify())).holds
    m.write(str(tmp_path / "model.lp"))
    highs = highspy.Highs()
    highs.readModel(str(tmp_path / "model.lp"))
    highs.run()
    assert highs.getObjectiveValue() == true


def test_the_decorator_and_a_long_recursion_can_be_copied():
    xi, m = dro.RandomVector.wasserstein(np.ones((2, 600)), 0), pyo.ConcreteModel()
    m.x, wait = pyo.Var(bounds=(0, 1)), 0
    for part in xi:
        wait = maximum(wait + part - m.x, 0)

    @m.DROConstraint([1])
    def late(m, k):
        return expectation(wait) <= 60

    m.goal = pyo.Objective(expr=m.x)
    for same in (pickle.loads(pickle.dumps(m)), m.clone()):
        assert optimum(same) == pytest.approx(0.9)
        assert len(str(same.late[1].certify())) < 500


BOX = dro.Support(-5, 9, rows=([[1, 1]], [10]))
VECTORS = [
    XI,
    dro.RandomVector.wasserstein([[0, 1], [3, 2], [1, 5]], 0.1),
    dro.RandomVector.wasserstein([[0, 1], [3, 2], [1, 5]], 0.1, support=dro.Support(-5, 9)),
]
IN_DISJUNCTS = [
    *((xi, lambda a, b: cvar(maximum(a, b) + abs(a), 0.5)) for xi in VECTORS),
    *((xi, lambda a, b: expectation(maximum(a, b))) for xi in VECTORS),
    (dro.RandomVector.within(BOX), lambda a, b: a + b),
    (dro.RandomVector.within(dro.Support([0, 0], 3, budget=1)), lambda a, b: abs(a - 1) + abs(b)),
]


@pytest.mark.parametrize(("xi", "measure"), IN_DISJUNCTS)
@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull", "solve"])
@pytest.mark.parametrize("price", [-50, 90])
def test_a_disjunct(xi, measure, method, price):
    def model(is_optional):
        m, (first, second) = pyo.ConcreteModel(), xi
        m.w, m.x, home = pyo.Var(bounds=(0.5, 2)), pyo.Var(bounds=(-99, 99)), m
        m.goal = pyo.Objective(expr=m.x - m.w)
        if is_optional:
            m.on, m.off = Disjunct(), Disjunct()
            m.off.c, m.either = pyo.Constraint(expr=m.x >= price), Disjunction(expr=[m.on, m.off])
            home = m.on
        home.c = dro.DROConstraint(expr=measure(m.w * first, second - m.w) <= m.x)
        return m

    m, true = model(True), min(optimum(model(False)), price - 2)
    if method != "solve":
        pyo.TransformationFactory(method).apply_to(m)
    found = dro.solve(m, progress=False).objective if method == "solve" else optimum(m)
    assert found == pytest.approx(true, abs=5e-3)


def test_the_guarantee_has_the_price_of_the_limit():
    for sense in (1, -1):
        m = least(
            lambda m, s=sense: (
                cvar(DEMAND - 4 * m.x, 0.8) <= 3 if s > 0 else -cvar(DEMAND - 4 * m.x, 0.8) >= -3
            )
        )
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        optimum(m)
        assert m.dual[m.c.guarantee] == pytest.approx(-sense / 4)
        m.c.guarantee.deactivate()
        assert optimum(m) == dro.solve(m, progress=False).objective == -1000


def test_all_prints_as_it_was_written():
    m = least(lambda m: m.x >= 0)
    a, b = XI
    for written, text in [
        (probability(a <= m.x) >= 0.9, "probability(xi['a'] <= x) >= 0.9"),
        ((a + b).between(0, m.x), "(xi['a'] + xi['b']).between(0, x)"),
        (
            2 * cvar(a, 0.9) - expectation(abs(b)) + m.x,
            "2*cvar(xi['a'], 0.9) - expectation(abs(xi['b'])) + x",
        ),
        (m.p * minimum(a - m.x, 0) - 3, "p*minimum(xi['a'] - x, 0) - 3"),
    ]:
        assert str(written) == str(copy.deepcopy(written)) == text


def test_a_param_that_turns_one_shortage_round_is_refused_by_solve():
    m = least(lambda m: m.p * expectation(maximum(DEMAND - m.x, 0)) <= 4)
    m.p = -2
    with pytest.raises(dro.InputError, match="changed its sign"):
        dro.solve(m)


def test_a_level_of_1_asks_for_the_draws_and_not_for_their_support():
    (part,) = dro.RandomVector.wasserstein([[1], [2]], 0, support=dro.Support(0, 9))
    for limit in (
        lambda m: probability(part <= m.x),
        lambda m: probability(part <= m.x, 2 * part <= 9),
    ):
        assert optimum(least(lambda m, limit=limit: limit(m) >= 1)) == pytest.approx(2)


def test_units_are_not_mixed_in_a_condition():
    m = pyo.ConcreteModel()
    m.battery, m.line = pyo.Var(units=pyo.units.kW), pyo.Var(units=pyo.units.MW)
    for condition in (DEMAND - m.battery <= m.line, DEMAND.between(m.battery, m.line)):
        with pytest.raises(dro.InputError, match=r"is in .W, and"):
            m.c = dro.DROConstraint(expr=probability(condition) >= 0.9)


def test_means_and_matrices():
    m = least(lambda m: m.x >= 0)
    m.x.value = 5
    assert pyo.value((m.x * XI["b"] + m.p * XI["a"] - m.x).mean()) == 7
    assert (SCENARIOS + 0).mean() == 2.5
    table = pd.DataFrame({"b": [1, 0], "a": [2, 3]}, ["up", "down"])
    for found in (XI @ table.T, 1 * (XI @ table.T)):
        assert [(label, found[label].mean()) for label in ("up", "down")] == [
            ("up", 4),
            ("down", 3),
        ]
    assert [one.mean() for one in 2 * (np.array([[1, 1], [0, 1], [1, 0]]) @ XI)] == [6, 4, 2]


def test_sets_still_compare_and_hash_as_values():
    same = dro.AmbiguitySet(mean=100, variance=64)
    assert (same == DEMAND, same != DEMAND, same == 100, same == SCENARIOS) == (
        True,
        False,
        False,
        False,
    )
    assert {DEMAND: 1}[same] == 1
    assert (DEMAND - DEMAND).mean() == 0


def constrain(m, expr):
    m.bad = dro.DROConstraint(expr=expr)


def aim(m, expr, sense=pyo.minimize):
    m.bad = dro.DROObjective(expr=expr, sense=sense)


A, B = XI
SLIPS = [
    (lambda m: 0 <= A <= m.x, "between"),
    (lambda m: 0.5 <= probability(m.x >= A) <= 0.9, "neither true nor false"),
    (lambda m: max(A - m.x, 0), r"dro\.maximum"),
    (lambda m: min(DEMAND, m.x), r"dro\.minimum"),
    (lambda m: max(expectation(A), 0), "<= or >="),
    (lambda m: probability(m.x >= A and m.x >= B), r"probability\(first, second\)"),
    (lambda m: (m.x >= A) & (m.x >= B), r"probability\(first, second\)"),
    (lambda m: (m.x >= A) >= 0.9, "did you mean"),
    (lambda m: m.add_component("own", pyo.Constraint(expr=m.x >= A)), "DROConstraint"),
    (lambda m: m.add_component("own", pyo.Constraint(expr=m.x == A)), "DROConstraint"),
    (
        lambda m: m.add_component(
            "own", pyo.Constraint([1], rule=lambda m, k: cvar(A, 0.9) <= m.x)
        ),
        "DROConstraint",
    ),
    (lambda m: m.add_component("own", pyo.Objective(expr=m.x + expectation(A))), "DROObjective"),
    (lambda m: m.add_component("own", pyo.Objective(expr=A * m.x)), "DROObjective"),
    (lambda m: m.add_component("own", pyo.Expression(expr=abs(A))), "DROObjective"),
    (lambda m: constrain(m, probability(m.x >= DEMAND) >= 95), "write 95 % as 0.95"),
    (lambda m: constrain(m, probability(m.x < DEMAND) <= 5), "write 5 % as 0.05"),
    (lambda m: constrain(m, probability(m.x >= A, m.x >= B) >= 95), "write 95 % as 0.95"),
    (lambda m: cvar(A, 95), "write 95 % as 0.95"),
    (lambda m: constrain(m, expectation(maximum(A, m.x)) >= 3), "not convex.*kept low"),
    (lambda m: constrain(m, expectation(minimum(A, m.x)) <= 3), "not convex.*kept high"),
    (lambda m: constrain(m, expectation(maximum(minimum(A, 1), m.x)) <= 3), "not convex"),
    (lambda m: constrain(m, abs(SCENARIOS) >= m.x), "not convex"),
    (lambda m: constrain(m, cvar(A, 0.9) >= m.x), r"-cvar\(-profit"),
    (lambda m: aim(m, cvar(m.x * A, 0.9), pyo.maximize), r"-cvar\(-profit"),
    (lambda m: constrain(m, probability(m.x * A >= 1) <= 0.1), "turn it round"),
    (lambda m: constrain(m, probability(m.x * DEMAND <= 1) >= 0.9), "either sign"),
    (lambda m: constrain(m, probability(m.x == A) >= 0.9), "needs no probability"),
    (lambda m: constrain(m, probability(A <= DEMAND) >= 0.9), "one RandomVector"),
    (lambda m: constrain(m, probability(abs(A) + abs(B) <= m.x) >= 0.9), "sum of maxima"),
    (lambda m: constrain(m, m.p * probability(m.x >= A) >= 0.9), "can change"),
    (lambda m: constrain(m, m.x >= A), "support.*probability"),
    (lambda m: constrain(m, m.x >= DEMAND), "support.*probability"),
    (lambda m: aim(m, m.x * A), "support.*expectation"),
    (lambda m: constrain(m, expectation(A)), "limit it with"),
    (lambda m: constrain(m, DEMAND == 5), "no comparison"),
    (lambda m: constrain(m, (0, A, 1)), "between"),
    (lambda m: constrain(m, None), "expr is None"),
    (lambda m: constrain(m, expectation(A) <= m.x**2), "not linear"),
    (lambda m: constrain(m, expectation(dro.AmbiguitySet((0, None))) <= m.x), "infinite"),
    (lambda m: aim(m, m.x >= A), "not one number"),
    (lambda m: aim(m, m.x, "max"), "pyo.minimize or"),
    (lambda m: expectation(A) == 3, "use <= or >="),
    (lambda m: m.x * expectation(A), "not linear"),
    (lambda m: maximum(A, 0) * B, "not linear"),
    (lambda m: maximum(A), r"maximum\(it, 0\)"),
    (lambda m: maximum(XI, 0), "whole RandomVector"),
    (lambda m: expectation(m.x >= A), "use probability"),
    (lambda m: probability(A), "no condition"),
    (lambda m: DEMAND + SCENARIOS, "one vector"),
    (lambda m: XI <= 3, "compare its parts"),
    (lambda m: constrain(m, probability(m.x * A <= 3) >= 1), "lower it, or declare a support"),
    (lambda m: constrain(m, probability(m.x * A <= 3, m.x * B <= 3) >= 1), "lower it"),
    (lambda m: A.between(2, 1), "swap"),
]


@pytest.mark.parametrize(("slip", "mend"), SLIPS)
def test_no_slip_passes_in_silence(slip, mend):
    m = least(lambda m: m.x >= 0)
    with pytest.raises(dro.InputError, match=mend):
        slip(m)
    assert m.component("bad") is None


@pytest.mark.parametrize("first", [0, 1])
def test_the_decorator_works_in_a_process_that_has_named_no_block(first):
    imports = ["import pyomo.environ as pyo", "import pyomo_dro as dro"]
    lines = [
        imports[first],
        imports[1 - first],
        "m, u = pyo.ConcreteModel(), dro.AmbiguitySet(mean=5, variance=1)",
        "m.x = pyo.Var(initialize=8.1)",
        "@m.DROConstraint()",
        "def c(m): return dro.probability(u <= m.x) >= 0.9",
        "print(m.c.certify().holds)",
    ]
    assert subprocess.check_output([sys.executable, "-c", "\n".join(lines)], text=True) == "True\n"


@pytest.mark.parametrize("price", [1e-11, 1e-5, 1, 1e7])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_maximum_with_a_weight_of_any_size(price, is_nested):
    """Each unit of y costs 1, and saves 3 until it meets the middle of the range."""
    m, size = pyo.ConcreteModel(), 1 / price
    need = dro.RandomVector.within(dro.Support([8 * size], [12 * size]))[0]
    m.y = pyo.Var(bounds=(9 * size, 11 * size))
    miss = dro.maximum(abs(m.y - need), size) if is_nested else abs(m.y - need)
    m.cost = dro.DROObjective(expr=price * m.y + 3 * price * miss)
    result = dro.solve(m, progress=False)
    assert [result.objective, result.bound, m.y.value * price] == pytest.approx([16, 16, 10])


BALL = dro.RandomVector.wasserstein([[90], [100], [110]], 5, support=dro.Support(0, 200))[0]
SCALED = {
    "a mean": lambda m: m.p * expectation(BALL) <= m.x,
    "a tail": lambda m: m.p * cvar(BALL, 0.5) <= m.x,
    "a maximum in a mean": lambda m: expectation(m.p * maximum(BALL, 99)) <= m.x,
    "a maximum in another": lambda m: expectation(maximum(m.p * abs(BALL - 99), 3)) <= m.x,
    "a bare maximum": lambda m: m.p * maximum(BALL, 99) <= m.x,
    "a maximum in a probability": lambda m: probability(m.p * abs(BALL - 99) <= m.x) >= 0.6,
}


@pytest.mark.parametrize("name", SCALED)
def test_nothing_answers_once_a_weight_has_changed_its_sign(name):
    m = least(SCALED[name])
    m.x.value = 900
    assert m.c.certify().holds
    m.p = -1
    for ask in (m.c.certify, m.c.rebuild, lambda: dro.solve(m), lambda: dro.backtest(m, [[99]])):
        with pytest.raises(dro.InputError, match=r"p scales a maximum or a measure.*its sign"):
            ask()
    m.p = 0
    assert m.c.certify().holds


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("solve", [optimum, lambda m: dro.solve(m, progress=False)])
def test_an_objective_has_its_value_at_the_present_point(solve, sense):
    def scarf(x, price=5):
        return sense * (x + price * (np.hypot(8, x - 100) - (x - 100)) / 2)

    m = pyo.ConcreteModel()
    m.x, m.price = pyo.Var(bounds=(80, 200)), pyo.Param(initialize=5, mutable=True)
    cost = m.x + m.price * expectation(maximum(DEMAND - m.x, 0))
    m.cost = dro.DROObjective(expr=sense * cost, sense=sense)
    assert pyo.value(m.cost, exception=False) is None
    with pytest.raises(dro.NoSolutionError):
        m.cost()
    m.x.value = 90
    assert m.cost() == pytest.approx(scarf(90))
    solve(m)
    assert m.cost() == pytest.approx(sense * 116, rel=1e-3)
    m.x.value, m.price = 150, 7
    assert m.cost() == pytest.approx(scarf(150, 7))
    assert dro.backtest(m, [100, 160]).objective.promised == pytest.approx(scarf(150, 7))
    m.least = pyo.Objective(expr=m.x)
    for switch in (m.cost, m.cost.objective):
        switch.deactivate()
        solve(m)
        assert m.cost() == pyo.value(m.cost) == pytest.approx(scarf(80, 7))
        assert m.cost.certify().rhs == pytest.approx(scarf(80, 7) - sense * 80)
        m.cost.activate()
