import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import pyomo_dro as dro
from pyomo_dro import plot

DATA = pd.DataFrame({"a": [1, 2, 5], "b": [0, 1, 1], "c": [3, 1, 4]}, ["mo", "tu", "we"])


def term_on(xi):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=20)
    m.c = dro.DROConstraint(expr=dro.cvar(xi["a"] + xi["c"], 2 / 3) <= m.x)
    return m.c.certify().terms[0]


def test_it_shows_the_parts_that_move_and_names_the_day():
    term = term_on(dro.RandomVector.wasserstein(DATA, 0.5, np.inf))
    ax = plot.worst_law(term, Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "c")
    assert [text.get_text() for text in ax.texts] == ["we"]
    assert np.array(ax.collections[-1].get_offsets())[-1] == pytest.approx([6.5, 5.5])


def test_one_part_gives_two_distribution_functions():
    law = term_on(dro.RandomVector.divergence(DATA, 0.1, "tv")).worst_law
    data, worst = plot.worst_law(law, Figure().subplots(), ["a"]).lines
    assert data.get_ydata()[-2] - worst.get_ydata()[-2] == pytest.approx(0.1)


def test_it_refuses_by_name():
    with pytest.raises(dro.InputError, match="from draws"):
        plot.worst_law(term_on(dro.RandomVector({"a": 0, "c": 0}, [1, 1])))
    with pytest.raises(dro.InputError, match="parts"):
        plot.worst_law(term_on(dro.RandomVector.wasserstein(DATA, 0)), parts=["z"])
