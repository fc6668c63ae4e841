"""What a block tells its user once it is built.

A doubt about the answer is a warning. A hint on tightness or speed is logged, once per model.
"""

import importlib.util
import logging
import math
import shutil
import weakref
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

from pyomo_dro.common.checks import show, warn
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.expressions import bounds_of, coefficient_sizes
from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.modeling.components.opposed_means import opposed_means
from pyomo_dro.reformulation.regions.expansion import Expansion
from pyomo_dro.reformulation.routes import Route
from pyomo_dro.reformulation.statements import CanonicalForm, Statement, WindowStatement
from pyomo_dro.sets.scalar.ambiguity.sets import shortfall_of
from pyomo_dro.sets.scalar.region import scale_of, sum_range
from pyomo_dro.sets.vector.kinds.base import LEFT_OUT
from pyomo_dro.tolerances import FAR_SPREADS, LEVER_STEPS, LOSS_WORTH_A_WARNING, WORKABLE_SPREADS

_MANY_BINARIES = 2000
_MANY_CONE_ROWS = 15_000
_logger = logging.getLogger("pyomo_dro")
_told: weakref.WeakKeyDictionary[Any, dict[str, int]] = weakref.WeakKeyDictionary()  # per model


def advise(block: Block, route: Route, expanded: Sequence[Any]) -> None:
    container = block.parent_component()
    if (told := _told.get(model := block.model() or block)) is None:
        told = _told[model] = defaultdict(int)
    doubts = [_doubts(one.home, one.statement, one.expansion, told["nothing"]) for one in expanded]
    for doubt in dict.fromkeys(doubt for own in doubts for doubt in own if doubt):
        warn(f"{container._title} '{container.name}': {doubt}.")
    if told["nothing"]:
        return
    if route.loss > LOSS_WORTH_A_WARNING and not told["loss"]:
        told["loss"] = 1
        _logger.warning(
            "%s: its rows are safe, but lose %s. %s", block.name, route.accuracy, route.mend
        )
    if LEFT_OUT in route.caveats and not told["support"]:
        told["support"] = 1
        _logger.warning(
            "%s: its rows are safe, but leave the declared support out, so the plan may cost more "
            "than it must. The manual's page on constraints says where a support counts.",
            block.name,
        )
    if told["cone rows"] < _MANY_CONE_ROWS:
        told["cone rows"] += sum(getattr(one.expansion, "cone_rows", 0) or 0 for one in expanded)
        if told["cone rows"] >= _MANY_CONE_ROWS:
            _logger.warning(
                "DRO blocks have added over %s rows for cones, on which the simplex method is "
                'slow. Use formulation="conic" with pyomo_dro.solve, or the option solver="ipm" of '
                "HiGHS.",
                f"{_MANY_CONE_ROWS:,}",
            )
    if route.name == "fitted dual" and told["binaries"] < _MANY_BINARIES:
        told["binaries"] += len(block.Delta)
        if told["binaries"] >= _MANY_BINARIES:
            _logger.warning(
                'DRO blocks have added thousands of binaries; formulation="frontier" needs few or '
                "none."
            )


def _doubts(
    block: Block, statement: CanonicalForm, expansion: Expansion, is_ours: int
) -> list[str | None]:
    doubts = [_unit_hazard(statement)]
    if isinstance(statement, WindowStatement) and statement.terms:
        doubts = [_disjunct_hazard(block, statement) or doubts[0] or _scip_hazard(block, statement)]
        if not is_ours:
            doubts.append(_small_sample(statement) or _out_of_reach(statement, expansion))
            doubts.append(_mistaken_for_joint(statement))
    elif isinstance(statement, Statement):
        doubts.append(opposed_means(statement))
        if statement.shortage is not None:
            doubts.append(_shortage_out_of_reach(statement, expansion))
    return doubts + list(getattr(expansion, "doubts", ()))


def give_no_advice(model: Block) -> None:
    """Silence the hints for a model of our own, whose blocks its user does not know of."""
    _told[model] = defaultdict(int, nothing=1)


def _small_sample(statement: WindowStatement) -> str | None:
    """Return a warning if a set's data are too few for the level.

    Each term must give what is left of the rhs when all others are at their best.
    """
    least, best = bounds_of(statement.rhs)[0], sum_range(statement.terms)[1]
    for weight, ambiguity in statement.pairs:
        if weight:
            (start, end), (minus, plus) = ambiguity.support, statement.ranges
            tails = (minus[1] > start) + (plus[0] < end) if weight > 0 else 1
            if reason := shortfall_of(ambiguity, 1 - (best - least) / abs(weight), tails):
                return reason
    return None


