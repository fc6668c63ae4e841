"""Blocks, used as Pyomo's Constraint and Objective are."""

import logging
import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum, require
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dro as dro
from pyomo_dro import expectation, maximum, probability

TODAY, TOMORROW = (dro.AmbiguitySet(mean=mean, variance=64) for mean in (100, 150))
BOX = dro.RandomVector.within(dro.Support([0], [9]))


def solved(m):
    """The optimum, on which a plain solver and `solve` agree."""
    found = optimum(m)
    assert dro.solve(m, progress=False).objective == pytest.approx(found, rel=2e-3, abs=1e-6)
    return pytest.approx(found, rel=2e-3, abs=1e-6)


def stock(**arguments):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 500))
    m.least = pyo.Objective(expr=m.x)
    m.c = dro.DROConstraint(expr=probability(m.x >= TODAY) >= 0.9, **arguments)
    return m


def cost(m, demand):
    return m.x + 5 * expectation(maximum(demand - m.x, 0))


def newsvendor():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 500))
    m.cost = dro.DROObjective(expr=cost(m, TODAY))
    return m


STATEMENTS = [
    (lambda m: probability(m.x >= TOMORROW) >= 0.9, 174),
    (lambda m: m.x >= 3, 3),
    (lambda m: probability(m.x >= TODAY, m.x >= 2 * BOX[0]) >= 0.8, 116),
    (lambda m: pyo.Constraint.Feasible, 0),
    (lambda m: expectation(maximum(TODAY - m.x, 0)) <= 2, 106),
    (lambda m: m.x >= BOX[0], 9),
]


@pytest.mark.parametrize("way", ["m.c.set_value(new)", "m.c.expr = new", "m.c = new"])
@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_statement_is_replaced(way, copy):
    m = stock()
    m.c.mine = pyo.Constraint(expr=m.x <= 400)
    for write, least in STATEMENTS:
        m = copy(m)
        exec(way, {"m": m, "new": write(m)})
        assert least == solved(m)
        assert not least or (m.c.certify().holds and str(m.c.expr) == str(write(m)))
    assert m.c.mine.active


def test_a_replacement_that_fails_changes_nothing():
    m, n = stock(), newsvendor()
    rows = list(m.c.component_map().values())
    for bad in (m.x >= TODAY, probability(m.x >= TODAY) >= 95, None, "x", n.x >= BOX[0]):
        with pytest.raises(dro.InputError, match="DROConstraint 'c'"):
            m.c.expr = bad
    for name, bad in {"expr": n.x * TODAY, "sense": pyo.maximize, "formulation": "best"}.items():
        with pytest.raises(dro.InputError, match="DROObjective 'cost'"):
            setattr(n.cost, name, bad)
    assert list(map(id, m.c.component_map().values())) == list(map(id, rows))
    assert (solved(m), solved(n)) == (124, 116)
    assert m.c.certify().holds and n.cost.certify().holds and n.cost.is_minimizing()


def test_options_are_kept_and_can_be_set():
    m = stock(delta=5)
    m.c.expr = m.x >= 3
    m.c.expr = probability(m.x >= TOMORROW) >= 0.9
    assert 174.5 < optimum(m) <= 180
    m.c.delta = None
    assert optimum(m) == pytest.approx(174)
    m.c.formulation = "tight"
    assert (m.c.formulation, m.c.route.name) == ("tight", "fitted dual")
    m.c.guarantee.deactivate()
    m.c.formulation = "frontier"
    assert optimum(m) == 0


def test_an_objective_is_replaced_extended_and_turned():
    m = newsvendor()
    m.cost.expr = cost(m, TOMORROW)
    assert solved(m) == 166
    m.cost.expr += 10
    m.cost += 5
    m.cost -= 1
    assert solved(m) == 180 and m.cost() == pytest.approx(180, rel=2e-3)
    m.cost.expr = m.x
    assert solved(m) == 0
    m.cost.set_value(expectation(BOX[0]) + m.x)
    m.cost.sense = pyo.maximize
    assert solved(m) == 500 and not m.cost.is_minimizing()
    m.cost.set_sense(pyo.minimize)
    assert solved(m) == 9


