"""Decisions that react to what has been seen."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component import ModelComponentFactory

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import Random
from pyomo_dro.common.checks import blame, refusal, show, warn
from pyomo_dro.common.pyomo_tools import private
from pyomo_dro.common.pyomo_tools.lookalikes import can_grow
from pyomo_dro.common.pyomo_tools.types import Block, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.components.base import BuiltWhole
from pyomo_dro.modeling.components.constraint import DROConstraint
from pyomo_dro.modeling.components.rule_members import LikeAVar, RuleMember
from pyomo_dro.modeling.language.piecewise import as_outcome
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.evaluation import present
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.kinds.moments import NOTHING_RANDOM
from pyomo_dro.sets.vector.outcome import Outcome, Summand, summands_of, text_of_outcome
from pyomo_dro.sets.vector.random_vector import RandomVector

_MOST_LINES, _MOST_TERMS = 30, 8
_RISK_WORTH_A_WARNING = 0.1
_STEEPEST = 10.0  # no rule crosses its whole range in less than this part of a spread


class _Seen(NamedTuple):
    """direction @ xi + shift, which is `middle` at the law's centre."""

    label: Any
    text: str
    law: JointLaw
    direction: dict[int, float]
    shift: float
    middle: float


@ModelComponentFactory.register("A decision that is affine in what it sees.")
class DecisionRule(LikeAVar, BuiltWhole):
    """An indexed decision that is made later, as an affine function of what is seen by then.

    ``m.order[t]`` is an `Outcome`, whose constant and slopes the solver chooses. The rule is used
    as a Var is: with ``in``, ``len``, ``items``, slices and ``fix``, and with no index as one
    outcome. After a solve, it prints as a policy.

    Args:
        *index_sets: As for Pyomo's Var.
        sees: What a member reacts to: a `RandomVector`, or a list of outcomes with no decision in
            them, such as parts or ``xi.sum()``. Or a dict or a rule ``(model, *index)`` of those.
        bounds: A pair (low, high) that holds on the whole support, with None for an open end. Or
            a dict or a rule of such pairs. The indexed `DROConstraint` ``limits`` states them.
        name: As for any Pyomo component.
        doc: As for any Pyomo component.
        **unknown: Any other keyword is refused, with the name that is closest to it.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> demand = dro.RandomVector.within(dro.Support([80, 90], [120, 130]))
        >>> m = pyo.ConcreteModel()
        >>> m.order = dro.DecisionRule([0, 1], sees=lambda m, t: [demand[0]][:t], bounds=(0, 140))
        >>> m.enough = dro.DROConstraint(expr=m.order[0] + m.order[1] >= demand.sum())
        >>> left = m.order[0] + m.order[1] - demand.sum()
        >>> m.cost = dro.DROObjective(expr=left + 0.1 * m.order[0])
        >>> _ = pyo.SolverFactory("highs").solve(m)
        >>> print(m.order)
        order[0] = 110
        order[1] = 20 + xi[0]
    """

    _can_grow = False  # whether its index has a ContinuousSet that is yet to be discretized

    def __init__(
        self,
        *index_sets: Any,
        sees: Any = None,
        bounds: Any = None,
        name: str | None = None,
        doc: str | None = None,
        **unknown: Any,
    ) -> None:
        labels = {key: text for key, text in {"name": name, "doc": doc}.items() if text is not None}
        super().__init__(rule=_build, **labels)
        sets = [list(one) if isinstance(one, Iterator) else one for one in index_sets]
        self._declared: Any = (
            sets,
            list(sees) if isinstance(sees, Iterator) else sees,
            bounds,
            unknown,
        )
        self._members: dict[Any, tuple[Outcome, list[_Seen]]] = {}

    def _member_at(self, index: Any) -> RuleMember:
        member, seen = self._member(index)
        if not isinstance(member, RuleMember):  # an earlier release pickled it
            member = RuleMember.of(member)
            self._members[_key(_as_tuple(index))] = member, seen
        return member

    def _member(self, index: Any) -> tuple[Outcome, list[_Seen]]:
        if self._can_grow and len(self._members) < len(self.index_set()):
            _add_members(self)  # a ContinuousSet has grown
        try:
            return self._members[index if not isinstance(index, tuple) else _key(index)]
        except (KeyError, TypeError):
            hint = f"use one of {show(list(self._members))}"
            raise _NoSuchMember(f"{self.name} has no member {show(index)}; {hint}.") from None

    def coefficients(self, index: Any = ()) -> dict[Any, float]:
        """Return the policy of one member: its "constant", and the slope on each thing that it
        sees.

        Args:
            index: The member. A part that it sees goes by its label. Another outcome, and a part
                that is labelled "constant", goes by its text.

        Raises:
            NoSolutionError: The model has not been solved.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> xi = dro.RandomVector({"wind": 0}, [1])
            >>> m = pyo.ConcreteModel()
            >>> m.gas = dro.DecisionRule(sees=xi)
            >>> m.balance = dro.DROConstraint(expr=m.gas + xi["wind"] == 50)
            >>> _ = dro.solve(m, progress=False)
            >>> m.gas.coefficients()
            {'constant': 50.0, 'wind': -1.0}
        """
        constant, slopes = self._policy(index)
        named = {one.text if one.label == "constant" else one.label: x for one, x in slopes}
        return {"constant": constant} | named

    def _bound_coefficients(self, index: Any, low: float | None, high: float | None) -> None:
        """Give a member's base and slopes the bounds that a Disjunct needs, from its own."""
        if low is None or high is None:
            return
        member, seen = self._member(index)
        base, *slopes = {id(x.factor): x.factor for x in summands_of(member)}.values()
        base.bounds = low - (high - low), high + (high - low)
        for slope, one in zip(slopes, seen, strict=True):
            spread = max(abs(x) * one.law.spreads[k] for k, x in one.direction.items())
            most = _STEEPEST * (high - low) / float(spread) if spread else 0.0
            slope.bounds = -most, most

    def _policy(self, index: Any) -> tuple[float, list[tuple[_Seen, float]]]:
        seen, key = self._member(index)[1], _as_tuple(_key(_as_tuple(index)))
        slopes = [(one, present(self.slope[_key((*key, k))])) for k, one in enumerate(seen)]
        base = present(self.base[key or None])
        return base - sum(slope * one.middle for one, slope in slopes), slopes

    def __str__(self) -> str:
        if not self._members or all(base.value is None for base in self.base.values()):
            return self.name
        lines = list(map(self._line, list(self._members)[:_MOST_LINES]))
        more = len(self._members) - len(lines)
        return "\n".join(lines + [f"and {more:,} more"] * (more > 0))

    def _name_of(self, variable: Variable) -> str:
        """Return a member's name for its base, and nothing for a slope, for the text of an
        outcome."""
        is_base = variable.parent_component() is self.base
        return variable.name.replace(f"{self.name}.base", self.name, 1) if is_base else ""

    def _line(self, index: Any) -> str:
        base = self.base[index if index != () else None]
        name = self._name_of(base)
        if base.value is None:
            return f"{name} is in no row"
        constant, slopes = self._policy(index)
        sizes = [
            abs(slope) * max(abs(x) * one.law.spreads[k] for k, x in one.direction.items())
            for one, slope in slopes
        ]
        noise = 1e-7 * float(max([abs(constant), *sizes]))
        used = [pair for pair, size in zip(slopes, sizes, strict=True) if size > noise]
        words = [f"{slope:.4g}*{one.text}" for one, slope in used[:_MOST_TERMS]]
        words = [f"{constant:.6g}"] * (abs(constant) > noise or not words) + words
        words += [f"{len(used) - _MOST_TERMS} more"] * (len(used) > _MOST_TERMS)
        return f"{name} = {' + '.join(words)}".replace("+ -", "- ").replace(" 1*", " ")


