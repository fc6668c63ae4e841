"""Windows on outcomes of a mean and a covariance."""

import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import optimum, require
from pyomo.gdp import Disjunct, Disjunction
from scipy import optimize, stats
from vector_models import (
    RandomOutcome,
    clarabel,
    deviations_needed,
    feed,
    least_value_at_risk,
    long_only,
    stock_losses,
    two_sided,
)

import pyomo_dro as dro
from pyomo_dro import plot

SHAPES = [None, "unimodal", "normal"]
XI = dro.RandomVector({"a": 1, "b": 2}, [[4, 1], [1, 9]])
ANY_FEED, NORMAL_FEED = 30.70180, 29.89429


def assert_safe_and_near(found, true, share=3e-4, size=None):
    size = abs(true) if size is None else size
    assert true - 2e-6 * size <= found <= true + share * size


@pytest.mark.parametrize(("shape", "true"), [(None, ANY_FEED), ("normal", NORMAL_FEED)])
def test_the_cattle_feed(shape, true, solver):
    m = feed(shape)
    assert_safe_and_near(optimum(m, solver), true)
    assert m.c.certify().holds
    assert (m.c.route.name, m.c.route.integers) == ("cone", 0)


@pytest.mark.parametrize("name", ["cplex_direct", "gurobi_direct"])
def test_the_cone_itself(name):
    m = feed(formulation="conic")
    assert_safe_and_near(optimum(m, require(name)), ANY_FEED, 1e-5)
    assert m.c.certify().holds
    assert m.c.route.rows < 12
    case = RandomOutcome(5)
    m, outcome = case.model(case.vector())
    m.c = dro.DROIndicatorConstraint(
        x_minus=-m.limit, x_plus=m.limit, terms=[(1, outcome)], rhs=0.9, formulation="conic"
    )
    assert_safe_and_near(optimum(m, name), two_sided_optimum(case, 0.1), 1e-4, m.limit.value)


@pytest.mark.parametrize("unit", [1, 0.01])
@pytest.mark.parametrize(
    ("shape", "true"), zip(SHAPES, [4.329612, 2.768968, 1.597098], strict=True)
)
def test_twenty_stocks(shape, true, unit):
    losses = stock_losses() * unit
    m = least_value_at_risk(dro.RandomVector(losses.mean(), losses.cov(), shape))
    assert_safe_and_near(optimum(m), true * unit)
    assert m.c.certify().holds


@pytest.mark.slow
def test_at_most_five_stocks():
    losses = stock_losses()
    m = least_value_at_risk(dro.RandomVector(losses.mean(), losses.cov()))
    m.held = pyo.Var(list(losses), within=pyo.Binary)
    m.only_if_held = pyo.Constraint(list(losses), rule=lambda m, i: m.w[i] <= m.held[i])
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= 5)
    assert optimum(m) == pytest.approx(4.430, abs=1e-3)
    assert m.c.certify().holds


@pytest.mark.parametrize("seed", range(24))
def test_one_end_against_clarabel_and_real_laws(seed):
    case, shape, side = RandomOutcome(seed), SHAPES[seed % 3], (-1) ** seed
    level = float(case.rng.choice([0.55, 0.8, 0.9, 0.999]))
    m, outcome = case.model(case.vector(shape))
    end = {"x_plus": m.limit} if side > 0 else {"x_minus": -m.limit}
    m.c = dro.DROIndicatorConstraint(**end, terms=[(2, outcome)], rhs=2 * level)
    needed = deviations_needed(shape, level)
    true = case.true_optimum(
        lambda w, rest, limit: [
            side * (case.mean @ w + rest) + needed * cp.norm(case.factor.T @ w) <= limit
        ]
    )
    found = optimum(m)
    w, rest = case.solution(m)
    deviation = np.linalg.norm(case.factor.T @ w)
    assert_safe_and_near(found, true, 3e-3 if shape == "unimodal" else 3e-4, needed * deviation + 1)
    assert m.c.certify().holds
    room = m.limit.value - side * (case.mean @ w + rest) + 1e-7
    # An atom just past the end, and one on the other side that keeps the mean.
    broken = (
        stats.norm.sf(room / (deviation + 1e-99))
        if shape
        else 1 / (1 + (room / (deviation + 1e-99)) ** 2)
    )
    assert broken <= 1 - level + 1e-7


def two_sided_optimum(case, risk):
    return case.true_optimum(
        lambda w, rest, limit: two_sided(case.mean @ w + rest, case.factor.T @ w, limit, risk)
    )


