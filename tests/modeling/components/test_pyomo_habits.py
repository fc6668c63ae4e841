"""What modellers do with any component."""

import io
import pickle

import highspy
import pyomo.environ as pyo
import pytest
from helpers import FLAT, MOMENTS, constrain, each_formulation, ends, optimum, window_model
from pyomo.util.check_units import assert_units_consistent

import pyomo_dro as dro

DUAL_FORMULATIONS = pytest.mark.parametrize("formulation", ["tight", "paper"])


def flat_terms(_model, _index):
    yield 1, FLAT


def indexed(m, formulation="tight"):
    m.I = pyo.Set(initialize=["a", "b"])
    m.lo, m.hi = pyo.Var(m.I, bounds=(0, 10)), pyo.Var(m.I, bounds=(0, 10))
    m.p = pyo.Param(m.I, initialize={"a": 0.8}, default=0.6)
    m.c = dro.DROIndicatorConstraint(
        m.I,
        x_minus=m.lo,
        x_plus=m.hi,
        terms=flat_terms,
        rhs=m.p,
        delta=0.5,
        formulation=formulation,
    )
    m.total = pyo.Objective(rule=total_length)
    return m


def total_length(m):
    return sum(m.hi[i] - m.lo[i] for i in m.I)


@pytest.mark.parametrize("formulation", ["tight", "frontier"])
def test_indexed_by_components_and_rules(formulation):
    m = indexed(pyo.ConcreteModel(), formulation)
    assert optimum(m) == pytest.approx(9 + 8)
    assert m.c["b"].certify().rhs == 0.6
    assert all(m.c.certify().values())


def test_two_index_sets_and_a_dict():
    m = ends()
    m.c = dro.DROIndicatorConstraint(
        [1, 2],
        ["x"],
        x_minus=lambda m, i, j: m.lo + i,
        x_plus=m.hi,
        terms=((1, FLAT) for _ in range(1)),
        rhs={(1, "x"): 0.8, (2, "x"): 0.5},
        delta=0.5,
    )
    assert optimum(m) == pytest.approx(10)


def test_an_abstract_model_gives_independent_instances():
    abstract = pickle.loads(pickle.dumps(indexed(pyo.AbstractModel())))
    first = abstract.create_instance()
    second = abstract.create_instance({None: {"p": {"a": 0.5, "b": 0.5}}})
    assert (optimum(first), optimum(second)) == pytest.approx((17, 15))
    assert second.c["a"].certify().rhs == 0.5


def test_a_scalar_block_on_an_abstract_model():
    m = pyo.AbstractModel()
    m.lo, m.hi, m.p, m.a = pyo.Var(), pyo.Var(), pyo.Param(), pyo.Param(initialize=2)
    constrain(m, [(m.a, FLAT)], m.p, x_plus=lambda m: m.hi - 1)
    m.length = pyo.Objective(expr=m.hi - m.lo)
    assert optimum(m.create_instance({None: {"p": {None: 1.6}}})) == pytest.approx(10)


def test_nested_blocks():
    def unit(b, p):
        b.inner = pyo.Block()
        b.inner.c = dro.DROIndicatorConstraint(
            x_minus=b.model().lo, x_plus=b.model().hi, terms=[(1, FLAT)], rhs=p, delta=0.5
        )

    m = ends()
    m.unit = pyo.Block([0.5, 0.8], rule=unit)
    assert optimum(m) == pytest.approx(9)
    assert m.lo.parent_block() is m
    assert m.unit[0.5].inner.c.certify().margin == pytest.approx(0.3)


@each_formulation
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_stands_on_its_own(formulation, copy):
    u = dro.AmbiguitySet((0, 10), envelope=lambda t: 0.2 + 0 * t)
    m = window_model([(1, u), (-0.1, MOMENTS)], 0.6, formulation=formulation)
    twin = copy(m)
    twin.lo.setlb(-5)
    assert optimum(twin) is not None
    assert twin.c.certify().holds
    assert m.lo.value is None
    assert optimum(m) == pytest.approx(optimum(copy(twin)))


def test_deactivate():
    m = window_model()
    m.order = pyo.Constraint(expr=m.lo <= m.hi)
    m.c.deactivate()
    assert optimum(m) == pytest.approx(0)
    m.c.activate()
    assert optimum(m) == pytest.approx(9)


@DUAL_FORMULATIONS
def test_pprint_shows_the_papers_names(formulation):
    m = window_model([(1, FLAT), (-0.1, MOMENTS)], 0.5, formulation=formulation)
    printed = io.StringIO()
    m.pprint(ostream=printed)
    m.display(ostream=io.StringIO())
    for name in ("y", "z", "Delta", "b"):
        assert f" {name} : Size=" in printed.getvalue()
        assert m.c.component(name).ctype is pyo.Var
    assert sorted(m.c.y) == [(0, 0, 1), (0, 0, 2), *((1, 0, k) for k in range(1, 6))]
    assert {key[0] for key in m.c.z} == {0}


@DUAL_FORMULATIONS
def test_terms_share_their_binaries(formulation):
    one, five = (window_model([(1, FLAT)] * n, formulation=formulation).c for n in (1, 5))
    assert (len(one.Delta), len(one.b), 5 * len(one.z)) == (
        len(five.Delta),
        len(five.b),
        len(five.z),
    )


@pytest.mark.slow
@each_formulation
@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("labels", [False, True])
def test_an_exported_file_has_the_same_optimum(formulation, suffix, labels, tmp_path):
    m = window_model([(1, FLAT), (-0.1, MOMENTS)], 0.5, (-1e6, 1e6), formulation=formulation)
    path = str(tmp_path / f"model.{suffix}")
    m.write(path, io_options={"symbolic_solver_labels": labels})
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(path)
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(optimum(m), abs=1e-3)


