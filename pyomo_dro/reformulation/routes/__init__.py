"""Which way a statement goes to its rows. Building, `solve` and the plots all ask `choose`."""

from collections.abc import Sequence
from dataclasses import replace

from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.reformulation.regions.expansion import Expansion
from pyomo_dro.reformulation.routes import measures, windows
from pyomo_dro.reformulation.routes.route import Reformulation, Route, Routes
from pyomo_dro.reformulation.routes.writing import with_caveats, write_on_block
from pyomo_dro.reformulation.statements import CanonicalForm, Statement, WindowStatement
from pyomo_dro.sets.scalar.region import Region

__all__ = [
    "FORMULATIONS",
    "REFORMULATIONS",
    "Route",
    "Routes",
    "choose",
    "of_all",
    "reformulation_to_solve",
    "region_of",
    "write",
]

FORMULATIONS = ("tight", "paper", "frontier")
REFORMULATIONS = windows.REFORMULATIONS | measures.REFORMULATIONS


def choose(statement: CanonicalForm, in_disjunct: bool = False) -> Route:
    """Return the route of a canonical form, with no size yet."""
    if type(statement) is WindowStatement:
        route = windows.choose(statement, in_disjunct)
    elif type(statement) is Statement:
        route = measures.choose(statement)
    else:
        raise TypeError(f"no route is known for a {type(statement).__name__}")
    return replace(route, form=REFORMULATIONS[route.name].form)


def write(route: Route, block: Block, statement: CanonicalForm) -> tuple[Route, Expansion]:
    """Add the route's variables and rows to the block, and return what they lose."""
    return write_on_block(REFORMULATIONS[route.name], route, block, statement)


def of_all(found: Sequence[Route]) -> Route:
    """Return the route of a block whose statement has become none, or several; the first
    names it."""
    if not found:
        return Route(
            "ordinary", "Nothing in it is random, or nothing is asked.", form="Pyomo's own row"
        )
    if len(found) == 1:
        return found[0]
    first = replace(found[0], loss=max(route.loss for route in found))
    if names := list(dict.fromkeys(route.name for route in found[1:])):
        first = replace(
            first, reason=f"{first.reason} Its parts take {', '.join(map(repr, names))}."
        )
    return with_caveats(first, [why for route in found for why in route.caveats])


def reformulation_to_solve(statement: CanonicalForm) -> Reformulation:
    """Return what `solve` writes for a statement with no Params, whatever its grid or duals."""
    if isinstance(statement, WindowStatement):
        statement = replace(statement, formulation="frontier", delta=None)
    return REFORMULATIONS[choose(statement).name]


def region_of(statement: WindowStatement) -> Region:
    """Return the safe windows of a statement with a constant rhs, whatever its formulation."""
    region = REFORMULATIONS[choose(replace(statement, formulation="frontier")).name].region
    assert region is not None
    return region(statement)


def of_an_earlier_release(statement: CanonicalForm) -> Route:
    reason = "An earlier release wrote these rows, and today's would be those of the route "
    today = choose(statement)
    reason += f'"{today.name}". Call rebuild() for them.'
    return replace(today, name="stored", form="", reason=reason)
