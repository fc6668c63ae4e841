"""The one copy of a model that `solve` works on. The user's model changes only in `load`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dro.common import deadline
from pyomo_dro.common.arrays import Floats
from pyomo_dro.common.checks import refusal
from pyomo_dro.common.pyomo_tools.disjuncts import disjuncts_around
from pyomo_dro.common.pyomo_tools.types import Block, Expression
from pyomo_dro.errors import InputError
from pyomo_dro.modeling.components.base import Internals
from pyomo_dro.modeling.recourse.arguments import as_tuple
from pyomo_dro.modeling.recourse.component import second_stages
from pyomo_dro.reformulation.writer import Accuracy, DrawsAs
from pyomo_dro.solving.assembly import program_of
from pyomo_dro.solving.disjunctions import EVERYWHERE, relaxed
from pyomo_dro.solving.guarantees import Guarantee, Piece
from pyomo_dro.solving.problem import Problem
from pyomo_dro.solving.rows import ArrayWriter
from pyomo_dro.solving.scaling import Scaling
from pyomo_dro.solving.solvers.program import Program, Solution
from pyomo_dro.tolerances import ROW_TOLERANCE

_ROW_MISS = 1e-5, 1e-8  # a user's row may be off by these shares of its terms, and of its unit
_ROUNDING = 1e-15
_OF_COPIES = "draw", "far", "value", "slope"
_FEWEST_WAITING = 20  # with fewer blocks, writing them all is quicker than a second solve
_MOST_WANTED, _SAMPLED = 0.25, 8  # if this share of a sample has no room left, most will bind
_ROUNDOFF = 1e-7  # of a size; an interior point method stops about so far short of a bound


@dataclass(frozen=True)
class Candidate:
    """A point that has passed every check, in the user's units."""

    objective: float
    values: Floats
    prices: Floats | None
    reduced_costs: Floats | None


