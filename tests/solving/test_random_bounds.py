"""Every bound and verdict of `solve` against an exact optimum, on badly scaled models.

For a long run, set SAFETY_SEEDS=first:last, and SAFETY_SOLVERS to names with commas between them.
"""

import os
from collections import defaultdict

import pytest
from helpers import require
from random_programs import INFEASIBLE, UNBOUNDED, random_program

import pyomo_dro as dro
from pyomo_dro.solving import solvers

SEEDS = range(*map(int, os.environ.get("SAFETY_SEEDS", "0:80").split(":")))
SOLVERS = os.environ.get("SAFETY_SOLVERS", "default,highs,clarabel").split(",")
GAP = 1e-3

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def verdict_on(seed, name):
    case = random_program(seed)
    if case.is_discrete and name in ("clarabel", "ipopt"):
        return "not taken"
    optimum, terms = case.optimum()
    try:
        result = dro.solve(case.model(), name, gap=GAP, time_limit=20, progress=False)
    except solvers.Unbounded:
        return "closed" if optimum == UNBOUNDED else "false"
    except solvers.TooLarge:
        return "not taken"
    if result.status == "infeasible":
        return "closed" if optimum == INFEASIBLE else "false"
    if result.bound is not None and case.sense * result.bound > optimum + 1e-6 * terms:
        return "false"
    if result.objective is not None and case.sense * result.objective < optimum - 1e-4 * terms:
        return "unsafe"
    if result.status != "gap_reached":
        return "open"
    is_near = case.sense * result.objective <= optimum + 1.01 * GAP * abs(optimum) + 1e-6 * terms
    return "closed" if is_near else "false"


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_no_bound_is_false_and_nearly_all_gaps_close(name):
    name = None if name == "default" else name if name == "clarabel" else require(name)
    seeds = defaultdict(list)
    for seed in SEEDS:
        seeds[verdict_on(seed, name)].append(seed)
    print(name, {verdict: len(some) for verdict, some in seeds.items()})
    assert not seeds["false"] and not seeds["unsafe"]
    assert len(seeds["open"]) <= 0.02 * len(seeds["closed"])


@pytest.mark.parametrize(
    ("seed", "must_close"),
    [
        (130, True),  # the tangents' first unit is far too fine
        (154, False),  # a big M would earn a Disjunct's row a tolerance
        (488, True),  # Clarabel runs far out, and calls that optimal
        (1124, True),  # Clarabel's solution is outside a bound
        (1193, False),  # a limit is far under the unit of its row
        (1529, True),  # it has a ray, and is infeasible by a little
        (1812, True),  # the optimum is 1e5 times the first solution
    ],
)
def test_the_rare_cases_of_a_long_run(seed, must_close):
    assert verdict_on(seed, None) in (["closed"] if must_close else ["closed", "open"])
