"""The rows of a probability that is at least a number."""

from typing import Any

from pyomo_dro.reformulation.rows.switches import switched
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.probability import JointProbability
from pyomo_dro.reformulation.statements.statement import UNION
from pyomo_dro.reformulation.writer import Linear, Writer
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.uncertain_affine import common_unit, unit_of
from pyomo_dro.tolerances import OUTCOME_TOLERANCE

BY_ITS_TAIL = "a conditional value-at-risk stands in for the probability"


def write_probability(writer: Writer, statement: Statement) -> None:
    """Require that all windows hold at once: by the kind's own rows, or by a union bound."""
    event, level = statement.alone(JointProbability), statement.rhs
    windows, law = event.windows, event.windows[0].outcome.law
    if law.takes_windows_together and statement.lone_window is None:
        scales = law.rows(writer).window_scales([x.outcome.fixed().weights for x in windows])
        slack, found = _limits(writer, statement, scales)
        if eased := [limits.eased(slack) for limits in found if limits is not None]:
            law.rows(writer).windows(eased, level)
        return
    levels = [level] * len(windows)  # alone, each window could have all the risk
    if len(windows) > 1:
        writer.record_approximation(caveat=UNION)
        levels = levels if writer.is_relaxation else [1 - risk for risk in event.risks(level)]
    slack, found = _limits(writer, statement, None, levels)
    if windows[0].is_open:
        writer.record_approximation(margin := (writer.accuracy.tolerance or OUTCOME_TOLERANCE) / 10)
        slack -= 0.0 if writer.is_relaxation else margin
    if statement.lone_window is not None and len(windows[0].sides()) == 2:
        length = found[0].high - found[0].low
        if any(length.terms.values()):
            writer.require(-length, "order")
    for window, limits, own_level in zip(windows, found, levels, strict=True):
        if limits is not None:
            window.outcome.law.rows(writer).window(limits.eased(slack), own_level)


def write_joint_cvar(writer: Writer, statement: Statement) -> None:
    """Require that the greatest excess has a conditional value-at-risk of at most 0."""
    writer.record_approximation(caveat=BY_ITS_TAIL)
    if writer.is_relaxation:
        return
    windows = statement.alone(JointProbability).windows
    slack, found = _limits(writer, statement, [window.scale or 1.0 for window in windows])
    kept = [limits for limits in found if limits is not None]
    if excesses := [(x.affine - end) * float(side) for x in kept for side, end in x.ends()]:
        law = windows[0].outcome.law.rows(writer)
        # The slack stays out of the excesses, whose bounds set the big M of a Disjunct.
        writer.require(law.tail_mean(Convex.greatest_of(excesses), statement.rhs) - slack)


def _limits(
    writer: Writer,
    statement: Statement,
    scales: list[float] | None,
    levels: list[float] | None = None,
) -> tuple[Linear, list[Any]]:
    """Return the block's slack, and each window's limits; None for one that is left out.

    Each is in its own unit; or all are in one, after each is divided by its scale.
    """
    windows, lone = statement.alone(JointProbability).windows, statement.lone_window
    units = [unit_of(writer, [window.outcome]) for window in windows]
    if scales is not None:
        common = common_unit([unit / scale for unit, scale in zip(units, scales, strict=True)])
        units = [common * scale for scale in scales]
    slack = writer.slack(min(units), is_upper=lone is None or lone.high is None)
    found = [
        Limits.of(writer, x.outcome, x.low, x.high, unit)
        for x, unit in zip(windows, units, strict=True)
    ]
    risks = [1 - level for level in levels or [statement.rhs] * len(windows)]
    return slack, switched(writer, windows, found, risks, are_compared=scales is not None)
