"""One guarantee for many limits."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from known_models import packing
from pyomo.gdp import Disjunct, Disjunction
from scipy import optimize, stats

import pyomo_dro as dro
from pyomo_dro.solving.solvers import Verdict
from pyomo_dro.solving.solvers.program import Solution
from pyomo_dro.solving.solvers.session import Session


def stocks(needs, level=0.9, most=None, costs=None, **arguments):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(needs)), bounds=(None, most))
    m.goal = pyo.Objective(expr=sum((costs or [1] * len(needs))[k] * x for k, x in m.x.items()))
    scales = arguments.pop("scales", None)
    chance = dro.probability((need <= m.x[k] for k, need in enumerate(needs)), scales=scales)
    m.c = dro.DROConstraint(expr=chance >= level, **arguments)
    return m


@pytest.mark.parametrize("is_normal", [False, True])
def test_separate_sets_get_the_best_split(is_normal):
    deviations = np.geomspace(1, 30, 24)
    sets = [
        dro.AmbiguitySet.from_law(stats.norm(0, x))
        if is_normal
        else dro.AmbiguitySet(mean=0, variance=x**2)
        for x in deviations
    ]
    reach = stats.norm.isf if is_normal else lambda risk: np.sqrt(1 / risk - 1)

    def cost(logs):
        return deviations @ reach(0.05 * np.exp(logs) / np.exp(logs).sum())

    best, m = optimize.minimize(cost, np.log(deviations)).fun, stocks(sets, 0.95)
    assert best - 1e-4 <= optimum(m) <= 1.002 * best
    checked = m.c.certify()
    assert (checked.holds, m.c.route.integers, m.c.route.caveats) == (True, 0, ())
    assert sum(checked.terms[0].shares.values()) == pytest.approx(0.05, rel=0.01)
    assert next(iter(checked.terms[0].shares)).endswith("<= x[23]")
    assert optimum(pickle.loads(pickle.dumps(m)).clone()) == pytest.approx(optimum(m))


def test_one_set_under_two_upper_limits_is_safe_for_two_numbers():
    m = stocks([dro.AmbiguitySet(mean=0, variance=1)] * 2, 0.8)
    assert optimum(m) == pytest.approx(6, rel=2e-3)
    assert (dro.solve(m, progress=False).bound or 0) <= 4  # as it would be for one number


def test_two_limits_on_one_outcome_are_as_tight_as_between():
    xi, found = dro.RandomVector([1, 2], [[4, 1], [1, 9]]), []
    for say in (
        lambda m: [(xi @ m.w).between(-m.x, m.x)],
        lambda m: [xi @ m.w - m.x <= 0, -2 * (xi @ m.w) <= 2 * m.x, m.x >= 1],
    ):
        m = pyo.ConcreteModel()
        m.w, m.x = pyo.Var([0, 1], bounds=(1, 2)), pyo.Var()
        m.goal, m.c = (
            pyo.Objective(expr=m.x),
            dro.DROConstraint(expr=dro.probability(say(m)) >= 0.9),
        )
        found.append(optimum(m))
        assert m.c.certify().holds
    assert found[1] == pytest.approx(found[0], rel=1e-5)


def test_solve_moves_risk_to_the_condition_that_is_tight():
    xi, m = dro.RandomVector([0] * 5, [1] * 5), pyo.ConcreteModel()
    m.w = pyo.Var(bounds=(0, 9))
    conditions = (m.w * part <= limit for part, limit in zip(xi, [3, *[300] * 4], strict=True))
    m.goal, m.c = (
        pyo.Objective(expr=-m.w),
        dro.DROConstraint(expr=dro.probability(conditions) >= 0.9),
    )
    assert optimum(m) == pytest.approx(-3 / 7)
    result = dro.solve(m, progress=False)
    assert result.bound <= -1 + 1e-6 < result.objective < -0.99
    assert m.c.certify().holds


@pytest.mark.parametrize("kind", ["sets", "moments", "decisions"])
def test_a_split_that_cannot_be_met_names_the_union_bound(kind):
    sets = [dro.AmbiguitySet(mean=0, variance=1) for _ in range(4)]
    m = stocks(sets if kind == "sets" else list(dro.RandomVector([0] * 4, [1] * 4)), most=4)
    if kind == "decisions":
        m.w, xi = pyo.Var(bounds=(1, 2)), dro.RandomVector([0] * 4, [1] * 4)
        m.c.deactivate()
        m.d = dro.DROConstraint(expr=dro.probability(m.w * xi[k] <= m.x[k] for k in m.x) >= 0.9)
    with pytest.warns(UserWarning, match=r"union bound is the cause.*RandomVector\.wasserstein"):
        result = dro.solve(m, progress=False)
    assert result.status == ("infeasible" if kind == "sets" else "undecided")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_draws_against_enumeration_of_those_that_may_fail(seed):
    rng, radius, risk = np.random.default_rng(seed), [0, 0.02, 0.2][seed % 3], 0.3
    draws, mix = rng.normal(size=(8, 3)), rng.normal(size=(3, 3))
    mass = np.full(8, 1 / 8) if seed % 2 else np.array([3, 2, 2, 2, 2, 2, 2, 3]) / 18
    norm, dual = [(1, np.inf), (2, 2), (np.inf, 1)][seed // 4]

    def best_with(outside):
        x, depth = cp.Variable(3), cp.Variable(nonneg=True)
        inside, sizes = np.setdiff1d(range(8), outside), np.linalg.norm(mix, dual, axis=1)
        rooms = cp.hstack([cp.min((x - mix @ draws[k]) / sizes) for k in inside])
        lack = mass[inside] @ cp.pos(depth - rooms) + mass[outside].sum() * depth
        return cp.Problem(
            cp.Minimize(cp.sum(x)), [rooms >= 0, risk * depth - lack >= radius]
        ).solve("CLARABEL")

    sets = (list(one) for size in range(3) for one in itertools.combinations(range(8), size))
    true = min(best_with(one) for one in sets if mass[one].sum() <= risk)
    m = stocks(list(mix @ dro.RandomVector.wasserstein(draws, radius, norm, mass)), 1 - risk)
    assert optimum(m) == pytest.approx(true, abs=1e-5)
    assert m.c.certify().holds
    assert m.c.route.integers <= 8
    assert dro.solve(m, progress=False).objective == pytest.approx(true, abs=1e-3)
    left = draws @ mix.T > np.array([x.value for x in m.x.values()]) + 1e-6
    assert {k for k, z in m.c.outside.items() if z.value} == set(np.flatnonzero(left.any(axis=1)))


def test_the_units_of_conditions_do_not_distort_the_lp_and_scales_do():
    xi = dro.RandomVector.wasserstein(np.random.default_rng(0).normal(size=(40, 2)), 0.01)
    plain = optimum(stocks(list(xi), formulation="cvar"))
    needs, options = [xi[0], 1000 * xi[1]], {"costs": [1, 1e-3], "formulation": "cvar"}
    assert optimum(stocks(needs, **options)) == pytest.approx(plain)
    assert optimum(stocks(needs, scales=[1, 1000], **options)) == pytest.approx(plain)
    assert optimum(stocks(needs, scales=1, **options)) > plain + 1


def test_a_bisection_of_lps_gives_a_solution_before_any_mip_runs(monkeypatch):
    honest, stopped = Session.run, Solution(Verdict.STOPPED_WITHOUT_SOLUTION)

    def without_mips(self, program, asked):
        return stopped if program.is_integer.any() else honest(self, program, asked)

    monkeypatch.setattr(Session, "run", without_mips)
    m = packing()
    assert dro.solve(m, progress=False).objective <= 0.99 * -28.66
    assert m.c.certify().holds


APART = dro.RandomVector([100, 50], [64, 1])
BOXED = dro.RandomVector.within(dro.Support([0], [7]))[0]
SEPARATE = [dro.AmbiguitySet(mean=100, variance=64), dro.AmbiguitySet(mean=50, variance=1)]
WITH_PARTS = {
    "union": lambda m: dro.probability(APART[k] <= m.s[k] for k in m.s) >= 0.9,
    "two ends": lambda m: (
        dro.probability(APART[0].between(199 - m.s[1], m.s[0]), APART[1] <= m.s[1]) >= 0.8
    ),
    "sum": lambda m: sum(dro.probability(SEPARATE[k] <= m.s[k]) for k in m.s) >= 1.9,
    "hard part": lambda m: dro.probability(SEPARATE[0] <= m.s[0], m.s[1] >= BOXED) >= 0.9,
    "certain part": lambda m: dro.probability(APART[0] * m.w <= m.s[0], m.s[1] >= 3) >= 0.9,
}


def with_parts(name="union", in_disjunct=False, **options):
    m = home = pyo.ConcreteModel()
    m.s, m.w = pyo.Var([0, 1], bounds=(0, 1000)), pyo.Var(bounds=(1, 2))
    m.least = pyo.Objective(expr=sum(m.s.values()))
    if in_disjunct:
        m.on, m.off = Disjunct(), Disjunct()
        m.off.c, m.either = pyo.Constraint(expr=m.s[0] >= 900), Disjunction(expr=[m.on, m.off])
        home = m.on
    home.c = dro.DROConstraint(expr=WITH_PARTS[name](m), **options)
    return m, home.c


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("name", WITH_PARTS)
def test_guarantee_switches_all_parts(name, method):
    def least():
        copy = pyo.TransformationFactory(method).create_using(m) if method else m
        return optimum(copy)

    m, block = with_parts(name, bool(method))
    assert block.component("part") is not None
    assert least() == pytest.approx(optimum(with_parts(name)[0]), rel=1e-4)
    assert least() > 120
    block.guarantee.deactivate()
    in_order = 199 if name == "two ends" else 0
    assert least() == pytest.approx(in_order, abs=1e-6)
    assert dro.solve(m, progress=False).objective == pytest.approx(in_order, abs=1e-6)


def test_a_limit_beside_a_hard_part_keeps_its_price():
    m, block = with_parts("hard part")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert (optimum(m), m.dual[block.guarantee]) == pytest.approx((131, 1), rel=1e-5)


def test_delta_is_used_or_refused():
    with pytest.raises(dro.InputError, match="delta=25"):
        with_parts(delta=25)
    m, flat = with_parts()[0], [dro.AmbiguitySet((0, 10), envelope=0.1) for _ in range(2)]
    m.c.deactivate()
    both = dro.probability(flat[k] <= m.s[k] for k in m.s) >= 0.65
    for delta, least in ((0.5, 16.5), (2, 18)):  # the two ends may give up 3.5 in all
        m.grid = dro.DROConstraint(expr=both, formulation="tight", delta=delta)
        assert optimum(m) == pytest.approx(least)
        m.del_component(m.grid)
    xi = dro.RandomVector.wasserstein([[1, 2], [2, 1]], 0)
    with pytest.raises(dro.InputError, match="delta=25"):
        m.d = dro.DROConstraint(expr=dro.probability(xi[k] <= m.s[k] for k in m.s) >= 0.5, delta=25)


def test_a_pickled_union_bound_is_still_known_as_one():
    m, _ = with_parts()
    m.cap = pyo.Constraint(expr=sum(m.s.values()) <= 179)
    for same in (m, pickle.loads(pickle.dumps(m))):
        with pytest.warns(UserWarning, match="The union bound is the cause"):
            dro.solve(same, progress=False)
        same.c.rebuild()
        assert "solver splits it" in same.c.route.reason
