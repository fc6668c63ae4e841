"""Make a model that exists robust, in one call."""

from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.expr import SumExpression

from pyomo_dro.common import checks
from pyomo_dro.common.algebra import Random
from pyomo_dro.common.checks import blame, is_pyomo, refusal
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.private import given_bounds
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression, Row, Variable
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.components.decision_rule import DecisionRule
from pyomo_dro.modeling.components.objective import DROObjective
from pyomo_dro.modeling.language.conditions import Condition, between
from pyomo_dro.modeling.language.measures import expectation, probability
from pyomo_dro.modeling.language.piecewise import Piecewise, required
from pyomo_dro.modeling.recourse.arguments import (
    RandomEntry,
    ReadAlready,
    as_tuple,
    members_in,
    pairs_in,
    read_random,
    read_variables,
    require_each_to_occur,
)
from pyomo_dro.modeling.recourse.component import Recourse
from pyomo_dro.modeling.recourse.record import UncertainBlock
from pyomo_dro.modeling.recourse.sources import (
    active_rows,
    add_beside,
    expressions_of,
    first_in,
    is_variable,
)
from pyomo_dro.modeling.recourse.walks import (
    NotLinear,
    components_in,
    first_of,
    split,
    with_outcomes,
)
from pyomo_dro.sets.vector.random_vector import RandomVector


def uncertain(
    model: Block,
    random: Any,
    later: Any = None,
    rules: Any = None,
    level: Any = None,
    joint: bool = False,
    objective: Callable[[Any], Any] | None = None,
    copies: bool | None = None,
) -> UncertainBlock:
    """Make some Params of a model random, and write robust rows in place of those that hold them.

    No row of the model is edited. Those that are replaced are deactivated, and the new ones stand
    in the block ``model.uncertain``. Print that to see what became of each component, and call its
    ``restore()`` for the model as it was. The free variables of `later` and `rules` lose their
    values until then. After an error, the model is untouched.

    Args:
        model: A ConcreteModel, or what ``create_instance`` gives.
        random: Mutable Params or fixed Vars, each with what it now is, as for `Recourse`.
        later: The Vars that are chosen once all is seen. They and their rows become the `Recourse`
            ``model.uncertain.later``.
        rules: Vars that become decision rules, each with what it `sees`, as for `DecisionRule`.
            That may name the random Params. Pass a dict by component or by name, or pairs.
        level: The probability with which each other row that holds something random must hold:
            one for all, or one per Constraint. Rows with none always hold, as equalities do.
        joint: Whether the rows with a level must hold at once.
        objective: A function that turns the random objective into a measure, such as
            ``lambda cost: dro.cvar(cost, 0.9)``. The default is `expectation`.
        copies: As for `Recourse`.

    Returns:
        The block ``model.uncertain``.

    Raises:
        InputError: A Param is not mutable or occurs nowhere, labels do not match, or a row cannot
            be made safe. The message names the row.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> m = pyo.ConcreteModel()
        >>> m.demand, m.stock = pyo.Param(mutable=True, initialize=100), pyo.Var()
        >>> m.enough = pyo.Constraint(expr=m.stock >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.stock)
        >>> _ = dro.uncertain(m, {"demand": dro.AmbiguitySet(mean=100, variance=64)}, level=0.9)
        >>> _ = pyo.SolverFactory("highs").solve(m)
        >>> round(m.stock.value)
        124
    """
    with blame("uncertain"), PauseGC():
        if not (isinstance(model, BlockData) and model.parent_component().is_constructed()):
            raise refusal("model", model, "must be a ConcreteModel, or what create_instance gives")
        if hasattr(model, "uncertain"):
            hint = "call model.uncertain.restore() first, and name all Params in one call"
            is_ours = isinstance(model.uncertain, UncertainBlock)
            raise InputError(
                f"the model has `uncertain` already; {hint if is_ours else 'rename that'}."
            )
        if objective is not None and not callable(objective):
            raise refusal("objective", objective, "must be a function, as lambda c: cvar(c, 0.9)")
        conversion = _Conversion(model, read_random(random, model), later)
        levels, is_joint = _Levels(level, model), checks.flag("joint", joint)
        model.uncertain = block = UncertainBlock()
        try:
            conversion.write(block, rules, levels, is_joint, objective, copies)
        except BaseException:
            block.restore()
            raise
    return block


