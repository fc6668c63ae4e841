"""The routes of sums of measures, of hard limits and of joint statements."""

from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.routes.outcomes import require_some_risk
from pyomo_dro.reformulation.routes.route import Reformulation, Route
from pyomo_dro.reformulation.rows.comparison import write_comparison
from pyomo_dro.reformulation.rows.hard_limit import write_equality, write_hard_limit
from pyomo_dro.reformulation.rows.joint import write_joint_cvar, write_joint_draws, write_union
from pyomo_dro.reformulation.statements.comparison import UNION, Comparison
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.joint import JointStatement

REFORMULATIONS = {
    "measures": Reformulation(
        "rows for each mean, tail mean or worst value, and one for their sum",
        rows=write_comparison,
        can_wait=True,
    ),
    "shared risk": Reformulation(
        "a variable for each probability, with the rows of its window", rows=write_comparison
    ),
    "hard limit": Reformulation(
        "the dual of the search for the worst point", rows=write_hard_limit, can_wait=True
    ),
    "equality": Reformulation(
        "a row for each direction in which the vector can vary", rows=write_equality
    ),
    "even split": Reformulation("each condition at its own level", rows=write_union),
    "joint draws": Reformulation("one binary per draw, for all conditions", rows=write_joint_draws),
    "cvar": Reformulation(
        "the conditional value-at-risk of the greatest excess", rows=write_joint_cvar
    ),
}


def of_comparison(statement: Comparison, in_disjunct: bool) -> Route:
    if statement.delta is not None and statement.terms:
        raise refusal("delta", statement.delta, "is for the window of a set; leave it out")
    if statement.terms:
        return Route("measures", "It is a sum of measures.")
    if statement.source_expr is UNION:
        return Route(
            "shared risk", "The conditions' risks sum to the whole, and the solver splits it."
        )
    return Route("shared risk", "It sums the probabilities of different windows.")


def of_hard_limit(statement: HardLimit, in_disjunct: bool) -> Route:
    if statement.is_equality:
        return Route("equality", "It is an equality that always holds.")
    return Route("hard limit", "It holds wherever the vector can lie.")


def of_joint(statement: JointStatement, in_disjunct: bool) -> Route:
    laws = list(dict.fromkeys(window.outcome.law for window in statement.windows))
    has_variable_coefficients = any(
        window.outcome.projection.has_variable_coefficients for window in statement.windows
    )
    if statement.delta is not None:
        raise refusal("delta", statement.delta, "has no grid to set in these rows; leave it out")
    for law in laws:
        require_some_risk("level", statement.level, statement.level, law)
    if len(laws) == 1 and laws[0].takes_windows_together:
        asked = statement.level, statement.formulation, has_variable_coefficients
        return Route(*laws[0].joint_route(*asked))
    cause = (
        "decisions multiply random parts"
        if has_variable_coefficients
        else "a condition has only_if"
    )
    if any(law.takes_windows_together for law in laws):
        raise InputError(
            f"{cause}, and draws stand beside another vector or set; put all parts into one "
            "vector, or give each its own constraint and level."
        )
    for law in laws:
        law.window_route(statement.level, statement.formulation)
    reason = f"{cause.capitalize()}, so the risk is split evenly."
    if len(statement.windows) == 1:
        reason = "The one condition has only_if, and takes all the risk."
    return Route("even split", reason, mend="pyomo_dro.solve moves risk to where it is needed.")
