"""Named steps that turn a statement into those that rows are written for.

Each step returns the statements that replace the one it was given, or None if it does not apply.
`new` makes a variable between two bounds, for a probability that the solver chooses.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr.compare import compare_expressions

from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.expressions import bounds_of, weighted
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.statements.base import Statement
from pyomo_dro.reformulation.statements.comparison import UNION, Comparison
from pyomo_dro.reformulation.statements.ends import EndsStatement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.joint import JointStatement
from pyomo_dro.reformulation.statements.measures import JointProbability, Window
from pyomo_dro.reformulation.statements.shortage import ShortageStatement
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.reformulation.statements.window import WindowStatement
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.affine import AffineOutcome

New = Callable[[float, float], Any] | None
Found = list[Statement] | None


def rewritten(statement: Statement, new: New = None) -> list[Statement]:
    for step in _STEPS.get(type(statement), ()):
        if (found := step(statement, new)) is not None:
            return [last for one in found for last in rewritten(one, new)]
    return [statement]


def drop_idle_parts(statement: EndsStatement, new: New) -> Found:
    """Terms of no weight go, and decisions that are numbers join the constants."""
    if not statement.outcomes:
        return None
    pairs = [(a, u.folded() if isinstance(u, AffineOutcome) else u) for a, u in statement.pairs]
    pairs = [pair for pair in pairs if pair[0]]
    return None if pairs == list(statement.pairs) else [replace(statement, pairs=tuple(pairs))]


def drop_empty_demand(statement: WindowStatement, new: New) -> Found:
    """A level that any law meets leaves only the order of the ends."""
    least = sum(min(weight, 0) for weight, _ in statement.pairs)
    is_met = statement.outcomes and isinstance(statement.rhs, float) and statement.rhs <= least
    return [statement.switched_off()] if is_met else None


def shift_sets(statement: WindowStatement, new: New) -> Found:
    """Outcomes with no decision in their weights become sets, and their decisions move the ends."""
    outcomes = [outcome for _, outcome in statement.outcomes]
    if not outcomes or any(u.projection.has_variable_coefficients for u in outcomes):
        return None
    if len(statement.pairs) > 1 and any(u.decisions for u in outcomes):
        return None
    pairs, ends = [], (statement.x_minus, statement.x_plus)
    for weight, term in statement.pairs:
        if isinstance(term, AffineOutcome):
            term, ends = _as_set(term, *ends)
        pairs.append((weight, term))
    caveat = next(filter(None, (u.law.caveat for u in outcomes)), statement.caveat)
    formulation = _for_sets(statement.formulation)
    return [
        WindowStatement(
            ends[0], ends[1], tuple(pairs), statement.rhs, statement.delta, formulation, caveat
        )
    ]


def drop_ordinary_row(statement: HardLimit, new: New) -> Found:
    return [] if statement.is_ordinary else None


def switched_conditions(statement: Comparison, new: New) -> Found:
    """A probability of conditions with `only_if` is a joint statement, even if there is one."""
    for weight, event in statement.terms:
        if isinstance(event, JointProbability) and any(window.switches for window in event.windows):
            level = _scaled(1 / weight, statement.rhs)
            is_least = statement.sense * weight < 0
            if len(statement.terms) > 1 or not (is_least and isinstance(level, float)):
                raise InputError(
                    f"{event.source_expr} has only_if, so it can only be required to be at least a "
                    "number; give it a constraint of its own, with such a level."
                )
            return _joint(statement, event, level)
    return None


def one_probability(statement: Comparison, new: New) -> Found:
    """A probability alone is a joint statement, a hard limit, or a window."""
    if len(statement.terms) != 1 or not isinstance(
        event := statement.terms[0][1], JointProbability
    ):
        return None
    weight = -statement.sense * statement.terms[0][0]
    level = _scaled(-statement.sense / abs(weight), statement.rhs)
    if weight > 0 and isinstance(level, float):
        if len(event.windows) > 1 or statement.formulation == "cvar":
            return _joint(statement, event, level)
        if level > 0 and _is_all_or_nothing(event.windows[0]):
            return [HardLimit(event.windows, statement.formulation)]
    if len(event.windows) > 1:
        return None
    ((outcome, low, high, *_),) = event.windows
    if (
        weight < 0 and outcome.projection.has_variable_coefficients
    ):  # the other side of the end is kept high
        if level <= -1:
            return []
        pairs, rest = ((1.0, outcome),), (statement.delta, statement.formulation)
        return [WindowStatement(high, low, pairs, 1 + level, *rest, is_open=True)]
    pairs = ((1.0 if weight > 0 else -1.0, outcome),)
    return [WindowStatement(low, high, pairs, level, statement.delta, statement.formulation)]


def one_window(statement: Comparison, new: New) -> Found:
    """Probabilities of sets between the same ends are the paper's weighted sum."""
    events = [event for _, event in statement.terms if isinstance(event, JointProbability)]
    if len(events) != len(statement.terms) or len(events) < 2:
        return None
    windows = [window for event in events for window in event.windows]
    if len(windows) > len(events) or any(
        x.outcome.projection.has_variable_coefficients for x in windows
    ):
        return None
    sets, ends = zip(*(_as_set(x.outcome, x.low, x.high) for x in windows), strict=True)
    if statement.caveat or not all(map(_is_same, ends[0] * len(ends), sum(ends, ()))):
        return None
    pairs = tuple(
        (-statement.sense * w, u) for (w, _), u in zip(statement.terms, sets, strict=True)
    )
    rhs, formulation = _scaled(-statement.sense, statement.rhs), _for_sets(statement.formulation)
    caveat = next(filter(None, (window.outcome.law.caveat for window in windows)), "")
    return [
        WindowStatement(ends[0][0], ends[0][1], pairs, rhs, statement.delta, formulation, caveat)
    ]