class _NoSuchMember(InputError, KeyError):
    __str__ = InputError.__str__


def _build(rule: DecisionRule) -> None:
    """Build a rule's variables and members. It stands at module level, for the sake of pickles."""
    sets, sees, _, unknown = rule._declared
    with blame(f"DecisionRule '{rule.name}'"):
        checks.known_keywords(unknown, ("sees", "bounds"))
        if sees is None:
            raise refusal(
                "sees", None, "is missing; pass what the decision reacts to, or use a Var"
            )
        rule.base, rule.slope = pyo.Var(*sets), pyo.Var(pyo.Any, dense=False, initialize=0)
    _add_members(rule)


def _add_members(rule: DecisionRule) -> None:
    """Give each index its member, if it has none yet, and state the new members' bounds."""
    (sets, sees, bounds, _), model = rule._declared, rule.parent_block()
    known: dict[int, tuple[Any, list[_Seen]]] = {}
    limits, rule._can_grow = {}, False  # `bounds` may ask for an earlier member meanwhile
    with blame(f"DecisionRule '{rule.name}'"):
        indices = rule.index_set() if rule.index_set().isfinite() else ()
        for index in indices:
            if (key := () if index is None else index) in rule._members:
                continue
            seen = _read_seen(_at(sees, model, key, "sees"), known)
            # The slopes act on distances from the centre, so that they stay out of the mean's rows.
            summands = [Summand(1.0, rule.base[index], None)]
            start = _as_tuple(_key((key,)))
            for k, one in enumerate(seen):
                slope = private.add_variable(rule.slope, (*start, k) if start else k, None, None)
                slope.set_value(0, skip_validation=True)
                summands.append(Summand(1.0, slope, one.direction))
                if offset := one.shift - one.middle:
                    summands.append(Summand(offset, slope, None))
            outcome = RuleMember(seen[0].law if seen else NOTHING_RANDOM, summands)
            rule._members[key] = outcome, seen
            if (ends := _at(bounds, model, key, "bounds")) is not None:
                low, high = checks.items("bounds", ends, "a pair (low, high)", 2)
                if low is not None or high is not None:
                    limits[index] = outcome.between(low, high)
        if limits and rule.component("limits") is not None:
            for index, limit in limits.items():
                rule.limits.index_set().add(index)
                rule.limits[index] = limit
        elif limits and sets:
            rule.limits = DROConstraint(pyo.Set(initialize=list(limits)), expr=limits)
        elif limits:
            rule.limits = DROConstraint(expr=limits[None])
    rule._can_grow = rule.index_set().isfinite() and can_grow(rule.index_set())
    if not rule._can_grow:
        rule._declared = None  # a lambda in it could not be pickled
    if doubt := _overfitting(rule, bool(limits)):
        warn(f"DecisionRule '{rule.name}': {doubt}.")


