"""The rows of a sum of means, tail means and worst values."""

from pyomo.core import value

from pyomo_dro.reformulation.statements.comparison import Comparison
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.convex import Convex
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine, common_unit, unit_of
from pyomo_dro.tolerances import ROW_UNITS

_RISK_UNITS = 1e3  # a row of probabilities alone counts in this part of the largest weight


def write_comparison(writer: Writer, statement: Comparison) -> None:
    parts, sizes = [], []
    for weight, measure in statement.terms:
        assert isinstance(measure, TailMean)
        weight = statement.sense * measure.sign * weight
        for stated in measure.functions:
            function = stated.with_ordinary_weights(value)
            unit = unit_of(writer, function.affines)
            parts.append(
                (unit, _tail_mean(writer, function, measure.level, unit) * writer.factor(weight))
            )
            inner = max((value(x) for x, _ in function.root.maxima), default=1.0)
            sizes.append(unit * inner * value(weight))
    rhs = statement.sense * writer.linear(statement.rhs)
    if not statement.terms:
        sizes = [max(map(abs, rhs.terms.values()), default=1.0) / _RISK_UNITS]
    unit = common_unit(sizes)
    slack = writer.slack(unit, is_upper=statement.sense > 0)
    writer.require(((total(parts) - rhs) / unit - slack) * ROW_UNITS, "level")


def _tail_mean(writer: Writer, function: Convex, level: float, unit: float) -> Linear:
    law = function.root.affine.law.rows(writer)
    forms = function.mapped(
        lambda outcome: UncertainAffine.of(writer, outcome, unit), writer.factor
    )
    if writer.accuracy.is_sketch:
        return law.at_member(forms)
    return law.worst(forms) if level == 1 else law.tail_mean(forms, level)
