"""The rows of a sum of means, tail means and worst values."""

from functools import partial

from pyomo.core import value

from pyomo_dro.reformulation.rows.shortage import eased_end, limit_shortages
from pyomo_dro.reformulation.statements.shortage import Shortage
from pyomo_dro.reformulation.statements.statement import Statement
from pyomo_dro.reformulation.writer import Linear, Writer, total
from pyomo_dro.sets.vector.convex import Convex, refuse_stage
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.recourse.worst_case import is_at_a_point
from pyomo_dro.sets.vector.rows.second_stage import SecondStageForms
from pyomo_dro.sets.vector.rows.uncertain_affine import UncertainAffine, common_unit, unit_of
from pyomo_dro.sets.vector.second_stage import BY_A_RULE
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
            unit, mean = _mean_in_its_unit(writer, function, measure.level)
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


def _mean_in_its_unit(writer: Writer, function: Convex, level: float) -> tuple[float, Linear]:
    """Return a unit for a function of outcomes, and its worst tail mean in that unit."""
    law, stages = function.root.affine.law, function.stages
    if not all(stage.is_written for stage in stages):  # then no solver takes the block's rows
        if level == 1 and is_at_a_point(law, level) and stages[0].is_on_draws:
            refuse_stage(stages[0])
        return 1.0, writer.zero()
    rules = [stage.rule for stage in stages if stage.rule is not None]
    costs = [(1, stage.cost_variables()[0]) for stage in stages]
    unit = unit_of(writer, [*function.affines, *rules], costs)
    as_form = partial(UncertainAffine.of, writer, unit=unit)
    forms = function.mapped(as_form, writer.factor, lambda x: SecondStageForms(writer, x, unit))
    if rules:
        writer.record_approximation(caveat=BY_A_RULE)
        if writer.is_relaxation:
            return unit, law.rows(writer).at_member(forms)
        forms = forms.with_affine_stages(lambda x: x.stage.rule and as_form(x.stage.rule))
    return unit, _tail_mean(writer, law, forms, level)


def _tail_mean(writer: Writer, law: JointLaw, function: Convex, level: float) -> Linear:
    rows = law.rows(writer)
    if writer.accuracy.is_sketch:
        return rows.at_member(function)
    if level == 1:
        return rows.worst(function)
    bounds = [rows.tail_mean(function, level)]
    # Optimistic rows may leave a part of the ball out. A law that was worst somewhere mends that.
    for table in writer.worst_points.get((law, level), []) if writer.is_relaxation else ():
        known = law.as_draws.on_points(table[:, 1:], table[:, 0])
        bounds += [] if function.stages else [known.rows(writer).tail_mean(function, level)]
    return writer.epigraph("worst", bounds) if bounds[1:] else bounds[0]
