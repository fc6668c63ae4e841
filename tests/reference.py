"""Worst cases by plain LPs. Nothing here imports pyomo_dro, so the two cannot share a mistake."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog


@dataclass(frozen=True)
class Spec:
    """An ambiguity set as plain numbers. `steps` is (edges, heights)."""

    support: tuple
    mean: tuple | None = None
    variance: float | None = None
    steps: tuple | None = None
    pieces: int = 1
    limits: tuple = ()

    def envelope_mass(self, left, right):
        edges, heights = map(np.array, self.steps)
        overlap = np.minimum(right[:, None], edges[1:]) - np.maximum(left[:, None], edges[:-1])
        return np.maximum(overlap, 0) @ heights

    def breaks(self):
        return [*self.support, *(end for limit in self.limits for end in limit[:2])]

    def points(self, extra):
        return np.unique(np.clip([*self.breaks(), *extra], *self.support))


def _least(spec, cost, first, second, member, extra_rows=(), caps=None):
    """min cost @ w over the pieces. first and second are each column's E t and E t^2."""
    cuts = (
        [None]
        if spec.mean is None
        else itertools.pairwise(np.linspace(*spec.mean, spec.pieces + 1))
    )
    best = math.inf
    for piece in cuts:
        rows = list(extra_rows)
        if piece is not None:
            low, high = piece
            rows += [(first, high), (-first, -low)]
            if spec.variance is not None:
                rows.append((second - (low + high) * first, spec.variance - low * high))
        for lo, hi, p_min, p_max in spec.limits:
            inside = member(lo, hi).astype(float)
            rows += [(inside, p_max), (-inside, -p_min)]
        rows.append((np.zeros(len(cost)), 0))
        matrix, limits = zip(*rows, strict=True)
        bounds = (0, None) if caps is None else [(0, cap) for cap in caps]
        answer = linprog(cost, np.array(matrix), limits, np.ones((1, len(cost))), [1], bounds)
        if answer.status == 0:
            best = min(best, answer.fun)
    return best


def real_value(spec, sign, lo, hi, cells=300, cost_of=None):
    """sign * P([lo, hi]) of the worst real distribution on a fine grid; inf if there is none."""
    extra = [*np.linspace(*spec.support, cells + 1), lo, hi]
    if spec.steps is None:
        near = [t + side for t in [*spec.breaks(), lo, hi] for side in (-1e-7, 1e-7)]
        left = right = spec.points(extra + near + list(spec.mean or ()))
        caps = None
    else:
        edges = spec.points(extra + list(spec.steps[0]))
        left, right = edges[:-1], edges[1:]
        caps = spec.envelope_mass(left, right)

    def member(a, b):
        return (a <= left) & (right <= b)

    middle = (left + right) / 2
    second = middle**2 + (right - left) ** 2 / 12
    cost = cost_of(middle) if cost_of else sign * member(lo, hi)
    return _least(spec, cost, middle, second, member, caps=caps)


def real_shortage(spec, side, x):
    """E (side * (t - x))^+ of the worst real distribution on a fine grid."""
    return -real_value(spec, 0, x, x, 600, lambda t: -np.maximum(side * (t - x), 0))


def real_sum(terms, lo, hi, cells=300):
    return sum(abs(a) * real_value(spec, np.sign(a), lo, hi, cells) for a, spec in terms if a)


def grid_value(spec, sign, edges, counted):
    """The paper's primal: mass at both ends of each cell. `counted(left, right)` marks cells."""
    edges = edges[(spec.support[0] <= edges) & (edges <= spec.support[1])]
    left, right = np.tile(edges[:-1], 2), np.tile(edges[1:], 2)
    t = np.r_[edges[:-1], edges[1:]]
    both_ends = np.tile(np.eye(len(edges) - 1), 2)
    caps = (
        zip(both_ends, spec.envelope_mass(edges[:-1], edges[1:]), strict=True) if spec.steps else ()
    )
    second = t**2 - (right - left) ** 2 / 4
    cost = sign * counted(left, right)
    return _least(spec, cost, t, second, lambda a, b: (a <= left) & (right <= b), list(caps))


