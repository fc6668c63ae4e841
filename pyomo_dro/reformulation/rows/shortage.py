"""The rows of a sum of shortages past one end."""

import math
from typing import Any

import numpy as np

from pyomo_dro.reformulation.regions.expansion import Expansion, step_of
from pyomo_dro.reformulation.regions.mixture import write_region
from pyomo_dro.reformulation.statements import ShortageStatement, WindowStatement
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.scalar.region import ANYWHERE, Region, scale_of, shortage_limit
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.rows.chords import shortage_by_chords
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine, common_unit, unit_of
from pyomo_dro.tolerances import OUTCOME_TOLERANCE, ROW_UNITS, SHORTAGE_TOLERANCE


def limit_region(statement: ShortageStatement, _: float = 0.0, optimistic: bool = False) -> Region:
    """With a constant rhs, the shortage limits its end as a probability would."""
    side = statement.side
    limit = shortage_limit(statement.terms, side, statement.rhs, optimistic)
    boxes = np.array([[*ANYWHERE, *ANYWHERE]])
    boxes[0, 2 if side > 0 else 1] = side * limit
    return Region.of_boxes(boxes[: limit < math.inf], 0.0)


def window_of(statement: ShortageStatement) -> WindowStatement:
    """What the rows of that region need to know."""
    ends = statement.x_minus, statement.x_plus
    return WindowStatement(*ends, statement.pairs, 0.0, None, "frontier")


def write_shortage_limit(block: Any, statement: ShortageStatement) -> Expansion:
    window, region = window_of(statement), limit_region(statement)
    write_region(block, window, region, step := step_of(window))
    return Expansion(step, is_empty=region.is_empty)


def write_shortage(writer: Writer, statement: ShortageStatement) -> None:
    """The sets share one curve, and each outcome has its own."""
    side, terms, scale = statement.side, statement.terms, scale_of(statement.terms)
    units = [unit_of(writer, [outcome]) for _, outcome in statement.outcomes]
    usual = min([*units, *[scale.spread] * bool(terms)], default=1.0)
    slack = writer.slack(usual, side < 0, statement.rhs)
    if writer.in_disjunct:  # the slack's wide bounds would set the big M; it still eases the rhs
        slack = Linear(None, slack.constant)
    outwards = side * writer.linear(statement.end) + usual * slack
    parts = []
    if terms:
        tolerance = 2 * OUTCOME_TOLERANCE if units else SHORTAGE_TOLERANCE
        room, one = (outwards - side * scale.centre) / scale.spread, Linear(None, 1.0)
        size = scale.spread * sum(weight for weight, _ in terms)
        parts.append((size, shortage_by_chords(writer, terms, side, room, one, tolerance)))
    for (weight, outcome), unit in zip(statement.outcomes, units, strict=True):
        excess = UncertainAffine.of(writer, outcome, side * unit) - outwards / unit
        law, function = outcome.law.rows(writer), Convex.greatest_of([excess * 0.0, excess])
        found = (
            law.at_member(function) if writer.accuracy.is_sketch else law.tail_mean(function, 0.0)
        )
        parts.append((weight * unit, found))
    unit = common_unit([size for size, _ in parts]) / ROW_UNITS
    writer.require_level((total(parts) - writer.linear(statement.rhs)) / unit)
