"""What every kind of block shares, and all that `solve`, the plots and pickles ask of one."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.initializer import ConstantInitializer, Initializer
from pyomo.core.expr.visitor import identify_variables

from pyomo_dro.certificates import Certificates
from pyomo_dro.common import checks
from pyomo_dro.common.algebra import ForOurBlocks, Random
from pyomo_dro.common.checks import blame, refusal, show
from pyomo_dro.common.pyomo_tools import private
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.expressions import roundoff_among, value_with
from pyomo_dro.common.pyomo_tools.lookalikes import can_grow
from pyomo_dro.common.pyomo_tools.types import Component, Row, Variable
from pyomo_dro.compatibility import pickles
from pyomo_dro.errors import InputError, NoSolutionError
from pyomo_dro.modeling.components import changes
from pyomo_dro.modeling.components.advice import advise
from pyomo_dro.modeling.components.idle_conditions import warn_of_idle_conditions
from pyomo_dro.modeling.components.like_pyomo import LikeAConstraint, RefusesByName
from pyomo_dro.modeling.language.ratios import RatioLimit
from pyomo_dro.reformulation import routes
from pyomo_dro.reformulation.regions.expansion import Expansion
from pyomo_dro.reformulation.regions.link import set_chains
from pyomo_dro.reformulation.routes import Route
from pyomo_dro.reformulation.statements import Statement, WindowStatement
from pyomo_dro.reformulation.statements.rewrites import rewritten
from pyomo_dro.reformulation.writer.bounds_check import require_same_signs
from pyomo_dro.reformulation.writer.guarantee import share_switch
from pyomo_dro.sets.vector.affine import AffineOutcome
from pyomo_dro.tolerances import SOLVER_MISS

_STATE = "_statement", "_options", "_route", "_expanded", "_own", "_written", "_refuted"


class Expanded(NamedTuple):
    """A statement, the block that holds its rows, and what is kept of them."""

    statement: Any  # a canonical form
    home: Any
    expansion: Expansion | None


class DROConstraintData(LikeAConstraint):
    """One constraint, with the variables and rows that stand for it.

    The statement is what the user declared. Its rewrites give those that rows are written for.
    """

    _statement: Statement | None = None  # None if a rule skipped this block
    _route: Route | None = None  # None if an earlier release wrote the rows
    _step: float
    _expanded: tuple[Expanded, ...] | None = None  # None until format 3, which had one `_expansion`
    _expansion: Expansion | None = None
    _own: tuple[Any, ...] = ()  # the components that the formulation made
    _written: changes.Watched = ()
    _refuted: list[float | None] | None = None  # the values that a failed `solve` left behind
    _options: dict[str, Any] | None = None  # the arguments beside `expr`, as they were declared

    @property
    def formulation(self) -> str:
        """The formulation, as given or as chosen."""
        return Internals(self).statement.formulation

    @property
    def route(self) -> Route:
        """How the block was written. Print it to see its rows, their size and accuracy, and why."""
        internals = Internals(self)
        variables = list(internals.members(pyo.Var))
        return replace(
            self._route or routes.of_an_earlier_release(internals.expanded()[0].statement),
            variables=len(variables),
            integers=sum(variable.is_integer() for variable in variables),
            rows=sum(1 for _ in internals.members(pyo.Constraint)),
        )

    def certify(self) -> Any:
        """Check the present values of your variables against the true constraint.

        The check uses none of the block's rows, so it also catches a solver's mistake.

        Returns:
            A certificate, which prints as a table and is true if the constraint holds.

        Raises:
            NoSolutionError: No solver has given the variables values, nor have you.
            InputError: A transformation has changed what the variables mean, or a Param that scales
                a measure or a maximum has changed its sign.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.stock = pyo.Var(initialize=120)
            >>> demand = dro.AmbiguitySet(mean=100, variance=64)
            >>> m.c = dro.DROIndicatorConstraint(x_plus=m.stock, terms=[(1, demand)], rhs=0.9)
            >>> checked = m.c.certify()
            >>> checked.holds, round(checked.margin, 3)
            (False, -0.038)
        """
        internals = Internals(self)
        statement = self._to_certify()
        variables = variables_in(statement)
        internals.require_a_solution(variables)
        checked = statement.at_present().certificate(SOLVER_MISS)
        if not checked.holds and (roundoff := roundoff_among(variables)):
            clean = statement.mapped(partial(value_with, dict.fromkeys(map(id, roundoff), 0)))
            checked = clean.certificate(SOLVER_MISS)
        return statement.described(checked)

    def _to_certify(self) -> Statement:
        return Internals(self).statement

    def rebuild(self) -> None:
        """Write the rows again, for the present bounds and domains and the values of Params.

        Raises:
            InputError: The rows cannot be written any more. The block then keeps its old ones.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_dro as dro
            >>> m = pyo.ConcreteModel()
            >>> m.stock = pyo.Var(initialize=120)
            >>> demand = dro.AmbiguitySet(mean=100, variance=64)
            >>> m.c = dro.DROIndicatorConstraint(x_plus=m.stock, terms=[(1, demand)], rhs=0.9)
            >>> m.stock.domain = pyo.Integers
            >>> m.c.rebuild()
        """
        internals = Internals(self)
        internals.require_as_written("rebuild that model")
        with self._replacing(internals.components()) as others, blame(partial(_title_of, self)):
            route, expanded = self._expand(internals.statement)
        own = tuple(x for name, x in private.components_by_name(self).items() if name not in others)
        step = max((one.expansion.step for one in expanded if one.expansion), default=0.0)
        state = self.__dict__  # a Block looks at each attribute that is set, which takes long
        state.update(_own=own, _route=route, _expanded=expanded, _expansion=None, _step=step)
        state["_written"] = changes.as_written(internals.members(pyo.Constraint))
        advise(self, route, expanded)
        warn_of_idle_conditions(self, expanded, is_solved=False)

    def _present_options(self) -> dict[str, Any]:
        container = self.parent_component()
        if self._options is not None:
            return self._options
        if self._statement is None:
            return container._options_at(self)
        stored = {name: getattr(self._statement, name, None) for name in container._option_names}
        return stored | ({"sense": self.objective.sense} if "sense" in stored else {})

    def _restate(self, changed: dict[str, Any]) -> None:
        """Read the arguments again with these changes. If that fails, nothing has changed."""
        given = {"expr": self.expr, "rule": None, **self._present_options(), **changed}
        made = [self.component(name) for name in ("guarantee", "worst", "objective")]
        made = [component for component in made if component is not None]
        off = [x.local_name for x in made if x.ctype is not pyo.Var and not x.active]
        if self._statement is not None:
            internals = Internals(self)
            internals.require_untransformed("change that model")
            made += internals.components()
        before = {name: getattr(self, name) for name in _STATE}
        try:
            with self._replacing(made):
                for name in _STATE:
                    setattr(self, name, getattr(DROConstraintData, name))
                if not _is_skip(given["expr"]):
                    self._state(given)
        except BaseException:
            self.__dict__.update(before)
            raise
        if self._statement is None and self.parent_component().is_indexed():
            private.drop_member(self)
        for switch in map(self.component, off):
            if switch is not None:
                switch.deactivate()

    def _state(self, given: dict[str, Any]) -> None:
        container = self.parent_component()
        with blame(partial(_title_of, self)):
            self._statement = container._read(self, given)
        if container._option_names:
            self._options = {name: given[name] for name in container._option_names}
        self.rebuild()

    @contextmanager
    def _replacing(self, components: list[Component]) -> Iterator[set[str]]:
        """Take these out, and yield the others' names. After an error, put all back as it was."""
        old = {component.local_name: component for component in components}
        for name in old:
            self.del_component(name)
        others = set(private.components_by_name(self))
        try:
            yield others
        except BaseException:
            for name in set(private.components_by_name(self)) - others:
                self.del_component(name)
            for name, component in old.items():
                self.add_component(name, component)
            raise

    def _expand(self, declared: Statement) -> tuple[Route, tuple[Expanded, ...]]:
        """Write the statement's first canonical form on the block, and the others on its parts."""
        found, expanded, in_disjunct = [], [], bool(disjuncts_around(self))
        for k, statement in enumerate(rewritten(declared, self._new_level)):
            if k == 1:
                self.part = Block(pyo.Any)
            home = self.part[k] if k else self
            route, expansion = routes.write(routes.choose(statement, in_disjunct), home, statement)
            found.append(route)
            expanded.append(Expanded(statement, home, expansion))
        if len(expanded) > 1:
            share_switch(self, [one.home for one in expanded[1:]])
        return routes.of_all(found), tuple(expanded)

    def _new_level(self, low: float, high: float) -> Any:
        if self.component("probability") is None:
            self.probability = pyo.VarList()
        variable = self.probability.add()
        variable.bounds = low, high
        return variable


