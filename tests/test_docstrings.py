"""`help()` is enough to use the product."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import pyomo_dro as dro
from pyomo_dro import chromatography, plot
from pyomo_dro.modeling.components.base import DROConstraintData
from pyomo_dro.modeling.language.conditions import Condition

RESULTS = (dro.Certificate, dro.Result, dro.Status, chromatography.Fraction, Exception)


def public_calls():
    names = [getattr(home, name) for home in (dro, chromatography, plot) for name in home.__all__]
    calls = [one for one in names if not (isinstance(one, type) and issubclass(one, RESULTS))]
    for kind in [one for one in calls if isinstance(one, type)]:
        own = (getattr(kind, name) for name in vars(kind) if not name.startswith("_"))
        calls += [one for one in own if inspect.isroutine(one)]
    calls.append(Condition.only_if)
    return [*calls, *(getattr(DROConstraintData, x) for x in ("certify", "rebuild", "set_value"))]


each_call = pytest.mark.parametrize("call", public_calls(), ids=lambda call: call.__qualname__)


@each_call
def test_every_argument_is_explained(call):
    if call in (dro.Envelope, dro.Outcome):  # users make these in other ways
        assert "Example:" in call.__doc__
        return
    arguments = set(inspect.signature(call.__init__ if isinstance(call, type) else call).parameters)
    explained = set(re.findall(r"^ +\**(\w+): ", call.__doc__, re.MULTILINE))
    assert arguments - explained <= {"self"}


@each_call
def test_its_example_runs(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {name: getattr(dro, name) for name in dro.__all__}
    example = doctest.DocTestParser().get_doctest(call.__doc__, names, call.__qualname__, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert tried
    assert not failed
