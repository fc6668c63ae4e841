import numpy as np
import pytest
from helpers import FLAT, MOMENTS, constrain, ends, optimum, to_terms, window_model
from reference import random_spec

import pyomo_dro as dro


def checked(terms, rhs, lo, hi):
    m = window_model(terms, rhs, bounds=(-5, 20))
    m.lo.value, m.hi.value = lo, hi
    return m.c.certify()


def test_it_uses_the_ends_alone():
    certificate = checked([(2, MOMENTS), (-1, FLAT)], 0.5, 3, 7)
    assert [term.probability for term in certificate.terms] == pytest.approx([0.75, 0.8])
    assert certificate.margin == pytest.approx(0.2)
    assert certificate.holds


def test_it_finds_a_violation_whatever_the_duals_say():
    m = window_model()
    optimum(m)
    m.hi.value -= 0.001
    assert not m.c.certify()
    assert m.c.certify().margin == pytest.approx(-0.0002)


def test_reversed_ends_do_not_hold():
    assert not checked([(-1, FLAT)], -0.5, 7, 3).holds


def test_it_prints_a_short_table():
    lines = str(checked([(2, MOMENTS), (-1, FLAT)], 0.8, 3, 7)).splitlines()
    assert lines[0] == "window [3, 7]"
    assert lines[2].split()[:3] == ["0", "2", "0.750000"]
    assert lines[4] == "sum 0.7, rhs 0.8, margin -0.1: the constraint is violated"


@pytest.mark.parametrize("seed", range(20))
def test_the_worst_distribution_is_a_member_that_attains_the_probability(seed):
    rng = np.random.default_rng(seed)
    spec = random_spec(rng)
    lo, hi = np.sort(rng.uniform(*spec.support, 2))
    for term in checked(to_terms([(1, spec), (-1, spec)]), 0, lo, hi).terms:
        law = term.distribution

        def probability(a, b, law=law):
            return law.mass[(a <= law.left) & (law.right <= b)].sum()

        assert probability(*spec.support) == pytest.approx(1)
        assert probability(lo, hi) == pytest.approx(term.probability, abs=1e-6)
        assert all(p - 1e-8 <= probability(a, b) <= q + 1e-8 for a, b, p, q in spec.limits)
        if spec.steps:
            assert all(law.mass <= spec.envelope_mass(law.left, law.right) + 1e-9)
        if spec.mean:
            assert spec.mean[0] - 1e-7 <= law.mean <= spec.mean[1] + 1e-7
            assert law.mass @ law.left - 1e-9 <= law.mean <= law.mass @ law.right + 1e-9
        if spec.variance:
            assert law.variance <= spec.variance + (np.ptp(spec.mean) / 2) ** 2 + 1e-7


def test_values_that_the_user_set_are_checked_whenever_they_were_set():
    m = ends()
    m.lo.value, m.hi.value = 0, 9
    assert constrain(m).c.certify().margin == pytest.approx(0)
    m.hi.value = None
    with pytest.raises(dro.NoSolutionError, match="c: there is no solution to check"):
        m.c.certify()


def test_the_values_left_by_a_failed_solve_are_no_solution_until_the_user_sets_them():
    m = window_model(rhs=1.5)
    m.lo.value, m.hi.value = 0, 9
    assert dro.solve(m, progress=False).status == "infeasible"
    with pytest.raises(dro.NoSolutionError):
        m.c.certify()
    m.hi.set_value(9)
    assert m.c.certify().margin == pytest.approx(-0.7)


@pytest.mark.parametrize("end", [1e9, 1e15, None])
def test_a_wide_support_does_not_blur_an_end_into_a_far_jump(end):
    u = dro.AmbiguitySet((0, end), confidence_sets=[(0, 1, 0.5, 1), (0, 20, 0.99, 1)])
    found = [checked([(1, u)], 0.95, 0, x).terms[0].probability for x in (12, 19.99, 20 - 1e-13)]
    assert found == pytest.approx([0.5, 0.5, 0.99])


@pytest.mark.parametrize(
    ("u", "weight", "attained"),
    [
        (dro.AmbiguitySet((0, None), mean=5), -1, False),  # a speck far out carries the mean
        (dro.AmbiguitySet((0, 10), mean=5), -1, True),
        (MOMENTS, 1, False),  # the mass must stand just outside the window
        (FLAT, 1, True),
    ],
)
def test_it_says_where_the_worst_case_is_only_approached(u, weight, attained):
    certificate = checked([(weight, u)], -1, 1, 3 if weight < 0 else 8)
    assert certificate.terms[0].attained == attained
    assert ("only approached" in str(certificate)) != attained
