"""The frontier with no delta, and with a rhs that can change."""

import gc
import logging
import math

import many_blocks
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import FLAT, MOMENTS, accepts, constrain, ends, optimum, to_terms, window_model
from pyomo.common.gc_manager import PauseGC
from pyomo.gdp import Disjunct, Disjunction
from reference import random_problem, real_sum

import pyomo_dro as dro
from pyomo_dro.reformulation.routes import region_of
from pyomo_dro.sets.scalar.ambiguity.sets import term_of
from pyomo_dro.sets.scalar.region.feasibility import Inequality
from pyomo_dro.sets.scalar.region.polygons.constant import polygon_region
from pyomo_dro.sets.scalar.region.union import ANYWHERE

STANDARD = dro.AmbiguitySet((None, None), 0, 1)
FREE = (None, None)


def polygon(terms, rhs, bounds=FREE, **arguments):
    return window_model(terms, rhs, bounds, formulation="frontier", delta=None, **arguments)


def integers(m):
    return sum(v.is_integer() for v in m.component_data_objects(pyo.Var))


def upper_end(terms, rhs, formulation="frontier", **arguments):
    m = ends(FREE)
    m.length.expr = m.hi
    rhs = rhs(m) if callable(rhs) else rhs
    return constrain(m, terms, rhs, x_minus=None, delta=None, formulation=formulation, **arguments)


def level_var(*bounds):
    def declare(m):
        m.p = pyo.Var(bounds=bounds)
        return m.p

    return declare


@pytest.mark.parametrize("p", [0.3, 0.8, 0.95, 0.999])
@pytest.mark.parametrize("copies", [1, 2], ids=["known to be convex", "traced"])
def test_every_linear_cost_is_within_three_ten_thousandths_of_selbergs(p, copies):
    m = polygon([(1 / copies, STANDARD)] * copies, p)
    assert integers(m) == 0
    a, b = many_blocks.selberg_boundary(p, 20_001)
    for early in np.linspace(0, 1, 9):
        m.length.expr = (1 - early) * m.hi - early * m.lo
        assert -1e-7 <= optimum(m) / (early * a + (1 - early) * b).min() - 1 <= 3e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "rhs", "sense"),
    [
        ([(1, dro.AmbiguitySet((0, 10), (4, 5), 1, 0.6))], 0.8, pyo.minimize),
        ([(1, dro.AmbiguitySet((0, 10), (3, 4), 0.3))], 0.7, pyo.minimize),
        (
            [(1, dro.AmbiguitySet((0, 10), 4, 0.5)), (-0.5, dro.AmbiguitySet((0, 10), 8, 0.5))],
            0.7,
            pyo.minimize,
        ),
        ([(-1, MOMENTS)], -0.3, pyo.maximize),
    ],
)
def test_other_regions_are_as_close_to_a_proven_bound(terms, rhs, sense):
    m = polygon(terms, rhs, (0, 10), sense=sense)
    found = optimum(m)
    assert m.c.certify().holds
    assert found == pytest.approx(dro.solve(m, gap=1e-4, progress=False).bound, rel=3e-4)


