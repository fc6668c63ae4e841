"""The greatest value of a convex function over a support, with no use of a block's rows."""

from typing import Any

import numpy as np

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import SolverError
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.support_set import SupportSet, least_in_cones

_MOST_LISTED = 256  # pieces; past this, a search over them is quicker
_AT_A_LIMIT = 1  # the status of SciPy's milp


def worst_point(function: Convex, support: SupportSet) -> tuple[float, Floats | None]:
    """Return a function's greatest value on a support, and a point that has it.

    Its affine parts are arrays: a weight for every part of the vector, and a constant.
    """
    if function.is_one_maximum or function.piece_count <= _MOST_LISTED:
        found = [(piece[-1], *support.farthest(piece[:-1])) for piece in function.pieces()]
        return max(((float(shift + x), point) for shift, x, point in found), key=lambda x: x[0])
    in_z = function.mapped(lambda x: np.r_[x[:-1] * support.sizes, x[:-1] @ support.middle + x[-1]])
    unit = max(float(np.abs(x[:-1]).max()) for x in in_z.affines) or 1.0
    scaled, own = in_z.mapped(lambda x: x / unit), support.standard
    if own.radius is not None:  # no MIP solver here takes a cone
        return unit * _by_affine_rules(scaled, own), None
    value, z = _Search(scaled, own).run()
    return value * unit, support.middle + support.sizes * z


def _by_affine_rules(function: Convex, own: SupportSet) -> float:
    """Return an upper bound, with the best affine function over each maximum. It has no point.

    The variables are those functions, and for each piece the duals of its worst case.
    """
    import clarabel
    from scipy import sparse

    (rows, sides, cones), size, count = own.conic_form(), len(own.lower), len(function.maxima)
    owners = [k for k, pieces in enumerate(function.maxima) for _ in pieces]
    uses = np.zeros((len(owners) + 1, count))  # of each rule, by each piece less its own rule
    uses[range(len(owners)), owners] = -1
    for row, piece in zip(uses, function.all_pieces(), strict=True):
        for weight, place in piece.maxima:
            row[place] += weight
    affines, each = np.array(function.affines), sparse.identity(len(uses))
    padded, last = sparse.eye(rows.shape[1], size + 1).tolil(), np.eye(size + 1)[-1:]
    padded[:, size] = 0
    slopes = sparse.hstack([-sparse.kron(uses, padded), sparse.kron(each, rows.T)])
    values = sparse.hstack([sparse.kron(uses, last), sparse.kron(each, sides[None])]).tocsr()
    duals = -sparse.eye(len(uses) * len(sides), values.shape[1], count * (size + 1))
    limits = np.r_[(padded @ affines.T).T.ravel(), -affines[:-1, -1], np.zeros(duals.shape[0])]
    kinds = [clarabel.ZeroConeT(slopes.shape[0]), clarabel.NonnegativeConeT(len(owners))]
    cost, matrix = values[[-1]].toarray()[0], sparse.vstack([slopes, values[:-1], duals])
    found = least_in_cones(cost, matrix, limits, kinds + cones * len(uses))
    return np.inf if found is None else float(cost @ found + affines[-1, -1])


class _Search:
    """A MIP in which binaries pick a piece of each maximum. A row is an array whose last entry is
    its constant, and which is at most 0."""

    def __init__(self, function: Convex, own: SupportSet) -> None:
        matrix, limits = own.inequalities()
        self._size, first = len(own.lower), matrix.shape[1]
        self._width = first + sum(len(pieces) + 1 for pieces in function.maxima)
        self._bounds = np.array([np.zeros(self._width), np.ones(self._width)])
        self._bounds[:, : self._size], self._next = own.extent, first
        self._is_integer = np.zeros(self._width)
        self._rows: list[Floats] = []
        for row, limit in zip(matrix.toarray(), limits, strict=True):
            self.add(np.r_[row, -limit])
        self._goal = function.evaluate(self._widened, self._greatest)

    def add(self, row: Floats) -> None:
        self._rows.append(self._widened(row))

    def _widened(self, row: Floats) -> Floats:
        return np.r_[row[:-1], np.zeros(self._width + 1 - len(row)), row[-1]]

    def _column(self) -> Floats:
        self._next += 1
        return 1.0 * (np.arange(self._width + 1) == self._next - 1)

    def _greatest(self, pieces: list[Floats]) -> Floats:
        ends = np.array([x[:-1] * self._bounds for x in pieces])
        low, high = (
            f(ends, axis=1).sum(axis=1) + [x[-1] for x in pieces] for f in (np.min, np.max)
        )
        self._bounds[:, self._next] = low.max(), high.max()
        value, one = self._column(), self._widened(np.ones(1))
        self._is_integer[self._next : self._next + len(pieces)] = 1
        picks = [self._column() for _ in pieces]
        for piece, pick, least in zip(pieces, picks, low, strict=True):
            self.add(value - piece - (high.max() - least) * (one - pick))
        self.add(one - sum(picks))
        return value

    def run(self) -> tuple[float, Floats]:
        from scipy.optimize import milp

        rows: Any = np.array(self._rows)
        found = milp(
            -self._goal[:-1],
            constraints=(rows[:, :-1], -np.inf, -rows[:, -1]),
            integrality=self._is_integer,
            bounds=tuple(self._bounds),
            options={
                "mip_rel_gap": 1e-9,
                "time_limit": max(deadline.seconds_left(), 0) + deadline.GRACE,
            },
        )
        if found.status == _AT_A_LIMIT:
            raise deadline.OutOfTime
        if found.x is None:
            raise SolverError(f"the search for a worst point failed: {found.message}")
        return float(self._goal[-1] - found.fun), found.x[: self._size]
