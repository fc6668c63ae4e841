"""Push against random blocks from outside, and judge them with real distributions.

For a long run, set SAFETY_SEEDS=first:last.
"""

import os

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import levers
from random_blocks import random_case

from pyomo_dro.reformulation import routes
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.sets.scalar.ambiguity.sets import family_in
from pyomo_dro.solving import solvers

SEEDS = range(*map(int, os.environ.get("SAFETY_SEEDS", "0:70").split(":")))
BATCH = 10
TOO_MUCH = 1e-4  # of the rhs, past what a real distribution gives


def run(m, seconds=1.5):
    """A search for the best window may be cut short, but what it returns must be safe."""
    return solvers.run(m, "highs", time_limit=seconds, gap=1e-3)


def finds_solution(m):
    """With the window fixed, the solver must decide: a timeout would hide an unsafe answer."""
    outcome = run(m, seconds=600)
    assert outcome.verdict in (solvers.Verdict.OPTIMAL, solvers.Verdict.INFEASIBLE)
    return outcome.has_solution


def assert_short_levers(case, block):
    cores = [np.ptp(family_in(u).core) for _, u in case.terms]
    longest = max(1000 * block.delta, 10 * min(filter(None, cores), default=0))
    assert max(levers(block), default=0) <= longest * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("first", SEEDS[::BATCH])
def test_no_real_distribution_breaks_what_a_block_accepts(first):
    """A solver that never answers breaks nothing, so enough cases must be decided."""
    seeds = range(first, min(first + BATCH, SEEDS.stop))
    assert sum(answers_of(seed) > 0 for seed in seeds) >= 0.3 * len(seeds)


def answers_of(seed):
    """Push against one block. Returns how many of its two searches gave a solution."""
    case = random_case(rng := np.random.default_rng(seed))
    windows = [case.window(rng) for _ in range(1 if case.rhs == "number" else 3)]
    worths = [case.worth(*window) for window in windows]
    m, block = case.model(worths[0] + TOO_MUCH)
    assert_short_levers(case, block)
    if case.disjunction:
        pyo.TransformationFactory(case.disjunction).apply_to(m)
    free = [name for name, end in case.ends.items() if end == "variable"]

    m.goal.expr = -m.variable
    for window, worth in zip(windows, worths, strict=True):
        for name in free:
            m.x[name].fix(window[name == "x_plus"])
        if not case.disjunction:  # gdp.bigm has read its Ms off the Param's first value
            m.param = worth + TOO_MUCH
        if case.rhs == "variable":
            assert not finds_solution(m) or m.variable.value < worth + TOO_MUCH / 10
        elif m.param.value > worth + TOO_MUCH / 2:
            assert not finds_solution(m)

    m.x.unfix()
    m.param, answers = worths[0] + TOO_MUCH, 0
    for pull in rng.normal([-0.02, 0.02], 0.03, (2, 2)).tolist():
        m.goal.expr = sum(pull[name == "x_plus"] * m.x[name] for name in free) - m.variable
        outcome = run(m)
        # A variable rhs must have an answer, since its lowest level holds for any window.
        assert case.rhs != "variable" or outcome.verdict is not solvers.Verdict.INFEASIBLE
        if outcome.has_solution:
            answers, checked = answers + 1, block.certify()
            assert checked.holds
            near = ((checked.x_minus - d, checked.x_plus + e) for d in (1e-7, 0) for e in (1e-7, 0))
            assert any(case.worth(lo, max(lo, hi)) >= checked.rhs - 1e-5 for lo, hi in near)
    return answers


def test_these_seeds_reach_every_route_of_a_window():
    m, reached = pyo.ConcreteModel(), set()
    m.variable, m.param = pyo.Var(bounds=(-4, 4)), pyo.Param(initialize=0.5, mutable=True)
    for seed in SEEDS:
        case = random_case(np.random.default_rng(seed))
        ends = [m.variable if end == "variable" else end for end in case.ends.values()]
        rhs = getattr(m, case.rhs, 0.5)
        statement = WindowStatement(*ends, tuple(case.terms), rhs, case.delta, case.formulation)
        reached.add(routes.choose(statement, bool(case.disjunction)).name)
    assert reached == set(routes.windows.REFORMULATIONS)
