"""Write the rows of a route on a block."""

from collections.abc import Sequence
from dataclasses import replace

from pyomo_dro.common.pyomo_tools.types import Block
from pyomo_dro.reformulation.regions.expansion import Expansion, Written
from pyomo_dro.reformulation.routes.route import Reformulation, Route
from pyomo_dro.reformulation.statements import CanonicalForm
from pyomo_dro.reformulation.writer import Accuracy
from pyomo_dro.reformulation.writer.block import BlockWriter


def write_on_block(
    reformulation: Reformulation, route: Route, block: Block, statement: CanonicalForm
) -> tuple[Route, Expansion]:
    """Add the route's variables and rows to the block. The route then tells what they lose."""
    caveats = [statement.caveat] * bool(statement.caveat)
    writer = BlockWriter(block, Accuracy(is_conic=statement.formulation == "conic"))
    expansion = reformulation.rows(writer, statement)
    writer.finish()
    if expansion is None:
        route = replace(route, loss=writer.loss)
        expansion = Written(0.0, tuple(writer.doubts), writer.cone_rows)
    return with_caveats(route, [*caveats, *writer.caveats]), expansion


def with_caveats(route: Route, caveats: Sequence[str]) -> Route:
    if not caveats:
        return route
    return replace(route, caveats=tuple(dict.fromkeys([*route.caveats, *caveats])))
