"""Questions about the Disjuncts of pyomo.gdp."""

from typing import Any

from pyomo.gdp import Disjunct


def disjuncts_around(component: Any) -> list[Any]:
    """Return the Disjuncts that hold a component, the innermost first."""
    found = []
    while (component := component.parent_block()) is not None:
        if component.ctype is Disjunct:
            found.append(component)
    return found
