"""The Pyomo component."""

import logging
import math
import weakref
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr.visitor import identify_variables

from pyomo_dro import _checks, _pickles, _pyomo_private
from pyomo_dro._checks import blame, refusal
from pyomo_dro.ambiguity.sets import warn_if_unbacked
from pyomo_dro.blocks import changes
from pyomo_dro.blocks.arguments import DEFAULTS, read_statement
from pyomo_dro.blocks.certificate import Certificate, certify
from pyomo_dro.errors import InputError, NoSolutionError
from pyomo_dro.formulations.build import build
from pyomo_dro.formulations.expansion import Expansion
from pyomo_dro.formulations.hazards import warn_of_hazards
from pyomo_dro.formulations.link import set_chains
from pyomo_dro.statements import Statement, bounds_of

_MANY_BINARIES = 2000
_default_binaries: weakref.WeakKeyDictionary[Any, float] = weakref.WeakKeyDictionary()  # per model


class DROIndicatorConstraintData(BlockData):
    """One distributionally robust constraint, with the variables and rows that stand for it."""

    _statement: Statement | None = None  # None if a rule skipped this block
    _step: float
    _expansion: Expansion | None = None
    _own: tuple[Any, ...] = ()  # the components that the formulation made
    _written: changes.Written = ()
    _refuted: list[float | None] | None = None  # the values that a failed `solve` left behind

    @property
    def delta(self) -> float:
        """The grid step, as given or as chosen."""
        return self._step

    @property
    def formulation(self) -> str:
        return Internals(self).statement.formulation

    def certify(self) -> Certificate:
        """Check the present values of x- and x+ against the true constraint.

        Raises:
            NoSolutionError: No solver has given them values, nor have you.
            InputError: A transformation has changed what the variables mean.
        """
        internals = Internals(self)
        statement, variables = internals.statement, internals.user_variables()
        values = [variable.value for variable in variables]
        free = [variable for variable in variables if not variable.fixed]
        is_left_over = values == self._refuted and free and all(v.stale for v in free)
        if None in values or (is_left_over and not internals.has_own_values()):
            raise NoSolutionError(
                f"{self.name}: there is no solution to check. Solve the model first, and see that "
                "it is feasible; or set the values of the window's ends yourself."
            )
        if (row := changes.disagreeing_row(self._written)) is not None:
            raise internals.rewritten(row, "carry the solution back, and certify that model")
        return certify(statement.pairs, *statement.window(), float(pyo.value(statement.rhs)))

    def rebuild(self) -> None:
        """Write the rows again, for the present bounds and domains of the ends and the rhs."""
        internals = Internals(self)
        statement = internals.statement
        internals.require_as_written("rebuild that model")
        with blame(f"DROIndicatorConstraint '{self.name}'"):
            if self._own:
                build(Block(concrete=True), statement)  # fail before anything is lost
            for component in internals.components():
                self.del_component(component)
            others = set(self.component_map())
            self._expansion = build(self, statement)
        self._own = tuple(
            one for one in self.component_map().values() if one.local_name not in others
        )
        self._written, self._step = changes.as_written(self), self._expansion.step
        warn_of_hazards(self, statement)


class Internals:
    """What `solve` and the plots need of a block. Users have no such access."""

    def __init__(self, block: DROIndicatorConstraintData) -> None:
        if block._statement is None:
            raise InputError(f"{block.name} was skipped by its rule, and states nothing.")
        self.block, self.statement = block, block._statement

    @classmethod
    def of_all(cls, blocks: Iterator[Any]) -> list["Internals"]:
        ours = (block for block in blocks if isinstance(block, DROIndicatorConstraintData))
        return [cls(block) for block in ours if block._statement is not None]

    def components(self) -> list[Any]:
        own = _pickles.own_components(self.block)
        return [one for one in own if one is not None and one.parent_block() is self.block]

    def members(self, ctype: Any) -> Iterator[Any]:
        for component in self.components():
            if component.ctype is ctype:
                yield from component.values()

    def user_variables(self) -> list[Any]:
        parts = [*self.statement.ends.values(), self.statement.rhs]
        return [variable for part in parts for variable in identify_variables(part)]

    def has_own_values(self) -> bool:
        return any(variable.value is not None for variable in self.members(pyo.Var))

    def require_as_written(self, mend: str) -> None:
        if (row := changes.rewritten_row(self.block._written)) is not None:
            raise self.rewritten(row, mend)

    def rewritten(self, row: Any, mend: str) -> InputError:
        return InputError(
            f"{self.block.name}: its row {row.name} has been rewritten, as by a transformation "
            f"that scales or replaces variables. Go back to the model as it was, and {mend}."
        )

    def left_out_of_copies(self) -> dict[int, Any]:
        """A memo for `clone`, so that a copy keeps nothing of the rows."""
        block = self.block
        return {id(block._own): (), id(block._written): (), id(block._expansion): None}

    def take_solution(self, found: bool) -> None:
        """Make the block's variables agree with the user's, or note that those are no solution."""
        block, variables = self.block, self.user_variables()
        own = list(self.members(pyo.Var))
        kept = [(variable, variable.value) for variable in own if variable.fixed]
        for variable in own:
            variable.set_value(None)
        block._refuted = None if found else [variable.value for variable in variables]
        is_named = block.component("guarantee") is not None  # a transformation may rename all
        if not found:
            for variable in variables:
                variable.stale = True
        elif block._expansion and is_named and all(v.value is not None for v in variables):
            block._expansion.set_binaries(block, self.statement)
            set_chains(block)
        for variable, value in kept:
            variable.set_value(value, skip_validation=True)