def test_members_are_replaced_added_and_skipped():
    m = stock()
    m.c.deactivate()
    m.d = dro.DROConstraint(
        [1, 2], rule=lambda m, k: m.x >= BOX[0] if k == 1 else pyo.Constraint.Skip
    )
    m.d[1] = m.x >= 2 * BOX[0]
    assert solved(m) == 18
    assert m.d.add(2, m.x >= 3 * BOX[0]) is m.d[2]
    assert solved(m) == 27
    m.d[2] = pyo.Constraint.Skip
    assert (list(m.d), 18) == ([1], solved(m))
    m.open = dro.DROConstraint(pyo.Any)
    m.open["a"] = m.x >= 4 * BOX[0]
    assert solved(m) == 36


def test_slack_is_still_the_variable_that_guarantee_holds_at_0():
    m, need = pyo.ConcreteModel(), dro.RandomVector.within(dro.Support([0, 0], [2, 3]))
    m.x = pyo.Var(bounds=(9, 20))
    m.c, m.cost = dro.DROConstraint(expr=need[0] + need[1] <= m.x), pyo.Objective(expr=m.x)
    m.c.slack.fix(0)
    pyo.SolverFactory("highs").solve(m)
    assert (m.c.slack.value, pyo.value(m.c.slack), m.c.certify().margin) == (0, 0, 4)


def each_block():
    m = stock()
    m.row, m.rows = pyo.Constraint(expr=m.x >= 0), pyo.Constraint([1], rule=lambda m, k: m.x >= 0)
    m.goals = pyo.Objective([1], rule=lambda m, k: m.x)
    m.cs = dro.DROConstraint([1], expr=m.x >= BOX[0])
    m.o, m.os = dro.DROObjective(expr=cost(m, TODAY)), dro.DROObjective([1], expr=cost(m, TODAY))
    m.window = dro.DROIndicatorConstraint([1], x_plus=m.x, terms=[(1, TODAY)], rhs=0.9)
    m.short = dro.DROShortageConstraint(x_plus=m.x, terms=[(1, TODAY)], rhs=2)
    return m


PAIRS = {
    "m.c": "m.row",
    "m.cs": "m.rows",
    "m.cs[1]": "m.rows[1]",
    "m.window": "m.rows",
    "m.window[1]": "m.rows[1]",
    "m.short": "m.row",
    "m.o": "m.least",
    "m.os": "m.goals",
    "m.os[1]": "m.goals[1]",
}
OFFERED = {"expr", "get_value", "slack", "add", "Feasible", "sense", "set_sense", "is_minimizing"}


@pytest.mark.parametrize("text", PAIRS)
def test_all_that_pyomo_has_is_there_or_refused_by_name(text):
    m = each_block()
    ours, theirs = eval(text), eval(PAIRS[text])
    m.plain = pyo.Block([1]) if ours.is_indexed() else pyo.Block()
    for name in (name for name in set(dir(theirs)) - set(dir(m.plain)) if name[0] != "_"):
        if hasattr(ours, name):
            assert name in OFFERED
        else:
            with pytest.raises(dro.InputError, match=f"does not offer `{name}`; "):
                getattr(ours, name)


@pytest.mark.parametrize("text", PAIRS)
def test_no_declared_attribute_is_set_in_silence(text):
    m = each_block()
    ours = eval(text)
    names = ["expr", "rule", "sense", "formulation", "delta", "x_minus", "x_plus", "terms", "rhs"]
    for name in [*names, "body", "lower", "ub"]:
        with pytest.raises(dro.InputError, match=name):
            setattr(ours, name, "nonsense")
    with pytest.raises(dro.InputError, match="rhs"):
        ours.rhs = m.x
    ours.note = "the user's own"


def test_the_older_blocks_refuse_a_new_statement_and_a_constraint_has_no_value():
    m = each_block()
    for slip in ("m.short.set_value(m.x >= 1)", "m.window[1] = m.x >= 1", "m.short = 3"):
        with pytest.raises(dro.InputError, match="declare it anew"):
            exec(slip)
    with pytest.raises(dro.InputError, match="certify"):
        pyo.value(m.c)


@pytest.mark.parametrize("bounds", [(-1, 1), (0, 1), (None, None)])
def test_a_fixed_variable_scales_a_measure(bounds):
    m = stock()
    m.v = pyo.Var(bounds=bounds)
    m.v.fix(1)
    m.c.expr = m.v * expectation(maximum(TODAY - 100, 0) + m.v * abs(BOX[0])) <= m.x
    assert solved(m) == 4 + 9
    m.v.fix(0.5)
    assert solved(m) == 2 + 9 / 4
    m.v.unfix()
    for ask in (optimum, dro.solve, lambda m: m.c.certify()):
        with pytest.raises(dro.InputError, match=r"no longer fixed.*fix its variables again"):
            ask(m)
    m.v.fix(1)
    assert solved(m) == 13


