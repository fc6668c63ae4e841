"""Warn of a condition that "cvar" cannot tell from a tight one: that of an idle unit, 0 <= 0.

Its excess is 0 at every draw, so the greatest excess is never negative, and its conditional
value-at-risk is at most 0 only if all other conditions hold at every draw.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from pyomo_dro.common.checks import is_pyomo, warn
from pyomo_dro.common.pyomo_tools.types import Block, Variable
from pyomo_dro.reformulation.statements.probability import JointProbability, Window

_ZERO = 1e-9
_warned: weakref.WeakSet[Any] = weakref.WeakSet()  # of components


def warn_of_idle_conditions(block: Block, expanded: Sequence[Any], is_solved: bool) -> None:
    """Warn once per component if such a condition's variables are 0, or a binary can make them."""
    if block._route is None or block._route.name != "cvar" or block.parent_component() in _warned:
        return
    windows = expanded[0].statement.alone(JointProbability).windows
    candidates = [(x, _variables(x)) for x in windows if not x.switches]
    candidates = [pair for pair in candidates if pair[1] and _vanishes(*pair)]
    if not candidates or len(windows) < 2:
        return
    tied = _tied_to_binaries(block.model())
    for window, variables in candidates:
        is_idle = all(_is_zero(variable, is_solved) for variable in variables)
        binary = next((tied[id(x)] for x in variables if id(x) in tied), None)
        if is_idle or binary is not None:
            _warned.add(block.parent_component())
            warn(
                f"DROConstraint '{block.name}': {window.source_expr} reads 0 <= 0 while its "
                'variables are 0, and "cvar" then asks all other conditions to hold at every '
                "draw; write "
                f"(condition).only_if({'binary' if binary is None else binary}), and keep "
                "those variables at 0 with that binary."
            )
            return


def _variables(window: Window) -> list[Any]:
    parts = [*window.outcome.decisions, *(end for _, end in window.sides())]
    return [x for part in parts if is_pyomo(part) for x in identify_variables(part)]


def _vanishes(window: Window, variables: list[Variable]) -> bool:
    """Return whether one side of it is 0 <= 0 once all its variables are 0, as they can be."""
    if any((x.lb or 0) > 0 or (x.ub or 0) < 0 or (x.fixed and x.value) for x in variables):
        return False
    zeros = dict.fromkeys(map(id, variables), 0)
    point = window.mapped(lambda part: float(pyo.value(replace_expressions(part, zeros))))
    outcome = point.outcome.fixed()
    return not outcome.weights.any() and any(end == outcome.shift for _, end in point.sides())


def _is_zero(variable: Variable, is_solved: bool) -> bool:
    is_known = (is_solved or variable.fixed) and variable.value is not None
    return variable.bounds == (0, 0) or (is_known and abs(variable.value) <= _ZERO)


def _tied_to_binaries(model: Block) -> dict[int, Any]:
    """Return, by id, the binary of each variable that stands in a row such as x <= M u."""
    tied: dict[int, Any] = {}
    blocks = [] if model is None else model.block_data_objects(active=True)
    for block in (block for block in blocks if not _is_inside_ours(block)):
        for row in block.component_data_objects(pyo.Constraint, active=True, descend_into=False):
            variables = list(identify_variables(row.expr))
            binaries = [variable for variable in variables if variable.is_binary()]
            if len(binaries) == 1 and len(variables) <= 4:
                tied.update(dict.fromkeys(map(id, variables), binaries[0]))
    return tied


def _is_inside_ours(block: Block) -> bool:
    return any(hasattr(one, "certify") for one in (block, block.parent_block()))
