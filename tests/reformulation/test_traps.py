"""The places where a careless discretisation is unsafe, or cuts off good windows."""

import pyomo.environ as pyo
import pytest
from helpers import FLAT, MOMENTS, accepts, each_formulation, optimum, window_model
from pyomo.repn import generate_standard_repn
from scipy import stats

import pyomo_dro as dro
from pyomo_dro.chromatography import NoWindowError, fractionate


def test_an_empty_set_is_refused_and_cannot_make_everything_feasible():
    with pytest.raises(dro.EmptySetError, match=r"mass 0\.9 "):
        dro.AmbiguitySet((0, 10), envelope=0.09)


@each_formulation
def test_the_piece_of_a_support_before_the_first_grid_point_counts(formulation):
    front_loaded = dro.AmbiguitySet((0.6, 5), envelope=dro.Envelope.steps([0.6, 1, 5], [2, 0.2]))
    m = window_model([(1, front_loaded)], 0.5, delta=1, formulation=formulation)
    assert not accepts(m, 1, 12)  # 0.8 can lie in [0.6, 1]
    assert accepts(m, -2, 12)


@each_formulation
@pytest.mark.parametrize("far", [30, 1e4, 1e9])
def test_far_supports_cost_no_cells_and_cut_off_no_windows(formulation, far):
    there = dro.AmbiguitySet((far, far + 10), envelope=0.2)
    bounds = (-far, 2 * far)
    m = window_model([(1, FLAT), (-1, there)], -0.05, bounds, formulation=formulation)
    assert m.nvariables() < 400
    for lo, hi in [
        (-far, -5),
        (15, far - 5),
        (-far, far - 5),
        (far + 15, 2 * far),
        (-far, 2 * far),
    ]:
        assert accepts(m, lo, hi)
    assert not accepts(m, 15, far + 1)
    assert not accepts(m, far + 9, 2 * far)


@each_formulation
def test_huge_bounds_do_not_leak_through_the_integrality_tolerance(formulation, solver):
    if solver == "scip_direct":
        pytest.skip("SCIP's presolve returns points that break a row of this size")
    m = window_model([(-1, FLAT)], -0.4, (-1e8, 1e8), pyo.maximize, formulation=formulation)
    m.length.expr = m.hi - 1e-7 * m.lo
    m.lo.setub(-5)
    optimum(m, solver)
    assert m.hi.value == pytest.approx(1.5 if formulation == "paper" else 2)


@each_formulation
def test_without_an_envelope_points_and_support_ends_carry_mass(formulation):
    m = window_model([(-1, dro.AmbiguitySet((2, 6)))], -0.5, delta=1, formulation=formulation)
    for window in [(3, 3), (3.5, 3.5), (2, 2), (6, 6), (0, 2), (6, 9)]:
        assert not accepts(m, *window)
    assert accepts(m, -2, 0)
    assert accepts(m, 1.9, 1.95) or formulation == "paper"


@each_formulation
def test_mass_can_sit_on_the_end_of_a_confidence_set(formulation):
    u = dro.AmbiguitySet((0, 10), confidence_sets=[(4.2, 6, 1, 1)])
    m = window_model([(-1, u)], -0.5, sense=pyo.maximize, formulation=formulation)
    assert accepts(m, 0, 3)
    assert not accepts(m, 0, 4.2)


def test_the_ordering_rows_of_a_large_grid_cut_off_no_window():
    m = window_model([(0.1, FLAT), (-1, MOMENTS)], -0.3, delta=0.08)
    assert m.c.component("in_order") is not None
    for window in [(2, 2), (2.01, 2.02), (-2, -1), (0, 3), (7, 12), (11, 11)]:
        assert accepts(m, *window)
    assert not accepts(m, 4.96, 4.96)


def test_a_window_that_may_collect_nothing_does_not_win(peg):
    with pytest.raises(NoWindowError, match="formulation='frontier'"):
        fractionate(peg, ["32"], delta=0.01, formulation="paper")
    assert fractionate(peg, ["32"], delta=0.01).worst_yield >= 0.01


@pytest.mark.parametrize("formulation", ["tight", "paper"])
def test_no_coefficient_is_small_enough_for_a_solver_to_drop(formulation):
    u = dro.AmbiguitySet((-9, 9), 0, 1.5, dro.Envelope.shifted(stats.norm(), (-1, 1)))
    m = window_model([(1, u)], 0.9, (-9, 9), formulation=formulation)
    for row in m.component_data_objects(pyo.Constraint):
        assert all(abs(c) > 1e-9 for c in generate_standard_repn(row.body).linear_coefs)
    assert len(m.c.z) >= 34