def variable_levels(statement: Comparison, new: New) -> Found:
    """Any other probability gets a variable, which stands for it in the sum."""
    chances = [
        (statement.sense * w, x) for w, x in statement.terms if isinstance(x, JointProbability)
    ]
    if not chances:
        return None
    assert new is not None
    others = tuple(pair for pair in statement.terms if isinstance(pair[1], TailMean))
    most = bounds_of(_scaled(statement.sense, statement.rhs))[1]
    spare = np.inf if others else most - sum(min(weight, 0) for weight, _ in chances)
    found: list[Statement] = []
    used = []
    for weight, event in chances:
        if len(event.windows) > 1:
            raise InputError(
                f"{event.source_expr} has several conditions, so it can only be required to be "
                "at least a number; give it a constraint of its own, with such a level."
            )
        room = float(np.clip(spare / abs(weight), 0, 1))
        level = new(1 - room, 1.0) if weight < 0 else new(0.0, room)
        alone = replace(statement, terms=((1.0, event),), sense=1 if weight > 0 else -1, rhs=level)
        found.append(replace(alone, caveat=""))
        used.append((-statement.sense * weight, level))
    return [replace(statement, terms=others, rhs=weighted([(1.0, statement.rhs), *used])), *found]


def one_shortage(statement: Comparison, new: New) -> Found:
    """The mean of one positive part is a shortage, which with a constant rhs is one exact row."""
    if len(statement.terms) != 1 or not isinstance(mean := statement.terms[0][1], TailMean):
        return None
    (function, *others), weight = mean.functions, statement.terms[0][0]
    if others or mean.level or [len(pieces) for pieces in function.maxima] != [2]:
        return None
    (zero, excess), ((factor, _),) = (x.affine for x in function.maxima[0]), function.root.maxima
    if not (isinstance(weight, float) and isinstance(factor, float)):
        return None
    if (weight := statement.sense * mean.sign * weight) <= 0 or factor <= 0:
        return None
    if any(
        x.is_random or x.decisions or x.projection.certain.any()
        for x in (zero, function.root.affine)
    ):
        return None
    weight, rhs = weight * factor, _scaled(statement.sense, statement.rhs)
    if not excess.is_random or excess.law.support is not None:
        return None
    if excess.law.as_set is None:
        return [ShortageStatement(None, 0.0, ((weight, excess),), rhs, None, statement.formulation)]
    if excess.projection.has_variable_coefficients:
        return None
    ambiguity, ends = _as_set(excess, None, 0.0)
    pairs = ((weight * abs(float(excess.projection.values[0])), ambiguity),)
    return [ShortageStatement(*ends, pairs, rhs, None, "frontier")]


