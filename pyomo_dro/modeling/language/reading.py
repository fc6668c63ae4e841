"""Turn what a user has written into a statement."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from pyomo.core.expr import EqualityExpression

from pyomo_dro.common.checks import is_pyomo, show
from pyomo_dro.common.pyomo_tools.expressions import bounds_of, weighted
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.language.conditions import Condition, caveat_of, sides_of, switches_of
from pyomo_dro.modeling.language.convexity import (
    TWO_LAWS,
    as_affine,
    as_convex,
    certain_value,
    with_ordered_pieces,
)
from pyomo_dro.modeling.language.measures import Limit, parts_of
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.probability import JointProbability, Window
from pyomo_dro.reformulation.statements.tail_mean import TailMean
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.evaluation import present
from pyomo_dro.sets.vector.kinds.moments import NOTHING_RANDOM
from pyomo_dro.sets.vector.outcome import Outcome, Summand, law_of


class Check(Protocol):
    """Makes sure that a part, or each part of an outcome, is linear and of the block's model."""

    def __call__(self, part: Any) -> Any: ...

    def outcome(self, outcome: Outcome, ends: Any = ()) -> AffineOutcome: ...


class _Both:
    """Two conditions that have become one window."""

    def __init__(self, first: Any, second: Any) -> None:
        self._conditions = dict.fromkeys([first, second])

    def __str__(self) -> str:
        return " and ".join(map(str, self._conditions))


def read_limit(limit: Limit, check: Check, formulation: str, delta: Any) -> Statement:
    terms, certain = parts_of(limit.left - limit.right)
    right = parts_of(limit.right)[1]
    left = parts_of(limit.left)[1]
    rhs = check(right if isinstance(left, float) and not left else -certain)
    found = read_terms(terms, limit.sense, check, len(terms) == 1 and isinstance(rhs, float))
    if len(found) == 1 and isinstance(found[0][1], JointProbability) and isinstance(rhs, float):
        _require_a_fraction(rhs / found[0][0], limit)
    return Statement(found, limit.sense, rhs, formulation, delta, limit)


def read_terms(
    terms: Any, sense: int, check: Check, is_alone: bool = False
) -> tuple[tuple[Any, JointProbability | TailMean], ...]:
    """Read the terms of a sum that is kept low, or for `sense` -1 high.

    It `is_alone` if it is one term, and is limited by a number.
    """
    found: list[tuple[Any, JointProbability | TailMean]] = []
    for weight, term in terms:
        weight = check(weight)
        if isinstance(weight, float) and not weight:
            continue
        if isinstance(term, TailMean):
            found.append((weight, _tail_mean(term, sense * present(weight), check)))
        elif isinstance(weight, float):
            found.append((weight, _joint_probability(term, sense * weight < 0, check, is_alone)))
        else:
            hint = "pass a number, as pyo.value gives, or divide the other side by it"
            raise InputError(f"{term} is scaled by {show(weight)}, which can change; {hint}.")
    return tuple(found)


def read_condition(condition: Condition, check: Check, formulation: str) -> Statement:
    """Return the statement that a bare condition always holds."""
    statement = _always(condition, check, formulation)
    return replace(statement, caveat=caveat) if (caveat := caveat_of(condition)) else statement


def _always(condition: Condition, check: Check, formulation: str) -> Statement:
    left, limits = sides_of(condition)
    (sign, right), *others = limits
    switches = tuple(map(check, switches_of(condition)))
    if sign == "==":
        if (difference := as_affine(left - right)) is None:
            raise InputError(f"{condition} has a maximum, or two vectors, in an equality; use <=.")
        window = Window(check.outcome(difference), 0.0, 0.0, condition, switches=switches)
        return Statement.always(HardLimit((window,), not switches), formulation, condition)
    if sign in ("<=", ">=") and not (others or switches) and as_affine(left - right) is None:
        sense = 1 if sign == "<=" else -1
        functions = as_convex(left - right, sense, condition)
        if len(functions) > 1 or not functions[0].is_one_maximum:
            worst = _tail_mean(TailMean(left - right, 1.0), sense, check)
            return Statement(((1.0, worst),), sense, 0.0, formulation, None, condition)
    limit = HardLimit(_merged(_windows(condition, check, None)))
    return Statement.always(limit, formulation, condition)


