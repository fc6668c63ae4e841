import io

import numpy as np
import pytest
from helpers import FLAT, MOMENTS, optimum, window_model
from matplotlib import pyplot
from matplotlib.figure import Figure

import pyomo_dro as dro
from pyomo_dro import plot
from pyomo_dro.chromatography import Species, evaluate


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO())


def test_an_envelope(ax):
    assert plot.envelope(FLAT, ax) is ax
    t, height = ax.lines[0].get_data()
    assert (t.min(), t.max(), height.max()) == (0, 10, 0.2)


def test_a_set_without_an_envelope_gets_a_new_axes():
    ax = plot.envelope(MOMENTS)
    assert "P(outcome" in ax.get_ylabel()
    pyplot.close(ax.figure)


def test_a_window_with_its_worst_distributions(ax):
    m = window_model([(1, MOMENTS), (-0.1, FLAT)], 0.6)
    with pytest.raises(dro.NoSolutionError):
        plot.window(m.c, ax)
    optimum(m)
    assert plot.window(m.c, ax) is ax
    assert ax.lines[0].get_ydata().sum() == pytest.approx(1)
    x, y = ax.collections[1].get_paths()[0].vertices.T
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(1)
    span = ax.patches[0]  # a Polygon or a Rectangle, by the release of Matplotlib
    corners = span.get_patch_transform().transform(span.get_path().vertices)
    assert corners[:, 0].min() == pytest.approx(m.lo.value)


def test_a_region(ax):
    assert plot.region(window_model().c, ax) is ax
    paths = ax.collections[0].get_paths()
    assert any(path.contains_point((0.2, 9.7)) for path in paths)
    assert not any(path.contains_point((1, 9)) for path in paths)


def test_names_stay_text(ax):
    name = r"$\nocommand$ [1]"
    species = [Species.gaussian(name, 1, (4, 5, 6), 1000)]
    assert plot.chromatogram(species, [name], evaluate(species, [name], 3, 7), ax) is ax
    assert [text.get_text() for text in ax.texts] == [name]