class WorkingCopy:
    def __init__(self, model: Block, gap: float) -> None:
        if not isinstance(model, pyo.Model) or not model.is_constructed():
            raise refusal("model", model, "must be a ConcreteModel, or what create_instance gives")
        blocks, self._blocks = _dro_blocks(model, None), _dro_blocks(model, True)
        _require_untransformed(blocks)
        self._imports = [s for s in model.component_objects(pyo.Suffix) if s.import_enabled()]
        named = {suffix.local_name: suffix for suffix in reversed(self._imports)}
        self._model, self._dual, self._rc = model, named.get("dual"), named.get("rc")
        self.wants_prices = self._dual is not None or self._rc is not None
        inner = {id(component) for one in blocks for component in one.components()}
        self.second_stages = second_stages(model)
        self._relaxed = relaxed(model, blocks)
        self.problem = problem = Problem(self._relaxed.model, inner, self._relaxed.originals)
        self.guarantees = self._read_blocks(gap)
        problem.close(self._relaxed.implied)
        self.scaling = Scaling(problem, self._statements_for_units())
        self.is_conic = False
        can_wait = [one for one in self.guarantees if one.can_wait]
        for one in can_wait:
            one.is_waiting = len(can_wait) >= _FEWEST_WAITING
        expansions = (x.expansion for one in self._blocks for x in one.expanded())
        self.has_cones = any(getattr(x, "cone_rows", None) is not None for x in expansions)
        self.asks_for_cones = any(one.statement.formulation == "conic" for one in self._blocks)
        found = [np.nan if x.value is None else x.value for x in problem.variables] or [np.nan]
        self.initial = np.array(found, dtype=float)

    def _read_blocks(self, gap: float) -> list[Guarantee]:
        return [Guarantee(one, self.problem, gap) for one in self._blocks]

    def _statements_for_units(self) -> list[Any]:
        return [piece.statement for piece in self.pieces]

    @property
    def pieces(self) -> list[Piece]:
        return [piece for one in self.guarantees for piece in one.pieces]

    def is_users(self, column: int) -> bool:
        """Return whether a column's variable is the user's, and not one that a transformation
        added.
        """
        copy = self._relaxed.model
        return copy is self._model or self.problem.variables[column].model() is not copy

    def copied_columns(self) -> list[int]:
        """Return the columns of the variables in the copies of second stages."""
        parts = (x.component(name) for x in self.second_stages for name in _OF_COPIES)
        wholes = {
            id(variable)
            for part in parts
            if part is not None
            for variable in ([part] if part.ctype is pyo.Var else part.component_objects(pyo.Var))
        }
        variables = self.problem.variables if wholes else ()
        return [k for k, x in enumerate(variables) if id(x.parent_component()) in wholes]

    def copied_rows(self) -> dict[tuple[str, int | None], list[int]]:
        """Return the rows of each copy, by the name of its Recourse and the number of its draw."""
        written = [stage for stage in self.second_stages if stage.component("draw") is not None]
        blocks = {id(x.draw): (x.name, x._is_on_draws) for x in written}
        blocks |= {id(x.far): (x.name, False) for x in written if x.component("far")}
        rows: dict[tuple[str, int | None], list[int]] = {}
        for k, row in enumerate(self.problem.rows if blocks else ()):
            row = self._relaxed.originals.get(id(row), row)
            if (owner := blocks.get(id(row.parent_block()))) is not None:
                draw = as_tuple(row.index())[0] if owner[1] else None
                rows.setdefault((owner[0], draw), []).append(k)
        return rows

    @property
    def has_rounded_limits(self) -> bool:
        return any(piece.bracket and piece.bracket.is_exact for piece in self.pieces)

    def rows(self, optimistic: bool, draws: DrawsAs = "binaries") -> list[ArrayWriter]:
        """Return a writer for each of the `pieces`."""
        accuracy = Accuracy(optimistic=optimistic, is_conic=self.is_conic, draws=draws)
        return [rows for one in self.guarantees for rows in one.rows(self.scaling, accuracy)]

    def added_rows(self, optimistic: bool, causes: Any = None) -> list[ArrayWriter]:
        """Return the rows that belong to no block; of copies, only those of some `causes`."""
        return []

    def is_bounded_by_cuts(self, guarantee: Guarantee) -> bool:
        """Return whether a block's rows are tight only near the solutions so far."""
        return False

    def completed(self, values: Floats) -> Floats | None:
        """Return a solution with the true values of its stand-ins; None if one has none."""
        return values

    def write_wanted(self, values: Floats | None) -> bool:
        """Write the waiting blocks that a solution nearly breaks, if it breaks one; with no
        solution, write all.

        Return False if there is no need.
        """
        wanted = waiting = [one for one in self.guarantees if one.is_waiting]
        if waiting and values is not None:
            read = self.problem.reader(values)
            on = [one for one in waiting if one.is_on(values)]
            near = [
                one
                for one in on[::_SAMPLED]
                if any(x.statement.mapped(read).is_near_its_limit() for x in one.pieces)
            ]
            is_most = len(near) * _SAMPLED > _MOST_WANTED * len(waiting)
            if not is_most or all(one.holds(read) for one in near):
                wanted = [one for one in on if not one.is_slack(read)]
                if all(one.holds(read) for one in wanted):
                    return False
        for one in wanted:
            one.is_waiting = False
        return bool(wanted)

    def program(self, writers: list[ArrayWriter], best: Candidate | None = None) -> Program:
        """Return the program of the problem and these rows.

        A local solver starts from the user's values, and any other from the best solution.
        """
        start = None if best is None else best.values
        start = self.initial if self.problem.nonlinear.features else start
        return program_of(self.problem, self.scaling, writers, start)

    def values_of(self, solution: Solution) -> Floats:
        assert solution.values is not None
        values, problem = self.scaling.original(solution.values), self.problem
        return np.where(problem.is_integer, values.round(), values).clip(problem.low, problem.high)

    def without_roundoff(self, values: Floats) -> Floats:
        for near in (0 * values, self.problem.low, self.problem.high):
            values = np.where(np.abs(values - near) <= _ROUNDOFF * self.scaling.sizes, near, values)
        return values

    def broken(self, values: Floats, is_screened: bool) -> Iterator[Guarantee]:
        """Yield the blocks whose true constraint these values break.

        If `write_wanted` has screened these values, the blocks that wait are known to hold.
        """
        read = self.problem.reader(values)
        on = (one for one in self.guarantees if one.is_on(values))
        unsure = (x for x in on if not (x.is_waiting and (is_screened or x.is_slack(read))))
        return (one for one in unsure if not one.holds(read))

    def meets_rows(self, values: Floats) -> bool:
        """Return whether the user's own rows hold, each to a share of its terms."""
        problem, scaling = self.problem, self.scaling
        found, sizes = problem.matrix @ values, abs(problem.matrix) @ abs(values)
        misses = np.maximum(problem.row_low - found, found - problem.row_high)
        counted = scaling.magnitudes(values)
        allowed = _ROW_MISS[0] * (abs(problem.matrix) @ counted) + _ROW_MISS[1] * scaling.row_units
        # Integers are exact, so a big M earns its row no tolerance. Nor does a unit that is far
        # over the limit that is left: a solver would keep that to its own tolerance.
        continuous = values * ~problem.is_integer
        limits = np.abs(misses - np.sign(found - problem.row_high) * (problem.matrix @ continuous))
        floors = ROW_TOLERANCE * np.where(limits > _ROUNDING * sizes, 1, scaling.row_units)
        most = _ROW_MISS[0] * (abs(problem.matrix) @ (counted * ~problem.is_integer))
        most += floors + _ROUNDING * sizes
        if not (misses <= np.minimum(allowed, most)).all():
            return False
        is_nonzero = np.abs(values) > _ROW_MISS[0] * scaling.sizes
        if not all(special.holds(is_nonzero) for special in problem.special_sets):
            return False
        curved = zip(
            problem.curved_rows, problem.curved_terms(values), scaling.curved_units, strict=True
        )
        for row, rest, unit in curved:
            terms = np.r_[
                rest, [x * values[k] for k, x in row.form.terms.items()], row.form.constant
            ]
            miss = max(row.low - terms.sum(), terms.sum() - row.high)
            # At 0, a solver keeps such a row only to its own tolerance.
            if miss > _ROW_MISS[0] * np.abs(terms).sum() + ROW_TOLERANCE * unit:
                return False
        return True

    def candidate(self, values: Floats, solution: Solution) -> Candidate:
        problem, scaling, prices = self.problem, self.scaling, solution.prices
        factor, reduced = problem.sense / scaling.objective_factor, solution.reduced_costs
        if prices is not None:
            prices = factor * prices[: len(problem.rows)] * scaling.row_factors
        if reduced is not None:
            reduced = None if prices is None else factor * reduced[: problem.size] / scaling.scale
        return Candidate(problem.objective_at(values), values, prices, reduced)

    def in_users_terms(self, objective: float) -> float:
        """Convert a program's objective to the model's units and sense."""
        return self.problem.sense * float(objective) / self.scaling.objective_factor

    def rescale(self, values: Floats) -> bool:
        """Take the units from a solution. False if that changes little."""
        is_changed = self.scaling.adapt(values)
        for one in self.guarantees:
            one.forget_rows()
        return is_changed

    def refine(self, solutions: list[Floats], stalled: bool, excess: float, is_rough: bool) -> bool:
        """Refine around these solutions, the optimistic one first. False if nothing gets finer."""
        readers, changed = [(x, self.problem.reader(x)) for x in solutions], []
        for one in self.guarantees:
            reads = [read for values, read in readers if one.is_on(values)]
            for piece in one.pieces:
                points = [piece.statement.mapped(read) for read in reads]
                changed.append(piece.refine(points, stalled, excess, is_rough))
        return any(changed)

    def narrow(self, run: Callable[[Program, int], Solution], best: Candidate | None) -> None:
        """Tell the blocks what the rest of the model allows of a solution worth finding."""
        wanted = [one for one in self.pieces if one.bracket and one.bracket.can_narrow]
        if not wanted:
            return
        problem, scaling, writers = self.problem, self.scaling, []
        if best is not None and problem.is_linear and problem.goal.terms:
            writers = [self.writer()]
            excess = scaling.scaled(problem.goal) - problem.sense * best.objective
            writers[0].require((excess - 1e-6 * abs(best.objective)) * scaling.objective_factor)
        program = self.program(writers).linear_part()

        def least(expression: Expression, unit: float) -> float:
            deadline.check()
            if not (form := scaling.scaled(problem.form(expression)) / unit).terms:
                return -math.inf
            cost = np.zeros(len(program.cost))
            cost[list(form.terms)] = list(form.terms.values())
            found = run(replace(program, cost=cost, offset=form.constant), 4 * len(wanted))
            return found.bound * unit if found.is_proof and found.bound is not None else -math.inf

        for piece in wanted:
            assert piece.bracket is not None
            piece.bracket.narrow(piece.statement, least)
            piece.written.clear()

    def writer(self) -> ArrayWriter:
        """Return a writer for rows of no block."""
        return ArrayWriter(self.problem, self.scaling, Accuracy(), None)

    def load(self, best: Candidate | None) -> None:
        problem, originals = self.problem, self._relaxed.originals
        if best is not None:
            for variable, value in zip(problem.variables, best.values.tolist(), strict=False):
                variable.set_value(value, skip_validation=True)
            for boolean, binary in self._relaxed.booleans:
                if id(binary) in problem.substitutes:
                    boolean.set_value(bool(best.values[problem.column(binary)] > 0.5))
            for suffix in self._imports:  # what an earlier solve left there no longer fits
                suffix.clear_all_values()
            if self._rc is not None and best.reduced_costs is not None:
                for k, cost in enumerate(best.reduced_costs.tolist()):
                    if problem.variables and self.is_users(k):
                        self._rc[problem.variables[k]] = cost
            if self._dual is not None and best.prices is not None:
                for row, price in zip(problem.rows, best.prices.tolist(), strict=True):
                    if not math.isnan(price) and (not originals or id(row) in originals):
                        self._dual[originals.get(id(row), row)] = price
        for one in self._blocks:
            one.take_solution(found=best is not None)


def _dro_blocks(model: Block, active: bool | None) -> list[Internals]:
    return Internals.of_all(model.block_data_objects(active=active, descend_into=EVERYWHERE))


def _require_untransformed(blocks: list[Internals]) -> None:
    for one in blocks:
        if any(d.transformation_block is not None for d in disjuncts_around(one.block)):
            raise InputError(
                f"{one.block.name} has been through a GDP transformation, which fixed its grid; "
                "pass the model as it was before."
            )
        one.require_as_written("pass that")
