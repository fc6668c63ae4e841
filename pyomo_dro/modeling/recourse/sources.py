"""Find the user's own rows, give new rows a place beside them, and notice when they change."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.numeric_types import native_types
from pyomo.gdp import Disjunct

from pyomo_dro.common.pyomo_tools import private
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression, Row, Variable
from pyomo_dro.modeling.components.base import DROConstraintData, Internals
from pyomo_dro.modeling.recourse.walks import components_in, first_of
from pyomo_dro.reformulation.writer.bounds_check import Assumptions, BoundsCheck

_ROWS = pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.LogicalConstraint


def active_rows(block: Block, seen: set[int] | None = None) -> Iterator[Row]:
    """Yield each active row, objective and DRO block once, but no copy of a second stage."""
    seen = set() if seen is None else seen
    for row in block.component_data_objects(_ROWS, active=True, descend_into=False):
        if id(row) not in seen and not isinstance(row, SourceCheck):
            seen.add(id(row))
            yield row
    for inner in block.component_data_objects((pyo.Block, Disjunct), True, descend_into=False):
        if id(inner) in seen or getattr(inner, "_holds_copies", False):
            continue
        seen.add(id(inner))
        yield from [inner] if isinstance(inner, DROConstraintData) else active_rows(inner, seen)


def expressions_of(row: Row) -> list[Expression]:
    """Return all in a row, an objective or a DRO block in which a variable or a Param can be."""
    if isinstance(row, DROConstraintData):
        parts = [x for one in Internals.of_all([row]) for x in one.statement.expressions()]
        return parts + [x.expr for x in row.component_data_objects(pyo.Objective, active=True)]
    if row.ctype is pyo.LogicalConstraint:
        booleans = (x for x in components_in(row.expr) if hasattr(x, "get_associated_binary"))
        binaries = (boolean.get_associated_binary() for boolean in booleans)
        return [row.expr, *(binary for binary in binaries if binary is not None)]
    return list(row.get_variables()) if row.ctype is pyo.SOSConstraint else [row.expr]


def first_in(row: Row, ids: Collection[int]) -> Component | None:
    """Return a variable or a Param of the row that has one of these ids."""
    found = (first_of(part, ids) for part in expressions_of(row))
    return next((leaf for leaf in found if leaf is not None), None)


def is_variable(leaf: Component) -> bool:
    """Return whether it is a Var, which has bounds. A BooleanVar is none."""
    return bool(leaf.is_variable_type() and leaf.is_numeric_type())


class Homes:
    """The blocks for new rows. The stand-in of a row in a Disjunct goes into that Disjunct."""

    def __init__(self, outside: Block, name: str, holds_copies: bool) -> None:
        self._outside, self._name, self._holds_copies = outside, name, holds_copies
        self.inside: ComponentMap = ComponentMap()  # by Disjunct

    def of(self, source: Component) -> Block:
        is_variable = source.ctype is pyo.Var  # its bounds hold wherever it is declared
        if is_variable or not (around := disjuncts_around(source)):
            return self._outside
        if around[0] not in self.inside:
            self.inside[around[0]] = add_beside(around[0], self._name, pyo.Block())
            self.inside[around[0]]._holds_copies = self._holds_copies
        return self.inside[around[0]]

    def remove(self) -> None:
        """Delete the blocks in Disjuncts."""
        for disjunct, block in self.inside.items():
            disjunct.del_component(block)
        self.inside.clear()


def add_beside(block: Block, name: str, component: Component) -> Component:
    """Add a component under this name, or under a like one if that is taken."""
    while hasattr(block, name):
        name += "_"
    block.add_component(name, component)
    return component


class ClearedValues:
    """The values that replaced variables had. No solve renews them, so they would mislead."""

    def __init__(self) -> None:
        self._before: ComponentMap = ComponentMap()

    def clear(self, variables: Iterable[Variable]) -> None:
        for variable in variables:
            self._before.setdefault(variable, variable.value)
            variable.set_value(None)

    def give_back(self) -> None:
        """Give each variable its value again, unless it has been fixed since."""
        for variable, value in self._before.items():
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        self._before.clear()


class Sources:
    """The rows and variables that were read once. It tells if they have changed since."""

    def __init__(
        self,
        model: Block,
        rows: list[Row],
        variables: list[Variable],
        replaced: list[Component],
        cost: Expression = 0.0,
    ) -> None:
        """Note what was read. No active row may hold one of the `replaced` variables or Params."""
        read = [cost, *(row.expr for row in rows)]
        named = (x for part in read for x in components_in(part) if x.is_expression_type())
        self._model, self._rows, self._replaced = model, list(rows), replaced
        self._senses = [(row, row.sense) for row in rows if row.ctype is pyo.Objective]
        self._read = list(ComponentMap((x, x.expr) for x in (*rows, *named)).items())
        self._variables = [(variable, _state(variable)) for variable in variables]
        self._harmless: ComponentMap = ComponentMap()  # rows, with the expressions as checked
        self._used = ComponentSet()  # the variables of the rows that were checked

    def change(self) -> str | None:
        """Return what has changed, in words, or None."""
        if len(in_force(self._rows, self._model)) < len(self._rows):
            return "a row that it has read is deleted, or its block is deactivated"
        for objective, sense in self._senses:
            if objective.sense != sense:
                return f"the sense of {objective.name} has changed"
        for source, expression in self._read:
            if source.expr is not expression:
                return f"{source.name} has changed"
        for variable, state in self._variables:
            pairs = zip(state, _state(variable), strict=True)
            if not all(
                a is b or (isinstance(a, int | float | tuple) and _is(a, b)) for a, b in pairs
            ):
                return f"{variable.name} has been fixed, freed or given other bounds"
        ids = set(map(id, self._replaced))
        for row in active_rows(self._model):
            checked = self._harmless.get(row)
            if checked is None or any(x.expr is not expression for x, expression in checked):
                leaves = [x for part in expressions_of(row) for x in components_in(part)]
                if (leaf := next((x for x in leaves if id(x) in ids), None)) is not None:
                    return f"{row.name} is active, and holds {leaf.name}"
                self._used.update(x for x in leaves if is_variable(x))
                if row.ctype in (pyo.Constraint, pyo.Objective):
                    named = (x for x in leaves if x.is_expression_type())
                    self._harmless[row] = [(x, x.expr) for x in (row, *named)]
        return None

    def new_bound(self, inputs: Iterable[Variable], waiting: list[Variable]) -> str | None:
        """Return, in words, a bound that holds one of the replaced Params; or None.

        It looks at the variables of the rows that `change` has seen, and at the `inputs` of a
        second stage. That stage reads the bounds of those that are `waiting` itself.
        """
        ids, inputs = set(map(id, self._replaced)), ComponentSet(inputs)
        for variable in (*self._used, *inputs):
            for end in private.given_bounds(variable):
                if type(end) in native_types or (leaf := first_of(end, ids)) is None:
                    continue
                rows = (first_in(row, {id(variable)}) for row in active_rows(self._model))
                is_used = variable in inputs or any(found is not None for found in rows)
                if is_used and not any(variable is other for other in waiting):
                    return f"a bound of {variable.name} holds {leaf.name}"
        return None

    def if_scaled(self) -> str:
        """Return a last sentence for a refusal, if the model has factors for core.scale_model."""
        suffixes = self._model.model().component_objects(pyo.Suffix)
        has_factors = any(suffix.local_name == "scaling_factor" for suffix in suffixes)
        return " If core.scale_model did that, scale the plain model first instead." * has_factors


def _is(first: Any, second: Any) -> bool:
    return isinstance(second, int | float | tuple) and first == second


def _state(variable: Variable) -> tuple[Any, ...]:
    return *private.given_bounds(variable), variable.domain.bounds(), variable.fixed


def in_force(rows: list[Row], model: Block) -> list[Row]:
    """Return the rows that still stand in an active block of the model, be they active or not."""
    root = model
    while root.parent_block() is not None:
        root = root.parent_block()
    wholes = {id(whole): whole for row in rows if (whole := row.parent_component()) is not None}
    kept = (whole for whole in wholes.values() if _is_in_force(whole.parent_block(), root))
    members = {id(member) for whole in kept for member in whole.values()}
    return [row for row in rows if id(row) in members]


def activate(rows: Iterable[Row]) -> None:
    """Activate the rows, but for members that were deleted."""
    for row in rows:
        if row.parent_component() is not None:
            row.activate()


def _is_in_force(block: Block | None, root: Block) -> bool:
    """Return whether a block is active in this model. A transformation deactivates Disjuncts."""
    if block is None or not (block.active or block.ctype is Disjunct):
        return False
    return block is root or _is_in_force(block.parent_block(), root)


class SourceCheck(BoundsCheck):
    """A row that always holds, and that no solver can read once its block is out of date."""

    @classmethod
    def add_to(cls, block: Block) -> None:
        block.zero = pyo.Var(bounds=(0, 0), initialize=0)
        block.source_check = cls(block.zero <= 1, Assumptions(()))

    def _check(self) -> None:
        self.parent_block()._require_ready()

    def _pprint(self) -> tuple[Any, ...]:
        """Print no member, so that a model that is out of date can still be printed."""
        return private.printed_without_members(super()._pprint())

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        """Show nothing, for the same reason."""
