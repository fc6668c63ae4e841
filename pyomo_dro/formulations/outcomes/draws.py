"""What the rows of both blocks need of a Wasserstein vector's outcome."""

import math
from typing import Any

import pyomo.environ as pyo

from pyomo_dro.formulations.expansion import Accuracy
from pyomo_dro.formulations.link import weighted_sum
from pyomo_dro.formulations.outcomes.cone import length
from pyomo_dro.formulations.rows.auxiliary import Auxiliary
from pyomo_dro.pyomo_tools.expressions import bounds_of
from pyomo_dro.vectors.affine import AffineOutcome
from pyomo_dro.vectors.joint import JointDraws, usual_size


class DrawRows:
    """Gives each part's coefficient a variable, so that a draw's row has one entry per part."""

    def __init__(self, rows: Auxiliary, outcome: AffineOutcome, unit: float) -> None:
        found = outcome.projection
        assert isinstance(found.law, JointDraws)
        self.law, self._rows = found.law, rows
        deviations = self.law.draws[:, found.parts] - self.law.centre[found.parts]
        self._sizes = usual_size(deviations) + self.law.radius
        self._sizes[self._sizes == 0] = unit
        self._deviations = deviations / self._sizes
        weights, self._coefficients = found.weights, []
        for k, size in enumerate(self._sizes.tolist()):
            own = slice(weights.indptr[k], weights.indptr[k + 1])
            coefficient = outcome.combination(weights.data[own] * size / unit, weights.indices[own])
            self._coefficients.append(rows.equal("coefficient", coefficient))

    def deviation(self, draw: int, side: int) -> Any:
        """How far a draw's outcome lies from the centre, towards one side, in units."""
        return weighted_sum(self._coefficients, side * self._deviations[draw])

    def transport(self, accuracy: Accuracy, is_conic: bool) -> Any:
        """At least the mean distance, in units, over which the ball can move the outcome."""
        rows, law = self._rows, self.law
        if not (law.radius and self._coefficients):
            return 0.0
        smallest = float(self._sizes.min())
        pairs = zip((smallest / self._sizes).tolist(), self._coefficients, strict=True)
        entries = [share * coefficient for share, coefficient in pairs]
        if law.dual_norm == 1:
            norm = pyo.quicksum(rows.above("size", [x, -x]) for x in entries)
        elif law.dual_norm == 2:
            most = math.hypot(*(max(map(abs, bounds_of(x))) for x in entries))
            norm = length(rows, entries, 0.0, most, accuracy, is_conic)
        else:
            norm = rows.above("size", [*entries, *(-x for x in entries)])
        return law.radius / smallest * norm


def is_exact(outcome: AffineOutcome, is_conic: bool) -> bool:
    """Only the Euclidean norm has no exact linear rows."""
    law = outcome.projection.law
    return isinstance(law, JointDraws) and (law.dual_norm != 2 or not law.radius or is_conic)