def _overfitting(rule: DecisionRule, has_bounds: bool) -> str | None:
    """Return a warning if the rule has too many coefficients for the draws that it is fitted to.

    With d coefficients on n draws, a limit that holds at each draw fails on a share of up to about
    d / (n + 1) of new ones.
    """
    seen = max((seen for _, seen in rule._members.values()), key=len, default=[])
    if not (seen and (draws := seen[0].law.fitted_draws)):
        return None
    coefficients = len(seen) + 1
    counts = f"a member has {coefficients:,} coefficients, and there are {draws:,} draws"
    if has_bounds and coefficients > _RISK_WORTH_A_WARNING * (draws + 1):
        return (
            f"its bounds hold at the draws only, and will often fail on new data, as {counts}; "
            "declare a support, or let it see less"
        )
    if coefficients >= draws > 2:
        return f"{counts}, so it can fit each draw as if it knew the future; let it see less"
    return None


def _at(given: Any, model: Block, index: Any, name: str) -> Any:
    if isinstance(given, Mapping):
        if index not in given:
            raise refusal(f"the keys of {name}", list(given), f"lack {index!r}; give it a value")
        return given[index]
    return given(model, *_as_tuple(index)) if callable(given) else given


def _read_seen(given: Any, known: dict[int, tuple[Any, list[_Seen]]]) -> list[_Seen]:
    """Return what a member sees. `known` spares reading the same vector for every member."""
    if id(given) in known:
        return known[id(given)][1]
    is_one = isinstance(given, Random | RandomVector)
    listed = (
        [given] if is_one else checks.items("sees", given, "a RandomVector, or a list of outcomes")
    )
    listed = [x for one in listed for x in (one if isinstance(one, RandomVector) else [one])]
    read = (one for one in map(_read_one, listed) if one.direction)
    seen = list({(one.law, *one.direction.items()): one for one in read}.values())
    if len({one.law for one in seen}) > 1:
        raise InputError("sees has parts of two vectors or sets; put them into one RandomVector.")
    known[id(given)] = given, seen
    return seen


def _read_one(given: Any) -> _Seen:
    outcome = as_outcome(given) if isinstance(given, AmbiguitySet) else given
    if not isinstance(outcome, Outcome):
        raise refusal(
            "an entry of sees", given, "must be an outcome, such as xi[label] or xi.sum()"
        )
    if (affine := AffineOutcome.of(outcome)).decisions:
        hint = "a slope times it is not linear, so let the rule see the random parts themselves"
        raise refusal("an entry of sees", given, f"has {affine.decisions[0]} in it; {hint}")
    fixed, text = affine.fixed(), text_of_outcome(outcome)
    direction = dict(zip(fixed.parts.tolist(), fixed.weights.tolist(), strict=True))
    is_part = list(direction.values()) == [1] and not fixed.shift
    label = fixed.law.labels[fixed.parts[0]] if is_part else text
    text = text if is_part or (text.startswith("(") and text.endswith(")")) else f"({text})"
    return _Seen(label, text, fixed.law, direction, fixed.shift, fixed.middle)


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)


def _key(index: tuple[Any, ...]) -> Any:
    """Return an index as flat as Pyomo has it."""
    flat = tuple(
        x for one in index for x in (_as_tuple(_key(one)) if isinstance(one, tuple) else (one,))
    )
    return flat[0] if len(flat) == 1 else flat