@pytest.mark.parametrize("seed", range(24))
def test_two_ends_against_clarabel(seed):
    case, shape = RandomOutcome(100 + seed), SHAPES[seed % 2]
    risk = float(case.rng.choice([0.001, 0.05, 0.15] + [0.5] * (shape is None)))
    m, outcome = case.model(case.vector(shape))
    m.c = dro.DROIndicatorConstraint(
        x_minus=-m.limit, x_plus=m.limit, terms=[(1, outcome)], rhs=1 - risk
    )
    true = two_sided_optimum(case, risk * (2.25 if shape else 1))  # Vysochanskij and Petunin
    assert_safe_and_near(optimum(m), true, size=m.limit.value + 1)
    assert m.c.certify().holds
    result = dro.solve(m, gap=1e-4, progress=False)
    assert result.bound - 1e-6 <= true <= result.objective + 1e-6
    assert result.objective - result.bound <= 1e-4 * (m.limit.value + abs(true) + 1)


@pytest.mark.parametrize("level", [0.5, 0.7, 0.99])
@pytest.mark.parametrize("shape", ["normal", "unimodal"])
@pytest.mark.parametrize("start", [3, 5, 20])
def test_two_ends_follow_the_set_of_one_number(shape, level, start):
    m = pyo.ConcreteModel()
    m.size, m.hi = pyo.Var(bounds=(2, 3)), pyo.Var(bounds=(0, 1e3))
    m.goal = pyo.Objective(expr=m.hi)
    lo = -start * deviations_needed(shape, max(level, 0.7))
    outcome = m.size * dro.RandomVector([0], [1], shape)[0]
    m.c = dro.DROIndicatorConstraint(x_minus=lo, x_plus=m.hi, terms=[(1, outcome)], rhs=level)
    one = dro.AmbiguitySet.from_law(stats.norm(0, 2))
    if shape == "unimodal":
        one = dro.AmbiguitySet(mean=0, variance=4, unimodal=True)
    true = optimize.brentq(lambda hi: one.probability_bounds(lo, hi)[0] - level, -1, 99, xtol=1e-6)
    share = 3e-4 if shape == "normal" or level > 0.9 else 3e-3
    assert true - 1e-4 <= optimum(m) <= true + share * max(true, -lo)
    assert m.c.certify().holds


def small(**arguments):
    m = long_only("ab")
    m.fee = pyo.Param(initialize=1, mutable=True)
    loss = m.fee * m.w["a"] * XI["a"] + m.w["b"] * XI["b"] + m.fee
    m.c = dro.DROIndicatorConstraint(
        **{"x_plus": m.risk, "terms": [(1, loss)], "rhs": 0.9, **arguments}
    )
    return m


def small_optimum(fee):
    def risk(share):
        w = np.array([fee * share, 1 - share])
        return w @ [1, 2] + 3 * np.sqrt(w @ [[4, 1], [1, 9]] @ w) + fee

    return optimize.minimize_scalar(risk, bounds=(0, 1), options={"xatol": 1e-9}).fun


def shared_response(parts, sums, unit=1.0, **arguments):
    """Like a line's flow: the same few long sums of decisions stand in the weight of each part."""
    rng, m = np.random.default_rng(parts + sums), pyo.ConcreteModel()
    weights = rng.normal(size=(parts, sums)) @ rng.normal(size=(sums, 20))
    offset, cost, root = rng.normal(0, 9, parts), rng.normal(size=20), rng.normal(size=(parts,) * 2)
    m.x, m.limit = pyo.Var(range(20), bounds=(-0.1, 0.1)), pyo.Var()
    x = np.array(list(m.x.values()), dtype=object)
    xi = dro.RandomVector(np.full(parts, unit), unit**2 * root @ root.T)
    flow = xi @ list(weights @ x + offset)
    within = flow.between(-unit * m.limit, unit * m.limit)
    m.c = dro.DROConstraint(expr=dro.probability(within) >= 0.93, **arguments)
    m.goal = pyo.Objective(expr=m.limit + cost @ x)
    y, limit = cp.Variable(20), cp.Variable()
    mix = weights @ y + offset
    rows = [cp.abs(y) <= 0.1, *two_sided(cp.sum(mix), cp.norm(root.T @ mix), limit, 0.07)]
    return m, clarabel(limit + cost @ y, rows)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
@pytest.mark.parametrize(("sums", "most_rows"), [(1, 25), (2, 45), (14, 280)])
def test_a_cone_grows_with_the_rank_of_the_weights_and_stays_tight(sums, most_rows, unit):
    m, true = shared_response(14, sums, unit)
    assert m.c.route.rows <= most_rows
    assert m.c.route.loss <= 1e-4
    assert true - 1e-6 <= optimum(m) <= true + 1e-4 * m.limit.value
    assert m.c.certify().holds
    assert dro.solve(m, "highs", gap=1e-6, progress=False).objective == pytest.approx(true, 2e-6)
    assert shared_response(14, sums, unit, formulation="conic")[0].c.route.loss == 0


