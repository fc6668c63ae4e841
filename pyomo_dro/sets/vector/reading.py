"""Read the numbers that declare a vector, or that meet one, in the order of its labels."""

import math
from typing import Any

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Flags, Floats
from pyomo_dro.common.checks import is_pyomo, refusal, show
from pyomo_dro.common.labels import (
    Labels,
    is_table,
    labelled,
    numbers_of,
    places_of,
    require_distinct,
    square_of,
    table_of,
    weights_of,
)
from pyomo_dro.errors import InputError
from pyomo_dro.sets.vector.kinds.moments import JointMoments
from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws, usual_size

SHAPES = ("unimodal", "normal")
_DUAL_NORMS: dict[Any, float] = {1: math.inf, 2: 2, math.inf: 1}
_ROUNDED = 1e-4  # a correlation's eigenvalue that is less negative comes from rounded entries
_FARTHEST = 1e9  # of a draw, in usual distances from the median
_ROUNDOFF = 1e-12  # a distance from the median that is less, also beside the farthest, is rounding


def read_moments(mean: Any, covariance: Any, shape: Any) -> JointMoments:
    given, means = numbers_of("mean", mean)
    means = checks.array("mean", means)
    labels = given or range(len(means))
    require_distinct("mean", labels)
    shape = None if shape is None else checks.choice("shape", shape, SHAPES)
    return JointMoments(labels, means, _factor(_in_order(covariance, labels), labels), shape)


def read_draws(data: Any, radius: Any, norm: Any, weights: Any) -> JointDraws:
    draws, rows, columns = table_of("data", data)
    labels = columns or range(draws.shape[1])
    _require_all("data", draws, np.isfinite(draws), labels, "is not finite; drop that row")
    norm = math.inf if norm == "inf" else norm
    if isinstance(norm, bool) or not np.isscalar(norm) or norm not in _DUAL_NORMS:
        raise refusal("norm", norm, "must be 1, 2 or math.inf")
    size = len(draws)
    mass = np.full(size, 1 / size) if weights is None else weights_of(weights, draws, rows)
    kept = [(rows or range(size))[k] for k in np.flatnonzero(mass > 0).tolist()]
    draws, mass = _within_reach(draws, mass > 0, labels), mass[mass > 0]
    radius = checks.non_negative("radius", radius)
    centre, named = np.median(draws, axis=0), kept if rows or len(kept) < size else None
    return JointDraws(labels, centre, draws, mass, radius, _DUAL_NORMS[norm], draw_labels=named)


def entries_for(wanted: Labels, other: Any) -> list[Any]:
    """Return an entry for each part."""
    labels, entries = labelled(other)
    if isinstance(other, set) or not checks.is_sequence(entries) or is_table(other):
        hint = "give a number or an expression for each part, and a matrix row by row"
        raise InputError(f"{show(other)} does not fit a RandomVector; {hint}.")
    entries = list(entries)
    if labels is not None:
        name = show(other) if is_pyomo(other) else "the other operand"
        return [entries[k] for k in places_of(name, labels, wanted, "the RandomVector")]
    if len(entries) != len(wanted):
        raise InputError(
            f"{show(other)} has {len(entries):,} entries, and the RandomVector {len(wanted):,} "
            "parts; give one for each."
        )
    return entries


def _within_reach(draws: Floats, counts: Flags, labels: Labels) -> Floats:
    """Return the draws that count.

    Where roundoff would make the others look far out, it is swept away.
    """
    centre = np.median(draws[counts], axis=0)
    distance = np.abs(draws - centre) * counts[:, None]
    farthest = distance.max(axis=0)
    is_roundoff = distance <= np.minimum(
        _ROUNDOFF * farthest, np.maximum(_ROUNDOFF, 16 * np.spacing(abs(centre)))
    )
    is_roundoff &= farthest > _FARTHEST * usual_size(distance)
    is_near = distance <= _FARTHEST * usual_size(distance * ~is_roundoff)
    hint = "is too far out for a solver; drop that row, or round the column if the rest is noise"
    _require_all("data", draws, is_near, labels, hint)
    return np.where(is_roundoff, centre, draws)[counts]


def _in_order(covariance: Any, labels: Labels) -> Floats:
    """Return a matrix, or the variances alone, in the order of the mean's labels."""
    values, size = square_of("covariance", covariance, labels, "mean"), len(labels)
    if values.shape not in ((size,), (size, size)):
        hint = f"pass a {size} by {size} matrix, or {size} variances if the parts are uncorrelated"
        raise InputError(f"covariance has shape {values.shape}, and mean {size} parts; {hint}.")
    return values


def _factor(covariance: Floats, labels: Labels) -> Floats:
    """Return a factor of the covariance.

    Found from the correlations, so that the parts' units do not matter.
    """
    _require_all(
        "covariance", covariance, np.isfinite(covariance), labels, "is not finite; mend it"
    )
    variances = covariance if covariance.ndim == 1 else np.diag(covariance)
    _require_all("the variance of xi", variances, variances >= 0, labels, "must be 0 or greater")
    deviations = np.sqrt(variances)
    if np.count_nonzero(covariance) == np.count_nonzero(variances):
        return deviations
    unit = np.where(deviations > 0, deviations, 1e-8 * deviations.max() or 1e-100)
    correlation = covariance / unit / unit[:, None]
    hint = "differs from its mirror image; a covariance is symmetric"
    _require_all("covariance", covariance, abs(correlation - correlation.T) < 1e-6, labels, hint)
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_ROUNDED * len(values) ** 0.5:
        raise InputError(
            f"covariance is indefinite: its correlations have the eigenvalue {values[0]:.3g}, so "
            "some outcome would have a negative variance; estimate all entries from the same draws."
        )
    kept = values > 4 * len(values) * np.finfo(float).eps  # the others are 0, or less by rounding
    return deviations[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def _require_all(name: str, values: Floats, good: Any, labels: Labels, hint: str) -> None:
    if not good.all():
        *row, column = place = np.argwhere(~good)[0].tolist()
        row = [labels[k] if name == "covariance" else k for k in row]
        where = ", ".join(map(repr, [*row, labels[column]]))
        raise refusal(f"{name}[{where}]", values[tuple(place)], hint)
