"""The cones of a program, and what the checks of a solver's answer ask of them."""

from typing import NamedTuple

import numpy as np

from pyomo_dro.common.arrays import Flags, Floats, Indices, Sparse

_TINY = 1e-300


class Cones(NamedTuple):
    """Each run of `sizes` rows of matrix @ x + constants lies in a cone.

    In a second-order cone, the first entry is at least the length of the others. An exponential
    cone has three entries z, y and x, with z >= y exp(x / y).
    """

    matrix: Sparse
    constants: Floats
    sizes: list[int]
    is_exponential: Flags  # for each cone

    @property
    def heads(self) -> Indices:
        """The first row of each cone."""
        return np.cumsum([0, *self.sizes[:-1]])

    def misses(self, entries: Floats) -> Floats:
        """Return about how far the entries of each cone lie outside it."""
        misses, heads = self._lengths(entries) - entries[self.heads], self._exponential_heads
        (z, y), x = np.maximum([entries[heads], entries[heads + 1]], _TINY), entries[heads + 2]
        with np.errstate(over="ignore"):
            outside = np.minimum(y * np.exp(x / y) - z, x - y * (np.log(z) - np.log(y)))
        misses[self.is_exponential] = np.max(
            [outside, -entries[heads], -entries[heads + 1]], axis=0
        )
        return misses

    def dual_point(self, prices: Floats) -> Floats:
        """Return prices in the dual cones, which are the given ones where those lie there."""
        point, heads = np.nan_to_num(prices), self._exponential_heads
        ordinary = self.heads[~self.is_exponential]
        point[ordinary] = np.maximum(point[ordinary], self._lengths(point)[~self.is_exponential])
        of_z, of_x = np.maximum(point[heads], _TINY), np.minimum(point[heads + 2], -_TINY)
        of_y = np.maximum(point[heads + 1], of_x * (1 + np.log(of_z) - np.log(-of_x)))
        point[heads], point[heads + 1], point[heads + 2] = of_z, of_y, of_x
        return point

    def order_for_clarabel(self) -> Indices:
        """Return the rows, with each exponential cone reversed. This order is its own inverse."""
        order, heads = np.arange(len(self.constants)), self._exponential_heads
        order[heads], order[heads + 2] = heads + 2, heads
        return order

    @property
    def _exponential_heads(self) -> Indices:
        return self.heads[self.is_exponential]

    def _lengths(self, entries: Floats) -> Floats:
        squares = entries**2
        squares[self.heads] = 0
        return np.sqrt(np.add.reduceat(squares, self.heads))
