"""Turn a statement into the canonical forms that rows are written for.

Those are: a sum of tail means or of shortages; one hard limit; one probability that is at least a
number; and the paper's sum of probabilities of sets between the same ends.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr.compare import compare_expressions

from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.expressions import bounds_of, weighted
from pyomo_dro.common.pyomo_tools.types import Expression, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.statements.base import CanonicalForm
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.probability import JointProbability, Window
from pyomo_dro.reformulation.statements.statement import UNION, Statement
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.reformulation.statements.window import WindowStatement
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.kinds.base import JointLaw

_LEAST_RISK = 1e-9  # past this, a standard set has no polygon that a solver resolves

NewLevel = Callable[[float, float], Variable] | None
"""Makes a variable between two bounds, for a probability that the solver chooses."""
Forms = list[CanonicalForm]


def rewritten(statement: CanonicalForm, new_level: NewLevel = None) -> Forms:
    """Return canonical forms that together state as much, or more if one has a caveat."""
    if not isinstance(statement, Statement):
        return [statement]
    if (limit := statement.alone(HardLimit)) is not None:
        return [] if limit.is_ordinary else [statement]
    if any(isinstance(measure, JointProbability) for _, measure in statement.terms):
        return _probabilities(statement, new_level)
    statement = _as_shortage(statement) or statement
    if statement.shortage is not None:
        kept = [(a, replace(x, outcome=x.outcome.folded())) for a, x in statement.terms if a]
        statement = replace(statement, terms=tuple(kept) or statement.terms[:1])
    return [statement]


def require_some_risk(name: str, given: float, level: float, law: JointLaw) -> None:
    """Refuse a level that is so near to 1 that no window of an outcome has it."""
    if level > 1 - _LEAST_RISK and not (level == 1 and law.can_be_certain):
        hint = "lower it, or declare a support and give the condition bare to a DROConstraint"
        hint = f"write {level:g} % as {level / 100:g}" if 1.5 < level < 100 else hint
        problem = f"asks for a probability of {level:.12g}, which no window gives an outcome"
        raise refusal(name, given, f"{problem}; {hint}")


def _probabilities(statement: Statement, new_level: NewLevel) -> Forms:
    """Rewrite a sum that has a probability in it."""
    events = [x for _, x in statement.terms if isinstance(x, JointProbability)]
    switched = [x for x in events if any(window.switches for window in x.windows)]
    if len(statement.terms) == 1 and isinstance(statement.rhs, float):
        ((weight, event),) = statement.terms
        is_joint = switched or len(event.windows) > 1 or statement.formulation == "cvar"
        if is_joint and statement.sense * weight < 0:
            return _joint(statement, event, statement.rhs / weight, new_level)
    if switched:
        raise InputError(
            f"{switched[0]} has only_if, so it can only be required to be at least a number; give "
            "it a constraint of its own, with such a level."
        )
    is_of_windows = len(events) == len(statement.terms) == sum(len(x.windows) for x in events)
    forms = _window_sum(statement) if is_of_windows else None
    return _with_variable_levels(statement, new_level) if forms is None else forms


def _joint(statement: Statement, event: JointProbability, level: float, new: NewLevel) -> Forms:
    """Split off the conditions that hold either surely or, at worst, never, as a hard limit."""
    formulation, delta = statement.formulation, statement.delta
    if delta is not None and formulation not in ("tight", "paper"):
        raise refusal("delta", delta, "has no grid to set in these rows; leave it out")
    if level <= 0:
        return []
    windows = [window.folded() for window in event.windows]
    random = tuple(window for window in windows if not _is_all_or_nothing(window))
    certain = tuple(filter(_is_all_or_nothing, windows))
    joint = Statement(((1.0, replace(event, windows=random)),), -1, level, formulation, delta)
    hard: Forms = [Statement.always(HardLimit(certain), formulation)] * bool(certain)
    return (_union_bound(joint, new) if random else []) + hard


def _union_bound(joint: Statement, new_level: NewLevel) -> Forms:
    """With certain weights and no common draws, make each window's risk a variable."""
    if joint.lone_window is not None:
        return _window_sum(joint) or []
    windows = joint.alone(JointProbability).windows
    laws = {window.outcome.law for window in windows}
    are_together = len(laws) == 1 and windows[0].outcome.law.takes_windows_together
    is_fixed = any(x.switches or x.outcome.projection.has_variable_coefficients for x in windows)
    if new_level is None or are_together or is_fixed:
        return [joint]
    terms = tuple((1.0, JointProbability((x,), (x.source_expr,))) for x in windows)
    need, caveat = len(windows) - 1 + joint.rhs, UNION * (len(laws) < len(windows))
    union = replace(joint, terms=terms, rhs=need, source_expr=UNION, caveat=caveat)
    return _with_variable_levels(union, new_level)


