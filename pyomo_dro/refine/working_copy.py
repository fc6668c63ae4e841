"""Solve copies of a model, with other regions in place of its DRO blocks' rows."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunction

from pyomo_dro import routes, solvers
from pyomo_dro.blocks import changes
from pyomo_dro.blocks.base import Internals
from pyomo_dro.common.checks import blame, refusal
from pyomo_dro.errors import InputError, SolverError
from pyomo_dro.formulations.overhang import disjuncts_around
from pyomo_dro.pyomo_tools.expressions import unshared
from pyomo_dro.refine.convexity import is_convex
from pyomo_dro.refine.scaling import EVERYWHERE, Scaling, has_active
from pyomo_dro.region import deadline
from pyomo_dro.statements import Statement
from pyomo_dro.tolerances import ROW_TOLERANCE


@dataclass(frozen=True)
class Trial:
    """One solve, in the user's units."""

    verdict: solvers.Verdict
    bound: float | None = None
    interrupted: bool = False
    is_proof: bool = True  # if not, the bound and "infeasible" hold only near the solver's path
    objective: float | None = None  # only of a certified solution
    values: tuple[Any, ...] = ()
    points: tuple[Statement | None, ...] = ()  # of numbers; None in a Disjunct that is off
    prices: tuple[float | None, ...] = ()  # the duals of the user's rows, if asked for


