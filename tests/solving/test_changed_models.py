"""After any change to a model, solve and certify are right, or refuse in our own words."""

import contextlib

import pyomo.environ as pyo
import pytest
from helpers import FORMULATIONS, each_formulation, optimum
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_dro as dro

DEMAND = dro.AmbiguitySet((0, 20), mean=9, variance=1)  # Cantelli: 12 at 0.9


def stock(formulation=None, **arguments):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 20))
    m.same = pyo.Constraint(expr=m.y == m.x)
    m.cost = pyo.Objective(expr=2 * m.y)
    arguments = {"x_plus": m.x, "terms": [(1, DEMAND)], "rhs": 0.9, **arguments}
    m.c = dro.DROIndicatorConstraint(formulation=formulation, **arguments)
    return m


def solve(m, *arguments, **keywords):
    return dro.solve(m, *arguments, progress=False, **keywords)


TRANSFORMATIONS = [
    "contrib.aggregate_vars",
    "contrib.constraints_to_var_bounds",
    "contrib.deactivate_trivial_constraints",
    "contrib.detect_fixed_vars",
    "contrib.init_vars_midpoint",
    "contrib.propagate_eq_var_bounds",
    "contrib.propagate_zero_sum",
    "contrib.remove_zero_terms",
    "core.relax_integer_vars",
    "core.scale_model",
]


# These replace variables or take rows away. After any of the others, `solve` must answer.
MAY_BE_REFUSED = {"contrib.aggregate_vars", "contrib.constraints_to_var_bounds", "core.scale_model"}


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(TRANSFORMATIONS), min_size=1, max_size=2, unique=True),
    st.sampled_from(FORMULATIONS),
    st.sampled_from([0.1, 1, 10]),
    st.booleans(),
)
def test_a_transformed_model_is_solved_rightly_or_refused(names, formulation, factor, rename):
    m = stock(formulation, delta=1)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = factor
    block = m.c
    for name in names:
        options = {"rename": rename} if name == "core.scale_model" else {}
        with contextlib.suppress(ValueError, TypeError):  # some do not take each other's results
            pyo.TransformationFactory(name).apply_to(m, **options)
    try:
        result = solve(m)
    except dro.InputError as error:
        assert "rewritten" in str(error) or "deactivated" in str(error)
        assert MAY_BE_REFUSED & set(names)
    else:
        assert result.objective == pytest.approx(24)
        assert block.certify().holds


@each_formulation
@pytest.mark.parametrize("rename", [False, True])
def test_certify_refuses_scaled_variables_and_takes_the_solution_that_is_carried_back(
    formulation, rename
):
    m = stock(formulation)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 10
    scale = pyo.TransformationFactory("core.scale_model")
    scaled = scale.create_using(m, rename=rename)
    optimum(scaled)
    block = next(scaled.component_data_objects(pyo.Block))
    for call in (block.certify, block.rebuild, lambda: solve(scaled)):
        with pytest.raises(dro.InputError, match="has been rewritten"):
            call()
    scale.propagate_solution(scaled, m)
    assert m.c.certify().holds


def test_certify_works_once_merged_variables_are_carried_back():
    m, merge = stock(), pyo.TransformationFactory("contrib.aggregate_vars")
    merge.apply_to(m)
    optimum(m)
    merge.update_variables(m)
    assert m.c.certify().x_plus == pytest.approx(12)


@each_formulation
def test_a_deactivated_guarantee_is_off_for_solve_as_for_any_solver(formulation):
    m = stock(formulation)
    m.c.guarantee.deactivate()
    assert optimum(m) == pytest.approx(0)
    assert solve(m).objective == pytest.approx(0)


def test_other_changes_inside_a_block_are_refused_and_nothing_is_lost():
    m = stock()
    names = list(m.c.component_map())
    m.mine = pyo.Constraint(expr=sum(m.c.Delta.values()) >= 1)
    with pytest.raises(dro.InputError, match="mine uses a variable from inside"):
        solve(m)
    m.del_component(m.mine)
    assert (list(m.c.component_map()), optimum(m)) == (names, pytest.approx(24))
    m.c.dual_row.deactivate()
    with pytest.raises(dro.InputError, match=r"dual_row.* is deactivated"):
        solve(m)


@each_formulation
def test_suffixes_work_and_an_lp_gets_its_prices(formulation, solver):
    m = stock(formulation)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.priority = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.dual[m.c.guarantee] = m.priority[m.c.guarantee] = 7
    assert solve(m, solver).objective == pytest.approx(24)
    assert m.priority[m.c.guarantee] == 7
    assert [(row.name, price) for row, price in m.dual.items()] == [("same", pytest.approx(2))]


@each_formulation
@pytest.mark.parametrize("delta", [None, 0.25])
@pytest.mark.parametrize("two_ends", [False, True])
def test_after_solve_the_integers_can_be_fixed(formulation, delta, two_ends):
    m = stock(formulation, delta=delta)
    if two_ends:
        m.del_component(m.c)
        m.lo = pyo.Var(bounds=(0, 20))
        m.cost.expr = m.y - m.lo
        m.c = dro.DROIndicatorConstraint(
            x_minus=m.lo,
            x_plus=m.x,
            terms=[(1, DEMAND)],
            rhs=0.9,
            delta=delta,
            formulation=formulation,
        )
    best = solve(m).objective
    pyo.TransformationFactory("core.fix_integer_vars").apply_to(m)
    exact = delta is None and formulation != "paper"
    assert best - 0.01 <= optimum(m) <= best + (0.01 if exact else 2)
    assert m.c.certify().holds


def test_a_transformed_definition_is_noticed():
    m, xi = pyo.ConcreteModel(), dro.RandomVector.wasserstein([[1, 2], [3, 1], [0, 4]], 0.1)
    m.a, m.b, m.risk = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(1, 2)), pyo.Var()
    m.cost = pyo.Objective(expr=m.risk)
    m.c = dro.DROConstraint(expr=dro.cvar((m.a + m.b) * (xi[0] - 1), 0.5) <= m.risk)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.a] = 10
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)
    with pytest.raises(dro.InputError, match=r"definition.* has been rewritten"):
        solve(scaled)
