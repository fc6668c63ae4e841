"""Intervals of 95 % for what independent rows show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

from pyomo_dro.common.arrays import Floats

TAIL = 0.025  # the chance that the truth lies past one given end
_RESAMPLES = 999
_MOST_RUNS = 500
_BATCH = 128


def exact_interval(count: Any, size: int) -> tuple[Any, Any]:
    """Return the interval of a share, by Clopper and Pearson."""
    low = betaincinv(np.maximum(count, 1), size - count + 1, TAIL)
    high = betaincinv(count + 1, np.maximum(size - count, 1), 1 - TAIL)
    return np.where(count > 0, low, 0.0), np.where(count < size, high, 1.0)


def runs_of(scores: Floats) -> Floats:
    """Return what runs of neighbouring rows add to the error of the mean.

    The bootstrap draws these in place of single rows, so that its cost does not grow with the rows.
    """
    count = min(len(scores), _MOST_RUNS)
    starts = np.arange(count) * len(scores) // count
    moves = scores - scores[0]  # equal scores then leave no rounding
    return np.add.reduceat(moves - moves.mean(), starts) / len(scores)


def bootstrap(runs: Sequence[Floats]) -> Floats:
    """Return, for each mean, how far the ends of its interval lie from it.

    The resamples are studentised, since plain percentiles are too narrow for a skewed loss.
    """
    if not runs:
        return np.zeros((0, 2))
    size, found = len(runs[0]), []
    drawn = np.random.default_rng(0).integers(size, size=(_RESAMPLES, size))
    counts = np.array([np.bincount(one, minlength=size) for one in drawn], dtype=float).T
    rank = round(TAIL * (_RESAMPLES + 1))
    for start in range(0, len(runs), _BATCH):
        batch = np.array(runs[start : start + _BATCH])
        errors = np.linalg.norm(batch, axis=1, keepdims=True)
        batch /= np.where(errors > 0, errors, 1)
        sums = batch @ counts
        squares = batch**2 @ counts - sums**2 / size
        # A resample of equal values, as where a shortage is rare, leaves that end open.
        flat = np.where(sums == 0, 0, np.copysign(np.inf, sums))
        ratios = np.where(squares > 1e-12, sums / np.sqrt(squares.clip(1e-12)), flat)
        found.append(-errors * np.sort(ratios, axis=1)[:, [-rank, rank - 1]])
    return np.concatenate(found)
