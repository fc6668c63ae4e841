"""The length of a vector of linear expressions, as linear rows or as a second-order cone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.formulations.expansion import Accuracy
from pyomo_dro.formulations.guarantee import never_relax
from pyomo_dro.formulations.link import weighted_sum
from pyomo_dro.formulations.rows.auxiliary import Auxiliary
from pyomo_dro.vectors.affine import AffineOutcome

_ROUNDING = 1e-12  # of a column's length
_SHORT_SUM = 3  # a longer one gets a variable of its own
_CONIC_MARGIN = 1e-6  # barrier methods keep a cone to about this


def standard_deviation(
    rows: Auxiliary, outcome: AffineOutcome, unit: float, accuracy: Accuracy, is_conic: bool
) -> Any:
    """A variable or number that is at least the outcome's standard deviation, in `unit`s."""
    deviations, most = outcome.projection.deviations / unit, math.inf
    if rows.in_disjunct:
        most = float(np.linalg.norm(abs(deviations) @ np.abs(outcome.box()).max(axis=0)))
    varying, constant = _fewest_entries(deviations)
    entries = []
    for numbers, columns in varying:
        entry = outcome.combination(numbers, columns)
        entries.append(entry if len(columns) <= _SHORT_SUM else rows.equal("entry", entry))
    return length(rows, entries, constant, most, accuracy, is_conic)


def length(
    rows: Auxiliary,
    entries: Sequence[Any],
    constant: float,
    most: float,
    accuracy: Accuracy,
    is_conic: bool,
) -> Any:
    """At least the Euclidean length of the entries and the constant, which is never over `most`."""
    if not entries:
        return constant
    most *= 1.01
    if is_conic and len(entries) + bool(constant) > 1:
        return _conic(rows, [*entries, *[constant] * bool(constant)], most)
    nodes = [rows.above("size", [entry, -entry], most) for entry in entries]
    nodes += [constant] * bool(constant)
    depth = max(math.ceil(math.log2(len(nodes))), 1)
    angle = math.acos((1 + accuracy.tolerance / 2) ** (-1 / depth))
    rotations = math.ceil(math.log2(math.pi / angle)) - 1
    while len(nodes) > 1:
        pairs = zip(nodes[::2], nodes[1::2], strict=False)
        joined = [_pair(rows, *pair, rotations, accuracy.optimistic, most) for pair in pairs]
        nodes = nodes[2 * len(joined) :] + joined
    return nodes[0]


def _pair(
    rows: Auxiliary, first: Any, second: Any, rotations: int, optimistic: bool, most: float
) -> Any:
    """The length of two entries that are not negative (Ben-Tal and Nemirovski, 2001).

    Each step rotates the point by half of the wedge that it lies in, and reflects it upwards. After
    v steps, its first coordinate is short of its length by a factor of at most cos(pi / 2^(v + 1)).
    """
    variables, along, across = [first, second], np.array([1.0, 0.0]), np.array([0.0, 1.0])
    for step in range(1, rotations + 1):
        cos, sin = math.cos(math.pi / 2 ** (step + 1)), math.sin(math.pi / 2 ** (step + 1))
        along, across = cos * along + sin * across, cos * across - sin * along
        if step < rotations:
            sides = [_sum(variables, across), _sum(variables, -across)]
            variables.append(rows.above("fold", sides, most))
            along, across = np.r_[along, 0], np.r_[0 * across, 1]
    return rows.above("length", [_sum(variables, along / (1.0 if optimistic else cos))], most)


def _sum(parts: list[Any], numbers: Floats) -> Any:
    """Only one of the first two parts can be a number."""
    for k in range(2):
        if isinstance(parts[k], float):
            others = weighted_sum(parts[:k] + parts[k + 1 :], np.delete(numbers, k))
            return others + parts[k] * float(numbers[k])
    return weighted_sum(parts, numbers)


def _conic(rows: Auxiliary, entries: Sequence[Any], most: float) -> Any:
    """Solvers know a cone only in plain variables."""
    plain = [
        x
        if hasattr(x, "parent_block") and x.parent_block() is rows.block
        else rows.equal("entry", x)
        for x in entries
    ]
    bound = rows.variable("length", 0.0, most)
    if rows.block.component("cone") is None:
        rows.block.cone = pyo.ConstraintList()
        if rows.in_disjunct:
            never_relax(rows.block, rows.block.cone)
    rows.block.cone.add(pyo.quicksum(x * x for x in plain) <= bound * bound)
    return rows.above("length", [(1 + _CONIC_MARGIN) * bound], most)


def _fewest_entries(deviations: Any) -> tuple[list[tuple[Floats, Indices]], float]:
    """The same length from the fewest rows that vary, as numbers and columns, and one constant."""
    if not isinstance(deviations, np.ndarray):
        last = deviations.shape[1] - 1
        varies = np.diff(deviations[:, :last].indptr) > 0
        if varies.sum() <= len(np.unique(deviations[:, :last].indices)):  # rotating would fill it
            kept = deviations[np.flatnonzero(varies)]
            found = zip(
                *(np.split(x, kept.indptr[1:-1]) for x in (kept.data, kept.indices)), strict=True
            )
            rest = deviations[np.flatnonzero(~varies)].data
            return list(found)[: varies.sum()], float(np.linalg.norm(rest))
        deviations = deviations.toarray()
    sizes = np.linalg.norm(deviations, axis=0)
    used, constant = np.flatnonzero(sizes[:-1]), deviations[:, -1]
    if not used.size:
        return [], float(sizes[-1])
    from scipy.linalg import qr

    basis, triangle, _ = qr(deviations[:, used] / sizes[used], mode="economic", pivoting=True)
    basis = basis[:, np.abs(np.diag(triangle)) > _ROUNDING]
    rotated = basis.T @ deviations
    rest = float(np.linalg.norm(constant - basis @ rotated[:, -1]))
    is_kept = np.abs(rotated) > _ROUNDING * sizes
    entries = [
        (row[keep], np.flatnonzero(keep)) for row, keep in zip(rotated, is_kept, strict=True)
    ]
    return entries, rest * bool(rest > _ROUNDING * sizes[-1])
