"""Stand in for a second stage by one affine rule, which keeps its rows on the whole support."""

from typing import Any

import pyomo.environ as pyo

from pyomo_dro.common.checks import blame
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression
from pyomo_dro.modeling.components.constraint import DROConstraint
from pyomo_dro.modeling.components.decision_rule import DecisionRule
from pyomo_dro.modeling.language.conditions import with_caveat
from pyomo_dro.modeling.recourse.program import Program, ProgramRow
from pyomo_dro.modeling.recourse.sources import Homes, add_beside
from pyomo_dro.modeling.recourse.walks import with_outcomes
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.outcome import Outcome, Summand
from pyomo_dro.sets.vector.second_stage import BY_A_RULE


def write_affine_rule(
    program: Program, law: JointLaw, block: Block, homes: Homes
) -> tuple[Outcome, list[tuple[Component, Component]]]:
    """Return the rule's cost; and each new block, with the user's component that it stands for."""
    parts = {id(x): Outcome(law, [Summand(1.0, None, {k: 1.0})]) for k, x in program.parts.items()}
    names = [variable.name for variable in program.variables]
    block.reaction = DecisionRule(names, sees=list(parts.values()))
    members = [block.reaction[name] for name in names]
    if any(row.switches for row in program.rows):
        for variable in program.variables:
            block.reaction._bound_coefficients(variable.name, *variable.bounds)

    def total(terms: dict[int, Expression]) -> Outcome:
        return sum((members[k] * x for k, x in terms.items()), Outcome(law, []))

    pairs = zip(program.variables, program.bounds, strict=True)
    bounds = [ProgramRow(x, {k: 1.0}, *ends) for k, (x, ends) in enumerate(pairs)]
    namesakes: dict[tuple[int, int, bool], tuple[Component, Component]] = {}
    for k, row in enumerate([*program.rows, *bounds]):
        if not row.limits:
            continue
        home, whole = homes.of(row.source), row.source.parent_component()
        if (key := (id(home), id(whole), k < len(program.rows))) not in namesakes:
            namesakes[key] = add_beside(home, whole.name, DROConstraint(pyo.Any, expr={})), whole
        low, high = (with_outcomes(end, parts) for end in (row.low, row.high))
        body = total(row.terms)
        condition = body == low if row.is_equality else body.between(low, high)
        with blame(row.source.name):
            namesakes[key][0][_index(row.source)] = with_caveat(condition, BY_A_RULE)
    return total(program.costs) + with_outcomes(program.constant, parts), list(namesakes.values())


def _index(source: Component) -> Any:
    return 0 if source.index() is None else source.index()
