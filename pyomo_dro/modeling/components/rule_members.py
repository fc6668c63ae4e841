"""What lets a decision rule and its members be used as a Pyomo Var and its members are."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.component import Component
from pyomo.core.base.var import IndexedVar, ScalarVar, VarData

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import Random
from pyomo_dro.common.checks import show
from pyomo_dro.common.pyomo_tools import private
from pyomo_dro.common.pyomo_tools.lookalikes import is_public_in, not_offered
from pyomo_dro.errors import InputError
from pyomo_dro.sets.vector.outcome import Outcome, law_of, summands_of

_BOUNDS = "pass bounds=(low, high) to the DecisionRule, or limit a member in a DROConstraint"
_VALUE = "its value depends on what it sees, so use a member's evaluate(row), or coefficients()"
_HINTS = {
    **dict.fromkeys(["bounds", "lb", "ub", "lower", "upper", "setlb", "setub"], _BOUNDS),
    **dict.fromkeys(["has_lb", "has_ub"], _BOUNDS),
    **dict.fromkeys(["value", "get_values", "extract_values"], _VALUE),
    **dict.fromkeys(["set_value", "set_values"], "to make it a constant, call fix(value)"),
    "domain": "a rule is continuous, so use a Var for a decision that is an integer",
}


def _refusal(owner: str, name: str) -> InputError:
    hint = _HINTS.get(name, "its Pyomo variables are the rule's `base` and `slope`")
    return not_offered(f"{owner} is a decision rule, and", name, hint)


@private.leave_operators_to
class RuleMember(Outcome):
    """One member of a rule. Its first summand is its base, and the others are its slopes."""

    __slots__ = ()

    @classmethod
    def of(cls, outcome: Outcome) -> "RuleMember":
        return cls(law_of(outcome), summands_of(outcome))

    @property
    def _base(self) -> VarData:
        return self._summands[0].factor

    @property
    def _variables(self) -> list[VarData]:
        return [summand.factor for summand in summands_of(self)]

    @property
    def name(self) -> str:
        return str(self.parent_component()._name_of(self._base))

    @property
    def fixed(self) -> bool:
        return all(variable.fixed for variable in self._variables)

    def index(self) -> Any:
        return self._base.index()

    def parent_component(self) -> Any:
        return self._base.parent_block()

    def fix(self, value: Any = None) -> None:
        """Make the member this constant; or, with no value, keep its present policy."""
        if value is not None:
            value = checks.number("value", value)
            for variable in self._variables:
                variable.set_value(value if variable is self._base else 0)
        elif self._base.value is None:
            raise InputError(f"{self.name} has no policy to keep; solve first, or pass a value.")
        for variable in self._variables:
            variable.fix()

    def unfix(self) -> None:
        for variable in self._variables:
            variable.unfix()

    free = unfix

    def __getattr__(self, name: str) -> Any:
        if is_public_in(VarData, name) and not name.endswith("_type"):
            raise _refusal(self.name, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in Outcome.__slots__:
            object.__setattr__(self, name, value)
        elif name == "fixed":
            (self.fix if value else self.unfix)()
        else:
            raise _refusal(self.name, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return RuleMember, (self._law, summands_of(self))


class RuleSlice:
    """The members that an index such as ``["north", :]`` matches."""

    def __init__(self, rule: "LikeAVar", bases: Any) -> None:
        self._by_wildcard = {key: rule[base.index()] for key, base in bases.wildcard_items()}

    def __iter__(self) -> Iterator[RuleMember]:
        return iter(self._by_wildcard.values())

    wildcard_values = __iter__

    def wildcard_keys(self) -> Iterator[Any]:
        return iter(self._by_wildcard)

    def wildcard_items(self) -> Iterator[tuple[Any, RuleMember]]:
        return iter(self._by_wildcard.items())

    def fix(self, value: Any = None) -> None:
        for member in self:
            member.fix(value)

    def unfix(self) -> None:
        for member in self:
            member.unfix()


def _on_the_member(operation: Callable[..., Any], is_reflected: bool = False) -> Any:
    def apply(rule: "LikeAVar", *others: Any) -> Any:
        operands = [rule.as_numeric(), *others]
        return operation(*(operands[::-1] if is_reflected else operands))

    return apply


class LikeAVar(Random, ScalarBlock):
    """A scalar block to Pyomo, which walks it by its `_data`, and a container of members to users.

    With no index it is its own member, as a scalar Var is.
    """

    base: Any  # a Var with the rule's index

    def _member_at(self, index: Any) -> RuleMember:
        raise NotImplementedError

    def as_numeric(self) -> RuleMember:
        """Return the only member. Pyomo asks for this in `x + rule` and `x <= rule`."""
        if self.base.is_indexed():
            example = f"{self.name}[{show(next(iter(self), 0))}]"
            raise InputError(
                f"{self.name} is not one number; use a member such as {example}, or "
                f"sum({self.name}.values())."
            )
        return self._member_at(())

    def __getitem__(self, index: Any) -> Any:
        if index is None:  # Pyomo asks a scalar block for itself in this way
            return super().__getitem__(index)
        parts = index if isinstance(index, tuple) else (index,)
        if any(part is Ellipsis or isinstance(part, slice) for part in parts):
            try:
                return RuleSlice(self, self.base[index])
            except (IndexError, KeyError) as error:
                raise InputError(f"{self.name} has no slice {show(index)}: {error}") from None
        return self._member_at(index)

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        raise _refusal(self.name, "set_value")

    def __delitem__(self, index: Any) -> NoReturn:
        raise not_offered(self.name, "del", "leave that member out of the index, or fix it at 0")

    def set_value(self, value: Any) -> NoReturn:
        raise _refusal(self.name, "set_value")

    def _bases(self) -> Any:
        """Return the Var `base`, or nothing if the rule has not been built."""
        return vars(self).get("base", {})

    def __len__(self) -> int:
        return len(self._bases())

    def __bool__(self) -> bool:
        return True

    def __contains__(self, index: Any) -> bool:
        return index in self._bases() or (index == () and None in self._bases())

    def __iter__(self) -> Iterator[Any]:
        return iter(self._bases())

    def keys(self, *arguments: Any, **keywords: Any) -> Iterator[Any]:
        return iter(self.base.keys(*arguments, **keywords) if len(self) else ())

    def values(self, *arguments: Any, **keywords: Any) -> Iterator[RuleMember]:
        return (member for _, member in self.items(*arguments, **keywords))

    def items(self, *arguments: Any, **keywords: Any) -> Iterator[tuple[Any, RuleMember]]:
        keys = self.keys(*arguments, **keywords)
        return ((key, self._member_at(() if key is None else key)) for key in keys)

    def index_set(self) -> Any:
        return self.base.index_set() if "base" in vars(self) else super().index_set()

    def dim(self) -> Any:
        return self.base.dim() if "base" in vars(self) else 0

    def fix(self, value: Any = None) -> None:
        """Make each member this constant; or, with no value, keep its present policy."""
        for member in self.values():
            member.fix(value)

    def unfix(self) -> None:
        for member in self.values():
            member.unfix()

    free = unfix

    def update_after_discretization(self) -> None:
        """Add the members at the new points of a ContinuousSet. pyomo.dae calls this."""
        self._member_at(next(iter(self)))

    def evaluate(self, data: Any) -> Any:
        return self.as_numeric().evaluate(data)

    def mean(self) -> Any:
        return self.as_numeric().mean()

    def display(self, filename: Any = None, ostream: Any = None, prefix: str = "") -> None:
        BlockData.display(self, filename, ostream, prefix)

    def _pprint(self) -> tuple[Any, ...]:
        return private.printed_as_scalar(self, super()._pprint())

    def __getattr__(self, name: str) -> Any:
        if is_public_in(ScalarVar, name) or is_public_in(IndexedVar, name):
            raise _refusal(self.name, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if is_public_in(ScalarVar, name) and not hasattr(ScalarBlock, name):
            raise _refusal(self.name, name)
        if name == "sees":
            raise not_offered(self.name, name, "it is read once, so declare the rule anew")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> Any:
        """Return a condition, unless Pyomo is comparing the block with another or with None."""
        is_block = isinstance(other, Component) and not other.is_numeric_type()
        if other is None or other is self or (is_block and not isinstance(other, LikeAVar)):
            return other is self
        return self.as_numeric() == other

    __hash__ = object.__hash__
    __call__ = Random._refuse_number
    __add__, __radd__ = _on_the_member(operator.add), _on_the_member(operator.add, True)
    __sub__, __rsub__ = _on_the_member(operator.sub), _on_the_member(operator.sub, True)
    __mul__, __rmul__ = _on_the_member(operator.mul), _on_the_member(operator.mul, True)
    __pow__, __rpow__ = _on_the_member(operator.pow), _on_the_member(operator.pow, True)
    __truediv__ = _on_the_member(operator.truediv)
    __rtruediv__ = _on_the_member(operator.truediv, True)
    __neg__ = _on_the_member(operator.neg)