def _out_of_reach(statement: WindowStatement, expansion: Expansion) -> str | None:
    rhs, top = statement.rhs, sum_range(statement.terms)[1]
    if not isinstance(rhs, float) or not (rhs > top or expansion.is_empty):
        return None
    hint = "lower it, or say more about the distribution"
    if 1.5 * top < rhs <= 100 * top:
        hint = f"write {rhs:g} % as {rhs / 100:g}"
    elif statement.delta is not None and rhs <= top:
        hint += ", or use a smaller delta"
    return f"no window reaches rhs={rhs:g}, so the block is infeasible; {hint}"


def _far(statement: WindowStatement) -> float:
    scale = scale_of(statement.terms)
    return FAR_SPREADS * max(scale.spread, (scale.high - scale.low) / 100)


def _disjunct_hazard(block: Block, statement: WindowStatement) -> str | None:
    if not disjuncts_around(block):
        return None
    sizes = dict.fromkeys(statement.ends, (scale_of(statement.terms).centre, _far(statement)))
    for name, (centre, limit) in (sizes | {"rhs": (0, 100 * statement.scale)}).items():
        bounds = bounds_of(getattr(statement, name))
        if bounds[0] < bounds[1] and any(limit < abs(x - centre) < 1e300 for x in bounds):
            return (
                f"in a Disjunct, the bounds {show(bounds)} of {name} are so wide that gdp.bigm "
                "lets a solver's integrality tolerance break the guarantee; keep them within "
                f"{limit:.3g} of {centre:.6g}, or call pyomo_dro.solve, which checks its answer"
            )
    return None


def _unit_hazard(statement: CanonicalForm) -> str | None:
    for part, _, spread in statement.natural_units():
        units = [spread / size for size in coefficient_sizes(part)]
        if units and not WORKABLE_SPREADS[0] <= max(units) <= WORKABLE_SPREADS[1]:
            return (
                f"the variables of {show(part)} vary by about {max(units):.1g}, where solvers' own "
                "tolerances fail; measure them in a unit that brings this nearer to 1, or call "
                "pyomo_dro.solve, which does so"
            )
    return None


def _mistaken_for_joint(statement: WindowStatement) -> str | None:
    weights = [weight for weight, _ in statement.pairs]
    if len(weights) < 2 or set(weights) != {1} or not 0 < bounds_of(statement.rhs)[1] <= 1:
        return None
    return (
        f"its {len(weights)} terms are summed, so rhs={show(statement.rhs)} asks little of each. "
        "For all at once, write DROConstraint(expr=probability(first, second, ...) >= level)"
    )


def _shortage_out_of_reach(statement: Statement, expansion: Expansion) -> str | None:
    """Return a warning if no end can meet the rhs.

    However far out the end lies, a ball's radius is left.
    """
    most, least = bounds_of(statement.rhs)[1], 0.0
    if not expansion.is_empty and math.isfinite(most):
        for weight, shortage in statement.terms:
            outcome, ambiguity = shortage.outcome, shortage.outcome.declared_set
            if ambiguity is None and not outcome.projection.has_variable_coefficients:
                ambiguity = outcome.fixed().whole_set()
            if ambiguity is not None and math.isinf(ambiguity.support[shortage.side > 0]):
                least += weight * (ambiguity.radius or 0)
    if not expansion.is_empty and most >= least:
        return None
    hint = "raise it, or say more about the distribution"
    if least:
        hint = f"a ball's radius alone gives a shortage of {least:.6g}, so {hint}"
    return f"no end reaches rhs={show(statement.rhs)}, so the block is infeasible; {hint}"


def _scip_hazard(block: Block, statement: WindowStatement) -> str | None:
    centre = scale_of(statement.terms).centre
    chain = block.component("chain")
    is_long = chain is not None and any(link.ub > 10 * LEVER_STEPS for link in chain.values())
    has_variables = len(statement.given_ends) < len(statement.ends)
    if not (has_variables and (abs(centre) > _far(statement) or is_long) and _has_scip()):
        return None
    return (
        "SCIP's tolerances are relative, and with values this far from 0 it can return a window "
        f"that is not safe; measure the ends from {centre:.9g} and keep their bounds near, or use "
        "another solver or pyomo_dro.solve"
    )


@cache
def _has_scip() -> bool:
    return bool(importlib.util.find_spec("pyscipopt") or shutil.which("scip"))