def read_ordinary(relation: Any) -> HardLimit:
    """Read Pyomo's own row, which may be nonlinear. Each side is a decision of its own."""
    is_equality, windows = isinstance(relation, EqualityExpression), []
    for small, large in zip(relation.args, relation.args[1:], strict=False):
        sides = [
            Summand(x * y, None, None) if not is_pyomo(y) else Summand(x, y, None)
            for x, y in ((1.0, small), (-1.0, large))
            if y is not None
        ]
        outcome = AffineOutcome.of(Outcome(NOTHING_RANDOM, sides))
        windows += [Window(outcome, 0.0 if is_equality else None, 0.0, relation)] * (len(sides) > 1)
    return HardLimit(tuple(windows), is_equality, is_ordinary=True)


def _require_a_fraction(level: float, limit: Limit) -> None:
    if not -1e-12 <= level <= 1 + 1e-12:
        percent = 1 - level if level < 0 else level
        hint = f"write {percent:g} % as {percent / 100:g}" if 1 < percent <= 100 else "mend it"
        raise InputError(f"{limit} has a level outside [0, 1], where a probability lies; {hint}.")


def _tail_mean(term: TailMean, direction: float, check: Check) -> TailMean:
    """Read a tail mean. `direction` is positive if it is to be kept low."""
    sign = -1 if direction < 0 else 1
    if sign < 0 and 0 < term.level < 1:
        raise InputError(
            f"{term} can only be kept low, and here it is pushed up, which is not convex; for the "
            "lower tail of a profit, write -cvar(-profit, level)."
        )
    try:
        functions = as_convex(term.source_expr, sign, term)
    except InputError:
        if direction:
            raise
        functions = as_convex(term.source_expr, sign := -1, term)  # a Param at 0 tells no direction
    found = (one.mapped(check.outcome, check) for one in functions)
    return replace(term, functions=tuple(map(with_ordered_pieces, found)), sign=sign)


def _joint_probability(
    chance: JointProbability, is_least: bool, check: Check, is_alone: bool
) -> JointProbability:
    scales = chance.scales or [None] * len(chance.conditions)
    pairs = zip(chance.conditions, scales, strict=True)
    windows = [x for one, scale in pairs for x in _windows(one, check, scale)]
    found = _merged(windows, has_scales=chance.scales is not None)
    is_convex = not found[0].outcome.projection.has_variable_coefficients or (
        is_alone and found[0].can_be_turned
    )
    if not is_least and (len(found) > 1 or not is_convex):
        raise InputError(
            f"{chance} can only be kept high, and here it is kept low, which is not convex or lets "
            "mass sit on the end; turn it round, as in probability(loss <= limit) >= 0.95."
        )
    if len(found) > 1:
        found = tuple(x._replace(scale=x.scale or _largest_weight(x.outcome)) for x in found)
    return replace(chance, windows=found)


