"""Read the numbers that declare a vector, or that meet one, in the order of its labels."""

import math
from typing import Any

import numpy as np

from pyomo_dro.common import checks
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import is_pyomo, refusal, show
from pyomo_dro.common.labels import (
    Labels,
    entries_of,
    labels_of,
    places_of,
    require_distinct,
    weights_of,
)
from pyomo_dro.errors import InputError
from pyomo_dro.vectors.joint import JointDraws, JointMoments, usual_size

SHAPES = ("unimodal", "normal")
_DUAL_NORMS: dict[Any, float] = {1: math.inf, 2: 2, math.inf: 1}
_ROUNDED = 1e-4  # a correlation's eigenvalue that is less negative comes from rounded entries
_FARTHEST = 1e9  # of a draw, in usual distances from the median


def read_moments(mean: Any, covariance: Any, shape: Any) -> JointMoments:
    means = checks.array("mean", _plain(mean))
    labels = labels_of(mean) or range(len(means))
    require_distinct("mean", labels)
    shape = None if shape is None else checks.choice("shape", shape, SHAPES)
    return JointMoments(labels, means, _factor(_in_order(covariance, labels), labels), shape)


def read_draws(data: Any, radius: Any, norm: Any, weights: Any) -> JointDraws:
    draws = checks.floats("data", data)
    if draws.ndim != 2 or not draws.size:
        mend = "pass a row per draw and a column per part, or use AmbiguitySet.wasserstein"
        raise InputError(f"data has shape {draws.shape}; {mend}.")
    labels = data.columns.tolist() if hasattr(data, "columns") else range(draws.shape[1])
    require_distinct("data", labels)
    _require_all("data", draws, np.isfinite(draws), labels, "is not finite; drop that row")
    distance = np.abs(draws - np.median(draws, axis=0))
    is_near = distance <= _FARTHEST * usual_size(distance)
    _require_all("data", draws, is_near, labels, "is too far out for a solver; drop that row")
    norm = math.inf if norm == "inf" else norm
    if isinstance(norm, bool) or not np.isscalar(norm) or norm not in _DUAL_NORMS:
        raise refusal("norm", norm, "must be 1, 2 or math.inf")
    size = len(draws)
    mass = np.full(size, 1 / size) if weights is None else weights_of(weights, data, size)
    draws, mass = draws[mass > 0], mass[mass > 0]
    radius = checks.non_negative("radius", radius)
    return JointDraws(labels, np.median(draws, axis=0), draws, mass, radius, _DUAL_NORMS[norm])


def entries_for(wanted: Labels, other: Any) -> list[Any]:
    """An entry for each part."""
    labels = labels_of(other)
    is_flat = getattr(other, "ndim", 1) == 1 or is_pyomo(other)
    if not (is_flat and np.iterable(other)) or (is_pyomo(other) and labels is None):
        mend = "give a number or an expression for each part, and a matrix row by row"
        raise InputError(f"{show(other)} does not fit a RandomVector; {mend}.")
    entries = list(entries_of(other))
    if labels is not None:
        name = show(other) if is_pyomo(other) else "the other operand"
        return [entries[k] for k in places_of(name, labels, wanted, "the RandomVector")]
    if len(entries) != len(wanted):
        raise InputError(
            f"{show(other)} has {len(entries):,} entries, and the RandomVector {len(wanted):,} "
            "parts; give one for each."
        )
    return entries


def _plain(values: Any) -> Any:
    """An indexed Param stays whole, since `floats` refuses it by name if it can change."""
    return values if checks.is_pyomo(values) else entries_of(values)


def _in_order(covariance: Any, labels: Labels) -> Floats:
    """A matrix, or the variances alone, in the order of the mean's labels."""
    given, size = labels_of(covariance), len(labels)
    values = checks.floats("covariance", _plain(covariance))
    is_by_pairs = values.ndim == 1 and len(values) == size * size and given and given != labels
    if is_by_pairs and all(isinstance(key, tuple) for key in given or ()):
        pairs = [(row, column) for row in labels for column in labels]
        order = places_of("covariance", given or (), pairs, "the pairs of mean")
        return values[order].reshape(size, size)
    if given is not None:
        values = values[places_of("covariance", given, labels, "mean")]
    if hasattr(covariance, "columns"):
        values = values[:, places_of("covariance", covariance.columns.tolist(), labels, "mean")]
    if values.shape not in ((size,), (size, size)):
        mend = f"pass a {size} by {size} matrix, or {size} variances if the parts are uncorrelated"
        raise InputError(f"covariance has shape {values.shape}, and mean {size} parts; {mend}.")
    return values


def _factor(covariance: Floats, labels: Labels) -> Floats:
    """Found from the correlations, so that the parts' units do not matter."""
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
    mend = "differs from its mirror image; a covariance is symmetric"
    _require_all("covariance", covariance, abs(correlation - correlation.T) < 1e-6, labels, mend)
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_ROUNDED * len(values) ** 0.5:
        raise InputError(
            f"covariance is indefinite: its correlations have the eigenvalue {values[0]:.3g}, so "
            "some outcome would have a negative variance; estimate all entries from the same draws."
        )
    kept = values > 4 * len(values) * np.finfo(float).eps  # the others are 0, or less by rounding
    return deviations[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def _require_all(name: str, values: Floats, good: Any, labels: Labels, mend: str) -> None:
    if not good.all():
        *row, column = place = np.argwhere(~good)[0].tolist()
        row = [labels[k] if name == "covariance" else k for k in row]
        where = ", ".join(map(repr, [*row, labels[column]]))
        raise refusal(f"{name}[{where}]", values[tuple(place)], mend)
