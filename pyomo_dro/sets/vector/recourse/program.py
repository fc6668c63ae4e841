"""A second stage as arrays, which any process can hold and solve.

Its numbers are linear in the *features* of a point: 1, then each part of the vector, and then each
nonlinear function of the parts that the user's rows hold. Its *inputs* are the decisions of the
first stage, and then 1.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices

_MOST_COMPONENTS = 200  # more are merged, since each gets cuts of its own


class Terms(NamedTuple):
    """Term k adds values[k] * features[k] * inputs[k] to the number in places[k]."""

    places: Indices
    features: Indices
    inputs: Indices
    values: Floats

    @classmethod
    def of(cls, terms: list[tuple[int, int, int, float]]) -> "Terms":
        table = np.array([term for term in terms if term[3]], dtype=float).reshape(-1, 4)
        places, features, inputs = table[:, :3].astype(int).T
        return cls(places, features, inputs, table[:, 3])

    @classmethod
    def joined(cls, several: list["Terms"]) -> "Terms":
        return cls._make(map(np.concatenate, zip(*several, strict=True)))

    def where(self, is_kept: Flags) -> "Terms":
        return Terms._make(column[is_kept] for column in self)

    def by_feature(self, shape: tuple[int, int], factors: Floats | float = 1.0) -> Any:
        """Return a sparse matrix with a row for each place, and a column for each feature."""
        from scipy.sparse import coo_array

        return coo_array((self.values * factors, (self.places, self.features)), shape).tocsr()


class Components(NamedTuple):
    """The parts of a program that share no row and no column, by their numbers."""

    size: int
    of_columns: Indices
    of_ends: Indices


@dataclass(frozen=True, eq=False)
class StageProgram:
    """Minimise costs @ y, with low <= y <= high, and side * (row @ y) >= limit for each *end*.

    A row has one end or two. Only the limits depend on the inputs.
    """

    low: Floats
    high: Floats
    is_integer: Flags
    row_names: list[str]
    rows: Indices  # of each entry of the matrix, rising
    columns: Indices
    entries: Terms
    costs: Terms
    end_rows: Indices
    sides: Floats  # 1 for a lower end, and -1 for an upper one
    limits: Terms
    features: Floats  # of the points that it was read for, a row each
    spreads: Floats  # how far each feature usually varies

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @cached_property
    def _matrices(self) -> tuple[Any, Any]:
        width = self.features.shape[1]
        shapes = (len(self.rows), width), (len(self.low), width)
        return self.entries.by_feature(shapes[0]), self.costs.by_feature(shapes[1])

    def entries_at(self, features: Floats) -> Floats:
        return np.asarray((self._matrices[0] @ features.T).T)

    def costs_at(self, features: Floats) -> Floats:
        return np.asarray((self._matrices[1] @ features.T).T)

    def limits_for(self, inputs: Floats) -> Any:
        """Return the sparse matrix that turns features into the limit of each end."""
        shape = len(self.sides), self.features.shape[1]
        return self.limits.by_feature(shape, inputs[self.limits.inputs])

    @cached_property
    def typical(self) -> Floats:
        """The greatest size of each feature."""
        return np.asarray(np.abs(self.features).max(axis=0))

    @property
    def has_fixed_recourse(self) -> bool:
        """Whether only limits are random, so that the duals of one point are valid for all."""
        return not (self.entries.features.any() or self.costs.features.any())

    @cached_property
    def parts(self) -> Indices:
        """The parts of the vector in its limits, if all features but the first are parts."""
        return np.setdiff1d(self.limits.features, [0]) - 1

    @cached_property
    def components(self) -> Components:
        from scipy.sparse import coo_matrix  # an array's long indices fail in older SciPy
        from scipy.sparse.csgraph import connected_components

        width, size = len(self.low), len(self.low) + len(self.row_names)
        links = coo_matrix(
            (np.ones(len(self.rows)), (self.columns, width + self.rows)), (size, size)
        )
        count, labels = connected_components(links, directed=False)
        labels = labels % _MOST_COMPONENTS
        return Components(
            min(count, _MOST_COMPONENTS), labels[:width], labels[width + self.end_rows]
        )

    @cached_property
    def recession(self) -> "StageProgram":
        """The program whose least cost, at a direction, is the slope far out along it."""
        low, high = (np.where(np.isfinite(x), 0.0, x) for x in (self.low, self.high))
        limits = self.limits.where(self.limits.features > 0)
        features = np.where(self.spreads > 0, self.spreads, self.typical)[None]
        return replace(self, low=low, high=high, limits=limits, features=features)

    def elastic(self, row_units: Floats) -> "StageProgram":
        """Return the program whose least cost is by how many units the rows must be broken."""
        width, added = len(self.low), np.arange(len(self.sides))
        rows, zero = np.r_[self.rows, self.end_rows], 0 * added
        order = np.argsort(rows, kind="stable")
        own = Terms(len(self.rows) + added, zero, zero, self.sides)
        entries = Terms.joined([self.entries, own])
        return replace(
            self,
            low=np.r_[self.low, zero],
            high=np.r_[self.high, zero + np.inf],
            is_integer=np.r_[self.is_integer, zero > 0],
            rows=rows[order],
            columns=np.r_[self.columns, width + added][order],
            entries=entries._replace(places=np.argsort(order)[entries.places]),
            costs=Terms(width + added, zero, zero, 1 / row_units[self.end_rows]),
        )


def features_of(points: Floats) -> Floats:
    """Return the features of some points, for a program that is linear in the parts."""
    return np.column_stack([np.ones(len(points)), points])


def summed(table: Floats, places: Indices, count: int) -> Floats:
    """Add up the columns of a table that have the same place."""
    from scipy.sparse import csr_array

    summing = csr_array(
        (np.ones(len(places)), (places, np.arange(len(places)))), (count, len(places))
    )
    return np.asarray((summing @ table.T).T)
