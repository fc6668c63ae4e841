"""Where a vector can lie, as numbers in the order of its parts; and the worst point there."""

import math
import threading
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.errors import SolverError

_ROUNDOFF = 1e-13  # of a part's size
_THIN = 1e-9  # a row that no point leaves by more, in the parts' sizes, is an equality
_ONE_SEARCH = threading.Lock()  # two threads may share a support, and with it an LP
_ON_A_ROW = 1e-15  # of its terms; a point is so far from a row only by rounding


class LinkedRows(NamedTuple):
    """The rows of a support that bear on some parts, also through other parts."""

    limits: list[float]
    entries: dict[int, list[tuple[int, float]]]  # for each part in them, its rows and coefficients
    has_open_side: bool  # whether one of the parts that were asked for lacks a bound


@dataclass(frozen=True, eq=False)
class SupportSet:
    """lower <= xi <= upper and matrix @ xi <= limits. With z = (xi - middle) / half, the 1-norm of
    z is at most `budget` and its 2-norm at most `radius`, each unless it is None."""

    lower: Floats
    upper: Floats
    budget: float | None
    radius: float | None
    matrix: Floats
    limits: Floats

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> "SupportSet":
        return cls(lower, upper, None, None, np.zeros((0, len(lower))), np.zeros(0))

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @property
    def is_box(self) -> bool:
        return self.budget is None and self.radius is None and not self.limits.size

    @cached_property
    def middle(self) -> Floats:
        """The middle of the bounds; with an open side, the other bound or 0."""
        low, high = (np.where(np.isfinite(x), x, np.nan) for x in (self.lower, self.upper))
        return np.nan_to_num(np.fmax(low, np.fmin(high, low / 2 + high / 2)))

    @cached_property
    def sizes(self) -> Floats:
        """The half-widths. For a part with an open side, how far the rows lie."""
        half = (self.upper - self.lower) / 2
        rooms = np.abs(self.limits - self.matrix @ self.middle)[:, None]
        reaches = np.divide(rooms, abs(self.matrix), out=0 * self.matrix, where=self.matrix != 0)
        nearest = np.where(reaches > 0, reaches, np.inf).min(axis=0, initial=np.inf)
        guess = np.where(np.isfinite(nearest), nearest, np.where(self.middle, abs(self.middle), 1))
        return np.where(np.isfinite(half), half, guess)

    @cached_property
    def standard(self) -> "SupportSet":
        """The same set for z = (xi - middle) / sizes, with rows of length 1."""
        return self._measured_from(self.middle)

    def seen_from(self, point: Floats) -> tuple[Floats, "SupportSet"]:
        """Return an origin, and the `standard` set with that in place of the middle.

        The origin is the point, but the middle for a part with an open side, a budget or a radius.
        """
        is_free = (self.sizes > 0) & (self.budget is None and self.radius is None)
        origin = np.where(is_free & np.isfinite(self.upper - self.lower), point, self.middle)
        own = self._measured_from(origin)
        rounding = _ON_A_ROW * (np.abs(self.matrix) @ np.abs(origin))
        is_off = np.abs(self.limits - self.matrix @ origin) > rounding
        return origin, replace(own, limits=own.limits * is_off)

    def _measured_from(self, origin: Floats) -> "SupportSet":
        sizes = np.where(self.sizes > 0, self.sizes, 1)
        matrix, limits = self.matrix * self.sizes, self.limits - self.matrix @ origin
        norms = np.linalg.norm(matrix, axis=1)
        norms = np.where(norms > 0, norms, np.maximum(np.abs(self.limits), 1e-300))
        lower, upper = ((x - origin) / sizes for x in (self.lower, self.upper))
        return replace(
            self, lower=lower, upper=upper, matrix=matrix / norms[:, None], limits=limits / norms
        )

    def rows_on(self, parts: tuple[int, ...]) -> LinkedRows:
        """Return the rows that bear on these parts. The members of a rule ask for the same ones."""
        if (last := vars(self).get("_last_rows")) is not None and last[0] == parts:
            return cast(LinkedRows, last[1])
        pattern = self.matrix != 0
        is_joined = self.budget is not None or self.radius is not None
        linked = pattern[:, list(parts)].any(axis=1) | is_joined
        while linked.any() and not linked.all():
            if np.array_equal(more := pattern[:, pattern[linked].any(axis=0)].any(axis=1), linked):
                break
            linked = more
        entries: dict[int, list[tuple[int, float]]] = {}
        columns = self.matrix[linked].T
        places = (x.tolist() for x in np.nonzero(columns))
        for part, row, number in zip(*places, columns[columns != 0].tolist(), strict=True):
            entries.setdefault(part, []).append((row, number))
        has_open_side = bool(np.isinf(self.upper - self.lower)[list(parts)].any())
        rows = LinkedRows(self.limits[linked].tolist(), entries, has_open_side)
        vars(self)["_last_rows"] = parts, rows
        return rows

    def misses(self, points: Floats) -> dict[str, Floats]:
        """Return by how much each point breaks each limit of each kind, as a share of the sizes."""
        moves, own = points - self.middle, self.standard
        sizes = np.where(self.sizes > 0, self.sizes, np.abs(self.middle) + 1e-300)
        z, rounding = moves / sizes, 4 * np.spacing(np.abs(points)) / sizes
        found = {"lower": own.lower - z - rounding, "upper": z - own.upper - rounding}
        found["rows"] = z @ own.matrix.T - own.limits
        for name, limit, order in (("budget", self.budget, 1), ("radius", self.radius, 2)):
            if limit is not None:
                found[name] = np.linalg.norm(z, order, axis=1, keepdims=True) - limit
        return found

    def farthest(self, weights: Floats) -> tuple[float, Floats | None]:
        """Return the greatest weights @ xi, with a point that has it.

        With none it is infinite, or minus infinity if the set is empty.
        """
        scaled, own = weights * self.sizes, self.standard
        largest = float(np.abs(scaled).max(initial=0)) or 1.0
        z = own._plain_farthest(scaled / largest)
        if z is None or not (np.isfinite(z).all() and (own.matrix @ z <= own.limits).all()):
            z = math.inf if self.is_box else own._solved(scaled / largest)
        if isinstance(z, float):
            return z, None
        point = (self.middle + self.sizes * z).clip(self.lower, self.upper)
        return float(weights @ point), point

    def _plain_farthest(self, weights: Floats) -> Any:
        """Return the farthest point of a standard set without its rows, where that has a
        formula."""
        corner = np.where(weights > 0, self.upper, np.where(weights < 0, self.lower, 0.0))
        if self.radius is not None:
            on_ball = self.radius * weights / (np.linalg.norm(weights) or 1)
            return on_ball if self.budget is None and abs(on_ball).max() <= 1 else None
        if self.budget is not None:
            order = np.argsort(-np.abs(weights))
            corner[order] *= np.clip(self.budget - np.arange(len(order)), 0, 1)
        return corner

    def inequalities(self) -> tuple[Any, Floats]:
        """Return a standard set's rows and budget, in z and, for a budget, in as many |z| more."""
        from scipy import sparse

        if self.budget is None:
            return sparse.csr_array(self.matrix), self.limits
        one, ones = sparse.identity(len(self.lower)), np.ones((1, len(self.lower)))
        blocks = [[sparse.csr_array(self.matrix), None], [one, -one], [-one, -one], [None, ones]]
        return sparse.csr_array(sparse.bmat(blocks)), np.r_[
            self.limits, 0 * ones[0], 0 * ones[0], self.budget
        ]

    def _solved(self, weights: Floats) -> Any:
        """Return a best z of a standard set; or the infinite value."""
        if self.radius is not None:
            return self._by_clarabel(weights)
        with _ONE_SEARCH:
            return self._by_highs(weights)

    def _by_highs(self, weights: Floats) -> Any:
        import highspy

        highs, size = self._highs, len(weights)
        highs.changeColsCost(size, np.arange(size), -weights)
        highs.resetGlobalScheduler(True)  # it keeps its first number of threads
        highs.run()
        highs.resetGlobalScheduler(True)
        if (ended := highs.getModelStatus()) == highspy.HighsModelStatus.kOptimal:
            return np.array(highs.getSolution().col_value[:size])
        highs.clearSolver()
        return -math.inf if ended == highspy.HighsModelStatus.kInfeasible else math.inf

    @cached_property
    def _highs(self) -> Any:
        """The LP of the set.

        It is kept, since each search then starts from the last one's vertex.
        """
        import highspy

        highs, (matrix, limits) = highspy.Highs(), self.inequalities()
        options = {"output_flag": False, "presolve": "off", "dual_feasibility_tolerance": 1e-10}
        for name, value in options.items():
            highs.setOptionValue(name, value)
        more = np.ones(matrix.shape[1] - len(self.lower))
        highs.addVars(matrix.shape[1], np.r_[self.lower, 0 * more], np.r_[self.upper, more])
        no_limit, entries = np.full(len(limits), -np.inf), (matrix.indices, matrix.data)
        highs.addRows(len(limits), no_limit, limits, matrix.nnz, matrix.indptr[:-1], *entries)
        return highs

    def conic_form(self) -> tuple[Any, Floats, list[Any]]:
        """Return, for a standard set with a radius, G, h and Clarabel's cones, in which h - G z
        lies.
        """
        import clarabel
        from scipy import sparse

        (matrix, limits), size = self.inequalities(), len(self.lower)
        z = sparse.eye(size, matrix.shape[1])
        rows = sparse.vstack([matrix, z, -z, sparse.csr_array((1, matrix.shape[1])), z])
        sides = np.r_[limits, self.upper, -self.lower, self.radius, np.zeros(size)]
        linear = clarabel.NonnegativeConeT(len(limits) + 2 * size)
        return rows, sides, [linear, clarabel.SecondOrderConeT(size + 1)]

    def _by_clarabel(self, weights: Floats) -> Any:
        rows, sides, cones = self.conic_form()
        found = least_in_cones(
            np.r_[-weights, np.zeros(rows.shape[1] - len(weights))], rows, sides, cones
        )
        return -math.inf if found is None else found[: len(weights)]

    @cached_property
    def inner(self) -> Floats | None:
        """A point of the set: its middle, if that is one. None if it is empty."""
        if (point := self.farthest(0 * self.middle)[1]) is None:
            return None
        if self.limits.size and not np.array_equal(point, self.middle):
            point = self._off_the_bounds(point)
        # Rows are written around it, and would take an LP's roundoff as coefficients.
        for near in (self.middle, self.lower, self.upper, 0 * point):
            point = np.where(np.abs(point - near) <= _ROUNDOFF * self.sizes, near, point)
        return point.clip(self.lower, self.upper)

    def _off_the_bounds(self, vertex: Floats) -> Floats:
        """Return a point between the middle and a vertex far from the rows, or else this vertex.

        Around a point on a bound, half of the duals cost nothing. Presolve then drops them before
        it has used their equalities, and the simplex method takes several times as long.
        """
        inwards = -self.standard.matrix.sum(axis=0) / np.where(self.sizes > 0, self.sizes, np.inf)
        if (start := self.farthest(inwards)[1]) is None:
            return vertex
        rises = self.matrix @ (self.middle - start)
        shares = (self.limits - self.matrix @ start)[rises > 0] / rises[rises > 0]
        return start + float(np.clip(shares.min(initial=1), 0, 1)) / 2 * (self.middle - start)

    @cached_property
    def extent(self) -> Floats:
        """Two rows of bounds on each part: those given, and for an open side what the rows
        leave."""
        found = np.array([self.lower, self.upper])
        for row, part in np.argwhere(np.isinf(found)) if self.limits.size else ():
            side = 2 * row - 1
            found[row, part] = side * self.farthest(side * (np.arange(len(self.lower)) == part))[0]
        return found

    @cached_property
    def equalities(self) -> Floats:
        """The rows along which z does not vary, for the parts whose size is not 0."""
        own, size = self.standard, len(self.lower)
        if 0 in (self.budget, self.radius):
            return np.eye(size)
        if not self.limits.size or (
            (own.limits > _THIN).all() and np.isfinite(own.lower - own.upper).all()
        ):
            return np.zeros((0, size))
        rows = np.vstack([own.matrix, np.eye(size)[self.sizes > 0]])
        return rows[[own.farthest(row)[0] + own.farthest(-row)[0] <= _THIN for row in rows]]


def least_in_cones(cost: Floats, rows: Any, sides: Floats, cones: list[Any]) -> Floats | None:
    """Return an x of least cost for which sides - rows @ x lies in the cones.

    None if there is none.
    """
    import clarabel
    from scipy.sparse import csc_matrix

    settings, no_squares = clarabel.DefaultSettings(), csc_matrix((len(cost),) * 2)
    settings.verbose = False
    found = clarabel.DefaultSolver(
        no_squares, cost, csc_matrix(rows), sides, cones, settings
    ).solve()
    if "PrimalInfeasible" in str(found.status):
        return None
    if "Solved" not in str(found.status):
        raise SolverError(f"the search for a worst point ended with '{found.status}'.")
    return np.array(found.x)