def test_params_in_coefficients_need_no_rebuild():
    m = small()
    for fee in (1, 3, 0.5):
        m.fee = fee
        assert_safe_and_near(optimum(m), small_optimum(fee))
        assert m.c.certify().holds


def test_copies_rebuilds_and_files(tmp_path):
    import highspy

    m, true = small(), small_optimum(1)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.c.rebuild()
        assert_safe_and_near(optimum(copy), true)
        assert copy.c.certify().holds
    assert m.risk.value is None
    for name in ("model.lp", "model.mps"):
        m.write(str(tmp_path / name))
        highs = highspy.Highs()
        highs.readModel(str(tmp_path / name))
        highs.run()
        assert_safe_and_near(highs.getObjectiveValue(), true)


def test_the_certificate_has_the_worst_law_at_the_solution():
    m = small()
    optimum(m)
    w = np.array([m.w["a"].value, m.w["b"].value])
    (term,) = m.c.certify().terms
    assert term.probability == pytest.approx(0.9, abs=1e-4)
    assert term.distribution.mean == pytest.approx(w @ [1, 2] + 1)
    assert term.distribution.variance == pytest.approx(w @ [[4, 1], [1, 9]] @ w)
    assert plot.window(m.c).has_data()
    assert plot.region(m.c).collections[0].get_paths()
    m.w["b"].value += 0.01
    assert not m.c.certify().holds


def test_the_guarantee_is_a_switch_and_has_a_price():
    m = small()
    m.risk.setlb(-7)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(m)
    assert m.dual[m.c.guarantee] == pytest.approx(1)
    m.c.guarantee.deactivate()
    assert optimum(m) == dro.solve(m, progress=False).objective == -7


@pytest.mark.parametrize("shape", SHAPES)
def test_solve_proves_a_gap(shape):
    m = feed(shape)
    result = dro.solve(m, gap=1e-6, progress=False)
    assert result.status == "gap_reached"
    assert m.c.certify().holds
    if true := {None: ANY_FEED, "normal": NORMAL_FEED}.get(shape):
        assert result.bound - 1e-5 <= true <= result.objective + 1e-5


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_solve_in_odd_units(unit):
    xi = dro.RandomVector(np.array([1, 2]) * unit, np.array([[4, 1], [1, 9]]) * unit**2)
    result = dro.solve(least_value_at_risk(xi, 0.9), progress=False)
    assert_safe_and_near(result.objective / unit, small_optimum(1) - 1, 1e-3)


def in_a_disjunct(price):
    m = long_only("ab")
    m.risk.bounds = 0, 100
    m.careful, m.insured = Disjunct(), Disjunct()
    m.careful.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, XI @ m.w)], rhs=0.9)
    m.insured.c = pyo.Constraint(expr=m.risk >= price)
    m.either = Disjunction(expr=[m.careful, m.insured])
    return m


@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull", "solve"])
@pytest.mark.parametrize("price", [2, 50])
def test_a_disjunct(method, price):
    m = in_a_disjunct(price)
    if method == "solve":
        dro.solve(m, gap=1e-4, progress=False)
    else:
        pyo.TransformationFactory(method).apply_to(m)
        optimum(m)
    assert_safe_and_near(m.risk.value, min(price, small_optimum(1) - 1))


def test_a_disjunct_needs_bounds_that_stay():
    m = in_a_disjunct(2)
    m.w["a"].setub(5)
    with pytest.raises(dro.InputError, match=r"w\[a\].*rebuild"):
        pyo.TransformationFactory("gdp.bigm").create_using(m)
    m.w["a"].setub(None)
    with pytest.raises(dro.InputError, match=r"w\[a\].* needs a finite upper bound"):
        m.careful.c.rebuild()


def test_indexed_blocks_and_outcomes_that_vanish():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1, 2], bounds=(0, None))
    m.goal = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    m.c = dro.DROIndicatorConstraint(
        [0, 1, 2], x_plus={0: 0, 1: 7, 2: 14}, terms=lambda m, k: [(1, m.x[k] * XI["a"])], rhs=0.9
    )
    assert optimum(m) == pytest.approx(3)
    assert m.c.certify().holds
    assert dro.solve(m, progress=False).objective == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("formulation", [None, "tight", "conic"])
@pytest.mark.parametrize("level", [0.5, 0.9, "variable"])
def test_an_outcome_with_no_variable_in_its_coefficients_is_a_shifted_set(formulation, level):
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(bounds=(0, 99)), pyo.Var(bounds=(0.9, 1))
    m.goal = pyo.Objective(expr=m.x)
    rhs = m.level if level == "variable" else level
    m.c = dro.DROIndicatorConstraint(
        x_plus=1, terms=[(1, XI.sum() - 2 * m.x + 4)], rhs=rhs, formulation=formulation
    )
    true = (6 + np.sqrt(15) * (1 if level == 0.5 else 3)) / 2
    assert_safe_and_near(optimum(m), true, max(m.c.route.loss, 1e-3))
    assert m.c.certify().holds
    assert_safe_and_near(dro.solve(m, progress=False).objective, true, 1e-3)


