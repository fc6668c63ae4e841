"""The routes of a window whose terms are sets."""

from collections.abc import Callable
from functools import partial

import pyomo.environ as pyo

from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.expressions import has_params
from pyomo_dro.reformulation.paper.paper import write_paper
from pyomo_dro.reformulation.paper.tight import is_fitted, write_tight
from pyomo_dro.reformulation.regions import frontier
from pyomo_dro.reformulation.regions.expansion import Expansion, step_of
from pyomo_dro.reformulation.regions.mixture import write_region
from pyomo_dro.reformulation.regions.moving_limit import formula_of, write_moving_limit
from pyomo_dro.reformulation.routes.brackets import Staircases, Traced
from pyomo_dro.reformulation.routes.route import USE_SOLVE, Reformulation, Route
from pyomo_dro.reformulation.statements import WindowStatement
from pyomo_dro.reformulation.writer import Writer
from pyomo_dro.sets.scalar.ambiguity.sets import family_in
from pyomo_dro.sets.scalar.region import (
    ANYWHERE,
    Region,
    is_monotone,
    level_loss,
    only_sign,
    scale_of,
)
from pyomo_dro.sets.scalar.region.grid import DUAL_CELLS, default_step
from pyomo_dro.sets.scalar.region.polygons.constant import tolerance_of
from pyomo_dro.sets.scalar.region.steps.fitted import can_fit
from pyomo_dro.tolerances import CURVE_TOLERANCE, ROUGH_PRECISION

_USE_FRONTIER = 'Use formulation="frontier" with no delta, or pyomo_dro.solve.'


def _of_region(form: str, region: Callable[..., Region], is_traced: bool) -> Reformulation:
    def write(writer: Writer, statement: WindowStatement) -> Expansion:
        return write_region(writer, statement, region(statement), step_of(statement))

    return Reformulation(form, write, partial(Traced, region) if is_traced else Staircases, region)


REFORMULATIONS = {
    "paper": Reformulation(
        "the paper's duals y and z and binaries Delta and b, on a grid", write_paper
    ),
    "fitted dual": Reformulation(
        "the duals y and z, with binaries that lose nothing at a grid point", write_tight
    ),
    "moving limit": Reformulation("one row, whose limit follows the Params", write_moving_limit),
    "limit": _of_region("one limit, on one end or on the rhs", frontier.of_limit, True),
    "polygons": _of_region(
        "convex polygons along the boundary of the feasible windows", frontier.of_constant_rhs, True
    ),
    "grid boxes": _of_region("boxes that are proven on a grid", frontier.of_boxes, False),
    "curve": _of_region("polygons in the plane of the end and the rhs", frontier.of_one_end, True),
    "levels": _of_region(
        "a region for each of some levels, to which the rhs is rounded up",
        frontier.of_levels,
        False,
    ),
}


def choose(statement: WindowStatement, in_disjunct: bool) -> Route:
    if statement.formulation == "frontier":
        return _frontier_route(statement, in_disjunct)
    if rowless := [u for weight, u in statement.pairs if weight and not family_in(u).has_dual_rows]:
        hint = f"needs dual rows, and {rowless[0]} has none; leave it out"
        raise refusal("formulation", statement.formulation, hint)
    return _dual_route(statement)


def _dual_route(statement: WindowStatement) -> Route:
    rhs, asked = statement.rhs, f'The formulation is "{statement.formulation}"'
    step = statement.delta or default_step(statement.terms, DUAL_CELLS)
    if statement.formulation == "paper":
        reason = f"{asked}, which gives up two cells at each end."
        return Route("paper", reason, _grid_loss(statement, 2 * step), _USE_FRONTIER)
    if not is_fitted(statement):
        reason = f"{asked}, and no grid can be fitted to a rhs that is a variable."
        if statement.delta is not None:
            reason = f"{asked}, and delta is given, so the grid is on its multiples."
        return Route("fitted dual", reason, _grid_loss(statement, step), _USE_FRONTIER)
    if not can_fit(statement.terms, *statement.ranges):
        reason = f"{asked}. With this many terms or pieces, its grid must stay coarse."
        return Route("fitted dual", reason, _grid_loss(statement, step), _USE_FRONTIER)
    reason = f"{asked}, and there is no delta, so the grid is fitted to the rhs."
    if has_params(rhs):
        reason += " If its Params change, it loses up to 2 % at levels from 0.55 to 0.98."
    return Route("fitted dual", reason, 0.003, _USE_FRONTIER)


def _frontier_route(statement: WindowStatement, in_disjunct: bool) -> Route:
    terms, rhs, ranges = statement.terms, statement.rhs, statement.ranges
    free, precision = ranges.count(ANYWHERE), scale_of(terms).precision
    if not (terms and free):
        return Route("limit", "No end is a variable, or no term has a weight.", precision)
    if isinstance(rhs, float):
        if statement.delta is not None:
            loss, hint = _grid_loss(statement, statement.delta), "Leave out delta."
            reason = "The rhs is a number, and delta is given, so the grid is on its multiples."
            return Route("grid boxes", reason, loss, hint)
        loss = tolerance_of(statement.inequality)
        if not is_monotone(terms, *ranges):
            reason = (
                "With these signs, a window may lose by growing as well as by shrinking. The grid "
                "is fine, and its boxes are joined."
            )
            return Route("grid boxes", reason, max(loss, 10 * precision, 1e-3))
        if free == 1:
            reason = "One end is a variable, all weights have one sign, and the rhs is a number."
            return Route("limit", reason, 2 * precision * (precision >= ROUGH_PRECISION / 10))
        reason = "Both ends are variables, all weights are positive, and the rhs is a number."
        return Route("polygons", reason, 1.2 * loss * terms[0].family.coarseness)
    is_param, loss = not pyo.is_potentially_variable(rhs), 2 * max(CURVE_TOLERANCE, 2 * precision)
    if free == 2:
        loss = level_loss(terms, frontier.level_range(statement), has_params(rhs))
        reason = "Both ends are variables, and the rhs can change."
        if has_params(rhs):
            reason += (
                " The loss is that at levels from 0.55 to 0.98; the present one is as a number."
            )
            return Route("levels", reason, loss, "Call rebuild() after changing the Params.")
        return Route("levels", reason, loss, f"Give the rhs tighter bounds; or {USE_SOLVE}")
    has_variable = any(map(pyo.is_potentially_variable, statement.ends.values()))
    if is_param and has_variable and only_sign(terms) and not in_disjunct:
        reason = "One end is a variable, all weights have one sign, and the rhs is made of Params."
        if formula_of(statement) is not None:
            return Route("moving limit", f"{reason} The set has a formula for the limit.", 0.0)
        reason += " The limit is a polyline, which is exact at their present value."
        return Route("moving limit", reason, max(loss, 0.003))
    return Route("curve", "One end is a variable, and the rhs can change.", loss)


def _grid_loss(statement: WindowStatement, lost: float) -> float:
    """Return what an end loses, as a share of its usual distance from the mass."""
    distances = [min(2 * f.spread, (f.core[1] - f.core[0]) / 2) for _, f in statement.terms]
    return lost / min(filter(None, distances), default=float("inf"))
