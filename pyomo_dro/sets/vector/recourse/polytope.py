"""A polytope of values of the vector, as shares of some moves from one point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.errors import SolverError
from pyomo_dro.sets.vector.support_set import SupportSet

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Polytope:
    """Move k adds shares[k] * lengths[k] to a part, with 0 <= shares <= 1 and rows @ shares <=
    limits. A part has at most a move up and a move down."""

    base: Floats
    parts: Indices
    lengths: Floats
    rows: Floats
    limits: Floats

    @classmethod
    def around(cls, point: Floats, box: SupportSet, parts: Indices) -> "Polytope":
        """Return the moves of these parts from a point to each finite bound of a box."""
        lengths = (np.array([box.lower, box.upper]) - point)[:, parts].ravel()
        is_move = np.isfinite(lengths) & (lengths != 0)
        no_rows = np.zeros((0, is_move.sum())), np.zeros(0)
        return cls(point, np.tile(parts, 2)[is_move], lengths[is_move], *no_rows)

    @classmethod
    def of(cls, support: SupportSet, parts: Indices) -> "Polytope":
        """Return a bounded support with no radius, for a function of these parts."""
        box, has_budget = SupportSet.box(*support.extent), support.budget is not None
        parts = np.union1d(parts, np.flatnonzero(support.matrix.any(axis=0)))
        moves = cls.around(support.middle if has_budget else box.lower, box, parts)
        rows = support.matrix[:, moves.parts] * moves.lengths
        limits = support.limits - support.matrix @ moves.base
        if has_budget:
            rows, limits = np.vstack([rows, 1.0 + 0 * moves.lengths]), np.r_[limits, support.budget]
        sizes = np.abs(rows).max(axis=1, initial=0)
        can_bind = (sizes > 0) & (rows.clip(0).sum(axis=1) > limits + _ROUNDING * sizes)
        rows, limits = rows[can_bind] / sizes[can_bind, None], limits[can_bind] / sizes[can_bind]
        is_turned = (rows < 0).any(axis=0) & (rows <= 0).all(axis=0) & (not has_budget)
        signs, base = np.where(is_turned, -1, 1), moves.at(1.0 * is_turned)
        return cls(
            base, moves.parts, signs * moves.lengths, signs * rows, limits - rows @ is_turned
        )

    def at(self, shares: Floats) -> Floats:
        return self.base + np.bincount(self.parts, shares * self.lengths, len(self.base))

    def without(self, moves: Indices) -> "Polytope":
        parts, lengths = np.delete(self.parts, moves), np.delete(self.lengths, moves)
        return replace(self, parts=parts, lengths=lengths, rows=np.delete(self.rows, moves, axis=1))

    @property
    def has_only_budgets(self) -> bool:
        """Whether each row counts some moves alike, and no move is in two rows.

        At a vertex, all moves but one of each row are then whole or not made.
        """
        is_in = self.rows != 0
        return bool((abs(self.rows - is_in) <= _ROUNDING).all() and (is_in.sum(axis=0) <= 1).all())

    @cached_property
    def inequalities(self) -> tuple[Floats, Floats]:
        """Its rows, and then its bounds as rows, with their limits."""
        one = np.eye(len(self.parts))
        return np.vstack([self.rows, one, -one]), np.r_[self.limits, one.sum(0), 0 * one.sum(0)]

    @cached_property
    def slacks(self) -> tuple[Floats, Floats]:
        """The greatest slack of each inequality, and shares that lie as far inside as any do."""
        from scipy.optimize import linprog

        rows, limits = self.inequalities
        found = [linprog(row, self.rows, self.limits, bounds=(0, 1)) for row in rows]
        if failed := [one.message for one in found if not one.success]:
            raise SolverError(f"the search for a point of the support failed: {failed[0]}")
        return limits - [one.fun for one in found], np.mean([one.x for one in found], axis=0)
