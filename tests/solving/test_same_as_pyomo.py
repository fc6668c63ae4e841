"""On random models with no block of ours, `solve` agrees with a solver that Pyomo calls."""

import os

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import require
from pyomo.gdp import Disjunct, Disjunction

import pyomo_dro as dro

SEEDS = range(*map(int, os.environ.get("SAFETY_SEEDS", "0:60").split(":")))


def piecewise(m, rng, x):
    m.z = pyo.Var()
    points = {"pw_pts": [0, 3, 6, 10], "f_rule": rng.normal(0, 5, 4).tolist()}
    way = str(rng.choice(["SOS2", "INC", "CC", "DCC"]))
    m.curve = pyo.Piecewise(m.z, x[0], pw_constr_type="EQ", pw_repn=way, **points)
    m.cost.expr += m.z


def special_set(m, rng, x):
    weights = dict(enumerate((1 + rng.permutation(len(m.x))).tolist()))
    m.few = pyo.SOSConstraint(var=m.x, sos=int(rng.integers(1, 3)), weights=weights)


def booleans(m, rng, x):
    m.a, m.on = pyo.BooleanVar(range(3)), pyo.Var(range(3), within=pyo.Binary)
    for k in range(3):
        m.a[k].associate_binary_var(m.on[k])
    m.logic = pyo.LogicalConstraint(expr=m.a[0].implies(m.a[1].xor(m.a[2])))
    m.switch = pyo.Constraint(range(3), rule=lambda m, k: x[k] <= 2 + 8 * m.on[k])
    m.cost.expr += rng.normal(0, 3, 3) @ list(m.on.values())
    if rng.random() < 0.7:
        m.a[int(rng.integers(3))].fix(bool(rng.integers(2)))


def disjunction(m, rng, x):
    m.mode = Disjunct(range(3))
    for k, mode in m.mode.items():
        mode.row = pyo.Constraint(expr=x[k] + x[3] <= rng.uniform(1, 4))
    m.choice = Disjunction(expr=list(m.mode.values()))
    if (change := rng.integers(4)) == 0:
        m.mode[0].deactivate()
    elif change == 1:
        m.mode[1].indicator_var.fix(bool(rng.integers(2)))


def references(m, rng, x):
    m.caps, m.all_x = pyo.Reference(m.part[:].cap), pyo.Reference(m.x)
    m.again = pyo.Block()
    m.again.cost, m.again.parts = pyo.Reference(m.cost), pyo.Reference(m.part)


def fixed(m, rng, x):
    x[3].fix(float(rng.choice([0, 1.5])))


def deactivated(m, rng, x):
    [m.part[0], m.part[1].cap, m.total][rng.integers(3)].deactivate()
    m.other = pyo.Objective(expr=-x[0])
    m.other.deactivate()


def integers(m, rng, x):
    x[1].domain = pyo.Integers


DISCRETE = [piecewise, special_set, booleans, disjunction, integers]


def random_model(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x, m.part = pyo.Var(range(4), bounds=(0, 10)), pyo.Block(range(3))
    x, sense = list(m.x.values()), int(rng.choice([1, -1]))
    m.cost = pyo.Objective(expr=sense * (rng.normal(-1, 1, 4) @ x), sense=sense)
    m.total = pyo.Constraint(expr=pyo.inequality(1, sum(x), rng.uniform(8, 25)))
    for part in m.part.values():
        part.cap = pyo.Constraint(expr=rng.uniform(0.1, 1, 4) @ x <= rng.uniform(4, 12))
    habits = [one for one in DISCRETE if seed % 2 and rng.random() < 0.4]
    habits += [one for one in (references, fixed, deactivated) if rng.random() < 0.5]
    for habit in habits:
        habit(m, rng, x)
    if is_linear := not set(habits) & set(DISCRETE):
        m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m, is_linear


def by_name(suffix):
    return {key.name: value for key, value in suffix.items() if abs(value) > 1e-7}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimum_and_the_suffixes_agree(seed):
    (m, is_linear), (plain, _) = random_model(seed), random_model(seed)
    has_sets = any(m.component_data_objects(pyo.SOSConstraint))
    name = require("cplex_direct" if has_sets else "highs")
    result = dro.solve(m, name, gap=1e-6, progress=False)
    if not is_linear:
        for step in ("contrib.logical_to_disjunctive", "gdp.bigm"):
            pyo.TransformationFactory(step).apply_to(plain)
    settings = {"output_fixed_variable_bounds": True} if has_sets else {}
    found = pyo.SolverFactory(name).solve(plain, load_solutions=False, **settings)
    if found.solver.termination_condition != "optimal":
        assert result.status == "infeasible"
        return
    pyo.SolverFactory(name).solve(plain, **settings)
    assert result.status == "gap_reached"
    assert [result.objective, m.cost()] == pytest.approx([plain.cost()] * 2, rel=2e-4, abs=1e-6)
    if is_linear:
        assert by_name(m.dual) == pytest.approx(by_name(plain.dual))
        free = {x.name for x in m.x.values() if not x.fixed}
        assert by_name(m.rc) == pytest.approx(
            {k: x for k, x in by_name(plain.rc).items() if k in free}
        )


@pytest.mark.parametrize("is_on", [True, False])
def test_a_fixed_boolean_fixes_its_binary_in_a_block_too(is_on):
    m = pyo.ConcreteModel()
    m.on, m.x = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 50))
    m.a, m.b = pyo.BooleanVar(), pyo.BooleanVar()
    m.a.associate_binary_var(m.on)
    m.a.fix(is_on)
    m.logic = pyo.LogicalConstraint(expr=m.a.implies(m.b))
    need = dro.AmbiguitySet(mean=5, variance=1) + 4 * (m.on if is_on else 1 - m.on)
    m.c, m.cost = (
        dro.DROConstraint(expr=dro.probability(need <= m.x) >= 0.9),
        pyo.Objective(expr=m.x),
    )
    assert dro.solve(m, progress=False).objective == pytest.approx(12)
    assert (m.on.value, m.on.fixed) == (is_on, False)


def test_a_reference_to_a_blocks_own_rows_changes_nothing():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 50))
    need, m.cost = dro.AmbiguitySet(mean=5, variance=1), pyo.Objective(expr=m.x)
    m.c = dro.DROIndicatorConstraint(x_plus=m.x, terms=[(1, need)], rhs=0.9, delta=1.5)
    m.rows = pyo.Reference(m.c.guarantee)
    assert dro.solve(m, progress=False).objective == pytest.approx(8)


@pytest.mark.parametrize("name", ["highs", "clarabel"])
def test_parts_that_say_nothing(name):
    m, yields = pyo.ConcreteModel(), dro.RandomVector([1, 1], [0.01, 0.01])
    m.x, m.weight = pyo.Var([0, 1], bounds=(0, 9)), pyo.Param(initialize=0, mutable=True)
    m.c = dro.DROConstraint(expr=dro.probability(yields @ m.x >= 7) >= 0.9)
    m.none = pyo.SOSConstraint(rule=lambda m: [m.x[0]], sos=1)
    m.cost = pyo.Objective(expr=3 + m.weight * m.x[0] ** 2 + 0.0 * m.x[1] * m.x[1])
    result = dro.solve(m, name, progress=False)
    assert (result.status, result.objective, result.bound) == ("gap_reached", 3, 3)
