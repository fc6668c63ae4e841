"""Forms in arrays, against dense matrices and against the same rows written one by one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

from pyomo_dro.common.pyomo_tools import private
from pyomo_dro.reformulation.writer import Accuracy, Forms, Linear
from pyomo_dro.reformulation.writer.block import BlockWriter

COLUMNS, DRAWS = 4, 7


def drawn(rng, sizes=(1.0,)):
    """A row for each form, with its constant last. Many have no term."""
    shape = DRAWS, COLUMNS
    terms = rng.integers(-2, 3, shape) * (rng.random(shape) < 0.3) * rng.choice(sizes, shape)
    return np.c_[terms, rng.integers(-5, 6, DRAWS)]


def forms_of(table):
    return Forms.of([Linear(dict(enumerate(row[:-1])), row[-1]) for row in table.tolist()])


def table_of(forms):
    return np.array([[*(x.terms.get(k, 0) for k in range(COLUMNS)), x.constant] for x in forms])


@pytest.mark.parametrize("seed", range(10))
def test_the_algebra_is_that_of_matrices(seed):
    rng = np.random.default_rng(seed)
    a, b, factors = drawn(rng), drawn(rng), rng.integers(-2, 3, DRAWS).astype(float)
    x, y = forms_of(a), forms_of(b)
    one = next(iter(y))
    assert (table_of(x - 2 * y + one) == a - 2 * b + b[0]).all()
    assert (table_of(factors * x) == factors[:, None] * a).all()
    assert (table_of(Forms.scaled(one, factors)) == np.outer(factors, b[0])).all()
    assert (table_of([(x + y).total(factors)]) == factors @ (a + b)).all()
    assert (table_of((x + y).only(a[:, -1] > -3)) == (a + b)[a[:, -1] > -3]).all()
    assert (table_of(Forms.in_turns([x, y])) == np.c_[a, b].reshape(-1, COLUMNS + 1)).all()
    assert not any(form.terms for form in x - x)


def writer_on_a_block(in_disjunct):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(range(COLUMNS), bounds=(-1, 3)), pyo.Param(initialize=1, mutable=True)
    m.home = Disjunct() if in_disjunct else pyo.Block()
    m.home.rows = pyo.Block()
    return m, BlockWriter(m.home.rows, Accuracy())


def written(m):
    """The bounds and the rows, once the Param has changed."""
    m.p = 5
    rows = []
    for row in m.component_data_objects(pyo.Constraint, descend_into=(pyo.Block, Disjunct)):
        repn = generate_standard_repn(row.body)
        terms = dict(zip(map(str, repn.linear_vars), repn.linear_coefs, strict=True))
        rows.append((row.name, terms, row.lb, row.ub - repn.constant))
    return {key: x.bounds for key, x in m.home.rows.auxiliary.items()}, rows


@pytest.mark.parametrize("has_param", [False, True])
@pytest.mark.parametrize("in_disjunct", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_epigraphs_are_those_that_are_written_one_by_one(seed, in_disjunct, has_param):
    rng, found = np.random.default_rng(seed), []
    pieces = [forms_of(drawn(rng)) for _ in range(3)]
    for at_once in (True, False):
        m, writer = writer_on_a_block(in_disjunct)
        for part in [m.p * m.x[0] if has_param else m.x[0], *list(m.x.values())[1:]]:
            writer.linear(part)
        if at_once:
            tops = list(writer.epigraphs("top", pieces))
            tops.append(writer.epigraph_of_all("all", pieces[0]))
        else:
            tops = [writer.epigraph("top", own) for own in zip(*pieces, strict=True)]
            tops.append(writer.epigraph("all", list(pieces[0])))
        found.append(([(x.terms, x.constant) for x in tops], written(m)))
    assert found[0] == found[1]


def test_rows_in_arrays_keep_their_coefficients_in_a_solvers_range():
    m, writer = writer_on_a_block(False)
    for x in m.x.values():
        writer.linear(x)
    writer.define_each(forms_of(drawn(np.random.default_rng(0), (1e-11, 1.0, 1e14))))
    sizes = [abs(x) for _, terms, _, _ in written(m)[1] for x in terms.values()]
    assert min(sizes) >= 1e-8 and max(sizes) <= 1e12


def test_members_that_are_added_directly_are_as_pyomo_makes_them():
    m = pyo.ConcreteModel()
    m.x, m.c = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
    m.x["usual"].bounds, m.c["usual"] = (0.5, None), (relation := m.x["usual"] <= 1)
    private.add_variable(m.x, "direct", 0.5, None)
    private.add_row(m.c, "direct", relation)
    assert type(m.c["usual"]) is ConstraintData
    for component in (m.x, m.c):
        usual, direct = component.values()
        assert type(direct) is type(usual) and direct.index() == "direct"
        slots = {x for kind in type(usual).__mro__ for x in getattr(kind, "__slots__", ())}
        for slot in slots - {"_index", "__weakref__"}:
            ours, theirs = getattr(direct, slot), getattr(usual, slot)
            assert ours is theirs or ours == theirs
