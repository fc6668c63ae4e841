"""`only_if`, against enumeration of the binaries with the conditions that are off left out."""

import itertools
import pickle
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum
from pyomo.gdp import Disjunct, Disjunction

import pyomo_dro as dro
from pyomo_dro import probability

KINDS = ["draws", "ball", "cvar", "cvar ball", "moments", "normal", "set", "support", "hard"]


class Plants:
    """Each plant that is open earns a prize, and must hold a reserve for its own load."""

    def __init__(self, kind, seed):
        rng = np.random.default_rng([KINDS.index(kind), seed])
        self.kind, self.unit = kind, unit = kind, [1, 1e-3, 1e4][seed % 3]
        self.days = days = unit * (5 + rng.normal(size=(20, 3)) * [1, 2, 0.5])
        self.level, self.count = rng.choice([0.7, 0.9]), 1 if seed % 4 == 3 else 3
        self.prizes, self.mix = rng.uniform(2, 30, 3), np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3))
        self.is_scaled, self.has_two_ends = rng.random(2) < 0.5
        box = dro.Support(days.min(axis=0), days.max(axis=0), budget=2)
        if kind in ("support", "hard"):
            self.xi = dro.RandomVector.within(box)
        elif kind in ("moments", "normal"):
            shape = None if kind == "moments" else kind
            self.xi = dro.RandomVector(days.mean(axis=0), np.cov(days.T), shape)
        elif kind != "set":
            self.xi = dro.RandomVector.wasserstein(days, 0.05 * unit * ("ball" in kind))
        if kind == "set":
            self.loads = [dro.AmbiguitySet(mean=x.mean(), variance=x.var()) for x in days.T]
            self.has_two_ends = False
        else:
            self.loads = list(self.mix @ self.xi)

    def model(self, choice=None):
        """With a choice of plants, it has no only_if."""
        m, plants, unit = pyo.ConcreteModel(), range(self.count), self.unit
        m.on, m.share = pyo.Var(plants, within=pyo.Binary), pyo.Var(plants, bounds=(1, 1.5))
        m.hold = pyo.Var(plants, bounds=(0, 60 * unit))
        costs = (m.hold[k] / unit - self.prizes[k] * m.on[k] - 2 * m.share[k] for k in plants)
        m.cost, conditions = pyo.Objective(expr=sum(costs)), []
        for k in plants:
            load = self.loads[k] * m.share[k] if self.is_scaled else self.loads[k]
            met = load.between(9 * unit - m.hold[k] if self.has_two_ends else None, m.hold[k])
            if choice is None:
                conditions.append(met.only_if(m.on[k]))
            else:
                m.on[k].fix(choice[k])
                conditions += [met] * choice[k]
        if self.kind == "hard":
            m.c = dro.DROConstraint(range(len(conditions)), rule=lambda m, k: conditions[k])
        elif conditions:
            formulation = "cvar" if "cvar" in self.kind else None
            met = probability(conditions, scales=1 if formulation else None)
            m.c = dro.DROConstraint(expr=met >= self.level, formulation=formulation)
        return m

    @property
    def is_split(self):
        return self.kind in ("moments", "normal", "set") and self.count > 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_against_enumeration(kind, seed):
    case = Plants(kind, seed)
    choices = list(itertools.product([0, 1], repeat=case.count))
    best = min(optimum(case.model(choice)) for choice in choices)
    m = pickle.loads(pickle.dumps(case.model())).clone()
    for is_plain in (True, False):
        result = None if is_plain else dro.solve(m, gap=1e-4, progress=False)
        found = optimum(m) if is_plain else result.objective
        assert m.c.certify().holds
        # The same plan, judged by a block that knows nothing of only_if.
        plain = case.model([round(on.value) for on in m.on.values()])
        for name in ("hold", "share"):
            plain.component(name).set_values(m.component(name).extract_values(), True)
        assert plain.component("c") is None or plain.c.certify().holds
        # An even split, and a ball's "cvar" in place of binaries, are only safe.
        if not (case.is_split or ("ball" in kind and case.is_scaled)):
            assert found == pytest.approx(best, abs=0.02)
    assert result.bound is None or result.bound <= best + 1e-3
    if kind in ("draws", "ball", "cvar", "cvar ball"):
        (check,) = (x for x in dro.backtest(m, case.days).values() if x.name == "c")
        assert check.observed >= case.level - 1e-9


def reserves(radius, has_only_if, is_out=False):
    """Unit 1 costs 1000 to start, and is not needed."""
    errors = 50 * np.random.default_rng(0).normal(size=(40, 1))
    (error,), m, units = dro.RandomVector.wasserstein(errors, radius), pyo.ConcreteModel(), [0, 1]
    m.on, m.share = pyo.Var(units, within=pyo.Binary), pyo.Var(units, bounds=(0, 1))
    m.hold = pyo.Var(units, bounds=(0, 500))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.runs = pyo.Constraint(units, rule=lambda m, g: m.hold[g] <= 500 * m.on[g])
    m.answers = pyo.Constraint(units, rule=lambda m, g: m.share[g] <= m.on[g])
    m.cost = pyo.Objective(expr=sum(m.hold.values()) + 1000 * m.on[1])
    if is_out:
        m.on[1].fix(0)
    met = [(m.share[g] * error).between(-m.hold[g], m.hold[g]) for g in units]
    met = [met[g].only_if(m.on[g]) if has_only_if else met[g] for g in units]
    m.day = dro.DROConstraint(expr=probability(met) >= 0.8, formulation="cvar")
    return m, np.sort(np.abs(errors.ravel()))[-8:].mean() + radius / 0.2


