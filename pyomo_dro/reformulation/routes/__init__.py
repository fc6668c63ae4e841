"""Which way a statement goes to its rows. Building, `solve` and the plots all ask `choose`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from pyomo_dro.reformulation.regions.expansion import Expansion
from pyomo_dro.reformulation.routes import measures, outcomes, shortages, windows
from pyomo_dro.reformulation.routes.route import Reformulation, Route, Routes
from pyomo_dro.reformulation.routes.writing import with_caveats, write_on_block
from pyomo_dro.reformulation.statements import ShortageStatement, Statement, WindowStatement
from pyomo_dro.reformulation.statements.comparison import Comparison
from pyomo_dro.reformulation.statements.hard_limit import HardLimit
from pyomo_dro.reformulation.statements.joint import JointStatement
from pyomo_dro.sets.scalar.region import Region

__all__ = [
    "FORMULATIONS",
    "WAYS",
    "Route",
    "Routes",
    "choose",
    "of_all",
    "region_of",
    "way_to_solve",
    "write",
]

FORMULATIONS = ("tight", "paper", "frontier")
REFORMULATIONS = {
    **windows.REFORMULATIONS,
    **outcomes.REFORMULATIONS,
    **shortages.REFORMULATIONS,
    **measures.REFORMULATIONS,
}
_CHOOSERS: dict[type, Callable[[Any, bool], Route]] = {
    WindowStatement: lambda one, inside: (outcomes if one.outcomes else windows).choose(
        one, inside
    ),
    ShortageStatement: shortages.choose,
    Comparison: measures.of_comparison,
    HardLimit: measures.of_hard_limit,
    JointStatement: measures.of_joint,
}


def choose(statement: Statement, in_disjunct: bool = False) -> Route:
    """The route of a statement that has been through its rewrites, with no size yet."""
    if type(statement) not in _CHOOSERS:
        raise TypeError(f"no route is known for a {type(statement).__name__}")
    route = _CHOOSERS[type(statement)](statement, in_disjunct)
    return replace(route, form=REFORMULATIONS[route.name].form)


def write(route: Route, block: Any, statement: Statement) -> tuple[Route, Expansion]:
    """Add the route's variables and rows to the block, and return what they lose."""
    return write_on_block(REFORMULATIONS[route.name], route, block, statement)


def of_all(found: Sequence[Route]) -> Route:
    """The route of a block whose statement has become none, or several; the first names it."""
    if not found:
        return Route(
            "ordinary", "Nothing in it is random, or nothing is asked.", form="Pyomo's own row"
        )
    first = replace(found[0], loss=max(route.loss for route in found))
    if names := list(dict.fromkeys(route.name for route in found[1:])):
        first = replace(
            first, reason=f"{first.reason} Its parts take {', '.join(map(repr, names))}."
        )
    return with_caveats(first, [why for route in found for why in route.caveats])


def reformulation_to_solve(statement: Statement) -> Reformulation:
    """What `solve` writes for a statement with no Params, whatever its grid or duals."""
    if isinstance(statement, WindowStatement) and not statement.outcomes:
        statement = replace(statement, formulation="frontier", delta=None)
    return REFORMULATIONS[choose(statement).name]


def region_of(statement: WindowStatement) -> Region:
    """The safe windows of a statement with a constant rhs, whatever its formulation."""
    region = REFORMULATIONS[choose(replace(statement, formulation="frontier")).name].region
    assert region is not None
    return region(statement)


def of_an_earlier_release(statement: Statement) -> Route:
    reason = "An earlier release wrote these rows, and today's would be those of the route "
    today = choose(statement)
    reason += f'"{today.name}". Call rebuild() for them.'
    return replace(today, name="stored", form="", reason=reason)
