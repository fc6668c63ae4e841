"""On small grids, the MIP accepts the windows that the primal LP accepts."""

import itertools
from functools import cache

import numpy as np
import pytest
from helpers import accepts, to_terms, window_model
from reference import Spec, grid_value, real_sum

BUMP = Spec((0, 5), (2, 2.5), 1.2, ((0, 1, 4, 5), (0.2, 0.5, 0.2)))
CASES = {
    "one positive": ([(1, BUMP)], 0.33),
    "one negative": ([(-1, BUMP)], -0.77),
    "mixed": ([(1, BUMP), (-0.7, Spec((3, 6), steps=((3, 6), (0.5,))))], -0.08),
    "moments only": (
        [(1, Spec((0, 6), (3, 3), 0.5)), (-0.2, Spec((0, 6), steps=((0, 6), (0.3,))))],
        0.21,
    ),
    "pieces and limits": (
        [(1, Spec((0, 6), (2, 4), 0.6, ((0, 6), (0.6,)), 2, ((1, 4, 0.7, 1),))), (-0.3, BUMP)],
        0.07,
    ),
}
EDGES = np.arange(0.0, 7)
WINDOWS = list(itertools.combinations_with_replacement(np.arange(-0.5, 7, 0.5).tolist(), 2))


def tight_counts(sign, lo, hi):
    if sign > 0:
        return lambda left, right: (lo <= left) & (right <= hi)
    return lambda left, right: (left < hi) & (lo < right)


def paper_counts(sign, lo_cell, hi_cell):
    if sign > 0:
        return lambda left, _: (lo_cell + 2 <= left) & (left <= hi_cell - 2)
    return lambda left, _: (lo_cell - 1 <= left) & (left <= hi_cell + 1)


@cache
def meets(case, counts, *where):
    terms, rhs = CASES[case]
    values = [abs(a) * grid_value(s, np.sign(a), EDGES, counts(a, *where)) for a, s in terms]
    return sum(values) >= rhs


@cache
def accepted(case, formulation):
    terms, rhs = CASES[case]
    m = window_model(to_terms(terms), rhs, delta=1, formulation=formulation)
    return {window for window in WINDOWS if accepts(m, *window)}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_formulation_against_enumeration(case):
    def cells(x):
        return {np.floor(x), np.ceil(x) - 1}

    tight = {window for window in WINDOWS if meets(case, tight_counts, *window)}
    paper = {
        (lo, hi)
        for lo, hi in WINDOWS
        if any(meets(case, paper_counts, i, j) for i in cells(lo) for j in cells(hi))
    }
    assert 0 < len(tight) < len(WINDOWS)
    assert accepted(case, "tight") == tight
    assert accepted(case, "paper") == paper
    assert paper <= tight <= accepted(case, "frontier")
    terms, rhs = CASES[case]
    for window in accepted(case, "frontier") - tight:
        assert real_sum(terms, *window) >= rhs - 1e-7
