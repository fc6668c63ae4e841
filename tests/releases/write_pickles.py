"""Run with an earlier release on the path: pickle one of everything, with what it says of each."""

import pickle
import sys

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy import stats

import pyomo_dro as dro
from pyomo_dro.chromatography import Species, evaluate, peg_species

Set, Envelope = dro.AmbiguitySet, dro.Envelope
sets = [
    Set((0, 10), 5, 1),
    Set((0, 10), (4, 5), 1, 0.6, 3, [(2, 6, 0.5, 1)]),
    Set((0, 10), envelope=Envelope.shifted(stats.norm(0, 0.8), (3, 5))),
    Set((0, 10), envelope=Envelope.tabulated([0, 4, 10], [0, 0.6, 0])),
    Set((0, 10), envelope=lambda t: 0.2 + 0 * t),
    Set((0, 10), 4, 0),
    Set.from_samples(np.linspace(2, 7, 300), (0, 10)),
]


def model(formulation, in_disjunct=False):
    m = pyo.ConcreteModel()
    m.lo, m.hi = pyo.Var(bounds=(-2, 1e5 if not in_disjunct else 12)), pyo.Var(bounds=(-2, 12))
    m.length, owner = pyo.Objective(expr=m.hi - m.lo), m
    if in_disjunct:
        m.on, m.off = Disjunct(), Disjunct()
        m.off.never = pyo.Constraint(expr=m.hi - m.lo >= 13)
        m.choice, owner = Disjunction(expr=[m.on, m.off]), m.on
    owner.c = dro.DROIndicatorConstraint(
        [1], x_minus=m.lo, x_plus=m.hi, terms=[(1, sets[0]), (-0.1, sets[4])], rhs=0.5, delta=0.5,
        formulation=formulation,
    )  # fmt: skip
    return m


models = {name: model(name) for name in ("tight", "paper", "frontier")}
solved = {name: m.clone() for name, m in models.items()}
for m in solved.values():
    pyo.SolverFactory("highs").solve(m)
abstract = pyo.AbstractModel()
abstract.x = pyo.Var()
abstract.c = dro.DROIndicatorConstraint(x_plus=abstract.x, terms=[(1, sets[0])], rhs=0.9)
species = [
    *peg_species(),
    Species.from_curves("x", [([3, 3.2, 3.4], [0, 1, 0]), ([3, 3.3, 3.5], [0, 1, 0])], 0.01),
]
stored = {
    "release": dro.__file__,
    "sets": [(u, u.probability_bounds(3, 7), repr(u)) for u in sets],
    "envelopes": [Envelope.constant(0.3), Envelope.function(np.exp), sets[2].envelope],
    "models": models,
    "solved": solved,
    "abstract": abstract,
    "disjunctive": model("tight", in_disjunct=True),
    "certificate": solved["tight"].c[1].certify(),
    "printed": str(solved["tight"].c[1].certify()),
    "result": dro.solve(model("frontier"), progress=False),
    "species": species,
    "fraction": evaluate(species, ["32"], 3.2, 3.38),
}


def stock(formulation, kind):
    """Each way in which format 2 wrote its rows. The least cost is Chebyshev's or Cantelli's."""
    m = pyo.ConcreteModel()
    m.lo, m.hi = pyo.Var(bounds=(-50, 50)), pyo.Var(bounds=(-50, 50))
    m.p, m.v = pyo.Param(initialize=0.9, mutable=True), pyo.Var(bounds=(0.9, 0.95))
    two_ends, rhs = kind
    m.cost = pyo.Objective(expr=m.hi - m.lo if two_ends else m.hi)
    m.c = dro.DROIndicatorConstraint(
        x_minus=m.lo if two_ends else None, x_plus=m.hi, terms=[(1, Set((None, None), 0, 1))],
        rhs=getattr(m, rhs, 0.9), formulation=formulation,
    )  # fmt: skip
    return m


if hasattr(Set, "wasserstein"):  # format 2
    kinds = [(two_ends, rhs) for two_ends in (False, True) for rhs in ("number", "p", "v")]
    stored["stocks"] = {(f, kind): stock(f, kind) for f in ("tight", "frontier") for kind in kinds}
    later = [Set((0, 10), 5, 1, mode=4), Set.wasserstein([2, 4, 4, 8], 0.1)]
    stored["sets"] += [(u, u.probability_bounds(3, 7), repr(u)) for u in later]
    stored["peaks"] = [Species.peak("a", 1, (3.9, 4, 4.1), 0.1, t) for t in (0.8, 1, 1.4)]
    stored["certificates"] = solved["tight"].c.certify()


def portfolio(xi, kind, in_disjunct=False):
    """Each way in which format 3 wrote an outcome's rows."""
    m = pyo.ConcreteModel()
    m.w, m.risk = pyo.Var(xi.keys(), bounds=(0, 1)), pyo.Var(bounds=(-50, 50))
    m.fee, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(-50, 50))
    m.whole, m.cost = pyo.Constraint(expr=sum(m.w.values()) == 1), pyo.Objective(expr=m.risk)
    owner, terms = m, [(1, xi @ m.w + m.fee)]
    if in_disjunct:
        m.on, m.off = Disjunct(), Disjunct()
        m.off.never = pyo.Constraint(expr=m.risk >= 40)
        m.choice, owner = Disjunction(expr=[m.on, m.off]), m.on
    if kind == "window":
        owner.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=terms, rhs=0.9)
    else:
        owner.c = dro.DROShortageConstraint(x_plus=m.x, terms=terms, rhs=(m.risk - m.x) / 10)
    return m