class _Levels:
    """The argument `level`: the probability that is asked of each row."""

    def __init__(self, given: Any, model: Block) -> None:
        self._for_all, self._own = None, dict[int, tuple[Component, Component, float]]()
        if isinstance(given, Mapping | list | tuple):
            for key, level in pairs_in("level", given, model):
                level = checks.fraction(f"the level of {key}", level)
                self._own |= {id(row): (key, row, level) for row in members_in(key).values()}
        elif given is not None:
            self._for_all = checks.fraction("level", given)

    def of(self, source: Component, is_equality: bool) -> float | None:
        if id(source) not in self._own:
            return None if is_equality else self._for_all
        if is_equality:
            raise InputError("an equality cannot hold with a probability; take it out of level.")
        return self._own[id(source)][2]

    def require_each_to_be_used(self, sources: list[Component]) -> None:
        if self._for_all is not None and not sources:
            hint = (
                "applies to no row, since equalities, the bounds of rules and the rows with a "
                "variable of later always hold; take it out, or take a row's variables out of later"
            )
            raise refusal("level", self._for_all, hint)
        used = {id(self._own[id(x)][0]) for x in sources if id(x) in self._own}
        for key, _, _ in self._own.values():
            if id(key) not in used:
                raise InputError(
                    f"level has {key}, which holds nothing random or belongs to the second stage, "
                    "whose rows always hold; take it out."
                )