class BuiltWhole(Block):
    """A block that leaves its model if it cannot be built."""

    def construct(self, data: Any = None) -> None:
        try:
            with PauseGC():  # else it walks the growing model again and again, and frees nothing
                super().construct(data)
        except BaseException:
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise


class DROComponent(BuiltWhole):
    """The component that holds the members. It reads arguments that may be rules or indexed."""

    _ComponentDataClass = DROConstraintData
    _option_names: tuple[str, ...] = ()  # the arguments beside `expr`, if it has that
    _constant_options: dict[str, Any] | None = None  # those that outlast its rules
    Feasible = pyo.Constraint.Feasible
    _title: str  # the public name of the class
    _forms: tuple[type, type]  # the scalar class and the indexed one

    def __new__(cls, *index_sets: Any, **arguments: Any) -> Any:
        if "_forms" not in vars(cls):
            return super().__new__(cls)
        return super().__new__(cls._forms[not private.is_unindexed(index_sets)])

    def _read(self, block: DROConstraintData, given: dict[str, Any]) -> Statement:
        """Return the checked statement of one member's arguments."""
        raise NotImplementedError

    def _declare(
        self,
        index_sets: tuple[Any, ...],
        arguments: dict[str, Any],
        labels: dict[str, str | None],
        unknown: dict[str, Any],
    ) -> None:
        if is_scalar := isinstance(self, BlockData):
            BlockData.__init__(self, component=self)
        self._arguments = {name: _initializer(argument) for name, argument in arguments.items()}
        self._unknown = unknown  # refused once the block has a name to report
        # The ctype stays Block: most solver interfaces skip any other without a word.
        given = {key: text for key, text in labels.items() if text is not None}
        Block.__init__(self, *index_sets, rule=_build, **given)
        if is_scalar:
            private.become_scalar(self)

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        # Without its rules, a lambda among the arguments is no obstacle to pickling.
        if self._option_names and self._arguments and not can_grow(self.index_set()):
            options = {name: self._arguments[name] for name in self._option_names}
            self._constant_options = {name: x for name, x in options.items() if x.constant()}
            self._arguments = {}

    def _options_at(self, block: DROConstraintData) -> dict[str, Any]:
        """Return the options of a member that has stated nothing yet."""
        known = self._arguments or self._constant_options or {}
        if lost := [name for name in self._option_names if name not in known]:
            raise InputError(
                f"{block.name} was skipped, and its {lost[0]} is not known; declare it in a block "
                "of its own."
            )
        return {name: _look_up(block, name, known[name]) for name in self._option_names}

    def update_after_discretization(self) -> None:
        """Build the members at the new points of a ContinuousSet. pyomo.dae calls this."""
        for index in private.take_new_indices(self):
            self[index]


