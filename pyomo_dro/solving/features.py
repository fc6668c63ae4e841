"""Sort a model's nonlinear rows and objective by the features that solvers take."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pyomo.repn import generate_standard_repn

from pyomo_dro.common.pyomo_tools.types import Row
from pyomo_dro.reformulation.writer import Linear
from pyomo_dro.solving.solvers.capabilities import Feature
from pyomo_dro.solving.solvers.convexity import (
    AFFINE,
    Terms,
    curvature,
    curvature_of_squares,
    squares_in,
)


class Cone(NamedTuple):
    """A row that keeps the length of some entries, or its square, under a limit."""

    row: int  # its place among the nonlinear rows
    entries: list[Linear]
    limit: Linear
    is_squared: bool


class NonlinearParts:
    """The features of what is not linear in a model, each with the name of an example."""

    def __init__(self, column: Callable[[Any], int]) -> None:
        self._column = column
        self.features: dict[Feature, str] = {}  # a convex quadratic objective is kept apart
        self.has_convex_squares = False
        self.cones: list[Cone] = []

    def add_objective(self, name: str, form: Any, sense: int) -> None:
        """Take the standard form of an objective that is not linear."""
        is_convex = curvature_of_squares(form) in (AFFINE, sense)
        if form.nonlinear_expr is not None:
            is_convex &= curvature(form.nonlinear_expr) in (AFFINE, sense)
            self.features.setdefault(Feature.CONVEX if is_convex else Feature.NONLINEAR, name)
        elif is_convex:
            self.has_convex_squares = True
        else:
            self.features[Feature.NONCONVEX_SQUARES] = name

    def add_row(self, row: Row, place: int) -> None:
        form, side = generate_standard_repn(row.body), int(row.has_ub()) - int(row.has_lb())
        if form.nonlinear_expr is not None:
            is_convex = curvature(row.body) in (AFFINE, side)
            feature = Feature.CONVEX if is_convex else Feature.NONLINEAR
        elif side and (cone := self._cone(form, side, row.ub if side > 0 else row.lb, place)):
            self.cones.append(cone)
            feature = Feature.CONES
        else:
            feature = Feature.NONCONVEX_ROWS
        if feature not in self.features:
            self.features[feature] = row.name

    def _cone(self, form: Any, side: int, end: float, place: int) -> Cone | None:
        """Recognise squares <= a linear limit, and squares + a constant <= one square."""
        if (squares := squares_in(form)) is None:
            return None
        rising, falling = squares[::side]
        entries = list(map(self._linear, rising))
        terms = list(zip(form.linear_vars, form.linear_coefs, strict=True))
        room = (self._linear(terms) + float(form.constant - end)) * float(-side)
        if not falling:
            return Cone(place, entries, room, True)
        if len(falling) > 1 or room.terms or room.constant > 0:
            return None
        for sign in (1.0, -1.0):
            ends = [(sign * x, v.lb if sign * x > 0 else v.ub) for v, x in falling[0]]
            if all(end is not None for _, end in ends) and sum(x * end for x, end in ends) >= 0:
                entries.append(Linear(None, math.sqrt(-room.constant)))
                return Cone(place, entries, self._linear(falling[0]) * sign, False)
        return None

    def _linear(self, terms: Terms) -> Linear:
        return Linear({self._column(variable): float(x) for variable, x in terms if x})
