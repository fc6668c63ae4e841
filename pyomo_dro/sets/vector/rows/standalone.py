"""A writer for rows with no decision in them, which it solves itself.

A certificate finds its multipliers with it, and then computes its bound from those alone.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NoReturn

import numpy as np

from pyomo_dro.common.pyomo_tools.types import Expression
from pyomo_dro.errors import SolverError
from pyomo_dro.reformulation.writer import Accuracy, Linear, Writer
from pyomo_dro.sets.vector.support_set import least_in_cones


class StandaloneWriter(Writer):
    def __init__(self) -> None:
        super().__init__(Accuracy(is_conic=True), in_disjunct=False)
        self._bounds: list[tuple[float, float]] = []
        self._rows: dict[bool, list[Linear]] = {
            True: [],
            False: [],
        }  # by whether they are equalities
        self._cones: list[list[Linear]] = []

    def minimise(self, goal: Linear) -> Callable[[Linear], float]:
        """Solve the rows, and return a function that gives the value of each form."""
        import clarabel
        from scipy.sparse import coo_array

        entries = [-form for form in (*self._rows[True], *self._rows[False])]
        entries += [form for cone in self._cones for form in cone]
        kinds = [clarabel.ZeroConeT(len(self._rows[True]))]
        kinds += [clarabel.NonnegativeConeT(len(self._rows[False]))]
        kinds += [clarabel.SecondOrderConeT(len(cone)) for cone in self._cones]
        triples = [(k, *term) for k, form in enumerate(entries) for term in form.terms.items()]
        rows, columns, numbers = np.reshape(triples, (-1, 3)).T
        shape, cost = (len(entries), len(self._bounds)), np.zeros(len(self._bounds))
        matrix = coo_array((-numbers, (rows.astype(int), columns.astype(int))), shape=shape)
        cost[list(goal.terms)] = list(goal.terms.values())
        constants = np.array([form.constant for form in entries])
        if (best := least_in_cones(cost, matrix, constants, kinds) if cost.size else cost) is None:
            raise SolverError("the search for a certificate's multipliers found none.")
        return lambda form: form.constant + sum(x * best[k] for k, x in form.terms.items())

    def variable(self, name: str, low: float = 0.0, high: float = math.inf) -> Linear:
        self._bounds.append((low, high))
        column = Linear({len(self._bounds) - 1: 1.0})
        self._rows[False] += [low - column] * (low > -math.inf) + [column - high] * (
            high < math.inf
        )
        return column

    def add_row(
        self, name: str, form: Linear, is_equality: bool = False, key: Hashable = None
    ) -> None:
        self._rows[is_equality].append(form)

    def cone(self, entries: Sequence[Linear], most: float) -> Linear:
        self._cones.append([bound := self.variable("length", -math.inf), *entries])
        return bound

    def linear(self, part: Expression) -> Linear:
        return Linear(None, float(part))

    def _bounds_of(self, column: int, why: str | None) -> tuple[float, float]:
        return self._bounds[column]

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("a certificate's rows have no decision and no integer")

    coefficient_sizes = present_bounds = member = unit = box = exponential_cones = _refuse