def _windows(condition: Any, check: Check, scale: float | None) -> list[Window]:
    """Return the windows that all hold just when the condition does."""
    if not isinstance(condition, Condition):
        found = read_ordinary(condition).windows
        return [window.mapped(check)._replace(source_expr=str(condition)) for window in found]
    left, limits = sides_of(condition)
    if any(sign not in ("<=", ">=") for sign, _ in limits):
        hint = "write <=, >= or between; an equality that always holds needs no probability()"
        raise InputError(f"{condition} cannot be stated here; {hint}.")
    factors: list[Any] = []
    switches = tuple(map(check, switches_of(condition)))
    outcome, ends = as_affine(left), {sign: certain_value(right) for sign, right in limits}
    if outcome is not None and not any(end is None for end in ends.values()):
        low, high = (check(ends[sign]) if sign in ends else None for sign in (">=", "<="))
        listed = [(check.outcome(outcome, ends.values()), low, high)]
        if switches and law_of(outcome).as_set is not None and len(ends) == 2:
            listed = [(listed[0][0], low, None), (listed[0][0], None, high)]  # one end at a time
    else:
        listed = []
        for sign, right in limits:
            function, *others = as_convex(left - right, 1 if sign == "<=" else -1, condition)
            if others:
                raise InputError(f"{condition} {TWO_LAWS}.")
            if not function.is_one_maximum:
                hint = "limit its cvar, which is more cautious"
                hint = "put it into a Disjunct" if switches else hint
                what = "a second stage" if function.stages else "a sum of maxima"
                raise InputError(f"{condition} has {what}; {hint}.")
            listed += [(check.outcome(piece), None, 0.0) for piece in function.pieces()]
            weights = (weight for piece in function.all_pieces() for weight, _ in piece.maxima)
            factors += filter(is_pyomo, weights)
    return [Window(*one, condition, scale or 0.0, tuple(factors), switches) for one in listed]


def _largest_weight(outcome: AffineOutcome) -> float:
    """Return the largest coefficient of a random part in an outcome.

    It grows with a condition's unit, and is 1 for a part that stands alone or in a rule.

    A decision counts at its bound, if it has one, so that its own unit does not matter.
    """
    reaches = np.abs([*map(bounds_of, outcome.decisions), (1.0, 1.0)]).max(axis=1)
    sizes = np.where(np.isfinite(reaches) & (reaches > 0), reaches, 1)[outcome.projection.columns]
    return float(np.abs(outcome.projection.values * sizes).max(initial=0)) or 1.0


def _merged(windows: list[Window], has_scales: bool = False) -> tuple[Window, ...]:
    """Return the windows, with one upper and one lower limit on the same random part as one."""
    if len(windows) < 2:
        return tuple(windows)
    alike: dict[Any, list[tuple[int, float]]] = defaultdict(list)
    for k, window in enumerate(windows):
        found, keys = window.outcome.projection, [*map(id, window.outcome.decisions), 0]
        entries = sorted((x, keys[y], z) for x, y, z in found.entries() if x >= 0)
        if entries:
            first = entries[0][2]
            shape = tuple((part, key, f"{value / first:.12g}") for part, key, value in entries)
            is_apart = bool(window.switches) and found.law.as_set is not None
            switches = k if is_apart else tuple(map(id, window.switches))
            alike[id(found.law), shape, switches].append((k, first))
    kept: list[Any] = list(windows)
    for (k, first), (j, second) in (pair for pair in alike.values() if len(pair) == 2):
        one, other, ratio = windows[k], windows[j], second / first
        if len(one.sides()) + len(other.sides()) > 2:
            continue
        ((side, _),), ((other_side, end),) = one.sides(), other.sides()
        if side * other_side * ratio < 0 and not (
            has_scales and one.scale * abs(ratio) != other.scale
        ):
            end = _in_terms_of(one.outcome, other.outcome, ratio, end)
            both = one._replace(
                source_expr=_Both(one.source_expr, other.source_expr),
                factors=one.factors + other.factors,
            )
            kept[k], kept[j] = both._replace(**{"low" if side > 0 else "high": end}), None
    return tuple(filter(None, kept))


def _in_terms_of(one: AffineOutcome, other: AffineOutcome, ratio: float, end: Any) -> Any:
    """Return the other's end as one of this outcome, whose random part is the other's over
    `ratio`."""
    moves: dict[int, tuple[float, Any]] = {}
    for outcome, factor in ((one, 1.0), (other, -1 / ratio)):
        certain = outcome.projection.certain.tolist()
        for part, number in zip([*outcome.decisions, None], certain, strict=True):
            moves[id(part)] = moves.get(id(part), (0.0,))[0] + factor * number, part
    pairs = [(number, 1.0 if part is None else part) for number, part in moves.values() if number]
    return end if ratio == 1 and not pairs else weighted([(1 / ratio, end), *pairs])