@pytest.mark.parametrize("radius", [0, 0.1])
@pytest.mark.parametrize("is_out", [False, True])
def test_an_idle_unit_costs_nothing(radius, is_out):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m, true = reserves(radius, True, is_out)
    assert optimum(m) == pytest.approx(true)
    assert dro.solve(m, progress=False).objective == pytest.approx(true, rel=1e-5)
    assert list(m.day.certify().terms[0].shares.values())[1] == 0
    with pytest.warns(UserWarning, match=r"reads 0 <= 0.*only_if\(on\[0\]\)"):
        reserves(radius, False, is_out)


def test_solve_warns_of_a_condition_that_it_has_left_at_0():
    xi, m = dro.RandomVector.wasserstein([[1], [2], [3], [9]], 0), pyo.ConcreteModel()
    m.x, m.share, m.hold = pyo.Var(), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 9))
    m.cost = pyo.Objective(expr=m.x + 99 * (m.hold + m.share))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        met = probability(xi[0] <= m.x, m.share * xi[0] <= m.hold)
        m.c = dro.DROConstraint(expr=met >= 0.5, formulation="cvar")
    with pytest.warns(UserWarning, match="reads 0 <= 0"):
        assert dro.solve(m, progress=False).objective == pytest.approx(9, rel=1e-4)


BOX = dro.RandomVector.within(dro.Support([2], [8]))
DEMAND = dro.AmbiguitySet(mean=5, variance=1)


def switchable():
    m = pyo.ConcreteModel()
    m.x, m.free = pyo.Var(bounds=(0, 50)), pyo.Var()
    m.u, m.p = pyo.Var([0, 1], within=pyo.Binary), pyo.Param(initialize=1, mutable=True)
    m.least = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize("values", itertools.product([0, 1], repeat=3))
def test_each_kind_of_switch(values):
    m = switchable()
    met = (m.x >= BOX[0]).only_if(m.u[0]).only_if(1 - m.u[1]).only_if(m.p).only_if(True)
    m.c = dro.DROConstraint(expr=met)
    m.u[0].fix(values[0])
    m.u[1].fix(values[1])
    m.p = values[2]
    is_on = values == (1, 0, 1)
    assert optimum(m) == dro.solve(m, progress=False).objective == pytest.approx(8 * is_on)
    m.x.value = 3
    assert (m.c.certify().holds, met.evaluate([7]), met.evaluate([2])) == (not is_on,) * 2 + (True,)
    assert dro.backtest(m, [[7], [2]])["c"].observed == 1 - is_on / 2


@pytest.mark.parametrize(("prize", "best"), [(5, 0), (20, -12)])
def test_a_disjuncts_indicator_an_equality_and_two_ends_of_a_set(prize, best):
    m = switchable()
    m.d = Disjunct([0, 1])
    m.either = Disjunction(expr=list(m.d.values()))
    m.least.expr -= prize * m.d[0].binary_indicator_var
    m.rule = dro.DecisionRule(sees=BOX)
    m.rule.base.bounds, m.rule.slope[0].bounds = (-9, 9), (-9, 9)
    m.same = dro.DROConstraint(expr=(m.rule == BOX[0]).only_if(m.d[0].indicator_var))
    m.cover = dro.DROConstraint(expr=m.rule <= m.x)
    m.c = dro.DROConstraint(expr=probability(DEMAND.between(2, m.x).only_if(m.u[0])) >= 0.5)
    assert dro.solve(m, progress=False).objective == pytest.approx(best, abs=1e-6)
    m.u[0].fix(1)
    assert dro.solve(m, progress=False).objective >= best - 1e-6
    assert m.c.certify().holds and DEMAND.probability_bounds(2, m.x.value)[0] >= 0.5


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda m: (m.x >= BOX[0]).only_if(m.x), "binary=x must be one binary"),
        (lambda m: (m.x >= BOX[0]).only_if(m.u), "must be one binary"),
        (lambda m: (m.x >= BOX[0]).only_if(m.u[0] + m.u[1]), "must be one binary"),
        (lambda m: (m.x >= BOX[0]).only_if(m.u[0] / 2), "must be one binary"),
        (lambda m: (m.x >= BOX[0]).only_if(m.u[0] == 1), "must be one binary"),
        (lambda m: (m.x >= BOX[0]).only_if(0.5), "must be one binary"),
        (lambda m: (m.x >= BOX[0]).only_if(switchable().u[0]), "another model"),
        (lambda m: (m.x > BOX[0]).only_if(m.u[0]), "strict"),
        (lambda m: (m.free >= BOX[0]).only_if(m.u[0]), "free needs a finite lower bound.*only_if"),
        (lambda m: (m.x >= DEMAND).only_if(m.u[0]), "a support that is bounded"),
        (lambda m: (abs(BOX[0]) + abs(BOX[0] - 3) <= m.x).only_if(m.u[0]), "Disjunct"),
        (lambda m: probability((m.x >= DEMAND).only_if(m.u[0])) <= 0.5, "at least a number"),
        (lambda m: probability((m.x >= DEMAND).only_if(m.u[0])) >= m.p / 2, "at least a number"),
        (lambda m: (probability(m.x >= DEMAND) >= 0.5).only_if(m.u[0]), "Disjunct"),
    ],
)
def test_refusals(write, words):
    m = switchable()
    with pytest.raises(dro.InputError, match=words):
        m.c = dro.DROConstraint(expr=write(m))


def test_wider_bounds_ask_for_a_rebuild():
    m = switchable()
    m.c = dro.DROConstraint(expr=(m.x >= BOX[0]).only_if(m.u[0]))
    m.x.setlb(-20)
    with pytest.raises(dro.InputError, match=r"c\.rebuild"):
        optimum(m)
    assert dro.solve(m, progress=False).objective == pytest.approx(-20)
    m.c.rebuild()
    assert optimum(m) == pytest.approx(-20)
