"""Every use of a part of Pyomo that is not public, with its reason.

Look here first when a new release of Pyomo breaks something.
"""

from collections.abc import Hashable, Iterable
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.set import Reals
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import ARG_TYPE, _fcn_dispatcher, register_arg_type

from pyomo_dro.common.pyomo_tools.types import Block, Component, Variable


def is_unindexed(index_sets: tuple[Any, ...]) -> bool:
    """Return whether these are the index sets of a scalar component, which Pyomo marks with a
    set."""
    return not index_sets or (index_sets[0] is UnindexedComponent_set and len(index_sets) == 1)


def become_scalar(block: Block) -> None:
    """Make a block its own only member, for which Pyomo has no public way."""
    block._data[None] = block
    block._index = UnindexedComponent_index


def drop_member(block: BlockData) -> None:
    """Remove a member from its indexed block.

    Block rules cannot return Skip, and `del` on a member that is being built fails.
    """
    del block.parent_component()._data[block.index()]


def take_new_indices(component: object) -> Iterable[Any]:
    """Return the indices that pyomo.dae has noted as new, for a block that builds its own."""
    return vars(component).pop("_dae_missing_idx", ())


def components_by_name(block: BlockData) -> dict[str, Any]:
    """Return a block's own components. `component_map` takes ten times as long."""
    return {name: block._decl_order[place][0] for name, place in block._decl.items()}


def members_of(component: Component) -> Iterable[Any]:
    """Return a component's members. `values` takes as long to start as to pass a hundred."""
    return component._data.values()


def add_variable(
    component: Component, key: Hashable, low: float | None, high: float | None
) -> VarData:
    """Add a real member to a Var over Any. `component[key]` takes five times as long."""
    variable = component._data[key] = VarData(component)
    variable._index, variable._domain, variable._lb, variable._ub = key, Reals, low, high
    return variable


def add_row(component: Component, key: Hashable, relation: Any) -> None:
    """Add a member to a Constraint over Any. `component[key] = ...` takes thrice as long."""
    row = component._data[key] = ConstraintData(None, component)
    row._index, row._expr = key, relation


def printed_as_scalar(block: Block, parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return what a block's `_pprint` gave, with the block itself as its only member."""
    header, members, *rest = parts
    own = block._data.items
    return header, (lambda *_: own()) if callable(members) else own(), *rest


def printed_without_members(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return what a component's `_pprint` gave, with only its header."""
    return parts[0], None, None, None


def given_bounds(variable: Variable) -> tuple[Any, Any]:
    """Return the bounds as they were set. `lower` and `upper` mix those of the domain in."""
    return variable._lb, variable._ub


def bounds_of_variable(variable: Variable) -> Any:
    """Return a variable's `bounds`, which takes ten times as long to say that there are none."""
    is_free = type(variable) is VarData and variable._domain is Reals
    return (None, None) if is_free and variable._lb is variable._ub is None else variable.bounds


def applied(node: Any, arguments: Any) -> Any:
    """Return what a node of an expression makes of other arguments, such as arrays or outcomes."""
    return node._apply_operation(arguments)


def native_model(engine: Any) -> Any:
    """Return the solver's own object, for what Pyomo does not pass on: a stop's cause, and
    Ctrl-C."""
    return getattr(engine, "_solver_model", None)


def leave_operators_to(kind: Any) -> Any:
    """Make Pyomo hand `x + it` and `x <= it` to this class, without asking what it is."""
    register_arg_type(kind, ARG_TYPE.INVALID)
    _fcn_dispatcher[kind] = _refuse_function  # else `pyo.exp(it)` returns NotImplemented
    return kind


def _refuse_function(argument: Any, *_: Any) -> Any:
    return argument**0.5  # its class refuses this, and says why
