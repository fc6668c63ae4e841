"""The rows of many windows that hold at once."""

from pyomo_dro.formulations.laws import rows_of
from pyomo_dro.formulations.laws.base import Limits
from pyomo_dro.formulations.laws.drawn_windows import write_drawn_windows
from pyomo_dro.formulations.laws.exposure import common_unit, unit_of
from pyomo_dro.formulations.outcome_window import limits_of
from pyomo_dro.formulations.writer import Linear, Writer
from pyomo_dro.statements.joint import JointStatement
from pyomo_dro.statements.rewrites import UNION
from pyomo_dro.vectors.convex import Convex

BY_ITS_TAIL = "a conditional value-at-risk stands in for the probability"


def write_union(rows: Writer, statement: JointStatement) -> None:
    """Each window keeps to its share of the risk. Alone, it could have it all."""
    is_alone = rows.rounds_outwards(caveat=UNION)
    found = _eased_limits(rows, statement, None)
    for window, limits, risk in zip(statement.windows, found, statement.risks, strict=True):
        rows_of(window.outcome.law, rows).window(limits, statement.level if is_alone else 1 - risk)


def write_joint_draws(rows: Writer, statement: JointStatement) -> None:
    law, scales = statement.windows[0].outcome.law, None
    if law.radius:  # all are then measured in the distance that the ball moves
        scales = [law.size_of(window.outcome.fixed().weights) for window in statement.windows]
    write_drawn_windows(rows, law, _eased_limits(rows, statement, scales), 1 - statement.level)


def write_joint_cvar(rows: Writer, statement: JointStatement) -> None:
    """The greatest excess has a conditional value-at-risk of at most 0."""
    if rows.rounds_outwards(caveat=BY_ITS_TAIL):
        return
    units = _units(rows, statement, [window.scale or 1.0 for window in statement.windows])
    # The slack stays out of the excesses, whose bounds set the big M of a Disjunct.
    slack = rows.slack(min(units), is_upper=True)
    found = _limits(rows, statement, units, Linear())
    excesses = [(x.exposure - end) * float(side) for x in found for side, end in x.ends()]
    law = rows_of(statement.windows[0].outcome.law, rows)
    rows.require(law.tail_mean(Convex.greatest_of(excesses), statement.level) - slack)


def _units(rows: Writer, statement: JointStatement, scales: list[float] | None) -> list[float]:
    """Return each window's own unit; or, with scales, one common unit times its scale."""
    units = [unit_of(rows, [window.outcome]) for window in statement.windows]
    if scales is None:
        return units
    common = common_unit([unit / scale for unit, scale in zip(units, scales, strict=True)])
    return [common * scale for scale in scales]


def _limits(
    rows: Writer, statement: JointStatement, units: list[float], slack: Linear
) -> list[Limits]:
    pairs = zip(statement.windows, units, strict=True)
    return [limits_of(rows, x.outcome, x.low, x.high, unit, slack) for x, unit in pairs]


def _eased_limits(
    rows: Writer, statement: JointStatement, scales: list[float] | None
) -> list[Limits]:
    """Return the limits with their ends moved outwards by the block's slack."""
    units = _units(rows, statement, scales)
    return _limits(rows, statement, units, rows.slack(min(units), is_upper=True))
