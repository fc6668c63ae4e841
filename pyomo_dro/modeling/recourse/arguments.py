"""Read which Params are random, and which variables wait."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component import Component as WholeComponent

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import Random
from pyomo_dro.common.checks import is_pyomo, pyomo_members, refusal, show
from pyomo_dro.common.labels import places_of
from pyomo_dro.common.pyomo_tools.types import Block, Component, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.language.piecewise import as_outcome
from pyomo_dro.modeling.recourse.walks import components_in
from pyomo_dro.sets.scalar.ambiguity.sets import AmbiguitySet
from pyomo_dro.sets.vector.kinds.moments import NOTHING_RANDOM
from pyomo_dro.sets.vector.outcome import Outcome, Summand, factor_of, summands_of
from pyomo_dro.sets.vector.random_vector import RandomVector


class RandomEntry(NamedTuple):
    """One entry of `random`: the members of a Param or a fixed Var, and what each now is."""

    name: str
    members: list[Component]
    outcomes: list[Outcome]


class ReadAlready(list[RandomEntry]):
    """The entries that `uncertain` hands to its second stage. Decision rules are among them."""


def pairs_in(name: str, given: Any, model: Block) -> list[tuple[Component, Any]]:
    """Return the pairs of a dict by component or by name, a ComponentMap, or a list of pairs."""
    form = "a dict by component or by name, a ComponentMap, or a list of pairs"
    listed = list(given.items()) if isinstance(given, Mapping) else checks.items(name, given, form)
    pairs = [checks.items(f"an entry of {name}", pair, "a pair", 2) for pair in listed]
    return [(_component(f"a key of {name}", key, model), value) for key, value in pairs]


def members_in(component: Component) -> dict[Any, Component]:
    """Return the members of an indexed component or a slice by index, or else itself by ()."""
    if isinstance(component, WholeComponent) and component.is_indexed():
        is_dense = component.ctype is pyo.Param and component.default() is not pyo.Param.NoValue
        if not (is_dense or (component.ctype is pyo.Param and not len(component))):
            return dict(component.items())
    members = pyomo_members(component)
    return {(): component} if members is None else members


def read_random(given: Any, model: Block) -> list[RandomEntry]:
    """Return what each Param or fixed Var in the argument `random` now is."""
    entries, seen = [], set[int]()
    for key, declared in pairs_in("random", given, model):
        _require_a_number_that_can_change(key)
        members = members_in(key)
        for member in members.values():
            _require_a_number_that_can_change(member)
            if member.is_variable_type() and not member.fixed:
                raise InputError(f"{member} is a Var that is not fixed; fix it, or use a Param.")
            if id(member) in seen:
                raise InputError(f"random has {member} twice; say once what it is.")
            seen.add(id(member))
        values = _by_member(str(key), members, declared)
        outcomes = list(map(_outcome_of, members.values(), values))
        entries.append(RandomEntry(str(key), list(members.values()), outcomes))
    if not seen:
        raise refusal("random", given, "is empty; pass one such as {m.demand: vector}")
    return entries


def require_each_to_occur(entries: list[RandomEntry], used: set[int], where: str) -> None:
    """Refuse a Param of which no member has one of these ids."""
    for entry in entries:
        if not any(id(member) in used for member in entry.members):
            raise InputError(
                f"{entry.name} occurs in {where}. Write the rows with the Param itself, and not "
                "with its pyo.value or with another Param that was computed from it."
            )


def read_variables(name: str, given: Any, model: Block) -> list[Variable]:
    """Return the members of some Vars, slices, members or names, each once."""
    is_one = isinstance(given, str) or is_pyomo(given) or hasattr(type(given), "wildcard_items")
    listed = [given] if is_one else checks.items(name, given, "a list of Vars or their members")
    variables: dict[int, Variable] = {}
    for entry in listed:
        if checks.is_sequence(entry) and not hasattr(type(entry), "wildcard_items"):
            variables |= {id(x): x for x in read_variables(name, entry, model)}
            continue
        for member in members_in(_component(f"an entry of {name}", entry, model)).values():
            if getattr(member, "ctype", None) is not pyo.Var:
                hint = "is no Var; pass Vars or their members"
                if getattr(member, "ctype", None) is pyo.BooleanVar:
                    hint = "is a BooleanVar; transform the disjunctions first, and pass binaries"
                raise refusal(f"an entry of {name}", str(entry), hint)
            variables[id(member)] = member
    return list(variables.values())


def _component(name: str, given: Any, model: Block) -> Component:
    if isinstance(given, str):
        if (component := model.find_component(given)) is None:
            raise refusal(name, given, f"names no component of {model.name}; check its spelling")
        return _slice_behind(component)
    if isinstance(given, int | float):
        hint = "is a plain number, as a Param gives unless it is declared with mutable=True"
        raise refusal(name, given, hint)
    if hasattr(type(given := _slice_behind(given)), "wildcard_items"):
        return given
    if not hasattr(given, "parent_component"):
        raise refusal(name, given, "must be a component of the model, a member of one, or a name")
    if given.model() is not model.model():
        raise refusal(name, str(given), "belongs to another model; use this model's own")
    return given


def _slice_behind(given: Any) -> Any:
    """Return the slice for a Reference that stands in no model, as "b[*].d" gives; else `given`."""
    if not (isinstance(given, WholeComponent) and given.is_reference()):
        return given
    is_slice = hasattr(type(given.referent), "wildcard_items")
    return given.referent if is_slice and given.parent_block() is None else given


def _require_a_number_that_can_change(key: Component) -> None:
    if hasattr(type(key), "wildcard_items") or getattr(key, "is_reference", bool)():
        return  # each member is asked
    whole = key.parent_component() if hasattr(key, "parent_component") else None
    if whole is None or (whole.ctype is pyo.Param and not whole.mutable):
        raise InputError(
            f"{key} is not mutable, so only its numbers stand in the rows; declare the Param with "
            "mutable=True."
        )
    if whole.ctype not in (pyo.Param, pyo.Var):
        raise refusal("a key of random", str(key), "must be a mutable Param or a fixed Var")


def _by_member(name: str, members: dict[Any, Component], declared: Any) -> list[Any]:
    """Return what was declared for each member, from a vector, a dict, a rule or one number."""
    if isinstance(declared, RandomVector):
        if list(members) == [()] and len(declared) == 1:
            return list(declared)
        declared = dict(zip(declared.keys(), declared, strict=True))
    if isinstance(declared, Mapping):
        if list(members) == [()]:
            raise InputError(f"{name} is one number, and is given several; use one, as xi[label].")
        values = list(declared.values())
        return [
            values[k] for k in places_of(f"what {name} is", list(declared), list(members), name)
        ]
    if callable(declared) and not isinstance(declared, Random) and not is_pyomo(declared):
        return [declared(x.parent_block(), *as_tuple(key)) for key, x in members.items()]
    if len(members) > 1 and isinstance(declared, Random):
        raise InputError(
            f"{name} has {len(members):,} members, and is given one random number; pass a "
            "RandomVector with the same labels, or a dict or a rule with a value for each."
        )
    return [declared] * len(members)


def _outcome_of(member: Component, declared: Any) -> Outcome:
    if isinstance(declared, int | float):
        return Outcome(NOTHING_RANDOM, [Summand(checks.number(str(member), declared), None, None)])
    if not isinstance(declared, AmbiguitySet | Outcome):
        raise InputError(
            f"{member} is given as {show(declared)}; pass an AmbiguitySet, a RandomVector or an "
            "outcome of one. For a table of data, write RandomVector.wasserstein(data, radius)."
        )
    outcome = as_outcome(declared)
    for leaf in _leaves_of(outcome):
        if leaf.is_variable_type() and not leaf.fixed:
            raise InputError(f"{member} is given as {declared}, which has the decision {leaf}.")
    return outcome


def _leaves_of(outcome: Outcome) -> Iterator[Component]:
    factors = (factor_of(summand) for summand in summands_of(outcome))
    return (leaf for factor in factors if factor is not None for leaf in components_in(factor))


def as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)
