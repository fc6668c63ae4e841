"""`choose_radius` on models whose solutions are known."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_dro as dro
from pyomo_dro import plot

DAYS = pd.DataFrame({"demand": [1.0, 2, 3, 4, 5, 6, 7, 8, 30]})


def stocked(data, radius):
    """The stock is the greatest demand so far, plus the radius."""
    demand, m = dro.RandomVector.wasserstein(data, 0)["demand"], pyo.ConcreteModel()
    m.stock = pyo.Var(bounds=(0, 100))
    m.cost = pyo.Objective(expr=m.stock)
    m.floor = pyo.Constraint(expr=m.stock >= max(data["demand"]) + radius)
    m.enough = dro.DROConstraint(expr=dro.probability(demand <= m.stock) >= 0.75)
    return m


def test_the_least_radius_that_held(capsys):
    choice = dro.choose_radius(stocked, DAYS, [500, 0, 2, 1, 25], folds=3)
    # Only the last run meets a smaller stock, of 6 + radius, with its 7, 8 and 30.
    table = choice.to_frame()
    assert table["reliability"].tolist()[:4] == pytest.approx([6 / 9, 7 / 9, 8 / 9, 1])
    assert table["observed"].tolist()[:4] == pytest.approx([22, 23, 24, 47])
    assert choice.radius == 1
    assert choice.trials[-1].reason == "no solution on fold 1 (infeasible)"
    assert len(capsys.readouterr().err.splitlines()) == 5
    assert pickle.loads(pickle.dumps(choice)) == choice
    assert plot.reliability(choice).lines[0].get_ydata() == pytest.approx([22, 23, 24, 47])


def test_none_comes_with_its_reason():
    choice = dro.choose_radius(stocked, DAYS.to_dict("list"), [0], 3, progress=False)
    assert choice.radius is None
    assert "enough gave 0.6666 for >= 0.75. Try larger radii" in choice.reason
    assert "infeasible" in dro.choose_radius(stocked, DAYS, [500], progress=False).reason


def test_an_objective_is_a_promise_and_build_can_say_how_to_read_rows():
    def guess(data, radius):
        demand, m = dro.RandomVector.wasserstein(data[:, 1:], radius), pyo.ConcreteModel()
        m.x = pyo.Var()
        m.cost = dro.DROObjective(expr=dro.expectation(abs(demand[0] - m.x)))
        return m, lambda rows: {demand: rows[:, 1:]}

    data = np.array([[0, 1], [0, 1], [0, 4], [0, 4]])
    choice = dro.choose_radius(guess, data, [1, 2.9, 3.1], 2, progress=False)
    assert [x.promised for x in choice.trials] == pytest.approx([1, 2.9, 3.1])
    assert [x.observed for x in choice.trials] == pytest.approx([3, 3, 3])
    assert (choice.radius, [x.reliability for x in choice.trials]) == (3.1, [0, 0, 1])


def test_a_stopped_solve_counts_and_its_warnings_are_kept_back(capsys):
    def cautious(data, radius):
        xi, m = dro.RandomVector.wasserstein(data, radius), pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(0, 50))
        m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
        both = dro.probability(xi[k] <= m.x[k] for k in m.x)
        m.c = dro.DROConstraint(expr=both >= 0.8, formulation="cvar")
        warnings.warn("from build", stacklevel=1)
        return m

    data = np.random.default_rng(0).normal(5, size=(60, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        choice = dro.choose_radius(cautious, data, [0.1], 3, progress=False, gap=1e-4)
    assert choice.radius == 0.1
    assert choice.warnings.count("from build") == 1
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"folds": 1}, "folds=1 must be a whole number from 2 to the 9 rows"),
        ({"radii": []}, "is empty"),
        ({"radii": 0.1}, "must be a list"),
        ({"radii": [-1]}, "0 or greater"),
        ({"data": {"a": [1], "b": [1, 2]}}, "the same rows"),
        ({"build": lambda data, radius: None}, "build returned None"),
        ({"timelimit": 1}, "closest: 'time_limit'"),
        ({"gap": -1}, "gap=-1"),
    ],
)
def test_bad_input_gets_its_mend(change, message):
    with pytest.raises(dro.InputError, match=message):
        dro.choose_radius(**{"build": stocked, "data": DAYS, "radii": [0]} | change)
