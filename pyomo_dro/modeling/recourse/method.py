"""Choose whether `solve` decomposes a second stage, or takes its Pyomo rows."""

from dataclasses import replace
from typing import Any

from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.modeling.components.base import Internals
from pyomo_dro.modeling.recourse.arrays import is_linear
from pyomo_dro.modeling.recourse.sources import active_rows
from pyomo_dro.reformulation.routes import Route
from pyomo_dro.sets.vector.recourse.worst_case import can_be_proven

# With fewer of either, one solve of the copies is as quick as the rounds.
_FEWEST_DRAWS, _FEWEST_VARIABLES = 30, 10_000
_NO_LP = "the second stage is no LP, or has rows in Disjuncts"


def objections(stages: list[Any]) -> list[str]:
    """Return, for each `Recourse` of a model, why `solve` takes its rows; empty if it does not.

    Second stages that stand in one measure go the same way.
    """
    faults = {id(stage): "" if is_linear(stage._program) else _NO_LP for stage in stages}
    groups = {id(stage): [stage] for stage in stages}
    for internals in Internals.of_all(active_rows(stages[0].model())) if stages else ():
        for _, measure in internals.statement.terms:
            for function in getattr(measure, "functions", ()):
                owners = [id(x.owner) for x in function.stages if id(x.owner) in groups]
                joined = list({id(x): x for key in owners for x in groups[key]}.values())
                groups |= {id(stage): joined for stage in joined}
                if disjuncts_around(internals.block):
                    faults |= dict.fromkeys(owners, "its cost stands in a Disjunct")
    found = []
    for group in (groups[id(stage)] for stage in stages):
        reasons = [_why_copies(stage) for stage in group]
        fault = next(filter(None, (faults[id(stage)] for stage in group)), "")
        found.append(fault or (reasons[0] if all(reasons) else ""))
    return found


def _why_copies(stage: Any) -> str:
    if stage._route.caveats or stage.component("draw") is None:
        return ""
    if stage._declared.copies:
        return "copies=True"
    is_small = len(stage.value) < _FEWEST_DRAWS or stage._copied_variables < _FEWEST_VARIABLES
    return "they are few" * is_small


def described(stage: Any, stages: list[Any]) -> Route:
    """Return the route of one of a model's second stages, with what `solve` does."""
    pairs, route = zip(stages, objections(stages), strict=True), stage._route
    if why := next((why for other, why in pairs if other is stage), "it is deactivated"):
        return replace(route, method=f"takes the {route.name}, since {why}.")
    name, method = "cuts", "adds Benders' cuts, and takes no copies."
    if can_be_proven(stage._law):
        name, method = "worst points", "adds worst points as it finds them, which is exact."
    elif route.caveats:
        safe = "Benders' cuts" if stage._is_on_draws else "the affine rule"
        method = f"gets a safe plan from {safe}, and a bound from the worst law that it finds."
    if stage.component("draw") is not None:
        return replace(route, method=method)
    caveats = () if name == "worst points" else route.caveats
    reason = "It is not written as Pyomo rows, so only solve takes it."
    return Route(name, reason, caveats=caveats, method=method)
