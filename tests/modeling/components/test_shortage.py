"""The shortage block on sets."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum, to_set
from pyomo.gdp import Disjunct, Disjunction
from reference import random_spec, real_shortage
from scipy import stats

import pyomo_dro as dro

DEMAND = dro.AmbiguitySet(mean=100, variance=64)
SCARF = 100 + 8 * math.sqrt(4)  # the mean, plus a deviation times the root of underage * overage


def newsvendor(demand=DEMAND, price=5):
    m = pyo.ConcreteModel()
    m.stock, m.short = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.stock + price * m.short)
    m.c = dro.DROShortageConstraint(x_plus=m.stock, terms=[(1, demand)], rhs=m.short)
    return m


def least_stock(rhs, demand=DEMAND):
    m = pyo.ConcreteModel()
    m.stock, m.most = pyo.Var(bounds=(-1000, None)), pyo.Param(initialize=2, mutable=True)
    m.cost = pyo.Objective(expr=m.stock)
    rhs = m.most if rhs == "param" else rhs
    m.c = dro.DROShortageConstraint(x_plus=m.stock, terms=[(1, demand)], rhs=rhs)
    return m


def test_the_newsvendor_of_scarf(solver):
    m = newsvendor()
    assert SCARF - 1e-6 <= optimum(m, solver) <= SCARF + 16 * 1.2e-3
    checked = m.c.certify()
    assert checked.holds
    assert checked.terms[0].shortage == DEMAND.expected_shortage(m.stock.value)
    assert "the constraint holds" in str(checked)
    assert (m.c.route.name, m.c.route.integers) == ("chords", 0)
    m.short.value -= 0.01
    assert not m.c.certify()


def test_a_discrete_law_gives_the_whole_number():
    m = newsvendor(dro.AmbiguitySet.from_law(stats.poisson(20)), price=20)
    optimum(m)
    assert m.stock.value == pytest.approx(stats.poisson(20).ppf(0.95))


@pytest.mark.parametrize("rhs", [1e-6, 2, 50, 1000])
def test_a_constant_rhs_is_one_exact_row(rhs):
    m = least_stock(rhs)
    assert optimum(m) == pytest.approx(100 + 16 / rhs - rhs, rel=1e-9)
    assert m.c.route.rows == 1
    assert m.c.certify().holds


def test_a_param_needs_no_rebuild():
    m = least_stock("param")
    for most in (2, 1, 30):
        m.most = most
        true = 100 + 16 / most - most
        assert most * 0.996 <= DEMAND.expected_shortage(optimum(m)) <= most
        assert dro.solve(m, progress=False).objective == pytest.approx(true)


@pytest.mark.parametrize(
    ("rhs", "demand"), [(0, DEMAND), (0.4, dro.AmbiguitySet.wasserstein([1, 2], 0.5))]
)
def test_a_rhs_out_of_reach_warns(rhs, demand):
    with pytest.warns(UserWarning, match="no end reaches"):
        m = least_stock(rhs, demand)
    assert optimum(m) is None
    assert dro.solve(m, progress=False).status == "infeasible"


def test_no_shortage_at_all_is_the_end_of_the_support():
    assert optimum(least_stock(0, dro.AmbiguitySet((0, 130), 100, 400))) == pytest.approx(130)


@pytest.mark.parametrize("seed", range(16))
def test_no_real_distribution_breaks_what_the_block_accepts(seed):
    rng, side = np.random.default_rng(seed), (-1) ** seed
    terms = [
        (rng.uniform(0.2, 3), random_spec(rng, extras=seed % 4 == 0)) for _ in range(1 + seed % 3)
    ]
    m = pyo.ConcreteModel()
    m.x, m.short = pyo.Var(bounds=(-9, 20)), pyo.Var(bounds=(-1, 400))
    m.least = pyo.Objective(expr=m.short)
    home = m
    if method := [None, "gdp.bigm", None, "gdp.hull"][seed // 2 % 4]:
        m.on, m.off = Disjunct(), Disjunct()
        m.off.c = pyo.Constraint(expr=m.short >= 399)
        m.either, home = Disjunction(expr=[m.on, m.off]), m.on
    home.c = dro.DROShortageConstraint(
        **{"x_plus" if side > 0 else "x_minus": 2 * m.x - 1},
        terms=[(weight, to_set(spec)) for weight, spec in terms],
        rhs=m.short / 2,
    )
    if method:
        pyo.TransformationFactory(method).apply_to(m)
    for end in rng.uniform(-1, 9, 3):
        m.x.fix((end + 1) / 2)
        real = sum(weight * real_shortage(spec, side, end) for weight, spec in terms)
        assert real - 1e-6 <= optimum(m) / 2 <= real * 1.004 + 0.01
        assert home.c.certify().holds


@pytest.mark.parametrize(
    "demand",
    [
        DEMAND,
        dro.AmbiguitySet((0, None), 100, 6400, unimodal=True),
        dro.AmbiguitySet((0, 200), (90, 110), envelope=0.02),
        dro.AmbiguitySet.from_law(stats.gamma(9, scale=11)),
        dro.AmbiguitySet.from_samples(range(50, 150), (0, 200)),
        dro.AmbiguitySet.wasserstein(range(50, 150), 2),
    ],
    ids=range(6),
)
def test_solve_encloses_the_conditional_value_at_risk(demand):
    m, true = newsvendor(demand), demand.conditional_value_at_risk(0.8)
    result = dro.solve(m, gap=2e-4, progress=False)
    assert result.status == "gap_reached"
    assert result.bound <= true * (1 + 1e-7)
    assert true * (1 - 1e-4) <= result.objective
    assert m.c.certify().holds


@pytest.mark.parametrize(("unit", "origin"), [(1e-8, 0), (1e8, 0), (1, 1e9)])
def test_solve_in_odd_units(unit, origin):
    m = newsvendor(dro.AmbiguitySet(mean=origin + 100 * unit, variance=64 * unit**2))
    m.cost.expr -= origin
    assert dro.solve(m, progress=False).objective / unit == pytest.approx(SCARF, rel=1e-3)


def test_both_kinds_of_block_in_one_model_and_its_copies():
    m = pyo.ConcreteModel()
    m.stock, m.short = pyo.Var(range(3)), pyo.Var(range(3))
    m.cost = pyo.Objective(expr=sum(m.stock.values()) + 5 * sum(m.short.values()))
    m.fill = dro.DROShortageConstraint(range(3), x_plus=m.stock, terms=[(1, DEMAND)], rhs=m.short)
    m.service = dro.DROIndicatorConstraint(x_plus=m.stock[0], terms=[(1, DEMAND)], rhs=0.9)
    true = 2 * SCARF + 124 + 5 * (math.hypot(8, 24) - 24) / 2
    for copy in (m.clone(), pickle.loads(pickle.dumps(m)), m):
        copy.fill.rebuild()
        assert true <= optimum(copy) <= true + 0.1
        result = dro.solve(copy, gap=1e-6, progress=False)
        assert result.status == "gap_reached"
        assert result.bound - 1e-7 <= true <= result.objective + 1e-7
        assert copy.fill.certify().holds
    assert "3 of 3 members" in str(m.fill.route)


@pytest.mark.parametrize("rhs", [2, "param", "variable"])
def test_the_guarantee_is_a_switch(rhs):
    m = newsvendor() if rhs == "variable" else least_stock(rhs)
    m.stock.setlb(-1000)
    if rhs == "variable":
        m.short.setlb(0)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(m)
    if rhs != "param":
        assert m.dual[m.c.guarantee] == pytest.approx(1, rel=1e-4)
    m.c.guarantee.deactivate()
    assert optimum(m) == dro.solve(m, progress=False).objective == -1000


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x_minus": 3}, "both given; make a block for each"),
        ({"x_plus": None}, "pass an end"),
        ({"rhs": None}, "greatest value"),
        ({"terms": [(1, DEMAND), (-1, DEMAND)]}, r"terms\[1\]=-1.* is negative.*x_minus"),
        ({"terms": [(1, dro.AmbiguitySet(mean=3))]}, r"terms\[0\] is infinite.*a variance"),
        ({"terms": [(1, dro.AmbiguitySet.wasserstein([1, 2, 3, 1e30], 0))]}, "drop the far draws"),
        ({"formulation": "tight"}, "frontier"),
        ({"delta": 0.1}, "delta"),
    ],
)
def test_refusals(arguments, words):
    m = newsvendor()
    with pytest.raises(dro.InputError, match=f"DROShortageConstraint 'bad'.*{words}"):
        m.bad = dro.DROShortageConstraint(
            **{"x_plus": m.stock, "terms": [(1, DEMAND)], "rhs": 1, **arguments}
        )
    assert m.component("bad") is None
