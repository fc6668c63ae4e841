"""The Pyomo component for decisions that wait until the random numbers are known."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.expr.visitor import replace_expressions

from pyomo_dro.certificates import Certificate, Certificates, TermMeasure
from pyomo_dro.common import checks
from pyomo_dro.common.algebra import NotANumber
from pyomo_dro.common.checks import blame, is_pyomo, refusal, warn
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.lookalikes import not_offered
from pyomo_dro.common.pyomo_tools.types import Block, Component, Expression, Row, Variable
from pyomo_dro.errors import InputError, NoSolutionError
from pyomo_dro.modeling.components.base import BuiltWhole, Internals
from pyomo_dro.modeling.language.piecewise import Piecewise
from pyomo_dro.modeling.recourse import choice, method
from pyomo_dro.modeling.recourse.affine_rule import write_affine_rule
from pyomo_dro.modeling.recourse.arguments import ReadAlready, read_random, read_variables
from pyomo_dro.modeling.recourse.copies import Copies
from pyomo_dro.modeling.recourse.cost import RecourseCost, directions
from pyomo_dro.modeling.recourse.reading import Declaration, in_parts, read_second_stage
from pyomo_dro.modeling.recourse.sources import (
    ClearedValues,
    Homes,
    SourceCheck,
    Sources,
    activate,
    active_rows,
)
from pyomo_dro.modeling.recourse.walks import components_in, evaluated
from pyomo_dro.reformulation.routes import Route
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.sets.vector.evaluation import Tables, like_rows, present, tables_of
from pyomo_dro.sets.vector.recourse.joined import usual_points
from pyomo_dro.sets.vector.recourse.on_a_support import worst_on
from pyomo_dro.sets.vector.recourse.worst_case import can_be_proven

MOST_COPIED_VARIABLES = 200_000
_MOST_SHOWN = 6  # parts of a draw, in a message
_ARGUMENTS = ("cost", "random", "sense", "copies")


@ModelComponentFactory.register("Decisions that are made once the random numbers are known.")
class Recourse(BuiltWhole, ScalarBlock):
    """A second stage: variables that are chosen, as well as they can be, once all is seen.

    Every active row that holds one of the variables belongs to it. It deactivates those rows, and
    writes its own in their place, so declare it after them. It clears the values of the variables,
    which only `react` sets. Its `cost` goes into `expectation` and `cvar`.

    Args:
        later: The Vars that wait, or members or slices of them.
        cost: What they cost: a linear expression of them, or a rule ``(model)`` that returns one.
        random: Mutable Params or fixed Vars, each with what it now is: a `RandomVector`, matched
            by label; an `AmbiguitySet`; an outcome; or a dict or a rule of those. Pass a dict by
            component or by name, a ComponentMap, or pairs.
        sense: ``pyo.minimize``, or ``pyo.maximize`` if `cost` is a profit.
        copies: Whether to write it as Pyomo rows. By default it does so up to 200,000 variables.
            Without them, only `solve` takes the model. With True, `solve` keeps to exact copies.
        name: As for any Pyomo component.
        doc: As for any Pyomo component.
        **unknown: Any other keyword is refused, with the name that is closest to it.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_dro as dro
        >>> m = pyo.ConcreteModel()
        >>> m.demand = pyo.Param(mutable=True, initialize=100)
        >>> m.stock, m.rush = pyo.Var(), pyo.Var(bounds=(0, None))
        >>> m.meet = pyo.Constraint(expr=m.stock + m.rush >= m.demand)
        >>> days = dro.RandomVector.wasserstein([[80], [100], [130]], radius=0)
        >>> m.later = dro.Recourse([m.rush], cost=2 * m.rush, random={"demand": days})
        >>> m.total = dro.DROObjective(expr=m.stock + dro.expectation(m.later.cost))
        >>> _ = pyo.SolverFactory("highs").solve(m)
        >>> m.stock.value, m.later.cost.evaluate([[90], [120]]).tolist()
        (100.0, [0.0, 40.0])
    """

    _holds_copies = True
    _is_decomposed = False  # true only while `solve` has set its rows aside

    def __init__(
        self,
        later: Any = None,
        cost: Any = 0.0,
        random: Any = None,
        sense: Any = pyo.minimize,
        copies: bool | None = None,
        name: str | None = None,
        doc: str | None = None,
        **unknown: Any,
    ) -> None:
        labels = {key: text for key, text in {"name": name, "doc": doc}.items() if text is not None}
        ScalarBlock.__init__(self, rule=_build, **labels)
        later, random = (list(x) if isinstance(x, Iterator) else x for x in (later, random))
        self._given: Any = later, cost, random, sense, copies, unknown
        self._rows: list[Row] = []  # the user's, which it has deactivated
        self._homes: dict[str, Homes] = {}
        self._cleared = ClearedValues()
        self._stage = RecourseCost(self)

    @property
    def cost(self) -> Piecewise:
        """The least cost as a random number, for `expectation`, `cvar` and ``evaluate(data)``."""
        return Piecewise([(1.0, self._stage)])

    @property
    def sense(self) -> Any:
        """The sense, which is ``pyo.minimize`` or ``pyo.maximize``."""
        return self._declared.sense

    @property
    def route(self) -> Route:
        """How the second stage was written. Print it to see its size and accuracy, and why."""
        blocks = [self, *(x for homes in self._homes.values() for x in homes.inside.values())]
        variables = [x for block in blocks for x in block.component_data_objects(pyo.Var)]
        rows = sum(1 for block in blocks for _ in block.component_data_objects(pyo.Constraint))
        integers = sum(variable.is_integer() for variable in variables)
        route = method.described(self, second_stages(self.model()))
        return replace(route, variables=len(variables), integers=integers, rows=rows)

    def evaluate(self, expr: Any, data: Any) -> Any:
        """Return the value of an expression at the best reaction to each row of some data.

        Args:
            expr: Any Pyomo expression, of both stages and of the random Params.
            data: As for `Outcome.evaluate`. A row with no reaction gives NaN, and a warning.

        Raises:
            NoSolutionError: A variable of the first stage has no value.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.demand, m.rush = pyo.Param(mutable=True), pyo.Var(bounds=(0, None))
            >>> m.meet = pyo.Constraint(expr=100 + m.rush >= m.demand)
            >>> days = dro.RandomVector.wasserstein([[80], [130]], radius=0)
            >>> m.later = dro.Recourse([m.rush], cost=2 * m.rush, random={"demand": days})
            >>> m.later.evaluate(m.rush / m.demand, [[90], [125]]).tolist()
            [0.0, 0.2]
        """
        with blame(f"{self.name}.evaluate"):
            if isinstance(expr, NotANumber):
                raise refusal("expr", expr, "is random already; call its own evaluate(data)")
            if not is_pyomo(expr) or expr.is_indexed():
                raise refusal("expr", expr, "must be one Pyomo expression, as sum(m.x.values())")
            in_vector = in_parts(self._declared, self._law, self.part)
            expression = replace_expressions(expr, in_vector)
            leaves = list(components_in(expression))
            extra = {x.index() for x in leaves if x.parent_component() is self.part}
            tables, values = self._reactions(data, extra)
            points, variables = tables.points[self._law], self._program.variables
            known: dict[int, Any] = {
                id(param): points[:, place] for place, param in self.part.items()
            }
            known |= dict(zip(map(id, variables), values.T, strict=False))
            known |= {
                id(x): present(x) for x in leaves if id(x) not in known and x.is_variable_type()
            }
            with np.errstate(all="ignore"):
                figures = np.where(np.isnan(values[:, 0]), np.nan, evaluated(expression, known))
        if count := int(np.isnan(values[:, 0]).sum()):
            warn(f"{self.name}: {count:,} of {len(values):,} rows have no reaction, and give NaN.")
        return like_rows(figures, tables)

    def react(self, row: Any) -> float:
        """Load the best reaction to one row of data into the variables, and return its cost.

        Args:
            row: A value for each part of the vector, matched by label if it has labels.

        Raises:
            NoSolutionError: The row has no reaction, or the first stage has no values.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.demand, m.rush = pyo.Param(mutable=True), pyo.Var(bounds=(0, None))
            >>> m.meet = pyo.Constraint(expr=100 + m.rush >= m.demand)
            >>> days = dro.RandomVector.wasserstein([[80], [130]], radius=0)
            >>> m.later = dro.Recourse([m.rush], cost=2 * m.rush, random={"demand": days})
            >>> m.later.react([120]), m.rush.value
            (40.0, 20.0)
        """
        with blame(f"{self.name}.react"):
            tables = self._tables(row, set())
            if tables.size != 1:
                raise InputError(f"row has {tables.size:,} rows; pass one, or use evaluate.")
            best = self._stage.fixed(tables.points[self._law]).solve(values=True)
        if best.values is None or math.isinf(best.costs[0]):
            raise NoSolutionError(f"{self.name}: no reaction to this row meets its rows.")
        for variable, value in zip(self._program.variables, best.values[0].tolist(), strict=False):
            variable.set_value(value, skip_validation=True)
        return int(self.sense) * float(best.costs[0])

    def certify(self) -> Any:
        """Check that the present first stage leaves a reaction wherever one is promised.

        It solves the second stage anew at each draw, with none of the block's rows. For an affine
        rule, it checks each of the user's rows on the whole support. After `solve` has added worst
        points, it searches the support for a point with no reaction.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.demand, m.rush = pyo.Param(mutable=True), pyo.Var(bounds=(0, None))
            >>> m.meet = pyo.Constraint(expr=100 + m.rush >= m.demand)
            >>> days = dro.RandomVector.wasserstein([[80], [130]], radius=0)
            >>> m.later = dro.Recourse([m.rush], cost=2 * m.rush, random={"demand": days})
            >>> m.later.certify().holds
            True
        """
        self._require_current()
        by_rule = self._rule_certificates()
        if by_rule is not None and (by_rule.holds or not can_be_proven(self._law)):
            return by_rule
        term = (self._reactions_at_draws if self._is_on_draws else self._reactions_in_support)()
        title, margin = f"{self.name} has a reaction", term.value - 1
        return Certificate(-math.inf, math.inf, 1.0, (term,), margin, not margin, title)

    def _reactions_at_draws(self) -> TermMeasure:
        ball, stage = self._law.as_draws, self._stage
        if (has_none := np.isinf(stage.values_at_draws())).any():
            text = f"the share with one; none at {self._name_of_draw(int(np.argmax(has_none)))}"
            return TermMeasure(1.0, min(float(ball.mass @ ~has_none), 1 - 1e-15), text=text)
        slopes = (stage.slope(k, side) for k in stage.parts.tolist() for side in (-1, 1))
        if ball.radius and math.inf in slopes:
            return TermMeasure(1.0, 0.0, text="the ball reaches points that have no reaction")
        return TermMeasure(1.0, 1.0, text="the share of the draws with a reaction")

    def _reactions_in_support(self) -> TermMeasure:
        law, stage = self._law, self._stage.fixed(usual_points(self._law)).without_costs()
        if (tail := worst_on(stage, law.hard_limits, law.member[None], math.inf)).bound < math.inf:
            return TermMeasure(1.0, 1.0, text="each point of the support has one")
        if not tail.points.size:
            return TermMeasure(1.0, 0.0, text="points far out on an open side have none")
        return TermMeasure(1.0, 0.0, law.by_label(tail.points[0]), text="this point has none")

    def rebuild(self) -> None:
        """Read the rows and bounds of the second stage again, and write all that rests on them.

        Raises:
            InputError: They cannot be written any more. The block then stays as it was.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.demand, m.rush = pyo.Param(mutable=True), pyo.Var(bounds=(0, None))
            >>> m.meet = pyo.Constraint(expr=100 + m.rush >= m.demand)
            >>> days = dro.RandomVector.wasserstein([[80], [130]], radius=0)
            >>> m.later = dro.Recourse([m.rush], cost=2 * m.rush, random={"demand": days})
            >>> m.rush.setub(10)
            >>> m.later.rebuild()
            >>> m.later.certify().holds
            False
        """
        with blame(f"Recourse '{self.name}'"):
            self._write()
        for block in active_rows(self.model()):
            for internals in Internals.of_all([block]):
                if any(stage.owner is self for stage in internals.statement.second_stages()):
                    block.rebuild()

    def restore(self) -> None:
        """Give back the user's rows and values, and take this block out of the model.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.demand, m.rush = pyo.Param(mutable=True), pyo.Var(bounds=(0, None))
            >>> m.meet = pyo.Constraint(expr=100 + m.rush >= m.demand)
            >>> days = dro.RandomVector.wasserstein([[80], [130]], radius=0)
            >>> m.later = dro.Recourse([m.rush], cost=2 * m.rush, random={"demand": days})
            >>> m.later.restore()
            >>> m.meet.active
            True
        """
        for homes in self._homes.values():
            homes.remove()
        activate(self._rows)
        self._cleared.give_back()
        if self.parent_block() is not None:
            self.parent_block().del_component(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ARGUMENTS:
            raise not_offered(self.name, name, "it is read once, so restore() and declare it anew")
        super().__setattr__(name, value)

    def _name_of_draw(self, number: int) -> str:
        """Return a draw by its values. A vector may sort or drop draws, so a number misleads."""
        law, parts = self._law, list(self._program.parts)
        draw = law.as_draws.draws[number]
        if len(draw) == 1:
            return f"the draw {draw[0]:.12g}"
        shown = [f"{law.name_of(k)} = {draw[k]:.12g}" for k in parts[:_MOST_SHOWN]]
        return f"the draw ({', '.join(shown)}{', ...' * (len(parts) > _MOST_SHOWN)})"

    def _tables(self, data: Any, more_parts: set[int]) -> Tables:
        self._require_current()
        return tables_of(data, [self._law], {self._law: {*self._program.parts, *more_parts}})

    def _reactions(self, data: Any, more_parts: set[int]) -> tuple[Tables, Any]:
        tables = self._tables(data, more_parts)
        return tables, self._stage.fixed(tables.points[self._law]).solve(values=True).values

    def _require_current(self) -> None:
        if (change := self._sources.change()) is not None:
            raise InputError(
                f"{self.name}: {change}, and its second stage was read before. If that is an "
                f"objective, deactivate it; else call {self.name}.rebuild()."
                + self._sources.if_scaled()
            )

    def _require_ready(self) -> None:
        """Raise an error unless a solver can take the block's rows as they are."""
        self._require_current()
        if self.component("draw") is None and not self._is_decomposed:
            raise InputError(
                f"{self.name} is not written as Pyomo rows, so only pyomo_dro.solve takes the "
                "model; for another solver, pass copies=True."
            )

    def _write(self) -> None:
        """Read the second stage and write it. After an error, all is as it was."""
        before, old = dict(vars(self)), dict(self.component_map())
        kept = {name: x for name, x in old.items() if name != "part"}
        inside = [pair for homes in self._homes.values() for pair in homes.inside.items()]
        inside = [(disjunct, block.local_name, block) for disjunct, block in inside]
        for block, _, component in [*((self, *pair) for pair in kept.items()), *inside]:
            block.del_component(component)
        self._homes = {}
        try:
            self._read_and_write()
        except BaseException:
            for homes in self._homes.values():
                homes.remove()
            for name in set(self.component_map()) - {"part"}:
                self.del_component(name)
            for block, name, component in [*((self, *pair) for pair in kept.items()), *inside]:
                block.add_component(name, component)
            self.__dict__.update({name: before[name] for name in _STATE if name in before})
            raise
        activate(before["_rows"])  # one in a deactivated block must come back with that block
        for row in self._rows:
            row.deactivate()
        self._cleared.clear(self._program.variables)

    def _read_and_write(self) -> None:
        declared, model = self._declared, self.model()
        self._inputs: list[Variable] = []  # else a block with its cost would seem to hold them
        self._rule: AffineOutcome | None = None
        self._rows, self._law, self._program = read_second_stage(self, declared, self._rows)
        program, law, ball = self._program, self._law, self._law.as_draws
        leaves = [x for x in program.leaves() if x.parent_component() is not self.part]
        self._inputs = [leaf for leaf in leaves if leaf.is_variable_type()]
        self._params = [leaf for leaf in leaves if not leaf.is_variable_type()]
        self._route = choice.choose(program, law)
        self._solved: dict[bool, Any] = {}
        self._namesakes: list[tuple[Component, Component]] = []
        self._is_on_draws = self._route.name == "copies"
        self.value = pyo.Var(range(len(ball.mass) if self._is_on_draws else 1))
        self._cost_variables = list(self.value.values())
        if self._is_on_draws and ball.radius:
            self.slope = pyo.Var(range(2 * len(program.parts)))
        is_small = self._copied_variables <= MOST_COPIED_VARIABLES
        is_rule_needed = not (self._is_on_draws or can_be_proven(law))  # by certificates
        if is_rule_needed or (is_small if declared.copies is None else declared.copies):
            self._write_rows()
        self._sources = Sources(model, self._rows, declared.later, program.variables, declared.cost)
        SourceCheck.add_to(self)

    def _new_homes(self, name: str) -> Homes:
        self.add_component(name, pyo.Block())
        self._homes[name] = Homes(self.component(name), f"{self.local_name}_{name}", True)
        return self._homes[name]

    @property
    def _copied_variables(self) -> int:
        return len(self._program.variables) * (len(self.value) + len(getattr(self, "slope", ())))

    def _write_rows(self) -> None:
        """Write the copies, or the rule with one copy at the mean, which gives a bound (Jensen)."""
        program, law = self._program, self._law
        if not self._is_on_draws:
            homes = self._new_homes("rule")
            cost, self._namesakes = write_affine_rule(program, law, self.rule, homes)
            self._rule = AffineOutcome.of(cost)
        points = law.as_draws.draws if self._is_on_draws else law.member[None]
        wanted = [("draw", program, points, self.value)]
        if self.component("slope") is not None:
            steps = directions(law, self._stage.parts)
            wanted.append(("far", program.recession(), steps, self.slope))
        for name, own, at, costs in wanted:
            homes = self._new_homes(name)
            copies = Copies(own, at, self.component(name), homes)
            copies.write(list(costs.values()))
            self._namesakes += copies.sources

    @contextmanager
    def _with_rows(self) -> Iterator[None]:
        """Have its Pyomo rows for a while, if they are not there."""
        is_lent = self.component("draw") is None
        try:
            if is_lent:
                self._write_rows()
            yield
        finally:
            for name in list(self._homes) if is_lent else ():
                self._homes.pop(name).remove()
                self.del_component(name)
                self._rule, self._namesakes = None, []

    @contextmanager
    def _set_aside(self, keeps_rule: bool) -> Iterator[None]:
        """Deactivate its Pyomo rows for a while, since `solve` writes its own."""
        names = [name for name in self._homes if not (keeps_rule and name == "rule")]
        blocks = [block for block in map(self.component, names) if block.active]
        self._is_decomposed = True
        try:
            for block in blocks:
                block.deactivate()
            yield
        finally:
            self._is_decomposed = False
            for block in blocks:
                block.activate()

    def _clear_values(self, keeps_rule: bool) -> None:
        """Clear what an earlier solve has left in rows that `solve` did not take."""
        for variable in self.value.values():
            variable.set_value(None)
        for name in set(self._homes) - ({"rule"} if keeps_rule else set()):
            for variable in self.component(name).component_data_objects(pyo.Var):
                variable.set_value(None)

    def _is_rule_solved(self) -> bool:
        variables = self.rule.reaction.component_data_objects(pyo.Var)
        return all(variable.value is not None for variable in variables)  # slopes start at 0

    def _rule_certificates(self) -> Certificates | None:
        """Return the certificates of the user's rows under the rule, if a search is no choice."""
        if self._rule is None or (can_be_proven(self._law) and not self._is_rule_solved()):
            return None
        pairs = ((x.certify(), whole) for x, whole in self._namesakes if hasattr(x, "certify"))
        named = ((y[k] if y.is_indexed() else y, c) for x, y in pairs for k, c in x.items())
        worst_last = sorted(named, key=lambda pair: not pair[1].holds)
        return Certificates({source.name: checked for source, checked in worst_last})


