"""The block inside Disjuncts."""

import pyomo.environ as pyo
import pytest
from helpers import FLAT, MOMENTS, each_formulation, ends, optimum
from pyomo.gdp import Disjunct, Disjunction

import pyomo_dro as dro

LIMITED = dro.AmbiguitySet((0, 10), (3, 4), 1, 0.5, 2, [(2, 5.2, 0.6, 0.95)])
MODES = [([(1, FLAT)], 0.6), ([(1, MOMENTS), (-0.1, FLAT)], 0.5), ([(1, LIMITED)], 0.6)]
each_transformation = pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])


def add_mode(owner, m, mode, formulation):
    terms, rhs = MODES[mode]
    owner.c = dro.DROIndicatorConstraint(
        x_minus=m.lo, x_plus=m.hi, terms=terms, rhs=rhs, delta=0.5, formulation=formulation
    )


def nested_choice(formulation, prices):
    """Mode 0, or else one of modes 1 and 2."""
    m = ends()
    m.first, m.rest = Disjunct(), Disjunct()
    m.rest.inner = Disjunct([1, 2])
    m.rest.choice = Disjunction(expr=list(m.rest.inner.values()))
    m.choice = Disjunction(expr=[m.first, m.rest])
    modes = [m.first, *m.rest.inner.values()]
    for mode, disjunct in enumerate(modes):
        add_mode(disjunct, m, mode, formulation)
    m.length.expr += sum(p * d.binary_indicator_var for p, d in zip(prices, modes, strict=True))
    return m, modes


@pytest.mark.slow
@each_formulation
@each_transformation
@pytest.mark.parametrize("prices", [(0, 9, 9), (9, 0, 9), (9, 9, 0)])
def test_nested_disjuncts_give_what_enumeration_gives(formulation, transformation, prices):
    alone = []
    for mode, price in enumerate(prices):
        single = ends()
        add_mode(single, single, mode, formulation)
        alone.append(optimum(single) + price)
    m, modes = nested_choice(formulation, prices)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m) == pytest.approx(min(alone))
    assert modes[prices.index(0)].c.certify().holds


@each_formulation
@each_transformation
@pytest.mark.parametrize("rhs", [0.6, 2])
def test_a_disjunct_that_is_off_leaves_x_free(formulation, transformation, rhs, solver):
    m = ends((-1000, 1000))
    m.on, m.off = Disjunct(), Disjunct()
    m.on.c = dro.DROIndicatorConstraint(
        x_minus=m.lo, x_plus=m.hi, terms=[(1, FLAT)], rhs=rhs, delta=1, formulation=formulation
    )
    m.choice = Disjunction(expr=[m.on, m.off])
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m, solver) == pytest.approx(-2000)


@each_transformation
def test_bounds_may_widen_until_the_transformation(transformation, caplog):
    m = ends((0, 10), pyo.maximize)
    m.mode = Disjunct([0, 1])
    for k, mode in m.mode.items():
        mode.c = dro.DROIndicatorConstraint(
            x_minus=m.lo, x_plus=m.hi, terms=[(-1, FLAT)], rhs=-0.2 * (k + 1), delta=1
        )
    m.choice = Disjunction(expr=list(m.mode.values()))
    m.hi.setub(100)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m) == pytest.approx(92)
    assert not [record for record in caplog.records if record.name != "pyomo_dro"]


@each_formulation
@each_transformation
def test_a_disjunct_may_hold_a_given_window(formulation, transformation):
    m = pyo.ConcreteModel()
    m.mode = Disjunct([5, 12])
    for end, mode in m.mode.items():
        mode.c = dro.DROIndicatorConstraint(
            x_minus=-2, x_plus=end, terms=[(1, FLAT)], rhs=0.8, delta=1, formulation=formulation
        )
    m.choice = Disjunction(expr=list(m.mode.values()))
    m.cost = pyo.Objective(expr=m.mode[12].binary_indicator_var)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m) == pytest.approx(1)


@pytest.mark.slow
def test_solve_transforms_a_copy():
    m, modes = nested_choice("tight", (0, 9, 9))
    m.never_both = pyo.LogicalConstraint(expr=~(m.first.indicator_var & m.rest.indicator_var))
    result = dro.solve(m, progress=False)
    assert result.bound <= 8 <= result.objective + 1e-9 <= 8.01
    assert [mode.indicator_var.value for mode in modes] == [True, False, False]
    assert m.choice.active
    assert m.first.c.certify().holds


def test_solve_refuses_a_model_whose_blocks_were_transformed():
    m, _ = nested_choice("tight", (0, 0, 0))
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    with pytest.raises(dro.InputError, match="GDP transformation"):
        dro.solve(m)