class WorkingCopy:
    """Holds a copy of the user's model, so that theirs changes only in `load`."""

    def __init__(self, model: Any, gap: float) -> None:
        if not isinstance(model, pyo.Model) or not model.is_constructed():
            raise refusal("model", model, "must be a ConcreteModel, or what create_instance gives")
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = [objective.name for objective in objectives]
            raise refusal("objectives", names, "are all active; deactivate all but one")
        self.sense = 1 if not objectives or objectives[0].sense == pyo.minimize else -1
        all_blocks, self._blocks = _dro_blocks(model, None), _dro_blocks(model, True)
        _require_untransformed(all_blocks)
        self._is_on = is_on = list(map(_is_guaranteed, self._blocks))
        self._imports = [s for s in model.component_objects(pyo.Suffix) if s.import_enabled()]
        self._dual = next((s for s in self._imports if s.local_name == "dual"), None)

        with _rows_detached(model, all_blocks):
            found = model.component_data_objects((pyo.Var, pyo.BooleanVar), descend_into=EVERYWHERE)
            self._variables = [variable for variable in found if not variable.fixed]
            rows = model.component_data_objects(pyo.Constraint, active=True)
            self._rows = [] if self._dual is None else list(rows)
            memo = {id(model.solutions): None}  # old solutions refer to the rows that are left out
            for suffix in model.component_objects(pyo.Suffix, descend_into=EVERYWHERE):
                if isinstance(undo := suffix.get(None), list | dict):  # kept by a transformation
                    memo[id(undo)] = None
            for one in all_blocks:
                memo.update(one.left_out_of_copies())
            parts = [[one.block for one in self._blocks], self._variables, self._rows]
            self._copy, self._copied = _clone(model, parts, memo)
        self._copy.solutions = ModelSolutions(self._copy)
        _tidy_suffixes(self._copy)
        if not objectives:
            self._copy.add_component("_no_objective", pyo.Objective(expr=0))

        statements = [_as_of_now(Internals(block).statement) for block in self._copied[0]]
        self._scaling = Scaling(self._copy, solvers.objective_of(self._copy), statements)
        self.objective_unit = self._scaling.objective_unit
        self._statements = [
            self._scaling.statement(one if on else one.switched_off())
            for one, on in zip(statements, is_on, strict=True)
        ]
        self._brackets = [routes.bracket_of(one, gap) for one in self._statements]

    def run(
        self,
        optimistic: bool,
        solver: solvers.Solver,
        seconds_left: Callable[[], float],
        gap: float,
        margin: float = 0.0,
    ) -> Trial:
        model, (blocks, variables, rows), statements = self._fresh_copy()
        writing = 0.0
        for block, statement, one in zip(blocks, statements, self._brackets, strict=True):
            with blame(Internals(block).title):
                one.prepare(optimistic)
                started = perf_counter()
                one.write(block, statement.mapped(unshared), optimistic, margin)
                writing += perf_counter() - started
            deadline.check()
        switches = [[d.binary_indicator_var for d in disjuncts_around(block)] for block in blocks]
        _make_linear(model)
        has_prices = rows and not optimistic and _is_continuous(model)
        if has_prices:
            model.del_component("dual")
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        # The safe model goes first, and leaves some time for a bound. No solver counts the time
        # that Pyomo takes to hand the rows over, which is a few times that of writing them.
        seconds = (seconds_left() - 3 * writing) * (1.0 if optimistic else 0.7)
        if seconds <= 0:
            raise deadline.OutOfTime
        outcome = solvers.run(model, solver, None if math.isinf(seconds) else seconds, gap)
        factor = self._scaling.objective_factor
        bound = None if outcome.bound is None else outcome.bound / factor
        is_silent = bound is None and outcome.verdict is solvers.Verdict.OPTIMAL
        trial = Trial(
            outcome.verdict, bound, outcome.interrupted, _can_prove(solver, model) and not is_silent
        )
        if not outcome.has_solution:
            return trial

        points = tuple(
            _point(statement) if all(round(pyo.value(s)) for s in on) else None
            for statement, on in zip(statements, switches, strict=True)
        )
        trial = replace(trial, points=points)
        is_doubtful = not (solver.is_global and outcome.verdict is solvers.Verdict.OPTIMAL)
        if optimistic or not self._are_safe(points) or (is_doubtful and not _meets_rows(model)):
            return trial
        scales = (self._scaling.row_factors.get(row, 1) / factor for row in self._copied[2])
        duals = (model.dual.get(row) for row in rows) if has_prices else ()
        return replace(
            trial,
            objective=float(pyo.value(solvers.objective_of(model))) / factor,
            values=tuple(map(self._reading, self._copied[1], variables)),
            prices=tuple(dual and dual * scale for dual, scale in zip(duals, scales, strict=False)),
        )

    def refine(self, trials: list[Trial], stalled: bool, excess: float) -> bool:
        """Refine around the trials' solutions. False if no block can get any finer."""
        changed = [
            one.refine([p for t in trials if t.points and (p := t.points[k])], stalled, excess)
            for k, one in enumerate(self._brackets)
        ]
        return any(changed)

    def narrow(self, solver: solvers.Solver, to_beat: float | None, time_limit: float) -> None:
        """Tell the blocks what the rest of the model allows of a solution worth finding."""
        wanted = {k: one for k, one in enumerate(self._brackets) if one.can_narrow}
        if not wanted:
            return
        model, _, statements = self._fresh_copy()
        _make_linear(model)
        objective = solvers.objective_of(model)
        if to_beat is not None and pyo.is_potentially_variable(objective.expr):
            to_beat *= self._scaling.objective_factor
            cutoff = self.sense * (objective.expr - to_beat) <= 1e-6 * abs(to_beat)
            model.add_component("_to_beat", pyo.Constraint(expr=cutoff))
        objective.sense = pyo.minimize

        def least(expression: Any, unit: float) -> float:
            deadline.check()
            if not pyo.is_potentially_variable(expression):
                return -math.inf
            objective.expr = expression / unit
            if not _can_prove(solver, model):
                return -math.inf
            try:
                outcome = solvers.run(model, solver, time_limit / (4 * len(wanted)))
            except SolverError:  # unbounded
                return -math.inf
            if outcome.interrupted:
                raise KeyboardInterrupt
            return -math.inf if outcome.bound is None else outcome.bound * unit

        for k, bracket in wanted.items():
            bracket.narrow(statements[k], least)

    def load(self, best: Trial | None) -> None:
        if best is not None:
            for variable, value in zip(self._variables, best.values, strict=True):
                if value is not None:
                    variable.set_value(value, skip_validation=True)
            for suffix in self._imports:  # what an earlier solve left there no longer fits
                suffix.clear_all_values()
            for row, price in zip(self._rows, best.prices, strict=False):
                if self._dual is not None and price is not None:
                    self._dual[row] = price
        for one in self._blocks:
            one.take_solution(found=best is not None)

    def _fresh_copy(self) -> tuple[Any, list[list[Any]], list[Statement]]:
        memo: dict[Any, Any] = {}
        model, parts = _clone(self._copy, self._copied, memo)
        return model, parts, deepcopy(self._statements, memo)

    def _are_safe(self, points: tuple[Statement | None, ...]) -> bool:
        parts = zip(self._blocks, points, self._is_on, strict=True)
        return all(block.holds(point) for block, point, is_on in parts if point and is_on)

    def _reading(self, scaled: Any, solved: Any) -> Any:
        if solved.ctype is pyo.Var:
            return (
                solved.value
                if solved.value is None
                else self._scaling.original_value(scaled, solved.value)
            )
        binary = solved.get_associated_binary()
        return None if binary is None or binary.value is None else binary.value > 0.5


