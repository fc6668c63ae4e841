"""The rows of a window on an outcome that has decisions in its weights."""

from typing import Any

from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer import Writer
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine, unit_of
from pyomo_dro.tolerances import OUTCOME_TOLERANCE


def write_outcome_window(writer: Writer, statement: WindowStatement) -> None:
    ((weight, outcome),) = statement.outcomes
    unit, ends = unit_of(writer, [outcome]), (statement.x_minus, statement.x_plus)
    slack = writer.slack(unit, is_upper=statement.x_plus is None)
    if statement.is_open:
        margin = (writer.accuracy.tolerance or OUTCOME_TOLERANCE) / 10
        writer.record_approximation(margin)
        slack -= 0.0 if writer.is_relaxation else margin
    limits = limits_of(writer, outcome, *ends, unit).eased(slack)
    if limits.low is not None and limits.high is not None:
        length = (writer.linear(ends[1]) - writer.linear(ends[0])) / unit
        if length.terms:
            writer.require(-length, "order")
    outcome.law.rows(writer).window(limits, statement.rhs / weight)


def limits_of(writer: Writer, outcome: AffineOutcome, low: Any, high: Any, unit: float) -> Limits:
    """Return an outcome and its ends as forms, in `unit`s."""
    return Limits(
        UncertainAffine.of(writer, outcome, unit),
        None if low is None else writer.linear(low) / unit,
        None if high is None else writer.linear(high) / unit,
    )