_STATE = (
    *("_rows", "_law", "_program", "_inputs", "_params", "_route", "_rule", "_solved"),
    *("_namesakes", "_cost_variables", "_sources", "_homes", "_is_on_draws"),
)


def second_stages(model: Block) -> list[Recourse]:
    """Return the active `Recourse` blocks of a model."""
    blocks = model.component_objects(pyo.Block, active=True)
    return [block for block in blocks if isinstance(block, Recourse)]


def _build(block: Recourse) -> None:
    """Read the arguments. It stands at module level, so that models can be pickled."""
    (later, cost, random, sense, copies, unknown), model = block._given, block.parent_block()
    with blame(f"Recourse '{block.name}'"):
        checks.known_keywords(unknown, ("later", *_ARGUMENTS))
        if disjuncts_around(block):
            raise InputError("it stands in a Disjunct; declare it outside. Its rows may be inside.")
        if isinstance(sense, str) or sense not in (pyo.minimize, pyo.maximize):
            raise refusal("sense", sense, "must be pyo.minimize or pyo.maximize")
        copies = None if copies is None else checks.flag("copies", copies)
        cost = cost(model) if callable(cost) and not is_pyomo(cost) else cost
        variables = read_variables("later", later, model)
        is_alone = not isinstance(random, ReadAlready)
        entries = read_random(random, model) if is_alone else list(random)
        block._declared = Declaration(variables, _as_cost(cost), entries, sense, copies, is_alone)
        block.part = pyo.Param(pyo.Any, mutable=True, within=pyo.Reals, default=0.0)
        block._write()
    block._given = None  # a lambda in it could not be pickled


def _as_cost(cost: Any) -> Expression:
    if isinstance(cost, NotANumber) or (is_pyomo(cost) and cost.is_indexed()):
        hint = "must be one Pyomo expression; write it with the Params that `random` names"
        raise refusal("cost", cost, hint)
    return cost if is_pyomo(cost) else checks.number("cost", cost)
