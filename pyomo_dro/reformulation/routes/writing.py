"""Write the rows of a route on a block."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo_dro.common.pyomo_tools.expressions import unshared
from pyomo_dro.reformulation.regions.expansion import Expansion, Written
from pyomo_dro.reformulation.routes.route import Reformulation, Route
from pyomo_dro.reformulation.statements import CanonicalForm
from pyomo_dro.reformulation.writer import Accuracy
from pyomo_dro.reformulation.writer.block import BlockWriter


def write_on_block(
    reformulation: Reformulation, route: Route, block: Any, statement: CanonicalForm
) -> tuple[Route, Expansion]:
    """Add the route's variables and rows to the block. The route then tells what they lose."""
    caveats = [statement.caveat] * bool(statement.caveat)
    if reformulation.write is not None:
        expansion = reformulation.write(block, statement.mapped(unshared))
    else:
        assert reformulation.rows is not None
        rows = BlockWriter(block, Accuracy(is_conic=statement.formulation == "conic"))
        reformulation.rows(rows, statement)
        rows.finish()
        route, expansion = (
            replace(route, loss=rows.loss),
            Written(0.0, tuple(rows.doubts), rows.cone_rows),
        )
        caveats += rows.caveats
    return with_caveats(route, caveats), expansion


def with_caveats(route: Route, caveats: Sequence[str]) -> Route:
    if not caveats:
        return route
    return replace(route, caveats=tuple(dict.fromkeys([*route.caveats, *caveats])))
