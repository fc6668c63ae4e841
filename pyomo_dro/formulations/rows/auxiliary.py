"""Variables of a block that its rows define, and the bounds that a Disjunct needs of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from pyomo_dro.common.checks import show
from pyomo_dro.errors import InputError
from pyomo_dro.formulations.guarantee import never_relax
from pyomo_dro.formulations.overhang import BoundsCheck, disjuncts_around
from pyomo_dro.pyomo_tools.expressions import bounds_of

_IN_A_DISJUNCT = "since the block is in a Disjunct"


class Auxiliary:
    """Adds variables under their names, and their rows to `definition`.

    Those rows can be met whatever the user's variables are, so a Disjunct need not relax them.
    """

    def __init__(self, block: Any) -> None:
        self.block, self.in_disjunct = block, bool(disjuncts_around(block))

    def variable(self, name: str, low: float = 0.0, high: float = math.inf) -> Any:
        """Outside a Disjunct, only a lower bound of 0 is kept; the others follow from the rows."""
        if (variables := self.block.component(name)) is None:
            self.block.add_component(name, variables := pyo.VarList())
        variable = variables.add()
        if self.in_disjunct:
            variable.bounds = low, high
        elif low == 0:
            variable.lower = 0
        return variable

    def require(self, relation: Any) -> None:
        if self.block.component("definition") is None:
            self.block.definition = pyo.ConstraintList()
            if self.in_disjunct:
                never_relax(self.block, self.block.definition)
        self.block.definition.add(relation)

    def equal(self, name: str, expression: Any) -> Any:
        """A variable that stands for a long sum, so that the sum is written once."""
        low, high = bounds_of(expression) if self.in_disjunct else (-math.inf, math.inf)
        variable = self.variable(name, low - 1, high + 1)
        self.require(variable == expression)
        return variable

    def above(self, name: str, floors: Sequence[Any], most: float | None = None) -> Any:
        """A variable that is at least 0 and each of `floors`, which need not exceed `most`."""
        if most is None:
            most = max(bounds_of(floor)[1] for floor in floors) if self.in_disjunct else math.inf
        variable = self.variable(name, 0.0, max(most, 0.0))
        for floor in floors:
            self.require(variable >= floor)
        return variable

    def rely_on_bounds(self, parts: Sequence[Any], why: str = _IN_A_DISJUNCT) -> None:
        """Refuse a missing bound now, and a wider one when a solver reads the rows."""
        parts = [part for part in parts if not isinstance(part, float)]
        bounds = list(map(bounds_of, parts))
        for part, (low, high) in zip(parts, bounds, strict=True):
            if math.isinf(high - low):
                side = "lower" if math.isinf(low) else "upper"
                raise InputError(f"{show(part)} needs a finite {side} bound, {why}; give it one.")
        if parts:
            zero = self.variable("zero", 0.0, 0.0)
            check = BoundsCheck(zero <= 1, _BoundsAsRead(tuple(parts), tuple(bounds)), 0.0)
            self.block.add_component(f"bounds_check_{zero.index()}", check)


@dataclass(frozen=True, eq=False)
class _BoundsAsRead:
    parts: tuple[Any, ...]
    bounds: tuple[tuple[float, float], ...]

    def require_within(self, allowed: float, owner: Any) -> None:
        for part, before in zip(self.parts, self.bounds, strict=True):
            low, high = bounds_of(part)
            # gdp.hull lifts all bounds for a moment.
            is_lifted = math.isinf(high - low) and disjuncts_around(owner)
            if (low < before[0] or high > before[1]) and not is_lifted:
                name = owner.parent_block().name
                raise InputError(
                    f"{name}: its rows rest on {show(part)} lying in {before}, which has become "
                    f"{(low, high)}; call {name}.rebuild()."
                )