def _dro_blocks(model: Any, active: bool | None) -> list[Internals]:
    return Internals.of_all(model.block_data_objects(active=active, descend_into=EVERYWHERE))


def _require_untransformed(blocks: list[Internals]) -> None:
    for one in blocks:
        if any(d.transformation_block is not None for d in disjuncts_around(one.block)):
            raise InputError(
                f"{one.block.name} has been through a GDP transformation, which fixed its grid; "
                "pass the model as it was before."
            )
        one.require_as_written("pass that")


def _is_guaranteed(one: Internals) -> bool:
    guarantee = one.block.component("guarantee")
    off = [row for row in one.members(pyo.Constraint) if not row.active]
    if others := [row for row in off if row is not guarantee]:
        raise InputError(
            f"{others[0].name} is deactivated, so the block no longer states its constraint; "
            f"activate it, or deactivate all of {one.block.name}."
        )
    if not off:
        return True
    # A transformation may have moved the row into the bounds of its variable.
    low, high = compute_bounds_on_expr(guarantee.body)
    noise = 1e-9 * max(abs(x) for x in (guarantee.lb, guarantee.ub, low, high, 0) if x is not None)
    holds_below = guarantee.lb is None or (low is not None and low >= guarantee.lb - noise)
    return holds_below and (
        guarantee.ub is None or (high is not None and high <= guarantee.ub + noise)
    )


@contextmanager
def _rows_detached(model: Any, blocks: list[Internals]) -> Iterator[None]:
    """Take the blocks' own components out for a while, since copying them is slow."""
    own = [(one.block, c.local_name, c) for one in blocks for c in one.components()]
    inner = {id(variable) for one in blocks for variable in one.members(pyo.Var)}
    try:
        for block, _, component in own:
            block.del_component(component)
        if rows := changes.rows_that_use(model, inner, EVERYWHERE):
            raise InputError(
                f"{rows[0].name} uses a variable from inside a DRO block, and solve writes those "
                "anew; state it on your own variables, or call a solver yourself."
            )
        yield
    finally:
        for block, name, component in own:
            if component.parent_block() is None:
                block.add_component(name, component)


def _clone(
    model: Any, groups: list[list[Any]], memo: dict[Any, Any]
) -> tuple[Any, list[list[Any]]]:
    return model.clone(memo), [[memo[id(part)] for part in group] for group in groups]


def _tidy_suffixes(copy: Any) -> None:
    """A MIP has no duals to import, and entries for the rows that were left out mean nothing."""
    for suffix in copy.component_objects(pyo.Suffix, descend_into=EVERYWHERE):
        if suffix.import_enabled():
            suffix.clear_all_values()
            suffix.direction = pyo.Suffix.LOCAL
        for key in [key for key in suffix if hasattr(key, "model") and key.model() is not copy]:
            del suffix[key]


def _as_of_now(statement: Statement) -> Statement:
    """Nothing changes during a solve, so Params and fixed variables count as numbers."""
    fixed = statement.mapped(lambda part: float(pyo.value(part)) if pyo.is_fixed(part) else part)
    return fixed.simplified()


def _make_linear(model: Any) -> None:
    if has_active(model, pyo.LogicalConstraint):
        pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
    if has_active(model, Disjunction):
        pyo.TransformationFactory("gdp.bigm").apply_to(model)


def _can_prove(solver: solvers.Solver, model: Any) -> bool:
    return solver.is_global or is_convex(model)


def _meets_rows(model: Any) -> bool:
    """A solver that stops early may return the point at which it happened to be."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        body = pyo.value(row.body, exception=False)
        size = max(1, abs(body or 0), *(abs(v.value or 0) for v in identify_variables(row.body)))
        if body is not None and not min(row.lslack(), row.uslack()) >= -10 * ROW_TOLERANCE * size:
            return False
    return True


def _is_continuous(model: Any) -> bool:
    variables = model.component_data_objects(pyo.Var, descend_into=EVERYWHERE)
    return all(variable.fixed or variable.is_continuous() for variable in variables)


def _point(statement: Statement) -> Statement:
    """The statement at the solution. A variable that is in no row has no value, and any will do."""
    for part in statement.expressions():
        for variable in identify_variables(part):
            if variable.value is None:
                variable.set_value(next((b for b in variable.bounds if b is not None), 0))
    return statement.at_present()
