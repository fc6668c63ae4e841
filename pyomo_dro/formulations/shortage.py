"""The rows of a shortage. Its curve is convex, so chords are safe and no integer is needed."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_dro.ambiguity.sets import term_of
from pyomo_dro.formulations.expansion import Accuracy, Expansion, step_of
from pyomo_dro.formulations.guarantee import Guarantee
from pyomo_dro.formulations.link import row_scale, weighted_sum
from pyomo_dro.formulations.outcomes.cone import standard_deviation
from pyomo_dro.formulations.outcomes.draws import DrawRows
from pyomo_dro.formulations.outcomes.ends import reach, unit_of
from pyomo_dro.formulations.rows.auxiliary import Auxiliary
from pyomo_dro.formulations.rows.mixture import write_region
from pyomo_dro.pyomo_tools.expressions import has_params
from pyomo_dro.region import ANYWHERE, Chords, Region, scale_of, shortage_chords, shortage_limit
from pyomo_dro.statements import ShortageStatement, WindowStatement
from pyomo_dro.tolerances import OUTCOME_TOLERANCE, SHORTAGE_TOLERANCE, SMALLEST_COEFFICIENT
from pyomo_dro.vectors.affine import AffineOutcome
from pyomo_dro.vectors.joint import JointMoments, standard_set

OF_SETS, OF_OUTCOMES = Accuracy(SHORTAGE_TOLERANCE), Accuracy(2 * OUTCOME_TOLERANCE)
_ROW_UNITS = 16  # the row of the rhs counts in this part of a unit, so that its tolerance is small


def write_shortage_limit(
    block: Any, statement: ShortageStatement, accuracy: Accuracy = OF_SETS
) -> Expansion:
    """With a constant rhs, the shortage limits its end as a probability would."""
    side, terms = statement.side, statement.terms
    limit = shortage_limit(terms, side, statement.rhs, accuracy.optimistic)
    boxes = np.array([[*ANYWHERE, *ANYWHERE]])
    boxes[0, 2 if side > 0 else 1] = side * (limit + accuracy.margin * scale_of(terms).spread)
    window = WindowStatement(
        statement.x_minus, statement.x_plus, statement.pairs, 0.0, None, "frontier"
    )
    region = Region.of_boxes(boxes[: limit < math.inf], 0.0)
    write_region(block, window, region, step := step_of(window), accuracy.optimistic)
    return Expansion(step, is_empty=region.is_empty)


def write_shortage(
    block: Any, statement: ShortageStatement, accuracy: Accuracy = OF_SETS
) -> Expansion:
    """The sets share one curve, and each outcome has its own."""
    rows, side = Auxiliary(block), statement.side
    if rows.in_disjunct:
        decisions = (x for _, outcome in statement.outcomes for x in outcome.decisions)
        rows.rely_on_bounds([statement.end, *decisions])
    usual = statement.unit / (sum(weight for weight, _ in statement.pairs) or 1)
    guarantee = Guarantee(block, statement, usual, is_upper=side < 0)
    eased = usual * (guarantee.slack - accuracy.margin)  # added to side * end
    scale = row_scale(statement.rhs, statement.unit / _ROW_UNITS, statement.unit)
    parts = [scale * statement.unit * accuracy.margin]
    if statement.terms:
        chords = shortage_chords(statement.terms, side, accuracy.tolerance, accuracy.optimistic)
        write = _by_rows if rows.in_disjunct else _by_moves
        parts.append(write(rows, statement, chords, eased, scale))
    for weight, outcome in statement.outcomes:
        unit = unit_of(outcome)
        room, per_unit = reach(statement.end, side, outcome, unit)
        room = rows.equal("room", room) / per_unit + eased / unit
        parts.append(scale * weight * unit * _of_outcome(rows, statement, outcome, room, accuracy))
    if not (statement.terms or statement.outcomes):
        parts.append(rows.variable("shortage", 0.0, 0.0))
    guarantee.require(scale * statement.rhs - sum(parts))
    return Expansion(0.0)


def _by_moves(
    rows: Auxiliary, statement: ShortageStatement, chords: Chords, eased: Any, scale: float
) -> Any:
    """From the last corner, the end moves back some way `along` each chord, and then the ray.

    The simplex method passes a chord by flipping a bound, where a row per chord would cost it a
    pivot through every block that shares a row with this one.
    """
    block, (y, value, steepest) = rows.block, chords
    spread = scale_of(statement.terms).spread
    lengths, slopes = np.diff(y) / spread, np.r_[-np.diff(value) / np.diff(y), steepest]
    block.along = pyo.Var(pyo.RangeSet(0, len(lengths)), within=pyo.NonNegativeReals)
    along = list(block.along.values())
    for distance, length in zip(along, lengths.tolist(), strict=False):
        distance.setub(length)
    factor = row_scale(statement.end, spread, float(np.abs(y).max()))
    position = factor * statement.side * statement.end + factor * eased
    moves = LinearExpression([MonomialTermExpression((factor * spread, x)) for x in along])
    block.link = pyo.Constraint(pyo.Any)
    block.link["end"] = moves + position >= factor * float(y[-1])
    if not has_params(statement.rhs):
        # This one is implied. Without it, presolve puts all chords of all blocks into a row that
        # the blocks share, which takes HiGHS quadratic time.
        ray = factor / steepest * statement.rhs + position
        block.link["ray"] = ray >= factor * float(y[0] + value[0] / steepest)
    rises = np.maximum(scale * spread * slopes, SMALLEST_COEFFICIENT)
    return weighted_sum(along, rises) + scale * float(value[-1])


def _by_rows(
    rows: Auxiliary, statement: ShortageStatement, chords: Chords, eased: Any, scale: float
) -> Any:
    """In a Disjunct, where the moves' long bounds would become big Ms."""
    found, side = scale_of(statement.terms), statement.side
    size = found.spread * sum(weight for weight, _ in statement.terms)
    y, value, steepest = chords
    standard = Chords(
        (y - side * found.centre) / found.spread, value / size, steepest * found.spread / size
    )
    room = (side * (statement.end - found.centre) + eased) / found.spread
    return scale * size * _above_chords(rows, standard, room, 1.0)


