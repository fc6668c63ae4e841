"""Questions about the Disjuncts of pyomo.gdp."""

from pyomo.gdp import Disjunct

from pyomo_dro.common.pyomo_tools.types import Block, Component


def disjuncts_around(component: Component) -> list[Block]:
    """Return the Disjuncts that hold a component, the innermost first."""
    found = []
    while (component := component.parent_block()) is not None:
        if component.ctype is Disjunct:
            found.append(component)
    return found
