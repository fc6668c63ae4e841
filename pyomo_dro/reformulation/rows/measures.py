"""The rows of a sum of means, tail means and worst values."""

from functools import partial

from pyomo.core import value

from pyomo_dro.reformulation.rows.shortage import eased_end, limit_shortages
from pyomo_dro.reformulation.statements.shortage import Shortage
from pyomo_dro.reformulation.statements.statement import Statement
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine, common_unit, unit_of
from pyomo_dro.tolerances import ROW_UNITS

_RISK_UNITS = 1e3  # a row of probabilities alone counts in this part of the largest weight


def write_measures(writer: Writer, statement: Statement) -> None:
    """Write each measure at its worst, and the row of their sum."""
    if (first := statement.shortage) is not None:
        _write_shortages(writer, statement, first)
        return
    parts, sizes = [], []
    for weight, measure in statement.terms:
        weight = statement.sense * measure.sign * weight
        for stated in measure.functions:
            function = stated.with_ordinary_weights(value)
            unit = unit_of(writer, function.affines)
            forms = function.mapped(partial(UncertainAffine.of, writer, unit=unit), writer.factor)
            mean = _tail_mean(writer, function.root.affine.law, forms, measure.level)
            parts.append((unit, mean * writer.factor(weight)))
            inner = max((value(x) for x, _ in function.root.maxima), default=1.0)
            sizes.append(unit * inner * value(weight))
    rhs = statement.sense * writer.linear(statement.rhs)
    if not statement.terms:
        sizes = [max(map(abs, rhs.terms.values()), default=1.0) / _RISK_UNITS]
    unit = common_unit(sizes)
    slack = writer.slack(unit, is_upper=statement.sense > 0)
    writer.require(((total(parts) - rhs) / unit - slack) * ROW_UNITS, "level")


def _write_shortages(writer: Writer, statement: Statement, first: Shortage) -> None:
    """Write a sum of shortages, whose `guarantee` has the price of their end and not of the rhs."""
    units = [unit_of(writer, [shortage.outcome]) for _, shortage in statement.terms]
    outwards, parts = eased_end(writer, statement, min(units)), []
    for (weight, shortage), unit in zip(statement.terms, units, strict=True):
        excess = UncertainAffine.of(writer, shortage.outcome, first.side * unit) - outwards / unit
        function = Convex.greatest_of([excess * 0.0, excess])
        parts.append((weight * unit, _tail_mean(writer, shortage.outcome.law, function, 0.0)))
    limit_shortages(writer, statement, parts)


def _tail_mean(writer: Writer, law: JointLaw, function: Convex, level: float) -> Linear:
    rows = law.rows(writer)
    if writer.accuracy.is_sketch:
        return rows.at_member(function)
    return rows.worst(function) if level == 1 else rows.tail_mean(function, level)