def test_the_advice_after_a_change_of_sign_can_be_followed():
    m = stock()
    m.price = pyo.Param(initialize=1, mutable=True)
    m.c.expr = m.price * expectation(BOX[0] + 1) <= m.x - 20
    m.price = -1
    with pytest.raises(dro.InputError, match=r"c\.set_value\(c\.expr\)"):
        optimum(m)
    m.c.set_value(m.c.expr)
    assert solved(m) == 19


@pytest.mark.parametrize("method", ["dae.finite_difference", "dae.collocation"])
def test_a_continuous_set_is_discretized(method, caplog):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.s, m.top = pyo.Var(m.t), pyo.Var()
    m.ds = DerivativeVar(m.s)
    m.early = dro.DROConstraint(m.t, rule=lambda m, t: probability(TODAY + t <= m.s[t]) >= 0.9)
    m.y = dro.DecisionRule(m.t, sees=lambda m, t: BOX, bounds=lambda m, t: (t * (1 - t), None))
    m.c = dro.DROConstraint(m.t, rule=lambda m, t: m.y[t] <= m.top)
    with caplog.at_level(logging.WARNING):
        pyo.TransformationFactory(method).apply_to(m, nfe=4)
    assert not caplog.records
    assert len(m.early) == len(m.c) == len(m.y) == len(m.y.limits) == len(m.t) > 4
    m.least = pyo.Objective(expr=sum(m.s.values()) + m.top)
    assert optimum(m) == pytest.approx(sum(124 + t for t in m.t) + 0.25)


@pytest.mark.parametrize(
    "imports",
    [
        "import pyomo_dro, pyomo.environ as pyo",
        "import pyomo.environ as pyo, pyomo_dro",
        "from pyomo_dro import AmbiguitySet; import pyomo.core as pyo",
    ],
)
def test_decorators_are_known_in_any_order_of_imports(imports):
    lines = [
        imports,
        "m = pyo.ConcreteModel(); m.x = pyo.Var()",
        "@m.DROConstraint([1, 2])",
        "def c(m, k): return m.x >= k",
        "print(len(m.c), m.c[1].route.name, hasattr(m, 'DecisionRule'))",
    ]
    printed = subprocess.check_output([sys.executable, "-c", "\n".join(lines)], text=True)
    assert printed == "2 ordinary True\n"


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_file_with_cones_has_the_same_optimum(suffix, tmp_path):
    require("cplex_direct")
    import cplex

    m, xi = pyo.ConcreteModel(), dro.RandomVector([1, 1], [0.01, 0.02])
    m.x = pyo.Var([0, 1], bounds=(0, 10))
    m.c = dro.DROConstraint(expr=probability(xi @ m.x >= 4) >= 0.9, formulation="conic")
    m.least = pyo.Objective(expr=m.x[0] + m.x[1])
    m.write(path := str(tmp_path / f"model.{suffix}"))
    read = cplex.Cplex(path)
    read.solve()
    true = 4 / (1 - 3 * (0.02 / 3) ** 0.5)
    assert read.solution.get_objective_value() == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("kind", ["polars", "pyarrow", "records", "numpy"])
@pytest.mark.parametrize("rows", [1, 2])
def test_other_columns_of_any_table_are_ignored(kind, rows):
    records = [{"day": "mon", "b": 9.0, "a": 1.0}, {"day": "tue", "b": 12.0, "a": 2.0}][:rows]
    types = [("day", "U3"), ("b", float), ("a", float)]
    table = {
        "polars": lambda: pytest.importorskip("polars").DataFrame(records),
        "pyarrow": lambda: pytest.importorskip("pyarrow").Table.from_pylist(records),
        "records": lambda: records,
        "numpy": lambda: np.array([tuple(row.values()) for row in records], types),
    }[kind]()
    xi, m = dro.RandomVector({"a": 1, "b": 10}, [1, 1]), pyo.ConcreteModel()
    m.c = dro.DROConstraint(expr=probability(xi["b"] - xi["a"] <= 9) >= 0.1)
    assert np.ravel((xi["b"] - xi["a"]).evaluate(table)).tolist() == [8, 10][:rows]
    assert dro.backtest(m, table)["c"].observed == 1 / rows
