"""The rows of many windows that hold at once."""

from pyomo_dro.reformulation.rows.outcome_window import limits_of
from pyomo_dro.reformulation.rows.switches import switched
from pyomo_dro.reformulation.statements.comparison import UNION
from pyomo_dro.reformulation.statements.joint import JointStatement
from pyomo_dro.reformulation.writer import Linear, Writer
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.uncertain_affine import common_unit, unit_of

BY_ITS_TAIL = "a conditional value-at-risk stands in for the probability"


def write_union(writer: Writer, statement: JointStatement) -> None:
    """Each window keeps to its share of the risk. Alone, it could have it all."""
    count = len(statement.windows)
    if count > 1:
        writer.record_approximation(caveat=UNION)
    is_alone = count == 1 or writer.is_relaxation
    levels = [statement.level] * count if is_alone else [1 - risk for risk in statement.risks]
    slack, found = _limits(writer, statement, None, levels)
    for window, limits, level in zip(statement.windows, found, levels, strict=True):
        if limits is not None:
            window.outcome.law.rows(writer).window(limits.eased(slack), level)


def write_joint_draws(writer: Writer, statement: JointStatement) -> None:
    law = statement.windows[0].outcome.law.rows(writer)
    scales = law.window_scales([window.outcome.fixed().weights for window in statement.windows])
    slack, found = _limits(writer, statement, scales)
    if eased := [limits.eased(slack) for limits in found if limits is not None]:
        law.windows(eased, statement.level)


def write_joint_cvar(writer: Writer, statement: JointStatement) -> None:
    """The greatest excess has a conditional value-at-risk of at most 0."""
    writer.record_approximation(caveat=BY_ITS_TAIL)
    if writer.is_relaxation:
        return
    slack, found = _limits(writer, statement, [window.scale or 1.0 for window in statement.windows])
    kept = [limits for limits in found if limits is not None]
    if excesses := [(x.affine - end) * float(side) for x in kept for side, end in x.ends()]:
        law = statement.windows[0].outcome.law.rows(writer)
        # The slack stays out of the excesses, whose bounds set the big M of a Disjunct.
        writer.require(law.tail_mean(Convex.greatest_of(excesses), statement.level) - slack)


def _limits(
    writer: Writer,
    statement: JointStatement,
    scales: list[float] | None,
    levels: list[float] | None = None,
) -> tuple[Linear, list[Limits | None]]:
    """Return the block's slack, and each window's limits; None for one that is left out.

    Each is in its own unit; or all are in one, after each is divided by its scale.
    """
    windows = statement.windows
    units = [unit_of(writer, [window.outcome]) for window in windows]
    if scales is not None:
        common = common_unit([unit / scale for unit, scale in zip(units, scales, strict=True)])
        units = [common * scale for scale in scales]
    slack = writer.slack(min(units), is_upper=True)
    found = [
        limits_of(writer, x.outcome, x.low, x.high, unit)
        for x, unit in zip(windows, units, strict=True)
    ]
    risks = [1 - level for level in levels or [statement.level] * len(windows)]
    return slack, switched(writer, windows, found, risks, are_compared=scales is not None)