def test_a_convex_region_of_mixed_signs_has_no_integers():
    terms = [(1, dro.AmbiguitySet((0, 10), 4, 0.5)), (-0.5, dro.AmbiguitySet((0, 10), 8, 0.5))]
    assert integers(polygon(terms, 0.7, (0, 10))) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_no_real_distribution_breaks_a_point_on_a_polygons_edge(seed):
    rng, terms, rhs = random_problem(seed)
    m = polygon(to_terms(terms), rhs, (-3, 14))
    parts = region_of(m.c._expanded[0].statement).parts()
    for k in rng.integers(len(parts), size=12):
        boxes, share = np.clip(parts[k], -3, 14), rng.random()
        first = rng.integers(max(len(boxes) - 1, 1))
        box = share * boxes[first] + (1 - share) * boxes[min(first + 1, len(boxes) - 1)]
        lo, hi = box[rng.integers(2)], box[2 + rng.integers(2)]
        if lo <= hi and box[2] <= box[3]:
            assert real_sum(terms, lo - 1e-12, hi + 1e-12, cells=150) >= rhs - 1e-6
    stepped = window_model(to_terms(terms), rhs, (-3, 14), formulation="frontier", delta=0.05)
    for weights in rng.normal([-0.5, 0.5], 1, (3, 2)):
        for model in (m, stepped):
            model.length.expr = weights[0] * model.lo + weights[1] * model.hi
        assert optimum(m) <= optimum(stepped) + 0.01
        assert m.c.certify().holds


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("free", ["x_minus", "x_plus", "both"])
def test_a_variable_rhs_is_never_more_than_the_window_is_worth(seed, free):
    rng, terms, _ = random_problem(seed)
    m = ends((-3, 14))
    m.p = pyo.Var(bounds=(-3, 3))
    given = {"x_minus": {"x_plus": None}, "x_plus": {"x_minus": 0.5}, "both": {}}[free]
    constrain(m, to_terms(terms), m.p, formulation="frontier", delta=None, **given)
    for price in rng.uniform(-0.05, 0.3, 3):
        m.length.expr = price * (m.hi * int(free != "x_minus") - m.lo * int(free != "x_plus")) - m.p
        optimum(m)
        checked = m.c.certify()
        assert checked.holds
        lo, hi = max(checked.x_minus - 1e-9, -50), min(checked.x_plus + 1e-9, 50)
        assert real_sum(terms, lo, hi, cells=100) >= m.p.value - 1e-5


@pytest.mark.parametrize("weight", [1, -1])
def test_one_open_end_and_one_sign_is_a_single_row_with_a_price(weight):
    m = ends(FREE)
    m.length.expr = 2 * weight * m.hi
    constrain(
        m,
        [(weight, STANDARD)],
        0.9 if weight > 0 else -0.1,
        x_minus=None,
        delta=None,
        formulation="frontier",
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert (m.nconstraints(), optimum(m)) == (1, pytest.approx(6))
    assert m.dual[m.c.guarantee] == pytest.approx(2 * weight)


def test_many_windows_give_the_budget_the_price_that_rows_by_hand_give():
    prices = []
    for formulation in ("frontier", many_blocks.BY_HAND):
        m = many_blocks.windows(formulation, 40)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        prices.append((optimum(m), m.dual[m.budget]))
    assert prices[0][0] == pytest.approx(prices[1][0], rel=3e-4)
    assert prices[0][1] == pytest.approx(prices[1][1], abs=0.1)


def test_with_a_delta_one_rectangle_has_no_binary():
    u = dro.AmbiguitySet((0, 10), confidence_sets=[(2, 6, 0.9, 1)])
    m = window_model([(1, u)], 0.9, formulation="frontier")
    assert (integers(m), optimum(m)) == (0, pytest.approx(4))


@pytest.mark.parametrize("formulation", [None, "frontier"])
@pytest.mark.parametrize(("variance", "p"), [(1, 0.75), (4, 0.84), (30, 0.5)])
def test_integer_ends_lose_no_whole_window(formulation, variance, p):
    u = dro.AmbiguitySet((-100, 100), 9, variance)
    m = ends((-50, 50))
    m.lo.domain = m.hi.domain = pyo.Integers
    constrain(m, [(1, u)], p, delta=None, formulation=formulation)
    for lo in range(-6, 9):
        ok = [hi for hi in range(9, 50) if u.probability_bounds(lo, hi)[0] >= p - 1e-12]
        m.lo.fix(lo)
        assert optimum(m) == (pytest.approx(ok[0] - lo) if ok else None)


@pytest.mark.parametrize("formulation", [None, "frontier"])
def test_an_end_that_becomes_an_integer_keeps_a_whole_limit(formulation):
    m = upper_end([(1, dro.AmbiguitySet((0, 20), 9, 1))], 0.9, formulation)
    m.hi.domain = pyo.Integers
    assert optimum(m) == pytest.approx(12)


@pytest.mark.parametrize(
    ("u", "quantile"),
    [
        (STANDARD, lambda p: math.sqrt(p / (1 - p))),
        (dro.AmbiguitySet((0, None), 3), lambda p: 3 / (1 - p)),
    ],
    ids=["Cantelli", "Markov"],
)
def test_a_convex_curve_of_levels_has_no_integers_and_is_within_a_thousandth(u, quantile):
    m = upper_end([(1, u)], level_var(0.5, 0.9999))
    assert integers(m) == 0
    for p in (0.5, 0.77, 0.9, 0.99, 0.9993, 0.9999):
        m.p.fix(p)
        assert -1e-7 <= optimum(m) / quantile(p) - 1 <= 1e-3


def test_a_curve_reaches_certainty_and_low_levels_too():
    m = upper_end([(1, MOMENTS)], level_var(0.01, 1))
    for p, expected in ((0.01, 5 / 0.99), (0.2, 5.5), (1, 10)):
        m.p.fix(p)
        assert optimum(m) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_mutable_rhs_with_one_end_is_followed_exactly_by_one_row(name):
    def param(m):
        m.p = pyo.Param(initialize=0.9, mutable=True)
        return m.p

    m, engine = upper_end([(1, STANDARD)], param), pyo.SolverFactory(name)
    m.hi.setlb(-7)
    for p, expected in ((0.9, 3), (0.2, 0.5), (0, -7), (0.9999, 9999**0.5)):
        m.p = p
        engine.solve(m)
        assert (m.nconstraints(), m.hi.value) == (1, pytest.approx(expected))
    m.p = 1
    assert optimum(m) is None


def test_a_variable_rhs_with_two_ends_is_within_four_per_cent():
    m = ends(FREE)
    constrain(m, [(1, STANDARD)], level_var(0.8, 0.99)(m), delta=None, formulation="frontier")
    for p in np.linspace(0.8, 0.99, 12):
        m.p.fix(p)
        assert -1e-7 <= optimum(m) * math.sqrt(1 - p) / 2 - 1 <= 0.04


@pytest.mark.slow
@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("rhs", ["number", "variable", "param"])
@pytest.mark.parametrize("open_end", [True, False])
def test_polygons_in_a_disjunct(transformation, rhs, open_end):
    m = ends((-30, 30))
    m.variable, m.param = pyo.Var(bounds=(0.9, 0.95)), pyo.Param(initialize=0.9, mutable=True)
    m.mode = Disjunct([1, 4])
    for variance, mode in m.mode.items():
        mode.c = dro.DROIndicatorConstraint(
            x_minus=None if open_end else m.lo,
            x_plus=m.hi,
            terms=[(1, dro.AmbiguitySet((None, None), 0, variance))],
            rhs=getattr(m, rhs, 0.9),
            formulation="frontier",
        )
    m.choice = Disjunction(expr=list(m.mode.values()))
    m.length.expr = m.hi - m.lo * int(not open_end) + m.mode[1].binary_indicator_var
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m) == pytest.approx(4 if open_end else 1 + 2 / 0.1**0.5, rel=2e-3)
    assert m.mode[1].c.certify().holds