@pytest.mark.parametrize("formulation", ["tight", "frontier"])
def test_expressions_numbers_and_params_as_ends(formulation):
    m = ends()
    m.radius = pyo.Expression(expr=2 * m.hi)
    m.centre = pyo.Param(initialize=5, mutable=True)
    m.length.expr = m.hi
    constrain(m, x_minus=m.centre - m.radius, x_plus=m.centre + m.radius, formulation=formulation)
    assert optimum(m) == pytest.approx(4.5 / 2)
    m.del_component(m.c)
    assert optimum(constrain(m, x_minus=0.13, rhs=0.774, formulation=formulation)) == pytest.approx(
        9
    )


@each_formulation
def test_two_params_as_ends_leave_only_the_check(formulation):
    m = ends()
    m.start = pyo.Param(initialize=-2, mutable=True)
    constrain(m, x_minus=m.start, x_plus=12, formulation=formulation)
    assert optimum(m) is not None
    m.start = 5
    assert optimum(m) is None


def test_several_blocks_on_the_same_variables():
    m = window_model(rhs=0.5)
    m.d = dro.DROIndicatorConstraint(
        x_minus=m.lo, x_plus=m.hi, terms=[(-1, dro.AmbiguitySet((0, 3), envelope=1))], rhs=-0.5,
        delta=0.25, formulation="frontier",
    )  # fmt: skip
    assert optimum(m) == pytest.approx(7.5)
    assert m.lo.value == pytest.approx(2.5)


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_one_solver_object_follows_params_fixing_and_bounds(name):
    m = ends((0, 10))
    m.p = pyo.Param(initialize=0.8, mutable=True)
    constrain(m, [(1, FLAT), (-0.001, FLAT)], m.p - 0.001)
    engine = pyo.SolverFactory(name)

    def length():
        engine.solve(m)
        return pyo.value(m.length)

    assert length() == pytest.approx(9)
    m.p = 0.5
    assert length() == pytest.approx(7.5)
    m.lo.fix(0.25)
    assert length() == pytest.approx(7.75)
    m.lo.unfix()
    assert length() == pytest.approx(7.5)
    m.length.sense = pyo.maximize
    m.lo.setlb(-30)
    m.hi.setub(50)
    assert length() == pytest.approx(80)


@each_formulation
def test_wider_bounds_are_followed_by_every_solver(formulation, solver):
    m = window_model([(-1, FLAT)], -0.4, (0, 10), pyo.maximize, formulation=formulation)
    m.hi.setub(100)
    assert optimum(m, solver) == pytest.approx(91.5 if formulation == "paper" else 92)


def test_bounds_that_move_too_far_to_follow_are_flagged():
    m = window_model([(-1, FLAT)], -0.4, (0, 10), pyo.maximize)
    m.c.mine = pyo.Constraint(expr=m.lo >= 1)
    m.hi.setub(None)
    with pytest.raises(dro.InputError, match="x_plus=hi needs a finite upper bound"):
        m.c.rebuild()
    m.hi.setub(1e7)
    with pytest.raises(dro.InputError, match=r"c\.rebuild\(\)"):
        optimum(m)
    m.c.rebuild()
    assert optimum(m) == pytest.approx(1e7 - 8)
    assert m.c.mine.active


def test_a_persistent_solver_can_refresh_the_row_of_the_rhs(cplex):
    m = ends()
    m.p = pyo.Param(initialize=0.8, mutable=True)
    engine = pyo.SolverFactory("cplex_persistent")
    engine.set_instance(constrain(m, rhs=m.p))
    m.p = 0.5
    engine.remove_constraint(m.c.guarantee)
    engine.add_constraint(m.c.guarantee)
    engine.solve()
    assert pyo.value(m.length) == pytest.approx(7.5)


@each_formulation
def test_ends_and_a_rhs_with_units_are_consistent(formulation):
    m = pyo.ConcreteModel()
    m.lo, m.hi = (pyo.Var(bounds=(0, 600), units=unit) for unit in (pyo.units.hour, pyo.units.min))
    m.mass = pyo.Var(bounds=(0.8, 1), units=pyo.units.kg)
    with pytest.raises(dro.InputError, match="x_minus=lo is in h, and x_plus in min"):
        constrain(m, formulation=formulation)
    hours = pyo.units.convert(m.hi, pyo.units.hour)
    m.length = pyo.Objective(expr=hours - m.lo)
    constrain(m, rhs=m.mass, x_plus=hours, formulation=formulation)
    assert_units_consistent(m)
    loss = 2 * m.c.delta if formulation == "paper" else 0.01  # it gives up a cell at each end
    assert 9 - 1e-6 <= optimum(m) <= 9 + loss
    assert dro.solve(m, gap=0.01, progress=False).objective == pytest.approx(9, rel=0.01)


@pytest.mark.parametrize("skip", [pyo.Constraint.Skip, pyo.Block.Skip])
def test_a_rule_can_skip_an_index_that_the_other_arguments_lack(skip):
    m = ends()
    m.c = dro.DROIndicatorConstraint(
        [1, 2],
        x_minus=m.lo,
        x_plus=m.hi,
        terms=lambda m, i: [(1, FLAT)] if i == 1 else skip,
        rhs={1: 0.8},
    )
    m.none = dro.DROIndicatorConstraint(x_plus=m.hi, terms=[(1, FLAT)], rhs=lambda m: skip)
    assert (list(m.c), optimum(m)) == ([1], pytest.approx(9, abs=0.01))
    assert list(m.c.certify()) == [1]
    assert dro.solve(m, progress=False).status == "gap_reached"
