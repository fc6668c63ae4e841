"""Small models that many tests start from."""

import importlib.util
import os
import shutil
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn

import pyomo_dro as dro
from pyomo_dro.solving import solvers
from pyomo_dro.solving.solvers.session import Session

ROOT = Path(__file__).parent.parent
FORMULATIONS = ["tight", "paper", "frontier"]
each_formulation = pytest.mark.parametrize("formulation", FORMULATIONS)

# The shortest window of FLAT with probability p is 10 - 5 (1 - p).
FLAT = dro.AmbiguitySet((0, 10), envelope=0.2)
MOMENTS = dro.AmbiguitySet((0, 10), mean=5, variance=1)


PACKAGES = {
    "highs": "highspy",
    "appsi_highs": "highspy",
    "cplex_direct": "cplex",
    "cplex_persistent": "cplex",
    "scip_direct": "pyscipopt",
    "gurobi_direct": "gurobipy",
}


PROGRAMS = {"cbc": "cbc", "glpk": "glpsol", "ipopt": "ipopt"}


def require(name):
    if name in PROGRAMS:
        if shutil.which(PROGRAMS[name]) is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return name
    package = PACKAGES[name]
    if importlib.util.find_spec(package) is None:
        if os.environ.get("CI") and package in ("highspy", "cplex"):
            pytest.fail(f"CI must test {name}, and {package} is not installed")
        pytest.skip(f"{package} is not installed")
    if name not in pyo.SolverFactory:
        pytest.skip(f"this release of Pyomo has no {name}")
    return name


def to_set(spec):
    envelope = spec.steps and dro.Envelope.steps(*spec.steps)
    return dro.AmbiguitySet(
        spec.support, spec.mean, spec.variance, envelope, spec.pieces, spec.limits
    )


def to_terms(terms):
    return [(weight, to_set(spec)) for weight, spec in terms]


def ends(bounds=(-2, 12), sense=pyo.minimize):
    """A model with the variables lo and hi, and their distance as its objective."""
    m = pyo.ConcreteModel()
    m.lo, m.hi = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    m.length = pyo.Objective(expr=m.hi - m.lo, sense=sense)
    return m


def constrain(m, terms=((1, FLAT),), rhs=0.8, **arguments):
    arguments = {"x_minus": m.lo, "x_plus": m.hi, "delta": 0.5, **arguments}
    m.c = dro.DROIndicatorConstraint(terms=terms, rhs=rhs, **arguments)
    return m


def window_model(terms=((1, FLAT),), rhs=0.8, bounds=(-2, 12), sense=pyo.minimize, **arguments):
    return constrain(ends(bounds, sense), terms, rhs, **arguments)


def optimum(m, solver="highs"):
    """The optimal value, or None if the model is infeasible."""
    found = solvers.run(m, solver).has_solution
    return pyo.value(solvers.objective_of(m)) if found else None


def accepts(m, lo, hi):
    for variable, value in ((m.lo, lo), (m.hi, hi)):
        variable.fix(value)
    return solvers.run(m, "highs").has_solution


def levers(block):
    """How far each binary, integer or weight in a row on an end moves that end."""
    for row in getattr(block, "link", {}).values():
        form = generate_standard_repn(row.body)
        sizes = {"end": [], "inner": []}
        for variable, size in zip(form.linear_vars, np.abs(form.linear_coefs), strict=True):
            if variable.parent_block() is not block:
                sizes["end"].append(size)
            elif variable.parent_component().local_name == "position":
                sizes["end"].append(size / block.delta)
            else:
                sizes["inner"].append(size)
        if sizes["end"]:
            yield from (size / min(sizes["end"]) for size in sizes["inner"])


def tamper_with_solutions(monkeypatch, change):
    """Pass what any solver returns to `solve` through `change(program, solution)`."""
    honest = Session.run
    monkeypatch.setattr(
        Session, "run", lambda self, program, asked: change(program, honest(self, program, asked))
    )


def market_split(with_slack):
    """A model that is tiny, and that no solver finishes (Cornuéjols and Dawande)."""
    weights = np.random.default_rng(1).integers(0, 100, (7, 60))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60), within=pyo.Binary)
    m.miss = pyo.Var(range(7), bounds=(0, None if with_slack else 0))
    m.rows = pyo.ConstraintList()
    for k, row in enumerate(weights.tolist()):
        m.rows.add(sum(w * m.x[j] for j, w in enumerate(row)) + m.miss[k] == sum(row) // 2)
    m.total = pyo.Objective(expr=sum(m.miss.values()))
    return m