if hasattr(dro, "RandomVector"):  # format 3
    draws = np.random.default_rng(0).normal(size=(20, 2))
    vectors = [
        dro.RandomVector({"a": -1, "b": -3}, [[4, 3], [3, 36]]),
        dro.RandomVector([-1, -3], [4, 36], "normal"),
        dro.RandomVector.wasserstein(draws, 0.05, 2, np.arange(1, 21) / 210),
    ]
    stored["vectors"] = [(xi, repr(xi), xi.sum() - 3, 2 * xi) for xi in vectors]
    stored["portfolios"] = []
    for xi in vectors:
        for kind in ("window", "shortage"):
            m = portfolio(xi, kind)
            pyo.SolverFactory("highs").solve(m)
            checked = m.c.certify()
            stored["portfolios"].append((m, portfolio(xi, kind, True), checked, str(checked)))
    m = stored["fill"] = pyo.ConcreteModel()
    m.x, m.short = pyo.Var([0, 1]), pyo.Var()
    m.cost = pyo.Objective(expr=sum(m.x.values()) + 5 * m.short)
    m.c = dro.DROShortageConstraint(
        [0, 1], x_plus=m.x, terms=[(1, Set(mean=100, variance=64))], rhs={0: 2, 1: m.short}
    )


def spoken_model(kind):
    """Each kind of statement of format 4, with a decision rule among them."""
    days = 100 + 8 * np.random.default_rng(1).normal(size=(20, 2))
    box = dro.Support([70, 70], [130, 130])
    xi = {
        "moments": dro.RandomVector([100, 100], [64, 25], support=box),
        "draws": dro.RandomVector.wasserstein(days, 0.1, support=box),
        "support": dro.RandomVector.within(dro.Support([70, 70], [130, 130], budget=1.5)),
    }[kind]
    m = pyo.ConcreteModel()
    m.x, m.price = pyo.Var([0, 1], bounds=(0, 300)), pyo.Param(initialize=2, mutable=True)
    m.buy = dro.DecisionRule(["a", "b"], [1], sees=xi, bounds=(0, 200))
    m.spare = dro.DecisionRule(sees=[xi.sum()], bounds=(0, None))
    m.both = dro.DROConstraint(expr=dro.probability(xi[k] <= m.x[k] for k in m.x) >= 0.8)
    m.tail = dro.DROConstraint(m.x.index_set(), rule=lambda m, k: dro.cvar(xi[k], 0.5) <= m.x[k])
    m.balance = dro.DROConstraint(expr=m.buy["a", 1] + m.buy["b", 1] == xi[0] + m.spare[()])
    m.plain = dro.DROConstraint(expr=m.x[0] >= m.x[1])
    short = dro.expectation(dro.maximum(xi[0] - m.x[0], 0))
    bought = dro.expectation(m.buy["a", 1] + 2 * m.buy["b", 1])
    m.cost = dro.DROObjective(expr=m.x[0] + m.x[1] + m.price * short + bought)
    pyo.SolverFactory("highs").solve(m)
    report = dro.backtest(m, days)
    shown = {name: str(m.component(name).certify()) for name in ("both", "balance")}
    return m, m.cost(), m.buy.coefficients(("a", 1)), shown, days, report, str(report)


def stock_on(data, radius):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 300))
    m.cost = pyo.Objective(expr=m.x)
    need = dro.RandomVector.wasserstein(data, radius)[0]
    m.c = dro.DROConstraint(expr=dro.cvar(need, 0.5) <= m.x)
    return m


if hasattr(dro, "DROConstraint"):  # format 4
    stored["spoken"] = [spoken_model(kind) for kind in ("moments", "draws", "support")]
    supports = [
        dro.Support({"a": 0, "b": 0}, {"a": 2, "b": 4}, budget=1.5),
        dro.Support([0, 0], [2, 4], radius=1),
        dro.Support(0, rows=([[1, 1]], [3])),
    ]
    stored["supports"] = [(support, repr(support)) for support in supports]
    m = pyo.ConcreteModel()
    m.x, demand = pyo.Var(), Set(mean=100, variance=64)
    short = dro.maximum(demand - m.x, 0)
    words = {
        "maximum": short,
        "condition": demand <= m.x,
        "measure": dro.expectation(short),
        "chance": dro.probability(demand <= m.x) >= 0.9,
        "tail": dro.cvar(demand, 0.9) <= m.x,
    }
    stored["words"] = m, words, {name: repr(word) for name, word in words.items()}
    choice = dro.choose_radius(stock_on, 100 + 8 * draws[:, :1], [0, 5], folds=2, progress=False)
    stored["choice"] = choice, str(choice), choice.radius
with open(sys.argv[1], "wb") as file:
    pickle.dump(stored, file)