class _Conversion:
    """Reads the model once, and then writes what stands for each of its components."""

    def __init__(self, model: Block, entries: list[RandomEntry], later: Any) -> None:
        self._model, self._entries = model, entries
        self._later = [] if later is None else read_variables("later", later, model)
        self._waits = {id(variable): k for k, variable in enumerate(self._later)}
        pairs = (zip(entry.members, entry.outcomes, strict=True) for entry in entries)
        self._outcomes = {id(member): outcome for own in pairs for member, outcome in own}
        self._rows = list(active_rows(model))
        leaves = {
            id(x): x for row in self._rows for y in expressions_of(row) for x in components_in(y)
        }
        self._variables = [leaf for leaf in leaves.values() if is_variable(leaf)]
        ends = (end for variable in self._variables for end in given_bounds(variable))
        used = {*leaves, *(id(leaf) for end in ends for leaf in components_in(end))}
        require_each_to_occur(entries, used, "no active row, bound or objective")
        self._ruled: dict[int, Variable] = {}

    def write(
        self, block: Block, rules: Any, levels: _Levels, is_joint: bool, measure: Any, copies: Any
    ) -> None:
        for entry in self._entries:
            block._note(entry.name, "random")
        self._write_rules(block, [] if rules is None else pairs_in("rules", rules, self._model))
        objectives = [row for row in self._rows if row.ctype is pyo.Objective]
        changed = [
            x for x in objectives if first_in(x, {**self._outcomes, **self._waits}) is not None
        ]
        if changed and len(objectives) > 1:
            names = [objective.name for objective in objectives]
            raise refusal("objectives", names, "are all active; deactivate all but one")
        if measure is not None and not changed:
            raise InputError("objective is given, and no active Objective holds anything random.")
        self._write_rows(block, levels, is_joint)
        first_stage, later_cost = self._split_objective(changed[0]) if changed else (0.0, 0.0)
        if self._later:
            sense = changed[0].sense if changed else pyo.minimize
            ruled = list(self._ruled.values())
            seen = RandomEntry("", ruled, [self._outcomes[id(variable)] for variable in ruled])
            entries = ReadAlready([*self._entries, seen])
            block._add_second_stage(Recourse(self._later, later_cost, entries, sense, copies))
        for objective in changed:
            with blame(objective.name):
                stated = self._objective(block, first_stage, later_cost, measure)
                block._replace_objective(
                    objective, DROObjective(expr=stated, sense=objective.sense)
                )
        members = [member for entry in self._entries for member in entry.members]
        block._watch(list(self._ruled.values()), members)

    def _write_rules(self, block: Block, pairs: list[tuple[Component, Any]]) -> None:
        params, has_disjuncts = dict(self._outcomes), any(map(disjuncts_around, self._rows))
        for key, sees in pairs:
            read_variables("rules", key, self._model)  # it refuses all but Vars
            members = {index: x for index, x in members_in(key).items() if not x.fixed}
            for variable in members.values():
                if id(variable) in self._waits or id(variable) in self._outcomes:
                    raise InputError(f"{variable} is in rules, and in later or again; keep one.")
                if not variable.is_continuous():
                    raise InputError(f"{variable} is an integer, and a rule is continuous.")
            with blame(f"the rule of {key}"):
                seen = {k: _seen(_sees_at(sees, x, k), params) for k, x in members.items()}
            sets = [] if list(members) == [()] else [list(members)]
            rule = add_beside(block, str(key), DecisionRule(*sets, sees=seen))
            for index, variable in members.items():
                self._outcomes[id(variable)], self._ruled[id(variable)] = rule[index], variable
                block._note(variable, "a decision rule", rule)
                if has_disjuncts:
                    rule._bound_coefficients(index, *variable.bounds)

    def _write_rows(self, block: Block, levels: _Levels, is_joint: bool) -> None:
        stated: list[tuple[Component, Condition, float | None]] = []
        for row in self._rows:
            if row.ctype is pyo.Objective or first_in(row, self._waits) is not None:
                continue
            if (leaf := first_in(row, self._outcomes)) is None:
                continue
            with blame(row.name):
                if row.ctype is pyo.LogicalConstraint:
                    raise InputError(
                        f"it holds {leaf.name}, and logic is not converted; state it in ordinary "
                        "Constraints, with binaries or in Disjuncts."
                    )
                if row.ctype is not pyo.Constraint:
                    raise InputError(
                        f"it holds {leaf.name}, and only ordinary Constraints are converted; write "
                        "it as one, or with the outcome in place of that."
                    )
                if row.equality and first_of(row.expr, self._ruled) is None:
                    raise InputError(
                        f"this equality holds {leaf.name}, which is random, and no variable in it "
                        "can react; put one of them into later or rules, or make it an inequality."
                    )
                stated.append((row, self._condition(row), levels.of(row, row.equality)))
        stated += self._bounds(block, levels)
        levels.require_each_to_be_used([source for source, _, level in stated if level is not None])
        together = [entry for entry in stated if is_joint and entry[2] is not None]
        if is_joint:
            _write_joint(block, together)
        block._replace_rows(
            [
                (source, condition if level is None else probability(condition) >= level, level)
                for source, condition, level in stated
                if not (is_joint and level is not None)
            ]
        )

    def _bounds(self, block: Block, levels: _Levels) -> list[tuple[Component, Any, float | None]]:
        """Return conditions for the bounds of rules, and for random ones, which are lifted."""
        stated: list[tuple[Component, Any, float | None]] = []
        for variable in {id(x): x for x in (*self._variables, *self._ruled.values())}.values():
            if id(variable) in self._waits:
                continue
            with blame(f"the bounds of {variable.name}"):
                if id(variable) in self._ruled:
                    low, high = (self._random(end) for end in (variable.lower, variable.upper))
                    if low is not None or high is not None:
                        rule = self._outcomes[id(variable)]
                        stated.append((variable, rule.between(low, high), None))
                    continue
                low, high = (self._random(end) for end in given_bounds(variable))
                low, high = (end if isinstance(end, Random) else None for end in (low, high))
                if low is not None or high is not None:
                    condition = between(variable, low, high)
                    stated.append((variable, condition, levels.of(variable, False)))
                    block._lift_bounds(variable, low is not None, high is not None)
        return stated

    def _condition(self, row: Row) -> Condition:
        if row.expr.nargs() == 3:
            low, body, high = map(self._random, row.expr.args)
            return between(body, low, high)
        left, right = map(self._random, row.expr.args)
        if left is None or right is None:
            return between(right if left is None else left, None, None)
        if not isinstance(left, Random):
            return right == left if row.equality else right >= left
        return left == right if row.equality else left <= right

    def _random(self, part: Expression | None) -> Any:
        """Return an expression with outcomes in place of the random Params and the rules."""
        try:
            return None if part is None else with_outcomes(part, self._outcomes)
        except (NotLinear, InputError):
            raise InputError(
                f"{part} is not linear in what is random, as a product of two random Params or of "
                "one and a rule is not; declare that product as one more part of the vector. In "
                "a row with a variable of later, draws at radius 0 take any function."
            ) from None

    def _split_objective(self, objective: Row) -> tuple[Expression, Expression]:
        """Return its terms of the first stage, and those with a variable that waits."""
        try:
            terms, rest = split(objective.expr, self._waits)
        except NotLinear:
            raise InputError(
                f"{objective.name} is not linear in the variables of later; state that cost with "
                "linear rows, such as its tangents."
            ) from None
        later_cost = [coefficient * self._later[k] for k, coefficient in terms.items()]
        first_stage = _terms_of(rest)
        if self._later:  # only a second stage takes any function of the Params
            later_cost += [term for term in first_stage if not self._is_affine(term)]
            first_stage = [term for term in first_stage if self._is_affine(term)]
        return sum(first_stage), sum(later_cost)

    def _is_affine(self, term: Expression) -> bool:
        try:
            self._random(term)
        except InputError:
            return False
        return True

    def _objective(self, block: Block, first: Expression, later: Expression, measure: Any) -> Any:
        """Return the measure that stands for the user's objective.

        By default what is certain stays outside the measure, so that it may be nonlinear.
        """
        terms = [self._random(term) for term in _terms_of(first)]
        random = [term for term in terms if isinstance(term, Random)]
        certain = sum(term for term in terms if not isinstance(term, Random))
        random += [block.later.cost] if is_pyomo(later) else []
        cost = sum((required("the objective", term) for term in random), Piecewise(()))
        return certain + expectation(cost) if measure is None else measure(cost + certain)


