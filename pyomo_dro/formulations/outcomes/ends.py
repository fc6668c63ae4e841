"""The ends of a block, as seen from an outcome."""

from typing import Any

import pyomo.environ as pyo

from pyomo_dro.formulations.guarantee import Guarantee
from pyomo_dro.formulations.link import row_scale
from pyomo_dro.statements import Statement
from pyomo_dro.vectors.affine import AffineOutcome

SIDES = {"x_minus": -1, "x_plus": 1}


def unit_of(outcome: AffineOutcome) -> float:
    """What the rows of an outcome measure in, so that a solver's tolerance is a share of it."""
    return outcome.projection.unit or 1.0


def reach(end: Any, side: int, outcome: AffineOutcome, unit: float) -> tuple[Any, float]:
    """How far an end lies outwards of the outcome's centre, times a scale; and that scale's unit.

    The scale is about 1 / unit, unless a coefficient of the end would then be lost.
    """
    scale = side * row_scale(end, unit, unit)
    return scale * end + outcome.combination(-scale * outcome.projection.centre), abs(scale) * unit


def guaranteed_window(block: Any, statement: Statement, unit: float) -> Any:
    """Add `guarantee` and `order`, and an empty `link`. Returns the slack, in `unit`s."""
    block.link = pyo.Constraint(pyo.Any)
    ends = list(statement.ends.values())
    if len(ends) == 2 and any(map(pyo.is_potentially_variable, ends)):
        scale = max(row_scale(end, unit, unit) for end in ends)
        block.order = pyo.Constraint(expr=scale * (ends[1] - ends[0]) >= 0)
    return Guarantee(block, statement, unit, is_upper=statement.x_plus is None).slack