def _window_sum(statement: Statement) -> Forms | None:
    """Rewrite a sum of probabilities of one window each. None if their ends differ."""
    pairs = [(-statement.sense * a, event.windows[0]) for a, event in statement.terms]
    rhs, first = _scaled(-statement.sense, statement.rhs), pairs[0][1]
    has_expr, options = statement.source_expr is not None, (statement.delta, statement.formulation)
    if all(window.outcome.declared_set is not None for _, window in pairs):
        sets = tuple((weight, window.outcome.declared_set) for weight, window in pairs)
        return [WindowStatement(first.low, first.high, sets, rhs, *options)]
    pairs = [(weight, window.folded()) for weight, window in pairs if weight]
    least = sum(min(weight, 0) for weight, _ in pairs)
    if len(pairs) == 1 or not has_expr:
        if isinstance(rhs, float) and rhs <= least:  # any law meets it
            return [WindowStatement.order_of(first.low, first.high)]
        if not pairs:
            return [WindowStatement(first.low, first.high, (), rhs, *options)]
    (weight, first), *others = pairs
    is_scaled = any(x.outcome.projection.has_variable_coefficients for _, x in pairs)
    if others and not has_expr and (is_scaled or any(x.outcome.decisions for _, x in pairs)):
        raise InputError(
            "terms has an outcome with variables beside other terms, and a sum of their "
            "probabilities is not convex; give each term a block and a level of its own."
        )
    is_level = not others and weight > 0 and isinstance(rhs, float) and rhs <= weight
    if is_level and _is_all_or_nothing(first) and (has_expr or is_scaled):
        return [Statement.always(HardLimit((first,)), statement.formulation)]
    if is_scaled:
        return None if others else [_outcome_window(statement, weight, first, rhs)]
    sets, ends = zip(*(_as_set(x.outcome, x.low, x.high) for _, x in pairs), strict=True)
    if others and (statement.caveat or not all(map(_is_same, ends[0] * len(ends), sum(ends, ())))):
        return None
    weighted_sets = tuple(zip((weight for weight, _ in pairs), sets, strict=True))
    caveat = next(filter(None, (window.outcome.law.caveat for _, window in pairs)), "")
    formulation = "frontier" if options[1] in ("conic", "cvar") else options[1]
    low, high = ends[0]
    return [WindowStatement(low, high, weighted_sets, rhs, statement.delta, formulation, caveat)]


def _outcome_window(
    statement: Statement, weight: float, window: Window, rhs: Expression
) -> Statement:
    """Return weight * P(window) >= rhs, for variable coefficients, as a probability and a level."""
    if weight < 0 and statement.source_expr is not None:  # the other side of the end is kept high
        window = window._replace(low=window.high, high=window.low, is_open=True)
        weight, rhs = 1.0, 1 - rhs / weight
    if weight < 0:
        hint = "to keep it out of a window, require it on one side, with a positive weight"
        problem = "is negative, and for an outcome with variables that is not convex"
        raise refusal("the weight of terms[0]", weight, f"{problem}; {hint}")
    if not isinstance(rhs, float):
        hint = "pass a number, as pyo.value gives, and make a new block for each level"
        problem = "can change, and would then multiply the outcome's deviation"
        raise refusal("rhs", rhs, f"{problem}; {hint}")
    if statement.delta is not None:
        raise refusal("delta", statement.delta, "has no grid to set for an outcome; leave it out")
    require_some_risk("rhs", rhs, rhs / weight, window.outcome.law)
    event = JointProbability((window,))
    return Statement(((1.0, event),), -1, rhs / weight, statement.formulation)


