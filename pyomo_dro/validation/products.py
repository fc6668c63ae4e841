"""The values of many outcomes on many rows, as matrix products of a bounded size."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from pyomo_dro.common.arrays import Floats
from pyomo_dro.sets.vector.affine import FixedOutcome
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.second_stage import SecondStage

_CHUNK = 2**19  # values at a time
_MOST_LINES = 256  # at a time; their weights are a dense matrix


class Products:
    """``products[k]`` is line k on each row. It is quick if k rises."""

    def __init__(
        self,
        lines: Sequence[FixedOutcome],
        points: dict[JointLaw, Floats],
        costs: dict[int, Floats],
    ) -> None:
        """Take the outcomes, and the table of each law.

        `costs` has the least cost of each second stage on each row, by its owner's id.
        """
        self._lines, self._points, self._costs = lines, points, costs
        widths = [table.shape[1] for table in points.values()]
        self._offsets = dict(zip(points, np.cumsum([0, *widths]).tolist(), strict=False))
        self.size = len(next(iter(points.values())))
        self._parts = np.ones((sum(widths) + 1, self.size))  # the last one takes the shifts
        np.concatenate([table.T for table in points.values()], out=self._parts[:-1])
        self._start, self._values = 0, np.zeros((0, self.size))

    def __getitem__(self, k: int) -> Floats:
        if not 0 <= k - self._start < len(self._values):
            count = min(max(_CHUNK // self.size, 1), _MOST_LINES)
            self._start, self._values = k, self._product(self._lines[k : k + count])
        return self._values[k - self._start]

    def of(self, function: Convex) -> Floats:
        """Return a function of lines.

        All its maxima are kept at once, so a large one goes in slices.
        """
        step = max(4 * _CHUNK // len(function.affines), 64)
        if step >= self.size:
            return function.evaluate(self.__getitem__, partial(reduce, np.maximum), self.cost_of)
        return np.concatenate(
            [self._slice(k, step).of(function) for k in range(0, self.size, step)]
        )

    def cost_of(self, stage: SecondStage) -> Floats:
        return self._costs[id(stage.owner)]

    def _slice(self, start: int, count: int) -> "Products":
        tables: Any = self._points, self._costs
        points, costs = ({key: x[start : start + count] for key, x in y.items()} for y in tables)
        return Products(self._lines, points, costs)

    def _product(self, lines: Sequence[FixedOutcome]) -> Floats:
        parts = [line.parts + self._offsets.get(line.law, 0) for line in lines]
        used, columns = np.unique(np.concatenate([*parts, [len(self._parts) - 1]]), False, True)
        rows = np.repeat(np.arange(len(lines)), list(map(len, parts)))
        weights = np.zeros((len(lines), len(used)))
        weights[rows, columns[:-1]] = np.concatenate([line.weights for line in lines])
        weights[:, -1] = [line.shift for line in lines]
        return weights @ (self._parts if len(used) == len(self._parts) else self._parts[used])
