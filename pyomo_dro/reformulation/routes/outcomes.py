"""The routes of a window on an outcome, and the reasons why some statements have none."""

from typing import Any

from pyomo_dro.common.checks import refusal
from pyomo_dro.errors import InputError
from pyomo_dro.reformulation.routes.route import Reformulation, Route
from pyomo_dro.reformulation.rows.outcome_window import write_outcome_window
from pyomo_dro.reformulation.statements import WindowStatement

_LEAST_RISK = 1e-9  # past this, a standard set has no polygon that a solver resolves

REFORMULATIONS = {
    name: Reformulation(form, rows=write_outcome_window, can_wait=name in ("cone", "conic"))
    for name, form in {
        "cone": "limits that grow with the deviation, which linear rows bound",
        "conic": "limits that grow with the deviation, in a second-order cone",
        "draws": "a row and a binary per draw",
        "scaled set": "the set's own limit, times the decision",
        "support": "the dual of the search for the worst point",
    }.items()
}


def choose(statement: WindowStatement, in_disjunct: bool) -> Route:
    level, law = _level_of(statement), statement.outcomes[0][1].law
    require_some_risk("rhs", statement.rhs, level, law)
    return Route(*law.window_route(level, statement.formulation))


def require_some_risk(name: str, given: float, level: float, law: Any) -> None:
    is_certain = level == 1 and law.can_be_certain
    if level > 1 - _LEAST_RISK and not is_certain:
        hint = "lower it, or declare a support and give the condition bare to a DROConstraint"
        hint = f"write {level:g} % as {level / 100:g}" if 1.5 < level < 100 else hint
        problem = f"asks for a probability of {level:.12g}, which no window gives an outcome"
        raise refusal(name, given, f"{problem}; {hint}")


def _level_of(statement: WindowStatement) -> float:
    """The probability that the one term must have."""
    if len(statement.pairs) > 1:
        raise InputError(
            "terms has an outcome with variables beside other terms, and a sum of their "
            "probabilities is not convex; give each term a block and a level of its own."
        )
    ((weight, _),) = statement.outcomes
    if weight < 0:
        hint = "to keep it out of a window, require it on one side, with a positive weight"
        problem = "is negative, and for an outcome with variables that is not convex"
        raise refusal("the weight of terms[0]", weight, f"{problem}; {hint}")
    if not isinstance(statement.rhs, float):
        hint = "pass a number, as pyo.value gives, and make a new block for each level"
        problem = "can change, and would then multiply the outcome's deviation"
        raise refusal("rhs", statement.rhs, f"{problem}; {hint}")
    if statement.delta is not None:
        raise refusal("delta", statement.delta, "has no grid to set for an outcome; leave it out")
    return statement.rhs / weight
