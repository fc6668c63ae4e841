"""Choose how a second stage is written, for what is known of its vector."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dro.errors import InputError
from pyomo_dro.modeling.recourse.arrays import fixed_stage
from pyomo_dro.modeling.recourse.cost import directions
from pyomo_dro.modeling.recourse.program import Program
from pyomo_dro.modeling.recourse.walks import components_in
from pyomo_dro.reformulation.routes import Route
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.second_stage import BY_A_RULE

_COPIES = "the user's rows once for each draw"
_RULE = "the user's rows as hard limits on a decision rule"


def choose(program: Program, law: JointLaw) -> Route:
    """Return the route "copies" or "affine rule", or refuse a second stage that has neither."""
    ball = law.as_draws
    if ball is not None and not ball.radius:
        return Route("copies", "Only the draws count.", form=_COPIES)
    program.require_convex()
    reason = "The vector has no draws."
    if ball is not None:
        if (fault := _far_without_reaction(program, law)) is None:
            reason = "Further copies, far out along each part, give the cost's steepest slope."
            return Route("copies", reason, form=_COPIES, caveats=ball.second_stage_caveats)
        if not ball.is_bounded:
            raise InputError(
                f"{fault}, and a ball with no support reaches there. Give the vector a support, "
                "such as Support(0, most); or add a variable that takes up what is left, at a cost."
            )
        reason = f"{fault[0].upper()}{fault[1:]}, so its slope there is of no use."
    if not law.is_bounded:
        raise InputError(
            "a second stage must have a reaction wherever the vector can lie, and that is not "
            "known; declare a `support`, or give draws to RandomVector.wasserstein."
        )
    return Route("affine rule", reason, form=_RULE, caveats=(BY_A_RULE,))


def _far_without_reaction(program: Program, law: JointLaw) -> str | None:
    """Return, in words, a direction in which the second stage may run out of reactions."""
    far, parts = program.recession(), np.array(list(program.parts), dtype=int)
    if not _has_variables([x for row in far.rows for x in row.terms.values()]):
        # A row in a Disjunct may be off, and a limit with a decision in it may not move at all.
        is_open = [bool(row.switches) or _has_variables(row.limits) for row in far.rows]
    else:
        is_open = [True] * len(far.rows)
    certain = [row for row, x in zip(far.rows, is_open, strict=True) if not x]
    check = replace(far, costs={}, constant=0.0, rows=certain)
    costs = fixed_stage(check, [], [], directions(law, parts), law.spreads).solve().costs
    if np.isinf(costs).any():
        part, is_up = divmod(int(np.argmax(costs)), 2)
        name = law.name_of(int(parts[part]))
        return f"the second stage has no reaction once {name} is very {('low', 'high')[is_up]}"
    if law.as_draws.is_bounded and any(is_open) and not _always_reacts(far):
        return "far from the draws, the second stage may have no reaction"
    return None


def _always_reacts(far: Program) -> bool:
    """Return whether each random limit can move alone, up and down, whatever is decided."""
    if _has_variables([x for row in far.rows for x in row.terms.values()]):
        return False
    moving = [k for k, row in enumerate(far.rows) if any(map(_is_symbolic, row.limits))]
    still = [row.with_limits(lambda _: 0.0) for row in far.rows]
    switches = list({id(x): x for row in far.rows for x in row.switches}.values())
    place, part = next(iter(far.parts.items()))
    points = np.outer([-1.0, 1.0], np.ones(place + 1))
    for k in moving:
        rows = [*still[:k], still[k].with_limits(lambda _: part), *still[k + 1 :]]
        check = replace(far, costs={}, constant=0.0, rows=rows, parts={place: part})
        if np.isinf(
            fixed_stage(check, switches, [1.0] * len(switches), points, points[1]).solve().costs
        ).any():
            return False
    return True


def _is_symbolic(number: Any) -> bool:
    return not isinstance(number, int | float)


def _has_variables(numbers: list[Any]) -> bool:
    return any(leaf.is_variable_type() for number in numbers for leaf in components_in(number))
