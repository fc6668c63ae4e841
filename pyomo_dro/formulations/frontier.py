"""The feasible region, computed beforehand, and so a model with no adversary in it."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_dro.formulations.expansion import Expansion, grid_of
from pyomo_dro.formulations.overhang import disjuncts_around
from pyomo_dro.formulations.rows.mixture import write_region
from pyomo_dro.formulations.rows.plain import write_moving_limit
from pyomo_dro.region import levels
from pyomo_dro.region.feasibility import only_sign, sum_range, worst_sum
from pyomo_dro.region.grid import default_step
from pyomo_dro.region.polygons.constant import STEP_CELLS, polygon_region
from pyomo_dro.region.polygons.curve import curve_region
from pyomo_dro.region.steps import boxes
from pyomo_dro.region.union import ANYWHERE, Range, Region
from pyomo_dro.statements import Statement, bounds_of


def build(block: Any, statement: Statement) -> Expansion:
    terms, rhs, ranges = statement.terms, statement.rhs, statement.ranges
    step = statement.delta or default_step(terms, STEP_CELLS)
    is_param = not isinstance(rhs, float) and not pyo.is_potentially_variable(rhs)
    has_one_variable = len(statement.ends) == 1 and ANYWHERE in ranges
    if is_param and has_one_variable and only_sign(terms) and not disjuncts_around(block):
        (end,) = statement.ends.values()
        if pyo.is_potentially_variable(end):
            write_moving_limit(block, statement, step)
            return Expansion(step)
    return write_region(block, statement, region_of(statement), step)


def region_of(statement: Statement) -> Region:
    terms, rhs, ranges = statement.terms, statement.rhs, statement.ranges
    if isinstance(rhs, float) and statement.delta is None:
        return polygon_region(statement.inequality, *ranges, whole=statement.whole)
    if isinstance(rhs, float):
        grid = grid_of(statement, STEP_CELLS)
        return boxes.stepped_region([statement.inequality], grid.edges, *ranges)
    if not terms or ANYWHERE not in ranges:  # the sum is one number
        level = worst_sum(terms, ranges[0][0], ranges[1][0])
        return Region.of_boxes(np.array([[*ANYWHERE, *ANYWHERE]]), level)
    if ranges[0] == ranges[1] == ANYWHERE:
        now = pyo.value(rhs, exception=False)
        return levels.stepped_region(terms, level_range(statement), [] if now is None else [now])
    return curve_region(terms, *ranges, level_range(statement))


def level_range(statement: Statement) -> Range:
    """The values that the rhs can take. A Param can be set to anything."""
    floor, top = sum_range(statement.terms)
    has_params = any(True for _ in identify_mutable_parameters(statement.rhs))
    low, high = ANYWHERE if has_params else bounds_of(statement.rhs)
    return max(low, floor), max(min(high, top), floor)
