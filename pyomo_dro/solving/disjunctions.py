"""Make a model's disjunctions and logic linear, on a copy that holds no row of a DRO block."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.gdp import Disjunct, Disjunction

from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.modeling.components.base import Internals

EVERYWHERE = (pyo.Block, Disjunct)


class Relaxed(NamedTuple):
    model: Block
    originals: dict[int, Any]  # the user's variable or row for each of the copy's, by id
    booleans: list[tuple[Any, Any]]  # each of the user's, with the binary that stands for it
    implied: list[tuple[Any, float]]  # the user's free variables that a fixed Boolean decides


def relaxed(model: Block, blocks: list[Internals]) -> Relaxed:
    """Return a linear copy of the model; or the model itself, if it has nothing to transform."""
    has_logic = _has_active(model, pyo.LogicalConstraint)
    if not (has_logic or _has_active(model, Disjunction)):
        return Relaxed(model, {}, [], [])
    memo: dict[Any, Any] = {id(model.solutions): None}  # they refer to the rows that are left out
    for suffix in model.component_objects(pyo.Suffix, descend_into=EVERYWHERE):
        if isinstance(undo := suffix.get(None), list | dict):  # kept by a transformation
            memo[id(undo)] = None
    for one in blocks:
        memo.update(one.left_out_of_copies())
    with _rows_detached(blocks):
        kinds = pyo.Var, pyo.BooleanVar, pyo.Constraint
        users = list(model.component_data_objects(kinds, descend_into=EVERYWHERE))
        copy = model.clone(memo)
    copy.solutions = ModelSolutions(copy)
    for suffix in copy.component_objects(pyo.Suffix, descend_into=EVERYWHERE):
        for key in [key for key in suffix if hasattr(key, "model") and key.model() is not copy]:
            del suffix[key]
    if has_logic:
        pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(copy)
    if _has_active(copy, Disjunction):
        pyo.TransformationFactory("gdp.bigm").apply_to(copy)
    logical = [one for one in users if one.ctype is pyo.BooleanVar and not one.fixed]
    booleans = [(one, memo[id(one)].get_associated_binary()) for one in logical]
    free = [(one, memo[id(one)]) for one in users if one.ctype is pyo.Var and not one.fixed]
    implied = [(one, float(twin.value)) for one, twin in free if twin.fixed]
    return Relaxed(copy, {id(memo[id(one)]): one for one in users}, booleans, implied)


def _has_active(model: Block, ctype: Any) -> bool:
    return any(True for _ in model.component_data_objects(ctype, True, descend_into=EVERYWHERE))


@contextmanager
def _rows_detached(blocks: list[Internals]) -> Iterator[None]:
    """Take the blocks' own components out for a while."""
    own = [(one.block, c.local_name, c) for one in blocks for c in one.components()]
    try:
        for block, _, component in own:
            block.del_component(component)
        yield
    finally:
        for block, name, component in own:
            if component.parent_block() is None:
                block.add_component(name, component)
