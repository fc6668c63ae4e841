"""Random statements that cross everything which changes the rows, each with its own judge."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyomo.environ as pyo
from helpers import to_set
from pyomo.gdp import Disjunct, Disjunction
from reference import Spec, random_spec, real_value, transport_value, unimodal_value

import pyomo_dro as dro

BOUNDS = (-30, 40)
WHOLE_LINE = (-math.inf, math.inf)


def sample(rng, size):
    draws = rng.normal(rng.uniform(2, 7), rng.uniform(0.5, 1.5), size)
    kind = rng.choice(["plain", "ties", "far", "heavy"])
    if kind == "far":
        draws[0] = rng.choice([-1, 1]) * rng.choice([1e4, 1e7, 1e11, 9.97e36])
    if kind == "heavy":
        draws = 2 + rng.pareto(0.5, size)
    return np.round(draws) if kind == "ties" else draws


def declared(rng):
    spec = random_spec(rng)
    return to_set(spec), partial(real_value, spec, cells=100), spec.breaks()


def open_moments(rng):
    mean, variance = rng.uniform(2, 7), rng.choice([rng.uniform(0.2, 2), None])
    support = (None if variance and rng.random() < 0.6 else 0, None)
    spec = Spec((-45 if support[0] is None else 0, 55), (mean, mean), variance)
    return (
        dro.AmbiguitySet(support, mean, variance),
        partial(real_value, spec, cells=700),
        [0, mean],
    )


def band(rng):
    u = dro.AmbiguitySet.from_samples(sample(rng, 60), confidence=0.5)
    spec = Spec((-1e38, 1e38), limits=u.confidence_sets)
    return u, partial(real_value, spec, cells=2), spec.breaks()


def ball(rng):
    draws, radius = sample(rng, 14), rng.choice([0, 0.05])
    judge = partial(transport_value, draws, radius, WHOLE_LINE)
    return dro.AmbiguitySet.wasserstein(draws, radius), judge, list(draws)


def one_peak(rng):
    mean, variance = rng.uniform(4, 6), rng.uniform(0.3, 1.5)
    mode = mean + rng.uniform(-0.3, 0.3)
    judge = partial(unimodal_value, (0, 10), (mean, mean), variance, (mode, mode), cells=60)
    return dro.AmbiguitySet((0, 10), mean, variance, mode=mode), judge, [0, mode, 10]


FAMILIES = {declared: 0.3, open_moments: 0.25, band: 0.17, ball: 0.22, one_peak: 0.06}


@dataclass(frozen=True)
class Case:
    terms: list
    judges: list
    jumps: list
    ends: dict  # per argument: "variable", None or a number
    rhs: str
    formulation: str
    delta: float | None
    is_whole: bool
    disjunction: str | None

    def worth(self, lo, hi):
        """What real distributions make of the terms' sum; the true worst case is no higher."""
        pairs = zip(self.terms, self.judges, strict=True)
        return sum(abs(a) * judge(int(np.sign(a)), lo, hi) for (a, _), judge in pairs)

    def window(self, rng):
        """A wide one, a point, or one that ends on or just beside a jump."""
        ends = rng.uniform([-4, 5], [5, 14])
        for k in np.flatnonzero(rng.random(2) < 0.5):
            ends[k] = rng.choice(self.jumps) + rng.choice([0, 0, -1e-3, 1e-3])
        ends = np.sort(np.round(ends) if self.is_whole else ends)
        if rng.random() < 0.15:
            ends[:] = rng.choice(ends)
        for k, end in enumerate(self.ends.values()):
            if end != "variable":
                ends[k] = WHOLE_LINE[k] if end is None else end
        return tuple(ends.tolist()) if ends[0] <= ends[1] else self.window(rng)

    def model(self, level):
        m = pyo.ConcreteModel()
        domain = pyo.Integers if self.is_whole else pyo.Reals
        m.x = pyo.Var(list(self.ends), bounds=BOUNDS, within=domain)
        m.param = pyo.Param(initialize=level, mutable=True)
        m.variable = pyo.Var(bounds=(-4, 4))
        m.goal, owner = pyo.Objective(expr=m.variable), m
        if self.disjunction:
            m.on, m.off = Disjunct(), Disjunct()
            m.off.never = pyo.Constraint(expr=m.variable >= 5)
            m.choice, owner = Disjunction(expr=[m.on, m.off]), m.on
        owner.c = dro.DROIndicatorConstraint(
            **{name: m.x[name] if end == "variable" else end for name, end in self.ends.items()},
            terms=self.terms,
            rhs=getattr(m, self.rhs, level),
            delta=self.delta,
            formulation=self.formulation,
        )
        return m, owner.c


def random_case(rng):
    signs = [[1], [1], [-1], [1, 1], [1, -1], [1, -1]][rng.integers(6)]
    makers = rng.choice(list(FAMILIES), len(signs), p=list(FAMILIES.values()))
    sets, judges, jumps = zip(*(make(rng) for make in makers), strict=True)
    weights = signs * np.r_[rng.uniform(0.5, 2), rng.uniform(0.1, 1)][: len(signs)]
    v, shapes = "variable", [0.4, 0.22, 0.14, 0.1, 0.1, 0.04]
    ends = [(v, v), (None, v), (v, None), (1.0, v), (v, 8.0), (2.0, 7.5)][rng.choice(6, p=shapes)]
    has_duals = not {ball, one_peak} & set(makers)
    case = Case(
        list(zip(weights.tolist(), sets, strict=True)),
        judges,
        [t for some in jumps for t in some if BOUNDS[0] + 1 < t < BOUNDS[1] - 1],
        dict(zip(["x_minus", "x_plus"], ends, strict=True)),
        str(rng.choice(["number", "param", "variable"], p=[0.5, 0.25, 0.25])),
        str(
            rng.choice(
                ["frontier", "tight", "paper"], p=[0.4, 0.4, 0.2] if has_duals else [1, 0, 0]
            )
        ),
        rng.choice([None, None, 0.5]),
        rng.random() < 0.15,
        rng.choice([None, "gdp.bigm", "gdp.hull"], p=[0.8, 0.1, 0.1]),
    )
    is_slow = case.formulation == "paper" or (case.formulation == "tight" and len(signs) > 1)
    return replace(case, delta=0.5) if is_slow and rng.random() < 0.7 else case
