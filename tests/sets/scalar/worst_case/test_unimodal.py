"""The formulas for one peak, against real histograms and against the search that needs none."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import constrain, ends, optimum
from reference import unimodal_value

from pyomo_dro import AmbiguitySet
from pyomo_dro.sets.scalar.ambiguity.sets import term_of
from pyomo_dro.sets.scalar.region.feasibility import Inequality
from pyomo_dro.sets.scalar.region.polygons.constant import polygon_region
from pyomo_dro.sets.scalar.region.union import ANYWHERE

SUPPORT = (0, 10)
LINE = (None, None)


def random_case(seed):
    """A support that often binds, and a mode that is unknown, known or in an interval."""
    rng = np.random.default_rng(seed)
    centre, variance = rng.uniform(1.5, 6), rng.uniform(0.3, 3)
    mean = centre, centre + 0.5 * (seed % 4 == 3)
    mode = centre + rng.uniform(-0.8, 0.8) * variance**0.5
    modes = [SUPPORT, (mode, mode), (mode - 0.3, mode + 0.5)][seed % 3]
    level = [0.55, 0.7, 0.8, 0.9, 0.98][seed % 5]
    return rng, AmbiguitySet(SUPPORT, mean, variance, mode=modes), (mean, variance, modes), level


def region_of(u, level, copies=1):
    """Two halves of one term state the same, and no formula serves them."""
    inequality = Inequality((term_of(1 / copies, u),) * copies, level)
    return polygon_region(inequality, ANYWHERE, ANYWHERE)


def least_costs(region):
    share = np.linspace(0, 1, 21)[:, None]
    return ((1 - share) * region.boxes[:, 2] - share * region.boxes[:, 1]).min(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(15))
def test_no_histogram_breaks_a_point_on_the_boundary(seed):
    rng, u, known, level = random_case(seed)
    assert term_of(1, u).family.boundary(level, 2e-3, (True, True), outer=False) is not None
    for part in region_of(u, level).parts():
        corners = part[:, 1:3]
        for lo, hi in (*corners, *(corners[1:] + corners[:-1]) / 2):
            assert u.probability_bounds(lo, hi)[0] >= level - 2e-5
    lo, hi = corners[rng.integers(len(corners))]
    assert unimodal_value(SUPPORT, *known, 1, lo, hi) >= level - 1e-6
    assert unimodal_value(SUPPORT, *known, 1, -1, u.value_at_risk(level)) >= level - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(15))
def test_the_formulas_and_the_search_agree(seed):
    _, u, _, level = random_case(seed)
    known, traced = (least_costs(region_of(u, level, copies)) for copies in (1, 2))
    assert known == pytest.approx(traced, abs=(0.006 if level < 0.75 else 0.003) * traced[10])


@pytest.mark.parametrize("level", [0.3, 0.5, 0.6, 0.8])
def test_a_low_value_at_risk_is_that_of_vysochanskij_and_petunins_other_branch(level):
    truth = math.sqrt(4 / (3 * (1 - level) + 1) - 1)
    found = AmbiguitySet(LINE, 0, 1, unimodal=True).value_at_risk(level)
    assert truth <= found <= truth + 1e-3


@pytest.mark.parametrize(("level", "half"), [(0.9, 2 / 3 / 0.1**0.5), (0.6, 0.6 * 3**0.5)])
def test_the_shortest_window_around_a_known_mode_is_gausss(level, half):
    found = least_costs(region_of(AmbiguitySet(LINE, 0, 1, mode=0), level))[10]
    assert half <= found <= 1.003 * half


def test_a_window_that_can_miss_the_mode_is_left_to_the_search():
    # The one member is uniform, with its mode at an end.
    u = AmbiguitySet(LINE, 0, 1.0001, mode=-(3**0.5))
    m = constrain(ends(), [(1, u)], 0.6, delta=None)
    m.lo.fix(-1)
    assert optimum(m) == pytest.approx(0.6 * 12**0.5, rel=0.01)


@pytest.mark.parametrize("unimodal", [True, False])
def test_a_steep_last_edge_reaches_the_least_upper_end(unimodal):
    u = AmbiguitySet((0, None), 100, 2500, unimodal=unimodal)
    least = region_of(u, 0.999, copies=2).boxes[:, 2].min()
    assert least == pytest.approx(u.value_at_risk(0.999), rel=2e-3)


def test_a_negative_term_with_two_ends_is_within_a_per_cent():
    m = ends((0, 30), sense=pyo.maximize)
    constrain(m, [(-1, AmbiguitySet(LINE, 0, 1, unimodal=True))], -0.1, delta=None)
    assert 1 <= (30 - optimum(m)) / math.sqrt(40 / 9 - 1) <= 1.01


@pytest.mark.parametrize(
    ("known", "window", "atom"),
    [
        ({"support": LINE, "mean": 0, "variance": 1}, (0.5, 0.5), 0.5),
        ({"support": LINE, "mean": 0, "variance": 1}, (1.2, 1.2), 1.2),
        ({"support": SUPPORT, "mean": 9, "variance": 4}, (10, 11), 0.5),
        ({"support": SUPPORT, "mean": 4, "variance": 1, "mode": (3, 4.6)}, (3, 3), 1),
    ],
)
def test_an_atom_counts_in_a_window_that_meets_the_modes_in_one_point(known, window, atom):
    """An atom so many deviations from the mean, beside one uniform law, has this mass."""
    mass = 1 - 4 * atom**2 / (3 * (1 + atom**2))
    found = AmbiguitySet(**known, unimodal=True).probability_bounds(*window)[1]
    assert mass <= found <= mass + 1e-4
