"""Which way a statement goes to its rows. Building, `solve` and the plots all ask `choose`."""

from dataclasses import replace
from typing import Any

from pyomo_dro.formulations.brackets import Bracket
from pyomo_dro.formulations.expansion import Expansion
from pyomo_dro.region import Region
from pyomo_dro.routes import outcomes, shortages, windows
from pyomo_dro.routes.route import Route, Routes
from pyomo_dro.statements import ShortageStatement, Statement, WindowStatement

__all__ = ["FORMULATIONS", "WAYS", "Route", "Routes", "bracket_of", "choose", "region_of", "write"]

FORMULATIONS = ("tight", "paper", "frontier")
WAYS = {**windows.WAYS, **outcomes.WAYS, **shortages.WAYS}


def choose(statement: Statement, in_disjunct: bool = False) -> Route:
    """The route of a statement, with no size yet."""
    if isinstance(statement, WindowStatement) and statement.outcomes:
        route = outcomes.choose(statement)
    elif isinstance(statement, WindowStatement):
        route = windows.choose(statement, in_disjunct)
    elif isinstance(statement, ShortageStatement):
        route = shortages.choose(statement)
    else:
        raise TypeError(f"no route is known for a {type(statement).__name__}")
    return replace(route, form=WAYS[route.name].form)


def write(route: Route, block: Any, statement: Statement) -> Expansion:
    """Add the route's variables and rows to the block."""
    return WAYS[route.name].write(block, statement)


def bracket_of(statement: Statement, gap: float) -> Bracket:
    """What `solve` writes for a statement with no Params, whatever its formulation."""
    route = choose(replace(statement, formulation="frontier", delta=None))
    make = WAYS[route.name].bracket
    assert make is not None
    return make(statement, gap)


def region_of(statement: Statement) -> Region:
    """The safe windows of a statement with a constant rhs, whatever its formulation."""
    region = WAYS[choose(replace(statement, formulation="frontier")).name].region
    assert region is not None
    return region(statement)


def of_an_earlier_release(statement: Statement) -> Route:
    reason = "An earlier release wrote these rows, and today's would be those of the route "
    today = choose(statement)
    reason += f'"{today.name}". Call rebuild() for them.'
    return replace(today, name="stored", form="", reason=reason)
