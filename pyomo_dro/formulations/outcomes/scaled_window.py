"""A window on an outcome of two moments: the standard set's polygon, scaled by its deviation."""

import math
from typing import Any

import numpy as np

from pyomo_dro.ambiguity.sets import family_in
from pyomo_dro.formulations.expansion import Accuracy, Expansion
from pyomo_dro.formulations.link import weighted_sum
from pyomo_dro.formulations.outcomes.cone import standard_deviation
from pyomo_dro.formulations.outcomes.ends import SIDES, guaranteed_window, reach, unit_of
from pyomo_dro.formulations.rows.auxiliary import Auxiliary
from pyomo_dro.region import Scalable, scalable_polygon
from pyomo_dro.statements import WindowStatement
from pyomo_dro.tolerances import OUTCOME_TOLERANCE, SMALLEST_COEFFICIENT
from pyomo_dro.vectors.joint import JointMoments, standard_set

_USUAL = Accuracy(OUTCOME_TOLERANCE)


def polygon_of(statement: WindowStatement, accuracy: Accuracy = _USUAL) -> Scalable:
    ((weight, outcome),) = statement.outcomes
    law = outcome.projection.law
    assert isinstance(law, JointMoments)
    ends = statement.x_minus is not None, statement.x_plus is not None
    tolerance = accuracy.tolerance / (5 if statement.formulation == "conic" else 2)
    family = family_in(standard_set(law.shape))
    return scalable_polygon(family, statement.rhs / weight, ends, tolerance, accuracy.optimistic)


def write_scaled_window(
    block: Any, statement: WindowStatement, accuracy: Accuracy = _USUAL
) -> Expansion:
    """Each end reaches past a mixture of the corners, whose weights sum to the deviation."""
    ((_, outcome),) = statement.outcomes
    rows, unit = Auxiliary(block), unit_of(outcome)
    if rows.in_disjunct:
        rows.rely_on_bounds(outcome.decisions)
    deviation = standard_deviation(rows, outcome, unit, accuracy, statement.formulation == "conic")
    reaches = polygon_of(statement, accuracy).reaches
    weights = [deviation]
    if reaches.shape[1] > 1 or isinstance(deviation, float):
        most = deviation if isinstance(deviation, float) else deviation.ub
        weights = [
            rows.variable("weight", 0.0, math.inf if most is None else most) for _ in reaches.T
        ]
        rows.require(weighted_sum(weights, np.ones(len(weights))) == deviation)
    slack = guaranteed_window(block, statement, unit)
    for (name, end), corners in zip(statement.ends.items(), reaches, strict=True):
        room, scale = reach(end, SIDES[name], outcome, unit)
        needed = np.maximum(scale * corners * (1 + accuracy.margin), SMALLEST_COEFFICIENT)
        block.link[name] = (
            weighted_sum(weights, needed) - scale * slack <= room - scale * accuracy.margin
        )
    return Expansion(0.0)