def _with_variable_levels(statement: Statement, new_level: NewLevel) -> Forms:
    """Give each probability a variable, which stands for it in the sum."""
    assert new_level is not None
    others = tuple(pair for pair in statement.terms if isinstance(pair[1], TailMean))
    chances = [(statement.sense * a, x) for a, x in statement.terms if not isinstance(x, TailMean)]
    most = bounds_of(_scaled(statement.sense, statement.rhs))[1]
    spare = np.inf if others else most - sum(min(weight, 0) for weight, _ in chances)
    windows, used = [], []
    for weight, event in chances:
        if len(event.windows) > 1:
            raise InputError(
                f"{event} has several conditions, so it can only be required to be at least a "
                "number; give it a constraint of its own, with such a level."
            )
        room = float(np.clip(spare / abs(weight), 0, 1))
        level = new_level(1 - room, 1.0) if weight < 0 else new_level(0.0, room)
        alone = replace(statement, terms=((1.0, event),), sense=1 if weight > 0 else -1, rhs=level)
        windows += rewritten(replace(alone, caveat=""))
        used.append((-statement.sense * weight, level))
    rest = replace(statement, terms=others, rhs=weighted([(1.0, statement.rhs), *used]))
    return rewritten(rest) + windows


def _as_shortage(statement: Statement) -> Statement | None:
    """Spot the mean of one positive part, which for a set and a constant rhs is one exact row."""
    if (mean := statement.alone(TailMean)) is None or mean.stages:
        return None
    (function, *others), weight = mean.functions, statement.terms[0][0]
    if others or mean.level or [len(pieces) for pieces in function.maxima] != [2]:
        return None
    (zero, excess), ((factor, _),) = (x.affine for x in function.maxima[0]), function.root.maxima
    if not (isinstance(weight, float) and isinstance(factor, float)):
        return None
    if (weight := statement.sense * mean.sign * weight) <= 0 or factor <= 0:
        return None
    rest = zero, function.root.affine
    if any(x.is_random or x.decisions or x.projection.certain.any() for x in rest):
        return None
    weight, rhs = weight * factor, _scaled(statement.sense, statement.rhs)
    if not excess.is_random or excess.law.support is not None:
        return None
    if excess.law.as_set is None:
        return Statement.of_shortages(None, 0.0, [(weight, excess)], rhs, statement.formulation)
    if excess.projection.has_variable_coefficients:
        return None
    ambiguity, ends = _as_set(excess, None, 0.0)
    pairs = [(weight * abs(float(excess.projection.values[0])), ambiguity)]
    return Statement.of_shortages(*ends, pairs, rhs, "frontier")


def _as_set(outcome: AffineOutcome, low: Any, high: Any) -> tuple[AmbiguitySet, tuple[Any, Any]]:
    """Return a set, and the ends that it lies between just when the outcome lies between these."""
    fixed, certain = outcome.fixed(), outcome.projection.certain.tolist()
    ambiguity, scale, offset = fixed.law.standardised(fixed.parts, fixed.weights, fixed.shift)
    if outcome.decisions or (scale, offset) != (1, 0):
        moves = [(-x / scale, part) for x, part in zip(certain, outcome.decisions, strict=False)]
        low, high = (
            None if end is None else weighted([(1 / scale, end), *moves], -offset / scale)
            for end in (low, high)
        )
    return ambiguity, (low, high) if scale > 0 else (high, low)


def _is_all_or_nothing(window: Window) -> bool:
    return not window.outcome.is_random or window.outcome.law.worst_law_is_a_point


def _scaled(factor: float, part: Expression) -> Expression:
    return part if factor == 1 else factor * part + 0.0


def _is_same(first: Expression, second: Expression) -> bool:
    if first is None or second is None or isinstance(first, float) or isinstance(second, float):
        return type(first) is type(second) and first == second
    return first is second or compare_expressions(first, second)
