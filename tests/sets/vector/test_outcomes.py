"""The arithmetic of random vectors, against the same arithmetic on numbers."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_dro as dro
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.outcome import summands_of

KEYS = ["a", "b", "c"]
MEAN = pd.Series([1.0, 2, 4], KEYS)
COVARIANCE = pd.DataFrame([[4.0, 1, 0], [1, 2, -1], [0, -1, 9]], KEYS, KEYS)
XI = dro.RandomVector(MEAN, COVARIANCE)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.w = pyo.Var(KEYS[::-1], initialize={"a": 0.5, "b": -2, "c": 3})
    m.y, m.fixed = pyo.Var(initialize=7), pyo.Var(initialize=2)
    m.fixed.fix()
    m.p = pyo.Param(KEYS, initialize={"a": 2, "b": 3, "c": 5}, mutable=True)
    m.q, m.named = pyo.Param(initialize=4), pyo.Expression(expr=2 * m.y + 1)
    return m


def moments(outcome):
    u = AffineOutcome.of(outcome).mapped(lambda part: float(pyo.value(part))).fixed().whole_set()
    return u.mean[0], u.variance


FORMULAS = [
    lambda m, xi: sum(m.w[k] * xi[k] for k in KEYS) + m.y,
    lambda m, xi: pyo.quicksum(xi[k] * m.w[k] for k in KEYS),
    lambda m, xi: pyo.quicksum([m.y, 3, xi["a"], m.w["b"], -xi["c"]]),
    lambda m, xi: pyo.quicksum([xi["a"]]),
    lambda m, xi: m.y - xi["a"] - (m.named + m.w["a"]) * (xi["b"] - 3) / 4,
    lambda m, xi: (m.y + 1) - m.p["a"] * m.w["a"] * xi["a"] / m.p["b"] + m.q * xi["c"],
    lambda m, xi: 2 - np.float64(3) * xi["b"] + xi["c"] * np.int64(2) - m.fixed * xi["a"],
    lambda m, xi: m.y * (xi["a"] + 2 * xi["b"] - xi["a"] / 2) - m.p["c"],
    lambda m, xi: m.named * xi["a"] + m.named,
    lambda m, xi: (xi["a"] + xi["b"]) * 0 + m.y,
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_arithmetic_equals_that_on_numbers(m, formula):
    def at(values):
        return pyo.value(formula(m, dict(zip(KEYS, values.tolist(), strict=True))))

    w = np.array([at(row) - at(0 * row) for row in np.eye(3)])
    outcome = formula(m, XI)
    assert isinstance(outcome, dro.Outcome)
    right = at(MEAN), w @ COVARIANCE.to_numpy() @ w
    for same in (outcome, copy.deepcopy(outcome), pickle.loads(pickle.dumps(outcome))):
        assert moments(same) == pytest.approx(right)


def test_products_with_vectors_match_labels(m):
    right = moments(sum(m.w[k] * XI[k] for k in KEYS))
    numbers = {k: m.w[k].value for k in m.w}
    in_order = [m.w[k] for k in KEYS]
    for found in (
        XI @ m.w,
        m.w @ XI,
        XI @ numbers,
        XI @ pd.Series(numbers),
        in_order @ XI,
        np.array([0.5, -2, 3]) @ XI,
        -(-XI @ m.w),
        (XI * m.w).sum(),
        sum(pd.Series(numbers) * XI),
        (2 * XI - XI + MEAN - MEAN) @ m.w,
    ):
        assert moments(found) == pytest.approx(right)
    assert moments(XI.sum()) == pytest.approx((7, 15))


def test_every_form_of_a_covariance(m):
    right, shuffled = moments(XI @ m.w), COVARIANCE.loc[["c", "a", "b"], ["b", "c", "a"]]
    m.mean = pyo.Param(KEYS, initialize=MEAN.to_dict())
    m.pairs = pyo.Param(KEYS, KEYS, initialize=COVARIANCE.stack().to_dict())
    for covariance in (shuffled, COVARIANCE.to_numpy(), shuffled.stack().to_dict(), m.pairs):
        for mean in (MEAN, MEAN.to_dict(), m.mean):
            assert moments(dro.RandomVector(mean, covariance) @ m.w) == pytest.approx(right)
    uncorrelated = dro.RandomVector(MEAN, {"c": 9, "b": 0, "a": 4})
    assert moments(uncorrelated @ m.w)[1] == pytest.approx(82)


def test_a_covariance_that_is_singular_or_indefinite_by_rounding_is_rounded_up():
    draws = np.random.default_rng(0).normal(size=(4, 9)) * np.geomspace(1e-4, 1e4, 9)
    exact = np.cov(draws.T)
    rounded = np.array([[float(f"{x:.6g}") for x in row] for row in exact])
    for covariance in (exact, rounded):
        xi = dro.RandomVector(np.zeros(9), covariance)
        for w in np.random.default_rng(1).normal(size=(20, 9)) / np.geomspace(1e-4, 1e4, 9):
            assert -1e-12 <= moments(xi @ w)[1] - w @ covariance @ w <= 1e-3


def test_a_long_sum_copies_nothing_and_leaves_its_parts_as_they_were():
    start = XI["a"] + XI["b"]
    longer, other = start + XI["c"], XI["a"] + start
    assert longer._summands is start._summands
    assert [len(summands_of(one)) for one in (start, longer, other)] == [2, 3, 3]
    assert [moments(one)[0] for one in (start, longer, other)] == [3, 7, 4]
    xi = dro.RandomVector(np.ones(20_000), np.ones(20_000))
    total = pickle.loads(pickle.dumps(sum(xi[k] for k in range(20_000))))
    assert moments(total) == pytest.approx((20_000, 20_000))
    assert str(total).endswith("xi[7] + 19,992 more)")


@pytest.mark.parametrize(
    "fault, message",
    [
        (lambda m: XI["a"] * XI["b"], "product of two random"),
        (lambda m: 1 / XI["a"], "can only be added"),
        (lambda m: XI["a"] ** 2, "can only be added"),
        (lambda m: bool(XI["a"] <= m.y), "neither true nor false"),
        (lambda m: XI["a"] * np.nan, "finite"),
        (lambda m: XI["a"] * m.w, "one of its members"),
        (lambda m: XI["a"] + dro.RandomVector([0], [1])[0], "one vector"),
        (lambda m: XI["d"], "no part 'd'"),
        (lambda m: XI @ {"a": 1, "b": 2, "d": 3}, r"lack \['c'\] and add \['d'\]"),
        (lambda m: XI @ [1, 2], "2 entries"),
        (lambda m: XI * np.eye(3), "row by row"),
        (lambda m: MEAN @ XI, "write xi @ w"),
        (lambda m: dro.RandomVector([0, 0], [[1, 2], [2, 1]]), "indefinite"),
        (lambda m: dro.RandomVector([0, 0], [[0, 1], [1, 1]]), "indefinite"),
        (lambda m: dro.RandomVector([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda m: dro.RandomVector([0, 0], [1, -1]), r"variance of xi\[1\]"),
        (lambda m: dro.RandomVector([0, np.nan], [1, 1]), r"mean\[1\]"),
        (lambda m: dro.RandomVector(MEAN, COVARIANCE.replace(9, np.nan)), r"\['c', 'c'\]=nan"),
        (lambda m: dro.RandomVector(MEAN, np.eye(2)), "3 by 3"),
        (lambda m: dro.RandomVector([1, 2, 4], COVARIANCE), "labels"),
        (lambda m: dro.RandomVector(m.p, COVARIANCE), "read only once"),
        (lambda m: dro.RandomVector(MEAN, COVARIANCE, "gaussian"), "'normal'"),
        (lambda m: dro.RandomVector.wasserstein([1, 2, 3], 0), "row per draw"),
        (lambda m: dro.RandomVector.wasserstein([[1, np.nan]], 0), r"data\[0, 1\]"),
        (lambda m: dro.RandomVector.wasserstein([[1], [2], [3], [1e36]], 0), "too far out"),
        (lambda m: dro.RandomVector.wasserstein([[1]], 0, norm=3), "1, 2 or"),
        (lambda m: dro.RandomVector.wasserstein([[1]], -1), "radius"),
    ],
)
def test_refusals(m, fault, message):
    with pytest.raises(dro.InputError, match=message):
        fault(m)
