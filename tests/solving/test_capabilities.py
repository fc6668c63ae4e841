"""Each cell of the table of solvers, on the real solver."""

import itertools
import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT, require

import pyomo_dro as dro
from pyomo_dro.solving.solvers.capabilities import TABLE, Feature, Proof, row_of

NAMES = {"cplex": "cplex_direct", "gurobi": "gurobi_direct", "scip": "scip_direct"}
SOLVERS = [row for row in TABLE if row != "other"]


def covering():
    """By Cantelli's inequality, x + y must be at least 8."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    need = dro.AmbiguitySet(mean=5, variance=1)
    m.c = dro.DROConstraint(expr=dro.probability(need <= m.x + m.y) >= 0.9)
    m.cost = pyo.Objective(expr=m.x + 2 * m.y)
    return m


def with_feature(feature):
    """A model with that feature alone, and its optimum by hand."""
    m = covering()
    match feature:
        case Feature.INTEGERS:
            m.lots = pyo.Var(within=pyo.Integers)
            m.own = pyo.Constraint(expr=m.x == 3 * m.lots)
            return m, 9
        case Feature.SOS:
            m.z = pyo.Var()
            m.own = pyo.Piecewise(
                m.z, m.x, pw_pts=[0, 8, 10], f_rule=[0, 12, 12.5], pw_constr_type="EQ"
            )
            m.cost.expr = m.z + 2 * m.y
            return m, 12
        case Feature.CONVEX_SQUARES:
            m.cost.expr = m.x**2 + m.x * m.y + m.y**2
            return m, 48
        case Feature.NONCONVEX_SQUARES:
            m.cost.expr = 2 * m.x**2 + m.y**2 + 4 * m.x * m.y
            return m, 64
        case Feature.CONES:
            m.length = pyo.Var(bounds=(0, None))
            m.own = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.length**2)
            m.disc = pyo.Constraint(expr=(m.x - 1) ** 2 <= 4)
            m.cost.expr = m.length
            return m, math.hypot(3, 5)
        case Feature.NONCONVEX_ROWS:
            m.own = pyo.Constraint(expr=m.x**2 - m.y**2 <= 16)
            return m, 11
        case Feature.CONVEX:
            m.cost.expr = pyo.exp(m.x / 4) + pyo.exp(m.y / 4)
            return m, 2 * math.e
        case Feature.NONLINEAR:
            m.cost.expr = m.x + 2 * m.y + pyo.sin(m.y) / 2
            return m, 8


def solve(m, row, **arguments):
    name = row if row == "clarabel" else require(NAMES.get(row, row))
    return dro.solve(m, name, progress=False, **arguments)


@pytest.mark.parametrize("feature", Feature)
@pytest.mark.parametrize("row", SOLVERS)
def test_each_cell(row, feature):
    (m, optimum), proof = with_feature(feature), TABLE[row][feature]
    if (row, feature) == ("cplex", Feature.NONCONVEX_ROWS):  # it takes only products of binaries
        with pytest.raises(dro.SolverError, match="cannot be run"):
            solve(m, row)
        m.a, m.b = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Binary)
        m.own.set_value(m.x <= 5 + 3 * m.a * m.b)
        m.cost.expr += 2 * m.a + 2 * m.b
    if proof in (Proof.REFUSED, Proof.RELAXED):
        said = "takes no " + feature.value if proof is Proof.REFUSED else "ignores"
        with pytest.raises(dro.SolverError, match=said) as raised:
            solve(m, row)
        assert m.x.value is None
        advised = re.findall(r"'(\w+)'", str(raised.value).split("; use")[1])
        assert all(TABLE[name][feature] is not Proof.REFUSED for name in advised) and advised
    elif proof is Proof.UNPROVEN:
        result = solve(m, row)
        assert (result.status, result.bound) == ("unproven", None)
        assert result.objective >= optimum - 1e-5
    else:
        result = solve(m, row)
        assert result.status == "gap_reached"
        assert result.bound - 1e-5 <= optimum == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.parametrize("row", [row for row in SOLVERS if row not in ("clarabel", "ipopt")])
def test_integers_and_squares_go_together(row):
    m = with_feature(Feature.INTEGERS)[0]
    m.cost.expr = m.x**2 + m.x * m.y + m.y**2
    result = solve(m, row)
    assert (result.status, m.x.value) == ("gap_reached", pytest.approx(3))
    assert result.bound - 1e-5 <= 49 == pytest.approx(result.objective, rel=1e-3)


def test_a_solver_that_is_not_in_the_table_proves_only_what_is_checked():
    class Stranger:
        name, options = "stranger", {}

        def available(self, exception_flag):
            return True

        def solve(self, model, **settings):
            return pyo.SolverFactory("highs").solve(model, **settings)

    assert dro.solve(covering(), Stranger(), progress=False).status == "gap_reached"
    result = dro.solve(with_feature(Feature.INTEGERS)[0], Stranger(), progress=False)
    assert (result.status, result.objective) == ("unproven", pytest.approx(9))
    assert [row_of(x) for x in ("appsi_gurobi", "gurobi_direct_minlp")] == ["gurobi", "other"]


def test_a_cutoff_proves_no_infeasibility():
    m = with_feature(Feature.INTEGERS)[0]
    assert solve(m, "gurobi", options={"Cutoff": -1e9}).status == "undecided"


def test_a_square_that_is_concave_in_a_tiny_unit_is_seen():
    m = covering()
    m.z = pyo.Var(bounds=(0, 1e9))
    m.cost.expr = m.x**2 + 1e-18 * m.z**2 - 3e-9 * m.x * m.z
    with pytest.raises(dro.SolverError, match="nonconvex quadratic objective, such as cost"):
        dro.solve(m)


def test_the_manual_shows_the_table():
    lines = [["", *TABLE], ["---"] * (len(TABLE) + 1)]
    for feature in Feature:
        name = feature.value[0].upper() + feature.value[1:]
        lines.append([name, *(row[feature].value for row in TABLE.values())])
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    assert table in (ROOT / "docs/solvers.md").read_text(), f"paste this in:\n{table}"


@pytest.mark.parametrize("row", ["cplex", "gurobi", "cbc"])
def test_the_bound_of_a_search_with_no_integers_is_not_its_objective(row):
    """It is a knapsack, in which an SOS constraint makes each item all or nothing."""
    weights, m = np.random.default_rng(0).integers(100, 999, 14), pyo.ConcreteModel()
    m.part = pyo.Var(range(14), [0, 1], bounds=(0, 1))
    m.whole = pyo.Constraint(range(14), rule=lambda m, k: sum(m.part[k, :]) == 1)
    m.one = pyo.SOSConstraint(range(14), rule=lambda m, k: list(m.part[k, :]), sos=1)
    taken, room = weights @ list(m.part[:, 1]), weights.sum() / 2 + 0.25
    m.fits = pyo.Constraint(expr=taken <= room)
    m.worth = pyo.Objective(expr=taken, sense=pyo.maximize)
    sums = np.array(list(itertools.product((0, 1), repeat=14))) @ weights
    assert solve(m, row, gap=0.9).bound >= sums[sums <= room].max() - 1e-6


@pytest.mark.parametrize("row", ["highs", "cbc", "glpk", "cplex"])
@pytest.mark.parametrize("big", [1e4, 1e6, 1e8, 1e10])
def test_a_big_m_gives_no_false_bound(row, big):
    m = covering()
    m.x.setub(None)
    m.is_open = pyo.Var(within=pyo.Binary)
    m.own = pyo.Constraint(expr=m.x <= big * m.is_open)
    m.cost.expr += 3 * m.is_open
    result = solve(m, row)
    assert result.bound is None or result.bound <= 11 + 1e-6
    assert result.status == "gap_reached" or big > 1e4


@pytest.mark.parametrize("row", [row for row in SOLVERS if row not in ("clarabel", "ipopt")])
def test_a_forgotten_bound_on_an_integer_is_no_infeasibility(row):
    m = covering()
    m.lots = pyo.Var(within=pyo.NonNegativeIntegers)
    m.cost.expr -= 3 * m.lots
    with pytest.raises(dro.SolverError, match="unbounded"):
        solve(m, row)


def test_advice_never_names_a_solver_that_cannot_follow_it():
    m = with_feature(Feature.NONCONVEX_ROWS)[0]
    with pytest.raises(dro.SolverError, match="use 'gurobi' or 'scip'"):
        solve(m, "highs")
    with pytest.raises(dro.SolverError, match=r"use 'highs' if .*'scip'"):
        solve(m, "cplex")
    m.cost.expr = abs(m.x - 1) + m.y
    with pytest.raises(dro.SolverError, match=r"t >= e and t >= -e"):
        solve(m, "scip")
