"""`backtest` against sums written by hand."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from backtests import by_hand, lines
from known_models import appointments, production, visits
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats

import pyomo_dro as dro
from pyomo_dro import plot
from pyomo_dro.validation import products

XI = dro.RandomVector({"a": 0, "b": 0}, [1, 1], support=dro.Support(-2, 2))
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), range(500, 700), ["b", "a"])
A, B = DATA["a"].to_numpy(), DATA["b"].to_numpy()


def model(x=1.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=x, bounds=(-50, 50))
    return m


@pytest.fixture
def mixed():
    m, a, b = model(), XI["a"], XI["b"]
    m.one = dro.DROConstraint(expr=2 * dro.probability(a <= m.x) >= 1.9)
    m.both = dro.DROConstraint(expr=dro.probability(a.between(-3, m.x), b <= 2 * m.x) >= 0.5)
    m.rare = dro.DROConstraint(expr=dro.probability(b >= 1.5 * m.x) <= 0.2)
    m.hard = dro.DROConstraint(expr=a + b <= 3 * m.x)
    m.bent = dro.DROConstraint(expr=abs(a) + abs(b) <= 3 * m.x)
    m.tail = dro.DROConstraint(expr=dro.cvar(a * m.x, 0.9) <= 3)
    m.sold = dro.DROConstraint(expr=3 * dro.expectation(dro.minimum(a, m.x)) >= -1)
    m.sum = dro.DROConstraint(expr=dro.probability(a <= m.x) + dro.probability(b <= m.x) >= 1)
    m.cost = dro.DROObjective(expr=5 * m.x + dro.expectation(abs(b - m.x)))
    return m


def test_each_kind_of_promise(mixed):
    report = dro.backtest(mixed, DATA)
    expected = {
        "one": (">=", 0.95, np.mean(A <= 1)),
        "both": (">=", 0.5, np.mean((A >= -3) & (A <= 1) & (B <= 2))),
        "rare": ("<=", 0.2, np.mean(B >= 1.5)),
        "hard": (">=", 1, np.mean(A + B <= 3)),
        "bent": (">=", 1, np.mean(abs(A) + abs(B) <= 3)),
        "tail": ("<=", 3, np.sort(A)[-20:].mean()),
        "sold": (">=", -1, 3 * np.minimum(A, 1).mean()),
        "sum": (">=", 1, np.mean(A <= 1) + np.mean(B <= 1)),
        "cost": ("<=", 6.4, 5 + abs(B - 1).mean()),  # at worst, b is 2 with probability 0.2
    }
    assert set(report) == set(expected)
    for name, numbers in expected.items():
        check = report[name]
        assert (check.sense, check.promised, check.observed) == pytest.approx(numbers), name
        assert check.interval[0] <= check.observed <= check.interval[1]
    exact = stats.binomtest(int(sum(A <= 1)), 200).proportion_ci()
    assert report[mixed.one].interval == pytest.approx(exact)


def test_limits_at_once_worst_rows_and_rows_outside(mixed):
    report = dro.backtest(mixed, DATA)
    broken = [A > 1, (A < -3) | (A > 1), B > 2, B >= 1.5, A + B > 3, abs(A) + abs(B) > 3]
    breaks = pd.Series(np.sum(broken, axis=0), DATA.index)
    assert report.all_at_once == (breaks == 0).mean()
    assert report.worst_rows == list(breaks.nlargest(10).items())
    assert list(report.outside.values()) == [(DATA.abs() > 2).any(axis=1).sum()]


def test_a_report_pickles_converts_and_is_drawn(mixed):
    report = dro.backtest(mixed, DATA)
    assert pickle.loads(pickle.dumps(report)) == report == dro.backtest(mixed, DATA)
    assert report.to_frame().loc["tail", "high"] == report["tail"].interval[1]
    assert [x.get_text() for x in plot.backtest(report).get_yticklabels()] == list(report)
    with pytest.raises(KeyError, match="such as \\['tail'"):
        report["tails"]


def test_the_old_blocks_with_several_sets():
    m, early = model(), dro.AmbiguitySet((-2, 2), mean=0, variance=1)
    late = dro.AmbiguitySet(mean=1, variance=1)
    m.pure = dro.DROIndicatorConstraint(
        x_minus=-1, x_plus=m.x, terms=[(2, early), (-1, late)], rhs=0.1
    )
    m.short = dro.DROShortageConstraint(x_minus=m.x, terms=[(2, early), (1, late)], rhs=9)
    m.over = dro.DROShortageConstraint(x_plus=m.x, terms=[(1, XI["a"] * m.x)], rhs=9)
    report = dro.backtest(m, {late: B, early: A, XI: DATA})
    assert report["pure"].observed == pytest.approx(2 * np.mean(abs(A) <= 1) - np.mean(abs(B) <= 1))
    assert report["short"].observed == pytest.approx(np.mean(2 * (1 - A).clip(0) + (1 - B).clip(0)))
    assert report["over"].observed == pytest.approx((A - 1).clip(0).mean())
    assert report.outside[str(early)] == sum(abs(A) > 2)
    assert report.all_at_once is None
    with pytest.raises(dro.InputError, match=r"3 vectors or sets.*pass a dict"):
        dro.backtest(m, DATA)
    with pytest.raises(dro.InputError, match="data has no key AmbiguitySet"):
        dro.backtest(m, {early: A, XI: DATA})


def test_a_broken_promise_stands_out_from_bad_luck():
    m, t, levels = model(89), dro.AmbiguitySet(mean=50, variance=1), [0.8, 0.92, 0.99999]
    m.c = dro.DROConstraint(range(3), rule=lambda m, k: dro.probability(t <= m.x) >= levels[k])
    report = dro.backtest(m, range(100))
    assert [line.split() for line in str(report).splitlines()[2:5]] == [
        ["c[2]", ">=", "0.9999", "0.9", "0.8237", "to", "0.951", "BROKEN"],
        ["c[1]", ">=", "0.92", "0.9", "0.8237", "to", "0.951", "doubtful"],
        ["c[0]", ">=", "0.8", "0.9", "0.8237", "to", "0.951", "held"],
    ]
    assert not report


def test_an_objective_that_is_a_probability():
    m, t = model(2), dro.AmbiguitySet((-9, 9), mean=0, variance=1)
    m.gain = dro.DROObjective(expr=3 * m.x + 2 * dro.probability(t <= m.x), sense=pyo.maximize)
    m.gain.worst.value = 1.6
    check, exact = dro.backtest(m, [1, 2, 3, 0]).objective, stats.binomtest(3, 4).proportion_ci()
    assert (check.sense, check.promised, check.observed) == pytest.approx((">=", 7.6, 7.5))
    assert check.interval == pytest.approx(6 + 2 * np.array(exact))


def test_a_solvers_tolerance_breaks_nothing():
    m, t = model(10 - 1e-9), dro.AmbiguitySet((0, 10), mean=5, variance=4)
    m.y = pyo.Var([0, 1], initialize={0: -1e-14, 1: 5})
    m.c = dro.DROConstraint(expr=t <= m.x)
    m.roundoff = dro.DROConstraint(expr=m.y[0] * t >= 0)
    m.mean = dro.DROConstraint(expr=dro.expectation(t) <= m.x)
    assert dro.backtest(m, [10] * 9)
    assert dro.backtest(m, [10] * 8 + [10.001])["c"].verdict == "broken"


def test_a_worst_case_objective_and_hard_limits():
    m = production()
    dro.solve(m, progress=False)
    season = 1000 * (1 + 0.5 * np.sin(np.pi * np.arange(24) / 12))
    corners = season * np.random.default_rng(0).choice([0.8, 1.2], (50, 24))
    report = dro.backtest(m, corners)
    costs = sum(
        (1 + i / 2) * season[t] / 1000 * m.p[i, t].evaluate(corners) for i, t in np.ndindex(3, 24)
    )
    assert report.all_at_once == 1 and report and not report.outside
    assert report.objective.promised == pytest.approx(m.cost())
    assert report.objective.interval == pytest.approx((costs.max(), np.inf))


def test_nested_maxima_in_slices_of_rows(monkeypatch):
    m, days = appointments(visits(4, 20), 0), visits(4, 300)
    dro.solve(m, progress=False)
    wait = total = 0
    for k in range(4):
        total = total + (wait := np.maximum(0, wait + days[:, k] - m.slot[k].value))
    monkeypatch.setattr(products, "_CHUNK", 100)
    assert dro.backtest(m, days)["cost"].observed == pytest.approx(np.mean(total + 2 * wait))


@pytest.mark.parametrize("way", ["solve", "gdp.bigm"])
def test_only_what_is_on_counts(way):
    m, t = model(None), dro.AmbiguitySet((0, 9), mean=1, variance=1)
    m.cost, m.side = pyo.Objective(expr=m.x), Disjunct([0, 1])
    for k, level in enumerate([0.8, 0.9]):
        m.side[k].c = dro.DROConstraint(expr=dro.probability(t <= m.x) >= level)
    m.either = Disjunction(expr=list(m.side.values()))
    m.idle, m.lifted = (dro.DROConstraint(expr=dro.probability(t <= m.x) >= 0.95) for _ in "ab")
    m.idle.deactivate()
    m.lifted.guarantee.deactivate()
    if way == "solve":
        dro.solve(m, progress=False)
    else:
        pyo.TransformationFactory(way).apply_to(m)
        pyo.SolverFactory("highs").solve(m)
    report = dro.backtest(m, [1, 2, 8, 1])
    assert {name: x.observed for name, x in report.items()} == {"side[0].c": 0.75, "cost": m.cost()}
    assert report.switched_off == ["lifted"]


def test_no_solution_and_no_model():
    m = model(None)
    m.c = dro.DROConstraint(expr=XI["a"] <= m.x - 60)
    with pytest.raises(dro.NoSolutionError, match="solve the model first"):
        dro.backtest(m, DATA)
    m.x.value = 0
    assert dro.solve(m, progress=False).status == "infeasible"
    with pytest.raises(dro.NoSolutionError):
        dro.backtest(m, DATA)
    with pytest.raises(dro.InputError, match="must be a ConcreteModel"):
        dro.backtest(DATA, m)
    with pytest.raises(dro.InputError, match="no active DRO block"):
        dro.backtest(model(), DATA)


def test_many_blocks_in_little_memory():
    (m, weights, capacity), data = lines(600), np.random.default_rng(1).normal(size=(10_000, 50))
    tracemalloc.start()
    report = dro.backtest(m, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 600 * 10_000 / 2
    shares = by_hand(weights, capacity, data)[0]
    assert [report[x].observed for x in m.line.values()] == pytest.approx(shares, abs=1.5e-4)