def test_a_level_of_0_asks_nothing():
    m = small(rhs=0)
    m.risk.setlb(-5)
    assert optimum(m) == -5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda m: {"rhs": m.fee}, "rhs=.*can change.*pass a number"),
        (lambda m: {"rhs": m.risk}, "rhs=.*can change"),
        (lambda m: {"rhs": 95}, "write 95 % as 0.95"),
        (lambda m: {"rhs": 1}, "probability of 1,.*lower it"),
        (lambda m: {"delta": 0.1}, "delta=0.1.*leave it out"),
        (lambda m: {"formulation": "tight"}, "needs dual rows.*frontier"),
        (lambda m: {"formulation": "cone"}, "conic"),
        (lambda m: {"terms": [(-1, XI @ m.w)], "rhs": -0.1}, "negative.*positive weight"),
        (lambda m: {"terms": [(1, XI @ m.w), (1, XI.sum())]}, "a block and a level of its own"),
        (lambda m: {"terms": [(1, XI)]}, "whole RandomVector"),
        (lambda m: {"terms": [(1, m.risk**2 * XI["a"])]}, "coefficient in terms.0.*not linear"),
        (lambda m: {"terms": [(1, m.risk * (XI @ m.w))]}, "not linear"),
        (lambda m: {"terms": [(1, XI @ long_only("ab").w)]}, "another model"),
        (
            lambda m: {
                "terms": [(1, m.risk * dro.RandomVector([0], [1], "normal")[0])],
                "rhs": 0.4,
            },
            "under 0.5.*raise it",
        ),
        (
            lambda m: {"terms": [(1, dro.AmbiguitySet((0, 1)))], "formulation": "conic"},
            "is for outcomes",
        ),
    ],
)
def test_what_cannot_be_written_safely_is_refused(arguments, words):
    m = small()
    given = {"x_plus": m.risk, "terms": [(1, XI @ m.w)], "rhs": 0.9, **arguments(m)}
    with pytest.raises(dro.InputError, match=words):
        m.bad = dro.DROIndicatorConstraint(**given)
    assert m.component("bad") is None


def test_a_named_expression_in_a_coefficient_is_followed():
    m = long_only([0])
    m.size = pyo.Expression(expr=m.w[0] + 1)
    m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, 2 * m.size * XI["a"])], rhs=0.9)
    assert optimum(m) == pytest.approx(28)
    m.size.set_value(m.w[0] + 2)
    assert optimum(m) == pytest.approx(42)


@pytest.mark.parametrize(("mean", "variance"), [(1e-11, 0), (0, 1e-22)])
def test_a_coefficient_that_solvers_would_drop_still_counts(mean, variance):
    xi, m = dro.RandomVector([0, mean], [1, variance]), long_only([0])
    m.large = pyo.Var(bounds=(1e11, None))
    outcome = xi[0] * m.w[0] + xi[1] * m.large
    m.c = dro.DROIndicatorConstraint(x_plus=m.risk, terms=[(1, outcome)], rhs=0.9)
    assert_safe_and_near(optimum(m), 4 if mean else 3 * 2**0.5)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
@pytest.mark.parametrize("end", [0.6, 0])
@pytest.mark.parametrize("count", [1, 25])  # of many blocks, `solve` writes only those that bind
def test_the_risk_of_a_loss_under_the_normal_law(end, unit, count):
    """With nothing invested, the return is 0 for sure, which an end of 0 counts as a loss."""
    m, (gain,) = pyo.ConcreteModel(), dro.RandomVector([1.3 * unit], [unit**2], "normal")
    m.x = pyo.Var(range(count), bounds=(0, 9))
    m.least = pyo.Objective(expr=sum(m.x.values()) / count)
    m.c = dro.DROConstraint(
        range(count), rule=lambda m, k: dro.probability(gain * m.x[k] <= end * unit) <= 0.3
    )
    true = end / (1.3 - stats.norm.ppf(0.7))
    assert optimum(m) == pytest.approx(true, abs=1e-4)
    assert m.x[0].value > 0 and m.c.certify().holds
    result = dro.solve(m, progress=False, time_limit=20)
    assert result.bound - 1e-7 <= true == pytest.approx(result.objective, abs=1e-3)
    assert m.x[0].value > 0 and m.c.certify().holds
    m.x[0].value = 0.99 * true
    assert not m.c[0].certify().holds
