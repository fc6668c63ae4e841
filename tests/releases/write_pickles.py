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
with open(sys.argv[1], "wb") as file:
    pickle.dump(stored, file)
