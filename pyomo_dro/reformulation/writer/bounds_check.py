"""The row that refuses to be read once the bounds that other rows rest on have changed."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.constraint import ScalarConstraint

from pyomo_dro.common.checks import is_pyomo, show
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.expressions import bounds_of
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression
from pyomo_dro.errors import InputError


class Within(NamedTuple):
    """The assumption that the bounds of an expression lie between `low` and `high`."""

    part: Expression
    low: float
    high: float

    def holds(self, ignores_infinity: bool = False) -> bool:
        low, high = bounds_of(self.part)
        outside = [low] * (low < self.low) + [high] * (high > self.high)
        return all(map(math.isinf, outside)) if ignores_infinity else not outside


class Assumptions(NamedTuple):
    """What the rows of a block assume of the user's variables and Params."""

    bounds: tuple[tuple[Within, ...], ...]  # of each group, one must hold
    weights: tuple[Expression, ...] = ()  # none may be negative

    def check(self, owner: Component) -> None:
        """Raise an error, which names the owner's block, if an assumption no longer holds."""
        block, in_disjunct = owner.parent_block(), bool(disjuncts_around(owner))
        require_same_signs(self.weights, block)
        for first, *others in self.bounds:
            # gdp.hull lifts all bounds for a moment. It refuses a variable that truly has none.
            if not (first.holds(in_disjunct) or any(other.holds() for other in others)):
                raise InputError(
                    f"{block.name}: its rows rest on {show(first.part)} lying in "
                    f"{(first.low, first.high)}, which has become {bounds_of(first.part)}; call "
                    f"{block.name}.rebuild(), or declare it anew if a sign has changed."
                )


class BoundsCheck(ScalarConstraint):
    """A row that always holds, and that cannot be read once an assumption of the others fails.

    They would then cut off feasible points, or accept others, without a word.
    """

    def __init__(self, row: Any, assumptions: Assumptions) -> None:
        self._assumptions = assumptions
        super().__init__(expr=row)

    def _check(self) -> None:
        if "_assumptions" not in vars(self):  # an earlier release pickled it
            self._assumptions = self._overhang.assumptions(self._allowed)
        self._assumptions.check(self)

    @property
    def expr(self) -> Any:
        self._check()
        return super().expr

    def to_bounded_expression(self, *arguments: Any, **keywords: Any) -> Any:
        self._check()
        return super().to_bounded_expression(*arguments, **keywords)


def require_same_signs(weights: Iterable[Expression], block: Block) -> None:
    """Raise an error if a weight that was read as not negative has become so, or a decision."""
    for weight in (weight for weight in weights if is_pyomo(weight)):
        if not weight.is_fixed():
            problem = "is no longer fixed, which is not linear; fix its variables again"
        elif pyo.value(weight) < 0:
            while not hasattr(block, "certify"):  # the rows may stand on a part of the block
                block = block.parent_block()
            problem = (
                "has changed its sign, which turns the worst case round; call "
                f"{block.name}.set_value({block.name}.expr) to read it anew"
            )
        else:
            continue
        raise InputError(
            f"{block.name}: {show(weight)} scales a maximum or a measure, and {problem}."
        )