@pytest.mark.parametrize("p", [0.5, 0.9, 0.99])
def test_the_default_keeps_the_papers_variables_and_is_within_three_thousandths(p):
    m = window_model([(1, dro.AmbiguitySet((0, 2000), 300, 49))], p, FREE, delta=None)
    assert all(m.c.component(name) is not None for name in ("y", "z", "Delta", "b"))
    a, b = many_blocks.selberg_boundary(p, 20_001)
    for early in (0.02, 0.3, 0.5, 0.8):
        m.length.expr = ((1 - early) * (m.hi - 300) + early * (300 - m.lo)) / 7
        assert -1e-5 <= optimum(m) / (early * a + (1 - early) * b).min() - 1 <= 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_the_default_is_safe_and_near_the_optimum_on_random_problems(seed):
    _, terms, rhs = random_problem(seed)
    m = window_model(to_terms(terms), rhs, (-3, 14), delta=None)
    found = optimum(m)
    assert m.c.certify().holds
    assert real_sum(terms, m.lo.value - 1e-9, m.hi.value + 1e-9) >= rhs - 2e-6
    assert found <= 1.003 * dro.solve(m, gap=1e-3, progress=False).objective + 1e-3


@pytest.mark.slow
def test_the_default_is_as_close_with_many_pieces():
    u = dro.AmbiguitySet((0, 10), (4, 5), 1, 0.6, mean_pieces=41)
    m = window_model([(1, u)], 0.8, (0, 10), delta=None)
    assert optimum(m) == pytest.approx(np.ptp(u.shortest_interval(0.8)), rel=3e-3)
    assert m.c.certify().holds