class IndexedMembers(RefusesByName):
    """What an indexed block offers for all its members at once."""

    def _hint(self: Any, name: str) -> str:
        return f"it is indexed, so use a member, as in {self.name}[{show(next(iter(self), 0))}]"

    def add(self: Any, index: Any, expr: Any) -> Any:
        """State this at an index, and return the member."""
        self[index] = expr
        return self._data.get(index)

    def certify(self: Any) -> Certificates:
        """Return the certificate of each active member, in a dict that is true only if all hold."""
        return Certificates({key: block.certify() for key, block in self.items() if block.active})

    def rebuild(self: Any) -> None:
        """Write the rows of each member again."""
        for block in self.values():
            block.rebuild()

    @property
    def route(self: Any) -> routes.Routes:
        """The route of each member, in a dict that prints a summary."""
        return routes.Routes({key: block.route for key, block in self.items()})


def with_forms(kind: Any) -> Any:
    """Give a kind of block its scalar and its indexed class. Pickles find them in its module."""
    scalar = {"__init__": kind.__init__, "display": Block.display}
    forms = {
        "_ScalarConstraint": ((kind._ComponentDataClass, kind), scalar),
        "_IndexedConstraint": ((IndexedMembers, kind), {}),
    }
    home = {"__module__": kind.__module__}
    kind._forms = tuple(type(kind)(name, bases, own | home) for name, (bases, own) in forms.items())
    vars(sys.modules[kind.__module__]).update(zip(forms, kind._forms, strict=True))
    kind._title = kind.__name__
    return kind


