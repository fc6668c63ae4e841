"""The rows of a window on an outcome that has decisions in its weights."""

from typing import Any

from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer import Writer
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.rows import rows_of
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.uncertain_affine import Exposure, unit_of
from pyomo_dro.tolerances import OUTCOME_TOLERANCE


def write_outcome_window(rows: Writer, statement: WindowStatement) -> None:
    ((weight, outcome),) = statement.outcomes
    unit, ends = unit_of(rows, [outcome]), (statement.x_minus, statement.x_plus)
    slack = rows.slack(unit, is_upper=statement.x_plus is None)
    if statement.is_open:
        margin = (rows.accuracy.tolerance or OUTCOME_TOLERANCE) / 10
        slack -= 0.0 if rows.rounds_outwards(margin) else margin
    limits = limits_of(rows, outcome, *ends, unit).eased(slack)
    if limits.low is not None and limits.high is not None:
        length = (rows.linear(ends[1]) - rows.linear(ends[0])) / unit
        if length.terms:
            rows.require(-length, "order")
    rows_of(outcome.law, rows).window(limits, statement.rhs / weight)


def limits_of(rows: Writer, outcome: AffineOutcome, low: Any, high: Any, unit: float) -> Limits:
    """Return an outcome and its ends as forms, in `unit`s."""
    return Limits(
        Exposure.of(rows, outcome, unit),
        None if low is None else rows.linear(low) / unit,
        None if high is None else rows.linear(high) / unit,
    )