def test_with_both_signs_the_rows_on_the_binaries_rule_out_nothing_that_the_duals_accept():
    terms = [(1, dro.AmbiguitySet((0, 10), 4, 0.5)), (-0.5, dro.AmbiguitySet((0, 10), 8, 0.5))]
    m = window_model(terms, 0.7, (0, 10), delta=None)
    for early, late in ((-1, 1), (1, -1), (-1, 0.1), (-0.1, 1), (1, 1)):
        m.length.expr = early * m.lo + late * m.hi
        found = optimum(m)
        assert m.c.certify().holds
        m.c.corner.deactivate()
        assert optimum(m) == pytest.approx(found, abs=1e-6)
        m.c.corner.activate()
    m.c.guarantee.deactivate()
    assert accepts(m, 7, 9)


def test_with_both_signs_the_default_keeps_windows_of_no_length():
    terms = [(1, dro.AmbiguitySet((0, 4), envelope=0.5)), (-1, FLAT)]
    m = window_model(terms, 0, delta=None)
    assert accepts(m, 7, 7)
    assert not accepts(m, 7, 7.5)


def test_the_default_serves_windows_under_a_tight_budget_and_names_frontier_once(caplog):
    with caplog.at_level(logging.WARNING, "pyomo_dro"):
        many_blocks.stock(None, 3)
        assert not caplog.records
        m = many_blocks.windows(None, 24)
    assert ['formulation="frontier"' in record.message for record in caplog.records] == [True]
    assert optimum(m) == pytest.approx(
        optimum(many_blocks.windows(many_blocks.BY_HAND, 24)), rel=3e-3
    )


@pytest.mark.parametrize("make", [many_blocks.windows, many_blocks.stock, many_blocks.shared_risk])
def test_solve_proves_its_gap_on_many_blocks(make):
    result = dro.solve(make("frontier", 24), progress=False)
    by_hand = optimum(make(many_blocks.BY_HAND, 24))
    assert (result.status, result.rounds) == ("gap_reached", 1)
    assert result.bound <= by_hand <= result.objective * (1 + 3e-4)


def test_the_diagonal_and_reversed_ends():
    m = polygon([(-1, FLAT)], -0.1, (-2, 12))
    assert accepts(m, 5, 5.499)
    assert not accepts(m, 5, 5.501)
    assert not accepts(m, 5.1, 5)


@pytest.mark.parametrize("mean", [0, (-0.05, 0.05), (-2, 2)])
@pytest.mark.parametrize("p", [0.4, 0.9])
def test_the_known_polygons_lie_on_either_side_of_the_traced_ones(mean, p):
    u = dro.AmbiguitySet((None, None), mean, 1)
    costs = np.array([[-np.cos(a), np.sin(a)] for a in np.linspace(0, np.pi / 2, 50)])

    def least(copies, optimistic):
        inequality = Inequality((term_of(1 / copies, u),) * copies, p)
        boxes = polygon_region(inequality, ANYWHERE, ANYWHERE, optimistic=optimistic).boxes
        return (costs @ boxes[:, 1:3].T).min(axis=1)

    assert (least(1, True) <= least(2, False)).all()
    assert (least(2, True) <= least(1, False)).all()
    assert least(1, True) == pytest.approx(least(1, False), rel=6e-4)


def test_a_polygon_is_six_rows_and_accepts_nothing_outside_selbergs_curve():
    m = polygon([(1, STANDARD)], 0.8)
    assert m.nconstraints() == 6
    a, b = many_blocks.selberg_boundary(0.8, 9)
    for lo, hi in zip(-a, b, strict=True):
        assert accepts(m, 1.001 * lo, 1.001 * hi)
        assert not accepts(m, 0.99999 * lo, 0.99999 * hi)
    assert accepts(m, -1e6, 2.001)
    assert accepts(m, -2.001, 1e6)


@pytest.mark.parametrize("part", [{"envelope": 0.6}, {"mode": 4}])
def test_building_leaves_nothing_for_the_garbage_collector_which_it_pauses(part):
    u = dro.AmbiguitySet((0, 10), (4, 4.7), 1, **part)
    polygon([(1, u)], 0.6)
    with PauseGC():
        gc.collect()
        m = polygon([(1, u)], 0.55)
        assert gc.collect() == 0
    assert gc.isenabled()
    assert optimum(m) is not None
