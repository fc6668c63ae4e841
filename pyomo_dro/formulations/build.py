"""The formulations by name."""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from pyomo_dro.formulations import frontier
from pyomo_dro.formulations.dual import paper, tight
from pyomo_dro.formulations.expansion import Expansion
from pyomo_dro.region.polygons.constant import is_monotone, polygon_region
from pyomo_dro.statements import Statement

BUILDERS: dict[str, Callable[[Any, Statement], Expansion]] = {
    "tight": tight.build,
    "paper": paper.build,
    "frontier": frontier.build,
}


def build(block: Any, statement: Statement) -> Expansion:
    expansion = BUILDERS[statement.formulation](block, statement)
    if statement.formulation != "frontier" and _needs_infinity(statement):
        # Far out, dual rows would meet the rhs to within a solver's tolerance.
        block.no_window = pyo.Var(bounds=(0, 0))
        block.no_window_row = pyo.Constraint(expr=block.no_window >= 1)
    return expansion


def _needs_infinity(statement: Statement) -> bool:
    terms = statement.terms
    is_open = any(math.isinf(family.support[1] - family.support[0]) for _, family in terms)
    if not (is_open and isinstance(statement.rhs, float) and is_monotone(terms, *statement.ranges)):
        return False
    return not polygon_region(statement.inequality, *statement.ranges).part_count
