"""Improve multipliers for each window by itself, where there is an envelope.

The dual bound is then a smooth, concave function of a common offset, the slope and the curve. Its
gradient is the moments of the envelope where q < 0, less their limits. Its Hessian is minus the
sum over q's roots of (1, d, d^2)(1, d, d^2)' times the envelope's height over |q'|.
"""

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.sets.scalar.worst_case.moments.adversary import Adversary
from pyomo_dro.sets.scalar.worst_case.moments.duality import Dual

_STEPS = 10
_FAILURES = 3
_RESIDUAL = 1e-7


def polished(adversary: Adversary, sign: int, lo: Floats, hi: Floats, rows: Floats) -> Floats:
    """Lower and upper bounds as rows. The upper one is infinite unless a member was found."""
    found = np.array([np.full(len(lo), -np.inf), np.full(len(lo), np.inf)])
    each, best, step = np.arange(len(lo)), rows.copy(), np.zeros((len(lo), 3))
    failures = np.zeros(len(lo), dtype=int)
    for _ in range(_STEPS):
        trial = _moved(adversary, best[each], step[each])
        value, moments, hessian = Dual(adversary, sign, lo[each], hi[each], trial).derivatives()
        gradient, free = _gradient(adversary, trial, moments)
        gains = value >= found[0, each] - 1e-14
        residual = np.abs(gradient).max(axis=1)
        solved = residual <= _RESIDUAL
        if not adversary.limits:  # the envelope where q < 0 is then a member, and a worst one
            size = 1 + np.abs(trial[solved, 1:4]).sum(axis=1)
            found[1, each[solved]] = value[solved] + 4 * size * residual[solved]
        found[0, each[gains]], best[each[gains]] = value[gains], trial[gains]

        hessian *= free[:, :, None] & free[:, None, :]
        diagonal = np.einsum("nii->ni", hessian)
        diagonal += 1e-9 * diagonal + 1e-9
        newton = _solved(hessian, gradient)
        newton /= np.maximum(np.abs(newton).max(axis=1, keepdims=True), 1)
        step[each] = np.where(gains[:, None], newton, step[each] / 4)
        failures[each] += ~gains
        is_flat = np.abs(trial[:, 1:3]).max(axis=1) <= 1e-12  # the envelope alone then decides
        each = each[~solved & ~is_flat & (failures[each] < _FAILURES)]
        if not each.size:
            break
    return found


def _solved(matrix: Floats, right: Floats) -> Floats:
    """Solve positive definite 3 x 3 systems by elimination, which beats LAPACK at this size."""
    (a, b, c), (_, d, e), (_, _, f) = matrix.transpose(1, 2, 0)
    u, v, w = right.T
    d, e, f, v, w = d - b * b / a, e - b * c / a, f - c * c / a, v - b * u / a, w - c * u / a
    z = (w - e * v / d) / (f - e * e / d)
    y = (v - e * z) / d
    return np.column_stack([(u - b * y - c * z) / a, y, z])


def _moved(adversary: Adversary, rows: Floats, step: Floats) -> Floats:
    """Return the rows after a step. It stops at the kink of |slope|, and at a curve of 0."""
    h, second = adversary.mean_limit or 0, adversary.second_limit or 0
    moved = rows.copy()
    moved[:, 1:3] += step[:, 1:]
    moved[(moved[:, 1] * rows[:, 1] < 0) & (h > 0), 1] = 0
    moved[:, 2] = np.maximum(moved[:, 2], 0)
    moved[:, 3:] += step[:, :1]
    moved[:, 0] -= step[:, 0] + h * (np.abs(moved[:, 1]) - np.abs(rows[:, 1]))
    moved[:, 0] -= second * (moved[:, 2] - rows[:, 2])
    return moved


def _gradient(adversary: Adversary, rows: Floats, moments: Floats) -> tuple[Floats, Flags]:
    """Return the gradient, with 0 for a multiplier that its own limit holds in place; and the
    others.
    """
    h, second = adversary.mean_limit or 0, adversary.second_limit
    mass, first, square = moments
    slope, curve = rows[:, 1], rows[:, 2]
    mean = np.where(slope == 0, np.clip(first, -h, h), np.sign(slope) * h)
    excess = 0 * square if second is None else square - second
    free = np.column_stack(
        [np.isfinite(mass), (slope != 0) | (mean != first), (curve > 0) | (excess > 0)]
    )
    return np.column_stack([mass - 1, first - mean, excess]) * free, free
