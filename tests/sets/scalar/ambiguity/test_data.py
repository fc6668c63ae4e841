"""Data of any kind are read right, or refused with the mend."""

import collections
import datetime as dt
import gc
import weakref

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import FLAT, optimum, window_model

import pyomo_dro as dro
from pyomo_dro.sets.scalar.ambiguity.sets import family_in

DRAWS = {day: 90.0 + day for day in range(1, 21)}
DAYS = pd.to_timedelta([1, 2, None], unit="D")
DATES = pd.to_datetime(["2020-01-01", None])


def param(**arguments):
    m = pyo.ConcreteModel()
    m.draws = pyo.Param(DRAWS, **arguments)
    return m


@pytest.mark.parametrize(
    "data",
    [
        DRAWS.values(),
        dict.fromkeys(DRAWS.values()).keys(),
        pd.Series(DRAWS, dtype="Float64"),
        pd.Series(DRAWS, dtype=object),
        pd.Series(DRAWS, dtype="category"),
        np.ma.masked_array(list(DRAWS.values())),
        param(initialize=DRAWS),
        param(initialize={day: x for day, x in DRAWS.items() if x != 100}, default=100),
    ],
    ids=lambda data: type(data).__name__,
)
def test_containers_of_numbers(data):
    data = getattr(data, "draws", data)
    expected = dro.AmbiguitySet.wasserstein(list(DRAWS.values()), 0)
    assert dro.AmbiguitySet.wasserstein(data, 0) == expected
    assert expected.value_at_risk(0.5) == 100


@pytest.mark.parametrize(
    ("data", "mend"),
    [
        (pd.Series(DAYS), "drop the missing ones, and convert to a unit"),
        (DAYS.dropna().to_numpy(), "convert to a unit"),
        (list(DAYS.to_numpy()), "convert to a unit"),
        ([1.0, np.timedelta64(1, "ns")], "convert to a unit"),
        ([dt.timedelta(days=1)], "convert to a unit"),
        (pd.Series(DATES), "times or dates"),
        (pd.Series(DATES).dt.tz_localize("UTC"), "times or dates"),
        (pd.Series(DAYS, dtype="category"), "times or dates"),
        ([1.0, pd.NaT], "times or dates"),
        (pd.Series([1, None], dtype="Int64"), r"data\[1\]=nan .* remove"),
        ([1.0, pd.NA], r"data\[1\]=nan .* remove"),
        ([1.0, None], r"data\[1\]=nan .* remove"),
        (list(np.ma.masked_array([1.0, 2.0], [0, 1])), r"data\[1\]=nan .* remove"),
        (np.ma.masked_array([1.0, 2.0], [0, 1]), "compressed"),
        (DRAWS, r"pass data.values\(\)"),
        (collections.Counter([3, 3, 4]), r"pass data.values\(\)"),
        (param(initialize=DRAWS, mutable=True), "pyo.value"),
        ([1.0, 1.7e308], "drop it"),
    ],
)
@pytest.mark.parametrize("make", ["from_samples", "wasserstein"])
def test_what_could_be_misread_is_refused(data, mend, make):
    radius = [0] if make == "wasserstein" else []
    with pytest.raises(dro.InputError, match=mend):
        getattr(dro.AmbiguitySet, make)(getattr(data, "draws", data), *radius)


@pytest.mark.parametrize("mean", [np.timedelta64(5, "ns"), DAYS[0], np.datetime64(5, "ns")])
def test_a_time_is_no_number(mean):
    with pytest.raises(dro.InputError, match="convert to a unit"):
        dro.AmbiguitySet(mean=mean)


def test_no_support_is_an_open_one():
    u = dro.AmbiguitySet(mean=0, variance=1)
    assert u == dro.AmbiguitySet((None, None), 0, 1)
    assert u.value_at_risk(0.9) == pytest.approx(3)
    assert dro.AmbiguitySet().probability_bounds(-5, 5) == (0, 1)


@pytest.mark.parametrize("radius", [0, 0.1])
def test_nothing_keeps_a_sample_that_its_user_has_dropped(radius):
    u = dro.AmbiguitySet.wasserstein(np.linspace(0, 7, 50), radius)
    u.value_at_risk(0.9), u.shortest_interval(0.8)
    optimum(window_model([(1, u), (-0.1, FLAT)], 0.5))
    kept = weakref.ref(family_in(u)), weakref.ref(u._declared)
    del u
    gc.collect()
    assert [reference() for reference in kept] == [None, None]
