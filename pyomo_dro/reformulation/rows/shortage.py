"""The rows of a sum of shortages past one end."""

import math

import numpy as np

from pyomo_dro.reformulation.regions.expansion import Expansion, step_of
from pyomo_dro.reformulation.regions.mixture import write_region
from pyomo_dro.reformulation.statements import Statement, WindowStatement
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.scalar.region import ANYWHERE, Region, scale_of, shortage_limit
from pyomo_dro.sets.vector.rows.chords import shortage_by_chords
from pyomo_dro.sets.vector.rows.uncertain_affine import common_unit
from pyomo_dro.tolerances import ROW_UNITS, SHORTAGE_TOLERANCE


def limit_region(statement: Statement, _: float = 0.0, optimistic: bool = False) -> Region:
    """Return the region of the end, which a constant rhs limits as a probability would."""
    side = statement.terms[0][1].side
    limit = shortage_limit(statement.set_terms, side, statement.rhs, optimistic)
    boxes = np.array([[*ANYWHERE, *ANYWHERE]])
    boxes[0, 2 if side > 0 else 1] = side * limit
    return Region.of_boxes(boxes[: limit < math.inf], 0.0)


def window_of(statement: Statement) -> WindowStatement:
    """Return a window with the same end and sets, for the rows of the limit's region."""
    first = statement.terms[0][1]
    low, high = (None, first.end) if first.side > 0 else (first.end, None)
    pairs = tuple((weight, shortage.outcome.declared_set) for weight, shortage in statement.terms)
    return WindowStatement(low, high, pairs, 0.0, None, "frontier")


def write_shortage_limit(writer: Writer, statement: Statement) -> Expansion:
    window, region = window_of(statement), limit_region(statement)
    write_region(writer, window, region, step := step_of(window))
    return Expansion(step, is_empty=region.is_empty)


def write_chords(writer: Writer, statement: Statement) -> None:
    """Write the shortages of sets, which share one curve."""
    side, terms, parts = statement.terms[0][1].side, statement.set_terms, []
    scale = scale_of(terms)
    outwards = eased_end(writer, statement, scale.spread if terms else 1.0)
    if terms:
        room, one = (outwards - side * scale.centre) / scale.spread, Linear(None, 1.0)
        size = scale.spread * sum(weight for weight, _ in terms)
        parts = [(size, shortage_by_chords(writer, terms, side, room, one, SHORTAGE_TOLERANCE))]
    limit_shortages(writer, statement, parts)


def eased_end(writer: Writer, statement: Statement, unit: float) -> Linear:
    """Return how far outwards the end of some shortages lies, with the block's slack."""
    shortage = statement.terms[0][1]
    slack = writer.slack(unit, shortage.side < 0, statement.rhs)
    if writer.in_disjunct:  # the slack's wide bounds would set the big M; it still eases the rhs
        slack = Linear(None, slack.constant)
    return shortage.side * writer.linear(shortage.end) + unit * slack


def limit_shortages(
    writer: Writer, statement: Statement, parts: list[tuple[float, Linear]]
) -> None:
    """Require that some shortages, each with its unit, sum to at most the rhs."""
    unit = common_unit([size for size, _ in parts]) / ROW_UNITS
    writer.require_level((total(parts) - writer.linear(statement.rhs)) / unit)
