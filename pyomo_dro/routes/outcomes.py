"""The routes of a window on an outcome, and the reasons why some statements have none."""

from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import InputError
from pyomo_dro.formulations.outcomes.drawn_window import write_drawn_window
from pyomo_dro.formulations.outcomes.draws import is_exact
from pyomo_dro.formulations.outcomes.scaled_window import polygon_of, write_scaled_window
from pyomo_dro.routes.route import Route, rewritten
from pyomo_dro.statements import WindowStatement
from pyomo_dro.tolerances import OUTCOME_TOLERANCE
from pyomo_dro.vectors.joint import JointDraws, JointMoments

MOST_DRAWS = 5000
_LEAST_RISK = 1e-9  # past this, a standard set has no polygon that a solver resolves


_SCALED = "the standard set's polygon, scaled by a deviation that"
WAYS = {
    "cone": rewritten(f"{_SCALED} linear rows bound", write_scaled_window),
    "conic": rewritten(f"{_SCALED} a second-order cone bounds", write_scaled_window),
    "draws": rewritten("a row and a binary per draw", write_drawn_window),
}


def choose(statement: WindowStatement) -> Route:
    level = _level_of(statement)
    ((_, outcome),) = statement.outcomes
    law, is_conic = outcome.projection.law, statement.formulation == "conic"
    is_certain = isinstance(law, JointDraws) and not law.radius and level == 1
    if level > 1 - _LEAST_RISK and not is_certain:
        mend = f"write {level:g} % as {level / 100:g}" if 1.5 < level < 100 else "lower it"
        problem = f"asks for a probability of {level:.12g}, which no window gives an outcome"
        raise refusal("rhs", statement.rhs, f"{problem}; {mend}")
    if isinstance(law, JointDraws):
        if len(law.mass) > MOST_DRAWS:
            raise InputError(
                f"the vector has {len(law.mass):,} draws, past the limit of {MOST_DRAWS:,} for a "
                "binary each; use fewer, or DROShortageConstraint, which needs no binary."
            )
        reason = (
            f"The term is an outcome of {len(law.mass):,} draws. Each that can fall outside the "
            "window takes a binary. DROShortageConstraint is the LP alternative: it bounds the "
            "conditional value-at-risk, which is more cautious."
        )
        return Route("draws", reason, 0.0 if is_exact(outcome, is_conic) else OUTCOME_TOLERANCE / 2)
    assert isinstance(law, JointMoments)
    if law.shape == "normal" and level < 0.5:
        problem = f"asks for a probability of {level:g}, and under 0.5 a normal outcome gains by "
        raise refusal("rhs", statement.rhs, f"{problem}varying more, which is not convex; raise it")
    reason = "The term is an outcome of a mean and a covariance, and the rhs is a number."
    loss = polygon_of(statement).loss
    if is_conic:
        return Route("conic", f'{reason} The formulation is "conic".', loss)
    mend = "From a level of 5/6 on, one peak has a formula, and next to nothing is lost."
    return Route("cone", reason, loss + OUTCOME_TOLERANCE / 2, mend)


def _level_of(statement: WindowStatement) -> float:
    """The probability that the one term must have."""
    if len(statement.pairs) > 1:
        raise InputError(
            "terms has an outcome with variables beside other terms, and a sum of their "
            "probabilities is not convex; give each term a block and a level of its own."
        )
    ((weight, _),) = statement.outcomes
    if weight < 0:
        mend = "to keep it out of a window, require it on one side, with a positive weight"
        problem = "is negative, and for an outcome with variables that is not convex"
        raise refusal("the weight of terms[0]", weight, f"{problem}; {mend}")
    if not isinstance(statement.rhs, float):
        mend = "pass a number, as pyo.value gives, and make a new block for each level"
        problem = "can change, and would then multiply the outcome's deviation"
        raise refusal("rhs", statement.rhs, f"{problem}; {mend}")
    if statement.delta is not None:
        raise refusal("delta", statement.delta, "has no grid to set for an outcome; leave it out")
    return statement.rhs / weight