class Internals:
    """What `solve` and the plots need of a block. Users have no such access."""

    def __init__(self, block: DROConstraintData) -> None:
        if block._statement is None:
            raise InputError(f"{block.name} was skipped by its rule, and states nothing.")
        self.block, self.statement = block, _current(block._statement)
        if block._statement is not self.statement:
            block._statement = self.statement

    @classmethod
    def of_all(cls, blocks: Iterable[Any]) -> list["Internals"]:
        ours = (block for block in blocks if isinstance(block, DROConstraintData))
        return [cls(block) for block in ours if block._statement is not None]

    @property
    def title(self) -> str:
        return _title_of(self.block)

    def expanded(self) -> tuple[Expanded, ...]:
        block = self.block
        if block._expanded is None:
            return (Expanded(rewritten(self.statement)[0], block, block._expansion),)
        if any(map(_has_outcomes, block._expanded)):
            block._expanded = tuple(
                x._replace(statement=rewritten(_current(x.statement))[0]) if _has_outcomes(x) else x
                for x in block._expanded
            )
        return block._expanded

    def components(self) -> list[Component]:
        own = pickles.own_components(self.block)
        return [one for one in own if one is not None and one.parent_block() is self.block]

    def members(self, ctype: Any) -> Iterator[Any]:
        for component in self.components():
            if component.ctype is ctype:
                yield from private.members_of(component)
            elif component.ctype is Block:
                for block in component.values():
                    yield from block.component_data_objects(ctype)

    def user_variables(self) -> list[Variable]:
        return variables_in(self.statement)

    def require_a_solution(self, variables: list[Variable]) -> None:
        """Raise an error unless the statement can be judged at these variables' present values."""
        block, values = self.block, [variable.value for variable in variables]
        is_left_over = block._refuted is not None and not self.has_own_values()
        if is_left_over:
            used = self.user_variables()
            free = [variable for variable in used if not variable.fixed]
            is_same = [variable.value for variable in used] == block._refuted
            is_left_over = is_same and bool(free) and all(variable.stale for variable in free)
        if None in values or is_left_over:
            raise NoSolutionError(
                f"{block.name}: there is no solution to check. Solve the model first, and see that "
                "it is feasible; or set the values of its variables yourself."
            )
        if (row := changes.disagreeing_row(block._written)) is not None:
            raise self.transformed(row, "carry the solution back, and certify that model")
        self.require_same_signs()

    def require_same_signs(self) -> None:
        require_same_signs(self.statement.convex_weights(), self.block)
        if isinstance(limit := getattr(self.statement, "source_expr", None), RatioLimit):
            with blame(self.title):
                limit.require_positive_divisor()

    def has_own_values(self) -> bool:
        return any(variable.value is not None for variable in self.members(pyo.Var))

    def require_untransformed(self, hint: str) -> None:
        if (row := changes.transformed_row(self.block._written)) is not None:
            raise self.transformed(row, hint)

    def require_as_written(self, hint: str) -> None:
        self.require_untransformed(hint)
        self.require_same_signs()

    def transformed(self, row: Row, hint: str) -> InputError:
        return InputError(
            f"{self.block.name}: its row {row.name} has been rewritten, as by a transformation "
            f"that scales or replaces variables. Go back to the model as it was, and {hint}."
        )

    def left_out_of_copies(self) -> dict[int, Any]:
        """Return a memo for `clone`, so that a copy keeps nothing of the rows."""
        block = self.block
        kept = block._own, block._written, block._expanded, block._expansion, block._statement
        return {id(one): None for one in kept if one}

    def take_solution(self, found: bool) -> None:
        """Make the block's variables agree with the user's, or note that those are no solution."""
        block, variables = self.block, [] if found else self.user_variables()
        own = list(self.members(pyo.Var))
        kept = [(variable, variable.value) for variable in own if variable.fixed]
        for variable in own:
            if variable.parent_component().local_name != "probability" or not found:
                variable.set_value(None)
        block._refuted = None if found else [variable.value for variable in variables]
        is_named = block.component("guarantee") is not None  # a transformation may rename all
        if not found:
            for variable in variables:
                variable.stale = True
        elif is_named and any(variable.is_integer() for variable in own):
            for statement, home, expansion in self.expanded():
                parts = (x for part in statement.expressions() for x in identify_variables(part))
                if expansion and all(variable.value is not None for variable in parts):
                    expansion.set_binaries(home, statement)
                    set_chains(home)
        for variable, value in kept:
            variable.set_value(value, skip_validation=True)
        warn_of_idle_conditions(block, block._expanded or (), is_solved=found)


