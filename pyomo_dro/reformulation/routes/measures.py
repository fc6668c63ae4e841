"""The routes of a statement, by the measures in it."""

from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.routes.brackets import ShortageLimit
from pyomo_dro.reformulation.routes.route import Reformulation, Route
from pyomo_dro.reformulation.rows.hard_limit import write_hard_limit
from pyomo_dro.reformulation.rows.measures import write_measures
from pyomo_dro.reformulation.rows.probability import write_joint_cvar, write_probability
from pyomo_dro.reformulation.rows.shortage import write_chords, write_shortage_limit
from pyomo_dro.reformulation.statements import Statement
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.probability import JointProbability
from pyomo_dro.reformulation.statements.rewrites import require_some_risk
from pyomo_dro.sets.scalar.region import scale_of
from pyomo_dro.sets.vector.rows.chords import require_finite

ROUGH_END = (
    "Where a cost is flat, the best end can be off by a few per cent, far more than the objective; "
    "pyomo_dro.solve with a small gap finds it."
)
REFORMULATIONS = {
    "shortage limit": Reformulation("one limit on the end", write_shortage_limit, ShortageLimit),
    "chords": Reformulation(
        "chords over the convex curve of the worst shortage", rows=write_chords
    ),
    "measures": Reformulation(
        "rows for each mean, tail mean or worst value, and one for their sum",
        rows=write_measures,
        can_wait=True,
    ),
    "shared risk": Reformulation(
        "a variable for each probability, with the rows of its window", rows=write_measures
    ),
    "hard limit": Reformulation(
        "the dual of the search for the worst point", rows=write_hard_limit, can_wait=True
    ),
    "cone": Reformulation(
        "limits that grow with the deviation", rows=write_probability, can_wait=True
    ),
    "scaled set": Reformulation("the set's own limit, times the decision", rows=write_probability),
    "draws": Reformulation("a row and a binary per draw", rows=write_probability),
    "cvar": Reformulation(
        "the conditional value-at-risk of the greatest excess", rows=write_joint_cvar
    ),
}


def choose(statement: Statement) -> Route:
    """Return the route of a statement that has been through its rewrites."""
    if (limit := statement.alone(HardLimit)) is not None:
        if limit.is_equality:
            return Route("hard limit", "It is an equality that always holds.")
        return Route("hard limit", "It holds wherever the vector can lie.")
    if (event := statement.alone(JointProbability)) is not None:
        return _of_probability(statement, event)
    if statement.shortage is not None:
        return _of_shortages(statement)
    if statement.delta is not None and statement.terms:
        raise refusal("delta", statement.delta, "is for the window of a set; leave it out")
    if statement.terms:
        return Route("measures", "It is a sum of measures.")
    if statement.is_union_bound:
        return Route(
            "shared risk", "The conditions' risks sum to the whole, and the solver splits it."
        )
    return Route("shared risk", "It sums the probabilities of different windows.")


def _of_shortages(statement: Statement) -> Route:
    for k, (weight, shortage) in enumerate(statement.terms):
        if weight and shortage.outcome.declared_set is not None:
            require_finite(f"terms[{k}]", shortage.outcome.declared_set, shortage.side)
    if any(weight and x.outcome.declared_set is None for weight, x in statement.terms):
        return Route("measures", "It is the shortage of an outcome of a RandomVector.")
    if (terms := statement.set_terms) and isinstance(statement.rhs, float):
        reason = "The terms are sets, and the rhs is a number."
        return Route("shortage limit", reason, scale_of(terms).precision)
    return Route("chords", f"The terms are sets, and the rhs can change. {ROUGH_END}")


def _of_probability(statement: Statement, event: JointProbability) -> Route:
    laws = list(dict.fromkeys(window.outcome.law for window in event.windows))
    level, formulation = statement.rhs, statement.formulation
    if statement.lone_window is not None:
        return Route(*laws[0].window_route(level, formulation))
    is_scaled = any(x.outcome.projection.has_variable_coefficients for x in event.windows)
    if statement.delta is not None:
        raise refusal("delta", statement.delta, "has no grid to set in these rows; leave it out")
    for law in laws:
        require_some_risk("level", level, level, law)
    if len(laws) == 1 and laws[0].takes_windows_together:
        return Route(*laws[0].joint_route(level, formulation, is_scaled))
    cause = "decisions multiply random parts" if is_scaled else "a condition has only_if"
    if any(law.takes_windows_together for law in laws):
        raise InputError(
            f"{cause}, and draws stand beside another vector or set; put all parts into one "
            "vector, or give each its own constraint and level."
        )
    names = [law.window_route(level, formulation)[0] for law in laws]
    reason = f"{cause.capitalize()}, so the risk is split evenly."
    if len(event.windows) == 1:
        reason = "The one condition has only_if, and takes all the risk."
    return Route(names[0], reason, mend="pyomo_dro.solve moves risk to where it is needed.")
