"""Cuts and worst points on random models in mixed units, against the whole model."""

import os

import numpy as np
import pytest
from random_two_stages import ON_DRAWS, ON_POINTS, PARTS, TOP, TwoStages

import pyomo_dro as dro
from pyomo_dro.sets.vector.recourse import in_a_ball, on_a_support

SEEDS = range(*map(int, os.environ.get("SAFETY_SEEDS", "0:9").split(":")))
SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in SEEDS]
SOLVERS = os.environ.get("SAFETY_SOLVERS", "highs").split(",")


def plan_of(m, units):
    return np.array([variable.value for variable in m.x.values()]) / units


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [*ON_DRAWS, *ON_POINTS])
def test_the_optimum_is_that_of_all_draws_or_all_vertices(kind, seed, name):
    case = TwoStages(kind, seed)
    best = case.optimum()
    for decades in (0, 4):
        m, ux, uc = case.model(decades)
        assert m.later.route.name == ("cuts" if kind in ON_DRAWS else "worst points")
        result = dro.solve(m, name, gap=1e-5, progress=False)
        if best is None:
            assert result.status == "infeasible"
            continue
        assert result.status == "gap_reached"
        assert result.bound / uc <= best * (1 + 1e-7)
        assert result.objective / uc == pytest.approx(best, rel=2e-5)
        assert case.optimum(plan_of(m, ux), slack=1e-6) <= result.objective / uc * (1 + 1e-7)
        assert m.later.certify() and m.cost.certify() and (case.limit is None or m.risk.certify())
        assert m.cost() == pytest.approx(result.objective)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["kl", "chi2"])
def test_a_divergence_ball_gives_what_its_copies_give(kind, seed):
    case = TwoStages(kind, seed)
    whole = dro.solve(case.model(0, copies=True)[0], gap=1e-4, progress=False)
    for decades in (0, 4):
        m, _, uc = case.model(decades)
        result = dro.solve(m, gap=1e-4, progress=False)
        assert result.status == whole.status and whole.status in ("gap_reached", "infeasible")
        if whole.objective is not None:
            assert result.bound / uc <= whole.objective * (1 + 1e-6)
            assert result.objective / uc >= whole.bound * (1 - 1e-6)
            assert m.later.certify() and m.cost.certify()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ON_POINTS)
def test_the_mip_alone_finds_the_worst_case_of_a_plan(kind, seed, monkeypatch):
    """With so few parts, a climb would find it first."""
    monkeypatch.setattr(on_a_support, "_MOST_STEPS", 1)
    monkeypatch.setattr(on_a_support, "_by_single_moves", lambda *_: [])
    monkeypatch.setattr(on_a_support, "_some_vertices", lambda support: support.inner[None])
    monkeypatch.setattr(in_a_ball, "_MOST_STEPS", 0)
    case = TwoStages(kind, seed)
    case.limit, plan = None, case.rng.integers(2, 9, 3).astype(float)
    m, ux, uc = case.model(4)
    m.x.set_values(dict(enumerate((plan * ux).tolist())))
    assert m.cost() / uc == pytest.approx(case.optimum(plan) or np.inf, rel=1e-5)


def _ball(case, **arguments):
    return lambda u: dro.RandomVector.wasserstein(case.draws * u, case.radius * u[0], **arguments)


@pytest.mark.filterwarnings("ignore:solve. no closer gap")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["norm 2", "order inf", "ellipsoid", "moments"])
def test_other_kinds_lie_between_a_set_inside_them_and_one_around(kind, seed):
    """The plan holds for the smaller set, and the bound is under the larger one's optimum."""
    is_ball = kind in ("norm 2", "order inf")
    inner, outer = (TwoStages("ball" if is_ball else "budget", seed) for _ in range(2))
    inner.limit = outer.limit = None
    if kind == "norm 2":
        vector, outer.radius = _ball(inner, norm=2), inner.radius * PARTS**0.5
    elif kind == "order inf":
        vector = _ball(inner, order=np.inf)
    elif kind == "ellipsoid":
        inner.budget, outer.budget = 1, PARTS**0.5
        vector = lambda u: dro.RandomVector.within(dro.Support(0 * u, TOP * u, radius=1))  # noqa: E731
    else:
        inner.budget, outer.budget = 0, PARTS
        vector = lambda u: dro.RandomVector(TOP / 2 * u, u**2, support=dro.Support(0, TOP * u))  # noqa: E731
    m, ux, uc = inner.model(3, vector, copies=None)
    result = dro.solve(m, gap=1e-4, progress=False)
    if kind == "order inf":
        inner.kind = "draws"
    assert inner.optimum(plan_of(m, ux), slack=1e-6) <= result.objective / uc * (1 + 1e-6)
    assert result.bound <= result.objective and result.bound / uc <= outer.optimum() * (1 + 1e-6)
    assert result.bound / uc >= inner.optimum() * 0.98
    assert m.later.certify() and m.cost.certify()