def random_spec(rng, extras=True):
    """A set built around one real distribution, so that it is not empty."""
    start = rng.uniform(0, 4)
    edges = start + np.r_[0, np.cumsum(rng.uniform(0.6, 2, 3))]
    mass = rng.dirichlet([3, 3, 3])
    middle, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    mean = mass @ middle
    variance = mass @ ((middle - mean) ** 2 + width**2 / 12)
    has_mean, has_variance, has_envelope, has_limits = rng.random(4) < (0.7, 0.7, 0.6, 0.4)
    slack = rng.uniform(0, 0.6, 2) * (rng.random() < 0.7)
    limits = []
    for _ in range(rng.integers(1, 4) * has_limits * extras):
        lo, hi = np.sort(rng.uniform(edges[0] - 0.5, edges[-1] + 0.5, 2))
        lo = -math.inf if rng.random() < 0.3 else lo
        p = np.diff(np.interp([lo, hi], edges, np.r_[0, np.cumsum(mass)]))[0]
        limits.append(
            (lo, hi, max(p - rng.uniform(0.02, 0.2), 0), min(p + rng.uniform(0.02, 0.2), 1))
        )
    return Spec(
        (edges[0], edges[-1]),
        (mean - slack[0], mean + slack[1]) if has_mean else None,
        variance * rng.uniform(1.05, 1.3) if has_mean and has_variance else None,
        (tuple(edges), tuple(mass / width * rng.uniform(1.1, 2.5, 3))) if has_envelope else None,
        int(rng.choice([1, 3])) if extras else 1,
        tuple(limits),
    )


def random_problem(seed):
    """Terms of mixed signs, and a rhs that some window meets with a little room."""
    rng = np.random.default_rng(seed)
    weights = [rng.uniform(0.5, 2), *rng.uniform(-1, 0.6, rng.integers(0, 3))]
    terms = [(weight, random_spec(rng)) for weight in weights]
    lo, hi = np.array(terms[0][1].support) + rng.uniform(-0.7, 0.7, 2)
    return rng, terms, real_sum(terms, lo, hi, cells=60) - rng.uniform(0.1, 0.4)


def unimodal_value(support, mean, variance, modes, sign, lo, hi, cells=120, cost_of=None):
    """sign * P([lo, hi]) of the worst histogram that rises to one bin and then falls."""
    near = [t + side for t in (lo, hi, *modes) for side in (-1e-4, 0, 1e-4)]
    edges = np.unique(np.clip([*np.linspace(*support, cells + 1), *near], *support).round(9))
    width, middle = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    inside = (lo - 1e-9 <= edges[:-1]) & (edges[1:] <= hi + 1e-9)
    rises = np.diff(np.diag(1 / width), axis=0) * np.minimum(width[1:], width[:-1])[:, None]
    spec, best = Spec(support, mean, variance), math.inf
    tops = np.flatnonzero((edges[1:] >= modes[0] - 1e-9) & (edges[:-1] <= modes[1] + 1e-9))
    for top in {*tops[:: len(tops) // 12 + 1], tops[-1], *tops[width[tops] < 2e-4]}:
        rows = [(row * (-1 if k < top else 1), 0) for k, row in enumerate(rises)]
        cost = cost_of(middle) if cost_of else sign * inside
        best = min(best, _least(spec, cost, middle, middle**2 + width**2 / 12, None, rows))
    return best


def unimodal_shortage(support, mean, variance, modes, side, x):
    def cost_of(t):
        return -np.maximum(side * (t - x), 0)

    return -unimodal_value(support, mean, variance, modes, 0, x, x, 200, cost_of)


def transport_value(data, radius, support, sign, lo, hi):
    """sign * P([lo, hi]) of the worst law that a transport plan within the radius reaches."""
    if not radius:  # HiGHS would take a move of 1e-9 for free
        return sign * np.mean([lo <= t <= hi for t in data])
    near = [t + side for t in (lo, hi) for side in (-1e-9, 0, 1e-9)]
    targets = np.unique(np.clip([*data, *(t for t in near if math.isfinite(t))], *support))
    # No budget moves a fill value, and HiGHS refuses its true cost.
    cost = np.abs(np.subtract.outer(data, targets)).ravel().clip(max=1e9)
    counted = np.tile(sign * ((lo <= targets) & (targets <= hi)), len(data))
    each_point = np.kron(np.eye(len(data)), np.ones(len(targets)))
    return linprog(counted, [cost], [radius], each_point, np.full(len(data), 1 / len(data))).fun


def transport_shortage(data, mass, radius, support, side, x):
    """E (side * (t - x))^+ of the worst law that a transport plan within the radius reaches."""
    targets = np.unique([*data, *np.linspace(*support, 23)])
    cost = np.abs(np.subtract.outer(data, targets)).ravel()
    gain = np.tile(np.maximum(side * (targets - x), 0), len(data))
    each_point = np.kron(np.eye(len(data)), np.ones(len(targets)))
    return -linprog(-gain, [cost], [radius], each_point, mass).fun
