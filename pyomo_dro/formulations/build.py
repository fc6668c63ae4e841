"""The formulations by name, and the grid that a statement gets."""

from collections.abc import Callable

from pyomo_dro.formulations import frontier, paper, tight
from pyomo_dro.formulations.statement import Statement
from pyomo_dro.region.grid import Grid, default_grid, uniform_grid

BUILDERS: dict[str, Callable[..., None]] = {
    "tight": tight.build,
    "paper": paper.build,
    "frontier": frontier.build,
}
DEFAULT_CELLS = {"tight": 60, "paper": 60, "frontier": 400}


def grid_of(statement: Statement) -> Grid:
    terms = list(statement.terms.values())
    marks = [end for end in statement.ends.values() if isinstance(end, float)]
    # The paper's rows look two cells past an end, and must find them beside each support.
    pad = 2 if statement.formulation == "paper" else 0
    if statement.delta is None:
        return default_grid(terms, DEFAULT_CELLS[statement.formulation], marks, pad)
    return uniform_grid(terms, statement.delta, marks, pad)
