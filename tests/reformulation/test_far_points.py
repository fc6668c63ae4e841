"""Far draws, far terms and open ends neither leak through a tolerance nor cost tightness."""

import numpy as np
import pyomo.environ as pyo
import pytest
from arch.data import sp500
from helpers import constrain, ends, levers, optimum, require, window_model
from pyomo.gdp import Disjunct, Disjunction
from reference import Spec, real_sum

import pyomo_dro as dro

Set, FREE = dro.AmbiguitySet, (None, None)
DRAWS = np.random.default_rng(0).normal(100, 8, 200)


def shortest_by_enumeration(draws, level):
    draws, count = np.sort(draws), int(np.ceil(level * len(draws) - 1e-9))
    return (draws[count - 1 :] - draws[: len(draws) - count + 1]).min()


@pytest.mark.parametrize("far", [1e4, -1e6, 999_999_999, 1e11, -9.97e36])
@pytest.mark.parametrize("radius", [0, 0.05])
def test_one_far_draw(far, radius):
    m = window_model([(1, Set.wasserstein([*DRAWS, far], radius))], 0.9, FREE, delta=None)
    near = [*DRAWS, 1000 * np.sign(far)]
    truth = np.ptp(Set.wasserstein(near, radius).shortest_interval(0.9))
    assert optimum(m) == pytest.approx(
        truth if radius else shortest_by_enumeration(near, 0.9), 1e-3
    )
    assert m.c.certify().holds
    assert max(levers(m.c)) <= 10 * (np.ptp(DRAWS) + 1)


@pytest.mark.parametrize(("level", "status"), [(0.9, "gap_reached"), (1, "undecided")])
def test_solve_neither_stalls_on_a_fill_value_nor_overlooks_it(level, status):
    m = window_model([(1, Set.wasserstein([*DRAWS, 9.97e36], 0))], level, FREE, delta=None)
    assert dro.solve(m, progress=False).status == status


def test_a_heavy_tail():
    draws = np.random.default_rng(4).pareto(0.5, 10_000)
    m = window_model([(1, Set.wasserstein(draws, 0))], 0.8, FREE, delta=None)
    assert optimum(m) == pytest.approx(shortest_by_enumeration(draws, 0.8), rel=1e-3)
    assert m.c.certify().holds


@pytest.mark.parametrize("radius", [0, 0.001])
def test_a_fill_value_among_the_returns_of_the_sp500(radius):
    returns, lengths = 100 * sp500.load()["Adj Close"].pct_change().dropna(), []
    for data in (returns, [*returns, 9.97e36]):
        m = window_model([(1, Set.wasserstein(data, radius))], 0.99, FREE, delta=None)
        lengths.append(optimum(m))
        assert m.c.certify().holds
    assert lengths[1] == pytest.approx(lengths[0], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["highs", "cplex_direct"])
@pytest.mark.parametrize("apart", [3, 1e6])
def test_a_level_that_moves_is_backed_and_little_of_it_is_lost(name, apart):
    rng = np.random.default_rng(0)
    good, bad = (Set.from_samples(rng.normal(mean, 1, 300)) for mean in (0, apart))
    terms = [(a, Spec((-1e8, 1e8), limits=u.confidence_sets)) for a, u in ((1, good), (-1, bad))]
    m = ends((-20, apart + 20))
    m.level = pyo.Var(bounds=(-1, 1))
    m.length.expr = -m.level
    constrain(m, [(1, good), (-1, bad)], m.level, x_minus=None, delta=None, formulation="frontier")
    for place in (-1, 0, apart, apart + 1, apart + 2):
        m.hi.fix(place)
        assert (
            0 <= real_sum(terms, -np.inf, place, cells=2) + optimum(m, require(name)) + 1e-6 < 3e-3
        )


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("delta", [None, 0.5])
def test_an_open_end_keeps_the_mass_beyond_the_grid(mirror, delta):
    supports = [(None, 3), (5, 9)] if mirror > 0 else [(-3, None), (-9, -5)]
    m = ends((-50, 50))
    m.length.expr, open_end = (m.hi, "x_minus") if mirror > 0 else (-m.lo, "x_plus")
    terms = [(1, Set(supports[0])), (-1, Set(supports[1]))]
    constrain(m, terms, 0.8, delta=delta, formulation="frontier", **{open_end: None})
    assert optimum(m) == dro.solve(m, progress=False).objective == pytest.approx(3)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_far_terms_in_a_disjunct(transformation):
    m = ends((-20, 2000))
    m.length.expr, m.d = m.hi, Disjunct([0, 1])
    terms = [(1, Set((0, 1))), (-1, Set((1000, 1001)))]
    m.d[0].c = dro.DROIndicatorConstraint(x_plus=m.hi, terms=terms, rhs=0.5)
    m.d[1].c = pyo.Constraint(expr=m.hi >= 1500)
    m.either = Disjunction(expr=list(m.d.values()))
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m) == pytest.approx(1)
