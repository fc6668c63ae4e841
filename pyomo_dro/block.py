"""The Pyomo component."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr.visitor import identify_variables

from pyomo_dro import _checks
from pyomo_dro._checks import blame, refusal
from pyomo_dro.arguments import DEFAULTS, read_statement
from pyomo_dro.certificate import Certificate, certify
from pyomo_dro.errors import NoSolutionError
from pyomo_dro.formulations.build import BUILDERS, grid_of
from pyomo_dro.formulations.statement import Statement


class DROIndicatorConstraintData(BlockData):
    """One distributionally robust constraint, with the variables and rows that stand for it."""

    _statement: Statement
    _step: float
    _own: tuple[str, ...] = ()  # the components that the formulation made
    _unsolved: list[float | None] | None

    @property
    def delta(self) -> float:
        """The grid step, as given or as chosen."""
        return self._step

    @property
    def formulation(self) -> str:
        return self._statement.formulation

    def certify(self) -> Certificate:
        """Check the values of x- and x+ against the true constraint.

        Raises:
            NoSolutionError: No solver has given them values, nor have you.
        """
        statement = self._statement
        values = self._values()
        untouched = values == self._unsolved and not all(v.fixed for v in self._variables())
        solved = any(variable.value is not None for variable in self._own_variables())
        if None in values or (untouched and not solved):
            raise NoSolutionError(
                f"{self.name}: there is no solution to check. Solve the model first, and see that "
                "it is feasible; or set the values of the window's ends yourself."
            )
        return certify(statement.pairs, *statement.window(), float(pyo.value(statement.rhs)))

    def rebuild(self) -> None:
        """Write the rows again, after the bounds of x have been moved far out."""
        with blame(f"DROIndicatorConstraint '{self.name}'"):
            grid = grid_of(self._statement)
            build = BUILDERS[self.formulation]
            if self._own:
                build(Block(concrete=True), self._statement, grid)  # fail before anything is lost
            self._empty()
            others = set(self.component_map())
            build(self, self._statement, grid)
        self._own = tuple(name for name in self.component_map() if name not in others)
        self._step = grid.step

    def _empty(self) -> None:
        for name in self._own:
            self.del_component(name)
        self._own = ()

    def _own_variables(self) -> Iterator[Any]:
        for name in self._own:
            if self.component(name).ctype is pyo.Var:
                yield from self.component(name).values()

    def _variables(self) -> list[Any]:
        parts = [*self._statement.ends.values(), self._statement.rhs]
        return [variable for part in parts for variable in identify_variables(part)]

    def _values(self) -> list[float | None]:
        return [variable.value for variable in self._variables()]

    def _start_anew(self, solved: bool) -> None:
        """Clear the block's own variables, and note whether the user's hold a solution."""
        for variable in self._own_variables():
            variable.set_value(None)
        self._unsolved = None if solved else self._values()


def _build(block: DROIndicatorConstraintData, *_: Any) -> None:
    """The rule of every block. It stands at module level so that models can be pickled."""
    container = block.parent_component()
    with blame(f"DROIndicatorConstraint '{block.name}'"):
        _checks.known_keywords(container._unknown, DEFAULTS)
        given = {name: _look_up(block, name, rule) for name, rule in container._arguments.items()}
        block._statement = read_statement(block, given)
    block.rebuild()
    block._unsolved = block._values()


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
    argument may then also be an indexed component, a dict or a rule (model, *index).

    Args:
        x_minus, x_plus: A variable, a linear expression, a number, or None for an open end.
        terms: Pairs (weight, AmbiguitySet).
        rhs: A number, a Param or a linear expression.
        delta: The grid step. If left out, it is chosen from the sets.
        formulation: "tight", "paper" or "frontier".
    """

    _ComponentDataClass = DROIndicatorConstraintData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not DROIndicatorConstraint:
            return super().__new__(cls)
        is_scalar = not args or (args[0] is UnindexedComponent_set and len(args) == 1)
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
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = Block.display


class _IndexedConstraint(DROIndicatorConstraint):
    def certify(self) -> dict[Any, Certificate]:
        """The certificate of each active member, by index."""
        return {index: block.certify() for index, block in self.items() if block.active}