def _terms_of(expression: Expression) -> list[Expression]:
    while is_pyomo(expression) and expression.is_named_expression_type():
        expression = expression.expr
    if not isinstance(expression, SumExpression):
        return [expression]
    return [term for argument in expression.args for term in _terms_of(argument)]


def _write_joint(block: Block, rows: list[tuple[Component, Condition, float | None]]) -> None:
    if len(levels := {level for _, _, level in rows}) != 1:
        problem = f"the rows have the levels {sorted(levels)}" if rows else "no row has a level"  # type: ignore[type-var]
        raise InputError(f"joint is True, and {problem}; give those that hold at once one level.")
    conditions = []
    for source, condition, _ in rows:
        for disjunct in [] if source.ctype is pyo.Var else disjuncts_around(source):
            condition = condition.only_if(disjunct.binary_indicator_var)
        conditions.append(condition)
    (level,) = levels
    block._replace_jointly([row[0] for row in rows], probability(conditions) >= level, level)


def _sees_at(sees: Any, variable: Variable, index: Any) -> Any:
    if isinstance(sees, Mapping):
        if index not in sees:
            raise refusal("the keys of sees", list(sees), f"lack {index!r}; give it a value")
        return sees[index]
    is_rule = callable(sees) and not is_pyomo(sees) and not isinstance(sees, Random)
    return sees(variable.parent_block(), *as_tuple(index)) if is_rule else sees


def _seen(given: Any, outcomes: dict[int, Any]) -> Any:
    """Return what a rule sees, with the outcome of each random Param in place of it."""
    if isinstance(given, Random | RandomVector):
        return given
    if (members := checks.pyomo_members(given)) is not None:
        return _seen(list(members.values()), outcomes)
    if is_pyomo(given):
        try:
            return with_outcomes(given, outcomes)
        except NotLinear:
            raise refusal("an entry of sees", given, "must be linear in the Params") from None
    entries = (_seen(entry, outcomes) for entry in checks.items("sees", given, "a list"))
    return [x for entry in entries for x in (entry if isinstance(entry, list) else [entry])]
