"""Every route of an outcome, in ordinary units and in others, against an independent judge.

For a long run, set SAFETY_SEEDS=first:last, and SAFETY_SOLVERS to names with commas between them.
"""

import os
import warnings
from collections import Counter

import pytest
from helpers import require
from random_outcomes import HABITS, KINDS, Case, Units

import pyomo_dro as dro
from pyomo_dro.reformulation import routes
from pyomo_dro.solving import solvers

SEEDS = range(*map(int, os.environ.get("SAFETY_SEEDS", f"0:{3 * len(KINDS)}").split(":")))
SOLVERS = os.environ.get("SAFETY_SOLVERS", "highs").split(",")
TOLERANCE = 2e-5  # in ordinary units, in which an outcome's deviation is a few


def shortfall(case, m, units):
    """By how much the limit is under what the solution needs, or x outside its box."""
    x, limit = case.solution(m, units)
    return case.needed(x) - limit, max(-1 - x.min(), x.max() - 2)


def all_hold(m):
    blocks = [
        *m.block_data_objects(),
        *([m.on.c] if "on" in dir(m) and m.on.indicator_var() else []),
    ]
    return all(one.certify() for one in blocks if hasattr(one, "certify"))


def solved(m, solver):
    try:
        return dro.solve(m, solver, gap=1e-4, progress=False, time_limit=30)
    except solvers.TooLarge:
        pytest.skip("too large for a free licence")


@pytest.fixture(params=SOLVERS)
def name(request):
    return require(request.param)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_rows_are_safe_and_as_tight_as_the_route_says(seed, name):
    case = Case(seed)
    m = case.model(units := Units.ordinary(case))
    try:
        assert solvers.run(m, name).has_solution
    except solvers.TooLarge:
        pytest.skip("too large for a free licence")
    missing, _ = shortfall(case, m, units)
    assert missing <= TOLERANCE
    assert all_hold(m)
    assert bool(m.c.route.caveats) != case.is_exact
    if case.is_exact:
        assert -missing <= TOLERANCE + 20 * m.c.route.loss + 20 * m.c.route.integers * 1e-6
    m.limit.value += missing - 1e-3
    assert not all_hold(m)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*in a Disjunct, the bounds")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("is_named", [True, False], ids=["named", "picked"])
def test_solve_gives_the_same_proven_answer_in_any_units(seed, name, is_named):
    """Every case must give a solution, and every exact one must close its gap."""
    if not is_named and name != SOLVERS[0]:
        pytest.skip("it picks its own solver")
    case, found = Case(seed, HABITS[(seed // len(KINDS) + 2 * is_named) % len(HABITS)]), []
    for units in (Units.ordinary(case), Units.random(case)):
        result = solved(m := case.model(units), name if is_named else None)
        assert result.objective is not None
        assert max(shortfall(case, m, units)) <= TOLERANCE
        assert all_hold(m)
        found.append((result, case.solution(m, units)[0]))
    (first, x), (second, _) = found
    optimum = min(first.objective, second.objective)
    if case.kind.has_exact_judge:
        optimum = case.least_objective(x)
    for result, _ in found:
        assert result.bound is None or result.bound <= optimum + TOLERANCE
        if case.is_exact:
            share = 1e-3 if case.shape == "unimodal" else 1e-4  # its bounds are only so precise
            assert result.objective - result.bound <= 1e-3 + share * abs(result.objective)
    # One follows the solutions that it meets, and the other weighs conditions by their bounds.
    route = (m.on if case.habit == "disjunct" else m).c.route
    if "split evenly" not in route.reason and not (route.name == "cvar" and units.is_loose):
        assert second.objective == pytest.approx(first.objective, abs=5e-3, rel=5e-4)


def test_in_other_units_no_certificate_is_false_and_plain_solvers_are_mostly_safe(
    name, record_property
):
    counts = Counter()
    for seed in SEEDS:
        case = Case(seed)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", UserWarning)
            m = case.model(units := Units.random(case))
        try:
            has_solution = solvers.run(m, name, time_limit=10).has_solution
        except dro.SolverError:
            has_solution = False
        if not has_solution or m.limit.value is None:
            counts["no answer"] += 1
        elif shortfall(case, m, units)[0] <= 10 * TOLERANCE * max(
            1, abs(case.solution(m, units)[0]).max()
        ):
            counts["safe"] += 1
        else:
            assert not all_hold(m), seed
            counts["unsafe, with a warning" if warned else "unsafe"] += 1
    record_property("counts", dict(counts))
    print(name, dict(counts))
    assert counts["safe"] >= 0.8 * len(SEEDS)
    assert counts["unsafe"] <= 0.02 * len(SEEDS)


def test_these_seeds_reach_every_route_of_an_outcome():
    cases = map(Case, range(len(KINDS)))
    reached = {case.model(Units.ordinary(case)).c.route.name for case in cases}
    others = {"chords", "shortage limit"}  # those of sets alone
    assert reached == set(routes.REFORMULATIONS) - set(routes.windows.REFORMULATIONS) - others
