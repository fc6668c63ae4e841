"""`evaluate` against sums written by hand."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_dro as dro

XI = dro.RandomVector({"sun": 3, "wind": 5}, [1, 4])
DAYS = pd.DataFrame({"wind": [10.0, 2, 4], "sun": [1.0, 6, 4]}, index=["mon", "tue", "wed"])


def solved(value):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=value)
    return m


def test_labels_are_matched_and_other_columns_ignored():
    m = solved(2)
    outcome = m.x * XI["sun"] - XI["wind"] + m.x
    dated = DAYS.assign(date=pd.date_range("2020", periods=3), note="dry")
    assert outcome.evaluate(dated).to_dict() == {"mon": -6, "tue": 12, "wed": 6}
    assert outcome.evaluate(dated.loc["tue"]) == outcome.evaluate([6, 2]) == 12
    assert outcome.evaluate({"note": "dry", "wind": 2, "sun": 6}) == 12
    assert outcome.evaluate(np.array([[1, 10], [6, 2]])).tolist() == [-6, 12]


def test_nested_maxima():
    nested = dro.maximum(XI["sun"], 2 * dro.minimum(XI["wind"], 4)) - abs(XI["sun"] - 5)
    assert nested.evaluate(DAYS).tolist() == [8 - 4, 6 - 1, 8 - 1]


def test_conditions_hold_to_a_solvers_tolerance():
    m = solved(4 - 1e-9)
    assert (XI["sun"] <= m.x).evaluate(DAYS).tolist() == [True, False, True]
    assert (XI["sun"] > m.x).evaluate(DAYS).tolist() == [False, True, False]
    assert (XI["sun"] < m.x).evaluate(DAYS).tolist() == [True, False, False]
    assert XI["wind"].between(3, m.x).evaluate(DAYS).tolist() == [False, False, True]
    assert (XI["sun"] - m.x == 0).evaluate(DAYS).tolist() == [False, False, True]
    assert (XI["sun"] <= m.x).evaluate([4.001, 0]) is False


def test_members_of_a_rule_also_one_that_sees_nothing():
    m = pyo.ConcreteModel()
    m.gas = dro.DecisionRule([0, 1], sees=lambda m, t: [XI["wind"]][:t])
    m.first = dro.DROConstraint(expr=m.gas[0] == 7)
    m.second = dro.DROConstraint(expr=m.gas[1] + XI["wind"] == 50)
    dro.solve(m, progress=False)
    assert m.gas[1].evaluate(DAYS).tolist() == pytest.approx([40, 48, 46])
    assert m.gas[0].evaluate(DAYS.assign(note="dry")).to_dict() == dict.fromkeys(DAYS.index, 7)
    assert m.gas[0].evaluate({"note": "dry", "wind": 1}) == 7


def test_a_vector_of_one_part_takes_a_row_or_a_column():
    wind = dro.RandomVector({"wind": 5}, [4])["wind"]
    assert wind.evaluate(DAYS.loc["mon"]) == wind.evaluate({"sun": 1, "wind": 10}) == 10
    assert wind.evaluate(DAYS["wind"]).to_dict() == DAYS["wind"].to_dict()


def test_rows_of_several_sets_are_matched_by_label():
    a, b, c = (dro.AmbiguitySet(mean=k, variance=1) for k in range(3))
    data = {a: [0, 0], b: pd.Series({"x": 1, "y": 2}), c: pd.Series({"y": 20, "x": 10})}
    assert (abs(a) + abs(b) + abs(c)).evaluate(data).to_dict() == {"x": 11, "y": 22}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DAYS[["sun"]], r"lack \['wind'\]"),
        (DAYS.replace(2.0, np.nan), r"data\['tue', 'wind'\]=nan .* drop that row"),
        (np.ones((3, 3)), "with 2 columns"),
        (DAYS[:0], "shape"),
        (None, "data=None"),
        ({2 * XI: DAYS}, "use that vector itself"),
    ],
)
def test_bad_data_get_their_mend(data, message):
    with pytest.raises(dro.InputError, match=message):
        XI.sum().evaluate(data)


def test_no_solution():
    m = solved(None)
    with pytest.raises(dro.NoSolutionError, match="solve the model first"):
        (m.x * XI["sun"]).evaluate(DAYS)


def test_a_row_of_itertuples_goes_by_label():
    xi, table = dro.RandomVector({"a": 0, "b": 0}, [1, 1]), pd.DataFrame({"b": [10.0], "a": [1.0]})
    for has_index in (False, True):
        assert (xi["a"] + 2 * xi["b"]).evaluate(next(table.itertuples(index=has_index))) == 21
