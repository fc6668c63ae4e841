"""Find the rows of a second stage in a model, and read them into a program."""

from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.gdp import Disjunct

from pyomo_dro.common.checks import warn
from pyomo_dro.common.pyomo_tools.private import given_bounds
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression, Row, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.recourse.arguments import RandomEntry, require_each_to_occur
from pyomo_dro.modeling.recourse.program import Program
from pyomo_dro.modeling.recourse.sources import (
    active_rows,
    expressions_of,
    first_in,
    in_force,
    is_variable,
)
from pyomo_dro.modeling.recourse.walks import components_in, first_of
from pyomo_dro.sets.vector.kinds.base import JointLaw
from pyomo_dro.sets.vector.outcome import Outcome, factor_of, law_of, summands_of


class Declaration(NamedTuple):
    """The arguments of a `Recourse`, after their checks."""

    later: list[Variable]
    cost: Expression
    random: list[RandomEntry]
    sense: Any
    copies: bool | None
    is_alone: bool = True  # if not, `uncertain` takes care of the model's other rows

    def outcomes(self) -> dict[int, Outcome]:
        """Return what each random Param is, by id."""
        pairs = (zip(entry.members, entry.outcomes, strict=True) for entry in self.random)
        return {id(member): outcome for own in pairs for member, outcome in own}


def read_second_stage(
    block: Block, declared: Declaration, earlier: list[Row]
) -> tuple[list[Row], Any, Program]:
    """Return the user's rows, the law of their vector, and their program.

    The `earlier` rows are those that the block itself has deactivated.
    """
    free = {id(x): x for x in declared.later if not x.fixed}
    if not free:
        raise InputError("later has no variable that is not fixed; pass the Vars that wait.")
    for variable in free.values():
        _require_a_plain_variable(variable)
    rows = [row for row in in_force(earlier, block) if not row.active]
    rows += _rows_with(block, {id(x): x for x in declared.later}, declared)
    expressions = [declared.cost, *(row.expr for row in rows)]
    used = {id(leaf) for part in expressions for leaf in components_in(part)}
    variables = [variable for variable in free.values() if id(variable) in used]
    if not variables:
        raise InputError("no active row holds a variable of later; declare it after its rows.")
    used |= {id(x) for one in variables for end in given_bounds(one) for x in components_in(end)}
    if declared.is_alone:
        require_each_to_occur(declared.random, used, "no row, bound or cost of the second stage")
    law = _only_law([outcome for key, outcome in declared.outcomes().items() if key in used])
    substitutes, cost = in_parts(declared, law, block.part), int(declared.sense) * declared.cost
    program = Program.read(variables, rows, cost, substitutes, {})
    parts = {x.index(): x for x in program.leaves() if x.parent_component() is block.part}
    program.parts.update(sorted(parts.items()))
    if declared.is_alone:
        _warn_of_random_bounds(block, declared, rows)
    return rows, law, program


def in_parts(declared: Declaration, law: JointLaw, part: Component) -> dict[int, Expression]:
    """Return each random Param of this vector as an expression of the Params `part`, by id."""
    substitutes = {}
    for key, outcome in declared.outcomes().items():
        if law_of(outcome) is law or not law_of(outcome).labels:
            terms = []
            for summand in summands_of(outcome):
                direction, factor = summand.direction, factor_of(summand)
                random = 1 if direction is None else sum(x * part[k] for k, x in direction.items())
                terms.append(summand.number * random * (1 if factor is None else factor))
            substitutes[key] = sum(terms)
    return substitutes


def _rows_with(block: Block, later: dict[int, Variable], declared: Declaration) -> list[Row]:
    rows, random = [], declared.outcomes()
    for row in active_rows(block.model()):
        variable: Variable = first_in(row, later)
        if variable is None or row.ctype is pyo.Objective:
            is_row = declared.is_alone and row.ctype is not pyo.Objective
            if is_row and (param := first_in(row, random)) is not None:
                _warn_of_present_value(block, row.name, param)
        elif row.ctype is pyo.Constraint:
            rows.append(row)
        else:
            hint = "state it with those, or with binaries for a choice"
            if row.ctype is pyo.LogicalConstraint:
                hint += ". For logic of BooleanVars alone, apply core.logical_to_linear first, and "
                hint += "name in later any variables that it adds"
            raise InputError(
                f"{row.name} holds {variable.name}, which waits, and a second stage takes only "
                f"ordinary Constraints; {hint}."
            )
    return rows


def _warn_of_random_bounds(block: Block, declared: Declaration, own: list[Row]) -> None:
    """Warn of each variable of the first stage that has a random Param in a bound."""
    parts = (x for row in (*own, *active_rows(block.model())) for x in expressions_of(row))
    used = {id(x): x for part in parts for x in components_in(part) if is_variable(x)}
    random, later = declared.outcomes(), set(map(id, declared.later))
    for variable in (x for key, x in used.items() if key not in later):
        for end in given_bounds(variable):
            if (param := first_of(end, random)) is not None:
                _warn_of_present_value(block, f"a bound of {variable.name}", param)


def _warn_of_present_value(block: Block, where: str, param: Component) -> None:
    warn(
        f"Recourse '{block.name}': {where} holds {param.name} and no variable that waits, so it "
        "keeps the Param's present value; state it in a DROConstraint, or call "
        "pyomo_dro.uncertain, which does so."
    )


def _require_a_plain_variable(variable: Variable) -> None:
    owner = variable.parent_block()
    if owner.ctype is Disjunct and variable is owner.binary_indicator_var:
        if owner.active:
            raise InputError(
                f"{variable.name} switches a Disjunct; to let that choice wait, apply gdp.bigm "
                "first, with an M that holds for all data."
            )
    elif not (variable.is_integer() or variable.is_continuous()):
        raise InputError(f"{variable.name} has the domain {variable.domain}; use an interval.")


def _only_law(outcomes: list[Outcome]) -> Any:
    laws = list(dict.fromkeys(law_of(x) for x in outcomes if law_of(x).labels))
    if not laws:
        raise InputError("nothing in the second stage is random; check later and the Params.")
    if len(laws) > 1:
        raise InputError(
            f"the second stage depends on {laws[0]} and on {laws[1]}, and nothing says how they "
            "vary together; make them the parts of one RandomVector."
        )
    return laws[0]
