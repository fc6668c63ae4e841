"""The rows of a set that a decision, or a Param, may scale."""

import math

from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.writer import Linear
from pyomo_dro.sets.scalar.ambiguity.sets import is_one_law, why_unbounded
from pyomo_dro.sets.scalar.region import ANYWHERE, Inequality, polygon_region, scale_of
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.one_number import OneNumber
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.by_shortages import ShortageRows
from pyomo_dro.sets.vector.rows.chords import require_finite, shortage_by_chords
from pyomo_dro.sets.vector.rows.draws import DrawRows
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine
from pyomo_dro.tolerances import OUTCOME_TOLERANCE, POLYGON_TOLERANCE

_AS_A_VECTOR = "declare it as a RandomVector of one part"


class OneNumberRows(ShortageRows):
    law: OneNumber

    @staticmethod
    def window_route(law: OneNumber, level: float, formulation: str) -> tuple[str, str]:
        return "scaled set", "A decision of one sign scales a set, and there is one end."

    @property
    def has_one_mean(self) -> bool:
        return self.law.means[0] == self.law.means[1]

    @property
    def has_one_law(self) -> bool:
        return is_one_law(self.law.ambiguity)

    def window(self, limits: Limits, level: float) -> None:
        if len(rooms := limits.rooms()) > 1:
            raise InputError(
                f"a decision scales {self.law.ambiguity} between two ends; {_AS_A_VECTOR}."
            )
        ((side, room),), terms = rooms, self.law.terms
        sign, scale = self._signed(limits.affine)
        side *= sign
        self.writer.record_approximation(POLYGON_TOLERANCE)
        is_outer = self.writer.is_relaxation
        ranges = ((-math.inf,) * 2, ANYWHERE) if side > 0 else (ANYWHERE, (math.inf,) * 2)
        tolerance = self.writer.accuracy.tolerance or POLYGON_TOLERANCE
        boxes = polygon_region(Inequality(terms, level), *ranges, tolerance, is_outer).boxes
        if not len(boxes):  # no end is far enough, unless the scale is 0
            self.writer.require(scale * float(self.law.spreads[0]))
        limit = (
            side * float(boxes[0, 2 if side > 0 else 1] - self.law.centre[0]) if len(boxes) else 0.0
        )
        self.writer.require(limit * scale - room)

    def tail_mean(self, function: Convex, level: float) -> Linear:
        if self.law.as_draws is not None:
            return DrawRows(self.law.as_draws, self.writer).tail_mean(function, level)
        return super().tail_mean(function, level)

    def linear_tail_mean(self, affine: UncertainAffine, level: float) -> Linear:
        law, weight = self.law, affine.weights.get(0, Linear())
        if (precision := scale_of(law.terms).precision) and (level or not self.has_one_mean):
            self.writer.record_approximation(precision)
        sides = (-1, 1) if weight.terms else (int(math.copysign(1, weight.constant)),)
        floors = [Linear()] * (not (weight.terms or weight.constant))
        for side in () if floors else sides:
            if math.isfinite(worst := law.tail_function(side, level)):
                worst -= self.writer.accuracy.optimistic * precision * float(law.spreads[0])
                floors.append((side * worst - float(law.centre[0])) * weight)
            elif not weight.terms or self.writer.bounds(side * weight)[1] > 0:
                why = why_unbounded(law.ambiguity, side)
                raise InputError(f"the worst mean of {law.ambiguity} is infinite: {why}.")
        return affine.middle + self.writer.epigraph("mean", floors or [Linear()])

    def excess(self, affine: UncertainAffine) -> Linear:
        side, scale = self._signed(affine)
        require_finite(str(self.law.ambiguity), self.law.ambiguity, side)
        scale, room = scale * float(self.law.spreads[0]), -affine.middle
        return shortage_by_chords(
            self.writer, self.law.terms, side, room, scale, 2 * OUTCOME_TOLERANCE
        )

    def _signed(self, affine: UncertainAffine) -> tuple[int, Linear]:
        """The sign of the set's weight, and its size."""
        if (sign := self.writer.sign_of(weight := affine.weights[0])) is None:
            raise InputError(
                f"{self.law.ambiguity} is scaled by a decision that can have either sign; give "
                f"that a bound of 0, or {_AS_A_VECTOR}."
            )
        return sign, sign * weight
