"""No real distribution breaks a window that a block accepts."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import FORMULATIONS, constrain, ends, optimum, to_set, to_terms
from reference import Spec, random_problem, random_spec, real_sum, real_value

import pyomo_dro as dro


def pulled(rng):
    m = ends(bounds=(-3, 14))
    m.length.expr = rng.normal(-0.5, 1) * m.lo + rng.normal(0.5, 1) * m.hi
    return m


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_no_real_distribution_breaks_a_returned_window(seed):
    rng, terms, rhs = random_problem(seed)
    delta, start = rng.choice([0.23, 0.3, 0.5]), pulled(rng)
    values = {}
    for formulation in FORMULATIONS:
        m = constrain(start.clone(), to_terms(terms), rhs, delta=delta, formulation=formulation)
        values[formulation] = optimum(m)
        if values[formulation] is None:
            values[formulation] = np.inf
            continue
        lo, hi = round(m.lo.value, 11), round(m.hi.value, 11)
        # Rounding must not carry an end over the edge of a support.
        breaks = [t for _, spec in terms for t in spec.breaks()]
        lo, hi = (next((t for t in breaks if abs(t - x) < 1e-9), x) for x in (lo, hi))
        assert real_sum(terms, lo, hi) >= rhs - 1e-6
        assert m.c.certify().holds
    assert values["frontier"] <= values["tight"] + 1e-4
    assert values["tight"] <= values["paper"] + 1e-4
    assert np.isfinite(values["frontier"])


@pytest.mark.parametrize("formulation", ["tight", "paper"])
@pytest.mark.parametrize("seed", range(8))
def test_a_variable_rhs_never_exceeds_what_the_window_is_worth(seed, formulation):
    rng, terms, _ = random_problem(seed)
    m = ends(bounds=(-3, 14))
    m.p = pyo.Var()
    m.length.expr = rng.uniform(0.02, 0.2) * (m.hi - m.lo) - m.p
    optimum(constrain(m, to_terms(terms), m.p, formulation=formulation))
    assert real_sum(terms, m.lo.value - 1e-9, m.hi.value + 1e-9) >= m.p.value - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_solve_is_safe_and_its_bound_is_beaten_by_no_feasible_window(seed):
    rng, terms, rhs = random_problem(100 + seed)
    m = pulled(rng)
    m.length.expr += 100
    fine = constrain(m.clone(), to_terms(terms), rhs, delta=0.01, formulation="frontier")
    result = dro.solve(constrain(m, to_terms(terms), rhs), gap=1e-3, progress=False)
    assert result.status == "gap_reached"
    assert m.c.certify().holds
    assert result.bound <= optimum(fine) + 1e-6 <= result.objective + 0.1


@pytest.mark.parametrize("seed", range(40))
def test_probability_bounds_enclose_real_distributions_closely(seed):
    rng = np.random.default_rng(seed)
    spec = random_spec(rng)
    lo, hi = np.sort(rng.uniform(spec.support[0] - 0.5, spec.support[1] + 0.5, 2))
    low, high = to_set(spec).probability_bounds(lo, hi)
    assert low - 1e-7 <= real_value(spec, 1, lo, hi) <= low + 2e-3
    assert high + 1e-7 >= -real_value(spec, -1, lo, hi) >= high - 2e-3


@pytest.mark.parametrize("seed", range(60))
def test_the_closed_form_for_moments_is_exact_even_if_the_mean_overhangs_the_support(seed):
    rng = np.random.default_rng(seed)
    anchor = rng.uniform(0, 4)
    mean = anchor - rng.uniform(0, 4) * (seed % 2), anchor + rng.uniform(0, 1) * (seed % 3)
    spec = Spec((0, 4), mean, rng.uniform(0.05, 2) if seed % 5 else None)
    lo, hi = np.sort(rng.uniform(-1, 5, 2))
    real = real_value(spec, 1, lo, hi, 600), -real_value(spec, -1, lo, hi, 600)
    assert to_set(spec).probability_bounds(lo, hi) == pytest.approx(real, abs=2e-4)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_no_member_of_a_sample_set_breaks_a_window(formulation):
    data = np.round(np.random.default_rng(0).beta(2, 5, 400), 1)
    sampled = dro.AmbiguitySet.from_samples(data, (0, 1))
    spec = Spec((0, 1), limits=sampled.confidence_sets)
    other = Spec((0.5, 1), steps=((0.5, 1), (3,)))
    terms = [(1, sampled), (-0.2, to_set(other))]
    m = constrain(ends((0, 1)), terms, 0.5, delta=0.04, formulation=formulation)
    optimum(m)
    window = round(m.lo.value, 9), round(m.hi.value, 9)
    assert real_sum([(1, spec), (-0.2, other)], *window) >= 0.5 - 1e-6
    assert dro.solve(m, progress=False).objective <= window[1] - window[0] + 1e-9
    assert m.c.certify().holds
