"""Named steps that turn a statement into those that rows are written for.

Each step returns the statements that replace the one it was given, or None if it does not apply.
"""

from dataclasses import replace

import numpy as np

from pyomo_dro.pyomo_tools.expressions import unshared
from pyomo_dro.statements.base import Statement
from pyomo_dro.statements.ends import EndsStatement
from pyomo_dro.statements.window import WindowStatement
from pyomo_dro.vectors.affine import AffineOutcome


def rewritten(statement: Statement) -> list[Statement]:
    for step in (drop_idle_parts, drop_empty_demand, shift_sets):
        if (found := step(statement)) is not None:
            return [last for one in found for last in rewritten(one)]
    return [statement]


def drop_idle_parts(statement: Statement) -> list[Statement] | None:
    """Terms of no weight go, and decisions that are numbers join the constants."""
    if not isinstance(statement, EndsStatement) or not statement.outcomes:
        return None
    pairs = [(a, u.folded() if isinstance(u, AffineOutcome) else u) for a, u in statement.pairs]
    pairs = [pair for pair in pairs if pair[0]]
    return None if pairs == list(statement.pairs) else [replace(statement, pairs=tuple(pairs))]


def drop_empty_demand(statement: Statement) -> list[Statement] | None:
    """A level that any law meets leaves only the order of the ends."""
    if not isinstance(statement, WindowStatement) or not statement.outcomes:
        return None
    least = sum(min(weight, 0) for weight, _ in statement.pairs)
    is_met = isinstance(statement.rhs, float) and statement.rhs <= least
    return [statement.switched_off()] if is_met else None


def shift_sets(statement: Statement) -> list[Statement] | None:
    """Outcomes with no decision in their weights become sets, and their decisions move the ends."""
    if not isinstance(statement, WindowStatement):
        return None
    outcomes = [outcome for _, outcome in statement.outcomes]
    if not outcomes or any(u.projection.is_decided for u in outcomes):
        return None
    if len(statement.pairs) > 1 and any(u.decisions for u in outcomes):
        return None
    pairs, ends = [], statement.ends
    for weight, term in statement.pairs:
        if isinstance(term, AffineOutcome):
            if term.decisions:
                shift = term.combination(np.r_[term.projection.certain[:-1], 0])
                ends = {name: unshared(end) - shift for name, end in ends.items()}
            term = term.fixed().whole_set()
        pairs.append((weight, term))
    formulation = "frontier" if statement.formulation == "conic" else statement.formulation
    return [replace(statement, pairs=tuple(pairs), formulation=formulation, **ends)]