def _build(block: DROIndicatorConstraintData, *_: Any) -> None:
    """The rule of every block. It stands at module level so that models can be pickled."""
    container = block.parent_component()
    with blame(f"DROIndicatorConstraint '{block.name}'"):
        _checks.known_keywords(container._unknown, DEFAULTS)
        given = {}
        # A rule that skips an index goes first, so that the other arguments need not cover it.
        arguments = sorted(
            container._arguments.items(), key=lambda pair: pair[1].contains_indices()
        )
        for name, argument in arguments:
            given[name] = _look_up(block, name, argument)
            if given[name] is pyo.Constraint.Skip or given[name] is Block.Skip:
                if container.is_indexed():
                    _pyomo_private.drop_member(block)
                return
        block._statement = statement = read_statement(block, given)
    block.rebuild()
    _warn_of_small_samples(f"DROIndicatorConstraint '{container.name}'", statement)
    is_plain = statement.delta is None and isinstance(statement.rhs, float)
    if given["formulation"] is None and statement.formulation == "tight" and is_plain:
        _suggest_frontier(block)


def _warn_of_small_samples(owner: str, statement: Statement) -> None:
    """Each term must give what is left of the rhs when all others are at their best."""
    least = bounds_of(statement.rhs)[0]
    best = sum(max(weight, 0) for weight, _ in statement.pairs)
    for weight, ambiguity in statement.pairs:
        if weight:
            (start, end), (minus, plus) = ambiguity.support, statement.ranges
            tails = (minus[1] > start) + (plus[0] < end)
            level = 1 - (best - least) / abs(weight)
            warn_if_unbacked(ambiguity, owner, level, tails if weight > 0 else 1)


def _suggest_frontier(block: Any) -> None:
    model = block.model() or block
    count = _default_binaries[model] = _default_binaries.get(model, 0) + len(block.Delta)
    if count >= _MANY_BINARIES:
        _default_binaries[model] = -math.inf
        logging.getLogger("pyomo_dro").warning(
            'DRO blocks have added thousands of binaries; formulation="frontier" needs few or none.'
        )


def _look_up(block: DROIndicatorConstraintData, name: str, argument: Any) -> Any:
    index = block.index()
    try:
        return argument(block.parent_block(), index)
    except (KeyError, ValueError):
        if not argument.contains_indices():  # the user's own rule failed
            raise
        mend = "pass one of its members" if index is None else "give it a value there"
        raise refusal(
            f"{name}'s indices", list(argument.indices()), f"lack {index!r}; {mend}"
        ) from None


@ModelComponentFactory.register("A distributionally robust constraint on an interval.")
class DROIndicatorConstraint(Block):
    """sum over terms (a, U) of the least a * P([x_minus, x_plus]) over P in U is at least rhs.

    Every point that the block accepts meets this constraint. Index sets may come first; each
    argument may then also be an indexed component, a dict or a rule (model, *index). A rule may
    return Constraint.Skip.

    Args:
        x_minus, x_plus: A variable, a linear expression, a number, or None for an open end.
        terms: Pairs (weight, AmbiguitySet).
        rhs: A number, a Param or a linear expression.
        delta: The grid step. If left out, it is chosen from the sets.
        formulation: "tight", "paper" or "frontier". If left out, it is "tight" where all sets have
            dual rows.
    """

    _ComponentDataClass = DROIndicatorConstraintData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not DROIndicatorConstraint:
            return super().__new__(cls)
        is_scalar = _pyomo_private.is_unindexed(args)
        return super().__new__(_ScalarConstraint if is_scalar else _IndexedConstraint)

    def __init__(self, *index_sets: Any, **arguments: Any) -> None:
        self._arguments = {
            name: _initializer(arguments.pop(name, default)) for name, default in DEFAULTS.items()
        }
        labels = {name: arguments.pop(name) for name in ("name", "doc") if name in arguments}
        self._unknown = arguments  # refused once the block has a name to report
        # The ctype stays Block: most solver interfaces skip any other without a word.
        super().__init__(*index_sets, rule=_build, **labels)

    def construct(self, data: Any = None) -> None:
        try:
            with PauseGC():  # else it walks the growing model again and again, and frees nothing
                super().construct(data)
        except BaseException:
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise


def _initializer(argument: Any) -> Any:
    if isinstance(argument, Iterator):  # it can be read only once, and cannot be copied
        argument = list(argument)
    return Initializer(
        argument, allow_generators=True, treat_sequences_as_mappings=False, arg_not_specified=_build
    )


class _ScalarConstraint(DROIndicatorConstraintData, DROIndicatorConstraint):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        DROIndicatorConstraint.__init__(self, *args, **kwargs)
        _pyomo_private.become_scalar(self)

    display = Block.display


class _IndexedConstraint(DROIndicatorConstraint):
    def certify(self) -> dict[Any, Certificate]:
        """The certificate of each active member, by index."""
        return {index: block.certify() for index, block in self.items() if block.active}
