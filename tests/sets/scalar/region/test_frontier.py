"""Regions of every shape."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import FLAT, accepts, ends, optimum, to_terms, window_model
from reference import random_problem

import pyomo_dro as dro
from pyomo_dro.sets.scalar.region.steps import boxes as region
from pyomo_dro.sets.scalar.region.steps.rectangles import cover, slabs_of


def frontier(*args, **kwargs):
    return window_model(*args, formulation="frontier", **kwargs)


def uniform(start, end):
    return dro.AmbiguitySet((start, end), envelope=1 / (end - start))


def test_a_region_that_is_neither_connected_nor_convex():
    m = frontier([(1, uniform(0, 2)), (-3, uniform(4, 6)), (1, uniform(8, 10))], 0.5)
    assert accepts(m, 0, 2)
    assert accepts(m, 8, 10)
    assert not accepts(m, 4, 6)
    assert not accepts(m, 0, 10)


def test_regions_that_are_empty_or_everything():
    assert optimum(frontier(rhs=1.01)) is None
    everything = frontier(rhs=0, bounds=(None, None))
    assert len(everything.c.Delta) == 1
    assert accepts(everything, -1e5, -1e5)
    assert not accepts(everything, 2, 1)


def test_positive_terms_need_no_bounds_however_ragged_the_lps_are():
    u = dro.AmbiguitySet((-1e3, 1e3), 0, 1, 1e4)
    assert 6.32 <= optimum(frontier([(1, u)], 0.9, (None, None), delta=None)) <= 6.45


def test_point_windows_are_one_piece():
    m = frontier([(-1, FLAT)], 0, delta=0.001)
    assert len(m.c.Delta) <= 3
    assert accepts(m, 3.21234, 3.21234)
    assert not accepts(m, 3.2, 3.201)
    assert accepts(m, 10, 12)


@pytest.mark.parametrize("seed", range(18))
def test_it_accepts_every_window_off_the_grid_that_tight_accepts(seed):
    rng, terms, rhs = random_problem(seed)
    raised = [1, 30, 3000][seed % 3]
    terms = [
        (a, replace(s, steps=s.steps and (s.steps[0], np.multiply(s.steps[1], raised))))
        for a, s in terms
    ]
    tight, fast = (
        window_model(to_terms(terms), rhs, (-3, 14), delta=0.4, formulation=formulation)
        for formulation in ("tight", "frontier")
    )
    for lo in rng.uniform(-1, terms[0][1].support[0] + 1, 3):
        for sense in (pyo.minimize, pyo.maximize):
            tight.lo.fix(lo)
            tight.length.sense = sense
            if optimum(tight) is not None:
                assert accepts(fast, lo, round(tight.hi.value, 10))
                assert fast.c.certify().holds


@pytest.mark.parametrize("seed", range(30))
def test_rectangles_cover_exactly_the_boxes(seed):
    rng = np.random.default_rng(seed)
    wanted = np.triu(rng.random((9, 9)) < rng.uniform(0.2, 0.9))
    p, q = np.nonzero(wanted)
    covered = np.zeros_like(wanted)
    for p0, p1, q0, q1 in cover(slabs_of(np.array([p, p + 1, q, q + 1]), without_diagonal=False)):
        covered[p0:p1, q0:q1] = True
    assert (np.triu(covered) == wanted).all()


def test_many_pieces_need_few_binaries():
    m = frontier(rhs=0.6, delta=0.002)
    assert len(m.c.Delta) == 1001
    assert sum(v.is_binary() for v in m.component_data_objects(pyo.Var)) == 64
    assert optimum(m) == pytest.approx(8)


def test_equal_blocks_compute_their_region_once(monkeypatch):
    m, calls = ends(), []
    monkeypatch.setattr(region, "cover", lambda slabs: calls.append(1) or cover(slabs))
    m.c = dro.DROIndicatorConstraint(
        range(24),
        x_minus=m.lo,
        x_plus=m.hi,
        terms=lambda m, hour: [(1, dro.AmbiguitySet((0, 10), 4.321, 1, 0.7))],
        rhs=0.8,
        delta=0.1,
        formulation="frontier",
    )
    assert calls == [1]
