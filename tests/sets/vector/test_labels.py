"""Whatever has labels is matched by them or refused, whichever library holds it."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_dro as dro
from pyomo_dro.common.labels import table_of, vector_of
from pyomo_dro.sets.vector.affine import AffineOutcome

KEYS, DAYS = ["a", "b", "c"], ["mon", "tue"]
MEAN = {"a": 1.0, "b": 2.0, "c": 4.0}
SHUFFLED = {"c": 4.0, "a": 1.0, "b": 2.0}
COVARIANCE = pd.DataFrame([[4.0, 1, 0], [1, 2, -1], [0, -1, 9]], KEYS, KEYS)
DRAWS = pd.DataFrame([[1.0, 20, 300], [4, 50, 600]], DAYS, KEYS)
XI = dro.RandomVector(MEAN, COVARIANCE)
KEPT = []  # a component dies with its model


def polars():
    return pytest.importorskip("polars")


def xarray():
    return pytest.importorskip("xarray")


def param(values, *sets, **arguments):
    KEPT.append(m := pyo.ConcreteModel())
    m.p = pyo.Param(*(sets or [list(values)]), initialize=values, **arguments)
    return m.p


def set_of(outcome):
    return AffineOutcome.of(outcome).mapped(lambda part: float(pyo.value(part))).fixed().whole_set()


def moments(outcome):
    return set_of(outcome).mean[0], set_of(outcome).variance


def turned(series, turns):
    return series.iloc[np.roll(np.arange(len(series)), turns)]


VECTORS = {
    "dict": dict,
    "Series": pd.Series,
    "DataArray": lambda d: xarray().DataArray(list(d.values()), coords={"part": list(d)}),
    "a row of polars": lambda d: polars().DataFrame(d),
    "Param": param,
    "Param over Any": lambda d: param(d, pyo.Any),
    "slice": lambda d: param({(k, t): t * x for k, x in d.items() for t in (2, 1)})[:, 1],
}
TABLES = {  # each with whether it keeps the labels of the rows
    "DataFrame": (lambda t: t, True),
    "DataArray": (lambda t: xarray().DataArray(t), True),
    "Dataset": (lambda t: xarray().Dataset.from_dataframe(t), True),
    "dicts": (lambda t: {k: turned(t[k], n).to_dict() for n, k in enumerate(t)}, True),
    "pairs": (lambda t: t.stack().to_dict(), True),
    "Param": (lambda t: param(t.stack().to_dict()), True),
    "polars": (lambda t: polars().DataFrame(t.to_dict("list")), False),
    "lists": (lambda t: t.to_dict("list"), False),
    "records": (lambda t: t.to_records(index=False), False),
    "rows": (lambda t: [turned(t.iloc[n], n) for n in range(len(t))], False),
    "dict rows": (lambda t: (turned(t.iloc[n], n).to_dict() for n in range(len(t))), False),
}


@pytest.mark.parametrize("make", VECTORS.values(), ids=VECTORS)
def test_a_vector_is_matched_wherever_it_is_given(make):
    assert vector_of("v", make(SHUFFLED), KEYS, "xi").tolist() == [1, 2, 4]
    w = np.array([1, 2, 4])
    right = pytest.approx((21, w @ COVARIANCE.to_numpy() @ w))
    assert moments(XI @ make(SHUFFLED)) == right
    assert moments(np.sum(XI * make(SHUFFLED))) == right
    assert moments(dro.RandomVector(make(SHUFFLED), COVARIANCE) @ MEAN) == right
    assert moments(dro.RandomVector(MEAN, make(SHUFFLED))["c"]) == pytest.approx((4, 4))
    weights = make({"tue": 0.95, "mon": 0.05})
    assert dro.AmbiguitySet.wasserstein(DRAWS["a"], 0, weights=weights).value_at_risk(0.5) == 4
    with pytest.raises(dro.InputError, match=r"lack \['c'\] and add \['d'\]"):
        XI @ make({"a": 1.0, "b": 2.0, "d": 3.0})


@pytest.mark.parametrize("kind", [kind for kind in VECTORS if "polars" not in kind])
def test_a_vector_on_the_left_is_matched_or_refused(kind):
    make = VECTORS[kind]
    for product in (lambda v: v @ XI, lambda v: (v * XI).sum()):
        try:
            found = product(make(SHUFFLED))
        except (dro.InputError, TypeError):  # its own library may refuse before we are asked
            continue
        assert moments(found)[0] == 21


@pytest.mark.parametrize(("make", "has_rows"), TABLES.values(), ids=TABLES)
def test_a_table_is_matched_wherever_it_is_given(make, has_rows):
    numbers, rows, columns = table_of("data", make(DRAWS))
    assert (numbers.tolist(), columns) == (DRAWS.to_numpy().tolist(), KEYS)
    assert rows == (DAYS if has_rows else None)
    weights = {"tue": 0.05, "mon": 0.95} if has_rows else [0.95, 0.05]
    xi = dro.RandomVector.wasserstein(make(DRAWS), 0, weights=weights)
    assert [set_of(xi["b"]).value_at_risk(level) for level in (0.9, 0.99)] == [20, 50]
    order = list(SHUFFLED)
    xi = dro.RandomVector(MEAN, make(COVARIANCE.loc[order, order]))
    assert moments(xi @ [1, 10, 100]) == pytest.approx((421, 4 + 200 + 90_000 + 20 - 2000))


def test_a_covariance_whose_rows_are_not_in_the_order_of_its_columns_is_refused():
    with pytest.raises(dro.InputError, match="symmetric"):
        dro.RandomVector(MEAN, (COVARIANCE + 1)[list(SHUFFLED)].to_dict("list"))


def test_pairs_of_tuples_may_be_flat_as_in_pyomo():
    mean = {("a", 1): 1.0, ("a", 2): 2.0}
    nested = {(i, j): float(i[1] * j[1] + (i == j)) for i in reversed(mean) for j in mean}
    flat = {i + j: x for (i, j), x in nested.items()}
    for covariance in (nested, flat, param(flat)):
        assert moments(dro.RandomVector(mean, covariance) @ [1, 10]) == pytest.approx((21, 542))


def test_a_slice_of_variables_is_matched_by_its_open_keys():
    m = pyo.ConcreteModel()
    m.v = pyo.Var(list(SHUFFLED), [1, 2], initialize=lambda m, k, t: t * MEAN[k])
    m.b = pyo.Block(list(SHUFFLED))
    for key in KEYS:
        m.b[key].x = pyo.Var(initialize=2 * MEAN[key])
    for outcome in (XI @ m.v[:, 2], m.v[:, 2] @ XI, np.sum(m.v[:, 2] * XI), XI @ m.b[:].x):
        assert moments(outcome)[0] == 42


@pytest.mark.parametrize(
    ("values", "fill", "right"),
    [
        ([3, 1, 2], None, [3, 1, 2]),
        (iter([3, None, 2]), 0, [3, 0, 2]),
        (np.float32(7), None, [7, 7, 7]),
        (None, -math.inf, [-math.inf] * 3),
        ({"c": None, "b": math.inf, "a": 1}, math.inf, [1, math.inf, math.inf]),
    ],
)
def test_positions_one_number_and_fills(values, fill, right):
    assert vector_of("upper", values, KEYS, "xi", fill=fill).tolist() == right


def test_weights_beside_plain_data_follow_its_values():
    sales = pd.Series([10] * 80 + [20] * 15 + [5] * 5)
    shares = sales.value_counts(normalize=True)
    u = dro.AmbiguitySet.wasserstein(np.unique(sales), 0, weights=shares)
    assert [u.value_at_risk(p) for p in (0.04, 0.5, 0.9)] == [5, 10, 20]
    in_order = dro.AmbiguitySet.wasserstein([5, 10, 20], 0, weights=pd.Series([0.05, 0.8, 0.15]))
    assert in_order.value_at_risk(0.84) == 10


def test_heights_follow_the_labels_of_their_points():
    roof = dro.Envelope.tabulated(pd.Series(MEAN), pd.Series(SHUFFLED) / 4)
    assert roof([1.5, 3]).tolist() == [0.375, 0.75]


def weighted(data, weights):
    return dro.AmbiguitySet.wasserstein(data, 0, weights=weights)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: vector_of("v", None, KEYS, "xi"), "v=None"),
        (lambda: vector_of("v", [1, None, 2], KEYS, "xi"), r"v\['b'\]=nan"),
        (lambda: vector_of("v", [1, math.nan, 2], KEYS, "xi", fill=0), r"v\['b'\]=nan"),
        (lambda: vector_of("v", -math.inf, KEYS, "xi", fill=math.inf), "finite number, or inf"),
        (lambda: vector_of("v", [1, 2], KEYS, "xi"), "xi 3 parts"),
        (lambda: vector_of("v", {1, 2, 3}, KEYS, "xi"), "no order"),
        (lambda: vector_of("v", {"a": 1}, KEYS, "xi", fill=0), r"lack \['b', 'c'\]"),
        (lambda: vector_of("v", COVARIANCE, KEYS, "xi"), r"shape \(3, 3\)"),
        (lambda: vector_of("v", param(MEAN, mutable=True)[:], KEYS, "xi"), "read only once"),
        (lambda: table_of("t", [MEAN, [1, 2, 3]]), r"only one of t\[0\] and t\[1\]"),
        (lambda: table_of("t", [MEAN, {"a": 1, "b": 2}]), r"t\[1\] .* lack \['c'\]"),
        (lambda: table_of("t", {"a": [1, 2], "b": [1]}), r"len\(t\['b'\]\)=1"),
        (lambda: table_of("t", {"a": [1, 2], "b": 1}), "flat sequence"),
        (lambda: table_of("t", MEAN), "pairs"),
        (lambda: table_of("t", {(0, "a"): 1, (1, "b"): 2}), "full table"),
        (lambda: table_of("t", DRAWS[["a", "a"]]), "twice"),
        (lambda: table_of("t", []), "shape"),
        (lambda: table_of("t", polars().DataFrame({"day": [pd.Timestamp(0).date()]})), "dates"),
        (lambda: XI * COVARIANCE.to_dict(), "row by row"),
        (lambda: XI * polars().DataFrame(COVARIANCE.to_dict("list")), "row by row"),
        (lambda: np.sum(XI, axis=1), "axis=1"),
        (lambda: weighted([1, 2], {"x": 0.5, "y": 0.5}), "match nothing"),
        (lambda: weighted([7, 8], {1: 0.1, 0: 0.9}), "match nothing"),
        (lambda: weighted([1, 0], {0: 0.1, 1: 0.9}), "values or their positions"),
    ],
)
def test_refusals(fault, message):
    with pytest.raises(dro.InputError, match=message):
        fault()


@pytest.mark.parametrize("usual", [0.0, -0.3, 1e6])
def test_dust_does_not_make_the_one_real_draw_far(usual):
    dust = np.array([0, 0, 0, 1, -1, 2]) * max(1e-17, abs(np.spacing(usual)))
    column = np.r_[usual + dust, usual + 5e3]
    xi = dro.RandomVector.wasserstein(np.c_[column, range(7)], 0)
    m = pyo.ConcreteModel()
    m.x, m.limit = pyo.Var(bounds=(1, 2)), pyo.Var()
    m.c = dro.DROIndicatorConstraint(x_plus=m.limit, terms=[(1, xi[0] * m.x + xi[1])], rhs=0.9)
    m.least = pyo.Objective(expr=m.limit)
    pyo.SolverFactory("highs").solve(m)
    assert m.limit.value == pytest.approx(usual + 5e3 + 6, rel=1e-5)


def test_small_draws_are_no_dust_and_a_draw_of_no_weight_is_not_far():
    xi = dro.RandomVector.wasserstein([[1e-15], [2e-15], [3e-15], [1e36]], 0, 1, [0.2, 0.3, 0.5, 0])
    assert set_of(xi[0] * 1e15).value_at_risk(0.9) == pytest.approx(3)