def split_off_certain(statement: JointStatement, new: New) -> Found:
    """A condition that holds either surely or, at worst, never is a hard limit."""
    windows = [window.folded() for window in statement.windows]
    random = tuple(window for window in windows if not _is_all_or_nothing(window))
    if len(random) == len(windows) and all(map(operator.is_, random, statement.windows)):
        return None
    found: list[Statement] = [replace(statement, event=replace(statement.event, windows=random))]
    certain = tuple(filter(_is_all_or_nothing, windows))
    return found * bool(random) + [HardLimit(certain, statement.formulation)] * bool(certain)


def union_bound(statement: JointStatement, new: New) -> Found:
    """With certain weights and no common draws, each window's risk is a variable."""
    windows, formulation, delta = statement.windows, statement.formulation, statement.delta
    if any(window.switches for window in windows):
        return None
    laws = [window.outcome.law for window in windows]
    is_drawn = len(set(laws)) == 1 and laws[0].takes_windows_together
    if len(windows) == 1 and not (is_drawn and formulation == "cvar"):
        ((outcome, low, high, *_),) = windows
        return [WindowStatement(low, high, ((1.0, outcome),), statement.level, delta, formulation)]
    if (
        new is None
        or is_drawn
        or any(window.outcome.projection.has_variable_coefficients for window in windows)
    ):
        return None
    terms = tuple((1.0, JointProbability((window,), window.source_expr)) for window in windows)
    need, caveat = len(windows) - 1 + statement.level, UNION * (len(set(laws)) < len(laws))
    union = Comparison(terms, -1, need, formulation, delta, UNION, caveat)
    return variable_levels(union, new)


_STEPS: dict[type, tuple[Callable[[Any, New], Found], ...]] = {
    WindowStatement: (drop_idle_parts, drop_empty_demand, shift_sets),
    ShortageStatement: (drop_idle_parts,),
    HardLimit: (drop_ordinary_row,),
    Comparison: (switched_conditions, one_probability, one_window, variable_levels, one_shortage),
    JointStatement: (split_off_certain, union_bound),
}


def _joint(statement: Comparison, event: JointProbability, level: float) -> list[Statement]:
    if statement.delta is not None and statement.formulation not in ("tight", "paper"):
        raise refusal("delta", statement.delta, "has no grid to set in these rows; leave it out")
    joint = JointStatement(event, level, statement.formulation, delta=statement.delta)
    return [joint] if level > 0 else []


def _as_set(outcome: AffineOutcome, low: Any, high: Any) -> tuple[AmbiguitySet, tuple[Any, Any]]:
    """A set, and the ends that it lies between just when the outcome lies between these."""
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


def _scaled(factor: float, part: Any) -> Any:
    return part if factor == 1 else factor * part + 0.0


def _is_same(first: Any, second: Any) -> bool:
    if first is None or second is None or isinstance(first, float) or isinstance(second, float):
        return type(first) is type(second) and first == second
    return first is second or compare_expressions(first, second)


def _for_sets(formulation: str) -> str:
    return "frontier" if formulation in ("conic", "cvar") else formulation
