"""The rows of conditions that always hold."""

from pyomo_dro.reformulation.rows.switches import switched
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.writer import Writer
from pyomo_dro.sets.vector.rows.base import Limits
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine, unit_of

_PLAIN_UNITS = 1e-2, 1e4  # an equality of such a size stays in the user's unit, and has its price


def write_hard_limit(writer: Writer, statement: Statement) -> None:
    if (limit := statement.alone(HardLimit)).is_equality:
        _write_equality(writer, limit)
        return
    units = [unit_of(writer, [window.outcome], window.sides()) for window in limit.windows]
    slack = min(units) * writer.slack(min(units), is_upper=limit.windows[0].high is not None)
    for window, unit in zip(limit.windows, units, strict=True):
        law = window.outcome.law.rows(writer)
        declared = Limits.of(writer, window.outcome, window.low, window.high, unit)
        if (limits := switched(writer, [window], [declared], None)[0]) is not None:
            write = law.member_within if writer.accuracy.is_sketch else law.hard_limit
            write(limits.eased(slack / unit))


def _write_equality(writer: Writer, limit: HardLimit) -> None:
    outcome = limit.windows[0].outcome
    unit = unit_of(writer, [outcome])
    unit = 1.0 if _PLAIN_UNITS[0] <= unit <= _PLAIN_UNITS[1] else unit
    for form in outcome.law.rows(writer).always_zero(UncertainAffine.of(writer, outcome, unit)):
        writer.require(form, "guarantee", is_equality=True)
