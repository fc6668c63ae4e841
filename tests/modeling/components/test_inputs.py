"""Bad input is refused by name, and ordinary input works."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import FLAT, MOMENTS, accepts, constrain, each_formulation, ends, optimum, window_model

import pyomo_dro as dro

OTHER = ends()

BAD_ARGUMENTS = {
    r"rhs=nan must be a finite": lambda m: {"rhs": math.nan},
    r"rhs=None is missing": lambda m: {"rhs": None},
    r"rhs='0.8' must be a plain number": lambda m: {"rhs": "0.8"},
    r"rhs=empty has no value": lambda m: {"rhs": m.empty},
    r"rhs=unset has no value": lambda m: {"rhs": m.unset},
    r"x_plus=empty has no value": lambda m: {"x_plus": m.hi + m.empty},
    r"x_plus=inf must be finite; for an open end pass None": lambda m: {"x_plus": math.inf},
    r"x_minus=7.0 lies after x_plus=3.0": lambda m: {"x_minus": 7, "x_plus": 3},
    r"x_minus=None and x_plus=None": lambda m: {"x_minus": None, "x_plus": None},
    r"x_plus=hi\*\*2 is not linear": lambda m: {"x_plus": m.hi**2},
    r"x_plus=lo\*hi is not linear": lambda m: {"x_plus": m.lo * m.hi},
    r"x_plus=hi \+ nan holds NaN": lambda m: {"x_plus": m.hi + math.nan},
    r"x_plus=lo  <=  hi must be a number, a variable": lambda m: {"x_plus": m.lo <= m.hi},
    r"x_minus=lo uses lo of another model": lambda m: {"x_minus": OTHER.lo},
    r"x_minus's indices=\[1, 2\] lack None": lambda m: {"x_minus": m.pair},
    r"terms=\[\] must be a list of one or more": lambda m: {"terms": []},
    r"len\(terms\)=501 is past the limit": lambda m: {"terms": [(1, FLAT)] * 501},
    r"terms=None must be": lambda m: {"terms": None},
    r"terms\[0\]=1 must be a pair": lambda m: {"terms": (1, FLAT)},
    r"terms\[0\]=.* must be a weight and then": lambda m: {"terms": [(FLAT, 1)]},
    r"terms\[1\]=inf must be a finite": lambda m: {"terms": [(1, FLAT), (math.inf, FLAT)]},
    r"terms\[0\]=knob can change": lambda m: {"terms": [(m.knob, FLAT)]},
    r"terms\[0\]=hi can change": lambda m: {"terms": [(m.hi, FLAT)]},
    r"delta=0 must be greater than 0": lambda m: {"delta": 0},
    r"delta=knob can change": lambda m: {"delta": m.knob},
    r"delta=1e-09 makes 1e\+10 cells.*use delta=0.0001": lambda m: {"delta": 1e-9},
    r"detla=0.1 is not an argument.*closest: 'delta'": lambda m: {"detla": 0.1},
    r"formulation='tihgt' is unknown.*closest: 'tight'": lambda m: {"formulation": "tihgt"},
    r"x_minus=free needs a finite lower bound": lambda m: {
        "x_minus": m.free,
        "terms": [(-1, FLAT)],
    },
}


@pytest.mark.parametrize("message", BAD_ARGUMENTS)
def test_a_bad_argument_is_named_and_leaves_the_model_as_it_was(message):
    m = ends()
    m.empty, m.unset = pyo.Param(mutable=True), pyo.Param()
    m.knob = pyo.Param(initialize=0.5, mutable=True)
    m.free, m.pair = pyo.Var(), pyo.Var([1, 2])
    before = list(m.component_map())
    with pytest.raises(dro.InputError, match=f"DROIndicatorConstraint 'c': .*{message}"):
        constrain(m, **BAD_ARGUMENTS[message](m))
    assert list(m.component_map()) == before
    assert optimum(constrain(m)) == pytest.approx(9)


def test_a_bad_member_is_named_and_takes_the_whole_component_with_it():
    m = ends()
    m.p = pyo.Param([1, 2], initialize={1: 0.5})
    for rhs in (m.p, {1: 0.5, 2: math.nan}, {1: 0.5}):
        with pytest.raises(dro.InputError, match=r"'c\[2\]': rhs"):
            m.c = dro.DROIndicatorConstraint([1, 2], x_plus=m.hi, terms=[(1, FLAT)], rhs=rhs)
        assert m.component("c") is None


def test_a_grid_past_the_limit_takes_no_memory():
    tracemalloc.start()
    with pytest.raises(dro.InputError, match="past the limit of 200,000"):
        window_model(delta=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


BAD_SETS = {
    r"support=3 must be a pair": {"support": 3},
    r"support=\(0, nan\) must be a pair of numbers, with None": {"support": (0, math.nan)},
    r"envelope=0.5 has no end on support": {"support": (0, None), "envelope": 0.5},
    r"mass=.* is too large to resolve": {"support": (0, 1e12), "envelope": 0.5},
    r"envelope=.* cannot be combined with one peak": {"envelope": 0.5, "unimodal": True},
    r"confidence_sets=.* cannot be combined": {"confidence_sets": [(1, 2, 0, 0.5)], "mode": 3},
    r"mode=3 needs one peak": {"mode": 3, "unimodal": False},
    r"unimodal='yes' must be True or False": {"unimodal": "yes"},
    r"variance=1.0 and mode=8.0 together": {"mean": 5, "variance": 1, "mode": 8},
    r"\) and mode=11.0 together": {"mode": 11},
    r"len\(confidence_sets\)=2001 is past the limit": {"confidence_sets": [(1, 2, 0, 1)] * 2001},
    r"and 493 later confidence sets": {
        "confidence_sets": [(k / 100, k / 100 + 0.005, 0.002, 1) for k in range(501)]
    },
    r"support=\(10, 0\) is reversed": {"support": (10, 0)},
    r"support=\(1, 1\) has no width": {"support": (1, 1)},
    r"mean=nan must be a finite": {"mean": math.nan},
    r"mean=\[5, 4\] is reversed": {"mean": [5, 4]},
    r"variance=1 needs a mean": {"variance": 1},
    r"variance=-1 must be 0 or greater": {"mean": 5, "variance": -1},
    r"envelope=-0.5 must be 0 or greater": {"envelope": -0.5},
    r"envelope\(0.0\)=-1.0 must be finite and not negative": {"envelope": lambda t: t - 1},
    r"mean_pieces=2.5 must be a whole number": {"mean_pieces": 2.5},
    r"varaince=1 is not an argument.*'variance'": {"varaince": 1},
    r"confidence_sets\[0\]=1 must be \(lo, hi": {"confidence_sets": (1, 2, 0, 1)},
    r"confidence_sets\[0\]=.*lo=3 lies after hi=2": {"confidence_sets": [(3, 2, 0, 1)]},
    r"confidence_sets\[0\]=.*p_min=0.9 is above": {"confidence_sets": [(1, 2, 0.9, 0.1)]},
    r"confidence_sets\[0\]=.*p_max=95 must be a fraction": {"confidence_sets": [(1, 2, 0, 95)]},
    r"mass 0.9999 on support": {"envelope": 0.09999, "mean": 5},
    r"meets support=\(0.0, 10.0\) and mean=11.0 together": {"mean": 11, "variance": 1},
    r"\), the envelope and mean=2.0 together": {"mean": 2, "variance": 9, "envelope": 0.2},
    r"the envelope, mean=5.0 and variance=2.08 t": {"mean": 5, "variance": 2.08, "envelope": 0.2},
    r"the envelope, mean=5.0 and variance=0.0": {"mean": 5, "variance": 0, "envelope": 9},
    r"variance=0.1 and mean_pieces=9": {
        "mean": (3, 7), "variance": 0.1, "envelope": 0.2, "mean_pieces": 9
    },
    r"\), confidence_sets\[0\]=\(1.0, 2.0, 0.6, 1.0\) and confidence_sets\[2\]": {
        "confidence_sets": [(1, 2, 0.6, 1), (0, 9, 0.1, 1), (3, None, 0.6, 1)], "envelope": 5
    },
    r"mean=2.0 and confidence_sets\[0\]": {"mean": 2, "confidence_sets": [(5, 6, 0.5, 1)]},
    r"\) and confidence_sets\[0\]": {"confidence_sets": [(11, 12, 0.1, 1)]},
}  # fmt: skip


@pytest.mark.parametrize("message", BAD_SETS)
def test_a_bad_set_is_refused_by_name(message):
    with pytest.raises(dro.InputError, match=f"AmbiguitySet: .*{message}"):
        dro.AmbiguitySet(**{"support": (0, 10), **BAD_SETS[message]})


def test_a_mutable_param_is_no_part_of_a_set():
    m = pyo.ConcreteModel()
    m.mu = pyo.Param(initialize=5, mutable=True)
    with pytest.raises(dro.InputError, match="mean=mu must be a plain number"):
        dro.AmbiguitySet((0, 10), mean=m.mu)
    m.constant = pyo.Param(initialize=5)
    assert dro.AmbiguitySet((0, 10), m.constant, 1) == MOMENTS


@each_formulation
def test_numpy_pandas_lists_and_iterators(formulation):
    u = dro.AmbiguitySet(
        np.array([0, 10]),
        pd.Series([5, 5], index=["a", "b"]),
        np.float32(1),
        mean_pieces=np.int64(1),
    )
    assert u == MOMENTS
    expected = optimum(window_model([(1, MOMENTS)], 0.5, formulation=formulation))
    for terms in (zip(pd.Series([1]), [u], strict=True), [[np.float64(1), u]], {1: u}.items()):
        m = window_model(terms, np.array(0.5), delta=np.float32(0.5), formulation=formulation)
        assert optimum(m) == pytest.approx(expected)


@each_formulation
def test_a_zero_weight_counts_for_nothing(formulation):
    m = window_model([(0, MOMENTS), (1, FLAT)], formulation=formulation)
    assert optimum(m) == pytest.approx(optimum(window_model(formulation=formulation)))
    assert len(m.c.certify().terms) == 2
    for delta in (None, 0.5):
        assert optimum(window_model([(0, FLAT)], 0, formulation=formulation, delta=delta)) == 0
        assert optimum(window_model([(0, FLAT)], 0.1, formulation=formulation, delta=delta)) is None


@each_formulation
@pytest.mark.parametrize("delta", [0.5, None])
def test_zero_variance_is_a_point_mass(formulation, delta):
    point = dro.AmbiguitySet((0, 10), (3.3, 3.3), 0)
    m = window_model([(1, point)], 1, formulation=formulation, delta=delta)
    assert optimum(m) <= (2 if formulation == "paper" else 1e-9)
    assert m.c.certify().terms[0].probability == 1


@pytest.mark.parametrize("formulation", ["tight", "frontier"])
def test_a_window_of_one_cell_or_of_the_whole_support(formulation):
    spike = dro.AmbiguitySet((0, 10), envelope=dro.Envelope.steps([3, 3.5], [2]))
    assert optimum(window_model([(1, spike)], 1, formulation=formulation)) == pytest.approx(0.5)
    m = window_model([(1, dro.AmbiguitySet((0.13, 9.97)))], 1, formulation=formulation)
    assert optimum(m) == pytest.approx(9.84)
    assert m.c.certify().holds


@each_formulation
def test_unbounded_ends_work_where_no_window_past_the_support_is_feasible(formulation):
    assert 9 - 1e-9 <= optimum(window_model(bounds=(None, None), formulation=formulation)) <= 10.01


def test_fixed_ends_need_no_bounds():
    m = ends((None, None))
    m.lo.fix(-40)
    m.hi.fix(1)
    constrain(m, [(-1, FLAT)], -0.3)
    assert accepts(m, -40, 1)
    assert not accepts(m, -50, 2)


def test_the_default_grid_is_fine_where_the_mass_is():
    m = window_model([(1, dro.AmbiguitySet((-1e4, 1e4), 0, 1))], 0.75, (None, None), delta=None)
    assert m.c.delta == 0.2
    assert m.nvariables() < 1000
    assert 4 - 1e-9 <= optimum(m) <= 4.4