def _of_outcome(
    rows: Auxiliary,
    statement: ShortageStatement,
    outcome: AffineOutcome,
    room: Any,
    accuracy: Accuracy,
) -> Any:
    """At least its worst shortage, in units, if the end lies `room` units past its centre."""
    law, unit, is_conic = outcome.projection.law, unit_of(outcome), statement.formulation == "conic"
    cone = accuracy._replace(tolerance=accuracy.tolerance / 2)
    if isinstance(law, JointMoments):
        standard = (term_of(1.0, standard_set(law.shape)),)
        chords = shortage_chords(standard, statement.side, accuracy.tolerance, accuracy.optimistic)
        deviation = standard_deviation(rows, outcome, unit, cone, is_conic)
        # A line over the curve meets the axis above 0, so the rows only tighten with the deviation.
        return _above_chords(rows, chords, room, deviation, least_intercept=0.0)
    draws = DrawRows(rows, outcome, unit)
    each = range(len(draws.law.mass))
    excess = [rows.above("excess", [draws.deviation(k, statement.side) - room]) for k in each]
    mass = np.maximum(draws.law.mass, SMALLEST_COEFFICIENT)  # a rare draw may lie far out
    return weighted_sum(excess, mass) + draws.transport(cone, is_conic)


def _above_chords(
    rows: Auxiliary, chords: Chords, room: Any, deviation: Any, least_intercept: float = -math.inf
) -> Any:
    """At least deviation * curve(room / deviation)."""
    y, value, steepest = chords
    slopes = np.r_[steepest, -np.diff(value) / np.diff(y), 0]
    intercepts = np.maximum(np.r_[value[0], value] + slopes * np.r_[y[0], y], least_intercept)
    lines = zip(intercepts.tolist(), slopes.tolist(), strict=True)
    return rows.above("shortage", [height * deviation - slope * room for height, slope in lines])