def _current(stored: Statement | WindowStatement) -> Statement:
    """Return a statement of today. Earlier releases stored a window in its place."""
    if isinstance(stored, Statement):
        return stored
    ends, options = (stored.x_minus, stored.x_plus), (stored.formulation, stored.delta)
    return Statement.of_window(*ends, stored.pairs, stored.rhs, *options)


def _has_outcomes(expanded: Expanded) -> bool:
    """Return whether it is a window that an earlier release stored with outcomes for its sets."""
    pairs = getattr(expanded.statement, "pairs", ())
    return any(isinstance(term, AffineOutcome) for _, term in pairs)


def variables_in(statement: Statement) -> list[Variable]:
    return [variable for part in statement.expressions() for variable in identify_variables(part)]


def _title_of(block: DROConstraintData) -> str:
    return f"{block.parent_component()._title} '{block.name}'"


def _build(block: DROConstraintData, *_: Any) -> None:
    """Build one member. This rule stands at module level, so that models can be pickled."""
    container = block.parent_component()
    if not container._arguments:
        private.drop_member(block)
        raise KeyError(f"{container.name} has no member {block.index()!r}.")
    with blame(partial(_title_of, block)):
        checks.known_keywords(container._unknown, container._arguments)
        given = {}
        # A rule that skips an index goes first, so that the other arguments need not cover it.
        arguments = sorted(
            container._arguments.items(), key=lambda pair: pair[1].contains_indices()
        )
        for name, argument in arguments:
            given[name] = _look_up(block, name, argument)
            if _is_skip(given[name]):
                if container.is_indexed():
                    private.drop_member(block)
                return
    block._state(given)


def _is_skip(value: Any) -> bool:
    return value is pyo.Constraint.Skip or value is Block.Skip or value is pyo.Constraint.Feasible


def _look_up(block: DROConstraintData, name: str, argument: Any) -> Any:
    index = block.index()
    try:
        return argument(block.parent_block(), index)
    except (KeyError, ValueError):
        if not argument.contains_indices():  # the user's own rule failed
            raise
        hint = "pass one of its members" if index is None else "give it a value there"
        raise refusal(
            f"{name}'s indices", list(argument.indices()), f"lack {index!r}; {hint}"
        ) from None


def _initializer(argument: Any) -> Any:
    if isinstance(argument, Iterator):  # it can be read only once, and cannot be copied
        argument = list(argument)
    if isinstance(argument, ForOurBlocks | Random):
        return ConstantInitializer(argument)
    return Initializer(
        argument, allow_generators=True, treat_sequences_as_mappings=False, arg_not_specified=_build
    )
