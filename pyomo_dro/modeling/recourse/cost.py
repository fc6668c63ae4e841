"""The least cost of a `Recourse`, as it stands in a measure."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats, Indices
from pyomo_dro.common.pyomo_tools.types import Expression, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.recourse.arrays import fixed_stage, read_arrays
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.evaluation import present
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.recourse.joined import usual_points
from pyomo_dro.sets.vector.recourse.program import StageProgram, features_of
from pyomo_dro.sets.vector.recourse.reactions import FixedStage, Reactions
from pyomo_dro.sets.vector.recourse.worst_case import can_be_proven
from pyomo_dro.sets.vector.second_stage import SecondStage
from pyomo_dro.tolerances import ROW_TOLERANCE


@dataclass(frozen=True, eq=False)
class RecourseCost(SecondStage):
    """It asks its `Recourse` for everything, so that it follows a `rebuild`."""

    _owner: Any
    _inputs: tuple[Expression, ...] | None = None  # for the first stage's variables, once mapped
    _rule: AffineOutcome | None = None  # likewise
    _may_search: bool = True

    def __str__(self) -> str:
        return f"{self._owner.name}.cost"

    @property
    def owner(self) -> Any:
        return self._owner

    @property
    def law(self) -> Any:
        return self._owner._law

    @property
    def side(self) -> int:
        return int(self._owner.sense)

    @property
    def parts(self) -> Indices:
        return np.array(list(self._owner._program.parts), dtype=int)

    @property
    def rule(self) -> AffineOutcome | None:
        return self._owner._rule if self._inputs is None else self._rule

    @property
    def is_on_draws(self) -> bool:
        return bool(self._owner._is_on_draws)

    @property
    def is_written(self) -> bool:
        return self._owner.component("draw") is not None

    @property
    def is_searched(self) -> bool:
        return self._may_search and can_be_proven(self.law)

    def without_search(self) -> "RecourseCost":
        return replace(self, _may_search=False)

    def has_safe_value(self) -> bool:
        return self.is_on_draws or bool(self._owner._rule_certificates())

    def mapped(self, change: Callable[[Expression], Any]) -> "RecourseCost":
        if self._owner.parent_block() is None or not self._owner.active:
            raise InputError(f"{self} is used, but its Recourse is off; activate that again.")
        has_rule = self.rule is not None and (not self.is_searched or self._owner._is_rule_solved())
        rule = self.rule.mapped(change) if self.rule and has_rule else None
        return replace(self, _inputs=tuple(map(change, self.inputs)), _rule=rule)

    @property
    def inputs(self) -> list[Expression]:
        return list(self._owner._inputs if self._inputs is None else self._inputs)

    def fixed(self, points: Floats) -> FixedStage:
        """Return the second stage for these points, at the values of the first stage."""
        owner = self._owner
        owner._require_current()
        return fixed_stage(
            owner._program, owner._inputs, map(present, self.inputs), points, self.law.spreads
        )

    def arrays(self, points: Floats) -> StageProgram:
        owner = self._owner
        owner._require_current()
        values = (value(part, exception=False) for part in self.inputs)
        known = dict(zip(map(id, owner._inputs), values, strict=True))
        return read_arrays(owner._program, owner._inputs, known, points, self.law.spreads)

    def values_at(self, points: Floats) -> Floats:
        return self.fixed(points).solve().costs

    def values_at_draws(self) -> Floats:
        return self._solved(is_far=False).costs

    def slope(self, part: int, side: int) -> float:
        if (place := self._place_of(part, side)) is None:
            return 0.0
        return float(self._solved(is_far=True).costs[place] / self.law.as_draws.spreads[part])

    def allowance(self) -> float:
        if (rule := self.mapped(present).rule) is not None:
            return rule.fixed().allowance
        return ROW_TOLERANCE * self._solved(is_far=False).size

    def cost_variables(self) -> list[Variable]:
        return self._owner._cost_variables

    def slope_variable(self, part: int, side: int) -> Expression:
        place = self._place_of(part, side)
        return 0.0 if place is None else self._owner.slope[place]

    def _place_of(self, part: int, side: int) -> int | None:
        """Return which of the `directions` leads along this part."""
        parts = list(self._owner._program.parts)
        return 2 * parts.index(part) + (side > 0) if part in parts else None

    def _solved(self, is_far: bool) -> Reactions:
        """Solve at the draws or in the `directions`. Each measure asks, so the answer is kept."""
        owner = self._owner
        owner._require_current()
        key = list(map(present, (*self.inputs, *owner._params)))
        if owner._solved.get(is_far, (None,))[0] != key:
            stage, steps = self.fixed(usual_points(self.law)), None
            if is_far:
                stage, steps = stage.recession, features_of(directions(self.law, self.parts))
            with deadline.limited_by(lambda: math.inf):  # else a solver's last plan would be lost
                owner._solved[is_far] = key, stage.solve(steps)
        return owner._solved[is_far][1]


def directions(law: JointLaw, parts: Indices) -> Floats:
    """Return, for each of the parts in turn, a step of one spread down and one up."""
    steps = np.zeros((len(parts), 2, len(law.labels)))
    steps[np.arange(len(parts)), :, parts] = np.outer(law.as_draws.spreads[parts], [-1, 1])
    return steps.reshape(-1, len(law.labels))
